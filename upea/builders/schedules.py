"""Choose a ladder's powers, and the shots of each.

A shot's information grows as the square of its power, so most belong near the deepest. The others
are a guard, which is just enough to exclude aliases.
"""

import bisect
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats, Ints, Rng
from upea.options import DEFAULT_SHOTS, Choices

MAX_DEPTH = 2**20
# Found by simulation: the guard's spacing, the shots on its first rung, and more for each below.
_RATIO, _FIRST_SHOTS, _MORE_SHOTS = 1.15, 0.75, 0.09
# An alias costs more beside a small error, but its chance falls exponentially with the guard.
_GUARD_GROWTH = 0.6
# One power alone would be biased wherever its chance nears 0 or 1, so the top is a band.
_BAND = {1.0: 0.47, 0.88: 0.23, 0.76: 0.16, 0.65: 0.14}
# From this depth on, there are enough whole numbers to draw the band from.
_RANDOM_FROM, _RANDOM_POWERS = 16, 8
# Under noise the shallow powers also measure the decay, and each is a circuit to transpile.
_NOISY_RATIO, _NOISY_GUARD_SHARE = 1.6, 0.3
# In simulations, fewer Hadamard powers than this in each doubling let 4 levels pass for others.
_POWERS_AN_OCTAVE = 2.5
# For a slope: the deep powers' heights and shares, the height of the guard, and its spacing.
_SLOPE_TOP, _SLOPE_GUARD, _SLOPE_RATIO = {0.62: 0.24, 1.0: 0.48}, 0.24, 3.2
# The part of the guard that only fixes the constant, which powers of both signs do themselves.
_ANCHOR_SHARE = 0.15
_DECAY_AT_DEPTH = 1.3
# Unasked, no more gates are repeated. Drift would soon undo the gain, and requests grow large.
MAX_REPEATS = 600


@dataclass(frozen=True)
class Budget:
    """So many Grover calls, or shots."""

    amount: int
    in_calls: bool

    @classmethod
    def of(cls, choices: Choices) -> Self:
        return cls(choices.calls or choices.shots or DEFAULT_SHOTS, bool(choices.calls))

    def prices(self, powers: Ints) -> Ints:
        """Return what a shot at each power takes from it."""
        return powers if self.in_calls else np.ones_like(powers)


def affordable_depth(budget: Budget, most: int) -> int:
    """Return the greatest depth up to `most` whose guard the budget pays for."""

    def cost(depth: int) -> int:
        powers, shots = _guard(depth)
        return int(budget.prices(powers) @ shots)

    return max(1, bisect.bisect_right(range(1, most + 1), budget.amount, key=cost))


def schedule(budget: Budget, depth: int, rng: Rng, *, noisy: bool) -> tuple[Ints, Floats]:
    """Return rising powers, and shots that use up the budget but need not be whole."""
    if not depth:
        return np.zeros(1, np.int64), np.array([float(budget.amount)])
    powers, guard = _guard(depth)
    surplus = budget.amount / float(budget.prices(powers) @ guard)
    shots: NDArray[Any] = guard * min(surplus, 1 + _GUARD_GROWTH * math.log(max(surplus, 1)))
    band, shares = _band(depth, rng)
    if noisy:
        coarse = np.unique(_rungs(depth, _NOISY_RATIO))
        shots = np.bincount(coarse.searchsorted(powers, "right") - 1, shots, len(coarse))
        powers, band = coarse, np.append(band, coarse)
        even = np.full(len(coarse), _NOISY_GUARD_SHARE / len(coarse))
        shares = np.append(shares * (1 - _NOISY_GUARD_SHARE), even)
    left = max(0.0, budget.amount - float(budget.prices(powers) @ shots))
    distinct, index = np.unique(np.append(powers, band), return_inverse=True)
    on_top = shares * left / (budget.prices(band) @ shares)
    return distinct, np.bincount(index, np.append(shots, on_top)).astype(float)


