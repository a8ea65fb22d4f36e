"""Tables of Hadamard tests that another program produced, turned into a record.

A Hadamard test applies a controlled power of U, or an evolution for some time, and measures the
control qubit after a phase offset. With the phase φ and the offset in turns, and an energy E,

    P(0) = (1 + cos 2π(power·φ + offset))/2    or    P(0) = (1 + cos(2π·offset - E·time))/2.

A test's *length* is its power or its time, and its *zeros* are the shots that gave 0. A *cosine*
test has the offset 0, and a *sine* test has the offset -1/4. A *setting* is one pair of length and
offset. Functions that take `warnings` append their warnings for the user to that list.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.inputs.outcomes.columns import Columns
from upea.inputs.outcomes.notation import rounded_counts
from upea.inputs.tables import plain_heading
from upea.records.record import IMPORTED_TESTS_FINGERPRINT, Record
from upea.records.schema import Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

# A practical limit on the largest power, or on the longest time in units of the time step.
MAX_TEST_POWER = 2**30

# The headings that are recognised for each kind of column.
_POWERS = r"powers?|k|depths?|rep(eat|etition)s?"
_TIMES = r"(evolution )?times?|t|tau"
# These head the times only where nothing else does, since they may also describe the circuit.
_DELAYS = r"delays?|waits?|durations?"
_OFFSETS = r"(phase )?offsets?|phase shifts?|theta|θ|angles?|beta"
_SHOTS = "shots|trials|total"
_ZEROS = "zero(e?s)?|(n|counts?) ?0"
_ONES = "ones|(n|counts?) ?1"
_OUTCOME = "outcomes?|results?|bits?"
_BASIS = "basis|quadrature|part"
_COSINE = r"cos(ine)?|re(al)?|x"
_SINE = r"sin(e)?|im(ag|aginary)?|y"
_EXPECTATION = r"exp(ectations?|vals?)?|ev|means?"
_PROBABILITY = r"p|pr|probs?|probabilit(y|ies)"
_PROBABILITY_OF_0 = rf"({_PROBABILITY})( of)? ?\(?(0|zero)"
_PROBABILITY_OF_1 = rf"({_PROBABILITY})( of)? ?\(?(1|one)"
# For each unit of the offsets: its name, its pattern in a heading, and its size in turns.
_OFFSET_UNITS = (
    ("turns", r"turn|cycle", 1.0),
    ("units of π", r"\bpi\b|π", 0.5),
    ("radians", r"rad", 0.5 / math.pi),
    ("degrees", r"deg|°", 1 / 360),
)

# In turns: cos(x - π/2) = sin x.
_SINE_OFFSET = -0.25
# Counts are told from probabilities and expectation values by exceeding this. It is above 1 so
# that a value such as 1.02 is reported as out of range, and not as a bad count.
_LARGEST_NON_COUNT = 2
# How close to a multiple of a right angle an offset must be to look like one, in right angles. This
# admits radians that were rounded to two decimals, which are off by up to 0.005/(π/2) = 0.0032.
_RIGHT_ANGLE_TOLERANCE = 4e-3
# A time this close to a whole number of steps differs from it by floating-point error only.
_WHOLE_STEP_TOLERANCE = 1e-9
# Empirical choices in the search for a common time step. The smallest gap between times is divided
# into at most this many steps,
_MAX_STEPS_IN_GAP = 4
# each time must be this close to a multiple of the step, in steps, to allow for rounding in print,
_GRID_TOLERANCE = 0.01
# and the longest time must have fewer steps than this.
_MAX_GRID_STEPS = 2**20
# Empirical choices for times on no grid. The step is their typical spacing over this number,
_OFF_GRID_STEPS_IN_GAP = 4
# plus the longest time over this number, which bounds the largest power and so the fit's work.
_MAX_OFF_GRID_STEPS = 2**16

WIDE_OFFSETS = (
    "Some offsets exceed 1, and were read as turns. If they are radians, the value is wrong: head "
    "them `offsets (rad)`."
)


class _Tests(NamedTuple):
    """Arrays with an entry for each test, and words that tell the user how offsets were read."""

    lengths: Floats
    offsets: Floats  # in turns
    shots: Ints
    zeros: Ints
    convention: str


def is_hadamard_data(data: Any) -> bool:
    """Return whether data has powers or times, and a column that only Hadamard tests have."""
    columns = Columns.of(data)
    if columns is None or columns.matching("good"):
        return False
    has_lengths = columns.matching(f"{_POWERS}|{_TIMES}")
    if has_lengths and (
        _has_cosine_and_sine(columns) or columns.matching(f"{_OFFSETS}|{_ZEROS}|{_BASIS}")
    ):
        return True
    if columns.matching(r"counts?$|probabilities$|probs$|memory$"):  # a register's outcomes
        return False
    results = f"{_ZEROS}|{_ONES}|{_PROBABILITY_OF_0}|{_PROBABILITY_OF_1}|{_EXPECTATION}"
    has_results = _has_cosine_and_sine(columns) or columns.matching(results)
    return bool(has_results and (has_lengths or columns.matching(_DELAYS)))


def hadamard_record(data: Any) -> Record:
    """Return the record of data that `is_hadamard_data` accepts.

    A row may hold one setting, one shot, or a cosine and a sine test. With powers, the record's
    value is a phase. With times it is an energy, and the times are stored as powers of the
    evolution over one time step.
    """
    warnings: list[str] = []
    columns = Columns(data, warnings)
    power_column = columns.find(_POWERS, "the powers")
    time_column = columns.find(_TIMES, "the times")
    if power_column is None and time_column is None:
        time_column = columns.find(_DELAYS, "the times")
    if power_column is not None and time_column is not None:
        raise InputError(
            "there are both powers and times: keep powers for a phase, or times for an energy"
        )
    length_column = time_column if power_column is None else power_column
    assert length_column is not None
    tests = _read_tests(columns, length_column, warnings)

    if time_column is None:
        if np.any(tests.lengths % 1):
            raise InputError(
                "powers must be whole numbers. For an evolution, head the column times"
            )
        powers = tests.lengths
        quantity = Quantity(fingerprint=IMPORTED_TESTS_FINGERPRINT)
        notes = [f"read as P(0) = (1 + cos 2π(power·φ + offset))/2, with {tests.convention}"]
    else:
        step = _time_step(tests.lengths[tests.shots > 0])
        powers = tests.lengths / step
        is_whole = np.abs(powers - np.rint(powers)) < _WHOLE_STEP_TOLERANCE
        powers = np.where(is_whole, np.rint(powers), powers)
        # One step has the phase 2πφ = -E·step, and φ lies between -1/2 and 1/2.
        scale = -2 * math.pi / step
        quantity = Quantity(
            kind="energy", mapping="linear", scale=scale, fingerprint=IMPORTED_TESTS_FINGERPRINT
        )
        notes = [
            f"read as P(0) = (1 + cos(2π·offset - E·time))/2, with {tests.convention}",
            f"E is in radians per unit of time, and is assumed to lie within ±{math.pi / step:.6g}",
        ]
    if powers.max() > MAX_TEST_POWER:
        raise InputError(
            f"the longest test may be at most {MAX_TEST_POWER:,} powers or time steps long. Leave "
            "out the longer rows"
        )
    settings, counts = _merge_equal_settings(powers, tests)
    run = Run(backend="unknown", warnings=tuple(dict.fromkeys(warnings)), notes=tuple(notes))
    return Record(quantity, Protocol(bits=1, form="hadamard"), settings, counts, (run,))


def _read_tests(columns: Columns, length_column: int, warnings: list[str]) -> _Tests:
    """Return the checked tests of a table, with lengths of 0 or more and offsets in [0, 1)."""
    result_columns = columns.containing(f"{_SHOTS}|{_ZEROS}|{_ONES}|{_OUTCOME}|{_COSINE}")
    columns.choose_rows(length_column, result_columns[0] if result_columns else length_column)
    lengths = columns.numbers(length_column)
    if _has_cosine_and_sine(columns):
        tests = _read_cosine_and_sine(columns, lengths, warnings)
    else:
        offsets, convention = _read_offsets(columns, warnings, len(lengths))
        shots, zeros = _read_shots_and_zeros(columns, warnings, len(lengths))
        tests = _Tests(lengths, offsets, shots, zeros, convention)
    columns.warn_of_unread()

    if not len(tests.lengths) == len(tests.offsets) == len(tests.shots) == len(tests.zeros):
        raise InputError(
            "the columns of the Hadamard tests must have one length. Give each for every row"
        )
    is_impossible = (tests.zeros > tests.shots) | (tests.zeros < 0)
    if is_impossible.any():
        raise InputError(
            f"the test at {tests.lengths[is_impossible.argmax()]:g} has more outcomes than shots. "
            "Check the row with that power or time, and that the columns are not swapped"
        )
    if not tests.shots.any():
        raise InputError("there are no shots. Give at least one row whose shots are not 0")
    # The cosine is even, so a negative time is a positive one with the opposite offset. The second
    # % 1 is needed because a tiny negative number modulo 1 rounds to exactly 1.
    offsets = np.where(tests.lengths < 0, -tests.offsets, tests.offsets) % 1 % 1
    return tests._replace(lengths=np.abs(tests.lengths), offsets=offsets)


def _merge_equal_settings(powers: Floats, tests: _Tests) -> tuple[Settings, Counts]:
    """Return a record's two tables, adding up the tests that share a power and an offset."""
    # Packing each pair into a complex number lets np.unique sort and compare the pairs.
    pairs, setting_of_test = np.unique(powers + 1j * tests.offsets, return_inverse=True)
    indices = np.arange(len(pairs))
    whole_powers = pairs.real.astype(np.int64)
    settings = Settings(
        offset=pairs.imag,
        mirror=np.zeros_like(indices),
        shots=np.bincount(setting_of_test, tests.shots).astype(np.int64),
        replicate=indices,
        circuit=np.zeros_like(indices),
        power=whole_powers,
        fraction=pairs.real - whole_powers,
    )
    counts = Counts.tally(
        setting=np.tile(setting_of_test, 2),
        outcome=np.repeat([0, 1], len(setting_of_test)),
        count=np.append(tests.zeros, tests.shots - tests.zeros),
    )
    return settings, counts


