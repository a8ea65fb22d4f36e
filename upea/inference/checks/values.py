"""Checks on how the fitted phases map to the user's values. They warn, and change no interval.

A check takes a fit and its "levels": the fitted eigenphases in turns, heaviest first. It returns a
`Finding` with a warning, or None if it has nothing to report.
"""

from upea.inference.circle import circular_distance
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.schema import LINEAR_RANGE

# A level must lie this many standard errors outside the range to cause a warning. The margin is
# an empirical choice, and is wide because a true level can lie exactly at an end of the range.
_OUTSIDE_SIGMAS = 5


def outside_range(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if an energy or a gap lies significantly outside the range that the run was scaled for.

    That range maps to the phases within ±LINEAR_RANGE/2. A level in the rest of the circle shows
    that the range was too narrow, and may have wrapped round from far away.
    """
    record = fit.record
    # Data that was measured outside upea has "unknown" powers, and comes with no range.
    if record.quantity.mapping != "linear" or record.runs[0].powers == "unknown":
        return None
    farthest = max(
        abs(circular_distance(level.phase)) - _OUTSIDE_SIGMAS * level.stderr for level in levels
    )
    if farthest <= LINEAR_RANGE / 2:
        return None
    # A gap's range comes from a bound on H, and the user cannot set it.
    is_gap = record.quantity.kind == "gap"
    return Finding(levels, WarningText.IMPOSSIBLE_GAP if is_gap else WarningText.OUTSIDE_RANGE)


def not_affine(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the user's post-processing is nonlinear, which biases an unbiased amplitude."""
    return Finding(levels, WarningText.NOT_AFFINE) if fit.record.quantity.curve else None


def shared_level(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if a gap may be 0 while other gaps are listed.

    Each level that both states overlap adds its weight to a gap of 0. Together they may outweigh
    the gap between the two states' heaviest levels.
    """
    if fit.record.quantity.kind != "gap" or len(levels) < 2:
        return None
    is_near_zero = abs(circular_distance(levels[0].phase)) <= sum(levels[0].reach)
    return Finding(levels, WarningText.SHARED_LEVEL) if is_near_zero else None
