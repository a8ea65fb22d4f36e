"""Read a Hamiltonian from a table, which has a column of Pauli strings and one of coefficients.

A *word* is a Pauli string, written as a label (`XZ`) or as numbered factors (`X1 Z0`). A table may
also have a column of imaginary parts, and *qubit columns*, which list the qubits that a label's
letters act on. Columns are recognised by their headings, or failing that by their cells.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians.paulis import Terms, Word, is_word, parse_word, word_of_factors
from upea.inputs.tables import Row, Table, are_row_numbers, is_numeric, warn_of_unread_columns

# Only this many first columns are searched, which bounds the work on a very wide table.
_MAX_SEARCHED_COLUMNS = 64

# Patterns for the beginnings of headings.
_WORD_HEADING = "pauli|label|term|op|string"
_IMAGINARY_HEADING = r".*\bim(ag\w*)?\b"
_QUBIT_HEADING = (
    r"((qubit|site|wire|target)s?|indices|q)[ _]?([0-9ijkl]|index|indices|ids?)?$|[ijkl]$"
)
# The most specific comes first.
_COEFFICIENT_HEADINGS = (r"(real|re)\b|coef", "value|strength|amplitude|energy", "weight")
# The heading `i`, which may stand for a qubit or a row number, and also reads as the identity.
_I_HEADING = "i$"


def word_column(table: Table) -> int | None:
    """Return the index of the column that holds the Pauli strings, or None if there is none.

    It is the column with the most words. Columns with a heading such as `pauli` take precedence.
    """
    columns = range(min(table.width, _MAX_SEARCHED_COLUMNS))
    word_counts = [table.count(column, is_word) for column in columns]
    for column in table.headed(_I_HEADING):
        if column in columns and word_counts[column]:
            word_counts[column] -= 1  # the heading itself was counted as a word
    with_words = [column for column in columns if word_counts[column]]
    headed = [column for column in table.headed(_WORD_HEADING) if column in with_words]
    return max(headed or with_words, key=lambda column: word_counts[column], default=None)


def table_terms(table: Table, pauli_column: int, notes: list[str]) -> Terms:
    """Return a term for each row of data, whose Pauli string is in the column `pauli_column`.

    A warning is appended to `notes` for each unused column that might matter.
    """
    imaginary_columns = table.headed(_IMAGINARY_HEADING)
    qubit_columns = _qubit_columns(table, pauli_column)
    real_column = _coefficient_column(table, {pauli_column, *imaginary_columns, *qubit_columns})
    rows = table.data(pauli_column, is_word, real_column, notes)
    if _holds_qubit_counts(rows, pauli_column, qubit_columns):
        qubit_columns = []

    terms: Terms = []
    for row in rows:
        coefficient = table.number(row, real_column)
        coefficient += sum(1j * table.number(row, column) for column in imaginary_columns)
        try:
            word = _row_word(row[pauli_column], [row[column] for column in qubit_columns])
        except InputError as error:
            raise row.fault(str(error)) from None
        terms.append((word, coefficient))

    used_columns = {pauli_column, real_column, *imaginary_columns, *qubit_columns}
    unused_cells = table.others(rows, used_columns)
    for heading, cells in unused_cells.items():
        _refuse_several_hamiltonians(heading, cells, [str(word) for word, _ in terms])
    warn_of_unread_columns(unused_cells, notes)
    return terms


def _qubit_columns(table: Table, pauli_column: int) -> list[int]:
    """Return the columns whose headings say that they list qubits, such as `qubits`, `i` or `j`.

    A lone first column `i` that counts up beside labels of several letters only numbers the rows.
    """
    columns = [column for column in table.headed(_QUBIT_HEADING) if column != pauli_column]
    if columns == [0] and table.headed(_I_HEADING) == [0]:
        rows = [row for row in table.rows if is_word(row[pauli_column])]
        has_long_words = any(len(row[pauli_column]) > 1 for row in rows)
        if has_long_words and are_row_numbers([row[0] for row in rows]):
            return []
    return columns


def _holds_qubit_counts(rows: list[Row], pauli_column: int, qubit_columns: list[int]) -> bool:
    """Return whether the one qubit column gives each label's number of qubits, not its indices."""
    for row in rows:
        letters = len(row[pauli_column])
        if letters < 2 or [row[column] for column in qubit_columns] != [str(letters)]:
            return False
    return True


