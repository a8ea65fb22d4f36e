"""Read a Hamiltonian from a table, which has a column of Pauli strings and one of coefficients.

A *word* is a Pauli string, written as a label (`XZ`) or as numbered factors (`X1 Z0`). A table may
also have a column of imaginary parts, and *qubit columns*, which list the qubits that a label's
letters act on. Columns are recognised by their headings, or failing that by their cells. A *label
column* tells several Hamiltonians apart, as `families.py` describes.
"""

import re
from collections import defaultdict
from dataclasses import replace

from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians.families import Column, Family, labels_of, warn_if_ignored
from upea.inputs.hamiltonians.paulis import Terms, Word, is_word, parse_word, word_of_factors
from upea.inputs.tables import Row, Table, are_row_numbers, is_numeric, plain_heading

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
# The capitals J, K and L name qubits beside a column I, and otherwise often a coupling or a size.
_CAPITAL_I_HEADING = "(?-i:I)$"
_PARAMETER_HEADING = "(?-i:[JKL])$"

_HOW_TO_NAME = "If a column tells several Hamiltonians apart, name it with --label-column"


def word_column(table: Table, label_column: int | None = None) -> int | None:
    """Return the index of the column that holds the Pauli strings, or None if there is none.

    It is the column with the most words. Columns with a heading such as `pauli` take precedence.
    """
    columns = range(min(table.width, _MAX_SEARCHED_COLUMNS))
    word_counts = [table.count(column, is_word) for column in columns]
    for column in table.headed(_I_HEADING):
        if column in columns and word_counts[column]:
            word_counts[column] -= 1  # the heading itself was counted as a word
    with_words = [column for column in columns if word_counts[column] and column != label_column]
    headed = [column for column in table.headed(_WORD_HEADING) if column in with_words]
    return max(headed or with_words, key=lambda column: word_counts[column], default=None)


def named_column(table: Table, name: str) -> int:
    """Return the index of the column with this heading, or with this position counted from 1.

    A unit after the heading may be left out. Letter case matters only where it has to.
    """
    headings = _written_headings(table)
    plain = [plain_heading(heading) for heading in headings]
    without_units = [re.split(r" ?[(\[/]", heading)[0] for heading in plain]
    positions = [str(column + 1) for column in range(table.width)]
    if headings.count(name) == 1:
        return headings.index(name)
    for names in (plain, without_units, positions):
        if names.count(plain_heading(name)) == 1:
            return names.index(plain_heading(name))
    raise InputError(
        f"the table has no single column {excerpt(name)}. Its columns are "
        f"{excerpt(', '.join(headings), 200)}: give one of those, or its position counted from 1"
    )


def table_terms(
    table: Table, pauli_column: int, notes: list[str], label_column: int | None = None
) -> Terms | Family:
    """Return a term for each row of data, whose Pauli string is in the column `pauli_column`.

    The result is a family if there is a `label_column`, or if one column plainly is that. A warning
    is appended to `notes` for each unused column that might matter.
    """
    reserved = {pauli_column} if label_column is None else {pauli_column, label_column}
    imaginary_columns = [x for x in table.headed(_IMAGINARY_HEADING) if x != label_column]
    qubit_columns = [x for x in _qubit_columns(table, pauli_column) if x != label_column]
    if label_column is None:
        label_column = _parameter_column(table, pauli_column, qubit_columns, notes)
        if label_column is not None:
            reserved.add(label_column)
            qubit_columns.remove(label_column)
    taken = {*reserved, *imaginary_columns, *qubit_columns}
    real_column = _coefficient_column(table, pauli_column, taken)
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

    used = {*reserved, real_column, *imaginary_columns, *qubit_columns}
    unused = {
        index: Column(heading, [row[index] for row in rows])
        for index, heading in enumerate(_written_headings(table))
        if index not in used
    }
    if label_column is None:
        label_column = _plain_label_column(unused, [word for word, _ in terms])
    for index, column in unused.items():
        if index != label_column:
            warn_if_ignored(column, notes, is_split=label_column is not None)
    if label_column is None:
        return terms
    return _family(table, rows, terms, label_column, list(unused.values()))


