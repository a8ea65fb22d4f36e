"""What a device does to a circuit: exact steps, and the places where a fault may strike.

Gates have Aer's errors: relaxation, and as much depolarising as makes up the stated error. Each
fault has a chance that does not depend on the state, so a shot's faults can be drawn in advance.
"""

import cmath
import math
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Parameter
from qiskit.circuit.library import HGate, RYGate, SXGate, XGate
from qiskit.transpiler import Target

from upea.arrays import Complexes, Floats, Ints
from upea.execution.devices import scheduling
from upea.execution.devices.fidelity import coupled_pairs
from upea.execution.devices.scheduling import Event
from upea.execution.simulators.hidden import HiddenErrors
from upea.synthesis.controls import Qubits, connected_groups

ONE_QUBIT, DIAGONAL_STEP, ANGLE, PAIR_PHASE, TWO_QUBIT, MEASURE, RESET = range(7)
PAULI, PAULI_PAIR, DECAY, LEAK = range(4)
ALWAYS = -1

_H, _X, _SX = HGate().to_matrix(), XGate().to_matrix(), SXGate().to_matrix()
# Gates with parameters, as fixed matrices and turns about Z by the parameter of that number.
_TURNS: dict[str, list[Any]] = {
    **dict.fromkeys(("rz", "p", "u1"), [0]),  # noqa: RUF024
    **dict.fromkeys(("u", "u3"), [2, _SX, 0, _SX.conj(), 1]),  # noqa: RUF024
    "rx": [_H, 0, _H],
    "ry": [_SX, 0, _SX.conj()],
    "r": [_X, 1, _X, _H, 0, _H, 1],
    "u2": [1, RYGate(np.pi / 2).to_matrix(), 0],
}
_PULSE_ANGLES = {"sx": math.pi / 2, "x": math.pi}
_NEARLY_CERTAIN = 1 - 1e-12


class NoisySteps(NamedTuple):
    """A group of a circuit's qubits, renumbered, and what is done to them, as arrays.

    A step is (kind, qubit, other qubit, index, condition). Its index is that of a matrix, a
    parameter or a classical bit, and a condition is twice a bit's number plus the value it needs.
    A fault is (the step it precedes, kind, qubit, other qubit), and its `sizes` are its chance
    and, for a decay, the chance of a jump from 1 and the factor on 1 without one. `reads` holds
    (qubit, bit) for the last measurements, and `misreads` the chance that each bit is wrong.
    Where detunings wander, each of `waits` is a further parameter: (device qubit, seconds).
    `neighbours` are the pairs of bits that are read from coupled qubits. `bits` has the
    circuit's number for each of the group's bits.
    """

    qubits: int
    steps: Ints
    matrices: Complexes
    faults: Ints
    sizes: Floats
    reads: Ints
    misreads: Floats
    waits: Floats
    neighbours: Ints
    bits: Ints


def noisy_steps(
    circuit: QuantumCircuit, target: Target, hidden: HiddenErrors, scale: float
) -> list[NoisySteps]:
    """Return what the device does to each group of qubits that interacts with no other."""
    events = [event for event in scheduling.timeline(circuit, target) if event.name != "delay"]
    events.sort(key=lambda event: event.start)
    last = {qubit: event for event in events for qubit in event.qubits}
    links = {event.holds for event in events}
    links.update(pair for pair in coupled_pairs(target) if last.keys() >= set(pair))
    columns = {parameter: index for index, parameter in enumerate(circuit.parameters)}
    groups = [_Writer(each, columns, target, hidden, scale) for each in connected_groups(links)]
    writers = {qubit: writer for writer in groups for qubit in writer.qubits}
    last_decision = max((e.start for e in events if e.name == "if_else"), default=-math.inf)
    for event in events:
        final = last[event.qubits[0]] is event and event.end > last_decision
        writers[event.qubits[0]].write(event, final=final)
    return [writer.finish(circuit) for writer in groups]


