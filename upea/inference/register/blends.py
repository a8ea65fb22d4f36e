"""From a fitted spectrum to the levels that are worth listing, with blends marked."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.levels import Level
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


def listed_levels(model: Model, sample: Sample, z: float) -> list[Level]:
    """Return the significant levels, heaviest first."""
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
        level = Level.around(float(phases[index]), float(errors[index]), z, float(weights[index]))
        level = (
            level.widened(math.hypot(level.half_width, hidden[index]), z)
            if hidden[index]
            else level
        )
        levels.append(replace(level, blended=bool(blended[index])))
    return levels
