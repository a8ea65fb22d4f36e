"""Write a table with a row for each quantity on each qubit or coupler, as CSV or JSON."""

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
        lists = table.columns.intersection(["qubits", "warnings"])
        table = table.assign(**{name: table[name].map(_space_separated) for name in lists})
        write_csv(table, path, overwrite=overwrite)
    else:
        raise InputError(f"cannot tell the format of {path}: end its name with .csv or .json")


def _space_separated(items: Iterable[object]) -> str:
    return " ".join(map(str, items))
