"""What a fit of Hadamard tests may have missed, though the data did not reject it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.goodness import MIN_SHOTS_TO_FIT
from upea.inference.hadamard.fitting import Beliefs, errors, fit
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.selection import RESOLUTION
from upea.inference.levels import HEAVY_COMPANION, LEADING, Level, with_twins
from upea.inference.purity import has_room
from upea.records.record import Record

# Circuits up to this share of the longest are fitted alone, and may differ by so many errors.
_SHALLOW, _DISAGREEMENT = 0.5, 4.5
_TWIN_WIDTHS = 2.5


def with_hidden_blends(
    levels: list[Level], weights: Floats, reach: float, record: Record, z: float
) -> list[Level]:
    """Under noise, mark and widen levels that may be more or fewer than they seem."""
    width = RESOLUTION / reach
    # Close levels fade together, just as noise makes one do.
    if weights[0] < LEADING and has_room(record, len(weights)):
        levels = [replace(level.widened(width / 2, z), blended=True) for level in levels]
    return with_twins(levels, _TWIN_WIDTHS * width, z, wraps=record.quantity.mapping == "turns")


def hidden_pull(
    companion: tuple[float, float] | None, signal: Signal, levels: list[Level]
) -> float:
    """Return how far a second level would pull the first, if the powers cannot part them."""
    weight, gap = companion or (0.0, 0.0)
    width = RESOLUTION / signal.reach
    # Of two levels with like weights, either may come first.
    places = levels[0].phase + np.array([gap, -gap][: 1 + (weight > HEAVY_COMPANION)])
    parted = any(
        np.abs(circular_distance(x.phase, places)).min() < abs(gap) / 2 for x in levels[1:]
    )
    return 0.0 if parted or (abs(gap) > width and weight < HEAVY_COMPANION) else weight * abs(gap)


def shallow_phase(signal: Signal, beliefs: Beliefs, scatter: float) -> float | None:
    """Return how far the shallow circuits alone put the first level, if that is past chance."""
    tests = signal.tests
    kept = (tests.lengths <= _SHALLOW)[tests.point]
    if tests.shots @ kept < 4 * MIN_SHOTS_TO_FIT or kept.all():
        return None
    part = replace(tests, zeros=tests.zeros * kept, ones=tests.ones * kept)
    own = replace(beliefs, tests=part)
    alone = fit(replace(signal, tests=part), own)
    level = int(np.abs(circular_distance(alone.phases, signal.phases[0])).argmin())
    gap = abs(float(circular_distance(alone.phases[level], signal.phases[0])))
    error = float(np.hypot(*errors(alone, own))[level]) * scatter**0.5
    return gap + 2 * error if gap > _DISAGREEMENT * error else None
