"""Matrices and vectors that were typed as text, or saved by NumPy, MATLAB or a spreadsheet.

Text is first read as a table with one number in each cell. If it is not laid out so, as with
`[[0, 1], [1, 0]]` or `[0 1; 1 0]`, it is read as free-form text.
"""

import io
import re

import numpy as np

from upea.arrays import Complexes
from upea.errors import InputError, excerpt
from upea.files import PathLike
from upea.inputs import tables
from upea.inputs.tables import Lines, Table

# The entries of a matrix on 11 qubits, which is the largest allowed, and room for its headings.
MAX_WORDS = 4**11 + 2**14
# A practical limit, which leaves room for a printed matrix whose rows wrap over many lines.
MAX_LINES = 2**20
# Only the start of a line is examined to tell data from prose, which keeps long rows fast.
_SAMPLED_CHARACTERS = 200
# A reading counts as a normalised state if its norm is this close to 1, which allows for entries
# that were rounded to two or three digits.
_NORM_TOLERANCE = 0.01

_DIGITS = b"0123456789"
_SEPARATORS = b",; \t\n"
_OTHER_BYTES = bytes(set(range(256)) - set(_DIGITS + _SEPARATORS))
_TO_ONE_OR_SPACE = bytes.maketrans(
    _DIGITS + _SEPARATORS, b"1" * len(_DIGITS) + b" " * len(_SEPARATORS)
)
# The sign and the imaginary part of a complex number that is written with spaces, as in `1 - 2j`.
_SPACED_COMPLEX = re.compile(rf"(?<=[0-9.]) *([-+]) *({tables.REAL}[ij])", re.IGNORECASE)
# What surrounds printed numbers: `array(`, `dtype=...`, `sep=;`, `U =`, quotes and parentheses.
_WRAPPING = re.compile(
    r"(?:np\.|numpy\.)?array\(|dtype=[\w.]+|^sep=.$|^\w+ ?= ?|[\"'()]", re.MULTILINE
)


def parse_array(text: str, source: PathLike, *, vector: bool) -> Complexes:
    """Return the square matrix in a text, or the vector if `vector` is true.

    `1 -2j` may be one number or two, and a comma may be a separator or a decimal mark. Each
    reading is tried, and the text is refused unless exactly one gives an array of the right shape.
    `source` names the text in messages.
    """
    try:
        if _count_numbers(text) > MAX_WORDS:
            raise InputError(
                f"an array in text is limited to {MAX_WORDS:,} numbers. Save a larger one with "
                "numpy.save"
            )
        lines = _without_prose(tables.content_lines(text, MAX_LINES))
        data_text = "\n".join(line for _, line in lines)
        array = None if "[" in data_text else _from_table(lines, vector)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return _from_free_form(data_text, source, vector) if array is None else array


def _count_numbers(text: str) -> int:
    """Quickly count the words that contain a digit and follow a separator."""
    # With all but digits and separators deleted, a number starts where a space is followed by a 1.
    reduced = text.encode("ascii", "ignore").translate(_TO_ONE_OR_SPACE, _OTHER_BYTES)
    codes = np.frombuffer(reduced, np.uint8)
    return int(np.count_nonzero(codes[1:] > codes[:-1]))


def _without_prose(lines: Lines) -> Lines:
    """Return the lines from the first row of data to the last, and any `sep=` line at the top.

    This drops titles and headings above the data, and remarks below it.
    """
    data_indices = [index for index, (_, line) in enumerate(lines) if _holds_data(line)]
    if not data_indices:
        raise InputError(
            "it is neither a circuit nor a table of numbers. Give OpenQASM, QPY, a .npy file or "
            "rows of numbers"
        )
    first, last = data_indices[0], data_indices[-1]
    data_lines = lines[first : last + 1]
    if first > 0 and "sep=" in lines[0][1].lower():
        return [lines[0], *data_lines]
    return data_lines


def _holds_data(line: str) -> bool:
    """Return whether a line looks like a row of an array, and not like prose."""
    cells = [cell for cell in re.split(r"[\s,;|\[\]\"']+", line[:_SAMPLED_CHARACTERS]) if cell]
    numbers = sum(tables.is_numeric(cell) or cell in "ij" for cell in cells)
    is_mostly_numbers = 2 * numbers > len(cells)
    # Such as "up,0,1": a label and then a number, with at least half of the cells numbers.
    is_labelled_row = re.match(r"[^,;\t]*[,;\t] ?\"?[-+(]?[0-9.]", line) and (
        2 * numbers >= len(cells)
    )
    # A number that is followed by a word, as in "2 qubits", starts a title.
    starts_with_entry = (
        cells and tables.is_numeric(cells[0]) and not re.match(r"[\w.]+ [a-z]{3}", line)
    )
    opens_or_closes_array = re.match(r"[\w. =]*\(?\[+[-\s0-9.(]|\[+$|\]", line)
    return bool(is_mostly_numbers or is_labelled_row or starts_with_entry or opens_or_closes_array)


