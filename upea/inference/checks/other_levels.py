"""Checks for levels that are too close or too faint to list, or that noise has made."""

import itertools
import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance, mapped
from upea.inference.fit import RESOLUTION, Finding, Fit
from upea.inference.goodness import STALENESS
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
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
# In resolutions. Fits of a denser spectrum spaced their levels by less than the first.
_DENSE, _NEIGHBOURING = 1.6, 2.0
# Chance puts a given level within twice this many turns of another in 1 case of 50.
_UNLIKELY_SPLIT = 0.005
# Without noise most such neighbours would show, so only this chance of one counts.
_LIKELY = 0.25
# On device models, under half of the stated faults fail the check.
_FAILURES_A_FAULT = 0.5
# Decay leaves a damaged system in 0, where it passes, in up to about this share of the cases.
_FALSE_PASSES = 0.3
# Over so many powers, the chance to pass has long reached its mean.
_MAX_POWERS = 1024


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
    return Finding(spanning, WarningText.BLENDED if any(x.blended for x in spanning) else None)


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
    near = itertools.compress(rest, np.abs(gaps) < farthest)
    twins = [other.phase for other in near if other.weight > LIKE_WEIGHT * first.weight]
    spanning = replace(first.including(*twins, z=fit.z), blended=True)
    return Finding([spanning, *rest], WarningText.SPLIT_LEVEL) if twins else None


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
        return Finding(levels, WarningText.LOWEST_IS_A_BLEND) if lowest.blended else None
    place = float(mapped(fit.record.quantity, phases[below].max()))
    return Finding(levels, WarningText.WEIGHT_BELOW, (weights[below].sum(), place))


def unresolved_weight(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if much of the state lies in no level that can be listed."""
    left = fit.missing_weight
    is_much = left > MIXED + 4 / math.sqrt(fit.record.shots)
    return Finding(levels, WarningText.UNRESOLVED, (left,)) if is_much else None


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
    doubt = WarningText.HIDDEN_LEVEL if pull > first.stderr else None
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
    chance, is_dense = 12 * splits[0] * known, fit.sees_blends and _is_dense(fit, levels)
    if chance < (_LIKELY if is_clean or fit.sees_blends else 4 * _UNLIKELY_SPLIT) and not is_dense:
        return None
    pairs = zip(levels, splits, strict=True)
    if is_clean:  # more shots would part them
        wider = [level.widened(math.hypot(level.half_width, x), fit.z) for level, x in pairs]
        return Finding(wider)
    doubt = WarningText.HIDDEN_LEVEL if is_dense else None
    return Finding([level.allowing(split) for level, split in pairs], doubt)


def _is_dense(fit: Fit, levels: list[Level]) -> bool:
    """Levels that lie as closely as a fit can part them stand for more, and shift to cover them."""
    phases = [*(level.phase for level in levels), *fit.unlisted_phases]
    gaps = np.sort(circular_distance(phases, phases[0])) / fit.resolution
    is_near = np.count_nonzero(np.abs(gaps) < _NEIGHBOURING) > 1
    return bool(len(gaps) > 3 and is_near and np.median(np.diff(gaps)) < _DENSE)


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
    return Finding(levels, WarningText.MAY_BE_A_BLEND, (split * abs(record.quantity.scale),))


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
    counting = 1 if record.protocol.iterative else record.bits
    return qubits is None or found < 2 ** (qubits - counting)


def too_many_passed(fit: Fit, levels: list[Level]) -> Finding | None:
    """Drop the levels that would have failed more shots than did fail. Noise has made them.

    One that is heavy or close stays within the first one's interval, as the truth may lie between.
    """
    record, real = fit.record, list(levels)
    if (kept := _kept_share(record)) is None:
        return None
    damage = 1 - record.fidelity**STALENESS
    while len(real) > 1:
        failing = (1 - _passing(record, real)) * (1 - _FALSE_PASSES * damage)
        if 1 - kept > failing - 4 * math.sqrt(failing / record.shots):
            break
        real.pop()
    if len(real) == len(levels):
        return None
    total, first = sum(level.weight for level in real), levels[0]
    twins = [
        level.phase
        for level in levels[len(real) :]
        if level.weight > first.weight / 3
        or abs(circular_distance(level.phase, first.phase)) < fit.resolution
    ]
    real[0] = replace(first.including(*twins, z=fit.z), blended=first.blended or bool(twins))
    real = [replace(level, weight=level.weight / total) for level in real]
    return Finding(real, WarningText.SPLIT_LEVEL if twins else None)


def too_few_passed(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for the pull of levels that only the check has seen."""
    record = fit.record
    if (kept := _kept_share(record)) is None:
        return None
    expected = _passing(record, levels)
    error = math.sqrt(kept * (1 - kept) / record.shots + record.shots**-2.0)
    # Even if every stated fault failed the check, so many more shots did.
    if (excess := 1 - (kept + 2 * error) / (expected * record.fidelity)) <= 0:
        return None
    # A weight w at a gap δ fails w(1 - w)(2πkδ)² of the shots, and pulls by wδ, for w up to 1/2.
    powers, shares = _powers_met(record)
    typical = math.sqrt(np.average(powers**2, weights=shares))
    typical *= max(1, 2**record.bits / _MAX_POWERS)
    pull = math.sqrt(excess) / (2 * math.pi * typical)
    is_stale = kept + 3 * error > expected * record.fidelity ** (STALENESS * _FAILURES_A_FAULT)
    doubt = None if is_stale else WarningText.FAILED_CHECK
    return Finding([levels[0].allowing(pull), *levels[1:]], doubt)


def _kept_share(record: Record) -> float | None:
    """Return the share that passed, if it says something of the levels."""
    is_plain = not (record.quantity.is_fraction or record.protocol.reversal)
    is_plain &= record.protocol.has_ancilla and record.runs[0].verify == "state"
    is_stated = not record.noiseless and all(run.fidelity for run in record.runs)
    return record.kept_share if is_plain and is_stated else None


def _passing(record: Record, levels: list[Level]) -> float:
    """Return the share that would pass the check without noise: the mean of |⟨U^k⟩|²."""
    powers, shares = _powers_met(record)
    phases, weights = np.array([(level.phase, level.weight) for level in levels]).T
    overlaps = np.exp(2j * np.pi * np.outer(powers, phases)) @ weights / weights.sum()
    return min(float(np.average(np.abs(overlaps) ** 2, weights=shares)), 1.0)


def _powers_met(record: Record) -> tuple[Floats, Floats]:
    """Return the powers of U that the system meets, and how often."""
    if record.depth is None:
        count = min(2**record.bits, _MAX_POWERS)
        return np.arange(count, dtype=float), np.ones(count)
    powers = (record.settings.power + record.settings.fraction)[record.counts.setting]
    return np.append(0.0, powers), np.append(record.shots, record.counts.count).astype(float)
