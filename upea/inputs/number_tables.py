"""Matrices and vectors typed as text, or printed by NumPy, MATLAB or a spreadsheet."""

import io
import re

import numpy as np

from upea.arrays import Complexes
from upea.errors import InputError, excerpt
from upea.files import PathLike
from upea.inputs import tables
from upea.inputs.tables import Lines, Table

# A matrix on 11 qubits, with its headings.
MAX_WORDS = 4**11 + 2**14
MAX_LINES = 2**20
_SEPARATORS = bytes.maketrans(b"0123456789,; \t\n", b"1" * 10 + b" " * 5)
_NEITHER = bytes(set(range(256)) - set(b"0123456789,; \t\n"))
_SPACED_COMPLEX = re.compile(rf"(?<=[0-9.]) *([-+]) *({tables.REAL}[ij])", re.IGNORECASE)
_WRAPPING = re.compile(
    r"(?:np\.|numpy\.)?array\(|dtype=[\w.]+|^sep=.$|^\w+ ?= ?|[\"'()]", re.MULTILINE
)


def parse_array(text: str, source: PathLike, *, vector: bool) -> Complexes:
    """Return the one square matrix (or `vector`) that the text can stand for.

    `1 -2j` may be one number or two, and a comma may be a separator or a decimal mark. Each
    reading is tried, and the shape decides.
    """
    try:
        if _words_in(text) > MAX_WORDS:
            raise InputError(
                f"an array in text is limited to {MAX_WORDS:,} numbers. Save a larger one with "
                "numpy.save"
            )
        lines = _without_prose(tables.content_lines(text, MAX_LINES))
        array = None if "[" in "".join(x for _, x in lines) else _from_table(lines, vector)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return _from_words("\n".join(x for _, x in lines), source, vector) if array is None else array


def _words_in(text: str) -> int:
    """Count the runs of characters between separators that hold a digit."""
    codes = np.frombuffer(text.encode("ascii", "ignore").translate(_SEPARATORS, _NEITHER), np.uint8)
    return int(np.count_nonzero(codes[1:] > codes[:-1]))


def _without_prose(lines: Lines) -> Lines:
    """Drop titles, headings and notes: the first and last lines, while they are mostly words."""

    def holds_data(line: str) -> bool:
        cells = [cell for cell in re.split(r"[\s,;|\[\]\"']+", line[:200]) if cell]
        numbers = sum(bool(tables.is_numeric(cell) or cell in "ij") for cell in cells)
        is_named = re.match(r"[^,;\t]*[,;\t] ?\"?[-+(]?[0-9.]", line) and 2 * numbers >= len(cells)
        first = cells and tables.is_numeric(cells[0]) and not re.match(r"[\w.]+ [a-z]{3}", line)
        has_bracket = re.match(r"[\w. =]*\(?\[+[-\s0-9.(]|\[+$|\]", line)
        return bool(first or is_named or 2 * numbers > len(cells) or has_bracket)

    data = [index for index, (_, line) in enumerate(lines) if holds_data(line)]
    if not data:
        raise InputError("it is neither a circuit nor a table of numbers")
    stated = [each for each in lines[: min(1, data[0])] if "sep=" in each[1].lower()]
    return stated + lines[data[0] : data[-1] + 1]


def _from_table(lines: Lines, vector: bool) -> Complexes | None:
    """Read a table with one number in each cell, or return None if it is not laid out so."""
    table = Table.of(lines)
    rows = table.rows
    for row in rows:
        if found := tables.BRACKETED_NUMBER.search(" ".join(row.cells)):
            raise row.fault(f"{found[0]} is ambiguous, as accountants mean a negative number by it")
    columns = [column for column in range(table.width) if table.count(column, tables.is_numeric)]
    if not columns or any(re.search(r"[0-9ij][ ;] *[-+.0-9]", row[columns[0]]) for row in rows):
        return None
    columns = list(range(columns[0], columns[-1] + 1))
    numbered = [str(index) for index in range(len(columns) - 1)]
    if len(rows) > 2 and [rows[0][column] for column in columns] == ["", *numbered]:
        rows, columns = rows[1:], columns[1:]  # pandas numbers its rows and columns
    fits = 1 in (len(rows), len(columns)) if vector else len(rows) == len(columns)
    try:
        values = np.array([[table.number(row, column) for column in columns] for row in rows])
    except InputError:
        gaps = any(not cell for row in rows for cell in row.cells[columns[0] : columns[-1] + 1])
        if table.separator != " " and (fits or gaps):
            raise
        return None
    if not fits or values.size < 2:
        return None
    return values.ravel() if vector else values


def _from_words(text: str, source: PathLike, vector: bool) -> Complexes:
    if tables.BRACKETED_NUMBER.search(text) or re.search(r"[0-9ij] ?, ?,+ ?[-+.0-9]", text):
        raise InputError(f"{source}: an entry is empty, or ambiguous because it is in brackets")
    text = _WRAPPING.sub("", text)
    bracketed = text.count("[") > 1
    readings: list[Complexes] = []
    faults: list[str] = []
    for spelling in dict.fromkeys([text, _SPACED_COMPLEX.sub(r"\1\2", text)]):
        layouts = [(r"\]" if bracketed else r"[\n;]", False), (r"\n", False), (r"\n", True)]
        for row_end, decimal_comma in layouts[: 1 if bracketed else None]:
            if decimal_comma and ("." in text or re.search(r",(?![0-9])", text)):
                continue
            try:
                with_points = spelling.replace(",", ".") if decimal_comma else spelling
                array = _read(with_points, row_end, vector)
            except ValueError as fault:
                faults.append(str(fault))
                continue
            if not any(np.array_equal(array, known, equal_nan=True) for known in readings):
                readings.append(array)
    if vector and len(readings) > 1:
        readings = [x for x in readings if abs(np.linalg.norm(x) - 1) < 0.01] or readings
    if not readings:
        raise InputError(f"{source} is neither a circuit nor a table of numbers: {faults[0]}")
    if len(readings) > 1:
        raise InputError(
            f"{source} is ambiguous: write each number without spaces and with a decimal point, "
            "as 0.5-0.5j"
        )
    return readings[0]


def _read(text: str, row_end: str, vector: bool) -> Complexes:
    rows = [re.findall(r"[^\s,;\[\]]+", row) for row in re.split(row_end, text)]
    table = [[tables.parse_number(word) for word in row] for row in rows if row]
    lengths = sorted({len(row) for row in table})
    if vector:
        if (len(table) != 1 and lengths != [1]) or sum(map(len, table)) < 2:
            raise ValueError("a state is one row or one column, of two numbers or more")
        return np.array(table).ravel()
    if lengths != [len(table)]:
        raise ValueError(f"a matrix must be square, but has {len(table)} rows of {lengths} entries")
    return np.array(table)


def read_npy(content: bytes, path: PathLike) -> Complexes:
    """Return the array in a .npy file, which may not be a pickle."""
    try:
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
    except Exception as error:  # a damaged header raises anything, even MemoryError
        raise InputError(f"{path} is not a .npy file of numbers: {excerpt(error, 99)}") from None
