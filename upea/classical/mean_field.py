"""The lowest determinant of a molecule: in its own orbitals, or in the best ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats, Ints
from upea.classical.integrals import Integrals, densities_of

# As shares of the largest integral.
_GAIN = 1e-7
_STATIONARY = 1e-4
_NOISE_OF_ROTATING = 3e-8
# With this much of the best determinant, rotating would only make the Hamiltonian denser.
_GOOD_OVERLAP = 0.98
_ROUNDS = 4
# How far the unrestricted search starts from the given orbitals, in radians.
_KICKS = (0.1, 0.5)


class Sought(NamedTuple):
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


def best_filling(integrals: Integrals, sought: Sought, *, paired: bool = True) -> Floats:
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


def low_fillings(integrals: Integrals, sought: Sought, filling: Floats) -> Floats:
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


def _costs(integrals: Integrals, sought: Sought, fillings: Floats, paired: bool) -> Floats:
    step = 4 * integrals.scale * (1 + sum(sought.electrons))  # more than any move gains
    costs = integrals.energies(fillings)
    if paired and len(integrals.one_body) == 1:
        excess = (fillings.sum(axis=1) == 1).sum(axis=1) - abs(np.subtract(*sought.electrons))
        costs += step * excess
    if sought.symmetry is not None:
        costs += 8 * step * (sought.symmetries(fillings) != sought.symmetry)
    return costs


def better_orbitals(integrals: Integrals, sought: Sought) -> Integrals | None:
    """Return the integrals over Hartree-Fock orbitals, unless the given ones serve as well."""
    filling = best_filling(integrals, sought)
    if _is_self_consistent(integrals, sought, filling):
        return None
    own = np.tile(np.eye(integrals.orbitals), (len(integrals.one_body), 1, 1))
    bare = np.array([_diagonalising(each, sought.irreps) for each in integrals.one_body])
    _, orbitals, best = min(
        (_relaxed(integrals, sought, x) for x in (own, bare)), key=lambda x: x[0]
    )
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
    sought = Sought((0, 0), np.zeros(integrals.orbitals, np.int64))
    size, options = (
        integrals.orbitals,
        {"ftol": 1e-12, "gtol": 1e-6 * integrals.scale, "maxiter": 100},
    )
    turns = np.random.default_rng(0).normal(0, size**-0.5, (len(_KICKS), 2 * size**2))
    return min(
        float(
            scipy.optimize.minimize(
                _energy_and_slope,
                kick * turn,
                (integrals, sought, filling),
                "L-BFGS-B",
                True,
                options=options,
            ).fun
        )
        for kick, turn in zip(_KICKS, turns, strict=True)
    )


def _is_self_consistent(integrals: Integrals, sought: Sought, filling: Floats) -> bool:
    angles = np.zeros(integrals.one_body.shape)
    slope = _energy_and_slope(angles.ravel(), integrals, sought, filling)[1]
    levels = np.einsum("spp->sp", integrals.fock(densities_of(filling)))
    in_order = all(
        row[filled > 0].max(initial=-np.inf) <= row[filled == 0].min(initial=np.inf)
        for row, filled in zip(levels, filling, strict=True)
    )
    return bool(in_order and np.abs(slope).max() < _STATIONARY * integrals.scale)


def _relaxed(
    integrals: Integrals, sought: Sought, orbitals: Floats
) -> tuple[float, Floats, Floats]:
    """Turn the orbitals downhill and move the electrons, in turn, until neither helps."""
    energy = math.inf
    for _ in range(_ROUNDS):
        current = integrals.rotated(orbitals)
        filling = best_filling(current, sought)
        if current.energy(filling) > energy - _GAIN * integrals.scale:
            break
        found = scipy.optimize.minimize(
            _energy_and_slope,
            np.zeros(orbitals.size),
            (current, sought, filling),
            method="L-BFGS-B",
            jac=True,
            options={"ftol": 0, "gtol": 1e-10 * integrals.scale, "maxiter": 300},
        )
        turns = scipy.linalg.expm(_generators(found.x, sought))
        fock = turns.mT @ current.fock(turns @ densities_of(filling) @ turns.mT) @ turns
        if len(orbitals) == 1:
            fock = fock.mean(axis=0, keepdims=True)
        blocks = 4 * sought.irreps + (2 * filling[0] + filling[1]).astype(int)
        orbitals = orbitals @ turns @ np.array([_diagonalising(each, blocks) for each in fock])
        energy, kept = found.fun, filling
    return energy, orbitals, kept


def _generators(angles: Floats, sought: Sought) -> Floats:
    square = angles.reshape(-1, len(sought.irreps), len(sought.irreps))
    return np.asarray((square - square.mT) * (sought.irreps[:, None] == sought.irreps))


def _energy_and_slope(
    angles: Floats, integrals: Integrals, sought: Sought, filling: Floats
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
