"""Choose the levels of the model: add them while the data supports them, and find their rivals.

A *level* is an eigenphase φ, in turns, with its weight w in the state. Hadamard tests measure the
signal g(k) = Σ w·exp(2πikφ) at several powers k, and a `Signal` is one model of them. The posterior
has many local maxima, so this module searches for starting values, fits each locally, and compares
the fits with a penalty for each level.

Terms used here:

- A level's *location* is a pair (phase, step shift). The step shift is the level's leading Trotter
  error, in turns. It is 0 unless the fit extrapolates to a Trotter step size of 0.
- A *gain* is a rise of the log-posterior, and a *loss* is a fall.
- A *match* is the output of a matched filter: the correlation of the data with the signal of one
  level at some location. The filter's *norm* is the match that a level of weight 1 would give, and
  is also the match's variance. So the level's weight is about match/norm, and its gain is about
  match²/(2·norm).
- A *cell* is one small range of locations in the search for the best matches.
- A level's *rivals* are other phases at which it also fits, such as its aliases.
- The *resolution* is RESOLUTION/typical_power turns. Closer levels cannot be resolved well.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Complexes, Floats
from upea.inference.aliases import Cells, Waves, peaks, search
from upea.inference.circle import circular_distance, folded
from upea.inference.fit import RESOLUTION
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.joint import joint_levels, likely_pairs
from upea.inference.hadamard.likelihood import (
    dispersion,
    information_matrix,
    local_fit,
    row_scores,
)
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import (
    DECAY,
    LEVEL_COLUMNS,
    PHASE,
    SQUARED_GAIN,
    STEP_SHIFTS,
    WEIGHT,
    Priors,
)
from upea.inference.optimiser import scaled_inverse

# All the numbers below are empirical choices.

# Evidence. Raising these gives fewer false levels, and misses more faint ones.
# The gain that a level needs, beyond the logarithm of the number of locations searched. The first
# keeps it in the model, so that it cannot bias the other levels. The second lists it in the result.
_KEEPING_MARGIN = 2.5
_LISTING_MARGIN = 6.5
# A further level that gains this much is plausible. It is not listed, but intervals allow for it.
_PLAUSIBLE_GAIN = 3.5
# When extrapolating, the search also covers distinct step shifts. Their number is taken to grow by
# the first, and by the second for each turn of likely Trotter error at the typical power.
_EXTRA_STEP_SHIFTS = 2
_STEP_SHIFTS_PER_TURN = 12
# A level that moves by under this many periods (1/typical_power) as others are added has split.
_SPLIT_PERIODS = 0.1
# A level of this weight outmatches the aliases of all others, so no joint search is needed.
_DOMINANT_WEIGHT = 0.75
# A level with this share of the heaviest level's weight could itself be the heaviest.
_HEAVY_SHARE = 0.5
# A second level with this share of the heaviest level's weight makes the two be searched as a pair.
_PAIRED_SHARE = 0.25

# Effort. A wider search misses the global maximum less often, and takes longer.
MAX_LEVELS = 24
# The cells that a search keeps: normally, if it also covers the step shift, and for a joint fit.
_CELLS_KEPT = 48
_CELLS_KEPT_EXTRAPOLATING = 192
_JOINT_CELLS = 512
# The peaks of the match that are considered for the first level, and for each further one.
_FIRST_PEAKS = 24
_FURTHER_PEAKS = 6
# If the last so many of the first level's peaks all lose this much, no later peak is an alias.
_LAST_PEAKS = 8
_CLEAR_LOSS = 7.0
# How many of the best candidates are fitted: for a further level, for a pair of levels, and for the
# rivals of a pair that has been found.
_CANDIDATES_FITTED = 3
_PAIRS_FITTED = 2
_RIVAL_PAIRS_FITTED = 6
# A further level is fitted only if its predicted gain is this share of the gain to be beaten.
_PROMISING_SHARE = 0.6
# A peak whose approximate gain is this far behind the best peak's is still worth a fit.
_CONTENDER_LOSS = 14.0
# The match at a cell's middle may be a tenth below that at the peak within the cell.
_PEAK_OVER_CELL = 1.1
# While the model has at most this many levels, each new level makes all be searched for again.
_MAX_LEVELS_TO_RELOCATE = 4
# A level moves to another location only for this gain, so that ties cause no endless moves.
_MIN_GAIN_TO_MOVE = 0.05
# Other levels may take over from one that gains less than this, or that lies within this many
# periods (1/typical_power) of a heavier level. Its gain then needs a refit of the model without it.
_CLEAR_GAIN = 100
_NEIGHBOUR_PERIODS = 2
# A prior on the decay that is wider than this says nothing. Decays that are powers of the second
# number are then tried too.
_UNINFORMATIVE_DECAY_SPREAD = 10
_DECAY_RATIO = 8.0
# A fitted decay that differs from the prior's by more than this gets a joint search of its own.
_DISTINCT_DECAY = 0.3
# The matched filter weights a row by 1/(1 - this·contrast²). The true inverse variance has 1 here,
# but would let a few rows of nearly full contrast dominate.
_VARIANCE_SOFTENING = 0.8

# Starting values for the local fits.
_MIN_START_WEIGHT = 0.05
_MAX_START_WEIGHT = 0.9
# A single fitted level may be a blend of two. The two start this many resolutions to either side,
# each with this weight.
_BLEND_DISTANCE = 0.5
_BLEND_WEIGHT = 0.45
# A further level is also tried this many resolutions to either side of the heaviest level.
_NEIGHBOUR_DISTANCE = 0.8
# A further level starts with at most this share of the heaviest level's weight.
_MAX_START_SHARE = 0.5
# With no noise, the starting weights add up to at most this, so that no outcome is impossible.
_MAX_START_TOTAL = 0.98


class Rivals(NamedTuple):
    """Other phases that one level could have, and the loss of log-posterior at each."""

    phases: list[float]
    losses: list[float]
    # Whether so many phases match about equally well that the search had to drop some.
    crowded: bool = False


class _Peaks(NamedTuple):
    """The best locations of a matched filter, best first, with their matches and its norm."""

    locations: Floats
    matches: Floats
    norm: float


def threshold(signal: Signal, *, listed: bool) -> float:
    """Return the gain that a level needs to stay in the model or, if `listed`, to be reported.

    Among N independent locations, the best gain that noise alone gives is about log N. So the
    threshold is log N plus a margin. N is about the typical power, times the number of distinct
    step shifts when extrapolating.
    """
    step_shifts = 1.0
    if signal.tests.extrapolates:
        likely_shift = signal.tests.step_errors[0]
        step_shifts += _STEP_SHIFTS_PER_TURN * likely_shift * signal.typical_power
        step_shifts += _EXTRA_STEP_SHIFTS
    margin = _LISTING_MARGIN if listed else _KEEPING_MARGIN
    return math.log((signal.typical_power + 2) * step_shifts) + margin


def single_level_cells(priors: Priors, decay: float) -> tuple[Cells, float]:
    """Search for a single level whose signal has that decay.

    Return the cells that match best, or within chance of the best, and the filter's norm.
    """
    waves = _matched_filter(priors.tests, decay)
    return _search(waves, priors.tests, ties=True), float(waves.variances.sum())


def select(priors: Priors) -> tuple[Signal, list[Rivals]]:
    """Return the best model found, and the rivals of each of its levels.

    One candidate model grows from the best single level, a level at a time. The others start from
    several levels at once. The best penalised posterior wins, and the other models supply rivals.
    """
    single, single_rivals = _best_single_level(priors)
    if priors.has_one_level:
        return single, [single_rivals]

    models = [_grown(single)]
    for start in _starts_with_several_levels(priors, single, grown=models[0]):
        models.append(_completed(local_fit(start), single))
    best = max(models, key=_penalised_score)

    # Two heavy levels have aliases to which both must move at once, so `_relocated` misses them.
    if len(best.levels) > 1 and best.weights[1] > _PAIRED_SHARE * best.weights[0]:
        pairs = [local_fit(start) for start in _pair_starts(best, _RIVAL_PAIRS_FITTED)]
        models += pairs
        challenger = max([best, *pairs], key=_penalised_score)
        if challenger.log_posterior > best.log_posterior + _MIN_GAIN_TO_MOVE:
            best = _completed(challenger, single)

    rivals = [single_rivals]
    if len(best.levels) > 1:
        best, rivals = _relocated(best)
        # If the levels explain most of the state, the first search was crowded only because there
        # are many true levels. A least weight of 0 means that the noise is too uncertain to tell.
        is_complete = best.weights.sum() > _DOMINANT_WEIGHT * priors.least_weight > 0
        rivals[0] = rivals[0]._replace(crowded=single_rivals.crowded and not is_complete)
    for model in models:
        _add_rivals(best, model, rivals)
    return best, rivals


def with_echoes(signal: Signal, rivals: list[Rivals]) -> tuple[Signal, list[Rivals]]:
    """Refit an energy gap's model with echoes, and return it with its levels' rivals.

    A gap's signal is the product of two states' signals, and *echoes* are the cross terms between
    their minor levels. An echo often lies too near the heaviest level to be resolved, and would
    bias that level or blend with it. The arguments are returned unchanged if the data rejects the
    echoes, or already has them as levels of their own.
    """
    periods = np.abs(circular_distance(signal.phases, signal.phases[0])) * signal.typical_power
    # A level close beside the heaviest may be the echo itself, so first try without such levels.
    without_neighbours = (periods == 0) | (periods > RESOLUTION)
    all_levels = np.ones(len(periods), bool)
    for kept in (without_neighbours, all_levels):
        refitted = local_fit(replace(signal, levels=signal.levels[kept], has_echoes=True))
        keeps_weights = np.all(refitted.weights > signal.weights[kept] / 2)
        if (
            keeps_weights
            and _penalised_score(refitted) > _penalised_score(signal) - _PLAUSIBLE_GAIN
        ):
            distances = np.abs(circular_distance(refitted.phases[:, None], signal.phases))
            return refitted, [rivals[nearest] for nearest in distances.argmin(axis=1)]
    return signal, rivals


def likelihood_gains(signal: Signal) -> Floats:
    """Return how far the log-posterior would fall without each level.

    The rest of the model is refitted if it could take over from the level. For a strong, isolated
    level it is not, which overstates a gain that is far above any threshold anyway.
    """
    count, log_posterior = len(signal.levels), signal.log_posterior
    if count == 1:
        return np.array([log_posterior - local_fit(signal.without(0)).log_posterior])
    gains = np.array(
        [log_posterior - signal.without(level).log_posterior for level in range(count)]
    )
    is_close = _distances(signal) * signal.typical_power < _NEIGHBOUR_PERIODS
    has_heavier_neighbour = np.tril(is_close, -1).any(axis=1)
    for level in np.flatnonzero((gains < _CLEAR_GAIN) | has_heavier_neighbour):
        gains[level] = log_posterior - local_fit(signal.without(int(level))).log_posterior
    return gains


def _distances(signal: Signal) -> Floats:
    """Return the distance in turns between each two levels, of shape (levels, levels)."""
    return np.abs(circular_distance(signal.phases[:, None], signal.phases))


def _penalised_score(signal: Signal) -> float:
    """Return the log-posterior minus a threshold for each level, to compare models of any size.

    A level within the resolution of a heavier one pays the higher threshold, that for listing.
    """
    is_close = _distances(signal) * signal.typical_power < RESOLUTION
    unresolved = np.count_nonzero(np.tril(is_close, -1).any(axis=1))
    resolved_penalty = (len(signal.levels) - unresolved) * threshold(signal, listed=False)
    unresolved_penalty = unresolved * threshold(signal, listed=True)
    return signal.log_posterior - float(resolved_penalty + unresolved_penalty)


def _max_levels(priors: Priors) -> int:
    """Return the most levels that a model may have: one for every two distinct circuits."""
    return int(np.clip(len(priors.tests.powers) // 2, 2, MAX_LEVELS))


def _add_rivals(best: Signal, other: Signal, rivals: list[Rivals]) -> None:
    """Append to each entry of `rivals` the phase that its level has in the model `other`.

    `rivals` has an entry for each level of `best`. The phase is that of the nearest level of
    `other`, or for the heaviest level, of the nearest heavy one. The loss is that of the whole
    model `other`, with each level charged _PLAUSIBLE_GAIN: less than it needs to be selected.
    """
    extra_levels = len(other.levels) - len(best.levels)
    loss = best.log_posterior - other.log_posterior + _PLAUSIBLE_GAIN * extra_levels
    if other is best or (extra_levels > 0 and loss > 0):
        return
    heavy_phases = other.phases[other.weights > _HEAVY_SHARE * other.weights[0]]
    for level, level_rivals in enumerate(rivals):
        phases = heavy_phases if level == 0 else other.phases
        distances = np.abs(circular_distance(phases, best.phases[level]))
        nearest = distances.argmin()
        # A level that has only split in two is judged by the rule for unresolved neighbours.
        if extra_levels > 0 and distances[nearest] * best.typical_power < _SPLIT_PERIODS:
            continue
        level_rivals.phases.append(phases[nearest])
        level_rivals.losses.append(loss)


def _matched_filter(tests: Tests, decay: float) -> Waves:
    """Return the filter that correlates the outcomes with one level's signal, of that decay."""
    amplitudes = np.exp(-decay * tests.lengths[tests.point])
    if tests.reversal:
        # The shots that pass the check on the system and those that fail add up to g(k).
        shots = tests.shots
    else:
        # Only the shots that pass hold signal, and their contrast is larger by 1/share.
        amplitudes = amplitudes * (tests.channel == 0)
        shots = tests.shots / tests.channel_shares
    sizes = tests.sum_by_point(amplitudes * (tests.zeros - tests.ones) * tests.offset_factors)
    # The mean of cos² over the offsets is 1/2.
    variances = np.bincount(tests.point, amplitudes**2 * shots) / 2
    return Waves(tests.powers, tests.coarseness, sizes, variances)


