"""A user's map from a probability to their value, as a line or as a table."""

import math
from collections.abc import Callable

import numpy as np

from upea.errors import InputError

_CURVE_POINTS = 4097


def mapping_of(function: Callable[[float], float]) -> tuple[float, float, tuple[float, ...] | None]:
    """Return the scale, the shift and the curve that stand for a function."""
    line = _affine(function)
    return (*line, None) if line else (1.0, 0.0, _tabulated(function))


def _affine(function: Callable[[float], float]) -> tuple[float, float] | None:
    """Return the slope and intercept of a post-processing, if it is a straight line."""
    points = np.concatenate([[0, 1], np.sin(np.arange(1, 256)) ** 2])
    values = np.array([_attempt(function, point) for point in points.tolist()])
    if not np.isfinite(values).all():
        return None
    slope = values[1] - values[0]
    straight = np.allclose(values, values[0] + slope * points, rtol=1e-12, atol=1e-9 * abs(slope))
    return (float(slope), float(values[0])) if straight else None


def _tabulated(function: Callable[[float], float]) -> tuple[float, ...]:
    """Return a post-processing at evenly spaced phases, so that a record can hold it."""
    points = (np.sin(np.linspace(0, np.pi / 2, _CURVE_POINTS)) ** 2).tolist()
    values = [_attempt(function, point) for point in points]
    for end, inner in ((0, 1), (-1, -2)):  # a logarithm or a ratio has no value at an end
        if not math.isfinite(values[end]):
            values[end] = _attempt(function, points[end] + (points[inner] - points[end]) / 100)
    for point, value in zip(points, values, strict=True):
        if not math.isfinite(value):
            raise InputError(
                f"post_processing gives no finite number for the probability {point:.4g}"
            )
    return tuple(values)


def _attempt(function: Callable[[float], float], point: float) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(function(point))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
