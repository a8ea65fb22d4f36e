"""Turn a noiseless fit of many levels into the list of levels, with intervals, that is reported.

A level is an eigenphase in turns, with its weight w. With N shots, the phase of an isolated level
has the variance 1/(N·w·I), where I is the Fisher information of one shot. Its interval is wider if
it has close neighbours, or if it may be a blend: several true levels that were fitted as one.

A bin is 1/T of a turn, for a register of T outcomes. A gain is an increase of the log-likelihood.
Offsets are the known random phases that the circuits add to the eigenphases.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.levels import Level
from upea.inference.optimiser import scaled_inverse
from upea.inference.register import spectrum
from upea.inference.register.likelihood import gradient_and_information
from upea.inference.register.model import Model, Sample

# In simulations, the error of a level with n shots exceeded the Cramér-Rao bound by a factor of
# about 1 + 0.6/√n.
_FEW_SHOTS_EXCESS = 0.6
# Splitting a single true level in two gains this much by chance in under 1 run of 1,000.
_BLEND_GAIN = 5.0

# The numbers below are empirical. They trade the coverage of the intervals against their width.
# A neighbour matters to a level if it has this share of that level's weight.
_COMPARABLE_WEIGHT = 0.2
# A fit represents a dense band of true levels as a chain of levels less than this many bins apart.
_BAND_BINS = 1.5
# The true levels of a band, or of a blend wider than any split that is tried, may lie this many
# bins from the fitted one.
_WIDEST_BLEND_BINS = 0.6
# A level with this many neighbours within this many bins is too likely to hide a close one as well.
_CROWD_NEIGHBOURS = 3
_CROWD_BINS = 32


def listed_levels(model: Model, sample: Sample, z: float) -> list[Level]:
    """Return the heaviest level and the other significant ones, heaviest first.

    Each interval has `z` standard errors each way. For a possible blend, the distance at which the
    true levels may lie is added to that half-width in quadrature.
    """
    stderrs = _phase_stderrs(model, sample)
    is_blended, blend_widths = _possible_blends(model, sample, z)
    is_listed = spectrum.removal_losses(model, sample) > spectrum.level_threshold(model.window)
    is_listed[0] = True
    levels = []
    for index in np.flatnonzero(is_listed):
        phase, weight = float(model.phases[index]), float(model.weights[index])
        level = Level.around(phase, float(stderrs[index]), z, weight)
        if blend_widths[index]:
            level = level.widened(math.hypot(level.half_width, blend_widths[index]), z)
        levels.append(replace(level, blended=bool(is_blended[index])))
    return levels


def _phase_stderrs(model: Model, sample: Sample) -> Floats:
    """Return the standard error of each level's phase, in turns.

    The variance is that of an isolated level, times the variance inflation factor (F⁻¹)_jj·F_jj
    that comes from fitting its neighbours too. F is the information on the phases and weights.
    """
    level_count = len(model.phases)
    level_shots = sample.shots * model.weights
    _, information = gradient_and_information(model, sample)
    information = information[:-1, :-1]  # the last parameter is the floor
    observed_information = information.diagonal()[:level_count]

    # Distant levels are correlated only through a few chance shots at the zeros of each other's
    # kernels. So the terms between two levels are tapered to 0 with their distance.
    taper = np.maximum(1 - (_bins_between_levels(model) / (2 * spectrum.NEAR_BINS)) ** 2, 0)
    covariance = scaled_inverse(information * np.tile(taper, (2, 2)))
    inflation = covariance.diagonal()[:level_count] * observed_information

    isolated_information = level_shots * model.window.fisher_information
    if model.two_sided or not sample.has_offsets(model.window.size):
        # Without offsets, a level that lies on an outcome has half the information. A two-sided
        # level loses some too, since the tail of each sign fills the zeros of the other's kernel.
        isolated_information = observed_information.clip(
            isolated_information / 2, isolated_information
        )
    few_shots_factor = 1 + _FEW_SHOTS_EXCESS / np.sqrt(level_shots)
    return np.asarray(np.sqrt(inflation / isolated_information) * few_shots_factor)


def _possible_blends(model: Model, sample: Sample, z: float) -> tuple[NDArray[np.bool_], Floats]:
    """Return whether each level looks like a blend, and how far away its true levels may lie.

    A level looks like a blend if splitting it gains much, if it has a comparable neighbour within a
    bin, or if it is part of a band. If any level does, then those in crowded regions get a distance
    too, although they are not marked. Distances are in turns, and are 0 for all other levels.
    """
    distances = _bins_between_levels(model)
    # Entry [i, j] says whether j is another level, and heavy enough to matter to level i.
    is_comparable = model.weights >= _COMPARABLE_WEIGHT * model.weights[:, None]
    np.fill_diagonal(is_comparable, False)

    is_chained = is_comparable & (distances < _BAND_BINS)
    is_inside_band = is_chained.sum(axis=1) > 1
    is_beside_band = is_chained @ is_inside_band
    is_in_band = is_inside_band | is_beside_band
    has_neighbour_in_bin = (is_comparable & (distances < 1)).any(axis=1)
    gains = spectrum.split_gains(model, sample)  # of shape (splits, levels)
    is_blended = (gains.max(axis=0) > _BLEND_GAIN) | is_in_band | has_neighbour_in_bin

    neighbour_counts = (is_comparable & (distances < _CROWD_BINS)).sum(axis=1)
    is_crowded = (neighbour_counts >= _CROWD_NEIGHBOURS) & is_blended.any()

    # The distance is that of the split just beyond the widest one that a likelihood-ratio test
    # accepts. Not splitting at all has the gain 0.
    is_accepted = gains > gains.max(axis=0, initial=0) - z**2 / 2
    next_indices = np.arange(1, len(spectrum.SPLIT_BINS) + 1)[:, None]
    first_rejected = np.where(is_accepted, next_indices, 0).max(axis=0)
    bins = np.append(spectrum.SPLIT_BINS, _WIDEST_BLEND_BINS)[first_rejected]
    bins[is_in_band] = _WIDEST_BLEND_BINS
    return is_blended, np.where(is_blended | is_crowded, bins, 0) / model.window.size


def _bins_between_levels(model: Model) -> Floats:
    """Return the matrix of distances between the levels, in bins, the short way round."""
    return np.abs(circular_distance(model.phases[:, None], model.phases)) * model.window.size
