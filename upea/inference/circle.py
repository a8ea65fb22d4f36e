"""Phases in turns, and the fractions and values that they stand for."""

import math

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.records.schema import Quantity


def circular_distance(estimate: ArrayLike, phase: ArrayLike = 0.0) -> Floats:
    """Return `estimate - phase` the short way round the circle, in [-1/2, 1/2].

    Args:
        estimate: One phase or many, in turns.
        phase: What to subtract.

    Returns:
        The signed differences.

    Example:
        >>> from upea.inference import circular_distance
        >>> round(float(circular_distance(0.95, 0.05)), 6)
        -0.1
    """
    difference = np.subtract(estimate, phase, dtype=float)
    return np.asarray(difference - np.rint(difference))


def wrap(phase: ArrayLike) -> Floats:
    """Return phases in [0, 1). Once is not enough: a tiny negative phase rounds to 1."""
    turns = np.asarray(phase, dtype=float)
    turns = turns - np.floor(turns)
    return np.asarray(turns - np.floor(turns))


def to_fraction(phase: ArrayLike) -> Floats:
    """Return m = sin²(πφ), the marked fraction of a Grover operator with phases ±φ."""
    return np.asarray(np.sin(np.pi * np.asarray(phase, dtype=float)) ** 2)


def to_phase(fraction: ArrayLike) -> Floats:
    """Return the φ in [0, 1/2] that has sin²(πφ) = m."""
    return np.asarray(np.arcsin(np.sqrt(np.clip(np.asarray(fraction), 0, 1))) / np.pi)


def fraction_range(low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest fraction over a range of phases."""
    turns = np.arange(math.ceil(2 * low), math.floor(2 * high) + 1) / 2  # where sin² turns
    reached = to_fraction([low, high, *turns]).round(15)
    return float(reached.min()), float(reached.max())


def mapped(quantity: Quantity, fraction: ArrayLike) -> Floats:
    """Return the value for a probability, or for a phase if the mapping takes no probability."""
    if quantity.curve is not None:
        from scipy.interpolate import PchipInterpolator

        nodes = np.linspace(0, 0.5, len(quantity.curve))
        fraction = PchipInterpolator(nodes, quantity.curve)(to_phase(fraction))
    return np.asarray(quantity.shift + quantity.scale * np.asarray(fraction, float))


def mapped_range(quantity: Quantity, low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest value over a range. A curve need not be monotonic."""
    nodes = to_fraction(np.linspace(0, 0.5, len(quantity.curve or ())))
    values = mapped(quantity, [low, high, *nodes[(low < nodes) & (nodes < high)]])
    return float(values.min()), float(values.max())


def mapped_error(quantity: Quantity, value: float, error: float) -> float:
    """Return how far an error of that size moves the mapped value."""
    if quantity.curve is None:
        return abs(quantity.scale) * error
    low, high = mapped_range(quantity, value - error, value + error)
    return (high - low) / 2
