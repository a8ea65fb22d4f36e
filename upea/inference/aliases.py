"""A coarse-to-fine search for the phases that best match a signal measured at many powers of U.

The search maximises the match, which is the correlation of the data with a single eigenvalue:

    match(φ, c) = Re Σ_j sizes_j · exp(2πi · powers_j · (φ + c · coarseness_j))

φ is the phase in turns. c is the drift: the shift of that phase at the longest Trotter step, which
is 0 for data without Trotter steps. Each term of the sum is called a wave.

A wave of power k repeats every 1/k turns, so the match has many side peaks, which are the aliases.
The search covers the (φ, c) plane with rectangular cells and works in stages. Each stage adds
higher powers, subdivides the cells finely enough for those powers, and keeps only the best cells.
The time therefore grows with the number of powers, and not with the size of the highest.
"""

import math
from typing import NamedTuple

import numpy as np

from upea.arrays import Complexes, Floats
from upea.errors import InputError
from upea.inference.circle import circular_distance

# Cells are subdivided until no wave's phase changes by more than this many turns between a cell's
# middle and its edge. The middle then keeps cos(2π/14) = 90% of the match of a peak in the cell.
_MAX_TURNS_IN_CELL = 1 / 14
# The first stage takes the powers up to the first number, and each later stage raises that limit by
# the second. Both are empirical choices: larger values mean fewer stages with more cells in each.
_FIRST_POWER_LIMIT = 4.0
_POWER_LIMIT_GROWTH = 3.0
# A cell is tied with the best if it trails by less than this many standard deviations of the match.
# The margin is wide because a cell that is dropped by mistake cannot be recovered.
_TIE_SIGMAS = 5.0
# The drift is searched within this many standard deviations of its prior, on each side of 0.
_DRIFT_SIGMAS = 2.0
# Limits on time and memory: the cells that a stage keeps, those cells times the waves in use, the
# cells after subdividing, and the cells times waves that are evaluated in one array.
_MAX_KEPT_CELLS = 4096
_MAX_TERMS_PER_STAGE = 2**21
_MAX_SUBDIVIDED_CELLS = 2**23
_MAX_TERMS_PER_BATCH = 2**16


class Waves(NamedTuple):
    """The terms of the match. Each array has one entry per wave.

    Attributes:
        powers: The power of U at which the wave was measured.
        coarseness: Its squared Trotter step, divided by the square of the longest step.
        sizes: Its complex amplitude, which is a weighted sum of the outcomes at that power.
        variances: What its shot noise adds to the variance of the match.
    """

    powers: Floats
    coarseness: Floats
    sizes: Complexes
    variances: Floats


class Cells(NamedTuple):
    """The cells that a search kept, best first.

    Attributes:
        middles: Each cell's (phase, drift) in turns, with shape (cells, 2).
        matches: The match at each middle.
        radius: The half-width of every cell along the phase axis, in turns.
        crowded: Whether the limit on cells forced out some that were about as good as the best.
            The list of aliases is then incomplete.
    """

    middles: Floats
    matches: Floats
    radius: float
    crowded: bool


