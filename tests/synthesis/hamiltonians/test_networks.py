"""Tapering keeps the levels, and each synthesised step is its formula."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_clifford

from upea.classical.symmetries import sparse_system_of
from upea.inputs.operands import state_circuit, superposition_circuit
from upea.synthesis.determinants import determinant_circuit
from upea.synthesis.hamiltonians.networks import short_networks
from upea.synthesis.hamiltonians.tapering import System, other_bases, tapered


@st.composite
def hamiltonians(draw, qubits=4):
    labels = st.text("IIXYZZ", min_size=qubits, max_size=qubits).filter(lambda x: set(x) != {"I"})
    chosen = draw(st.lists(labels, min_size=1, max_size=7, unique=True))
    return SparsePauliOp(
        chosen, np.random.default_rng(draw(st.integers(0, 99))).normal(size=len(chosen))
    )


sums = st.dictionaries(
    st.integers(0, 15), st.sampled_from([1, -0.4, 0.3j, 2 - 1j]), min_size=1, max_size=6
)


def signal(hamiltonian, vector):
    """Overlaps at a few times, which the levels and their weights decide."""
    vector = vector / np.linalg.norm(vector)
    return [
        np.vdot(vector, scipy.linalg.expm(-1j * t * hamiltonian.to_matrix()) @ vector)
        for t in (0.3, 1.1, 4)
    ]


def dense(state, qubits):
    vector = np.zeros(2**qubits, complex)
    vector[list(state)] = list(state.values())
    return vector / np.linalg.norm(vector)


def signal_of(system):
    return signal(system.hamiltonian, dense(system.state, system.hamiltonian.num_qubits))


@given(hamiltonians(), sums)
def test_tapering_keeps_the_levels_and_weights_in_any_basis(hamiltonian, state):
    for system in other_bases(tapered(System(hamiltonian, state)), 3):
        np.testing.assert_allclose(
            signal_of(system), signal(hamiltonian, dense(state, 4)), atol=1e-9
        )


@given(hamiltonians(), st.integers(0, 99), st.booleans())
def test_the_same_for_a_state_given_as_a_circuit(hamiltonian, seed, is_clifford):
    circuit = random_clifford(4, seed).to_circuit()
    if not is_clifford:
        circuit.rx(0.4, seed % 4)
    system = tapered(sparse_system_of(hamiltonian, state_circuit(circuit, [])))
    np.testing.assert_allclose(
        signal_of(system), signal(hamiltonian, Statevector(circuit).data), atol=1e-9
    )


def test_a_symmetry_that_flips_bits_is_found():
    ising = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"])
    even = np.array([1, 2, 3, 4, 4, 3, 2, 1]) / 60**0.5
    for state, qubits in (("+++", 2), (StatePreparation(even), 2), ("000", 3)):
        assert (
            tapered(sparse_system_of(ising, state_circuit(state, []))).hamiltonian.num_qubits
            == qubits
        )


@given(sums)
def test_a_sum_of_determinants_is_prepared(state):
    expected = dense(state, 4)
    for circuit in (
        determinant_circuit(state, 4),
        superposition_circuit(dict(zip(state, expected[list(state)], strict=True)), 4),
    ):
        assert abs(np.vdot(Statevector(circuit).data, expected)) == pytest.approx(1)


def test_two_determinants_take_a_gate_for_each_bit_that_differs():
    circuit = state_circuit({"0" * 46 + "0011": 0.9, "0" * 46 + "1100": -0.4}, [])
    assert circuit.num_nonlocal_gates() == 3


@settings(max_examples=20)
@given(st.integers(1, 4).flatmap(hamiltonians), st.booleans())
def test_a_step_is_its_formula_in_either_direction(hamiltonian, on_a_line):
    _, network = next(short_networks([hamiltonian], on_a_line=on_a_line))
    angles = network.angles(np.array([0.6]))
    step = network.step.assign_parameters({p: angles[p.name][0] for p in network.step.parameters})
    circuit = network.entering.compose(step).compose(network.entering.inverse())
    assert sorted(network.order) == list(range(len(hamiltonian)))
    formula = np.eye(2**hamiltonian.num_qubits)
    for term in network.order + network.order[::-1]:
        formula = scipy.linalg.expm(-0.3j * hamiltonian[term].to_matrix()) @ formula
    expected = np.kron(formula, np.diag([0, 1])) + np.kron(formula.conj().T, np.diag([1, 0]))
    np.testing.assert_allclose(Operator(circuit).data, expected, atol=1e-9)
    pairs = [[circuit.find_bit(q).index for q in x.qubits] for x in circuit.data if x.name == "cz"]
    assert not on_a_line or all(abs(a - b) == 1 for a, b in pairs)