def _family(
    table: Table, rows: list[Row], terms: Terms, label_column: int, unused: list[Column]
) -> Family:
    """Split the rows' terms by their labels. Refuse if one label still has several Hamiltonians."""
    heading = _written_headings(table)[label_column]
    positions_by_label = defaultdict(list)
    for position, label in enumerate(labels_of(table, rows, label_column)):
        positions_by_label[label].append(position)
    family = Family(heading, {})
    for label, positions in positions_by_label.items():
        family.terms[label] = [terms[position] for position in positions]
        words = [word for word, _ in family.terms[label]]
        if Column(heading, [rows[x][label_column] for x in positions]).tells_apart(words):
            raise InputError(
                f"the column {excerpt(heading)} spells the number {label} in several ways, each "
                "with the same Pauli strings. Remove one of those Hamiltonians, or relabel it"
            )
        for other, cells in unused:
            if Column(other, [cells[position] for position in positions]).tells_apart(words):
                raise InputError(
                    f"the column {excerpt(other)} also tells Hamiltonians apart, among the rows "
                    f"with one value of {excerpt(heading)}. Keep the rows with one value of either "
                    "column, or join the two into one column of names"
                )
    return family


def _written_headings(table: Table) -> list[str]:
    """Return each column's heading in its own letter case, or "column N" if it has none."""
    written = []
    for column, heading in enumerate(table.headings()):
        cells = (row[column] for row in table.rows if row.is_heading and row[column])
        # `heading` may go on with a unit from the row below.
        matching = (cell for cell in cells if f"{heading} ".startswith(f"{plain_heading(cell)} "))
        written.append(next(matching, heading) if heading else f"column {column + 1}")
    return written


def _plain_label_column(unused: dict[int, Column], words: list[Word]) -> int | None:
    """Return the index of the label column, or None if there is none. Refuse if it is unclear."""
    telling = [index for index, column in unused.items() if column.tells_apart(words)]
    if not telling:
        return None
    if len(telling) > 1 or not unused[telling[0]].is_plainly_a_label(words):
        raise unused[telling[0]].refusal()
    return telling[0]


def _parameter_column(
    table: Table, pauli_column: int, qubit_columns: list[int], notes: list[str]
) -> int | None:
    """Return the index of a column such as `J` if it labels Hamiltonians and cannot list qubits.

    If it could be either, it stays a column of qubits, and a warning says so.
    """
    candidates = [x for x in table.headed(_PARAMETER_HEADING) if x in qubit_columns]
    if len(candidates) != 1 or table.headed(_CAPITAL_I_HEADING):
        return None
    (index,) = candidates
    rows = [row for row in table.rows if is_word(row[pauli_column])]
    column = Column(_written_headings(table)[index], [row[index] for row in rows])
    if not column.holds_numbers or not column.tells_apart([row[pauli_column] for row in rows]):
        return None
    try:
        for row in rows:
            _row_word(row[pauli_column], [row[each] for each in qubit_columns])
    except InputError:
        return index
    notes.append(f"The column {excerpt(column.heading)} was read as qubits. {_HOW_TO_NAME}.")
    return None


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
            f"or remove the column of qubits. {_HOW_TO_NAME}"
        )
    return word_of_factors(zip(qubits, word, strict=True))


def _coefficient_column(table: Table, pauli_column: int, taken: set[int]) -> int:
    """Return the index of the column of coefficients, among the columns that are not `taken`.

    It is the column with a fitting heading, or else the only one with numbers, apart from a first
    column that numbers the rows. Several candidates are refused as ambiguous. With no candidate,
    some other column is returned, so that reading its cells gives an error that names a row.
    """
    data_rows = [row for row in table.rows if is_word(row[pauli_column])]
    searched = range(min(table.width, _MAX_SEARCHED_COLUMNS))
    free_columns = [column for column in searched if column not in taken]
    candidates = _headed_as_coefficients(table, free_columns)
    if not candidates:
        data = replace(table, rows=data_rows)
        candidates = [column for column in free_columns if data.count(column, is_numeric)]
        has_row_numbers = len(data_rows) > 1 and are_row_numbers([row[0] for row in data_rows])
        if has_row_numbers and len(candidates) > 1 and 0 not in taken:
            candidates = candidates[1:]
    if len(candidates) > 1:
        example = next((row for row in data_rows if is_numeric(row[candidates[1]])), data_rows[0])
        raise example.fault(
            "it is ambiguous which number is the coefficient. Give its column the heading "
            f"`coefficient`, and use a decimal point rather than a comma. {_HOW_TO_NAME}"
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
