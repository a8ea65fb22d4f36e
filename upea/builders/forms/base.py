"""What the other stages need from a form of circuit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints
from upea.options import Choices
from upea.problems.base import Problem
from upea.records.schema import Check, Protocol
from upea.records.tables import Counts, Settings
from upea.synthesis.blocks import Stages

Histogram = Mapping[int, int]
# A fraction is not known yet, so a forecast under noise is for one that fares worse than this
# share of all.
UNLUCKY_SHARE = 0.75


@dataclass(frozen=True)
class Conditions:
    """What a form may know of the backend when it draws its settings.

    `losses` transpiles a trial plan. If errors are stated, it returns minus the logarithm of the
    chance that there is none, in the readout and before it.
    """

    noiseless: bool = True
    twirled: bool = False
    losses: Callable[[Protocol, Settings], tuple[float, float] | None] = lambda *_: None


class Forecast(NamedTuple):
    """The errors in turns to expect: one that more shots shrink, and one that they do not."""

    statistical: float
    systematic: float = 0.0
    has_signal: bool = True


@dataclass(frozen=True)
class Reduced:
    """A small run with the same outcomes. Each of its settings stands for one of `origins`."""

    problem: Problem
    protocol: Protocol
    settings: Settings
    origins: Ints


@dataclass(frozen=True)
class Form(ABC):
    """One way to turn a problem into circuits, and their measured bits into outcomes."""

    protocol: Protocol

    name: ClassVar[str]
    # Whether drawing the settings needs the backend's error rates.
    consults_backend: ClassVar[bool] = False
    # Whether its circuits differ only in how often they repeat the part between two barriers.
    repeats_a_step: ClassVar[bool] = False

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Return whether this form can estimate such a problem."""
        return True

    @classmethod
    @abstractmethod
    def is_asked(cls, choices: Choices) -> bool:
        """Return whether the options ask for this form."""

    @classmethod
    @abstractmethod
    def chosen(cls, problem: Problem, choices: Choices) -> Form:
        """Return the form for these options, or refuse those that it cannot be combined with."""

    @abstractmethod
    def settings(
        self, problem: Problem, choices: Choices, rng: np.random.Generator, conditions: Conditions
    ) -> Settings:
        """Draw the settings."""

    @abstractmethod
    def phase_error(self, settings: Settings) -> float:
        """Return the error in turns that the settings give without noise."""

    @abstractmethod
    def width(self, problem: Problem) -> int:
        """Return the number of qubits, without building anything."""

    @abstractmethod
    def calls(self, problem: Problem, power: int) -> int:
        """Return how often one run of a circuit applies U."""

    @abstractmethod
    def stages(self, problem: Problem, size: int) -> Stages:
        """Return the blocks of the circuit of that size: see `sizes`."""

    @abstractmethod
    def circuit(
        self, problem: Problem, stages: Stages, *, mirror: bool, check: Check | None
    ) -> QuantumCircuit:
        """Return the circuit. Its parameters are in Rz and Rx gates, which all backends bind."""

    @abstractmethod
    def columns(self, problem: Problem, settings: Settings) -> dict[str, Floats]:
        """Return each parameter's value in each row."""

    @abstractmethod
    def ideal_outcomes(
        self, phases: Floats, settings: Settings, setting: Ints, rng: np.random.Generator
    ) -> Ints:
        """Draw what shots of the settings numbered `setting` give, on levels of these phases."""

    @abstractmethod
    def on_levels(
        self, settings: Settings, phases: Floats, weights: Floats, rng: np.random.Generator
    ) -> Reduced:
        """Return the run without its system, whose levels have these phases and weights."""

    def follows_levels(self, problem: Problem) -> bool:
        """Return whether the system's levels are all that decides the outcomes without noise."""
        return problem.powers != "supplied"

    def forecast(self, problem: Problem, settings: Settings, conditions: Conditions) -> Forecast:
        """Predict the error from the backend's stated noise."""
        return Forecast(self.phase_error(settings))

    def shallower(self, settings: Settings) -> tuple[Protocol, Settings] | None:
        """Return a run of this form that is about half as deep, if there is one."""
        return None

    def own_options(self) -> dict[str, Any]:
        """Return the options that give this form and protocol again."""
        return {}

    def resolved(
        self, problem: Problem, settings: Settings, *, noiseless: bool, shortcut: bool
    ) -> Problem:
        """Return the problem with the choices made that depend on the settings."""
        error = self.phase_error(settings)
        return problem.resolved(noiseless=noiseless, phase_error=error, shortcut=shortcut)

    def numbered(self, problem: Problem, settings: Settings) -> Settings:
        """Return the settings with their circuits, where that depends on the resolved problem."""
        return settings

    def sizes(self, settings: Settings) -> Ints:
        """Return the number that each setting's circuit is built for."""
        return settings.power

    def span(self, settings: Settings) -> int:
        """Return a number above all the powers of U that one shot tells apart."""
        return int(2**self.protocol.bits * self.rounds)

    def depth(self, settings: Settings) -> int | None:
        """Return the largest power, for a form whose size is not its bits."""
        return None

    @property
    def rounds(self) -> int:
        """The number of settings that one run of a circuit measures: a row of the plan."""
        return 1

    @property
    def measured_bits(self) -> int:
        """The size of the classical register that holds the outcomes."""
        return self.protocol.bits * self.rounds

    @property
    def needs(self) -> dict[str, str]:
        """The operations that not every backend has, each with the error for one that lacks it."""
        return {}

    def outcomes(self, measured: int, settings: Settings, row: int) -> Iterable[int]:
        """Return the outcome of each of a row's settings, from the register's value."""
        return (measured,)

    def row_shots(self, settings: Settings) -> Ints:
        """Return the shots of each row."""
        return settings.shots[:: self.rounds]

    def row_circuits(self, settings: Settings) -> Ints:
        """Return the number of each row's circuit."""
        return settings.circuit[:: self.rounds]

    def tally(
        self, settings: Settings, rows: Iterable[int], histograms: Sequence[Histogram]
    ) -> Counts:
        """Return the settings' counts, from each row's histogram. Higher bits are the check's."""
        rounds, width = self.rounds, self.measured_bits
        entries = [
            (row * rounds + index, outcome, count, not value >> width)
            for row, histogram in zip(rows, histograms, strict=True)
            for value, count in histogram.items()
            for index, outcome in enumerate(self.outcomes(value % 2**width, settings, row))
        ]
        return Counts.tally(*np.array(entries, np.int64).reshape(-1, 4).T)


def information_share(visibility: ArrayLike) -> Floats:
    """Return the share of its information, over all offsets, that a dimmed fringe keeps."""
    squares = np.square(visibility)
    return np.asarray(squares / (1 + np.sqrt(1 - squares)) + 1e-300)
