"""Write a result's table, such as that of a survey or a scan, as CSV or JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from upea.errors import InputError
from upea.files import PathLike, write_atomically
from upea.reports.text import write_csv

if TYPE_CHECKING:
    import pandas as pd


def plain_rows(rows: Iterable[NamedTuple]) -> list[dict[str, Any]]:
    """Return each row as a dict for JSON, which has null in place of NaN."""

    def plain(cell: object) -> object:
        return None if isinstance(cell, float) and math.isnan(cell) else cell

    return [{name: plain(cell) for name, cell in row._asdict().items()} for row in rows]


def save_rows(
    path: PathLike, table: pd.DataFrame, content: dict[str, Any], *, overwrite: bool
) -> None:
    """Write the `table` to a .csv file, or the `content` to a .json file."""
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        write_atomically(path, json.dumps(content, indent=1) + "\n", overwrite=overwrite)
    elif suffix == ".csv":
        write_csv(table.map(_one_cell), path, overwrite=overwrite)
    else:
        raise InputError(f"cannot tell the format of {path}: end its name with .csv or .json")


def _one_cell(value: object) -> object:
    """Return a tuple, such as a row's qubits or warnings, as text. Leave any other value."""
    return " ".join(map(str, value)) if isinstance(value, tuple) else value
