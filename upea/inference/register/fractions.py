"""From a fitted phase to a marked fraction m = sin²(πφ), with its bias removed."""

from __future__ import annotations

import math

import numpy as np

from upea.inference.circle import fraction_range, to_fraction
from upea.inference.components import Fraction
from upea.inference.paper.calibration import Design, mixture_correction, paper_bias
from upea.inference.paper.counting import moment_stderr, remove_linear_bias
from upea.inference.paper.windows import Window
from upea.inference.register.assessment import Assessment
from upea.inference.register.model import Sample
from upea.inference.tails import normal_reach
from upea.records.record import Record

SIGNS_DIFFER = (
    "The paper's estimator takes one sign of the phase for all shots, but separate shots draw it "
    "anew, so this value is biased. Use chained=True, or the default estimator."
)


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


def _design(record: Record) -> Design:
    measured = np.unique(record.counts.setting)
    replicates = len(np.unique(record.settings.replicate[measured]))
    offsets = len(np.unique(record.settings.offset[measured]))
    return Design(record.shots, replicates, max(1, round(offsets / replicates)))
