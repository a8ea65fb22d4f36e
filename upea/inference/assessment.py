"""From a record to levels with honest error bars, in turns, and warnings in plain words."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from upea.inference.fitting import fit, spread
from upea.inference.goodness import Goodness, goodness
from upea.inference.mle import most_likely
from upea.inference.model import Model, Sample
from upea.inference.posterior import Posterior
from upea.inference.selection import FALSE_ALARM, level_threshold, rival_phases, select
from upea.inference.windows import Window, circular_distance
from upea.record import Record

MIN_SHOTS_TO_FIT = 32
BAD_MISFIT = 0.2
MIN_CLEAN_SHARE = 0.2
NO_OFFSET_BINS = 0.75
# Empirical: these bound the bias seen in simulations of depolarising, thermal and device noise.
_PULL_BINS = 0.06
_GROVER_PULL_BINS = 0.8

ONLY_NOISE = (
    "The outcomes look like noise alone, so the value means nothing and the interval spans every "
    "possibility. Use fewer bits, a shorter circuit or a better device, or a state nearer an "
    "eigenstate."
)
TOO_DAMAGED = (
    "Noise damaged most shots: the circuit is too deep for this backend. What is left can imitate "
    "any count or amplitude, so the interval spans them all. Use fewer bits or a smaller problem."
)
BAD_FIT = (
    "The model fits the outcomes badly, so the interval was widened. The noise may be of a kind "
    "that is not modelled, or the state may hold more levels than can be resolved."
)
NO_OFFSETS = (
    "This data is noisy and has no offsets, so noise and phase cannot be told apart. The interval "
    'was widened to about one bin each way. Run with method="upea" to do better.'
)
TOO_CLOSE = (
    "Two levels lie less than one bin apart, too close to resolve well. Their intervals were "
    "widened to span both. Use more bits."
)
AMBIGUOUS = "A distant phase explains the outcomes about as well, so the interval spans both."
TOO_FEW_SHOTS = (
    f"Fewer than {MIN_SHOTS_TO_FIT} shots are too few to fit the noise. The interval allows for "
    "the backend's stated error rates, but the value may be biased."
)


@dataclass(frozen=True)
class Level:
    """A phase, with `low <= phase <= high`. If two-sided, all three lie in [0, 1/2]."""

    phase: float
    stderr: float
    low: float
    high: float
    weight: float = 1.0

    def including(self, *phases: float, z: float) -> Level:
        """Widen the interval, and the standard error with it, to hold `phases`."""
        ends = self.phase + circular_distance(phases, self.phase)
        low, high = float(min(self.low, *ends)), float(max(self.high, *ends))
        if (low, high) == (self.low, self.high):
            return self
        reach = max(self.phase - low, high - self.phase)
        return replace(self, low=low, high=high, stderr=max(self.stderr, reach / z))


@dataclass(frozen=True)
class Assessment:
    """What the outcomes support. `posterior` is set when one ideal level explains them."""

    model: Model
    levels: tuple[Level, ...]
    goodness: Goodness | None
    warnings: tuple[str, ...]
    posterior: Posterior | None


def assess(record: Record, sample: Sample, confidence: float) -> Assessment:
    """Fit a record's outcomes, and widen the intervals for all that the fit cannot rule out."""
    two_sided = record.quantity.mapping == "sine_squared" and not record.protocol.chained_rounds
    window = Window.of(record.protocol)
    noiseless = all(run.noiseless for run in record.runs)
    noiseless = noiseless and not record.protocol.approximation_degree
    fidelity = min(1.0 if run.fidelity is None else run.fidelity for run in record.runs)
    z = float(ndtri(0.5 + confidence / 2))
    warnings: list[str] = []

    unresolved: tuple[float, ...] = ()
    if sample.shots >= MIN_SHOTS_TO_FIT:
        selection = select(sample, window, two_sided=two_sided, noiseless=noiseless)
        model, unresolved = selection.model, selection.unresolved
        quality = goodness(model, sample)
    else:
        floor = min(1 - fidelity, 0.5)
        rows = sample.estimates[None]
        phase = most_likely(rows, sample.counts, window, two_sided=two_sided, floor=floor)
        model, quality = Model(window, two_sided, phase), None
        if fidelity < 0.95:
            warnings.append(TOO_FEW_SHOTS)
    if two_sided:
        model = replace(model, phases=np.abs(circular_distance(model.phases)))

    posterior = None
    if model.is_ideal and len(model.phases) == 1:
        posterior = Posterior.of(model, sample, fidelity=None if noiseless else fidelity)
        levels = [_ideal_level(model, posterior, confidence)]
    else:
        assert quality is not None
        mirrored = bool(record.settings.mirror.any())
        levels = _fitted_levels(model, sample, quality, confidence, mirrored=mirrored)
        if not model.is_ideal:
            rivals = _rivals(model, sample, quality.dispersion * z**2 / 2)
            levels[0] = levels[0].including(levels[0].phase, *rivals, z=z)
            if np.any(np.abs(circular_distance(rivals, model.phases[0])) * window.size > 1.5):
                warnings.append(AMBIGUOUS)

    close = [unresolved] if unresolved else []
    close += [
        (first.phase, second.phase)
        for index, first in enumerate(levels)
        for second in levels[:index]
        if abs(circular_distance(first.phase, second.phase)) * window.size < 1
    ]
    if close:
        warnings.append(TOO_CLOSE)
    for pair in close:
        for index, level in enumerate(levels):
            if np.abs(circular_distance(pair, level.phase)).min() * window.size < 0.5:
                levels[index] = level.including(*pair, z=z)

    misfits = quality is not None and quality.p_value < FALSE_ALARM
    if quality is not None and misfits and quality.misfit > BAD_MISFIT:
        warnings.append(BAD_FIT)
        levels = [_widened(level, quality.misfit / 4 / window.size, z) for level in levels]
    # Without offsets, noise can pass for a second level as easily as for a shift.
    suspect = misfits or fidelity < 0.999 or not model.is_ideal or len(levels) > 1
    if record.protocol.method == "pea" and not noiseless and suspect:
        warnings.append(NO_OFFSETS)
        levels = [_widened(level, NO_OFFSET_BINS / window.size, z) for level in levels]

    folded = record.quantity.mapping == "sine_squared"
    if not (noiseless or model.is_ideal):
        # An error in the system leaves it on other eigenphases, which no mirror cancels.
        damage = 1 - model.clean_share
        pull = (_GROVER_PULL_BINS * damage**3 if folded else _PULL_BINS * damage) / window.size
        if all(run.powers == "merged" for run in record.runs):  # a one-qubit unitary
            pull /= 2
        levels = [_widened(x, float(np.hypot(pull, (x.high - x.low) / 2)), z) for x in levels]

    hopeless = None
    if quality is not None and not model.is_ideal:
        needed = level_threshold(window) + model.parameter_count / 2
        if model.log_likelihood(sample) < needed * quality.dispersion:
            hopeless = ONLY_NOISE
    if not hopeless and folded and min(model.clean_share, 2 * fidelity) < MIN_CLEAN_SHARE:
        hopeless = TOO_DAMAGED
    if hopeless:
        warnings, posterior = [hopeless, *(text for text in warnings if text == NO_OFFSETS)], None
        centre = levels[0].phase
        levels = [replace(levels[0], stderr=12**-0.5, low=centre - 0.5, high=centre + 0.5)]
    if two_sided:
        levels = [replace(each, low=max(each.low, 0), high=min(each.high, 0.5)) for each in levels]
    return Assessment(model, tuple(levels), quality, tuple(warnings), posterior)


