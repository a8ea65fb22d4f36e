"""The chi-squared test of a fitted model, and thresholds that all kinds of fit share.

The normal quantile and the chi-squared tail are computed here because importing SciPy's versions
takes longer than a small analysis does.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

from upea.formatting import counted

# The significance level of the tests that lead to a warning: each gives a false alarm in about this
# share of runs. It is small because every analysis makes several such tests.
FALSE_ALARM = 1e-3
# A calibration may be out of date, so fits allow for error rates up to this many times the stated
# ones. An empirical choice: a larger factor would let extra eigenvalues pass for noise.
MAX_ERROR_RATE_FACTOR = 3
# With fewer shots, the data cannot determine the noise parameters, so they are not fitted and the
# model is not tested. An empirical choice.
MIN_SHOTS_TO_FIT = 32


@dataclass(frozen=True, repr=False)
class Goodness:
    """The result of a chi-squared test of the fitted model against the measured outcomes.

    Attributes:
        chi_squared: This is the test statistic χ².
        degrees_of_freedom: This is the number f of degrees of freedom. If the model is right, χ² is
            about f.
        p_value: This is the probability of a χ² at least this large, if the model is right. A very
            small value means that the model fits badly.
        misfit: This is the effect size, Cohen's w = √(max(0, χ² - f) / shots). Unlike the p-value,
            it measures the discrepancy independently of the number of shots.
        asymmetry: For a counting register, this is the χ² per degree of freedom of the difference
            between the residuals on the two sides of the peak. It is about 1 if they are symmetric,
            and 0 where it is not computed.
    """

    chi_squared: float
    degrees_of_freedom: int
    p_value: float
    misfit: float
    asymmetry: float

    @classmethod
    def of(cls, chi_squared: float, freedom: int, shots: float, asymmetry: float = 0.0) -> Self:
        """Return the test's result for a statistic with `freedom` degrees of freedom."""
        misfit = math.sqrt(max(0.0, chi_squared - freedom) / shots)
        return cls(chi_squared, freedom, chi_squared_tail(freedom, chi_squared), misfit, asymmetry)

    def __repr__(self) -> str:
        return f"<Goodness of fit: {self._in_words}, misfit {self.misfit:.2g}>"

    @property
    def _in_words(self) -> str:
        """The statistic, its degrees of freedom and its p-value, in words."""
        freedom = f"{counted(self.degrees_of_freedom, 'degree')} of freedom"
        return f"chi-squared {self.chi_squared:.1f} on {freedom}, p = {self.p_value:.2g}"

    @property
    def dispersion(self) -> float:
        """The overdispersion factor by which to multiply variances: χ²/f if the fit is bad, or 1.

        It is 1 for p ≥ 1e-2 and χ²/f for p ≤ 1e-4. In between it is interpolated linearly in log p,
        so that an interval does not jump when p crosses a threshold.
        """
        decades = -math.log10(self.p_value + 1e-300)
        share_applied = min(max(decades / 2 - 1, 0), 1)
        return 1 + share_applied * (self.chi_squared / self.degrees_of_freedom - 1)


def normal_half_width(confidence: float) -> float:
    """Return the z for which a standard normal has P(|Z| < z) = `confidence`: 1.96 for 0.95."""
    return -NormalDist().inv_cdf((1 - confidence) / 2)


def chi_squared_tail(freedom: int, value: float) -> float:
    """Return P(χ² > `value`) for an integer number of degrees of freedom.

    With h = value/2, this is the finite sum Σ exp(-h)·h^p / Γ(p + 1) over p < freedom/2. If
    `freedom` is even, p = 0, 1, 2, ... If it is odd, p = 1/2, 3/2, ..., and erfc(√h) is added.
    """
    if value <= 0:
        return 1.0
    half = value / 2
    is_odd = freedom % 2 == 1
    first_power = 0.5 if is_odd else 0.0
    powers = (first_power + index for index in range(freedom // 2))
    tail = sum(math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    if is_odd:
        tail += math.erfc(math.sqrt(half))
    return min(1.0, float(tail))
