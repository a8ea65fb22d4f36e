"""Translate a transpiled circuit into what a noisy device does with it, as arrays for a simulator.

A *step* happens in every shot. It is a gate, a coherent error, a measurement or a reset. A *fault*
is a random error that may happen just before a given step. Each fault has a probability that does
not depend on the quantum state, so a shot's faults can be drawn in advance.

Gates have the same random errors as in Aer's models of devices: thermal relaxation, plus as much
depolarising noise as brings the total to the error that the device's `Target` states. Qubits also
relax while they are idle. The coherent errors and the leakage come from `HiddenErrors`.

An `Event` is one instruction with its start and end in the device's schedule. Those times are in
*ticks* of the device's clock.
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

# The kinds of step. The unitary ones are numbered below MEASURE.
ONE_QUBIT = 0  # a 2×2 matrix
DIAGONAL_STEP = 1  # a fixed phase on |1⟩
ANGLE = 2  # a phase on |1⟩ whose angle is a parameter
PAIR_PHASE = 3  # a fixed phase on |11⟩
TWO_QUBIT = 4  # a 4×4 matrix
MEASURE = 5  # a measurement in the middle of the circuit
RESET = 6

# The kinds of fault.
PAULI = 0  # one of X, Y and Z, at random
PAULI_PAIR = 1  # one of the 15 two-qubit Paulis other than the identity, at random
DECAY = 2  # amplitude damping
LEAK = 3  # one of two qubits leaves the levels 0 and 1

# The condition of a step that depends on no classical bit.
ALWAYS = -1

_H = HGate().to_matrix()
_X = XGate().to_matrix()
_SX = SXGate().to_matrix()
# Each gate that has parameters, as a sequence in order of time and up to a global phase. A matrix
# stands for itself, and an integer i for a rotation about Z by the gate's i-th parameter.
_DECOMPOSITIONS: dict[str, list[Any]] = {
    "rz": [0],
    "p": [0],
    "u1": [0],
    "u": [2, _SX, 0, _SX.conj(), 1],
    "u3": [2, _SX, 0, _SX.conj(), 1],
    "rx": [_H, 0, _H],
    "ry": [_SX, 0, _SX.conj()],
    "r": [_X, 1, _X, _H, 0, _H, 1],
    "u2": [1, RYGate(np.pi / 2).to_matrix(), 0],
}
# The gates that a pulse error over-rotates, and their ideal angles about X.
_PULSE_ANGLES = {"sx": math.pi / 2, "x": math.pi}
# The simulator takes log(1 - p) of a fault's probability p, so p must stay below 1.
_MAX_FAULT_PROBABILITY = 1 - 1e-12


class NoisySteps(NamedTuple):
    """All that the device does to one group of qubits, which interacts with no other group.

    The group's qubits, classical bits and parameters are renumbered from 0. A step or fault on one
    qubit lists that qubit twice.
    """

    # The number of qubits.
    qubits: int
    # Rows of (kind, qubit, other qubit, index, condition). The index is that of a parameter for
    # ANGLE, of a classical bit for MEASURE, and of a row of `matrices` for the other gates. The
    # condition is ALWAYS, or 2·bit + value for a step that needs that value in a classical bit.
    steps: Ints
    # Rows of 16 numbers, which begin with a matrix in row-major order or with one phase factor.
    matrices: Complexes
    # Rows of (index of the step that the fault precedes, kind, qubit, other qubit).
    faults: Ints
    # For each fault, (its probability, jump, factor). The last two are for DECAY, whose Kraus
    # operators are √jump·|0⟩⟨1| and diag(1, factor).
    fault_parameters: Floats
    # Rows of (qubit, classical bit) for the measurements at the end, which are not in `steps`.
    final_measurements: Ints
    # For each classical bit, the probability that it is read wrongly.
    readout_errors: Floats
    # Rows of (qubit on the device, seconds), only if the detunings vary between shots. The phase of
    # each of these intervals is an extra parameter, numbered after the group's own.
    detuned_intervals: Floats
    # The pairs of classical bits whose final measurements are on coupled qubits.
    neighbouring_bits: Ints
    # For each of the group's classical bits, its index in the circuit.
    bits: Ints
    # The same for each of the group's parameters.
    parameters: Ints


def noisy_steps(
    circuit: QuantumCircuit, target: Target, hidden: HiddenErrors, scale: float
) -> list[NoisySteps]:
    """Return the steps and faults of each group of qubits that interacts with no other group.

    Qubits interact through gates, through classical control, and through any coupler between two
    qubits that are both in use. `scale` multiplies the target's error rates and decay rates.
    """
    # A delay needs no step. It shows as a gap between the times of the other events.
    events = [event for event in scheduling.timeline(circuit, target) if event.name != "delay"]
    events.sort(key=lambda event: event.start)
    last_event_on = {qubit: event for event in events for qubit in event.qubits}

    links = {event.holds for event in events}
    links.update(pair for pair in coupled_pairs(target) if last_event_on.keys() >= set(pair))
    parameter_index = {parameter: index for index, parameter in enumerate(circuit.parameters)}
    writers = [
        _StepWriter(qubits, parameter_index, target, hidden, scale)
        for qubits in connected_groups(links)
    ]
    writer_of = {qubit: writer for writer in writers for qubit in writer.qubits}

    decision_times = [event.start for event in events if event.name == "if_else"]
    last_decision = max(decision_times, default=-math.inf)
    for event in events:
        qubit = event.qubits[0]
        is_final = last_event_on[qubit] is event and event.end > last_decision
        writer_of[qubit].write(event, is_final=is_final)
    return [writer.finish(circuit) for writer in writers]


class _StepWriter:
    """Collects the `NoisySteps` of one group of qubits, from the group's events in order of time.

    Its methods take qubits by their numbers on the device. Decay and the phases from detunings and
    ZZ couplings go on all the time, but are written only when a later event needs them.
    """

    def __init__(
        self,
        qubits: list[int],
        parameter_index: dict[Parameter, int],
        target: Target,
        hidden: HiddenErrors,
        scale: float,
    ) -> None:
        self.qubits = qubits
        self._target = target
        self._hidden = hidden
        self._scale = scale
        self._seconds_per_tick = scheduling.tick_of(target)
        self._lifetimes = scheduling.lifetimes(target)
        self._parameter_index = parameter_index
        self._qubit_index = {qubit: index for index, qubit in enumerate(qubits)}
        # A classical bit gets the next free index when it is first used.
        self._bit_index: dict[Clbit, int] = defaultdict(lambda: len(self._bit_index))
        pairs = [pair for pair in hidden.couplings if self._qubit_index.keys() >= set(pair)]
        self._zz_pairs_of = {qubit: [pair for pair in pairs if qubit in pair] for qubit in qubits}

        self._steps: list[tuple[int, ...]] = []
        self._matrix_index: dict[tuple[complex, ...], int] = {}
        self._faults: list[tuple[int, ...]] = []
        self._fault_parameters: list[tuple[float, float, float]] = []
        self._final_measurements: list[tuple[int, int]] = []
        self._readout_errors: dict[int, float] = {}
        self._detuned_intervals: list[tuple[int, float]] = []

        # The tick up to which each qubit's decay has been written.
        self._decay_written_until: dict[int, int] = {}
        # The same for the phase from a detuning, keyed by (qubit,), or from ZZ, keyed by the pair.
        self._phase_written_until: dict[Qubits, int] = {}
        # The tick at which each qubit's latest non-diagonal one-qubit instruction ended.
        self._last_pulse_end: dict[int, int] = {}

        self._cached_pauli_probability = cache(self._pauli_probability)
        self._cached_decay_losses = cache(self._decay_losses)

    def write(self, event: Event, *, is_final: bool) -> None:
        """Add one instruction, with the errors that build up before it and those that it causes.

        `is_final` says that no instruction follows on its qubit, and no classical control follows.
        """
        name, qubits, item = event.name, event.qubits, event.item
        if name == "rz":  # A fast path: about half of all gates are RZ, which is instant and exact.
            self._add_z_rotation(qubits, item.params[0], ALWAYS)
            return
        is_measurement = name in scheduling.MEASUREMENTS
        # Phases commute with a diagonal gate, and do not affect a final measurement.
        phases_can_wait = name in scheduling.DIAGONAL or (is_final and is_measurement)
        for qubit in qubits:
            self._add_decay(qubit, until=event.start)
            if not phases_can_wait:
                self._add_accumulated_phases(qubit, event)

        if is_measurement:
            self._add_measurement(event, is_final)
        elif name == "reset":
            self._add_step(RESET, qubits, 0)
        elif name == "if_else":
            bit, value = item.operation.condition
            self._add_block(item.operation.blocks[0], qubits, 2 * self._bit_index[bit] + value)
        else:
            self._add_gate(item, qubits, ALWAYS)
            self._add_gate_errors(name, qubits)

    def finish(self, circuit: QuantumCircuit) -> NoisySteps:
        """Return all that has been written, as arrays. `circuit` numbers the classical bits."""
        matrices = np.zeros((len(self._matrix_index), 16), complex)
        for entries, row in self._matrix_index.items():
            matrices[row, : len(entries)] = entries
        final_bit_of = {self.qubits[index]: bit for index, bit in self._final_measurements}
        neighbouring_bits = [
            [final_bit_of[qubit] for qubit in pair]
            for pair in coupled_pairs(self._target)
            if final_bit_of.keys() >= set(pair)
        ]
        readout_errors = [self._readout_errors.get(bit, 0.0) for bit in self._bit_index.values()]
        steps = np.array(self._steps, np.int64).reshape(-1, 5)
        is_angle = steps[:, 0] == ANGLE
        parameters, steps[is_angle, 3] = np.unique(steps[is_angle, 3], return_inverse=True)
        # Each reshape gives an empty table its number of columns.
        return NoisySteps(
            qubits=len(self.qubits),
            steps=steps,
            matrices=matrices,
            faults=np.array(self._faults, np.int64).reshape(-1, 4),
            fault_parameters=np.array(self._fault_parameters, float).reshape(-1, 3),
            final_measurements=np.array(self._final_measurements, np.int64).reshape(-1, 2),
            readout_errors=np.array(readout_errors),
            detuned_intervals=np.array(self._detuned_intervals, float).reshape(-1, 2),
            neighbouring_bits=np.array(neighbouring_bits, np.int64).reshape(-1, 2),
            bits=np.array([circuit.find_bit(bit).index for bit in self._bit_index], np.int64),
            parameters=parameters[parameters < len(self._parameter_index)],
        )

    def _add_measurement(self, event: Event, is_final: bool) -> None:
        """Add a measurement with its readout error, as a step or as one of the final ones."""
        qubit = event.qubits[0]
        bit = self._bit_index[event.item.clbits[0]]
        error = scheduling.stated(self._target, event.name, event.qubits, "error") or 0
        self._readout_errors[bit] = min(1.0, error * self._error_scale(event.qubits))
        # The stated readout error already includes the decay during the measurement.
        self._decay_written_until[qubit] = event.end
        if is_final:
            self._final_measurements.append((self._qubit_index[qubit], bit))
        else:
            self._add_step(MEASURE, event.qubits, bit)

    def _add_block(self, block: QuantumCircuit, qubits: Qubits, condition: int) -> None:
        """Add the gates of a sub-circuit that acts on `qubits`, without random errors."""
        for item in block.data:
            gate_qubits = tuple(qubits[block.find_bit(qubit).index] for qubit in item.qubits)
            self._add_gate(item, gate_qubits, condition)

    def _add_gate(self, item: CircuitInstruction, qubits: Qubits, condition: int) -> None:
        """Add the steps of a gate's unitary. X and SX include their qubit's over-rotation."""
        if len(qubits) > 2:
            self._add_block(item.operation.definition, qubits, condition)
        elif item.name == "cz":
            self._add_phase(qubits, np.pi, condition)
        elif item.name == "rz" or item.is_parameterized():
            for part in _DECOMPOSITIONS[item.name]:
                if isinstance(part, int):
                    self._add_z_rotation(qubits, item.params[part], condition)
                else:
                    self._add_matrix(ONE_QUBIT, qubits, part.ravel(), condition)
        elif item.name in _PULSE_ANGLES:
            angle = _PULSE_ANGLES[item.name] * (1 + self._hidden.pulse_errors.get(qubits[0], 0))
            diagonal = math.cos(angle / 2)
            off_diagonal = -1j * math.sin(angle / 2)
            x_rotation = diagonal, off_diagonal, off_diagonal, diagonal
            self._add_matrix(ONE_QUBIT, qubits, x_rotation, condition)
        else:
            kind = ONE_QUBIT if len(qubits) == 1 else TWO_QUBIT
            self._add_matrix(kind, qubits, item.matrix.ravel(), condition)

    def _add_gate_errors(self, name: str, qubits: Qubits) -> None:
        """Add what follows a gate: a random Pauli and, on two qubits, leakage and phase errors.

        The hidden errors, leakage among them, have already been multiplied by the noise scale.
        """
        if probability := self._cached_pauli_probability(name, qubits):
            self._add_fault(PAULI if len(qubits) == 1 else PAULI_PAIR, qubits, probability)
        pair = tuple(sorted(qubits))
        if len(pair) == 2 and self._hidden.leakage:
            self._add_fault(LEAK, qubits, self._hidden.leakage)
        if pair in self._hidden.gate_phases:
            on_lower, on_higher, on_both = self._hidden.gate_phases[pair]
            self._add_phase(pair[:1], on_lower)
            self._add_phase(pair[1:], on_higher)
            self._add_phase(pair, on_both)

    def _add_z_rotation(self, qubits: Qubits, angle: Parameter | float, condition: int) -> None:
        """Add a rotation about Z, up to a global phase, by a fixed angle or by a parameter."""
        if isinstance(angle, Parameter):
            self._add_step(ANGLE, qubits, self._parameter_index[angle], condition)
        else:
            self._add_phase(qubits, float(angle), condition)

    def _add_phase(self, qubits: Qubits, angle: float, condition: int = ALWAYS) -> None:
        """Add a step that multiplies by exp(i·angle) where all of one or two qubits are 1."""
        if angle:
            kind = DIAGONAL_STEP if len(qubits) == 1 else PAIR_PHASE
            self._add_matrix(kind, qubits, [cmath.exp(1j * angle)], condition)

    def _add_matrix(self, kind: int, qubits: Qubits, entries: Any, condition: int) -> None:
        """Add a step that applies these matrix entries. Equal matrices are stored only once."""
        index = self._matrix_index.setdefault(tuple(entries), len(self._matrix_index))
        self._add_step(kind, qubits, index, condition)

    def _add_step(self, kind: int, qubits: Qubits, index: int, condition: int = ALWAYS) -> None:
        first, second = self._qubit_index[qubits[0]], self._qubit_index[qubits[-1]]
        self._steps.append((kind, first, second, index, condition))

    def _add_fault(
        self, kind: int, qubits: Qubits, probability: float, jump: float = 0, factor: float = 0
    ) -> None:
        """Add a fault that may happen after the steps so far. See `NoisySteps.fault_parameters`."""
        first, second = self._qubit_index[qubits[0]], self._qubit_index[qubits[-1]]
        self._faults.append((len(self._steps), kind, first, second))
        self._fault_parameters.append((min(probability, _MAX_FAULT_PROBABILITY), jump, factor))

    def _add_accumulated_phases(self, qubit: int, event: Event) -> None:
        """Add the phases that a qubit's detuning and ZZ couplings have built up before `event`.

        This is called before each instruction that does not commute with those phases. They start
        to build up at the first such instruction, since until then the qubit is in |0⟩.
        """
        rates: dict[Qubits, float] = {(qubit,): self._hidden.detunings[qubit]}
        # A ZZ phase is far slower to simulate than a one-qubit phase. So it is not written between
        # pulses that follow each other with no gap, and that short time is added to the next one.
        if self._last_pulse_end.get(qubit) != event.start:
            rates |= {pair: self._hidden.couplings[pair] for pair in self._zz_pairs_of[qubit]}
        if len(event.qubits) == 1:
            self._last_pulse_end[qubit] = event.end
        for qubits, rate in rates.items():
            ticks = event.start - self._phase_written_until.get(qubits, event.start)
            self._add_phase(qubits, -rate * ticks * self._seconds_per_tick)
            if self._hidden.detunings_vary and len(qubits) == 1 and ticks:
                extra_parameter = len(self._parameter_index) + len(self._detuned_intervals)
                self._add_step(ANGLE, qubits, extra_parameter)
                self._detuned_intervals.append((qubit, ticks * self._seconds_per_tick))
            self._phase_written_until[qubits] = event.start

    def _add_decay(self, qubit: int, until: int) -> None:
        """Add one fault for all of a qubit's T1 and T2 decay up to the tick `until`.

        Let the decay remove the fraction l of the population of |1⟩, and the fraction d of the
        coherence. It equals a fault of probability p that removes l/p and d/p. That fault is a
        valid channel if (1 - d/p)² ≤ 1 - l/p, which means p ≥ d²/(2d - l). The least such p is
        used, since rare faults are quick to simulate. The fault then has just two Kraus operators.
        """
        ticks = until - self._decay_written_until.get(qubit, until)
        self._decay_written_until[qubit] = until
        if not ticks:
            return
        relaxed, dephased = self._cached_decay_losses(qubit, ticks * self._seconds_per_tick)
        if dephased > 0:
            probability = min(1.0, dephased**2 / max(2 * dephased - relaxed, dephased**2))
            jump = relaxed / probability
            factor = 1 - dephased / probability
            self._add_fault(DECAY, (qubit,), probability, jump, factor)

    def _decay_losses(self, qubit: int, seconds: float) -> tuple[float, float]:
        """Return the fractions of the population of |1⟩ and of the coherence lost in that time.

        They are 1 - exp(-t/T1) and 1 - exp(-t/T2), where t is `seconds` times the error scale.
        """
        t1, t2 = self._lifetimes[qubit]
        seconds *= self._error_scale((qubit,))
        return -math.expm1(-seconds / t1), -math.expm1(-seconds / t2)

    def _error_scale(self, qubits: Qubits) -> float:
        """Return the factor on the stated error rates of an instruction on these qubits."""
        return self._scale * max(self._hidden.stale_qubits.get(qubit, 1.0) for qubit in qubits)

    def _pauli_probability(self, name: str, qubits: Qubits) -> float:
        """Return the probability of a Pauli fault that, with decay, gives a gate its stated error.

        In dimension D, an average gate error e means the process fidelity 1 - e·(D + 1)/D. Decay
        alone gives the process fidelity F, the product of 1 - l/4 - d/2 over the qubits, for the
        losses l and d of `_decay_losses`. Depolarising with strength s changes F to
        (1 - s)·F + s/D², which determines s. A Pauli other than the identity then has the
        probability s·(1 - 1/D²). The result is 0 if decay alone reaches the stated error.
        """
        seconds = scheduling.stated(self._target, name, qubits, "duration") or 0
        error = scheduling.stated(self._target, name, qubits, "error") or 0
        error = min(error * self._error_scale(qubits), 1.0)
        dimension = 2 ** len(qubits)
        stated_fidelity = max(0.0, 1 - error * (dimension + 1) / dimension)
        depolarised_fidelity = 1 / dimension**2
        losses = [self._cached_decay_losses(qubit, seconds) for qubit in qubits]
        decay_fidelity = math.prod(1 - relaxed / 4 - dephased / 2 for relaxed, dephased in losses)
        if stated_fidelity >= decay_fidelity or decay_fidelity <= depolarised_fidelity:
            return 0.0
        strength = (decay_fidelity - stated_fidelity) / (decay_fidelity - depolarised_fidelity)
        return min(1.0, strength * (1 - depolarised_fidelity))
