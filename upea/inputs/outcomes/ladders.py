"""Other people's tables of powers, of Grover steps or of Hadamard tests, as a record."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.inputs.outcomes.columns import Columns
from upea.inputs.outcomes.files import GROVER_COLUMNS, has_powers, whole_counts
from upea.inputs.post_processing import mapping_of
from upea.inputs.tables import Table, plain_heading
from upea.records.record import PLAIN_TESTS, Record
from upea.records.schema import GoodOutcomes, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

MAX_POWER = 2**20
MAX_POWERS = 4096
MAX_TEST_POWER = 2**30
_POWERS, _TIMES = r"powers?|k|depths?|rep(eat|etition)s?", r"(evolution )?times?|t|tau"
_OFFSETS = r"(phase )?offsets?|phase shifts?|theta|θ|angles?|beta"
_SHOTS, _ZEROS, _ONES = "shots|trials|total", "zero(e?s)?|(n|counts?) ?0", "ones|(n|counts?) ?1"
_OUTCOME, _BASIS = "outcomes?|results?|bits?", "basis|quadrature|part"
_COSINE, _SINE = r"cos(ine)?|re(al)?|x", r"sin(e)?|im(ag|aginary)?|y"
_CHANCE, _MEAN = r"p|pr|probs?|probabilit(y|ies)", r"exp(ectations?|vals?)?|ev|means?"
_CHANCES = rf"({_CHANCE})( of)? ?\(?(0|zero)", rf"({_CHANCE})( of)? ?\(?(1|one)"
_TURNS_A_UNIT = {r"turn|cycle": 1.0, r"\bpi\b|π": 0.5, r"rad": 0.5 / math.pi, r"deg|°": 1 / 360}
_UNIT_NAMES = ("turns", "units of π", "radians", "degrees")

WIDE_OFFSETS = (
    "Some offsets exceed 1, and were read as turns. If they are radians, the value is wrong: head "
    "them `offsets (rad)`."
)


def is_ladder(data: Any) -> bool:
    """Return whether data is a dict or a table of powers, or qiskit-algorithms' result."""
    if isinstance(data, Table):
        return has_powers(data)
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return "powers" in {str(key).strip().lower() for key in data}
    return hasattr(data, "evaluation_schedule") and hasattr(data, "good_counts")


def ladder_record(data: Any) -> Record:
    """Return the record of the three columns."""
    notes: list[str] = []
    quantity = Quantity(kind="amplitude", mapping="sine_squared", fingerprint="plain ladder")
    if hasattr(data, "evaluation_schedule"):
        scale, shift, curve = mapping_of(getattr(data, "post_processing", None) or float)
        quantity = quantity.model_copy(update={"scale": scale, "shift": shift, "curve": curve})
        totals = [sum(counts.values()) for counts in data.circuit_results]
        data = {"powers": data.evaluation_schedule, "shots": totals, "good": data.good_counts}
    columns, found = Columns(data, notes), []
    for name, pattern in GROVER_COLUMNS.items():
        matches = data.headed(pattern) if isinstance(data, Table) else columns.matching(name)
        if not matches and not isinstance(data, Table):
            raise InputError(f"Grover data needs powers, shots and good, and lacks {name}")
        if len(matches) != 1:
            raise InputError(f"Grover data needs one column headed {name}")
        found += matches
    columns.choose_rows(found[0], found[1])
    powers, shots, good = map(columns.wholes, found)
    shots = shots.repeat(len(powers)) if columns.is_single(found[1]) else shots
    columns.name_the_rest()
    if not len(powers) == len(shots) == len(good):
        raise InputError("powers, shots and good must have one length")
    if np.any(wrong := good > shots):
        raise InputError(f"power {powers[wrong.argmax()]} has more good outcomes than shots")
    if not shots.any():
        raise InputError("there are no shots")
    if powers.max() > MAX_POWER or len(np.unique(powers)) > MAX_POWERS:
        raise InputError(f"the limits are {MAX_POWERS:,} different powers, up to {MAX_POWER:,}")
    rows, circuits = np.arange(len(powers)), np.unique(powers, return_inverse=True)[1]
    return Record(
        quantity,
        Protocol(bits=1, form="ladder", readout=GoodOutcomes(bits=1, good=(1,), floor=0.5)),
        Settings(np.zeros(len(rows)), 0 * rows, shots, rows, circuits, powers),
        Counts.tally(np.tile(rows, 2), np.repeat([1, 0], len(rows)), np.append(good, shots - good)),
        (Run(backend="unknown", warnings=tuple(notes)),),
    )


