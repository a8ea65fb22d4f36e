"""Add levels while the data supports them, and find the other places that each could have."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats
from upea.inference.aliases import Cells, Waves, peaks, search
from upea.inference.circle import circular_distance
from upea.inference.fit import RESOLUTION
from upea.inference.hadamard.data import DECAY, SQUARED, Priors, Tests
from upea.inference.hadamard.joint import joint_levels, likely_pairs
from upea.inference.hadamard.likelihood import dispersion, fit, row_scores
from upea.inference.hadamard.model import DRIFTS, PHASE, WEIGHT, Signal
from upea.inference.optimiser import scaled_inverse

MAX_LEVELS = 24
# Over the logarithm of the number of places: the gain that keeps a level in the fit, where it
# guards the others from its ripple, and the gain that lists it.
_WORTH_KEEPING, _WORTH_LISTING = 2.5, 6.5
_CELLS_KEPT, _JOINT_CELLS, _PEAKS = 48, 512, 6
# A level of this weight outmatches the aliases of all others, so no joint search is needed.
_LEADING = 0.75
# A level with this share of the heaviest one's weight could be the heaviest.
_HEAVY_SHARE = 0.5
# A place whose rough gain is this far behind is still worth a fit.
_CONTENDER = 14.0
# A further level that gains this much is not listed, but the intervals allow for it.
_PLAUSIBLE = 3.5


class Rivals(NamedTuple):
    """Other phases of one level, how far each fits behind it, and whether more were dropped."""

    phases: list[float]
    losses: list[float]
    crowded: bool = False


def threshold(signal: Signal, *, listed: bool) -> float:
    """Return the gain in log-likelihood that chance rarely gives a level anywhere."""
    drifts = 1 + 12 * signal.tests.drifts[0] * signal.typical_power + 2 * signal.tests.drifts.any()
    margin = _WORTH_LISTING if listed else _WORTH_KEEPING
    return math.log((signal.typical_power + 2) * drifts) + margin


def first_cells(priors: Priors, decay: float) -> tuple[Cells, float]:
    """Search for a lone level. Return the cells, and the match that a weight of 1 would give."""
    waves = _waves(priors.tests, decay)
    return _search(waves, priors.tests, ties=True), float(waves.variances.sum())


def select(priors: Priors) -> tuple[Signal, list[Rivals]]:
    """Return the best model found, and each of its levels' rivals."""
    lone, rivals = _first_level(priors)
    if priors.has_one_level:
        return lone, [rivals]
    models = [_grown(lone)]

    starts = [(_beside(lone, 0.5), np.full(2, 0.45))]
    if models[0].weights[0] < _LEADING or len(models[0].levels) > 2:
        starts += [_joint_start(priors, each) for each in _decays(priors, lone)]
    if priors.means[:, SQUARED].any():
        pairs = [(each, np.full(2, 0.5)) for each in likely_pairs(Signal.empty(priors))]
        starts += sorted(pairs, key=lambda pair: -_placed(priors, *pair).log_posterior)[:2]
    for start in (_placed(priors, *each) for each in starts):
        if len(start.levels) > 1:
            models.append(richer := fit(start))
            if (richer.log_posterior - lone.log_posterior) > threshold(lone, listed=False):
                models[-1] = _grown(_pruned(richer))
    signal, found = max(models, key=_score), [rivals]
    if len(signal.levels) > 1:
        signal, found = _reseated(signal)
        # Many places match a lone level just because there are many levels, once those are found.
        is_complete = signal.weights.sum() > _LEADING * priors.least_weight > 0
        found[0] = found[0]._replace(crowded=rivals.crowded and not is_complete)
    for other in models:
        _add_rivals(signal, other, found)
    return signal, found


def with_echoes(signal: Signal, rivals: list[Rivals]) -> tuple[Signal, list[Rivals]]:
    """Add a gap's echoes, unless the data are against them or already have them as levels.

    One often lies too near the leading level to be parted from it, and would pull or blend with it.
    """
    gaps = np.abs(circular_distance(signal.phases, signal.phases[0])) * signal.typical_power
    for kept in ((gaps == 0) | (gaps > RESOLUTION), gaps >= 0):
        echoing = fit(replace(signal, levels=signal.levels[kept], has_echoes=True))
        is_whole = np.all(echoing.weights > signal.weights[kept] / 2)
        if is_whole and _score(echoing) > _score(signal) - _PLAUSIBLE:
            moved = np.abs(circular_distance(echoing.phases[:, None], signal.phases))
            return echoing, [rivals[level] for level in moved.argmin(axis=1)]
    return signal, rivals


def _beside(signal: Signal, resolutions: float) -> Floats:
    """Return places on both sides of the first level, which hides one there by moving to it."""
    shifts = np.outer([-resolutions, resolutions], [RESOLUTION / signal.typical_power, 0])
    return np.asarray(signal.levels[0, [PHASE, DRIFTS.start]] + shifts)


def _placed(priors: Priors, places: Floats, weights: Floats) -> Signal:
    signal = Signal.empty(priors)
    for (phase, drift), weight in zip(places, weights[: _most_levels(priors)], strict=False):
        signal = signal.with_level(phase, weight, drift)
    return signal


