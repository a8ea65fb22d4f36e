"""What the other stages need from a problem."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import FrozenInstanceError
from functools import cached_property, wraps
from typing import Any

import numpy as np

from upea.classical.mixture import Mixture
from upea.classical.moments import Moments
from upea.evolution.base import Evolution, RunContext
from upea.inference.circle import circular_distance, mapped, to_fraction, wrap

# A spectrum that reproduces this many powers of U has its heavy levels to machine precision.
SCORING_SPAN = 2**11
# Smaller weights, and smaller distances between phases, are rounding errors.
_NEGLIGIBLE = 1e-9


class Problem(ABC):
    """What is to be estimated. It cannot be changed, and equal input gives an equal problem."""

    default_bits = 4
    # Shown beside a molecule's result, and never part of it: the energy of the best determinant,
    # and the warning to give if no level as low as the lowest known state is found.
    lowest_determinant: float | None = None
    lower_state: str | None = None
    # What the result should say about how the problem was prepared.
    remarks: tuple[str, ...] = ()
    # If only a ladder can run the problem, the words for the reason, such as "a gap".
    needs_ladder = ""
    # Whether it takes a ladder unless told otherwise, of the depth with the best forecast.
    prefers_ladder = False
    # The words for what would make a problem of this kind fit a device.
    smaller = "fewer gates in U"
    # What is to be estimated, in a few words, for the `repr` of the problem and of its experiment.
    description = "a problem"

    _is_frozen = False

    def __init_subclass__(cls) -> None:
        """Make each instance freeze once the `__init__` of its own class has returned.

        A frozen dataclass would not do, since problems compute their fields from their arguments.
        """
        initialise = cls.__init__

        @wraps(initialise)
        def initialise_and_freeze(self: Problem, *arguments: Any, **keywords: Any) -> None:
            initialise(self, *arguments, **keywords)
            if type(self) is cls:
                self._is_frozen = True

        cls.__init__ = initialise_and_freeze  # type: ignore[method-assign]

    def __init__(self, notes: Iterable[str]) -> None:
        """`notes` are the warnings about the input, which every result repeats."""
        self.notes = tuple(dict.fromkeys(notes))

    @abstractmethod
    def evolution(self, context: RunContext) -> Evolution:
        """Return the default evolution for such a run: the state, and the powers of U."""

    def alternative_evolutions(self, context: RunContext) -> dict[str, Evolution]:
        """Return, by name, any other evolutions that may be ranked against the default."""
        return {}

    def exact_evolution(self) -> Evolution:
        """Return the evolution with no approximation, whose spectrum scores a study."""
        return self.evolution(RunContext())

    def true_value(self) -> float:
        """Return the value of the heaviest level, computed classically, to score a study by."""
        evolution = self.exact_evolution()
        phases, weights = evolution.spectrum(SCORING_SPAN)
        phases, weights = phases[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]
        is_same_level = np.abs(circular_distance(phases[:, None], phases)) < _NEGLIGIBLE
        phase, quantity = phases[np.argmax(is_same_level @ weights)], evolution.quantity
        if quantity.mapping != "linear":
            phase = to_fraction(phase) if quantity.is_fraction else wrap(phase)
        return float(mapped(quantity, phase))

    def mean_energy(self, *, may_simulate: bool) -> float | None:
        """Return the start state's ⟨H⟩, if there is a Hamiltonian and that is quick to find.

        With `may_simulate`, it may come from the state vector, which takes exponential time.
        """
        return None

    @cached_property
    def moments(self) -> Moments | None:
        """The first three moments of the state's energy, if polynomial work finds them."""
        return None

    @cached_property
    def mixture(self) -> Mixture:
        """A guess at how the state is spread over the levels, for forecasts alone."""
        return Mixture()

    def moments_in(self, evolution: Evolution) -> Moments | None:
        """Return `moments` for the state that this evolution starts from."""
        return self.moments if evolution.start is None else evolution.start.moments

    def mixture_in(self, evolution: Evolution) -> Mixture:
        """Return `mixture` for the state that this evolution starts from."""
        return self.mixture if evolution.start is None else evolution.start.mixture

    @property
    def _key(self) -> Hashable:
        """What makes two problems of one class equal. By default that is their quantity."""
        return self.evolution(RunContext()).quantity.model_dump_json()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem) or type(other) is not type(self):
            return NotImplemented
        return (self._key, self.notes) == (other._key, other.notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.description}>"

    def __hash__(self) -> int:
        return hash((type(self), self._key))

    def __setattr__(self, name: str, value: object) -> None:
        if self._is_frozen:
            raise FrozenInstanceError(f"cannot assign to {name}: make a new problem instead")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete {name}: make a new problem instead")
