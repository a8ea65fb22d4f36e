"""The second-order expansion of a fit to Hadamard tests, which judges unresolved levels.

A *level* is an eigenphase with its weight in the state. The data is in *rows*, and a `Signal`
predicts each row's contrast P(0) - P(1) from the signal g(k) at its power k, and from g(k/2).
"""

import numpy as np

from upea.arrays import Floats
from upea.inference.expansion import Expansion, NoiseParameters, Replicas
from upea.inference.hadamard.likelihood import row_scores
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import DECAY, LEVEL_COLUMNS, PHASE
from upea.inference.levels import UNIFORM_STDERR


def expansion_of(signal: Signal, weights: Floats, dispersion: float) -> Expansion:
    """Expand a fit's log-posterior. The data has `dispersion` times the model's variance."""
    tests, terms, count = signal.tests, signal.terms, len(signal.levels)
    means, precisions, free = signal.priors.for_levels(count)
    scores, information = row_scores(signal)
    scores, inverse_errors = scores / dispersion, np.sqrt(information / dispersion)
    slopes = signal.slopes(free)
    gradient = slopes @ scores - ((signal.parameters - means) * precisions)[free]

    phase_columns = LEVEL_COLUMNS * np.arange(count) + PHASE
    precisions[phase_columns] = UNIFORM_STDERR**-2
    # Only the decay of the shots that passed the check can stand in for a second level.
    decay_columns = np.array([signal.levels.size + DECAY])
    decay_columns = decay_columns[free[decay_columns]]
    decay_indices = np.flatnonzero(free).searchsorted(decay_columns)

    def replicas(level: int, shifts: Floats) -> Replicas:
        half_turns = signal.weights[level] * np.exp(1j * np.pi * np.outer(shifts, tests.powers))
        full = (half_turns**2 / signal.weights[level] * terms.waves[level])[:, tests.point]
        half = (half_turns * terms.half_waves[level])[:, tests.point]
        contrasts = (terms.full_factors * full + terms.half_factors * half).real
        return Replicas(contrasts * inverse_errors, contrasts @ scores)

    return Expansion(
        phases=signal.phases,
        weights=weights,
        phase_indices=np.flatnonzero(free).searchsorted(phase_columns),
        highest_power=float(tests.powers.max()),
        slopes=slopes * inverse_errors,
        precisions=precisions[free],
        gradient=gradient,
        noise=NoiseParameters(decay_indices, signal.parameters[decay_columns], sign=1),
        replicas=replicas,
    )
