"""Rewrite a Hamiltonian and a state in a basis where the state is a sum of few basis states.

This is the search behind `taper=True`. By default, `expansion.py` does the same job without a state
vector. Qubit tapering, which removes the qubits that symmetries fix, needs the state in that form.
A *symmetry* here is a Pauli string that commutes with every term of the Hamiltonian, and has the
state as an eigenvector. The change of basis is a Clifford, so each term stays one Pauli string.

Cost: polynomial if a Clifford circuit prepares the state. For any other circuit it is exponential
in the number of qubits, since the state vector is computed; beyond 20 qubits that is not tried.
`needs_a_state_vector` tells the cases apart in polynomial time.
"""

import contextlib

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector
from qiskit.synthesis import synth_circuit_from_stabilizers

from upea.arrays import Complexes
from upea.classical.expansion import pauli_label
from upea.classical.simulation import state_vector_of
from upea.synthesis.hamiltonians import tapering
from upea.synthesis.hamiltonians.tapering import System

# The widest state whose vector is computed. That vector takes 16 MiB.
_MAX_VECTOR_QUBITS = 20
# Up to this width, the expectation values of all 4^n Pauli strings are computed, which also finds
# the symmetries that contain X or Y. The density matrix for that takes 16 MiB.
_MAX_SEARCHED_QUBITS = 10
# A state with more non-zero amplitudes is not treated as a sum of few basis states. Empirical.
_MAX_AMPLITUDES = 2**12
# Amplitudes, and Pauli coefficients of a density matrix, below these values are rounding errors.
_NEGLIGIBLE_AMPLITUDE = 1e-10
_NEGLIGIBLE_COEFFICIENT = 1e-13


def needs_a_state_vector(state: QuantumCircuit) -> bool:
    """Return whether `sparse_system_of` would compute this state's vector, at exponential cost."""
    try:
        Clifford(state)
    except QiskitError:
        return bool(state.num_qubits <= _MAX_VECTOR_QUBITS)
    return False


def sparse_system_of(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> System | None:
    """Return the Hamiltonian and the state's non-zero amplitudes, both in one suitable basis.

    `state` is the circuit that prepares the state. The terms keep their order. The result is None
    if the circuit is not a Clifford, and has too many qubits or makes too many amplitudes.

    Cost: exponential in the number of qubits where `needs_a_state_vector` is true, and else
    polynomial.
    """
    with contextlib.suppress(QiskitError):  # Raised if the circuit is not a Clifford.
        return System(tapering.conjugated(hamiltonian, Clifford(state)), {0: 1})
    if state.num_qubits > _MAX_VECTOR_QUBITS:
        return None
    vector = state_vector_of(state)
    if state.num_qubits <= _MAX_SEARCHED_QUBITS:
        clifford = _diagonalising_clifford(hamiltonian, vector)
        if clifford is not None:
            hamiltonian = tapering.conjugated(hamiltonian, clifford)
            vector = Statevector(vector).evolve(clifford.inverse()).data
    support = np.flatnonzero(np.abs(vector) > _NEGLIGIBLE_AMPLITUDE)
    if len(support) > _MAX_AMPLITUDES:
        return None
    return System(hamiltonian, dict(zip(support.tolist(), vector[support].tolist(), strict=True)))


def _diagonalising_clifford(hamiltonian: SparsePauliOp, vector: Complexes) -> QuantumCircuit | None:
    """Return a Clifford C such that C†·S·C is a product of Z operators for every symmetry S.

    The result is None if every symmetry is such a product already.

    A state is an eigenvector of S exactly if S commutes with every Pauli string in the state's
    density matrix. S, with the bits (x', z'), commutes with the string (x, z) if z·x' + x·z' is
    even. So the symmetries are the null space, modulo 2, of a matrix with a row [z | x] for each
    term of the Hamiltonian and of the density matrix.
    """
    num_qubits = hamiltonian.num_qubits
    density = np.outer(vector, vector.conj())
    in_density = SparsePauliOp.from_operator(density, _NEGLIGIBLE_COEFFICIENT, rtol=0).paulis
    paulis = hamiltonian.paulis + in_density  # This concatenates the two lists.
    rows = tapering.basis_of(tapering.as_integers(np.column_stack([paulis.z, paulis.x])))
    columns = [
        sum((row >> bit & 1) << index for index, row in enumerate(rows))
        for bit in range(2 * num_qubits)
    ]
    # A set of columns that adds up to 0 is a null vector. As a bit mask, it has the symmetry's x'
    # in its low half and z' in its high half.
    symmetries = [mask for remainder, mask in tapering.eliminated(columns) if not remainder]
    x_half = 2**num_qubits - 1
    if not any(symmetry & x_half for symmetry in symmetries):
        return None
    labels = [pauli_label(symmetry, num_qubits) for symmetry in symmetries]
    return synth_circuit_from_stabilizers(labels, allow_underconstrained=True)
