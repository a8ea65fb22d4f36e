"""From a record to levels with honest error bars, in turns, and warnings in plain words."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from upea.inference.circle import circular_distance
from upea.inference.goodness import MIN_SHOTS_TO_FIT, Goodness
from upea.inference.levels import UNIFORM_STDERR, Level
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.posterior import Posterior
from upea.inference.register.blends import BLENDS, listed_levels
from upea.inference.register.checks import CHECKS
from upea.inference.register.checks.allowances import NO_OFFSETS
from upea.inference.register.checks.evidence import Evidence
from upea.inference.register.fitting import spread
from upea.inference.register.model import Model, Sample
from upea.inference.register.pearson import goodness
from upea.inference.register.posterior import posterior_of
from upea.inference.register.selection import Selection, select
from upea.inference.tails import normal_reach
from upea.records.record import Record
from upea.records.schema import Run

# However bad the stated errors, a fit of few shots must keep a peak to find.
_MAX_STATED_FLOOR = 0.5


@dataclass(frozen=True)
class Assessment:
    """What the outcomes support. `posterior` is set when one ideal level explains them."""

    model: Model
    levels: tuple[Level, ...]
    goodness: Goodness | None
    warnings: tuple[str, ...]
    posterior: Posterior | None
    verified: bool
    unresolved_weight: float = 0.0


def assess(
    record: Record, sample: Sample, confidence: float, *, verified: bool = False
) -> Assessment:
    """Fit a record's outcomes, and widen the intervals for all that the fit cannot rule out."""
    selection = _fitted(record, sample)
    model = selection.model
    quality = goodness(model, sample) if sample.shots >= MIN_SHOTS_TO_FIT else None
    if model.two_sided:
        model = replace(model, phases=np.abs(circular_distance(model.phases)))

    posterior, z = None, normal_reach(confidence)
    warnings: list[str] = []
    if selection.is_spectrum:
        levels, widened = listed_levels(model, sample, z)
        warnings += [BLENDS] * widened
    elif model.is_ideal and len(model.phases) == 1:
        fidelity = None if record.noiseless else record.fidelity
        posterior = posterior_of(model, sample, fidelity=fidelity)
        levels = [_ideal_level(model, posterior, confidence)]
    else:
        assert quality is not None
        mirrored = bool(record.settings.mirror.any())
        levels = _fitted_levels(model, sample, quality, confidence, mirrored=mirrored)

    case = Evidence(
        record, sample, model, quality, selection.unresolved, z, verified, selection.is_spectrum
    )
    for check in CHECKS:
        if verdict := check(case, levels):
            levels = verdict.levels
            if verdict.void:  # only the advice to use offsets still helps
                warnings = [verdict.warning or "", *(x for x in warnings if x == NO_OFFSETS)]
                posterior = None
                break
            warnings += filter(None, [verdict.warning])
    if model.two_sided:
        levels = [replace(each, low=max(each.low, 0), high=min(each.high, 0.5)) for each in levels]
    left = (
        max(0.0, 1 - sum(level.weight for level in levels))
        if selection.is_spectrum
        else model.floor
    )
    return Assessment(model, tuple(levels), quality, tuple(warnings), posterior, verified, left)


def _fitted(record: Record, sample: Sample) -> Selection:
    window = Window.of(record.protocol)
    two_sided = record.quantity.mapping == "sine_squared" and not record.protocol.shares_state
    if sample.shots >= MIN_SHOTS_TO_FIT:
        # Records of version 1 have no gate fidelity, and keep the value that they always gave.
        is_current = any(run.gate_fidelity is not None for run in record.runs)
        return select(
            sample,
            window,
            two_sided=two_sided,
            noiseless=record.noiseless,
            states_noise=any(run.fidelity is not None for run in record.runs),
            stray_shots=(1 - record.fidelity) * sample.shots * is_current,
            tied=two_sided and all(map(_fades_evenly, record.runs)),
        )
    floor = min(1 - record.fidelity, _MAX_STATED_FLOOR)
    rows = sample.estimates[None]
    phase = most_likely(rows, sample.counts, window, two_sided=two_sided, floor=floor)
    return Selection(Model(window, two_sided, phase))


def _fades_evenly(run: Run) -> bool:
    """Without a twirl, coherent errors may strike one qubit alone.

    A noise model with none is tied only for a precision, so that seeded calls keep their values.
    """
    if run.options is None:
        return False
    return run.twirl or ("precision" in run.options and "twirl" not in run.options)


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
    stderrs = np.minimum(np.sqrt(measured.variances * inflation), UNIFORM_STDERR)
    quantiles = scipy.special.stdtrit(
        np.minimum(measured.degrees_of_freedom, 1e9), 0.5 + confidence / 2
    )
    reaches = np.minimum(quantiles * stderrs, 0.5)
    # Without noise the floor is the weight of levels too faint to list.
    weights = model.weights / (1.0 if model.visibilities is None else model.weights.sum())
    columns = (model.phases, stderrs, model.phases - reaches, model.phases + reaches, weights)
    return [Level(*row) for row in np.column_stack(columns).tolist()]
