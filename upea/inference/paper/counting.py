"""Estimators of a marked fraction m = sin²(πφ) from one-shot estimates of ±φ."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.inference.circle import to_fraction
from upea.inference.paper.calibration import Design, mixture_correction, paper_bias
from upea.inference.paper.mle import as_trials, mle_mixture, mle_phase
from upea.inference.paper.windows import Window
from upea.records.schema import WindowName

# Up to here the first moment with the sine window beats the corrected mixture MLE.
MAX_MOMENT_SHOTS = 4


def moment_fraction(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return (1 - mean(cos 2πx)/c)/2: shape (..., R) in, shape (...) out.

    With offsets and no noise it is exactly unbiased, at every R and for either sign on each shot.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's estimate of m, of shape (...).

    Example:
        >>> from upea.inference import moment_fraction, sample_estimates
        >>> shots = sample_estimates([1 / 6] * 512, 4, seed=1)  # m = 1/4
        >>> bool(abs(moment_fraction(shots, 4) - 0.25) < 0.05)
        True
    """
    raw = to_fraction(as_trials(estimates)).mean(axis=-1)
    return remove_linear_bias(raw, paper_bias(Window(bits, window), 1))


def paper_fraction(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the paper's (m - b)/(1 - 2b), with m from `mle_phase` and b = B(0) simulated.

    It is exactly unbiased, up to the sampling error of b, only if a trial's shots share a sign.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's estimate of m, of shape (...).

    Example:
        >>> from upea.inference import paper_fraction
        >>> round(float(paper_fraction([0.25], 4)), 6)
        0.5
    """
    values = as_trials(estimates)
    raw = to_fraction(mle_phase(values, bits, window=window))
    return remove_linear_bias(raw, paper_bias(Window(bits, window), values.shape[-1]))


def mixture_fraction(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the mixture MLE of m, less its calibrated bias, for independent offsets.

    It is not exactly unbiased: docs/benchmarks.md gives the measured residual.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's estimate of m, of shape (...).

    Example:
        >>> from upea.inference import mixture_fraction, sample_estimates
        >>> shots = sample_estimates([1 / 6] * 16, 4, seed=1)  # m = 1/4
        >>> bool(abs(mixture_fraction(shots, 4) - 0.25) < 0.05)
        True
    """
    values = as_trials(estimates)
    shots = values.shape[-1]
    if shots == 1:
        return moment_fraction(values, bits, window=window)
    phases = mle_mixture(values, bits, window=window)
    correction = mixture_correction(phases, Window(bits, window), Design(shots, shots, 1))
    return to_fraction(phases) - correction


def counting_bias(bits: int, shots: int, *, window: WindowName = "uniform") -> float:
    """Return the paper's b = B(0): exact for one shot, otherwise simulated, seeded and cached.

    Args:
        bits: The counting register's size t, with T = 2^t.
        shots: The shots R of one estimate.
        window: "uniform", "sine" or "kaiser".

    Returns:
        The bias of the estimated share where none is marked.

    Example:
        >>> from upea.inference import counting_bias
        >>> round(counting_bias(4, 1), 5)
        0.03125
    """
    return paper_bias(Window(bits, window), shots)


def remove_linear_bias(fraction: ArrayLike, bias_at_zero: float) -> Floats:
    """Undo the bias b(1 - 2m)."""
    return np.asarray((np.asarray(fraction) - bias_at_zero) / (1 - 2 * bias_at_zero))


def moment_stderr(phase: float, window: Window, shots: float) -> float:
    """Return the standard error of `moment_fraction` at a given phase."""
    gain, second = window.moment_gain(1), window.moment_gain(2)
    variance = (1 + second * np.cos(4 * np.pi * phase)) / 2 - (
        gain * np.cos(2 * np.pi * phase)
    ) ** 2
    return float(np.sqrt(max(variance, 0) / shots) / (2 * gain))
