"""Fit as many levels as ideal data supports, all at once.

Levels are added wherever shots exceed the fit, split where a peak is too wide, and removed where
they earn too little. What stays spread out goes to the floor.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance, wrap
from upea.inference.levels import Level
from upea.inference.optimiser import scaled_inverse
from upea.inference.paper.windows import Window
from upea.inference.register.likelihood import evaluate, fit
from upea.inference.register.model import Model, Sample

MAX_LEVELS = 512
# The gain in log-likelihood that keeps a level in the fit, even if it is too faint to list.
_WORTH_KEEPING = 4.5
# A warning needs less evidence than a level: this much less is chance in about 1 of 100 runs.
HINT = 2.5
_ROUNDS, _STEPS = 8, 12
# A level's gain is judged by the shots this near, which are 97% of its own.
_NEAR_BINS = 3
_PLACES_A_BIN = 4
# Half the distances at which a level is tried as two, in bins.
SPLITS = np.array([0.02, 0.04, 0.07, 0.11, 0.17, 0.25, 0.4])
_TINY = 1e-300
# Chance gives a lone level this gain from a split in under 1 of 1,000 runs.
_SIGN_OF_A_SPLIT = 5.0
# A neighbour matters if it has this share of a level's weight.
_COMPARABLE = 0.2
# A run of levels this close is how a fit draws a band.
_BAND_BINS = 1.5
# Among so many levels within so many bins, a close companion is too likely to ignore.
_CROWD, _CROWD_BINS = 3, 32


def level_threshold(window: Window) -> float:
    """Return the gain in log-likelihood that chance rarely gives a level anywhere on the circle."""
    return float(np.log(window.size) + 6)


def fit_spectrum(sample: Sample, window: Window) -> Model:
    """Return ideal levels and a floor, the heaviest level first."""
    model = Model(window, False, np.zeros(0), np.zeros(0), 1.0)
    for _ in range(_ROUNDS):
        richer = _split(_added(model, sample), sample)
        if len(richer.phases) == len(model.phases):
            break
        model = _polished(richer, sample)
    while len(model.phases) > 1 and (simpler := _pruned(model, sample)):
        model = _polished(simpler, sample)
    if not len(model.phases):
        heaviest = sample.estimates[[sample.counts.argmax()]]
        model = replace(model, phases=heaviest, weights=np.array([1e-9]))
    elif model.floor < 0.1:
        bare = _polished(replace(model, floor=0.0), sample)
        if model.log_likelihood(sample) - bare.log_likelihood(sample) < _WORTH_KEEPING:
            model = bare
    return replace(model, phases=wrap(model.phases))


def further_levels(
    model: Model, sample: Sample, least: float, most: int = MAX_LEVELS
) -> tuple[Floats, Floats, Floats]:
    """Return the phases, weights and gains of levels that would each gain at least that much."""
    size, kernel = model.window.size, model.window.kernel
    steps = np.rint(sample.estimates * size * _PLACES_A_BIN).astype(np.int64)
    around = np.arange(-2, 3)
    places = np.unique((steps[:, None] + around) % (size * _PLACES_A_BIN)) / (size * _PLACES_A_BIN)
    place, shot = _pairs(places, sample, size)
    density = model.density(sample.estimates)[shot] + 1e-12
    ratios = kernel(sample.estimates[shot] - places[place]) / density
    counts, share = sample.counts[shot], 1.0 if size <= 2 * _NEAR_BINS else 0.97
    # The most that the shots near a place could ask for, and then less and less.
    weights = np.bincount(place, counts, len(places)) / sample.shots
    best, gains = weights.copy(), np.zeros(len(places))
    for _ in range(int(math.log2(sample.counts.sum())) + 1):
        earned = np.bincount(place, counts * np.log1p(weights[place] * ratios), len(places))
        gain = earned - share * weights * sample.shots
        best, gains = np.where(gain > gains, weights, best), np.maximum(gain, gains)
        weights = weights / 2
    chosen = _apart(places, gains, least, 1.2 / size, most)
    return places[chosen], best[chosen], gains[chosen]


def split_gains(model: Model, sample: Sample) -> Floats:
    """Return the gain from making each level (columns) two, at each of `SPLITS` (rows)."""
    whole, gains = [(model.phases, model.weights)], []
    for split in SPLITS / model.window.size:
        halves = [(model.phases + side * split, model.weights / 2) for side in (1, -1)]
        gains.append(_gains(model, sample, model.phases, halves, whole))
    return np.array(gains)


def removal_losses(model: Model, sample: Sample) -> Floats:
    """Return what the fit would lose without each level, whose weight the others take."""
    kernels = model.weights[:, None] * model.level_density(sample.estimates, model.phases)
    left = 1 - kernels / (kernels.sum(axis=0) + model.floor + _TINY)
    losses = -np.log(np.maximum(left, 1e-15)) @ sample.counts
    return np.asarray(losses - model.weights * sample.shots)


def phase_errors(model: Model, sample: Sample) -> Floats:
    """Return each level's standard error: that of a lone level, times what its neighbours cost."""
    own, shots = np.arange(len(model.phases)), sample.shots * model.weights
    information, lone = evaluate(model, sample)[1]()[1], shots * model.window.fisher_information
    # Distant levels share only a few chance shots, at the zeros of each other's kernels.
    gaps = np.abs(circular_distance(model.phases[:, None], model.phases)) * model.window.size
    near = np.tile(np.maximum(1 - (gaps / (2 * _NEAR_BINS)) ** 2, 0), (2, 2))
    crowding = scaled_inverse(information[:-1, :-1] * near)[own, own] * information[own, own]
    if not sample.has_offsets(model.window.size):
        # Without offsets, a level on an outcome has half the information.
        lone = information[own, own].clip(lone / 2, lone)
    # In simulations, few shots fell this far short of the bound.
    return np.asarray(np.sqrt(crowding / lone) * (1 + 0.6 / np.sqrt(shots)))


