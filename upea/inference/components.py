"""From levels in turns to the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upea.inference.arithmetic import Arithmetic, Measured, Terms
from upea.inference.circle import circular_distance, fraction_range, to_fraction, wrap
from upea.inference.curves import mapped, mapped_error, mapped_range
from upea.inference.fit import Fit
from upea.inference.levels import Level
from upea.inference.tails import normal_reach
from upea.records.record import Record


@dataclass(frozen=True)
class Component(Arithmetic):
    """One level, and the state's weight on it. If `blended`, it stands for several close levels."""

    value: float
    stderr: float
    interval: tuple[float, float]
    weight: float
    blended: bool = False
    weight_stderr: float = 0.0

    def of_record(self, record: Record, warnings: tuple[str, ...]) -> Component:
        """Return it, having noted where it came from, which is no field of its own."""
        statistical = normal_reach(record.analysis.confidence) * self.stderr
        systematic = max(0.0, float(np.ptp(self.interval)) / 2 - statistical)
        object.__setattr__(self, "_measured", Measured.of(self, systematic, warnings, record))
        return self

    @property
    def _sum(self) -> tuple[Terms, float]:
        return ((1.0, vars(self)["_measured"]),), 0.0


class Values(NamedTuple):
    """Components, heaviest first. `allowance` is the first one's, and is in its interval."""

    components: tuple[Component, ...]
    uncorrected: float
    allowance: float


def values_of(fit: Fit, levels: list[Level], *, is_pooled: bool = False) -> Values:
    """Return the values of the checked levels, which are the fit's own unless `is_pooled`."""
    quantity, first = fit.record.quantity, levels[0]
    if quantity.is_fraction:
        # Being unbiased, a fraction may lie a little outside [0, 1].
        value = uncorrected = float(to_fraction(first.phase))
        ends = fraction_range(first.phase - first.stderr, first.phase + first.stderr)
        stderr = float(np.ptp(ends)) / 2
        if not is_pooled:
            value, uncorrected, stderr = fit.fraction(first)
        (low, high), (least, most) = fraction_range(first.low, first.high), fraction_interval(first)
        interval = mapped_range(quantity, min(least, value), max(most, value))
        error = mapped_error(quantity, value, stderr)
        component = Component(float(mapped(quantity, value)), error, interval, 1.0)
        allowance = mapped_error(quantity, value, max(low - least, most - high))
        return Values((component,), float(mapped(quantity, uncorrected)), allowance)
    elsewhere = quantity.systematic_elsewhere
    elsewhere = quantity.systematic_error if elsewhere is None else elsewhere
    heaviest = _component(
        fit.record, first if is_pooled else fit.reported(first), quantity.systematic_error
    )
    lighter = (_component(fit.record, level, elsewhere) for level in levels[1:])
    return Values((heaviest, *lighter), heaviest.value, abs(quantity.scale) * first.allowance)


def fraction_interval(level: Level) -> tuple[float, float]:
    """Return the fractions that a level's interval holds, with its allowance."""
    return fraction_range(level.low - level.below, level.high + level.above)


def _component(record: Record, level: Level, trotter_error: float) -> Component:
    quantity, spread = record.quantity, level.weight_stderr
    if spread is None:
        spread = math.sqrt(max(level.weight * (1 - level.weight), 0) / record.counts.count.sum())
    centre = float((wrap if quantity.mapping == "turns" else circular_distance)(level.phase))
    below, above = level.phase - level.low, level.high - level.phase
    low = centre - max(below, min(below + level.below, 0.5))
    high = centre + max(above, min(above + level.above, 0.5))
    if quantity.mapping == "linear" and max(-low, high) > 0.5:
        low, high = min(low, -0.5), max(high, 0.5)  # what passes one end comes in at the other
    low, high = mapped_range(quantity, low, high)
    return Component(
        float(mapped(quantity, centre)),
        mapped_error(quantity, centre, level.stderr),
        (low - trotter_error, high + trotter_error),
        level.weight,
        level.blended,
        spread,
    )
