"""A Hamiltonian as a table, with a column of Paulis and one of coefficients."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians.paulis import Terms, Word, factors, is_word, parse_word
from upea.inputs.tables import Table, counts_up, is_numeric, name_unread

_QUBITS = r"((qubit|site|wire|target)s?|indices|q)[ _]?([0-9ijkl]|index|indices|ids?)?$|[ijkl]$"
_HEADINGS = ("(real|re)\\b|coef", "value|strength|amplitude|energy", "weight")


def word_column(table: Table) -> int | None:
    """Return the column that holds the Paulis, if there is one."""
    counts = [table.count(column, is_word) for column in range(min(table.width, 64))]
    for column in table.headed("i$"):  # a heading, though it reads as the identity
        counts[column : column + 1] = [max(0, sum(counts[column : column + 1]) - 1)]
    headed = [c for c in table.headed("pauli|label|term|op|string") if c < 64 and counts[c]]
    best = max(headed or range(len(counts)), key=counts.__getitem__, default=None)
    return best if best is not None and counts[best] else None


def table_terms(table: Table, words: int, notes: list[str]) -> Terms:
    """Return the terms of a table's rows."""
    imaginary = table.headed(r".*\bim(ag\w*)?\b")
    places = _qubit_columns(table, words)
    column = _coefficient_column(table, {words, *imaginary, *places})
    rows = table.data(words, is_word, column, notes)
    lengths = [(len(row[words]), [row[place] for place in places]) for row in rows]
    if all(length > 1 and cells == [str(length)] for length, cells in lengths):
        places = []  # the number of qubits
    terms: Terms = []
    for row in rows:
        value = table.number(row, column) + sum(1j * table.number(row, i) for i in imaginary)
        try:
            terms.append((_word(row[words], [row[place] for place in places]), value))
        except InputError as error:
            raise row.fault(str(error)) from None
    others = table.others(rows, {words, column, *imaginary, *places})
    for heading, cells in others.items():
        _refuse_several(heading, cells, [str(word) for word, _ in terms])
    name_unread(others, notes)
    return terms


def _qubit_columns(table: Table, words: int) -> list[int]:
    found = [column for column in table.headed(_QUBITS) if column != words]
    # A lone column i may as well number the rows.
    rows = [row for row in table.rows if is_word(row[words])]
    is_index = found == table.headed("i$") == [0] and counts_up([row[0] for row in rows])
    return [] if is_index and any(len(row[words]) > 1 for row in rows) else found


def _word(text: str, places: list[str]) -> Word:
    """Return a row's word. Its letters go to the listed qubits from left to right."""
    word = parse_word(text)
    if not places:
        return word
    listed = [part for part in re.split(r"[\s,;\[\]()]+", " ".join(places)) if part.strip("-")]
    qubits = [int(float(x)) if re.fullmatch(r"\d{1,9}(\.0)?", x) else x for x in listed]
    if isinstance(word, dict):
        if set(qubits) != word.keys():
            raise InputError("the term and the column of qubits name different qubits")
        return word
    letters = word if len(word) == len(qubits) else word.replace("I", "")
    if len(letters) != len(qubits) or (len(letters) < len(word) and letters):
        raise InputError("give one qubit for each letter, or remove the column of qubits")
    return factors(zip(qubits, letters, strict=True))


def _refuse_several(heading: str, cells: Sequence[str], words: list[str]) -> None:
    """Refuse a column under whose values the same terms come again."""
    groups = defaultdict(set)
    for cell, word in zip(cells, words, strict=True):
        groups[cell].add(word)
    (first, ours), *rest = groups.items()
    for second, theirs in rest:
        if 2 * len(ours & theirs) > max(2, min(len(ours), len(theirs))):
            raise InputError(
                f"the column {excerpt(heading)} tells several Hamiltonians apart, such as "
                f"{excerpt(first)} and {excerpt(second)}. Keep the rows of one, or remove the "
                "column if they are to be added"
            )


def _coefficient_column(table: Table, taken: set[int]) -> int:
    rows = replace(table, rows=[x for x in table.rows if any(is_word(x[c]) for c in taken)])
    others = [column for column in range(min(table.width, 64)) if column not in taken]
    numeric = [column for column in others if rows.count(column, is_numeric)]
    for pattern in _HEADINGS:
        if headed := [column for column in table.headed(pattern) if column in others]:
            numeric = headed
            break
    else:
        numbers = [row[0] for row in rows.rows]
        if counts_up(numbers) and len(numbers) > 1 and len(numeric) > 1:
            numeric = numeric[1:]
    if len(numeric) > 1:
        row = next((row for row in rows.rows if is_numeric(row[numeric[1]])), rows.rows[0])
        raise row.fault(
            "it is ambiguous which number is the coefficient. Head its column `coefficient`, and "
            "use a decimal point"
        )
    return (numeric or others or [table.width])[0]
