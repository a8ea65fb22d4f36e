"""Shor's algorithm: an order from phases s/r and continued fractions, and factors from orders."""

import math
import operator
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Unpack

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.cost import t_count_of_rotations
from upea.errors import ExecutionError, InputError, TooLargeError, excerpt
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.modular import Multiplication
from upea.execution.base import Runner
from upea.execution.choose import choose_runner
from upea.experiment import Experiment
from upea.options import Choices, Options, checked
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.schema import MAX_BITS, Cost, Quantity
from upea.reports.results import Preview
from upea.reports.text import Summarised, describe_cost
from upea.synthesis.modular import multiplier_gates, rotation_of

MAX_MODULUS_BITS, MAX_PREVIEWED_BITS = MAX_BITS // 2, 2**13
_SHOTS, _NOISY_SHOTS = 24, 256
_OF_A_LADDER = ("ladder", "depth", "calls")
_REFUSED = (*_OF_A_LADDER, "precision", "extend", "estimator", "correction", "confidence")
_BY_CHANCE = (
    "Random outcomes would have given the order about as often as these did. The classical check "
    "confirms it, but this run is no evidence of a quantum computation."
)
# Each base splits a number with a chance of at least a half.
_MAX_BASES = 20
# Miller and Rabin's test with these is certain below 3·10^24.
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)
_MAX_BITS = 80


@dataclass(frozen=True, repr=False)
class Order(Summarised):
    """The least r with base^r = 1. `success_rate` is the share of shots that gave it alone."""

    base: int
    modulus: int
    order: int
    success_rate: float
    records: tuple[Record, ...]
    warnings: tuple[str, ...]

    def summary(self) -> list[tuple[str, str]]:
        record, run = self.records[0], self.records[0].runs[0]
        rows = [
            ("order", f"{self.order}, of {self.base} modulo {self.modulus}"),
            ("run", f"{record.bits} bits, {record.shots} shots on {run.backend}"),
            ("single shots", f"{self.success_rate:.0%} gave the order by themselves"),
            ("one shot", describe_cost(run.cost)),
        ]
        return rows + ([("simulated", run.simulated)] if run.simulated else [])


class _OrderProblem(Problem):
    smaller = "a modulus of the form 2^n - 1, such as 15"

    def __init__(self, base: int, modulus: int) -> None:
        super().__init__([])
        one = QuantumCircuit(modulus.bit_length())
        one.x(0)
        self._evolution = Multiplication(
            state=one,
            quantity=Quantity(fingerprint=fingerprint("order", base, modulus)),
            powers="arithmetic",
            work_qubits=0 if rotation_of(base, modulus) else one.num_qubits + 2,
            base=base,
            modulus=modulus,
        )

    def evolution(self, context: RunContext) -> Evolution:
        return self._evolution


def find_order(base: int, modulus: int, **options: Unpack[Options]) -> Order:
    """Find the least r for which base^r is 1 modulo the modulus.

    Args:
        base: A whole number that shares no factor with the modulus.
        modulus: A whole number from 3, of at most 16 bits.
        options: Those of `Options` that a counting register takes, such as `shots` or `backend`.

    Returns:
        A result with the `order`, which has been checked classically, and the run's `records`.

    Example:
        >>> upea.find_order(2, 21, seed=1).order
        6
    """
    base, modulus = _checked(base, modulus)
    if modulus.bit_length() > MAX_MODULUS_BITS:
        raise TooLargeError(
            f"a modulus of {modulus.bit_length()} bits is past the {MAX_MODULUS_BITS} that can be "
            "run. A dry run gives its cost"
        )
    record = _experiment(base, modulus, options).run()
    denominators = Counter[int]()
    for phase, count in zip(record.estimates().tolist(), record.counts.count.tolist(), strict=True):
        denominators[_denominator(phase, modulus)] += count
    if (order := _order_from(denominators, base, modulus)) is None:
        raise ExecutionError(
            f"No least common multiple of the denominators that {record.shots} shots gave passed "
            "the classical check. Use more shots or bits, or a backend with less noise."
        )
    shots, notes = denominators.total(), list(record.runs[0].warnings)
    if not record.noiseless:
        grid = (np.arange(4096) + 0.5) / 4096
        chance = np.mean([_denominator(phase, modulus) == order for phase in grid.tolist()])
        if denominators[order] < shots * chance + 3 * math.sqrt(shots * chance):
            notes.append(_BY_CHANCE)
    return Order(base, modulus, order, denominators[order] / shots, (record,), tuple(notes))


