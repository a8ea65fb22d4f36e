"""The plan of a run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.circuits import Stages, build_circuit, parameter_values, stages_of, width_of
from upea.builders.cost import decomposed_length, length
from upea.errors import InputError
from upea.problems.base import Problem
from upea.record import Counts, Floats, Ints, Powers, Protocol, Settings

MAX_GATES = 1_000_000
MAX_CHAINED_ROUNDS = 1024

Histogram = Mapping[int, int]


@dataclass(frozen=True, eq=False)
class Plan:
    """Run `circuit` with each row of `values`, for that row's `shots`.

    A row is a setting, or with chained rounds all of them at once. The circuit is built when first
    asked for. If `noiseless`, it may hold matrices in place of long repeats.
    """

    problem: Problem
    protocol: Protocol
    settings: Settings
    noiseless: bool

    @property
    def qubits(self) -> int:
        """The width of the circuit."""
        return width_of(self.problem, self.protocol)

    @property
    def mirrored(self) -> bool:
        """Whether the circuit has mirror gates."""
        return bool(self.settings.mirror.any())

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The parametrised circuit, with its measurements."""
        stages = self._shortcut or self._stages
        gates = length(stages, decomposed=not self.noiseless) * max(1, self.protocol.chained_rounds)
        if not self.noiseless:
            gates += decomposed_length(self.problem.preparation())
        if gates > MAX_GATES:
            raise InputError(
                f"the circuit would have about {gates:.2g} gates, past the limit of {MAX_GATES:,}. "
                "Each bit fewer halves it. Or supply the powers of U, or use the exact backend"
            )
        return build_circuit(self.problem, self.protocol, stages, mirror=self.mirrored)

    @cached_property
    def values(self) -> Floats:
        """The parameter values of each row, in the order of `circuit.parameters`."""
        return parameter_values(self.circuit, self.protocol, self.settings)

    @property
    def shots(self) -> Ints:
        """The shots of each row."""
        return row_shots(self.protocol, self.settings)

    @property
    def powers(self) -> Powers:
        """How the circuit makes the powers of U."""
        return "matrix" if self._shortcut else self.problem.powers

    def bound(self, row: int = 0) -> QuantumCircuit:
        """Return the circuit with one row's values."""
        return self.circuit.assign_parameters(self.values[row])

    @cached_property
    def _stages(self) -> Stages:
        return stages_of(self.problem, self.protocol)

    @cached_property
    def _shortcut(self) -> Stages | None:
        return self.problem.shortcut(self._stages) if self.noiseless else None


def row_shots(protocol: Protocol, settings: Settings) -> Ints:
    """Return the shots of each run of the circuit."""
    return settings.shots[:: max(1, protocol.chained_rounds)]


def tally(protocol: Protocol, rows: Iterable[int], histograms: Sequence[Histogram]) -> Counts:
    """Return the counts of the settings, from each row's histogram of the classical register."""
    rounds, mask = max(1, protocol.chained_rounds), 2**protocol.bits - 1
    entries = [
        (row * rounds + index, outcome >> (index * protocol.bits) & mask, count)
        for row, histogram in zip(rows, histograms, strict=True)
        for outcome, count in histogram.items()
        for index in range(rounds)
    ]
    return Counts.tally(*np.array(entries, np.int64).reshape(-1, 3).T)