def _search(waves: Waves, tests: Tests, *, keep: int | None = None, ties: bool = False) -> Cells:
    """Return the `keep` cells that match best, and with `ties` all within chance of the best."""
    if keep is None:
        keep = _CELLS_KEPT_EXTRAPOLATING if tests.extrapolates else _CELLS_KEPT
    if tests.two_sided:  # every peak then appears twice
        keep *= 2
    cells = search(waves, tests.step_errors[0], keep=keep, ties=ties, periodic=tests.is_periodic)
    if tests.two_sided:
        # At 0 and 1/2 the likelihood has no slope in the phase, so a fit could not leave them.
        margin = cells.radius / 2
        cells.middles[:, 0] = folded(cells.middles[:, 0]).clip(margin, 0.5 - margin)
    return cells


def _is_contender(match: float, best_match: float, norm: float) -> bool:
    """Return whether a peak's approximate gain is near enough to the best to be worth a fit."""
    if match <= 0:
        return False
    return bool((best_match**2 - (_PEAK_OVER_CELL * match) ** 2) / (2 * norm) < _CONTENDER_LOSS)


def _best_single_level(priors: Priors) -> tuple[Signal, Rivals]:
    """Return the best model of one level, and its rivals.

    If the signal decays much faster than expected, the deep circuits add only noise to the search,
    and many locations seem to match alike. So a crowded search is repeated with the fitted decay.
    """
    best, rivals = _single_level_for(priors, _trial_decays(priors))
    fitted_decay = best.channels[0, DECAY]
    if rivals.crowded and fitted_decay > priors.means[0, DECAY] + _DISTINCT_DECAY:
        return _single_level_for(priors, [fitted_decay])
    return best, rivals


