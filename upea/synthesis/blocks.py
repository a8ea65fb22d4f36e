"""Blocks, which are the repeated pieces of a circuit, and estimates of a circuit's size.

A *block* is a circuit together with its control qubits and its number of repetitions, so that a
high power of U need not be written out. A *stage* is the list of blocks between one measurement and
the next. An *outline* is a plan of circuits that is made only to be costed, and is never run.

The *length* of a circuit is its number of gates. Its *size* is the pair (depth, two-qubit gates).
Sizes are counted before routing, as if every pair of qubits were coupled.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, CircuitInstruction, Measure, Operation
from qiskit.circuit.library import CXGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import InverseCancellation, Optimize1qGatesDecomposition
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from upea.arrays import Floats
from upea.synthesis.controls import gates_of
from upea.synthesis.matrices import MatrixPowers, unitary_circuit

# The sizes of circuits up to this length are cached.
_MAX_CACHED_GATES = 200
# The next four limits decide when a simulator gets a matrix power in place of repeated gates. They
# are empirical: a matrix product costs 8^qubits operations, and repeats cost time for each gate.
# Up to this many qubits, squaring the matrix is faster than repeating all but a short circuit.
CHEAP_MATRIX_QUBITS = 8
# Up to this many qubits, squaring is still faster than repeating a long circuit.
MAX_MATRIX_QUBITS = 11
# A circuit is short if its repeats add up to fewer gates than this.
_SHORT_CIRCUIT_GATES = 200
# A circuit is long if its repeats add up to more gates than this.
_LONG_CIRCUIT_GATES = 100_000

# A controlled phase whose angle has a smaller sine than this counts as a multiple of π, for which
# the decomposition may be shorter than usual. The value only has to exceed rounding errors.
_SPECIAL_ANGLE_SINE = 1e-6

# The depth, and the number of two-qubit gates.
Size = tuple[int, int]


@dataclass(frozen=True)
class Block:
    """A circuit that is run `repeats` times in a row.

    The circuit's first qubits are wired to the counting qubits whose indices are in `controls`, and
    its other qubits to the system register. In an outline the circuit may be left empty, and `size`
    then gives the depth and the CX count of one repetition. If that repetition consists of Clifford
    gates and Rz rotations, `angles` may list the rotations' angles, for a count of T gates.
    """

    circuit: QuantumCircuit
    controls: tuple[int, ...] = ()
    repeats: int = 1
    size: Size | None = None
    angles: Floats | None = field(default=None, compare=False)


# One list of blocks for each stretch of the circuit between one measurement and the next.
Stages = list[list[Block]]


def length(stages: Stages, *, decomposed: bool) -> int:
    """Return the total number of gates in the stages, with every repetition counted.

    If `decomposed`, the count is a rough one of the one- and two-qubit gates that a device would
    run. Otherwise each instruction counts once, however many qubits it acts on.
    """
    count_gates = decomposed_length if decomposed else len
    blocks = [block for stage in stages for block in stage]
    # Many blocks share one circuit object, which is counted only once.
    circuits = {id(block.circuit): block.circuit for block in blocks}
    gates_by_id = {key: count_gates(circuit) for key, circuit in circuits.items()}
    total = 0
    for block in blocks:
        if block.size:
            _, cx_gates = block.size
            gates = 2 * cx_gates  # assumes a one-qubit gate for each CX
        else:
            gates = gates_by_id[id(block.circuit)]
        total += gates * block.repeats
    return total


def decomposed_length(circuit: QuantumCircuit) -> int:
    """Return roughly how many one- and two-qubit gates a circuit becomes, without decomposing."""
    total = 0
    for item in circuit.data:
        name, width = item.name, len(item.qubits)
        if name == "barrier":
            continue
        if name == "unitary":
            total += 4**width // 2  # about the CX count of the quantum Shannon decomposition
        elif name == "diagonal":
            total += 2 * 2**width  # an RZ and a CX for each entry
        elif width <= 2:
            total += 1
        else:
            total += 3 * width**2  # a rough figure for a multi-controlled gate with no ancilla
    return total


def with_matrices(stages: Stages) -> Stages | None:
    """Return equivalent stages in which each repeated block is one gate, the power of its matrix.

    This is for simulators. Return None if the matrices would be slower than the repeats, or if a
    repeated circuit has unbound parameters and therefore no matrix.
    """
    repeated = [block for stage in stages for block in stage if block.repeats > 1]
    gates = sum(len(block.circuit) * block.repeats for block in repeated)
    if gates < _SHORT_CIRCUIT_GATES:
        return None
    max_qubits = MAX_MATRIX_QUBITS if gates > _LONG_CIRCUIT_GATES else CHEAP_MATRIX_QUBITS
    for block in repeated:
        if block.circuit.num_qubits > max_qubits or block.circuit.num_parameters:
            return None
    powers_by_id: dict[int, MatrixPowers] = {}

    def as_one_gate(block: Block) -> Block:
        """Return a block that applies the matrix of all this block's repetitions at once."""
        if block.repeats == 1:
            return block
        key = id(block.circuit)
        if key not in powers_by_id:
            powers_by_id[key] = MatrixPowers(block.circuit)
        matrix = powers_by_id[key](block.repeats)
        return Block(unitary_circuit(matrix), block.controls)

    return [[as_one_gate(block) for block in stage] for stage in stages]


