"""Maximise the likelihood of a register model of fixed form, and estimate its phases' variances.

The model's density is p(x) = floor + Σ w_j·K(x - φ_j), for levels with phases φ_j and weights w_j.
The kernel K has a visibility (a fringe contrast) for each counting qubit. For N shots, the
objective is

    Σ log p(x) - N·(floor + Σ w_j) - (r·parameters)²/2.

The second term replaces the constraint that the weights and the floor add up to 1: the maximum
has that sum by itself. The third is an optional Gaussian prior on the visibilities, whose row r
comes from `_visibility_prior_row`.

The parameter vector holds the phases in turns, the weights, the floor and any visibilities, in
that order. A bin is 1/T of a turn, for a register of T outcomes. A replicate is a group of settings
whose random phase offsets were drawn independently of the other groups.
"""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.optimiser import Evaluation, maximise, replicate_variances, scaled_inverse
from upea.inference.register.model import Model, Sample

# With fewer replicates, their scatter is too uncertain to use as a variance. Empirical.
_MIN_REPLICATES = 4
# The standard deviation of the prior on qubit 0's visibility minus the mean of the others. It is
# the size of that difference in simulations of device models.
_TIED_VISIBILITY_SPREAD = 0.04
# The likelihood has zeros in every bin, and a longer step of a phase could jump over one.
_MAX_PHASE_STEP_BINS = 0.25
# The longest step of a weight, the floor or a visibility: a quarter of their range.
_MAX_OTHER_STEP = 0.25
# Weights, and a floor that the model has, stay above this. A floor of exactly 0 means no floor.
_MIN_SHARE = 1e-12
# The step of the finite differences for the Hessian, in standard errors of each parameter.
_DIFFERENCE_STEP = 1e-3


def fit(start: Model, sample: Sample, *, hold_phase: bool = False, steps: int = 60) -> Model:
    """Return the model at the local maximum of the likelihood that is reached from `start`.

    The result has its heaviest level first, and its weights and floor add up to 1. If `start` has
    no floor or no visibilities, the result has none either. `hold_phase` fixes the first level's
    phase, and `steps` limits the optimiser's iterations.
    """
    lower, upper = _bounds(start)
    point = start.parameters.clip(lower, upper)
    if hold_phase:
        lower[0] = upper[0] = point[0]
    is_phase = np.arange(len(point)) < len(start.phases)
    max_step = np.where(is_phase, _MAX_PHASE_STEP_BINS / start.window.size, _MAX_OTHER_STEP)

    def evaluate_at(values: Floats) -> Evaluation:
        return _evaluate(start.with_parameters(values), sample)

    point = maximise(evaluate_at, point, (lower, upper), max_step=max_step, steps=steps)
    model = start.with_parameters(point)
    total = model.weights.sum() + model.floor
    heaviest_first = np.argsort(-model.weights, kind="stable")
    # Several levels are compared by their distances, so each must have the same one of its signs.
    phases = model.canonical(model.phases) if len(model.phases) > 1 else model.phases
    return replace(
        model,
        phases=phases[heaviest_first],
        weights=model.weights[heaviest_first] / total,
        floor=float(model.floor / total),
    )


def _evaluate(model: Model, sample: Sample) -> Evaluation:
    """Return the objective, and a function that computes its gradient and information on demand."""
    prior_deviation = float(_visibility_prior_row(model) @ model.parameters)
    total = model.weights.sum() + model.floor
    objective = model.log_likelihood(sample) - sample.shots * total - prior_deviation**2 / 2
    return objective, lambda: gradient_and_information(model, sample)


def gradient_and_information(model: Model, sample: Sample) -> tuple[Floats, Floats]:
    """Return the objective's gradient, and the empirical Fisher information matrix.

    The information is the sum over shots of the outer product of each shot's score, plus the
    curvature of the prior.
    """
    levels = len(model.phases)
    prior_row = _visibility_prior_row(model)
    prior_deviation = float(prior_row @ model.parameters)
    scores = _scores(model, sample)
    gradient = scores @ sample.counts - prior_deviation * prior_row
    gradient[_weights_and_floor(model)] -= sample.shots
    scores *= np.sqrt(sample.counts)
    information = scores @ scores.T + np.outer(prior_row, prior_row)
    # Without offsets, a level that lies exactly on an outcome has a score of 0 in every shot.
    # Adding the information of an error of one bin keeps the matrix invertible.
    information[range(levels), range(levels)] += model.window.size**2
    return gradient, information


