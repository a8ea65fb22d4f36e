"""Sums, differences and multiples of estimates, with their errors.

Every result is kept as a linear form c + Σ a_i·x_i in independent measurements x_i. Statistical
errors add in quadrature, √Σ(a_i·σ_i)². Systematic errors may be correlated, so they add linearly,
Σ|a_i|·s_i. Keeping the form lets a measurement that appears twice count once: x - x has no error.

Phases and angles lie on a circle. Their quantity has the mapping "turns", and its `scale` is the
length of a full turn in the user's units. The rule for them, in `_sum_on_circle`, reads only the
linear form, so the way in which an expression is bracketed never matters.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from upea.arrays import Floats
from upea.errors import InputError
from upea.formatting import (
    MIN_SHOWN_ALLOWANCE,
    UNITS,
    Tabulated,
    interval_ends,
    interval_name,
    value_with_unit,
)
from upea.inference.circle import circular_distance, wrap
from upea.records.record import Record

_SHARED_SEED = (
    "Two of the runs in this sum share a seed, so their errors may be correlated, and the error of "
    "the sum may be larger than stated. Give each run a different seed."
)
_ACROSS_THE_WRAP = (
    "The phases in this sum lie on both sides of the point where the circle wraps, and their "
    "factors differ, so each was taken as it is printed. If you meant a weighted mean, use factors "
    "that add up to 1, and convert the unit of its value afterwards."
)
# Factors that differ by less than this share of the largest count as equal.
_SAME_FACTOR = 1e-9


class Measured(NamedTuple):
    """One measurement that can enter a sum, in the user's units.

    Attributes:
        value: The estimate.
        stderr: Its statistical standard error.
        below: How far its statistical interval extends below `value`.
        above: How far that interval extends above `value`.
        systematic: The bound on its systematic error, which `below` and `above` leave out.
        warnings: Its warnings, which every sum inherits.
        record: Its data, which shows whether two measurements are independent.
    """

    value: float
    stderr: float
    below: float
    above: float
    systematic: float
    warnings: tuple[str, ...]
    record: Record

    @classmethod
    def of(cls, result: Any, systematic: float, warnings: tuple[str, ...], record: Record) -> Self:
        """Return the measurement of a result that has a `value`, a `stderr` and an `interval`.

        The result's interval includes `systematic` at each end, so that is taken off again.
        """
        below, above = (max(abs(end - result.value) - systematic, 0) for end in result.interval)
        return cls(result.value, result.stderr, below, above, systematic, warnings, record)


# The pairs (a_i, x_i) of a linear form.
Terms = tuple[tuple[float, Measured], ...]


class Arithmetic:
    """A mixin that lets results be added, subtracted, and multiplied or divided by a number."""

    # This makes a NumPy scalar defer to `__rmul__` and `__radd__` here.
    __array_ufunc__ = None

    @property
    def _linear_form(self) -> tuple[Terms, float]:
        """This result as c + Σ a_i·x_i: the pairs (a_i, x_i), and the constant c."""
        raise NotImplementedError

    def __add__(self, other: Arithmetic | float) -> Combination:
        if not isinstance(other, Arithmetic | Real):
            return NotImplemented
        terms, constant = self._linear_form
        if isinstance(other, Arithmetic):
            other_terms, other_constant = other._linear_form
            return _combined(terms + other_terms, constant + other_constant)
        return _combined(terms, constant + float(other))

    def __mul__(self, factor: float) -> Combination:
        if not isinstance(factor, Real):
            return NotImplemented
        terms, constant = self._linear_form
        scaled = tuple((factor * coefficient, measured) for coefficient, measured in terms)
        return _combined(scaled, factor * constant)

    def __sub__(self, other: Arithmetic | float) -> Combination:
        return self + -1 * other

    def __rsub__(self, other: float) -> Combination:
        return -self + other

    def __neg__(self) -> Combination:
        return self * -1

    def __truediv__(self, divisor: float) -> Combination:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True, repr=False)
class Combination(Arithmetic, Tabulated):
    """A sum, difference or multiple of estimates or of their levels, with its errors.

    Expressions such as `a - b` and `2 * a` give one, and it can enter further expressions. A term
    that appears twice counts as one measurement, so `a - a` has no error. A difference or a mean of
    phases or of angles is taken the short way around the circle.

    Attributes:
        value: This is the value of the expression.
        stderr: This is its statistical standard error. Those of the terms add in quadrature.
        interval: This pair (low, high) is the confidence interval. It includes `systematic_error`.
        systematic_error: This is the part of the error that more shots would not reduce. Those of
            the terms add linearly, because they may be correlated.
        confidence: This is the confidence level of `interval`, which all the terms share.
        warnings: These are the warnings of all the terms, and any about combining them.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    systematic_error: float
    confidence: float
    warnings: tuple[str, ...]
    _terms: Terms
    _constant: float

    @property
    def _linear_form(self) -> tuple[Terms, float]:
        return self._terms, self._constant

    @property
    def _unit(self) -> str | None:
        """The unit that all terms share, or None if their factors may have converted it."""
        units = {UNITS.get(measured.record.quantity.kind) for _, measured in self._terms}
        factors = [factor for factor, _ in self._terms]
        is_sum = all(abs(factor) == 1 for factor in factors)
        is_mean = math.isclose(sum(factors), 1)
        return units.pop() if len(units) == 1 and (is_sum or is_mean) else None

    def _shown_rows(self) -> list[tuple[str, str]]:
        rows = [
            ("value", value_with_unit(self.value, self.stderr, self._unit)),
            (interval_name(self.confidence), interval_ends(self.interval, self.stderr)),
        ]
        if self.systematic_error > MIN_SHOWN_ALLOWANCE * self.stderr:
            size = f"{self.systematic_error:.2g}"
            rows.append(("systematic error", f"{size}, included in the interval"))
        return [*rows, *(("warning", text) for text in self.warnings)]


