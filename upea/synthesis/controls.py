"""The gates of a circuit with their qubits, and the same under a control, with the global phase."""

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

Step = tuple[Operation, list[int]]
Qubits = tuple[int, ...]
# A phase gate grows with the square of its controls, and an X gate only in proportion.
_MAX_PHASE_CONTROLS = 12


def controlled(circuit: QuantumCircuit, *, on: int = 1) -> QuantumCircuit:
    """Return `circuit` under a new qubit 0. In V·W·V† only W gets the control."""
    result = QuantumCircuit(circuit.num_qubits + 1)
    if not on:
        result.x(0)
    _add_controlled(result, circuit, range(1, result.num_qubits))
    if not on:
        result.x(0)
    return result


def flip_phase(circuit: QuantumCircuit, qubits: Sequence[int]) -> None:
    """Append a sign flip of the states in which all of `qubits` are 1."""
    if not qubits:
        circuit.global_phase += np.pi
    elif len(qubits) <= 3:
        (circuit.z, circuit.cz, circuit.ccz)[len(qubits) - 1](*qubits)
    elif len(qubits) <= _MAX_PHASE_CONTROLS:
        circuit.mcp(np.pi, list(qubits[:-1]), qubits[-1])
    else:
        circuit.h(qubits[-1])
        circuit.mcx(list(qubits[:-1]), qubits[-1])
        circuit.h(qubits[-1])


def _add_controlled(result: QuantumCircuit, circuit: QuantumCircuit, qubits: Sequence[int]) -> None:
    before, core, after = _peel(steps_of(circuit, qubits))
    for operation, targets in before:
        result.append(operation, targets, copy=False)
    if circuit.global_phase:
        result.p(circuit.global_phase, 0)
    add_steps(result, core)
    for operation, targets in after:
        result.append(operation, targets, copy=False)


def steps_of(circuit: QuantumCircuit, qubits: Sequence[int]) -> list[Step]:
    """Return a circuit's gates, placed on `qubits`."""
    place = dict(zip(circuit.qubits, qubits, strict=True))
    return [(item.operation, [place[qubit] for qubit in item.qubits]) for item in circuit.data]


def add_steps(result: QuantumCircuit, steps: list[Step], bare: Container[str] = ()) -> None:
    """Append gates under qubit 0, except those named in `bare`."""
    runs: dict[int, list[Operation]] = {}
    for operation, targets in steps:
        if len(targets) == 1:
            runs.setdefault(targets[0], []).append(operation)
            continue
        for qubit in targets:
            _add_run(result, runs.pop(qubit, []), qubit)
        if operation.name in bare:
            result.append(operation, targets, copy=False)
        else:
            _add_gate(result, operation, targets)
    for qubit, run in runs.items():
        _add_run(result, run, qubit)


def _peel(steps: list[Step]) -> tuple[list[Step], list[Step], list[Step]]:
    """Split off each first gate that a last gate undoes."""
    wires: dict[int, deque[int]] = {}
    for index, (_, targets) in enumerate(steps):
        for qubit in targets:
            wires.setdefault(qubit, deque()).append(index)
    before, after, pending = [], [], list(wires)
    while pending:
        wire = wires[pending.pop()]
        if len(wire) < 2:
            continue
        first, last = wire[0], wire[-1]
        (opening, targets), (closing, closing_targets) = steps[first], steps[last]
        outermost = all((wires[q][0], wires[q][-1]) == (first, last) for q in targets)
        if targets == closing_targets and outermost and _undoes(opening, closing):
            before.append(first)
            after.append(last)
            for qubit in targets:
                wires[qubit].popleft()
                wires[qubit].pop()
            pending += targets
    peeled = {*before, *after}
    core = [step for index, step in enumerate(steps) if index not in peeled]
    return [steps[index] for index in before], core, [steps[index] for index in after[::-1]]


def _undoes(opening: Operation, closing: Operation) -> bool:
    if opening.name == "mcx" or opening.num_qubits > 6:
        return bool(opening.name == closing.name == "mcx")
    product = _matrix(closing) @ _matrix(opening)
    return bool(np.abs(product - np.eye(len(product))).max() < 1e-13)


def _matrix(operation: Operation) -> Complexes:
    if operation.name == "diagonal":
        return np.diag(np.asarray(operation.params, dtype=complex))
    if hasattr(operation, "__array__"):
        return np.asarray(operation.to_matrix())
    return np.asarray(Operator(operation).data)


def _add_run(result: QuantumCircuit, run: list[Operation], qubit: int) -> None:
    """Control consecutive one-qubit gates as one."""
    if len(run) == 1 and run[0].name in ("x", "y", "z", "h"):
        getattr(result, f"c{run[0].name}")(0, qubit)
    elif run:
        matrix = np.eye(2, dtype=complex)
        for operation in run:
            matrix = _matrix(operation) @ matrix
        if abs(matrix[0, 1]) < 1e-15:
            result.p(np.angle(matrix[0, 0]), 0)
            result.cp(np.angle(matrix[1, 1] / matrix[0, 0]), 0, qubit)
        else:
            result.cu(*OneQubitEulerDecomposer("U").angles_and_phase(matrix), 0, qubit)


def _add_gate(result: QuantumCircuit, operation: Operation, targets: list[int]) -> None:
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
        entries = [1] * len(operation.params) + list(operation.params)
        result.append(DiagonalGate(entries), [*targets, 0])
    elif name == "unitary":
        matrix = scipy.linalg.block_diag(np.eye(2 ** len(targets)), operation.to_matrix())
        result.append(UnitaryGate(matrix, check_input=False), [*targets, 0])
    else:
        _add_controlled(result, operation.definition, targets)


def instructions(circuit: QuantumCircuit) -> Iterator[tuple[str, Qubits]]:
    """Yield each instruction's name and qubits, those inside conditions too."""
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    for item in circuit.data:
        qubits = tuple(index[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            for block in item.operation.blocks:
                for name, inner in instructions(block):
                    yield name, tuple(qubits[q] for q in inner)
        elif item.name != "barrier":
            yield item.name, qubits


def active_qubits(circuit: QuantumCircuit) -> tuple[int, ...]:
    """Return the qubits that anything acts on."""
    return tuple(sorted({qubit for _, qubits in instructions(circuit) for qubit in qubits}))


def connected_groups(links: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """Return the groups of qubits that a chain of links joins, each in rising order."""
    groups: list[set[int]] = []
    for link in links:
        joined = set(link).union(*(group for group in groups if not group.isdisjoint(link)))
        groups = [group for group in groups if group.isdisjoint(link)] + [joined]
    return sorted(map(sorted, groups))
