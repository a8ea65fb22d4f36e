"""What every model of a product formula's error offers: a level's shift, and enough steps."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from upea.errors import InputError
from upea.synthesis.hamiltonians.trotter import MAX_STEPS, ProductFormula

# A shift that is not a rigorous bound is multiplied by this empirical factor.
SAFETY_FACTOR = 1.5
# With long steps the error does not yet follow its power law, so the search for a number of steps
# multiplies that number by no more than this at a time.
_MOST_GROWTH = 8


class Shift(NamedTuple):
    """How far the steps move the state's heaviest level, in H's units.

    If one level dominates the state, `elsewhere` is the largest shift of any level. Otherwise it is
    None, and `heaviest` covers them all. The `kind` is "estimate" if H was diagonalised,
    "perturbative" if perturbation theory was used, and "bound" if only commutators were.
    """

    heaviest: float
    elsewhere: float | None = None
    kind: Literal["bound", "estimate", "perturbative"] = "bound"

    @property
    def source(self) -> str:
        """What the shift rests on, in words."""
        return {
            "bound": "a bound from commutators, which may ask for far more steps than are needed",
            "estimate": "a classical solution of H",
            "perturbative": "perturbation theory around the initial state",
        }[self.kind]


class StepError(ABC):
    """The error of exp(-iH·time) when a product formula makes it in some number of steps."""

    def __init__(self, formula: ProductFormula, time: float) -> None:
        self._formula = formula
        self._time = time
        self._shifts: dict[int, Shift] = {}

    @abstractmethod
    def _shift_for_duration(self, duration: float) -> Shift:
        """Return the shift that steps of this duration cause."""

    def shift(self, steps: int) -> Shift:
        """Return the shift with that many steps."""
        if steps not in self._shifts:
            self._shifts[steps] = self._shift_for_duration(self._time / steps)
        return self._shifts[steps]

    def steps_for(self, tolerance: float) -> int:
        """Return a small number of steps that shifts the heaviest level by at most `tolerance`.

        A formula of order p has an error in proportion to steps^-p, which guides the search.
        """
        steps = 1
        while (error := self.shift(steps).heaviest) > tolerance:
            factor = min((error / tolerance) ** (1 / self._formula.order), _MOST_GROWTH)
            steps = max(steps + 1, int(steps * factor))
            if steps > MAX_STEPS:
                raise InputError(
                    f"a tolerance of {tolerance:.2g} needs over {MAX_STEPS:,} Trotter steps: "
                    "raise the tolerance or the order"
                )
        return steps
