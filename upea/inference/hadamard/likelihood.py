"""Maximise the posterior of Hadamard tests, and compute standard errors and the goodness of fit.

The data is in *rows*: the numbers of zeros and ones at one power and offset. A `Signal` predicts
each row's *contrast* c = P(0) - P(1), so the log-likelihood is

    Σ zeros·log(1 + c) + ones·log(1 - c).

Its parameters are those of the *levels* (eigenphases in turns, with their weights) and those of the
noise in two *channels* (the shots that passed the check on the system, and those that failed).
Gaussian priors on the noise and on the Trotter errors turn the likelihood into a posterior.

With J the derivatives of the contrasts in the parameters, I the information of each row about its
contrast, and P the priors' precisions, the posterior's information matrix is J·I·Jᵀ + P.
"""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import folded
from upea.inference.goodness import MIN_SHOTS_TO_FIT, Goodness
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import (
    CHANNEL_COLUMNS,
    DECAY,
    DECAY_CURVATURE,
    LEVEL_COLUMNS,
    PHASE,
    QUADRATURE,
    STEP_SHIFTS,
    WEIGHT,
)
from upea.inference.hadamard.scatter import offset_components
from upea.inference.levels import UNIFORM_STDERR
from upea.inference.optimiser import Evaluation, maximise, replicate_variances, scaled_inverse

# Weights stay above 0, where the data would say nothing at all about a level's phase.
_MIN_WEIGHT = 1e-6
# The next four are empirical choices.
# The scatter between replicates is too noisy to use unless they outnumber the parameters by this.
_MIN_SPARE_REPLICATES = 16
# The goodness test pools neighbouring powers into at most this many groups, so each has more shots.
_MAX_GROUPS = 200
# The scatter within those groups is estimated only from more degrees of freedom than this.
_MIN_FREEDOM_WITHIN_GROUPS = 100
# A cap on the overdispersion, since a model that still lacks a level also fits badly.
_MAX_DISPERSION = 4.0


def local_fit(start: Signal, *, held: int | None = None) -> Signal:
    """Return the local maximum of the posterior that is reached from `start`.

    The number of levels stays the same. The result has them in order of falling weight. `held` is
    the index of a level whose phase is to stay as it is.
    """
    start_values = start.parameters
    means, precisions, free = start.priors.for_levels(len(start.levels))
    if held is not None:
        free[LEVEL_COLUMNS * held + PHASE] = False
    lower, upper = _bounds(start)

    def signal_at(free_values: Floats) -> Signal:
        values = start_values.copy()
        values[free] = free_values
        return start.with_parameters(values)

    def evaluate(free_values: Floats) -> Evaluation:
        """Return the log-posterior, and a function that computes its gradient and information."""
        signal = signal_at(free_values)

        def derivatives() -> tuple[Floats, Floats]:
            slopes = signal.slopes(free)
            scores, information = row_scores(signal)
            gradient = slopes @ scores - (free_values - means[free]) * precisions[free]
            return gradient, information_matrix(slopes, information, precisions[free])

        return signal.log_posterior, derivatives

    best = signal_at(maximise(evaluate, start_values[free], (lower[free], upper[free])))
    levels = best.levels[np.argsort(-best.weights, kind="stable")]
    if start.tests.two_sided:
        levels[:, PHASE] = folded(levels[:, PHASE])
    return replace(best, levels=levels)


def _bounds(signal: Signal) -> tuple[Floats, Floats]:
    """Return the lower and the upper bound of each entry of `signal.parameters`."""
    lower_levels = np.full(signal.levels.shape, -np.inf)
    upper_levels = np.full(signal.levels.shape, np.inf)
    lower_levels[:, WEIGHT] = _MIN_WEIGHT
    upper_levels[:, WEIGHT] = 1
    lower_channels = np.full(signal.channels.shape, -np.inf)
    upper_channels = np.full(signal.channels.shape, np.inf)
    lower_channels[:, DECAY] = 0
    if signal.priors.has_one_level:
        lower_channels[0, DECAY_CURVATURE] = 0
    return np.append(lower_levels, lower_channels), np.append(upper_levels, upper_channels)


def information_matrix(slopes: Floats, row_information: Floats, precisions: Floats) -> Floats:
    """Return J·I·Jᵀ + P, for `slopes` J of shape (parameters, rows) and diagonal I and P."""
    return np.asarray((slopes * row_information) @ slopes.T + np.diag(precisions))


def phase_errors(signal: Signal) -> tuple[Floats, Floats]:
    """Return the statistical and the systematic standard error of each level's phase, in turns.

    The posterior variance of a phase is divided in two. The systematic part is what comes from the
    priors on the Trotter errors and on the constant phase error: Σ covariance²·precision over those
    parameters. The statistical part is the rest. Under noise, the statistical part is at least the
    variance between replicates (independent draws of offsets and twirls), which alone includes the
    scatter that twirling causes.
    """
    count = len(signal.levels)
    _, precisions, free = signal.priors.for_levels(count)
    slopes = signal.slopes(free)
    scores, row_information = row_scores(signal)
    information = information_matrix(slopes, row_information, precisions[free])
    # Where each level's phase stands among the free parameters.
    phase_indices = np.flatnonzero(free).searchsorted(LEVEL_COLUMNS * np.arange(count) + PHASE)
    # A phase lies on a circle, so its variance cannot exceed that of a uniform distribution.
    information[phase_indices, phase_indices] += UNIFORM_STDERR**-2
    covariances = scaled_inverse(information)[phase_indices]

    is_step_shift = np.tile(np.arange(LEVEL_COLUMNS) >= STEP_SHIFTS.start, count)
    is_phase_error = np.arange(2 * CHANNEL_COLUMNS) == QUADRATURE  # that of channel 0
    is_systematic = np.append(is_step_shift, is_phase_error)
    systematic = covariances**2 @ (precisions * is_systematic)[free]
    statistical = np.maximum(covariances[np.arange(count), phase_indices] - systematic, 0)

    row_influences = covariances @ slopes * scores
    scatter, replicates = replicate_variances(row_influences, signal.tests.replicate)
    free_count = len(slopes)
    if not signal.priors.is_ideal and replicates > _MIN_SPARE_REPLICATES + free_count:
        # Fitting absorbs some of the scatter. This is the usual correction 1 - p/n, with each of
        # the p parameters counted as half a degree of freedom.
        statistical = np.maximum(statistical, scatter / (1 - free_count / replicates / 2))
    return np.sqrt(statistical), np.sqrt(systematic)


