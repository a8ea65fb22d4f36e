"""A molecule's integrals, and the Hartree-Fock search for its lowest Slater determinant.

A *filling* describes a determinant by its occupation numbers. It is an array of 0 and 1, indexed
[spin, orbital], with spin up in row 0 and spin down in row 1. A *move* exchanges the occupations of
two orbitals, for one spin or for both. An *irrep* is an irreducible representation of the
molecule's abelian point group.

Orbitals are *restricted* if both spins share them. Arrays of integrals and orbitals then have spin
axes of length 1, and otherwise of length 2. Indexing the spins by 0 and -1 works in both cases.

Cost: polynomial in the number of orbitals, and hence of qubits. The largest array holds the
orbitals⁴ two-electron integrals, and only matrices of orbitals × orbitals are diagonalised.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats, Ints

# The indices of spin up and spin down, on a spin axis of length 1 or 2.
_SPINS = (0, -1)

# Integrals in hartrees have a largest one within these sizes, and a constant below the third.
_ATOMIC_SIZES = (0.05, 100.0)
_LARGEST_ATOMIC_CONSTANT = 1e3
# Integrals below this many `energy_unit`s count as zero. Those that symmetry forbids come out of
# chemistry programs at about 1e-15 hartrees.
_NEGLIGIBLE_INTEGRAL = 1e-11

# The next three tolerances are empirical, and are fractions of the largest integral.
# An energy must fall by this much to count as lower.
_MIN_ENERGY_GAIN = 1e-7
# Orbitals count as converged if no component of the energy's gradient is larger than this.
_CONVERGED_GRADIENT = 1e-4
# After the orbitals are optimised, smaller integrals than this are numerical noise.
_INTEGRAL_NOISE = 3e-8

# The given orbitals are kept if their determinant has this squared overlap with the Hartree-Fock
# one. Rotating them would then gain little, and give the Hamiltonian more terms. Empirical.
_GOOD_OVERLAP = 0.98
# How often moving electrons may alternate with rotating orbitals. An empirical limit on the time.
_MAX_ROUNDS = 4
# The sizes, in radians, of the random rotations from which the unrestricted search starts.
# An empirical choice of one near start and one far start.
_START_ROTATIONS = (0.1, 0.5)
# The penalty for the wrong irrep, in units of the penalty for an extra unpaired electron. It is
# large enough that a move to the right irrep pays even if it unpairs electrons.
_WRONG_IRREP_PENALTY = 8


def energy_unit(largest_integral: float) -> float:
    """Return the unit in which tolerances for integrals are stated, given their largest size.

    It is 1 for sizes that are usual in hartrees. Rounding there must never change, because stored
    records hold a hash of the Hamiltonian's terms. For any other size it is that size itself.
    """
    smallest, largest = _ATOMIC_SIZES
    return 1.0 if smallest <= largest_integral <= largest else largest_integral or 1.0


@dataclass(frozen=True, eq=False)
class Integrals:
    """The integrals that define a molecule's Hamiltonian, over real orbitals.

    `one_body` holds h_pq, indexed [spin, p, q]. `two_body` holds (pq|rs) in chemists' notation,
    indexed [spin of p and q, spin of r and s, p, q, r, s]. `constant` is the energy of the nuclei
    and of any frozen core.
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
        """The largest one-electron or Coulomb integral in magnitude: the unit of tolerances."""
        largest = max(np.abs(self.one_body).max(), np.abs(self.coulomb).max())
        return float(largest or np.abs(self.two_body).max()) or 1.0

    @property
    def unit(self) -> float:
        """The `energy_unit` of these integrals."""
        return energy_unit(self.scale)

    @property
    def negligible(self) -> float:
        """The size below which an integral counts as zero."""
        return _NEGLIGIBLE_INTEGRAL * self.unit

    @cached_property
    def normalised(self) -> Integrals:
        """The integrals divided by their `unit`, and without a constant that would drown them.

        The searches in this module work on these, as their optimiser has absolute tolerances.
        """
        if self.unit == 1 and abs(self.constant) <= _LARGEST_ATOMIC_CONSTANT:
            return self
        return Integrals(self.one_body / self.unit, self.two_body / self.unit)

    @cached_property
    def coulomb(self) -> Floats:
        """The Coulomb integrals (pp|qq), indexed [spin of p, spin of q, p, q]."""
        return np.array(np.einsum("stppqq->stpq", self.two_body))

    @cached_property
    def exchange(self) -> Floats:
        """The exchange integrals (pq|qp), indexed [spin, p, q]."""
        return np.array(np.einsum("sspqqp->spq", self.two_body))

    def energies(self, fillings: Floats) -> Floats:
        """Return each determinant's energy. `fillings` is indexed [determinant, spin, orbital].

        With occupations n, E = constant + Σ n_p·h_pp + ½·Σ n_p·n_q·[(pp|qq) - (pq|qp)]. The sums
        include the spins, and the exchange term (pq|qp) applies only to equal spins.
        """
        one_body_diagonal = np.einsum("spp->sp", self.one_body)
        total = self.constant + (fillings * one_body_diagonal).sum(axis=(1, 2))
        for spin, other in itertools.product(_SPINS, repeat=2):
            repulsion = self.coulomb[spin, other]
            if spin == other:
                repulsion = repulsion - self.exchange[spin]
            total += (fillings[:, spin] @ repulsion * fillings[:, other]).sum(axis=1) / 2
        return np.asarray(total)

    def energy(self, filling: Floats) -> float:
        """Return the energy of one determinant."""
        return float(self.energies(filling[None])[0])

    def fock(self, densities: Floats) -> Floats:
        """Return the Fock matrices h + J - K for these density matrices, both as [spin, p, q]."""
        matrices = []
        for spin in _SPINS:
            coulomb = sum(
                np.tensordot(self.two_body[spin, other], densities[other]) for other in _SPINS
            )
            exchange = np.einsum("prsq,rs->pq", self.two_body[spin, spin], densities[spin])
            matrices.append(self.one_body[spin] + coulomb - exchange)
        return np.array(matrices)

    def rotated(self, orbitals: Floats) -> Integrals:
        """Return the integrals over new orbitals, given as [spin, old orbital, new orbital]."""
        two_body = [
            [
                np.einsum("pqrs,pi,qj,rk,sl->ijkl", block, left, left, right, right, optimize=True)
                for block, right in zip(blocks, orbitals, strict=True)
            ]
            for blocks, left in zip(self.two_body, orbitals, strict=True)
        ]
        return Integrals(orbitals.mT @ self.one_body @ orbitals, np.array(two_body), self.constant)

    def within(self, active: list[int], core: list[int]) -> Integrals:
        """Return the integrals of the `active` orbitals, with the `core` orbitals doubly occupied.

        The frozen core adds its mean field to the one-electron integrals, and its energy to the
        constant. Orbitals in neither list stay empty.
        """
        core_occupations = np.bincount(core, minlength=self.orbitals).astype(float)
        core_filling = np.tile(core_occupations, (2, 1))
        core_fock = self.fock(densities_of(core_filling))
        spins = range(len(self.one_body))
        return Integrals(
            one_body=core_fock[np.ix_(spins, active, active)],
            two_body=self.two_body[np.ix_(spins, spins, active, active, active, active)],
            constant=self.energy(core_filling),
        )


