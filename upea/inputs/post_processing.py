"""A user's post-processing function, stored as plain data.

Amplitude estimation measures a probability p = sin²(πφ), and the user may ask for f(p). A record
cannot hold a Python function, so f is stored as a straight line if it is one, or else as a table.
"""

import math
from collections.abc import Callable

import numpy as np

from upea.errors import InputError

# The table has 4,096 equal steps of phase. More would interpolate better, and enlarge the record.
_CURVE_POINTS = 4097
# How many interior points must lie on a line for the function to count as one.
_LINE_TEST_POINTS = 255
# Tolerances for a point on the line, which allow for rounding only. One is relative to the value,
# and the other to the slope.
_VALUE_TOLERANCE = 1e-12
_SLOPE_TOLERANCE = 1e-9
# A function with no value at p = 0 or 1 is evaluated 1/100 of a step inside. The choice is
# arbitrary: close to the end, but not on it.
_END_STEP_DIVISOR = 100


def mapping_of(function: Callable[[float], float]) -> tuple[float, float, tuple[float, ...] | None]:
    """Return (scale, shift, curve), which represent a function f of a probability p.

    If f(p) = shift + scale·p, the curve is None. Otherwise the scale is 1, the shift is 0, and
    the curve lists f(sin²(πφ)) at evenly spaced phases φ from 0 to 1/2.
    """
    line = _slope_and_intercept(function)
    if line is None:
        return 1.0, 0.0, _tabulated(function)
    slope, intercept = line
    return slope, intercept, None


def _slope_and_intercept(function: Callable[[float], float]) -> tuple[float, float] | None:
    """Return the slope and intercept of a function on [0, 1], or None if it is not a line."""
    # sin² of the integers is irregularly spaced, so a staircase cannot pass for a line.
    points = np.concatenate([[0, 1], np.sin(np.arange(1, _LINE_TEST_POINTS + 1)) ** 2])
    values = np.array([_value_or_nan(function, point) for point in points.tolist()])
    if not np.isfinite(values).all():
        return None
    intercept = values[0]
    slope = values[1] - intercept
    is_line = np.allclose(
        values,
        intercept + slope * points,
        rtol=_VALUE_TOLERANCE,
        atol=_SLOPE_TOLERANCE * abs(slope),
    )
    return (float(slope), float(intercept)) if is_line else None


def _tabulated(function: Callable[[float], float]) -> tuple[float, ...]:
    """Return function(sin²(πφ)) at evenly spaced phases φ from 0 to 1/2."""
    points = (np.sin(np.linspace(0, np.pi / 2, _CURVE_POINTS)) ** 2).tolist()
    values = [_value_or_nan(function, point) for point in points]
    for end, neighbour in ((0, 1), (-1, -2)):  # a logarithm or a ratio has no value at an end
        if not math.isfinite(values[end]):
            inside = points[end] + (points[neighbour] - points[end]) / _END_STEP_DIVISOR
            values[end] = _value_or_nan(function, inside)
    for point, value in zip(points, values, strict=True):
        if not math.isfinite(value):
            raise InputError(
                f"post_processing gives no finite number for the probability {point:.4g}. Give a "
                "function that is defined for every probability between 0 and 1"
            )
    return tuple(values)


def _value_or_nan(function: Callable[[float], float], point: float) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(function(point))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
