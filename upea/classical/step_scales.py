"""Estimate how long a Trotter step may be, and how large its errors are, without solving H.

A symmetric second-order Trotter step of duration s shifts each energy level by about
a·s² + b·s⁴ + c·s⁶. This module estimates the magnitudes of a, b and c, by second-order perturbation
theory around one basis state, the *origin*.

A *flip* is a set of qubits that some Pauli terms flip (with X or Y). It couples the origin to one
other basis state. Its *coupling* v is the matrix element between the two, and its *gap* Δ is the
difference of their energies. In exact evolution the flip shifts the level by -|v|²/Δ. If the
coupling acts once in each step, the shift is -|v|²·(s/2)·cot(Δ·s/2) instead. The difference is
|v|²·Δ·s²/12 at leading order, and it diverges at the resonance Δ·s = 2π.

The estimates choose the step durations, and set the widths of the priors on a, b and c in the fit
that extrapolates to s = 0. Those priors are centred on 0, so no computed shift enters the result.
Their widths do decide how the fit weighs long steps against short ones.

Cost: polynomial in the numbers of qubits and terms.
"""

import math
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes, Floats, Ints

# The largest Δ·s that is allowed, in radians. It is about 60% of the resonance at 2π: an empirical
# choice between fewer steps and an error that the three terms of the series still describe.
_MAX_GAP_PHASE = 3.8
# Each term of the series is about this many times (Δ·s)² the previous one. In the series of
# (x/2)·cot(x/2), the ratio of successive coefficients tends to 1/(2π)², which is close to 1/40.
_SERIES_RATIO = 1 / 40
# A good order of the terms can cancel the errors at second order of perturbation theory, but not
# at higher orders. This fraction of Σ|v|²·Δ/12 is assumed to remain. An empirical choice.
_UNCANCELLED_FRACTION = 0.3
# The shifts are evaluated at these fractions of the longest step, and a, b and c are solved for.
_SAMPLED_STEPS = (0.4, 0.6, 0.8)
_POWERS = (2, 4, 6)
# Perturbation theory divides by Δ, so a gap is raised until Δ·s is at least this many radians.
_MIN_GAP_PHASE = 1e-3


class StepScales(NamedTuple):
    """The longest safe step, in units of 1/energy, and the estimated magnitudes of a, b and c."""

    longest: float
    errors: Floats


def step_scales(hamiltonian: SparsePauliOp, origin: int | None) -> StepScales:
    """Return the scales of the symmetric Trotter step that takes these terms in their given order.

    `origin` is the basis state that dominates the state, as an integer whose bit q is qubit q. If
    it is None, the estimate uses only the terms' coefficients and which terms anticommute.
    """
    x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
    coefficients = hamiltonian.coeffs.real
    # anticommute[i, j] is 1 if the terms i and j anticommute, and 0 if they commute.
    anticommute = (x.astype(np.float32) @ z.T + z.astype(np.float32) @ x.T) % 2
    if origin is None:
        return _scales_for_any_state(coefficients, anticommute)

    # The amplitude of the basis state that each term makes of the origin. For a diagonal term, this
    # is its contribution to the origin's energy.
    origin_bits = np.array([origin >> qubit & 1 for qubit in range(x.shape[1])], bool)
    signs = (-1.0) ** (z & origin_bits).sum(axis=1)
    amplitudes = coefficients * 1j ** (x & z).sum(axis=1) * signs

    is_diagonal = ~x.any(axis=1)
    patterns, pattern_of_term = np.unique(x, axis=0, return_inverse=True)
    is_flip = patterns.any(axis=1)
    flips = patterns[is_flip]
    terms_of_flips = [np.flatnonzero(pattern_of_term == each) for each in np.flatnonzero(is_flip)]
    if not terms_of_flips:
        return _scales(
            coefficients, largest_gap=0.0, generic_error=0.0, computed_errors=np.zeros(3)
        )
    couplings = np.array([abs(amplitudes[terms].sum()) for terms in terms_of_flips])

    # gap_parts[flip, term] is what a term adds to a flip's gap. A flip negates the energy of each
    # diagonal term that anticommutes with it.
    gap_parts = np.array(
        [-2 * amplitudes.real * is_diagonal * anticommute[terms[0]] for terms in terms_of_flips]
    )
    # Two coupled levels are split by √(Δ² + 4·|v|²). All flips that share a qubit count in |v|².
    share_a_qubit = flips @ flips.T
    gaps = np.sqrt(gap_parts.sum(axis=1) ** 2 + 4 * share_a_qubit @ couplings**2)
    # Terms that cancel on the origin still act on the other basis states that it is coupled to.
    gaps = np.maximum(gaps, 2 * np.abs(coefficients[~is_diagonal]).max())

    steps = np.array(_SAMPLED_STEPS) * _MAX_GAP_PHASE / gaps.max()
    shifts = np.array(
        [
            _shifts_through_flip(amplitudes, terms, parts, steps)
            for terms, parts in zip(terms_of_flips, gap_parts, strict=True)
        ]
    )
    series = np.linalg.solve(steps[:, None] ** _POWERS, shifts.T)  # indexed [power, flip]
    return _scales(
        coefficients,
        largest_gap=gaps.max(),
        generic_error=couplings**2 @ gaps / 12,
        computed_errors=np.abs(series).sum(axis=1),
    )


