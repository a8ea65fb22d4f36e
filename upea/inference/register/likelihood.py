"""Fit a model of given form to a sample, and measure how far the fit can be trusted."""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.goodness import Goodness
from upea.inference.optimiser import Evaluation, climb, replicate_variances, scaled_inverse
from upea.inference.register.model import Model, Sample

_MIN_REPLICATES = 4
# How far a tied visibility lay from the mean of the others, on device models.
_TIE = 0.04
# The likelihood has a zero in every bin, which a longer step could jump.
_MAX_STEP_BINS = 0.25
_LEAST_SHARE = 1e-12
_REACH_BINS = 32
_POSITIONS = 256
_MIN_EXPECTED = 5


def fit(start: Model, sample: Sample, *, hold_phase: bool = False, steps: int = 60) -> Model:
    """Climb from `start`, heaviest level first in the result. Absent noise terms stay absent."""
    lower, upper = _bounds(start)
    point, count = start.parameters.clip(lower, upper), len(start.phases)
    if hold_phase:
        lower[0] = upper[0] = point[0]
    max_step = np.where(np.arange(len(point)) < count, _MAX_STEP_BINS / start.window.size, 0.25)

    def evaluated(values: Floats) -> Evaluation:
        return evaluate(start.with_parameters(values), sample)

    point = climb(evaluated, point, (lower, upper), max_step=max_step, steps=steps)
    model = start.with_parameters(point)
    total, order = model.weights.sum() + model.floor, np.argsort(-model.weights, kind="stable")
    weights, floor = model.weights[order] / total, float(model.floor / total)
    return replace(model, phases=model.phases[order], weights=weights, floor=floor)


def evaluate(model: Model, sample: Sample) -> Evaluation:
    """Return the log-likelihood, and the means to its gradient and information.

    The shares are not held to a sum of 1: the last term makes the optimum have that sum by itself.
    """
    count, tie = len(model.phases), _tie(model)
    excess = float(tie @ model.parameters)

    def derivatives() -> tuple[Floats, Floats]:
        scores = _scores(model, sample)
        gradient = scores @ sample.counts - excess * tie
        gradient[count : 2 * count + 1] -= sample.shots
        scores *= np.sqrt(sample.counts)
        information = scores @ scores.T + np.outer(tie, tie)
        # Without offsets, a level on an outcome has no slope at all.
        information[range(count), range(count)] += model.window.size**2
        return gradient, information

    total = model.weights.sum() + model.floor
    return model.log_likelihood(sample) - sample.shots * total - excess**2 / 2, derivatives


def phase_variances(model: Model, sample: Sample) -> tuple[Floats, Floats]:
    """Return variances that hold when the model is wrong, and their degrees of freedom.

    They are the largest of the model's own, the sandwich over shots, and that over replicates.
    """
    count, point, (lower, upper) = len(model.phases), model.parameters, _bounds(model)
    steps = 1e-3 / np.sqrt(evaluate(model, sample)[1]()[1].diagonal() + 1)
    free = np.flatnonzero((lower < point - steps) & (point + steps < upper))

    def gradient(change: Floats) -> Floats:
        return evaluate(model.with_parameters(point + change), sample)[1]()[0][free]

    hessian = np.array([(gradient(-x) - gradient(x)) / (2 * x.sum()) for x in np.diag(steps)[free]])
    # Evenly spaced levels leave some visibilities open, but only within their plausible range.
    hessian += np.diag(4 / (upper - lower)[free] ** 2) * (model.least_visibility > 0)
    inverse = scaled_inverse((hessian + hessian.T) / 2)
    scores = _scores(model, sample)
    scores[count : 2 * count + 1] -= 1
    influences = inverse[:count] @ scores[free]
    within = np.maximum(influences**2 @ sample.counts, inverse.diagonal()[:count])
    replicates, index, counts = sample.replicates
    between, groups = replicate_variances(influences[:, index] * counts, replicates)
    variances = np.maximum(within, between) if groups >= _MIN_REPLICATES else within
    # Satterthwaite's rule
    return variances, max(groups - 1, 1) / np.maximum((1 - within / variances) ** 2, 1e-9)


def _scores(model: Model, sample: Sample) -> Floats:
    density, slopes = model.gradients(sample.estimates)
    return np.asarray(slopes / np.maximum(density, 1e-100))


def _bounds(model: Model) -> tuple[Floats, Floats]:
    count = len(model.phases)
    lower, upper = np.zeros_like(model.parameters), np.ones_like(model.parameters)
    lower[:count], upper[:count] = -np.inf, np.inf
    lower[count : 2 * count + bool(model.floor)] = _LEAST_SHARE
    lower[2 * count + 1 :] = model.least_visibility
    upper[count : 2 * count], upper[2 * count] = np.inf, bool(model.floor)
    return lower, upper


def _tie(model: Model) -> Floats:
    """Return the row that compares the shallowest qubit's visibility with the others'.

    Near a fraction of 1/2 the data tells only the product of that visibility and the distance from
    1/2, so a free one would cost most of the precision.
    """
    row, bits = np.zeros_like(model.parameters), model.window.bits
    if model.is_tied and model.visibilities is not None and bits > 1:
        row[-bits:] = np.append(1, np.full(bits - 1, -1 / (bits - 1))) / _TIE
    return row


def goodness(model: Model, sample: Sample) -> Goodness:
    """Compare counts in half-bin cells near the level, and in one cell for all the rest."""
    size = model.window.size
    reach = min(size // 2, _REACH_BINS)
    bins = circular_distance(sample.estimates, model.phases[0]) * size

    # A setting can only give estimates at one position within the bins. The small step keeps
    # rounding from splitting a position that lies on a cell's edge.
    bins += 1e-6
    whole = np.floor(bins).astype(np.int64)
    slots, slot = np.unique(np.floor((bins - whole) * _POSITIONS), return_inverse=True)
    shots = np.bincount(slot, sample.counts)
    positions = np.bincount(slot, (bins - whole - 1e-6) * sample.counts) / shots
    upper = slots >= _POSITIONS // 2

    grid = model.phases[0] + (np.arange(-reach, reach)[:, None] + positions) / size
    cells = model.density(grid.ravel()).reshape(grid.shape) * shots / size
    expected = np.stack([cells @ ~upper, cells @ upper], axis=1).ravel()
    whole = (whole + size // 2) % size - size // 2
    near = (whole >= -reach) & (whole < reach)
    cell = 2 * (whole + reach) + upper[slot]
    observed = np.bincount(cell[near], sample.counts[near], 4 * reach)

    kept = expected >= _MIN_EXPECTED
    residuals = np.where(kept, observed - expected, 0)
    chi_squared = float(np.sum(residuals[kept] ** 2 / expected[kept]))
    rest = sample.shots - expected[kept].sum()
    chi_squared += float(residuals.sum() ** 2 / max(rest, _MIN_EXPECTED))
    beyond = np.sum(np.abs(circular_distance(model.phases, model.phases[0])) * size > reach)
    parameters = model.parameter_count - max(0, 2 * int(beyond) - 1)
    freedom = max(1, int(kept.sum()) + int(rest > 1e-6 * sample.shots) - 1 - parameters)

    paired = kept & kept[::-1]
    lopsided = (residuals - residuals[::-1])[paired] ** 2 / (expected + expected[::-1])[paired]
    asymmetry = float(lopsided.mean()) if paired.any() else 0.0
    return Goodness.of(chi_squared, freedom, sample.shots, asymmetry)
