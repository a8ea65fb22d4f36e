"""A molecule's Hamiltonian in the form that block encodings use, and its sum of Pauli strings.

Let E_pq = Σ a†_p·a_q - δ_pq, where the sum is over both spins. Its mean over all states is 0, which
is why the form is called *centred*:

    H = constant + Σ T_pq·E_pq + ½·Σ g_pqrs·E_pq·E_rs,   with g_pqrs = (pq|rs).

With n orbitals, the *excess* Σ E_pp is the number of electrons minus n. It is fixed for a given
molecule. So a *shift*, which moves multiples of that operator from one term of H to another,
changes none of the molecule's levels. A good shift lowers the one-norm of H's coefficients.

Cost: polynomial. No array is larger than the n⁴ integrals, and no Pauli string is built.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats
from upea.classical.mean_field import Integrals

# The linear program gets its data rounded to this many digits. Otherwise rounding errors, which
# depend on the unit of energy, could decide between solutions that are equally good.
_PROGRAM_DIGITS = 9
# A shift must lower the cost by this factor, so that a tie is not decided by rounding errors.
_LEAST_GAIN = 1.001


class PauliSummary(NamedTuple):
    """The Jordan-Wigner Hamiltonian's constant, and the number and one-norm of its other terms."""

    constant: float
    terms: int
    one_norm: float


@dataclass(frozen=True, eq=False)
class CentredIntegrals:
    """The constant, T and g of the formula above. Smaller integrals than `negligible` are 0."""

    constant: float
    one_body: Floats
    two_body: Floats
    negligible: float

    @classmethod
    def of(cls, integrals: Integrals) -> CentredIntegrals:
        """Convert integrals over restricted orbitals, which both spins share."""
        (one_body,), ((two_body,),) = integrals.one_body, integrals.two_body
        reordered = one_body - np.einsum("prrq->pq", two_body) / 2
        mean_field = np.einsum("pqrr->pq", two_body)
        constant = integrals.constant + reordered.trace() + mean_field.trace() / 2
        return cls(float(constant), reordered + mean_field, two_body, integrals.negligible)

    def integrals(self) -> Integrals:
        """Return the same Hamiltonian in the usual form. This is the inverse of `of`."""
        mean_field = np.einsum("pqrr->pq", self.two_body)
        reordered = self.one_body - mean_field
        one_body = reordered + np.einsum("prrq->pq", self.two_body) / 2
        constant = self.constant - reordered.trace() - mean_field.trace() / 2
        return Integrals(one_body[None], self.two_body[None, None], float(constant))

    @property
    def orbitals(self) -> int:
        return len(self.one_body)

    @cached_property
    def paulis(self) -> PauliSummary:
        """Describe the sum of Pauli strings, in which each product of Majorana operators is one.

        The sizes of the coefficients are |T_pq|/2 for each spin, |g_pqrs|/4 for opposite spins, and
        |g_pqrs - g_psrq|/4 for each spin with p > r and s > q (Koridon and others, "Orbital
        transformations to reduce the 1-norm of the electronic structure Hamiltonian").
        """
        g = self.two_body
        higher, lower = np.tril_indices(self.orbitals, -1)
        by_pair = g[higher, :, lower]  # indexed [(p, r), q, s]
        same_spin = by_pair[:, lower, higher] - by_pair[:, higher, lower]
        terms, one_norm = 0, 0.0
        for values, spins, factor in (
            (self.one_body, 2, 1 / 2),
            (g, 1, 1 / 4),
            (same_spin, 2, 1 / 4),
        ):
            sizes = np.abs(values)
            terms += spins * int(np.count_nonzero(sizes > self.negligible))
            one_norm += spins * factor * float(sizes.sum())
        return PauliSummary(self.constant + float(np.einsum("pqqp->", g)) / 4, terms, one_norm)

    def shifted_for_paulis(self, electrons: int) -> CentredIntegrals:
        """Return the shift that minimises the one-norm of the Pauli strings, or this same object.

        The shift subtracts ξ_pq·δ_rs + δ_pq·ξ_rs from g, and a multiple μ of the identity from T
        (Loaiza and Izmaylov's block-invariant symmetry shift). It may add terms, and the cost of a
        walk goes with their number times the one-norm. It is not made unless that product falls.
        """
        excess, identity = electrons - self.orbitals, np.eye(self.orbitals)
        diagonal, mu = self._best_diagonal(excess)
        xi = self._best_off_diagonal(excess) * (1 - identity) + np.diag(diagonal)
        two_body = self.two_body.copy()
        for orbital in range(self.orbitals):
            two_body[:, :, orbital, orbital] -= xi
            two_body[orbital, orbital] -= xi
        one_body = self.one_body + excess * xi - mu * identity
        shifted = CentredIntegrals(self.constant + excess * mu, one_body, two_body, self.negligible)
        before, after = self.paulis, shifted.paulis
        is_cheaper = _LEAST_GAIN * after.terms * after.one_norm < before.terms * before.one_norm
        return shifted if is_cheaper else self

    def _best_off_diagonal(self, excess: int) -> Floats:
        """Return the best ξ_pq for each p ≠ q. The entries with p = q mean nothing.

        No coefficient depends on two of them, so each is a weighted median. It lowers (pq|rr) for
        every r, and (pq|rr) - (pr|rq) for r other than p and q. With 2·|excess| times their weight,
        it also changes T_pq.
        """
        p, q, r = np.indices((self.orbitals,) * 3)
        coulomb, exchange = self.two_body[p, q, r, r], self.two_body[p, r, r, q]
        from_one_body = -self.one_body[..., None] / (excess or 1)
        targets = np.concatenate([coulomb, coulomb - exchange, from_one_body], axis=2)
        weights = np.concatenate(
            [np.ones(p.shape), (r != p) & (r != q), np.full(from_one_body.shape, 2 * abs(excess))],
            axis=2,
        )
        medians = np.quantile(targets, 0.5, axis=2, weights=weights, method="inverted_cdf")
        return np.asarray((medians + medians.T) / 2)

    def _best_diagonal(self, excess: int) -> tuple[Floats, float]:
        """Return the best ξ_pp and μ, by a linear program for the least absolute deviations."""
        size = self.orbitals
        p, r = np.tril_indices(size)
        coulomb, exchange = self.two_body[p, p, r, r], self.two_body[p, r, r, p]
        unknowns = np.eye(size + 1)  # the last is μ
        pairs = unknowns[p] + unknowns[r]
        slopes = np.vstack([pairs, pairs, unknowns[-1] - excess * unknowns[:-1]])
        targets = np.concatenate([coulomb, coulomb - exchange, self.one_body.diagonal()])
        weights = np.concatenate([np.where(p == r, 1 / 4, 1 / 2), (p != r) / 2, np.ones(size)])
        unit = float(np.abs(targets).max()) or 1.0
        # This is the dual program, which is the smaller. Its multipliers solve the original one.
        solution = scipy.optimize.linprog(
            -np.round(targets / unit, _PROGRAM_DIGITS),
            A_eq=slopes.T,
            b_eq=np.zeros(size + 1),
            bounds=np.column_stack([-weights, weights]),
        )
        best = -unit * solution.eqlin.marginals if solution.success else np.zeros(size + 1)
        return best[:-1], float(best[-1])
