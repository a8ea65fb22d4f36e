"""Counts of the paper's circuits that the user ran, each with its offset, turned into a record.

A *run* is one offset θ, in turns, with the counts that it gave. An outcome s of a register with T
outcomes estimates the phase as s/T - θ. A *bin* is 1/T of a turn. Moving θ by a whole bin only
renumbers the outcomes, so what removes the bias is an even spread of the offsets' *positions*
within a bin. Functions that take `notes` append their warnings for the user to that list.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.inputs.outcomes.columns import Columns
from upea.inputs.outcomes.counts import BITS_KEYS, read_histogram, read_run, warn_of_unread_keys
from upea.inputs.outcomes.files import with_leading_zeros
from upea.inputs.outcomes.hadamard import is_hadamard_data, offsets_in_turns
from upea.inputs.outcomes.notation import with_bit_string_keys
from upea.inputs.outcomes.saved import saved_runs
from upea.inputs.tables import Table, plain_heading
from upea.records.record import Record
from upea.records.schema import MAX_BITS, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

# What the record has in place of a hash of its problem, which upea does not know.
FINGERPRINT = "counts with offsets"

# The headings that are recognised for each kind of column.
_OFFSETS = r"(phase )?offsets?"
_THETA = r"thetas?|θ"
_OUTCOMES = r"outcomes?|bit ?strings?|results?|s$"
_COUNTS = r"counts?|frequency|occurrences|hits"
_BITS = r"bits$"
_VARIABLES = r"(num )?variables"
# The same limit as for an oracle, whose reader is not imported here because it needs Qiskit.
_MAX_VARIABLES = 512

# Positions that agree to this many decimals of a bin count as the same.
_POSITION_DECIMALS = 4
# Below this many positions, one draw of the offsets leaves much of PEA's dependence on the phase.
# upea's own runs have at least 12.
_FEWEST_POSITIONS = 8
# Rayleigh's test of an even spread is applied to this many harmonics of a bin. Random offsets
# exceed the limit with the probability exp(-limit) in each, so about once in 5,000 data sets.
_HARMONICS = 4
_RAYLEIGH_LIMIT = 10

ONE_POSITION = (
    "The offsets are all equal, or differ only by multiples of 1/2^bits, so they do not remove the "
    "bias. The data was analysed as plain phase estimation, with no bias correction. Draw a new "
    "random offset from [0, 1) for each run."
)
UNEVEN_OFFSETS = (
    "The offsets are too few, or are not spread evenly modulo 1/2^bits, so the value may be "
    "biased. Draw a new random offset from [0, 1) for each run, and use a few dozen runs with "
    "equal shots."
)
NO_COUNTS = (
    "The table has no column of counts, so each row was read as one shot. If the rows stand for "
    "more shots than that, add the column `count`."
)
THETA_AS_OFFSETS = (
    "The column theta was read as the circuit's offset, and was subtracted from each outcome. If "
    "it is the offset, head it `offset`. If it is not, give the rows of one theta at a time."
)


class _Runs(NamedTuple):
    """The offset and the counts of each run, and what was stated beside them."""

    offsets: Floats
    counts: list[Any]
    bits: Any
    variables: Any
    backend: str = "unknown"


def is_offset_data(data: Any) -> bool:
    """Return whether data has the offsets of a counting register beside its outcomes.

    The name theta may also stand for a parameter of the user's problem. So it counts only where
    the data could not be plain counts: beside a list of counts, or in a column that varies.
    """
    data = _as_columns(data)
    columns = Columns.of(data)
    if columns is None:
        return False
    has_offsets, thetas = bool(columns.matching(_OFFSETS)), columns.matching(_THETA)
    if _has_dicts_of_counts(data, columns):
        return has_offsets or (bool(thetas) and not isinstance(_field(data, "counts"), Mapping))
    if is_hadamard_data(data) or not columns.matching(f"{_OUTCOMES}|{_COUNTS}"):
        return False
    if has_offsets or not thetas or not (outcomes := columns.matching(_OUTCOMES)):
        return has_offsets
    columns.choose_rows(outcomes[0], outcomes[0])
    return len(set(map(str, columns.cells(thetas[0])))) > 1


def offset_record(data: Any, bits: int | None, reverse: bool, register: int | str | None) -> Record:
    """Return the record of data that `is_offset_data` accepts, with one setting for each run.

    `bits`, `reverse` and `register` say how to read the outcomes, as they do for plain counts.
    """
    notes: list[str] = []
    data = _as_columns(data)
    columns = Columns(data, notes)
    if _has_dicts_of_counts(data, columns):
        runs = _runs_of_dict(data, columns, bits, notes)
    else:
        runs = _runs_of_table(data, columns, bits, notes)
    histograms, bits = _read_histograms(runs, reverse, register, notes)
    rows = [(run, *item) for run, each in enumerate(histograms) for item in each.items()]
    counts = Counts.tally(*np.array(rows, np.int64).T)
    shots = np.array([sum(each.values()) for each in histograms])
    if not shots.any():
        raise InputError("the counts are all zero. Give data with at least one shot")

    offsets = runs.offsets % 1 % 1  # the first remainder of a tiny negative number rounds to 1
    removes_bias = _check_spread(offsets[shots > 0], shots[shots > 0], bits, notes)
    # Each offset is its own replicate, since nothing says that any were drawn together.
    replicate = np.unique(offsets, return_inverse=True)[1]
    run = Run(backend=runs.backend, warnings=tuple(dict.fromkeys(notes)))
    return Record(
        _quantity(runs.variables),
        Protocol(bits=bits, method="upea" if removes_bias else "pea"),
        Settings(offset=offsets, mirror=np.zeros_like(shots), shots=shots, replicate=replicate),
        counts,
        (run,),
    )


def _as_columns(data: Any) -> Any:
    """Return a table that JSON holds by rows or by pandas' index as a dict of lists.

    Other data is returned unchanged. A value that a row lacks becomes None.
    """
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        # In a list of runs, only the name "offset" is clear: see `is_offset_data`.
        is_table = any(re.match(f"{_OFFSETS}|{_OUTCOMES}", plain_heading(key)) for key in keys)
        lists_data_sets = any(isinstance(value, list) for value in data[0].values())
        if is_table and not lists_data_sets:
            return {key: [row.get(key) for row in data] for key in keys}
    elif isinstance(data, Mapping) and data and all(isinstance(x, Mapping) for x in data.values()):
        index = list(next(iter(data.values())))
        if all(list(column) == index for column in data.values()):
            return {key: list(column.values()) for key, column in data.items()}
    return data


def _field(data: Any, name: str) -> Any:
    """Return the value under a key of a dict or a DataFrame, in any case, or None."""
    return next((data[key] for key in data if plain_heading(key) == name), None)


def _has_dicts_of_counts(data: Any, columns: Columns) -> bool:
    """Return whether "counts" holds whole histograms, and not the numbers of a table's rows."""
    if isinstance(data, Table) or "counts" not in columns.headings:
        return False
    return not columns.matching(_OUTCOMES) and not _lists_numbers(_field(data, "counts"))


