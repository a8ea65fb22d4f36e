"""From Hadamard tests to levels with honest error bars, in turns, and warnings."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.circle import circular_distance
from upea.inference.curves import mapped
from upea.inference.goodness import FALSE_ALARM, MIN_SHOTS_TO_FIT, Goodness
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.fitting import Beliefs, errors
from upea.inference.hadamard.model import DECAY, PHASE, RESHARED, WEIGHT, Signal, log_likelihood
from upea.inference.hadamard.residuals import goodness
from upea.inference.hadamard.rivals import hidden_pull, shallow_phase, with_hidden_blends
from upea.inference.hadamard.selection import (
    RESOLUTION,
    Rivals,
    earnings,
    first_cells,
    select,
    threshold,
)
from upea.inference.levels import UNIFORM_STDERR, Level
from upea.inference.messages import (
    AMBIGUOUS,
    DISAGREE,
    LOWEST_IS_A_BLEND,
    LOWEST_MAY_MISLEAD,
    UNRESOLVED,
)
from upea.inference.posterior import Posterior
from upea.inference.purity import IMPURE, blend_warning, unseen_pull
from upea.inference.tails import normal_reach
from upea.records.record import Record
from upea.records.schema import LINEAR_RANGE

# Below so many shots' worth of full signal, the likelihood is no bell, and is integrated.
_FEW_SHOTS = 150
# With few shots, allow for a level that has only this share of its fitted weight.
_FAINTER = {1.0: 0.9, 0.8: 0.05, 0.55: 0.03, 0.3: 0.02}
_SUBDIVISIONS = 9
# What unknown drifts and twists add is bounded at so many of its standard deviations.
_ALLOWANCE_SIGMAS = 1.5
# An alias counts if it holds about a hundredth of the likelihood, at 95%.
_ALIAS_MARGIN = 2.5
# One that is left out of the interval is still named, if it has this chance.
_LIKELY_ENOUGH = 0.005
_MUCH_UNRESOLVED, _HEAVY = 0.05, 0.15

BLENDED = (
    "Some levels may lie too close together for these powers to resolve, so their intervals span "
    "each other. Use a greater depth."
)
HIDDEN_LEVEL = (
    "The powers are too low to part the state's other levels from this one, so the value lies "
    "towards the mean energy. The interval allows for that. Use a greater depth, if noise permits."
)
ALIAS_LEFT_OUT = (
    "There is a chance of about {:.1%} that the value lies far outside the interval, at another "
    "fringe. Use more shots, or a smaller depth."
)
POOR_FIT = (
    "The model fits the outcomes badly, so the interval was widened. The noise may be of a kind "
    "that is not modelled, or the state may hold more levels than can be resolved."
)
NO_SIGNAL = (
    "The outcomes look like noise alone, so the value means nothing and the interval spans every "
    "possibility. Use a smaller depth, a better device, more shots or a state nearer an eigenstate."
)
UNTWIRLED = (
    "This data is noisy and was not twirled. A coherent error in each call of U would shift the "
    "value unseen, and the interval does not allow for that."
)
FAINT_BELOW = (
    LOWEST_MAY_MISLEAD + "a weight of about {:.2g} may lie below it, at {:.4g}. Use more shots."
)


@dataclass(frozen=True)
class HadamardAssessment:
    """What the tests support."""

    signal: Signal
    beliefs: Beliefs
    levels: list[Level]
    goodness: Goodness | None
    warnings: tuple[str, ...]
    unresolved_weight: float


def assess_tests(record: Record) -> HadamardAssessment:
    """Fit the levels, and widen their intervals for all that the fit cannot rule out."""
    tests, confidence = Tests.of(record), record.analysis.confidence
    if not tests.powers.any():
        raise InputError("every test has power 0, which says nothing of the phase")
    beliefs, z = Beliefs.of(record, tests), normal_reach(confidence)
    signal, rivals = select(beliefs)
    quality = goodness(signal, beliefs)
    scatter = 1.0 if quality is None else quality.dispersion
    earned = earnings(signal, beliefs) / scatter
    total = float(signal.weights.sum())
    weights = signal.weights / (max(total, 1.0) if beliefs.is_ideal else total)
    levels, notes = [], []
    for index, (error, unknown) in enumerate(zip(*errors(signal, beliefs), strict=True)):
        phase, error = float(signal.phases[index]), min(error * scatter**0.5, UNIFORM_STDERR)
        reach, allowance = min(z * error, 0.5), _ALLOWANCE_SIGMAS * unknown
        levels.append(Level(phase, error, phase - reach, phase + reach, weights[index], allowance))
    signal_shots = float(np.bincount(tests.point, tests.shots) @ (total * signal.visibilities) ** 2)
    few = signal_shots < _FEW_SHOTS and not tests.drifts.any()
    if few and len(levels) == 1 and not rivals[0].crowded:
        signal, levels[0], distant = _integrated(signal, beliefs, levels[0], confidence)
        if (levels[0].high - levels[0].phase) * signal.reach > RESOLUTION:
            notes.append(AMBIGUOUS)
        elif distant > _LIKELY_ENOUGH:
            notes.append(ALIAS_LEFT_OUT.format(distant))
    else:
        cut = (z**2 / 2 + _ALIAS_MARGIN) * scatter
        plain, levels = (
            levels,
            [_spanning(*each, cut, z) for each in zip(levels, rivals, strict=True)],
        )
        listed = earned > threshold(signal, listed=True)
        listed[0] = True
        listed |= beliefs.is_ideal and _completes_the_state(signal, earned, listed)
        added = [(a.high - a.low) - (b.high - b.low) for a, b in zip(levels, plain, strict=True)]
        astray = np.multiply(added, signal.reach) > RESOLUTION / 2
        # A faint level that could lie anywhere is weight without a place.
        listed[1:] &= ~astray[1:] | (weights[1:] > _HEAVY)
        notes += [AMBIGUOUS] * bool(np.any(listed & astray))
        levels = _with_blends(levels, listed, RESOLUTION / signal.reach, z)
        if not beliefs.is_ideal:
            levels = with_hidden_blends(levels, weights, signal.reach, record, z)
        notes += [BLENDED] * any(level.blended for level in levels)
        notes += _on_the_lowest(record, signal, weights, levels, earned)
    missing = max(0.0, 1 - sum(level.weight for level in levels))
    if beliefs.is_ideal and missing > _MUCH_UNRESOLVED + 4 / math.sqrt(record.shots):
        notes.append(UNRESOLVED.format(missing))
    if quality is not None and quality.p_value < FALSE_ALARM and quality.misfit > 0.05:
        # A misfit of w could be a fringe that is turned by about w radians.
        shift = quality.misfit / (2 * np.pi * signal.reach * max(levels[0].weight, 0.1))
        levels = [level.allowing(shift) for level in levels]
        notes.append(POOR_FIT)
    if not beliefs.is_ideal and not few and (shallow := shallow_phase(signal, beliefs, scatter)):
        levels[0] = levels[0].allowing(shallow)
        notes.append(DISAGREE)
    if pull := hidden_pull(record.runs[0].companion, signal, levels):
        notes += [HIDDEN_LEVEL] * bool(pull > (levels[0].high - levels[0].low) / 4)
        levels[0] = levels[0].allowing(pull)
    if pull := unseen_pull(record, levels):
        levels[0] = levels[0].allowing(pull)
        notes.append(IMPURE)
    if not beliefs.is_ideal:
        deepest = int(tests.powers.argmax())
        left = min(total, 1.0) * signal.visibilities[deepest]
        notes += filter(None, [blend_warning(record, levels, left, tests.powers[deepest])])
    stated = all(run.twirl or run.fidelity for run in record.runs)
    if not stated and not beliefs.is_ideal and _is_damaged(signal, signal_shots):
        notes.append(UNTWIRLED)
    drowned = earned[0] < threshold(signal, listed=True) and record.shots >= MIN_SHOTS_TO_FIT
    if drowned and len(levels) == 1 and not (few and beliefs.is_ideal):
        levels, notes = [levels[0].unknown()], [NO_SIGNAL]
    return HadamardAssessment(signal, beliefs, levels, quality, tuple(notes), missing)


def first_level_scan(
    signal: Signal, beliefs: Beliefs, phases: Floats, share: float = 1.0
) -> Floats:
    """Return the log-likelihood with the first level at each phase, and a share of its weight."""
    tests, terms, rest = signal.tests, signal.terms, signal.without(0).terms
    if len(phases) > 1 and len(phases) * len(tests.point) > 2**17:
        halves = np.array_split(phases, 2)
        return np.concatenate([first_level_scan(signal, beliefs, x, share) for x in halves])
    weights = share * (signal.weights[0] + signal.levels[0, RESHARED] * tests.excess)
    moved = np.exp(1j * np.pi * np.outer(phases - signal.phases[0], tests.powers))
    half = (moved * terms.half_waves[0])[:, tests.point]
    weights = weights[tests.point]
    contrasts = rest.contrasts + (terms.direct * weights * half**2).real
    if tests.reversal:
        own = (terms.halved - rest.halved) / (
            2 * weights / share * terms.half_waves[0, tests.point]
        )
        contrasts += (rest.halved * weights * half + own * (weights * half) ** 2).real
    return log_likelihood(tests, contrasts, beliefs.least)


def _integrated(
    signal: Signal, beliefs: Beliefs, level: Level, confidence: float
) -> tuple[Signal, Level, float]:
    """Return a lone level's error bar from its whole likelihood, and the chance of an alias."""
    cells = first_cells(beliefs, signal.channels[0, DECAY])[0]
    full = replace(signal, levels=signal.levels.copy())
    if beliefs.is_ideal:
        full.levels[0, WEIGHT] = 1

    def scan(phases: Floats) -> Floats:
        return np.array(
            [math.log(p) + first_level_scan(full, beliefs, phases, x) for x, p in _FAINTER.items()]
        )

    rough = scan(cells.middles[:, 0]).max(axis=0)
    inner = cells.radius * ((2 * np.arange(_SUBDIVISIONS) + 1) / _SUBDIVISIONS - 1)
    phases = (cells.middles[rough > rough.max() - 14, :1] + inner).ravel()
    posterior = Posterior.on(phases, np.logaddexp.reduce(scan(phases)), np.ones(len(phases)))
    near = np.abs(circular_distance(phases, phases[posterior.masses.argmax()])) * signal.reach < 0.4
    gaps = circular_distance(phases[near], phases[posterior.masses.argmax()])
    phase = float(
        phases[posterior.masses.argmax()] + np.average(gaps, weights=posterior.masses[near])
    )
    reach, error = (
        posterior.half_width(phase, confidence),
        posterior.rms(circular_distance(phases, phase)),
    )
    full.levels[0, [PHASE, WEIGHT]] = phase, signal.weights[0]
    found = replace(level, phase=phase, stderr=error, low=phase - reach, high=phase + reach)
    distant = np.abs(circular_distance(phases, phase)) > max(reach, RESOLUTION / signal.reach)
    return replace(signal, levels=full.levels), found, float(posterior.masses[distant].sum())


