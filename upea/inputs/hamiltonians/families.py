"""Recognise and split a table that holds a *family*: several Hamiltonians, such as a scan's.

Its *label column*, such as a bond length or a coupling, says which Hamiltonian each row belongs to.
Other extra columns only describe the terms of one Hamiltonian, whose rows must be added up. What
distinguishes the two kinds is that the Hamiltonians of a family repeat each other's Pauli strings.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians.paulis import Terms, Word
from upea.inputs.tables import ERROR_CELL, Row, Table, is_harmless_column, is_numeric
from upea.records.schema import Label

# A float holds every whole number below this exactly.
_MAX_EXACT_WHOLE = 2**53

HOW_TO_SCAN = (
    "To estimate each Hamiltonian, give the table alone to `upea energy` or `upea gap`, and name "
    "the column with --label-column. In Python, split the table with pandas' groupby, and pass the "
    "problems to estimate_many"
)


class Family(NamedTuple):
    """The terms of each of a table's Hamiltonians by its label, and the label column's heading."""

    heading: str
    terms: dict[Label, Terms]


class Column(NamedTuple):
    """A column that holds no part of the terms, with its cell in each row of data."""

    heading: str
    cells: Sequence[str]

    @property
    def holds_numbers(self) -> bool:
        """Whether every cell that is not empty was meant as a number."""
        filled = [cell for cell in self.cells if cell]
        return any(map(_is_number, filled)) and all(map(is_numeric, filled))

    def tells_apart(self, words: Sequence[Word]) -> bool:
        """Return whether the column seems to label several Hamiltonians. `words` are the rows'.

        One sign is that its first or its most frequent value shares its Pauli strings with another:
        at least two, and more than half of the smaller set. The other sign is that it holds
        numbers, and that all the strings of one number recur at every other, as when a coupling of
        0 leaves only one term.
        """
        groups = self._strings_by_value(words)
        if len(groups) < 2:
            return False
        for reference in (groups[0], max(groups, key=len)):
            for other in (group for group in groups if group is not reference):
                shared = len(reference & other)
                if shared >= 2 and 2 * shared > min(len(reference), len(other)):
                    return True
        if not self.holds_numbers or is_harmless_column(self.heading, self.cells):
            return False
        smallest = min(groups, key=len)
        has_operator = any(re.search("[XYZ]", string) for string in smallest)
        return has_operator and all(smallest <= group for group in groups)

    def is_plainly_a_label(self, words: Sequence[Word]) -> bool:
        """Return whether a column that `tells_apart` may be split on without being named.

        Text such as "hopping" and "interaction" may name overlapping parts of one Hamiltonian, so
        it counts only if all its values have the same Pauli strings.
        """
        first, *others = self._strings_by_value(words)
        return self.holds_numbers or all(other == first for other in others)

    def refusal(self) -> InputError:
        """Return the error for a column that tells Hamiltonians apart where only one is wanted."""
        first, second, *_ = sorted(dict.fromkeys(self.cells), key=lambda cell: not cell)
        return several_hamiltonians_error(self.heading, first, second)

    def _strings_by_value(self, words: Sequence[Word]) -> list[set[str]]:
        """Return the set of Pauli strings for each of the column's values."""
        values: list[object] = list(self.cells)
        if self.holds_numbers:
            # 0.5 and 0.50 are one value, unless their spelling is all that varies.
            numbers = [_as_float(cell) for cell in self.cells]
            if len(set(numbers) - {""}) > 1:
                values = numbers
            # A spreadsheet's merged cell has its number in the first row only.
            for row in range(1, len(values)):
                if values[row] == "":
                    values[row] = values[row - 1]
        strings = defaultdict(set)
        for value, word in zip(values, words, strict=True):
            strings[value].add(str(word))
        if self.holds_numbers:
            strings.pop("", None)
        return list(strings.values())


def several_hamiltonians_error(heading: str, first: object, second: object) -> InputError:
    """Return the error that refuses a family, of which `first` and `second` are two labels."""
    return InputError(
        f"the column {excerpt(heading)} tells several Hamiltonians apart, such as {excerpt(first)} "
        f"and {excerpt(second)}. Keep the rows of one, or remove the column if they are to be "
        f"added. {HOW_TO_SCAN}"
    )


def warn_if_ignored(column: Column, notes: list[str], *, is_split: bool) -> None:
    """Warn of a column that varies and was not used, unless it holds row numbers or remarks."""
    if len(set(column.cells)) < 2 or is_harmless_column(column.heading, column.cells):
        return
    ignored = f"The column {excerpt(column.heading)} varies, and was not applied"
    if is_split:
        notes.append(f"{ignored}. If it holds a constant term, write that as a row of its own.")
    else:
        notes.append(f"{ignored}, so all rows were added up to one Hamiltonian. {HOW_TO_SCAN}.")


def labels_of(table: Table, rows: list[Row], column: int) -> list[Label]:
    """Return each row's label. Numbers are compared by value, so 0.5 and 0.50 are one label.

    What may be a slip of the hand is refused, since it would take a term from its Hamiltonian.
    """
    for row in rows:
        if not row[column]:
            raise row.fault(
                "its label is empty. Write the label in every row, and repeat a term that the "
                "Hamiltonians share for each of them"
            )
    if any(_is_number(row[column]) for row in rows):
        return _numeric_labels(table, rows, column)
    spellings: dict[str, str] = {}
    for row in rows:
        earlier = spellings.setdefault(row[column].casefold(), row[column])
        if earlier != row[column]:
            raise row.fault(
                f"its label differs from {excerpt(earlier)} only in letter case. Spell the two "
                "alike if they are one Hamiltonian, and otherwise rename one"
            )
    return [row[column] for row in rows]


def _numeric_labels(table: Table, rows: list[Row], column: int) -> list[Label]:
    """Return the column's numbers, as integers if all of them are whole."""
    numbers = []
    for row in rows:
        number = table.number(row, column) if is_numeric(row[column]) else None
        if number is None or number.imag or abs(number) == float("inf"):
            raise row.fault(
                f"the label {excerpt(row[column])} is not a real number, although other labels "
                "are. Make all the labels numbers, or all of them names"
            )
        numbers.append(number.real)
    if all(number.is_integer() and abs(number) < _MAX_EXACT_WHOLE for number in numbers):
        return [int(number) for number in numbers]
    return list(numbers)


def _as_float(cell: str) -> object:
    """Return a cell's number, with either decimal mark, or else the cell itself."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return cell


def _is_number(cell: str) -> bool:
    """Return whether a cell is written as a number, unlike "none", a date or a range."""
    has_inner_dash = re.search("[0-9]-", cell)
    return is_numeric(cell) and not has_inner_dash and not ERROR_CELL.fullmatch(cell)
