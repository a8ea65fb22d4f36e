"""Following a circuit through a few basis states finds what the state vector would."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from tests.support import circuit_of, random_pauli_sum
from upea.classical.expansion import expanded
from upea.classical.symmetries import sparse_system_of
from upea.synthesis.hamiltonians.tapering import tapered

GATES = [("h", 1), ("s", 1), ("x", 1), ("cx", 2), ("ry", 1), ("rx", 1), ("rzz", 2), ("rxx", 2)]


def first_moments(hamiltonian, vector):
    matrix = hamiltonian.to_matrix()
    return [np.vdot(vector, np.linalg.matrix_power(matrix, n) @ vector) for n in range(5)]


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 4))
def test_the_same_qubits_are_tapered_and_the_levels_are_kept(seed, terms):
    rng = np.random.default_rng(seed)
    hamiltonian, state = random_pauli_sum(rng, 3, terms), QuantumCircuit(3)
    for index in rng.integers(len(GATES), size=5):
        name, width = GATES[index]
        angles = [rng.uniform(0.2, 1.2)] if name.startswith("r") else []
        getattr(state, name)(*angles, *rng.choice(3, width, replace=False).tolist())
    smaller = tapered(expanded(hamiltonian, state))
    qubits = smaller.hamiltonian.num_qubits
    assert qubits == tapered(sparse_system_of(hamiltonian, state)).hamiltonian.num_qubits
    vector = np.zeros(2**qubits, complex)
    vector[list(smaller.state)] = list(smaller.state.values())
    expected = first_moments(hamiltonian, Statevector(state).data)
    assert first_moments(smaller.hamiltonian, vector) == pytest.approx(expected, abs=1e-6)


def test_a_symmetry_that_flips_bits_is_found():
    state = circuit_of(2, ("h", [0, 1]), ("rzz", 0.4, 0, 1))
    ising = SparsePauliOp(["ZZ", "XI", "IX"])
    assert tapered(expanded(ising, state)).hamiltonian.num_qubits == 1


def test_the_width_does_not_matter_but_the_number_of_amplitudes_does():
    hamiltonian = SparsePauliOp(["X" * 60, "Z" + "I" * 59])
    few = circuit_of(60, ("ry", 0.3, 0), ("cx", 0, range(1, 60)))
    assert tapered(expanded(hamiltonian, few)).hamiltonian.num_qubits == 1
    assert expanded(hamiltonian, circuit_of(60, ("ry", 0.3, range(60)))) is None