def phase_variances(model: Model, sample: Sample) -> tuple[Floats, Floats]:
    """Return each fitted phase's variance in turns², and the degrees of freedom of that variance.

    So that it holds when the model is wrong, the variance is the largest of three estimates: the
    inverse Hessian, the sandwich estimate over shots, and the sandwich estimate over replicates.
    Only the last includes the scatter that shots with the same random settings have in common.
    """
    levels = len(model.phases)
    free, hessian = _negative_hessian(model, sample)
    covariance = scaled_inverse(hessian)

    scores = _scores(model, sample)
    scores[_weights_and_floor(model)] -= 1  # one shot's part of the term -N·(floor + Σ w_j)
    # How far one shot at each estimate (columns) moves each phase (rows), to first order.
    influences = covariance[:levels] @ scores[free]
    over_shots = np.maximum(influences**2 @ sample.counts, covariance.diagonal()[:levels])

    rows = sample.rows
    row_influences = influences[:, rows.estimate_index] * rows.shots
    over_replicates, replicates = replicate_variances(row_influences, rows.replicate)
    variances = over_shots
    if replicates >= _MIN_REPLICATES:
        variances = np.maximum(over_shots, over_replicates)

    # Satterthwaite's rule: the variance over shots counts as known, and only the excess over it
    # has as few degrees of freedom as the replicates give.
    excess_share = 1 - over_shots / variances
    return variances, max(replicates - 1, 1) / np.maximum(excess_share**2, 1e-9)


def _negative_hessian(model: Model, sample: Sample) -> tuple[Ints, Floats]:
    """Return the indices of the parameters not at a bound, and minus the Hessian among them.

    The Hessian of the objective comes from central differences of the exact gradient.
    """
    point = model.parameters
    lower, upper = _bounds(model)
    _, information = gradient_and_information(model, sample)
    steps = _DIFFERENCE_STEP / np.sqrt(information.diagonal() + 1)
    free = np.flatnonzero((lower < point - steps) & (point + steps < upper))

    def gradient_after(change: Floats) -> Floats:
        gradient, _ = gradient_and_information(model.with_parameters(point + change), sample)
        return gradient[free]

    hessian = np.array(
        [
            (gradient_after(-change) - gradient_after(change)) / (2 * change.sum())
            for change in np.diag(steps)[free]
        ]
    )
    if model.least_visibility > 0:
        # Evenly spaced levels leave some visibilities undetermined, but only within their bounds.
        # So each bounded parameter gets a prior whose standard deviation is half of its range.
        hessian += np.diag(4 / (upper - lower)[free] ** 2)
    return free, (hessian + hessian.T) / 2


def _scores(model: Model, sample: Sample) -> Floats:
    """Return the derivatives of log p(x), of shape (parameters, distinct estimates)."""
    density, derivatives = model.gradients(sample.estimates)
    return np.asarray(derivatives / np.maximum(density, 1e-100))


def _weights_and_floor(model: Model) -> slice:
    """Return the part of the parameter vector that holds the weights and the floor."""
    return slice(len(model.phases), 2 * len(model.phases) + 1)


def _bounds(model: Model) -> tuple[Floats, Floats]:
    """Return the lower and the upper bound of each parameter. A floor of 0 is fixed at 0."""
    levels = len(model.phases)
    floor_index = 2 * levels
    lower, upper = np.zeros_like(model.parameters), np.ones_like(model.parameters)
    lower[:levels] = -np.inf  # the phases
    lower[levels:floor_index] = _MIN_SHARE  # the weights
    upper[:floor_index] = np.inf
    if model.floor:
        lower[floor_index] = _MIN_SHARE
    else:
        upper[floor_index] = 0
    lower[floor_index + 1 :] = model.least_visibility
    return lower, upper


def _visibility_prior_row(model: Model) -> Floats:
    """Return the row r with r·parameters = (v_0 - mean of the other visibilities) / spread.

    The row is 0 unless the model ties its visibilities, which it may do for a count or an
    amplitude. Near a fraction sin²(πφ) of 1/2, the data determines only the product of v_0 and the
    fraction's distance from 1/2. Leaving v_0 free would then cost most of the precision.
    """
    row = np.zeros_like(model.parameters)
    bits = model.window.bits
    if model.is_tied and model.visibilities is not None and bits > 1:
        first_minus_mean = np.append(1, np.full(bits - 1, -1 / (bits - 1)))
        row[-bits:] = first_minus_mean / _TIED_VISIBILITY_SPREAD
    return row
