"""A molecule's integrals, and its lowest determinant: in its own orbitals, or in the best ones."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats, Ints

# As shares of the largest integral.
_GAIN = 1e-7
_STATIONARY = 1e-4
_NOISE_OF_ROTATING = 3e-8
# With this much of the best determinant, rotating would only make the Hamiltonian denser.
_GOOD_OVERLAP = 0.98
_ROUNDS = 4
# How far the unrestricted search starts from the given orbitals, in radians.
_KICKS = (0.1, 0.5)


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
        matrices = []
        for spin in (0, -1):
            coulomb = sum(np.tensordot(self.two_body[spin, x], densities[x]) for x in (0, -1))
            exchange = np.einsum("prsq,rs->pq", self.two_body[spin, spin], densities[spin])
            matrices.append(self.one_body[spin] + coulomb - exchange)
        return np.array(matrices)

    def rotated(self, orbitals: Floats) -> Integrals:
        """Return the integrals over other orbitals, which are a matrix's columns for each spin."""
        turned = partial(np.einsum, "pqrs,pi,qj,rk,sl->ijkl", optimize=True)
        two_body = [
            [turned(block, ours, ours, x, x) for block, x in zip(row, orbitals, strict=True)]
            for row, ours in zip(self.two_body, orbitals, strict=True)
        ]
        return Integrals(orbitals.mT @ self.one_body @ orbitals, np.array(two_body), self.constant)

    def within(self, active: list[int], core: list[int]) -> Integrals:
        """Return the integrals of the active orbitals, with those of the core doubly filled."""
        filling = np.tile(np.bincount(core, minlength=self.orbitals).astype(float), (2, 1))
        dressed = self.fock(densities_of(filling))[: len(self.one_body)]
        spins = range(len(self.one_body))
        two_body = self.two_body[np.ix_(spins, spins, active, active, active, active)]
        return Integrals(dressed[np.ix_(spins, active, active)], two_body, self.energy(filling))


def densities_of(filling: Floats) -> Floats:
    """Return a determinant's density matrices in its own orbitals."""
    return np.asarray(filling[:, None] * np.eye(filling.shape[1]))


class TargetSector(NamedTuple):
    """The electrons of each spin, each orbital's irrep, and their product if that is prescribed.

    Irreps are numbered from 0, so that a product is an exclusive or.
    """

    electrons: tuple[int, int]
    irreps: Ints
    symmetry: int | None = None

    def symmetries(self, fillings: Floats) -> Ints:
        """Return the irrep of each determinant in a stack."""
        odd = fillings.sum(axis=1) == 1
        return np.asarray(np.bitwise_xor.reduce(odd * self.irreps, axis=1))


def best_filling(integrals: Integrals, sought: TargetSector, *, paired: bool = True) -> Floats:
    """Return the lowest determinant that moving electrons finds, from two orders of filling.

    With `paired`, all unpaired electrons have one spin, where the symmetry allows that.
    """
    orders = np.arange(integrals.orbitals), np.argsort(integrals.one_body[0].diagonal())
    found = []
    for order in orders:
        filling = np.array([np.argsort(order) < count for count in sought.electrons], float)
        while True:
            moved = _neighbours(filling)
            costs = _costs(integrals, sought, moved, paired)
            if costs.min() > costs[0] - _GAIN * integrals.scale:
                break
            filling = moved[costs.argmin()]
        found.append((costs[0], filling))
    return found[int(found[1][0] < found[0][0] - _GAIN * integrals.scale)][1]


def low_fillings(integrals: Integrals, sought: TargetSector, filling: Floats) -> Floats:
    """Return a determinant and those one move away that have the symmetry, lowest first."""
    moved = _neighbours(filling)
    if sought.symmetry is not None:
        moved = moved[sought.symmetries(moved) == sought.symmetry]
    return moved[np.argsort(integrals.energies(moved), kind="stable")]


def _neighbours(filling: Floats) -> Floats:
    """Return a determinant, then those with two orbitals exchanged for one spin or for both."""
    first, second = np.nonzero(np.triu((filling[:, :, None] != filling[:, None]).any(axis=0)))
    both, rows = np.tile(filling, (len(first), 1, 1)), np.arange(len(first))
    both[rows, :, first], both[rows, :, second] = filling[:, second].T, filling[:, first].T
    single = [np.where(np.arange(2)[:, None] == spin, both, filling) for spin in (0, 1)]
    return np.concatenate([filling[None], both, *single])


def _costs(integrals: Integrals, sought: TargetSector, fillings: Floats, paired: bool) -> Floats:
    step = 4 * integrals.scale * (1 + sum(sought.electrons))  # more than any move gains
    costs = integrals.energies(fillings)
    if paired and len(integrals.one_body) == 1:
        excess = (fillings.sum(axis=1) == 1).sum(axis=1) - abs(np.subtract(*sought.electrons))
        costs += step * excess
    if sought.symmetry is not None:
        costs += 8 * step * (sought.symmetries(fillings) != sought.symmetry)
    return costs


