"""PySCF's mean-field and CASCI objects, read by their attributes, so PySCF is never imported."""

from __future__ import annotations

from typing import Any

import numpy as np

from upea.errors import InputError
from upea.inputs.hamiltonians.molecules import MAX_ORBITALS, Molecule, molecule_of


def is_pyscf(source: object) -> bool:
    """Return whether an object comes from PySCF, or from a subclass of one of its classes."""
    return any(kind.__module__.split(".")[0] == "pyscf" for kind in type(source).__mro__)


def pyscf_molecule(source: Any, notes: list[str]) -> Molecule:
    """Return a CASCI's active space, or the whole molecule in a mean field's orbitals."""
    if (
        not hasattr(source, "get_hcore")
        or hasattr(source, "cell")
        or hasattr(source, "with_solvent")
    ):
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
    return Molecule(
        integrals, atomic.sought._replace(irreps=np.zeros(integrals.orbitals, np.int64))
    )


def _content(one_body: Any, two_body: Any, constant: float, up: int, down: int) -> dict[str, Any]:
    electrons = {"electrons": int(up + down), "spin": int(up - down)}
    return {"one_body": one_body, "two_body": two_body, "constant": constant, **electrons}