def densities_of(filling: Floats) -> Floats:
    """Return a determinant's density matrices [spin, p, q]. They have its filling as diagonal."""
    return np.asarray(filling[:, None] * np.eye(filling.shape[1]))


class TargetSector(NamedTuple):
    """The quantum numbers that a determinant must have.

    `electrons` holds the numbers with spin up and with spin down. `irreps` holds each orbital's
    irrep. `symmetry` is the irrep of the whole determinant, or None if any will do. Irreps are
    numbered from 0, in such a way that the product of two is the XOR of their numbers.
    """

    electrons: tuple[int, int]
    irreps: Ints
    symmetry: int | None = None

    def symmetries(self, fillings: Floats) -> Ints:
        """Return each determinant's irrep: the product over its singly occupied orbitals."""
        is_singly_occupied = fillings.sum(axis=1) == 1
        return np.asarray(np.bitwise_xor.reduce(is_singly_occupied * self.irreps, axis=1))


class _MeanField(NamedTuple):
    """A determinant's energy, its orbitals [spin, old orbital, new orbital] and their filling."""

    energy: float
    orbitals: Floats
    filling: Floats


def best_filling(integrals: Integrals, target: TargetSector, *, paired: bool = True) -> Floats:
    """Return the filling of lowest energy that a greedy search finds, with the orbitals fixed.

    The search starts twice: from the orbitals filled in their given order, and filled in order of
    h_pp. With `paired`, it leaves as few electrons unpaired as the target's spin and irrep allow.
    """
    integrals = integrals.normalised
    given_order = np.arange(integrals.orbitals)
    energy_order = np.argsort(integrals.one_body[0].diagonal())
    cost, filling = _greedy_filling(integrals, target, given_order, paired)
    other_cost, other_filling = _greedy_filling(integrals, target, energy_order, paired)
    if other_cost < cost - _MIN_ENERGY_GAIN * integrals.scale:
        return other_filling
    return filling


