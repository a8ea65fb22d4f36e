"""Where a level may truly lie, given that it may hide a neighbour too close to resolve.

A "level" is an eigenphase φ, in turns, with the input state's weight w on it. If the share u of
that weight lies at the distance d, the level's signal at the power k is multiplied by

    m(k) = 1 - u + u·exp(2πikd).

A fit of one level then lands between the two, and takes their beating for a decay. No data can rule
out every such neighbour, so the question is settled by Bayes' rule:

- The likelihood of each (u, d) comes from the fit's `Expansion`, in which the other levels and the
  noise adapt, the noise within its prior.
- The prior assumes that unseen levels resemble the seen ones. Each other level, of weight v at the
  distance D, suggests a further one with an exponentially distributed weight of mean v, at an
  exponentially distributed distance of mean D. So a dense spectrum makes a neighbour likely, and an
  eigenstate does not. No length enters but those distances, so no unit of energy does either.
- If the variance of the state's energy is known, it bounds w·u·(1 - u)·d². Whatever part of it the
  fitted levels leave unexplained suggests further levels too, above all the second level that the
  first three moments predict.

The result is the posterior distribution of the heavier level's phase.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.expansion import RELATIVE_POWERS, Expansion, replica_amplitudes
from upea.inference.fit import Fit
from upea.inference.levels import Level

# The edges of the grid's cells: the neighbour's share u, and its distance times the highest power.
# A more distant neighbour has a peak of its own, and hardly moves the level.
_SHARE_EDGES = np.array([0.002, 0.005, 0.01, 0.02, 0.04, 0.07, 0.11, 0.17, 0.24, 0.32, 0.41, 0.5])
_DISTANCE_EDGES = np.geomspace(0.01, 2.0, 28)

# The numbers in this block set the prior. They were calibrated on random problems, as the least
# cautious ones whose intervals cover. The benchmark of truth checks them on other draws.
# Even a state that looks like an eigenstate has this many further levels, anywhere on the circle.
_UNSEEN_IN_ANY_STATE = 0.05
# The mean weight of such a level, and the mean distance of a level that may lie anywhere.
_ANY_WEIGHT = 0.3
_ANY_DISTANCE = 0.25
# Weight that the fit has not found is taken to lie in this many levels, plus the second number
# times that weight. Much of it goes missing only in a dense spectrum.
_LEVELS_IN_MISSING_WEIGHT = 2
_LEVELS_PER_MISSING_WEIGHT = 100
# Those levels blur the fitted ones. So each of these may decay by itself, with an exponent at the
# highest power of about this number times the missing weight, if that exceeds the second number.
_OWN_DECAY_PER_MISSING_WEIGHT = 3
_NEGLIGIBLE_MISSING_WEIGHT = 0.02
# The second level that the moments predict exists with this probability, if the fit has found no
# other. Its weight and its distance are each uncertain by this much in their logarithms.
_TRUST_IN_PREDICTION = 0.95
_PREDICTION_SPREAD = 0.4
# In a system with this many levels, at least the second number times (1 - w)² is taken to be
# missing under noise, where w is the heaviest fitted weight.
_MANY_LEVELS = 32
_MISSING_IN_SPREAD_STATE = 0.8

# A Trotter formula's spectrum differs a little from that of H, so the variance gets this margin.
_VARIANCE_MARGIN = 1.5
# A neighbour that moves the level by less than this many standard errors is harmless.
_HARMLESS_SIGMAS = 0.3
# A level is a blend if a neighbour has more than this share of its weight.
_BLEND_SHARE = 0.1
# A quantile is interpolated between this many points, within these standard errors of the cases.
_QUANTILE_POINTS = 96
_QUANTILE_SIGMAS = np.linspace(-3.2, 3.2, 9)
# A case is dropped if it is this many times as likely as the likeliest one, or less.
_NEGLIGIBLE_ODDS = 1e-5
# Keeps the prior finite for a level with no weight, or at no distance.
_ALMOST_ZERO = 1e-12


class _Grid(NamedTuple):
    """The cells of (u, d), with d in units of 1/(highest power), and each cell's area."""

    shares: Floats
    distances: Floats
    areas: Floats
    amplitudes: Floats


