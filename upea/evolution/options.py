"""How a user asks for a Hamiltonian's evolution."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from upea.errors import InputError
from upea.synthesis.hamiltonians.trotter import MAX_STEPS, ORDERS

EvolutionName = Literal["auto", "exact", "trotter"]


@dataclass(frozen=True)
class EvolutionOptions:
    """The arguments of `EnergyProblem` that shape its circuits, checked."""

    evolution: EvolutionName
    order: int | None = None
    steps: int | None = None
    tolerance: float | None = None
    taper: bool | Literal["auto"] = "auto"
    extrapolate: bool | Literal["auto"] = "auto"
    reference: bool | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        evolution, order, steps, tolerance = self.evolution, self.order, self.steps, self.tolerance
        if evolution not in ("auto", "exact", "trotter"):
            raise InputError(f"evolution must be auto, exact or trotter, not {evolution!r}")
        if order is not None and (not isinstance(order, Integral) or order not in ORDERS):
            raise InputError(f"order must be one of {ORDERS}, not {order!r}")
        if steps is not None and not (isinstance(steps, Integral) and 1 <= steps <= MAX_STEPS):
            raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}, not {steps!r}")
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
            raise InputError(f"tolerance must be a positive number, not {tolerance!r}")
        if steps is not None and tolerance is not None:
            raise InputError("give steps or tolerance, not both")
        for name in ("taper", "extrapolate", "reference"):
            if not isinstance(value := getattr(self, name), bool) and value != "auto":
                raise InputError(f"{name} must be True, False or 'auto', not {value!r}")
        if self.extrapolate is True and (order not in (None, 2) or tolerance is not None):
            raise InputError("extrapolate fits the error of order 2: leave out order and tolerance")
        if self.reference is True and not self._suits_a_reference:
            raise InputError(
                "reference runs Trotter steps of several sizes on every qubit, and extrapolates: "
                "leave out evolution, order, steps, tolerance, taper and extrapolate"
            )
        if evolution == "exact" and self._asks_formula:
            raise InputError(
                "order, steps and tolerance do not apply to exact evolution, nor does extrapolate"
            )

    @property
    def kind(self) -> EvolutionName:
        """The evolution that all the options together ask for."""
        return "trotter" if self._asks_formula else self.evolution

    @property
    def extrapolates(self) -> bool:
        """Whether a ladder of steps is to vary their size."""
        unsized = self.steps is None and self.tolerance is None
        return unsized if self.extrapolate == "auto" else self.extrapolate

    @property
    def may_use_reference(self) -> bool:
        """Whether a reference state is allowed, and not yet settled."""
        return self.reference == "auto" and self._suits_a_reference

    @property
    def _suits_a_reference(self) -> bool:
        is_plain = self.evolution != "exact" and self.order in (None, 2) and self.taper is not True
        return is_plain and self.extrapolates and (self.steps, self.tolerance) == (None, None)

    @property
    def _asks_formula(self) -> bool:
        return (self.order, self.steps, self.tolerance) != (None,) * 3 or self.extrapolate is True