def _single_level_for(priors: Priors, decays: list[float]) -> tuple[Signal, Rivals]:
    """Fit one level at each promising peak. Return the best fit, and all the fits as its rivals.

    The peaks are those of the search that matches best, of one for each of the `decays`.
    """
    searches = [single_level_cells(priors, decay) for decay in decays]
    gains = [max(cells.matches[0], 0) ** 2 / (2 * norm + 1e-9) for cells, norm in searches]
    chosen = int(np.argmax(gains))
    cells, norm = searches[chosen]
    channels = priors.means.copy()
    channels[:, DECAY] = decays[chosen]
    empty = replace(Signal.empty(priors), channels=channels)

    locations, matches = peaks(cells, RESOLUTION / empty.typical_power, _FIRST_PEAKS)
    fits: list[Signal] = []
    for (phase, step_shift), match in zip(locations, matches, strict=True):
        if not fits or _is_contender(match, matches[0], norm):
            weight = float(np.clip(match / (norm + 1e-9), _MIN_START_WEIGHT, _MAX_START_WEIGHT))
            fits.append(local_fit(empty.with_level(phase, weight, step_shift)))
    best = max(fits, key=lambda model: model.log_posterior)
    losses = [best.log_posterior - model.log_posterior for model in fits]
    # The peaks that were not fitted match worse than all of these. So they matter only if even the
    # last few of these come close to the best.
    may_hide_rivals = len(fits) == _FIRST_PEAKS and min(losses[-_LAST_PEAKS:]) < _CLEAR_LOSS
    return best, Rivals(
        phases=[float(model.phases[0]) for model in fits],
        losses=losses,
        crowded=cells.crowded or may_hide_rivals,
    )


