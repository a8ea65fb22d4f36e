"""Shor's algorithm: order finding by phase estimation, and factoring by order finding.

The order of a base modulo N is the smallest r > 0 for which base^r = 1 modulo N. Multiplication by
the base modulo N is a unitary whose eigenphases are s/r. Each shot of phase estimation on the state
|1⟩ gives one of them, and continued fractions turn that phase into a denominator that divides r.
If r is even, gcd(base^(r/2) - 1, N) is likely to be a factor of N.

A record holds a run's settings and measured counts. The shortcut is a noiseless simulation that
evaluates the modular arithmetic directly, in place of running the circuit's gates.
"""

import itertools
import math
import operator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import numpy as np
from qiskit import QuantumCircuit

from upea.analysis import conclude
from upea.builders.cost import t_count_of_rotations
from upea.errors import ExecutionError, InputError, TooLargeError, excerpt
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.modular import Multiplication
from upea.execution.base import Runner
from upea.execution.choose import choose_runner
from upea.experiment import Experiment
from upea.inference.number_theory import divisor_from, split_classically
from upea.options import Choices, Options, checked
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.schema import MAX_BITS, Cost, Quantity
from upea.reports.orders import Order
from upea.reports.results import Preview
from upea.reports.text import Summarised
from upea.synthesis.modular import multiplier_gates, rotation_of

# Continued fractions need twice as many phase bits as the modulus has, and a record holds outcomes
# of at most MAX_BITS bits.
MAX_MODULUS_BITS = MAX_BITS // 2
# The largest number that is accepted at all, for a dry run or a classical split. The limit is a
# choice, which covers the usual sizes of RSA keys.
MAX_PREVIEWED_BITS = 2**13
# The default shots, without and with noise. Both are empirical choices. A few correct shots reveal
# the order, so the rest only make failure rare, and under noise most shots may be wrong.
_NOISELESS_SHOTS = 24
_NOISY_SHOTS = 256
# Order finding reads single shots of a counting register, and fits no value. So it takes neither
# the options of a ladder (circuits with no such register), nor those that size or shape a fit.
_INAPPLICABLE_OPTIONS = (
    "ladder",
    "depth",
    "calls",
    "precision",
    "qpu_seconds",
    "extend",
    "estimator",
    "correction",
    "confidence",
)
# An angle in radians that is no simple fraction of π, so that its T count is that of a typical one.
_GENERIC_ANGLE = 1.0
# Each base gives a factor with a probability of at least 1/2, so 20 bases all fail with a
# probability below one in a million.
_MAX_BASES = 20
# Bases are drawn from at most so many numbers. That covers every modulus that can be run, and
# avoids shuffling a huge list for a modulus that `find_order` is about to refuse.
_MAX_BASE_CANDIDATES = 2**16


class _OrderProblem(Problem):
    """Phase estimation of multiplication by the base modulo the modulus, on the state |1⟩.

    For an n-bit modulus the multiplier needs n + 2 work qubits. It needs none if the modulus is
    2^n - 1 and the base is ±2^k, since multiplying then only rotates and flips the bits.
    """

    # What to suggest to the user when the circuit is too long for a device.
    smaller = "a modulus of the form 2^n - 1, such as 15"

    def __init__(self, base: int, modulus: int) -> None:
        super().__init__([])
        one = QuantumCircuit(modulus.bit_length())
        one.x(0)
        self._evolution = Multiplication(
            state=one,
            quantity=Quantity(
                fingerprint=fingerprint("order", base, modulus), order_of=(base, modulus)
            ),
            powers="arithmetic",
            work_qubits=0 if rotation_of(base, modulus) else one.num_qubits + 2,
            base=base,
            modulus=modulus,
        )

    def evolution(self, context: RunContext) -> Evolution:
        return self._evolution


def find_order(base: int, modulus: int, **options: Unpack[Options]) -> Order:
    """Find the smallest r > 0 for which base^r is 1 modulo the modulus.

    Args:
        base: A whole number that shares no factor with the modulus.
        modulus: A whole number that is at least 3 and has at most 16 bits.
        options: Those of `Options` that a counting register takes, such as `shots` or `backend`.

    Returns:
        A result with the `order`, which has been checked classically, and the run's `records`.

    Example:
        >>> upea.find_order(2, 21, seed=1).order
        6
    """
    base, modulus = _checked_base_and_modulus(base, modulus)
    if modulus.bit_length() > MAX_MODULUS_BITS:
        raise TooLargeError(
            f"the modulus has {modulus.bit_length()} bits, but order finding can run with at most "
            f"{MAX_MODULUS_BITS}. Use a smaller number, or get the cost of this one from a dry run "
            "(--dry-run, or upea.preview_order)"
        )
    order: Any = conclude(_order_experiment(base, modulus, options).run())
    assert isinstance(order, Order)
    return order