def preview_order(
    base: int, modulus: int, *, t_count: bool = False, **options: Unpack[Options]
) -> Preview:
    """Say what `find_order` would take, for a modulus of any size. Nothing runs.

    Args:
        base: As for `find_order`.
        modulus: It may have up to 8,192 bits.
        t_count: Whether to count the T gates too.
        options: As for `find_order`.

    Returns:
        The dry run. Past 16 bits it is that of one counting qubit, with every pair coupled.

    Example:
        >>> upea.preview_order(2, 2**64 + 1).cost.qubits
        133
    """
    base, modulus = _checked(base, modulus)
    if (size := modulus.bit_length()) <= MAX_MODULUS_BITS:
        is_short = bool(rotation_of(base, modulus))
        found = _experiment(base, modulus, options).preview(t_count=t_count and is_short)
    else:
        given, _ = _chosen(options)
        bits, shots = given.bits or 2 * size + 1, given.shots or _SHOTS
        gates = bits * multiplier_gates(size)
        cost = Cost(qubits=2 * size + 3, two_qubit_gates=gates, unitary_calls=bits)
        found = Preview("no backend that can be run", bits, shots, shots, cost)
    found = replace(found, expected_stderr=None, advice=None)  # which are those of a phase
    if t_count and found.t_count is None:  # each controlled phase is two CX and three rotations
        rotations = 3 * found.bits * multiplier_gates(size) // 2
        return replace(found, t_count=t_count_of_rotations(rotations, [1.0]))
    return found


def whole_number(value: object, name: str, least: int) -> int:
    """Return an argument as an integer, or refuse it."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or operator.index(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {excerpt(value)}")
    if (number := operator.index(value)).bit_length() > MAX_PREVIEWED_BITS:
        raise InputError(f"{name} may have at most {MAX_PREVIEWED_BITS:,} bits")
    return number


def prime_factors(number: int) -> set[int]:
    """Return those of a small number, by trial."""
    divisor = next((n for n in range(2, math.isqrt(number) + 1) if number % n == 0), number)
    return {divisor} | prime_factors(number // divisor) if number > 1 else set()


def _checked(base: int, modulus: int) -> tuple[int, int]:
    base, modulus = whole_number(base, "the base", 1), whole_number(modulus, "the modulus", 3)
    if (shared := math.gcd(base, modulus)) > 1:
        raise InputError(f"the base shares the factor {shared} with the modulus: it has no order")
    return base % modulus, modulus


def _chosen(options: Options) -> tuple[Choices, Runner]:
    given = checked(Choices, options)
    if refused := given.model_fields_set.intersection(_REFUSED) or (not given.merge and {"merge"}):
        raise InputError(f"{min(refused)} does not apply: order finding reads a register's shots")
    return given, choose_runner(given.backend, given.backends_file, given.noise_scale)


def _experiment(base: int, modulus: int, options: Options) -> Experiment:
    """One counting qubit serves where the gates really run. Elsewhere a sine window is free."""
    given, runner = _chosen(options)
    is_whole = not runner.noiseless or given.shortcut is False
    is_plain = given.window in (None, "uniform") and not given.copies
    iterative = options.get("iterative", is_whole and is_plain)
    bits = min(2 * modulus.bit_length() + (not is_whole), MAX_BITS)
    defaults: Options = {"bits": bits, "iterative": iterative, "verify": False}
    defaults["shots"] = _SHOTS if runner.noiseless else _NOISY_SHOTS
    defaults["window"] = "uniform" if iterative else "sine"
    return Experiment(_OrderProblem(base, modulus), **defaults | options)


def _denominator(phase: float, modulus: int) -> int:
    return Fraction(phase).limit_denominator(modulus - 1).denominator


def _order_from(denominators: Counter[int], base: int, modulus: int) -> int | None:
    """Join the likeliest denominators first. A stray one may leave a multiple of the order."""
    multiples = {1}
    for denominator, _ in denominators.most_common():
        multiples |= {x for each in multiples if (x := math.lcm(each, denominator)) < modulus}
        if order := min((x for x in multiples if pow(base, x, modulus) == 1), default=None):
            for prime in prime_factors(order):
                while order % prime == 0 and pow(base, order // prime, modulus) == 1:
                    order //= prime
            return order
    return None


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
    number, given = whole_number(number, "the number", 2), _chosen(options)[0]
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
    # Only roots of up to 40 bits are tried, which a logarithm gives exactly.
    for power in range(max(2, math.ceil(number.bit_length() / 40)), number.bit_length()):
        if (root := round(2 ** (math.log2(number) / power))) ** power == number:
            return [root] * power, f"{root}^{power}"
    return ([number], "prime") if number.bit_length() <= _MAX_BITS and _is_prime(number) else None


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
