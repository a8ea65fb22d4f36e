"""Checks on how the phases map to the user's values."""

from upea.inference.circle import circular_distance
from upea.inference.components import fraction_interval
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.schema import LINEAR_RANGE


def outside_range(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn of an energy in the margin beside its range. Other people's times come with no range."""
    record = fit.record
    has_range = record.quantity.mapping == "linear" and record.runs[0].powers != "unknown"
    farthest = max(abs(circular_distance(level.phase)) - 5 * level.stderr for level in levels)
    is_outside = has_range and farthest > LINEAR_RANGE / 2
    return Finding(levels, WarningText.OUTSIDE_RANGE) if is_outside else None


def not_affine(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn that a curved map brings a bias."""
    return Finding(levels, WarningText.NOT_AFFINE) if fit.record.quantity.curve else None


def not_told_from_zero(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if a count's interval holds both 0 and 1, though it is not all that there is."""
    quantity = fit.record.quantity
    if not quantity.integer:
        return None
    low, high = fraction_interval(levels[0])
    one = quantity.multiplier / quantity.scale
    return (
        Finding(levels, WarningText.NOT_TOLD_FROM_ZERO)
        if low < one / 2 and one <= high < 1
        else None
    )
