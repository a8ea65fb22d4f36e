"""Remove the bias that the MLE has where a deep circuit's chance nears 0 or 1.

Of all estimators, the one with the least mean squared error plus λ times the squared bias is an
average of some h(θ), weighted by the likelihood. If M[i, j] is the mean weight that data from θ_i
gives θ_j, then h solves (1 + λM)(h - h₀) = λ(a - M·h₀). M is simulated, seeded, round the MLE.
"""

import math
from functools import lru_cache

import numpy as np

from upea.arrays import Floats
from upea.inference.grover.model import Rungs

_SEED = 2301
# λ. More would buy little less bias, for more error.
_BIAS_WEIGHT = 30.0
_NODES_A_SIGMA = 1.5
# A window of nodes serves the MLEs in its middle tile.
_TILE, _MARGIN = 16, 20
_TRIALS_A_NODE = 400
# A power with this many expected outcomes of the rarer kind is as good as normal.
_NORMAL_FROM = 30
# With fewer shots a power, many powers share the weight, and their biases cancel.
_MIN_SHOTS = 8


def corrected_fraction(rungs: Rungs, angle: float) -> float:
    """Return the estimate of a = sin²θ without noise, given the MLE of θ."""
    if not rungs.good.any() or np.array_equal(rungs.good, rungs.shots):
        return float(rungs.good.any())
    if not rungs.powers.any():  # a plain share
        return float(rungs.good[0] / rungs.shots[0])
    design = tuple(rungs.rates.tolist()), tuple(rungs.shots.tolist())
    tile = int(angle / _spacing(rungs.sigma)) // _TILE
    angles, plain = _window(rungs.sigma, tile)
    ideal = np.sin(rungs.rates * angle) ** 2
    rarer = rungs.shots * np.minimum(ideal, 1 - ideal)
    skewed = (rarer < _NORMAL_FROM) & (rungs.shots >= _MIN_SHOTS)
    targets = _targets(*design, rungs.sigma, tile) if skewed.any() else plain
    values = rungs.log_likelihood(np.sin(np.outer(angles, rungs.rates)) ** 2)
    # A window can reach an alias if the shots are few, and then the MLE has chosen.
    is_near = np.abs(angles - angle) <= _reach(rungs.rates, rungs.sigma)
    weights = np.exp(values - values.max()) * is_near
    return float(weights @ targets / weights.sum())


def _spacing(sigma: float) -> float:
    return np.pi / 2 / math.ceil(np.pi / 2 / sigma * _NODES_A_SIGMA)


def _reach(rates: Floats, sigma: float) -> float:
    return max(float(np.pi / 2 / rates.max()), 4 * sigma)


def _window(sigma: float, tile: int) -> tuple[Floats, Floats]:
    """Return a tile's nodes, and the h₀ that is unbiased where all is normal, and at 0 and 1."""
    nodes = np.arange(tile * _TILE - _MARGIN, (tile + 1) * _TILE + _MARGIN)
    angles = (nodes + 0.5) * _spacing(sigma)
    angles = angles[(angles > 0) & (angles < np.pi / 2)]
    return angles, np.sin(angles) ** 2 - 2 * sigma**2 * np.cos(2 * angles)


@lru_cache(maxsize=4096)
def _targets(rates: tuple[float, ...], shots: tuple[float, ...], sigma: float, tile: int) -> Floats:
    angles, plain = _window(sigma, tile)
    chances, sizes = np.sin(np.outer(angles, rates)) ** 2, np.array(shots, np.int64)
    rng, shape = np.random.default_rng(_SEED), (_TRIALS_A_NODE, len(sizes))
    if_good, if_bad = np.log(chances + 1e-300).T, np.log(1 - chances + 1e-300).T
    # Node by node, since thousands of powers would fill gigabytes at once.
    draws = (rng.binomial(sizes, row, shape) for row in chances)
    values = np.concatenate([good @ if_good + (sizes - good) @ if_bad for good in draws])
    weights = np.exp(np.maximum(values - values.max(axis=1, keepdims=True), -50))
    likeliest = angles[values.argmax(axis=1), None]
    weights *= np.abs(angles - likeliest) <= _reach(np.array(rates), sigma)
    weights /= weights.sum(axis=1, keepdims=True)
    # Each trial counts for every θ that might have given it, which leaves far less noise.
    mixing = weights.T @ weights
    mixing /= mixing.sum(axis=1, keepdims=True)
    bias = mixing @ plain - np.sin(angles) ** 2
    # The bias at a cut end of the window is the cut's own.
    index = np.arange(len(angles))
    first, last = angles[0] < _spacing(sigma), angles[-1] > np.pi / 2 - _spacing(sigma)
    trusted = (first | (index >= _MARGIN // 3)) & (last | (index[::-1] >= _MARGIN // 3))
    system = np.eye(len(angles)) + _BIAS_WEIGHT * trusted[:, None] * mixing
    return np.asarray(plain - _BIAS_WEIGHT * np.linalg.solve(system, trusted * bias))
