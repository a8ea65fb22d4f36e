"""From a fitted phase to a marked fraction m = sin²(πφ), with its bias removed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from upea.inference.assessment import Assessment
from upea.inference.calibration import Design, mixture_correction, paper_bias
from upea.inference.counting import moment_stderr, remove_linear_bias
from upea.inference.distributions import to_fraction
from upea.inference.model import Sample
from upea.inference.tails import normal_reach
from upea.inference.windows import Window
from upea.records.record import Record

SIGNS_DIFFER = (
    "The paper's estimator takes one sign of the phase for all shots, but separate shots draw it "
    "anew, so this value is biased. Use chained=True, or the default estimator."
)


@dataclass(frozen=True)
class Fraction:
    """An estimate of m. Being unbiased, it may lie a little outside [0, 1]."""

    value: float
    uncorrected: float
    stderr: float
    interval: tuple[float, float]
    allowance: float
    warnings: tuple[str, ...]


def conclude(
    estimator: str, phase: float, record: Record, sample: Sample, found: Assessment
) -> Fraction:
    """Return the estimator's fraction, in the interval that the whole likelihood supports."""
    window, level = Window.of(record.protocol), found.levels[0]
    raw = value = float(to_fraction(phase))
    if estimator == "moment":
        raw = value = float(to_fraction(sample.estimates) @ sample.counts / sample.shots)
    if record.analysis.correction and record.protocol.method == "upea":
        if estimator == "mixture" and record.shots > 1:
            value -= float(mixture_correction(np.array([phase]), window, _design(record))[0])
        elif estimator in ("moment", "mle", "mixture"):
            if estimator == "mixture":  # of one shot, whose exact correction is the moment's
                raw = float(to_fraction(sample.estimates[0]))
            bias = paper_bias(window, record.shots if estimator == "mle" else 1)
            value = float(remove_linear_bias(raw, bias))

    low, high = fraction_range(level.low, level.high)
    least, most = fraction_range(level.low - level.allowance, level.high + level.allowance)
    if found.posterior is None:
        z, best = normal_reach(record.analysis.confidence), float(to_fraction(level.phase))
        stderr = math.hypot(max(high - best, best - low) / z, value - best)
    elif estimator == "moment" and record.protocol.method == "upea":
        stderr = moment_stderr(level.phase, window, sample.shots)
    else:
        stderr = found.posterior.rms(to_fraction(found.posterior.phases) - value)
    mismatched = estimator == "mle" and found.model.two_sided and record.shots > 1
    notes = (SIGNS_DIFFER,) if mismatched else ()
    return Fraction(
        value,
        raw,
        stderr,
        (min(least, value), max(most, value)),
        max(low - least, most - high),
        notes,
    )


def fraction_range(low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest fraction over a range of phases."""
    turns = np.arange(math.ceil(2 * low), math.floor(2 * high) + 1) / 2  # where sin² turns
    reached = to_fraction([low, high, *turns]).round(15)
    return float(reached.min()), float(reached.max())


def _design(record: Record) -> Design:
    measured = np.unique(record.counts.setting)
    replicates = len(np.unique(record.settings.replicate[measured]))
    offsets = len(np.unique(record.settings.offset[measured]))
    return Design(record.shots, replicates, max(1, round(offsets / replicates)))
