"""A bound on the second-order product formula's error, in polynomial time and for every level.

One step of duration τ evolves exactly under H + τ²E + O(τ⁴), where

    E = Σ_k [A_k + 2B_k, [A_k, B_k]] / 24,

A_k is the k-th group of terms, and B_k is the sum of the later groups. So a level moves by τ²⟨E⟩,
with the mean taken in its eigenstate. That eigenstate is unknown, but two facts limit ⟨E⟩: the
mean of every Pauli string lies in [-1, 1], and the mean of every commutator [H, P] is 0. The
largest ⟨E⟩ that they allow is found by a linear program.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from qiskit.quantum_info import PauliList, SparsePauliOp

from upea.classical.step_error import SAFETY_FACTOR, Shift, StepError
from upea.synthesis.hamiltonians.trotter import ProductFormula

# Up to these sizes, each of the three stages takes about a second: forming the nested commutators,
# the linear program (terms times constraints), and the table of which terms commute.
_MAX_NESTED_TERMS = 128
_MAX_PROGRAM_ENTRIES = 2**14
_MAX_TABULATED_TERMS = 4096
# For two levels a gap Δ apart, the τ⁴ term of the shift is (Δτ)²/60 of the τ² term. The allowance
# here is half as large again, and it takes the largest possible gap and the whole norm of E.
_NEXT_ORDER = 1 / 40
# The series in τ diverges where Δτ reaches 2π. It is trusted up to half of that.
_MOST_RADIANS = math.pi
# Coefficients below this are rounding errors, for a Hamiltonian whose one-norm is 1.
_NEGLIGIBLE = 1e-14


class _Commutators(NamedTuple):
    """The operator E, a rigorous bound on its effect, and the Pauli strings of all [A_k, B_k]."""

    error_operator: SparsePauliOp
    norm_bound: float
    inner_strings: PauliList


class CommutatorBound(StepError):
    """The smaller of a rigorous bound and of the leading-order bound above, with a margin.

    All sums are formed for H divided by its one-norm λ, so that no unit of energy matters.
    """

    def __init__(self, formula: ProductFormula, time: float) -> None:
        super().__init__(formula, time)
        self._one_norm = float(np.abs(formula.hamiltonian.coeffs).sum())

    def _shift_for_duration(self, duration: float) -> Shift:
        if not self._one_norm:
            return Shift(0.0)
        angle = self._one_norm * duration
        nested = self._commutators
        # The step differs from exact evolution by at most this in norm (Childs, Su, Tran, Wiebe
        # and Zhu, "Theory of Trotter Error with Commutator Scaling"), which bounds every phase.
        distance = angle**3 * (self._coarse_norm_bound() if nested is None else nested.norm_bound)
        bound = 2 * math.asin(min(distance / 2, 1)) / angle
        widest_gap = 2 * angle
        if nested is not None and bound and widest_gap <= _MOST_RADIANS:
            next_order = _NEXT_ORDER * widest_gap**2 * _one_norm(nested.error_operator)
            bound = min(bound, SAFETY_FACTOR * angle**2 * (self._largest_mean + next_order))
        return Shift(self._one_norm * bound)

    @cached_property
    def _hamiltonian(self) -> SparsePauliOp:
        return self._formula.hamiltonian / self._one_norm

    @cached_property
    def _commutators(self) -> _Commutators | None:
        """Form the nested commutators, unless there are too many terms."""
        hamiltonian, groups = self._hamiltonian, self._formula.groups
        if len(hamiltonian) > _MAX_NESTED_TERMS:
            return None
        zero = 0 * hamiltonian[:1]
        parts, inner_parts, norm_bound = [zero], [zero], 0.0
        for number in range(groups.max()):
            group, later = hamiltonian[groups == number], hamiltonian[groups > number]
            inner = _commutator(group, later)
            with_group, with_later = _commutator(group, inner) / 24, _commutator(later, inner) / 12
            norm_bound += _one_norm(with_group) + _one_norm(with_later)
            parts += [with_group, with_later]
            inner_parts.append(inner)
        error_operator = SparsePauliOp.sum(parts).simplify(_NEGLIGIBLE, 0)
        inner_strings = SparsePauliOp.sum(inner_parts).paulis.unique()
        return _Commutators(error_operator, norm_bound, inner_strings)

    @cached_property
    def _largest_mean(self) -> float:
        """The largest |⟨E⟩| under the constraints ⟨[H, P]⟩ = 0, for each of the inner strings P."""
        assert self._commutators is not None
        error_operator, _, strings = self._commutators
        if len(strings) * len(self._hamiltonian) > _MAX_PROGRAM_ENTRIES:
            return _one_norm(error_operator)
        constraints = [1j * _commutator(self._hamiltonian, SparsePauliOp(p)) for p in strings]
        # The unknowns are the means of the Pauli strings. Row 0 is E, and the others must give 0.
        operators = [error_operator, *constraints]
        labels = [label for each in operators for label in each.paulis.to_labels()]
        rows = np.repeat(np.arange(len(operators)), [len(each) for each in operators])
        columns = np.unique(labels, return_inverse=True)[1]
        entries = np.concatenate([each.coeffs.real for each in operators])
        # The solver's tolerances are absolute, so each row is scaled to a one-norm of 1.
        norms = np.array([_one_norm(each) or 1.0 for each in operators])
        matrix = scipy.sparse.csr_array((entries / norms[rows], (rows, columns)))
        solution = scipy.optimize.linprog(
            matrix[[0]].toarray().ravel(),
            A_eq=matrix[1:],
            b_eq=np.zeros(len(constraints)),
            bounds=(-1, 1),
        )
        # Negating all the means keeps the constraints, so the minimum is minus the maximum.
        share = abs(solution.fun) if solution.success else 1.0
        return float(share * _one_norm(error_operator))

    def _coarse_norm_bound(self) -> float:
        """Return the rigorous bound with ‖[X, C]‖ ≤ 2‖X‖‖C‖ in place of the outer commutators."""
        return 2 * commutator_sum(self._hamiltonian) / 12


def commutator_sum(hamiltonian: SparsePauliOp) -> float:
    """Return Σ ‖[H_i, H_j]‖ over all pairs of terms, or a bound on it if there are very many."""
    sizes = np.abs(hamiltonian.coeffs)
    if len(sizes) > _MAX_TABULATED_TERMS:
        return float(sizes.sum() ** 2)
    x, z = hamiltonian.paulis.x.astype(np.float32), hamiltonian.paulis.z.astype(np.float32)
    anticommutes = (x @ z.T + z @ x.T) % 2
    return float(sizes @ anticommutes @ sizes)


def _commutator(left: SparsePauliOp, right: SparsePauliOp) -> SparsePauliOp:
    return (left @ right - right @ left).simplify(_NEGLIGIBLE, 0)


def _one_norm(operator: SparsePauliOp) -> float:
    return float(np.abs(operator.coeffs).sum())