def _trial_decays(priors: Priors) -> list[float]:
    """Return the decays, over the longest circuit, to assume in the search for the first level.

    If the decay is unknown, the high powers may hold nothing but noise. Faster decays, which leave
    those powers out of the match, are then tried beside the prior's mean.
    """
    decays = [priors.means[0, DECAY]]
    if priors.spreads[0, DECAY] > _UNINFORMATIVE_DECAY_SPREAD:
        faster = (_DECAY_RATIO, _DECAY_RATIO**2, _DECAY_RATIO**3)
        # A decay beyond the limit would leave under exp(-2) of the signal even at the power 1.
        decays += [decay for decay in faster if decay < 2 * priors.tests.powers.max()]
    return decays


def _starts_with_several_levels(priors: Priors, single: Signal, *, grown: Signal) -> list[Signal]:
    """Return unfitted models of two or more levels, which adding levels one by one could miss.

    `single` is the best model of one level, and `grown` is the result of adding levels to it.
    """
    blend = _beside_first_level(single, _BLEND_DISTANCE)
    starts = [_model_with(priors, blend, np.full(2, _BLEND_WEIGHT))]

    if grown.weights[0] < _DOMINANT_WEIGHT or len(grown.levels) > 2:
        expected_decay, fitted_decay = priors.means[0, DECAY], single.channels[0, DECAY]
        starts.append(_joint_start(priors, expected_decay))
        if abs(fitted_decay - expected_decay) > _DISTINCT_DECAY:
            starts.append(_joint_start(priors, fitted_decay))

    starts += _pair_starts(grown, _PAIRS_FITTED)
    # If `grown` took a pair for one level at its midpoint, its gains have adapted to that mistake.
    # So pairs are also sought with the expected gains and a full weight, and only its decay.
    expected_channels = priors.means.copy()
    expected_channels[:, DECAY] = grown.channels[:, DECAY]
    unadapted = replace(Signal.empty(priors), channels=expected_channels).with_level(0.0, 1.0, 0.0)
    starts += _pair_starts(unadapted, _PAIRS_FITTED)
    return [start for start in starts if len(start.levels) > 1]


