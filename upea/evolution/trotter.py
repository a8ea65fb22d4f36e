"""The one kind of value for Trotter steps: their gates, their control and their error model.

`product_formula.py`, `network.py` and `layers.py` each build a `TrotterSteps` from a different
arrangement of gates.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.classical.step_error import StepError
from upea.evolution.base import Control, Evolution, StepSizes
from upea.records.schema import Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block

# A symmetric step of size s shifts a level by c₂s² + c₄s⁴ + c₆s⁶ + …. These are the powers kept.
ERROR_ORDERS = np.array([2, 4, 6])


class StepGates(ABC):
    """The gates of a Trotter step. See `Evolution` for the members that it has too."""

    @abstractmethod
    def blocks(self, size: int, control: Control) -> list[Block]: ...

    @property
    @abstractmethod
    def fingerprint(self) -> str: ...

    @abstractmethod
    def steps_in_one_power(self, step_size: float) -> int:
        """Return how many steps make one U, if the settings chose steps of that size."""

    @property
    def step_sizes(self) -> StepSizes | None:
        return None

    @property
    def cost_remarks(self) -> tuple[str, ...]:
        return ()

    def angles(self, settings: Settings) -> dict[str, Floats]:
        return {}

    def spectrum(self, span: int) -> tuple[Floats, Floats] | None:
        """Return the spectrum of U, or None if U changes with the size of the step."""
        return None

    @property
    def outline(self) -> StepGates:
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class VariableStep(StepGates):
    """A step whose size is a parameter, so that one circuit serves every power for n steps.

    The circuit is `entering`, then `step` n times, then `leaving`. The first two must end in a
    barrier, which keeps a transpiler from merging the steps and marks where each one starts.
    """

    entering: QuantumCircuit
    step: QuantumCircuit
    leaving: QuantumCircuit
    sizes: StepSizes
    # Gives the value of each of the three circuits' parameters, for every setting.
    parameter_values: Callable[[Settings], dict[str, Floats]]
    identity: str

    def blocks(self, size: int, control: Control) -> list[Block]:
        return [Block(self.entering, (0,)), Block(self.step, (0,), size), Block(self.leaving, (0,))]

    @property
    def fingerprint(self) -> str:
        return self.identity

    def steps_in_one_power(self, step_size: float) -> int:
        """Only steps under `Control.REVERSAL` have a fixed size, and each of them counts twice."""
        return round(2 / step_size) if step_size else 0

    @property
    def step_sizes(self) -> StepSizes:
        return self.sizes

    def angles(self, settings: Settings) -> dict[str, Floats]:
        return self.parameter_values(settings)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrotterSteps(Evolution):
    """exp(-iHt) approximated by repeating a short step."""

    gates: StepGates
    # How far the steps shift a level. It is None if the fit removes the shift by extrapolation.
    error_model: StepError | None

    def blocks(self, size: int, control: Control) -> list[Block]:
        return self.gates.blocks(size, control)

    @property
    def step_sizes(self) -> StepSizes | None:
        return self.gates.step_sizes

    def angles(self, settings: Settings) -> dict[str, Floats]:
        return self.gates.angles(settings)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return self.gates.spectrum(span) or super().spectrum(span)

    @property
    def fingerprint(self) -> str:
        return self.gates.fingerprint

    def recorded(self, step_size: float = 0.0) -> Quantity:
        quantity = super().recorded(step_size)
        if self.error_model is None:
            return quantity
        steps = self.gates.steps_in_one_power(step_size)
        if not steps:
            return quantity
        shift = self.error_model.shift(steps)
        return quantity.model_copy(
            update={
                "trotter_steps": steps,
                "systematic_error": shift.heaviest,
                "systematic_elsewhere": shift.elsewhere,
                "systematic_kind": shift.kind,
            }
        )

    @property
    def cost_remarks(self) -> tuple[str, ...]:
        return self.gates.cost_remarks

    @property
    def outline(self) -> Evolution:
        return replace(self, gates=self.gates.outline)
