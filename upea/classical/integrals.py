"""A molecule's integrals over real orbitals, and the energy of a determinant in them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upea.arrays import Floats


@dataclass(frozen=True, eq=False)
class Integrals:
    """h_pq for each spin, and (pq|rs) in chemists' notation for each pair of spins.

    Where both spins have the same orbitals, each axis of spins has length 1. A `filling` has a row
    of 0 and 1 for each spin.
    """

    one_body: Floats
    two_body: Floats
    constant: float = 0.0

    @property
    def orbitals(self) -> int:
        """The number of orbitals of each spin."""
        return int(self.one_body.shape[-1])

    @property
    def scale(self) -> float:
        """The size of the largest integral."""
        return float(max(np.abs(self.one_body).max(), np.abs(self.coulomb).max())) or 1.0

    @cached_property
    def coulomb(self) -> Floats:
        """(pp|qq) for each pair of spins."""
        return np.array(np.einsum("stppqq->stpq", self.two_body))

    @cached_property
    def exchange(self) -> Floats:
        """(pq|qp) for each spin."""
        return np.array(np.einsum("sspqqp->spq", self.two_body))

    def energies(self, fillings: Floats) -> Floats:
        """Return the energy of each determinant in a stack."""
        core = np.einsum("spp->sp", self.one_body)
        total = self.constant + (fillings * core).sum(axis=(1, 2))
        for spin, other in itertools.product((0, -1), repeat=2):
            pairs = self.coulomb[spin, other] - self.exchange[spin] * (spin == other)
            total += (fillings[:, spin] @ pairs * fillings[:, other]).sum(axis=1) / 2
        return np.asarray(total)

    def energy(self, filling: Floats) -> float:
        """Return the energy of one determinant."""
        return float(self.energies(filling[None])[0])

    def fock(self, densities: Floats) -> Floats:
        """Return the Fock matrix of each spin, from the density matrix of each."""
        return np.array(
            [
                self.one_body[spin]
                + sum(
                    np.tensordot(self.two_body[spin, other], densities[other]) for other in (0, -1)
                )
                - np.einsum("prsq,rs->pq", self.two_body[spin, spin], densities[spin])
                for spin in (0, -1)
            ]
        )

    def rotated(self, orbitals: Floats) -> Integrals:
        """Return the integrals over other orbitals, which are a matrix's columns for each spin."""
        two_body = [
            [
                np.einsum(
                    "pqrs,pi,qj,rk,sl->ijkl", block, ours, ours, theirs, theirs, optimize=True
                )
                for block, theirs in zip(row, orbitals, strict=True)
            ]
            for row, ours in zip(self.two_body, orbitals, strict=True)
        ]
        return Integrals(orbitals.mT @ self.one_body @ orbitals, np.array(two_body), self.constant)

    def within(self, active: list[int], core: list[int]) -> Integrals:
        """Return the integrals of the active orbitals, with those of the core doubly filled."""
        filling = np.tile(np.bincount(core, minlength=self.orbitals).astype(float), (2, 1))
        dressed = self.fock(densities_of(filling))[: len(self.one_body)]
        spins = range(len(self.one_body))
        return Integrals(
            dressed[np.ix_(spins, active, active)],
            self.two_body[np.ix_(spins, spins, active, active, active, active)],
            self.energy(filling),
        )


def densities_of(filling: Floats) -> Floats:
    """Return a determinant's density matrices in its own orbitals."""
    return np.asarray(filling[:, None] * np.eye(filling.shape[1]))
