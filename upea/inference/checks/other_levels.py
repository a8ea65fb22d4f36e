"""Checks for levels that are too close, or too faint, to list."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.curves import mapped
from upea.inference.doubts import Doubt
from upea.inference.fit import RESOLUTION, Finding, Fit
from upea.inference.levels import Level
from upea.records.record import Record
from upea.records.schema import LINEAR_RANGE

# A level with this share of another's weight is of like weight.
LIKE_WEIGHT = 0.65
# In simulations, a twirl split a level into two that lay up to so many resolutions apart.
_TWIN_RESOLUTIONS = 2.5
# And 60 kHz of ZZ, for a little over a microsecond in each U, parts them by so many turns.
_TWIN_TURNS = 0.15
# A state with this much weight in other levels is no eigenstate.
MIXED = 0.05
# A second level that the state's moments make this heavy should have been found.
_HEAVY = 0.25
# Past so many resolutions, a second level has a peak of its own, and no longer pulls.
_PULLING_RESOLUTIONS = 1.25
# Chance puts a given level within twice this many turns of another in 1 case of 50.
_UNLIKELY_SPLIT = 0.005
# Without noise most such neighbours would show, so only this chance of one counts.
_LIKELY = 0.25


def close_levels(fit: Fit, levels: list[Level]) -> Finding | None:
    """Let a level that is not well parted from a neighbour span it."""
    others = [*levels, *(Level.around(phase, 1, fit.z, 0) for phase in fit.unlisted_phases)]
    spanning = []
    for level in levels:
        close = [
            other.phase
            for other in others
            if other is not level
            and (gap := abs(circular_distance(other.phase, level.phase))) < fit.resolution
            and (gap < fit.resolution / 2 or gap < 4 * math.hypot(level.stderr, other.stderr))
        ]
        spanning.append(replace(level.including(*close, z=fit.z), blended=True) if close else level)
    return Finding(spanning, Doubt.BLENDED if any(x.blended for x in spanning) else None)


def split_level(fit: Fit, levels: list[Level]) -> Finding | None:
    """Span a close level of like weight: a twirl gives a strong coherent error either sign."""
    first, *rest = levels
    is_twirled = any(run.twirl for run in fit.record.runs) and not fit.is_ideal
    if not is_twirled or second_weight(fit.record) > _HEAVY:  # then the state does hold two
        return None
    gaps = circular_distance([x.phase for x in rest]) - circular_distance(first.phase)
    if fit.record.quantity.mapping == "turns":  # or no level lies between the ends of the range
        gaps = circular_distance(gaps)
    farthest = min(_TWIN_RESOLUTIONS * fit.resolution, _TWIN_TURNS)
    twins = [
        other.phase
        for other, gap in zip(rest, np.abs(gaps), strict=True)
        if other.weight > LIKE_WEIGHT * first.weight and gap < farthest
    ]
    spanning = replace(first.including(*twins, z=fit.z), blended=True)
    return Finding([spanning, *rest], Doubt.SPLIT_LEVEL) if twins else None


def weight_below(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the lowest energy is a blend, or if weight may lie below it."""
    if fit.record.quantity.kind != "energy":
        return None
    # Energy falls as the phase rises.
    lowest = max(levels, key=lambda level: float(circular_distance(level.phase)))
    edge = circular_distance(lowest.phase) + max(fit.resolution, lowest.high - lowest.phase)
    phases, weights = fit.faint_levels(float(edge))
    phases = circular_distance(phases)
    below = (edge < phases) & (phases < LINEAR_RANGE / 2 + fit.resolution)
    if not below.any():
        return Finding(levels, Doubt.LOWEST_IS_A_BLEND) if lowest.blended else None
    place = float(mapped(fit.record.quantity, phases[below].max()))
    return Finding(levels, Doubt.WEIGHT_BELOW, (weights[below].sum(), place))


