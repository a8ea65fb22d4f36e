"""Fit as many levels as the noiseless outcomes of a counting register support.

The one-shot estimates x have the density p(x) = floor + Σ w_j·K(x - φ_j). Levels are added where
the shots exceed the fit, split where a peak is too wide, and removed or merged where they gain too
little. The functions that judge a single such change also serve noisy models.

- A level is an eigenphase φ_j in turns, with its weight w_j.
- The kernel K is the density of one shot's error. It has a main peak and weaker side lobes.
- The floor is the share of shots that is spread evenly. Here it stands for levels too faint to fit.
- A bin is 1/T of a turn, for a register of T outcomes.
- A two-sided model, that of a quantum walk, has half of each level's shots at φ and half at -φ.
- The gain of a change to the model is the increase of the log-likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats, Ints, distinct
from upea.inference.circle import circular_distance, wrap
from upea.inference.paper.windows import Window
from upea.inference.register.likelihood import fit
from upea.inference.register.model import TINY, Model, Sample

# Unless its comment gives a source, a number here is an empirical choice.

# These three limit the time that a fit takes.
_MAX_LEVELS = 512
_MAX_ROUNDS = 8
_STEPS_PER_REFIT = 12

# A level is significant if it gains log T plus this margin. A larger margin gives fewer false
# levels, and misses more faint ones.
_THRESHOLD_MARGIN = 6
# A warning about a possible level needs this much less gain than a significant level. Chance gives
# that lower gain in about 1 run of 100.
WARNING_DISCOUNT = 2.5
# A level or a floor with this gain stays in the fit, even if it is not significant.
_MIN_GAIN_TO_KEEP = 4.5

# A change to one level is judged only by the shots within this many bins of it.
NEAR_BINS = 3
# That range holds this share of the level's own shots, for the uniform window.
_NEAR_SHARE = 0.97
# Candidate levels lie on a grid with this many points in a bin,
_GRID_POINTS_PER_BIN = 4
# up to half a bin from an estimate.
_GRID_STEPS_FROM_ESTIMATE = np.arange(-2, 3)
# Closer candidates would explain the same shots, so only the better one is taken.
_MIN_CANDIDATE_BINS = 1.2

# A level is tried as two halves that lie this many bins on either side of it.
SPLIT_BINS = np.array([0.02, 0.04, 0.07, 0.11, 0.17, 0.25, 0.4])
_MAX_BATCHED_ESTIMATES = 1024
# Only levels closer than this many bins may be merged.
_MAX_MERGE_BINS = 2
# A merged level is tried at these distances from the pair's weighted mean, in standard errors.
_MERGE_SHIFTS = (-2, -1, 0, 1, 2)
# Removals and merges are judged one at a time, so those of one pass must be this many bins apart.
_INDEPENDENT_BINS = 2.5

# The first fit starts with at least this floor, since a fit keeps a floor of 0 at 0.
_MIN_START_FLOOR = 0.02
# The finished fit is also tried with no floor, if its floor is below this.
_SMALL_FLOOR = 0.1
# The weight of the level that stands in when none is found.
_PLACEHOLDER_WEIGHT = 1e-9
# A shot's density is assumed to fall by at most this factor, so that the logarithm is finite.
_MIN_DENSITY_RATIO = 1e-15


class Candidates(NamedTuple):
    """Levels that could be added to a model, and the gain from adding each one alone."""

    phases: Floats
    weights: Floats
    gains: Floats


class _Levels(NamedTuple):
    """One level for each of several separate changes to a model."""

    phases: Floats
    weights: Floats


def level_threshold(window: Window) -> float:
    """Return the gain that makes a new level significant.

    A chance gain of g at one phase has a probability of the order of exp(-g). A false level could
    appear in any of the T bins, so the threshold is log T plus a margin.
    """
    return float(np.log(window.size) + _THRESHOLD_MARGIN)


def fit_spectrum(sample: Sample, window: Window, two_sided: bool = False) -> Model:
    """Return a fit of noiseless levels, heaviest first, with a floor if the data needs one.

    If no level stands out, the model has one of negligible weight at the most frequent estimate.
    """
    model = Model.flat(window, two_sided)
    for _ in range(_MAX_ROUNDS):
        richer = _with_wide_peaks_split(_with_levels_added(model, sample), sample)
        if len(richer.phases) == len(model.phases):
            break
        model = _refitted(richer, sample)
    while len(model.phases) > 1:
        simpler = _pruned(model, sample)
        if simpler is None:
            break
        model = _refitted(simpler, sample)

    if not len(model.phases):
        most_frequent = sample.estimates[[sample.counts.argmax()]]
        model = replace(model, phases=most_frequent, weights=np.array([_PLACEHOLDER_WEIGHT]))
    elif model.floor < _SMALL_FLOOR:
        without_floor = _refitted(replace(model, floor=0.0), sample)
        if model.log_likelihood(sample) - without_floor.log_likelihood(sample) < _MIN_GAIN_TO_KEEP:
            model = without_floor
    return replace(model, phases=wrap(model.phases))


def further_levels(
    model: Model, sample: Sample, min_gain: float, max_count: int = _MAX_LEVELS
) -> Candidates:
    """Return up to `max_count` new levels that would each gain over `min_gain`, the best first.

    For N shots, a new level of weight w at φ gains about Σ log(1 + w·K(x - φ)/p(x)) - w·N. The last
    term is the cost of taking that weight from the rest of the model. Both terms are restricted to
    the range near φ, and the gain is maximised over a grid of φ and of w.
    """
    size = model.window.size
    grid_size = size * _GRID_POINTS_PER_BIN
    nearest_points = np.rint(model.canonical(sample.estimates) * grid_size).astype(np.int64)
    points = distinct((nearest_points[:, None] + _GRID_STEPS_FROM_ESTIMATE) % grid_size)
    phases = points / grid_size
    if model.two_sided:
        # At 0 and 1/2 the likelihood has no slope in the phase, so a fit could not leave them.
        phases = np.unique(model.canonical(phases + 0.5 / grid_size))

    # These arrays have an entry for each pair of a candidate and an estimate near it.
    candidate, estimate = _nearby_pairs(model, phases, sample)
    density = model.density(sample.estimates)[estimate] + 1e-12
    ratios = model.ideal_density(sample.estimates[estimate], phases[candidate]) / density
    counts = sample.counts[estimate]

    near_share = 1.0 if size <= 2 * NEAR_BINS else _NEAR_SHARE
    # Start from the share of all shots that lies near each candidate, and halve it repeatedly.
    weights = np.bincount(candidate, counts, len(phases)) / sample.shots
    best_weights, best_gains = weights.copy(), np.zeros(len(phases))
    for _ in range(int(math.log2(sample.shots)) + 1):
        log_ratios = counts * np.log1p(weights[candidate] * ratios)
        cost = near_share * weights * sample.shots
        gains = np.bincount(candidate, log_ratios, len(phases)) - cost
        best_weights = np.where(gains > best_gains, weights, best_weights)
        best_gains = np.maximum(gains, best_gains)
        weights = weights / 2
    chosen = _best_separated(phases, best_gains, min_gain, _MIN_CANDIDATE_BINS / size, max_count)
    return Candidates(phases[chosen], best_weights[chosen], best_gains[chosen])


def split_gains(model: Model, sample: Sample) -> Floats:
    """Return the gain from splitting a level into two equal halves, one on each side of it.

    The result has a row for each distance in `SPLIT_BINS`, and a column for each level.
    """
    # A small sample is quicker with all distances at once, but a large one would fill the memory.
    is_small = len(sample.estimates) <= _MAX_BATCHED_ESTIMATES
    gains = []
    for bins in np.array_split(SPLIT_BINS, 1 if is_small else len(SPLIT_BINS)):
        phases, weights = np.tile(model.phases, len(bins)), np.tile(model.weights, len(bins))
        distances = (bins / model.window.size).repeat(len(model.phases))
        halves = [_Levels(phases + side * distances, weights / 2) for side in (1, -1)]
        whole = _Levels(phases, weights)
        gains.append(_exchange_gains(model, sample, phases, added=halves, removed=[whole]))
    return np.concatenate(gains).reshape(len(SPLIT_BINS), len(model.phases))


def removal_losses(model: Model, sample: Sample) -> Floats:
    """Return the log-likelihood that the model would lose without each of its levels.

    The loss is -Σ log(1 - w·K(x - φ)/p(x)) - w·N, for N shots. The last term is what is regained,
    to first order, by giving the level's weight to the rest of the model. Nothing is fitted again.
    """
    by_level = model.weights[:, None] * model.level_density(sample.estimates, model.phases)
    remaining_share = 1 - by_level / (by_level.sum(axis=0) + model.floor + TINY)
    losses = -np.log(np.maximum(remaining_share, _MIN_DENSITY_RATIO)) @ sample.counts
    return np.asarray(losses - model.weights * sample.shots)


def _with_levels_added(model: Model, sample: Sample) -> Model:
    """Return the model with each candidate level that is not just a side lobe of a heavier one.

    If the model had no levels, the result is also fitted, so that its peaks can be tested for
    splits.
    """
    phases, weights, gains = further_levels(model, sample, _MIN_GAIN_TO_KEEP)
    # Until a heavy level is in the model, its side lobes look like levels too. Their heights fall
    # with the square of the distance.
    distances = np.abs(circular_distance(phases[:, None], phases)) * model.window.size
    is_side_lobe = (weights[:, None] < weights / (1 + distances**2)).any(axis=1)
    phases, weights, gains = phases[~is_side_lobe], weights[~is_side_lobe], gains[~is_side_lobe]
    chosen = np.argsort(-gains, kind="stable")[: _MAX_LEVELS - len(model.phases)]
    phases, weights = phases[chosen], weights[chosen]

    if len(phases) and not len(model.phases):
        floor = max(_MIN_START_FLOOR, 1 - weights.sum())
        return _refitted(replace(model, phases=phases, weights=weights, floor=floor), sample)
    return replace(
        model, phases=np.append(model.phases, phases), weights=np.append(model.weights, weights)
    )


def _with_wide_peaks_split(model: Model, sample: Sample) -> Model:
    """Return the model with each level split in two where that gives a significant gain.

    The halves lie at the best of the distances in `SPLIT_BINS`. The result is not fitted.
    """
    if not len(model.phases):
        return model
    gains = split_gains(model, sample)
    to_split = np.flatnonzero(gains.max(axis=0) > level_threshold(model.window))
    to_split = to_split[: _MAX_LEVELS - len(model.phases)]
    shifts = np.zeros(len(model.phases))
    shifts[to_split] = SPLIT_BINS[gains.argmax(axis=0)[to_split]] / model.window.size
    weights = model.weights.copy()
    weights[to_split] /= 2
    # The lower half takes the place of the level, and the upper half is appended.
    return replace(
        model,
        phases=np.append(model.phases - shifts, (model.phases + shifts)[to_split]),
        weights=np.append(weights, weights[to_split]),
    )


def _pruned(model: Model, sample: Sample) -> Model | None:
    """Return the model after one pass of removing and merging levels, or None if none qualifies.

    A level is merged with the next one around the circle if a single level explains their shots
    about as well. Otherwise it is removed if it gains too little, and its weight goes to the floor.
    """
    by_phase = np.argsort(wrap(model.phases))
    model = replace(model, phases=model.phases[by_phase], weights=model.weights[by_phase])
    # A positive score means that the change loses less log-likelihood than is allowed.
    merged, merge_scores = _merges_with_next(model, sample)
    removal_scores = _MIN_GAIN_TO_KEEP - removal_losses(model, sample)
    removal_scores[model.weights.argmax()] = -1
    scores = np.maximum(merge_scores, removal_scores)

    phases, weights = model.phases.copy(), model.weights.copy()
    removed_weight = 0.0
    for level in _best_separated(model.phases, scores, 0, _INDEPENDENT_BINS / model.window.size):
        if merge_scores[level] > 0:
            next_level = (level + 1) % len(phases)
            phases[next_level] = merged.phases[level]
            weights[next_level] = merged.weights[level]
        else:
            removed_weight += weights[level]
        weights[level] = 0
    is_kept = weights > 0
    if is_kept.all():
        return None
    floor = model.floor + removed_weight
    return replace(model, phases=phases[is_kept], weights=weights[is_kept], floor=floor)


def _merges_with_next(model: Model, sample: Sample) -> tuple[_Levels, Floats]:
    """Return the best single level to replace each level and the next, and a score for doing so.

    The model's levels must be in order of phase. The score is the log-likelihood that a merge may
    lose minus what it does lose, so a positive score favours it. Distant pairs score -1.
    """
    phases, weights = model.phases, model.weights
    next_weights = np.roll(weights, -1)
    to_next = circular_distance(np.roll(phases, -1), phases)
    pair = [_Levels(phases, weights), _Levels(phases + to_next, next_weights)]
    joint_weights = weights + next_weights
    means = phases + to_next * next_weights / joint_weights
    stderrs = 1 / np.sqrt(sample.shots * joint_weights * model.window.fisher_information)

    # The merged level is tried at both phases and near their mean. The shape is (trials, levels).
    near_means = [means + stderrs * shift for shift in _MERGE_SHIFTS]
    trials = np.array([phases, phases + to_next, *near_means])
    gains = np.array(
        [
            _exchange_gains(model, sample, means, [_Levels(trial, joint_weights)], removed=pair)
            for trial in trials
        ]
    )
    best_phases = trials[gains.argmax(axis=0), np.arange(len(phases))]

    # Two levels within a bin stay separate only if the split is significant.
    bins_apart = np.abs(to_next) * model.window.size
    allowed_loss = np.where(bins_apart < 1, level_threshold(model.window), _MIN_GAIN_TO_KEEP)
    scores = np.where(bins_apart < _MAX_MERGE_BINS, allowed_loss + gains.max(axis=0), -1)
    return _Levels(best_phases, joint_weights), scores


def _refitted(model: Model, sample: Sample) -> Model:
    """Return the model after a few steps of the optimiser."""
    return fit(model, sample, steps=_STEPS_PER_REFIT)


def _exchange_gains(
    model: Model,
    sample: Sample,
    centres: Floats,
    added: Sequence[_Levels],
    removed: Sequence[_Levels],
) -> Floats:
    """Return the gain from each of several separate exchanges of levels with equal total weight.

    Exchange i adds level i of each entry in `added`, and removes level i of each in `removed`. Its
    gain is Σ log(new density / old density), over the shots near the phase `centres[i]`.
    """
    exchange, estimate = _nearby_pairs(model, centres, sample)
    estimates = sample.estimates[estimate]
    signed_levels = [*added, *(_Levels(phases, -weights) for phases, weights in removed)]
    density_change = sum(
        weights[exchange] * model.ideal_density(estimates, phases[exchange])
        for phases, weights in signed_levels
    )
    old_density = _cached_density(model, sample)[estimate]
    ratios = np.maximum(1 + density_change / old_density, _MIN_DENSITY_RATIO)
    return np.asarray(np.bincount(exchange, sample.counts[estimate] * np.log(ratios), len(centres)))


@lru_cache(maxsize=1)
def _cached_density(model: Model, sample: Sample) -> Floats:
    """Return p(x) at the sample's estimates. Several exchanges in a row need the same values."""
    return model.density(sample.estimates) + TINY


