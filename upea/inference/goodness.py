"""How well a model fits, and the two tails behind that. SciPy's load slower than a small job."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

FALSE_ALARM = 1e-3
# A calibration may be stale, and the device this many times worse than it states.
STALENESS = 3
# With fewer shots, the noise terms are more than the data can fix.
MIN_SHOTS_TO_FIT = 32


@dataclass(frozen=True)
class Goodness:
    """How well the model fits. `misfit` is the size of the discrepancy, Cohen's w."""

    chi_squared: float
    degrees_of_freedom: int
    p_value: float
    misfit: float
    asymmetry: float

    @classmethod
    def of(cls, chi_squared: float, freedom: int, shots: float, asymmetry: float = 0.0) -> Self:
        """Return the test of a statistic that follows the chi-squared law if the model holds."""
        misfit = math.sqrt(max(0.0, chi_squared - freedom) / shots)
        return cls(chi_squared, freedom, chi_squared_tail(freedom, chi_squared), misfit, asymmetry)

    @property
    def dispersion(self) -> float:
        """The factor by which the discrepancy exceeds chance, as far as that is significant."""
        # It counts from p = 1e-2, and fully from 1e-4, so that no interval jumps.
        credence = min(max(-math.log10(self.p_value + 1e-300) / 2 - 1, 0), 1)
        return 1 + credence * (self.chi_squared / self.degrees_of_freedom - 1)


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
