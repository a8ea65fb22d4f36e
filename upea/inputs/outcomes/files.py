"""Outcomes as other programs write them: JSON, printed dicts, tables, lists of qubits, shares."""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.files import parse_json
from upea.inputs.literals import MAX_PRINTED_BYTES, literal_part, parse_literal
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
_DERIVED = r"prob|percent|%|share|fraction|(rel\w*[ _.]+)?freq|phase|decimal|int(eger)?\b|hex|shots"
# CUDA-Q writes { 011:990 010:10 }.
_BARE_PAIRS = re.compile(r"\s*\{\s+((?:[01]{1,64}:[0-9]{1,18}\s+)+)\}\s*")
_QUBIT = "(?:[01]|zero|one|false|true)"
_LIST_OF_QUBITS = re.compile(rf"[\[(] ?{_QUBIT}(?:(?:, ?| ){_QUBIT})*,? ?[\])]", re.IGNORECASE)
_PHASE = re.compile(r"0|0?\.[0-9]+(e-[0-9]+)?|[0-9.]+e-[0-9]+")
_CIRQ_LINE = re.compile(r"([^=\n]{1,200})=([01]+(?:, ?[01]+)*)")
# Shares that were rounded to a few digits add up to 1 this well.
_ROUNDED = 0.01
# Mitigating the readout puts a share up to so far outside 0 to 1.
_QUASI = 0.1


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
    lengths = [len(key) for key in counts]
    if bits is None:
        notes += [LOST_ZEROS] * ("0" not in counts)
    elif type(bits) is int and max(lengths) > 1 and min(lengths) < bits <= MAX_BITS:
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


def is_shot_list(data: object) -> bool:
    """Return whether data lists the outcome of each shot."""
    shots = data if isinstance(data, list | tuple) and data else [None]
    return all(isinstance(x, str) and re.fullmatch("[01 ]+|0x[0-9a-fA-F]+", x) for x in shots)


def cirq_counts(text: str) -> dict[str, Counter[str]] | None:
    """Return each key's counts, if a text is a printed result: a row of shots for each qubit."""
    lines = [line.strip(' \t"') for line in re.sub("(?m)(#|//).*", "", text).split("\n")]
    found = [match for line in lines if (match := _CIRQ_LINE.fullmatch(line))]
    is_data = [bool(re.search(r"[:=,;\s][0-9]+$", line)) for line in lines]
    if not found or len(found) < sum(is_data):
        return None
    counts = {}
    for match in found:
        qubits = match[2].replace(" ", "").split(",")
        if len(set(map(len, qubits))) > 1 or match[1] in counts:
            raise InputError(f"{excerpt(match[1])} is repeated, or its qubits' shots differ")
        if len(qubits) > MAX_BITS:
            raise InputError(f"the outcomes have {len(qubits)} bits, past the limit of {MAX_BITS}")
        shots = Counter(zip(*qubits, strict=True))
        counts[match[1]] = Counter({f"[{' '.join(bits)}]": n for bits, n in shots.items()})
    return counts


def respelled(
    data: Mapping[Any, Any], bits: int | None, reverse: bool, notes: list[str]
) -> Mapping[Any, Any]:
    """Return counts whose keys are lists of qubits, or phases, with bit strings for keys."""
    texts = [str(key).strip() for key in data]
    if all(isinstance(key, str) for key in data) and all(map(_LIST_OF_QUBITS.fullmatch, texts)):
        first = "least" if reverse else "most"
        notes.append(
            f"Each outcome lists its qubits, and the first was read as the {first} significant "
            "bit. The option reverse turns that round."
        )
        words = (re.findall(_QUBIT, text.lower()) for text in texts)
        keys = ["".join("01"[bit in ("1", "one", "true")] for bit in word) for word in words]
    elif all(map(_PHASE.fullmatch, texts)) and texts != ["0"]:
        if bits is None:
            raise InputError("phases as outcomes do not show the register's size: give bits")
        steps = [float(text) * 2**bits for text in texts]
        if any(abs(step - round(step)) > _ROUNDED or step >= 2**bits for step in steps):
            raise InputError(f"phases as outcomes must be multiples of 1/{2**bits}, below 1")
        keys = [f"{round(step):0{bits}b}" for step in steps]
    else:
        return data
    if len(set(keys)) < len(keys):
        raise InputError("an outcome appears twice")
    return dict(zip(keys, data.values(), strict=True))


def from_shares(data: Any, shots: Any, notes: list[str]) -> Any:
    """Return the counts of probabilities, if they are that and their shots are known."""
    shares = list(data.values()) if isinstance(data, Mapping) else []
    are_shares = all(isinstance(x, Real) and -_QUASI <= float(x) <= 1 + _QUASI for x in shares)
    if not are_shares or abs(sum(shares) - 1) > _ROUNDED:
        return data
    if not re.fullmatch(r"[1-9][0-9]{0,11}(\.0)?", str(shots)):
        return data
    if min(shares) < 0:
        notes.append(
            f"The probability of {excerpt(min(data, key=data.get))} is negative, and was taken as "
            "0. Mitigated data scatters more than counts do, so the interval does not hold: give "
            "the raw counts."
        )
    counts = whole_counts(np.array(shares, float).clip(0, 1), float(shots), notes)
    return dict(zip(data, counts.tolist(), strict=True))


def whole_counts(shares: Floats, shots: Ints | float, notes: list[str]) -> Ints:
    """Return the counts that these shares of the shots stand for."""
    counts = shares * shots
    if np.abs(counts - counts.round()).max() > _ROUNDED * 10:
        notes.append(
            "The probabilities are not whole counts of their shots, and were rounded. If they "
            "were mitigated or computed, the interval does not hold: give the raw counts."
        )
    return np.asarray(counts.round(), np.int64)
