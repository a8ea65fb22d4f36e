"""A register's outcomes beside their fit."""

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance, mapped, to_fraction
from upea.inference.fit import Outcomes
from upea.inference.register.model import Model, Sample
from upea.records.record import Record

_MAX_BARS = 256
_MARGIN_BINS = 8
# Levels lighter than this share of the heaviest do not stretch the axis.
_VISIBLE, _STRAY_SHOTS = 2e-3, 5


def outcomes_of(record: Record, model: Model, sample: Sample, value: float) -> Outcomes:
    """Return the one-shot estimates and the fitted density, round the estimate's `value`."""
    quantity, size = record.quantity, model.window.size
    folded, has_offsets = quantity.is_fraction, record.protocol.method == "upea"
    heaviest = model.weights.max()
    least = max(_VISIBLE * heaviest, min(_STRAY_SHOTS / sample.shots, heaviest))
    visible = model.phases[model.weights >= least]
    centre = _centre(visible, value) if quantity.mapping == "turns" else 0.0

    def place(phases: Floats) -> Floats:
        near = circular_distance(phases, centre)
        return np.asarray(np.abs(near) if folded else centre + near)

    def to_value(phases: Floats) -> Floats:
        return mapped(quantity, to_fraction(phases) if folded else phases)

    peaks = place(visible)
    low = max(peaks.min() - _MARGIN_BINS / size, 0.0 if folded else centre - 0.5)
    high = min(peaks.max() + _MARGIN_BINS / size, centre + 0.5)
    # With offsets the estimates fall anywhere; without, only on the bins.
    width = max((0.25 if has_offsets else 1) / size, (high - low) / _MAX_BARS)
    steps = np.arange(np.floor(low / width), np.ceil(high / width) + 2)
    edges = (steps - 0.5 * (not has_offsets)) * width
    edges = np.unique(edges.clip(0, 0.5)) if folded else edges
    shares = np.histogram(place(sample.estimates), edges, weights=sample.counts)[0] / sample.shots
    fine = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 16)
    round_peaks = (peaks[:, None] + np.linspace(-3, 3, 97) / size).clip(low, high)
    fine = np.unique(np.append(fine, round_peaks))
    density = model.density(fine) + (model.density(-fine) if folded else 0)
    return Outcomes(to_value(edges), shares / np.diff(edges) / size, to_value(fine), density / size)


def _centre(phases: Floats, value: float) -> float:
    """Keep near levels together across 0, and show spread ones at the values that are printed."""
    if np.abs(circular_distance(phases, value)).max() < 0.25:
        return value
    return float((phases % 1).min() + (phases % 1).max()) / 2
