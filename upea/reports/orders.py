"""The result of order finding, and how it follows from the record of a run.

The order of a base modulo N is the smallest r > 0 for which base^r = 1 modulo N. Each shot gives a
phase near s/r, and continued fractions turn that phase into a denominator that divides r.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from upea.errors import ExecutionError
from upea.formatting import counted
from upea.inference.number_theory import denominator_of, divisor_from, order_from_denominators
from upea.records.record import Record
from upea.reports.text import Summarised, describe_cost

# The number of evenly spaced phases from which the success rate of random outcomes is computed.
_CHANCE_GRID_POINTS = 4096
# By how many standard deviations a noisy run must beat random outcomes, by the usual convention.
_SIGMAS_ABOVE_CHANCE = 3
_NO_BETTER_THAN_CHANCE = (
    "The order is correct, as it was checked classically. But random outcomes would have given it "
    "about as often as the measured ones did, so this run is no evidence of a quantum "
    "computation. To get such evidence, use a backend with less noise, or more shots."
)


@dataclass(frozen=True, repr=False)
class Order(Summarised):
    """The result of `find_order`.

    Attributes:
        base: This is the number whose order was found.
        modulus: This is the modulus of the arithmetic.
        order: This is the smallest r > 0 for which base^r = 1 modulo the modulus. It was checked
            classically.
        success_rate: This is the fraction of the shots that gave the order by themselves, without
            help from other shots.
        records: This tuple has the `Record` of the run.
        warnings: These sentences say what to know before relying on the result. There may be none.
    """

    base: int
    modulus: int
    order: int
    success_rate: float
    records: tuple[Record, ...]
    warnings: tuple[str, ...]

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs.
        """
        record = self.records[0]
        run = record.runs[0]
        rows = [
            (
                "order",
                f"{self.order}, the smallest r for which {self.base}^r = 1 modulo {self.modulus}",
            ),
            (
                "run",
                f"{counted(record.bits, 'bit')}, {counted(record.shots, 'shot')} on {run.backend}",
            ),
            ("single shots", f"{self.success_rate:.0%} gave the order by themselves"),
            ("one shot", describe_cost(run.cost)),
        ]
        if divisor := divisor_from(self.order, self.base, self.modulus):
            rows.insert(1, ("factors", f"{self.modulus} = {divisor} × {self.modulus // divisor}"))
        if run.simulated:
            rows.append(("simulated", run.simulated))
        return rows


def order_of(record: Record, warnings: list[str]) -> Order:
    """Return the order that a run of order finding shows, with the `warnings` of that run."""
    assert record.quantity.order_of is not None
    base, modulus = record.quantity.order_of
    denominators = Counter[int]()
    for phase, count in zip(record.estimates().tolist(), record.counts.count.tolist(), strict=True):
        denominators[denominator_of(phase, modulus)] += count
    order = order_from_denominators(denominators, base, modulus)
    if order is None:
        raise ExecutionError(
            f"The order was not found: none of the candidates r from these {record.shots} shots "
            "passed the classical check that base^r is 1. Use more shots or bits, or a backend "
            "with less noise."
        )
    shots = denominators.total()
    successes = denominators[order]
    if not record.noiseless and not _beats_chance(successes, shots, order, modulus):
        warnings = [*warnings, _NO_BETTER_THAN_CHANCE]
    return Order(
        base=base,
        modulus=modulus,
        order=order,
        success_rate=successes / shots,
        records=(record,),
        warnings=tuple(warnings),
    )


def _beats_chance(successes: int, shots: int, order: int, modulus: int) -> bool:
    """Return whether clearly more shots gave the order than uniformly random phases would.

    `successes` is the number of shots whose denominator was the order. For random phases that
    number is roughly Poisson, so its standard deviation is the square root of its mean.
    """
    phases = (np.arange(_CHANCE_GRID_POINTS) + 0.5) / _CHANCE_GRID_POINTS
    chance = np.mean([denominator_of(phase, modulus) == order for phase in phases.tolist()])
    expected = shots * float(chance)
    return successes >= expected + _SIGMAS_ABOVE_CHANCE * math.sqrt(expected)