@dataclass(frozen=True)
class Neighbours:
    """The posterior over one level's hidden neighbour, as a list of cases. One case is none.

    Attributes:
        chances: The posterior probability of each case.
        shifts: The true phase minus the fitted one in each case, in turns.
        shares: The neighbour's share of the level's weight in each case.
        stderr: The standard error of the phase within any one case.
    """

    chances: Floats
    shifts: Floats
    shares: Floats
    stderr: float

    def chance_outside(self, below: float, above: float) -> float:
        """Return the probability that the true shift lies outside [-below, above]."""
        too_low = _normal_cdf((-below - self.shifts) / self.stderr)
        too_high = _normal_cdf((self.shifts - above) / self.stderr)
        return float(self.chances @ (too_low + too_high))

    def quantile(self, probability: float) -> float:
        """Return the shift that the true one stays under with this probability."""
        cumulative, shifts = self._distribution
        return float(np.interp(probability, cumulative, shifts))

    @cached_property
    def _distribution(self) -> tuple[Floats, Floats]:
        """The cumulative probabilities of some rising shifts, and those shifts."""
        points = np.sort((self.shifts[:, None] + self.stderr * _QUANTILE_SIGMAS).ravel())
        points = points[np.linspace(0, len(points) - 1, _QUANTILE_POINTS).astype(int)]
        return _normal_cdf((points[:, None] - self.shifts) / self.stderr) @ self.chances, points

    @property
    def blend_chance(self) -> float:
        """The probability that a neighbour holds a considerable share of the level's weight."""
        return float(self.chances @ (self.shares > _BLEND_SHARE))


def neighbours_of(fit: Fit) -> list[Neighbours | None]:
    """Return the posterior for each of the fit's levels, or None for one with no neighbour."""
    expansion = fit.expansion()
    if expansion is None:
        return [None] * len(fit.levels)
    missing_weight = _missing_weight(fit, expansion)
    if missing_weight > _NEGLIGIBLE_MISSING_WEIGHT and len(expansion.phases) > 1:
        expansion = expansion.with_own_decays(_OWN_DECAY_PER_MISSING_WEIGHT * missing_weight)
    return [_posterior(fit, expansion, level, missing_weight) for level in fit.levels]


def _posterior(
    fit: Fit, expansion: Expansion, level: Level, missing_weight: float
) -> Neighbours | None:
    grid = _grid()
    distances = grid.distances / expansion.highest_power
    is_possible = np.abs(distances) < 0.5
    variance = fit.record.phase_variance
    if variance is not None:
        added_variances = level.weight * grid.shares * (1 - grid.shares) * distances**2
        is_possible &= added_variances < _VARIANCE_MARGIN * variance
    if not is_possible.any():
        return None

    index = int(np.abs(circular_distance(expansion.phases, level.phase)).argmin())
    counts, mean_weights, mean_distances = _unseen_levels(fit, expansion, index, missing_weight)
    weight_densities = np.exp(-level.weight * grid.shares[:, None] / mean_weights) / mean_weights
    distance_densities = np.exp(-np.abs(distances[:, None]) / mean_distances) / (2 * mean_distances)
    areas = grid.areas * level.weight / expansion.highest_power
    prior_odds = (weight_densities * distance_densities) @ counts * areas

    gains, shifts = expansion.response(index, grid.amplitudes)
    stderr = float(np.hypot(level.half_width, level.allowance)) / fit.z
    # Neighbours are independent of each other, so the harmless ones can be left out of the sum.
    cases = is_possible & (prior_odds > 0) & (np.abs(shifts) > _HARMLESS_SIGMAS * stderr)
    if level is fit.levels[0] and variance:
        chances = _predicted_level(fit, expansion, level.weight * grid.shares, distances) * areas
        prior_odds += chances / max(1 - chances @ cases, 1 - _TRUST_IN_PREDICTION)
    log_odds = np.append(0, np.log(prior_odds[cases]) + gains[cases])
    odds = np.exp(log_odds - log_odds.max())
    is_kept = odds > _NEGLIGIBLE_ODDS
    return Neighbours(
        chances=odds[is_kept] / odds[is_kept].sum(),
        shifts=np.append(0, shifts[cases])[is_kept],
        shares=np.append(0, grid.shares[cases])[is_kept],
        stderr=stderr,
    )


