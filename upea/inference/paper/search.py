"""The global maximum of the likelihood, by branch and bound, for any window and either sign.

The likelihood has a zero for every shot in every bin, so neither a local optimiser nor a fixed
grid will do. Intervals of the circle are split, and dropped once an upper bound on them falls
below the best value seen. All trials of a batch advance together.
"""

from dataclasses import dataclass

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance
from upea.inference.paper.windows import Window

TIE = 1e-9
# Of tied maxima the one nearest this point, in bins, wins: near 0, but not halfway between ±d.
TIE_POINT = 1e-3
MAX_INTERVALS = 2048
_SPLIT = np.array([-0.75, -0.25, 0.25, 0.75])
_CHUNK = 2**16
_TINY = 1e-300


@dataclass(frozen=True)
class _Likelihood:
    estimates: Floats
    counts: Floats
    window: Window
    signs: tuple[int, ...]
    floor: float

    def evaluate(self, trial: Ints, phase: Floats, radius: float = 0.0) -> Floats:
        """Return rows of log-likelihood, slope, and upper bound within `radius` of each phase."""
        step = max(1, _CHUNK // self.estimates.shape[1])
        parts = [
            self._evaluate(trial[start : start + step], phase[start : start + step], radius)
            for start in range(0, len(trial), step)
        ]
        return np.concatenate(parts, axis=1)

    def _evaluate(self, trial: Ints, phase: Floats, radius: float) -> Floats:
        estimates, counts = self.estimates[trial], self.counts[trial]
        share = (1 - self.floor) / len(self.signs)
        density, slope, curvature, cap = np.zeros((4, *estimates.shape))
        for sign in self.signs:
            error = circular_distance(estimates, sign * phase[:, None])
            value, rate = self.window.transform(error)
            density += share * value**2
            slope -= share * sign * 2 * value * rate
            if radius:
                nearest = np.abs(error) - radius
                bend = self.window.envelope(nearest, 2)
                steepest = np.abs(rate) + bend * radius
                highest = np.abs(value) + (np.abs(rate) + bend * radius / 2) * radius
                highest = np.minimum(highest, self.window.envelope(nearest, 0))
                curvature += share * (steepest**2 + highest * bend)
                cap += share * highest**2
        density += self.floor + _TINY
        log_likelihood = (counts * np.log(density)).sum(axis=1)
        # Each density lies below a line, and the logarithm of a line lies below its tangent.
        line = density + curvature * radius**2
        gradient = (counts * slope / line).sum(axis=1)
        if not radius:
            return np.array([log_likelihood, gradient, log_likelihood])
        tangent = (counts * np.log(line)).sum(axis=1) + np.abs(gradient) * radius
        capped = (counts * np.log(cap + self.floor + _TINY)).sum(axis=1)
        return np.array([log_likelihood, gradient, np.minimum(tangent, capped)])


def maximize(
    estimates: Floats, counts: Floats, window: Window, *, two_sided: bool, floor: float = 0.0
) -> tuple[Floats, bool]:
    """Return the most likely phase of each row of `estimates`, and whether all are proved global.

    The proof fails only when over MAX_INTERVALS stay in play, as when the data is mere noise.
    `two_sided` data has either sign of the phase, and gives a phase in [0, 1/2].
    """
    trials = len(estimates)
    likelihood = _Likelihood(estimates, counts, window, (1, -1) if two_sided else (1,), floor)

    trial = np.arange(trials)
    heaviest = np.argsort(-counts, axis=1, kind="stable")[:, :4]
    # Beside an estimate, not on it: without offsets, the others put a zero exactly there.
    guesses = np.take_along_axis(estimates, heaviest, axis=1) + 0.3 / window.size
    values = likelihood.evaluate(trial.repeat(guesses.shape[1]), guesses.ravel())[0]
    best = values.reshape(guesses.shape).max(axis=1)

    centre, radius = (np.full(trials, 0.25), 0.25) if two_sided else (np.zeros(trials), 0.5)
    finest = 2e-3 / (window.size * np.sqrt(counts.sum(axis=1).max()))
    proved = True
    while radius > finest:
        trial, centre = trial.repeat(4), (centre[:, None] + radius * _SPLIT).ravel()
        radius /= 4
        value, _, bound = likelihood.evaluate(trial, centre, radius)
        np.maximum.at(best, trial, value)
        alive = np.flatnonzero(bound >= best[trial] - _tolerance(best[trial]))
        if np.bincount(trial[alive]).max() > MAX_INTERVALS:
            proved = False
            alive = alive[_ranks(trial[alive], -bound[alive]) < MAX_INTERVALS]
            best[:] = -np.inf
            np.maximum.at(best, trial[alive], value[alive])
        trial, centre = trial[alive], centre[alive]

    phase, is_peak = _polish(likelihood, trial, centre - radius, centre + radius)
    value = likelihood.evaluate(trial, phase)[0]
    best[:] = -np.inf
    np.maximum.at(best, trial, value)
    beaten = value < best[trial] - _tolerance(best[trial])
    order = np.lexsort((np.abs(phase - TIE_POINT / window.size), ~is_peak, beaten, trial))
    winners = order[np.searchsorted(trial[order], np.arange(trials))]
    return phase[winners], proved


def _tolerance(log_likelihood: Floats) -> Floats:
    return TIE + 1e-13 * np.abs(log_likelihood)


def _ranks(group: Ints, key: Floats) -> Ints:
    """Return each item's place within its group, by ascending key."""
    order = np.lexsort((key, group))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return ranks


def _polish(likelihood: _Likelihood, trial: Ints, low: Floats, high: Floats) -> tuple[Floats, Ints]:
    """Return the top of each tiny interval, from the slopes at its ends, and if it is a peak."""
    ends = likelihood.evaluate(np.tile(trial, 2), np.concatenate([low, high]))
    (left, right), (rising, falling) = ends[0].reshape(2, -1), ends[1].reshape(2, -1)
    is_peak = (rising >= 0) & (falling <= 0) & (rising > falling)
    fraction = np.where(is_peak, rising / np.where(is_peak, rising - falling, 1), right > left)
    return low + fraction * (high - low), is_peak
