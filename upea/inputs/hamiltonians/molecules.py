"""A molecule: its integrals, its sector, its active space and its mean-field state."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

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
from upea.errors import InputError, excerpt
from upea.synthesis.fermions import NEGLIGIBLE, jordan_wigner

# The electrons, and the number of orbitals or their indices from 0.
ActiveSpace = tuple[int, int | Sequence[int]]

MAX_ORBITALS = 64
_MAX_INTEGRALS = 200_000
_KEYS = ("one_body", "two_body", "electrons", "constant", "spin")
_ROUNDING = 1e-7
_DEGENERATE = 1e-5


@dataclass(frozen=True, eq=False)
class Molecule:
    """Integrals, with the electrons and the symmetry of the levels that are sought."""

    integrals: Integrals
    sought: TargetSector

    @staticmethod
    def of(
        integrals: Integrals,
        electrons: int,
        spin: int,
        irreps: Ints | None = None,
        symmetry: int | None = None,
    ) -> Molecule:
        """Return the molecule with `spin` more electrons up than down."""
        most = electrons + abs(spin)
        if most % 2 or abs(spin) > electrons or most > 2 * integrals.orbitals:
            raise InputError(
                f"{electrons} electrons, {spin} of them unpaired, do not fit in "
                f"{integrals.orbitals} orbitals"
            )
        irreps = np.zeros(integrals.orbitals, np.int64) if irreps is None else irreps
        counts = (electrons + spin) // 2, (electrons - spin) // 2
        return Molecule(integrals, TargetSector(counts, irreps, symmetry))

    def operator(self) -> SparsePauliOp:
        """Return the Hamiltonian on two qubits an orbital."""
        integrals = self.integrals
        if np.count_nonzero(np.abs(integrals.two_body[0, 0]) > NEGLIGIBLE) > _MAX_INTEGRALS:
            raise InputError(
                f"these {integrals.orbitals} orbitals have over {_MAX_INTEGRALS:,} integrals: "
                "choose an active_space, in which 21 orbitals always fit"
            )
        return jordan_wigner(integrals.constant, integrals.one_body, integrals.two_body)

    @cached_property
    def filling(self) -> Floats:
        """The lowest determinant in these orbitals."""
        return best_filling(self.integrals, self.sought)

    @property
    def symmetry(self) -> int:
        """That determinant's irrep."""
        return int(self.sought.symmetries(self.filling[None])[0])

    @cached_property
    def relaxed(self) -> Molecule:
        """The molecule in Hartree-Fock orbitals: itself, if its own serve."""
        rotated = better_orbitals(self.integrals, self.sought)
        return self if rotated is None else Molecule(rotated, self.sought)

    @property
    def lowest_determinant(self) -> float:
        """The lowest energy found for one determinant. The ground level cannot lie above it."""
        return min(
            each.integrals.energy(filling)
            for each in {self, self.relaxed}
            for filling in (each.filling, best_filling(each.integrals, self.sought, paired=False))
        )

    def with_spin(self, spin: int) -> Molecule:
        """Return the molecule with so many more electrons up than down."""
        electrons, irreps, symmetry = self.sought
        return Molecule.of(self.integrals, sum(electrons), spin, irreps, symmetry)

    def hartree_fock(self) -> str | dict[str, complex]:
        """Return the lowest determinant's label, or the triplet of two opposite unpaired spins."""
        if self.sought.symmetry not in (None, self.symmetry):
            raise InputError(
                "no low determinant of these orbitals has the symmetry ISYM: check it and ORBSYM, "
                "choose another active_space, or give a state"
            )
        up, down = self.filling
        if len(self.integrals.one_body) == 1 and (up > down).sum() == (up < down).sum() == 1:
            return {label_of(self.filling): 1, label_of(self.filling[::-1]): 1}
        return label_of(self.filling)

    def within(self, space: ActiveSpace) -> Molecule:
        """Keep the lowest orbitals outside the space doubly filled, and drop the others."""
        total, (up, down) = self.integrals.orbitals, self.sought.electrons
        electrons, size, listed = parts_of(space)
        frozen, odd = divmod(up + down - electrons, 2)
        if frozen < 0 or odd or not 1 <= size <= total - frozen:
            raise InputError(
                f"of {up + down} electrons in {total} orbitals, freezing whole pairs cannot "
                f"leave {electrons} in {size}"
            )
        active = sorted(self._order[frozen : frozen + size]) if listed is None else listed
        if len(set(active) & set(range(total))) != size:
            raise InputError(f"the active orbitals must be distinct, from 0 to {total - 1}")
        core = [orbital for orbital in self._order if orbital not in active][:frozen]
        smaller, irreps = self.integrals.within(active, core), self.sought.irreps[active]
        return Molecule.of(smaller, electrons, up - down, irreps, self.sought.symmetry)

    @cached_property
    def _order(self) -> list[int]:
        """The orbitals, filled ones first. Some programs list them by symmetry, not by energy."""
        levels = np.einsum("spp->p", self.integrals.fock(densities_of(self.filling)))
        steps = np.round(levels / self.integrals.scale / _DEGENERATE)
        return [int(orbital) for orbital in np.lexsort((steps, -self.filling.sum(axis=0)))]


def label_of(filling: Floats) -> str:
    """Return a determinant's label."""
    return "".join("01"[int(bit)] for bit in filling.T.ravel()[::-1])


