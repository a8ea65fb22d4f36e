"""From levels in turns, or a fraction, to the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from upea.inference.circle import circular_distance, wrap
from upea.inference.curves import NOT_AFFINE, mapped, mapped_error, mapped_range
from upea.inference.findings import Component, Values
from upea.inference.levels import Level
from upea.records.schema import LINEAR_RANGE, Quantity

NOT_TOLD_FROM_ZERO = (
    "The bits or the depth, or the shots, are too few to tell this count from 0. Each further bit, "
    "or twice the depth, shows a count four times smaller."
)
OUTSIDE_RANGE = (
    "A level lies outside energy_range. It may have wrapped round from far away: widen the range."
)


@dataclass(frozen=True)
class Fraction:
    """An estimate of m. Being unbiased, it may lie a little outside [0, 1]."""

    value: float
    uncorrected: float
    stderr: float
    interval: tuple[float, float]
    allowance: float
    warnings: tuple[str, ...]


def of_levels(quantity: Quantity, levels: Sequence[Level]) -> Values:
    """Return the values of levels, the heaviest of which comes first."""
    lighter = quantity
    if quantity.systematic_elsewhere is not None:
        lighter = quantity.model_copy(update={"systematic_error": quantity.systematic_elsewhere})
    first = _component(quantity, levels[0])
    outside = quantity.mapping == "linear" and any(map(_is_outside, levels))
    return Values(
        (first, *(_component(lighter, level) for level in levels[1:])),
        first.value,
        abs(quantity.scale) * levels[0].allowance,
        (OUTSIDE_RANGE,) * outside,
    )


def of_fraction(quantity: Quantity, fraction: Fraction) -> Values:
    """Return the value of a marked fraction."""
    component = _scaled(quantity, fraction.value, fraction.stderr, *fraction.interval, 1.0)
    notes, nearest = [*fraction.warnings, *[NOT_AFFINE] * (quantity.curve is not None)], None
    if quantity.integer:
        unit = quantity.multiplier
        nearest = int(min(max(round(component.value / unit), 0) * unit, int(quantity.scale)))
        low, high = component.interval
        if low < unit / 2 and unit <= high < quantity.scale:
            notes.append(NOT_TOLD_FROM_ZERO)
    allowance = mapped_error(quantity, fraction.value, fraction.allowance)
    uncorrected = float(mapped(quantity, fraction.uncorrected))
    return Values((component,), uncorrected, allowance, tuple(notes), nearest)


def _component(quantity: Quantity, level: Level) -> Component:
    centre = float(
        wrap(level.phase) if quantity.mapping == "turns" else circular_distance(level.phase)
    )
    below, above = level.phase - level.low, level.high - level.phase
    low = centre - max(below, min(below + level.allowance, 0.5))
    high = centre + max(above, min(above + level.allowance, 0.5))
    if quantity.mapping == "linear" and max(-low, high) > 0.5:
        low, high = min(low, -0.5), max(high, 0.5)  # what passes one end comes in at the other
    return replace(
        _scaled(quantity, centre, level.stderr, low, high, level.weight), blended=level.blended
    )


def _scaled(
    quantity: Quantity, value: float, stderr: float, low: float, high: float, weight: float
) -> Component:
    low, high = mapped_range(quantity, low, high)
    interval = low - quantity.systematic_error, high + quantity.systematic_error
    error = mapped_error(quantity, value, stderr)
    return Component(float(mapped(quantity, value)), error, interval, weight)


def _is_outside(level: Level) -> bool:
    return bool(abs(circular_distance(level.phase)) - 5 * level.stderr > LINEAR_RANGE / 2)
