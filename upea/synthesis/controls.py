"""Controlled versions of circuits, and helpers that list a circuit's gates with their qubits.

The control is always qubit 0 of the new circuit. A circuit's global phase becomes a phase gate on
the control, since phase estimation measures that phase too. Gates are recognised by their names, so
a user's circuit must have passed through `flatten` first.

In this file a *step* is one gate together with the indices of the qubits that it acts on.
"""

from collections import deque
from collections.abc import Container, Iterable, Iterator, Sequence

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.circuit.library import DiagonalGate, UnitaryGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from upea.arrays import Complexes

# A gate, and the indices of its qubits.
Step = tuple[Operation, list[int]]
Qubits = tuple[int, ...]

# A sign flip on more qubits than this is written as a multi-controlled X between Hadamards. The
# decomposition of a multi-controlled phase grows with the square of its width, and that of a
# multi-controlled X only linearly. The crossover is an empirical choice.
_MAX_PHASE_GATE_QUBITS = 12
# Wider gates are not tested for being each other's inverse, as the test multiplies their matrices.
_MAX_COMPARED_QUBITS = 6
# A product of two gates is the identity if no entry is further off than this rounding error.
_IDENTITY_TOLERANCE = 1e-13
# A one-qubit matrix is diagonal if its off-diagonal entry is below this rounding error.
_DIAGONAL_TOLERANCE = 1e-15


def controlled(circuit: QuantumCircuit, *, on: int = 1) -> QuantumCircuit:
    """Return a circuit that applies `circuit` only if a new qubit 0 has the value `on`.

    The original qubits move up by one. If the circuit has the form V·W·V†, only W is controlled,
    because V and V† cancel when W is not applied.
    """
    result = QuantumCircuit(circuit.num_qubits + 1)
    if not on:
        result.x(0)
    _add_controlled_circuit(result, circuit, range(1, result.num_qubits))
    if not on:
        result.x(0)
    return result


def flip_phase(circuit: QuantumCircuit, qubits: Sequence[int]) -> None:
    """Append a multi-controlled Z, which negates the states in which all of `qubits` are 1."""
    if not qubits:
        circuit.global_phase += np.pi
    elif len(qubits) == 1:
        circuit.z(*qubits)
    elif len(qubits) == 2:
        circuit.cz(*qubits)
    elif len(qubits) == 3:
        circuit.ccz(*qubits)
    elif len(qubits) <= _MAX_PHASE_GATE_QUBITS:
        circuit.mcp(np.pi, list(qubits[:-1]), qubits[-1])
    else:
        circuit.h(qubits[-1])
        circuit.mcx(list(qubits[:-1]), qubits[-1])
        circuit.h(qubits[-1])


def _add_controlled_circuit(
    result: QuantumCircuit, circuit: QuantumCircuit, qubits: Sequence[int]
) -> None:
    """Append `circuit` to `result` on `qubits`, with its global phase, controlled by qubit 0."""
    before, core, after = _split_conjugation(gates_of(circuit, qubits))
    for operation, targets in before:
        result.append(operation, targets, copy=False)
    if circuit.global_phase:
        result.p(circuit.global_phase, 0)
    add_controlled_gates(result, core)
    for operation, targets in after:
        result.append(operation, targets, copy=False)


def gates_of(circuit: QuantumCircuit, qubits: Sequence[int]) -> list[Step]:
    """Return each gate with its qubit indices, where the circuit's qubit i is `qubits[i]`."""
    index_of = dict(zip(circuit.qubits, qubits, strict=True))
    return [(item.operation, [index_of[qubit] for qubit in item.qubits]) for item in circuit.data]


def add_controlled_gates(
    result: QuantumCircuit, steps: list[Step], bare: Container[str] = ()
) -> None:
    """Append the gates in `steps` to `result`, each controlled by qubit 0.

    Multi-qubit gates whose names are in `bare` are appended with no control. Consecutive one-qubit
    gates on a qubit are merged, so that they need only one controlled gate.
    """
    pending_gates: dict[int, list[Operation]] = {}
    for operation, targets in steps:
        if len(targets) == 1:
            pending_gates.setdefault(targets[0], []).append(operation)
            continue
        for qubit in targets:
            _add_controlled_one_qubit_gates(result, pending_gates.pop(qubit, []), qubit)
        if operation.name in bare:
            result.append(operation, targets, copy=False)
        else:
            _add_controlled_gate(result, operation, targets)
    for qubit, gates in pending_gates.items():
        _add_controlled_one_qubit_gates(result, gates, qubit)


