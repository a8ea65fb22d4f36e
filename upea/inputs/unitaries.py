"""A unitary from a circuit, a gate, a matrix or a file."""

from __future__ import annotations

import os
from typing import TypeAlias

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp

from upea.files import PathLike
from upea.inputs.circuit_files import read_operand
from upea.synthesis.flatten import flatten
from upea.synthesis.matrices import (
    MAX_UNITARY_QUBITS,
    nearest_unitary,
    require_width,
    unitary_circuit,
)

Unitary: TypeAlias = QuantumCircuit | Operation | Operator | PathLike | ArrayLike


def unitary_circuit_of(
    unitary: Unitary, role: str, notes: list[str]
) -> tuple[QuantumCircuit, bool]:
    """Return a flattened circuit, and whether it came as a matrix."""
    if isinstance(unitary, str | os.PathLike):
        unitary = read_operand(unitary, notes)
    if isinstance(unitary, Pauli):
        unitary = unitary.to_instruction()
    if isinstance(unitary, QuantumCircuit | Operation):
        circuit = flatten(unitary, role, notes)
        whole = [item for item in circuit.data if len(item.qubits) == circuit.num_qubits]
        return circuit, len(circuit) == len(whole) == 1 and whole[0].name == "unitary"
    if isinstance(unitary, SparsePauliOp):
        require_width(unitary.num_qubits, MAX_UNITARY_QUBITS, "a unitary as a matrix")
    return unitary_circuit(nearest_unitary(unitary, notes)), True
