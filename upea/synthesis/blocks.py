"""Pieces of circuits, with how often they repeat."""

from __future__ import annotations

from dataclasses import dataclass

from qiskit import QuantumCircuit

from upea.synthesis.matrices import MatrixPowers, unitary_circuit

# Squaring pays up to the first width; up to the second it still beats an overlong circuit.
CHEAP_MATRIX_QUBITS = 8
MAX_MATRIX_QUBITS = 11
_SHORT_CIRCUIT = 200
_LONG_CIRCUIT = 100_000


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
