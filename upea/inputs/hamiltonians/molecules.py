"""A molecule: its integrals, its electrons, its active space and its Hartree-Fock state.

- A *filling* is a Slater determinant, as an array of 0 and 1 in the shape (2, orbitals). Its rows
  are spin up and spin down.
- An *irrep* is an irreducible representation of the point group, numbered from 0.
- A *sector* is the set of states with given numbers of up and down electrons, and perhaps an irrep.
- An *active space* keeps some electrons and orbitals. The other electrons are frozen in pairs in
  the *core* orbitals, and the remaining orbitals stay empty.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats, Ints
from upea.classical.mean_field import (
    Integrals,
    TargetSector,
    best_filling,
    better_orbitals,
    densities_of,
)
from upea.errors import InputError
from upea.synthesis.fermions import jordan_wigner

# The number of electrons, and either the number of orbitals or their indices from 0.
ActiveSpace = tuple[int, int | Sequence[int]]

# The most orbitals that are read. Their 64^4 two-electron integrals take 128 MiB.
MAX_ORBITALS = 64
# The most non-zero two-electron integrals that are mapped to qubits. It is a round number that
# bounds the time of the mapping. Any 21 orbitals fit, since 21^4 = 194,481.
_MAX_INTEGRALS = 200_000
# Orbital energies are rounded to this fraction of the largest integral before they are sorted, so
# that rounding noise does not reorder degenerate orbitals. The value is empirical.
_DEGENERACY_TOLERANCE = 1e-5
# A start state takes a known state's determinants until they hold this weight, up to a limit. Both
# are judgements: the weight makes that state's level the heaviest, and the limit the circuit short.
_ENOUGH_WEIGHT = 0.7
_MOST_DETERMINANTS = 16


class Selection(NamedTuple):
    """The state that the settings of another program's object select, in place of the ground state.

    `settings` names them. `state` has the state's leading determinants. If it is None, `obstacle`
    says why the state is not known and what to do, in words that can follow "because".
    """

    settings: str
    state: dict[str, complex] | None = None
    obstacle: str = ""


@dataclass(frozen=True, eq=False)
class Molecule:
    """A molecule's integrals, and the sector (`target`) whose energies are to be estimated."""

    integrals: Integrals
    target: TargetSector
    selection: Selection | None = None

    @staticmethod
    def of(
        integrals: Integrals,
        electrons: int,
        spin: int,
        irreps: Ints | None = None,
        symmetry: int | None = None,
    ) -> Molecule:
        """Return a molecule with `electrons` electrons in all, and `spin` more up than down.

        `irreps` holds each orbital's irrep, and `symmetry` is the irrep that the state must have.
        """
        majority, is_odd = divmod(electrons + abs(spin), 2)
        if is_odd:
            raise InputError(
                f"{electrons} electrons cannot have {spin} of them unpaired: both numbers must be "
                f"even, or both odd. Write MS2={electrons % 2} in an FCIDUMP file, or give "
                f"spin={electrons % 2}, for the lowest spin. That number is 2S, not the "
                "multiplicity 2S + 1"
            )
        if abs(spin) > electrons or majority > integrals.orbitals:
            raise InputError(
                f"{electrons} electrons, {spin} of them unpaired, do not fit in "
                f"{integrals.orbitals} orbitals. Check the number of electrons and the spin (NELEC "
                "and MS2 in an FCIDUMP file): an orbital holds one electron of each spin at most"
            )
        if irreps is None:
            irreps = np.zeros(integrals.orbitals, np.int64)
        up, down = (electrons + spin) // 2, (electrons - spin) // 2
        return Molecule(integrals, TargetSector((up, down), irreps, symmetry))

    def operator(self) -> SparsePauliOp:
        """Return the Jordan-Wigner Hamiltonian, which has two qubits for each orbital."""
        integrals = self.integrals
        negligible = integrals.negligible
        if np.count_nonzero(np.abs(integrals.two_body[0, 0]) > negligible) > _MAX_INTEGRALS:
            raise InputError(
                f"these {integrals.orbitals} orbitals have over {_MAX_INTEGRALS:,} integrals, "
                "which is the limit: choose an active_space, in which 21 orbitals always fit"
            )
        return jordan_wigner(integrals.constant, integrals.one_body, integrals.two_body, negligible)

    @cached_property
    def filling(self) -> Floats:
        """The determinant of lowest energy that a search finds in the present orbitals."""
        return best_filling(self.integrals, self.target)

    @property
    def symmetry(self) -> int:
        """The irrep of the determinant `filling`."""
        return int(self.target.symmetries(self.filling[None])[0])

    @cached_property
    def relaxed(self) -> Molecule:
        """The molecule in Hartree-Fock orbitals, or this same object if its own are good enough."""
        rotated = better_orbitals(self.integrals, self.target)
        return self if rotated is None else Molecule(rotated, self.target, self.selection)

    @property
    def lowest_determinant(self) -> float:
        """The lowest energy found for a single determinant: an upper bound on the ground energy.

        Both the present and the Hartree-Fock orbitals are searched, with and without the rule that
        all unpaired electrons have the same spin.
        """
        energies = []
        for molecule in {self, self.relaxed}:
            with_any_spins = best_filling(molecule.integrals, self.target, paired=False)
            energies.append(molecule.integrals.energy(molecule.filling))
            energies.append(molecule.integrals.energy(with_any_spins))
        return min(energies)

    def with_spin(self, spin: int) -> Molecule:
        """Return the molecule with as many electrons in all, but `spin` more up than down."""
        electrons, irreps, symmetry = self.target
        return Molecule.of(self.integrals, sum(electrons), spin, irreps, symmetry)

    def hartree_fock(self) -> str | dict[str, complex]:
        """Return the default initial state, which is the bit string of the determinant `filling`.

        If the orbitals are restricted, and the determinant has one unpaired electron of each spin,
        it is half singlet and half triplet. The triplet is then returned, as a dict of two bit
        strings and their unnormalised amplitudes.
        """
        if self.target.symmetry not in (None, self.symmetry):
            raise InputError(
                "no low-energy determinant of these orbitals has the symmetry ISYM: check ISYM and "
                "ORBSYM, choose another active_space, or give a state"
            )
        up, down = self.filling
        is_restricted = len(self.integrals.one_body) == 1
        if is_restricted and (up > down).sum() == 1 and (down > up).sum() == 1:
            spin_flipped = self.filling[::-1]
            return {label_of(self.filling): 1, label_of(spin_flipped): 1}
        return label_of(self.filling)

    def with_orbitals_for(self, space: ActiveSpace) -> Molecule:
        """Return the molecule in the orbitals from which that active space is to be picked.

        Listed orbitals are the source's own. A mere number of orbitals means those around the
        HOMO-LUMO gap, so the whole molecule is rotated to Hartree-Fock orbitals first.
        """
        return self.relaxed if parse_active_space(space).orbitals is None else self

    def within(self, space: ActiveSpace) -> Molecule:
        """Return the smaller molecule of an active space.

        The lowest orbitals outside the space become the core, and the others are dropped. If the
        space gives only a number of orbitals, they are the next ones in energy above the core.
        """
        total_orbitals = self.integrals.orbitals
        up, down = self.target.electrons
        electrons, orbital_count, active = parse_active_space(space)
        core_count, is_odd = divmod(up + down - electrons, 2)
        if core_count < 0 or is_odd or not 1 <= orbital_count <= total_orbitals - core_count:
            raise InputError(
                f"of {up + down} electrons in {total_orbitals} orbitals, freezing whole pairs "
                f"cannot leave {electrons} in {orbital_count}. Choose an active_space that leaves "
                "out an even number of electrons, and at least one orbital for each such pair"
            )
        if active is None:
            active = sorted(self._orbitals_by_energy[core_count : core_count + orbital_count])
        if len(set(active) & set(range(total_orbitals))) != orbital_count:
            raise InputError(
                f"the active orbitals must be distinct, from 0 to {total_orbitals - 1}"
            )
        inactive = [orbital for orbital in self._orbitals_by_energy if orbital not in active]
        integrals = self.integrals.within(active, inactive[:core_count])
        irreps = self.target.irreps[active]
        smaller = Molecule.of(integrals, electrons, up - down, irreps, self.target.symmetry)
        if self.selection is None:
            return smaller
        obstacle = "active_space changes its orbitals. Give a solved CASCI object of that space"
        return replace(smaller, selection=Selection(self.selection.settings, obstacle=obstacle))

    @cached_property
    def _orbitals_by_energy(self) -> list[int]:
        """The orbitals' indices: the most occupied first, and then by their Fock energies.

        The source's own order cannot be used, since some programs list orbitals by symmetry.
        """
        fock = self.integrals.fock(densities_of(self.filling))
        energies = np.einsum("spp->p", fock)
        rounded_energies = np.round(energies / self.integrals.scale / _DEGENERACY_TOLERANCE)
        occupations = self.filling.sum(axis=0)
        return [int(orbital) for orbital in np.lexsort((rounded_energies, -occupations))]


