"""Find the global maximum of a register's likelihood by branch and bound, for any window.

One shot gives an estimate x of the phase φ, in turns. Its error has the density F = A², where A is
the Fourier transform of the register's window. The log-likelihood of a *trial*, a set of shots, is

    Σ count·log(floor + (1 - floor)·F(x - φ)),

where `floor` is a share of uniform noise. For *two-sided* data, in which each shot estimates φ or
-φ at random, F(x - φ) is replaced by the mean of F(x - φ) and F(x + φ). With the uniform window,
one sign and no floor, this is the logarithm of equation 16 in Lu and Lin's "Unbiased Quantum Phase
Estimation", up to a constant.

A *bin* is 1/T turns, for a register with T outcomes. Every shot gives the likelihood a zero in
almost every bin, so neither a local optimiser nor a fixed grid will do. Intervals of the circle are
split, and dropped once an upper bound on them falls below the best value seen. All trials of a
batch advance together: the array `trial` says which trial each interval belongs to.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance
from upea.inference.paper.windows import Window

# Two log-likelihoods are tied if they differ by less than the first number plus the second times
# their size. That allows for rounding errors.
TIE_TOLERANCE = 1e-9
RELATIVE_TIE_TOLERANCE = 1e-13
# Of tied maxima, the one nearest to this phase, in bins, wins. It is near 0, but not at 0, which
# would leave maxima at d and -d tied.
TIE_POINT = 1e-3
# The most intervals that one trial keeps, which bounds the time spent on data with no clear peak.
MAX_INTERVALS = 2048
# The centres of an interval's four quarters, in units of its radius.
_QUARTER_CENTRES = np.array([-0.75, -0.25, 0.25, 0.75])
# The search's first lower bound comes from phases beside this many of the most frequent estimates,
# at this distance in bins. Without offsets, other estimates put a zero exactly on each estimate.
_FIRST_GUESSES = 4
_GUESS_DISTANCE = 0.3
# Splitting stops at a radius of this many bins over √shots. That is far below the standard error,
# so the log-likelihood's slope is nearly linear within such an interval.
_FINEST_RADIUS = 2e-3
# The most pairs of a phase and an estimate that are evaluated at once, to bound the memory.
_CHUNK_SIZE = 2**16
# This keeps the logarithm finite at a zero of the density.
_TINY = 1e-300


class _Values(NamedTuple):
    """The log-likelihood at some phases, its slope, and an upper bound on it near each phase."""

    log_likelihood: Floats
    slope: Floats
    upper_bound: Floats


@dataclass(frozen=True)
class _Likelihood:
    """The likelihoods of a batch of trials."""

    # The estimates and how often each was seen, both of shape (trials, estimates).
    estimates: Floats
    counts: Floats
    window: Window
    # The signs that a shot's phase may have: (1,) or (1, -1).
    signs: tuple[int, ...]
    floor: float

    def evaluate(self, trial: Ints, phase: Floats, radius: float = 0.0) -> _Values:
        """Evaluate trial `trial[i]` at `phase[i]`, and bound it within `radius` turns of there.

        The slope is that of the log-likelihood itself only if `radius` is 0.
        """
        step = max(1, _CHUNK_SIZE // self.estimates.shape[1])
        chunks = [
            self._evaluate_chunk(trial[start : start + step], phase[start : start + step], radius)
            for start in range(0, len(trial), step)
        ]
        return _Values(*np.concatenate(chunks, axis=1))

    def _evaluate_chunk(self, trial: Ints, phase: Floats, radius: float) -> Floats:
        """Return the three fields of `_Values`, as the rows of one array.

        The upper bound is the smaller of two. One takes each shot's largest possible density within
        the radius, and suits wide intervals. The other comes from Taylor's theorem, and suits
        narrow ones: at a distance d, density ≤ density(0) + slope·d + curvature·radius².
        """
        estimates, counts = self.estimates[trial], self.counts[trial]
        share = (1 - self.floor) / len(self.signs)
        density, slope, curvature, max_density = np.zeros((4, *estimates.shape))
        for sign in self.signs:
            error = circular_distance(estimates, sign * phase[:, None])
            amplitude, derivative = self.window.transform(error)
            density += share * amplitude**2
            slope -= share * sign * 2 * amplitude * derivative
            if radius:
                # Bounds on |A''|, |A'| and |A| within the interval.
                max_far_amplitude, max_second = self.window.envelopes(np.abs(error) - radius)
                first = np.abs(derivative)
                max_first = first + max_second * radius
                max_rise = (first + max_second * radius / 2) * radius
                max_amplitude = np.minimum(np.abs(amplitude) + max_rise, max_far_amplitude)
                # Half the second derivative of A² is A'² + A·A''.
                curvature += share * (max_first**2 + max_amplitude * max_second)
                max_density += share * max_amplitude**2
        density += self.floor + _TINY
        log_likelihood = (counts * np.log(density)).sum(axis=1)

        # Each density lies below a line, and the logarithm of a line lies below its tangent.
        line_height = density + curvature * radius**2
        gradient = (counts * slope / line_height).sum(axis=1)
        if not radius:
            return np.array([log_likelihood, gradient, log_likelihood])
        tangent_bound = (counts * np.log(line_height)).sum(axis=1) + np.abs(gradient) * radius
        flat_bound = (counts * np.log(max_density + self.floor + _TINY)).sum(axis=1)
        return np.array([log_likelihood, gradient, np.minimum(tangent_bound, flat_bound)])


def maximize(
    estimates: Floats, counts: Floats, window: Window, *, two_sided: bool, floor: float = 0.0
) -> tuple[Floats, bool]:
    """Return the most likely phase of each trial, and whether all are proved to be global maxima.

    `estimates` and `counts` have the shape (trials, estimates). The phases lie in [-1/2, 1/2], or
    in [0, 1/2] for `two_sided` data. The proof fails only if more than MAX_INTERVALS intervals of a
    trial could hold the maximum, as when the data is pure noise.
    """
    trial_count = len(estimates)
    signs = (1, -1) if two_sided else (1,)
    likelihood = _Likelihood(estimates, counts, window, signs, floor)
    best = _first_lower_bounds(likelihood)

    # Each trial starts with one interval that holds every possible phase.
    trial = np.arange(trial_count)
    centre = np.full(trial_count, 0.25 if two_sided else 0.0)
    radius = 0.25 if two_sided else 0.5
    finest = _FINEST_RADIUS / (window.size * np.sqrt(counts.sum(axis=1).max()))
    proved = True
    while radius > finest:
        trial = trial.repeat(4)
        centre = (centre[:, None] + radius * _QUARTER_CENTRES).ravel()
        radius /= 4
        value, _, bound = likelihood.evaluate(trial, centre, radius)
        np.maximum.at(best, trial, value)
        kept = np.flatnonzero(bound >= best[trial] - _tolerance(best[trial]))
        if np.bincount(trial[kept]).max() > MAX_INTERVALS:
            proved = False
            kept = kept[_ranks(trial[kept], -bound[kept]) < MAX_INTERVALS]
            # The best value so far may lie in a dropped interval, and would then reject all others.
            best[:] = -np.inf
            np.maximum.at(best, trial[kept], value[kept])
        trial, centre = trial[kept], centre[kept]
    return _best_phases(likelihood, trial, centre - radius, centre + radius), proved


def _first_lower_bounds(likelihood: _Likelihood) -> Floats:
    """Return each trial's best log-likelihood at a few phases beside its commonest estimates."""
    commonest = np.argsort(-likelihood.counts, axis=1, kind="stable")[:, :_FIRST_GUESSES]
    guesses = np.take_along_axis(likelihood.estimates, commonest, axis=1)
    guesses = guesses + _GUESS_DISTANCE / likelihood.window.size
    trial = np.arange(len(guesses)).repeat(guesses.shape[1])
    values = likelihood.evaluate(trial, guesses.ravel()).log_likelihood
    return np.asarray(values.reshape(guesses.shape).max(axis=1))


