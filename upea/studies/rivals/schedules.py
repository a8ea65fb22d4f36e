"""The powers that each rival method runs, and the shots that it gives to each power.

A power k is the number of times that a circuit applies the operator. The depth is the largest
power, and the calls are the sum of k over all shots. Every schedule here takes a depth, a number of
calls and a random generator. It returns ascending powers that end at exactly that depth, and shots
for each power that use up the calls. The shots need not be whole numbers.
"""

import numpy as np
import scipy

from upea.arrays import Floats, Ints, Rng

# Kimmel, Low and Yoder give α·i + β shots to the power that is i halvings below the deepest. These
# are their α and β.
_ROBUST_SHOTS_PER_HALVING = 2.5
_ROBUST_DEEPEST_SHOTS = 0.5
# If the budget pays for those shots s times over, the lower powers get s to this exponent times as
# many, and the deepest power gets the rest. In simulations at depths of 16 and 125, the best
# exponent was about 0.5 without noise, and up to 0.7 with it.
_ROBUST_GROWTH_EXPONENT = 0.6
# QMEGS draws at most this many evolution times, since each may be a circuit to transpile.
_MAX_QMEGS_TIMES = 48
# The mean of |x| for a standard normal x that is cut off at ±1.
_MEAN_QMEGS_TIME = 0.46


def kitaev_schedule(depth: int, calls: int, _: Rng) -> tuple[Ints, Floats]:
    """Return the powers 1, 2, 4, … below the depth and then the depth itself, with equal shots."""
    powers = np.append(2 ** np.arange((depth - 1).bit_length()), depth)
    return powers, _equal_shots(powers, calls)


def robust_schedule(depth: int, calls: int, _: Rng) -> tuple[Ints, Floats]:
    """Return the depth and its halvings, with the shots of robust phase estimation.

    The lower powers only choose among the phases that the deepest power allows. A wrong choice does
    more harm at a lower power, so the published shots rise linearly towards power 1. The depth is
    fixed here, so most of a larger budget goes to the deepest power, which sets the final error.
    """
    powers = _halvings(depth)
    halvings_below_depth = np.arange(len(powers))[::-1]
    published = _ROBUST_SHOTS_PER_HALVING * halvings_below_depth + _ROBUST_DEEPEST_SHOTS
    surplus = calls / (published @ powers)
    shots = published * min(surplus, surplus**_ROBUST_GROWTH_EXPONENT)
    shots[-1] += (calls - shots @ powers) / depth
    return powers, shots


def qmegs_schedule(depth: int, calls: int, rng: Rng) -> tuple[Ints, Floats]:
    """Return powers from a truncated normal distribution, with equal shots for each draw.

    The standard deviation and the cut-off both equal the depth. Only positive times are drawn,
    since the signal at -k is the complex conjugate of that at k, and they are rounded up. There is
    one draw from each of several equally likely ranges, which makes false peaks rarer than
    independent draws would. The last draw is moved to the depth.
    """
    affordable = int(calls / (_MEAN_QMEGS_TIME * depth + 1))
    times = min(max(affordable, 2), _MAX_QMEGS_TIMES)
    quantiles = (np.arange(times) + rng.random(times)) / times
    # A standard normal x has P(|x| < t) = erf(t/√2).
    relative_times = 2**0.5 * scipy.special.erfinv(quantiles * scipy.special.erf(2**-0.5))
    drawn = np.ceil(depth * relative_times).clip(1, depth).astype(np.int64)
    drawn[-1] = depth
    powers, draws = np.unique(drawn, return_counts=True)
    return powers, draws * calls / (draws @ powers)


def ml_amplitude_schedule(depth: int, calls: int, _: Rng) -> tuple[Ints, Floats]:
    """Return the Grover power 0, and the depth and its halvings, with equal shots.

    If the depth is a power of two, this is the exponential sequence of Suzuki and others.
    """
    powers = np.append(0, _halvings(depth))
    return powers, _equal_shots(powers, calls)


def _halvings(depth: int) -> Ints:
    """Return ascending powers from 1 to the depth, in which each is half the next, rounded up."""
    divisors = 2 ** np.arange((depth - 1).bit_length(), -1, -1)
    return np.ceil(depth / divisors).astype(np.int64)


def _equal_shots(powers: Ints, calls: int) -> Floats:
    return np.full(len(powers), calls / powers.sum())
