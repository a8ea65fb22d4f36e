"""Twirl a circuit: run it in random Pauli frames, so that its coherent errors get random signs.

A *program* is a parametrised circuit with a table of parameter values, and each *row* of that table
gets its own frames. At every point of the circuit, each qubit's physical state is

    Rz(−p) · X^x · (the state that the original circuit would have there).

The bit x is the qubit's *frame*, and is drawn anew at every sx pulse. The angle p is its *pending*
rotation, which is written as an Rz gate before its next pulse. The rows therefore differ only in
their Rz angles, and one transpiled circuit serves them all.

A *checkpoint* is an instruction that needs the true state, with x = 0 and p = 0: a measurement, a
reset or a conditional gate. The end of the circuit is one too. The qubit's last sx pulse before a
checkpoint is not randomised, but sets x to 0. An *echo* is an added X pulse, which flips x.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Parameter, ParameterVector, Qubit
from qiskit.circuit.library import RZGate, SXGate, XGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford
from qiskit.transpiler import Target

from upea.arrays import Floats, Ints, Rng
from upea.builders.plan import Program

# The gates that a circuit is translated to before it is twirled, if it has others.
PULSE_BASIS = ["rz", "sx", "x", "cz", "if_else"]
# The two-qubit gates that a frame can pass through, since they map Paulis to Paulis.
TWO_QUBIT_CLIFFORDS = ("cz", "cx", "ecr")
_CHECKPOINTS = ("measure", "reset", "if_else")
TWIRLABLE = {"rz", "sx", "x", "id", "barrier", *TWO_QUBIT_CLIFFORDS, *_CHECKPOINTS}

# Without an sx pulse a qubit keeps its frame, so a run of two-qubit gates adds up its errors with
# one sign, which makes one eigenvalue look like two. An echo is therefore added after so many
# gates, or after fewer if they take this long, since the phase from static ZZ grows with time.
# Both are empirical choices, which weigh that error against the errors of the added pulses.
_MAX_GATES_BEFORE_ECHO = 8
_MAX_SECONDS_BEFORE_ECHO = 0.7e-6
# Angles that differ by less than this, in radians, differ only by rounding.
_ANGLE_TOLERANCE = 1e-12


class _Step(NamedTuple):
    """One operation of the circuit that is to be twirled."""

    # "rz", "sx", "last sx" (before a checkpoint), "x", "echo", "checkpoint", or a two-qubit gate.
    kind: str
    qubits: tuple[Qubit, ...]
    # The angle of an rz, or the instruction of a two-qubit gate or of a checkpoint.
    operand: Any = None


class _VaryingRz(NamedTuple):
    """An Rz gate whose angle differs among the rows."""

    qubit: Qubit
    angles: Floats


def twirlable(target: Target) -> Target:
    """Return the target without the multi-qubit gates that cannot be twirled, such as rzz.

    The transpiler then uses only CZ, CX or ECR. The target is returned unchanged if it has none of
    those three, or if they do not reach every pair of qubits that the other gates reach.
    """
    gates = {name: target.operation_from_name(name) for name in target.operation_names}
    multi_qubit = {
        name for name, gate in gates.items() if isinstance(gate, Gate) and gate.num_qubits > 1
    }
    clifford = multi_qubit.intersection(TWO_QUBIT_CLIFFORDS)
    if not clifford or clifford == multi_qubit:
        return target

    def qubit_sets(names: set[str]) -> set[frozenset[int]]:
        """Return the sets of qubits that these gates act on. The empty set stands for any."""
        return {frozenset(qubits or ()) for name in names for qubits in target[name]}

    couplers = {qubits for qubits in qubit_sets(multi_qubit) if len(qubits) <= 2}
    if not couplers <= qubit_sets(clifford):
        return target
    reduced = Target(
        num_qubits=target.num_qubits,
        qubit_properties=target.qubit_properties,
        dt=target.dt,
        granularity=target.granularity,
        min_length=target.min_length,
        pulse_alignment=target.pulse_alignment,
        acquire_alignment=target.acquire_alignment,
    )
    for name in sorted(gates.keys() - (multi_qubit - clifford)):
        # Control flow is listed as a class, which has no properties for particular qubits.
        properties = None if isinstance(gates[name], type) else dict(target[name])
        reduced.add_instruction(gates[name], properties, name=name)
    return reduced


def twirled(program: Program, replicates: Ints, rng: Rng, gate_seconds: float = 0.0) -> Program:
    """Return the program with a random sequence of frames for each row.

    Without noise, each row acts as it did before, up to a global phase. The circuit's gates must be
    among `TWIRLABLE`. `replicates` numbers each row's group, and the groups' frames are drawn
    independently. `gate_seconds` is the duration of a two-qubit gate, or 0 if that is unknown.
    """
    values_of = dict(zip(program.circuit.parameters, program.values.T, strict=True))
    frames = _Frames(_balanced_bit_source(replicates, rng))
    for kind, qubits, operand in _steps(program.circuit, _gates_before_echo(gate_seconds)):
        if kind == "rz":
            angle = values_of[operand] if isinstance(operand, Parameter) else float(operand)
            frames.rotate(qubits[0], angle)
        elif kind in ("sx", "last sx", "x", "echo"):
            frames.pulse(kind, qubits[0])
        elif kind in TWO_QUBIT_CLIFFORDS:
            frames.entangle(operand)
        else:
            frames.checkpoint(qubits, operand)
    return frames.to_program(program)


def _gates_before_echo(gate_seconds: float) -> int:
    """Return how many two-qubit gates of this duration a qubit may take in a single frame."""
    if not gate_seconds:
        return _MAX_GATES_BEFORE_ECHO
    return int(np.clip(_MAX_SECONDS_BEFORE_ECHO // gate_seconds, 1, _MAX_GATES_BEFORE_ECHO))


def _balanced_bit_source(replicates: Ints, rng: Rng) -> Callable[[], Ints]:
    """Return a function that draws one fair bit for each row, balanced within each group of rows.

    `replicates` numbers each row's group. Each draw gives each group a random Walsh function: the
    group's row of rank r gets parity(m & r) XOR s, for a random mask m ≠ 0 and a random bit s. If
    the group's size is a power of two, and no group is larger, exactly half of its bits are 1. The
    balance cancels most of the scatter that twirling adds, and the groups stay independent.
    """
    groups, group_of_row, sizes = np.unique(replicates, return_inverse=True, return_counts=True)
    rank = np.empty_like(group_of_row)
    rank[np.argsort(group_of_row, kind="stable")] = np.arange(len(group_of_row))
    group_starts = sizes.cumsum() - sizes
    rank -= group_starts[group_of_row]
    mask_limit = 1 << max(1, int(rank.max()).bit_length())

    def draw_bits() -> Ints:
        # A code is 2m + s, so the parity of code & (2r + 1) is parity(m & r) XOR s.
        codes = rng.integers(2, 2 * mask_limit, len(groups))[group_of_row]
        return np.asarray(np.bitwise_count(codes & (2 * rank + 1)) & 1, np.int64)

    return draw_bits


def _steps(circuit: QuantumCircuit, gates_before_echo: int) -> list[_Step]:
    """Return the circuit as steps, with the further pulses that twirling needs.

    A qubit that takes `gates_before_echo` two-qubit gates with no sx gets an echo, and after twice
    as many it gets a new frame. Barriers and identity gates are dropped.
    """
    steps: list[_Step] = []
    # The qubits whose frame a CX or an ECR has changed since their last sx.
    frame_changed: set[Qubit] = set()
    gates_since_sx: Counter[Qubit] = Counter()

    def add_sx(qubit: Qubit) -> None:
        steps.append(_Step("sx", (qubit,)))
        frame_changed.discard(qubit)
        gates_since_sx[qubit] = 0

    def add_identity(qubit: Qubit) -> None:
        """Add (sx·Rz(π))², which is the identity, but has pulses at which the frame can be set."""
        for _ in range(2):
            steps.append(_Step("rz", (qubit,), np.pi))
            add_sx(qubit)

    def add_checkpoint(qubits: tuple[Qubit, ...], item: CircuitInstruction | None) -> None:
        """Add a checkpoint, after pulses for each qubit whose frame only a new sx can clear."""
        for qubit in qubits:
            if qubit in frame_changed:
                add_identity(qubit)
            gates_since_sx[qubit] = 0
        steps.append(_Step("checkpoint", qubits, item))

    for item in circuit.data:
        name, qubits = item.name, item.qubits
        if name in _CHECKPOINTS:
            add_checkpoint(qubits, item)
        elif name == "rz":
            steps.append(_Step(name, qubits, item.params[0]))
        elif name == "sx":
            add_sx(qubits[0])
        elif name == "x":
            steps.append(_Step(name, qubits))
        elif name in TWO_QUBIT_CLIFFORDS:
            for qubit in qubits:
                if gates_since_sx[qubit] == gates_before_echo:
                    steps.append(_Step("echo", (qubit,)))
                elif gates_since_sx[qubit] == 2 * gates_before_echo:
                    add_identity(qubit)
                gates_since_sx[qubit] += 1
            steps.append(_Step(name, qubits, item))
            if name == "cx":
                frame_changed.add(qubits[1])  # the control passes its X on to the target
            elif name == "ecr":
                frame_changed.update(qubits)
    add_checkpoint(tuple(circuit.qubits), None)
    return _with_last_sx_marked(steps)


def _with_last_sx_marked(steps: list[_Step]) -> list[_Step]:
    """Return the steps with each qubit's last sx before a checkpoint marked as "last sx".

    An echo after that pulse is dropped, since nothing would undo its flip before the checkpoint.
    """
    marked = []
    has_later_sx: set[Qubit] = set()
    for step in reversed(steps):
        if step.kind == "checkpoint":
            has_later_sx -= set(step.qubits)
        elif step.kind == "sx" and step.qubits[0] not in has_later_sx:
            step = _Step("last sx", step.qubits)
            has_later_sx.add(step.qubits[0])
        if step.kind != "echo" or step.qubits[0] in has_later_sx:
            marked.append(step)
    return marked[::-1]


class _Frames:
    """Writes the twirled circuit, while tracking each qubit's frame x and pending angle p.

    Each x or p is an array with a value for each row, or a scalar while all rows agree.
    """

    def __init__(self, draw_bits: Callable[[], Ints]) -> None:
        self._draw_bits = draw_bits
        self._frame: dict[Qubit, Any] = defaultdict(int)
        self._pending: dict[Qubit, Any] = defaultdict(float)
        self._written: list[CircuitInstruction | _VaryingRz] = []

    def rotate(self, qubit: Qubit, angle: Floats | float) -> None:
        """Add Rz(angle) to the pending rotation, negated where x = 1, as X·Rz(θ) = Rz(−θ)·X."""
        sign = 1 - 2 * self._frame[qubit]
        self._pending[qubit] = self._pending[qubit] + sign * angle

    def pulse(self, kind: str, qubit: Qubit) -> None:
        """Write an sx or an X pulse, with a Z on both sides of it in some of the rows.

        The two Z gates reverse the pulse's direction, and so the sign of its error. A reversed sx
        equals X·sx, so it also flips the frame. The rows are chosen at random, except that a
        "last sx" is reversed exactly where x = 1, which clears the frame.
        """
        is_reversed = self._frame[qubit] if kind == "last sx" else self._draw_bits()
        self._write_pending(qubit, is_reversed)
        if kind in ("sx", "last sx"):
            self._written.append(CircuitInstruction(SXGate(), (qubit,)))
            self._frame[qubit] = self._frame[qubit] ^ is_reversed
        else:
            self._written.append(CircuitInstruction(XGate(), (qubit,)))
            if kind == "echo":  # the original circuit lacks this X, so it goes into the frame
                self._frame[qubit] = self._frame[qubit] ^ 1

    def entangle(self, item: CircuitInstruction) -> None:
        """Write a CZ, CX or ECR gate, and carry both qubits' frames through it."""
        first, second = item.qubits
        x_bits = [self._frame[first], self._frame[second]]
        if item.name == "cz":
            # Pending rotations commute with CZ, and an X on one qubit puts a Z on the other.
            self._pending[first] = self._pending[first] + np.pi * x_bits[1]
            self._pending[second] = self._pending[second] + np.pi * x_bits[0]
        else:
            # Only a Pauli can pass CX or ECR, so each pending rotation is reduced to a random Z.
            z_bits = [self._draw_bits(), self._draw_bits()]
            self._write_pending(first, z_bits[0])
            self._write_pending(second, z_bits[1])
            before = np.array(np.broadcast_arrays(*x_bits, *z_bits))  # [x₀ x₁ z₀ z₁, row]
            after = _pauli_map(item.name).T @ before % 2
            self._frame[first], self._frame[second] = after[:2]
            self._pending[first], self._pending[second] = np.pi * after[2:]
        self._written.append(item)

    def checkpoint(self, qubits: tuple[Qubit, ...], item: CircuitInstruction | None) -> None:
        """Write the qubits' pending rotations, and then `item`, which is None at the very end."""
        for qubit in qubits:
            self._write_pending(qubit, 0)
        if item is not None:
            self._written.append(item)

    def to_program(self, source: Program) -> Program:
        """Return the gates written so far as a program, with the registers and rows of `source`.

        Each Rz whose angle differs among the rows gets a parameter of its own.
        """
        columns = [gate.angles for gate in self._written if isinstance(gate, _VaryingRz)]
        parameters = iter(ParameterVector("angle", len(columns)))
        circuit = source.circuit.copy_empty_like()
        for gate in self._written:
            if isinstance(gate, _VaryingRz):
                gate = CircuitInstruction(RZGate(next(parameters)), (gate.qubit,))
            circuit._append(gate)
        return Program(circuit, source.rows, np.array(columns).reshape(-1, len(source.rows)).T)

    def _write_pending(self, qubit: Qubit, z_bits: Ints | int) -> None:
        """Write Rz(p + πz), which carries out the pending rotation and adds a Z where z = 1.

        That Z becomes the new pending rotation. No gate is written if all its angles are 0.
        """
        # The angle is wrapped into (−π, π].
        angles = np.atleast_1d(np.pi - (np.pi - self._pending[qubit] - np.pi * z_bits) % math.tau)
        self._pending[qubit] = np.pi * z_bits
        if np.ptp(angles) > _ANGLE_TOLERANCE:
            self._written.append(_VaryingRz(qubit, angles))
        elif abs(angles[0]) > _ANGLE_TOLERANCE:
            self._written.append(CircuitInstruction(RZGate(float(angles[0])), (qubit,)))


@cache
def _pauli_map(name: str) -> Ints:
    """Return a two-qubit Clifford gate's 4 × 4 symplectic matrix.

    Its rows say what X₀, X₁, Z₀ and Z₁ become on passing the gate, as powers of the same four.
    """
    gate = get_standard_gate_name_mapping()[name]
    return np.asarray(Clifford(gate).symplectic_matrix, np.int64)