def holds_tests(data: Any) -> bool:
    """Return whether data has powers or times, and something that only Hadamard tests have."""
    columns = Columns.of(data)
    if columns is None or not columns.matching(f"{_POWERS}|{_TIMES}") or columns.matching("good"):
        return False
    paired = _of_part(columns, _COSINE) and _of_part(columns, _SINE)
    return bool(paired or columns.matching(f"{_OFFSETS}|{_ZEROS}|{_BASIS}"))


def record_of_tests(data: Any) -> Record:
    """Return the record of a row for each setting, each pair of sine and cosine, or each shot."""
    warnings: list[str] = []
    columns = Columns(data, warnings)
    power, time = columns.find(_POWERS, "the powers"), columns.find(_TIMES, "the times")
    if power is not None and time is not None:
        raise InputError(
            "there are both powers and times: keep powers for a phase, or times for an energy"
        )
    key = time if power is None else power
    assert key is not None
    counted = columns.matching(f"(.* )?({_SHOTS}|{_ZEROS}|{_ONES}|{_OUTCOME}|{_COSINE})")
    columns.choose_rows(key, (counted or [key])[0])
    lengths = columns.numbers(key)
    if _of_part(columns, _COSINE) and _of_part(columns, _SINE):
        offsets, shots, zeros, said = _pairs(columns, warnings, len(lengths))
        lengths = np.tile(lengths, 2)
    else:
        offsets, said = _offsets(columns, warnings, len(lengths))
        shots, zeros = _outcomes(columns, warnings, len(lengths))
    columns.name_the_rest()
    if not len(lengths) == len(offsets) == len(shots) == len(zeros):
        raise InputError("the columns of the Hadamard tests must have one length")
    if np.any(wrong := (zeros > shots) | (zeros < 0)):
        raise InputError(f"the test at {lengths[wrong.argmax()]:g} has more outcomes than shots")
    if not shots.any():
        raise InputError("there are no shots")
    # The cosine is even, so a negative time is a positive one with the opposite offset.
    offsets, lengths = np.where(lengths < 0, -offsets, offsets) % 1 % 1, np.abs(lengths)
    quantity = Quantity(fingerprint=PLAIN_TESTS)
    notes = [f"read as P(0) = (1 + cos 2π(power·φ + offset))/2, with {said}"]
    if time is not None:
        unit = _unit_time(lengths[shots > 0])
        notes = [f"read as P(0) = (1 + cos(2π·offset - E·time))/2, with {said}"]
        notes += [f"E is in radians per unit of time, and was sought within ±{math.pi / unit:.6g}"]
        lengths, scale = lengths / unit, -2 * math.pi / unit
        quantity = Quantity(kind="energy", mapping="linear", scale=scale, fingerprint=PLAIN_TESTS)
        lengths = np.where(np.abs(lengths - np.rint(lengths)) < 1e-9, np.rint(lengths), lengths)
    elif np.any(lengths % 1):
        raise InputError("powers must be whole numbers. For an evolution, head the column times")
    if lengths.max() > MAX_TEST_POWER:
        raise InputError(f"the longest test may be at most {MAX_TEST_POWER:,} times the unit")
    places, row = np.unique(lengths + 1j * offsets, return_inverse=True)
    rows, whole = np.arange(len(places)), places.real.astype(np.int64)
    totals = np.bincount(row, shots).astype(np.int64)
    return Record(
        quantity,
        Protocol(bits=1, form="hadamard"),
        Settings(places.imag, 0 * rows, totals, rows, 0 * rows, whole, places.real - whole),
        Counts.tally(np.tile(row, 2), np.repeat([0, 1], len(row)), np.append(zeros, shots - zeros)),
        (Run(backend="unknown", warnings=tuple(dict.fromkeys(warnings)), notes=tuple(notes)),),
    )