def parts_of(space: ActiveSpace) -> tuple[int, int, list[int] | None]:
    """Return an active space's electrons, its number of orbitals, and those if it lists them."""
    try:
        electrons, orbitals = operator.index(space[0]), space[1]
        if not isinstance(orbitals, Iterable):
            return electrons, operator.index(orbitals), None
        listed = [operator.index(each) for each in orbitals]
    except (TypeError, IndexError, KeyError):
        raise InputError("active_space is (electrons, orbitals), in whole numbers") from None
    return electrons, len(listed), listed


def holds_integrals(source: object) -> bool:
    """Return whether this is a dict of integrals, and not of Pauli terms."""
    return isinstance(source, Mapping) and not {"one_body", "two_body"}.isdisjoint(source)


def molecule_of(content: Mapping[str, Any]) -> Molecule:
    """Return the molecule of arrays. `two_body` may be packed, as PySCF packs it."""
    if wrong := (content.keys() - set(_KEYS)) or (set(_KEYS[:3]) - content.keys()):
        raise InputError(
            f"integrals take one_body, two_body and electrons, and may add constant and spin: "
            f"check {excerpt(min(map(str, wrong)))}"
        )
    one, two, constant = (_real(x, content.get(x, 0.0)) for x in (*_KEYS[:2], "constant"))
    size = len(one) if one.ndim else 0
    if one.shape != (size, size) or not 1 <= size <= MAX_ORBITALS or constant.ndim:
        raise InputError(
            f"one_body must be square, for 1 to {MAX_ORBITALS} orbitals, and constant a number"
        )
    pairs = size * (size + 1) // 2
    if two.shape == (pairs * (pairs + 1) // 2,):
        two = two[pair_numbers(pairs)]
    if two.shape == (pairs, pairs):
        two = two[pair_numbers(size)][:, :, pair_numbers(size)]
    if two.shape != (size,) * 4:
        raise InputError(f"two_body must have the shape {(size,) * 4}, not {two.shape}")
    mirrors = [(one, one.T), (two, two.transpose(1, 0, 2, 3)), (two, two.transpose(2, 3, 0, 1))]
    if any(np.abs(array - mirror).max() > _ROUNDING for array, mirror in mirrors):
        raise InputError(
            "the integrals lack the symmetry of real orbitals in chemists' notation, (pq|rs). From "
            "physicists' ⟨pq|rs⟩ use transpose(0, 2, 1, 3), and from OpenFermion's (0, 3, 1, 2)"
        )
    electrons = content["electrons"]
    spin = content.get("spin", electrons % 2 if isinstance(electrons, Integral) else 0)
    if not isinstance(electrons, Integral) or not isinstance(spin, Integral):
        raise InputError("electrons and spin must be whole numbers")
    integrals = Integrals(one[None], two[None, None], float(constant))
    return Molecule.of(integrals, int(electrons), int(spin))


def pair_numbers(size: int) -> Ints:
    """Return the number of each unordered pair, as a square table."""
    high, low = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return np.asarray(high * (high + 1) // 2 + low)


def _real(name: str, values: Any) -> Floats:
    try:
        array = np.real_if_close(np.asarray(values)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite real numbers")
    return np.asarray(array)


def is_pyscf(source: object) -> bool:
    """Return whether an object is of one of PySCF's classes, without importing that."""
    return any(kind.__module__.split(".")[0] == "pyscf" for kind in type(source).__mro__)


def pyscf_molecule(source: Any, notes: list[str]) -> Molecule:
    """Return a CASCI's active space, or the whole molecule in a mean field's orbitals."""
    is_in_vacuum = not any(hasattr(source, name) for name in ("cell", "with_solvent"))
    if not (is_in_vacuum and hasattr(source, "get_hcore")):
        raise InputError(
            "of PySCF's objects, give a molecule's mean field or its CASCI, in vacuum, such as "
            f"scf.RHF(mol).run(), not {type(source).__name__}"
        )
    if source.mo_coeff is None:
        raise InputError("PySCF's mean field has no orbitals yet: call its run() first")
    orbitals = np.asarray(source.mo_coeff)
    if hasattr(source, "ncas"):
        if orbitals.ndim == 3:
            raise InputError("an unrestricted active space has two sets of orbitals: use CASCI")
        (one_body, constant), (up, down) = source.get_h1eff(), source.nelecas
        return molecule_of(_content(one_body, source.get_h2eff(), constant, up, down))
    # Any one set of orbitals gives the same levels, so an unrestricted field's first will do.
    orbitals, one_body = orbitals[0] if orbitals.ndim == 3 else orbitals, source.get_hcore()
    if len(one_body) > MAX_ORBITALS:
        raise InputError(f"this molecule has over {MAX_ORBITALS} orbitals: give a CASCI of it")
    if np.iscomplexobj(orbitals) or "GHF" in (kind.__name__ for kind in type(source).__mro__):
        raise InputError("complex orbitals, and those that mix the spins, are not supported")
    if not source.converged:
        notes.append("PySCF's mean field has not converged, so the state may be a poor one.")
    two_body = source.mol.intor("int2e", aosym="s8") if source._eri is None else source._eri
    electrons = getattr(source, "nelec", None) or source.mol.nelec
    atomic = molecule_of(_content(one_body, two_body, source.energy_nuc(), *electrons))
    integrals = atomic.integrals.rotated(orbitals[None])
    return Molecule.of(integrals, int(sum(electrons)), int(electrons[0] - electrons[1]))


def _content(one_body: Any, two_body: Any, constant: float, up: int, down: int) -> dict[str, Any]:
    electrons = {"electrons": int(up + down), "spin": int(up - down)}
    return {"one_body": one_body, "two_body": two_body, "constant": constant, **electrons}