def _pair_starts(fitted: Signal, most: int) -> list[Signal]:
    """Return up to `most` promising models of two equal levels, unfitted and with the best first.

    Where the signal includes g(k/2)², two such levels look like one at their midpoint, so they need
    a search of their own. It takes the noise and the total weight from `fitted`. The stated noise
    would not do: on a device that is worse than stated, it favours pairs whose signals cancel.
    """
    if not fitted.priors.means[:, SQUARED_GAIN].any():
        return []
    empty = replace(Signal.empty(fitted.priors), channels=fitted.channels)
    weights = np.full(2, fitted.weights.sum() / 2)
    starts = [
        replace(_model_with(fitted.priors, pair, weights), channels=fitted.channels)
        for pair in likely_pairs(empty)
    ]
    starts.sort(key=lambda start: -start.log_posterior)
    return [
        start
        for start in starts[:most]
        if starts[0].log_posterior - start.log_posterior < _CONTENDER_LOSS
    ]


def _completed(model: Signal, single: Signal) -> Signal:
    """Drop and add levels until neither helps, if `model` clearly beats the best single level."""
    if model.log_posterior - single.log_posterior > threshold(single, listed=False):
        return _grown(_pruned(model))
    return model


def _joint_start(priors: Priors, decay: float) -> Signal:
    """Return an unfitted model whose levels come from one convex fit over many locations."""
    waves = _matched_filter(priors.tests, decay)
    candidates = _search(waves, priors.tests, keep=_JOINT_CELLS).middles
    resolution = RESOLUTION / Signal.empty(priors).typical_power
    locations, weights = joint_levels(waves, candidates, resolution / 2)
    return _model_with(priors, locations, weights)


