"""Place all levels at once. Adding them one by one can end on the aliases of several."""

from __future__ import annotations

import numpy as np
import scipy

from upea.arrays import Floats
from upea.inference.aliases import Waves
from upea.inference.circle import circular_distance

# A lighter level is left for the fit to find, once the heavy ones are in place.
_LEAST_WEIGHT = 0.04


def joint_levels(waves: Waves, places: Floats, width: float) -> tuple[Floats, Floats]:
    """Return the (phase, drift) of each level, heaviest first, and their weights.

    Weights on many `places` are a convex fit, with no local optimum. Being positive, and adding up
    to at most 1, few of them stay above 0. Those within `width` of each other are one level.
    """
    scale = np.sqrt(waves.variances)
    turns = np.outer(waves.powers, places[:, 0])
    turns += np.outer(waves.powers * waves.coarseness, places[:, 1])
    columns = scale[:, None] * np.exp(2j * np.pi * turns)
    seen = waves.sizes.conj() / np.maximum(scale, 1e-9)
    # The last row asks for a sum of 1, which the last column fills with weight that has no place.
    firmness = float(np.linalg.norm(scale))
    matrix = np.pad(np.vstack([columns.real, columns.imag]), ((0, 1), (0, 1)))
    matrix[-1] = firmness
    target = np.concatenate([seen.real, seen.imag, [firmness]])
    weights = scipy.optimize.nnls(matrix, target, maxiter=30 * len(places))[0][:-1]
    centres, totals = [], []
    while weights.any():
        heaviest = places[weights.argmax()]
        gaps = circular_distance(places[:, 0], heaviest[0])
        own = weights * (np.abs(gaps) < width)
        centres.append([heaviest[0] + np.average(gaps, weights=own), heaviest[1]])
        totals.append(own.sum())
        weights = weights - own
    order = [index for index in np.argsort(totals)[::-1] if totals[index] > _LEAST_WEIGHT]
    return np.reshape(centres, (-1, 2))[order], np.array(totals)[order]
