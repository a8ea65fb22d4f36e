"""Convert fitted levels from turns to the user's units.

A `Level` is an eigenphase φ in turns, with the input state's weight on it. Its interval has a
statistical part, from `low` to `high`, and an "allowance" for systematic error, which extends that
by `below` and `above`. A `Component` is the same level as the user sees it, with the value

    shift + scale·φ          for a phase, an angle, an energy or a gap,
    shift + scale·sin²(πφ)   for a "fraction": a count, an amplitude, an expectation, or an energy
                             by qubitization.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from upea.formatting import UNITS, interval_ends, interval_name, value_with_unit
from upea.inference.arithmetic import Arithmetic, Measured, Terms
from upea.inference.circle import (
    circular_distance,
    fraction_range,
    mapped,
    mapped_error,
    mapped_range,
    to_fraction,
    wrap,
)
from upea.inference.fit import Fit
from upea.inference.goodness import normal_half_width
from upea.inference.levels import Level
from upea.records.record import Record


@dataclass(frozen=True, repr=False)
class Component(Arithmetic):
    """One level (eigenvalue) of an estimate, with the initial state's weight on it.

    Its numbers are in the units of the estimate. Like estimates, levels from separate runs can be
    added, subtracted and multiplied by a number, which gives a `Combination`.

    Attributes:
        value: This is the estimate of the level.
        stderr: This is the statistical standard error of `value`.
        interval: This pair (low, high) is the confidence interval, at the estimate's confidence
            level. Unlike `stderr`, it includes the systematic error.
        weight: This is the squared overlap of the initial state with the level, from 0 to 1.
        weight_stderr: This is the standard error of `weight`.
        blended: This is true if the component may stand for several levels that are too close
            together for the run to resolve.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    weight: float
    blended: bool = False
    weight_stderr: float = 0.0

    def __repr__(self) -> str:
        """Return one line, so that a tuple of levels is readable too."""
        unit, name = None, "interval"
        if measured := vars(self).get("_measured"):
            unit = UNITS.get(measured.record.quantity.kind)
            name = interval_name(measured.record.analysis.confidence)
        parts = [
            value_with_unit(self.value, self.stderr, unit),
            f"{name} {interval_ends(self.interval, self.stderr)}",
            f"weight {self.weight:.3f} ± {self.weight_stderr:.3f}",
        ]
        if self.blended:
            parts.append("a blend of unresolved levels")
        return f"<Level {', '.join(parts)}>"

    def attach_source(self, record: Record, warnings: tuple[str, ...]) -> Self:
        """Store the record and the warnings that arithmetic on this component needs. Return self.

        They are kept outside the dataclass's fields, so that they stay out of its JSON and its
        comparisons. The systematic error is taken as the half-width that `stderr` does not explain.
        """
        statistical = normal_half_width(record.analysis.confidence) * self.stderr
        systematic = max(0.0, float(np.ptp(self.interval)) / 2 - statistical)
        object.__setattr__(self, "_measured", Measured.of(self, systematic, warnings, record))
        return self

    @property
    def _linear_form(self) -> tuple[Terms, float]:
        return ((1.0, vars(self)["_measured"]),), 0.0


class Values(NamedTuple):
    """A fit's results in the user's units.

    Attributes:
        components: The levels, heaviest first.
        uncorrected: The first component's value before any bias correction.
        allowance: The first component's allowance, which its interval already includes.
    """

    components: tuple[Component, ...]
    uncorrected: float
    allowance: float


