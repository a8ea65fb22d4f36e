"""The likelihood of the heaviest level's phase on a grid, and the posterior that follows from it.

A *level* is an eigenphase φ, in turns, with its weight w in the state. Hadamard tests at the power
k measure g(k) = Σ w·exp(2πikφ), and also g(k/2)² if the ancilla reverses time. A `Signal` is a
fitted model of them, with its heaviest level first. It predicts a *contrast*, P(0) - P(1), for each
row of counts. With few shots the likelihood is far from Gaussian, so intervals need all of it.
"""

import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.hadamard.model import Signal, log_likelihood
from upea.inference.hadamard.priors import DECAY, WEIGHT, WEIGHT_SLOPE
from upea.inference.hadamard.selection import single_level_cells
from upea.inference.levels import Posterior

# Few shots cannot rule out a level that is fainter than it seems. This maps a share of the level's
# weight to the prior probability of that share. It is an empirical choice: more probability on the
# small shares widens the intervals.
_WEIGHT_SHARE_PRIOR = {1.0: 0.9, 0.8: 0.05, 0.55: 0.03, 0.3: 0.02}
# The posterior's grid has this many phases in each cell of the coarse search.
_PHASES_PER_CELL = 9
# A cell whose log-likelihood is this far below the best is left out: exp(-14) is under a millionth.
_NEGLIGIBLE_LOSS = 14
# The half-width of the highest peak, in periods of the typical power. It is under 1/2, so that the
# neighbouring peaks are left out.
_PEAK_HALF_WIDTH = 0.4
# A scan is done in parts of at most this many pairs of a phase and a row, to bound its memory.
_MAX_SCAN_SIZE = 2**17


def first_level_scan(signal: Signal, phases: Floats, weight_share: float = 1.0) -> Floats:
    """Return the log-likelihood with the first level moved to each of `phases`.

    That level's weight is multiplied by `weight_share`. All other parameters stay as they are.
    """
    tests, terms = signal.tests, signal.terms
    if len(phases) > 1 and len(phases) * len(tests.point) > _MAX_SCAN_SIZE:
        halves = np.array_split(phases, 2)
        return np.concatenate([first_level_scan(signal, half, weight_share) for half in halves])

    others = signal.without(0).terms
    point_weights = signal.weights[0] + signal.levels[0, WEIGHT_SLOPE] * tests.centred_coarseness
    weights = (weight_share * point_weights)[tests.point]
    rotations = np.exp(1j * np.pi * np.outer(phases - signal.phases[0], tests.powers))
    # exp(πikφ) for the moved level, of shape (phases, rows).
    half_waves = (rotations * terms.half_waves[0])[:, tests.point]
    contrasts = others.contrasts + (terms.full_factors * weights * half_waves**2).real
    if tests.reversal:
        # The contrast has a term q·g(k/2)², whose derivative 2q·g(k/2) is `half_factors`. The first
        # level's part of that derivative gives q. The moved level then adds its cross term with the
        # other levels, and its own square.
        twice_fitted_part = 2 * weights / weight_share * terms.half_waves[0, tests.point]
        q = (terms.half_factors - others.half_factors) / twice_fitted_part
        cross_term = others.half_factors * weights * half_waves
        contrasts += (cross_term + q * (weights * half_waves) ** 2).real
    return log_likelihood(tests, contrasts, signal.priors.probability_floors)


def posterior_of(signal: Signal) -> tuple[Posterior, float]:
    """Return the posterior of a single level's phase, and the mean phase within its highest peak.

    The phase has a uniform prior, and the weight is summed over _WEIGHT_SHARE_PRIOR. The grid
    covers only the parts of the circle where the likelihood is not negligible.
    """
    cells, _ = single_level_cells(signal.priors, signal.channels[0, DECAY])
    model = replace(signal, levels=signal.levels.copy())
    if signal.priors.is_ideal:
        model.levels[0, WEIGHT] = 1

    def log_joint(phases: Floats) -> Floats:
        """Return the log of likelihood times prior, of shape (shares of the weight, phases)."""
        return np.array(
            [
                math.log(probability) + first_level_scan(model, phases, share)
                for share, probability in _WEIGHT_SHARE_PRIOR.items()
            ]
        )

    by_cell = log_joint(cells.middles[:, 0]).max(axis=0)
    likely_middles = cells.middles[by_cell > by_cell.max() - _NEGLIGIBLE_LOSS, :1]
    within_cell = cells.radius * ((2 * np.arange(_PHASES_PER_CELL) + 1) / _PHASES_PER_CELL - 1)
    phases = (likely_middles + within_cell).ravel()
    posterior = Posterior.on(phases, np.logaddexp.reduce(log_joint(phases)), np.ones(len(phases)))

    mode = phases[posterior.masses.argmax()]
    distances = circular_distance(phases, mode)
    in_peak = np.abs(distances) * signal.typical_power < _PEAK_HALF_WIDTH
    mean_distance = np.average(distances[in_peak], weights=posterior.masses[in_peak])
    return posterior, float(mode + mean_distance)
