"""Remove the bias of the maximum-likelihood estimate (MLE) of a = sin²θ from noiseless Grover data.

A circuit with k Grover steps gives a good outcome with the probability sin²((2k + 1)θ). Its rate is
2k + 1. The MLE is biased wherever that probability is near 0 or 1 for a deep circuit.

The estimator that minimises the mean squared error plus λ times the squared bias is the
likelihood-weighted mean of some function h(θ). On a grid of angles, let M[i, j] be the mean
normalised likelihood that data drawn at θ_i gives to θ_j. The estimator's mean is then M·h, and
h solves

    (1 + λM)·(h - h₀) = λ·(a - M·h₀).

The baseline h₀ is unbiased wherever the likelihood is Gaussian. M comes from a seeded simulation.

The grid is divided into tiles, and M is simulated only on a window: the tile that holds the MLE,
with a margin on each side. `sigma` is the Cramér-Rao bound on the error of θ, in radians.
"""

import math
from functools import lru_cache

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.grover.model import TINY, Rungs

# Any fixed seed would do. It makes the estimate a function of the data alone.
_SEED = 2301
# λ. Empirical: a larger value removes little more bias, and adds variance.
_BIAS_WEIGHT = 30.0

# These four are empirical, and trade the accuracy of M against the time to simulate it.
_NODES_PER_SIGMA = 1.5
_TILE_NODES = 16
_MARGIN_NODES = 20
_TRIALS_PER_NODE = 400
# This many nodes at a cut end of the window seem biased only because their likelihood is cut off.
_EDGE_NODES = _MARGIN_NODES // 3

# A binomial count is close to Gaussian if the rarer outcome is expected this many times.
_MIN_GAUSSIAN_COUNT = 30
# If the powers have fewer shots each, many of them share the weight, and their biases cancel.
_MIN_SHOTS_TO_BIAS = 8
# The likelihood is averaged over at least this many standard errors on each side of the MLE.
_MIN_RADIUS_SIGMAS = 4
# Log-likelihoods are raised to this far below their maximum, where the weight is negligible.
_MIN_LOG_WEIGHT = -50


def corrected_fraction(rungs: Rungs, angle: float) -> float:
    """Return the bias-corrected estimate of a = sin²θ, given the data and the MLE `angle` of θ."""
    if not rungs.good.any():
        return 0.0
    if np.array_equal(rungs.good, rungs.shots):
        return 1.0
    if not rungs.powers.any():  # with no Grover steps, the share of good outcomes is unbiased
        return float(rungs.good[0] / rungs.shots[0])

    tile = int(angle / _node_spacing(rungs.sigma)) // _TILE_NODES
    angles = _window(rungs.sigma, tile)
    probabilities = np.sin(rungs.rates * angle) ** 2
    rarer_counts = rungs.shots * np.minimum(probabilities, 1 - probabilities)
    is_skewed = (rarer_counts < _MIN_GAUSSIAN_COUNT) & (rungs.shots >= _MIN_SHOTS_TO_BIAS)
    if is_skewed.any():
        rates, shots = tuple(rungs.rates.tolist()), tuple(rungs.shots.tolist())
        h = _simulated_h(rates, shots, rungs.sigma, tile)
    else:
        h = _baseline_h(angles, rungs.sigma)

    log_likelihoods = rungs.log_likelihood(rungs.ideal_probabilities(angles))
    # With few shots the window may hold another peak. The MLE has chosen, so only its peak counts.
    is_near = np.abs(angles - angle) <= _averaging_radius(rungs.rates, rungs.sigma)
    weights = np.exp(log_likelihoods - log_likelihoods.max()) * is_near
    return float(weights @ h / weights.sum())


def _node_spacing(sigma: float) -> float:
    """Return the grid's spacing: at most sigma/`_NODES_PER_SIGMA`, and a divisor of π/2."""
    return np.pi / 2 / math.ceil(np.pi / 2 / sigma * _NODES_PER_SIGMA)


