"""Levels in the user's units, and their sums, differences and multiples, with errors."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from upea.errors import InputError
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
from upea.inference.goodness import normal_reach
from upea.inference.levels import Level
from upea.records.record import Record

_SHARED_SEED = (
    "Two of these runs share a seed, so their errors may go together, and the sum's may be larger "
    "than stated. Give each run a seed of its own."
)


class Measured(NamedTuple):
    """One measured value. Its statistical interval reaches so far `below` and `above` it."""

    value: float
    stderr: float
    below: float
    above: float
    systematic: float
    warnings: tuple[str, ...]
    record: Record

    @classmethod
    def of(cls, result: Any, systematic: float, warnings: tuple[str, ...], record: Record) -> Self:
        below, above = (max(abs(end - result.value) - systematic, 0) for end in result.interval)
        return cls(result.value, result.stderr, below, above, systematic, warnings, record)


Terms = tuple[tuple[float, Measured], ...]


class Arithmetic:
    """What can be added to its like, and multiplied by a number."""

    # NumPy's numbers then leave the product to us.
    __array_ufunc__ = None

    @property
    def _sum(self) -> tuple[Terms, float]:
        """Its measured values with their factors, and a constant."""
        raise NotImplementedError

    def __add__(self, other: Arithmetic | float) -> Combination:
        if not isinstance(other, Arithmetic | Real):
            return NotImplemented
        terms, constant = self._sum
        more, added = other._sum if isinstance(other, Arithmetic) else ((), float(other))
        return _combined(terms + more, constant + added)

    def __mul__(self, factor: float) -> Combination:
        if not isinstance(factor, Real):
            return NotImplemented
        terms, constant = self._sum
        return _combined(tuple((factor * x, each) for x, each in terms), factor * constant)

    def __sub__(self, other: Arithmetic | float) -> Combination:
        return self + -1 * other

    def __rsub__(self, other: float) -> Combination:
        return -self + other

    def __neg__(self) -> Combination:
        return self * -1

    def __truediv__(self, divisor: float) -> Combination:
        return self * (1 / divisor)

    __radd__, __rmul__ = __add__, __mul__


@dataclass(frozen=True)
class Combination(Arithmetic):
    """A sum of estimates. Statistical errors add in quadrature, and systematic ones add up."""

    value: float
    stderr: float
    interval: tuple[float, float]
    systematic_error: float
    confidence: float
    warnings: tuple[str, ...]
    _terms: Terms = field(repr=False)
    _constant: float = field(repr=False)

    @property
    def _sum(self) -> tuple[Terms, float]:
        return self._terms, self._constant


def _combined(given: Terms, constant: float) -> Combination:
    if not np.isfinite([constant, *(factor for factor, _ in given)]).all():
        raise InputError("an estimate can be combined only with finite numbers")
    terms: list[tuple[float, Measured]] = []
    for factor, measured in given:  # the same value twice is one measurement, with one error
        same = next((n for n, (_, each) in enumerate(terms) if each == measured), None)
        terms.append((factor + (0 if same is None else terms.pop(same)[0]), measured))
    warnings = [text for _, each in terms for text in each.warnings]
    for (ours, first), (theirs, second) in itertools.combinations(terms, 2):
        _check_combinable(first.record, second.record)
        if ours * theirs > 0 and _runs(first.record) & _runs(second.record):
            warnings.append(_SHARED_SEED)
    factors = np.array([factor for factor, _ in terms], float)
    quantity = terms[0][1].record.quantity
    values, stderrs, below, above, systematics = np.array([each[:5] for _, each in terms]).T
    value = float(factors @ values + constant)
    if quantity.mapping == "turns":
        turn = quantity.scale
        # A difference goes the short way round, and a sum stays on the circle.
        if not np.any(factors % 1):
            value = value % turn if factors.sum() else turn * float(circular_distance(value / turn))
        elif len(terms) > 1:  # as in a mean, for which they must lie on one side of the cut
            nearby = values[0] + turn * circular_distance(values / turn, values[0] / turn)
            value = float(factors @ nearby + constant)
    systematic = float(np.abs(factors) @ systematics)
    down = math.hypot(*factors * np.where(factors > 0, below, above))
    up = math.hypot(*factors * np.where(factors > 0, above, below))
    stderr, confidence = math.hypot(*factors * stderrs), terms[0][1].record.analysis.confidence
    interval, texts = (
        (value - down - systematic, value + up + systematic),
        tuple(dict.fromkeys(warnings)),
    )
    return Combination(
        value, stderr, interval, systematic, confidence, texts, tuple(terms), constant
    )


def _check_combinable(first: Record, second: Record) -> None:
    ours, theirs = first.quantity, second.quantity
    if "turns" in (ours.mapping, theirs.mapping) and ours.kind != theirs.kind:
        raise InputError(f"{ours.kind} and {theirs.kind} cannot be added: one lies on a circle")
    if first.analysis.confidence != second.analysis.confidence:
        raise InputError("these intervals have different confidences: analyze both with the same")
    is_one_problem = ours.fingerprint == theirs.fingerprint
    if is_one_problem and (first.counts == second.counts or _runs(first) & _runs(second)):
        raise InputError(
            "these two results share their shots, so their errors are not independent. Run each "
            "with a seed of its own. For the difference of two levels, use estimate_gap"
        )


def _runs(record: Record) -> set[tuple[str, str]]:
    """Return what tells its runs from others. A device's own randomness has no seed."""
    simulated = {(run.backend, run.seed) for run in record.runs if run.seed and not run.remote}
    return simulated | {("job", job.tag) for job in record.jobs}


@dataclass(frozen=True)
class Component(Arithmetic):
    """One level, and the state's weight on it. If `blended`, it stands for several close levels."""

    value: float
    stderr: float
    interval: tuple[float, float]
    weight: float
    blended: bool = False
    weight_stderr: float = 0.0

    def of_record(self, record: Record, warnings: tuple[str, ...]) -> Self:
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
    reported = first if is_pooled else fit.reported(first)
    heaviest = _component(fit.record, reported, quantity.systematic_error)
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
    value, stderr = float(mapped(quantity, centre)), mapped_error(quantity, centre, level.stderr)
    interval = low - trotter_error, high + trotter_error
    return Component(value, stderr, interval, level.weight, level.blended, spread)
