"""Search all θ in [0, π/2] for the maximum of a Grover ladder's likelihood, and for its aliases.

A ladder is a set of circuits with different numbers k of Grover steps. `Rungs` holds the shots and
the good outcomes of each of these powers. The model is

    P(good | k) = f + exp(-loss - decay·(2k + 1))·(sin²((2k + 1)θ) - f),

where the floor f is the probability in pure noise, and 2k + 1 is called the rate. A fringe is one
period of the deepest circuit's probability. The likelihood has a peak in nearly every fringe, and a
wrong peak that fits about as well as the right one is an alias. So the search is global, and its
result is the log-likelihood on a grid that is fine wherever θ is plausible.

Angles are in radians. `rungs.sigma` is the standard error of θ without noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats
from upea.inference.aliases import Waves, search
from upea.inference.grover.model import MIN_VARIANCE, LadderModel, Rungs
from upea.inference.levels import Posterior

# A θ this far below the maximum log-likelihood is a million times less likely, and affects no
# interval.
_NEGLIGIBLE_LOG_LIKELIHOOD = 14.0

# The numbers below are empirical, and trade accuracy against time or memory.
# Near a peak, the grid has at least this many nodes in one standard error.
_IDEAL_NODES_PER_SIGMA = 8
_NOISY_NODES_PER_SIGMA = 4
_MAX_IDEAL_NODES = 2**17
_MAX_NOISY_NODES = 2**14
# With more powers than this, a quick search first narrows the candidates. Evaluating every fringe
# would take a time that grows as the square of the number of powers.
_FEW_POWERS = 48
# That quick search keeps this many cells, without noise and with it.
_QUICK_IDEAL_CELLS = 8
_QUICK_NOISY_CELLS = 32
# With noise, it is repeated for lifetimes of the signal that are this factor apart.
_LIFETIME_RATIO = 4.0
# The first noisy grid has at least this many nodes,
_MIN_FIRST_NODES = 128
# and this many for each unit of the largest rate, which is 16 in each fringe.
_FIRST_NODES_PER_RATE = 8
# Noise widens the peak by at most the inverse of this, since the shallower powers keep a signal.
_MIN_VISIBILITY = 0.25
# At most this many pairs of an angle and a power are evaluated at a time.
_BATCH_SIZE = 2**15

# The noise at each angle is fitted by this many steps of Fisher scoring.
_SCORING_STEPS = 12
# This is added to the diagonal of the information, to shorten steps that the data hardly limits.
_DAMPING = 0.1
# The upper bound of each term of the loss. exp(-30) leaves no signal at all.
_MAX_LOSS = 30.0


@dataclass(frozen=True)
class Profile:
    """The profile log-likelihood of θ on a grid, and the model at its maximum.

    `angles` increase, and `widths` gives the range of θ that each stands for in an integral.
    """

    angles: Floats
    log_likelihoods: Floats
    widths: Floats
    model: LadderModel

    def posterior(self, dispersion: float = 1.0) -> Posterior:
        """Return the normalised likelihood over the phases θ/π, which are in turns.

        `dispersion` is the factor by which the data's variance exceeds the model's. The
        log-likelihood is divided by it, which widens the peaks.
        """
        return Posterior.on(self.angles / np.pi, self.log_likelihoods / dispersion, self.widths)


class _Cells(NamedTuple):
    """Ranges of θ that extend `radius` each way from their `centres`, and the values at those."""

    centres: Floats
    log_likelihoods: Floats
    radius: float


def ideal_profile(rungs: Rungs) -> Profile:
    """Return the noiseless log-likelihood at every plausible θ, and at both ends of [0, π/2]."""
    to_beat = -np.inf
    if len(rungs.powers) > _FEW_POWERS:
        # A good value found early lets the full search discard most cells while they are coarse.
        to_beat = _branch_and_bound(rungs, _QUICK_IDEAL_CELLS, to_beat).log_likelihoods.max()
    cells = _branch_and_bound(rungs, _MAX_IDEAL_NODES // 4, to_beat)
    ends = np.array([0, np.pi / 2])
    at_ends = rungs.log_likelihood(rungs.ideal_probabilities(ends))
    angles = np.insert(ends, 1, cells.centres)
    log_likelihoods = np.insert(at_ends, 1, cells.log_likelihoods)
    widths = np.pad(np.full(len(cells.centres), 2 * cells.radius), 1)  # the ends have no width
    model = LadderModel(rungs, _peak_angle(angles, log_likelihoods))
    return Profile(angles, log_likelihoods, widths, model)


def _branch_and_bound(rungs: Rungs, max_cells: int, to_beat: float) -> _Cells:
    """Return fine cells, in increasing order, that cover the θ with a high noiseless likelihood.

    Each round cuts every cell into four, and discards those whose upper bound is far below the best
    log-likelihood so far, which starts at `to_beat`. At most `max_cells` survive a round.
    """
    centres, radius = np.array([np.pi / 4]), np.pi / 4
    while True:
        centres = (centres[:, None] + radius * np.array([-3, -1, 1, 3]) / 4).ravel()
        radius /= 4
        log_likelihoods = _upper_bounds(rungs, centres, radius=0)
        if 2 * radius < rungs.sigma / _IDEAL_NODES_PER_SIGMA:
            return _Cells(centres, log_likelihoods, radius)
        to_beat = max(to_beat, log_likelihoods.max())
        bounds = _upper_bounds(rungs, centres, radius)
        plausible = np.flatnonzero(bounds > to_beat - _NEGLIGIBLE_LOG_LIKELIHOOD)
        best_first = plausible[np.argsort(-bounds[plausible], kind="stable")]
        centres = centres[np.sort(best_first[:max_cells])]


def _upper_bounds(rungs: Rungs, angles: Floats, radius: float) -> Floats:
    """Return an upper bound on the noiseless log-likelihood within `radius` of each angle.

    For the bound, each power chooses its own θ in that range: the one whose probability is nearest
    to its observed share of good outcomes. A radius of 0 gives the exact log-likelihood.
    """
    if _exceeds_batch(rungs, angles):
        halves = np.array_split(angles, 2)
        return np.concatenate([_upper_bounds(rungs, half, radius) for half in halves])
    # Fold each rotation (2k + 1)·θ into [0, π/2], which leaves its sin² unchanged.
    rotations = np.abs((np.outer(angles, rungs.rates) + np.pi / 2) % np.pi - np.pi / 2)
    if radius:
        observed = np.arcsin(np.sqrt(rungs.good / rungs.shots))
        half_ranges = radius * rungs.rates
        rotations = np.clip(observed, rotations - half_ranges, rotations + half_ranges)
    return rungs.log_likelihood(np.sin(rotations) ** 2)


def _exceeds_batch(rungs: Rungs, angles: Floats) -> bool:
    """Return whether there are too many angles to evaluate at once."""
    return len(angles) > max(1, _BATCH_SIZE // len(rungs.powers))


def noisy_profile(rungs: Rungs, starts: Floats, dispersion: float = 1.0) -> Profile:
    """Return the profile log-likelihood of θ, with the noise fitted separately at each θ.

    The grid starts coarse, and includes the angles `starts`. Each gap that could hold a plausible θ
    is then halved until it is well below a standard error. `dispersion` is the factor by which the
    data's variance exceeds the model's. A larger one makes the refined range wider and coarser.
    """
    grid, first_spacing = _first_grid(rungs)
    angles = np.union1d(grid, starts)
    log_likelihoods, noise = _fit_noise(rungs, angles)
    while len(angles) < _MAX_NOISY_NODES:
        best = _best_model(rungs, angles, log_likelihoods, noise)
        sigma = rungs.sigma / max(float(best.visibilities(rungs.powers[-1])), _MIN_VISIBILITY)
        gaps = np.diff(angles)
        # A Gaussian peak inside a gap rises less than (gap/sigma)²/2 above the gap's ends. Gaps
        # that the first grid left open on purpose count as no wider than its spacing.
        possible_rise = (np.minimum(gaps, first_spacing) / sigma) ** 2 / 2
        optimistic = np.maximum(log_likelihoods[1:], log_likelihoods[:-1]) + possible_rise
        is_plausible = optimistic > log_likelihoods.max() - _NEGLIGIBLE_LOG_LIKELIHOOD * dispersion
        is_wide = gaps > sigma * math.sqrt(dispersion) / _NOISY_NODES_PER_SIGMA
        to_halve = np.flatnonzero(is_wide & is_plausible)
        if not len(to_halve):
            break
        middles = angles[to_halve] + gaps[to_halve] / 2
        middle_log_likelihoods, middle_noise = _fit_noise(rungs, middles)
        angles = np.insert(angles, to_halve + 1, middles)
        log_likelihoods = np.insert(log_likelihoods, to_halve + 1, middle_log_likelihoods)
        noise = np.insert(noise, to_halve + 1, middle_noise, axis=0)
    best = _best_model(rungs, angles, log_likelihoods, noise)
    return Profile(angles, log_likelihoods, np.gradient(angles), best)


def _first_grid(rungs: Rungs) -> tuple[Floats, float]:
    """Return the angles at which the noisy search starts, and their spacing where they are dense.

    With few powers, the grid is even and samples every fringe. With many, it is a coarse grid plus
    the angles at which a quick matched filter finds the best agreement with the data.
    """
    max_rate = rungs.rates.max()
    node_count = max(_MIN_FIRST_NODES, _FIRST_NODES_PER_RATE * int(max_rate))
    if len(rungs.powers) <= _FEW_POWERS:
        # Three quarters of the allowed nodes are left for the refinement.
        grid = np.linspace(0, np.pi / 2, min(node_count, _MAX_NOISY_NODES // 4))
        return grid, float(grid[1])

    grids = [np.linspace(0, np.pi / 2, _MIN_FIRST_NODES + 1)]
    # Without noise, the mean of (bad - good outcomes) is shots·cos(2·rate·θ), a wave in θ. The
    # decay is not known yet, so the filter is weighted for each of several lifetimes in turn.
    bad_minus_good = rungs.shots - 2 * rungs.good
    lifetimes = max_rate / _LIFETIME_RATIO ** np.arange(math.log(max_rate, _LIFETIME_RATIO))
    for lifetime in lifetimes:
        visibilities = np.exp(-rungs.rates / lifetime)
        amplitudes = bad_minus_good * visibilities + 0j
        variances = rungs.shots * visibilities**2 / 2
        no_drift = np.zeros_like(visibilities)
        waves = Waves(rungs.rates, no_drift, amplitudes, variances)
        cells = search(waves, 0.0, keep=_QUICK_NOISY_CELLS, ties=False, periodic=True)
        grids.append(np.pi * np.abs(cells.middles[:, 0]))  # from phases in turns to θ
    return np.unique(np.concatenate(grids)), np.pi / 2 / node_count


def _best_model(
    rungs: Rungs, angles: Floats, log_likelihoods: Floats, noise: Floats
) -> LadderModel:
    """Return the noisy model at the profile's peak, with the `noise` of the best grid point."""
    best = noise[np.argmax(log_likelihoods)].tolist()
    loss, full_depth_decay, floor = best[0], best[1], best[-1]
    curvature = best[2] if rungs.curvature else 0.0
    decay = full_depth_decay / rungs.rates.max()
    angle = _peak_angle(angles, log_likelihoods)
    return LadderModel(rungs, angle, loss, decay, floor, is_ideal=False, curvature=curvature)