def _lists_numbers(values: Any) -> bool:
    is_list = isinstance(values, list | tuple | np.ndarray) or hasattr(values, "iloc")
    return is_list and len(values) > 0 and all(isinstance(value, Real) for value in values)


def _runs_of_dict(data: Any, columns: Columns, bits: int | None, notes: list[str]) -> _Runs:
    """Read data such as {"offsets": [0.3, 0.8], "counts": [{"01": 5}, {"11": 4, "10": 1}]}."""
    column = _offset_column(columns)
    offsets = _read_offsets(columns, column, notes)
    given = _field(data, "counts")
    counts = saved_runs(given) if type(given).__name__ == "PrimitiveResult" else None
    if counts is None:
        is_list = isinstance(given, list | tuple) or hasattr(given, "iloc")
        counts = list(given) if is_list else [given]
    if len(counts) != len(offsets) or not counts:
        raise InputError(
            f"there are {len(offsets)} offsets and {len(counts)} sets of counts. Give a list with "
            "one dict of counts for each offset, in the same order"
        )
    bits_keys = [plain_heading(key) for key in BITS_KEYS]
    applied = {columns.headings[column], "counts", "variables", *bits_keys}
    warn_of_unread_keys([each for each in columns.headings if each not in applied], notes)
    for key in bits_keys:
        bits = _agreed_bits(bits, _one_value(columns, f"{key}$"))
    backend = _field(data, "backend")
    return _Runs(
        offsets,
        counts,
        bits,
        _one_value(columns, _VARIABLES),
        backend if isinstance(backend, str) else "unknown",
    )


