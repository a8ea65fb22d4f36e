"""Maximise the paper's likelihood by branch and bound, compiled with Numba for large batches.

A register with T outcomes (`size`) gives one-shot estimates x of a phase φ, in turns. Equation 16
of Lu and Lin's "Unbiased Quantum Phase Estimation" is their likelihood,

    Π P(x - φ),   with the kernel P(e) = (sin(Tπe) / (T·sin πe))².

This covers only the uniform window and one sign of φ. `search.py` handles the general case.

A *bin* is 1/T turns. P is 1 at e = 0, and has a zero at every other whole number of bins. Two facts
keep the search short:

- Between its zeros, log P is concave, with a curvature of at least 2π²(T² - 1)/3. So an interval in
  which no shot has a zero holds a single maximum, which Newton's method finds.
- The global maximum lies within one bin of some estimate. Anywhere else, a step of one bin leaves
  the numerators unchanged, and the rest of the log-likelihood is convex, so one direction gains.

The `table` of a trial has a column for each shot, with its estimate and four sines and cosines.
"""

import math

import numpy as np

from upea.arrays import Floats
from upea.inference.paper.search import RELATIVE_TIE_TOLERANCE, TIE_POINT, TIE_TOLERANCE
from upea.jit import jitted
from upea.parallel import on_all_cores

# The rows of the table: x, sin πx, cos πx, sin Tπx and cos Tπx.
_ESTIMATE = 0
_SINE = 1
_COSINE = 2
_FAST_SINE = 3
_FAST_COSINE = 4
_TABLE_ROWS = 5

# The trials that a thread takes at a time.
_TRIALS_PER_TASK = 2048
# The stack grows by one interval with each halving. With 32 bits, about 75 halvings lead from the
# whole circle to _MIN_RADIUS, so this leaves ample room.
_STACK_SIZE = 256
# An interval with a radius below this many bins is not split again, even if it holds a zero.
_MIN_RADIUS = 1e-13
# Only an interval wider than this many bins is worth trimming to the estimates' neighbourhood.
_MIN_WIDTH_TO_TRIM = 3
# Maxima closer together than this many bins are the same maximum, and no tie.
_SAME_PEAK = 1e-4
# Where T·|sin πe| is below this, the kernel's formulas cancel badly, and a Taylor series is used.
_SERIES_LIMIT = 1e-4
# Newton's method stops at a step below this many bins, or after this many steps.
_CONVERGED_STEP = 1e-9
_MAX_NEWTON_STEPS = 100
# A running product is moved into the sum of logarithms below this, long before it could underflow.
_MIN_PRODUCT = 1e-200
# This keeps the logarithm finite at a zero of the kernel.
_TINY = 1e-300
# A finite stand-in for infinity, so that differences of log-likelihoods are never NaN.
_HUGE = 1e300
# The log-likelihood of an abandoned interval. It is below even the search's starting value, -_HUGE.
_ABANDONED = -1e301


def maximize_compiled(estimates: Floats, counts: Floats, size: int) -> Floats:
    """Return the most likely phase of each trial, in [-1/2, 1/2], using all cores.

    `estimates` has the shape (trials, shots). `counts` says how often the estimate in each column
    was seen, and is the same for all trials.
    """
    # Fresh, contiguous copies always have the same Numba type, so one compilation serves all calls.
    estimates, counts = np.array(estimates, order="C"), np.array(counts)
    tasks = np.array_split(estimates, math.ceil(len(estimates) / _TRIALS_PER_TASK))
    phases = on_all_cores(lambda trials: _maximize_trials(trials, counts, float(size)), tasks)
    return np.concatenate(list(phases))


@jitted
def _maximize_trials(trials: Floats, counts: Floats, size: float) -> Floats:
    """Return the most likely phase of each row of estimates, reusing one table and one stack."""
    phases = np.empty(len(trials))
    table = np.empty((_TABLE_ROWS, trials.shape[1]))
    stack = np.empty((_STACK_SIZE, 3))
    for trial in range(len(trials)):
        for shot in range(trials.shape[1]):
            estimate = trials[trial, shot]
            sine, cosine, fast_sine, fast_cosine = _sines_and_cosines(estimate, size)
            table[_ESTIMATE, shot] = estimate
            table[_SINE, shot] = sine
            table[_COSINE, shot] = cosine
            table[_FAST_SINE, shot] = fast_sine
            table[_FAST_COSINE, shot] = fast_cosine
        phases[trial] = _branch_and_bound(table, counts, size, stack)
    return phases


