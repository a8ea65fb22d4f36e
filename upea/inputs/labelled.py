"""Data whose entries carry labels: dicts, and pandas' Series and DataFrames.

The order of such entries says nothing. For example, `value_counts` sorts them by frequency. So they
are read by their labels. A *basis label* names a basis state, as a bit string with qubit 0 at the
right, or as a whole number. pandas' objects are recognised by their attributes, so that pandas is
not imported.

Functions that take `notes` append their warnings for the user to that list.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np

from upea.errors import InputError, excerpt
from upea.formatting import counted

# The labels and the values of some data, in its own order.
Entries = list[tuple[Any, Any]]

_BIT_STRING = re.compile(r"\|?([01][01 ]*)[>⟩]?")
# The names that `value_counts` gives to its result, whose index certainly holds the outcomes.
_VALUE_COUNTS_NAMES = ("count", "proportion")

_NUMBERS_AS_LABELS = (
    "The pandas index of {} is not 0, 1, 2, …, and its numbers were read as basis states. If they "
    "are only row numbers, give .to_numpy() to read the entries by position."
)
_READ_BY_POSITION = (
    "The pandas index of {} does not name basis states, so the entries were read by position: the "
    "first is for the state 0. Check their order, and give .to_numpy() to avoid this warning."
)


class BasisValues(NamedTuple):
    """Values by the index of their basis state, and the number of qubits if the labels show it."""

    values: dict[int, Any]
    qubits: int | None

    @property
    def least_qubits(self) -> int:
        """The number of qubits that the labels show, or else the fewest that hold them all."""
        return self.qubits or max(1, max(self.values).bit_length())

    def as_list(self, qubits: int, missing: Any) -> list[Any]:
        """Return a value for each basis state in turn, with `missing` for those that have none."""
        return [self.values.get(index, missing) for index in range(2**qubits)]


def is_frame(source: Any) -> bool:
    """Return whether an object is a pandas DataFrame."""
    return hasattr(source, "iloc") and source.ndim == 2


def as_series(source: Any) -> Any:
    """Return a pandas Series, or the only column or row of a DataFrame. Otherwise return None."""
    if is_frame(source) and 1 in source.shape:
        return source.iloc[:, 0] if source.shape[1] == 1 else source.iloc[0]
    return source if hasattr(source, "iloc") and source.ndim == 1 else None


def entries_of(source: Any) -> Entries | None:
    """Return the labels and the values of a dict or a Series, or None for any other object."""
    if isinstance(source, Mapping):
        return list(source.items())
    series = as_series(source)
    if series is None:
        return None
    # The labels of `DataFrame.value_counts` are tuples, even if there is only one column.
    labels = [x[0] if isinstance(x, tuple) and len(x) == 1 else x for x in series.index.tolist()]
    return list(zip(labels, series.tolist(), strict=True))


def are_row_numbers(labels: Iterable[Any]) -> bool:
    """Return whether the labels are 0, 1, 2, … in that order, as pandas' default index is."""
    return all(isinstance(label, Integral) and label == row for row, label in enumerate(labels))


def has_own_index(series: Any) -> bool:
    """Return whether a Series is known to be indexed by something other than its row numbers."""
    return series.index.name is not None or series.name in _VALUE_COUNTS_NAMES


def bit_string(label: Any) -> str | None:
    """Return a label such as "011", "0 11" or "|011>" as plain bits, or None for other labels."""
    match = _BIT_STRING.fullmatch(label.strip()) if isinstance(label, str) else None
    return match[1].replace(" ", "") if match else None


def are_basis_labels(labels: Sequence[Any]) -> bool:
    """Return whether the labels are all bit strings, or all whole numbers from 0."""
    are_numbers = all(isinstance(x, Integral | np.bool_) and int(x) >= 0 for x in labels)
    return bool(labels) and (are_numbers or all(map(bit_string, labels)))


def by_basis_state(
    source: Any, role: str, notes: list[str], qubits: int | None = None
) -> BasisValues | None:
    """Return the values of a dict or a Series by basis state, or None if they go by position.

    They do so in a list or an array, and in a Series whose index names no basis states. `role`
    names the data in messages. `qubits` is the number of qubits, if something else shows it.
    """
    entries = entries_of(source)
    if entries is None:
        return None
    labels = [label for label, _ in entries]
    series = as_series(source)
    if series is not None and not has_own_index(series) and are_row_numbers(labels):
        return None
    if not are_basis_labels(labels):
        if series is None or any(isinstance(label, tuple) for label in labels):
            raise InputError(
                f"the labels of {role} must be bit strings such as '01', with qubit 0 at the "
                f"right, or else the numbers of basis states, not {excerpt(labels)}"
            )
        notes.append(_READ_BY_POSITION.format(role))
        return None
    if series is not None and not has_own_index(series) and not isinstance(labels[0], str):
        notes.append(_NUMBERS_AS_LABELS.format(role))
    return basis_values(entries, role, qubits)


