"""The checks that only Hadamard tests need."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from upea.arrays import Floats
from upea.inference.fit import Finding
from upea.inference.hadamard.data import DECAY
from upea.inference.hadamard.model import PHASE, WEIGHT, Signal
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

if TYPE_CHECKING:
    from upea.inference.hadamard.fit import HadamardFit

# An alias that is left out of the interval is still named, if it has this chance.
_LIKELY_ENOUGH = 0.002
# Chance takes this much log-likelihood from a true model in about 1 of 100 runs.
_UNLIKELY_LOSS = 2.7


def alias_left_out(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Name an alias that is too unlikely for the interval to span."""
    if fit.alias_chance <= _LIKELY_ENOUGH:
        return None
    if levels[0].half_width > fit.resolution:
        return Finding(levels, WarningText.ALIAS)
    return Finding(levels, WarningText.ALIAS_LEFT_OUT, (fit.alias_chance,))


def sign_unknown(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn that cosines alone give only the size."""
    return Finding(levels, WarningText.SIGN_UNKNOWN) if fit.signal.tests.is_even else None


def untwirled(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if data from elsewhere plainly fades with the power."""
    fades = fit.signal.channels[0, DECAY] > 0.05 + 12 / math.sqrt(fit.signal_shots + 1)
    is_known = all(run.twirl or run.fidelity for run in fit.record.runs)
    return (
        Finding(levels, WarningText.UNTWIRLED, ("does not allow",))
        if fades and not is_known
        else None
    )


def lost_contrast(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Span the blends that would explain why the weights fall short of 1 without noise.

    Two levels at ±δ keep cos(2πkδ) of the signal at the power k. Distant faint levels take their
    share at every power alike, which the shallow powers tell from that.
    """
    signal, total = fit.signal, fit.signal.weights.sum()
    least = signal.log_posterior - _UNLIKELY_LOSS
    if not fit.is_ideal or total >= 1:
        return None
    if _split(signal, signal.weights / total, 0).log_posterior > least:
        return None
    splits = np.zeros(len(signal.levels))
    # Either all levels are blends, or one is.
    for weights in [signal.weights / total, *(signal.weights + (1 - total) * np.eye(len(splits)))]:
        likely = np.arccos(signal.weights / weights) / (2 * np.pi * signal.typical_power)
        for trial in (0.8 * likely, likely, 1.25 * likely):
            if _split(signal, weights, trial).log_posterior > least:
                splits = np.maximum(splits, trial)
    own = dict(zip(signal.phases.tolist(), splits.tolist(), strict=True))
    # The heavier of two levels lies nearer to their mean, so the split is an upper bound.
    wider = [(level, level.widened(own.get(level.phase, 0.0), fit.z)) for level in levels]
    return Finding([new if new is old else replace(new, blended=True) for old, new in wider])


def _split(signal: Signal, weights: Floats, splits: Floats | float) -> Signal:
    """Return the model with each level as two, that far to either side."""
    halves = np.stack([signal.levels, signal.levels])
    halves[:, :, WEIGHT] = weights / 2
    halves[:, :, PHASE] += np.outer([-1, 1], splits)
    return replace(signal, levels=np.concatenate(halves))


CHECKS = alias_left_out, sign_unknown, untwirled, lost_contrast
