"""Simulate once what all settings share, and keep only the qubits that the rest acts on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from upea.arrays import Complexes, Floats
from upea.builders.plan import Program

_NEGLIGIBLE_AMPLITUDE = 1e-9


def split(circuit: QuantumCircuit) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return the part that no parameter or measurement can affect, and the rest."""
    shared, rest = circuit.copy_empty_like(), circuit.copy_empty_like()
    touched: set[object] = set()
    for item in circuit.data:
        if item.name == "barrier":
            continue
        if item.is_parameterized() or item.clbits or not touched.isdisjoint(item.qubits):
            touched.update(item.qubits)
            rest._append(item)
        else:
            shared._append(item)
    return shared, rest


def part_on(program: Program, copy: int) -> tuple[QuantumCircuit, Floats]:
    """Return one of the circuits that a program runs side by side, with its values."""
    if not program.places:
        return program.circuit, program.values
    part = program.circuit.copy_empty_like()
    qubits = {part.qubits[qubit] for qubit in program.places[copy]}
    for item in program.circuit.data:
        if qubits.issuperset(item.qubits):
            part._append(item)
    used = set(part.parameters)
    return part, program.values[:, [each in used for each in program.circuit.parameters]]


def narrowed(
    circuit: QuantumCircuit, qubits: Sequence[int], start: QuantumCircuit | None = None
) -> QuantumCircuit:
    """Return the circuit on `qubits` alone, renumbered from 0, after `start` if one is given."""
    result = QuantumCircuit(len(qubits)) if start is None else start.copy()
    result.add_register(*circuit.cregs)
    place = {circuit.qubits[old]: new for old, new in zip(qubits, result.qubits, strict=False)}
    items: Iterable[CircuitInstruction] = (x for x in circuit.data if x.name != "barrier")
    for item in items:
        result._append(item.replace(qubits=[place[qubit] for qubit in item.qubits]))
    return result


def purified(state: Complexes, kept: Sequence[int]) -> Complexes:
    """Return a state that equals `state` on the qubits `kept`, with as few others as can be."""
    qubits = len(state).bit_length() - 1
    others = [qubit for qubit in range(qubits) if qubit not in kept]
    axes = [qubits - 1 - qubit for qubit in [*kept, *others][::-1]]
    matrix = state.reshape([2] * qubits).transpose(axes).reshape(-1, 2 ** len(kept))
    if len(matrix) > matrix.shape[1]:
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    _, sizes, vectors = np.linalg.svd(matrix, full_matrices=False)
    rank = 1 << (int(np.count_nonzero(sizes > _NEGLIGIBLE_AMPLITUDE)) - 1).bit_length()
    return np.asarray((sizes[:rank, None] * vectors[:rank]).ravel() / np.linalg.norm(sizes[:rank]))
