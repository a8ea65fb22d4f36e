"""Named columns of outcomes, alike from a table, a dict or a DataFrame."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.inputs.tables import Table, is_numeric, name_unread, plain_heading

MAX_COUNT = 10**12


class Columns:
    """Columns by heading. Those that nobody asked for are named in the end."""

    def __init__(self, data: Any, notes: list[str]) -> None:
        self._table = data if isinstance(data, Table) else None
        self._data, self._notes, self._rows = data, notes, []  # type: ignore[var-annotated]
        self._keys = [] if self._table else list(data)
        self.headings = data.headings() if self._table else list(map(plain_heading, self._keys))
        self._unread = set(range(len(self.headings)))

    @staticmethod
    def of(data: Any) -> Columns | None:
        """Return the columns of data that has any."""
        named = isinstance(data, Table | Mapping) or hasattr(data, "columns")
        return Columns(data, []) if named else None

    def matching(self, pattern: str) -> list[int]:
        """Return the columns whose heading starts with these whole words."""
        return [
            n
            for n, text in enumerate(self.headings)
            if re.match(rf"(?:{pattern})(?![a-z0-9])", text)
        ]

    def find(self, pattern: str, name: str) -> int | None:
        """Return the one column that is headed so and not yet read, if there is one."""
        found = [column for column in self.matching(pattern) if column in self._unread]
        if len(found) > 1:
            both = excerpt(", ".join(self.headings[n] for n in found))
            raise InputError(f"it is ambiguous which column holds {name}: {both}")
        return found[0] if found else None

    def choose_rows(self, key: int, value: int) -> None:
        """Take a table's rows that have a number in the column `key`."""
        if self._table:
            self._rows = self._table.data(key, is_numeric, value, self._notes)

    def cells(self, column: int) -> list[Any]:
        """Return a column as it stands."""
        self._unread.discard(column)
        if self._table:
            return [row[column] for row in self._rows]
        values = self._data[self._keys[column]]
        return (
            list(values)
            if isinstance(values, Iterable) and not isinstance(values, str)
            else [values]
        )

    def numbers(self, column: int) -> Floats:
        """Return a column of real numbers."""
        cells = self.cells(column)
        if self._table:
            cells = [self._table.number(row, column) for row in self._rows]
        try:
            values = np.real_if_close(np.asarray(cells, complex))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim != 1 or np.iscomplexobj(values) or not np.isfinite(values).all():
            raise InputError(
                f"{self.headings[column]} must list real numbers, none of them missing"
            )
        return np.asarray(values)

    def wholes(self, column: int) -> Ints:
        """Return a column of whole numbers."""
        cells = self.cells(column)
        if self._table:
            cells = [self._table.whole(row, column) for row in self._rows]
        try:
            values = np.asarray(cells, float)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim != 1 or not np.all(
            (values >= 0) & (values <= MAX_COUNT) & (values == np.rint(values))
        ):
            raise InputError(
                f"{self.headings[column]} must list whole numbers, none of them negative or missing"
            )
        return values.astype(np.int64)

    def is_single(self, column: int) -> bool:
        """Return whether one number stands for a whole column."""
        return not self._table and np.ndim(self._data[self._keys[column]]) == 0

    def name_the_rest(self) -> None:
        """Warn of each column that varies, and was not read."""
        names = {
            column: self.headings[column] or f"column {column + 1}"
            for column in sorted(self._unread)
        }
        name_unread({name: self.cells(column) for column, name in names.items()}, self._notes)