def _added(model: Model, sample: Sample) -> Model:
    phases, weights, gains = further_levels(model, sample, _WORTH_KEEPING)
    # Until a heavy level is in place, its side lobes look like levels too.
    gaps = np.abs(circular_distance(phases[:, None], phases)) * model.window.size
    lobes = (weights[:, None] < weights / (1 + gaps**2)).any(axis=1)
    room = np.argsort(-gains[~lobes], kind="stable")[: MAX_LEVELS - len(model.phases)]
    phases, weights = phases[~lobes][room], weights[~lobes][room]
    if len(model.phases) or not len(phases):
        phases, weights = np.append(model.phases, phases), np.append(model.weights, weights)
        return replace(model, phases=phases, weights=weights)
    floor = max(0.02, 1 - weights.sum())
    return _polished(replace(model, phases=phases, weights=weights, floor=floor), sample)


def _split(model: Model, sample: Sample) -> Model:
    if not len(model.phases):
        return model
    gains = split_gains(model, sample)
    wide = np.flatnonzero(gains.max(axis=0) > level_threshold(model.window))
    wide = wide[: MAX_LEVELS - len(model.phases)]
    shifts, shares = np.zeros(len(model.phases)), np.ones(len(model.phases))
    shifts[wide], shares[wide] = SPLITS[gains.argmax(axis=0)[wide]] / model.window.size, 0.5
    weights = model.weights * shares
    phases = np.append(model.phases - shifts, (model.phases + shifts)[wide])
    return replace(model, phases=phases, weights=np.append(weights, weights[wide]))


def _pruned(model: Model, sample: Sample) -> Model | None:
    """Drop levels that earn too little, and merge neighbours that one level explains as well."""
    size, order = model.window.size, np.argsort(wrap(model.phases))
    model = replace(model, phases=model.phases[order], weights=model.weights[order])
    phases, weights, following = model.phases, model.weights, np.roll(model.weights, -1)
    gaps, joint = circular_distance(np.roll(phases, -1), phases), weights + following
    error = 1 / np.sqrt(sample.shots * joint * model.window.fisher_information)
    centres = phases + gaps * following / joint
    places = np.array([phases, phases + gaps, *(centres + error * k for k in (-2, -1, 0, 1, 2))])
    pair = [(phases, weights), (phases + gaps, following)]
    gains = np.array([_gains(model, sample, centres, [(place, joint)], pair) for place in places])
    needed = np.where(np.abs(gaps) * size < 1, level_threshold(model.window), _WORTH_KEEPING)
    merging = np.where(np.abs(gaps) * size < 2, needed + gains.max(axis=0), -1)
    dropping = _WORTH_KEEPING - removal_losses(model, sample)
    dropping[weights.argmax()] = -1
    phases, weights, freed = phases.copy(), weights.copy(), 0.0
    for level in _apart(model.phases, np.maximum(merging, dropping), 0, 2.5 / size):
        if merging[level] > 0:
            heir = (level + 1) % len(phases)
            phases[heir], weights[heir] = places[gains[:, level].argmax(), level], joint[level]
        else:
            freed += weights[level]
        weights[level] = 0
    if (kept := weights > 0).all():
        return None
    return replace(model, phases=phases[kept], weights=weights[kept], floor=model.floor + freed)