def _of_part(columns: Columns, part: str) -> list[int]:
    return columns.matching(f"(.* )?({part})")


def _pairs(columns: Columns, warnings: list[str], rows: int) -> tuple[Floats, Ints, Ints, str]:
    shots, parts, shared = [], [], None
    for part in (_COSINE, _SINE):
        own = _of_part(columns, part)
        totals = [n for n in own if n in columns.matching(f"(.* )?({_SHOTS})")]
        counted = [n for n in own if n not in totals]
        if not totals and shared is None:
            others = set(columns.matching(_SHOTS)) - {*_of_part(columns, f"{_COSINE}|{_SINE}")}
            shared = min(others, default=None)
        if len(counted) != 1 or not (totals or shared is not None):
            raise InputError("pairs need the columns shots, cos and sin, with the zeros of each")
        shots.append(_filled(columns, totals[0] if totals else shared or 0, rows))
        parts.append(counted[0])
    values = np.concatenate([columns.numbers(column) for column in parts])
    are_counts = np.abs(values).max(initial=2) > 2 or np.isin(values, (0, 1, 2)).all()
    zeros = []
    for column, total in zip(parts, shots, strict=True):
        if are_counts:
            seen = columns.wholes(column)
        else:
            are_means = _are_means(columns, column, values)
            seen = _from_shares(columns, column, total, are_means, warnings)
        are_ones = column in _of_part(columns, f"{_ONES}|{_CHANCES[1]}")
        zeros.append(total - seen if are_ones and len(seen) == len(total) else seen)
    said = "the sine's zeros at the offset -1/4 turn, so (1 + sin)/2, and shots for each of the two"
    return np.repeat([0, -0.25], rows), np.concatenate(shots), np.concatenate(zeros), said


def _are_means(columns: Columns, column: int, values: Floats) -> bool:
    """Return whether a column holds expectation values, P(0) - P(1), and not probabilities."""
    if column in columns.matching(f"(.* )?({_CHANCE}|{_CHANCES[0]}|{_CHANCES[1]})"):
        return False
    if values.min() < 0 or column in columns.matching(f"(.* )?({_MEAN})"):
        return True
    raise InputError(
        f"{columns.headings[column]} could hold probabilities or expectation values: add `p0` or "
        "`expectation` to its heading"
    )


def _from_shares(
    columns: Columns, column: int, shots: Ints, are_means: bool, warnings: list[str]
) -> Ints:
    """Return the counts of a column of probabilities, or the zeros of expectation values."""
    values = columns.numbers(column)
    shares = (1 + values) / 2 if are_means else values
    if len(shares) != len(shots) or np.any((shares < 0) | (shares > 1)):
        heading = columns.headings[column]
        raise InputError(f"{heading} must list a value from {-are_means} to 1 for each row")
    return whole_counts(shares, shots, warnings)


