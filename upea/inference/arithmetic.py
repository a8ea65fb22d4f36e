"""Sums, differences and multiples of estimates, with their errors."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from upea.errors import InputError
from upea.inference.circle import circular_distance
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
    def of(
        cls, result: Any, systematic: float, warnings: tuple[str, ...], record: Record
    ) -> Measured:
        below, above = (abs(end - result.value) - systematic for end in result.interval)
        return cls(
            result.value, result.stderr, max(below, 0), max(above, 0), systematic, warnings, record
        )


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
    factors, quantity = (
        np.array([factor for factor, _ in terms], float),
        terms[0][1].record.quantity,
    )
    values, stderrs, below, above, systematics = np.array([each[:5] for _, each in terms]).T
    value = float(factors @ values + constant)
    if quantity.mapping == "turns":
        turn = quantity.scale
        if not np.any(
            factors % 1
        ):  # a difference goes the short way round, and a sum stays on the circle
            value = value % turn if factors.sum() else turn * float(circular_distance(value / turn))
        elif len(terms) > 1:  # as in a mean, for which they must lie on one side of the cut
            nearby = values[0] + turn * circular_distance(values / turn, values[0] / turn)
            value = float(factors @ nearby + constant)
    systematic = float(np.abs(factors) @ systematics)
    down, up = (
        math.hypot(*factors * np.where(factors > 0, x, y))
        for x, y in ((below, above), (above, below))
    )
    return Combination(
        value,
        math.hypot(*factors * stderrs),
        (value - down - systematic, value + up + systematic),
        systematic,
        terms[0][1].record.analysis.confidence,
        tuple(dict.fromkeys(warnings)),
        tuple(terms),
        constant,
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
