"""What an analysis found, as plain fields."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

from upea.errors import UpeaWarning
from upea.inference.goodness import Goodness
from upea.inference.messages import LOWEST_MAY_MISLEAD
from upea.inference.pictures import Fringes, Outcomes
from upea.records.record import Record
from upea.records.schema import Cost


@dataclass(frozen=True)
class Component:
    """One level, and the state's weight on it. If `blended`, it stands for several close levels."""

    value: float
    stderr: float
    interval: tuple[float, float]
    weight: float
    blended: bool = False


@dataclass(frozen=True)
class Values:
    """Components, heaviest first. `allowance` is the first one's, and is in its interval."""

    components: tuple[Component, ...]
    uncorrected: float
    allowance: float
    warnings: tuple[str, ...]
    nearest_integer: int | None = None


@dataclass(frozen=True)
class Reading:
    """What one kind of analysis makes of a record. `picture` takes the estimate's value."""

    values: Values
    estimator: str
    method: str
    size: str
    total_calls: int
    goodness: Goodness | None
    picture: Callable[[float], Outcomes | Fringes]
    verified: bool = False
    visibilities: tuple[float, ...] | None = None
    noise_floor: float = 0.0
    unresolved_weight: float = 0.0
    allowance_name: str = "noise allowance"


@dataclass(frozen=True, repr=False)
class Findings:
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
    _reading: Reading = field(compare=False)
    kept_share: float | None = None
    total_calls: int = 0
    unresolved_weight: float = 0.0

    @property
    def kind(self) -> str:
        """What was estimated: "phase", "count", "amplitude" or "energy"."""
        return self.record.quantity.kind

    @property
    def lowest(self) -> Component:
        """The lowest significant level: the ground state, if the state overlaps it enough."""
        for text in self.warnings:
            if text.startswith(LOWEST_MAY_MISLEAD):
                warnings.warn(text, UpeaWarning, stacklevel=2)
        return min(self.components, key=lambda component: component.value)