def _greedy_filling(
    integrals: Integrals, target: TargetSector, order: Ints, paired: bool
) -> tuple[float, Floats]:
    """Fill the orbitals in `order`, then make the best move until none helps.

    Return the final penalised energy and filling.
    """
    ranks = np.argsort(order)
    filling = np.array([ranks < count for count in target.electrons], float)
    while True:
        candidates = _within_one_move(filling)
        costs = _penalised_energies(integrals, target, candidates, paired)
        current_cost = costs[0]
        if costs.min() >= current_cost - _MIN_ENERGY_GAIN * integrals.scale:
            return current_cost, filling
        filling = candidates[costs.argmin()]


def low_fillings(integrals: Integrals, target: TargetSector, filling: Floats) -> Floats:
    """Return the fillings within one move of `filling` that have the target's irrep, lowest first.

    The result is indexed [determinant, spin, orbital], and may hold a filling more than once.
    """
    candidates = _within_one_move(filling)
    if target.symmetry is not None:
        candidates = candidates[target.symmetries(candidates) == target.symmetry]
    return candidates[np.argsort(integrals.normalised.energies(candidates), kind="stable")]


def _within_one_move(filling: Floats) -> Floats:
    """Return `filling` itself, followed by the result of every move, as [move, spin, orbital]."""
    occupations_differ = (filling[:, :, None] != filling[:, None]).any(axis=0)
    first, second = np.nonzero(np.triu(occupations_differ))
    pairs = np.arange(len(first))
    both_spins = np.tile(filling, (len(pairs), 1, 1))
    both_spins[pairs, :, first] = filling[:, second].T
    both_spins[pairs, :, second] = filling[:, first].T
    one_spin = [np.where(np.arange(2)[:, None] == spin, both_spins, filling) for spin in (0, 1)]
    return np.concatenate([filling[None], both_spins, *one_spin])


def _penalised_energies(
    integrals: Integrals, target: TargetSector, fillings: Floats, paired: bool
) -> Floats:
    """Return each determinant's energy, plus penalties for what the search should avoid.

    One penalty is for the wrong irrep. With `paired` and restricted orbitals, another is for each
    unpaired electron beyond those that the target's spin requires.
    """
    # A generous estimate of the most energy that one move can gain, so that the penalty prevails.
    # A moved electron changes its own integral, and its interaction with each of the electrons.
    penalty = 4 * integrals.scale * (1 + sum(target.electrons))
    costs = integrals.energies(fillings)
    is_restricted = len(integrals.one_body) == 1
    if paired and is_restricted:
        unpaired = (fillings.sum(axis=1) == 1).sum(axis=1)
        up, down = target.electrons
        costs += penalty * (unpaired - abs(up - down))
    if target.symmetry is not None:
        has_wrong_irrep = target.symmetries(fillings) != target.symmetry
        costs[has_wrong_irrep] += _WRONG_IRREP_PENALTY * penalty
    return costs


