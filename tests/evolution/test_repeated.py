import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Operator

import upea
from tests.support import circuit_of
from upea.evolution.base import Control

PLACES = st.permutations(range(4))
GATES = st.one_of(
    st.builds(lambda name, q: (name, *q[:2]), st.sampled_from(["cx", "cz", "swap"]), PLACES),
    st.builds(lambda name, q: (name, 0.7, q[0]), st.sampled_from(["ry", "p"]), PLACES),
    st.builds(lambda q: ("rzz", 0.4, *q[:2]), PLACES),
    st.builds(lambda q: ("ccx", *q[:3]), PLACES),
)


@given(st.lists(GATES, min_size=5, max_size=14), st.integers(0, 3))
def test_repeats_equal_the_controlled_power(gates, k):
    circuit, built = circuit_of(4, *gates, global_phase=0.3), QuantumCircuit(5)
    for block in upea.PhaseProblem(circuit).exact_evolution().blocks(2**k, Control.ANCILLA):
        built.compose(block.circuit.repeat(block.repeats), inplace=True)
    power = np.linalg.matrix_power(Operator(circuit).data, 2**k)
    expected = np.kron(np.eye(16), np.diag([1, 0])) + np.kron(power, np.diag([0, 1]))
    np.testing.assert_allclose(Operator(built), expected, atol=1e-9)


@pytest.mark.parametrize("qubits", [3, 6])
def test_bare_cx_gates_cost_less_than_toffolis_would(qubits):
    layers = efficient_su2(qubits, reps=2)
    layers.assign_parameters(np.linspace(0.1, 3, layers.num_parameters), inplace=True)
    cost = upea.Experiment(upea.PhaseProblem(layers)).preview().cost
    toffolis, rotations = 2 * (qubits - 1), 3 * qubits
    assert cost.two_qubit_gates < 0.75 * 15 * (6 * toffolis + 2 * rotations)