def basis_values(entries: Entries, role: str, qubits: int | None = None) -> BasisValues:
    """Return the values of entries with basis labels. The arguments are `by_basis_state`'s."""
    labels = [label for label, _ in entries]
    width = None
    if isinstance(labels[0], str):
        strings = [bit_string(label) or "" for label in labels]
        width = len(strings[0])
        if any(len(string) != width for string in strings):
            raise InputError(
                f"the bit strings of {role} differ in length. Write each with its leading zeros"
            )
        indices = [int(string, 2) for string in strings]
    else:
        indices = [int(label) for label in labels]
        if len(indices).bit_count() == 1 and are_row_numbers(sorted(indices)) and len(indices) > 1:
            width = len(indices).bit_length() - 1
        else:
            indices = _numbered_states(indices, role, qubits)
    values = {}
    for index, (label, value) in zip(indices, entries, strict=True):
        if index in values:
            raise InputError(f"the label {excerpt(label)} appears twice in {role}: give it once")
        values[index] = value
    return BasisValues(values, width)


def _numbered_states(numbers: list[int], role: str, qubits: int | None) -> list[int]:
    """Return the basis states that whole numbers name, on `qubits` qubits if that is known.

    Spreadsheets and `read_csv` turn the bit strings 00, 01, 10, 11 into the numbers 0, 1, 10, 11.
    Such numbers are read as binary if only that reading fits the qubits.
    """
    largest = max(numbers)
    fits = qubits is None or largest.bit_length() <= qubits
    if largest > 1 and all(re.fullmatch("[01]+", str(number)) for number in numbers):
        if fits:
            raise InputError(
                f"the labels of {role}, such as {excerpt(largest)}, may be numbers, or bit strings "
                "that lost their leading zeros. Write them as bit strings of one length. In "
                "pandas, read them with dtype=str"
            )
        if qubits is not None and len(str(largest)) <= qubits:
            return [int(str(number), 2) for number in numbers]
    if not fits:
        assert qubits is not None  # any label fits if the width is open
        raise InputError(
            f"the label {excerpt(largest)} of {role} names no basis state of "
            f"{counted(qubits, 'qubit')}. Number the states from 0, or give a plain list to have "
            "it read by position"
        )
    return numbers


def matrix_in_basis_order(source: Any, role: str, notes: list[str]) -> Any:
    """Return a square DataFrame as an array, ordered by its labels. Leave any other object."""
    if not is_frame(source) or source.shape[0] != source.shape[1]:
        return source
    rows, columns = source.index.tolist(), source.columns.tolist()
    if are_row_numbers(rows) and not are_basis_labels(columns):
        return source.to_numpy()  # the columns have mere headings, such as "c1"
    if set(rows) == set(columns) and not are_basis_labels(rows):
        notes.append(_READ_BY_POSITION.format(role))
        return source[rows].to_numpy()
    # An axis that has only its default numbers is taken to be in the same order as the other axis.
    if are_row_numbers(rows) and isinstance(columns[0], str):
        rows = columns
    elif are_row_numbers(columns) and isinstance(rows[0], str):
        columns = rows
    size = len(rows)
    orders = []
    for labels in (rows, columns):
        if not are_basis_labels(labels):
            notes.append(_READ_BY_POSITION.format(role))
            return source.to_numpy()
        entries = list(zip(labels, range(size), strict=True))
        positions = basis_values(entries, role, (size - 1).bit_length()).values
        orders.append([positions[index] for index in sorted(positions)])
    return source.to_numpy()[np.ix_(*orders)]


def selected_by(source: Iterable[Any]) -> list[Any]:
    """Return the members of a collection of outcomes, which may also be a truth table.

    A truth table is a dict, or a Series with labels or with Boolean values. It selects each label
    whose value is not False or 0.
    """
    entries = entries_of(source)
    if entries is None:
        if is_frame(source):
            raise InputError("a DataFrame does not say which outcomes are meant: give one column")
        return list(source)
    labels, values = [label for label, _ in entries], [value for _, value in entries]
    series = as_series(source)
    if series is not None:
        are_flags = all(isinstance(value, bool | np.bool_) for value in values)
        are_numbers = all(isinstance(value, Number) for value in values)
        is_labelled = all(map(bit_string, labels)) or has_own_index(series)
        if not are_flags and not (are_numbers and is_labelled):
            return values
    return [x for x, value in entries if not (isinstance(value, Number | np.bool_) and value == 0)]
