"""The distributions, biases and errors in Lu and Lin's "Unbiased Quantum Phase Estimation"."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.inference.circle import circular_distance, to_fraction, to_phase
from upea.inference.paper.windows import Window
from upea.records.schema import WindowName


def outcome_probabilities(phase: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return P(s | φ) for s = 0..T-1, along a new last axis. With an offset θ, pass φ + θ."""
    shape = Window(bits, window)
    errors = np.arange(shape.size) / shape.size - np.asarray(phase, dtype=float)[..., None]
    return shape.kernel(errors) / shape.size


def upea_density(error: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the density of one UPEA shot's error, which is the same at every phase."""
    return Window(bits, window).kernel(error)


def pea_bias(phase: ArrayLike, bits: int) -> Floats:
    """Return the exact bias of one PEA shot. UPEA's is zero."""
    errors, probabilities = _pea_errors(phase, bits)
    return np.asarray((errors * probabilities).sum(axis=-1))


def pea_mae(phase: ArrayLike, bits: int) -> Floats:
    """Return the exact mean absolute error of one PEA shot."""
    errors, probabilities = _pea_errors(phase, bits)
    return np.asarray((np.abs(errors) * probabilities).sum(axis=-1))


def upea_mae(bits: int) -> float:
    """Return the exact mean absolute error of one UPEA shot, from the kernel's Fourier series."""
    size = Window(bits).size
    odd = np.arange(1, size, 2)
    return float(0.25 - 2 / np.pi**2 * np.sum((1 - odd / size) / odd**2))


def qca_bias(fraction: ArrayLike, bits: int) -> Floats:
    """Return the exact bias of one shot of textbook counting, at m = M/N."""
    fraction = np.asarray(fraction, dtype=float)
    probabilities = outcome_probabilities(to_phase(fraction), bits)
    return np.asarray(probabilities @ to_fraction(np.arange(2**bits) / 2**bits) - fraction)


def uqca_bias(fraction: ArrayLike, bits: int) -> Floats:
    """Return (1 - 2m)/2T, the bias of one uncorrected shot of counting with an offset."""
    return np.asarray((1 - 2 * np.asarray(fraction, dtype=float)) / (2 * Window(bits).size))


def cramer_rao_bound(bits: int, shots: ArrayLike, *, window: WindowName = "uniform") -> Floats:
    """Return the least RMSE, in turns, that an unbiased estimate of a phase can have."""
    return np.asarray(1 / np.sqrt(Window(bits, window).fisher_information * np.asarray(shots)))


def _pea_errors(phase: ArrayLike, bits: int) -> tuple[Floats, Floats]:
    probabilities = outcome_probabilities(phase, bits)
    outcomes = np.arange(2**bits) / 2**bits
    return circular_distance(outcomes, np.asarray(phase)[..., None]), probabilities
