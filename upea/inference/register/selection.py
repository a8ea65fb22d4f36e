"""Choose the simplest model that the data allows: how many levels, and whether there is noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.goodness import FALSE_ALARM, MIN_SHOTS_TO_FIT
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register import spectrum
from upea.inference.register.faults import least_visibility
from upea.inference.register.likelihood import fit, goodness
from upea.inference.register.model import Model, Sample
from upea.records.record import Record
from upea.records.schema import Run

# However bad the stated errors, a fit of few shots must keep a peak to find.
_MAX_STATED_FLOOR = 0.5
# Each round adds all the levels that the last one left unexplained.
_ROUNDS = 4
_MAX_NOISY_LEVELS = 64
# A peak with this share of the highest one's shots may be a level, whatever the noise.
_STRONG_PEAK = 0.4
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


class Selection(NamedTuple):
    """The chosen model, and the phases of a level that showed signs of being two."""

    model: Model
    unresolved: tuple[float, ...] = ()
    is_spectrum: bool = False


def select(record: Record, sample: Sample) -> Selection:
    """Return the best model. Data of unknown origin is tried with and without noise."""
    window, noiseless, runs = Window.of(record.protocol), record.noiseless, record.runs
    two_sided = record.quantity.is_fraction and not record.protocol.shares_state
    if sample.shots < MIN_SHOTS_TO_FIT:
        floor, rows = min(1 - record.fidelity, _MAX_STATED_FLOOR), sample.estimates[None]
        phase = most_likely(rows, sample.counts, window, two_sided=two_sided, floor=floor)
        return Selection(Model(window, two_sided, phase))
    if noiseless and (lone := _lone_level(sample, window, two_sided)):
        return Selection(lone)
    if noiseless and not two_sided:
        return Selection(spectrum.fit_spectrum(sample, window), is_spectrum=True)
    tied = two_sided and all(map(_fades_evenly, runs))
    start = Model(window, two_sided, sample.estimates[:1], np.array([0.9]), 0.1, is_tied=tied)
    phases = rival_phases(start, sample)
    start = replace(start, phases=phases[[np.argmax(start.scan(sample, phases))]])
    if noiseless:
        return Selection(_simplify(fit(start, sample), sample))
    found = _under_noise(start, sample, 0.0 if two_sided else least_visibility(record))
    # Records of version 1 state no gate fidelity, and their noise is kept only if it shows.
    is_stated = any(run.gate_fidelity is not None for run in runs)
    if not is_stated or (1 - record.fidelity) * sample.shots < _STRAY_SHOTS:
        found = found._replace(model=_simplify(found.model, sample))
    is_unknown = all(run.fidelity is None for run in runs) and not two_sided
    is_plain = found.model.is_ideal and len(found.model.phases) == 1
    if is_unknown and not is_plain and (clean := _clean_levels(found.model, sample)):
        return Selection(clean, is_spectrum=True)
    return found


def _fades_evenly(run: Run) -> bool:
    """Whether all counting qubits fade alike: under a twirl, or a noise model with no timing.

    Otherwise a coherent error may strike one alone. Records before version 3 keep their values.
    """
    is_noise_model = run.gate_fidelity is not None and run.longest_wait is None
    return run.options is not None and (run.twirl or is_noise_model)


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
    further = spectrum.further_levels(model, sample, spectrum.level_threshold(window) / 2)[0]
    return None if len(further) or spectrum.split_gains(model, sample).max() > _HINT else model


def _under_noise(start: Model, sample: Sample, least: float) -> Selection:
    """Keep the visibilities above the `least` that is plausible, unless the data rejects that.

    Evenly spaced levels give just the outcomes that one level would with some qubits dead.
    """
    bounded = _with_more_levels(_fit_noise(replace(start, least_visibility=least), sample), sample)
    model = bounded.model
    assert model.visibilities is not None
    if not least or (model.visibilities.min() > least and len(model.phases) == 1):
        return bounded
    free = _with_more_levels(_fit_noise(start, sample), sample)
    gain = free.model.log_likelihood(sample) - model.log_likelihood(sample)
    # Each further level would gain about 1 by chance.
    fewer = len(model.phases) - len(free.model.phases)
    return free if gain > (_HINT + fewer if fewer > 0 else 0) else bounded


def _clean_levels(noisy: Model, sample: Sample) -> Model | None:
    """Return several levels with no noise, if they explain the outcomes as well."""
    clean = spectrum.fit_spectrum(sample, noisy.window)
    if len(clean.weights) < 2 or clean.weights[1] < _STRONG_PEAK * clean.weights[0]:
        return None
    # An outcome that stayed empty speaks against noise.
    untested = clean.can_imitate_noise and len(sample.estimates) == noisy.window.size
    fits = clean.is_ideal and not untested and goodness(clean, sample).p_value > FALSE_ALARM
    return clean if fits and _merit(clean, sample) >= _merit(noisy, sample) else None


def rival_phases(model: Model, sample: Sample) -> Floats:
    """Return other places for the first level: where shots cluster, or a bit is flipped."""
    size, phase = model.window.size, model.phases[0]
    flips = 2.0 ** -np.arange(1, model.window.bits + 1)
    flat = Model(model.window, False, np.zeros(0), np.zeros(0), 1.0)
    clusters = spectrum.further_levels(flat, sample, 0, most=4)[0][:, None] + _SUB_BIN / size
    return np.concatenate([[phase], phase + flips, phase - flips, clusters.ravel()])


def _merit(model: Model, sample: Sample) -> float:
    return model.log_likelihood(sample) - model.parameter_count * float(np.log(sample.shots)) / 2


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


def _with_more_levels(model: Model, sample: Sample) -> Selection:
    """Add all likely levels at once, and take away those that the data does not prove."""
    found, size = Selection(model), model.window.size
    for _ in range(0 if model.two_sided else _ROUNDS):
        # The noise terms may have grown to cover for a missing level, and hide most of its gain.
        room = _MAX_NOISY_LEVELS - len(model.phases)
        phases, weights, _ = spectrum.further_levels(model, sample, 1.0, most=room)
        phases, weights = np.append(model.phases, phases), np.append(model.weights, weights)
        if len(phases) == len(model.phases):
            break
        assert model.visibilities is not None
        dimmed = np.maximum(model.visibilities, 0.8)
        richer = replace(model, phases=phases, weights=weights, visibilities=dimmed)
        richer = _proven(fit(richer, sample), sample)
        is_richer = len(richer.phases) > len(model.phases)
        if not is_richer or _merit(richer, sample) < _merit(model, sample):
            break
        gaps = np.abs(circular_distance(richer.phases[:, None], richer.phases)) * size
        close = np.argwhere(np.triu(gaps < 1, 1))
        if len(richer.phases) - len(close) <= len(model.phases) and richer.clean_share < 0.99:
            return Selection(model, tuple(richer.phases[close.ravel()].tolist()))
        found = Selection(model := richer)
    return found


def _proven(model: Model, sample: Sample) -> Model:
    """Drop the levels that gain too little, or that one counting qubit's errors could imitate."""
    while len(model.phases) > 1:
        needed = spectrum.level_threshold(model.window) * goodness(model, sample).dispersion
        share = _GHOST_SHARE * (1 - model.clean_share)
        if model.can_imitate_noise and not sample.has_offsets(model.window.size):
            share = max(share, _STRONG_PEAK)  # without offsets, nothing would be left to test
        ghosts = model.weights < share * model.weights[0]
        losses = np.where(ghosts, 0, spectrum.removal_losses(model, sample))
        kept = np.append(True, losses[1:] > needed)
        if is_trial := kept.all():  # the others, and the noise, may take over from the weakest
            kept[1 + losses[1:].argmin()] = False
        fewer = fit(replace(model, phases=model.phases[kept], weights=model.weights[kept]), sample)
        if is_trial and model.log_likelihood(sample) - fewer.log_likelihood(sample) > needed:
            break
        model = fewer
    return model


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
