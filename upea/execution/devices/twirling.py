"""Give each setting a random Pauli frame, so that coherent errors get random signs.

Each qubit's true state is Rz(-p)·X^x times its intended one. The frame x is drawn anew at every
sx pulse, and the angle p is owed until the next pulse. So only Rz angles differ among settings,
and one circuit serves them all.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Parameter, ParameterVector, Qubit
from qiskit.circuit.library import RZGate, SXGate, XGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford
from qiskit.transpiler import Target

from upea.arrays import Floats, Ints, Rng
from upea.builders.plan import Program

PULSE_BASIS = ["rz", "sx", "x", "cz", "if_else"]
CLIFFORD_PAIRS = ("cz", "cx", "ecr")
# These need the intended state, with no frame on it.
_PINS = ("measure", "reset", "if_else")
TWIRLABLE = {"rz", "sx", "x", "id", "barrier", *CLIFFORD_PAIRS, *_PINS}
# Without an sx pulse the frame stays, and a run of gates adds up its errors with one sign, which
# splits a level in two. So an echo turns the frame after so many, and it is drawn anew after twice.
# ZZ grows with the time, so slow gates get fewer.
_GATES_BEFORE_AN_ECHO, _SECONDS_BEFORE_AN_ECHO = 8, 0.7e-6
_SAME_ANGLE = 1e-12

_Step = tuple[str, tuple[Qubit, ...], Any]


def twirlable(target: Target) -> Target:
    """Return the target without wide gates that no frame can pass, if CZ, CX or ECR can serve."""
    gates = {name: target.operation_from_name(name) for name in target.operation_names}
    wide = {name for name, x in gates.items() if isinstance(x, Gate) and x.num_qubits > 1}

    def couplers(names: set[str]) -> set[frozenset[int]]:
        return {frozenset(qubits or ()) for name in names for qubits in target[name]}

    kept = wide.intersection(CLIFFORD_PAIRS)
    if kept == wide or not {x for x in couplers(wide) if len(x) < 3} <= couplers(kept) or not kept:
        return target
    kept_as_is = ("num_qubits", "qubit_properties", "dt", "granularity", "min_length")
    names = (*kept_as_is, "pulse_alignment", "acquire_alignment")
    smaller = Target(**{name: getattr(target, name) for name in names})
    for name in sorted(gates.keys() - (wide - kept)):
        places = None if isinstance(gates[name], type) else dict(target[name])
        smaller.add_instruction(gates[name], places, name=name)
    return smaller


def twirled(program: Program, replicates: Ints, rng: Rng, gate_seconds: float = 0.0) -> Program:
    """Return a program that acts alike in every row, up to a phase, through other pulses.

    Its gates must be among `TWIRLABLE`. `replicates` gives each row's group of settings.
    """
    columns = dict(zip(program.circuit.parameters, program.values.T, strict=True))
    frames = _Frames(_coins(replicates, rng))
    patience = np.clip(_SECONDS_BEFORE_AN_ECHO // (gate_seconds or 1e-9), 1, _GATES_BEFORE_AN_ECHO)
    for name, qubits, item in _steps(program.circuit, int(patience)):
        if name == "rz":
            frames.turn(qubits[0], columns[item] if isinstance(item, Parameter) else float(item))
        elif name in ("sx", "last sx", "x", "echo"):
            frames.pulse(name, qubits[0])
        elif name in CLIFFORD_PAIRS:
            frames.entangle(item)
        else:
            frames.pin(qubits, item)
    return frames.program(program)


def _coins(replicates: Ints, rng: Rng) -> Callable[[], Ints]:
    """Return a source of one fair bit a row, balanced within each replicate.

    The balance cancels most of the twirl's own scatter, and replicates stay independent.
    """
    groups, group, sizes = np.unique(replicates, return_inverse=True, return_counts=True)
    rank = np.empty_like(group)
    rank[np.argsort(group, kind="stable")] = np.arange(len(group))
    rank -= (sizes.cumsum() - sizes)[group]
    top = 1 << max(1, int(rank.max()).bit_length())

    def toss() -> Ints:
        codes = rng.integers(2, 2 * top, len(groups))[group]
        return np.asarray(np.bitwise_count(codes & (2 * rank + 1)) & 1, np.int64)

    return toss


def _steps(circuit: QuantumCircuit, patience: int) -> list[_Step]:
    """Return the circuit's steps, with echoes, and with a last pulse that can clear each frame."""
    steps: list[_Step] = []
    exposed: set[Qubit] = set()
    quiet: Counter[Qubit] = Counter()

    def redraw(qubit: Qubit) -> None:
        steps.extend([("rz", (qubit,), np.pi), ("sx", (qubit,), None)] * 2)  # these cancel
        exposed.discard(qubit)
        quiet[qubit] = 0

    def pin(qubits: tuple[Qubit, ...], item: CircuitInstruction | None) -> None:
        for qubit in qubits:
            if qubit in exposed:  # CX and ECR pass frames on, and only a pulse clears one
                redraw(qubit)
            quiet[qubit] = 0
        steps.append(("pin", qubits, item))

    for item in circuit.data:
        name, qubits = item.name, item.qubits
        if name in _PINS:
            pin(qubits, item)
        elif name == "rz":
            steps.append((name, qubits, item.params[0]))
        elif name in ("sx", "x"):
            steps.append((name, qubits, None))
            if name == "sx":
                exposed.discard(qubits[0])
                quiet[qubits[0]] = 0
        elif name in CLIFFORD_PAIRS:
            for qubit in qubits:
                if quiet[qubit] == patience:
                    steps.append(("echo", (qubit,), None))
                elif quiet[qubit] == 2 * patience:
                    redraw(qubit)
                quiet[qubit] += 1
            steps.append((name, qubits, item))
            exposed.update({"cz": (), "cx": qubits[1:], "ecr": qubits}[name])
    pin(tuple(circuit.qubits), None)
    return _with_last_pulses(steps)