def label_of(filling: Floats) -> str:
    """Return a determinant's bit string, whose rightmost character is qubit 0.

    Qubits 2p and 2p + 1 are orbital p with spin up and with spin down.
    """
    return "".join("01"[int(bit)] for bit in filling.T.ravel()[::-1])


def leading_determinants(amplitudes: Mapping[str, complex]) -> dict[str, complex]:
    """Return the heaviest determinants of a normalised state, until they hold most of it."""
    heaviest = sorted(amplitudes, key=lambda label: -abs(amplitudes[label]))[:_MOST_DETERMINANTS]
    weights = np.cumsum([abs(amplitudes[label]) ** 2 for label in heaviest])
    leading = heaviest[: weights.searchsorted(_ENOUGH_WEIGHT) + 1]
    return {label: amplitudes[label] for label in leading}


class ParsedActiveSpace(NamedTuple):
    """An active space. `orbitals` is None if the user gave only the number of orbitals."""

    electrons: int
    orbital_count: int
    orbitals: list[int] | None


def parse_active_space(space: ActiveSpace) -> ParsedActiveSpace:
    """Check that a user's active space consists of integers, and return its parts."""
    try:
        electrons = operator.index(space[0])
        orbitals = space[1]
        if not isinstance(orbitals, Iterable):
            return ParsedActiveSpace(electrons, operator.index(orbitals), None)
        listed = [operator.index(orbital) for orbital in orbitals]
    except (TypeError, IndexError, KeyError):
        raise InputError(
            "active_space must be (electrons, orbitals), in whole numbers, such as (2, 2). To "
            "choose the orbitals, list their indices, as in (2, [1, 4])"
        ) from None
    return ParsedActiveSpace(electrons, len(listed), listed)