def _runs_of_table(data: Any, columns: Columns, bits: int | None, notes: list[str]) -> _Runs:
    """Read a table with a row for each offset and outcome, or with a row for each shot."""
    offset_column = _offset_column(columns)
    outcome_column = columns.find(_OUTCOMES, "the outcomes")
    if outcome_column is None:
        raise InputError(
            "offsets need their outcomes. Give a table with the columns offset, outcome and count, "
            "or under counts a dict of counts for each offset"
        )
    if re.match(_THETA, columns.headings[offset_column]):
        notes.append(THETA_AS_OFFSETS)
    columns.choose_rows(offset_column, outcome_column)
    offsets = _read_offsets(columns, offset_column, notes)
    bits = _agreed_bits(bits, _one_value(columns, _BITS))
    variables = _one_value(columns, _VARIABLES)
    outcomes = _read_outcomes(columns.cells(outcome_column), bits, notes)
    if columns.is_scalar(offset_column):
        offsets = offsets.repeat(len(outcomes))
    counts = _read_row_counts(columns, offsets, outcomes, notes)
    columns.warn_of_unread()
    if not len(offsets) == len(outcomes) == len(counts):
        raise InputError("offset, outcome and count must have one length. Give each for every row")

    by_offset: defaultdict[float, Counter[str]] = defaultdict(Counter)
    lists_shots = bool(np.all(counts == 1))
    for offset, outcome, count in zip(offsets.tolist(), outcomes, counts.tolist(), strict=True):
        if outcome in by_offset[offset] and not lists_shots:
            raise InputError(
                f"the outcome {excerpt(outcome)} appears twice at the offset {offset:g}. If the "
                "rows are separate runs of one circuit, add up their counts"
            )
        by_offset[offset][outcome] += count
    return _Runs(np.array(list(by_offset)), list(by_offset.values()), bits, variables)


def _offset_column(columns: Columns) -> int:
    column = columns.find(_OFFSETS if columns.matching(_OFFSETS) else _THETA, "the offsets")
    assert column is not None  # `is_offset_data` has found one
    return column


def _read_offsets(columns: Columns, column: int, notes: list[str]) -> Floats:
    return offsets_in_turns(columns.numbers(column), columns.headings[column], notes)[0]


def _one_value(columns: Columns, pattern: str) -> Any:
    """Return a whole number that describes all of the data, or None if it is not given.

    It may be stated once, or be repeated in every row. Any other value is returned as it is.
    """
    column = columns.find(pattern, pattern)
    if column is None:
        return None
    cells = columns.cells(column)
    if len(set(map(str, cells))) != 1:
        raise InputError(
            f"{columns.headings[column]} must be one number, which is the same in every row. Give "
            "the data of one circuit at a time"
        )
    whole = re.fullmatch(r"([0-9]{1,9})([.,]0*)?", str(cells[0]))
    return int(whole[1]) if whole else str(cells[0])


def _agreed_bits(given: Any, stated: Any) -> Any:
    """Return the register's size from whichever of two sources has it. They must not differ."""
    if None not in (given, stated) and given != stated:
        raise InputError(
            f"bits is given both as {excerpt(given)} and as {excerpt(stated)}. Leave out the wrong "
            "one"
        )
    bits = stated if given is None else given
    if bits is not None and (type(bits) is not int or not 1 <= bits <= MAX_BITS):
        raise InputError(f"bits must be a whole number from 1 to {MAX_BITS}, not {excerpt(bits)}")
    return bits


def _read_outcomes(cells: list[Any], bits: int | None, notes: list[str]) -> list[str]:
    """Return a table's outcomes as bit strings.

    The notation is judged from the whole column, since the few rows of one offset may not show it.
    """
    if not cells:
        raise InputError("the table has no rows of data. Give an offset and an outcome in each row")
    texts = [str(cell).strip() for cell in cells]
    for row, text in enumerate(texts, start=1):
        if text.lower() in ("", "nan", "none", "<na>"):
            raise InputError(f"row {row} of the data has no outcome. Fill it in, or remove the row")
    keys = dict.fromkeys(texts, 0)
    # A number has no leading zeros, and the outcomes 0 and 1 may come from a register of any size.
    if bits is None and (isinstance(cells[0], Integral) or set(keys) <= {"0", "1"}):
        raise InputError("integer outcomes do not show the register's size: give bits")
    # Each of these steps keeps the order of the keys.
    strings = list(with_bit_string_keys(with_leading_zeros(keys, bits, notes), bits, False, notes))
    if not any(" " in key for key in strings):  # a space separates several registers
        histogram, width = read_histogram(((key, 0) for key in strings), bits)
        strings = [f"{outcome:0{width}b}" for outcome in histogram]
    as_string = dict(zip(keys, strings, strict=True))
    return [as_string[text] for text in texts]


