"""Arithmetic on phases, and the maps from a phase to the value that the user asked for.

A phase φ is in turns, so it stands for the eigenvalue exp(2πiφ) and is defined modulo 1. A
"fraction" is the probability m = sin²(πφ) that counting and amplitude estimation measure. A
`Quantity` holds the map to the user's units: value = shift + scale·x, where x is the phase or the
fraction. If the quantity has a `curve`, x is first passed through that tabulated function.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.records.schema import Quantity


def circular_distance(estimate: ArrayLike, phase: ArrayLike = 0.0) -> Floats:
    """Return `estimate - phase` the shorter way around the circle, in [-1/2, 1/2].

    Args:
        estimate: One phase or many, in turns.
        phase: The phase to subtract, in turns.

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
    """Return the phases modulo 1, in [0, 1)."""
    turns = np.asarray(phase, dtype=float)
    turns = turns - np.floor(turns)
    # For a tiny negative phase, the line above rounds to exactly 1. A second pass makes that 0.
    return np.asarray(turns - np.floor(turns))


def folded(phase: ArrayLike) -> Floats:
    """Return whichever of φ and -φ lies in [0, 1/2], modulo 1."""
    return np.abs(circular_distance(phase))


def to_fraction(phase: ArrayLike) -> Floats:
    """Return m = sin²(πφ), the marked fraction of a Grover operator with phases ±φ."""
    return np.asarray(np.sin(np.pi * np.asarray(phase, dtype=float)) ** 2)


def to_phase(fraction: ArrayLike) -> Floats:
    """Return the φ in [0, 1/2] that has sin²(πφ) = m, after clipping m to [0, 1]."""
    return np.asarray(np.arcsin(np.sqrt(np.clip(np.asarray(fraction), 0, 1))) / np.pi)


def fraction_range(low: float, high: float) -> tuple[float, float]:
    """Return the minimum and the maximum of sin²(πφ) for φ from `low` to `high`."""
    # Between the ends, the extrema lie at the multiples of 1/2.
    extrema = np.arange(math.ceil(2 * low), math.floor(2 * high) + 1) / 2
    # Rounding makes sin²(π) exactly 0.
    fractions = to_fraction([low, high, *extrema]).round(15)
    return float(fractions.min()), float(fractions.max())


def mapped(quantity: Quantity, fraction: ArrayLike) -> Floats:
    """Return shift + scale·x, the value in the user's units.

    The argument `fraction` is x: the probability sin²(πφ) for a count, an amplitude or an
    expectation, and the phase itself for every other quantity.
    """
    if quantity.curve is not None:
        from scipy.interpolate import PchipInterpolator

        # The curve is tabulated at evenly spaced phases, not at evenly spaced fractions.
        nodes = np.linspace(0, 0.5, len(quantity.curve))
        fraction = PchipInterpolator(nodes, quantity.curve)(to_phase(fraction))
    return np.asarray(quantity.shift + quantity.scale * np.asarray(fraction, float))


def energy_at(quantity: Quantity, phase: float) -> float:
    """Return the energy that a phase in [-1/2, 1/2] stands for. It falls as the phase rises."""
    if quantity.is_from_a_walk:
        return float(mapped(quantity, to_fraction(np.clip(phase, 0, 0.5))))
    return float(mapped(quantity, phase))


def gap_in_turns(quantity: Quantity, mean: float, weight: float, gap: float) -> float:
    """Return the signed distance in turns from a state's heavier level to its lighter one.

    The state has two levels and the energy `mean`. The lighter has that `weight`, and its energy is
    `gap` above the other's.
    """
    if not quantity.is_from_a_walk:
        return gap / quantity.scale
    energies = mean + gap * np.array([-weight, 1 - weight])
    heavier, lighter = to_phase((energies - quantity.shift) / quantity.scale)
    return float(lighter - heavier)


def lower_energy(quantity: Quantity, mean: float, weight: float, turns: float) -> float:
    """Return the lower of the two energies for which `gap_in_turns` gave the distance `turns`."""
    lower_weight = weight if turns > 0 else 1 - weight
    if not quantity.is_from_a_walk:
        return mean - (1 - lower_weight) * abs(turns * quantity.scale)
    # If the lower level has the phase φ, the mean of cos 2πφ over both is Re(exp(2πiφ)·factor).
    factor = lower_weight + (1 - lower_weight) * np.exp(-2j * np.pi * abs(turns))
    mean_cosine = 1 - 2 * (mean - quantity.shift) / quantity.scale
    radians = np.arccos(np.clip(mean_cosine / (abs(factor) or 1), -1, 1)) - np.angle(factor)
    return energy_at(quantity, float(radians) / (2 * math.pi))


def mapped_range(quantity: Quantity, low: float, high: float) -> tuple[float, float]:
    """Return the minimum and the maximum of `mapped` for x from `low` to `high`."""
    # A curve need not be monotonic, but its interpolation is monotonic between nodes.
    nodes = to_fraction(np.linspace(0, 0.5, len(quantity.curve or ())))
    inner_nodes = nodes[(low < nodes) & (nodes < high)]
    values = mapped(quantity, [low, high, *inner_nodes])
    return float(values.min()), float(values.max())


def mapped_error(quantity: Quantity, value: float, error: float) -> float:
    """Convert the error of x = `value`, a phase or a fraction, to the user's units.

    For a curve, this is half of the range that `value` ± `error` maps to.
    """
    if quantity.curve is None:
        return abs(quantity.scale) * error
    low, high = mapped_range(quantity, value - error, value + error)
    return (high - low) / 2
