"""The files of a study."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from upea.errors import InputError
from upea.files import PathLike
from upea.writing import write_atomically


def make_directory(path: PathLike) -> Path:
    """Return a directory, made if need be."""
    directory = Path(path).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory {path}: {error.strerror}") from None
    return directory


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whose text a spreadsheet will not take for a formula."""
    safe = table.copy()
    for name, column in table.select_dtypes(exclude="number").items():
        safe[name] = column.astype(str).str.replace(r"^(?=\s*[=+@-]|[\t\r])", "'", regex=True)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))
