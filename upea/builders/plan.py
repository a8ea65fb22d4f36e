"""The plan of a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints
from upea.builders.forms import form_of
from upea.builders.forms.base import Form, Histogram
from upea.errors import InputError, TooLargeError
from upea.options import Switch
from upea.problems.base import Problem
from upea.records.schema import Check, Powers, Protocol
from upea.records.tables import Counts, Settings
from upea.synthesis.blocks import Stages, decomposed_length, length, with_matrices

MAX_PLAN_GATES = 1_000_000


@dataclass(frozen=True, eq=False)
class Program:
    """One circuit, the plan's `rows` that run it, and a row of `values` for each of those."""

    circuit: QuantumCircuit
    rows: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Plan:
    """Run each row's circuit with that row's values, for its `shots`.

    A row is a setting, or with chained rounds all of them at once. Circuits are built when first
    asked for. If `noiseless` and `may_square`, matrices may stand for long repeats. The
    backend's runner adds `twirl` and `decouple` when it transpiles.
    """

    problem: Problem
    protocol: Protocol
    settings: Settings
    noiseless: bool
    check: Check | None = None
    twirl: Switch = False
    decouple: Switch = False
    may_square: bool = True
    # Whether it is transpiled only to judge another plan, and so need not fill a layout.
    is_trial: bool = False

    @cached_property
    def form(self) -> Form:
        """The form of the circuits."""
        return form_of(self.protocol)

    @property
    def qubits(self) -> int:
        """The width of the circuits."""
        return self.form.width(self.problem)

    @property
    def largest(self) -> int:
        """The size of the deepest circuit."""
        return int(self.form.sizes(self.settings).max())

    @property
    def mirrored(self) -> bool:
        """Whether the circuits have mirror gates."""
        return bool(self.settings.mirror.any())

    @property
    def shots(self) -> Ints:
        """The shots of each row."""
        return self.form.row_shots(self.settings)

    @property
    def total_calls(self) -> int:
        """How often all the shots together apply U."""
        powers = self.settings.power[:: self.form.rounds].tolist()
        calls = {power: self.form.calls(self.problem, power) for power in set(powers)}
        return sum(calls[k] * shots for k, shots in zip(powers, self.shots.tolist(), strict=True))

    @cached_property
    def programs(self) -> tuple[Program, ...]:
        """Each circuit with its rows, the deepest last."""
        numbers = self.form.row_circuits(self.settings)
        return tuple(
            self._program(stages, np.flatnonzero(numbers == number))
            for number, stages in enumerate(self._stages)
        )

    @cached_property
    def template(self) -> Program:
        """The circuit of one step, with every row's values, for a form that repeats a step."""
        check_length(self.device_gates)
        return self._program(self.form.stages(self.problem, 1), np.arange(len(self.shots)))

    @property
    def circuit(self) -> QuantumCircuit:
        """The parametrised circuit, with its measurements."""
        return self._only.circuit

    @property
    def values(self) -> Floats:
        """The parameter values of each row, in the order of `circuit.parameters`."""
        return self._only.values

    @property
    def powers(self) -> Powers:
        """How the circuits make the powers of U."""
        return "matrix" if any(self._squared) else self.problem.powers

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """Phases and weights that these circuits cannot tell from the system, without noise."""
        return self.problem.spectrum(self.form.span(self.settings))

    @cached_property
    def device_gates(self) -> int:
        """Roughly how many gates the deepest circuit has on a device, without building it."""
        stages = self.form.stages(self.problem.outlined(), self.largest)
        gates = length(stages, decomposed=True) * self.form.rounds
        return gates + decomposed_length(self.problem.preparation())

    def bound(self, row: int = 0) -> QuantumCircuit:
        """Return a row's circuit, with its values."""
        row = range(len(self.shots))[row]
        program = self.programs[self.form.row_circuits(self.settings)[row]]
        return program.circuit.assign_parameters(program.values[program.rows.searchsorted(row)])

    def tally(self, rows: Iterable[int], histograms: Sequence[Histogram]) -> Counts:
        """Return the counts of the settings, from each row's histogram of the classical bits."""
        return self.form.tally(self.settings, rows, histograms)

    @property
    def _only(self) -> Program:
        if len(self.programs) > 1:
            raise InputError(
                f"this plan has {len(self.programs)} circuits: bound(row) gives each row's"
            )
        return self.programs[0]

    @cached_property
    def _repeated(self) -> list[Stages]:
        if not self.noiseless:  # refuse at once what would take long even to build
            check_length(self.device_gates)
        first = np.unique(self.settings.circuit, return_index=True)[1]
        sizes = self.form.sizes(self.settings)[first].tolist()
        return [self.form.stages(self.problem, size) for size in sizes]

    @cached_property
    def _squared(self) -> list[Stages | None]:
        return [
            with_matrices(stages) if self.noiseless and self.may_square else None
            for stages in self._repeated
        ]

    @property
    def _stages(self) -> list[Stages]:
        return [short or long for short, long in zip(self._squared, self._repeated, strict=True)]

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        return self.form.columns(self.problem, self.settings)

    def _program(self, stages: Stages, rows: Ints) -> Program:
        circuit = self._built(stages)
        table = np.array([self._columns[parameter.name][rows] for parameter in circuit.parameters])
        return Program(circuit, rows, table.reshape(-1, len(rows)).T)

    def _built(self, stages: Stages) -> QuantumCircuit:
        if self.noiseless:
            check_length(length(stages, decomposed=False) * self.form.rounds)
        return self.form.circuit(self.problem, stages, mirror=self.mirrored, check=self.check)


def check_length(gates: int) -> None:
    """Refuse a circuit that would take long even to build."""
    if gates > MAX_PLAN_GATES:
        raise TooLargeError(
            f"the circuit would have about {gates:.2g} gates, past the limit of "
            f"{MAX_PLAN_GATES:,}. Each bit fewer, or half the depth, halves it"
        )