def preview_order(
    base: int, modulus: int, *, t_count: bool = False, **options: Unpack[Options]
) -> Preview:
    """Return what `find_order` would cost, even for a modulus too large to run. Nothing runs.

    Args:
        base: As for `find_order`.
        modulus: As for `find_order`, but it may have up to 8,192 bits.
        t_count: Whether to count the T gates too.
        options: As for `find_order`.

    Returns:
        The dry run. For a modulus of more than 16 bits its cost comes from a formula, which
        assumes one reused counting qubit, and a device on which every pair of qubits is coupled.

    Example:
        >>> upea.preview_order(2, 2**64 + 1).cost.qubits
        133
    """
    base, modulus = _checked_base_and_modulus(base, modulus)
    modulus_bits = modulus.bit_length()
    if modulus_bits <= MAX_MODULUS_BITS:
        # Only a multiplier that merely rotates the bits is short enough to synthesise in full.
        is_short = bool(rotation_of(base, modulus))
        preview = _order_experiment(base, modulus, options).preview(t_count=t_count and is_short)
    else:
        preview = _preview_from_formula(modulus_bits, options)
    # The expected error and the advice are about estimating a phase, which is not the goal here.
    preview = replace(preview, expected_stderr=None, advice=None)
    if t_count and preview.t_count is None:
        # A multiplier consists mostly of controlled phases, each two CX gates and three rotations.
        cx_gates = preview.bits * multiplier_gates(modulus_bits)
        rotations = 3 * cx_gates // 2
        return replace(preview, t_count=t_count_of_rotations(rotations, [_GENERIC_ANGLE]))
    return preview


def _preview_from_formula(modulus_bits: int, options: Options) -> Preview:
    """Return the cost of order finding for an n-bit modulus, without building the circuit.

    This is Beauregard's circuit on 2n + 3 qubits. It has one controlled multiplication for each
    bit of the phase, and by default measures 2n + 1 bits.
    """
    choices, _ = _checked_options(options)
    bits = choices.bits or 2 * modulus_bits + 1
    shots = choices.shots or _NOISELESS_SHOTS
    cost = Cost(
        qubits=2 * modulus_bits + 3,
        two_qubit_gates=bits * multiplier_gates(modulus_bits),
        unitary_calls=bits,
    )
    return Preview(
        backend="none (the cost comes from a formula)",
        bits=bits,
        shots=shots,
        settings=shots,
        cost=cost,
    )


def _checked_integer(value: object, name: str, minimum: int) -> int:
    """Return the argument called `name` as an int, or raise `InputError` if it is unsuitable."""
    if (
        isinstance(value, bool)
        or not hasattr(value, "__index__")
        or operator.index(value) < minimum
    ):
        raise InputError(f"{name} must be a whole number, {minimum} or more, not {excerpt(value)}")
    number = operator.index(value)
    if number.bit_length() > MAX_PREVIEWED_BITS:
        raise InputError(
            f"{name} has {number.bit_length():,} bits, but may have at most "
            f"{MAX_PREVIEWED_BITS:,}: give a smaller number"
        )
    return number


def _checked_base_and_modulus(base: int, modulus: int) -> tuple[int, int]:
    """Check that the base has an order, and return (base reduced by the modulus, modulus)."""
    base = _checked_integer(base, "the base", minimum=1)
    modulus = _checked_integer(modulus, "the modulus", minimum=3)
    common_factor = math.gcd(base, modulus)
    if common_factor > 1:
        raise InputError(
            f"the base shares the factor {common_factor} with the modulus, so it has no order: "
            "choose a base that is coprime to the modulus"
        )
    return base % modulus, modulus


def _checked_options(options: Options) -> tuple[Choices, Runner]:
    """Return the validated options and the runner of their backend.

    Raise `InputError` for an option that order finding has no use for.
    """
    choices = checked(Choices, options)
    inapplicable = choices.model_fields_set.intersection(_INAPPLICABLE_OPTIONS)
    if not inapplicable and not choices.merge:
        # Each power of the unitary is always one multiplication, by a precomputed constant.
        inapplicable = {"merge"}
    if inapplicable:
        raise InputError(
            f"the option {min(inapplicable)} does not apply to order finding or factoring: "
            "leave it out"
        )
    return choices, choose_runner(choices.backend, choices.backends_file, choices.noise_scale)


