"""Matrix-product states, the circuits that are fitted to them, and the charges that those keep."""

import itertools
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_unitary

from benchmarks.lattices import heisenberg
from benchmarks.molecules import ising
from upea.states import fitting
from upea.states.branches import Prepared
from upea.states.charges import Charges, in_frame
from upea.states.following import followed_mean, state_after
from upea.states.mps import MatrixProduct
from upea.states.network import Overlap

SEEDS = st.integers(0, 2**32 - 1)


def vector_of(state):
    """The slow reference: qubit 0 is the lowest bit of the index."""
    return reduce(lambda a, b: np.tensordot(a, b, 1), state.tensors).T.ravel()


def random_tensors(rng, qubits, bond=3):
    bonds = [1, *[bond] * (qubits - 1), 1]
    return [rng.normal(size=(a, 2, b, 2)) @ [1, 1j] for a, b in itertools.pairwise(bonds)]


def as_matrix_product(vector):
    qubits = len(vector).bit_length() - 1
    return MatrixProduct.of_determinants(dict(enumerate(vector)), qubits)


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 5))
def test_a_state_agrees_with_its_vector(seed, qubits):
    rng = np.random.default_rng(seed)
    tensors = random_tensors(rng, qubits)
    state, other = MatrixProduct.of(tensors), MatrixProduct.of(random_tensors(rng, qubits))
    vector, given_vector = vector_of(state), vector_of(MatrixProduct(tuple(tensors)))
    assert vector == pytest.approx(given_vector / np.linalg.norm(given_vector))
    assert Statevector(state.circuit()).data == pytest.approx(vector)
    assert state.inner(other) == pytest.approx(np.vdot(vector, vector_of(other)))
    assert state.orthogonal_to(other).inner(other) == pytest.approx(0, abs=1e-9)
    labels = ["".join(rng.choice(list("IXYZ"), qubits)) for _ in range(6)]
    operator = SparsePauliOp(labels, rng.normal(size=6))
    assert state.mean_of(operator) == pytest.approx(Statevector(vector).expectation_value(operator))
    chances = [Statevector(vector).probabilities([qubit])[1] for qubit in range(qubits)]
    assert state.occupations() == pytest.approx(chances)


@settings(max_examples=5)
@given(SEEDS)
def test_a_circuit_is_followed_exactly(seed):
    circuit = random_circuit(5, 3, max_operands=3, seed=seed)
    assert Statevector(circuit).equiv(vector_of(state_after(circuit, range(5))))
    mean = Statevector(circuit).expectation_value(heisenberg(5))
    assert followed_mean(heisenberg(5), Prepared(circuit)) == pytest.approx(mean)


def test_truncation_keeps_a_symmetry_by_never_splitting_a_multiplet():
    ground = as_matrix_product(np.linalg.eigh(heisenberg(6).to_matrix().real)[1][:, 0])
    weights = np.abs(vector_of(ground.truncated(3))) ** 2
    assert weights[np.bitwise_count(np.arange(64)) != 3].sum() < 1e-20


@settings(max_examples=5)
@given(SEEDS, st.integers(0, 31))
def test_an_overlap_and_its_derivatives_are_those_of_the_circuit(seed, start):
    rng = np.random.default_rng(seed)
    target = MatrixProduct.of(random_tensors(rng, 5))
    pairs = [tuple(sorted(rng.choice(5, 2, replace=False).tolist())) for _ in range(4)]
    gates = np.array([random_unitary(4, rng).data for _ in pairs]).reshape(-1, 2, 2, 2, 2)
    network = Overlap(target, pairs, start)
    value, derivatives = network.with_derivatives(gates)
    circuit = fitting._circuit(pairs, gates, start, 5)
    assert value == pytest.approx(np.vdot(vector_of(target), Statevector(circuit).data))
    change = rng.normal(size=gates.shape) * 1e-7
    moved, _ = network.with_derivatives(gates + change)
    assert moved - value == pytest.approx((derivatives * change).sum(), abs=1e-11)


def test_fitted_circuits_keep_the_charge_and_state_their_true_weights():
    matrix, counts = heisenberg(4).to_matrix().real, np.bitwise_count(np.arange(16))
    vectors = [np.linalg.eigh(matrix + 99 * np.diag(counts != n))[1][:, 0] for n in (2, 3)]
    charges = Charges.of(heisenberg(4))
    bonds = [(0, 1), (1, 2), (2, 3)]
    fits = fitting.fitted_circuits([as_matrix_product(x) for x in vectors], charges, bonds)
    assert min(x.weight for x in fits) < 0.5 and max(x.weight for x in fits) > 0.99
    for fit in fits:
        for circuit, vector, weight, n in zip(
            fit.circuits, vectors, fit.weights, (2, 3), strict=True
        ):
            made = Statevector(circuit).data
            assert abs(np.vdot(vector, made)) ** 2 == pytest.approx(weight)
            assert np.linalg.norm(made[counts == n]) == pytest.approx(1)


def chain(sites, **couplings):
    terms = [
        (letters, range(i, i + len(letters)), size)
        for letters, size in couplings.items()
        for i in range(sites + 1 - len(letters))
    ]
    return SparsePauliOp.from_sparse_list(terms, sites)


@pytest.mark.parametrize(
    ("operator", "name"),
    [
        (heisenberg(4), "total Z = 4"),
        (chain(4, YY=1, ZZ=1, X=0.3), "total X = 4"),
        (chain(4, XX=1, ZZ=1, YY=0.3), "total Y = 4"),
        (chain(4, XX=1, YY=-1, Z=0.3), "weighted total Z = 0"),
        (ising(4), "parity of X = +1"),
        (chain(4, XZX=1, YZY=1), "total Z on qubits 0, 2 = 2 and total Z on qubits 1, 3 = 2"),
        (chain(4, ZZ=1, X=1, Z=0.5), "no symmetry found"),
    ],
)
def test_charges_are_found_along_any_axis(operator, name):
    charges = Charges.in_best_frame(operator)
    assert charges.name(charges.sector_of(0), list(range(4))) == name
    sectors = [charges.sector_of(basis) for basis in range(16)]
    matrix = Operator(in_frame(operator, charges.frame)).data
    assert all(sectors[i] == sectors[j] for i, j in np.argwhere(np.abs(matrix) > 1e-9))
    for sector, dimension in charges.dimensions.items():
        members = [basis for basis in range(16) if sectors[basis] == sector]
        assert sorted(charges.basis_states(sector)) == members and len(members) == dimension
