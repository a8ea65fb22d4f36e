"""Add levels while the data supports them, and find the other places that each could have."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats
from upea.inference.aliases import Cells, Waves, peaks, search
from upea.inference.circle import circular_distance
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.likelihood import fit, row_scores
from upea.inference.hadamard.model import DRIFTS, PHASE, WEIGHT, Signal
from upea.inference.hadamard.priors import DECAY, Priors
from upea.inference.hadamard.residuals import dispersion
from upea.inference.optimiser import scaled_inverse

MAX_LEVELS = 24
# Over the logarithm of the number of places: the gain that keeps a level in the fit, where it
# guards the others from its ripple, and the gain that lists it.
_WORTH_KEEPING, _WORTH_LISTING = 2.5, 6.5
# Levels closer than this, over the typical power, cannot be told apart well.
RESOLUTION = 0.6
_CELLS_KEPT, _PEAKS = 48, 6
# A place whose rough gain is this far behind is still worth a fit.
_CONTENDER = 14.0
# Two levels that gain this much over one are not listed, but the interval spans the heavier.
_PLAUSIBLE = 3.5


class Rivals(NamedTuple):
    """Other phases of one level, how far each fits behind it, and whether more were dropped."""

    phases: list[float]
    losses: list[float]
    crowded: bool = False


def threshold(signal: Signal, *, listed: bool) -> float:
    """Return the gain in log-likelihood that chance rarely gives a level anywhere."""
    drifts = 1 + 12 * signal.tests.drifts[0] * signal.typical_power + 2 * signal.tests.drifts.any()
    return math.log((signal.typical_power + 2) * drifts) + (
        _WORTH_LISTING if listed else _WORTH_KEEPING
    )


def first_cells(priors: Priors, decay: float) -> tuple[Cells, float]:
    """Search for a lone level. Return the cells, and the match that a weight of 1 would give."""
    tests = priors.tests
    # Under a plain control, the shots that fail the check hold no signal.
    left = np.exp(-decay * tests.lengths[tests.point]) * (tests.reversal | (tests.channel == 0))
    sizes = tests.at_points(left * (tests.zeros - tests.ones) * tests.turns)
    variances = np.bincount(tests.point, left**2 * tests.shots) / 2
    waves = Waves(tests.powers, tests.coarseness, sizes, variances)
    return _search(waves, tests, ties=True), float(variances.sum())


def select(priors: Priors) -> tuple[Signal, list[Rivals]]:
    """Return the best model found, and each of its levels' rivals."""
    signal, rivals, tops = _first_level(priors)
    if not priors.is_ideal or priors.tests.reversal:
        pair = _best_pair(signal, tops)
        gain = (pair.log_posterior - signal.log_posterior) / dispersion(pair)
        if gain > threshold(signal, listed=True):
            signal = max(pair, _with_another(signal) or pair, key=lambda each: each.log_posterior)
        elif gain > _PLAUSIBLE:
            rivals.phases.append(float(pair.phases[0]))
            rivals.losses.append(0.0)
    most = int(np.clip(len(priors.tests.powers) // 2, 2, MAX_LEVELS))
    while len(signal.levels) < most and (richer := _with_another(signal)):
        signal = _reseated(richer)[0] if len(richer.levels) <= 4 else richer
    if len(signal.levels) == 1:
        return signal, [rivals]
    signal, found = _reseated(signal)
    return signal, [found[0]._replace(crowded=rivals.crowded), *found[1:]]


def _best_pair(lone: Signal, tops: Floats) -> Signal:
    """Fit two levels of like weight at once. Adding one at a time may not lead there."""
    beside = lone.levels[0, [PHASE, DRIFTS.start]] + np.outer(
        [-0.5, 0.5], [RESOLUTION / lone.typical_power, 0]
    )
    fits = []
    for places in (beside, tops)[: len(tops)]:
        start = Signal.empty(lone.priors)
        for phase, drift in places:
            start = start.with_level(phase, 0.45, drift)
        fits.append(fit(start))
    return max(fits, key=lambda each: each.log_posterior)


def likelihood_gains(signal: Signal) -> Floats:
    """Return what the fit would lose without each level, to second order for the heavy ones."""
    count = len(signal.levels)
    if count == 1:
        return np.array([signal.log_posterior - fit(signal.without(0)).log_posterior])
    fitted = signal.log_posterior
    losses = np.array([fitted - signal.without(each).log_posterior for each in range(count)])
    gaps = np.abs(circular_distance(signal.phases[:, None], signal.phases)) + np.eye(count)
    # Others may take over from a faint level, or from one beside a heavier one.
    doubtful = (losses < 100) | (np.tril(gaps * signal.typical_power < 2, -1).any(axis=1))
    for level in np.flatnonzero(doubtful):
        losses[level] = fitted - fit(signal.without(int(level))).log_posterior
    return losses


def _first_level(priors: Priors) -> tuple[Signal, Rivals, Floats]:
    """Return the best lone level, its rivals, and the two places that match best."""
    tests, crowded = priors.tests, []
    fits: list[Signal] = []
    decays = [priors.means[0, DECAY]]
    if priors.spreads[0, DECAY] > 10:  # the deep powers may be noise alone
        decays += [8.0**n for n in range(1, 4) if 8**n < 2 * tests.powers.max()]
    searches = [(decay, *first_cells(priors, decay)) for decay in decays]
    gains = [max(cells.matches[0], 0) ** 2 / (2 * norm + 1e-9) for _, cells, norm in searches]
    decay, cells, norm = searches[int(np.argmax(gains))]
    channels = priors.means.copy()
    channels[:, DECAY] = decay
    empty = replace(Signal.empty(priors), channels=channels)
    middles, matches = peaks(cells, RESOLUTION / empty.typical_power, 4 * _PEAKS)
    for (phase, drift), match in zip(middles, matches, strict=True):
        if not fits or _contends(match, matches[0], norm):
            weight = float(np.clip(match / (norm + 1e-9), 0.05, 0.9))
            fits.append(fit(empty.with_level(phase, weight, drift)))
            crowded.append(cells.crowded or len(fits) == 4 * _PEAKS)
    best = max(fits, key=lambda each: each.log_posterior)
    losses = [best.log_posterior - each.log_posterior for each in fits]
    return best, Rivals([float(each.phases[0]) for each in fits], losses, crowded[-1]), middles[:2]


def _contends(match: float, best: float, norm: float) -> bool:
    """A cell's middle may miss a tenth of its peak's match."""
    return bool(match > 0 and (best**2 - (1.1 * match) ** 2) / (2 * norm) < _CONTENDER)


def _search(waves: Waves, tests: Tests, *, ties: bool) -> Cells:
    keep = _CELLS_KEPT * (4 if tests.drifts.any() else 1)
    return search(waves, tests.drifts[0], keep=keep, ties=ties, periodic=tests.is_periodic)


def _unexplained(signal: Signal) -> tuple[Floats, Floats, float]:
    """Return the places where a further level matches best, the matches, and that of weight 1."""
    tests, terms = signal.tests, signal.terms
    weights = 1 / (1 - 0.8 * np.minimum(terms.contrasts**2, 1))
    left = weights * (tests.zeros - tests.ones - tests.shots * terms.contrasts)
    parts = [(tests.powers, terms.direct), (tests.powers / 2, terms.halved)]
    columns = [
        (
            powers,
            tests.coarseness,
            tests.at_points(left * factors),
            np.bincount(tests.point, weights * tests.shots * np.abs(factors) ** 2) / 2,
        )
        for powers, factors in parts[: 1 + bool(terms.halved.any())]
    ]
    waves = Waves(*map(np.concatenate, zip(*columns, strict=True)))
    cells = _search(waves, tests, ties=False)
    return *peaks(cells, RESOLUTION / signal.typical_power, _PEAKS), float(waves.variances.sum())


def _with_another(signal: Signal) -> Signal | None:
    """Fit the most promising further levels, and return the best if it earns its place."""
    middles, _, _ = _unexplained(signal)
    width = RESOLUTION / signal.typical_power
    # The fit hides a companion from the search, by moving the level that it lies beside.
    beside = signal.levels[0, [PHASE, DRIFTS.start]] + np.outer([-0.8, 0.8], [width, 0])
    places = np.vstack([middles, beside])
    weights, gains = _promise(signal, places)
    needed, fitted = threshold(signal, listed=False), signal.log_posterior
    best, best_gain = None, 0.0
    for index in np.argsort(-gains)[:3]:
        if gains[index] < max(0.6 * needed, 0.6 * best_gain):
            break
        weight = min(weights[index], 0.5 * signal.weights[0])
        start = signal.with_level(places[index, 0], weight, places[index, 1])
        if signal.priors.is_ideal:
            start.levels[:, WEIGHT] /= max(1.0, start.weights.sum() / 0.98)
        richer = fit(start)
        gain = (richer.log_posterior - fitted) / dispersion(richer)
        gaps = np.abs(circular_distance(richer.phases[:, None], richer.phases))
        close = int(np.count_nonzero(gaps < width)) > len(gaps)
        if gain > max(threshold(signal, listed=close), best_gain):
            best, best_gain = richer, gain
    return best


def _promise(signal: Signal, places: Floats) -> tuple[Floats, Floats]:
    """Return the weight and the gain of a level at each place, if all else may adapt to it."""
    count, probe = len(signal.levels), signal
    for phase, drift in places:
        probe = probe.with_level(phase, 0.0, drift)
    means, precisions, free = signal.priors.for_levels(len(probe.levels))
    added = slice(6 * count, probe.levels.size)
    free[added] = np.tile(np.arange(6) == WEIGHT, len(places))
    is_new = np.zeros(len(free), bool)
    is_new[added] = True
    slopes, (scores, information) = probe.slopes(free), row_scores(signal)
    own, others = slopes[is_new[free]], slopes[~is_new[free]]
    pull = others @ scores - ((probe.parameters - means) * precisions)[free & ~is_new]
    curvature = (others * information) @ others.T + np.diag(precisions[free & ~is_new])
    shared = (own * information) @ others.T
    adapted = shared @ scaled_inverse(curvature)
    variances = np.maximum(own**2 @ information - (adapted * shared).sum(axis=1), 1e-9)
    weights = np.maximum(own @ scores - adapted @ pull, 0) / variances
    return weights, weights**2 * variances / 2


def _reseated(signal: Signal) -> tuple[Signal, list[Rivals]]:
    """Search for each level anew beside the others, and move it if it fits better elsewhere."""
    found: list[Rivals] = []
    moves = 0
    while len(found) < len(signal.levels):
        level, fitted = len(found), signal.log_posterior
        rest, rivals = signal.without(level), Rivals([], [])
        middles, matches, norm = _unexplained(rest)
        for (phase, drift), match in zip(middles, matches, strict=True):
            apart = (
                np.abs(circular_distance(phase, signal.phases)) * signal.typical_power > RESOLUTION
            )
            if apart.all() and _contends(match, matches[0], norm):
                moved = fit(rest.with_level(phase, signal.weights[level], drift))
                if moved.log_posterior > fitted + 0.05 and moves < MAX_LEVELS:
                    signal, found, moves = moved, [], moves + 1
                    break
                nearest = np.abs(circular_distance(moved.phases, phase)).argmin()
                rivals.phases.append(float(moved.phases[nearest]))
                rivals.losses.append(fitted - moved.log_posterior)
        else:
            found.append(rivals)
    return signal, found