def _order_experiment(base: int, modulus: int, options: Options) -> Experiment:
    """Return the order-finding experiment, with defaults for the options that the user left out.

    When every gate has to be run, qubits and gates are costly. The default is then the iterative
    circuit, which measures 2n bits for an n-bit modulus by reusing one counting qubit. With the
    shortcut, a whole register costs little. The default is then one more bit, and a sine window
    (an initial state of the register that makes large errors rarer).
    """
    choices, runner = _checked_options(options)
    runs_every_gate = not runner.noiseless or choices.shortcut is False
    can_be_iterative = choices.window in (None, "uniform") and not choices.copies
    iterative = options.get("iterative", runs_every_gate and can_be_iterative)
    bits = 2 * modulus.bit_length()
    if not runs_every_gate:
        bits += 1
    defaults: Options = {
        "bits": min(bits, MAX_BITS),
        "iterative": iterative,
        "verify": False,
        "shots": _NOISELESS_SHOTS if runner.noiseless else _NOISY_SHOTS,
        "window": "uniform" if iterative else "sine",
    }
    return Experiment(_OrderProblem(base, modulus), **defaults | options)


@dataclass(frozen=True, repr=False)
class Factors(Summarised):
    """The result of `factor`.

    Attributes:
        number: This is the number that was factored.
        factors: These are its prime factors in ascending order, each as often as it divides the
            number.
        steps: These are the steps that found the factors. Each is a pair of the word "quantum" or
            "classical" and a description.
        records: This tuple has the `Record` of each run of order finding. It is empty if classical
            steps were enough.
        warnings: These sentences say what to know before relying on the result. There may be none.
    """

    number: int
    factors: tuple[int, ...]
    steps: tuple[tuple[str, str], ...]
    records: tuple[Record, ...]
    warnings: tuple[str, ...]

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs: the factors, and then the steps.
        """
        product = " × ".join(map(str, self.factors))
        return [("factors", f"{self.number} = {product}"), *self.steps]


def factor(number: int, **options: Unpack[Options]) -> Factors:
    """Find a number's prime factors.

    Even numbers, perfect powers and primes are handled classically. Any other number is split by
    order finding, and its parts are then factored in the same way.

    Args:
        number: A whole number, at least 2. A part that needs order finding may have 16 bits.
        options: As for `find_order`, except `out`, since there may be several runs to save.

    Returns:
        A result with the sorted `factors`, the `steps` that found them, and the runs' `records`.

    Example:
        >>> upea.factor(84, seed=1).factors
        (2, 2, 3, 7)
    """
    number = _checked_integer(number, "the number", minimum=2)
    choices, _ = _checked_options(options)
    if choices.out is not None:
        raise InputError(
            "factoring may take several runs, so `out` cannot save it as one record: leave out "
            "`out`, and call save() on each of the result's `records`"
        )
    rng = np.random.default_rng(choices.seed)
    primes: list[int] = []
    steps: list[tuple[str, str]] = []
    orders: list[Order] = []
    unfactored = [number]
    while unfactored:
        part = unfactored.pop()
        classical = split_classically(part)
        if classical is None:
            quantum = _split_by_order_finding(part, rng, options)
            unfactored += [quantum.divisor, part // quantum.divisor]
            orders += quantum.orders
            steps += quantum.steps
        elif classical.reason == "prime":
            primes.append(part)
        else:
            unfactored += classical.parts
            steps.append(("classical", f"{part} is {classical.reason}"))
    if not steps:
        steps.append(("classical", f"{number} is prime"))
    distinct_warnings = dict.fromkeys(text for order in orders for text in order.warnings)
    return Factors(
        number=number,
        factors=tuple(sorted(primes)),
        steps=tuple(steps),
        records=tuple(record for order in orders for record in order.records),
        warnings=tuple(distinct_warnings),
    )


class _QuantumSplit(NamedTuple):
    """A proper divisor, and for each base that was tried, its order and its entry in the steps."""

    divisor: int
    orders: list[Order]
    steps: list[tuple[str, str]]


def _split_by_order_finding(
    number: int, rng: np.random.Generator, options: Options
) -> _QuantumSplit:
    """Find a proper divisor of an odd composite number, from the orders of random bases.

    A base that shares a factor with the number would give that factor at once, but is skipped.
    Such luck is vanishingly rare for a large number, so using it would misrepresent the algorithm.
    """
    # The candidates run from 2 to number - 2, since 1 and -1 never give a factor.
    candidates = 2 + rng.permutation(min(number - 3, _MAX_BASE_CANDIDATES))
    bases = (base for base in candidates.tolist() if math.gcd(base, number) == 1)
    orders: list[Order] = []
    steps: list[tuple[str, str]] = []
    for base in itertools.islice(bases, _MAX_BASES):
        result = find_order(base, number, **options | {"seed": rng})
        orders.append(result)
        text = f"{base} has the order {result.order} modulo {number}"
        if divisor := divisor_from(result.order, base, number):
            steps.append(("quantum", f"{text}, which gives the factor {divisor}"))
            return _QuantumSplit(divisor, orders, steps)
        steps.append(("quantum", f"{text}, which gives no factor"))
    raise ExecutionError(
        f"None of {_MAX_BASES} random bases gave a factor of {number}, which is rare but possible. "
        "Run again with another seed."
    )