def _completes_the_state(
    signal: Signal, earned: Floats, listed: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Without noise the weights add up to 1, so a level that is missed there needs less proof."""
    error = math.sqrt(1.5 * len(listed) / signal.tests.shots.sum())
    missing = 1 - signal.weights[listed].sum()
    fills = (np.abs(missing - signal.weights) < 2 * error) & (missing > 1.5 * error)
    return np.asarray(
        fills
        & (earned > threshold(signal, listed=False) + 0.5)
        & (earned == earned[~listed].max(initial=0))
    )


def _spanning(level: Level, rivals: Rivals, cut: float, z: float) -> Level:
    if rivals.crowded:
        return level.unknown()
    reach = level.high - level.phase
    aliases = [
        phase
        for phase, loss in zip(rivals.phases, rivals.losses, strict=True)
        if loss < cut and abs(circular_distance(phase, level.phase)) > reach
    ]
    if any(abs(circular_distance(x, level.phase)) + reach > 0.5 for x in aliases):
        return level.unknown()
    return level.including(
        level.phase, *(x + side * reach for x in aliases for side in (-1, 1)), z=z
    )


def _with_blends(
    levels: list[Level], listed: NDArray[np.bool_], width: float, z: float
) -> list[Level]:
    """Return the listed levels. One that is not well parted from a neighbour spans it."""
    result = []
    for level in itertools.compress(levels, listed):
        close = [
            other.phase
            for other in levels
            if other is not level
            and abs(gap := circular_distance(other.phase, level.phase)) < width
            and (abs(gap) < width / 2 or abs(gap) < 4 * math.hypot(level.stderr, other.stderr))
        ]
        result.append(replace(level.including(*close, z=z), blended=True) if close else level)
    return result


def _on_the_lowest(
    record: Record, signal: Signal, weights: Floats, levels: list[Level], earned: Floats
) -> list[str]:
    """Energy falls as the phase rises."""
    if record.quantity.kind != "energy":
        return []
    lowest = max(levels, key=lambda level: float(circular_distance(level.phase)))
    phases = circular_distance(signal.phases)
    below = (phases > circular_distance(lowest.phase) + 1e-12) & (phases < LINEAR_RANGE / 2)
    below &= earned > threshold(signal, listed=True) - 2
    if below.any():
        place = float(mapped(record.quantity, phases[below].max()))
        return [FAINT_BELOW.format(weights[below].sum(), place)]
    return [LOWEST_IS_A_BLEND] * lowest.blended


def _is_damaged(signal: Signal, signal_shots: float) -> bool:
    """Whether the signal plainly fades with the power."""
    return bool(signal.channels[0, DECAY] > 0.05 + 12 / math.sqrt(signal_shots + 1))
