"""The plan of a run, and the way from the classical bits that it measures to counts of outcomes.

A plan is a *form* (which builds the circuits) and its *settings* (the parameter values and the
shots of each run of a circuit). *Copies* are the same circuit side by side on a chip. The *check*
measures the system's qubits, and a shot passes it if they all read 0.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints
from upea.builders.forms.base import Compilation, Form
from upea.errors import InputError, TooLargeError
from upea.evolution.base import Evolution
from upea.formatting import counted
from upea.options import Copies, Switch
from upea.records.schema import Check, Powers, Protocol, Quantity
from upea.records.tables import Counts, Settings
from upea.synthesis.blocks import Stages, decomposed_length, length, with_matrices

# A longer circuit takes minutes and gigabytes to build.
MAX_PLAN_GATES = 1_000_000
# The number of shots for each value of the classical bits, read as an integer.
Histogram = Mapping[int, int]


@dataclass(frozen=True, eq=False)
class Program:
    """One circuit, the plan's `rows` that run it, and a row of `values` for each of those.

    If it holds several circuits side by side, `places` has the qubits of each. `singles` may then
    have those circuits before they were joined, which are far quicker to inspect. Programs of one
    `family` serve the same estimates, so they should run in the same jobs.
    """

    circuit: QuantumCircuit
    rows: Ints
    values: Floats
    places: tuple[tuple[int, ...], ...] = ()
    singles: tuple[QuantumCircuit, ...] = ()
    family: int = 0

    @property
    def copies(self) -> int:
        return len(self.places) or 1


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Run each row's circuit with that row's values, for its `shots`.

    A row is a setting, or with chained rounds all of them at once. Circuits are built when first
    asked for. If `noiseless` and `may_square`, matrices may stand for long repeats. The
    backend's runner adds `twirl` and `decouple` when it transpiles.
    """

    form: Form
    settings: Settings
    noiseless: bool
    check: Check | None = None
    twirl: Switch = False
    decouple: Switch = False
    may_square: bool = True
    # Whether it is transpiled only to judge another plan, and so need not fill a layout.
    is_trial: bool = False
    layout: tuple[int, ...] | None = None
    copies: Copies = 1
    # Whether the copies only mark out the places round which a scan will move its problems.
    shares_chip: bool = False

    def __repr__(self) -> str:
        size = counted(self.protocol.bits, "bit") if self.depth is None else f"depth {self.depth:,}"
        shots, rows = counted(int(self.shots.sum()), "shot"), counted(len(self.shots), "row")
        return (
            f"<Plan: {size}, {counted(self.qubits, 'qubit')}, {shots} in {rows}. "
            "Call bound(row) for a row's circuit.>"
        )

    @property
    def evolution(self) -> Evolution:
        return self.form.evolution

    @property
    def protocol(self) -> Protocol:
        return self.form.protocol

    @cached_property
    def quantity(self) -> Quantity:
        """What is estimated, with the circuits' own error."""
        steps = self.settings.steps
        step_size = float(np.max(self.settings.power / steps)) if steps.all() else 0.0
        return self.evolution.recorded(step_size)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that arose while the circuits' powers of U were built."""
        return self.evolution.warnings(self.depth or 2 ** (self.protocol.bits - 1))

    @property
    def physical_qubits(self) -> tuple[int, ...] | None:
        """The qubits that the problem or the user chose, if either did."""
        return self.form.fixed_layout or self.layout

    @property
    def runs_as_written(self) -> bool:
        """Whether the repeated gates are the device's own, whose errors are to be measured."""
        return self.form.compilation is Compilation.AS_WRITTEN

    @property
    def has_merged_steps(self) -> bool:
        """Whether a transpiler multiplies out the repeats of U. A ladder has barriers instead."""
        return not self.form.is_ladder and self.evolution.is_merged_in_a_register

    @property
    def qubits(self) -> int:
        """The width of the circuits."""
        return self.form.width

    @property
    def largest(self) -> int:
        """The size of the deepest circuit."""
        return int(self.settings.sizes.max())

    @property
    def depth(self) -> int | None:
        """A ladder's largest power."""
        return int(self.settings.power.max()) if self.form.is_ladder else None

    @property
    def mirrored(self) -> bool:
        """Whether the circuits have mirror gates."""
        return bool(self.settings.mirror.any())

    @property
    def shots(self) -> Ints:
        """The shots of each row."""
        return self.settings.shots[:: self.protocol.rounds]

    @property
    def calls(self) -> Ints:
        """How often one shot of each row applies U."""
        if self.form.is_ladder:
            return self.settings.power
        each = self.protocol.rounds * self.evolution.register_calls(self.protocol.bits)
        return np.full(len(self.shots), each)

    @property
    def total_calls(self) -> int:
        """How often all the shots together apply U."""
        return int(self.calls.astype(object) @ self.shots.astype(object))

    @cached_property
    def programs(self) -> tuple[Program, ...]:
        """Each circuit with its rows, the deepest last."""
        numbers = self.settings.circuit[:: self.protocol.rounds]
        rows = (np.flatnonzero(numbers == number) for number in itertools.count())
        stages = (short or long for short, long in zip(self._squared, self._repeated, strict=True))
        return tuple(map(self._program, stages, rows))

    @cached_property
    def template(self) -> Program:
        """The circuit of one step, with every row's values, for a form that repeats a step."""
        check_length(self.device_gates)
        return self._program(self.form.stages(1), np.arange(len(self.shots)))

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
        return "matrix" if any(self._squared) else self.evolution.powers

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """Phases and weights that these circuits cannot tell from the system, without noise."""
        span = max(2**self.protocol.bits * self.protocol.rounds, (self.depth or 0) + 1)
        return self.evolution.spectrum(span)

    @cached_property
    def device_gates(self) -> int:
        """Roughly how many gates the deepest circuit has on a device, without building it."""
        gates = length(self.outline.stages(self.largest), decomposed=True) * self.protocol.rounds
        return gates + decomposed_length(self.evolution.state)

    @property
    def outline(self) -> Form:
        """The form as a device would run it, for counting gates."""
        return replace(self.form, evolution=self.evolution.outline)

    def bound(self, row: int = 0) -> QuantumCircuit:
        """Return a row's circuit, with its values."""
        row = range(len(self.shots))[row]
        program = self.programs[self.settings.circuit[:: self.protocol.rounds][row]]
        return program.circuit.assign_parameters(program.values[program.rows.searchsorted(row)])

    def tally(
        self, rows: Ints, histograms: Sequence[Histogram], copies: int = 1, times: Ints | int = 0
    ) -> Counts:
        """Return the counts of the settings, from each row's histogram of the classical bits."""
        return tally(self.protocol, self.settings, rows, histograms, copies, times)

    @property
    def _only(self) -> Program:
        if len(self.programs) > 1:
            raise InputError(
                f"this plan has {len(self.programs)} circuits, so there is no single one to "
                f"return. Call plan.bound(row), with a row from 0 to {len(self.shots) - 1}, for "
                "the circuit of that run with its angles filled in"
            )
        return self.programs[0]

    @cached_property
    def _repeated(self) -> list[Stages]:
        """The blocks of each circuit, with U repeated."""
        if not self.noiseless:  # refuse at once what would take long even to build
            check_length(self.device_gates)
        first = np.unique(self.settings.circuit, return_index=True)[1]
        sizes = self.settings.sizes[first].tolist()
        return [self.form.stages(size) for size in sizes]

    @cached_property
    def _squared(self) -> list[Stages | None]:
        """The same with long repeats replaced by a power of a matrix, or None where none was."""
        may_square = self.noiseless and self.may_square and not self.runs_as_written
        return [with_matrices(stages) if may_square else None for stages in self._repeated]

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        return self.form.columns(self.settings)

    def _program(self, stages: Stages, rows: Ints) -> Program:
        """Build one circuit, with the table of its parameters' values in these rows."""
        if self.noiseless:
            check_length(length(stages, decomposed=False) * self.protocol.rounds)
        circuit = self.form.circuit(stages, mirror=self.mirrored, check=self.check)
        table = np.array([self._columns[parameter.name][rows] for parameter in circuit.parameters])
        return Program(circuit, rows, table.reshape(-1, len(rows)).T)