@jitted
def _branch_and_bound(table: Floats, counts: Floats, size: float, stack: Floats) -> float:
    """Return one trial's most likely phase, by a depth-first search over intervals of phases.

    Each row of `stack` holds a waiting interval's two ends and an upper bound on its
    log-likelihood. An interval is dropped if that bound is below the best value so far, maximised
    directly if no shot has a zero in it, and otherwise halved.
    """
    best, best_phase = -_HUGE, 0.0
    stack[0, 0], stack[0, 1], stack[0, 2] = -0.5, 0.5, _HUGE
    depth = 1
    while depth:
        depth -= 1
        low, high, bound = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        tolerance = TIE_TOLERANCE + RELATIVE_TIE_TOLERANCE * abs(best)
        if bound < best - tolerance:
            continue
        if (high - low) * size > _MIN_WIDTH_TO_TRIM:
            low, high = _trim(table[_ESTIMATE], low, high, 1 / size)
            if low >= high:
                continue
        middle, radius = (low + high) / 2, (high - low) / 2
        radius_in_bins = radius * size

        if radius_in_bins < 0.5 and (
            radius_in_bins < _MIN_RADIUS or _has_no_zero(table[_ESTIMATE], middle, radius, size)
        ):
            phase, value = _newton_maximum(table, counts, size, low, high, best - tolerance)
            if abs(value - best) <= tolerance and abs(phase - best_phase) * size > _SAME_PEAK:
                # Of two tied maxima, the one nearer to TIE_POINT wins.
                wins = abs(phase * size - TIE_POINT) < abs(best_phase * size - TIE_POINT)
            else:
                wins = value > best
            if wins:
                best, best_phase = value, phase
            continue

        left_bound = _upper_bound(table, counts, size, middle - radius / 2, radius / 2)
        right_bound = _upper_bound(table, counts, size, middle + radius / 2, radius / 2)
        # The half with the higher bound goes on top of the stack, and so is searched first.
        left, right = (depth + 1, depth) if left_bound > right_bound else (depth, depth + 1)
        stack[left, 0], stack[left, 1], stack[left, 2] = low, middle, left_bound
        stack[right, 0], stack[right, 1], stack[right, 2] = middle, high, right_bound
        depth += 2
    return best_phase


@jitted
def _trim(estimates: Floats, low: float, high: float, margin: float) -> tuple[float, float]:
    """Cut off the ends of [low, high] that lie more than `margin` turns from every estimate.

    If no estimate is that near to the interval, the ends that are returned have low ≥ high.
    """
    middle, radius = (low + high) / 2, (high - low) / 2
    # The extreme positions of the nearby estimates, measured from the middle.
    lowest, highest = 1.0, -1.0
    for estimate in estimates:
        position = estimate - middle - np.rint(estimate - middle)
        if abs(position) <= radius + margin:
            lowest, highest = min(lowest, position), max(highest, position)
    if max(-lowest, highest) + margin > 0.5 and lowest <= highest:
        return low, high  # a margin wraps round the circle, and may cover the other end
    return max(low, middle + lowest - margin), min(high, middle + highest + margin)


@jitted
def _distance_to_zero(error: float, size: float) -> float:
    """Return the distance, in bins, from an error in turns to the kernel's nearest zero."""
    bins = abs(error - np.rint(error)) * size
    return float(abs(bins - max(1.0, np.rint(bins))))


@jitted
def _has_no_zero(estimates: Floats, middle: float, radius: float, size: float) -> bool:
    """Return whether no shot's kernel has a zero within `radius` turns of the phase `middle`."""
    for estimate in estimates:  # noqa: SIM110 (Numba compiles no generators here)
        if _distance_to_zero(estimate - middle, size) <= radius * size:
            return False
    return True


@jitted
def _sines_and_cosines(phase: float, size: float) -> tuple[float, float, float, float]:
    """Return sin πφ, cos πφ, sin Tπφ and cos Tπφ."""
    # Whole periods are removed before the multiplication by π, which keeps a large T precise.
    angle = math.pi * (size * phase - 2 * np.rint(size * phase / 2))
    return math.sin(math.pi * phase), math.cos(math.pi * phase), math.sin(angle), math.cos(angle)


@jitted
def _shot_term(
    table: Floats, shot: int, of_phase: tuple[float, float, float, float], size: float
) -> tuple[float, float, float]:
    """Return one shot's P(e) at e = x - φ, and the slope and negated curvature of log P in φ.

    The slope is 2π(cot πe - T·cot Tπe), and the negated curvature is 2π²(T²/sin²Tπe - 1/sin²πe).
    `of_phase` is `_sines_and_cosines` of φ, so the angle-difference formulas give those of e.
    """
    phase_sine, phase_cosine, phase_fast_sine, phase_fast_cosine = of_phase
    sine = table[_SINE, shot] * phase_cosine - table[_COSINE, shot] * phase_sine
    cosine = table[_COSINE, shot] * phase_cosine + table[_SINE, shot] * phase_sine
    if abs(sine) * size < _SERIES_LIMIT:
        # Near its peak, P ≈ 1 - c·sin²πe.
        c = (size * size - 1) / 3
        return 1 - c * sine * sine, 2 * math.pi * c * sine * cosine, 2 * math.pi**2 * c

    shot_fast_sine, shot_fast_cosine = table[_FAST_SINE, shot], table[_FAST_COSINE, shot]
    fast_sine = shot_fast_sine * phase_fast_cosine - shot_fast_cosine * phase_fast_sine
    fast_cosine = shot_fast_cosine * phase_fast_cosine + shot_fast_sine * phase_fast_sine
    # One division gives both 1/sin πe and T/sin Tπe.
    inverse = 1 / (sine * fast_sine)
    cosecant = inverse * fast_sine
    fast_cosecant = size * inverse * sine
    slope = 2 * math.pi * (cosine * cosecant - fast_cosine * fast_cosecant)
    kernel = (fast_sine * cosecant / size) ** 2
    return kernel, slope, 2 * math.pi**2 * (fast_cosecant * fast_cosecant - cosecant * cosecant)