def random_powers(
    budget: Budget, depth: int, count: int, rng: Rng, *, noisy: bool
) -> tuple[Ints, Floats]:
    """Return rising powers for Hadamard tests, and shots that use up the budget.

    So many lie near the depth, and tell most. Drawn at random, they share no alias, and the ripple
    of a faint level averages out. Below them the powers fall geometrically, down to a run of whole
    numbers. Several levels can imitate others at a few powers, but not at so many, so closely
    spaced.
    """

    def spread(low: float, high: float, number: int) -> Floats:
        return np.asarray(low + (high - low) * (np.arange(number) + rng.random(number)) / number)

    lowest = 0.65 if noisy else 0.8
    top = np.append(spread(lowest, 1, count)[:-1], 1) * depth
    middle = spread(lowest / 4, lowest, count) * depth
    octaves = math.log2(max(lowest * depth / 2, 1))
    rungs = max(1, math.ceil(octaves * _POWERS_AN_OCTAVE))
    guard = np.append(1, 2 ** spread(0, octaves, rungs))
    guard_share = min(0.3, 0.02 * octaves + 0.04)
    top_share = min((0.7 if noisy else 0.55) * (1.04 - guard_share), 0.9 - guard_share)
    groups = ((top, top_share), (middle, 1 - guard_share - top_share), (guard, guard_share))
    drawn = np.ceil(np.concatenate([powers for powers, _ in groups]) - 1e-9).clip(1, depth)
    powers, index = np.unique(drawn.astype(np.int64), return_inverse=True)
    shares = np.bincount(index, np.concatenate([np.full(len(x), s / len(x)) for x, s in groups]))
    return powers, np.asarray(shares * budget.amount / (budget.prices(powers) @ shares))


def slope_depth(decay: float) -> int:
    """Return the best depth for the slope of a phase, whose signal loses `decay` at each repeat."""
    return max(2, round(_DECAY_AT_DEPTH / max(decay, 1e-9)))


def rungs_for(depth: int) -> int:
    """Return how many shallow powers a slope of that depth needs to exclude its aliases."""
    return 1 + max(1, math.ceil(math.log(_SLOPE_GUARD * depth, _SLOPE_RATIO)))


def slope_ladder(depth: int, rungs: int, *, both_ways: bool = False) -> tuple[Ints, Floats]:
    """Return rising powers for a slope with a free constant, and their shares of the shots."""
    guard = np.geomspace(1, max(1, _SLOPE_GUARD * depth), rungs)
    powers = np.rint(np.append(guard, np.array(list(_SLOPE_TOP)) * depth)).astype(np.int64)
    top = list(_SLOPE_TOP.values())
    top[-1] += _ANCHOR_SHARE * both_ways
    return powers, np.append(np.full(rungs, (1 - sum(top)) / rungs), top)


def whole_rows(shots: Floats, prices: Ints, amount: int) -> Ints:
    """Round shots so that they cost at most `amount`, and as nearly that as may be."""
    whole = np.floor(shots + 1e-9).astype(np.int64)
    # A power that would get none comes first, and then the largest remainder.
    order = np.lexsort((-prices, whole - shots, whole > 0))
    for index in [*order, *np.argsort(-prices, kind="stable")]:
        is_wanted = prices[index] or whole[index] < shots[index]
        if is_wanted and whole @ prices + prices[index] <= amount:
            whole[index] += 1
    return whole


def equal_rows(budget: Budget, powers: Ints, shots: Floats, rows: int) -> tuple[Ints, Ints]:
    """Cut the shots into about so many rows, equal so as to make one job.

    Return the index of each row's power, and its shots.
    """
    each = max(1, int(shots.sum()) // max(rows, 1))
    if not budget.in_calls:
        each = next((n for n in range(each, each // 8, -1) if budget.amount % n == 0), each)
    counts = whole_rows(shots / each, budget.prices(powers), budget.amount // each)
    index, sizes = np.arange(len(powers)).repeat(counts), np.full(counts.sum(), each)
    if not budget.in_calls and budget.amount % each:
        return np.append(index, index[-1]), np.append(sizes, budget.amount % each)
    return index, sizes


def _rungs(depth: int, ratio: float) -> Ints:
    steps = np.arange(int(math.log(2 * depth + 1, ratio)) + 1)
    return np.append(np.rint(((2 * depth + 1) / ratio**steps - 1) / 2), 0).astype(np.int64)


def _guard(depth: int) -> tuple[Ints, Floats]:
    powers, index = np.unique(_rungs(depth, _RATIO), return_inverse=True)
    shots = np.rint(_FIRST_SHOTS + _MORE_SHOTS * np.arange(len(index)))
    return powers, np.bincount(index, shots).astype(float)


def _band(depth: int, rng: Rng) -> tuple[Ints, Floats]:
    heights, shares = np.array(list(_BAND)), np.array(list(_BAND.values()))
    if depth >= _RANDOM_FROM:
        drops = (np.arange(_RANDOM_POWERS) + rng.random(_RANDOM_POWERS)) / _RANDOM_POWERS
        heights = 1 - (1 - heights[-1]) * np.append(0, drops[1:]) ** 2
        shares = np.full(_RANDOM_POWERS, 1 / _RANDOM_POWERS)
    nearest = np.rint(((2 * depth + 1) * heights - 1) / 2).astype(np.int64)
    if depth < _RANDOM_FROM:  # the two deepest must differ, even on a short ladder
        nearest[1:] = np.minimum(nearest[1:], depth - 1)
    return nearest, shares
