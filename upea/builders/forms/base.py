"""What the other stages need from a form of circuit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints, Rng
from upea.evolution.base import Evolution
from upea.options import Choices
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# A fraction is not known yet, so a forecast under noise is for one that fares worse than this
# share of all.
UNLUCKY_SHARE = 0.75
# A circuit whose size upea chooses is kept to a length that builds and simulates in seconds.
MAX_QUICK_GATES = 8000

# Options that set a form's size, such as {"bits": 5}.
Size = dict[str, int]


class Conditions(NamedTuple):
    """What a form may know of the backend.

    `losses` transpiles a trial plan. If errors are stated, it returns minus the logarithm of the
    chance that there is none, in the readout and before it.
    """

    noiseless: bool = True
    twirled: bool = False
    losses: Callable[[Form, Settings], tuple[float, float] | None] = lambda *_: None


class Forecast(NamedTuple):
    """The errors to expect: one that more shots shrink, and one that they do not."""

    statistical: float
    systematic: float = 0.0
    has_signal: bool = True
    # The stated chance of an error-free shot in the deepest circuit.
    fidelity: float | None = None
    # Whether noise may do far more harm than is foreseen.
    is_risky: bool = False
    # With fewer error-free shots, the fit falls well short of this forecast.
    fewest_shots: int = 96
    # Whether more data shrinks the systematic error too, as it fits more of a step's errors.
    shrinks_in_all: bool = False

    @property
    def error(self) -> float:
        """The RMSE."""
        return float(np.hypot(self.statistical, self.systematic))


@dataclass(frozen=True)
class Form(ABC):
    """One way to turn an evolution into circuits."""

    evolution: Evolution
    protocol: Protocol

    name: ClassVar[str]
    # Whether it has circuits of many powers, and no counting register.
    is_ladder: ClassVar[bool] = False

    # Choosing it, and its size

    @classmethod
    @abstractmethod
    def chosen(cls, evolution: Evolution, choices: Choices) -> Form | None:
        """Return the form if the options ask for it. Refuse those that it cannot take."""

    @abstractmethod
    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        """Draw the settings."""

    @abstractmethod
    def forecast(self, settings: Settings, conditions: Conditions) -> Forecast:
        """Predict the error in turns, from the backend's stated noise."""

    def first_size(self, choices: Choices, conditions: Conditions) -> Size:
        """Return where the search for a size starts. Empty means the default."""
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

    @abstractmethod
    def stages(self, size: int) -> Stages:
        """Return the blocks of the circuit for one of the settings' `sizes`."""

    @abstractmethod
    def circuit(self, stages: Stages, *, mirror: bool, check: Check | None) -> QuantumCircuit:
        """Return the circuit. Its parameters are in Rz and Rx gates, which all backends bind."""

    @abstractmethod
    def columns(self, settings: Settings) -> dict[str, Floats]:
        """Return each parameter's value in each row."""

    # Its outcomes without noise

    @abstractmethod
    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        """Draw the outcome of each shot, from its setting and the phase of its level."""

    @abstractmethod
    def on_levels(self, settings: Settings, phases: Floats) -> tuple[Form, Settings]:
        """Return a small run with the outcomes that each setting gives on its own level."""


def information_share(visibility: ArrayLike) -> Floats:
    """Return the share of its information, over all offsets, that a dimmed fringe keeps."""
    squares = np.square(visibility)
    return np.asarray(squares / (1 + np.sqrt(1 - squares)) + 1e-300)
