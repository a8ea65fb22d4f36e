"""Measure how far repeated Hadamard tests scatter beyond shot noise, and allow for it in the data.

A *row* holds n shots at one power and offset θ. Their *difference* d = zeros - ones has the mean
n·c, where the *contrast* c is a sum of cos 2πθ and sin 2πθ, and the binomial variance n·(1 - c²).
Some effects change c at random from row to row, and more shots in a row do not average them out:

- the row's own twirl, and the device's drift while it ran;
- for an energy gap, transitions between the two states, which vary with θ as higher harmonics.

The variance is then n·(1 - c² + e), with an *excess* e. A fit that ignores the excess overstates
its evidence by a factor of about 1 + e, and explains the scatter by levels that are not there.

The difference a·d, with a = 1/√(1 + e), has the mean n·a·c and the variance n·(1 - (a·c)²). Those
are the moments of plain shots whose contrast is a·c. So the data is rescaled in that way, and
everything that uses the binomial likelihood then allows for the excess.
"""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.goodness import Goodness
from upea.inference.hadamard.data import Tests

# A floor on the binomial variance of one shot, for data in which every outcome is certain.
_MIN_SHOT_VARIANCE = 0.01
# A sum of squares below this is zero, up to rounding errors.
_ROUNDING = 1e-6


def allowing_for_scatter(tests: Tests) -> Tests:
    """Return the tests with each channel's contrasts shrunk, if its rows scatter significantly."""
    excess = np.array([excess_variance(tests, channel) for channel in (0, 1)])
    if not excess.any():
        return tests
    factors = 1 / np.sqrt(1 + excess[tests.channel])
    ones = (tests.shots - factors * (tests.zeros - tests.ones)) / 2
    # The model divides its contrast by the channel's share, so it shrinks by the same factors.
    shares = tests.channel_shares / factors
    return replace(tests, zeros=tests.shots - ones, ones=ones, channel_shares=shares)


def excess_variance(tests: Tests, channel: int) -> float:
    """Return the excess e of one channel's rows, or 0 if it is not significant.

    This is an analysis of variance. A *replicate* is a set of rows whose offsets and twirls were
    drawn independently of the others'. All replicates of one power measure the same signal,
    whatever its levels are. So their disagreement is pure error, and a level that no model has
    found yet does not add to it.
    """
    in_channel = tests.channel == channel
    shots = tests.shots * in_channel
    columns = np.array([(tests.zeros - tests.ones) * in_channel, shots])
    _, replicate = np.unique(tests.point + 1j * tests.replicate, return_inverse=True)
    by_replicate = offset_components(tests, replicate, columns, shots)
    by_power = offset_components(tests, tests.point, columns, shots)
    products = by_replicate @ by_replicate.T - by_power @ by_power.T
    freedom = by_replicate.shape[1] - by_power.shape[1]

    sum_of_squares = products[0, 0]
    if products[1, 1] > _ROUNDING:
        # An asymmetric readout adds a constant to every contrast, which is no scatter.
        sum_of_squares -= products[0, 1] ** 2 / products[1, 1]
        freedom -= 1
    if freedom <= 0:
        return 0.0
    mean_squared_contrast = (by_power[0] @ by_power[0] - by_power.shape[1]) / shots.sum()
    shot_variance = float(np.clip(1 - mean_squared_contrast, _MIN_SHOT_VARIANCE, 1))
    test = Goodness.of(float(sum_of_squares) / shot_variance, freedom, float(shots.sum()))
    return (test.dispersion - 1) * shot_variance


def offset_components(tests: Tests, groups: Ints, values: Floats, variances: Floats) -> Floats:
    """Return the standardised parts of `values` that vary with the offset as the signal does.

    In each group of rows, the values are summed with the factors cos 2πθ and sin 2πθ. The two sums
    are then rotated and scaled, so that they are uncorrelated and have a variance of 1 if the rows
    have these `variances`. A group whose offsets all lie on one axis gives only one component.

    `values` has the shape (series, rows), and the result has the shape (series, components).
    """
    axes = np.array([tests.offset_factors.real, tests.offset_factors.imag])
    sums = np.array([[np.bincount(groups, series * axis) for axis in axes] for series in values])
    covariances = np.array([[np.bincount(groups, variances * a * b) for a in axes] for b in axes]).T
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    is_measured = eigenvalues > 1e-6 * eigenvalues.max(axis=1, keepdims=True) + 1e-9
    components = np.einsum("gij,sig->sgj", eigenvectors, sums)[:, is_measured]
    return np.asarray(components / np.sqrt(eigenvalues[is_measured]))