def _offsets(columns: Columns, warnings: list[str], rows: int) -> tuple[Floats, str]:
    column = columns.find(_OFFSETS, "the offsets")
    if column is None:
        if (basis := columns.find(_BASIS, "the basis")) is None:
            raise InputError("Hadamard tests need offsets. If there were none, add a column of 0")
        words = [plain_heading(cell) for cell in columns.cells(basis)]
        if wrong := [word for word in words if not re.fullmatch(f"{_COSINE}|{_SINE}", word)]:
            raise InputError(f"a basis is cos or sin, not {excerpt(wrong[0])}")
        offsets = np.array([-0.25 * bool(re.fullmatch(_SINE, word)) for word in words])
        return offsets, "the sine at the offset -1/4 turn, so (1 + sin)/2"
    offsets = columns.numbers(column)
    offsets = offsets.repeat(rows) if columns.is_single(column) else offsets
    for (pattern, turns), name in zip(_TURNS_A_UNIT.items(), _UNIT_NAMES, strict=True):
        if re.search(pattern, columns.headings[column]):
            return offsets * turns, f"offsets in {name}"
    for name, quarter in (("rad", math.pi / 2), ("deg", 90)):
        is_in_quarters = np.allclose(offsets / quarter, np.rint(offsets / quarter), 0, 4e-3)
        if is_in_quarters and np.abs(offsets).max(initial=0) > 1:
            raise InputError(
                f"the offsets do not look like turns: head them `offsets ({name})`, or `offsets "
                "(turns)` if they are"
            )
    warnings += [WIDE_OFFSETS] * bool(np.abs(offsets).max(initial=0) > 1)
    return offsets, "offsets in turns"


def _outcomes(columns: Columns, warnings: list[str], rows: int) -> tuple[Ints, Ints]:
    """Return each row's shots and zeros."""
    found = [columns.find(x, "the counts") for x in (_SHOTS, _ZEROS, _ONES)]
    shots, zeros, ones = (None if n is None else _filled(columns, n, rows) for n in found)
    for kind, pattern in enumerate((*_CHANCES, _MEAN) if zeros is None and ones is None else ()):
        if (column := columns.find(pattern, "the outcomes")) is not None:
            if shots is None:
                raise InputError(f"{columns.headings[column]} needs a column of shots beside it")
            seen = _from_shares(columns, column, shots, pattern == _MEAN, warnings)
            return shots, shots - seen if kind == 1 else seen
    if zeros is None and ones is None:
        if (outcome := columns.find(_OUTCOME, "the outcomes")) is None:
            raise InputError("Hadamard tests need shots and zeros, or an outcome for each shot")
        bits = columns.numbers(outcome)
        if not np.isin(bits, (0, 1)).all() and not np.isin(bits, (-1, 1)).all():
            raise InputError("each outcome must be 0 or 1, or else each +1 (for 0) or -1")
        weight = columns.find("counts?|frequency", "the counts")
        if shots is None:
            shots = np.ones(len(bits), np.int64) if weight is None else columns.wholes(weight)
        is_zero = bits == (1 if bits.min(initial=0) < 0 else 0)
        return shots, shots[: len(bits)] * is_zero[: len(shots)]
    known = [each for each in (shots, zeros, ones) if each is not None]
    if len(known) < 2 or len(set(map(len, known))) > 1:
        raise InputError("Hadamard tests need two of shots, zeros and ones, of one length")
    if shots is None:
        return known[0] + known[1], known[0]
    if len(known) == 3 and np.any(shots != known[1] + known[2]):
        raise InputError("the zeros and the ones do not add up to the shots")
    return shots, shots - known[1] if zeros is None else zeros


def _filled(columns: Columns, column: int, rows: int) -> Ints:
    return columns.wholes(column).repeat(rows if columns.is_single(column) else 1)


def _unit_time(times: Floats) -> float:
    """Return the step that all times are multiples of, or else one finer than their spacing."""
    distinct = np.unique(times[times > 0])
    if not len(distinct):
        raise InputError("every test has time 0, which says nothing of the energy")
    gaps = np.diff(distinct, prepend=0)
    for parts in range(1, 5):
        steps = np.rint(distinct / gaps.min() * parts)
        unit = float(steps @ distinct / (steps @ steps))
        # Times that were rounded for print are still on their grid.
        if steps.max() < 2**20 and np.abs(distinct / unit - steps).max() < 0.01:
            return unit
    return float(min(distinct[0], np.median(gaps)) / 4 + distinct[-1] / 2**16)
