"""The experiments behind the figures of "Unbiased Quantum Phase Estimation".

Each function yields the points of one figure, either from theory or from a source of simulated
shots. A source samples the exact distribution of outcomes, or runs circuits on Aer. It returns
one-shot estimates of a phase, in turns, with the shape (trials, shots).

The notation is the paper's. PEA is textbook phase estimation with T = 16 outcomes, and UPEA adds a
random offset to the phase and subtracts it again. R is the number of shots in one estimate, MLE is
the maximum-likelihood estimate, and MAE is the mean absolute error. Counting estimates a marked
fraction m = sin²(πφ), and each of its shots measures +φ or -φ. Separate shots draw that sign
independently, and chained rounds share one sign, as the paper assumes.

The methods of the points are:

- "pea": one shot of PEA.
- "pea_mle" and "upea_mle": the MLE from R shots of PEA or of UPEA. For R = 1 it is the shot itself.
- "corrected": "upea_mle" for counting, after the paper's correction of its bias b(1 - 2m).
- "separate": the same corrected estimator, applied to separate shots.
- "upea": upea's own estimator for a few separate shots, which uses the mean of cos 2πφ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from upea import inference
from upea.arrays import Floats
from upea.inference import circular_distance, mle_phase
from upea.inference.circle import to_fraction
from upea.inference.paper.counting import remove_linear_bias
from upea.records.schema import Method
from upea.studies.paper.sources import BITS, SIZE, OnAer, Sampled

# The figures that vary R go up to this many shots. Aer runs only some of the values.
_MAX_SHOTS = 16
_SHOT_COUNTS_ON_AER = (1, 2, 3, 4, 8, 16)
# Those figures average over so many true values. Aer takes fewer, as each costs an experiment.
_TRUE_VALUES_SAMPLED = 64
_TRUE_PHASES_ON_AER = 16
_TRUE_FRACTIONS_ON_AER = 8
# The figures that vary the phase show four periods of PEA's bias for one shot, and two for 16.
_MAX_PHASE_ONE_SHOT = 4 / SIZE
_MAX_PHASE_SIXTEEN_SHOTS = 2 / SIZE
# The number of points on a curve of theory, which is enough for it to look smooth.
_PHASE_CURVE_POINTS = 257
_FRACTION_CURVE_POINTS = 513
_SHOTS_CURVE_POINTS = 61


class Point(NamedTuple):
    """One row of a figure's table: the `value` of a quantity, such as "bias", at one `x`."""

    method: str
    quantity: str
    x: float
    value: float
    stderr: float = 0.0
    trials: int = 0


Points = Iterator[Point]


@dataclass(frozen=True)
class Figure:
    """A figure: its labels, the quantity in each of its `panels`, and the sources of its points.

    `measure` takes a source of shots, and `theory` takes nothing. `unit` is that of the y axes.
    `number` is the figure's number in the paper, or None if the paper has no such figure.
    """

    number: int | None
    title: str
    x_label: str
    unit: str
    panels: tuple[str, ...]
    measure: Callable[[Sampled], Points]
    theory: Callable[[], Points]


def _mean_point(method: str, quantity: str, x: float, values: Floats) -> Point:
    """Return the point for the mean of the trials' values, with its standard error."""
    stderr = values.std(ddof=1) / np.sqrt(len(values))
    return Point(method, quantity, float(x), float(values.mean()), float(stderr), len(values))


def _bias_and_mae(method: str, x: float, errors: Floats) -> Points:
    """Yield two points from the trials' signed errors: their mean, and their mean size."""
    yield _mean_point(method, "bias", x, errors)
    yield _mean_point(method, "MAE", x, np.abs(errors))


def _theory_curve(method: str, quantity: str, x: Floats, values: Floats | float) -> Points:
    """Yield an exact point at each x. A single number for `values` gives a constant curve."""
    for position, value in zip(x.tolist(), np.broadcast_to(values, x.shape).tolist(), strict=True):
        yield Point(method, quantity, position, value)


def _x_values(source: Sampled, stop: float, points: int, aer_stride: int) -> Floats:
    """Return evenly spaced values from 0 to `stop`.

    Aer is slow, so it gets only every `aer_stride`-th of the `points` values, from the third on.
    """
    grid = np.linspace(0, stop, points)
    return grid[2::aer_stride] if isinstance(source, OnAer) else grid


