"""The chance that a ladder's outcomes fail to exclude an alias: a distant phase that also fits.

A ladder's shot shows a fringe cos 2π(kφ + θ), where k is the *rate* of its circuit. Against the
true phase, a rival at the distance δ is expected to lose the log-likelihood

    Λ(δ) = Σ strength·(1 - cos 2πkδ),

where a circuit's *strength* is its shots times 1 - √(1 - V²), for the visibility V. This is the
Kullback-Leibler divergence averaged over the offset θ. It is exact at V = 1 and at small V. The
loss that a run really sees is nearly normal, with the mean Λ and the variance 2Λ. Each local
minimum of Λ is one possible alias, and their chances are added up.

The fit may have a *nuisance* parameter that also shifts the fringes, such as a Trotter error. A
rival is then judged at the value of that parameter which suits it best.
"""

import math
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.fit import RESOLUTION

# A fit keeps a rival that loses less log-likelihood than this, at the default confidence.
_REJECTING_LOSS = 4.4
# A rival with this expected loss survives in 1 of 100,000 runs, so it is not followed further.
_NEGLIGIBLE_LOSS = 45.0
# The search ends once the loss within a cell differs from that at its middle by about this much.
_LOSS_TOLERANCE = 0.5
# Each round cuts a cell into this many parts, and keeps at most so many of the most likely cells.
_PARTS = 4
_MAX_CELLS = 1024


class Nuisance(NamedTuple):
    """A parameter that shifts the fringes by `rates` times its value, and lies in ±`reach`."""

    rates: Floats
    reach: float


def alias_chance(rates: Floats, strengths: Floats, nuisance: Nuisance | None = None) -> float:
    """Return the chance that some phase beyond the fit's resolution is not rejected.

    `rates` and `strengths` have an entry for each setting.
    """
    nuisance = nuisance or Nuisance(np.zeros(len(rates)), 0.0)
    # Settings with the same two rates act as one. As complex numbers, such pairs can be sorted.
    pairs, index = np.unique(rates + 1j * nuisance.rates, return_inverse=True)
    strengths = np.bincount(index, strengths).astype(float)
    information = strengths * pairs.real**2
    if not information.sum():
        return 1.0
    resolution = RESOLUTION / np.average(np.abs(pairs.real), weights=information)
    all_rates = np.array([pairs.real, pairs.imag])
    distances, losses, spacing = _likely_rivals(all_rates, strengths, nuisance.reach, resolution)

    # A neighbour that the search dropped has a higher loss than any that it kept.
    is_adjacent = np.diff(distances) < 1.5 * spacing
    is_minimum = distances > resolution
    is_minimum[1:] &= ~is_adjacent | (losses[1:] <= losses[:-1])
    is_minimum[:-1] &= ~is_adjacent | (losses[:-1] < losses[1:])
    # Twice the normal tail, since each rival at δ has a twin at -δ.
    survivors = sum(
        math.erfc((loss - _REJECTING_LOSS) / (2 * math.sqrt(loss) or 1))
        for loss in losses[is_minimum].tolist()
    )
    return -math.expm1(-survivors)


def _likely_rivals(
    rates: Floats, strengths: Floats, reach: float, resolution: float
) -> tuple[Floats, Floats, float]:
    """Return rising distances δ in [0, 1/2] whose loss is small, those losses, and their spacing.

    This is a branch and bound over cells of (δ, nuisance), whose rates are the two rows of `rates`.
    No term of the loss is negative, so the sum of each term's least value in a cell bounds it.
    """
    middles, radii = np.array([[0.25, 0.0]]), np.array([0.25, reach])
    centres = (2 * np.arange(_PARTS) + 1) / _PARTS - 1
    # The loss grows by this times the square of a small change of each coordinate.
    curvatures = 2 * np.pi**2 * rates**2 @ strengths
    while len(middles) and np.max(curvatures * radii**2) > _LOSS_TOLERANCE:
        axis = int(np.argmax(curvatures * radii**2))
        shifts = radii[axis] * np.outer(centres, np.eye(2)[axis])
        middles = (middles[:, None] + shifts).reshape(-1, 2)
        radii[axis] /= _PARTS
        middles = middles[middles[:, 0] + radii[0] > resolution / 2]  # the rest is the true peak
        bounds = _losses(middles @ rates, strengths, slack=radii @ np.abs(rates))
        best = np.argsort(bounds, kind="stable")[:_MAX_CELLS]
        middles = middles[best[bounds[best] < _NEGLIGIBLE_LOSS]]

    distances, index = np.unique(middles[:, 0], return_inverse=True)
    losses = np.full(len(distances), np.inf)
    np.minimum.at(losses, index, _losses(middles @ rates, strengths))
    return distances, losses, 2 * float(radii[0])


def _losses(turns: Floats, strengths: Floats, slack: Floats | float = 0.0) -> Floats:
    """Return Λ for each row of fringe shifts, each of which may be nearer to 0 by its `slack`."""
    shifts = np.maximum(np.abs(circular_distance(turns)) - slack, 0)
    # Single precision is many times faster, and accurate enough once whole turns are removed.
    return np.asarray(2 * np.sin(np.pi * shifts.astype(np.float32)) ** 2 @ strengths, float)
