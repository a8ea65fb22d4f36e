"""Pearson's test of how well a register model fits the one-shot phase estimates.

The statistic is χ² = Σ (observed - expected)²/expected. The cells are half a bin wide and lie on
both sides of the model's first level. One more cell holds all the remaining shots. A bin is 1/T of
a turn, for a register of T outcomes, and a level is an eigenphase with its weight.

The circuit of each shot adds a known offset to the phase. So the shot's estimate can only take T
values, a whole number of bins apart, and its position within a bin is not random. The expected
counts are therefore conditional on the number of shots at each such position.
"""

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.goodness import Goodness
from upea.inference.register.model import Model, Sample

# The cells cover at most this many bins on each side of the level. Little of a level's weight lies
# further out, and the limit keeps the cost independent of T.
_MAX_HALF_WIDTH_BINS = 32
# Shots whose positions within a bin agree to 1/256 of a bin are treated as having one position.
_POSITIONS_PER_BIN = 256
# This shift keeps rounding errors from splitting a position that lies on the edge of a cell.
_EDGE_SHIFT_BINS = 1e-6
# The usual rule for Pearson's test: a cell needs an expected count of 5.
_MIN_EXPECTED = 5
# The cell of the remaining shots adds a degree of freedom if it expects this share of the shots.
# A smaller share may be a rounding error.
_MIN_REMAINDER_SHARE = 1e-6


def goodness(model: Model, sample: Sample) -> Goodness:
    """Return Pearson's test of a fitted model, and the asymmetry of its residuals."""
    size = model.window.size
    half_width = min(size // 2, _MAX_HALF_WIDTH_BINS)
    observed, expected = _cell_counts(model, sample, half_width)

    # Cells that expect too few shots join the remainder, as do the shots outside all cells.
    is_tested = expected >= _MIN_EXPECTED
    residuals = np.where(is_tested, observed - expected, 0)
    chi_squared = float(np.sum(residuals[is_tested] ** 2 / expected[is_tested]))
    expected_remainder = sample.shots - expected[is_tested].sum()
    # All residuals add up to 0, so the remainder's is minus the sum of the others.
    chi_squared += float(residuals.sum() ** 2 / max(expected_remainder, _MIN_EXPECTED))
    cells = int(is_tested.sum())
    if expected_remainder > _MIN_REMAINDER_SHARE * sample.shots:
        cells += 1

    # The levels outside the cells have two parameters each, but only their total weight matters.
    level_distances = np.abs(circular_distance(model.phases, model.phases[0])) * size
    distant_levels = int(np.sum(level_distances > half_width))
    parameters = model.parameter_count - max(0, 2 * distant_levels - 1)
    freedom = max(1, cells - 1 - parameters)
    asymmetry = _asymmetry(residuals, expected, is_tested)
    return Goodness.of(chi_squared, freedom, sample.shots, asymmetry)


def _cell_counts(model: Model, sample: Sample, half_width: int) -> tuple[Floats, Floats]:
    """Return the observed and the expected shots in each cell of half a bin.

    The 4·`half_width` cells run from `half_width` bins below the first level to as far above it.
    """
    size, phase = model.window.size, model.phases[0]
    bins = circular_distance(sample.estimates, phase) * size + _EDGE_SHIFT_BINS
    whole_bins = np.floor(bins).astype(np.int64)
    within_bin = bins - whole_bins

    # Group the shots by their position within a bin.
    groups, group = np.unique(np.floor(within_bin * _POSITIONS_PER_BIN), return_inverse=True)
    group_shots = np.bincount(group, sample.counts)
    positions = np.bincount(group, (within_bin - _EDGE_SHIFT_BINS) * sample.counts) / group_shots
    in_upper_half = groups >= _POSITIONS_PER_BIN // 2

    # An outcome's probability is the density over T. These arrays have the shape (bins, groups).
    grid = phase + (np.arange(-half_width, half_width)[:, None] + positions) / size
    by_group = model.density(grid.ravel()).reshape(grid.shape) * group_shots / size
    expected = np.stack([by_group @ ~in_upper_half, by_group @ in_upper_half], axis=1).ravel()

    whole_bins = (whole_bins + size // 2) % size - size // 2
    is_inside = (whole_bins >= -half_width) & (whole_bins < half_width)
    cell = 2 * (whole_bins + half_width) + in_upper_half[group]
    observed = np.bincount(cell[is_inside], sample.counts[is_inside], 4 * half_width)
    return np.asarray(observed), expected


def _asymmetry(residuals: Floats, expected: Floats, is_tested: NDArray[np.bool_]) -> float:
    """Return how much the residuals differ between cells at equal distances from the level.

    The result is the mean over such pairs of (difference of residuals)²/(sum of expected counts).
    It is about 1 if the misfit is symmetric about the level, and 0 if no pair was tested.
    """
    is_paired = is_tested & is_tested[::-1]
    if not is_paired.any():
        return 0.0
    differences = (residuals - residuals[::-1])[is_paired]
    variances = (expected + expected[::-1])[is_paired]
    return float((differences**2 / variances).mean())
