"""Follow a circuit as a matrix-product state, to find its mean energy at any number of qubits.

Cost: polynomial, since the bond dimension and the number of gates are capped.
"""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp

from upea.classical.sectors import MAX_SECTOR_QUBITS
from upea.states.branches import Prepared
from upea.states.determinants import DeterminantSpace
from upea.states.mps import MatrixProduct
from upea.synthesis.blocks import decomposed_length
from upea.synthesis.controls import gates_of
from upea.synthesis.hamiltonians.ordering import short_order

# This bond dimension is exact for any state of 12 qubits, and for six layers of a longer chain.
_BOND_DIMENSION = 64
# So many gates on neighbours take a few seconds at most.
_MOST_GATES = 4000
# Terms times qubits times the cube of the bond dimension, which take about as long.
_MOST_MEAN_WORK = 2**33
# A state that has lost more weight than this would give a mean energy with too few true digits.
_MOST_LOST_WEIGHT = 1e-7


def state_after(
    circuit: QuantumCircuit, positions: Sequence[int], most_lost: float = 1.0
) -> MatrixProduct | None:
    """Return the state that a flattened circuit prepares. Qubit q becomes the tensor positions[q].

    The result is None if that would take too long, or if more weight than `most_lost` is lost.
    """
    if decomposed_length(circuit) > _MOST_GATES:
        return None
    if any(len(item.qubits) > 2 for item in circuit.data):
        circuit = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    gates = gates_of(circuit, positions)
    if sum(max(qubits) - min(qubits) for _, qubits in gates) > _MOST_GATES:
        return None
    zeros = MatrixProduct.of_determinants({0: 1}, circuit.num_qubits)
    state, lost = zeros.evolved(gates, _BOND_DIMENSION)
    return state if lost <= most_lost else None


def followed_mean(hamiltonian: SparsePauliOp, state: Prepared) -> float | None:
    """Return ⟨H⟩ in a state, or None if it is too entangled for a matrix-product state."""
    if state.amplitudes and hamiltonian.num_qubits <= MAX_SECTOR_QUBITS:
        return DeterminantSpace(hamiltonian).mean_and_variance(state.amplitudes)[0]
    positions = np.argsort(short_order(hamiltonian)).tolist()
    followed = state_after(state.circuit, positions, _MOST_LOST_WEIGHT)
    if followed is None:
        return None
    if len(hamiltonian) * followed.qubits * followed.bond_dimension**3 > _MOST_MEAN_WORK:
        return None
    return followed.mean_of(hamiltonian.apply_layout(positions))
