"""Find a Hamiltonian's lowest levels, across the sectors of its charges and within them.

A *level* is an energy, and a *degenerate* level has several states. The search starts in a few
likely sectors. From every state of the lowest level so far, it moves on to the neighbouring sectors
and to the next state of the same sector. Most sectors are ruled out by a *rough* solution.

A lattice is solved by DMRG, and a molecule by selected configuration interaction. Both are
heuristics of polynomial cost, which can miss a level of a glassy or highly entangled system.

Throughout, H has no constant term, its largest coefficient is 1, and it is in the charges' frame.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Ints
from upea.states.charges import Charges, Sector
from upea.states.determinants import DeterminantSpace
from upea.states.mps import MatrixProduct
from upea.synthesis.hamiltonians.tapering import Determinants

# Two energies that differ by less than this are one level. It is the accuracy of the search.
SAME_LEVEL = 1e-7
# The remaining numbers are empirical.
# The search looks above no more than this many states of a degenerate ground level.
_MOST_EXPANDED = 6
# With no more sectors than this, all of them are tried from the start.
_FEW_SECTORS = 4
# A sector with no more basis states than this is too small for DMRG.
_TINY_SECTOR = 16
# A rough energy may be too high by this share of the state's spread of energy, plus this much.
_ROUGH_SPREAD_SHARE = 0.5
_ROUGH_MARGIN = 0.02
# A converged state's error of energy is about its variance over a typical energy of excitation.
_EXCITATION_ENERGY = 4.0
# Second-order perturbation theory is trusted to within this share of its correction.
_PERTURBATION_ERROR = 0.5
# A molecule's search starts from this many low determinants of each sector, in this many sectors.
_STARTING_DETERMINANTS = 48
_STARTING_SECTORS = 12
# A state in another sector is preferred to one that is lower by at most this share of the gap.
_NEGLIGIBLE_GAP_SHARE = 1e-4

_FLIP = np.array([[0, 1], [1, 0]], complex)


class Found(NamedTuple):
    """A state that the search found, with the likely error of its energy."""

    energy: float
    error: float
    sector: Sector
    state: MatrixProduct | Determinants


class Method(ABC):
    """A way to find the low states of a sector. `allows` says which sectors may be searched."""

    def __init__(
        self, hamiltonian: SparsePauliOp, charges: Charges, allows: Callable[[Sector], bool]
    ) -> None:
        self.hamiltonian, self.charges, self.allows = hamiltonian, charges, allows

    @abstractmethod
    def first_sectors(self) -> list[Sector]:
        """Return the allowed sectors from which the search starts."""

    @abstractmethod
    def solved(self, sector: Sector, rank: int) -> Found | None:
        """Return the state that has `rank` lower ones in its sector, if there is one."""

    def lower_bound(self, sector: Sector, rank: int) -> float:
        """Return an energy that the state is unlikely to lie below, more quickly than `solved`."""
        found = self.solved(sector, rank)
        return np.inf if found is None else found.energy - found.error

    def mirrored(self, found: Found) -> Found | None:
        """Return a state that a symmetry gives the same energy in another sector, if any."""
        return None

    def representative(self, sector: Sector) -> Sector:
        """Return the sector to solve in place of this one, whose states `mirrored` then gives."""
        return sector


class ByDeterminants(Method):
    """Selected configuration interaction, from the low determinants near `origins`."""

    def __init__(
        self,
        hamiltonian: SparsePauliOp,
        charges: Charges,
        allows: Callable[[Sector], bool],
        origins: list[int],
    ) -> None:
        super().__init__(hamiltonian, charges, allows)
        self._space, self._origins = DeterminantSpace(hamiltonian), origins
        self._solutions: dict[Sector, list[Found]] = {}

    @cached_property
    def _starts(self) -> dict[Sector, list[int]]:
        """The low determinants of each sector. The sector of the lowest comes first."""
        starts = defaultdict(list)
        for basis in self._space.low_determinants(self._origins, self._are_allowed):
            starts[self.charges.sector_of(basis)].append(basis)
        return dict(starts)

    def _are_allowed(self, determinants: Ints) -> NDArray[np.bool_]:
        bits = determinants[:, None] >> np.arange(self.charges.qubits) & 1
        totals, index = np.unique(bits @ self.charges.weights.T, axis=0, return_inverse=True)
        return np.array([self.allows(self.charges.reduced(each)) for each in totals], bool)[index]

    def first_sectors(self) -> list[Sector]:
        return list(self._starts)[:_STARTING_SECTORS]

    def solved(self, sector: Sector, rank: int) -> Found | None:
        starts = self._starts.get(sector)
        if starts and len(self._solutions.get(sector, [])) <= rank:
            states = self._space.lowest_states(starts[:_STARTING_DETERMINANTS], rank + 1)
            new = [
                Found(energy + correction, -_PERTURBATION_ERROR * correction, sector, amplitudes)
                for energy, correction, amplitudes in states
            ]
            # A lower state keeps its earlier solution, whose determinants were chosen for it alone.
            known = self._solutions.setdefault(sector, [])
            known += new[len(known) :]
        solutions = self._solutions.get(sector, [])
        return solutions[rank] if rank < len(solutions) else None


class ByDmrg(Method):
    """DMRG, with the qubits in their order along a line."""

    def __init__(
        self, hamiltonian: SparsePauliOp, charges: Charges, allows: Callable[[Sector], bool]
    ) -> None:
        from upea.states.dmrg import Solver

        super().__init__(hamiltonian, charges, allows)
        self._solver = Solver(hamiltonian, charges)
        # TeNPy's own objects, which an excited state is kept orthogonal to.
        self._states: dict[tuple[Sector, int], Any] = {}

    def first_sectors(self) -> list[Sector]:
        dimensions = self.charges.dimensions
        sectors = [sector for sector in dimensions if self.allows(sector)]
        if len(sectors) <= _FEW_SECTORS:
            return sectors
        is_count = np.logical_not(self.charges.is_parity)
        if len(sectors) < len(dimensions):  # the electrons are given, so the spin is low
            return [max(sectors, key=dimensions.__getitem__)]
        distances = np.abs(np.array(sectors) - self._likely_counts()) @ is_count
        nearest = np.flatnonzero(distances == distances.min())
        # A fully polarised state costs nothing to try, and may lie beyond a barrier of energy.
        return [sectors[x] for x in nearest] + [x for x in sectors if dimensions[x] == 1]

    def _likely_counts(self) -> Any:
        """Return the mean charges of a rough ground state that was free to take any sector."""
        from upea.states.dmrg import Solver

        solver = Solver(self.hamiltonian, self.charges.only([False] * len(self.charges.weights)))
        state = solver.random_state(())
        solver.improve(state, [], is_rough=True)
        return self.charges.weights @ solver.as_arrays(state).occupations()

    def lower_bound(self, sector: Sector, rank: int) -> float:
        if self.charges.dimensions[sector] <= _TINY_SECTOR:
            return super().lower_bound(sector, rank)
        self._states[sector, rank] = self._solver.random_state(sector)
        energy, variance, _ = self._improved(sector, rank, is_rough=True)
        return float(energy - _ROUGH_SPREAD_SHARE * variance**0.5 - _ROUGH_MARGIN)

    def solved(self, sector: Sector, rank: int) -> Found | None:
        if self.charges.dimensions[sector] <= _TINY_SECTOR:
            return self._in_tiny_sector(sector, rank)
        if (sector, rank) not in self._states:
            self.lower_bound(sector, rank)
        energy, variance, state = self._improved(sector, rank, is_rough=False)
        return Found(energy, variance / _EXCITATION_ENERGY, sector, state)

    def _improved(
        self, sector: Sector, rank: int, *, is_rough: bool
    ) -> tuple[float, float, MatrixProduct]:
        state, lower = self._states[sector, rank], [self._states[sector, x] for x in range(rank)]
        self._solver.improve(state, lower, is_rough=is_rough)
        arrays = self._solver.as_arrays(state)
        return *self._solver.mean_and_variance(arrays), arrays

    def _in_tiny_sector(self, sector: Sector, rank: int) -> Found | None:
        basis, qubits = self.charges.basis_states(sector), self.charges.qubits
        if rank >= len(basis):
            return None
        amplitudes: Determinants = {basis[0]: 1}
        if len(basis) > 1:
            amplitudes = DeterminantSpace(self.hamiltonian).lowest_states(basis, rank + 1)[-1][2]
        state = MatrixProduct.of_determinants(amplitudes, qubits)
        return Found(state.mean_of(self.hamiltonian), 0.0, sector, state)

    def representative(self, sector: Sector) -> Sector:
        """Flipping all qubits is a symmetry if each term has an even number of Y and Z."""
        flipped = self.charges.flipped(sector)
        is_symmetric = not (self.hamiltonian.paulis.z.sum(axis=1) % 2).any()
        return min(sector, flipped) if is_symmetric and self.allows(flipped) else sector

    def mirrored(self, found: Found) -> Found | None:
        flipped = self.charges.flipped(found.sector)
        if flipped == found.sector or self.representative(flipped) != found.sector:
            return None
        assert isinstance(found.state, MatrixProduct)
        state = found.state.rotated([_FLIP] * self.charges.qubits)
        return found._replace(sector=flipped, state=state) if self.allows(flipped) else None


def low_states(method: Method, *, with_excited: bool) -> list[Found]:
    """Return states in rising order, which include those of the lowest one or two levels."""
    # Each state that may yet be solved, by its sector and rank, with a lower bound on its energy.
    pending: dict[tuple[Sector, int], float] = {}
    seen: set[tuple[Sector, int]] = set()
    solved: dict[tuple[Sector, int], Found] = {}
    expanded: set[tuple[Sector, int]] = set()

    def consider(sector: Sector, rank: int) -> None:
        key = method.representative(sector), rank
        if method.allows(sector) and key not in seen:
            seen.add(key)
            pending[key] = method.lower_bound(*key)

    for sector in method.first_sectors():
        consider(sector, 0)
    while True:
        states = sorted(solved.values(), key=lambda found: found.energy)
        ground, above = split_off_level(states)
        wanted = above if with_excited else ground
        highest_wanted = wanted[0].energy + wanted[0].error + SAME_LEVEL if wanted else np.inf
        unexpanded = [
            key
            for key, found in solved.items()
            if key not in expanded and found.energy <= ground[-1].energy
        ]
        is_crowded = len(ground) - len(unexpanded) >= (_MOST_EXPANDED if with_excited else 1)
        if pending and min(pending.values()) < highest_wanted:
            key = min(pending, key=pending.__getitem__)
            del pending[key]
            if found := method.solved(*key):
                solved[key] = found
        elif unexpanded and not is_crowded:
            sector, rank = unexpanded[0]
            expanded.add((sector, rank))
            for neighbour in method.charges.neighbours(sector):
                consider(neighbour, 0)
            if with_excited:
                consider(sector, rank + 1)
        else:
            images = filter(None, map(method.mirrored, states))
            return sorted([*states, *images], key=lambda found: found.energy)


def lowest_accepted(method: Method, accepts: Callable[[Found], bool], ranks: int) -> Found | None:
    """Return the lowest state that passes a test, among so many of each of the first sectors."""
    best = None
    for sector in method.first_sectors():
        for rank in range(ranks):
            found = method.solved(sector, rank)
            if found is None or (best is not None and found.energy >= best.energy - SAME_LEVEL):
                break
            if accepts(found):
                best = found
                break
    return best


def split_off_level(states: list[Found]) -> tuple[list[Found], list[Found]]:
    """Divide states of rising energy into those of the lowest level and the others."""
    count = sum(found.energy <= states[0].energy + SAME_LEVEL for found in states)
    return states[:count], states[count:]


def closest_pair(states: list[Found]) -> tuple[Found, Found]:
    """Return a state of each of the two lowest levels, or two of the lowest if it stands alone.

    Where a level has several states, the pair is the easiest to measure. Its sectors differ, so
    that the evolution cannot mix the two, but differ little, so that one circuit prepares both.
    """
    ground, above = split_off_level(states)
    excited = ground
    if above:
        first = above[0]
        slack = _NEGLIGIBLE_GAP_SHARE * (first.energy - ground[0].energy)
        excited = [
            found
            for found in above
            if found.energy - first.energy <= SAME_LEVEL + min(slack, first.error + found.error)
        ]

    def difficulty(pair: tuple[Found, Found]) -> tuple[bool, int, Sector, Sector]:
        lower, upper = (found.sector for found in pair)
        return lower == upper, int(np.abs(np.subtract(lower, upper)).sum()), lower, upper

    return min(((x, y) for x in ground for y in excited if x is not y), key=difficulty)
