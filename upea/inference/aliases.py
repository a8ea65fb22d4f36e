"""Find the phases at which a wave best matches the data, from the shallow powers to the deep.

Cells of phase, and of its drift with the Trotter step, are cut finer as deeper powers join in.
Only those in play are kept, so the time grows with the number of powers and not with their size.
"""

import math
from typing import NamedTuple

import numpy as np

from upea.arrays import Complexes, Floats
from upea.errors import InputError
from upea.inference.circle import circular_distance

# A cell is cut until no wave turns more than this, in turns, between its middle and its edge.
_SLACK = 1 / 14
_DEEPER = 3.0
# Cells this many standard deviations of the match behind the best are out of play.
_SIGMAS = 5.0
_MAX_CELLS, _NUMBERS_A_STAGE = 4096, 2**21
_MAX_CUT_CELLS = 2**23
_DRIFT_SIGMAS = 2.0


class Waves(NamedTuple):
    """The match of a phase φ and drift c is Re Σ sizes·exp(2πi·powers·(φ + c·coarseness))."""

    powers: Floats
    coarseness: Floats
    sizes: Complexes
    variances: Floats


class Cells(NamedTuple):
    """The middles (phase, drift) still in play, best first. If `crowded`, ties were dropped."""

    middles: Floats
    matches: Floats
    radius: float
    crowded: bool


def search(waves: Waves, drift: float, *, keep: int, ties: bool, periodic: bool) -> Cells:
    """Return the `keep` best cells, and with `ties` all that chance may have put behind."""
    order = np.argsort(waves.powers, kind="stable")
    powers, coarseness, sizes, variances = (column[order] for column in waves)
    rates = np.array([powers, powers * coarseness])
    # Cells that move with the data make the estimate do so, which is what leaves it unbiased.
    first = int(np.argmax(powers > 0))
    anchor = -np.angle(sizes[first]) / (2 * np.pi * powers[first]) if periodic else 0.0
    middles, radii = np.array([[anchor, 0.0]]), np.array([0.5, _DRIFT_SIGMAS * drift])
    reach, crowded = max(4.0, float(powers[first])), False
    while True:
        used = int(powers.searchsorted(reach, "right"))
        for axis in (0, 1):
            parts = math.ceil(radii[axis] * rates[axis, :used].max() / _SLACK)
            if parts * len(middles) > _MAX_CUT_CELLS:
                raise InputError(
                    f"the powers jump to {powers[used - 1]:,.0f} from far lower ones, which leaves "
                    "too many aliases to search: add tests at powers in between"
                )
            if parts > 1:
                steps = np.outer((2 * np.arange(parts) + 1) / parts - 1, np.eye(2)[axis])
                middles = (middles[:, None] + radii[axis] * steps).reshape(-1, 2)
                radii[axis] /= parts
        matches = _matches(middles, rates[:, :used].real, np.asarray(sizes[:used], complex))
        ranked = np.argsort(-matches, kind="stable")
        wanted, most = keep, int(np.clip(_NUMBERS_A_STAGE // used, keep, _MAX_CELLS))
        if ties:
            cut = matches.max() * math.cos(2 * np.pi * _SLACK) ** (1 + (drift > 0))
            noise = math.sqrt(variances[:used].sum())
            wanted = max(keep, int(np.count_nonzero(matches > cut - _SIGMAS * noise)))
            last = matches[ranked[min(most, len(ranked) - 1)]]
            crowded |= wanted > most and last > cut - noise
        ranked = ranked[: min(wanted, most)]
        middles, matches = middles[ranked], matches[ranked]
        if used == len(powers):
            break
        reach *= _DEEPER
    if periodic:
        middles[:, 0] = circular_distance(middles[:, 0])
    return Cells(middles, matches, float(radii[0]), crowded)


def peaks(cells: Cells, width: float, most: int) -> tuple[Floats, Floats]:
    """Return the best cells that lie at least `width` apart in phase, and their matches."""
    left = np.ones(len(cells.matches), bool)
    chosen: list[int] = []
    while left.any() and len(chosen) < most:
        chosen.append(int(left.argmax()))
        left &= np.abs(circular_distance(cells.middles[:, 0], cells.middles[chosen[-1], 0])) > width
    return cells.middles[chosen], cells.matches[chosen]


def _matches(middles: Floats, rates: Floats, sizes: Complexes) -> Floats:
    if len(middles) > 1 and len(middles) * len(sizes) > 2**16:
        return np.concatenate([_matches(x, rates, sizes) for x in np.array_split(middles, 2)])
    turns = middles @ rates + np.angle(sizes) / (2 * np.pi)
    # Single precision is many times faster, and enough once the whole turns are gone.
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.asarray(np.cos(angles) @ np.abs(sizes).astype(np.float32), float)
