"""Read the wave function of one of PySCF's solved objects: CASCI, CASSCF, FCI, CISD or CCSD.

A *determinant* is an integer whose bit 2p + s says whether orbital p holds an electron of spin s.
Its sign is that of creating the electrons in the order of those bits, as the Jordan-Wigner mapping
has it. An *excitation* moves electrons from the occupied orbitals of a *reference* determinant to
empty ones. PySCF is not imported.
"""

import itertools
import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError
from upea.inputs.hamiltonians.pyscf_states import active_electrons, largest_coefficients
from upea.synthesis.hamiltonians.tapering import Determinants

# A determinant must fit in a signed 64-bit integer.
_MAX_ORBITALS = 31
# The most determinants that are read. A circuit prepares far fewer.
_MAX_DETERMINANTS = 2**13
# Of the exponential of a cluster operator, the products of this many excitations are formed, and a
# product is left out if its amplitude is below the second number. Both are empirical.
_MULTIPLIED_EXCITATIONS = 400
_NEGLIGIBLE_PRODUCT = 1e-5
_NEGLIGIBLE_AMPLITUDE = 1e-9

_SEVERAL_ROOTS = (
    "The PySCF object holds {} roots, and the first was taken as the state. To choose one, give "
    "the state as a pair, such as (solver, 1) for the second."
)
_NOT_CONVERGED = (
    "The PySCF object that was given as the state has not converged, so it may overlap poorly with "
    "its level. Run it until it converges."
)


class Solution(NamedTuple):
    """The heaviest determinants of a state of norm 1, and its energy by PySCF, if that is known.

    `dropped_weight` lies in determinants that were too light to read.
    """

    amplitudes: Determinants
    energy: float | None
    dropped_weight: float


def solution_of(state: Any, orbitals: int, notes: list[str]) -> Solution:
    """Return the state of an object, for a Hamiltonian with this many orbitals.

    Those must be either the object's active orbitals, or all of its molecule's.
    """
    solver, root = state if isinstance(state, tuple | list) else (state, None)
    name = type(solver).__name__
    is_cluster, is_truncated = hasattr(solver, "t2"), hasattr(solver, "cisdvec_to_amplitudes")
    is_full = hasattr(solver, "ci") and (hasattr(solver, "ncas") or hasattr(solver, "norb"))
    if not (is_full or is_truncated or (is_cluster and hasattr(solver, "t1"))):
        raise InputError(
            f"cannot use PySCF's {name} as a state: give a solved CASCI, CASSCF, FCI, CISD or CCSD "
            "object. For the mean field's determinant, leave the state out"
        )
    vectors = solver.t2 if is_cluster else solver.ci
    if vectors is None:
        raise InputError(f"PySCF's {name} has not been solved: call its run() or kernel() first")
    _check_orbitals(solver)
    if not np.all(getattr(solver, "converged", True)):
        notes.append(_NOT_CONVERGED)
    vector, energy = _chosen_root(solver, [vectors] if is_cluster else vectors, root, notes)

    active, frozen, total = _orbital_spaces(solver)
    if orbitals not in (len(active), total):
        sizes = " or ".join(map(str, sorted({len(active), total})))
        raise InputError(
            f"the Hamiltonian has {orbitals} orbitals, but PySCF's {name} needs one with {sizes}. "
            "Give the object's own mean field or CASCI as the Hamiltonian, without active_space"
        )
    if orbitals > _MAX_ORBITALS:
        raise InputError(f"a state from PySCF is limited to {_MAX_ORBITALS} orbitals")
    if is_cluster or is_truncated:
        amplitudes, norm = _from_excitations(solver, vector, is_cluster=is_cluster)
    else:
        amplitudes, norm = _from_full_vector(solver, vector, len(active))
    if not 0 < norm < math.inf:
        raise InputError(f"the solution of PySCF's {name} is zero or not finite: solve it again")
    # Frozen orbitals hold pairs of electrons, so moving past them changes no sign.
    places, core = (range(orbitals), []) if orbitals == len(active) else (active, frozen)
    filled = sum(3 << 2 * orbital for orbital in core)
    placed = {
        filled | sum((basis >> 2 * n & 3) << 2 * p for n, p in enumerate(places)): value / norm
        for basis, value in amplitudes.items()
        if abs(value) > _NEGLIGIBLE_AMPLITUDE * norm
    }
    return Solution(placed, energy, max(0.0, 1 - sum(abs(x) ** 2 for x in placed.values())))


