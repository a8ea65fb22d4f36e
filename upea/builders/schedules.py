"""Choose a ladder's powers, and the shots of each.

A ladder runs U^k for many powers k, and its *depth* is the largest. A shot's information grows as
k², so most shots belong in a *band* of powers near the depth. But a deep power alone leaves
*aliases*: distant phases that give the same outcomes. A *guard* of lower powers, called *rungs*,
has just enough shots to exclude those.
"""

import bisect
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats, Ints, Rng
from upea.errors import InputError
from upea.options import DEFAULT_SHOTS, MAX_SHOTS, Choices

MAX_DEPTH = 2**20
# Keeps rounding errors from moving a whole number to the next.
_EPSILON = 1e-9

# The numbers below are empirical. Each was tuned in simulations for the least error at a budget.

# For Grover's steps: the ratio between rungs, the shots on the top rung, and the further shots on
# each rung below it.
_RATIO = 1.15
_FIRST_SHOTS = 0.75
_MORE_SHOTS = 0.09
# An alias costs more beside a small error, but its chance falls exponentially with the guard's
# shots. So those grow by this much for each factor e by which the budget exceeds their cost.
_GUARD_GROWTH = 0.6
# One power alone would be biased wherever its chance nears 0 or 1, so the top is a band. It maps
# each power, as a share of the depth, to its share of the shots.
_BAND = {1.0: 0.47, 0.88: 0.23, 0.76: 0.16, 0.65: 0.14}
# From this depth on, there are enough whole numbers to draw that many powers of the band at random.
_RANDOM_FROM = 16
_RANDOM_POWERS = 8
# Under noise each rung is a circuit to transpile, so they are further apart. They also measure the
# decay, for which they get this share of the shots that are left.
_NOISY_RATIO = 1.6
_NOISY_GUARD_SHARE = 0.3

# For Hadamard tests: with fewer rungs than this in each octave, 4 levels could pass for others.
_POWERS_AN_OCTAVE = 2.5
# The band's lowest power as a share of the depth, and its share of the shots beside the smallest
# guard. Each is given without and with noise.
_BAND_START = {False: 0.8, True: 0.65}
_BAND_SHARE = {False: 0.55, True: 0.7}
# The guard's share of the shots is the least, plus some for each octave, up to the most.
_LEAST_GUARD_SHARE = 0.04
_GUARD_SHARE_AN_OCTAVE = 0.02
_MOST_GUARD_SHARE = 0.3
# The powers between the guard and the band get at least this share.
_LEAST_MIDDLE_SHARE = 0.1

# For the slope of a phase against the repeats of a gate: the band (as `_BAND`), the top of the
# guard as a share of the depth, and the ratio between rungs.
_SLOPE_BAND = {0.62: 0.24, 1.0: 0.48}
_SLOPE_GUARD = 0.24
_SLOPE_RATIO = 3.2
# This share of the shots only fixes the line's constant, which powers of both signs do themselves.
_ANCHOR_SHARE = 0.15
# At the depth, the signal has fallen by the factor exp(-this).
_DECAY_AT_DEPTH = 1.3
# Unasked, no more gates are repeated. Drift would soon undo the gain, and requests grow large.
MAX_REPEATS = 600


@dataclass(frozen=True)
class Budget:
    """What a run may spend: an `amount` of calls of U if `in_calls`, or else of shots."""

    amount: int
    in_calls: bool

    @classmethod
    def of(cls, choices: Choices) -> Self:
        return cls(choices.calls or choices.shots or DEFAULT_SHOTS, bool(choices.calls))

    def prices(self, powers: Ints) -> Ints:
        """Return what a shot at each power takes from the budget."""
        return powers if self.in_calls else np.ones_like(powers)


def check_shots(shots: Floats) -> None:
    """Refuse a budget of calls that would take too many shots."""
    if shots.sum() > MAX_SHOTS:
        raise InputError(
            f"spending that many calls would take more than {MAX_SHOTS:,} shots: allow a greater "
            "depth, or give fewer calls"
        )


def affordable_depth(budget: Budget, most: int) -> int:
    """Return the greatest depth up to `most` at which the budget pays for Grover's guard."""

    def cost(depth: int) -> int:
        powers, shots = _guard(depth)
        return int(budget.prices(powers) @ shots)

    return max(1, bisect.bisect_right(range(1, most + 1), budget.amount, key=cost))