def _nearby_pairs(model: Model, phases: Floats, sample: Sample) -> tuple[Ints, Ints]:
    """Return every pair of a phase and an estimate that lie within `NEAR_BINS` bins of each other.

    The result is two arrays of equal length: indices into `phases`, and into `sample.estimates`.
    In a two-sided model, an estimate may lie near either sign of the phase.
    """
    phases, estimates = model.canonical(phases), model.canonical(sample.estimates)
    order = np.argsort(estimates)
    radius = min(NEAR_BINS / model.window.size, 0.5)
    # With the sorted estimates repeated one turn below and above, each range is a single slice.
    unrolled = (estimates[order] + np.array([[-1], [0], [1]])).ravel()
    starts = unrolled.searchsorted(wrap(phases) - radius)
    stops = unrolled.searchsorted(wrap(phases) + radius)
    lengths = stops - starts
    phase_index = np.arange(len(phases)).repeat(lengths)
    # This joins range(start, stop) of all phases, without a loop.
    unrolled_index = np.arange(len(phase_index)) - (lengths.cumsum() - stops)[phase_index]
    return phase_index, order[unrolled_index % len(order)]


def _best_separated(
    phases: Floats,
    scores: Floats,
    min_score: float,
    min_distance: float,
    max_count: int = _MAX_LEVELS,
) -> list[int]:
    """Return the indices of the best phases that score over `min_score`, chosen greedily.

    A phase is skipped if it lies within `min_distance` turns of one that was already chosen.
    """
    chosen: list[int] = []
    scores = scores.copy()
    while len(chosen) < max_count and scores.max(initial=min_score) > min_score:
        best = int(scores.argmax())
        chosen.append(best)
        scores[np.abs(circular_distance(phases, phases[best])) < min_distance] = -np.inf
    return chosen
