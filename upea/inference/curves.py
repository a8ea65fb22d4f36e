"""A user's own map from a probability to their value, as a record tabulates it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.inference.circle import to_fraction, to_phase
from upea.records.schema import Quantity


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