def _split_conjugation(steps: list[Step]) -> tuple[list[Step], list[Step], list[Step]]:
    """Split gates into (before, core, after), such that `after` is the inverse of `before`.

    Pairs of gates are taken from the outside in. A pair is taken if one gate is the first on all
    its qubits, the other is the last on the same qubits, and their product is the identity.
    """
    # For each qubit, the indices of the gates on it that have not been taken yet.
    wires: dict[int, deque[int]] = {}
    for index, (_, targets) in enumerate(steps):
        for qubit in targets:
            wires.setdefault(qubit, deque()).append(index)
    opening_indices, closing_indices = [], []
    qubits_to_examine = list(wires)
    while qubits_to_examine:
        wire = wires[qubits_to_examine.pop()]
        if len(wire) < 2:
            continue
        first, last = wire[0], wire[-1]
        opening, targets = steps[first]
        closing, closing_targets = steps[last]
        are_outermost = all((wires[q][0], wires[q][-1]) == (first, last) for q in targets)
        if targets == closing_targets and are_outermost and _are_inverses(opening, closing):
            opening_indices.append(first)
            closing_indices.append(last)
            for qubit in targets:
                wires[qubit].popleft()
                wires[qubit].pop()
            qubits_to_examine += targets
    taken = {*opening_indices, *closing_indices}
    before = [steps[index] for index in opening_indices]
    core = [step for index, step in enumerate(steps) if index not in taken]
    after = [steps[index] for index in reversed(closing_indices)]
    return before, core, after


def _are_inverses(opening: Operation, closing: Operation) -> bool:
    """Return whether two gates on the same qubits are known to cancel, global phase included."""
    if opening.name == "mcx":
        return bool(closing.name == "mcx")
    if opening.num_qubits > _MAX_COMPARED_QUBITS:
        return False
    product = _gate_matrix(closing) @ _gate_matrix(opening)
    return bool(np.abs(product - np.eye(len(product))).max() < _IDENTITY_TOLERANCE)


def _gate_matrix(operation: Operation) -> Complexes:
    """Return a gate's matrix. `Operator` is the slowest way to get it, so it is the last resort."""
    if operation.name == "diagonal":
        return np.diag(np.asarray(operation.params, dtype=complex))
    if hasattr(operation, "__array__"):
        return np.asarray(operation.to_matrix())
    return np.asarray(Operator(operation).data)


def _add_controlled_one_qubit_gates(
    result: QuantumCircuit, gates: list[Operation], qubit: int
) -> None:
    """Append the product of consecutive one-qubit gates on `qubit`, controlled by qubit 0."""
    if not gates:
        return
    if len(gates) == 1 and gates[0].name in ("x", "y", "z", "h"):
        getattr(result, f"c{gates[0].name}")(0, qubit)
        return
    matrix = np.eye(2, dtype=complex)
    for operation in gates:
        matrix = _gate_matrix(operation) @ matrix
    if abs(matrix[0, 1]) < _DIAGONAL_TOLERANCE:
        result.p(np.angle(matrix[0, 0]), 0)
        result.cp(np.angle(matrix[1, 1] / matrix[0, 0]), 0, qubit)
    else:
        result.cu(*OneQubitEulerDecomposer("U").angles_and_phase(matrix), 0, qubit)


def _add_controlled_gate(result: QuantumCircuit, operation: Operation, targets: list[int]) -> None:
    """Append a multi-qubit gate on `targets`, controlled by qubit 0.

    A gate that has no simple controlled form is replaced by its definition, which is controlled.
    """
    name = operation.name
    if name in ("cx", "ccx", "mcx"):
        result.mcx([0, *targets[:-1]], targets[-1])
    elif name in ("cz", "ccz"):
        flip_phase(result, [0, *targets])
    elif name in ("cp", "mcphase"):
        result.mcp(operation.params[0], [0, *targets[:-1]], targets[-1])
    elif name == "swap":
        result.cswap(0, *targets)
    elif name == "diagonal":
        # Here and below, the control is listed last, which makes it the most significant bit.
        entries = [1] * len(operation.params) + list(operation.params)
        result.append(DiagonalGate(entries), [*targets, 0])
    elif name == "unitary":
        matrix = scipy.linalg.block_diag(np.eye(2 ** len(targets)), operation.to_matrix())
        result.append(UnitaryGate(matrix, check_input=False), [*targets, 0])
    else:
        _add_controlled_circuit(result, operation.definition, targets)


def instructions(circuit: QuantumCircuit) -> Iterator[tuple[str, Qubits]]:
    """Yield the name and the qubit indices of each instruction other than a barrier.

    A control-flow operation, such as `if_else`, is replaced by the instructions in its bodies.
    """
    index_of = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    for item in circuit.data:
        qubits = tuple(index_of[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            for body in item.operation.blocks:
                for name, body_qubits in instructions(body):
                    yield name, tuple(qubits[q] for q in body_qubits)
        elif item.name != "barrier":
            yield item.name, qubits


def active_qubits(circuit: QuantumCircuit) -> tuple[int, ...]:
    """Return the sorted indices of the qubits that any instruction but a barrier acts on."""
    return tuple(sorted({qubit for _, qubits in instructions(circuit) for qubit in qubits}))


def connected_groups(links: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """Return the connected components, each as a sorted list of qubits.

    Each link is a tuple of qubits that are connected to each other, such as those of one gate.
    """
    groups: list[set[int]] = []
    for link in links:
        touched = [group for group in groups if not group.isdisjoint(link)]
        untouched = [group for group in groups if group.isdisjoint(link)]
        groups = [*untouched, set(link).union(*touched)]
    return sorted(map(sorted, groups))
