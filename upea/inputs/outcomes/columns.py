"""Named columns of outcomes, alike from a table, a dict or a DataFrame."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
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
        whole_words = re.compile(rf"(?:{pattern})(?![a-z0-9])")
        return [n for n, text in enumerate(self.headings) if whole_words.match(text)]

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
        is_column = isinstance(values, Iterable) and not isinstance(values, str)
        return list(values) if is_column else [values]

    def numbers(self, column: int) -> Floats:
        """Return a column of real numbers."""
        values = np.real_if_close(self._array(column, Table.number, complex))
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise InputError(f"{self.headings[column]} must list real numbers, none missing")
        return np.asarray(values)

    def wholes(self, column: int) -> Ints:
        """Return a column of whole numbers."""
        values = self._array(column, Table.whole, float)
        if not np.array_equal(values, np.rint(values).clip(0, MAX_COUNT)):
            heading = self.headings[column]
            raise InputError(f"{heading} must list whole numbers, none of them negative or missing")
        return np.asarray(values, np.int64)

    def _array(self, column: int, read: Callable[..., complex], kind: type) -> Any:
        """Return a column, or NaN if it is no list of numbers."""
        cells = self.cells(column)
        cells = [read(self._table, row, column) for row in self._rows] if self._table else cells
        with contextlib.suppress(TypeError, ValueError):
            return np.fromiter(cells, kind)
        return np.array([np.nan])

    def is_single(self, column: int) -> bool:
        """Return whether one number stands for a whole column."""
        return not self._table and np.ndim(self._data[self._keys[column]]) == 0

    def name_the_rest(self) -> None:
        """Warn of each column that varies, and was not read."""
        unread = {
            self.headings[n] or f"column {n + 1}": self.cells(n) for n in sorted(self._unread)
        }
        name_unread(unread, self._notes)