def schedule(budget: Budget, depth: int, rng: Rng, *, noisy: bool) -> tuple[Ints, Floats]:
    """Return rising numbers of Grover steps, and shots for each that use up the budget.

    The guard is paid for first, and the band gets the rest. The shots need not be whole.
    """
    if not depth:
        return np.zeros(1, np.int64), np.array([float(budget.amount)])
    rungs, least_shots = _guard(depth)
    surplus = budget.amount / float(budget.prices(rungs) @ least_shots)
    growth = min(surplus, 1 + _GUARD_GROWTH * math.log(max(surplus, 1)))
    guard_shots: NDArray[Any] = least_shots * growth
    band, shares = _band(depth, rng)
    if noisy:
        # Move each rung's shots down to the nearest of fewer rungs, which also join the band.
        coarse = np.unique(_rungs(depth, _NOISY_RATIO))
        nearest_below = coarse.searchsorted(rungs, "right") - 1
        guard_shots = np.bincount(nearest_below, guard_shots, len(coarse))
        rungs, band = coarse, np.append(band, coarse)
        rung_shares = np.full(len(coarse), _NOISY_GUARD_SHARE / len(coarse))
        shares = np.append(shares * (1 - _NOISY_GUARD_SHARE), rung_shares)
    remaining = max(0.0, budget.amount - float(budget.prices(rungs) @ guard_shots))
    band_shots = shares * remaining / (budget.prices(band) @ shares)
    powers, index = np.unique(np.append(rungs, band), return_inverse=True)
    return powers, np.bincount(index, np.append(guard_shots, band_shots)).astype(float)


def random_powers(
    budget: Budget, depth: int, count: int, rng: Rng, *, noisy: bool
) -> tuple[Ints, Floats]:
    """Return rising powers for Hadamard tests, and shots for each that use up the budget.

    There are `count` powers in the band, as many in the two octaves below it, and a geometric
    guard down to 1. Powers drawn at random share no alias, and the ripple that a weak second level
    adds to the fit averages out.
    """

    def stratified(low: float, high: float, number: int) -> Floats:
        """Return one uniform draw from each of `number` equal parts of the range."""
        return np.asarray(low + (high - low) * (np.arange(number) + rng.random(number)) / number)

    start = _BAND_START[noisy]
    band = np.append(stratified(start, 1, count)[:-1], 1) * depth
    middle = stratified(start / 4, start, count) * depth
    octaves = math.log2(max(start * depth / 2, 1))
    rungs = max(1, math.ceil(octaves * _POWERS_AN_OCTAVE))
    guard = np.append(1, 2 ** stratified(0, octaves, rungs))

    guard_share = min(_MOST_GUARD_SHARE, _GUARD_SHARE_AN_OCTAVE * octaves + _LEAST_GUARD_SHARE)
    band_share = min(
        _BAND_SHARE[noisy] * (1 + _LEAST_GUARD_SHARE - guard_share),
        1 - _LEAST_MIDDLE_SHARE - guard_share,
    )
    groups = (band, band_share), (middle, 1 - guard_share - band_share), (guard, guard_share)
    drawn = np.ceil(np.concatenate([group for group, _ in groups]) - _EPSILON).clip(1, depth)
    drawn_shares = [np.full(len(group), share / len(group)) for group, share in groups]
    powers, index = np.unique(drawn.astype(np.int64), return_inverse=True)
    shares = np.bincount(index, np.concatenate(drawn_shares))
    return powers, np.asarray(shares * budget.amount / (budget.prices(powers) @ shares))


def with_stronger_guard(budget: Budget, powers: Ints, shots: Floats, share: float) -> Floats:
    """Return the shots of each power, after `share` of them is spread evenly over the octaves.

    Each octave of powers doubles the number of aliases, so each needs about the same shots.
    """
    distinct, index, repeats = np.unique(powers, return_inverse=True, return_counts=True)
    # A power stands for the range down to the next lower one, and the lowest for one octave.
    octaves = np.diff(np.log2(distinct + 1), prepend=math.log2(distinct[0] + 1) - 1)
    even = (octaves / repeats)[index] * shots.sum() / octaves.sum()
    mixed, prices = (1 - share) * shots + share * even, budget.prices(powers)
    return np.asarray(mixed * (prices @ shots) / (prices @ mixed))