class SizeCounter:
    """A stand-in for a `QuantumCircuit` that keeps only the depth and the two-qubit gate count.

    Consecutive one-qubit gates on a qubit add 1 to the depth in all, as a transpiler merges them.
    """

    def __init__(self, qubits: int) -> None:
        self._depths = [0] * qubits
        self._ends_in_one_qubit_gate = [False] * qubits
        self._two_qubit_gates = 0

    @property
    def size(self) -> Size:
        """The depth and the number of two-qubit gates so far."""
        return max(self._depths, default=0), self._two_qubit_gates

    def add_multi_qubit_gate(self, qubits: Sequence[int], size: Size) -> None:
        """Count a gate whose decomposition has this size. It starts once its qubits are free."""
        gate_depth, two_qubit_gates = size
        end = max(self._depths[qubit] for qubit in qubits) + gate_depth
        for qubit in qubits:
            self._depths[qubit] = end
            self._ends_in_one_qubit_gate[qubit] = False
        self._two_qubit_gates += two_qubit_gates

    def add_one_qubit_gate(self, qubit: int) -> None:
        """Count a one-qubit gate, which adds depth unless it merges with the gate before it."""
        if not self._ends_in_one_qubit_gate[qubit]:
            self._depths[qubit] += 1
            self._ends_in_one_qubit_gate[qubit] = True

    # The methods of `QuantumCircuit` that a product formula calls.
    h = s = sdg = add_one_qubit_gate

    def rz(self, angle: float, qubit: int) -> None:
        self.add_one_qubit_gate(qubit)

    def cx(self, control: int, target: int) -> None:
        self.add_multi_qubit_gate((control, target), (1, 1))


def measured_size(circuit: QuantumCircuit) -> Size:
    """Return the size of a circuit that is already decomposed, not counting delays or barriers."""
    two_qubit_gates = sum(len(item.qubits) == 2 and item.name != "barrier" for item in circuit.data)
    if "delay" in circuit.count_ops():
        return circuit.depth(lambda item: item.name not in ("delay", "barrier")), two_qubit_gates
    return circuit.depth(), two_qubit_gates


def decomposed_size(circuit: QuantumCircuit) -> Size:
    """Decompose a circuit into CX and one-qubit gates, and return its size."""
    is_one_controlled_phase = len(circuit) == 1 and circuit.data[0].name == "cp"
    if is_one_controlled_phase and abs(math.sin(circuit.data[0].params[0])) > _SPECIAL_ANGLE_SINE:
        return _controlled_phase_size()
    if len(circuit) <= _MAX_CACHED_GATES and all(map(_is_standard, circuit.data)):
        return _cached_size(_ByGates(circuit))
    return measured_size(_decomposer().run(circuit))


