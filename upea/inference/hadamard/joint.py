"""Starting values for several levels at once. Adding levels one by one can end on their aliases.

A *level* is an eigenphase φ, in turns, with its weight w in the state. Hadamard tests measure the
signal g(k) = Σ w·exp(2πikφ) at several powers k. An *alias* is a wrong phase that matches the data
at those powers nearly as well as the right one.

A level's *location* is a pair (phase, step shift). Its phase in a given circuit is
phase + step shift·coarseness, where the coarseness is the squared size of the circuit's Trotter
step, scaled to at most 1. The step shift is 0 unless the fit extrapolates to a step size of 0.
"""

import numpy as np
import scipy

from upea.arrays import Complexes, Floats
from upea.inference.aliases import Waves, peaks, search
from upea.inference.circle import circular_distance
from upea.inference.fit import RESOLUTION
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import GAIN, SQUARED_GAIN

# A lighter level is left for the fit to find, once the heavy ones are in place. This is empirical.
_MIN_WEIGHT = 0.04
# The limit on the iterations of non-negative least squares, for each candidate location.
_ITERATIONS_PER_CANDIDATE = 30
# The search for pairs keeps this many grid cells, tries this many midpoints, and about this many
# half-distances for each midpoint. They are empirical: more miss fewer pairs, but take longer.
_CELLS_KEPT = 512
_MIDPOINTS = 3
_HALF_DISTANCES = 4


def joint_levels(waves: Waves, candidates: Floats, width: float) -> tuple[Floats, Floats]:
    """Return the locations of the levels, of shape (levels, 2), and their weights, heaviest first.

    Every location in `candidates` gets a weight, by weighted least squares against the measured
    g(k), which is conj(waves.sizes)/waves.variances. The weights are not negative and add up to at
    most 1. That problem is convex, so it has no local optimum, and few weights stay above 0.
    Candidates whose phases lie within `width` turns of each other are then joined into one level.
    """
    inverse_errors = np.sqrt(waves.variances)
    turns = np.outer(waves.powers, candidates[:, 0])
    turns += np.outer(waves.powers * waves.coarseness, candidates[:, 1])
    predicted = inverse_errors[:, None] * np.exp(2j * np.pi * turns)
    measured = waves.sizes.conj() / np.maximum(inverse_errors, 1e-9)

    # An extra equation asks for a total weight of 1, and counts as much as all the data. An extra
    # unknown, which appears only in that equation, takes up the weight that no candidate explains.
    constraint_scale = float(np.linalg.norm(inverse_errors))
    matrix = np.pad(np.vstack([predicted.real, predicted.imag]), ((0, 1), (0, 1)))
    matrix[-1] = constraint_scale
    target = np.concatenate([measured.real, measured.imag, [constraint_scale]])
    iterations = _ITERATIONS_PER_CANDIDATE * len(candidates)
    solution, _ = scipy.optimize.nnls(matrix, target, maxiter=iterations)
    return _clusters(candidates, solution[:-1], width)


def _clusters(candidates: Floats, weights: Floats, width: float) -> tuple[Floats, Floats]:
    """Join nearby candidates, and return the locations and weights of the heavy clusters.

    The heaviest remaining candidate takes all others within `width` turns. The cluster has their
    mean phase and their total weight, and the step shift of that heaviest candidate.
    """
    centres, totals = [], []
    while weights.any():
        phase, step_shift = candidates[weights.argmax()]
        distances = circular_distance(candidates[:, 0], phase)
        cluster_weights = weights * (np.abs(distances) < width)
        centres.append([phase + np.average(distances, weights=cluster_weights), step_shift])
        totals.append(cluster_weights.sum())
        weights = weights - cluster_weights
    order = [index for index in np.argsort(totals)[::-1] if totals[index] > _MIN_WEIGHT]
    return np.reshape(centres, (-1, 2))[order], np.array(totals)[order]


def likely_pairs(empty: Signal) -> list[Floats]:
    """Return likely pairs of levels of equal weight, each as two locations, of shape (2, 2).

    `empty` is the model with no level, which supplies the data and the expected noise.

    If the ancilla reverses time, the shots that pass the check on the system follow g(k/2)². For
    two equal levels at m ± δ,

        g(k) = exp(2πikm)·cos 2πkδ   and   g(k/2)² = exp(2πikm)·(1 + cos 2πkδ)/2.

    The second has a wave at the midpoint m that is twice as strong as those at m ± δ, and a search
    for one level would end there. So m is found first, and then the δ that modulates its wave.
    """
    tests = empty.tests
    noise = empty.channels[tests.channel]
    # A row's P(0) - P(1) is Re((steady + modulated·cos 2πkδ)·exp(2πikm)).
    steady = empty.carriers * noise[:, SQUARED_GAIN] / 2
    modulated = steady + empty.carriers * noise[:, GAIN]
    differences = tests.zeros - tests.ones

    pairs = []
    for midpoint in _best_locations(empty, [differences * steady], _MIDPOINTS):
        phase, step_shift = midpoint
        wave = np.exp(2j * np.pi * tests.powers * (phase + step_shift * tests.coarseness))
        residuals = differences - tests.shots * (steady * wave[tests.point]).real
        amplitudes = (modulated * wave[tests.point]).real + 0j
        # With x = 2πkδ, least squares maximises
        #     Σ residual·amplitude·cos x - shots·(amplitude·cos x)²/2.
        # Since cos²x = (1 + cos 2x)/2, the second term is a second harmonic.
        harmonics = [residuals * amplitudes, -tests.shots * amplitudes**2 / 4]
        # Each δ is found with both signs, of which the positive one is kept.
        for half_distance in _best_locations(empty, harmonics, 2 * _HALF_DISTANCES):
            if half_distance[0] > 0:
                pairs.append(midpoint + np.outer([-1, 1], half_distance))
    return pairs


def _best_locations(empty: Signal, harmonics: list[Complexes], most: int) -> Floats:
    """Return the locations φ of up to `most` highest peaks of Re Σ c_n·exp(2πi·n·k·φ).

    The sum is over the rows of the data, each with its power k, and over n = 1, 2, ….
    `harmonics[n - 1]` holds each row's coefficient c_n.
    """
    tests = empty.tests
    powers = np.outer(np.arange(len(harmonics)) + 1, tests.powers).ravel()
    coarseness = np.tile(tests.coarseness, len(harmonics))
    sizes = np.concatenate([tests.sum_by_point(harmonic) for harmonic in harmonics])
    unused_variances = np.zeros(len(powers))
    waves = Waves(powers, coarseness, sizes, unused_variances)
    cells = search(
        waves, tests.step_errors[0], keep=_CELLS_KEPT, ties=False, periodic=tests.is_periodic
    )
    locations, _ = peaks(cells, RESOLUTION / empty.typical_power / 2, most)
    return locations