def _has_cosine_and_sine(columns: Columns) -> bool:
    return bool(columns.containing(_COSINE) and columns.containing(_SINE))


def _read_cosine_and_sine(columns: Columns, lengths: Floats, warnings: list[str]) -> _Tests:
    """Read rows that each hold two tests. The result lists all cosine tests, then all sine tests.

    The two columns of results may hold counts, probabilities or expectation values.
    """
    result_columns, shots = [], []
    for part in (_COSINE, _SINE):
        result_column, shot_column = _result_and_shot_columns(columns, part)
        result_columns.append(result_column)
        shots.append(columns.wholes_for_rows(shot_column, len(lengths)))

    values = np.concatenate([columns.numbers(column) for column in result_columns])
    are_counts = np.any(np.abs(values) > _LARGEST_NON_COUNT) or np.isin(values, (0, 1, 2)).all()
    zeros = []
    for column, totals in zip(result_columns, shots, strict=True):
        if are_counts:
            counts = columns.wholes(column)
        else:
            are_expectations = _holds_expectations(columns, column, values)
            counts = _counts_from_fractions(columns, column, totals, are_expectations, warnings)
        are_ones = column in columns.containing(f"{_ONES}|{_PROBABILITY_OF_1}")
        # The caller refuses columns of unequal length.
        zeros.append(totals - counts if are_ones and len(counts) == len(totals) else counts)
    return _Tests(
        lengths=np.tile(lengths, 2),
        offsets=np.repeat([0, _SINE_OFFSET], len(lengths)),
        shots=np.concatenate(shots),
        zeros=np.concatenate(zeros),
        convention=(
            "the sine column at the offset -1/4 turn, so P(0) = (1 + sin)/2, and the shots "
            "counted once for the cosine and once for the sine"
        ),
    )


