"""The double factorisation of a molecule's Hamiltonian (von Burg and others, 2021).

With the operators E_pq of `centred_integrals.py`, the repulsion is written as a sum of squares:

    H = constant + Σ T_pq·E_pq + ½·Σ_l sign_l·(Σ L_lpq·E_pq)².

The symmetric matrices L_l are the *factors*. They come from diagonalising the integrals as a matrix
over pairs of orbitals, and each is then diagonalised itself. If T has the eigenvalues t and L_l has
the eigenvalues e_l, the block encoding of H has the one-norm

    λ = Σ|t| + ¼·Σ_l (Σ|e_l|)².

Cost: polynomial. With n orbitals the time grows as n⁶, and the memory as n⁴.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from upea.arrays import Floats, Ints
from upea.classical.centred_integrals import CentredIntegrals


@dataclass(frozen=True, eq=False)
class DoubleFactorisation:
    """The terms of the formula above. An eigenvalue of exactly 0 is one that was dropped."""

    constant: float
    one_body: Floats
    signs: Floats
    # Indexed [factor, k], and [factor, orbital, k].
    eigenvalues: Floats
    eigenvectors: Floats
    # The Frobenius norm of what truncation has removed from the two-electron integrals.
    discarded_norm: float = 0.0

    @classmethod
    def of(cls, integrals: CentredIntegrals) -> DoubleFactorisation:
        """Factorise the integrals. Only factors that are rounding errors are left out."""
        size = integrals.orbitals
        p, q = np.tril_indices(size)
        # A pair of different orbitals stands for two entries of a factor.
        scales = np.where(p == q, 1, math.sqrt(2))
        weights, vectors = np.linalg.eigh(
            integrals.two_body[p, q][:, p, q] * np.outer(scales, scales)
        )
        is_real = np.abs(weights) > integrals.negligible
        entries = (vectors * np.sqrt(np.abs(weights)) / scales[:, None]).T[is_real]
        factors = np.zeros((len(entries), size, size))
        factors[:, p, q] = factors[:, q, p] = entries
        eigenvalues, eigenvectors = np.linalg.eigh(factors)
        signs = np.sign(weights[is_real])
        return cls(integrals.constant, integrals.one_body, signs, eigenvalues, eigenvectors)

    @property
    def orbitals(self) -> int:
        return len(self.one_body)

    @cached_property
    def one_body_eigenvalues(self) -> Floats:
        return np.asarray(np.linalg.eigvalsh(self.one_body))

    @cached_property
    def factor_norms(self) -> Floats:
        """Σ|e_l| for each factor, which bounds the norm of its operator."""
        return np.asarray(np.abs(self.eigenvalues).sum(axis=1))

    @cached_property
    def ranks(self) -> Ints:
        """The number of eigenvalues that each factor keeps."""
        return np.asarray(np.count_nonzero(self.eigenvalues, axis=1))

    @property
    def one_norm(self) -> float:
        """λ. Every level lies within that distance of the `centre`."""
        two_body = self.factor_norms @ self.factor_norms / 4
        return float(np.abs(self.one_body_eigenvalues).sum() + two_body)

    @property
    def centre(self) -> float:
        """The constant term beside the block encoding, which centres each square on 0."""
        return float(self.constant + self.signs @ self.factor_norms**2 / 4)

    def shifted(self, electrons: int) -> DoubleFactorisation:
        """Return a factorisation with the same levels for that many electrons, and a smaller λ.

        Subtracting m times the identity from a matrix subtracts m times the *excess*, electrons
        minus orbitals, from its operator. The median of the eigenvalues is the m that minimises
        their one-norm. What a square loses in this way is put back as one-body and constant terms.
        """
        excess = electrons - self.orbitals
        medians = np.median(self.eigenvalues, axis=1)
        eigenvalues = self.eigenvalues - medians[:, None]
        weighted = (
            self.eigenvectors * (excess * (self.signs * medians)[:, None] * eigenvalues)[:, None]
        )
        one_body = self.one_body + np.tensordot(weighted, self.eigenvectors, ([0, 2], [0, 2]))
        median = float(np.median(np.linalg.eigvalsh(one_body)))
        return replace(
            self,
            constant=self.constant
            + excess**2 * float(self.signs @ medians**2) / 2
            + excess * median,
            one_body=one_body - median * np.eye(self.orbitals),
            eigenvalues=eigenvalues,
        )

    def truncated(self, norm: float) -> DoubleFactorisation:
        """Drop the least important eigenvalues, until the integrals have lost that Frobenius norm.

        A factor whose squared eigenvalues add up to w, of which w' is kept, loses the squared norm
        w² - w'². The losses of different factors are added in quadrature. The constant takes over
        the mean of the dropped terms over all states.
        """
        order, losses = self._order_of_dropping
        dropped = int(losses.searchsorted(norm, "right"))
        eigenvalues = self.eigenvalues.copy()
        eigenvalues.flat[order[:dropped]] = 0
        lost_squares = (self.eigenvalues**2 - eigenvalues**2).sum(axis=1)
        return replace(
            self,
            constant=self.constant + float(self.signs @ lost_squares) / 4,
            eigenvalues=eigenvalues,
            discarded_norm=float(losses[dropped - 1]) if dropped else 0.0,
        )

    @cached_property
    def _order_of_dropping(self) -> tuple[Ints, Floats]:
        """The eigenvalues' flat indices, least important first, and the norm lost up to each."""
        by_size = np.argsort(np.abs(self.eigenvalues), axis=1, kind="stable")
        squares = np.take_along_axis(self.eigenvalues**2, by_size, axis=1)
        totals = squares.sum(axis=1, keepdims=True)
        # This is w² - w'² before and after each eigenvalue of a factor goes, smallest first.
        own_losses = squares * (2 * totals - 2 * squares.cumsum(axis=1) + squares)
        order = np.argsort(squares * totals, axis=None, kind="stable")
        flat_indices = by_size + self.orbitals * np.arange(len(squares))[:, None]
        return flat_indices.ravel()[order], np.sqrt(own_losses.ravel()[order].cumsum())