def _is_standard(item: CircuitInstruction) -> bool:
    """Return whether an instruction's name and parameters say all that it does."""
    return bool(item.is_standard_gate()) or isinstance(item.operation, Barrier | Measure)


@dataclass(unsafe_hash=True)
class _ByGates:
    """A circuit of standard gates, which as a key equals any as wide with the same gates."""

    circuit: QuantumCircuit = field(compare=False)
    # The width counts too, since a decomposition may borrow idle qubits.
    width: int = field(init=False)
    gates: tuple[object, ...] = field(init=False)

    def __post_init__(self) -> None:
        self.width = self.circuit.num_qubits
        bits = (*self.circuit.qubits, *self.circuit.clbits)
        position = {bit: index for index, bit in enumerate(bits)}
        # Each circuit has parameters of its own, so they are compared by name.
        self.gates = tuple(
            (item.name, *map(str, item.params), *map(position.get, (*item.qubits, *item.clbits)))
            for item in self.circuit.data
        )


@lru_cache(maxsize=32)
def _cached_size(key: _ByGates) -> Size:
    """Return a short circuit's decomposed size. Most runs share all gates but those of U."""
    return measured_size(_decomposer().run(key.circuit))


def estimated_size(circuit: QuantumCircuit) -> Size:
    """Return an estimate of `decomposed_size` that is fast enough for very long circuits.

    Only one gate of each name and width is decomposed, and its size stands for all such gates.
    Cancellations between neighbouring gates are missed, so the estimate tends to be high.
    """
    counter = SizeCounter(circuit.num_qubits)
    sizes_by_kind: dict[tuple[str, int], Size] = {}
    for operation, qubits in gates_of(circuit, range(circuit.num_qubits)):
        if len(qubits) == 1:
            counter.add_one_qubit_gate(qubits[0])
        elif operation.name != "barrier":
            kind = operation.name, len(qubits)
            if kind not in sizes_by_kind:
                # A multi-controlled gate has no use for more ancillas than it has qubits.
                available_qubits = min(circuit.num_qubits, 2 * len(qubits))
                sizes_by_kind[kind] = _gate_size(operation, available_qubits)
            counter.add_multi_qubit_gate(qubits, sizes_by_kind[kind])
    return counter.size


def _gate_size(operation: Operation, available_qubits: int) -> Size:
    """Return the size of one gate, once decomposed in a circuit of `available_qubits` qubits.

    The decomposition may borrow the idle qubits as ancillas. Diagonal and matrix gates are slow to
    decompose, so their sizes come from formulas, with a one-qubit layer between the CX gates.
    """
    width = operation.num_qubits
    if operation.name == "diagonal":
        return 2 ** (width + 1), 2**width - 2
    if operation.name == "unitary":
        # The CX count of the optimised quantum Shannon decomposition.
        cx_gates = round(23 / 48 * 4**width - 1.5 * 2**width + 4 / 3)
        return 2 * cx_gates + 1, cx_gates
    circuit = QuantumCircuit(available_qubits)
    circuit.append(operation, range(width))
    return decomposed_size(circuit)


@cache
def _controlled_phase_size() -> Size:
    """Return the decomposed size of a controlled phase gate with a generic angle.

    The size is cached because every controlled power of a one-qubit U is one such gate.
    """
    circuit = QuantumCircuit(2)
    circuit.cp(1.0, 0, 1)
    return measured_size(_decomposer().run(circuit))


@cache
def _decomposer() -> PassManager:
    """Return a pass manager that translates to U and CX gates, then merges and cancels gates."""
    # A preset manager would load every installed plugin, and IBM's takes over a second.
    basis = ["u", "cx", "if_else"]
    manager = generate_translation_passmanager(None, basis, qubits_initially_zero=False)
    # Cancelling CX gates brings more one-qubit gates together, so both passes run twice.
    manager.append([Optimize1qGatesDecomposition(basis), InverseCancellation([CXGate()])] * 2)
    return manager