def _beside_first_level(signal: Signal, resolutions: float) -> Floats:
    """Return the two locations that lie so many resolutions below and above the first level.

    A search of the residuals would miss a level there, since the first level moves to absorb it.
    """
    shifts = np.outer([-resolutions, resolutions], [RESOLUTION / signal.typical_power, 0])
    return np.asarray(signal.levels[0, [PHASE, STEP_SHIFTS.start]] + shifts)


def _model_with(priors: Priors, locations: Floats, weights: Floats) -> Signal:
    """Return an unfitted model with these levels, or with as many of the first as are allowed."""
    signal = Signal.empty(priors)
    for (phase, step_shift), weight in zip(locations, weights[: _max_levels(priors)], strict=False):
        signal = signal.with_level(phase, weight, step_shift)
    return signal


def _grown(signal: Signal) -> Signal:
    """Add levels one at a time, for as long as each gains more than its threshold."""
    while len(signal.levels) < _max_levels(signal.priors):
        larger = _with_another_level(signal)
        if larger is None:
            break
        signal = larger
        if len(signal.levels) <= _MAX_LEVELS_TO_RELOCATE:
            signal, _ = _relocated(signal)
    return signal


def _pruned(signal: Signal) -> Signal:
    """Drop the level that gains least, for as long as that does not lower the penalised score."""
    while len(signal.levels) > 1:
        smaller = local_fit(signal.without(int(likelihood_gains(signal).argmin())))
        if _penalised_score(smaller) < _penalised_score(signal):
            break
        signal = smaller
    return signal


def _residual_peaks(signal: Signal) -> _Peaks:
    """Return the locations at which a further level would best match the model's residuals."""
    tests, terms = signal.tests, signal.terms
    row_weights = 1 / (1 - _VARIANCE_SOFTENING * np.minimum(terms.contrasts**2, 1))
    residuals = row_weights * (tests.zeros - tests.ones - tests.shots * terms.contrasts)

    def filter_for(powers: Floats, factors: Complexes) -> Waves:
        """Return the filter for a term Re(factors·exp(2πi·powers·φ)) in the rows' contrasts."""
        sizes = tests.sum_by_point(residuals * factors)
        variances = np.bincount(tests.point, row_weights * tests.shots * np.abs(factors) ** 2) / 2
        return Waves(powers, tests.coarseness, sizes, variances)

    # A new level changes g(k), and also g(k/2) where the model includes the square of g(k/2).
    waves = filter_for(tests.powers, terms.full_factors)
    if terms.half_factors.any():
        half_waves = filter_for(tests.powers / 2, terms.half_factors)
        waves = Waves(*(np.concatenate(pair) for pair in zip(waves, half_waves, strict=True)))
    cells = _search(waves, tests)
    locations, matches = peaks(cells, RESOLUTION / signal.typical_power, _FURTHER_PEAKS)
    return _Peaks(locations, matches, norm=float(waves.variances.sum()))


def _with_another_level(signal: Signal) -> Signal | None:
    """Return the best fit with one more level, or None if no new level passes its threshold."""
    locations = np.vstack(
        [_residual_peaks(signal).locations, _beside_first_level(signal, _NEIGHBOUR_DISTANCE)]
    )
    weights, predicted_gains = _predicted_weights_and_gains(signal, locations)
    resolution = RESOLUTION / signal.typical_power
    needed_gain = threshold(signal, listed=False)

    best, best_gain = None, 0.0
    for index in np.argsort(-predicted_gains)[:_CANDIDATES_FITTED]:
        if predicted_gains[index] < _PROMISING_SHARE * max(needed_gain, best_gain):
            break
        phase, step_shift = locations[index]
        weight = min(weights[index], _MAX_START_SHARE * signal.weights[0])
        start = signal.with_level(phase, weight, step_shift)
        if signal.priors.is_ideal:
            start.levels[:, WEIGHT] /= max(1.0, start.weights.sum() / _MAX_START_TOTAL)
        larger = local_fit(start)
        gain = (larger.log_posterior - signal.log_posterior) / dispersion(larger)
        # Each level is at distance 0 from itself, so any further count is an unresolved pair. A
        # model with such a pair must pass the higher threshold.
        has_close_pair = int(np.count_nonzero(_distances(larger) < resolution)) > len(larger.levels)
        if gain > max(threshold(signal, listed=has_close_pair), best_gain):
            best, best_gain = larger, gain
    return best