def better_orbitals(integrals: Integrals, target: TargetSector) -> Integrals | None:
    """Return the integrals over Hartree-Fock orbitals, or None if the given orbitals will do.

    They will do if they are self-consistent, or if their best determinant has nearly the same
    state or energy as the Hartree-Fock one. The optimisation starts twice: from the given
    orbitals, and from the eigenvectors of the one-electron Hamiltonian.
    """
    given, integrals = integrals, integrals.normalised
    filling = best_filling(integrals, target)
    if _is_self_consistent(integrals, target, filling):
        return None
    given_orbitals = np.tile(np.eye(integrals.orbitals), (len(integrals.one_body), 1, 1))
    core_guess = np.array([_block_eigenvectors(h, target.irreps) for h in integrals.one_body])
    solutions = (_hartree_fock(integrals, target, start) for start in (given_orbitals, core_guess))
    best = min(solutions, key=lambda solution: solution.energy)

    # The overlap of two Slater determinants is det(overlaps of occupied orbitals), for each spin.
    overlap = math.prod(
        np.linalg.det(best.orbitals[spin][np.ix_(filling[spin] > 0, best.filling[spin] > 0)])
        for spin in _SPINS
    )
    rotated = integrals.rotated(best.orbitals)
    gain = integrals.energy(filling) - rotated.energy(best.filling)
    if overlap**2 > _GOOD_OVERLAP or gain < _MIN_ENERGY_GAIN * integrals.scale:
        return None
    # An integral that a symmetry forbids must be exactly 0, or qubit tapering misses the symmetry.
    for array in (rotated.one_body, rotated.two_body):
        array[np.abs(array) < _INTEGRAL_NOISE * integrals.scale] = 0
    # A new object, since `rotated` has cached its Coulomb and exchange integrals with the noise.
    return Integrals(given.unit * rotated.one_body, given.unit * rotated.two_body, given.constant)


def unrestricted_energy(integrals: Integrals, filling: Floats) -> float:
    """Return the lowest unrestricted Hartree-Fock energy found, starting near `filling`.

    Each spin has its own orbitals, and these may mix the irreps. A symmetric solution is a
    stationary point even where it is not a minimum, so the search starts from randomly rotated
    orbitals. The seed is fixed.
    """
    given, integrals = integrals, integrals.normalised
    size = integrals.orbitals
    one_irrep = np.zeros(size, np.int64)
    directions = np.random.default_rng(0).normal(
        0, size**-0.5, (len(_START_ROTATIONS), 2 * size**2)
    )
    energies = []
    for radians, direction in zip(_START_ROTATIONS, directions, strict=True):
        # Any determinant's energy bounds the ground level, so loose convergence is enough.
        energy, _ = _minimise_energy(
            radians * direction,
            integrals,
            one_irrep,
            filling,
            max_iterations=100,
            energy_tolerance=1e-12,
            gradient_tolerance=1e-6 * integrals.scale,
        )
        energies.append(energy)
    return given.constant + given.unit * (min(energies) - integrals.constant)


def _is_self_consistent(integrals: Integrals, target: TargetSector, filling: Floats) -> bool:
    """Return whether a filling of the given orbitals already solves the Hartree-Fock equations.

    The energy must be stationary under rotations of the orbitals, and for each spin no occupied
    orbital may have a higher orbital energy than an empty one.
    """
    no_rotation = np.zeros(integrals.one_body.size)
    _, gradient = _energy_and_gradient(no_rotation, integrals, target.irreps, filling)
    orbital_energies = np.einsum("spp->sp", integrals.fock(densities_of(filling)))
    lowest_are_occupied = all(
        energies[occupied > 0].max(initial=-np.inf) <= energies[occupied == 0].min(initial=np.inf)
        for energies, occupied in zip(orbital_energies, filling, strict=True)
    )
    is_stationary = np.abs(gradient).max() < _CONVERGED_GRADIENT * integrals.scale
    return bool(lowest_are_occupied and is_stationary)


