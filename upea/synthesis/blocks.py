"""Pieces of circuits, how often they repeat, and their size with every pair of qubits coupled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.circuit.library import CXGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import InverseCancellation, Optimize1qGatesDecomposition
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from upea.synthesis.controls import steps_of
from upea.synthesis.matrices import MatrixPowers, unitary_circuit

# Squaring pays up to the first width; up to the second it still beats an overlong circuit.
CHEAP_MATRIX_QUBITS = 8
MAX_MATRIX_QUBITS = 11
_SHORT_CIRCUIT = 200
_LONG_CIRCUIT = 100_000
# The depth, and the number of two-qubit gates.
Size = tuple[int, int]


@dataclass(frozen=True)
class Block:
    """A circuit run `repeats` times on the counting qubits `controls`, then the system's qubits.

    In an outline the circuit may be left empty, and `size` then gives its depth and CX gates.
    """

    circuit: QuantumCircuit
    controls: tuple[int, ...] = ()
    repeats: int = 1
    size: tuple[int, int] | None = None


# The controlled powers that stand between one measurement and the next.
Stages = list[list[Block]]


def length(stages: Stages, *, decomposed: bool) -> int:
    """Return the number of gates, as written or (roughly) once `decomposed` for a device."""
    size = decomposed_length if decomposed else len
    blocks = [block for stage in stages for block in stage]
    distinct = {id(block.circuit): block.circuit for block in blocks}
    sizes = {key: size(circuit) for key, circuit in distinct.items()}
    return sum((2 * x.size[1] if x.size else sizes[id(x.circuit)]) * x.repeats for x in blocks)


def decomposed_length(circuit: QuantumCircuit) -> int:
    """Return roughly how many one- and two-qubit gates a circuit becomes."""
    total = 0
    for item in circuit.data:
        width = len(item.qubits)
        sizes = {"unitary": 4**width // 2, "diagonal": 2 ** (width + 1), "barrier": 0}
        total += sizes.get(item.name, 1 if width < 3 else 3 * width**2)
    return total


def with_matrices(stages: Stages) -> Stages | None:
    """Return the same operation with matrices in place of repeats, where that is faster."""
    repeated = [block for stage in stages for block in stage if block.repeats > 1]
    gates = sum(len(block.circuit) * block.repeats for block in repeated)
    widest = MAX_MATRIX_QUBITS if gates > _LONG_CIRCUIT else CHEAP_MATRIX_QUBITS
    unfit = (b.circuit.num_qubits > widest or b.circuit.num_parameters for b in repeated)
    if gates < _SHORT_CIRCUIT or any(unfit):
        return None
    powers: dict[int, MatrixPowers] = {}

    def collapse(block: Block) -> Block:
        if block.repeats == 1:
            return block
        if id(block.circuit) not in powers:
            powers[id(block.circuit)] = MatrixPowers(block.circuit)
        return Block(unitary_circuit(powers[id(block.circuit)](block.repeats)), block.controls)

    return [[collapse(block) for block in stage] for stage in stages]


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
    if operation.name == "diagonal":
        return 2 ** (width + 1), 2**width - 2
    if operation.name == "unitary":  # the quantum Shannon decomposition
        pairs = round(23 / 48 * 4**width - 1.5 * 2**width + 4 / 3)
        return 2 * pairs + 1, pairs
    circuit = QuantumCircuit(room)
    circuit.append(operation, range(width))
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
