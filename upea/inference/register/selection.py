"""Choose the simplest model that the data allows: how many levels, and whether there is noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.goodness import FALSE_ALARM
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register.fitting import fit
from upea.inference.register.model import Model, Sample
from upea.inference.register.pearson import goodness
from upea.inference.register.spectrum import (
    fit_spectrum,
    further_levels,
    level_threshold,
    split_gains,
)

# Levels are added one by one up to here. More than a few are fitted all at once.
_FEW_LEVELS, _MAX_ADDED = 3, 8
# A peak with this share of the highest one's shots may be a level, whatever the noise.
_STRONG_PEAK = 0.4
_MAX_NOISY_LEVELS = 64
# A lone level has 95% of its shots within two bins.
_IN_THE_PEAK = 0.8
# A gain in log-likelihood that is worth a closer look, being well short of what a term needs.
_HINT = 3.0
# Under noise, one counting qubit's errors make a side peak of up to half the damaged shots.
_GHOST_SHARE = 0.5
_SUB_BIN = np.array([-0.4, -0.2, 0.0, 0.2, 0.4])
# Both the damaged shots and the lead in log-likelihood: chance gives a tenth of this.
_PLAIN_NOISE = 100
# One stray shot can pull an ideal fit, long before a test can show that there is noise.
_STRAY_SHOTS = 0.1


@dataclass(frozen=True)
class Selection:
    """The chosen model, and the phases of a level that showed signs of being two."""

    model: Model
    unresolved: tuple[float, ...] = ()
    is_spectrum: bool = False


def select(
    sample: Sample,
    window: Window,
    *,
    two_sided: bool,
    noiseless: bool,
    states_noise: bool = True,
    stray_shots: float = 0.0,
    tied: bool = False,
) -> Selection:
    """Return the best model. Data of unknown origin is tried with and without noise.

    `stray_shots` is how many shots the backend's stated errors should have damaged.
    """
    if noiseless and (lone := _lone_level(sample, window, two_sided)):
        return Selection(lone)
    start = _locate(
        sample, Model(window, two_sided, np.zeros(1), np.array([0.9]), 0.1, is_tied=tied)
    )
    if noiseless:
        return _without_noise(start, sample)
    peaks = np.zeros(0) if two_sided else _strong_peaks(sample, window.size)
    model = _fit_noise(start, sample)
    if len(peaks) > _FEW_LEVELS:
        shares, visibilities = np.full(len(peaks), 0.9 / len(peaks)), np.full(window.bits, 0.9)
        many = fit(Model(window, False, peaks, shares, 0.1, visibilities), sample)
        model = max(model, many, key=lambda each: _merit(each, sample))
    found = _add_levels(model, sample, len(model.phases) + _MAX_ADDED - 1)
    if stray_shots < _STRAY_SHOTS:
        found = replace(found, model=_simplify(found.model, sample))
    if len(peaks) > 1 and not states_noise:
        clean = _without_noise(start, sample)
        fits = goodness(clean.model, sample).p_value > FALSE_ALARM
        # An outcome that stayed empty speaks against noise.
        untested = clean.model.can_imitate_noise and len(sample.estimates) == window.size
        if fits and not untested and _merit(clean.model, sample) >= _merit(found.model, sample):
            return clean
    return found


def _lone_level(sample: Sample, window: Window, two_sided: bool) -> Model | None:
    """Return one ideal level, if nothing hints at more. Most runs end here, with no optimiser."""
    near = np.abs(circular_distance(sample.estimates, sample.estimates[sample.counts.argmax()]))
    if not two_sided and sample.counts @ (near * window.size < 2) < _IN_THE_PEAK * sample.shots:
        return None
    phase = most_likely(sample.estimates[None], sample.counts, window, two_sided=two_sided)
    model = Model(window, two_sided, phase)
    shares = 2.0 ** -np.arange(1, np.log2(sample.shots) + 1)[:, None]
    floors = np.log1p(shares * (1 / (model.density(sample.estimates) + 1e-300) - 1)) @ sample.counts
    if floors.max() > _HINT or goodness(model, sample).p_value <= FALSE_ALARM:
        return None
    if two_sided:
        return model
    further = further_levels(model, sample, level_threshold(window) / 2)[0]
    return None if len(further) or split_gains(model, sample).max() > _HINT else model


def _without_noise(start: Model, sample: Sample) -> Selection:
    model = fit(start, sample)
    if start.two_sided:
        return Selection(_simplify(model, sample))
    if len(_strong_peaks(sample, start.window.size)) <= _FEW_LEVELS:
        model = _add_levels(model, sample, _FEW_LEVELS + 1).model
        if len(model.phases) <= _FEW_LEVELS:
            model = _simplify(model, sample)
            if model.is_ideal and goodness(model, sample).p_value > FALSE_ALARM:
                return Selection(model)
    return Selection(fit_spectrum(sample, start.window), is_spectrum=True)


def _strong_peaks(sample: Sample, size: int) -> Floats:
    """Return where shots cluster, well above an even spread and near the highest cluster."""
    centres = _clusters(sample, size, np.ones_like(sample.counts), _MAX_NOISY_LEVELS)
    shots = (
        np.abs(circular_distance(sample.estimates, centres[:, None])) * size < 0.5
    ) @ sample.counts
    even = sample.shots / size
    return np.asarray(centres[shots > max(_STRONG_PEAK * shots.max(), even + 5 * even**0.5 + 5)])


def rival_phases(model: Model, sample: Sample) -> Floats:
    """Return other places for the first level: where shots cluster, or a bit is flipped."""
    size, phase = model.window.size, model.phases[0]
    flips = 2.0 ** -np.arange(1, model.window.bits + 1)
    clusters = _clusters(sample, size, np.ones_like(sample.counts), 4)[:, None] + _SUB_BIN / size
    return np.concatenate([[phase], phase + flips, phase - flips, clusters.ravel()])


def _merit(model: Model, sample: Sample) -> float:
    return model.log_likelihood(sample) - model.parameter_count * float(np.log(sample.shots)) / 2


def _locate(sample: Sample, model: Model) -> Model:
    phases = rival_phases(replace(model, phases=sample.estimates[:1]), sample)
    return replace(model, phases=phases[[np.argmax(model.scan(sample, phases))]])


def _fit_noise(start: Model, sample: Sample) -> Model:
    model = fit(replace(start, visibilities=np.full(start.window.bits, 0.8)), sample)
    for _ in range(start.window.bits):
        # Dim qubits say little, so judge the rivals as if each had some say.
        assert model.visibilities is not None
        probe = replace(model, visibilities=np.clip(model.visibilities, 0.3, 0.95))
        phases = rival_phases(model, sample)
        best = phases[[np.argmax(probe.scan(sample, phases))]]
        if abs(circular_distance(best[0], model.phases[0])) * start.window.size < 0.25:
            break
        rival = fit(replace(probe, phases=best), sample)
        if rival.log_likelihood(sample) <= model.log_likelihood(sample) + 1e-3:
            break
        model = rival
    return model


def _clusters(sample: Sample, size: int, density: Floats, number: int) -> Floats:
    """Return the centres of the one-bin stretches whose counts most exceed `density`."""
    order = np.argsort(sample.estimates)
    places, counts = sample.estimates[order], sample.counts[order]
    circle = np.concatenate([places - 1, places, places + 1])
    ends = np.searchsorted(circle, places + np.array([[-0.499], [0.499]]) / size)

    def nearby(values: Floats) -> Floats:
        running = np.concatenate([[0], np.tile(values, 3).cumsum()])
        return np.asarray(running[ends[1]] - running[ends[0]])

    excess = nearby(counts / np.maximum(density[order], 1e-9)) * size / sample.shots
    surprise = nearby(counts) * np.log(np.maximum(excess, 1e-9))
    centres: list[float] = []
    while len(centres) < number and np.isfinite(surprise.max()):
        centres.append(places[np.argmax(surprise)])
        surprise[np.abs(circular_distance(places, centres[-1])) * size < 0.999] = -np.inf
    return np.array(centres)


def _add_levels(model: Model, sample: Sample, most: int) -> Selection:
    size, noisy = model.window.size, model.visibilities is not None
    while not model.two_sided and len(model.phases) < most:
        threshold = level_threshold(model.window)
        richer = _with_another_level(model, sample, threshold)
        if richer is None:
            break
        if noisy:
            threshold *= goodness(richer, sample).dispersion
        if richer.log_likelihood(sample) - model.log_likelihood(sample) < threshold:
            break
        if noisy:
            if richer.weights[-1] < _GHOST_SHARE * (1 - richer.clean_share) * richer.weights[0]:
                break
            gaps = np.abs(circular_distance(richer.phases[:-1], richer.phases[-1]))
            if gaps.min() * size < 1 and richer.clean_share < 0.99:
                return Selection(model, (richer.phases[np.argmin(gaps)], richer.phases[-1]))
        model = richer
    return Selection(model)


def _with_another_level(model: Model, sample: Sample, threshold: float) -> Model | None:
    """Fit the most promising extra level, if any holds promise."""
    size = model.window.size
    density = model.density(sample.estimates)
    centres = np.concatenate([_clusters(sample, size, density, 4), model.phases])
    phases = (centres[:, None] + _SUB_BIN / size).ravel()
    ratios = model.level_density(sample.estimates, phases) / density - 1
    shares = np.array([0.003, 0.015, 0.06, 0.25])
    gains = np.array([np.log1p(share * ratios) @ sample.counts for share in shares])
    share, place = np.unravel_index(np.argmax(gains), gains.shape)
    # The noise terms may have grown to cover for a missing level, and hide most of its gain.
    if gains[share, place] < (1.0 if model.clean_share < 0.995 else threshold / 4):
        return None
    start = replace(
        model,
        phases=np.append(model.phases, phases[place]),
        weights=np.append(model.weights * (1 - shares[share]), shares[share]),
    )
    return fit(start, sample)


def _is_plainly_noisy(model: Model, ideal: Model, sample: Sample) -> bool:
    """Whether the ideal model is too far behind for a better phase to save it."""
    has_offsets = len(sample.estimates) > 4 * model.window.size
    damaged = (1 - model.clean_share) * sample.shots
    gain = model.log_likelihood(sample) - ideal.log_likelihood(sample)
    return has_offsets and min(damaged, gain) > _PLAIN_NOISE


def _simplify(model: Model, sample: Sample) -> Model:
    """Drop the noise terms unless the data needs them, so that ideal data loses nothing."""
    if model.clean_share < 1 - max(0.3, 30 / sample.shots):
        return model
    weights = model.weights / model.weights.sum()
    ideal = replace(model, weights=weights, floor=0.0, visibilities=None)
    if len(ideal.phases) > 1:
        ideal = fit(ideal, sample)
    elif not _is_plainly_noisy(model, ideal, sample):
        rows = sample.estimates[None]
        phase = most_likely(rows, sample.counts, model.window, two_sided=model.two_sided)
        ideal = replace(ideal, phases=phase)
    gain = model.log_likelihood(sample) - ideal.log_likelihood(sample)
    needed = scipy.special.chdtri(model.parameter_count - ideal.parameter_count, FALSE_ALARM) / 2
    return model if gain > needed else ideal
