"""What an analysis found, as plain fields."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

from upea.errors import UpeaWarning
from upea.inference.arithmetic import Arithmetic, Measured, Terms
from upea.inference.components import Component
from upea.inference.copies import Copy
from upea.inference.doubts import LOWEST_MAY_MISLEAD
from upea.inference.fit import Fit
from upea.inference.goodness import Goodness
from upea.records.record import Record
from upea.records.schema import Cost


@dataclass(frozen=True, repr=False)
class Findings(Arithmetic):
    """The fields of an estimate. docs/api.md describes each."""

    value: float
    stderr: float
    interval: tuple[float, float]
    confidence: float
    warnings: tuple[str, ...]
    components: tuple[Component, ...]
    estimator: str
    uncorrected: float
    nearest_integer: int | None
    systematic_error: float
    visibilities: tuple[float, ...] | None
    noise_floor: float
    goodness: Goodness | None
    cost: Cost
    record: Record
    _fit: Fit = field(compare=False)
    kept_share: float | None = None
    total_calls: int = 0
    unresolved_weight: float = 0.0
    _copies: tuple[Copy, ...] = ()

    @property
    def kind(self) -> str:
        """What was estimated: "phase", "count", "amplitude", "energy" and so on."""
        return self.record.quantity.kind

    @property
    def preparations(self) -> int | None:
        """How often a fraction's state was prepared or undone, in all shots."""
        return (
            2 * self.total_calls + self.record.shots if self.record.quantity.is_fraction else None
        )

    @property
    def sampling_preparations(self) -> int | None:
        """The most that plain sampling would need for the same error, without noise."""
        quantity = self.record.quantity
        if not (quantity.is_fraction and quantity.scale and self.stderr) or quantity.curve:
            return None
        share = min(max((self.value - quantity.shift) / quantity.scale, 0), 1)
        return max(1, round(share * (1 - share) * (quantity.scale / self.stderr) ** 2))

    @property
    def _sum(self) -> tuple[Terms, float]:
        return ((1.0, Measured.of(self, self.systematic_error, self.warnings, self.record)),), 0.0

    @property
    def lowest(self) -> Component:
        """The lowest significant level: the ground state, if the state overlaps it enough."""
        for text in self.warnings:
            if text.startswith(LOWEST_MAY_MISLEAD):
                warnings.warn(text, UpeaWarning, stacklevel=2)
        return min(self.components, key=lambda component: component.value)