def _best_phases(likelihood: _Likelihood, trial: Ints, low: Floats, high: Floats) -> Floats:
    """Return each trial's most likely phase within the tiny intervals [low, high] that are left.

    Among tied phases, a true peak beats the end of an interval, and then the phase nearest to
    TIE_POINT wins.
    """
    trial_count = len(likelihood.estimates)
    phase, is_peak = _interval_maxima(likelihood, trial, low, high)
    value = likelihood.evaluate(trial, phase).log_likelihood
    best = np.full(trial_count, -np.inf)
    np.maximum.at(best, trial, value)
    is_beaten = value < best[trial] - _tolerance(best[trial])
    tie_distance = np.abs(phase - TIE_POINT / likelihood.window.size)
    # np.lexsort sorts by its last key first, so each trial's winner leads that trial's entries.
    order = np.lexsort((tie_distance, ~is_peak, is_beaten, trial))
    winners = order[np.searchsorted(trial[order], np.arange(trial_count))]
    return phase[winners]


def _interval_maxima(
    likelihood: _Likelihood, trial: Ints, low: Floats, high: Floats
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the most likely phase in each tiny interval, and whether that phase is a peak.

    An interval holds a peak if the slope falls through 0 within it, and linear interpolation of the
    slope then locates the peak. Otherwise the higher end is returned.
    """
    ends = likelihood.evaluate(np.tile(trial, 2), np.concatenate([low, high]))
    low_value, high_value = ends.log_likelihood.reshape(2, -1)
    low_slope, high_slope = ends.slope.reshape(2, -1)
    is_peak = (low_slope >= 0) & (high_slope <= 0) & (low_slope > high_slope)
    zero_crossing = low_slope / np.where(is_peak, low_slope - high_slope, 1)
    higher_end = np.where(high_value > low_value, 1.0, 0.0)
    fraction = np.where(is_peak, zero_crossing, higher_end)
    return low + fraction * (high - low), is_peak


def _tolerance(log_likelihood: Floats) -> Floats:
    """Return how far below this log-likelihood another may be, and still count as tied with it."""
    return TIE_TOLERANCE + RELATIVE_TIE_TOLERANCE * np.abs(log_likelihood)


def _ranks(group: Ints, key: Floats) -> Ints:
    """Return each item's rank within its group, from 0 for the smallest key."""
    order = np.lexsort((key, group))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return ranks
