"""How long a Trotter step may be, and roughly how large its errors are, without solving anything.

Second-order perturbation theory round one basis state takes a time that is polynomial in the terms.
These sizes choose the steps, and are the widths of the fit's priors on the steps' errors. The
priors are centred on 0, so they add no computed shift, but they do weigh long steps against short.
"""

import math
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes, Floats, Ints

# A step resonates once it turns a gap by 2π. Its errors are a tame series well before that.
_MOST_RADIANS = 3.8
# Each further order of the step is about this many times the square of what it turns a gap by.
_NEXT_ORDER = 1 / 40
# A good order cancels errors at this order of perturbation, but not at the next.
_UNCANCELLED = 0.3


class StepScales(NamedTuple):
    """The longest safe step, and the sizes of a level's shift by the step's powers 2, 4 and 6."""

    longest: float
    errors: Floats


def step_scales(hamiltonian: SparsePauliOp, origin: int | None) -> StepScales:
    """Size up the symmetric formula over these terms, for a state near the basis state `origin`."""
    x, z, sizes = hamiltonian.paulis.x, hamiltonian.paulis.z, hamiltonian.coeffs.real
    clashes = (x.astype(np.float32) @ z.T + z.astype(np.float32) @ x.T) % 2
    if origin is None:
        gaps = 2 * clashes @ np.abs(sizes)
        return _series(gaps.max(), sizes**2 @ gaps / 12 / _UNCANCELLED / 2, np.zeros(3), sizes)
    ones = np.array([origin >> qubit & 1 for qubit in range(x.shape[1])], bool)
    kicks = sizes * 1j ** (x & z).sum(axis=1) * (-1.0) ** (z & ones).sum(axis=1)
    flips, groups = np.unique(x, axis=0, return_inverse=True)
    diagonal = ~x.any(axis=1)
    members = [np.flatnonzero(groups == each) for each in np.flatnonzero(flips.any(axis=1))]
    if not members:
        return _series(0.0, 0.0, np.zeros(3), sizes)
    totals = np.array([abs(kicks[each].sum()) for each in members])
    # What each diagonal term adds to the gap that a flip opens.
    rises = np.array([-2 * kicks.real * diagonal * clashes[each[0]] for each in members])
    touching = flips[flips.any(axis=1)] @ flips[flips.any(axis=1)].T
    gaps = np.sqrt(rises.sum(axis=1) ** 2 + 4 * touching @ totals**2)
    # Terms that cancel on this state still act on those that it reaches.
    gaps = np.maximum(gaps, 2 * np.abs(sizes[~diagonal]).max())
    steps = np.array([0.4, 0.6, 0.8]) * _MOST_RADIANS / gaps.max()
    shifts = np.array([_shifts(kicks, *each, steps) for each in zip(members, rises, strict=True)])
    series = np.linalg.solve(steps[:, None] ** [2, 4, 6], shifts.T)
    return _series(gaps.max(), totals**2 @ gaps / 12, np.abs(series).sum(axis=1), sizes)


def _series(gap: float, plain: float, ordered: Floats, sizes: Floats) -> StepScales:
    """`plain` is the first error's size in any order of terms, and `ordered` those in this one."""
    gap = gap or 2 * float(np.abs(sizes).sum())
    first = ordered[0] + _UNCANCELLED * plain
    later = first * (_NEXT_ORDER * gap**2) ** np.arange(3)
    return StepScales(_MOST_RADIANS / gap, np.maximum(ordered, later))


def _shifts(kicks: Complexes, members: Ints, rises: Floats, steps: Floats) -> Floats:
    """Return the shifts through one flip, whose terms kick once in each half of the step."""
    gap = math.copysign(max(abs(rises.sum()), 1e-3 / steps[0]), rises.sum())
    early = rises.cumsum()[members] / 2
    turned = np.append(early, gap - early[::-1])
    halves = np.append(kicks[members], kicks[members][::-1]) / 2
    waves = halves * np.exp(1j * np.outer(steps, turned))
    within = (waves.conj() * waves.cumsum(axis=1)).imag.sum(axis=1)
    across = np.abs(waves.sum(axis=1)) ** 2 / np.tan(gap * steps / 2) / 2
    return np.asarray(steps * (within - across) + abs(kicks[members].sum()) ** 2 / gap)