def slope_depth(decay: float) -> int:
    """Return the best depth for a slope, if each repeat scales the signal by e^-decay."""
    return max(2, round(_DECAY_AT_DEPTH / max(decay, _EPSILON)))


def rungs_for(depth: int) -> int:
    """Return how many shallow powers a slope of that depth needs to exclude its aliases."""
    return 1 + max(1, math.ceil(math.log(_SLOPE_GUARD * depth, _SLOPE_RATIO)))


def slope_ladder(depth: int, rungs: int, *, both_ways: bool = False) -> tuple[Ints, Floats]:
    """Return rising powers for a slope with a free constant, and their shares of the shots.

    `both_ways` says that each power also runs with the opposite sign.
    """
    guard = np.geomspace(1, max(1, _SLOPE_GUARD * depth), rungs)
    powers = np.rint(np.append(guard, np.array(list(_SLOPE_BAND)) * depth)).astype(np.int64)
    top = list(_SLOPE_BAND.values())
    if both_ways:
        top[-1] += _ANCHOR_SHARE
    return powers, np.append(np.full(rungs, (1 - sum(top)) / rungs), top)


def whole_rows(shots: Floats, prices: Ints, amount: int) -> Ints:
    """Round each power's shots to a whole number, at a total cost as near `amount` as fits.

    All are rounded down, and single shots are then added while the amount allows.
    """
    whole = np.floor(shots + _EPSILON).astype(np.int64)
    # A power that would get none comes first, and then the largest remainder.
    order = np.lexsort((-prices, whole - shots, whole > 0))
    for index in [*order, *np.argsort(-prices, kind="stable")]:
        is_wanted = prices[index] or whole[index] < shots[index]
        if is_wanted and whole @ prices + prices[index] <= amount:
            whole[index] += 1
    return whole


def equal_rows(
    budget: Budget, powers: Ints, shots: Floats, rows: int, least: int = 1
) -> tuple[Ints, Ints]:
    """Cut the powers' shots into about `rows` rows, and return each row's power index and shots.

    A job gives all its rows the same shots, so the rows are made equal. A remainder gets one more.
    The other rows have at least `least` shots.
    """
    each = max(least, int(shots.sum()) // max(rows, 1))
    if not budget.in_calls:  # prefer a slightly smaller size that leaves no remainder
        sizes_to_try = range(each, max(each // 8, least - 1), -1)
        each = next((n for n in sizes_to_try if budget.amount % n == 0), each)
    counts = whole_rows(shots / each, budget.prices(powers), budget.amount // each)
    index, sizes = np.arange(len(powers)).repeat(counts), np.full(counts.sum(), each)
    if not budget.in_calls and budget.amount % each:
        return np.append(index, index[-1]), np.append(sizes, budget.amount % each)
    return index, sizes


def _rungs(depth: int, ratio: float) -> Ints:
    """Return powers k from the depth down to 0, whose frequencies 2k + 1 fall by that ratio.

    Rounding makes the lowest ones repeat.
    """
    steps = np.arange(int(math.log(2 * depth + 1, ratio)) + 1)
    return np.append(np.rint(((2 * depth + 1) / ratio**steps - 1) / 2), 0).astype(np.int64)


def _guard(depth: int) -> tuple[Ints, Floats]:
    """Return the rising powers of Grover's guard, and the fewest shots that each one needs."""
    powers, index = np.unique(_rungs(depth, _RATIO), return_inverse=True)
    shots = np.rint(_FIRST_SHOTS + _MORE_SHOTS * np.arange(len(index)))
    return powers, np.bincount(index, shots).astype(float)


def _band(depth: int, rng: Rng) -> tuple[Ints, Floats]:
    """Return the deep powers of Grover's ladder, the deepest first, and their shares of shots."""
    heights, shares = np.array(list(_BAND)), np.array(list(_BAND.values()))
    if depth >= _RANDOM_FROM:
        drops = (np.arange(_RANDOM_POWERS) + rng.random(_RANDOM_POWERS)) / _RANDOM_POWERS
        heights = 1 - (1 - heights[-1]) * np.append(0, drops[1:]) ** 2
        shares = np.full(_RANDOM_POWERS, 1 / _RANDOM_POWERS)
    nearest = np.rint(((2 * depth + 1) * heights - 1) / 2).astype(np.int64)
    if depth < _RANDOM_FROM:  # the two deepest must differ, even on a short ladder
        nearest[1:] = np.minimum(nearest[1:], depth - 1)
    return nearest, shares
