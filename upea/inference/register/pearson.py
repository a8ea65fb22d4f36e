"""Pearson's test of a fitted model, on the histogram of errors round its heaviest level."""

from __future__ import annotations

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.goodness import Goodness
from upea.inference.register.model import Model, Sample

_REACH_BINS = 32
_POSITIONS = 256
_MIN_EXPECTED = 5


def goodness(model: Model, sample: Sample) -> Goodness:
    """Compare counts in half-bin cells near the level, and in one cell for all the rest."""
    size = model.window.size
    reach = min(size // 2, _REACH_BINS)
    bins = circular_distance(sample.estimates, model.phases[0]) * size

    # A setting can only give estimates at one position within the bins. The small step keeps
    # rounding from splitting a position that lies on a cell's edge.
    bins += 1e-6
    whole = np.floor(bins).astype(np.int64)
    slots, slot = np.unique(np.floor((bins - whole) * _POSITIONS), return_inverse=True)
    shots = np.bincount(slot, sample.counts)
    positions = np.bincount(slot, (bins - whole - 1e-6) * sample.counts) / shots
    upper = slots >= _POSITIONS // 2

    grid = model.phases[0] + (np.arange(-reach, reach)[:, None] + positions) / size
    cells = model.density(grid.ravel()).reshape(grid.shape) * shots / size
    expected = np.stack([cells @ ~upper, cells @ upper], axis=1).ravel()
    whole = (whole + size // 2) % size - size // 2
    near = (whole >= -reach) & (whole < reach)
    cell = 2 * (whole + reach) + upper[slot]
    observed = np.bincount(cell[near], sample.counts[near], 4 * reach)

    kept = expected >= _MIN_EXPECTED
    residuals = np.where(kept, observed - expected, 0)
    chi_squared = float(np.sum(residuals[kept] ** 2 / expected[kept]))
    rest = sample.shots - expected[kept].sum()
    chi_squared += float(residuals.sum() ** 2 / max(rest, _MIN_EXPECTED))
    beyond = np.count_nonzero(
        np.abs(circular_distance(model.phases, model.phases[0])) * size > reach
    )
    parameters = model.parameter_count - max(0, 2 * int(beyond) - 1)
    freedom = max(1, int(kept.sum()) + int(rest > 1e-6 * sample.shots) - 1 - parameters)

    paired = kept & kept[::-1]
    lopsided = (residuals - residuals[::-1])[paired] ** 2 / (expected + expected[::-1])[paired]
    asymmetry = float(lopsided.mean()) if paired.any() else 0.0
    return Goodness.of(chi_squared, freedom, sample.shots, asymmetry)