def _scales_for_any_state(coefficients: Floats, anticommute: Floats) -> StepScales:
    """Return the scales when no origin is known, taking each term for a flip of its own.

    A term negates the terms that anticommute with it, so its gap is at most twice the sum of their
    magnitudes. With those upper bounds as the gaps, |a| is taken as half of Σ|v|²·Δ/12.
    """
    gaps = 2 * anticommute @ np.abs(coefficients)
    # The division undoes the factor that `_scales` applies.
    generic_error = float(coefficients**2 @ gaps) / 12 / _UNCANCELLED_FRACTION / 2
    return _scales(coefficients, gaps.max(), generic_error, computed_errors=np.zeros(3))


def _scales(
    coefficients: Floats, largest_gap: float, generic_error: float, computed_errors: Floats
) -> StepScales:
    """Combine two estimates of the errors, and derive the longest step from the largest gap.

    `generic_error` is Σ|v|²·Δ/12 over the flips, which estimates |a| for any order of the terms.
    `computed_errors` holds |a|, |b| and |c| from perturbation theory for the actual order. Since
    those may be small by accident, |a| gets a fraction of the generic error added, and |b| and |c|
    are at least what a geometric series from |a| gives. If there is no gap, the bound
    2·Σ|coefficients| on the width of the spectrum stands in for it.
    """
    gap = largest_gap or 2 * float(np.abs(coefficients).sum())
    leading_error = computed_errors[0] + _UNCANCELLED_FRACTION * generic_error
    geometric_series = leading_error * (_SERIES_RATIO * gap**2) ** np.arange(3)
    return StepScales(_MAX_GAP_PHASE / gap, np.maximum(computed_errors, geometric_series))


def _shifts_through_flip(
    amplitudes: Complexes, terms: Ints, gap_parts: Floats, steps: Floats
) -> Floats:
    """Return the Trotter error that one flip adds to the energy, for each duration in `steps`.

    `terms` lists the indices of the flip's terms. `amplitudes` and `gap_parts` have an entry for
    every term of H: its amplitude on the origin, and its contribution to this flip's gap Δ.

    A symmetric step applies each term twice at half strength, first in order and then in reverse.
    Let w_k be the k-th of these half amplitudes, times the phase factor that the diagonal terms
    before it have put between the two basis states. At second order the level moves by

        s·[Σ_(j<k) Im(conj(w_k)·w_j) - ½·|Σ_k w_k|²·cot(Δ·s/2)],

    where the first part is from pairs within one step, and the second from pairs in different
    steps. The error is this shift minus that of exact evolution, -|v|²/Δ.
    """
    gap = math.copysign(max(abs(gap_parts.sum()), _MIN_GAP_PHASE / steps[0]), gap_parts.sum())
    # The phase before each half amplitude, divided by the step's duration.
    forward_phases = gap_parts.cumsum()[terms] / 2
    phases = np.append(forward_phases, gap - forward_phases[::-1])
    half_amplitudes = np.append(amplitudes[terms], amplitudes[terms][::-1]) / 2
    w = half_amplitudes * np.exp(1j * np.outer(steps, phases))  # indexed [duration, k]

    within_step = (w.conj() * w.cumsum(axis=1)).imag.sum(axis=1)
    between_steps = np.abs(w.sum(axis=1)) ** 2 / np.tan(gap * steps / 2) / 2
    exact_shift = -(abs(amplitudes[terms].sum()) ** 2) / gap
    return np.asarray(steps * (within_step - between_steps) - exact_shift)