def _predicted_weights_and_gains(signal: Signal, locations: Floats) -> tuple[Floats, Floats]:
    """Predict, without fitting, the weight and the gain of a new level at each of the locations.

    This is a score test of a weight of 0, with the model's present parameters as nuisance
    parameters. If S and I are the weight's score and information once those parameters have
    adapted, the predicted weight is max(S, 0)/I and the predicted gain is weight²·I/2.
    """
    # A level of weight 0 changes no prediction, so one model can hold all the candidates.
    extended = signal
    for phase, step_shift in locations:
        extended = extended.with_level(phase, 0.0, step_shift)
    means, precisions, free = signal.priors.for_levels(len(extended.levels))
    new_parameters = slice(signal.levels.size, extended.levels.size)
    free[new_parameters] = np.tile(np.arange(LEVEL_COLUMNS) == WEIGHT, len(locations))
    is_new = np.zeros(len(free), bool)
    is_new[new_parameters] = True
    is_nuisance = free & ~is_new

    slopes = extended.slopes(free)
    new_slopes, nuisance_slopes = slopes[is_new[free]], slopes[~is_new[free]]
    scores, row_information = row_scores(signal)
    prior_gradient = -((extended.parameters - means) * precisions)[is_nuisance]
    nuisance_gradient = nuisance_slopes @ scores + prior_gradient
    nuisance_information = information_matrix(
        nuisance_slopes, row_information, precisions[is_nuisance]
    )
    cross_information = (new_slopes * row_information) @ nuisance_slopes.T
    regression = cross_information @ scaled_inverse(nuisance_information)

    absorbed = (regression * cross_information).sum(axis=1)
    net_information = np.maximum(new_slopes**2 @ row_information - absorbed, 1e-9)
    net_scores = new_slopes @ scores - regression @ nuisance_gradient
    weights = np.maximum(net_scores, 0) / net_information
    return weights, weights**2 * net_information / 2


def _relocated(signal: Signal) -> tuple[Signal, list[Rivals]]:
    """Search for each level again, given the others, and move it if it fits better elsewhere.

    Return the final model, and the rivals of each of its levels. A move changes the model, so the
    search then starts again from the first level.
    """
    rivals: list[Rivals] = []
    moves = 0
    while len(rivals) < len(signal.levels):
        outcome = _better_model_or_rivals(signal, level=len(rivals), may_move=moves < MAX_LEVELS)
        if isinstance(outcome, Rivals):
            rivals.append(outcome)
        else:
            signal = outcome
            rivals = []
            moves += 1
    return signal, rivals


def _better_model_or_rivals(signal: Signal, *, level: int, may_move: bool) -> Signal | Rivals:
    """Refit one level at each other promising location that no level occupies.

    If `may_move`, return the first such fit that beats `signal`. If there is none, return the
    fitted phases and their losses, as the level's rivals.
    """
    others = signal.without(level)
    locations, matches, norm = _residual_peaks(others)
    rivals = Rivals(phases=[], losses=[])
    for (phase, step_shift), match in zip(locations, matches, strict=True):
        periods = np.abs(circular_distance(phase, signal.phases)) * signal.typical_power
        if periods.min() > RESOLUTION and _is_contender(match, matches[0], norm):
            moved = local_fit(others.with_level(phase, signal.weights[level], step_shift))
            if may_move and moved.log_posterior > signal.log_posterior + _MIN_GAIN_TO_MOVE:
                return moved
            nearest = np.abs(circular_distance(moved.phases, phase)).argmin()
            rivals.phases.append(float(moved.phases[nearest]))
            rivals.losses.append(signal.log_posterior - moved.log_posterior)
    return rivals
