"""Read a molecule from arrays of integrals: a user's dict of them, or one of PySCF's objects.

`one_body` is the matrix h_pq, and `two_body` holds (pq|rs) in chemists' notation. `spin` is the
number of electrons with spin up minus the number with spin down.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from upea.arrays import Floats, Ints
from upea.classical.mean_field import Integrals, energy_unit
from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians import pyscf_states
from upea.inputs.hamiltonians.molecules import MAX_ORBITALS, Molecule

_REQUIRED_KEYS = {"one_body", "two_body", "electrons"}
_OPTIONAL_KEYS = {"constant", "spin"}
# Integrals that symmetry makes equal may differ by this many `energy_unit`s. The value is chosen
# to pass over rounding errors.
_SYMMETRY_TOLERANCE = 1e-7
# An imaginary part below this share of an array's largest entry is a rounding error.
_IMAGINARY_ROUNDING = 1e-12

_SOLVENT_LEFT_OUT = (
    "The PySCF object's mean field has a solvent (with_solvent), which only shaped the orbitals. "
    "The energies are those in vacuum, as the CASCI object's own e_tot is."
)
_FUNCTIONAL_LEFT_OUT = (
    "The PySCF object's on-top functional (otfnal) is not part of a Hamiltonian, and was not "
    "applied. Compare the energies with the object's e_mcscf, and not with its e_tot."
)


def holds_integrals(source: object) -> bool:
    """Return whether an object is a dict of integrals, as opposed to a dict of Pauli terms."""
    return isinstance(source, Mapping) and not {"one_body", "two_body"}.isdisjoint(source)


def molecule_of(content: Mapping[str, Any]) -> Molecule:
    """Check a dict of integrals over real, restricted orbitals, and return its molecule.

    The keys are `one_body`, `two_body` and `electrons`, and optionally `constant` and `spin`.
    `two_body` may be packed by its symmetry, as PySCF packs it.
    """
    unknown_keys = content.keys() - _REQUIRED_KEYS - _OPTIONAL_KEYS
    wrong_keys = unknown_keys or _REQUIRED_KEYS - content.keys()
    if wrong_keys:
        raise InputError(
            "a dict of integrals needs the keys one_body, two_body and electrons, and may add "
            f"constant and spin: the key {excerpt(min(map(str, wrong_keys)))} is "
            f"{'unknown' if unknown_keys else 'missing'}"
        )
    one_body = _real_array("one_body", content["one_body"])
    two_body = _real_array("two_body", content["two_body"])
    constant = _real_array("constant", content.get("constant", 0.0))
    orbitals = len(one_body) if one_body.ndim else 0
    if one_body.shape != (orbitals, orbitals) or not 1 <= orbitals <= MAX_ORBITALS or constant.ndim:
        raise InputError(
            f"one_body must be square, for 1 to {MAX_ORBITALS} orbitals, and constant must be a "
            "single number"
        )
    two_body = _unpacked(two_body, orbitals)
    _check_symmetry(one_body, two_body)

    electrons = content["electrons"]
    lowest_spin = electrons % 2 if isinstance(electrons, Integral) else 0
    spin = content.get("spin", lowest_spin)
    if not isinstance(electrons, Integral) or not isinstance(spin, Integral):
        raise InputError("electrons and spin must be whole numbers")
    integrals = Integrals(one_body[None], two_body[None, None], float(constant))
    return Molecule.of(integrals, int(electrons), int(spin))


def _real_array(name: str, values: Any) -> Floats:
    """Return a dict's entry as an array of finite floats. `name` is its key, for the message."""
    complaint = f"{name} must hold finite real numbers"
    try:
        given = np.asarray(values).astype(complex, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(complaint) from None
    rounding_error = _IMAGINARY_ROUNDING * np.abs(given).max(initial=0)
    if not np.isfinite(given).all() or (np.abs(given.imag) > rounding_error).any():
        raise InputError(complaint)
    return np.array(given.real)


def _unpacked(two_body: Floats, orbitals: int) -> Floats:
    """Return (pq|rs) with four axes, from that shape or from one of PySCF's two packed shapes.

    Packing by 4-fold symmetry gives a matrix over unordered pairs of orbitals. Packing by 8-fold
    symmetry gives that matrix's lower triangle, as a vector.
    """
    pairs = orbitals * (orbitals + 1) // 2
    if two_body.shape == (pairs * (pairs + 1) // 2,):
        two_body = two_body[pair_indices(pairs)]
    if two_body.shape == (pairs, pairs):
        two_body = two_body[pair_indices(orbitals)][:, :, pair_indices(orbitals)]
    if two_body.shape != (orbitals,) * 4:
        raise InputError(f"two_body must have the shape {(orbitals,) * 4}, not {two_body.shape}")
    return two_body


def _check_symmetry(one_body: Floats, two_body: Floats) -> None:
    """Refuse integrals unless h_pq = h_qp and (pq|rs) = (qp|rs) = (rs|pq), as for real orbitals."""
    transposes = [
        (one_body, one_body.T),
        (two_body, two_body.transpose(1, 0, 2, 3)),
        (two_body, two_body.transpose(2, 3, 0, 1)),
    ]
    unit = energy_unit(max(np.abs(one_body).max(), np.abs(two_body).max()))
    if any(np.abs(array - other).max() > _SYMMETRY_TOLERANCE * unit for array, other in transposes):
        raise InputError(
            "the integrals lack the symmetry of real orbitals in chemists' notation, (pq|rs). "
            "Convert physicists' ⟨pq|rs⟩ with two_body.transpose(0, 2, 1, 3), and OpenFermion's "
            "order with two_body.transpose(0, 3, 1, 2). A non-Hermitian Hamiltonian, such as a "
            "transcorrelated one, cannot be used"
        )


def pair_indices(size: int) -> Ints:
    """Return a (size, size) table of each unordered pair's index in a packed lower triangle.

    For p ≥ q, the entries (p, q) and (q, p) are both p·(p + 1)/2 + q.
    """
    numbers = np.arange(size)
    higher, lower = np.maximum.outer(numbers, numbers), np.minimum.outer(numbers, numbers)
    return np.asarray(higher * (higher + 1) // 2 + lower)


def pyscf_molecule(source: Any, notes: list[str]) -> Molecule:
    """Return the molecule of a PySCF object, and append any warnings for the user to `notes`.

    A CASCI object gives its active space. A mean-field object, such as RHF, gives the whole
    molecule in that mean field's orbitals.
    """
    if hasattr(source, "with_solvent"):
        raise InputError(
            "PySCF's solvent (with_solvent) responds to the state, so it does not give a fixed "
            "Hamiltonian: give the molecule's mean field or its CASCI in vacuum"
        )
    if hasattr(source, "cell") or not hasattr(source, "get_hcore"):
        raise InputError(
            f"cannot use PySCF's {type(source).__name__}: give a molecule's mean field or its "
            "CASCI, in vacuum, such as scf.RHF(mol).run()"
        )
    if source.mo_coeff is None:
        raise InputError("PySCF's mean field has no orbitals yet: call its run() first")
    orbitals = np.asarray(source.mo_coeff)
    is_unrestricted = orbitals.ndim == 3
    if hasattr(source, "ncas"):
        if is_unrestricted:
            raise InputError(
                "an unrestricted active space has two sets of orbitals, which is not supported: "
                "use CASCI with restricted orbitals"
            )
        one_body, constant = source.get_h1eff()
        up, down = pyscf_states.active_electrons(source)
        if hasattr(getattr(source, "_scf", None), "with_solvent"):
            notes.append(_SOLVENT_LEFT_OUT)
        if hasattr(source, "otfnal"):
            notes.append(_FUNCTIONAL_LEFT_OUT)
        molecule = _checked_molecule(one_body, source.get_h2eff(), constant, up, down)
        return replace(molecule, selection=pyscf_states.casci_selection(source))
    # Any complete set of orbitals gives the same energies, so those of spin up serve both spins.
    molecule = _mean_field_molecule(source, orbitals[0] if is_unrestricted else orbitals, notes)
    return replace(molecule, selection=pyscf_states.mean_field_selection(source))


def _mean_field_molecule(mean_field: Any, orbitals: Floats, notes: list[str]) -> Molecule:
    """Return the whole molecule of a PySCF mean field, with its integrals in `orbitals`.

    The columns of `orbitals` are the molecular orbitals, in the basis of atomic orbitals.
    """
    one_body = mean_field.get_hcore()
    if len(one_body) > MAX_ORBITALS:
        raise InputError(
            f"this molecule has over {MAX_ORBITALS} orbitals, which is the limit: give a CASCI "
            "object with a smaller active space"
        )
    mixes_spins = any(kind.__name__ == "GHF" for kind in type(mean_field).__mro__)
    if np.iscomplexobj(orbitals) or mixes_spins:
        raise InputError(
            "complex orbitals, and those that mix the spins, are not supported: use RHF, ROHF or "
            "UHF with real orbitals"
        )
    if not mean_field.converged:
        notes.append(
            "PySCF's mean field has not converged, so its determinant may overlap poorly with the "
            "ground state. Run the mean field until it converges."
        )
    # `_eri` holds PySCF's cached two-electron integrals, or those of a model that the user set.
    two_body = mean_field._eri
    if two_body is None:
        two_body = mean_field.mol.intor("int2e", aosym="s8")
    up, down = getattr(mean_field, "nelec", None) or mean_field.mol.nelec
    in_atomic_orbitals = _checked_molecule(one_body, two_body, mean_field.energy_nuc(), up, down)
    integrals = in_atomic_orbitals.integrals.rotated(orbitals[None])
    return Molecule.of(integrals, int(up + down), int(up - down))


def _checked_molecule(
    one_body: Any, two_body: Any, constant: float, up: int, down: int
) -> Molecule:
    """Return the molecule of PySCF's arrays and electron counts, checked as a user's dict is."""
    return molecule_of(
        {
            "one_body": one_body,
            "two_body": two_body,
            "constant": constant,
            "electrons": int(up + down),
            "spin": int(up - down),
        }
    )
