"""How well a model fits, and when that is a finding."""

from __future__ import annotations

import math
from dataclasses import dataclass

from upea.inference.tails import chi_squared_tail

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
    def of(cls, chi_squared: float, freedom: int, shots: float, asymmetry: float = 0.0) -> Goodness:
        """Return the test of a statistic that follows the chi-squared law if the model holds."""
        misfit = math.sqrt(max(0.0, chi_squared - freedom) / shots)
        return cls(chi_squared, freedom, chi_squared_tail(freedom, chi_squared), misfit, asymmetry)

    @property
    def dispersion(self) -> float:
        """The factor by which the discrepancy exceeds chance, as far as that is significant."""
        # It counts from p = 1e-2, and fully from 1e-4, so that no interval jumps.
        credence = min(max(-math.log10(self.p_value + 1e-300) / 2 - 1, 0), 1)
        return 1 + credence * (self.chi_squared / self.degrees_of_freedom - 1)