def weight_errors(signal: Signal, normaliser: float) -> Floats:
    """Return the standard error of each level's weight divided by `normaliser`.

    `normaliser` is either the sum of the fitted weights or a larger constant. If it is the sum, the
    delta method allows for its changing with the weights.
    """
    count, total = len(signal.levels), signal.weights.sum()
    _, precisions, free = signal.priors.for_levels(count)
    _, row_information = row_scores(signal)
    information = information_matrix(signal.slopes(free), row_information, precisions[free])
    weight_indices = np.flatnonzero(free).searchsorted(LEVEL_COLUMNS * np.arange(count) + WEIGHT)
    covariance = scaled_inverse(information)[np.ix_(weight_indices, weight_indices)]

    jacobian = np.eye(count)
    # A single level over its own weight would be 1, with no error. But its weight is known only as
    # well as the gain that multiplies it, so it keeps its plain error.
    if normaliser == total and count > 1:
        jacobian = jacobian - signal.weights[:, None] / total
    jacobian = jacobian / normaliser
    return np.asarray(np.sqrt(np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian)))


def row_scores(signal: Signal) -> tuple[Floats, Floats]:
    """Return each row's score and information with respect to its contrast c.

    The score is the derivative of the log-likelihood, zeros/(1 + c) - ones/(1 - c). The information
    is the expected one, shots/(1 - c²), or half of the observed one if that is larger. Both respect
    the floor on an outcome's probability, and both are defined for |c| > 1, which a fit may visit.
    """
    tests, contrasts = signal.tests, signal.terms.contrasts
    floors = 2 * signal.priors.probability_floors
    twice_p0 = np.maximum(1 + contrasts, floors)
    twice_p1 = np.maximum(1 - contrasts, floors)
    # The log-likelihood is flat in a probability above 1.
    scores = tests.zeros / twice_p0 * (twice_p0 <= 2) - tests.ones / twice_p1 * (twice_p1 <= 2)

    # Where a probability is negative, this curvature makes one Newton step lead back to about 0.
    overshoot = np.maximum(np.abs(contrasts) - 1, 0)
    of_zeros = tests.zeros / (twice_p0 * (twice_p0 + overshoot))
    of_ones = tests.ones / (twice_p1 * (twice_p1 + overshoot))
    observed = of_zeros + of_ones
    expected = tests.shots / (twice_p0 * twice_p1)
    return scores, np.where(overshoot == 0, np.maximum(expected, observed / 2), observed)


def goodness(signal: Signal) -> Goodness | None:
    """Return Pearson's chi-squared test of the fit to channel 0, or None with too little data.

    A wrong model leaves residuals that vary with the offset θ as cos 2πθ and sin 2πθ. So the test
    uses those two components of the residuals at each power. Any other scatter between the rows of
    one power, such as twirling causes, is no misfit: the statistic is divided by its size.
    """
    tests = signal.tests
    if tests.shots.sum() < MIN_SHOTS_TO_FIT:
        return None
    contrasts = signal.terms.contrasts.clip(-1, 1)
    used = tests.channel == 0
    residuals = (tests.zeros - tests.ones - tests.shots * contrasts) * used
    variances = tests.shots * np.maximum(1 - contrasts**2, 4 * signal.priors.probability_floors)
    # Half a shot more keeps one rare outcome, of a probability near 0, from counting as a misfit.
    variances = (variances + 0.5 * contrasts**2) * used

    groups = tests.point * min(_MAX_GROUPS, len(tests.powers)) // len(tests.powers)
    (standardised,) = offset_components(tests, groups, residuals[None], variances)
    chi_squared, components = float(standardised @ standardised), len(standardised)
    freedom_within_groups = int(used.sum()) - components
    if freedom_within_groups > _MIN_FREEDOM_WITHIN_GROUPS:
        of_all_rows = float(np.sum(residuals[used] ** 2 / variances[used]))
        chi_squared /= max(1.0, (of_all_rows - chi_squared) / freedom_within_groups)

    # Parameters that a prior constrains count only in part: two for a level's four Trotter terms,
    # and one for all the noise.
    fitted_per_level = 4 if tests.extrapolates else 2
    fitted_for_noise = 0 if signal.priors.is_ideal else 1
    freedom = components - fitted_per_level * len(signal.levels) - fitted_for_noise
    return Goodness.of(chi_squared, freedom, tests.shots.sum()) if freedom > 0 else None


def dispersion(signal: Signal) -> float:
    """Return the factor, capped, by which noisy data's variance exceeds what the model predicts."""
    test = None if signal.priors.is_ideal else goodness(signal)
    return 1.0 if test is None else min(test.dispersion, _MAX_DISPERSION)