def _widened(level: Level, reach: float, z: float) -> Level:
    return level.including(level.phase - reach, level.phase + reach, z=z)


def _ideal_level(model: Model, posterior: Posterior, confidence: float) -> Level:
    phase = float(model.phases[0])
    stderr = posterior.rms(circular_distance(posterior.phases, phase))
    if model.two_sided:
        low, high = posterior.likely_range(confidence)
        return Level(phase, stderr, min(low, phase), max(high, phase))
    reach = posterior.half_width(phase, confidence)
    return Level(phase, stderr, phase - reach, phase + reach)


def _fitted_levels(
    model: Model, sample: Sample, quality: Goodness, confidence: float, *, mirrored: bool
) -> list[Level]:
    """Return Wald intervals, inflated by the part of the misfit that can shift a phase."""
    measured = spread(model, sample)
    inflation = quality.dispersion
    if mirrored and not model.two_sided and len(model.phases) == 1:
        # A discrepancy that is symmetric about the phase pulls it neither way.
        inflation = float(np.clip(quality.asymmetry, 1, inflation))
    stderrs = np.minimum(np.sqrt(measured.variances * inflation), 12**-0.5)
    quantiles = stdtrit(np.minimum(measured.degrees_of_freedom, 1e9), 0.5 + confidence / 2)
    reaches = np.minimum(quantiles * stderrs, 0.5)
    # Without noise the floor is the weight of levels too faint to list.
    weights = model.weights / (1.0 if model.visibilities is None else model.weights.sum())
    columns = (model.phases, stderrs, model.phases - reaches, model.phases + reaches, weights)
    return [Level(*map(float, row)) for row in zip(*columns, strict=True)]


def _rivals(model: Model, sample: Sample, allowance: float) -> list[float]:
    """Return phases, away from the fitted one, that the data does not reject."""
    size, phase = model.window.size, model.phases[0]
    cut = model.log_likelihood(sample) - allowance
    phases = rival_phases(model, sample)
    if model.two_sided:
        phases = np.abs(circular_distance(phases))
    distant = np.abs(circular_distance(phases[:, None], model.phases)).min(axis=1) * size > 0.5
    rivals = [float(rival) for rival in phases[distant & (model.scan(sample, phases) > cut)]]

    edge = round(2 * phase) / 2
    if model.two_sided and abs(phase - edge) * size < 0.5:
        # Here the two peaks merge, and a dim last qubit looks like a larger phase.
        for end in (edge, edge + (0.5 if edge == 0 else -0.5) / size):
            inside, outside = phase, end
            for trial in range(5):
                probe = (inside + outside) / 2 if trial else end
                held = fit(replace(model, phases=np.array([probe])), sample, hold_phase=True)
                accepted = held.log_likelihood(sample) > cut
                inside, outside = (probe, outside) if accepted else (inside, probe)
                if inside == end:
                    break
            if inside != phase:
                rivals.append(float(outside))
    return rivals
