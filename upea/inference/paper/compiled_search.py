"""The same branch and bound, compiled, for the paper's likelihood: uniform window, one sign.

Two facts make it short. Between its zeros log F is concave, with curvature at least
2π²(T² - 1)/3. And the maximum lies within one bin of an estimate: elsewhere a step of one bin
keeps the numerators, and the denominators are convex.
"""

import math

import numpy as np

from upea.arrays import Floats
from upea.inference.paper.search import TIE, TIE_POINT
from upea.jit import jitted
from upea.parallel import on_all_cores

_ROWS_A_TASK = 2048
_STACK = 256


def maximize_compiled(estimates: Floats, counts: Floats, size: int) -> Floats:
    """Return the most likely phase of each row of `estimates`. All rows share `counts`."""
    estimates, counts = np.array(estimates, order="C"), np.array(counts)
    parts = np.array_split(estimates, -(-len(estimates) // _ROWS_A_TASK))
    return np.concatenate(list(on_all_cores(lambda rows: _solve(rows, counts, float(size)), parts)))


@jitted
def _solve(rows: Floats, counts: Floats, size: float) -> Floats:
    phases = np.empty(len(rows))
    table = np.empty((5, rows.shape[1]))
    stack = np.empty((_STACK, 3))
    for row in range(len(rows)):
        for shot in range(rows.shape[1]):
            x = table[0, shot] = rows[row, shot]
            table[1, shot], table[2, shot] = math.sin(math.pi * x), math.cos(math.pi * x)
            angle = math.pi * (size * x - 2 * np.rint(size * x / 2))
            table[3, shot], table[4, shot] = math.sin(angle), math.cos(angle)
        phases[row] = _search(table, counts, size, stack)
    return phases


@jitted
def _search(table: Floats, counts: Floats, size: float, stack: Floats) -> float:
    """Search depth first, the more promising half first."""
    best, best_phase = -1e300, 0.0
    stack[0, 0], stack[0, 1], stack[0, 2] = -0.5, 0.5, 1e300
    depth = 1
    while depth:
        depth -= 1
        low, high, bound = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        tolerance = TIE + 1e-13 * abs(best)
        if bound < best - tolerance:
            continue
        if (high - low) * size > 3:
            low, high = _shrink(table[0], low, high, 1 / size)
            if low >= high:
                continue
        middle, radius = (low + high) / 2, (high - low) / 2
        reach = radius * size
        if reach < 0.5 and (reach < 1e-13 or _smooth(table[0], middle, radius, size)):
            phase, value = _climb(table, counts, size, low, high, best - tolerance)
            tied = abs(value - best) <= tolerance and abs(phase - best_phase) * size > 1e-4
            nearer = abs(phase * size - TIE_POINT) < abs(best_phase * size - TIE_POINT)
            if nearer if tied else value > best:
                best, best_phase = value, phase
            continue
        left = _bound(table, counts, size, middle - radius / 2, radius / 2)
        right = _bound(table, counts, size, middle + radius / 2, radius / 2)
        first, second = (depth + 1, depth) if left > right else (depth, depth + 1)
        stack[first, 0], stack[first, 1], stack[first, 2] = low, middle, left
        stack[second, 0], stack[second, 1], stack[second, 2] = middle, high, right
        depth += 2
    return best_phase


@jitted
def _shrink(estimates: Floats, low: float, high: float, reach: float) -> tuple[float, float]:
    """Cut an interval down to the part within `reach` of the estimates."""
    middle, radius = (low + high) / 2, (high - low) / 2
    lowest, highest = 1.0, -1.0
    for x in estimates:
        gap = x - middle - np.rint(x - middle)
        if abs(gap) <= radius + reach:
            lowest, highest = min(lowest, gap), max(highest, gap)
    if max(-lowest, highest) + reach > 0.5 and lowest <= highest:  # reaches round the circle
        return low, high
    return max(low, middle + lowest - reach), min(high, middle + highest + reach)


@jitted
def _zero_gap(error: float, size: float) -> float:
    """Return the distance, in bins, from an error to the kernel's nearest zero."""
    bins = abs(error - np.rint(error)) * size
    return float(abs(bins - max(1.0, np.rint(bins))))


@jitted
def _smooth(estimates: Floats, middle: float, radius: float, size: float) -> bool:
    for x in estimates:  # noqa: SIM110 (Numba compiles no generators here)
        if _zero_gap(x - middle, size) <= radius * size:
            return False
    return True


@jitted
def _angles(phase: float, size: float) -> tuple[float, float, float, float]:
    angle = math.pi * (size * phase - 2 * np.rint(size * phase / 2))
    return math.sin(math.pi * phase), math.cos(math.pi * phase), math.sin(angle), math.cos(angle)


@jitted
def _term(
    table: Floats, shot: int, angles: tuple[float, float, float, float], size: float
) -> tuple[float, float, float]:
    """Return one shot's F, and the slope and (negated) curvature of log F in the phase."""
    sine = table[1, shot] * angles[1] - table[2, shot] * angles[0]
    cosine = table[2, shot] * angles[1] + table[1, shot] * angles[0]
    if abs(sine) * size < 1e-4:
        third = (size * size - 1) / 3
        return 1 - third * sine * sine, 2 * math.pi * third * sine * cosine, 2 * math.pi**2 * third
    fast_sine = table[3, shot] * angles[3] - table[4, shot] * angles[2]
    fast_cosine = table[4, shot] * angles[3] + table[3, shot] * angles[2]
    inverse = 1 / (sine * fast_sine)
    slow, fast = inverse * fast_sine, size * inverse * sine
    slope = 2 * math.pi * (cosine * slow - fast_cosine * fast)
    return (fast_sine * slow / size) ** 2, slope, 2 * math.pi**2 * (fast * fast - slow * slow)


@jitted
def _accumulate(total: float, product: float, factor: float, count: float) -> tuple[float, float]:
    """Add count·log(factor) to total + log(product), taking few logarithms."""
    if count != 1:
        return total + count * math.log(factor + 1e-300), product
    product *= factor
    if product < 1e-200:
        return total + math.log(product + 1e-300), 1.0
    return total, product


@jitted
def _bound(table: Floats, counts: Floats, size: float, middle: float, radius: float) -> float:
    """Bound the log-likelihood: a parabola for shots with no zero here, a cap for the others."""
    angles = _angles(middle, size)
    reach = radius * size
    total, product, slope, smooth = 0.0, 1.0, 0.0, 0.0
    for shot in range(table.shape[1]):
        error = table[0, shot] - middle
        gap = _zero_gap(error, size)
        if gap > reach and reach < 0.5:
            factor, rate, _ = _term(table, shot, angles, size)
            slope += counts[shot] * rate
            smooth += counts[shot]
        else:
            nearest = math.pi * max(abs(error - np.rint(error)) - radius, 0.0)
            below = size * nearest * (1 - nearest * nearest / 6)
            above = min(1.0, math.pi * (gap + reach))
            factor = 1.0 if above >= below else (above / below) ** 2
        total, product = _accumulate(total, product, factor, counts[shot])
    return total + math.log(product) + _rise(slope, smooth, size, radius)


@jitted
def _rise(slope: float, shots: float, size: float, room: float) -> float:
    """Return the most that a sum of concave terms can gain within `room`."""
    if shots == 0:
        return 0.0
    curvature = shots * 2 * math.pi**2 * (size * size - 1) / 3
    step = min(room, abs(slope) / curvature)
    return abs(slope) * step - curvature * step * step / 2


@jitted
def _climb(
    table: Floats, counts: Floats, size: float, low: float, high: float, needed: float
) -> tuple[float, float]:
    """Maximise on an interval with no zero, by Newton's method. Give up below `needed`."""
    phase, value, shots = (low + high) / 2, -1e300, counts.sum()
    for _ in range(100):
        angles = _angles(phase, size)
        total, product, slope, curvature = 0.0, 1.0, 0.0, 0.0
        for shot in range(table.shape[1]):
            factor, rate, bend = _term(table, shot, angles, size)
            total, product = _accumulate(total, product, factor, counts[shot])
            slope += counts[shot] * rate
            curvature += counts[shot] * bend
        value = total + math.log(product)
        low, high = (phase, high) if slope > 0 else (low, phase)
        if not value + _rise(slope, shots, size, high - low) >= needed:
            return phase, -1e301
        target = min(high, max(low, phase + slope / curvature))
        if abs(target - phase) * size < 1e-9:
            return target, value
        phase = target
    return phase, value
