"""Score one run against its exact levels, by what the manual says that each field means."""

import warnings
from typing import NamedTuple

import numpy as np

import upea
from benchmarks.truth.problems import Levels
from upea.inference import circular_distance
from upea.inference.goodness import normal_half_width
from upea.inference.warning_texts import WarningText

# `value` is the heaviest level, but outcomes cannot rank weights that agree within their errors.
# The difference of two weights from N error-free shots has a standard error of about √(2/N).
TIE_SIGMAS = 3
# However few the shots are, a level with less than this share of the heaviest weight is no tie.
LEAST_TIED_SHARE = 0.3
# A listed level is false unless true levels with this share of its weight lie within so many of
# its half-widths. In a dense spectrum, some faint level would lie in any interval.
LEAST_TRUE_SHARE = 0.25
FALSE_BEYOND = 2
# `lowest` must not pass over a level of this weight in silence.
HEAVY_ENOUGH = 0.05
# The warnings that an interval spans aliases, and that a run has no signal, begin with these words.
ALIAS = WarningText.ALIAS.value[:9]
NO_SIGNAL = tuple(
    text.value[:24]
    for text in (WarningText.ONLY_NOISE, WarningText.NO_LEVEL, WarningText.MOST_SHOTS_CORRUPTED)
)


class Score(NamedTuple):
    """One run's figures. Distances are in half-widths, and `half_width` is in turns of phase."""

    miss: float
    half_width: float
    warned: bool
    called_too_deep: bool
    has_signal: bool
    spans_aliases: bool
    # The listed levels that are not marked as blends: all, those that miss, and the false ones.
    listed: int
    missed: int
    false: int
    # The distance from `lowest` down to the lowest heavy level, or NaN unless it is an energy.
    passed_over: float
    lowest_warned: bool
    # The dry run's expected error over the reported one, which is the half-width over 1.96.
    forecast_ratio: float
    # The same over the reported standard error, which leaves out the systematic error.
    forecast_over_stderr: float
    dry_run_warned: bool


def tied_for_heaviest(levels, record):
    """Return the values whose weight the run's shots cannot tell from the largest weight."""
    heaviest = levels.weights.max()
    tolerance = TIE_SIGMAS * np.sqrt(2 / max(record.shots * record.fidelity, 1))
    return levels.values[levels.weights >= max(heaviest - tolerance, LEAST_TIED_SHARE * heaviest)]


def right_values(spectra, record):
    """Return the values that `value` may stand for."""
    first, *second = (tied_for_heaviest(levels, record) for levels in spectra)
    return np.subtract.outer(second[0], first).ravel() if second else first


def all_levels(spectra):
    """Return the levels that may be listed: for a gap, the differences of both states' levels."""
    first, *second = spectra
    if not second:
        return first
    values = np.subtract.outer(second[0].values, first.values)
    return Levels.merged(values.ravel(), np.outer(second[0].weights, first.weights).ravel())


def offsets(estimate, level, values):
    """Return each value's signed distance from the middle of a level's interval, in half-widths."""
    low, high = level.interval
    gaps = values - (low + high) / 2
    period = {"phase": 1, "angle": 2 * np.pi}.get(estimate.kind)
    if period:
        gaps = period * circular_distance(gaps / period)
    return np.sign(gaps) * np.maximum(np.abs(gaps) - 1e-9, 0) / max((high - low) / 2, 1e-12)


def lowest_of(estimate, levels):
    """Return how far a heavy level lies below `lowest`, and whether reading `lowest` warns."""
    if estimate.kind != "energy":
        return np.nan, False
    with warnings.catch_warnings(record=True, action="always") as caught:
        lowest = estimate.lowest
    below = -offsets(estimate, lowest, levels.values[levels.weights >= HEAVY_ENOUGH])
    return below.max(initial=0), bool(caught)


def score(run):
    estimate, levels = upea.analyze(run.record), all_levels(run.spectra)
    missed = false = 0
    listed = [level for level in estimate.components if not level.blended]
    for level in listed:
        distances = np.abs(offsets(estimate, level, levels.values))
        missed += levels.weights @ (distances <= 1) < LEAST_TRUE_SHARE * level.weight
        false += levels.weights @ (distances <= FALSE_BEYOND) < LEAST_TRUE_SHARE * level.weight
    half_width = float(np.ptp(estimate.interval)) / 2
    reported_error = half_width / normal_half_width(estimate.confidence)
    expected_error = run.preview.expected_stderr or np.nan
    passed_over, lowest_warned = lowest_of(estimate, levels)
    return Score(
        miss=np.abs(offsets(estimate, estimate, right_values(run.spectra, run.record))).min(),
        half_width=half_width / run.record.quantity.value_per_turn,
        warned=bool(estimate.warnings),
        called_too_deep=any("too deep for" in text for text in run.record.runs[0].warnings),
        has_signal=not any(text.startswith(NO_SIGNAL) for text in estimate.warnings),
        spans_aliases=any(text.startswith(ALIAS) for text in estimate.warnings),
        listed=len(listed),
        missed=int(missed),
        false=int(false),
        passed_over=passed_over,
        lowest_warned=lowest_warned,
        forecast_ratio=expected_error / max(reported_error, 1e-300),
        forecast_over_stderr=expected_error / max(estimate.stderr, 1e-300),
        dry_run_warned=bool(run.preview.warnings),
    )
