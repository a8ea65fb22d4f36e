"""The plan of a run, and the way from its rows' classical bits to outcomes."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints
from upea.builders.forms.base import Form
from upea.errors import InputError, TooLargeError
from upea.evolution.base import Evolution
from upea.options import Copies, Switch
from upea.records.schema import Check, Powers, Protocol, Quantity
from upea.records.tables import Counts, Settings
from upea.synthesis.blocks import Stages, decomposed_length, length, with_matrices

MAX_PLAN_GATES = 1_000_000
Histogram = Mapping[int, int]


@dataclass(frozen=True, eq=False)
class Program:
    """One circuit, the plan's `rows` that run it, and a row of `values` for each of those.

    If it holds several circuits side by side, `places` has the qubits of each.
    """

    circuit: QuantumCircuit
    rows: Ints
    values: Floats
    places: tuple[tuple[int, ...], ...] = ()

    @property
    def copies(self) -> int:
        return len(self.places) or 1


@dataclass(frozen=True, eq=False)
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

    def tally(self, rows: Ints, histograms: Sequence[Histogram], copies: int = 1) -> Counts:
        """Return the counts of the settings, from each row's histogram of the classical bits."""
        return tally(self.protocol, self.settings, rows, histograms, copies)

    @property
    def _only(self) -> Program:
        if len(self.programs) > 1:
            raise InputError(f"this plan has {len(self.programs)} circuits: use bound(row)")
        return self.programs[0]

    @cached_property
    def _repeated(self) -> list[Stages]:
        if not self.noiseless:  # refuse at once what would take long even to build
            check_length(self.device_gates)
        first = np.unique(self.settings.circuit, return_index=True)[1]
        sizes = self.settings.sizes[first].tolist()
        return [self.form.stages(size) for size in sizes]

    @cached_property
    def _squared(self) -> list[Stages | None]:
        may_square = self.noiseless and self.may_square
        return [with_matrices(stages) if may_square else None for stages in self._repeated]

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        return self.form.columns(self.settings)

    def _program(self, stages: Stages, rows: Ints) -> Program:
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
            f"{MAX_PLAN_GATES:,}. Each bit fewer, or half the depth, halves it"
        )


def tally(
    protocol: Protocol, settings: Settings, rows: Ints, histograms: Sequence[Histogram], copies: int
) -> Counts:
    """Return the settings' counts, from each row's histogram.

    Higher bits are the check's. Copies take the bits in turn, so bit n is of copy n % copies.
    """
    width, rounds, readout = protocol.measured_bits, protocol.rounds, protocol.readout
    values = [int(value) for histogram in histograms for value in histogram]
    counts = np.array([count for each in histograms for count in each.values()], np.int64)
    row = np.repeat(rows, [len(each) for each in histograms])
    length = copies * max(width, -(-max(values, default=0).bit_length() // copies))
    size = -(-length // 8)
    packed = np.frombuffer(b"".join(x.to_bytes(size, "little") for x in values), np.uint8)
    bits = np.unpackbits(packed.reshape(-1, size), axis=1, count=length, bitorder="little")
    bits = bits.reshape(len(values), length // copies, copies).transpose(0, 2, 1)
    digits = bits[..., :width].reshape(len(values), copies, rounds, width // rounds)
    outcomes = digits @ (1 << np.arange(width // rounds))  # indexed [entry, copy, round]
    if readout is not None:  # a mirrored row reads every bit flipped
        flips = (2**width - 1) * settings.mirror[row, None, None]
        outcomes = np.isin(outcomes ^ flips, readout.good).astype(np.int64)
    setting = row[:, None, None] * rounds + np.arange(rounds)
    passed = 1 - bits[..., width:].max(axis=-1, initial=0, keepdims=True)
    columns = setting, outcomes, counts[:, None, None], passed, np.arange(copies)[:, None]
    return Counts.tally(*(column.ravel() for column in np.broadcast_arrays(*columns)))
