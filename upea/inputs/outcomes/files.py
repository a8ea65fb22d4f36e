"""The text of a record or of counts: JSON, a printed dict, or a table."""

from __future__ import annotations

import contextlib
import json
import re
from typing import Any

from upea.errors import InputError, excerpt
from upea.files import parse_json
from upea.inputs.literals import MAX_PRINTED_BYTES, literal_part, parse_literal
from upea.inputs.outcomes.spellings import cirq_counts, from_shares
from upea.inputs.tables import Table, content_lines, name_unread
from upea.records.schema import MAX_BITS

MAX_TABLE_ROWS = 200_000
GROVER_COLUMNS = {
    "powers": r"(grover[ _])?powers?\b|k\b",
    "shots": r"shots\b",
    "good": r"good(\b|_counts)",
}
LOST_ZEROS = (
    "No outcome in the table starts with 0. If a spreadsheet dropped leading zeros, the value is "
    "wrong: give bits."
)
_OUTCOME = re.compile(r"\|?(?:[0-9][0-9 _]*|0x[0-9a-f]+|0b[01]+)[>⟩]?", re.IGNORECASE)
# Columns that follow from the outcomes and their counts.
_DERIVED = (
    r"prob|percent|%|share|fraction|rel\w*[ _.]+freq|freq|phase|decimal|int(eger)?\b|hex|shots"
)
# CUDA-Q writes { 011:990 010:10 }.
_BARE_PAIRS = re.compile(r"\s*\{\s+((?:[01]{1,64}:[0-9]{1,18}\s+)+)\}\s*")


def parse_data(text: str) -> Any:
    """Return the dict or the list that a text holds, or else its `Table`."""
    with contextlib.suppress(json.JSONDecodeError):
        return parse_json(text)
    if len(text) > MAX_PRINTED_BYTES:
        return parse_literal(text)
    literal = literal_part(text)
    if literal is not None and (pairs := _BARE_PAIRS.fullmatch(literal)):
        literal = "{" + ",".join('"{}":{}'.format(*x.split(":")) for x in pairs[1].split()) + "}"
    if literal is not None:
        return parse_literal(literal)
    if "=" in text and (counts := cirq_counts(text)):
        return counts
    lines = content_lines(text, MAX_TABLE_ROWS)
    table = Table.of([(n, re.sub(r"^([\w '\"|>]+?) ?: ?(?=\d+,?$)", "\\1\t", x)) for n, x in lines])
    columns = range(min(table.width, 64))
    has_outcomes = any(table.count(each, _OUTCOME.fullmatch) for each in columns)
    if not (has_outcomes or has_powers(table) or table.headed("shots|zeros|outcome")):
        raise InputError("it is neither JSON, nor a printed dict, nor a table of counts")
    return table


def has_powers(table: Table) -> bool:
    """Return whether a table holds Grover data, even if it lacks the good outcomes."""
    powers, shots, good = map(table.headed, GROVER_COLUMNS.values())
    # Outcomes may be headed k, and a column of notes beside them may be headed power.
    has_no_outcomes = table.width == 2 and shots and powers != table.headed(r"k\b")
    return bool(powers and (good or has_no_outcomes))


def table_counts(table: Table, bits: int | None, notes: list[str]) -> dict[str, int]:
    """Return the counts of a table that has a column of outcomes and one of counts."""
    outcome, count = _columns(table)
    rows = table.data(outcome, _OUTCOME.fullmatch, count, notes)
    others = table.others(rows, {outcome, count, *table.headed(_DERIVED)})
    counts: dict[str, int] = {}
    for row in rows:
        if row[outcome] in counts:
            varying = ", ".join(name for name, cells in others.items() if len(set(cells)) > 1)
            advice = f". If {excerpt(varying)} tells runs apart, give one at a time"
            raise row.fault("the outcome appears twice" + advice * bool(varying))
        counts[row[outcome]] = table.whole(row, count)
    name_unread(others, notes)
    shares = table.headed("prob")
    if shares and table.headed("shots") == [count] and len(totals := set(counts.values())) == 1:
        given = {row[outcome]: table.number(row, shares[0]).real for row in rows}
        counts = from_shares(given, totals.pop(), notes)
    if not all(re.fullmatch("0|1[01]*", key) for key in counts):
        return counts
    if bits is None:
        notes += [LOST_ZEROS] * ("0" not in counts)
    elif (
        type(bits) is int and max(map(len, counts)) > 1 and min(map(len, counts)) < bits <= MAX_BITS
    ):
        if all(int(key[:40]) < 2**bits for key in counts):
            raise InputError(
                "the outcomes are ambiguous: integers, or bit strings that lost their leading "
                "zeros. Write each with all its bits"
            )
        return {key.zfill(bits): value for key, value in counts.items()}
    return counts


def _columns(table: Table) -> tuple[int, int]:
    numeric = [c for c in range(min(table.width, 64)) if table.count(c, _OUTCOME.fullmatch)]
    outcomes = table.headed("outcome|bit|state|key|result|measure|binary|basis")
    counts = table.headed(r"count|freq|occur|hits|n\b") or table.headed("shots")
    outcomes = [column for column in outcomes if column in numeric and column not in counts]
    if len(counts) == 1 and len(others := outcomes or [c for c in numeric if c != counts[0]]) == 1:
        return others[0], counts[0]
    if not numeric:
        raise InputError("the table has no rows of data")
    if len(numeric) == 1:
        return numeric[0], numeric[0] + 1
    if len(numeric) > 2:
        raise InputError("it is ambiguous which columns to read: head them `outcome` and `count`")
    padded = [table.count(column, re.compile("0[01bx]").match) for column in numeric]
    swapped = outcomes == numeric[1:] or (padded[1] and not padded[0])
    return (numeric[1], numeric[0]) if swapped else (numeric[0], numeric[1])
