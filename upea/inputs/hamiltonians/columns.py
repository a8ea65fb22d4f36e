"""A Hamiltonian as a table, with a column of Paulis and one of coefficients."""

from __future__ import annotations

from upea.errors import InputError
from upea.inputs.hamiltonians.terms import Terms, is_word, parse_word
from upea.inputs.tables import Table, is_numeric

_HEADINGS = ("(real|re)\\b|coef", "value|strength|amplitude|energy", "weight")


def word_column(table: Table) -> int | None:
    """Return the column that holds the Paulis, if there is one."""
    counts = [table.count(column, is_word) for column in range(min(table.width, 64))]
    headed = [c for c in table.headed("pauli|label|term|op|string") if c < 64 and counts[c]]
    best = max(headed or range(len(counts)), key=counts.__getitem__, default=None)
    return best if best is not None and counts[best] else None


def table_terms(table: Table, words: int, notes: list[str]) -> Terms:
    """Return the terms of a table's rows."""
    imaginary = table.headed(r".*\bim(ag\w*)?\b")
    column = _coefficient_column(table, {words, *imaginary})
    terms: Terms = []
    for row in table.data(words, is_word, column, notes):
        value = table.number(row, column) + sum(1j * table.number(row, i) for i in imaginary)
        try:
            terms.append((parse_word(row[words]), value))
        except InputError as error:
            raise row.fault(str(error)) from None
    return terms


def _coefficient_column(table: Table, taken: set[int]) -> int:
    rows = Table(
        [row for row in table.rows if any(is_word(row[c]) for c in taken)], table.separator
    )
    others = [column for column in range(min(table.width, 64)) if column not in taken]
    numeric = [column for column in others if rows.count(column, is_numeric)]
    for pattern in _HEADINGS:
        if headed := [column for column in table.headed(pattern) if column in others]:
            numeric = headed
            break
    else:
        numbers = [row[0] for row in rows.rows]
        first = int(numbers[0] == "1")
        counts_up = numbers == [str(first + n) for n in range(len(numbers))]
        if counts_up and len(numbers) > 1 and len(numeric) > 1:
            numeric = numeric[1:]
    if len(numeric) > 1:
        row = next((row for row in rows.rows if is_numeric(row[numeric[1]])), rows.rows[0])
        raise row.fault(
            "it is ambiguous which number is the coefficient. Head its column `coefficient`, and "
            "use a decimal point"
        )
    return (numeric or others or [table.width])[0]