def _averaging_radius(rates: Floats, sigma: float) -> float:
    """Return the distance from the MLE, in radians, within which the likelihood is averaged.

    It is half a period of the deepest circuit's probability, or a few standard errors if more.
    """
    return max(float(np.pi / 2 / rates.max()), _MIN_RADIUS_SIGMAS * sigma)


def _window(sigma: float, tile: int) -> Floats:
    """Return the grid's angles in the tile with this number and in its margins, within (0, π/2)."""
    nodes = np.arange(tile * _TILE_NODES - _MARGIN_NODES, (tile + 1) * _TILE_NODES + _MARGIN_NODES)
    angles = (nodes + 0.5) * _node_spacing(sigma)
    return angles[(angles > 0) & (angles < np.pi / 2)]


def _baseline_h(angles: Floats, sigma: float) -> Floats:
    """Return h₀ = sin²θ - 2σ²·cos 2θ, which is unbiased for a Gaussian likelihood, and at a = 0, 1.

    The scatter of the MLE and the average over the likelihood each blur θ by a variance σ². That
    raises the mean of sin²θ by σ² times its second derivative, which is 2·cos 2θ.
    """
    return np.asarray(np.sin(angles) ** 2 - 2 * sigma**2 * np.cos(2 * angles))


@lru_cache(maxsize=4096)
def _simulated_h(
    rates: tuple[float, ...], shots: tuple[float, ...], sigma: float, tile: int
) -> Floats:
    """Return h on a tile's window, by solving the module's equation with a simulated M.

    `rates` and `shots` have an entry for each power. They are tuples so that they can key a cache.
    """
    angles = _window(sigma, tile)
    baseline = _baseline_h(angles, sigma)
    mixing = _mixing_matrix(angles, np.array(rates), np.array(shots, np.int64), sigma)
    bias = mixing @ baseline - np.sin(angles) ** 2

    # The bias is not penalised near an end of the window, unless that is a true end of (0, π/2).
    spacing = _node_spacing(sigma)
    is_penalised = np.ones(len(angles), bool)
    if angles[0] >= spacing:
        is_penalised[:_EDGE_NODES] = False
    if angles[-1] <= np.pi / 2 - spacing:
        is_penalised[-_EDGE_NODES:] = False
    system = np.eye(len(angles)) + _BIAS_WEIGHT * is_penalised[:, None] * mixing
    return np.asarray(baseline - _BIAS_WEIGHT * np.linalg.solve(system, is_penalised * bias))


def _mixing_matrix(angles: Floats, rates: Floats, shots: Ints, sigma: float) -> Floats:
    """Simulate M[i, j], the mean normalised likelihood that data drawn at angle i gives angle j."""
    probabilities = np.sin(np.outer(angles, rates)) ** 2  # of shape (angles, powers)
    log_if_good = np.log(probabilities + TINY).T
    log_if_bad = np.log(1 - probabilities + TINY).T
    rng = np.random.default_rng(_SEED)
    # Draw for one angle at a time, since thousands of powers would fill gigabytes at once.
    by_angle = []
    for row in probabilities:
        good = rng.binomial(shots, row, (_TRIALS_PER_NODE, len(shots)))
        by_angle.append(good @ log_if_good + (shots - good) @ log_if_bad)
    log_likelihoods = np.concatenate(by_angle)  # of shape (trials, angles)

    log_weights = log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(log_weights, _MIN_LOG_WEIGHT))
    most_likely = angles[log_likelihoods.argmax(axis=1), None]
    weights *= np.abs(angles - most_likely) <= _averaging_radius(rates, sigma)
    weights /= weights.sum(axis=1, keepdims=True)
    # Importance sampling: each trial counts for every angle that could have produced it, in
    # proportion to its likelihood there. That is far less noisy than using only its own angle.
    mixing = weights.T @ weights
    return np.asarray(mixing / mixing.sum(axis=1, keepdims=True))