def _missing_weight(fit: Fit, expansion: Expansion) -> float:
    """Return the share of the state that lies in no fitted level, by the data or by its moments.

    Under noise, missing weight looks like lost visibility, so the data alone may not show it. But
    the fitted levels then explain only a part of the variance of the energy. The same part is taken
    of the weight that the moments put outside the heaviest level.

    A few blends can also explain all of the variance. So in a large system, a state that is spread
    over several fitted levels is assumed to have many more.
    """
    if fit.is_ideal or not fit.record.phase_variance:
        return fit.missing_weight
    second_weight, _gap = fit.record.second_level
    unexplained_share = _unexplained_share(expansion, fit.record.phase_variance)
    guesses = [fit.missing_weight, unexplained_share * second_weight / (1 - second_weight)]
    if fit.record.most_levels >= _MANY_LEVELS:
        guesses.append(_MISSING_IN_SPREAD_STATE * (1 - float(expansion.weights.max())) ** 2)
    return max(guesses)


def _unexplained_share(expansion: Expansion, variance: float) -> float:
    """Return the share of the eigenphases' known variance that the fitted levels do not have."""
    phases = circular_distance(expansion.phases)
    mean = np.average(phases, weights=expansion.weights)
    fitted_variance = np.average((phases - mean) ** 2, weights=expansion.weights)
    return max(0.0, 1 - float(fitted_variance) / variance)


def _predicted_level(fit: Fit, expansion: Expansion, weights: Floats, distances: Floats) -> Floats:
    """Return the prior density of the moments' second level at these weights and distances.

    It is log-normal in both, and counts only as far as the fit has not found that level. The
    heavier that level is, the less sure is the side on which it lies.
    """

    def log_normal(values: Floats, median: float) -> Floats:
        scores = np.log(values / median) / _PREDICTION_SPREAD
        return np.exp(-(scores**2) / 2) / (math.sqrt(2 * math.pi) * _PREDICTION_SPREAD * values)

    weight, gap = fit.record.second_level
    assert fit.record.phase_variance
    chance = _TRUST_IN_PREDICTION * _unexplained_share(expansion, fit.record.phase_variance)
    side_chances = np.where(distances * gap > 0, 1 - weight, weight)
    densities = log_normal(weights + _ALMOST_ZERO, weight) * log_normal(np.abs(distances), abs(gap))
    return np.asarray(chance * side_chances * densities)


def _unseen_levels(fit: Fit, expansion: Expansion, index: int, missing_weight: float) -> Floats:
    """Return the prior on the unseen levels near the model's level of that index.

    Each column is one group of them. The rows are their expected number, their mean weight and
    their mean distance.
    """
    weights = np.delete(expansion.weights, index)
    distances = np.delete(circular_distance(expansion.phases, expansion.phases[index]), index)
    groups = [(1.0, float(w), float(abs(x))) for w, x in zip(weights, distances, strict=True)]
    groups.append((_UNSEEN_IN_ANY_STATE, _ANY_WEIGHT, _ANY_DISTANCE))
    if missing_weight:
        _weight, gap = fit.record.second_level
        count = _LEVELS_IN_MISSING_WEIGHT + _LEVELS_PER_MISSING_WEIGHT * missing_weight
        groups.append((count, missing_weight / 2, abs(gap) / 2 or _ANY_DISTANCE))
    return np.array(groups).T.clip(min=_ALMOST_ZERO)


def _normal_cdf(scores: Floats) -> Floats:
    """Return the normal distribution function. Importing SciPy's would slow a short command."""
    return np.asarray(np.frompyfunc(math.erfc, 1, 1)(-scores / math.sqrt(2)), float) / 2


@cache
def _grid() -> _Grid:
    def middles(edges: Floats) -> Floats:
        return np.asarray((edges[1:] + edges[:-1]) / 2)

    signed_distances = np.outer([-1, 1], middles(_DISTANCE_EDGES)).ravel()
    shares, distances = map(np.ravel, np.meshgrid(middles(_SHARE_EDGES), signed_distances))
    areas = np.outer(np.tile(np.diff(_DISTANCE_EDGES), 2), np.diff(_SHARE_EDGES)).ravel()
    waves = np.exp(2j * np.pi * np.outer(distances, RELATIVE_POWERS))
    multipliers = 1 + shares[:, None] * (waves - 1)
    return _Grid(shares, distances, areas, replica_amplitudes(np.log(multipliers)))