def _hartree_fock(integrals: Integrals, target: TargetSector, orbitals: Floats) -> _MeanField:
    """Starting from `orbitals`, alternately choose the best filling and optimise the orbitals.

    The rounds end when a new filling no longer lowers the energy.
    """
    energy = math.inf
    for _ in range(_MAX_ROUNDS):
        current = integrals.rotated(orbitals)
        filling = best_filling(current, target)
        if current.energy(filling) > energy - _MIN_ENERGY_GAIN * integrals.scale:
            break
        # Converge tightly, so that the integrals which a symmetry forbids fall below the noise.
        energy, angles = _minimise_energy(
            np.zeros(orbitals.size),
            current,
            target.irreps,
            filling,
            max_iterations=300,
            energy_tolerance=0,
            gradient_tolerance=1e-10 * integrals.scale,
        )
        rotations = scipy.linalg.expm(_generators(angles, target.irreps))

        # Make the orbitals canonical, by diagonalising the Fock matrix among those that have the
        # same irrep and the same occupations. That does not change the determinant.
        densities = rotations @ densities_of(filling) @ rotations.mT
        fock = rotations.mT @ current.fock(densities) @ rotations
        if len(orbitals) == 1:
            fock = fock.mean(axis=0, keepdims=True)
        occupation_code = (2 * filling[0] + filling[1]).astype(int)  # from 0 to 3
        labels = 4 * target.irreps + occupation_code
        canonical = np.array([_block_eigenvectors(matrix, labels) for matrix in fock])
        orbitals = orbitals @ rotations @ canonical
        solution = _MeanField(energy, orbitals, filling)
    return solution


def _minimise_energy(
    start_angles: Floats,
    integrals: Integrals,
    irreps: Ints,
    filling: Floats,
    *,
    max_iterations: int,
    energy_tolerance: float,
    gradient_tolerance: float,
) -> tuple[float, Floats]:
    """Minimise a filling's energy over rotations of the orbitals. Return the energy and angles."""
    result = scipy.optimize.minimize(
        _energy_and_gradient,
        start_angles,
        args=(integrals, irreps, filling),
        method="L-BFGS-B",
        jac=True,
        options={"maxiter": max_iterations, "ftol": energy_tolerance, "gtol": gradient_tolerance},
    )
    return float(result.fun), result.x


def _generators(angles: Floats, irreps: Ints) -> Floats:
    """Return antisymmetric matrices K as [spin, p, q], such that exp(K) rotates the orbitals.

    `angles` holds the entries of a square matrix A for each spin, and K = A - Aᵀ. Entries between
    orbitals of different irreps are set to 0, so that every orbital keeps its irrep.
    """
    square = angles.reshape(-1, len(irreps), len(irreps))
    same_irrep = irreps[:, None] == irreps
    return np.asarray((square - square.mT) * same_irrep)


def _energy_and_gradient(
    angles: Floats, integrals: Integrals, irreps: Ints, filling: Floats
) -> tuple[float, Floats]:
    """Return a filling's energy in orbitals rotated by `angles`, and its gradient in the angles.

    Let C be the occupied columns of exp(K), D = C·Cᵀ the density matrix, and F the Fock matrix.
    Then E = constant + ½·Σ_spins tr[(h + F)·D], and dE/dC = 2·F·C. The chain rule through exp(K)
    is the Fréchet derivative of the matrix exponential at Kᵀ.
    """
    generators = _generators(angles, irreps)
    occupied = scipy.linalg.expm(generators) * filling[:, None]
    densities = occupied @ occupied.mT
    fock = integrals.fock(densities)
    energy = integrals.constant + np.sum((integrals.one_body + fock) * densities) / 2

    orbital_gradients = 2 * fock @ occupied
    if len(generators) == 1:  # Both spins share one rotation.
        orbital_gradients = orbital_gradients.sum(axis=0, keepdims=True)
    generator_gradients = [
        scipy.linalg.expm_frechet(generator.T, gradient, compute_expm=False)
        for generator, gradient in zip(generators, orbital_gradients, strict=True)
    ]
    # The map from angles to generators is its own transpose, so it also maps the gradient back.
    return float(energy), _generators(np.array(generator_gradients), irreps).ravel()


def _block_eigenvectors(matrix: Floats, labels: Ints) -> Floats:
    """Diagonalise a symmetric matrix separately within each set of indices with the same label.

    Return the eigenvectors as the columns of one orthogonal matrix.
    """
    eigenvectors = np.zeros_like(matrix)
    for label in np.unique(labels):
        members = labels == label
        block = np.ix_(members, members)
        eigenvectors[block] = np.linalg.eigh(matrix[block])[1]
    return eigenvectors
