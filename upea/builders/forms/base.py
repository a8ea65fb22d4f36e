"""What the other stages need from a form of circuit.

A *form* turns an evolution into circuits. A *register* has one circuit with a counting qubit for
each bit. A *ladder* has circuits of many depths, each of which gives one bit. A *setting* is one
row of values for a circuit's parameters, such as its random offset, together with its shots.
A *loss* is minus the logarithm of the probability that no error occurs, so losses add up.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints, Rng
from upea.errors import InputError
from upea.evolution.base import Evolution
from upea.options import Choices, Switch
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# The error of a probability depends on its true value, which is unknown. So a forecast under noise
# is for an unfavourable value: this quantile of the error over all values.
UNFAVOURABLE_QUANTILE = 0.75
# A circuit whose size upea chooses is kept to a length that builds and simulates in seconds.
MAX_QUICK_GATES = 8000
# Added to a quantity that may be 0, before dividing by it.
TINY = 1e-300

# The options that set a form's size, such as {"bits": 5} or {"depth": 20}.
Size = dict[str, int]


class Compilation(Enum):
    """How a backend must turn a form's circuits into its own gates."""

    # Each circuit is transpiled as a whole.
    WHOLE = auto()
    # One Trotter step is transpiled, and the result is repeated.
    ONE_STEP = auto()
    # The repeated gates are the device's own, and their errors are what is measured. They must
    # not be transpiled, twirled, decoupled or merged.
    AS_WRITTEN = auto()


class Losses(NamedTuple):
    """The losses that a backend's stated error rates give a circuit."""

    readout: float
    gates: float


class Conditions(NamedTuple):
    """What a form may know about the backend and the run."""

    noiseless: bool = True
    twirled: bool = False
    # This transpiles the deepest circuit of a trial plan. It returns None if no errors are stated.
    losses: Callable[[Form, Settings], Losses | None] = lambda *_: None
    # The start state's expected weight on its heaviest level.
    weight: float = 1.0
    # The depth of the saved ladder that these shots join, if any. It has excluded its own aliases.
    saved_depth: int | None = None
    # The depth that the user gave, if any, as opposed to one that the ranking tries.
    asked_depth: int | None = None


class Forecast(NamedTuple):
    """The errors to expect from a plan: one that more shots shrink, and one that they do not."""

    statistical: float
    systematic: float = 0.0
    # Whether enough signal is left to find the value at all.
    has_signal: bool = True
    # The stated chance of an error-free shot in the deepest circuit.
    fidelity: float | None = None
    # Whether noise may do far more harm than this forecast says.
    is_risky: bool = False
    # In simulations with fewer error-free shots than this, the fit fell well short of the forecast.
    fewest_shots: int = 64
    # Whether more shots shrink the systematic error too, as they do when steps are extrapolated.
    systematic_shrinks: bool = False
    # The chance that the interval will span aliases: distant values that fit the outcomes too.
    alias_chance: float = 0.0
    # The number of noiseless shots of an eigenstate that would show a fringe as clearly.
    clear_shots: float = math.inf

    @property
    def error(self) -> float:
        """The root mean square error."""
        return float(np.hypot(self.statistical, self.systematic))


@dataclass(frozen=True)
class Form(ABC):
    """One way to turn an evolution into circuits."""

    evolution: Evolution
    protocol: Protocol

    name: ClassVar[str]
    is_ladder: ClassVar[bool] = False
    compilation: ClassVar[Compilation] = Compilation.WHOLE
    # Whether its shallow circuits must be read out on the same physical qubits as its deepest.
    calibrates_readout: ClassVar[bool] = False

    # Choosing the form

    @classmethod
    @abstractmethod
    def is_allowed_by(cls, choices: Choices) -> bool:
        """Return whether the user's options leave this form open."""

    @classmethod
    @abstractmethod
    def suits(cls, evolution: Evolution) -> bool:
        """Return whether this form can measure the phase of that evolution."""

    @classmethod
    @abstractmethod
    def of(cls, evolution: Evolution, choices: Choices) -> Self:
        """Return the form for an evolution that it suits. Refuse options that it cannot take."""

    # Choosing its size

    @abstractmethod
    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        """Draw the settings."""

    @abstractmethod
    def forecast(self, settings: Settings, conditions: Conditions) -> Forecast:
        """Predict the error in turns, from the backend's stated noise."""

    def first_size(self, choices: Choices, conditions: Conditions) -> Size:
        """Return where the search for a size starts. An empty dict means the default size."""
        return {}

    @abstractmethod
    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        """Return the sizes next to this one that the search may try."""

    @abstractmethod
    def halved(self, settings: Settings) -> tuple[Form, Settings] | None:
        """Return a run that is about half as deep, if there is one."""

    # Its circuits

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of qubits."""

    @property
    def needs(self) -> dict[str, str]:
        """The operations that not every backend has, each with the error for one that lacks it."""
        return {}

    @property
    def fixed_layout(self) -> tuple[int, ...] | None:
        """The physical qubits, if the problem itself names them."""
        return None

    def check(self, verify: Switch, *, has_gate_errors: bool) -> Check | None:
        """Return which of the system's qubits must end in 0 for a shot to count, if any.

        "state" undoes the state's preparation and checks them all. "work" checks only the work
        qubits. `verify` is the user's option.
        """
        if verify is False or (verify == "auto" and not has_gate_errors):
            return None
        if not self.evolution.quantity.is_fraction:
            return "state"
        if verify is True and self.evolution.quantity.is_from_a_walk:
            raise InputError(
                "the quantum walk of qubitization does not return to its initial state, so there "
                'is nothing to verify: leave out verify with evolution="qubitization"'
            )
        # Grover's start state is no eigenstate, so error-free shots would fail a check on it too.
        if self.evolution.work_qubits:
            return "work"
        return "state" if verify is True else None

    @abstractmethod
    def stages(self, size: int) -> Stages:
        """Return the evolution's blocks for one of the settings' `sizes`, in lists by position."""

    @abstractmethod
    def circuit(self, stages: Stages, *, mirror: bool, check: Check | None) -> QuantumCircuit:
        """Return the circuit. Its parameters are in Rz and Rx gates, which all backends bind."""

    @abstractmethod
    def columns(self, settings: Settings) -> dict[str, Floats]:
        """Return each parameter's value in each row, by the parameter's name."""

    # Its outcomes without noise, for the shortcut that simulates the system alone

    @property
    def shortcut_obstacle(self) -> str | None:
        """What the circuits hold that U's spectrum cannot stand in for, if anything."""
        if self.evolution.powers == "supplied":
            return "supplied powers, which may differ from the true powers of U"
        return self.evolution.shortcut_obstacle

    @abstractmethod
    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        """Draw each shot's outcome from the closed form, given its setting and its level."""

    @abstractmethod
    def on_levels(self, settings: Settings, phases: Floats) -> tuple[Form, Settings]:
        """Return a run on few qubits, in which each setting acts as it would on its own level."""


def information_share(visibility: ArrayLike) -> Floats:
    """Return 1 - √(1 - V²): the share of a fringe's Fisher information left at visibility V.

    That is the mean over a uniformly random offset. It is written so as to be precise at small V.
    """
    squares = np.square(visibility)
    return np.asarray(squares / (1 + np.sqrt(1 - squares)) + TINY)
