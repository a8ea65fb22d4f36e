"""The window and the repeats with which phase estimation finds a ground level at the least cost.

The protocol is to run phase estimation R times, each with a random offset and a Kaiser window of T
outcomes, and to report the least of the R energies. It can fail in two ways:

- Every run lands too high, because it met an excited level or the window's upper tail.
- Some run lands too low, in the window's lower tail. More repeats make that more likely.

All that is known of the state is that at least the weight `overlap` lies on the ground level. So
the chance of failure is taken for the worst such state, whose other weight may lie at any energy
above that level, however close. Distances are in *bins* of 1/T turns, which makes the result the
same for every large T. It errs on the safe side for a small T.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats

# The window's tail is tabulated at these distances, in bins. Beyond them it has a closed form.
_DISTANCES = np.linspace(0, 48, 3073)
# The ranges that are searched. Their upper ends give tails below 1e-22.
_MOST_BETA = 32.0
_MOST_BINS = 16.0
# The worst state is sought among this many weights of the ground level, and with its other weight
# at these gaps, in units of the tolerated error.
_TRIED_WEIGHTS = 12
_TRIED_GAPS = np.append(np.linspace(0, 4, 41), np.inf)
# The search raises the number of repeats by this factor at a time, and by at least 1.
_REPEATS_GROWTH = 1.04


class Schedule(NamedTuple):
    """The repeats, the Kaiser window's shape, and the error in bins that they keep to."""

    repeats: int
    kaiser_beta: float
    bins: float

    @property
    def effort(self) -> float:
        """A number to which the total steps are proportional, for a given error."""
        return self.repeats * self.bins

    def calls(self, radians: float) -> int:
        """Return the calls of U in one run, for that tolerated error in U's eigenphase.

        A register of T outcomes takes T/2 calls if its control chooses between U and its inverse.
        """
        return max(1, math.ceil(math.pi * self.bins / radians))


@lru_cache(maxsize=256)
def best_schedule(overlap: float, confidence: float) -> Schedule:
    """Return the schedule with the fewest total steps that succeeds with that confidence."""
    risk = 1 - confidence
    # With fewer repeats, all of them would miss the ground level too often.
    repeats = 1 if overlap == 1 else math.floor(math.log(risk) / math.log1p(-overlap)) + 1
    best = _with_best_window(repeats, overlap, risk)
    while True:
        repeats = math.ceil(repeats * _REPEATS_GROWTH)
        following = _with_best_window(repeats, overlap, risk)
        if following.effort >= best.effort and best.bins < _MOST_BINS:
            return best
        best = following


def _with_best_window(repeats: int, overlap: float, risk: float) -> Schedule:
    """Return the Kaiser window that keeps the error smallest with that many repeats."""

    def bins_for(beta: float) -> float:
        """Return the least tolerance that holds, or more than the limit if there is none."""
        tails = kaiser_tails(beta)

        def excess(bins: float) -> float:
            return math.log(worst_failure(tails, bins, repeats, overlap) / risk)

        if (shortfall := excess(_MOST_BINS)) > 0:
            return _MOST_BINS + shortfall  # which leads the search towards lighter tails
        return float(scipy.optimize.brentq(excess, 0, _MOST_BINS, xtol=1e-6))

    found = scipy.optimize.minimize_scalar(
        bins_for, bounds=(0, _MOST_BETA), method="bounded", options={"xatol": 0.01}
    )
    beta = round(float(found.x), 2)
    return Schedule(repeats, beta, bins_for(beta))


def kaiser_tails(beta: float) -> Floats:
    """Return the chance that one run's error exceeds each of `_DISTANCES` on a given side.

    The error's density at u bins is proportional to sinc²(√(u² - (β/π)²)). It is summed from the
    outside in, which keeps the smallest tails accurate.
    """
    squared_distances = _DISTANCES**2 - (beta / math.pi) ** 2
    density = np.sinc(np.sqrt(squared_distances + 0j)).real ** 2
    # Far out, the density oscillates around half of its envelope.
    remainder = _DISTANCES[-1] / (2 * math.pi**2 * squared_distances[-1])
    inwards = scipy.integrate.cumulative_trapezoid(density[::-1], dx=_DISTANCES[1], initial=0)
    tails = inwards[::-1] + remainder
    return np.asarray(tails / (2 * tails[0]))


def worst_failure(tails: Floats, bins: float, repeats: int, overlap: float) -> float:
    """Return the largest chance that the least of the energies is over `bins` from the ground one.

    `tails` comes from `kaiser_tails`.
    """

    def beyond(distance: Floats | float) -> Floats:
        """Return the chance that a run lands further below its level than a signed distance."""
        chance = np.interp(np.abs(distance), _DISTANCES, tails)
        return np.where(np.less(distance, 0), 1 - chance, chance)

    weights = np.geomspace(overlap, 1, _TRIED_WEIGHTS)[:, None]
    gaps = _TRIED_GAPS * (bins or 1)
    is_near = np.isfinite(gaps)
    low_enough = weights * beyond(-bins) + (1 - weights) * beyond(gaps - bins) * is_near
    too_low = weights * beyond(bins) + (1 - weights) * beyond(gaps + bins) * is_near
    with np.errstate(divide="ignore"):  # `low_enough` may round to 1
        all_too_high = np.exp(repeats * np.log1p(-low_enough))
    some_too_low = -np.expm1(repeats * np.log1p(-too_low))
    return float((all_too_high + some_too_low).max())