def check_length(gates: int) -> None:
    """Refuse a circuit that would take long even to build."""
    if gates > MAX_PLAN_GATES:
        raise TooLargeError(
            f"the circuit would have about {gates:.2g} gates, past the limit of "
            f"{MAX_PLAN_GATES:,}. Use fewer bits or a smaller depth: each bit that you remove "
            "halves the number of gates"
        )


def tally(
    protocol: Protocol,
    settings: Settings,
    rows: Ints,
    histograms: Sequence[Histogram],
    copies: int,
    times: Ints | int = 0,
) -> Counts:
    """Return the counts of each setting's outcomes, from a histogram for each of these rows.

    `times` has the time slice of each histogram. A row is listed once for each of its slices.

    The copies' classical bits are interleaved, so bit n belongs to copy n % copies. Within a copy,
    the outcome of each round comes first, and the remaining bits are those of the check.
    """
    width, rounds = protocol.measured_bits, protocol.rounds
    values = [int(value) for histogram in histograms for value in histogram]
    counts = np.array([count for each in histograms for count in each.values()], np.int64)
    sizes = [len(each) for each in histograms]
    row = np.repeat(rows, sizes)
    time = np.broadcast_to(times, len(sizes)).repeat(sizes)

    bits = _bits_by_copy(values, copies, width)
    digits = bits[..., :width].reshape(len(values), copies, rounds, width // rounds)
    outcomes = digits @ (1 << np.arange(width // rounds))  # indexed [entry, copy, round]
    outcomes = protocol.outcomes_of(outcomes, settings.mirror[row, None, None])
    setting = row[:, None, None] * rounds + np.arange(rounds)
    passed = 1 - bits[..., width:].max(axis=-1, initial=0, keepdims=True)
    copy = np.arange(copies)[:, None]
    columns = setting, outcomes, counts[:, None, None], passed, copy, time[:, None, None]
    return Counts.tally(*(column.ravel() for column in np.broadcast_arrays(*columns)))


def _bits_by_copy(values: list[int], copies: int, width: int) -> Ints:
    """Return the bits of integers of any length, indexed [value, copy, bit of that copy].

    Each copy gets at least `width` bits.
    """
    bits_a_copy = max(width, math.ceil(max(values, default=0).bit_length() / copies))
    total_bits = copies * bits_a_copy
    size = math.ceil(total_bits / 8)
    packed = np.frombuffer(b"".join(x.to_bytes(size, "little") for x in values), np.uint8)
    bits = np.unpackbits(packed.reshape(-1, size), axis=1, count=total_bits, bitorder="little")
    return np.asarray(bits.reshape(len(values), bits_a_copy, copies).transpose(0, 2, 1))
