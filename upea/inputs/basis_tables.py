"""Text that gives a number for each basis state: a function's values, or a state's amplitudes.

The text is a dict, or a table with a column of labels and a column of numbers. A label is a bit
string with qubit 0 at the right, or a whole number. A function may also be a flat list of values.

Functions that take `notes` append their warnings for the user to that list.
"""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

from upea.errors import InputError, excerpt
from upea.files import PathLike, decode
from upea.inputs.hamiltonians import has_paulis
from upea.inputs.hamiltonians.fcidump import is_fcidump
from upea.inputs.hamiltonians.objects import as_coefficient
from upea.inputs.labelled import are_basis_labels
from upea.inputs.literals import literal_part, parse_literal
from upea.inputs.number_tables import MAX_LINES, parse_array, read_npy
from upea.inputs.tables import REAL, Table, content_lines, is_numeric, warn_of_unread_columns

_LABEL = re.compile(r"\|?([0-9]{1,512})[>⟩]?")
# The start of a bit string that has a leading zero, and so is no plain number.
_PADDED = re.compile("0[01]")
# The bar of a ket, which would be taken for a separator of columns.
_KET_BAR = re.compile(r"\|(?=[0-9]+[>⟩])")
# The first line that pandas writes for a Series with no name.
_SERIES_HEADING = re.compile(r"\A([,;\t])0$", re.MULTILINE)
# A number such as 1.400, which a spreadsheet that separates by semicolons may write for 1400.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+")
# The headings of the two columns.
_LABELS = r"(basis[ _]?)?state|bit( ?string)?|outcome|label|basis|key|input|x$"
_VALUES = r"value|f$|f ?\(|function|payoff|output|y$|amplitude|coeff"
# A line which shows that a single column holds labels, and not values: a heading, or a bit string.
_ONLY_LABELS = re.compile(rf"\W*({_LABELS})s?\W*({_VALUES})?\W*|0[01]+\W*", re.IGNORECASE)
# The format is recognised from this many first characters.
_SAMPLE_CHARACTERS = 2**14


