"""The state that a PySCF object's settings select, where that need not be the ground state.

A CASCI or CASSCF object may target a symmetry, a spin or an excited root. A mean field may fix how
many electrons each irreducible representation holds. None of this changes the Hamiltonian, so it
has to be carried by the start state. That state is read from the object's own solution, whatever
the settings were. PySCF is not imported.
"""

import itertools
import math
from typing import Any

import numpy as np

from upea.arrays import Floats
from upea.inputs.hamiltonians.molecules import Selection, label_of, leading_determinants

# A solution whose ⟨S²⟩ differs from the target of `fix_spin_` by more than this has another spin.
# Neighbouring spins differ by 2 or more.
_SPIN_TOLERANCE = 0.1
# Only this many of the largest coefficients of a CI vector are looked at.
_LARGEST_COEFFICIENTS = 64


def active_electrons(casci: Any) -> tuple[int, int]:
    """Return the active electrons with spin up and spin down. `fcisolver.spin` has precedence."""
    up, down = casci.nelecas
    spin = getattr(getattr(casci, "fcisolver", None), "spin", None)
    if spin is None or (up + down + spin) % 2:
        return int(up), int(down)
    return int(up + down + spin) // 2, int(up + down - spin) // 2


def casci_selection(casci: Any) -> Selection | None:
    """Return what a CASCI or CASSCF object's settings select, or None if it has no such setting."""
    solver = getattr(casci, "fcisolver", None)
    has_one_root = hasattr(solver, "state")
    is_averaged = hasattr(solver, "weights")
    is_set = {
        "fcisolver.wfnsym": getattr(solver, "wfnsym", None) is not None,
        "fcisolver.spin": getattr(solver, "spin", None) is not None,
        "fix_spin_": hasattr(solver, "ss_value"),
        "singlet solver": any("spin0" in kind.__module__ for kind in type(solver).__mro__),
        "state_specific_": has_one_root,
        "state_average_": is_averaged,
        "fcisolver.nroots": getattr(solver, "nroots", 1) > 1 and not (has_one_root or is_averaged),
        "irrep_nelec": bool(getattr(getattr(casci, "_scf", None), "irrep_nelec", None)),
    }
    settings = ", ".join(name for name, value in is_set.items() if value)
    if not settings:
        return None
    vector = getattr(casci, "ci", None)
    if vector is None:
        return Selection(settings, obstacle="it has not been solved. Call its kernel() first")
    if isinstance(vector, list | tuple):
        return Selection(
            settings, obstacle="it holds several states. Choose one with state_specific_"
        )
    electrons = active_electrons(casci)
    shape = tuple(math.comb(casci.ncas, count) for count in electrons)
    if not isinstance(vector, np.ndarray) or vector.shape != shape:
        return Selection(settings, obstacle="its solution is not a full CI vector. Give a state")
    if _misses_its_spin(solver, vector, casci.ncas, electrons):
        return Selection(
            settings,
            obstacle="its solution does not have that spin, and its e_tot includes the penalty. "
            "Raise the shift of fix_spin_, or set fcisolver.spin",
        )
    largest = largest_coefficients(np.asarray(vector), casci.ncas, electrons, _LARGEST_COEFFICIENTS)
    state = leading_determinants({f"{x:0{2 * casci.ncas}b}": y for x, y in largest.items()})
    if sum(abs(amplitude) ** 2 for amplitude in state.values()) <= 1 / 2:
        # Another level could then be the heaviest in the start state.
        return Selection(settings, obstacle="its solution has too many determinants. Give a state")
    return Selection(settings, state)


def _misses_its_spin(solver: Any, vector: Any, orbitals: int, electrons: tuple[int, int]) -> bool:
    """Return whether `fix_spin_` was used, but its penalty did not lead to the spin asked for."""
    if not hasattr(solver, "ss_value"):
        return False
    projection = abs(electrons[0] - electrons[1]) / 2
    target = projection * (projection + 1) if solver.ss_value is None else solver.ss_value
    spin_squared, _ = solver.spin_square(vector, orbitals, electrons)
    return bool(abs(spin_squared - target) > _SPIN_TOLERANCE)


def largest_coefficients(
    vector: Floats, orbitals: int, electrons: tuple[int, int], count: int
) -> dict[int, complex]:
    """Return so many of a CI vector's heaviest determinants, as basis states of the qubits.

    The vector has a row for each choice of orbitals with spin up, and a column for each with spin
    down. Both are in ascending order of their bit masks. PySCF creates all electrons of one spin
    first, while the qubits alternate between the spins. Reordering the creation operators gives a
    factor -1 for each pair of electrons in which the one with spin down has the lower orbital.
    """
    up_choices, down_choices = (
        sorted(itertools.combinations(range(orbitals), each), key=lambda choice: choice[::-1])
        for each in electrons
    )
    largest = np.argsort(-np.abs(vector), axis=None, kind="stable")[:count]
    amplitudes: dict[int, complex] = {}
    for row, column in zip(*np.unravel_index(largest, vector.shape), strict=True):
        up, down = up_choices[row], down_choices[column]
        basis = sum(1 << 2 * p for p in up) + sum(2 << 2 * p for p in down)
        swaps = sum(lower < higher for higher in up for lower in down)
        amplitudes[basis] = (-1) ** swaps * float(vector[row, column])
    return amplitudes


def mean_field_selection(mean_field: Any) -> Selection | None:
    """Return the determinant of a mean field whose occupations were chosen, or else None.

    They were chosen if `irrep_nelec` is set, or if an empty orbital comes before an occupied one,
    as the maximum overlap method leaves them.
    """
    occupations = np.asarray(getattr(mean_field, "mo_occ", None), float)
    if not occupations.ndim or np.any(occupations % 1):
        return None
    if getattr(mean_field, "irrep_nelec", None):
        setting = "irrep_nelec"
    elif np.any(np.diff(occupations > 0) & (occupations[..., 1:] > 0)):
        setting = "mo_occ"
    else:
        return None
    if occupations.ndim > 1:
        return Selection(setting, obstacle="its orbitals are unrestricted. Use RHF or ROHF")
    up, down = getattr(mean_field, "nelec", None) or mean_field.mol.nelec
    filling = np.array([occupations > 0, occupations > 1], float)
    return Selection(setting, {label_of(filling if up >= down else filling[::-1]): 1})
