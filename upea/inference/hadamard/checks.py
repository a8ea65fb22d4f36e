"""The checks on a finished fit that only Hadamard tests need.

Each check takes the fit and its *levels*: the eigenphases, in turns, with their weights and
intervals, heaviest first. It returns None, or a `Finding` with new intervals, a warning or both.
An *alias* is a distant phase that explains the outcomes nearly as well as the fitted one.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from upea.arrays import Floats
from upea.inference.fit import Finding
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import DECAY, PHASE, WEIGHT
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

if TYPE_CHECKING:
    from upea.inference.hadamard.fit import HadamardFit

# Aliases get a warning if their posterior probability exceeds this. An empirical choice.
_MIN_ALIAS_PROBABILITY = 0.002
# A fitted decay shows noise if it exceeds the first number plus the second over √(effective shots).
# The decay's standard error is roughly 3/√(effective shots), so the second is about four standard
# errors. The first is an empirical allowance.
_NEGLIGIBLE_DECAY = 0.05
_DECAY_ERROR_MARGIN = 12
# A one-sided likelihood-ratio test at 1% rejects a model that loses 2.33²/2 of log-likelihood.
_REJECTED_LOSS = 2.7
# The distance within a blend is known only roughly, so these multiples of its estimate are tried.
_DISTANCE_FACTORS = (0.8, 1.0, 1.25)


def alias_left_out(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if the posterior gives aliases a noticeable probability.

    An interval that is wider than the resolution already spans them. Otherwise they are too
    unlikely for the interval to include, and the warning states their probability.
    """
    if fit.alias_chance <= _MIN_ALIAS_PROBABILITY:
        return None
    if levels[0].half_width > fit.resolution:
        return Finding(levels, WarningText.ALIAS)
    return Finding(levels, WarningText.ALIAS_LEFT_OUT, (fit.alias_chance,))


def lost_contrast(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Widen the intervals if blends could explain why noiseless weights add up to less than 1.

    The posterior over neighbours does not know that those weights must add up to exactly 1.

    Two equal levels at φ ± δ look like one level at φ whose signal at the power k is multiplied by
    cos 2πkδ. Distant faint levels also take weight, but equally at every power, so the low powers
    tell the two cases apart. Each interval is widened to the largest δ that the data accepts.
    """
    signal = fit.signal
    total = signal.weights.sum()
    if not fit.is_ideal or total >= 1:
        return None
    least_accepted = signal.log_posterior - _REJECTED_LOSS
    normalised = signal.weights / total
    if _as_pairs(signal, normalised, 0).log_posterior > least_accepted:
        return None  # the missing weight is within chance

    # Either all levels are blends and share the missing weight, or one level has all of it.
    count = len(signal.levels)
    hypotheses = [normalised, *(signal.weights + (1 - total) * np.eye(count))]
    half_distances = np.zeros(count)
    for true_weights in hypotheses:
        # Solve fitted weight = true weight·cos 2πkδ for δ, at the typical power k.
        estimate = np.arccos(signal.weights / true_weights) / (2 * np.pi * signal.typical_power)
        for factor in _DISTANCE_FACTORS:
            trial = factor * estimate
            if _as_pairs(signal, true_weights, trial).log_posterior > least_accepted:
                half_distances = np.maximum(half_distances, trial)

    # Of two unequal levels, the heavier lies nearer to their mean, so δ bounds its distance too.
    by_phase = dict(zip(signal.phases.tolist(), half_distances.tolist(), strict=True))
    new_levels = []
    for level in levels:
        widened = level.widened(by_phase.get(level.phase, 0.0), fit.z)
        new_levels.append(level if widened is level else replace(widened, blended=True))
    return Finding(new_levels)


def _as_pairs(signal: Signal, weights: Floats, half_distances: Floats | float) -> Signal:
    """Return the model with each level replaced by two, at its phase ± its half-distance.

    The two share that level's entry in `weights` equally.
    """
    pairs = np.stack([signal.levels, signal.levels])
    pairs[:, :, WEIGHT] = weights / 2
    pairs[:, :, PHASE] += np.outer([-1, 1], half_distances)
    return replace(signal, levels=np.concatenate(pairs))


def sign_unknown(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if the tests measure only cosines, which give a phase's size but not its sign."""
    return Finding(levels, WarningText.SIGN_UNKNOWN) if fit.signal.tests.is_cosine_only else None


def inverted(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if imported tests fit better with their outcomes 0 and 1 exchanged."""
    return Finding(levels, fit.inversion_warning) if fit.inversion_warning else None


def untwirled(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if imported data, with no twirl and no stated fidelity, clearly decays with the power.

    The decay shows that the device is noisy. Without twirling, a coherent part of that noise shifts
    the phase, and the interval does not allow for such a shift.
    """
    decay_limit = _NEGLIGIBLE_DECAY + _DECAY_ERROR_MARGIN / math.sqrt(fit.signal_shots + 1)
    is_noisy = fit.signal.channels[0, DECAY] > decay_limit
    is_noise_known = all(run.twirl or run.fidelity for run in fit.record.runs)
    if is_noisy and not is_noise_known:
        return Finding(levels, WarningText.UNTWIRLED, ("does not allow",))
    return None


CHECKS = alias_left_out, lost_contrast, sign_unknown, inverted, untwirled