def parse_function(content: bytes, path: PathLike, notes: list[str]) -> Any:
    """Return the function in a file, as a dict from labels to values or as a flat array.

    The result is None if the file holds anything else, such as Pauli terms or a square matrix.
    """
    if content.startswith(b"\x93NUMPY"):
        array = read_npy(content, path)
        return array if array.ndim == 1 else None
    text = decode(content, path)
    if is_fcidump(text):
        return None
    try:
        literal = literal_part(text)
        if literal and literal.lstrip().startswith("{"):
            return _labelled_dict(literal)
        sample = [line for _, line in content_lines(text[:_SAMPLE_CHARACTERS], MAX_LINES)]
        with_digits = [line for line in sample if re.search("[0-9]", line)]
        if literal or 2 * sum(map(has_paulis, with_digits)) >= len(with_digits):
            return None
        labelled = _parse_labelled_table(text, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if labelled is not None:
        return labelled
    # A matrix has precedence, since `0,1` above `1,3` could also be a list with decimal commas.
    with contextlib.suppress(InputError):
        if len(parse_array(text, path, vector=False)) > 1:
            return None
    if any(map(_ONLY_LABELS.fullmatch, sample)):
        raise InputError(f"{path} lists states, but no values: add a column headed `value`")
    try:
        return parse_array(text, path, vector=True)
    except InputError:
        is_column = all(len(re.findall(r"[^\s,;]+", line)) == 1 for line in with_digits)
        if is_column:
            raise
        return None  # the operator's reader will say what is wrong


def parse_amplitudes(text: str, notes: list[str]) -> dict[Any, Any] | None:
    """Return the amplitudes by label in a dict or a table, or None for any other text."""
    literal = literal_part(text)
    if not literal or not literal.lstrip().startswith("{"):
        return None if "[" in text else _parse_labelled_table(text, notes)
    content = parse_literal(literal)
    if not isinstance(content, Mapping):
        raise InputError('a state in braces must be a dict, such as {"01": 1, "10": -1}')
    return {label: _amplitude(value, label) for label, value in content.items()}


def _amplitude(value: Any, label: Any) -> complex:
    """Return an amplitude, which JSON may hold as text, as [real, imaginary] or as a dict."""
    if isinstance(value, list) and len(value) == 2:
        return as_coefficient(value[0], label) + 1j * as_coefficient(value[1], label)
    return as_coefficient(value, label)


def _labelled_dict(literal: str) -> dict[Any, Any] | None:
    """Return a dict whose keys are labels, with its values as numbers. Otherwise return None."""
    content = parse_literal(literal)
    if not isinstance(content, Mapping) or not content:
        return None
    if not all(_LABEL.fullmatch(str(key).strip()) for key in content):
        return None
    keys = list(content)
    labels = _labels_of(keys) if all(isinstance(key, str) for key in keys) else keys
    return _unique(labels, [as_coefficient(value, key) for key, value in content.items()])


def _parse_labelled_table(text: str, notes: list[str]) -> dict[Any, Any] | None:
    """Return a table's numbers by their labels, or None if it has no column of labels."""
    text = _KET_BAR.sub("", _SERIES_HEADING.sub(r"state\1value", text))
    table = Table.of(content_lines(text, MAX_LINES))
    columns = _label_and_value_columns(table)
    if columns is None:
        return None
    label_column, value_column = columns
    rows = table.data(label_column, _digits_of, value_column, notes)
    warn_of_unread_columns(table.others(rows, set(columns)), notes)
    with_points = [row for row in rows if "." in row[value_column]]
    are_grouped = all(_THOUSANDS.fullmatch(row[value_column]) for row in with_points)
    if table.separator == ";" and with_points and are_grouped:
        raise with_points[0].fault(
            "the point is ambiguous, since it may mark thousands. Write no thousands mark, or "
            "separate the columns by commas"
        )
    labels = _labels_of([row[label_column] for row in rows])
    return _unique(labels, [table.number(row, value_column) for row in rows])


def _label_and_value_columns(table: Table) -> tuple[int, int] | None:
    """Return the indices of the column of labels and the column of numbers, if there are such.

    Without headings there must be just two columns of data, with distinct labels in the first. Two
    rows of two plain numbers are a matrix.
    """
    labels = [column for column in table.headed(_LABELS) if table.count(column, _digits_of)]
    values = [column for column in table.headed(_VALUES) if table.count(column, is_numeric)]
    if len(labels) == len(values) == 1:
        return labels[0], values[0]
    filled = [
        column
        for column in range(table.width)
        if table.count(column, lambda cell: is_numeric(cell) or _digits_of(cell))
    ]
    if len(filled) != 2:
        return None
    first, second = filled
    if labels == [second] or values == [first]:
        return second, first
    cells = [row[first] for row in table.rows if _digits_of(row[first])]
    has_kets = any(cell.endswith((">", "⟩")) for cell in cells)
    if labels == [first] or values == [second] or has_kets:
        return first, second
    if len(set(cells)) < max(3, table.count(first, is_numeric)):
        return None
    has_points = any("." in row[second] for row in table.rows)
    if table.separator == "," and not has_points and not any(map(_PADDED.match, cells)):
        raise InputError(
            "a comma is ambiguous: it may follow a label, or be a decimal mark. Add the heading "
            "`state,value`, or use decimal points"
        )
    return first, second


def _digits_of(cell: str) -> str | None:
    """Return a label's digits, or None if the cell is no label. `3.0` and `3e+00` stand for 3."""
    if match := _LABEL.fullmatch(cell.strip()):
        return match[1]
    is_whole = re.fullmatch(REAL, cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_whole else None


def _labels_of(cells: list[str]) -> list[Any]:
    """Return cells as bit strings if all are such and have one length, and otherwise as numbers."""
    digits = [_digits_of(cell) or "" for cell in cells]
    has_one_length = len(set(map(len, digits))) == 1
    if are_basis_labels(digits) and (has_one_length or any(map(_PADDED.match, digits))):
        return list(digits)
    return [int(each) for each in digits]


def _unique(labels: list[Any], values: list[complex]) -> dict[Any, Any]:
    """Return the values by their labels, and refuse a label that appears twice."""
    by_label = {}
    for label, value in zip(labels, values, strict=True):
        if label in by_label:
            raise InputError(f"the label {excerpt(label)} appears twice: give each state once")
        by_label[label] = value
    return by_label