def unresolved_weight(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if much of the state lies in no level that can be listed."""
    left = fit.missing_weight
    is_much = left > MIXED + 4 / math.sqrt(fit.record.shots)
    return Finding(levels, Doubt.UNRESOLVED, (left,)) if is_much else None


def second_level(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for the pull of a level that the state's moments show, if the fit did not part it."""
    first, (weight, gap) = levels[0], fit.record.runs[0].companion or (0.0, 0.0)
    # Of two levels with like weights, either may come first.
    places = first.phase + np.array([gap, -gap] if weight > _HEAVY else [gap])
    if any(np.abs(circular_distance(x.phase, places)).min() < abs(gap) / 2 for x in levels[1:]):
        return None
    pull = weight * abs(gap)
    if (abs(gap) > _PULLING_RESOLUTIONS * fit.resolution and weight < _HEAVY) or not pull:
        return None
    doubt = Doubt.HIDDEN_LEVEL if pull > first.stderr else None
    return Finding([first.allowing(pull), *levels[1:]], doubt)


def hidden_neighbours(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for a further level close beside each of a mixed state's.

    Two levels at ±δ keep cos(2πkδ) of the signal at the power k. That goes unseen while it is
    within the fringe's own error, so δ may be about the root of that error, in radians.
    """
    record, radians = fit.record, 2 * math.pi * RESOLUTION / fit.resolution
    known = max(2, len(levels))
    if record.quantity.is_fraction or not has_room(record, known):
        return None
    if _weight_elsewhere(fit, levels) < MIXED:
        return None
    is_clean = fit.visibilities is None
    lost = 0.0 if is_clean else math.acos(1 - fit.missing_weight)
    splits = [max(math.sqrt(radians * level.stderr), lost) / radians for level in levels]
    # The chance of such a neighbour, if there are as many unseen levels as seen ones.
    chance = 12 * splits[0] * known
    if chance < (_LIKELY if is_clean or fit.sees_blends else 4 * _UNLIKELY_SPLIT):
        return None
    pairs = zip(levels, splits, strict=True)
    if is_clean:  # more shots would part them
        return Finding(
            [level.widened(math.hypot(level.half_width, x), fit.z) for level, x in pairs]
        )
    return Finding([level.allowing(split) for level, split in pairs])


def hidden_blend(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if a mixed state's leading level could be two, far outside its interval.

    With no other heavy level to compare its signal with, only the visibility bounds their distance.
    """
    record, first, fringe = fit.record, levels[0], fit.deepest_fringe()
    elsewhere = 0 if fit.sees_blends else _weight_elsewhere(fit, levels)
    is_alone = all(level.weight < first.weight / 2 for level in levels[1:]) and not first.blended
    if not (fringe and is_alone and elsewhere > MIXED and has_room(record, max(2, len(levels)))):
        return None
    split = math.acos(min(max(fringe[1], 0), 1)) / (2 * math.pi * fringe[0])
    if split < max(_UNLIKELY_SPLIT, 2 * (first.half_width + first.allowance)):
        return None
    return Finding(levels, Doubt.MAY_BE_A_BLEND, (split * abs(record.quantity.scale),))


def _weight_elsewhere(fit: Fit, levels: list[Level]) -> float:
    """Return the weight outside the first level, by the outcomes or by the state's moments."""
    return max(second_weight(fit.record), sum(x.weight for x in levels[1:]) + fit.missing_weight)


def second_weight(record: Record) -> float:
    """Return the weight of the second level that the state's moments show."""
    return (record.runs[0].companion or (0.0, 0.0))[0]


def has_room(record: Record, found: int) -> bool:
    """Return whether the system has more levels than were found."""
    qubits = record.runs[0].cost.qubits
    if not record.protocol.has_ancilla:
        return record.quantity.kind != "angle"
    return qubits is None or found < 2 ** (
        qubits - (1 if record.protocol.iterative else record.bits)
    )
