"""Text files of measured outcomes that other programs wrote: JSON, printed results and tables.

Functions that take `notes` append their warnings for the user to that list.
"""

import contextlib
import json
import re
from collections import Counter
from typing import Any

from upea.errors import InputError, excerpt
from upea.files import parse_json
from upea.inputs.literals import MAX_PRINTED_BYTES, literal_part, parse_literal
from upea.inputs.outcomes.notation import counts_from_probabilities
from upea.inputs.tables import MAX_DIGITS, Table, content_lines, warn_of_unread_columns
from upea.records.schema import MAX_BITS

# Practical limits on the time spent on a table: its rows, and the columns searched for outcomes.
MAX_TABLE_ROWS = 200_000
_MAX_SEARCHED_COLUMNS = 64
# The headings of Grover data: how many Grover steps were applied, how many shots were taken, and
# how many of those gave a good (marked) outcome.
GROVER_COLUMNS = {
    "powers": r"(grover[ _])?powers?\b|k\b",
    "shots": r"shots\b",
    "good": r"good(\b|_counts)",
}
LOST_ZEROS = (
    "No outcome in the table starts with 0. If a spreadsheet dropped leading zeros, the value is "
    "wrong: give bits."
)
# An outcome as digits, in hex or with 0b, possibly inside a ket.
_OUTCOME = re.compile(r"\|?(?:[0-9][0-9 _]*|0x[0-9a-f]+|0b[01]+)[>⟩]?", re.IGNORECASE)
# The headings of columns that follow from the outcomes and their counts, and so need no warning.
_DERIVED = r"prob|percent|%|share|fraction|(rel\w*[ _.]+)?freq|phase|decimal|int(eger)?\b|hex|shots"
# CUDA-Q writes { 011:990 010:10 }.
_CUDA_Q_COUNTS = re.compile(r"\s*\{\s+((?:[01]{1,64}:[0-9]{1,18}\s+)+)\}\s*")
# Cirq writes key=0110, 1100, with one string for each qubit and one character for each shot.
_CIRQ_LINE = re.compile(r"([^=\n]{1,200})=([01]+(?:, ?[01]+)*)")
# The outcome and the colon in a line such as `011: 990`.
_OUTCOME_AND_COLON = re.compile(r"^([\w '\"|>]+?) ?: ?(?=\d+,?$)")


def parse_data(text: str) -> Any:
    """Return the dict or the list that a text holds, or else its `Table`."""
    with contextlib.suppress(json.JSONDecodeError):
        return parse_json(text)
    if len(text) > MAX_PRINTED_BYTES:
        return parse_literal(text)  # raises, and says that so large a text must be JSON
    literal = literal_part(text)
    if literal is not None:
        return parse_literal(_cuda_q_as_json(literal))
    if "=" in text:
        counts = _cirq_counts(text)
        if counts:
            return counts
    lines = content_lines(text, MAX_TABLE_ROWS)
    table = Table.of([(number, _OUTCOME_AND_COLON.sub("\\1\t", line)) for number, line in lines])
    if not (_integer_columns(table) or has_powers(table) or table.headed("shots|zeros|outcome")):
        raise InputError(
            "it is neither JSON, nor a printed dict, nor a table of counts. Give a record, counts "
            "such as {'001': 950, '010': 50}, or a table with the columns outcome and count"
        )
    return table


def _cuda_q_as_json(text: str) -> str:
    """Return counts that CUDA-Q printed as JSON, and any other text unchanged."""
    match = _CUDA_Q_COUNTS.fullmatch(text)
    if not match:
        return text
    pairs = (pair.split(":") for pair in match[1].split())
    return "{" + ",".join(f'"{outcome}":{count}' for outcome, count in pairs) + "}"


def _integer_columns(table: Table) -> list[int]:
    """Return the columns that have cells which could be outcomes or counts."""
    searched = range(min(table.width, _MAX_SEARCHED_COLUMNS))
    return [column for column in searched if table.count(column, _OUTCOME.fullmatch)]


def has_powers(table: Table) -> bool:
    """Return whether a table is meant as Grover data, even if it lacks the column `good`."""
    powers, shots, good = map(table.headed, GROVER_COLUMNS.values())
    # A heading for powers is not enough: outcomes may be headed k too, and a table of counts may
    # have an extra column headed power.
    is_only_powers_and_shots = table.width == 2 and shots and powers != table.headed(r"k\b")
    return bool(powers and (good or is_only_powers_and_shots))