def _result_and_shot_columns(columns: Columns, part: str) -> tuple[int, int]:
    """Return the columns of results and of shots for `part`, which is `_COSINE` or `_SINE`.

    The shots are in a column for that part, such as `cos shots`, or else in one for both parts.
    """
    part_columns = columns.containing(part)
    shot_columns = [column for column in part_columns if column in columns.containing(_SHOTS)]
    result_columns = [column for column in part_columns if column not in shot_columns]
    if not shot_columns:
        of_either_part = columns.containing(f"{_COSINE}|{_SINE}")
        shot_columns = [each for each in columns.matching(_SHOTS) if each not in of_either_part]
    if len(result_columns) != 1 or not shot_columns:
        raise InputError(
            "pairs of cosine and sine tests need the columns shots, cos and sin, once each. Under "
            "cos and sin, give the number of shots that gave 0"
        )
    return result_columns[0], shot_columns[0]


def _holds_expectations(columns: Columns, column: int, values: Floats) -> bool:
    """Return whether a column holds expectation values, P(0) - P(1), and not probabilities.

    Its heading decides, or else a negative number among `values`, the results of both parts.
    """
    if column in columns.containing(f"{_PROBABILITY}|{_PROBABILITY_OF_0}|{_PROBABILITY_OF_1}"):
        return False
    if values.min() < 0 or column in columns.containing(_EXPECTATION):
        return True
    raise InputError(
        f"{columns.headings[column]} could hold probabilities or expectation values: add `p0` or "
        "`expectation` to its heading"
    )


