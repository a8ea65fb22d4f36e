"""Tables as files."""

from __future__ import annotations

from typing import TYPE_CHECKING

from upea.files import PathLike
from upea.reports.text import printable
from upea.writing import write_atomically

if TYPE_CHECKING:
    import pandas as pd


def write_csv(table: pd.DataFrame, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a table whose text a spreadsheet will not take for a formula, nor a terminal obey."""
    safe = table.copy()
    for name, column in table.select_dtypes(exclude="number").items():
        texts = column.astype(str).map(
            lambda text: printable(text) if isinstance(text, str) else text
        )
        safe[name] = texts.str.replace(r"^(?=\s*[=+@-])", "'", regex=True)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"), overwrite=overwrite)