def _row_word(text: str, qubit_cells: list[str]) -> Word:
    """Return the Pauli string of a row, from its word and the cells of any qubit columns.

    A label's letters go to the listed qubits from left to right. Numbered factors already name
    their qubits, and are only checked against the list.
    """
    word = parse_word(text)
    if not qubit_cells:
        return word
    parts = re.split(r"[\s,;\[\]()]+", " ".join(qubit_cells))
    # An empty cell or a dash means no qubit. A spreadsheet may write qubit 3 as 3.0. Any other
    # text is passed on as it is, to be refused below.
    qubits = [
        int(float(part)) if re.fullmatch(r"\d{1,9}(\.0)?", part) else part
        for part in parts
        if part.strip("-")
    ]
    if isinstance(word, dict):
        if set(qubits) != word.keys():
            raise InputError(
                "the term and the column of qubits name different qubits: make them agree, or "
                "remove that column"
            )
        return word
    if not qubits and set(word) == {"I"}:  # the constant term
        return {}
    if len(word) != len(qubits):
        raise InputError(
            "the numbers of letters and of listed qubits differ: give one qubit for each letter, "
            "or remove the column of qubits"
        )
    return word_of_factors(zip(qubits, word, strict=True))


def _refuse_several_hamiltonians(heading: str, cells: Sequence[str], words: list[str]) -> None:
    """Refuse a table that holds several Hamiltonians, such as one for each bond length.

    `cells` are those of an unused column, and `words` the Pauli strings of the same rows. The sign
    of several Hamiltonians is that the column's first value and another one share their strings: at
    least two, and more than half of the smaller set.
    """
    words_by_value = defaultdict(set)
    for cell, word in zip(cells, words, strict=True):
        words_by_value[cell].add(word)
    (first_value, first_words), *other_groups = words_by_value.items()
    for other_value, other_words in other_groups:
        shared = len(first_words & other_words)
        if shared >= 2 and 2 * shared > min(len(first_words), len(other_words)):
            raise InputError(
                f"the column {excerpt(heading)} tells several Hamiltonians apart, such as "
                f"{excerpt(first_value)} and {excerpt(other_value)}. Keep the rows of one, or "
                "remove the column if they are to be added"
            )


def _coefficient_column(table: Table, taken: set[int]) -> int:
    """Return the index of the column of coefficients, among the columns that are not `taken`.

    It is the column with a fitting heading, or else the only one with numbers, apart from a first
    column that numbers the rows. Several candidates are refused as ambiguous. With no candidate,
    some other column is returned, so that reading its cells gives an error that names a row.
    """
    data_rows = [row for row in table.rows if any(is_word(row[column]) for column in taken)]
    searched = range(min(table.width, _MAX_SEARCHED_COLUMNS))
    free_columns = [column for column in searched if column not in taken]
    candidates = _headed_as_coefficients(table, free_columns)
    if not candidates:
        data = replace(table, rows=data_rows)
        candidates = [column for column in free_columns if data.count(column, is_numeric)]
        has_row_numbers = len(data_rows) > 1 and are_row_numbers([row[0] for row in data_rows])
        if has_row_numbers and len(candidates) > 1:
            candidates = candidates[1:]
    if len(candidates) > 1:
        example = next((row for row in data_rows if is_numeric(row[candidates[1]])), data_rows[0])
        raise example.fault(
            "it is ambiguous which number is the coefficient. Give its column the heading "
            "`coefficient`, and use a decimal point rather than a comma"
        )
    if candidates:
        return candidates[0]
    return free_columns[0] if free_columns else table.width


def _headed_as_coefficients(table: Table, columns: list[int]) -> list[int]:
    """Return those of `columns` that match the first heading for coefficients that any matches."""
    for pattern in _COEFFICIENT_HEADINGS:
        headed = [column for column in table.headed(pattern) if column in columns]
        if headed:
            return headed
    return []
