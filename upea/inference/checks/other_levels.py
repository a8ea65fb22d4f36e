"""Checks for levels that are too close, or too faint, to list."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.curves import mapped
from upea.inference.doubts import Doubt
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.records.record import Record
from upea.records.schema import LINEAR_RANGE

# A level with this share of another's weight is of like weight.
LIKE_WEIGHT = 0.65
# In simulations, a twirl split a level into two that lay up to so many resolutions apart.
_TWIN_RESOLUTIONS = 2.5
# A state with this much weight in other levels is no eigenstate.
_MIXED = 0.05
# A second level that the state's moments make this heavy should have been found.
_HEAVY = 0.25
# Past so many resolutions, a second level has a peak of its own, and no longer pulls.
_PULLING_RESOLUTIONS = 1.25
# Under half of the stated faults fail the check, so this allows for a device three times as bad.
_FAILURES_A_FAULT = 1.5
# Over so many powers, the chance to pass has long reached its mean.
_MAX_POWERS = 1024
# Chance puts a given level within twice this many turns of another in 1 case of 50.
_UNLIKELY_SPLIT = 0.005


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
    if not any(run.twirl for run in fit.record.runs) or fit.is_ideal:
        return None
    gaps = circular_distance([x.phase for x in rest]) - circular_distance(first.phase)
    if fit.record.quantity.mapping == "turns":  # or no level lies between the ends of the range
        gaps = circular_distance(gaps)
    twins = [
        other.phase
        for other, gap in zip(rest, np.abs(gaps), strict=True)
        if other.weight > LIKE_WEIGHT * first.weight and gap < _TWIN_RESOLUTIONS * fit.resolution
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
    """Warn if, without noise, much of the state lies in no level that can be listed."""
    left = fit.unresolved_weight
    is_much = fit.visibilities is None and left > _MIXED + 4 / math.sqrt(fit.record.shots)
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


def failed_check(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for the pull of levels that only the check on the system has seen.

    After U^k, a state passes with the chance |⟨U^k⟩|², which is 1 only for an eigenstate.
    """
    record, kept = fit.record, fit.record.kept_share
    stated = not record.noiseless and all(run.fidelity for run in record.runs)
    if kept is None or record.runs[0].verify != "state" or not stated:
        return None
    if record.quantity.is_fraction or record.protocol.reversal:
        return None
    powers, shares = _powers_met(record)
    phases, weights = np.array([(level.phase, level.weight) for level in levels]).T
    overlaps = np.exp(2j * np.pi * np.outer(powers, phases)) @ weights / weights.sum()
    expected = float(np.average(np.abs(overlaps) ** 2, weights=shares))
    least = expected * record.fidelity**_FAILURES_A_FAULT
    if kept >= least - 3 * math.sqrt(least * (1 - least) / record.shots):
        return None
    # A weight w at a gap δ fails w(1 - w)(2πkδ)² of the shots, and pulls by wδ, for w up to 1/2.
    typical = math.sqrt(np.average(powers**2, weights=shares))
    typical *= max(1, 2**record.bits / _MAX_POWERS)
    pull = math.sqrt(1 - kept / (expected * record.fidelity)) / (2 * math.pi * typical)
    return Finding([levels[0].allowing(pull), *levels[1:]], Doubt.FAILED_CHECK)


def hidden_blend(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the first level of a mixed state could be two, far outside its interval.

    Two levels at ±δ keep cos(2πkδ) of the signal at the power k, so the visibility bounds δ.
    """
    record, first, fringe = fit.record, levels[0], fit.deepest_fringe()
    elsewhere = max((record.runs[0].companion or [0.0])[0], sum(x.weight for x in levels[1:]))
    if (
        not fringe
        or elsewhere < _MIXED
        or first.blended
        or not has_room(record, max(2, len(levels)))
    ):
        return None
    split = math.acos(min(max(fringe[1], 0), 1)) / (2 * math.pi * fringe[0])
    if split < max(_UNLIKELY_SPLIT, 2 * (first.half_width + first.allowance)):
        return None
    return Finding(levels, Doubt.MAY_BE_A_BLEND, (split * abs(record.quantity.scale),))


def has_room(record: Record, found: int) -> bool:
    """Return whether the system has more levels than were found."""
    qubits = record.runs[0].cost.qubits
    return qubits is None or found < 2 ** (
        qubits - (1 if record.protocol.iterative else record.bits)
    )


def _powers_met(record: Record) -> tuple[Floats, Floats]:
    """Return the powers of U that the system meets, and how often."""
    if record.depth is None:
        count = min(2**record.bits, _MAX_POWERS)
        return np.arange(count, dtype=float), np.ones(count)
    powers = (record.settings.power + record.settings.fraction)[record.counts.setting]
    return np.append(0.0, powers), np.append(record.shots, record.counts.count).astype(float)
