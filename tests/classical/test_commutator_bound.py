"""The polynomial bound on a Trotter error holds for every level, and is not far above it."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

from tests.support import random_pauli_sum
from upea.classical import commutator_bound
from upea.classical.commutator_bound import CommutatorBound
from upea.classical.step_error import SAFETY_FACTOR
from upea.inference.findings import TROTTER_MARGIN
from upea.synthesis.hamiltonians.trotter import ProductFormula


def bound_and_shift(hamiltonian, steps):
    """Return the bound, and the largest true shift of a level, from the step's own matrix."""
    formula = ProductFormula(hamiltonian, 2)
    time = 0.8 * np.pi / np.abs(hamiltonian.coeffs).sum()
    step = np.eye(2**hamiltonian.num_qubits)
    for term, angle in formula.rotations:
        pauli = hamiltonian.paulis[term].to_matrix()
        step = scipy.linalg.expm(-1j * angle * time / steps * pauli) @ step
    levels = np.sort(-np.angle(np.linalg.eigvals(step))) * steps / time
    shift = np.abs(levels - np.linalg.eigvalsh(hamiltonian.to_matrix())).max()
    return CommutatorBound(formula, time).shift(steps).heaviest, shift


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(2, 7), st.sampled_from([1, 2, 3, 8]))
def test_no_level_moves_further(seed, qubits, terms, steps):
    hamiltonian = random_pauli_sum(np.random.default_rng(seed), qubits, terms)
    bound, shift = bound_and_shift(hamiltonian, steps)
    assert shift <= bound + 1e-12


@pytest.mark.parametrize("limit", ["_MAX_PROGRAM_ENTRIES", "_MAX_NESTED_TERMS"])
def test_the_quicker_bounds_for_many_terms_are_looser(monkeypatch, limit):
    hamiltonian = SparsePauliOp(["ZI", "IZ", "XX", "XI"], [1, 0.7, 0.3, 0.2])
    tight, shift = bound_and_shift(hamiltonian, 8)
    monkeypatch.setattr(commutator_bound, limit, 0)
    assert shift < tight < bound_and_shift(hamiltonian, 8)[0]


@pytest.mark.parametrize("unit", [1, 1e-19, 1e9])
def test_on_one_qubit_it_is_as_tight_as_diagonalising_in_any_unit(unit):
    bound, shift = bound_and_shift(SparsePauliOp(["Z", "X"], [unit, 0.3 * unit]), 12)
    assert bound / shift == pytest.approx(SAFETY_FACTOR, rel=0.1)


def test_the_analysis_knows_the_safety_factor():
    assert TROTTER_MARGIN == SAFETY_FACTOR