def _read_row_counts(
    columns: Columns, offsets: Floats, outcomes: list[str], notes: list[str]
) -> Ints:
    """Return the shots of each row. A table with no column for them has one shot in each row."""
    rows, column = len(outcomes), columns.find(_COUNTS, "the counts")
    if column is not None:
        return columns.wholes_for_rows(column, rows)
    if unread := columns.unread_headings():
        raise InputError(
            f"no column is headed count, and {excerpt(', '.join(unread))} may hold the counts. "
            "Head their column `count`. If each row is one shot, remove the other columns"
        )
    # A histogram that lost its counts has several rows for an offset, none of which is repeated.
    if len(set(offsets)) < len(set(zip(offsets, outcomes, strict=False))) == rows:
        notes.append(NO_COUNTS)
    return np.ones(rows, np.int64)


def _read_histograms(
    runs: _Runs, reverse: bool, register: int | str | None, notes: list[str]
) -> tuple[list[dict[int, int]], int]:
    """Return {outcome: count} for each run, and the size of the register that they all share."""
    histograms, sizes = [], set()
    for index, counts in enumerate(runs.counts):
        where = f"the counts of offset number {index} ({runs.offsets[index]:g})"
        if counts is None or (isinstance(counts, Mapping) and not counts):
            raise InputError(f"{where} are missing. Give them, or leave out that offset")
        try:
            histogram, size, _ = read_run(counts, runs.bits, reverse, register, notes)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        histograms.append(histogram)
        sizes.add(size)
    if len(sizes) > 1:
        raise InputError(
            f"some outcomes have {min(sizes)} bits and others {max(sizes)}. Give the counts of one "
            "circuit, with their leading zeros"
        )
    return histograms, sizes.pop()


def _check_spread(offsets: Floats, shots: Ints, bits: int, notes: list[str]) -> bool:
    """Warn if the offsets cannot remove the bias, and return whether they count as offsets at all.

    Whether offsets were drawn at random cannot be seen, but too few or clustered positions can.
    """
    rounded = np.round(offsets * 2**bits % 1, _POSITION_DECIMALS) % 1
    positions, position_of_run = np.unique(rounded, return_inverse=True)
    total = shots.sum()
    if len(positions) == 1 and (total > 1 or not positions[0]):
        if offsets.any():  # offsets of 0 are a deliberate run of plain phase estimation
            notes.append(ONE_POSITION)
        return False
    shares = np.bincount(position_of_run, shots) / total
    # This is the number of positions if they have equal shots, and is smaller otherwise.
    effective_positions = 1 / (shares @ shares)
    # A few runs of one shot each are the paper's own protocol, and are unbiased.
    are_too_few = round(effective_positions) < _FEWEST_POSITIONS and total > len(positions)
    harmonics = np.arange(1, _HARMONICS + 1)
    resultants = np.abs(np.exp(2j * np.pi * np.outer(harmonics, positions)) @ shares)
    are_clustered = effective_positions * resultants.max() ** 2 > _RAYLEIGH_LIMIT
    if are_too_few or are_clustered:
        notes.append(UNEVEN_OFFSETS)
    return True


def _quantity(variables: Any) -> Quantity:
    """Return a phase, or with a number of variables n, the count 2^n·sin²(πφ)."""
    if variables is None:
        return Quantity(fingerprint=FINGERPRINT)
    if type(variables) is not int or not 1 <= variables <= _MAX_VARIABLES:
        raise InputError(
            f"variables must be the number of the oracle's variables, from 1 to {_MAX_VARIABLES}, "
            f"not {excerpt(variables)}"
        )
    return Quantity(
        kind="count",
        mapping="sine_squared",
        scale=2.0**variables,
        integer=True,
        fingerprint=FINGERPRINT,
    )