def _check_orbitals(solver: Any) -> None:
    """Refuse a solution unless both spins have the same real orbitals."""
    orbitals = np.asarray(getattr(solver, "mo_coeff", 0))
    modules = " ".join(kind.__module__ for kind in type(solver).__mro__)
    is_unrestricted = orbitals.ndim == 3 and not np.allclose(orbitals[0], orbitals[1])
    is_general = any(name in modules for name in ("gccsd", "gcisd", "direct_uhf", "pbc"))
    if is_unrestricted or is_general or np.iscomplexobj(orbitals):
        raise InputError(
            f"PySCF's {type(solver).__name__} does not have the same real orbitals for both spins, "
            "as a state must: solve it from an RHF or ROHF mean field"
        )


def _chosen_root(
    solver: Any, vectors: Any, root: Any, notes: list[str]
) -> tuple[Any, float | None]:
    """Return the vector and the energy of a root, or of the first if `root` is None."""
    vectors = vectors if isinstance(vectors, list | tuple) else [vectors]
    if root is None and len(vectors) > 1:
        notes.append(_SEVERAL_ROOTS.format(len(vectors)))
    root = 0 if root is None else root
    if not isinstance(root, Integral) or not 0 <= int(root) < len(vectors):
        raise InputError(
            f"the root must be a whole number from 0 to {len(vectors) - 1}, since the PySCF object "
            f"holds {len(vectors)}. For more, set its nroots and solve it again"
        )
    # A state-averaged object's e_tot is the average, and a bare FCI solver may have none.
    stated: Any = getattr(solver, "e_states", getattr(solver, "e_tot", None))
    energies = np.ravel(stated)
    is_known = len(energies) == len(vectors) and energies[root] is not None
    return vectors[root], float(energies[root]) if is_known else None


def _orbital_spaces(solver: Any) -> tuple[list[int], list[int], int]:
    """Return the active orbitals, the frozen ones that are filled, and the number of all."""
    if hasattr(solver, "ncas"):
        core = list(range(solver.ncore))
        return [len(core) + p for p in range(solver.ncas)], core, solver.mo_coeff.shape[-1]
    if not hasattr(solver, "get_frozen_mask"):
        return list(range(solver.norb)), [], solver.norb
    masks, occupations = np.atleast_2d(solver.get_frozen_mask(), solver.mo_occ)
    is_active, electrons = masks[0], occupations.sum(axis=0)
    is_frozen_in_pairs = (masks == is_active).all() and not (electrons[~is_active] % 2).any()
    if not is_frozen_in_pairs or (np.diff(occupations[:, is_active]) > 0).any():
        raise InputError(
            "the PySCF object must freeze the same orbitals for both spins, and list the occupied "
            "orbitals first"
        )
    frozen = np.flatnonzero(~is_active & (electrons > 0))
    return np.flatnonzero(is_active).tolist(), frozen.tolist(), len(is_active)


def _from_full_vector(solver: Any, vector: Any, orbitals: int) -> tuple[Determinants, float]:
    """Return the largest coefficients of a full CI vector, and its norm."""
    if hasattr(solver, "ncas"):
        electrons = active_electrons(solver)
    elif isinstance(solver.nelec, Integral):
        total = int(solver.nelec)
        up = (total + (solver.spin or total % 2)) // 2
        electrons = up, total - up
    else:
        electrons = tuple(solver.nelec)
    shape = tuple(math.comb(orbitals, count) for count in electrons)
    is_full = isinstance(vector, np.ndarray) and vector.size == math.prod(shape)
    if not is_full or getattr(vector, "_strs", None) is not None:
        raise InputError(
            f"the solution of PySCF's {type(solver).__name__} is not a full CI vector of "
            f"{sum(electrons)} electrons in {orbitals} orbitals. Use PySCF's default FCI solver"
        )
    matrix = np.asarray(vector).reshape(shape)
    largest = largest_coefficients(matrix, orbitals, electrons, _MAX_DETERMINANTS)
    return largest, float(np.linalg.norm(matrix))


