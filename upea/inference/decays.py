"""Measure how fast the signal of a repeated gate or wait decays, once its angle has been fitted.

After k repeats, the *visibility* (the share of the ideal signal that is left) is modelled as

    gain·exp(-a·k - (b·k)²).

The exponential rate a comes from relaxation, fast dephasing and gate errors. The Gaussian rate b
comes from a frequency that changes from shot to shot, which an echo would remove. The gain is the
loss in the readout. A shot in which another qubit has left its state counts as one with no signal.

The posterior is summed on a grid, since it is far from normal for a very fast or very slow decay.
The rates have broad priors, which matter only where the data hardly constrains them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from upea.arrays import Floats
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import ASYMMETRY

# The grids of a·k and b·k at the highest power k. They reach from a decay that no data could show
# to one that leaves no signal at any power. The first has steps of 4%, and the second of 12%.
_EXPONENTIAL_GRID = np.geomspace(1e-3, 1e4, 400)
_GAUSSIAN_GRID = np.geomspace(0.3, 300, 60)
_GAINS = np.linspace(0.2, 1, 41)
# The width of the Cauchy prior on ln a. It gives even odds that a rate is within a factor of 2 of
# the expected one, and its heavy tails let the data override that.
_LOG_RATE_WIDTH = math.log(2)
# The gain has a Cauchy prior, whose width is the stated loss of signal in the readout plus this.
# Its heavy tails keep a readout that is far worse than stated from passing for a decay.
_UNSTATED_READOUT_LOSS = 0.02
# The prior probability that a decay has a Gaussian part at all. It is a neutral choice.
_GAUSSIAN_PRIOR = 0.5


class Decay(NamedTuple):
    """The exponential rate a with its standard error, and the Gaussian rate b, each per repeat."""

    rate: float
    stderr: float
    gaussian_rate: float


def fit_decay(
    signal: Signal, expected_rate: float, expected_gain: float, gaussian_rate: float | None
) -> Decay:
    """Return the decay in the data of a fitted angle.

    `expected_rate` and `expected_gain` are the centres of the priors. `gaussian_rate` is b if that
    is known. If it is None, b is fitted too. The rates are then those of the more probable model,
    with or without b, and the standard error allows for the other model as well.
    """
    powers = signal.tests.powers
    highest = float(powers.max())
    lengths = powers / highest
    visibilities, precisions = _visibilities(signal)

    centre = max(expected_rate * highest, _EXPONENTIAL_GRID[0])
    log_rate_prior = -np.log1p((np.log(_EXPONENTIAL_GRID / centre) / _LOG_RATE_WIDTH) ** 2)
    gain_width = 1 - expected_gain + _UNSTATED_READOUT_LOSS
    log_gain_prior = -np.log1p(((_GAINS - expected_gain) / gain_width) ** 2)
    exponentials = np.exp(-np.outer(_EXPONENTIAL_GRID, lengths))

    def log_posterior(gaussian: float) -> Floats:
        """Return the log-posterior at each exponential rate, summed over the gain."""
        shapes = exponentials * np.exp(-((gaussian * lengths) ** 2))
        linear = np.outer(shapes @ (precisions * visibilities), _GAINS)
        quadratic = np.outer(shapes**2 @ precisions, _GAINS**2)
        terms = linear - quadratic / 2 + log_gain_prior
        peaks = terms.max(axis=1)
        sums = np.exp(terms - peaks[:, None]).sum(axis=1)
        return np.asarray(peaks + np.log(sums) + log_rate_prior)

    by_rate = log_posterior((gaussian_rate or 0.0) * highest)
    rate = _mean(_EXPONENTIAL_GRID, by_rate)
    if gaussian_rate is None:
        gaussian_rate = 0.0
        # The prior on ln b is uniform over its grid.
        prior_odds = _GAUSSIAN_PRIOR / (1 - _GAUSSIAN_PRIOR) / len(_GAUSSIAN_GRID)
        joint = np.array([log_posterior(each) for each in _GAUSSIAN_GRID]) + math.log(prior_odds)
        by_rate_with_gaussian = logsumexp(joint, axis=0)
        if logsumexp(by_rate_with_gaussian) > logsumexp(by_rate):
            rate = _mean(_EXPONENTIAL_GRID, by_rate_with_gaussian)
            gaussian_rate = _mean(_GAUSSIAN_GRID, logsumexp(joint, axis=1)) / highest
        by_rate = np.logaddexp(by_rate, by_rate_with_gaussian)
    # Rounding to the grid adds the variance of a uniform distribution over one step.
    step = rate * math.log(_EXPONENTIAL_GRID[1] / _EXPONENTIAL_GRID[0])
    variance = _mean((_EXPONENTIAL_GRID - rate) ** 2, by_rate) + step**2 / 12
    return Decay(rate / highest, math.sqrt(variance) / highest, gaussian_rate)


def _visibilities(signal: Signal) -> tuple[Floats, Floats]:
    """Return the measured visibility at each power, and its inverse variance.

    Each is the least-squares amplitude of the outcomes along the fitted fringe.
    """
    tests, terms = signal.tests, signal.terms
    fringe = np.cos(np.angle(terms.full_factors * terms.ideal_signal))
    differences = tests.zeros - tests.ones - tests.shots * signal.channels[0, ASYMMETRY]
    # Counted over all shots, an outcome is ±1 if its shot passed the check, and otherwise 0.
    all_shots = tests.shots / tests.channel_shares
    means = terms.contrasts.clip(-1, 1) * tests.channel_shares
    variances = tests.shots - all_shots * means**2
    norms = np.bincount(tests.point, all_shots * fringe**2) + 1e-300
    visibilities = np.bincount(tests.point, differences * fringe) / norms
    # One more shot's variance keeps a few outcomes of full contrast from counting as exact.
    precisions = norms**2 / (np.bincount(tests.point, variances * fringe**2) + 1)
    return visibilities, precisions


def _mean(values: Floats, log_posterior: Floats) -> float:
    """Return the mean of `values` under a posterior that need not be normalised."""
    return float(softmax(log_posterior) @ values)
