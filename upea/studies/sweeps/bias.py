"""The rms bias of a method over true values, with the sampling noise taken out.

The bias at a true value x is b(x), the mean error of many runs at that x. The rms bias is the root
of the mean of b(x)² over x. The mean of b(x) itself can vanish for a badly biased method, such as
textbook phase estimation, whose bias changes sign within every bin of its register.

The square of a mean error overstates b² by the variance of that mean. Both estimates here avoid
this by multiplying only the errors of different trials, whose noise is independent. An estimate of
the mean square can therefore be negative, and its root is then reported as 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance

# With fewer trials at random true values, neighbouring ones lie too far apart to share their bias.
# At this number, the rms bias of a sawtooth is understated by about 5%.
MIN_RANDOM_TRIALS = 20
# Up to this many standard errors from 0, the root is exactly as significant as the mean square.
_SIGNIFICANT_STDERRS = 3


class Measured(NamedTuple):
    """An estimate and its standard error."""

    value: float
    stderr: float


def rms_bias_at_fixed_values(errors: Sequence[Floats]) -> Measured:
    """Return the rms bias over some true values, from an array of the trials' errors at each.

    For a mean error m with the variance v, m² - v estimates b² without bias, and has the variance
    4b²v + 2v².
    """
    variances = np.array([each.var(ddof=1) / len(each) for each in errors])
    squares = np.array([each.mean() for each in errors]) ** 2 - variances
    variance_of_sum = 4 * max(squares @ variances, 0) + 2 * variances @ variances
    return _root(Measured(squares.mean(), math.sqrt(variance_of_sum) / len(errors)))


def rms_bias_at_random_values(errors: Floats, phases: Floats, bins: int) -> Measured:
    """Return the rms bias from trials that each had a true phase of their own, or NaN if too few.

    Trials with similar phases have nearly the same bias, so the product of their errors estimates
    b². The bias of a method that divides a turn into `bins` bins repeats from bin to bin, and may
    vary too fast for the trials to follow. So they are put in order twice, by their phase and by
    their position within a bin, and the larger result is taken. A bias that is smooth in neither
    order is understated.
    """
    if len(errors) < MIN_RANDOM_TRIALS:
        return Measured(math.nan, math.nan)
    # The position runs from -1/2 to 1/2, so that the jump of a rounding error lies at its ends.
    orders = np.argsort(phases), np.argsort(circular_distance(bins * phases))
    return _root(max(_mean_product_of_neighbours(errors[order]) for order in orders))


def _mean_product_of_neighbours(errors: Floats) -> Measured:
    """Return the mean product of each error and the next.

    Adjacent products share a trial, which correlates them. Their covariance is taken in excess of
    that of products two apart, which share no trial but have nearly the same bias.
    """
    products = errors[:-1] * errors[1:]
    centred = products - products.mean()
    covariance = np.mean(centred[:-1] * centred[1:]) - np.mean(centred[:-2] * centred[2:])
    variance = products.var(ddof=1) + 2 * max(covariance, 0)
    return Measured(products.mean(), math.sqrt(variance / len(products)))


def _root(square: Measured) -> Measured:
    """Return the root r of an estimated mean square, whose standard error is s.

    Far from 0, the error of r is s/2r. Near 0 that would double the apparent significance of mere
    noise, so the error grows smoothly to s/r. At r = 0 it is √s, the least bias that would show.
    """
    root = math.sqrt(max(square.value, 0))
    if not square.stderr:
        return Measured(root, 0.0)
    lowest_root = math.sqrt(max(square.value - _SIGNIFICANT_STDERRS * square.stderr, 0))
    return Measured(root, square.stderr / max(root + lowest_root, math.sqrt(square.stderr)))