def _combined(terms: Terms, constant: float) -> Combination:
    """Return the value, the errors and the warnings of `constant` + Σ factor·measurement."""
    if not np.isfinite([constant, *(factor for factor, _ in terms)]).all():
        raise InputError(
            "an estimate cannot be combined with infinity or NaN. Check that every factor and "
            "constant in the expression is finite"
        )
    terms = _collected(terms)
    measurements = [measured for _, measured in terms]
    warnings = [text for measured in measurements for text in measured.warnings]
    for (first_factor, first), (second_factor, second) in itertools.combinations(terms, 2):
        _check_combinable(first.record, second.record)
        # Positively correlated errors add up only if the two factors have the same sign.
        if first_factor * second_factor > 0 and _share_randomness(first.record, second.record):
            warnings.append(_SHARED_SEED)

    factors = np.array([factor for factor, _ in terms], float)
    values, stderrs, below, above, systematics = np.array(
        [(x.value, x.stderr, x.below, x.above, x.systematic) for x in measurements]
    ).T
    record = measurements[0].record
    if record.quantity.mapping == "turns":
        full_turn = record.quantity.scale
        is_used = factors != 0
        turns = _sum_on_circle(factors[is_used], values[is_used] / full_turn, warnings)
        value = full_turn * turns + constant
    else:
        value = float(factors @ values + constant)
    systematic = float(np.abs(factors) @ systematics)
    # A negative factor swaps the two sides of a measurement's interval.
    total_below = math.hypot(*factors * np.where(factors > 0, below, above))
    total_above = math.hypot(*factors * np.where(factors > 0, above, below))
    return Combination(
        value=value,
        stderr=math.hypot(*factors * stderrs),
        interval=(value - total_below - systematic, value + total_above + systematic),
        systematic_error=systematic,
        confidence=record.analysis.confidence,
        warnings=tuple(dict.fromkeys(warnings)),
        _terms=terms,
        _constant=constant,
    )


