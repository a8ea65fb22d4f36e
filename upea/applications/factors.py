"""Shor's factoring: what is easy is done classically, and the rest by order finding."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from upea.applications.orders import Order, find_order, whole_number
from upea.errors import ExecutionError, InputError
from upea.options import Choices, Options, checked
from upea.records.record import Record
from upea.reports.text import Summarised

# Each base splits a number with a chance of at least a half.
_MAX_BASES = 20
# Miller and Rabin's test with these is certain below 3·10^24.
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)
_MAX_BITS = 80


@dataclass(frozen=True, repr=False)
class Factors(Summarised):
    """A number's prime factors, and the `steps` that found them, each quantum or classical."""

    number: int
    factors: tuple[int, ...]
    steps: tuple[tuple[str, str], ...]
    records: tuple[Record, ...]
    warnings: tuple[str, ...]

    def summary(self) -> list[tuple[str, str]]:
        return [("factors", f"{self.number} = {' × '.join(map(str, self.factors))}"), *self.steps]

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data, without the records."""
        return {name: value for name, value in vars(self).items() if name != "records"}


def factor(number: int, **options: Unpack[Options]) -> Factors:
    """Find a number's prime factors.

    Args:
        number: A whole number from 2. What is left for order finding may have 16 bits.
        options: As for `find_order`, but for `out`, since there may be several runs.

    Returns:
        A result with the sorted `factors`, the `steps` that found them, and the runs' `records`.

    Example:
        >>> upea.factor(84, seed=1).factors
        (2, 2, 3, 7)
    """
    number, given = whole_number(number, "the number", 2), checked(Choices, options)
    if given.out is not None:
        raise InputError("factoring may take several runs, so it has no one record: save `records`")
    rng, pending = np.random.default_rng(given.seed), [number]
    primes, steps, orders = [], list[tuple[str, str]](), list[Order]()
    while pending:
        part = pending.pop()
        if (easy := easy_split(part)) is None:
            divisor = _split(part, rng, options, orders, steps)
            pending += [divisor, part // divisor]
        elif len(easy[0]) == 1:
            primes.append(part)
        else:
            pending += easy[0]
            steps.append(("classical", f"{part} is {easy[1]}"))
    records = tuple(record for each in orders for record in each.records)
    warnings = tuple(dict.fromkeys(text for each in orders for text in each.warnings))
    steps = steps or [("classical", f"{number} is prime")]
    return Factors(number, tuple(sorted(primes)), tuple(steps), records, warnings)


def easy_split(number: int) -> tuple[list[int], str] | None:
    """Return the parts of a number that is even, a power or a prime, and which of those it is."""
    twos = (number & -number).bit_length() - 1
    if twos and number > 2:
        return [2] * twos + [number >> twos] * (number >> twos > 1), "even"
    if number.bit_length() > _MAX_BITS:
        return None
    for power in range(2, number.bit_length()):
        if (root := round(number ** (1 / power))) ** power == number:
            return [root] * power, f"{root}^{power}"
    return ([number], "prime") if _is_prime(number) else None


def _is_prime(number: int) -> bool:
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    powers = ([pow(x, (number - 1) >> n, number) for n in range(1, twos + 1)] for x in _WITNESSES)
    return number in _WITNESSES or all(each[-1] == 1 or number - 1 in each for each in powers)


def _split(
    number: int,
    rng: np.random.Generator,
    options: Options,
    orders: list[Order],
    steps: list[tuple[str, str]],
) -> int:
    """Return a divisor. A base that shares one is passed over: at size, such luck never comes."""
    drawn = (int(each) for each in 2 + rng.permutation(min(number - 3, 2**16)))
    bases = (base for base in drawn if math.gcd(base, number) == 1)
    for base, _ in zip(bases, range(_MAX_BASES), strict=False):
        orders.append(found := find_order(base, number, **options | {"seed": rng}))
        text = f"{base} has the order {found.order} modulo {number}"
        divisor = math.gcd(pow(base, found.order // 2, number) - 1, number)
        if found.order % 2 == 0 and 1 < divisor < number:
            steps.append(("quantum", f"{text}, which gives the factor {divisor}"))
            return divisor
        steps.append(("quantum", f"{text}, which gives no factor"))
    raise ExecutionError(f"None of {_MAX_BASES} bases split {number}. Run again with another seed.")
