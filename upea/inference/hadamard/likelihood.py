"""Climb the likelihood of Hadamard tests, and measure how far the fit can be trusted."""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.goodness import MIN_SHOTS_TO_FIT, Goodness
from upea.inference.hadamard.data import BEND, DECAY, TWIST
from upea.inference.hadamard.model import DRIFTS, WEIGHT, Signal
from upea.inference.levels import UNIFORM_STDERR
from upea.inference.optimiser import Evaluation, climb, replicate_variances, scaled_inverse

_MIN_REPLICATES = 16
_MAX_GROUPS = 200


def fit(start: Signal) -> Signal:
    """Climb from `start`, heaviest level first in the result."""
    count, values = len(start.levels), start.parameters
    means, precisions, free = start.priors.for_levels(count)
    lower, upper = np.full((2, len(free)), [[-np.inf], [np.inf]])
    lower[WEIGHT : 6 * count : 6], upper[WEIGHT : 6 * count : 6] = 1e-6, 1
    lower[6 * count + DECAY :: 6] = 0
    if start.priors.has_one_level:
        lower[6 * count + BEND] = 0

    def signal_at(point: Floats) -> Signal:
        changed = values.copy()
        changed[free] = point
        return start.with_parameters(changed)

    def evaluate(point: Floats) -> Evaluation:
        signal = signal_at(point)

        def derivatives() -> tuple[Floats, Floats]:
            slopes, (scores, information) = signal.slopes(free), row_scores(signal)
            gradient = slopes @ scores - (point - means[free]) * precisions[free]
            return gradient, (slopes * information) @ slopes.T + np.diag(precisions[free])

        return signal.log_posterior, derivatives

    signal = signal_at(climb(evaluate, values[free], (lower[free], upper[free])))
    return replace(signal, levels=signal.levels[np.argsort(-signal.weights, kind="stable")])


def errors(signal: Signal) -> tuple[Floats, Floats]:
    """Return each phase's statistical error, and what unknown drifts and twists add to it.

    Under noise the first is at least the scatter between replicates, which sees that of the twirl.
    """
    count, tests = len(signal.levels), signal.tests
    _, precisions, free = signal.priors.for_levels(count)
    slopes, (scores, information) = signal.slopes(free), row_scores(signal)
    curvature = (slopes * information) @ slopes.T + np.diag(precisions[free])
    phases = np.flatnonzero(free).searchsorted(6 * np.arange(count))
    curvature[phases, phases] += UNIFORM_STDERR**-2
    inverse = scaled_inverse(curvature)[phases]
    unknown = np.append(np.tile(np.arange(6) >= DRIFTS.start, count), np.arange(12) == TWIST)
    systematic = inverse**2 @ (precisions * unknown)[free]
    statistical = np.maximum(inverse[np.arange(count), phases] - systematic, 0)
    scatter, groups = replicate_variances(inverse @ slopes * scores, tests.replicate)
    if not signal.priors.is_ideal and groups > _MIN_REPLICATES + len(slopes):
        statistical = np.maximum(statistical, scatter / (1 - len(slopes) / groups / 2))
    return np.sqrt(statistical), np.sqrt(systematic)


def weight_errors(signal: Signal, whole: float) -> Floats:
    """Return the error of each weight over `whole`, which is their sum unless that falls short."""
    count, total = len(signal.levels), signal.weights.sum()
    _, precisions, free = signal.priors.for_levels(count)
    slopes, information = signal.slopes(free), row_scores(signal)[1]
    own = np.flatnonzero(free).searchsorted(6 * np.arange(count) + WEIGHT)
    inverse = scaled_inverse((slopes * information) @ slopes.T + np.diag(precisions[free]))
    # A lone level's weight is known only as well as the gain that it is multiplied by.
    is_normalised = whole == total and count > 1
    shares = (np.eye(count) - signal.weights[:, None] / total * is_normalised) / whole
    return np.asarray(np.sqrt(np.einsum("ij,jk,ik->i", shares, inverse[np.ix_(own, own)], shares)))


def row_scores(signal: Signal) -> tuple[Floats, Floats]:
    """Return each row's slope of the log-likelihood in its contrast, and its information."""
    tests, contrasts, least = signal.tests, signal.terms.contrasts, 2 * signal.priors.least
    up, down = np.maximum(1 + contrasts, least), np.maximum(1 - contrasts, least)
    scores = tests.zeros / up * (up <= 2) - tests.ones / down * (down <= 2)
    # Past a chance of 0, this curvature makes one step lead back to it.
    beyond = np.maximum(np.abs(contrasts) - 1, 0)
    seen = tests.zeros / (up * (up + beyond)) + tests.ones / (down * (down + beyond))
    return scores, np.maximum(tests.shots / (up * down) * (beyond == 0), seen / (1 + (beyond == 0)))


def goodness(signal: Signal) -> Goodness | None:
    """Pearson's test on the cosine and the sine that each power leaves, in channel 0.

    Scatter between the settings of one power, as a twirl gives, is no misfit, and is divided out.
    """
    tests, contrasts = signal.tests, signal.terms.contrasts.clip(-1, 1)
    if tests.shots.sum() < MIN_SHOTS_TO_FIT:
        return None
    used = tests.channel == 0
    left = (tests.zeros - tests.ones - tests.shots * contrasts) * used
    # Half a shot more keeps a rare outcome, beside a chance near 0, from counting as a misfit.
    variances = tests.shots * np.maximum(1 - contrasts**2, 4 * signal.priors.least)
    variances = (variances + 0.5 * contrasts**2) * used
    group = tests.point * min(_MAX_GROUPS, len(tests.powers)) // len(tests.powers)
    axes = np.array([tests.turns.real, tests.turns.imag])
    sums = np.array([np.bincount(group, left * axis) for axis in axes]).T
    spreads = np.array([[np.bincount(group, variances * a * b) for a in axes] for b in axes]).T
    sizes, directions = np.linalg.eigh(spreads)
    told = sizes > 1e-6 * sizes.max(axis=1, keepdims=True) + 1e-9
    chi_squared = float(np.sum(np.einsum("gij,gi->gj", directions, sums)[told] ** 2 / sizes[told]))
    rows = int(used.sum()) - int(told.sum())
    if rows > 100:
        whole = float(np.sum(left[used] ** 2 / variances[used]))
        chi_squared /= max(1.0, (whole - chi_squared) / rows)
    per_level = 4 if tests.drifts.any() else 2
    freedom = int(told.sum()) - per_level * len(signal.levels) - (not signal.priors.is_ideal)
    return Goodness.of(chi_squared, freedom, tests.shots.sum()) if freedom > 0 else None


def dispersion(signal: Signal) -> float:
    """Return the factor by which noise scatters the data more than the model allows."""
    quality = None if signal.priors.is_ideal else goodness(signal)
    return 1.0 if quality is None else min(quality.dispersion, 4.0)