def table_counts(table: Table, bits: int | None, notes: list[str]) -> dict[str, int]:
    """Return {outcome as text: count} from a table with a column of outcomes and one of counts.

    `bits` is the size of the register, if the user gave it.
    """
    outcome_column, count_column = _outcome_and_count_columns(table)
    rows = table.data(outcome_column, _OUTCOME.fullmatch, count_column, notes)
    unread = table.others(rows, {outcome_column, count_column, *table.headed(_DERIVED)})
    counts: dict[str, int] = {}
    for row in rows:
        if row[outcome_column] in counts:
            varying = ", ".join(name for name, cells in unread.items() if len(set(cells)) > 1)
            advice = "List each outcome once"
            if varying:
                advice = f"If {excerpt(varying)} tells runs apart, give one at a time"
            raise row.fault(f"the outcome appears twice. {advice}")
        counts[row[outcome_column]] = table.whole(row, count_column)
    warn_of_unread_columns(unread, notes)

    # A column `shots` that is the same in every row, beside probabilities, is the run's total.
    probability_columns = table.headed("prob")
    totals = set(counts.values())
    if probability_columns and table.headed("shots") == [count_column] and len(totals) == 1:
        probabilities = {
            row[outcome_column]: table.number(row, probability_columns[0]).real for row in rows
        }
        counts = counts_from_probabilities(probabilities, totals.pop(), notes)
    return with_leading_zeros(counts, bits, notes)


def with_leading_zeros(
    counts: dict[str, int], bits: int | None, notes: list[str]
) -> dict[str, int]:
    """Restore the leading zeros that a spreadsheet drops when it takes bit strings for numbers.

    This applies only if every key is 0, or a bit string that starts with 1. Without `bits` the
    zeros cannot be restored, so there is at most a warning. Keys that would also fit in `bits`
    bits as decimal integers are refused as ambiguous.
    """
    if not all(re.fullmatch("0|1[01]*", key) for key in counts):
        return counts
    lengths = [len(key) for key in counts]
    if bits is None:
        if "0" not in counts:
            notes.append(LOST_ZEROS)
    elif type(bits) is int and max(lengths) > 1 and min(lengths) < bits <= MAX_BITS:
        if all(int(key[:MAX_DIGITS]) < 2**bits for key in counts):
            raise InputError(
                "the outcomes are ambiguous: they may be integers, or bit strings that lost their "
                "leading zeros. Write each with all its bits"
            )
        return {key.zfill(bits): count for key, count in counts.items()}
    return counts


def _outcome_and_count_columns(table: Table) -> tuple[int, int]:
    """Return the indices of the column of outcomes and the column of counts.

    Headings decide if they can. Otherwise the outcomes come first, unless only the second column
    has cells that start as bit strings or hex do (00, 01, 0b or 0x).
    """
    numeric = _integer_columns(table)
    counts = table.headed(r"count|freq|occur|hits|n\b") or table.headed("shots")
    outcomes = [
        column
        for column in table.headed("outcome|bit|state|key|result|measure|binary|basis")
        if column in numeric and column not in counts
    ]
    if len(counts) == 1:
        candidates = outcomes or [column for column in numeric if column != counts[0]]
        if len(candidates) == 1:
            return candidates[0], counts[0]
    if not numeric:
        raise InputError("the table has no rows of data. Give an outcome and its count in each row")
    if len(numeric) == 1:
        return numeric[0], numeric[0] + 1
    if len(numeric) > 2:
        raise InputError("it is ambiguous which columns to read: head them `outcome` and `count`")
    first, second = numeric
    is_padded = re.compile("0[01bx]").match
    only_second_is_padded = table.count(second, is_padded) and not table.count(first, is_padded)
    if outcomes == [second] or only_second_is_padded:
        return second, first
    return first, second


def is_shot_list(data: object) -> bool:
    """Return whether data is a non-empty list of each shot's outcome, as a bit string or in hex."""
    if not isinstance(data, list | tuple) or not data:
        return False
    return all(
        isinstance(shot, str) and re.fullmatch("[01 ]+|0x[0-9a-fA-F]+", shot) for shot in data
    )


def _cirq_counts(text: str) -> dict[str, Counter[str]] | None:
    """Return the counts of each measurement key in a printed Cirq result, or None for other text.

    The line `m=01, 11` has two qubits and two shots, and gives {"m": {"[0 1]": 1, "[1 1]": 1}}.
    """
    lines = [line.strip(' \t"') for line in re.sub("(?m)(#|//).*", "", text).split("\n")]
    matches = [match for match in map(_CIRQ_LINE.fullmatch, lines) if match]
    # If more lines end in a number than match, the text is a table with a line such as `run=1`.
    lines_ending_in_numbers = sum(bool(re.search(r"[:=,;\s][0-9]+$", line)) for line in lines)
    if not matches or len(matches) < lines_ending_in_numbers:
        return None
    counts = {}
    for match in matches:
        key, qubits = match[1], match[2].replace(" ", "").split(",")
        if len(set(map(len, qubits))) > 1 or key in counts:
            raise InputError(
                f"the measurement {excerpt(key)} is repeated, or its qubits have different "
                "numbers of shots. Give one complete printed result"
            )
        if len(qubits) > MAX_BITS:
            raise InputError(
                f"the outcomes have {len(qubits)} bits, past the limit of {MAX_BITS}. Keep only "
                "the qubits of the phase register"
            )
        shots = Counter(zip(*qubits, strict=True))
        counts[key] = Counter({f"[{' '.join(bits)}]": count for bits, count in shots.items()})
    return counts
