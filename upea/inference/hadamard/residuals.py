"""Test what a fit of Hadamard tests leaves unexplained."""

from __future__ import annotations

import numpy as np

from upea.inference.goodness import MIN_SHOTS_TO_FIT, Goodness
from upea.inference.hadamard.model import Signal

_MAX_GROUPS = 200


def goodness(signal: Signal) -> Goodness | None:
    """Pearson's test on the cosine and the sine that each power leaves, in channel 0.

    Scatter between the settings of one power, as a twirl gives, is no misfit, and is divided out.
    """
    tests, contrasts = signal.tests, signal.terms.contrasts.clip(-1, 1)
    if tests.shots.sum() < MIN_SHOTS_TO_FIT:
        return None
    used = tests.channel == 0
    left = (tests.zeros - tests.ones - tests.shots * contrasts) * used
    # Half a shot more keeps a rare outcome, beside a chance near 0, from counting as a misfit.
    variances = tests.shots * np.maximum(1 - contrasts**2, 4 * signal.priors.least)
    variances = (variances + 0.5 * contrasts**2) * used
    group = tests.point * min(_MAX_GROUPS, len(tests.powers)) // len(tests.powers)
    axes = np.array([tests.turns.real, tests.turns.imag])
    sums = np.array([np.bincount(group, left * axis) for axis in axes]).T
    spreads = np.array([[np.bincount(group, variances * a * b) for a in axes] for b in axes]).T
    sizes, directions = np.linalg.eigh(spreads)
    told = sizes > 1e-6 * sizes.max(axis=1, keepdims=True) + 1e-9
    chi_squared = float(np.sum(np.einsum("gij,gi->gj", directions, sums)[told] ** 2 / sizes[told]))
    rows = int(used.sum()) - int(told.sum())
    if rows > 100:
        whole = float(np.sum(left[used] ** 2 / variances[used]))
        chi_squared /= max(1.0, (whole - chi_squared) / rows)
    per_level = 4 if tests.drifts.any() else 2
    freedom = int(told.sum()) - per_level * len(signal.levels) - (not signal.priors.is_ideal)
    return Goodness.of(chi_squared, freedom, tests.shots.sum()) if freedom > 0 else None


def dispersion(signal: Signal) -> float:
    """Return the factor by which noise scatters the data more than the model allows."""
    quality = None if signal.priors.is_ideal else goodness(signal)
    return 1.0 if quality is None else min(quality.dispersion, 4.0)