def _from_table(lines: Lines, vector: bool) -> Complexes | None:
    """Read a table with one number in each cell, or return None if it is not laid out so.

    Columns of text to the left and right of the numbers are ignored.
    """
    table = Table.of(lines)
    rows = table.rows
    for row in rows:
        if bracketed := tables.BRACKETED_NUMBER.search(" ".join(row.cells)):
            raise row.fault(tables.bracketed_number_message(bracketed[0]))
    numeric = [column for column in range(table.width) if table.count(column, tables.is_numeric)]
    if not numeric:
        return None
    has_several_numbers_in_a_cell = any(
        re.search(r"[0-9ij][ ;] *[-+.0-9]", row[numeric[0]]) for row in rows
    )
    if has_several_numbers_in_a_cell:
        return None
    columns = list(range(numeric[0], numeric[-1] + 1))
    pandas_heading = ["", *(str(index) for index in range(len(columns) - 1))]
    if len(rows) > 2 and [rows[0][column] for column in columns] == pandas_heading:
        rows, columns = rows[1:], columns[1:]  # pandas numbers its rows and columns
    has_right_shape = 1 in (len(rows), len(columns)) if vector else len(rows) == len(columns)
    try:
        values = np.array([[table.number(row, column) for column in columns] for row in rows])
    except InputError:
        # A bad cell is reported if the text is clearly a table. Otherwise it may be free-form.
        has_gaps = any(not cell for row in rows for cell in row.cells[columns[0] : columns[-1] + 1])
        if table.separator != " " and (has_right_shape or has_gaps):
            raise
        return None
    if not has_right_shape or values.size < 2:
        return None
    return values.ravel() if vector else values


def _from_free_form(text: str, source: PathLike, vector: bool) -> Complexes:
    """Return the only array of the right shape that free-form text can mean, or else raise."""
    has_empty_entry = re.search(r"[0-9ij] ?, ?,+ ?[-+.0-9]", text)
    if has_empty_entry or tables.BRACKETED_NUMBER.search(text):
        raise InputError(
            f"{source}: an entry is empty, or ambiguous because it is in brackets. Write 0 for a "
            "zero, and a minus sign for a negative number"
        )
    readings, failures = _all_readings(_WRAPPING.sub("", text), vector)
    if vector and len(readings) > 1:
        normalised = [each for each in readings if abs(np.linalg.norm(each) - 1) < _NORM_TOLERANCE]
        readings = normalised or readings
    if not readings:
        raise InputError(f"{source} is neither a circuit nor a table of numbers: {failures[0]}")
    if len(readings) > 1:
        raise InputError(
            f"{source} is ambiguous: write each number without spaces and with a decimal point, "
            "as 0.5-0.5j"
        )
    return readings[0]


def _all_readings(text: str, vector: bool) -> tuple[list[Complexes], list[str]]:
    """Return the distinct arrays that a text can mean, and why each other reading failed.

    The readings differ in whether `1 -2j` is one number, in what ends a row, and in whether a
    comma is a decimal mark.
    """
    # Each layout is the pattern that ends a row, and whether commas are decimal marks.
    if text.count("[") > 1:
        layouts = [(r"\]", False)]
    else:
        layouts = [(r"[\n;]", False), (r"\n", False)]
        if "." not in text and not re.search(r",(?![0-9])", text):
            layouts.append((r"\n", True))

    readings: list[Complexes] = []
    failures: list[str] = []
    for spelling in dict.fromkeys([text, _SPACED_COMPLEX.sub(r"\1\2", text)]):
        for row_end, has_decimal_commas in layouts:
            with_points = spelling.replace(",", ".") if has_decimal_commas else spelling
            try:
                array = _read_rows(with_points, row_end, vector)
            except ValueError as error:
                failures.append(str(error))
                continue
            if not any(np.array_equal(array, earlier, equal_nan=True) for earlier in readings):
                readings.append(array)
    return readings, failures


def _read_rows(text: str, row_end: str, vector: bool) -> Complexes:
    """Return the array whose rows end at the pattern `row_end`. Raise if its shape is wrong."""
    rows = [re.findall(r"[^\s,;\[\]]+", row) for row in re.split(row_end, text)]
    table = [[tables.parse_number(word) for word in row] for row in rows if row]
    lengths = sorted({len(row) for row in table})
    if vector:
        is_row_or_column = len(table) == 1 or lengths == [1]
        if not is_row_or_column or sum(map(len, table)) < 2:
            raise ValueError("a state must be one row or one column, of two numbers or more")
        return np.array(table).ravel()
    if lengths != [len(table)]:
        raise ValueError(f"a matrix must be square, but has {len(table)} rows of {lengths} entries")
    return np.array(table)


def read_npy(content: bytes, path: PathLike) -> Complexes:
    """Return the array in a .npy file. Pickled objects are refused, as they could run code."""
    try:
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
    except Exception as error:  # a damaged header raises anything, even MemoryError
        raise InputError(
            f"{path} is not a .npy file of numbers: {excerpt(error, 99)}. Save a "
            "numeric array with numpy.save"
        ) from None