def _score(signal: Signal) -> float:
    """Return the log-posterior, less what chance would give so many levels."""
    gaps = np.abs(circular_distance(signal.phases[:, None], signal.phases))
    close = np.count_nonzero(np.tril(gaps * signal.typical_power < RESOLUTION, -1).any(axis=1))
    price = (len(gaps) - close) * threshold(signal, listed=False)
    return signal.log_posterior - float(price + close * threshold(signal, listed=True))


def _add_rivals(best: Signal, other: Signal, found: list[Rivals]) -> None:
    """Give each level the nearest heavy one of another model as a rival, with that model's loss."""
    richer = len(other.levels) - len(best.levels)
    # A richer model need not be proved to be plausible.
    loss = best.log_posterior - other.log_posterior + _PLAUSIBLE * richer
    if other is best or (richer > 0 and loss > 0):
        return
    heavy = other.phases[other.weights > _HEAVY_SHARE * other.weights[0]]
    for level, rivals in enumerate(found):
        places = other.phases if level else heavy
        rivals.phases.append(places[np.abs(circular_distance(places, best.phases[level])).argmin()])
        rivals.losses.append(loss)


def _waves(tests: Tests, decay: float) -> Waves:
    # Under a plain control, the shots that fail the check hold no signal.
    left = np.exp(-decay * tests.lengths[tests.point]) * (tests.reversal | (tests.channel == 0))
    sizes = tests.at_points(left * (tests.zeros - tests.ones) * tests.turns)
    shots = tests.shots if tests.reversal else tests.shots / tests.shares
    variances = np.bincount(tests.point, left**2 * shots) / 2
    return Waves(tests.powers, tests.coarseness, sizes, variances)


def _decays(priors: Priors, lone: Signal) -> list[float]:
    """Return the stated decay, and the fitted one if that is far from it."""
    stated, fitted = priors.means[0, DECAY], lone.channels[0, DECAY]
    return [stated, fitted] if abs(fitted - stated) > 0.3 else [stated]


def _joint_start(priors: Priors, decay: float) -> tuple[Floats, Floats]:
    waves, width = _waves(priors.tests, decay), RESOLUTION / Signal.empty(priors).typical_power
    return joint_levels(waves, _search(waves, priors.tests, _JOINT_CELLS).middles, width / 2)


def _most_levels(priors: Priors) -> int:
    return int(np.clip(len(priors.tests.powers) // 2, 2, MAX_LEVELS))


def _grown(signal: Signal) -> Signal:
    """Add levels for as long as each earns its place."""
    while len(signal.levels) < _most_levels(signal.priors) and (richer := _with_another(signal)):
        signal = _reseated(richer)[0] if len(richer.levels) <= 4 else richer
    return signal


def _pruned(signal: Signal) -> Signal:
    """Drop the level that gains least, for as long as it does not earn its place."""
    while len(signal.levels) > 1:
        fewer = fit(signal.without(int(likelihood_gains(signal).argmin())))
        if _score(fewer) < _score(signal):
            break
        signal = fewer
    return signal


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


def _first_level(priors: Priors) -> tuple[Signal, Rivals]:
    """Return the best lone level, and its rivals."""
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
    return best, Rivals([float(each.phases[0]) for each in fits], losses, crowded[-1])


def _contends(match: float, best: float, norm: float) -> bool:
    """A cell's middle may miss a tenth of its peak's match."""
    return bool(match > 0 and (best**2 - (1.1 * match) ** 2) / (2 * norm) < _CONTENDER)


def _search(waves: Waves, tests: Tests, keep: int = 0, *, ties: bool = False) -> Cells:
    keep = keep or _CELLS_KEPT * (4 if tests.drifts.any() else 1)
    return search(waves, tests.drifts[0], keep=keep, ties=ties, periodic=tests.is_periodic)


def _unexplained(signal: Signal) -> tuple[Floats, Floats, float]:
    """Return the places where a further level matches best, the matches, and that of weight 1."""
    tests, terms = signal.tests, signal.terms
    weights = 1 / (1 - 0.8 * np.minimum(terms.contrasts**2, 1))
    left = weights * (tests.zeros - tests.ones - tests.shots * terms.contrasts)
    parts, columns = [(tests.powers, terms.direct), (tests.powers / 2, terms.halved)], []
    for powers, factors in parts[: 1 + bool(terms.halved.any())]:
        variances = np.bincount(tests.point, weights * tests.shots * np.abs(factors) ** 2) / 2
        columns.append((powers, tests.coarseness, tests.at_points(left * factors), variances))
    waves = Waves(*map(np.concatenate, zip(*columns, strict=True)))
    cells = _search(waves, tests, ties=False)
    return *peaks(cells, RESOLUTION / signal.typical_power, _PEAKS), float(waves.variances.sum())


def _with_another(signal: Signal) -> Signal | None:
    """Fit the most promising further levels, and return the best if it earns its place."""
    middles, _, _ = _unexplained(signal)
    width = RESOLUTION / signal.typical_power

    places = np.vstack([middles, _beside(signal, 0.8)])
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
            gaps = np.abs(circular_distance(phase, signal.phases)) * signal.typical_power
            if gaps.min() > RESOLUTION and _contends(match, matches[0], norm):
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
