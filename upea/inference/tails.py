"""The two tails that every analysis needs. Loading SciPy's takes longer than a small job."""

from __future__ import annotations

import math
from statistics import NormalDist


def normal_reach(confidence: float) -> float:
    """Return how many standard deviations each way hold that share of a normal distribution."""
    return -NormalDist().inv_cdf((1 - confidence) / 2)


def chi_squared_tail(freedom: int, value: float) -> float:
    """Return the chance of exceeding `value`, a finite sum for whole degrees of freedom."""
    if value <= 0:
        return 1.0
    half, odd = value / 2, freedom % 2
    powers = (index + odd / 2 for index in range(freedom // 2))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(1.0, odd * math.erfc(math.sqrt(half)) + sum(terms))