def _collected(terms: Terms) -> Terms:
    """Return the terms with each measurement listed once, and the factors of its repeats summed."""
    collected: list[tuple[float, Measured]] = []
    for factor, measured in terms:
        earlier_factor = 0.0
        for index, (_, earlier) in enumerate(collected):
            if earlier == measured:
                earlier_factor, _ = collected.pop(index)
                break
        collected.append((factor + earlier_factor, measured))
    return tuple(collected)


def _sum_on_circle(factors: Floats, phases: Floats, warnings: list[str]) -> float:
    """Return Σ factors·phases, for phases in turns and factors other than 0.

    - A difference, whose factors add up to 0, goes the short way round the circle.
    - So does a mean, which lies in [0, 1).
    - A sum whose factors are all ±1 is a phase itself, and is wrapped into [0, 1).
    - A multiple of one of those is that multiple of its value. Since k·(a + b) is also 2k times the
      mean, it is taken as that.
    - Anything else, such as a multiple of one phase, is ordinary arithmetic. If that may not be
      what was meant, a text is appended to `warnings`.
    """
    plain = float(factors @ phases)
    if len(phases) < 2:
        return plain
    size, total = float(np.abs(factors).max()), float(factors.sum())
    have_one_size = np.ptp(np.abs(factors)) < _SAME_FACTOR * size
    have_one_sign = abs(np.sign(factors).sum()) == len(factors)
    # The same sum, with each phase moved to within half a turn of the first.
    nearby_phases = phases[0] + circular_distance(phases, phases[0])
    short_way = float(factors @ nearby_phases)

    if abs(total) < _SAME_FACTOR * size:
        return size * float(circular_distance(plain / size)) if have_one_size else short_way
    if have_one_size and (not have_one_sign or abs(size - 1) < _SAME_FACTOR):
        signed_size = math.copysign(size, total)
        return signed_size * float(wrap(plain / signed_size))
    if have_one_sign and (have_one_size or abs(abs(total) - 1) < _SAME_FACTOR):
        return total * float(wrap(short_way / total))
    if have_one_sign and np.rint(nearby_phases - phases).any():
        warnings.append(_ACROSS_THE_WRAP)
    return plain


def _check_combinable(first: Record, second: Record) -> None:
    """Raise `InputError` unless results from these records are compatible and independent."""
    kinds = first.quantity.kind, second.quantity.kind
    if "turns" in (first.quantity.mapping, second.quantity.mapping) and kinds[0] != kinds[1]:
        raise InputError(
            f"estimates of the kinds {kinds[0]} and {kinds[1]} cannot be added, because a phase or "
            "an angle lies on a circle and combines only with its own kind. Calculate with their "
            "value and stderr attributes instead"
        )
    if first.analysis.confidence != second.analysis.confidence:
        raise InputError(
            "these estimates have intervals of different confidences, so they cannot be combined. "
            "Analyze both records with the same confidence"
        )
    is_same_problem = first.quantity.has_problem_of(second.quantity)
    if is_same_problem and (first.counts == second.counts or _share_randomness(first, second)):
        raise InputError(
            "these two results share their shots, so their errors are not independent and cannot "
            "be combined. Take each from a separate run with a different seed. For the difference "
            "of two energy levels, use estimate_gap"
        )


def _share_randomness(first: Record, second: Record) -> bool:
    """Return whether the records have a local run's backend and seed, or a job, in common."""
    return bool(_random_sources(first) & _random_sources(second))


def _random_sources(record: Record) -> set[tuple[str, str]]:
    """Return keys that identify where the randomness of a record's shots came from.

    A local run is identified by its backend and seed. A remote device's shots do not depend on the
    seed, so those are identified by the tags of their jobs.
    """
    local = {(run.backend, run.seed) for run in record.runs if run.seed and not run.remote}
    return local | {("job", job.tag) for job in record.jobs}