@jitted
def _accumulate(total: float, product: float, factor: float, count: float) -> tuple[float, float]:
    """Add count·log(factor) to a sum that is held as total + log(product), and return the new pair.

    Logarithms are slow, so a factor with a count of 1 is only multiplied into the product.
    """
    if count != 1:
        return total + count * math.log(factor + _TINY), product
    product *= factor
    if product < _MIN_PRODUCT:
        return total + math.log(product + _TINY), 1.0
    return total, product


@jitted
def _upper_bound(table: Floats, counts: Floats, size: float, middle: float, radius: float) -> float:
    """Return an upper bound on the log-likelihood within `radius` turns of the phase `middle`.

    The shots with no zero in the interval are concave there, and one parabola bounds their sum.
    Each other shot is bounded by its kernel's largest numerator over its smallest denominator.
    """
    of_middle = _sines_and_cosines(middle, size)
    radius_in_bins = radius * size
    total, product = 0.0, 1.0
    slope, concave_shots = 0.0, 0.0
    for shot in range(table.shape[1]):
        error = table[_ESTIMATE, shot] - middle
        bins_to_zero = _distance_to_zero(error, size)
        if bins_to_zero > radius_in_bins and radius_in_bins < 0.5:
            factor, shot_slope, _ = _shot_term(table, shot, of_middle, size)
            slope += counts[shot] * shot_slope
            concave_shots += counts[shot]
        else:
            # These use y - y³/6 ≤ sin y ≤ y, which is quicker than a sine.
            least_angle = math.pi * max(abs(error - np.rint(error)) - radius, 0.0)
            denominator = size * least_angle * (1 - least_angle * least_angle / 6)
            numerator = min(1.0, math.pi * (bins_to_zero + radius_in_bins))
            factor = 1.0 if numerator >= denominator else (numerator / denominator) ** 2
        total, product = _accumulate(total, product, factor, counts[shot])
    return total + math.log(product) + _max_rise(slope, concave_shots, size, radius)


@jitted
def _max_rise(slope: float, shots: float, size: float, distance: float) -> float:
    """Return the most that the log-likelihood of some shots can rise within `distance` turns.

    None of the shots may have a zero there. Their sum then lies below the parabola that has its
    present `slope` and the least possible curvature, 2π²(T² - 1)/3 for each shot.
    """
    if shots == 0:
        return 0.0
    curvature = shots * 2 * math.pi**2 * (size * size - 1) / 3
    step = min(distance, abs(slope) / curvature)
    return abs(slope) * step - curvature * step * step / 2


@jitted
def _newton_maximum(
    table: Floats, counts: Floats, size: float, low: float, high: float, needed: float
) -> tuple[float, float]:
    """Return the most likely phase in an interval with no zero, and its log-likelihood.

    Newton's method is kept within a bracket that shrinks at each step. As soon as the
    log-likelihood provably cannot reach `needed`, the search ends with the value _ABANDONED.
    """
    phase, value = (low + high) / 2, -_HUGE
    shots = counts.sum()
    for _ in range(_MAX_NEWTON_STEPS):
        of_phase = _sines_and_cosines(phase, size)
        total, product = 0.0, 1.0
        slope, curvature = 0.0, 0.0
        for shot in range(table.shape[1]):
            factor, shot_slope, shot_curvature = _shot_term(table, shot, of_phase, size)
            total, product = _accumulate(total, product, factor, counts[shot])
            slope += counts[shot] * shot_slope
            curvature += counts[shot] * shot_curvature
        value = total + math.log(product)
        low, high = (phase, high) if slope > 0 else (low, phase)
        # Written with `not`, this test also abandons an interval that gives NaN.
        if not value + _max_rise(slope, shots, size, high - low) >= needed:
            return phase, _ABANDONED
        next_phase = min(high, max(low, phase + slope / curvature))
        if abs(next_phase - phase) * size < _CONVERGED_STEP:
            return next_phase, value
        phase = next_phase
    return phase, value
