"""The classical parts of Shor's algorithm.

The order of a base modulo N is the smallest r > 0 for which base^r = 1 modulo N. Each shot of order
finding gives a phase near s/r, for a random whole number s. This file recovers r from such phases,
and splits the numbers that need no order finding: even numbers, perfect powers and primes.
"""

import math
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

# The first 13 primes. With these bases, the Miller-Rabin test is exact below 3·10^24.
_MILLER_RABIN_BASES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)
# Only numbers of up to so many bits are tested for primality. 2^80 ≈ 1.2·10^24 is in that range.
_MAX_PRIME_BITS = 80
# Only roots of up to so many bits are looked for. A root is computed in floating point, whose 53
# bits leave enough margin for a root of this size to round to the right integer.
_MAX_ROOT_BITS = 40


def denominator_of(phase: float, modulus: int) -> int:
    """Return the denominator of the fraction nearest to the phase, among those below the modulus.

    This is the continued-fraction step. For a phase close enough to s/r, it gives r/gcd(s, r).
    """
    return Fraction(phase).limit_denominator(modulus - 1).denominator


def order_from_denominators(denominators: Counter[int], base: int, modulus: int) -> int | None:
    """Return the order of the base, or None if the measured denominators do not reveal it.

    `denominators` counts the shots that gave each denominator. A correct denominator divides the
    order, so the candidates are the least common multiples of sets of denominators. The most
    frequent denominators are included first, until a candidate c has base^c = 1. A wrong
    denominator can make that candidate a multiple of the order, so it is then reduced.
    """
    candidates = {1}
    for denominator, _ in denominators.most_common():
        multiples = {math.lcm(candidate, denominator) for candidate in candidates}
        # An order is always less than the modulus.
        candidates |= {multiple for multiple in multiples if multiple < modulus}
        confirmed = [candidate for candidate in candidates if pow(base, candidate, modulus) == 1]
        if confirmed:
            return _reduce_to_order(min(confirmed), base, modulus)
    return None


def divisor_from(order: int, base: int, modulus: int) -> int | None:
    """Return the proper divisor gcd(base^(r/2) - 1, modulus) that an even order r may give."""
    divisor = math.gcd(pow(base, order // 2, modulus) - 1, modulus)
    return divisor if order % 2 == 0 and 1 < divisor < modulus else None


def _reduce_to_order(multiple: int, base: int, modulus: int) -> int:
    """Return the order of the base, given a multiple of it, by dividing out surplus primes."""
    order = multiple
    for prime in _distinct_prime_factors(multiple):
        while order % prime == 0 and pow(base, order // prime, modulus) == 1:
            order //= prime
    return order


def _distinct_prime_factors(number: int) -> set[int]:
    """Return the primes that divide a small number, by trial division."""
    if number <= 1:
        return set()
    divisors = (trial for trial in range(2, math.isqrt(number) + 1) if number % trial == 0)
    smallest_prime = next(divisors, number)
    return {smallest_prime} | _distinct_prime_factors(number // smallest_prime)


class ClassicalSplit(NamedTuple):
    """The `parts` whose product is a number, and why: "even", "prime", or a power such as "3^4".

    A prime has a single part. In the other cases a part need not be prime.
    """

    parts: list[int]
    reason: str


def split_classically(number: int) -> ClassicalSplit | None:
    """Split a number that is even, a perfect power or a prime. Return None for any other number.

    The number must be at least 2. Primes and roots that are too large to recognise also give None.
    """
    twos = _factors_of_two(number)
    if twos and number > 2:
        parts = [2] * twos
        odd_part = number >> twos
        if odd_part > 1:
            parts.append(odd_part)
        return ClassicalSplit(parts, "even")
    bits = number.bit_length()
    smallest_exponent = max(2, math.ceil(bits / _MAX_ROOT_BITS))
    for exponent in range(smallest_exponent, bits):
        root = round(2 ** (math.log2(number) / exponent))
        if root**exponent == number:
            return ClassicalSplit([root] * exponent, f"{root}^{exponent}")
    if bits <= _MAX_PRIME_BITS and _is_prime(number):
        return ClassicalSplit([number], "prime")
    return None


def _factors_of_two(number: int) -> int:
    """Return how many times 2 divides a positive number."""
    lowest_set_bit = number & -number
    return lowest_set_bit.bit_length() - 1


def _is_prime(number: int) -> bool:
    """Return whether 2 or an odd number n ≥ 3 is prime, by the Miller-Rabin test.

    Write n - 1 = d·2^s with d odd. If n is prime, then modulo n every base x has x^d = 1, or
    x^(d·2^j) = -1 for some j from 0 to s - 1.
    """
    if number in _MILLER_RABIN_BASES:
        return True
    twos = _factors_of_two(number - 1)
    odd_part = (number - 1) >> twos
    for base in _MILLER_RABIN_BASES:
        powers = [pow(base, odd_part << j, number) for j in range(twos)]
        if powers[0] != 1 and number - 1 not in powers:
            return False
    return True
