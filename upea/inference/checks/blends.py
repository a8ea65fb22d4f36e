"""The checks for blends: fitted levels that stand for several true ones, too close to resolve.

A "level" is an eigenphase, in turns, with the input state's weight on it. A check takes a fit and
its levels, heaviest first. It returns None, or a `Finding` with wider intervals and perhaps a
warning. One rule serves every form of circuit: the posterior of `neighbours.py`, which says where
each level may truly lie.
"""

from dataclasses import replace

from upea.inference.circle import circular_distance
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.inference.neighbours import Neighbours, neighbours_of
from upea.inference.warning_texts import WarningText

# These are empirical. They trade intervals that miss against needless widening and warnings.
# An interval stays as it is unless the posterior has it miss this many times as often as it should.
_TOLERATED_MISS_FACTOR = 1.15
# A median shift of this many standard errors is added to the interval.
_NOTABLE_SHIFT_SIGMAS = 0.8
# A level is marked as a blend from this posterior probability on.
_BLEND_CHANCE = 0.4
# There is a warning if the interval had to grow by this factor.
_NOTABLE_WIDENING = 3
# There is one too if, with the second probability, the truth is this many half-widths away.
_GROSS_HALF_WIDTHS = 3
_GROSS_CHANCE = 0.003
# The heavier part of a blend has at least this share of its weight.
_LEAST_MAIN_SHARE = 0.5


def hidden_neighbours(fit: Fit, levels: list[Level]) -> Finding | None:
    """Widen each level's interval to the posterior one that allows for an unresolved neighbour.

    Levels that are probably blends are marked. A warning concerns only the heaviest level.
    """
    if len(levels) >= fit.record.most_levels:
        return None
    posteriors = neighbours_of(fit)
    checked = [
        level if posterior is None else _allowing_for(posterior, level, fit)
        for level, posterior in zip(levels, posteriors, strict=False)
    ]
    heaviest, posterior = checked[0], posteriors[0]
    if posterior is None:
        return Finding(checked)

    below, above = heaviest.reach
    is_new_blend = heaviest.blended and not levels[0].blended
    is_biased = abs(posterior.quantile(0.5)) > posterior.stderr
    if is_new_blend or is_biased or below + above > _NOTABLE_WIDENING * sum(levels[0].reach):
        return Finding(checked, WarningText.UNRESOLVED_NEIGHBOUR)
    margin = (_GROSS_HALF_WIDTHS - 1) * (below + above) / 2
    if posterior.chance_outside(below + margin, above + margin) > _GROSS_CHANCE:
        farthest = max(-posterior.quantile(0.001), posterior.quantile(0.999))
        distance = farthest * fit.record.quantity.value_per_turn
        return Finding(checked, WarningText.MAY_BE_A_BLEND, (distance,))
    return Finding(checked)


def _allowing_for(posterior: Neighbours, level: Level, fit: Fit) -> Level:
    """Return the level with the posterior's interval, if its own would miss too often."""
    chance, confidence = posterior.blend_chance, fit.record.analysis.confidence
    level = replace(level, blend_chance=chance, blended=level.blended or chance > _BLEND_CHANCE)
    # A probable bias adds to the level's other errors, such as that from faults.
    shift, (below, above) = posterior.quantile(0.5), level.reach
    if abs(shift) > _NOTABLE_SHIFT_SIGMAS * posterior.stderr:
        level = _spanning(level, level.phase + shift - below, level.phase + shift + above, fit)
    if posterior.chance_outside(*level.reach) <= _TOLERATED_MISS_FACTOR * (1 - confidence):
        return level
    tail = (1 - confidence) / 2
    low, high = posterior.quantile(tail), posterior.quantile(1 - tail)
    return _spanning(level, level.phase + low, level.phase + high, fit)


def _spanning(level: Level, low: float, high: float, fit: Fit) -> Level:
    """Return the level with an interval that contains [low, high].

    Without noise, more shots would reveal a blend, so the widening counts as statistical error.
    """
    if fit.visibilities is None:
        return level.including(low, high, z=fit.z)
    return level.allowing_range(low, high)


def heaviest_elsewhere(fit: Fit, levels: list[Level]) -> Finding | None:
    """If the heaviest level is a blend, widen it to span every level that may outweigh its parts.

    The result's value stands for the heaviest true level, which may then lie in another peak.
    """
    heaviest, *lighter = levels
    if not heaviest.blended:
        return None
    for level in lighter:
        if level.weight <= _LEAST_MAIN_SHARE * heaviest.weight:
            continue
        distance = circular_distance(level.phase) - circular_distance(heaviest.phase)
        # Phases wrap around, but the two ends of an energy range are not neighbours.
        if fit.record.quantity.mapping == "turns":
            distance = circular_distance(distance)
        below, above = level.reach
        centre = heaviest.phase + float(distance)
        heaviest = _spanning(heaviest, centre - below, centre + above, fit)
    return Finding([heaviest, *lighter])
