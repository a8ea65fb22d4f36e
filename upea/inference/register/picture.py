"""The data for a plot of a register's one-shot estimates: a histogram, and the fitted density.

A bin is 1/T of a turn, for a register of T outcomes. A level is an eigenphase with its weight. A
count or an amplitude is a fraction sin²(πφ), for which φ and -φ mean the same. Its phases are
therefore folded into [0, 1/2].
"""

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance, mapped, to_fraction
from upea.inference.fit import Outcomes
from upea.inference.register.model import Model, Sample
from upea.records.record import Record

# All of these numbers were chosen for the look of the plot.
_MAX_BARS = 256
# The narrowest bar when the shots have random offsets, so that the estimates can fall anywhere.
_BAR_BINS_WITH_OFFSETS = 0.25
# The axis extends this far past the outermost levels.
_MARGIN_BINS = 8
# The axis covers a level only if that has this share of the heaviest level's weight,
_MIN_RELATIVE_WEIGHT = 2e-3
# and accounts for this many shots.
_MIN_LEVEL_SHOTS = 5
# The fitted curve is evaluated at this many points in each bar,
_POINTS_PER_BAR = 16
# and at these distances in bins from each level, since a peak may be far narrower than a bar.
_PEAK_GRID_BINS = np.linspace(-3, 3, 97)
# Levels within this many turns of the estimate are drawn as one group.
_GROUP_TURNS = 0.25


def outcomes_of(record: Record, model: Model, sample: Sample, value: float) -> Outcomes:
    """Return a histogram of the one-shot estimates, and the fitted density, around `value`.

    Positions are in the unit of the estimated quantity, as is the estimate's `value`. Heights are
    shares of the shots per bin.
    """
    quantity, size = record.quantity, model.window.size
    is_folded = quantity.is_fraction
    visible = _visible_phases(model, sample)
    centre = _axis_centre(visible, value) if quantity.mapping == "turns" else 0.0

    def on_axis(phases: Floats) -> Floats:
        """Fold phases into [0, 1/2], or else bring them within half a turn of the centre."""
        from_centre = circular_distance(phases, centre)
        return np.asarray(np.abs(from_centre) if is_folded else centre + from_centre)

    def to_value(phases: Floats) -> Floats:
        return mapped(quantity, to_fraction(phases) if is_folded else phases)

    peaks = on_axis(visible)
    low = max(peaks.min() - _MARGIN_BINS / size, 0.0 if is_folded else centre - 0.5)
    high = min(peaks.max() + _MARGIN_BINS / size, centre + 0.5)
    edges = _bar_edges(low, high, size, has_offsets=record.protocol.method == "upea")
    if is_folded:
        edges = np.unique(edges.clip(0, 0.5))
    bar_shots, _ = np.histogram(on_axis(sample.estimates), edges, weights=sample.counts)
    heights = bar_shots / sample.shots / np.diff(edges) / size

    within_bars = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, _POINTS_PER_BAR)
    around_peaks = (peaks[:, None] + _PEAK_GRID_BINS / size).clip(low, high)
    curve_phases = np.unique(np.append(within_bars, around_peaks))
    density = model.density(curve_phases)
    if is_folded:
        density = density + model.density(-curve_phases)
    return Outcomes(to_value(edges), heights, to_value(curve_phases), density / size)


def _visible_phases(model: Model, sample: Sample) -> Floats:
    """Return the phases of the levels that the axis should cover, always with the heaviest."""
    heaviest = model.weights.max()
    weight_of_few_shots = min(_MIN_LEVEL_SHOTS / sample.shots, heaviest)
    min_weight = max(_MIN_RELATIVE_WEIGHT * heaviest, weight_of_few_shots)
    return model.phases[model.weights >= min_weight]


def _axis_centre(phases: Floats, value: float) -> float:
    """Return the centre of a phase axis in turns, for levels at `phases` and an estimate `value`.

    If all levels are near the estimate, it is the centre, so that a group on both sides of phase 0
    stays together. Otherwise each level is drawn at its phase in [0, 1), as the result prints it.
    """
    if np.abs(circular_distance(phases, value)).max() < _GROUP_TURNS:
        return value
    return float((phases % 1).min() + (phases % 1).max()) / 2


def _bar_edges(low: float, high: float, size: int, *, has_offsets: bool) -> Floats:
    """Return evenly spaced edges, in turns, of bars that cover the phases from `low` to `high`.

    Without offsets, the estimates are multiples of 1/`size`. The bars are then at least that wide,
    and are shifted by half their width, so that the estimates do not lie on their edges.
    """
    min_width_bins = _BAR_BINS_WITH_OFFSETS if has_offsets else 1
    width = max(min_width_bins / size, (high - low) / _MAX_BARS)
    steps = np.arange(np.floor(low / width), np.ceil(high / width) + 2)
    if not has_offsets:
        steps = steps - 0.5
    return np.asarray(steps * width)
