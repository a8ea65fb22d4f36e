"""Find a basis in which a state is a sum of few basis states, so that its symmetries show."""

import contextlib

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector
from qiskit.synthesis import synth_circuit_from_stabilizers

from upea.arrays import Complexes
from upea.classical.simulation import vector_of
from upea.synthesis.hamiltonians import tapering
from upea.synthesis.hamiltonians.tapering import System

_MAX_EXPANDED_QUBITS = 20
# Up to here every Pauli's mean is computed, which finds symmetries that flip bits too.
_MAX_SEARCHED_QUBITS = 10
_MAX_AMPLITUDES = 2**12
_NEGLIGIBLE = 1e-10


def needs_a_vector(state: QuantumCircuit) -> bool:
    """Return whether `system_of` computes the state's vector, which takes exponential time."""
    with contextlib.suppress(QiskitError):
        return not Clifford(state)
    return bool(state.num_qubits <= _MAX_EXPANDED_QUBITS)


def system_of(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> System | None:
    """Return the pair, with the terms in their order, or None if the state is too large to see."""
    with contextlib.suppress(QiskitError):
        return System(tapering.conjugated(hamiltonian, Clifford(state)), {0: 1})
    if state.num_qubits > _MAX_EXPANDED_QUBITS:
        return None
    vector = vector_of(state)
    if state.num_qubits <= _MAX_SEARCHED_QUBITS and (turn := _to_signs(hamiltonian, vector)):
        hamiltonian = tapering.conjugated(hamiltonian, turn)
        vector = Statevector(vector).evolve(turn.inverse()).data
    indices = np.flatnonzero(np.abs(vector) > _NEGLIGIBLE)
    if len(indices) > _MAX_AMPLITUDES:
        return None
    return System(hamiltonian, dict(zip(indices.tolist(), vector[indices].tolist(), strict=True)))


def _to_signs(hamiltonian: SparsePauliOp, vector: Complexes) -> QuantumCircuit | None:
    """Return a Clifford that makes each shared symmetry a product of Z, unless all are already.

    A Pauli fixes the state if it commutes with every Pauli whose mean is not zero.
    """
    qubits = hamiltonian.num_qubits
    means = SparsePauliOp.from_operator(np.outer(vector, vector.conj()), 1e-13, 0).paulis
    both = hamiltonian.paulis + means
    rows = tapering.basis_of(tapering.as_integers(np.column_stack([both.z, both.x])))
    columns = [sum((x >> bit & 1) << n for n, x in enumerate(rows)) for bit in range(2 * qubits)]
    # Each column that others add up to gives a solution.
    solutions = [parts for left, parts in tapering.eliminated(columns) if not left]
    if not any(each % 2**qubits for each in solutions):
        return None
    labels = [
        "".join("IXZY"[(s >> q & 1) + 2 * (s >> qubits + q & 1)] for q in reversed(range(qubits)))
        for s in solutions
    ]
    return synth_circuit_from_stabilizers(labels, allow_underconstrained=True)