def better_orbitals(integrals: Integrals, sought: TargetSector) -> Integrals | None:
    """Return the integrals over Hartree-Fock orbitals, unless the given ones serve as well."""
    filling = best_filling(integrals, sought)
    if _is_self_consistent(integrals, sought, filling):
        return None
    own = np.tile(np.eye(integrals.orbitals), (len(integrals.one_body), 1, 1))
    bare = np.array([_diagonalising(each, sought.irreps) for each in integrals.one_body])
    found = (_relaxed(integrals, sought, start) for start in (own, bare))
    _, orbitals, best = min(found, key=lambda each: each[0])
    overlap = math.prod(
        np.linalg.det(orbitals[spin][np.ix_(filling[spin] > 0, best[spin] > 0)]) for spin in (0, -1)
    )
    rotated = integrals.rotated(orbitals)
    gain = integrals.energy(filling) - rotated.energy(best)
    if overlap**2 > _GOOD_OVERLAP or gain < _GAIN * integrals.scale:
        return None
    # What a symmetry forbids must be exactly 0, or its qubit could not be dropped.
    for array in (rotated.one_body, rotated.two_body):
        array[np.abs(array) < _NOISE_OF_ROTATING * integrals.scale] = 0
    return Integrals(rotated.one_body, rotated.two_body, rotated.constant)


def unrestricted_energy(integrals: Integrals, filling: Floats) -> float:
    """Return the lowest mean field found with orbitals of their own for each spin, of any irrep.

    A symmetric solution is stationary even where it is no minimum, so the starts are turned.
    """
    sought = TargetSector((0, 0), np.zeros(integrals.orbitals, np.int64))
    size, options = integrals.orbitals, {"ftol": 1e-12, "gtol": 1e-6 * integrals.scale}
    turns = np.random.default_rng(0).normal(0, size**-0.5, (len(_KICKS), 2 * size**2))
    starts = np.array(_KICKS)[:, None] * turns
    return float(min(_downhill(x, (integrals, sought, filling), 100, options).fun for x in starts))


def _is_self_consistent(integrals: Integrals, sought: TargetSector, filling: Floats) -> bool:
    angles = np.zeros(integrals.one_body.shape)
    slope = _energy_and_slope(angles.ravel(), integrals, sought, filling)[1]
    levels = np.einsum("spp->sp", integrals.fock(densities_of(filling)))
    in_order = all(
        row[filled > 0].max(initial=-np.inf) <= row[filled == 0].min(initial=np.inf)
        for row, filled in zip(levels, filling, strict=True)
    )
    return bool(in_order and np.abs(slope).max() < _STATIONARY * integrals.scale)


def _relaxed(
    integrals: Integrals, sought: TargetSector, orbitals: Floats
) -> tuple[float, Floats, Floats]:
    """Turn the orbitals downhill and move the electrons, in turn, until neither helps."""
    energy = math.inf
    for _ in range(_ROUNDS):
        current = integrals.rotated(orbitals)
        filling = best_filling(current, sought)
        if current.energy(filling) > energy - _GAIN * integrals.scale:
            break
        options = {"ftol": 0, "gtol": 1e-10 * integrals.scale}
        found = _downhill(np.zeros(orbitals.size), (current, sought, filling), 300, options)
        turns = scipy.linalg.expm(_generators(found.x, sought))
        fock = turns.mT @ current.fock(turns @ densities_of(filling) @ turns.mT) @ turns
        if len(orbitals) == 1:
            fock = fock.mean(axis=0, keepdims=True)
        blocks = 4 * sought.irreps + (2 * filling[0] + filling[1]).astype(int)
        orbitals = orbitals @ turns @ np.array([_diagonalising(each, blocks) for each in fock])
        energy, kept = found.fun, filling
    return energy, orbitals, kept


def _downhill(angles: Floats, system: tuple[Any, ...], steps: int, options: dict[str, Any]) -> Any:
    options = options | {"maxiter": steps}
    return scipy.optimize.minimize(
        _energy_and_slope, angles, system, "L-BFGS-B", True, options=options
    )


def _generators(angles: Floats, sought: TargetSector) -> Floats:
    square = angles.reshape(-1, len(sought.irreps), len(sought.irreps))
    return np.asarray((square - square.mT) * (sought.irreps[:, None] == sought.irreps))


def _energy_and_slope(
    angles: Floats, integrals: Integrals, sought: TargetSector, filling: Floats
) -> tuple[float, Floats]:
    generators = _generators(angles, sought)
    filled = scipy.linalg.expm(generators) * filling[:, None]
    densities = filled @ filled.mT
    fock = integrals.fock(densities)
    pulls = 2 * fock @ filled
    if len(generators) == 1:
        pulls = pulls.sum(axis=0, keepdims=True)
    slopes = [
        scipy.linalg.expm_frechet(generator.T, pull, compute_expm=False)
        for generator, pull in zip(generators, pulls, strict=True)
    ]
    energy = integrals.constant + np.sum((integrals.one_body + fock) * densities) / 2
    return float(energy), _generators(np.array(slopes), sought).ravel()


def _diagonalising(matrix: Floats, blocks: Ints) -> Floats:
    """Return the eigenvectors within each block of orbitals."""
    vectors = np.zeros_like(matrix)
    for block in np.unique(blocks):
        inside = np.ix_(*[blocks == block] * 2)
        vectors[inside] = np.linalg.eigh(matrix[inside])[1]
    return vectors
