import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit, random_clifford_circuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from benchmarks.systems import random_hamiltonian
from upea.classical.moments import moments_of
from upea.inputs.operands import determinants_of, state_circuit


@given(st.integers(0, 2**32), st.sampled_from(["any", "clifford", "determinants"]))
def test_moments_equal_those_of_the_state_vector(seed, kind):
    rng = np.random.default_rng(seed)
    hamiltonian = random_hamiltonian(rng, 4, 7).simplify()
    state = {
        "any": random_circuit(4, 3, seed=seed),
        "clifford": random_clifford_circuit(4, 12, seed=seed),
        "determinants": {
            f"{n:04b}": complex(*rng.normal(size=2)) for n in rng.integers(16, size=3)
        },
    }[kind]
    circuit, found = state_circuit(state, []), determinants_of(state)
    energies, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    weights = np.abs(vectors.conj().T @ Statevector(circuit).data) ** 2
    gaps = energies - weights @ energies
    moments = moments_of(hamiltonian, circuit, found and found[0])
    if moments is not None or kind != "any":  # a gate on four qubits is not carried through
        expected = weights @ energies, weights @ gaps**2, weights @ gaps**3
        assert moments == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("sites", [1, 15, 16, 100])
def test_the_same_rule_serves_every_size(sites):
    field = SparsePauliOp.from_sparse_list([("Z", [n], 1) for n in range(sites)], sites)
    tilted = QuantumCircuit(sites)
    tilted.ry(0.6, range(sites))
    up, across = np.cos(0.6), np.sin(0.6) ** 2
    expected = sites * np.array([up, across, -2 * up * across])
    assert moments_of(field, tilted, None) == pytest.approx(expected)


def test_two_levels_are_recovered():
    moments = moments_of(SparsePauliOp(["X", "Z"]), QuantumCircuit(1), None)
    assert moments.second_level() == pytest.approx(((1 - 0.5**0.5) / 2, -(8**0.5)))
