"""Place all levels at once. Adding them one by one can end on the aliases of several."""

import numpy as np
import scipy

from upea.arrays import Complexes, Floats
from upea.inference.aliases import Waves, peaks, search
from upea.inference.circle import circular_distance
from upea.inference.fit import RESOLUTION
from upea.inference.hadamard.data import GAIN, SQUARED
from upea.inference.hadamard.model import Signal

# A lighter level is left for the fit to find, once the heavy ones are in place.
_LEAST_WEIGHT = 0.04
_CELLS, _MIDDLES, _SPLITS = 512, 3, 4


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


def likely_pairs(empty: Signal) -> list[Floats]:
    """Return the (phase, drift) of both levels of the likeliest pairs of like weight.

    Where the shots that pass follow g(k/2)², two levels at m ± δ make a wave at m that is twice as
    strong as their own. So m is found first, and then the δ that modulates it.
    """
    tests, channels = empty.tests, empty.channels[empty.tests.channel]
    steady = empty.carriers * channels[:, SQUARED] / 2
    modulated = steady + empty.carriers * channels[:, GAIN]

    def best(harmonics: list[Complexes], most: int) -> Floats:
        """Search with each row's factor on the wave of a place, and on that of twice the place."""
        powers = np.outer(np.arange(len(harmonics)) + 1, tests.powers).ravel()
        sizes = np.concatenate([tests.at_points(each) for each in harmonics])
        waves = Waves(powers, np.tile(tests.coarseness, len(harmonics)), sizes, 0 * powers)
        cells = search(waves, tests.drifts[0], keep=_CELLS, ties=False, periodic=tests.is_periodic)
        return peaks(cells, RESOLUTION / empty.typical_power / 2, most)[0]

    pairs, excess = [], tests.zeros - tests.ones
    for middle in best([excess * steady], _MIDDLES):
        wave = np.exp(2j * np.pi * tests.powers * (middle[0] + middle[1] * tests.coarseness))
        left = excess - tests.shots * (steady * wave[tests.point]).real
        swing = (modulated * wave[tests.point]).real + 0j
        # Least squares for a cosine: its square, the second harmonic, depends on the place too.
        splits = best([left * swing, -tests.shots * swing**2 / 4], 2 * _SPLITS)
        pairs += [middle + np.outer([-1, 1], split) for split in splits if split[0] > 0]
    return pairs