class _Writer:
    def __init__(
        self,
        qubits: list[int],
        columns: dict[Parameter, int],
        target: Target,
        hidden: HiddenErrors,
        scale: float,
    ) -> None:
        self.qubits, self._target, self._hidden, self._scale = qubits, target, hidden, scale
        self._tick = scheduling.tick_of(target)
        self._place = {qubit: index for index, qubit in enumerate(qubits)}
        self._column = columns
        self._bit: dict[Clbit, int] = defaultdict(lambda: len(self._bit))
        pairs = [pair for pair in hidden.couplings if self._place.keys() >= set(pair)]
        self._pairs = {qubit: [pair for pair in pairs if qubit in pair] for qubit in self._place}
        self._steps: list[tuple[int, ...]] = []
        self._matrices: dict[tuple[complex, ...], int] = {}
        self._faults: list[tuple[int, ...]] = []
        self._sizes: list[tuple[float, float, float]] = []
        self._reads: list[tuple[int, int]] = []
        self._waits: list[tuple[int, float]] = []
        self._misreads = dict[int, float]()
        # The ticks up to which each qubit has decayed, and each qubit or pair has drifted.
        self._decayed: dict[int, int] = {}
        self._drifted: dict[Any, int] = {}
        self._pulse_ends: dict[int, int] = {}
        self._scrambling = cache(self._scrambling_chance)
        self._losses = cache(self._decay_losses)
        self._lifetimes = scheduling.lifetimes(target)

    def write(self, event: Event, *, final: bool) -> None:
        name, qubits, item = event.name, event.qubits, event.item
        if name == "rz":  # which takes no time and has no error, and is half of all gates
            self._turn(qubits, item.params[0], ALWAYS)
            return
        for qubit in qubits:
            self._decay(qubit, event.start)
            if name not in scheduling.DIAGONAL and not (final and name in scheduling.MEASUREMENTS):
                self._drift(qubit, event)
        if name in scheduling.MEASUREMENTS:
            bit = self._bit[item.clbits[0]]
            error = scheduling.stated(self._target, name, qubits, "error") or 0
            self._misreads[bit] = min(1.0, error * self._scale_on(qubits))
            self._decayed[qubits[0]] = event.end  # decay while it is read is in the stated error
            if final:
                self._reads.append((self._place[qubits[0]], bit))
            else:
                self._step(MEASURE, qubits, bit)
        elif name == "reset":
            self._step(RESET, qubits, 0)
        elif name == "if_else":
            bit, value = item.operation.condition
            self._block(item.operation.blocks[0], qubits, 2 * self._bit[bit] + value)
        else:
            self._gate(item, qubits, ALWAYS)
            if chance := self._scrambling(name, qubits):
                self._fault(PAULI if len(qubits) == 1 else PAULI_PAIR, qubits, chance)
            pair = tuple(sorted(qubits))
            if len(pair) == 2 and self._hidden.leakage:
                self._fault(LEAK, qubits, self._hidden.leakage)
            if pair in self._hidden.gate_phases:
                first, second, both = self._hidden.gate_phases[pair]
                self._phase(pair[:1], first)
                self._phase(pair[1:], second)
                self._phase(pair, both)

    def finish(self, circuit: QuantumCircuit) -> NoisySteps:
        matrices = np.zeros((len(self._matrices), 16), complex)
        for entries, row in self._matrices.items():
            matrices[row, : len(entries)] = entries
        bit_of = {self.qubits[place]: bit for place, bit in self._reads}
        pairs = [pair for pair in coupled_pairs(self._target) if bit_of.keys() >= set(pair)]
        return NoisySteps(
            len(self._place),
            np.array(self._steps, np.int64).reshape(-1, 5),
            matrices,
            np.array(self._faults, np.int64).reshape(-1, 4),
            np.array(self._sizes, float).reshape(-1, 3),
            np.array(self._reads, np.int64).reshape(-1, 2),
            np.array([self._misreads.get(bit, 0.0) for bit in self._bit.values()]),
            np.array(self._waits, float).reshape(-1, 2),
            np.array([[bit_of[qubit] for qubit in pair] for pair in pairs], np.int64).reshape(
                -1, 2
            ),
            np.array([circuit.find_bit(bit).index for bit in self._bit], np.int64),
        )

    def _block(self, block: QuantumCircuit, qubits: Qubits, condition: int) -> None:
        for item in block.data:
            inner = tuple(qubits[block.find_bit(qubit).index] for qubit in item.qubits)
            self._gate(item, inner, condition)

    def _gate(self, item: CircuitInstruction, qubits: Qubits, condition: int) -> None:
        if len(qubits) > 2:
            self._block(item.operation.definition, qubits, condition)
        elif item.name == "cz":
            self._phase(qubits, np.pi, condition)
        elif item.name == "rz" or item.is_parameterized():
            for part in _TURNS[item.name]:
                if not isinstance(part, int):
                    self._matrix(ONE_QUBIT, qubits, part.ravel(), condition)
                else:
                    self._turn(qubits, item.params[part], condition)
        elif item.name in _PULSE_ANGLES:
            angle = _PULSE_ANGLES[item.name] * (1 + self._hidden.pulse_errors.get(qubits[0], 0))
            stay, flip = math.cos(angle / 2), -1j * math.sin(angle / 2)
            self._matrix(ONE_QUBIT, qubits, (stay, flip, flip, stay), condition)
        else:
            kind = ONE_QUBIT if len(qubits) == 1 else TWO_QUBIT
            self._matrix(kind, qubits, item.matrix.ravel(), condition)

    def _turn(self, qubits: Qubits, angle: Parameter | float, condition: int) -> None:
        if isinstance(angle, Parameter):
            self._step(ANGLE, qubits, self._column[angle], condition)
        else:
            self._phase(qubits, float(angle), condition)

    def _phase(self, qubits: Qubits, angle: float, condition: int = ALWAYS) -> None:
        """Turn the part of the state in which all of `qubits` are 1."""
        if angle:
            kind = DIAGONAL_STEP if len(qubits) == 1 else PAIR_PHASE
            self._matrix(kind, qubits, [cmath.exp(1j * angle)], condition)

    def _matrix(self, kind: int, qubits: Qubits, entries: Any, condition: int) -> None:
        index = self._matrices.setdefault(tuple(entries), len(self._matrices))
        self._step(kind, qubits, index, condition)

    def _step(self, kind: int, qubits: Qubits, index: int, condition: int = ALWAYS) -> None:
        first, second = self._place[qubits[0]], self._place[qubits[-1]]
        self._steps.append((kind, first, second, index, condition))

    def _fault(
        self, kind: int, qubits: Qubits, chance: float, jump: float = 0, factor: float = 0
    ) -> None:
        first, second = self._place[qubits[0]], self._place[qubits[-1]]
        self._faults.append((len(self._steps), kind, first, second))
        self._sizes.append((min(chance, _NEARLY_CERTAIN), jump, factor))

    def _drift(self, qubit: int, event: Event) -> None:
        """Write the phases gathered so far, before a gate that they do not commute with."""
        rates: dict[Any, float] = {(qubit,): self._hidden.detunings[qubit]}
        # Short pulses that touch count as one for the couplings, which cost far more to apply.
        if self._pulse_ends.get(qubit) != event.start:
            rates |= {pair: self._hidden.couplings[pair] for pair in self._pairs[qubit]}
        if len(event.qubits) == 1:
            self._pulse_ends[qubit] = event.end
        for qubits, rate in rates.items():
            ticks = event.start - self._drifted.get(qubits, event.start)
            self._phase(qubits, -rate * ticks * self._tick)
            if self._hidden.wanders and len(qubits) == 1 and ticks:
                self._step(ANGLE, qubits, len(self._column) + len(self._waits))
                self._waits.append((qubit, ticks * self._tick))
            self._drifted[qubits] = event.start

    def _decay(self, qubit: int, until: int) -> None:
        ticks = until - self._decayed.get(qubit, until)
        self._decayed[qubit] = until
        if not ticks:
            return
        lost, dephased = self._losses(qubit, ticks * self._tick)
        if dephased > 0:
            # The least chance at which the rest of the channel is still physical.
            chance = min(1.0, dephased**2 / max(2 * dephased - lost, dephased**2))
            self._fault(DECAY, (qubit,), chance, lost / chance, 1 - dephased / chance)

    def _decay_losses(self, qubit: int, seconds: float) -> tuple[float, float]:
        """Return the shares of the population of 1, and of the coherence, that are lost."""
        t1, t2 = self._lifetimes[qubit]
        seconds *= self._scale_on((qubit,))
        return -math.expm1(-seconds / t1), -math.expm1(-seconds / t2)

    def _scale_on(self, qubits: Qubits) -> float:
        return self._scale * max(self._hidden.stale_qubits.get(qubit, 1.0) for qubit in qubits)

    def _scrambling_chance(self, name: str, qubits: Qubits) -> float:
        """Return the chance of a random Pauli, such that with decay a gate has its stated error."""
        seconds = scheduling.stated(self._target, name, qubits, "duration") or 0
        size = 2 ** len(qubits)
        error = scheduling.stated(self._target, name, qubits, "error") or 0
        error = min(error * self._scale_on(qubits), 1.0)
        losses = [self._losses(qubit, seconds) for qubit in qubits]
        decayed = math.prod(1 - lost / 4 - dephased / 2 for lost, dephased in losses)
        wanted, mixed = max(0.0, 1 - error * (size + 1) / size), 1 / size**2
        if wanted >= decayed or decayed <= mixed:
            return 0.0
        return min(1.0, (decayed - wanted) / (decayed - mixed) * (1 - mixed))
