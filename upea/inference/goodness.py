"""How well a model fits, and when that is a finding."""

from __future__ import annotations

from dataclasses import dataclass

FALSE_ALARM = 1e-3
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

    @property
    def dispersion(self) -> float:
        """The factor by which a significant discrepancy exceeds chance, or else 1."""
        return self.chi_squared / self.degrees_of_freedom if self.p_value < 0.01 else 1.0
