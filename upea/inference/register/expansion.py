"""The second-order expansion of a counting register's fit, which judges unresolved levels.

The one-shot estimates x have the density p(x) = floor + Σ w_j·K(x - φ_j), for levels with phases
φ_j and weights w_j. The kernel K has a visibility, or fringe contrast, for each counting qubit. For
N shots, the log-likelihood is Σ log p(x) - N·(floor + Σ w_j).
"""

import numpy as np

from upea.arrays import Floats
from upea.inference.expansion import Expansion, NoiseParameters, Replicas
from upea.inference.register.model import Model, Sample

# The fit only bounds the visibilities, between a least plausible value and 1. Here that becomes a
# Gaussian prior, whose mean and standard deviation are these shares of that range, counted from 1.
# The least value allows for three times the stated errors, so the mean is about what they predict.
_EXPECTED_LOSS_SHARE = 0.25
_LOSS_SPREAD_SHARE = 0.3
# Weights and the floor lie between 0 and 1, so their priors are at least this precise.
_SHARE_PRECISION = 4.0


def expansion_of(
    model: Model, sample: Sample, least_visibility: float, dispersion: float
) -> Expansion:
    """Expand a fit's log-posterior. The data has `dispersion` times the model's variance."""
    count = len(model.phases)
    density, derivatives = model.gradients(sample.estimates)
    scores = sample.counts / density / dispersion
    inverse_errors = np.sqrt(sample.counts / dispersion) / density
    cost_of_weight = sample.shots / dispersion

    gradient = derivatives @ scores
    gradient[count : 2 * count + 1] -= cost_of_weight
    precisions = np.full(len(gradient), _SHARE_PRECISION)
    precisions[:count] = model.window.size**2  # a phase is known to within a bin
    floor, visibilities = 2 * count, np.arange(2 * count + 1, len(gradient))
    losses = 1 - model.parameters[visibilities]
    plausible_range = 1 - least_visibility
    precisions[visibilities] = (_LOSS_SPREAD_SHARE * plausible_range) ** -2
    excess_losses = losses - _EXPECTED_LOSS_SHARE * plausible_range
    gradient[visibilities] += excess_losses * precisions[visibilities]
    if not model.floor:  # the model has no floor, so it stays at 0
        derivatives[floor] = gradient[floor] = 0

    def replicas(level: int, shifts: Floats) -> Replicas:
        weight = model.weights[level]
        densities = weight * model.level_density(sample.estimates, model.phases[level] + shifts)
        return Replicas(densities * inverse_errors, densities @ scores - weight * cost_of_weight)

    return Expansion(
        phases=model.phases,
        weights=model.weights / model.weights.sum(),
        phase_indices=np.arange(count),
        highest_power=model.window.size,
        slopes=derivatives * inverse_errors,
        precisions=precisions,
        gradient=gradient,
        noise=NoiseParameters(visibilities, losses, sign=-1),
        replicas=replicas,
    )