def _peak_angle(angles: Floats, log_likelihoods: Floats) -> float:
    """Return the vertex of the parabola through the best grid point and its two neighbours.

    The result is the best grid point itself if that lies at an end, or if the three are level.
    """
    best = int(np.argmax(log_likelihoods))
    if best in (0, len(angles) - 1):
        return float(angles[best])
    neighbours = [best - 1, best + 1]
    left, right = angles[neighbours] - angles[best]
    # The fall from the best point to each neighbour, over the signed distance to that neighbour.
    left_fall, right_fall = (log_likelihoods[best] - log_likelihoods[neighbours]) / (left, right)
    bend = right_fall - left_fall
    shift = (right_fall * left - left_fall * right) / bend / 2 if bend > 0 else 0
    return float(angles[best] + shift)


class _NoiseEvaluation(NamedTuple):
    """The log-likelihood plus log-prior at each angle, and two arrays of shape (angles, powers)."""

    objective: Floats
    probabilities: Floats
    visibilities: Floats


def _fit_noise(rungs: Rungs, angles: Floats) -> tuple[Floats, Floats]:
    """Fit the noise at each fixed θ. Return the log-likelihoods, with the prior, and the noise.

    The noise has a row for each angle: the loss, the decay at full depth (the decay times the
    largest rate), any curvature, and the floor. All angles are fitted at once, by Fisher scoring
    within bounds.
    """
    if _exceeds_batch(rungs, angles):
        halves = [_fit_noise(rungs, half) for half in np.array_split(angles, 2)]
        objectives, noises = zip(*halves, strict=True)
        return np.concatenate(objectives), np.concatenate(noises)

    ideal = rungs.ideal_probabilities(angles)
    terms = rungs.loss_terms
    upper = np.append(np.full(len(terms), _MAX_LOSS), 1)
    lower = np.zeros_like(upper)
    prior_means = rungs.prior_means(angles)
    prior_precisions = rungs.prior_spreads**-2

    def evaluate(noise: Floats) -> _NoiseEvaluation:
        coefficients, floor = noise[:, :-1], noise[:, -1:]
        visibilities = np.exp(-coefficients @ terms)
        probabilities = floor + visibilities * (ideal - floor)
        penalty = (noise - prior_means) ** 2 @ prior_precisions / 2
        objective = rungs.log_likelihood(probabilities) - penalty
        return _NoiseEvaluation(objective, probabilities, visibilities)

    def scoring_step(noise: Floats, current: _NoiseEvaluation) -> Floats:
        """Return each angle's Fisher scoring step, which is 0 for a parameter held by a bound."""
        probabilities = current.probabilities
        # The derivatives of P(good), of shape (angles, parameters, powers).
        by_loss = noise[:, -1:] - probabilities
        by_floor = 1 - current.visibilities
        slopes = np.stack([*(by_loss * term for term in terms), by_floor], axis=1)
        variances = np.maximum(probabilities * (1 - probabilities), MIN_VARIANCE)
        weighted_residuals = (rungs.good - rungs.shots * probabilities) / variances
        gradient = (slopes @ weighted_residuals[..., None])[..., 0]
        gradient -= (noise - prior_means) * prior_precisions
        is_held = ((noise <= lower) & (gradient < 0)) | ((noise >= upper) & (gradient > 0))
        slopes *= ~is_held[..., None]
        gradient *= ~is_held
        information = (slopes * (rungs.shots / variances)[:, None]) @ slopes.transpose(0, 2, 1)
        information += np.diag(prior_precisions + _DAMPING)
        return np.asarray(np.linalg.solve(information, gradient[..., None])[..., 0])

    noise = prior_means.clip(lower, upper)
    step_scales = np.ones(len(angles))
    for _ in range(_SCORING_STEPS):
        current = evaluate(noise)
        trial = np.clip(noise + step_scales[:, None] * scoring_step(noise, current), lower, upper)
        is_better = evaluate(trial).objective >= current.objective
        noise[is_better] = trial[is_better]
        # Lengthen an angle's next step after a success, and shorten it after a failure.
        step_scales = np.where(is_better, np.minimum(1, 2 * step_scales), step_scales / 3)
    return evaluate(noise).objective, noise
