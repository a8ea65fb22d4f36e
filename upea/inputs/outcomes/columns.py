"""One interface to the named columns of a text table, a dict of lists or a pandas DataFrame."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.inputs.labelled import are_row_numbers, as_series, entries_of, has_own_index
from upea.inputs.tables import Row, Table, is_numeric, plain_heading, warn_of_unread_columns

# Far above any real number of shots, and small enough to be exact as a float.
MAX_COUNT = 10**12


class Columns:
    """The columns of some data, found by their headings and then read by their indices.

    It tracks which columns have been read, so that `warn_of_unread` can report the others.
    Warnings are appended to `notes`. For a text `Table`, call `choose_rows` before reading.
    """

    def __init__(self, data: Any, notes: list[str]) -> None:
        self._data = data
        self._notes = notes
        self._table = data if isinstance(data, Table) else None
        self._rows: list[Row] = []  # a text table's rows of data
        self._keys = [] if self._table else list(data)  # the keys of a dict or a DataFrame
        self.headings = data.headings() if self._table else list(map(plain_heading, self._keys))
        self._unread = set(range(len(self.headings)))

    @staticmethod
    def of(data: Any) -> Columns | None:
        """Return the data's columns with warnings discarded, or None if it has no named columns."""
        has_names = isinstance(data, Table | Mapping) or hasattr(data, "columns")
        return Columns(data, []) if has_names else None

    def matching(self, pattern: str) -> list[int]:
        """Return the columns whose heading starts with whole words that match `pattern`."""
        whole_words = re.compile(rf"(?:{pattern})(?![a-z0-9])")
        return [index for index, heading in enumerate(self.headings) if whole_words.match(heading)]

    def containing(self, pattern: str) -> list[int]:
        """Return the columns whose heading has whole words that match `pattern`, anywhere in it."""
        return self.matching(f"(.* )?({pattern})")

    def find(self, pattern: str, name: str) -> int | None:
        """Return the one unread column whose heading starts with `pattern`, or None if none does.

        Several such columns are refused, with a message that calls their content `name`.
        """
        candidates = [column for column in self.matching(pattern) if column in self._unread]
        if len(candidates) > 1:
            headings = excerpt(", ".join(self.headings[column] for column in candidates))
            raise InputError(
                f"it is ambiguous which column holds {name}: {headings}. Rename or remove all but "
                "one"
            )
        return candidates[0] if candidates else None

    def choose_rows(self, key: int, value: int) -> None:
        """Select a text table's rows of data, which are those with a number in the column `key`.

        Another row that has a number in the column `value` is refused as damaged data, unless it
        is a title or a total.
        """
        if self._table:
            self._rows = self._table.data(key, is_numeric, value, self._notes)

    def cells(self, column: int) -> list[Any]:
        """Return a column's unconverted values, and mark it as read. A scalar gives one value."""
        self._unread.discard(column)
        if self._table:
            return [row[column] for row in self._rows]
        values = self._data[self._keys[column]]
        entries = entries_of(values)
        if entries is not None:
            self._check_row_order(column, [label for label, _ in entries])
            return [value for _, value in entries]
        is_column = isinstance(values, Iterable) and not isinstance(values, str)
        return list(values) if is_column else [values]

    def _check_row_order(self, column: int, labels: list[Any]) -> None:
        """Refuse a column with labels, such as a Series, if another has them in another order.

        A column that has no labels is compared by its values, since `groupby` and `value_counts`
        label their results with the values of another column.
        """
        series = as_series(self._data[self._keys[column]])
        if series is not None and are_row_numbers(labels) and not has_own_index(series):
            return  # any column that disagrees with these row numbers is refused itself
        texts = list(map(str, labels))
        for key in self._keys:
            other = self._data[key]
            if (entries := entries_of(other)) is not None:
                other = [label for label, _ in entries]
            elif not np.iterable(other) or isinstance(other, str):
                continue
            other_texts = list(map(str, other))
            if other_texts != texts and sorted(other_texts) == sorted(texts):
                raise InputError(
                    f"the labels of {self.headings[column]} are in another order than the rows of "
                    f"{plain_heading(key)}. Put the columns into one DataFrame, which aligns them"
                )

    def numbers(self, column: int) -> Floats:
        """Return a column of finite real numbers."""
        values = np.real_if_close(self._array(column, Table.number, complex))
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise InputError(f"{self.headings[column]} must list real numbers, none missing")
        return np.asarray(values)

    def wholes(self, column: int) -> Ints:
        """Return a column of whole numbers from 0 to MAX_COUNT."""
        values = self._array(column, Table.whole, float)
        if not np.array_equal(values, np.rint(values).clip(0, MAX_COUNT)):
            heading = self.headings[column]
            raise InputError(f"{heading} must list whole numbers, none of them negative or missing")
        return np.asarray(values, np.int64)

    def wholes_for_rows(self, column: int, rows: int) -> Ints:
        """Return a column of whole numbers, repeating a scalar for each of the `rows` rows."""
        values = self.wholes(column)
        return values.repeat(rows) if self.is_scalar(column) else values

    def _array(self, column: int, read_cell: Callable[..., complex], dtype: type) -> Any:
        """Return a column as an array, or [NaN] if its values cannot be converted to `dtype`.

        The cells of a text table are first parsed by the `Table` method `read_cell`.
        """
        cells = self.cells(column)
        if self._table:
            cells = [read_cell(self._table, row, column) for row in self._rows]
        with contextlib.suppress(TypeError, ValueError):
            return np.fromiter(cells, dtype)
        return np.array([np.nan])

    def is_scalar(self, column: int) -> bool:
        """Return whether one value stands for a whole column, as in {"shots": 100}."""
        if self._table:
            return False
        values = self._data[self._keys[column]]
        return not isinstance(values, Mapping) and np.ndim(values) == 0

    def unread_headings(self) -> list[str]:
        """Return the headings of the columns that have not been read, where they have any."""
        return [self.headings[column] for column in sorted(self._unread) if self.headings[column]]

    def warn_of_unread(self) -> None:
        """Warn about each column that was not read although its values vary."""
        unread = {
            self.headings[column] or f"column {column + 1}": self.cells(column)
            for column in sorted(self._unread)
        }
        warn_of_unread_columns(unread, self._notes)
