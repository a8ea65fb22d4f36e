"""The factorisation, the Pauli sum and their shifts all describe the molecule's own Hamiltonian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.budget import multiplied_out
from tests.support import CIRCUITS
from upea.classical.centred_integrals import CentredIntegrals
from upea.classical.double_factorisation import DoubleFactorisation
from upea.classical.mean_field import Integrals
from upea.inputs.hamiltonians import read_content
from upea.resources.step_costs import factorised_step, pauli_step, phase_qubits
from upea.synthesis.fermions import jordan_wigner
from upea.synthesis.hamiltonians.units import constant_of, is_identity_term, one_norm_of

SEEDS = st.integers(0, 2**32)


def random_integrals(seed, orbitals=3):
    """Return integrals whose repulsion has a large part in N², and eigenvalues of both signs."""
    rng = np.random.default_rng(seed)
    one_body, *factors = (x + x.T for x in rng.normal(0, 0.2, (5, orbitals, orbitals)))
    factors[0] += np.eye(orbitals)
    two_body = np.einsum("l,lpq,lrs->pqrs", [1, 1, -1, 0.01], factors, factors)
    return Integrals(one_body[None], two_body[None, None], rng.normal())


def operator_of(integrals):
    return jordan_wigner(integrals.constant, integrals.one_body, integrals.two_body, 1e-11)


def levels(integrals, electrons):
    matrix = operator_of(integrals).to_matrix()
    in_sector = np.bitwise_count(np.arange(len(matrix))) == electrons
    return np.linalg.eigvalsh(matrix[np.ix_(in_sector, in_sector)])


def centred_operator(matrix):
    """Return the matrix of Σ M_pq·E_pq."""
    no_repulsion = np.zeros((1, 1, *matrix.shape, *matrix.shape))
    return operator_of(Integrals(matrix[None], no_repulsion, -matrix.trace())).to_matrix()


@settings(max_examples=8)
@given(SEEDS, st.integers(1, 3))
def test_the_pauli_sum_is_described_without_being_built(seed, orbitals):
    integrals = random_integrals(seed, orbitals)
    operator = operator_of(integrals)
    expected = constant_of(operator), (~is_identity_term(operator)).sum(), one_norm_of(operator)
    assert CentredIntegrals.of(integrals).paulis == pytest.approx(expected)


@settings(max_examples=8)
@given(SEEDS, st.integers(1, 5))
def test_both_shifts_keep_the_levels_of_their_electrons_alone(seed, electrons):
    integrals = random_integrals(seed)
    centred = CentredIntegrals.of(integrals)
    for_paulis = centred.shifted_for_paulis(electrons)
    assert for_paulis.paulis.one_norm < centred.paulis.one_norm
    for shifted in for_paulis, multiplied_out(DoubleFactorisation.of(centred).shifted(electrons)):
        assert levels(shifted.integrals(), electrons) == pytest.approx(levels(integrals, electrons))
        assert levels(shifted.integrals(), 0) != pytest.approx(levels(integrals, 0))


@settings(max_examples=5)
@given(SEEDS)
def test_no_further_shift_lowers_the_pauli_one_norm(seed):
    best, excess = CentredIntegrals.of(random_integrals(seed)).shifted_for_paulis(2), -1
    rng, identity = np.random.default_rng(seed), np.eye(3)
    for _ in range(20):
        xi = rng.normal(0, 0.01, (3, 3)) * (rng.random((3, 3)) < 0.3)
        xi += xi.T
        two_body = best.two_body - np.multiply.outer(xi, identity) - np.multiply.outer(identity, xi)
        other = CentredIntegrals(0, best.one_body + excess * xi, two_body, 0)
        assert other.paulis.one_norm > best.paulis.one_norm - 1e-7


@settings(max_examples=3)
@given(SEEDS)
def test_the_centre_and_the_one_norm_are_those_of_a_block_encoding(seed):
    """H - centre is a sum of operators of norm at most 1, whose weights add up to λ."""
    integrals = random_integrals(seed)
    found = DoubleFactorisation.of(CentredIntegrals.of(integrals))
    total = centred_operator(found.one_body)
    weights = np.linalg.norm(total, 2)
    for sign, values, vectors in zip(
        found.signs, found.eigenvalues, found.eigenvectors, strict=True
    ):
        factor = centred_operator(vectors * values @ vectors.T)
        norm = np.linalg.norm(factor, 2)
        total += sign * norm**2 / 4 * (2 * factor @ factor / norm**2 - np.eye(64))
        weights += norm**2 / 4
    assert total + found.centre * np.eye(64) == pytest.approx(operator_of(integrals).to_matrix())
    assert found.one_norm == pytest.approx(weights)


@pytest.mark.parametrize("norm", [1e-4, 1e-2, 0.1])
def test_truncation_removes_about_the_norm_that_it_states(norm):
    whole = CentredIntegrals.of(read_content(CIRCUITS / "h2o.fcidump", [], None).integrals)
    factorisation = DoubleFactorisation.of(whole)
    truncated = factorisation.truncated(norm)
    removed = np.linalg.norm(multiplied_out(truncated).two_body - whole.two_body)
    assert truncated.ranks.sum() < factorisation.ranks.sum()
    assert truncated.discarded_norm <= norm
    assert removed == pytest.approx(truncated.discarded_norm, rel=0.2)
    # The constant has taken over the mean of what was dropped.
    assert multiplied_out(truncated).paulis.constant == pytest.approx(whole.paulis.constant)


@pytest.mark.parametrize(
    ("sizes", "steps", "toffolis", "qubits"),
    [
        ((54, 360, 13031, 10, 16), 463_071, 21_753, 3725),
        ((76, 394, 20115, 10, 20), 1_839_717, 35_011, 6405),
    ],
    ids=["Reiher", "Li"],
)
def test_a_step_of_femoco_costs_what_openfermion_finds(sizes, steps, toffolis, qubits):
    step = factorised_step(*sizes)
    assert step.toffolis == pytest.approx(toffolis, rel=1e-3)
    assert step.qubits + phase_qubits(steps) == pytest.approx(qubits, rel=1e-3)


def test_a_long_pauli_sum_costs_about_one_toffoli_gate_a_term():
    assert 10**6 < pauli_step(50, 10**6, 16).toffolis < 1.02 * 10**6
