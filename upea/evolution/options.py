"""The arguments with which a user shapes the evolution of a Hamiltonian."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, get_args

from upea.errors import InputError
from upea.synthesis.hamiltonians.trotter import MAX_STEPS, ORDERS

EvolutionName = Literal["auto", "exact", "trotter", "qubitization"]


@dataclass(frozen=True)
class EvolutionOptions:
    """The arguments of `EnergyProblem` that shape its circuits. Creating this checks them."""

    evolution: EvolutionName
    order: int | None = None
    steps: int | None = None
    tolerance: float | None = None
    taper: bool | Literal["auto"] = "auto"
    extrapolate: bool | Literal["auto"] = "auto"
    reference: bool | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        self._check_each_value()
        self._check_combination()

    def _check_each_value(self) -> None:
        evolution, order, steps, tolerance = self.evolution, self.order, self.steps, self.tolerance
        if evolution not in get_args(EvolutionName):
            raise InputError(
                f"evolution must be auto, exact, trotter or qubitization, not {evolution!r}"
            )
        if order is not None and (not isinstance(order, Integral) or order not in ORDERS):
            raise InputError(f"order must be one of {ORDERS}, not {order!r}")
        if steps is not None and not (isinstance(steps, Integral) and 1 <= steps <= MAX_STEPS):
            raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}, not {steps!r}")
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
            raise InputError(f"tolerance must be a positive number, not {tolerance!r}")
        for name in ("taper", "extrapolate", "reference"):
            value = getattr(self, name)
            if not isinstance(value, bool) and value != "auto":
                raise InputError(f"{name} must be True, False or 'auto', not {value!r}")

    def _check_combination(self) -> None:
        if self.steps is not None and self.tolerance is not None:
            raise InputError(
                "give steps or tolerance, not both: each of them sets the number of Trotter steps"
            )
        if self.extrapolate is True and (self.order not in (None, 2) or self.tolerance is not None):
            raise InputError(
                "extrapolate=True works only with the second-order formula, and chooses its own "
                "step sizes: leave out order and tolerance"
            )
        if self.reference is True and not self._suits_a_reference:
            raise InputError(
                "reference=True chooses its own Trotter steps, always extrapolates and never "
                "tapers: leave out evolution, order, steps, tolerance, taper and extrapolate"
            )
        if not self._allows_formula and self._asks_for_formula:
            name = "exact evolution" if self.evolution == "exact" else self.evolution
            raise InputError(
                "order, steps, tolerance and extrapolate describe Trotter steps, so they do not "
                f'apply to {name}: leave them out, or use evolution="trotter"'
            )

    @property
    def kind(self) -> EvolutionName:
        """The evolution that the options ask for. Any option of a formula implies "trotter"."""
        return "trotter" if self._asks_for_formula else self.evolution

    @property
    def extrapolates(self) -> bool:
        """Whether a ladder should run steps of several sizes, and fit the levels at size 0."""
        if self.extrapolate == "auto":
            return not self._fixes_step_size
        return self.extrapolate

    @property
    def are_default_steps(self) -> bool:
        """Whether the user has said nothing about the order or the size of the Trotter steps."""
        return not self._asks_for_formula and self.extrapolate == "auto"

    @property
    def allows_reference(self) -> bool:
        """Whether the energy may be measured against a reference state, with no control."""
        return self.reference is not False and self._suits_a_reference

    @property
    def _allows_formula(self) -> bool:
        return self.evolution in ("auto", "trotter")

    @property
    def _fixes_step_size(self) -> bool:
        return self.steps is not None or self.tolerance is not None

    @property
    def _suits_a_reference(self) -> bool:
        """Steps with no control are of second order, extrapolated and untapered."""
        return (
            self._allows_formula
            and self.order in (None, 2)
            and self.taper is not True
            and self.extrapolates
            and not self._fixes_step_size
        )

    @property
    def _asks_for_formula(self) -> bool:
        return self.order is not None or self._fixes_step_size or self.extrapolate is True