def search(waves: Waves, drift: float, *, keep: int, ties: bool, periodic: bool) -> Cells:
    """Return the cells of (phase, drift) where the match is highest.

    Args:
        waves: The terms of the match.
        drift: The prior standard deviation of the drift, in turns. 0 searches the phase alone.
        keep: How many of the best cells each stage keeps.
        ties: Whether to also keep every cell that may trail the best only by shot noise.
        periodic: Whether the match repeats after one turn, as it does for integer powers.
            Otherwise only the phases in [-1/2, 1/2] are searched.
    """
    order = np.argsort(waves.powers, kind="stable")
    powers, coarseness, sizes, variances = (column[order] for column in waves)
    # How fast each wave (columns) rotates with the phase (row 0) and with the drift (row 1).
    rates = np.array([powers, powers * coarseness], float)

    # The grid is anchored at the peak of the slowest wave, so it shifts when the data shifts. A
    # fixed grid would favour some phases over others, and so bias the estimate.
    slowest = int(np.argmax(powers > 0))
    anchor = -np.angle(sizes[slowest]) / (2 * np.pi * powers[slowest]) if periodic else 0.0
    middles = np.array([[anchor, 0.0]])
    radii = np.array([0.5, _DRIFT_SIGMAS * drift])

    power_limit = max(_FIRST_POWER_LIMIT, float(powers[slowest]))
    crowded = False
    while True:
        used = int(powers.searchsorted(power_limit, "right"))
        middles, radii = _subdivided(middles, radii, rates[:, :used])
        matches = _matches(middles, rates[:, :used], np.asarray(sizes[:used], complex))
        ranked = np.argsort(-matches, kind="stable")
        affordable = int(np.clip(_MAX_TERMS_PER_STAGE // used, keep, _MAX_KEPT_CELLS))
        wanted = keep
        if ties:
            # A peak as high as the best could show as little as this at the middle of its cell.
            kept_by_wave = np.cos(2 * np.pi * radii @ rates[:, :used])
            noise = math.sqrt(variances[:used].sum())
            tie = matches.max() * (kept_by_wave @ variances[:used]) / (noise**2 or 1)
            wanted = max(keep, int(np.count_nonzero(matches > tie - _TIE_SIGMAS * noise)))
            best_dropped = matches[ranked[min(affordable, len(ranked) - 1)]]
            crowded |= wanted > affordable and best_dropped > tie - noise
        kept = ranked[: min(wanted, affordable)]
        middles, matches = middles[kept], matches[kept]
        if used == len(powers):
            break
        power_limit *= _POWER_LIMIT_GROWTH

    if periodic:
        middles[:, 0] = circular_distance(middles[:, 0])
    return Cells(middles, matches, float(radii[0]), crowded)


def peaks(cells: Cells, width: float, most: int) -> tuple[Floats, Floats]:
    """Return the middles and matches of up to `most` distinct peaks, best first.

    A cell is skipped if its phase lies within `width` turns of a better cell that was chosen.
    """
    phases = cells.middles[:, 0]
    is_available = np.ones(len(phases), bool)
    chosen: list[int] = []
    while is_available.any() and len(chosen) < most:
        best = int(is_available.argmax())  # the first available cell, since they are sorted
        chosen.append(best)
        is_available &= np.abs(circular_distance(phases, phases[best])) > width
    return cells.middles[chosen], cells.matches[chosen]


def _subdivided(middles: Floats, radii: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Split each cell into equal parts that are small enough to resolve the fastest wave.

    `radii` holds the cells' half-widths in phase and in drift. `rates` has shape (2, waves), and
    its first row holds the powers in rising order. Return the new middles and radii.
    """
    radii = radii.copy()
    for axis in (0, 1):
        parts = math.ceil(radii[axis] * rates[axis].max() / _MAX_TURNS_IN_CELL)
        if parts * len(middles) > _MAX_SUBDIVIDED_CELLS:
            raise InputError(
                f"the powers of U jump to {rates[0, -1]:,.0f} from far lower ones, which leaves "
                "too many candidate phases (aliases) to search. Add measurements at powers in "
                "between"
            )
        if parts > 1:
            centres = (2 * np.arange(parts) + 1) / parts - 1  # of equal parts of [-1, 1]
            shifts = radii[axis] * np.outer(centres, np.eye(2)[axis])
            middles = (middles[:, None] + shifts).reshape(-1, 2)
            radii[axis] /= parts
    return middles, radii


def _matches(middles: Floats, rates: Floats, sizes: Complexes) -> Floats:
    """Return the match Re Σ sizes·exp(2πi·middle·rates) at each (phase, drift) in `middles`."""
    if len(middles) > 1 and len(middles) * len(sizes) > _MAX_TERMS_PER_BATCH:
        halves = np.array_split(middles, 2)
        return np.concatenate([_matches(half, rates, sizes) for half in halves])
    turns = middles @ rates + np.angle(sizes) / (2 * np.pi)
    # Single precision is many times faster, and accurate enough once whole turns are removed.
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.asarray(np.cos(angles) @ np.abs(sizes).astype(np.float32), float)