def _with_last_pulses(steps: list[_Step]) -> list[_Step]:
    marked = []
    pulse_to_come: set[Qubit] = set()
    for name, qubits, item in reversed(steps):
        if name == "pin":
            pulse_to_come -= set(qubits)
        elif name == "sx" and qubits[0] not in pulse_to_come:
            name = "last sx"
            pulse_to_come.add(qubits[0])
        if name != "echo" or qubits[0] in pulse_to_come:
            marked.append((name, qubits, item))
    return marked[::-1]


class _Frames:
    """Each qubit's frame and owed angle in every row, and the gates written so far."""

    def __init__(self, toss: Callable[[], Ints]) -> None:
        self._toss = toss
        self._flipped: dict[Qubit, Any] = defaultdict(int)
        self._owed: dict[Qubit, Any] = defaultdict(float)
        self._written: list[CircuitInstruction | tuple[Qubit, Floats]] = []

    def turn(self, qubit: Qubit, angle: Floats | float) -> None:
        self._owed[qubit] = self._owed[qubit] + (1 - 2 * self._flipped[qubit]) * angle

    def pulse(self, name: str, qubit: Qubit) -> None:
        # A Z on both sides of a pulse reverses its error, and on sx it also flips the frame.
        reverse = self._flipped[qubit] if name == "last sx" else self._toss()
        self._settle(qubit, reverse)
        self._written.append(CircuitInstruction(SXGate() if "sx" in name else XGate(), (qubit,)))
        self._flipped[qubit] = self._flipped[qubit] ^ {"x": 0, "echo": 1}.get(name, reverse)

    def entangle(self, item: CircuitInstruction) -> None:
        first, second = item.qubits
        flips = [self._flipped[first], self._flipped[second]]
        if item.name == "cz":
            self._owed[first] = self._owed[first] + np.pi * flips[1]
            self._owed[second] = self._owed[second] + np.pi * flips[0]
        else:
            turns = [self._toss(), self._toss()]
            self._settle(first, turns[0])
            self._settle(second, turns[1])
            frame = _pauli_map(item.name).T @ np.array(np.broadcast_arrays(*flips, *turns)) % 2
            self._flipped[first], self._flipped[second] = frame[:2]
            self._owed[first], self._owed[second] = np.pi * frame[2:]
        self._written.append(item)

    def pin(self, qubits: tuple[Qubit, ...], item: CircuitInstruction | None) -> None:
        for qubit in qubits:
            self._settle(qubit, 0)
        if item is not None:
            self._written.append(item)

    def program(self, source: Program) -> Program:
        values = [each[1] for each in self._written if isinstance(each, tuple)]
        parameters = iter(ParameterVector("angle", len(values)))
        circuit = source.circuit.copy_empty_like()
        for each in self._written:
            if isinstance(each, tuple):
                each = CircuitInstruction(RZGate(next(parameters)), each[:1])
            circuit._append(each)
        return Program(circuit, source.rows, np.array(values).reshape(-1, len(source.rows)).T)

    def _settle(self, qubit: Qubit, z: Ints | int) -> None:
        """Write the owed rotation, and leave the qubit with a Z in the rows that `z` marks."""
        angles = np.atleast_1d(np.pi - (np.pi - self._owed[qubit] - np.pi * z) % (2 * np.pi))
        self._owed[qubit] = np.pi * z
        if np.ptp(angles) > _SAME_ANGLE:
            self._written.append((qubit, angles))
        elif abs(angles[0]) > _SAME_ANGLE:
            self._written.append(CircuitInstruction(RZGate(float(angles[0])), (qubit,)))


@cache
def _pauli_map(name: str) -> Ints:
    """Return what X₀, X₁, Z₀ and Z₁ (rows) become on passing a gate, as the same four (columns)."""
    gate = get_standard_gate_name_mapping()[name]
    return np.asarray(Clifford(gate).symplectic_matrix, np.int64)