def _counts_from_fractions(
    columns: Columns, column: int, shots: Ints, are_expectations: bool, warnings: list[str]
) -> Ints:
    """Return shots·p for a column of probabilities p, rounded to whole numbers.

    For a column of expectation values m, return the zeros, shots·(1 + m)/2.
    """
    values = columns.numbers(column)
    probabilities = (1 + values) / 2 if are_expectations else values
    if len(probabilities) != len(shots) or np.any((probabilities < 0) | (probabilities > 1)):
        lowest = -1 if are_expectations else 0
        raise InputError(
            f"{columns.headings[column]} must list a value from {lowest} to 1 for each row"
        )
    return rounded_counts(probabilities, shots, warnings)


def _read_offsets(columns: Columns, warnings: list[str], rows: int) -> tuple[Floats, str]:
    """Return the offsets of the `rows` rows in turns, and words that say how they were read."""
    column = columns.find(_OFFSETS, "the offsets")
    if column is None:
        return _offsets_from_basis(columns), "the sine at the offset -1/4 turn, so (1 + sin)/2"
    offsets = columns.numbers(column)
    if columns.is_scalar(column):
        offsets = offsets.repeat(rows)
    return offsets_in_turns(offsets, columns.headings[column], warnings)


def offsets_in_turns(offsets: Floats, heading: str, warnings: list[str]) -> tuple[Floats, str]:
    """Return a column of offsets in turns, and words that say how they were read.

    The heading may name a unit. Without one the unit is turns, but offsets that look like right
    angles in radians or degrees are refused.
    """
    for name, pattern, turns in _OFFSET_UNITS:
        if re.search(pattern, heading):
            return offsets * turns, f"offsets in {name}"
    if np.abs(offsets).max(initial=0) > 1:
        for unit, right_angle in (("rad", math.pi / 2), ("deg", 90)):
            multiples = offsets / right_angle
            if np.allclose(multiples, np.rint(multiples), rtol=0, atol=_RIGHT_ANGLE_TOLERANCE):
                raise InputError(
                    f"the offsets do not look like turns: head them `offsets ({unit})`, or "
                    "`offsets (turns)` if they are"
                )
        warnings.append(WIDE_OFFSETS)
    return offsets, "offsets in turns"


def _offsets_from_basis(columns: Columns) -> Floats:
    """Return the offsets in turns, from a column that says `cos` or `sin` for each row."""
    column = columns.find(_BASIS, "the basis")
    if column is None:
        raise InputError(
            "Hadamard tests need offsets: the phase that was added before each measurement. If "
            'there was none, add "offsets": 0 to a dict, or a column `offsets` of 0 to a table'
        )
    words = [plain_heading(cell) for cell in columns.cells(column)]
    for word in words:
        if not re.fullmatch(f"{_COSINE}|{_SINE}", word):
            raise InputError(f"a basis must be cos or sin, not {excerpt(word)}")
    return np.array([_SINE_OFFSET if re.fullmatch(_SINE, word) else 0.0 for word in words])