def _polished(model: Model, sample: Sample) -> Model:
    return fit(model, sample, steps=_STEPS)


Parts = Sequence[tuple[Floats, Floats]]


def _gains(model: Model, sample: Sample, centres: Floats, added: Parts, removed: Parts) -> Floats:
    """Return the gain from exchanging some (phases, weights) for others, at each centre alone."""
    centre, shot = _pairs(centres, sample, model.window.size)
    kernel, seen = model.window.kernel, sample.estimates[shot]
    parts = [*added, *((phases, -weights) for phases, weights in removed)]
    change = sum(weights[centre] * kernel(seen - phases[centre]) for phases, weights in parts)
    ratios = np.maximum(1 + change / _density(model, sample)[shot], 1e-15)
    return np.asarray(np.bincount(centre, sample.counts[shot] * np.log(ratios), len(centres)))


@lru_cache(maxsize=1)
def _density(model: Model, sample: Sample) -> Floats:
    return model.density(sample.estimates) + _TINY


def _pairs(places: Floats, sample: Sample, size: int) -> tuple[Ints, Ints]:
    """Return the indices of each place and each estimate near it."""
    order, reach = np.argsort(sample.estimates), min(_NEAR_BINS / size, 0.5)
    circle = (sample.estimates[order] + np.array([[-1], [0], [1]])).ravel()
    starts, stops = (circle.searchsorted(wrap(places) + side * reach) for side in (-1, 1))
    place = np.arange(len(places)).repeat(stops - starts)
    within = np.arange(len(place)) - ((stops - starts).cumsum() - stops)[place]
    return place, order[within % len(order)]


def _apart(
    places: Floats, scores: Floats, least: float, distance: float, most: int = MAX_LEVELS
) -> list[int]:
    """Return the best places that score over `least`, no two of them within `distance`."""
    chosen: list[int] = []
    scores = scores.copy()
    while len(chosen) < most and scores.max(initial=least) > least:
        chosen.append(int(scores.argmax()))
        scores[np.abs(circular_distance(places, places[chosen[-1]])) < distance] = -np.inf
    return chosen


def listed_levels(model: Model, sample: Sample, z: float) -> list[Level]:
    """Return the significant levels, heaviest first."""
    size, phases, weights = model.window.size, model.phases, model.weights
    errors, gains = phase_errors(model, sample), split_gains(model, sample)
    gaps = np.abs(circular_distance(phases[:, None], phases)) * size
    rivals = (weights >= _COMPARABLE * weights[:, None]) & ~np.eye(len(phases), dtype=bool)
    close = rivals & (gaps < _BAND_BINS)
    in_band = (close.sum(axis=1) > 1) | (close @ (close.sum(axis=1) > 1))
    blended = (gains.max(axis=0) > _SIGN_OF_A_SPLIT) | in_band | (rivals & (gaps < 1)).any(axis=1)
    crowded = ((rivals & (gaps < _CROWD_BINS)).sum(axis=1) >= _CROWD) & blended.any()
    # The first split that the data rejects.
    allowed = gains > gains.max(axis=0, initial=0) - z**2 / 2
    widest = (allowed * np.arange(1, len(SPLITS) + 1)[:, None]).max(axis=0)
    hidden = np.maximum(np.append(SPLITS, 0.6)[widest], 0.6 * in_band) * (blended | crowded) / size
    listed = removal_losses(model, sample) > level_threshold(model.window)
    listed[0] = True
    levels = []
    for index in np.flatnonzero(listed):
        level = Level.around(float(phases[index]), float(errors[index]), z, float(weights[index]))
        if hidden[index]:
            level = level.widened(math.hypot(level.half_width, hidden[index]), z)
        levels.append(replace(level, blended=bool(blended[index])))
    return levels