def _shot_counts(source: Sampled) -> tuple[int, ...]:
    """Return the values of R at which this source measures a figure against R."""
    return _SHOT_COUNTS_ON_AER if isinstance(source, OnAer) else tuple(range(1, _MAX_SHOTS + 1))


def _compared_methods(shots: int) -> dict[str, Method]:
    """Return the names of the two methods to compare at R = `shots`, each with its circuit."""
    return {"pea" if shots == 1 else "pea_mle": "pea", "upea_mle": "upea"}


def _mle(estimates: Floats) -> Floats:
    """Return each trial's maximum-likelihood phase, from an array of shape (trials, shots)."""
    return estimates[:, 0] if estimates.shape[1] == 1 else mle_phase(estimates, BITS)


def _divide_trials(source: Sampled, parts: int) -> tuple[Floats, Sampled]:
    """Return the midpoints of `parts` equal parts of [0, 1], and a source to use at each of them.

    The new source has 1/parts of the trials, so that all the midpoints together have the total.
    """
    midpoints = (np.arange(parts) + 0.5) / parts
    return midpoints, replace(source, trials=max(2, source.trials // parts))


def _corrected(fractions: Floats, shots: int) -> Floats:
    """Return (m - b)/(1 - 2b) for each estimate m, where b is the bias at m = 0 for R = `shots`."""
    return remove_linear_bias(fractions, inference.counting_bias(BITS, shots))


def _measure_pea_expectation(source: Sampled) -> Points:
    """Yield the mean of PEA's one-shot estimate, against the true phase."""
    for phase in _x_values(source, _MAX_PHASE_ONE_SHOT, points=65, aer_stride=7):
        # Averaging the errors keeps an estimate just below 1 from counting as far from 0.
        errors = circular_distance(source.phase_shots(phase, 1, "pea")[:, 0], phase)
        yield _mean_point("pea", "expectation", phase, phase + errors)


def _pea_expectation_theory() -> Points:
    """Yield the exact mean of PEA's one-shot estimate, against the true phase."""
    phases = np.linspace(0, _MAX_PHASE_ONE_SHOT, _PHASE_CURVE_POINTS)
    means = phases + inference.pea_bias(phases, BITS)
    yield from _theory_curve("pea", "expectation", phases, means)


def _measure_against_phase(
    source: Sampled, *, shots: int, max_phase: float, points: int, aer_stride: int
) -> Points:
    """Yield the bias and the MAE of PEA and of UPEA with R = `shots`, against the true phase."""
    for name, method in _compared_methods(shots).items():
        for phase in _x_values(source, max_phase, points, aer_stride):
            estimates = _mle(source.phase_shots(phase, shots, method))
            yield from _bias_and_mae(name, phase, circular_distance(estimates, phase))


def _one_shot_theory() -> Points:
    """Yield the exact bias and MAE of one shot of PEA and of UPEA, against the true phase."""
    phases = np.linspace(0, _MAX_PHASE_ONE_SHOT, _PHASE_CURVE_POINTS)
    yield from _theory_curve("pea", "bias", phases, inference.pea_bias(phases, BITS))
    yield from _theory_curve("pea", "MAE", phases, inference.pea_mae(phases, BITS))
    yield from _theory_curve("upea_mle", "bias", phases, 0.0)
    yield from _theory_curve("upea_mle", "MAE", phases, inference.upea_mae(BITS))


def _zero_bias_theory(method: str, max_x: float) -> Points:
    """Yield the two ends of the line bias = 0, from x = 0 to `max_x`."""
    yield from _theory_curve(method, "bias", np.array([0.0, max_x]), 0.0)


def _no_theory() -> Points:
    yield from ()


def _measure_phase_against_shots(source: Sampled) -> Points:
    """Yield the MAE of the MLE for PEA and for UPEA, averaged over the true phase, against R.

    Each trial runs the largest number of shots once, and the point at R uses the first R of them.
    """
    parts = _TRUE_PHASES_ON_AER if isinstance(source, OnAer) else _TRUE_VALUES_SAMPLED
    midpoints, part_source = _divide_trials(source, parts)
    # PEA's error has the period 1/T in the phase, so one period stands for the whole circle.
    phases = midpoints / SIZE
    for name, method in _compared_methods(_MAX_SHOTS).items():
        shot_errors = np.concatenate(
            [part_source.phase_shots(phase, _MAX_SHOTS, method) - phase for phase in phases]
        )
        for shots in _shot_counts(source):
            # Shifting all shots shifts their MLE by as much, so the MLE of the shots' errors is
            # the error of their MLE.
            errors = circular_distance(_mle(shot_errors[:, :shots]))
            yield _mean_point(name, "MAE", shots, np.abs(errors))


def _cramer_rao_theory() -> Points:
    """Yield the MAE of a normal error at the Cramér-Rao bound σ, which is √(2/π)·σ, against R."""
    shots = np.linspace(1, _MAX_SHOTS, _SHOTS_CURVE_POINTS)
    mae = np.sqrt(2 / np.pi) * inference.cramer_rao_bound(BITS, shots)
    yield from _theory_curve("upea_mle", "MAE", shots, mae)


def _measure_against_fraction(source: Sampled, *, shots: int) -> Points:
    """Yield the bias and the MAE of counting with R = `shots` rounds of one sign, against m.

    UPEA also gets points after the bias correction, and an "amplification": the factor by which
    the correction widens the spread of the estimates.
    """
    # A single shot has one sign anyway, and separate shots are much faster on Aer.
    draw = source.separate_shots if shots == 1 else source.chained_rounds
    for name, method in _compared_methods(shots).items():
        for fraction in _x_values(source, 1, points=49, aer_stride=11):
            estimates = to_fraction(_mle(draw(fraction, shots, method)))
            yield from _bias_and_mae(name, fraction, estimates - fraction)
            if method == "upea":
                corrected = _corrected(estimates, shots)
                yield from _bias_and_mae("corrected", fraction, corrected - fraction)
                amplification = float(corrected.std() / estimates.std())
                yield Point("corrected", "amplification", fraction, amplification)


def _counting_theory(shots: int) -> Points:
    """Yield the bias of counting against m: b(1 - 2m) for UPEA, and 0 after the correction.

    PEA's bias has a closed form only for one shot.
    """
    fractions = np.linspace(0, 1, _FRACTION_CURVE_POINTS)
    if shots == 1:
        yield from _theory_curve("pea", "bias", fractions, inference.qca_bias(fractions, BITS))
    upea_bias = inference.counting_bias(BITS, shots) * (1 - 2 * fractions)
    yield from _theory_curve("upea_mle", "bias", fractions, upea_bias)
    yield from _theory_curve("corrected", "bias", fractions, 0.0)


def _measure_counting_against_shots(source: Sampled) -> Points:
    """Yield the MAE of counting by UPEA, averaged over m, against the number of rounds R.

    There are points before and after the bias correction, and for their difference ("extra MAE").
    Each trial runs the largest number of rounds once, and the point at R uses the first R of them.
    """
    parts = _TRUE_FRACTIONS_ON_AER if isinstance(source, OnAer) else _TRUE_VALUES_SAMPLED
    fractions, part_source = _divide_trials(source, parts)
    runs = [part_source.chained_rounds(fraction, _MAX_SHOTS, "upea") for fraction in fractions]
    rounds = np.concatenate(runs)
    true_fractions = fractions.repeat(len(runs[0]))
    for shots in _shot_counts(source):
        estimates = to_fraction(_mle(rounds[:, :shots]))
        errors_before = np.abs(estimates - true_fractions)
        errors_after = np.abs(_corrected(estimates, shots) - true_fractions)
        yield _mean_point("upea_mle", "MAE", shots, errors_before)
        yield _mean_point("corrected", "MAE", shots, errors_after)
        yield _mean_point("corrected", "extra MAE", shots, errors_after - errors_before)


def _measure_separate_shots(source: Sampled) -> Points:
    """Yield the bias and the MAE of three ways to count with R = 3, against m.

    The paper's corrected estimator is applied to chained rounds ("corrected") and to separate
    shots ("separate"). upea's moment estimator is applied to separate shots whose counting
    register starts in the sine window ("upea").
    """
    for fraction in _x_values(source, 1, points=21, aer_stride=4):
        if not isinstance(source, OnAer):  # figure 8 already has these chained rounds on Aer
            chained = source.chained_rounds(fraction, 3, "upea")
            chained_errors = inference.paper_fraction(chained, BITS) - fraction
            yield from _bias_and_mae("corrected", fraction, chained_errors)
        separate = source.separate_shots(fraction, 3, "upea")
        separate_errors = inference.paper_fraction(separate, BITS) - fraction
        yield from _bias_and_mae("separate", fraction, separate_errors)
        windowed = source.separate_shots(fraction, 3, "upea", "sine")
        moment_errors = inference.moment_fraction(windowed, BITS, window="sine") - fraction
        yield from _bias_and_mae("upea", fraction, moment_errors)


_PHASE_AXIS = "phase φ (turns)"
_FRACTION_AXIS = "marked fraction m = M/N"
_SHOTS_AXIS = "shots R"

# The first seven redraw the paper's results, and the last tests its assumption of one sign. The
# keys are released names, whose digit is only a position in this list.
FIGURES = {
    "1_pea_expectation": Figure(
        number=2,
        title="One PEA shot",
        x_label=_PHASE_AXIS,
        unit="turns",
        panels=("expectation",),
        measure=_measure_pea_expectation,
        theory=_pea_expectation_theory,
    ),
    "2_one_shot": Figure(
        number=4,
        title="One shot",
        x_label=_PHASE_AXIS,
        unit="turns",
        panels=("bias", "MAE"),
        measure=partial(
            _measure_against_phase, shots=1, max_phase=_MAX_PHASE_ONE_SHOT, points=65, aer_stride=7
        ),
        theory=_one_shot_theory,
    ),
    "3_sixteen_shots": Figure(
        number=5,
        title="Maximum likelihood from 16 shots",
        x_label=_PHASE_AXIS,
        unit="turns",
        panels=("bias", "MAE"),
        measure=partial(
            _measure_against_phase,
            shots=16,
            max_phase=_MAX_PHASE_SIXTEEN_SHOTS,
            points=25,
            aer_stride=5,
        ),
        theory=partial(_zero_bias_theory, "upea_mle", max_x=_MAX_PHASE_SIXTEEN_SHOTS),
    ),
    "4_against_shots": Figure(
        number=6,
        title="Maximum likelihood, mean over φ, and the Cramér-Rao limit",
        x_label=_SHOTS_AXIS,
        unit="turns",
        panels=("MAE",),
        measure=_measure_phase_against_shots,
        theory=_cramer_rao_theory,
    ),
    "5_counting_one_shot": Figure(
        number=7,
        title="Counting, one shot",
        x_label=_FRACTION_AXIS,
        unit="fraction of N",
        panels=("bias", "MAE"),
        measure=partial(_measure_against_fraction, shots=1),
        theory=partial(_counting_theory, shots=1),
    ),
    "6_counting_three_rounds": Figure(
        number=8,
        title="Counting, 3 rounds of one sign",
        x_label=_FRACTION_AXIS,
        unit="fraction of N",
        panels=("bias", "MAE"),
        measure=partial(_measure_against_fraction, shots=3),
        theory=partial(_counting_theory, shots=3),
    ),
    "7_counting_against_shots": Figure(
        number=9,
        title="Counting, rounds of one sign, mean over m",
        x_label=_SHOTS_AXIS,
        unit="fraction of N",
        panels=("MAE", "extra MAE"),
        measure=_measure_counting_against_shots,
        theory=_no_theory,
    ),
    "8_separate_shots": Figure(
        number=None,
        title="Counting with 3 shots: one sign, as in the paper, and separate shots",
        x_label=_FRACTION_AXIS,
        unit="fraction of N",
        panels=("bias", "MAE"),
        measure=_measure_separate_shots,
        theory=partial(_zero_bias_theory, "upea", max_x=1),
    ),
}


def paper_name(name: str) -> str:
    """Return a figure's name with the paper's own number, such as "figure_4_one_shot"."""
    number, subject = FIGURES[name].number, name.partition("_")[2]
    return f"extra_{subject}" if number is None else f"figure_{number}_{subject}"
