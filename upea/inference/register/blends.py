"""From a fitted spectrum to the levels that are worth listing, with blends marked."""

from __future__ import annotations

import math

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.levels import UNIFORM_STDERR, Level
from upea.inference.register.model import Model, Sample
from upea.inference.register.spectrum import (
    SPLITS,
    level_threshold,
    phase_errors,
    removal_losses,
    split_gains,
)

# Chance gives a lone level this gain from a split in under 1 of 1,000 runs.
_SIGN_OF_A_SPLIT = 5.0
# A neighbour matters if it has this share of a level's weight.
_COMPARABLE = 0.2
# A run of levels this close is how a fit draws a band.
_BAND_BINS = 1.5
# Among so many levels within so many bins, a close companion is too likely to ignore.
_CROWD, _CROWD_BINS = 3, 32


BLENDS = (
    "Some components are blends of levels too close to resolve, and their intervals span them. "
    "Those of their neighbours were widened to allow for a hidden companion. Use more bits."
)


def listed_levels(model: Model, sample: Sample, z: float) -> tuple[list[Level], bool]:
    """Return the significant levels, heaviest first, and whether any interval was widened."""
    size, phases, weights = model.window.size, model.phases, model.weights
    errors, gains = phase_errors(model, sample), split_gains(model, sample)
    gaps = np.abs(circular_distance(phases[:, None], phases)) * size
    rivals = (weights >= _COMPARABLE * weights[:, None]) & ~np.eye(len(phases), dtype=bool)
    close = rivals & (gaps < _BAND_BINS)
    in_band = (close.sum(axis=1) > 1) | (close @ (close.sum(axis=1) > 1))
    blended = (gains.max(axis=0) > _SIGN_OF_A_SPLIT) | in_band | (rivals & (gaps < 1)).any(axis=1)
    crowded = ((rivals & (gaps < _CROWD_BINS)).sum(axis=1) >= _CROWD) & blended.any()
    # The first split that the data rejects.
    allowed = gains > gains.max(axis=0, initial=0) - z**2 / 2
    widest = (allowed * np.arange(1, len(SPLITS) + 1)[:, None]).max(axis=0)
    hidden = np.maximum(np.append(SPLITS, 0.6)[widest], 0.6 * in_band) * (blended | crowded) / size
    listed = removal_losses(model, sample) > level_threshold(model.window)
    listed[0] = True
    levels = []
    for index in np.flatnonzero(listed):
        phase, error = float(phases[index]), float(min(errors[index], UNIFORM_STDERR))
        reach = min(z * error, 0.5)
        level = Level(
            phase,
            error,
            phase - reach,
            phase + reach,
            float(weights[index]),
            blended=bool(blended[index]),
        )
        levels.append(
            level.widened(math.hypot(reach, hidden[index]), z) if hidden[index] else level
        )
    return levels, bool(hidden[listed].any())