def _from_excitations(solver: Any, vector: Any, *, is_cluster: bool) -> tuple[Determinants, float]:
    """Return the largest coefficients of CISD's state or of CCSD's, and its norm.

    CCSD's state is exp(T) on the reference. Excitations commute, and none can act twice, so that is
    the product of 1 + t·(excitation) over all of them. Its norm counts only the terms formed here.
    """
    constant, singles, doubles = (
        (1.0, solver.t1, vector) if is_cluster else solver.cisdvec_to_amplitudes(vector)
    )
    if isinstance(singles, np.ndarray):  # restricted amplitudes list only opposite spins
        same_spin = doubles - doubles.transpose(1, 0, 2, 3)
        singles, doubles = (singles, singles), (same_spin, doubles, same_spin)
    reference = sum(1 << 2 * p + spin for spin in (0, 1) for p in range(len(singles[spin])))
    excitations = sorted(_excitations(singles, doubles), key=lambda pair: -abs(pair[1]))
    multiplied = _MULTIPLIED_EXCITATIONS if is_cluster else 0

    determinants, values = np.array([reference]), np.array([float(constant)])
    for modes, amplitude in excitations[:multiplied]:
        is_large = (np.abs(amplitude * values) > _NEGLIGIBLE_PRODUCT) | (determinants == reference)
        images, factors = _excited(determinants[is_large], modes)
        terms = np.append(values, amplitude * factors * values[is_large])
        determinants, index = np.unique(np.append(determinants, images), return_inverse=True)
        values = np.bincount(index, terms)
        determinants, values = determinants[values != 0], values[values != 0]
    amplitudes = dict(zip(determinants.tolist(), values.tolist(), strict=True))
    for modes, amplitude in excitations[multiplied:]:
        (image,), (factor,) = _excited(np.array([reference]), modes)
        amplitudes[int(image)] = amplitudes.get(int(image), 0) + amplitude * factor
    largest = sorted(amplitudes.items(), key=lambda item: -abs(item[1]))[:_MAX_DETERMINANTS]
    return dict(largest), float(np.linalg.norm(list(amplitudes.values())))


def _excitations(singles: Any, doubles: Any) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yield each distinct excitation's amplitude, with its modes in the order in which they act.

    The amplitudes are indexed [occupied…, empty…]. `singles` has those of each spin, and `doubles`
    those of two spins up, of one of each, and of two down. The entry [i, j, a, b] multiplies
    a†_a·a†_b·a_j·a_i.
    """
    spins = [(0, 0), (1, 1), (0, 0, 0, 0), (0, 1, 0, 1), (1, 1, 1, 1)]
    for axis_spins, amplitudes in zip(spins, itertools.chain(singles, doubles), strict=True):
        rank = len(axis_spins) // 2
        offsets = [0] * rank + [len(singles[spin]) for spin in axis_spins[rank:]]
        for index in np.argwhere(~(np.abs(amplitudes) <= _NEGLIGIBLE_AMPLITUDE)):
            modes = (2 * (index + offsets) + axis_spins).tolist()
            is_repeat = rank == 2 and len(set(axis_spins)) == 1
            if not (is_repeat and (modes[0] >= modes[1] or modes[2] >= modes[3])):
                yield (*modes[:rank], *reversed(modes[rank:])), float(amplitudes[tuple(index)])


def _excited(determinants: Ints, modes: tuple[int, ...]) -> tuple[Ints, Floats]:
    """Empty the first half of the modes in turn, and fill the others.

    Return the new determinants, and each one's factor: a sign, or 0 if the excitation cannot act.
    """
    factors = np.ones(len(determinants))
    for number, mode in enumerate(modes):
        can_act = (determinants >> mode & 1) == (number < len(modes) // 2)
        factors *= can_act * (-1.0) ** np.bitwise_count(determinants & (1 << mode) - 1)
        determinants = determinants ^ 1 << mode
    return determinants, factors