def values_of(fit: Fit, levels: list[Level], *, is_pooled: bool = False) -> Values:
    """Convert `levels`, as the checks on the fit left them, to the user's units.

    Normally the fit's estimator and bias correction give the first value. `is_pooled` means that
    the levels combine several copies of the circuit, and their phases are then used as they are.
    """
    quantity, first = fit.record.quantity, levels[0]
    if quantity.is_fraction:
        values = _fraction_values(fit, first, is_pooled=is_pooled)
        # Only a walk has further levels. No estimator or correction applies to those.
        further = (_fraction_values(fit, x, is_pooled=True).components[0] for x in levels[1:])
        return values._replace(components=(*values.components, *further))
    reported = first if is_pooled else fit.reported(first)
    heaviest = _component(fit.record, reported, quantity.systematic_error)
    # The lighter levels may have a different Trotter error than the heaviest.
    trotter_error = quantity.systematic_elsewhere
    if trotter_error is None:
        trotter_error = quantity.systematic_error
    lighter = [_component(fit.record, level, trotter_error) for level in levels[1:]]
    allowance = abs(quantity.scale) * first.allowance
    return Values((heaviest, *lighter), uncorrected=heaviest.value, allowance=allowance)


def fraction_interval(level: Level) -> tuple[float, float]:
    """Return the range of sin²(πφ) over a level's full interval, including its allowance."""
    return fraction_range(level.low - level.below, level.high + level.above)


def _fraction_values(fit: Fit, level: Level, *, is_pooled: bool) -> Values:
    """Return the component of one level of a fraction."""
    quantity = fit.record.quantity
    if is_pooled:
        fraction = uncorrected = float(to_fraction(level.phase))
        one_sigma_range = fraction_range(level.phase - level.stderr, level.phase + level.stderr)
        stderr = float(np.ptp(one_sigma_range)) / 2
    else:
        fraction, uncorrected, stderr = fit.fraction(level)
    statistical_low, statistical_high = fraction_range(level.low, level.high)
    low, high = fraction_interval(level)
    allowance = max(statistical_low - low, high - statistical_high)
    component = Component(
        value=float(mapped(quantity, fraction)),
        stderr=mapped_error(quantity, fraction, stderr),
        # An unbiased fraction may lie a little outside [0, 1], and the interval must contain it.
        interval=mapped_range(quantity, min(low, fraction), max(high, fraction)),
        weight=1.0,
    )
    if quantity.is_from_a_walk:
        weight_stderr = _weight_stderr(fit.record, level)
        component = replace(
            component, weight=level.weight, blended=level.blended, weight_stderr=weight_stderr
        )
    return Values(
        components=(component,),
        uncorrected=float(mapped(quantity, uncorrected)),
        allowance=mapped_error(quantity, fraction, allowance),
    )


def _component(record: Record, level: Level, trotter_error: float) -> Component:
    """Convert one level of a phase, an angle, an energy or a gap to the user's units.

    The interval includes the level's allowance and `trotter_error`, which is in the user's units.
    """
    quantity = record.quantity
    # Phases and angles are reported from [0, 1) turns, and energies from [-1/2, 1/2].
    is_circular = quantity.mapping == "turns"
    centre = float(wrap(level.phase) if is_circular else circular_distance(level.phase))
    # The allowance extends each side of the statistical interval, but not beyond half a turn.
    statistical_below = level.phase - level.low
    statistical_above = level.high - level.phase
    low = centre - max(statistical_below, min(statistical_below + level.below, 0.5))
    high = centre + max(statistical_above, min(statistical_above + level.above, 0.5))
    if quantity.mapping == "linear" and max(-low, high) > 0.5:
        # The interval wraps round to the other end of the energy range, so it spans the range.
        low, high = min(low, -0.5), max(high, 0.5)
    low, high = mapped_range(quantity, low, high)
    return Component(
        value=float(mapped(quantity, centre)),
        stderr=mapped_error(quantity, centre, level.stderr),
        interval=(low - trotter_error, high + trotter_error),
        weight=level.weight,
        blended=level.blended,
        weight_stderr=_weight_stderr(record, level),
    )


def _weight_stderr(record: Record, level: Level) -> float:
    """Return the standard error of a level's weight: the fit's own, or else the binomial one."""
    if level.weight_stderr is not None:
        return level.weight_stderr
    return math.sqrt(max(level.weight * (1 - level.weight), 0) / record.counts.count.sum())
