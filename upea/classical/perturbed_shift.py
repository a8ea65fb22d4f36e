"""Estimate a Trotter step's error by perturbation theory, for a state that is one basis state.

Each group of terms that flips qubits couples that basis state to one other, with a matrix element v
and an energy gap Δ. At second order, exact evolution shifts the level by -|v|²/Δ. A symmetric step
of duration τ shifts it by -|v|²·(τ/2)·cot(Δτ/2), so the step's error is |v|²·Δ·τ²/12 to leading
order. This holds for a molecule whose Hartree-Fock determinant dominates its level.

Cost: polynomial. It takes the number of groups times the number of diagonal terms.
"""

from typing import NamedTuple

import numpy as np

from upea.synthesis.hamiltonians.trotter import ProductFormula

# Perturbation theory is trusted while the other basis states have at most this much weight at first
# order, relative to the state's own.
_MOST_ADMIXTURE = 0.5
# Groups are handled in chunks with about this many pairs of a group and a diagonal term.
_PAIRS_PER_CHUNK = 2**22


class Perturbation(NamedTuple):
    """Σ|v|²·|Δ|/12, which times τ² is the error, and the largest |Δ|."""

    coefficient: float
    widest_gap: float


def perturbation_of(formula: ProductFormula, basis_state: int) -> Perturbation | None:
    """Return the error of a second-order formula, or None if the state is coupled too strongly.

    Bit q of `basis_state` is qubit q.
    """
    hamiltonian, groups = formula.hamiltonian, formula.groups
    x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
    bits = np.array([basis_state >> qubit & 1 for qubit in range(x.shape[1])], bool)
    # What each term contributes to the amplitude of the basis state that it leads to.
    quarter_turns = (x & z).sum(axis=1) + 2 * (z & bits).sum(axis=1)
    amplitudes = hamiltonian.coeffs.real * np.array([1, 1j, -1, -1j])[quarter_turns % 4]
    couplings = np.hypot(np.bincount(groups, amplitudes.real), np.bincount(groups, amplitudes.imag))

    flips = x[np.unique(groups, return_index=True)[1]]
    is_coupled = flips.any(axis=1) & (couplings > 0)
    flips, couplings = flips[is_coupled].astype(np.float32), couplings[is_coupled]
    if not len(couplings):
        return None
    # A flip negates the energy of each diagonal term that has Z on an odd number of its qubits.
    is_diagonal = ~x.any(axis=1)
    signs, energies = z[is_diagonal].astype(np.float32).T, amplitudes.real[is_diagonal]
    chunks = np.array_split(flips, 1 + len(flips) * len(energies) // _PAIRS_PER_CHUNK)
    gaps = np.concatenate([-2 * (chunk @ signs % 2) @ energies for chunk in chunks])
    # Two coupled states are split by √(Δ² + 4|v|²), which keeps each admixture finite.
    gaps = np.hypot(gaps, 2 * couplings)
    if np.sum((couplings / gaps) ** 2) > _MOST_ADMIXTURE:
        return None
    return Perturbation(float(couplings**2 @ gaps) / 12, float(gaps.max()))