def _read_shots_and_zeros(columns: Columns, warnings: list[str], rows: int) -> tuple[Ints, Ints]:
    """Return the shots and the zeros of each of the `rows` rows.

    They come from any two of the columns shots, zeros and ones; or from shots with a probability
    or an expectation value; or from a column of single outcomes.
    """
    count_columns = [columns.find(pattern, "the counts") for pattern in (_SHOTS, _ZEROS, _ONES)]
    shots, zeros, ones = (
        None if column is None else columns.wholes_for_rows(column, rows)
        for column in count_columns
    )
    if zeros is not None or ones is not None:
        return _complete_counts(shots, zeros, ones)
    for pattern in (_PROBABILITY_OF_0, _PROBABILITY_OF_1, _EXPECTATION):
        column = columns.find(pattern, "the outcomes")
        if column is None:
            continue
        if shots is None:
            raise InputError(f"{columns.headings[column]} needs a column of shots beside it")
        are_expectations = pattern == _EXPECTATION
        counts = _counts_from_fractions(columns, column, shots, are_expectations, warnings)
        zeros = shots - counts if pattern == _PROBABILITY_OF_1 else counts
        return shots, zeros
    return _read_single_outcomes(columns, shots)


def _complete_counts(
    shots: Ints | None, zeros: Ints | None, ones: Ints | None
) -> tuple[Ints, Ints]:
    """Return the shots and the zeros from at least two of the terms in shots = zeros + ones."""
    lengths = {len(counts) for counts in (shots, zeros, ones) if counts is not None}
    if len(lengths) == 1:
        if zeros is not None and ones is not None:
            if shots is not None and np.any(shots != zeros + ones):
                raise InputError(
                    "the zeros and the ones do not add up to the shots. Correct them, or leave "
                    "out the shots if some were discarded"
                )
            return zeros + ones, zeros
        if shots is not None and zeros is not None:
            return shots, zeros
        if shots is not None and ones is not None:
            return shots, shots - ones
    raise InputError("Hadamard tests need two of shots, zeros and ones, of one length")


def _read_single_outcomes(columns: Columns, shots: Ints | None) -> tuple[Ints, Ints]:
    """Return the shots and the zeros of rows that each have one outcome: 0 or 1, or +1 or -1.

    A row stands for one shot, unless `shots` or a column of counts says how often it occurred.
    """
    outcome_column = columns.find(_OUTCOME, "the outcomes")
    if outcome_column is None:
        raise InputError("Hadamard tests need shots and zeros, or an outcome for each shot")
    outcomes = columns.numbers(outcome_column)
    if not np.isin(outcomes, (0, 1)).all() and not np.isin(outcomes, (-1, 1)).all():
        raise InputError("each outcome must be 0 or 1, or else each +1 (for 0) or -1")
    count_column = columns.find("counts?|frequency", "the counts")
    if shots is None:
        if count_column is None:
            shots = np.ones(len(outcomes), np.int64)
        else:
            shots = columns.wholes(count_column)
    are_signs = outcomes.min(initial=0) < 0
    is_zero = outcomes == (1 if are_signs else 0)
    # The slices let columns of unequal length through, for the caller to refuse clearly.
    return shots, shots[: len(outcomes)] * is_zero[: len(shots)]


def _time_step(times: Floats) -> float:
    """Return the time that counts as one power. Energies are then found within ±π/step.

    If the times lie on a grid, this is the grid's step, since the data cannot distinguish energies
    that differ by 2π/step. Otherwise it is a fraction of their spacing.
    """
    distinct = np.unique(times[times > 0])
    if not len(distinct):
        raise InputError(
            "every test has time 0, which says nothing about the energy. Add tests at other times"
        )
    gaps = np.diff(distinct, prepend=0)
    for steps_in_gap in range(1, _MAX_STEPS_IN_GAP + 1):
        multiples = np.rint(distinct / gaps.min() * steps_in_gap)
        # The least-squares fit of times = step·multiples.
        step = float(multiples @ distinct / (multiples @ multiples))
        is_on_grid = np.abs(distinct / step - multiples).max() < _GRID_TOLERANCE
        if is_on_grid and multiples.max() < _MAX_GRID_STEPS:
            return step
    spacing = min(distinct[0], np.median(gaps))
    return float(spacing / _OFF_GRID_STEPS_IN_GAP + distinct[-1] / _MAX_OFF_GRID_STEPS)
