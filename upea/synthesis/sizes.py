"""The depth and the two-qubit gates of a circuit, with every pair of qubits coupled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.circuit.library import CXGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import InverseCancellation, Optimize1qGatesDecomposition
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from upea.synthesis.controls import steps_of

# The depth, and the number of two-qubit gates.
Size = tuple[int, int]


class Tally:
    """Takes gates as a circuit would, and keeps only their size. One-qubit runs count once."""

    def __init__(self, qubits: int) -> None:
        self._fronts, self._in_run, self._pairs = [0] * qubits, [False] * qubits, 0

    @property
    def size(self) -> Size:
        return max(self._fronts, default=0), self._pairs

    def add(self, qubits: Sequence[int], size: Size) -> None:
        """Count a gate on several qubits."""
        front = max(self._fronts[qubit] for qubit in qubits) + size[0]
        for qubit in qubits:
            self._fronts[qubit], self._in_run[qubit] = front, False
        self._pairs += size[1]

    def h(self, qubit: int) -> None:
        self._fronts[qubit] += not self._in_run[qubit]
        self._in_run[qubit] = True

    s = sdg = h

    def rz(self, angle: float, qubit: int) -> None:
        self.h(qubit)

    def cx(self, control: int, target: int) -> None:
        self.add((control, target), (1, 1))


def measured_size(circuit: QuantumCircuit) -> Size:
    """Return the size of a circuit that is already decomposed."""
    pairs = sum(len(item.qubits) == 2 and item.name != "barrier" for item in circuit.data)
    if "delay" in circuit.count_ops():
        return circuit.depth(lambda item: item.name not in ("delay", "barrier")), pairs
    return circuit.depth(), pairs


def decomposed_size(circuit: QuantumCircuit) -> Size:
    """Decompose a circuit into CX and one-qubit gates, and return its size."""
    is_phase = len(circuit) == 1 and circuit.data[0].name == "cp"
    if is_phase and abs(math.sin(circuit.data[0].params[0])) > 1e-6:
        return _controlled_phase_size()
    return measured_size(_decomposer().run(circuit))


def tallied_size(circuit: QuantumCircuit) -> Size:
    """Decompose one gate of each kind, and add them up. Nothing cancels between gates."""
    tally, known = Tally(circuit.num_qubits), {}
    for operation, qubits in steps_of(circuit, range(circuit.num_qubits)):
        kind = operation.name, len(qubits)
        if len(qubits) == 1:
            tally.h(qubits[0])
        elif operation.name != "barrier":
            if kind not in known:
                known[kind] = _size_of(operation, min(circuit.num_qubits, 2 * len(qubits)))
            tally.add(qubits, known[kind])
    return tally.size


def _size_of(operation: Operation, room: int) -> Size:
    """A gate may borrow idle qubits, up to `room` in all."""
    width = operation.num_qubits
    if operation.name == "mcx":
        return _flip_size(width, room)
    if operation.name == "diagonal":
        return 2 ** (width + 1), 2**width - 2
    if operation.name == "unitary":  # the quantum Shannon decomposition
        pairs = round(23 / 48 * 4**width - 1.5 * 2**width + 4 / 3)
        return 2 * pairs + 1, pairs
    circuit = QuantumCircuit(room)
    circuit.append(operation, range(width))
    return decomposed_size(circuit)


@cache
def _flip_size(width: int, room: int) -> Size:
    circuit = QuantumCircuit(room)
    circuit.mcx(list(range(width - 1)), width - 1)
    return decomposed_size(circuit)


@cache
def _controlled_phase_size() -> Size:
    """Every power of a one-qubit U is one such gate, and all but a few angles cost the same."""
    circuit = QuantumCircuit(2)
    circuit.cp(1.0, 0, 1)
    return measured_size(_decomposer().run(circuit))


@cache
def _decomposer() -> PassManager:
    # A preset manager would load every installed plugin, and IBM's takes over a second.
    basis = ["u", "cx", "if_else"]
    manager = generate_translation_passmanager(None, basis, qubits_initially_zero=False)
    manager.append([Optimize1qGatesDecomposition(basis), InverseCancellation([CXGate()])] * 2)
    return manager
