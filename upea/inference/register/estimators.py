"""The estimators that a register's outcomes can be read with, and their bias corrections."""

from __future__ import annotations

import numpy as np

from upea.inference.circle import circular_distance, to_fraction
from upea.inference.paper.calibration import Design, mixture_correction, paper_bias
from upea.inference.paper.counting import MAX_MOMENT_SHOTS, remove_linear_bias
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register.model import Model, Sample
from upea.records.record import Record


def estimator_for(record: Record, model: Model) -> str:
    """Return the name of the estimator that was asked for, or of the best one."""
    if record.analysis.estimator != "auto":
        return record.analysis.estimator
    if model.visibilities is not None:
        return "noise-aware mle"
    if len(model.phases) > 1 or not model.is_ideal:
        return "multi-level mle"
    if not model.two_sided:
        return "mle"
    if record.protocol.method == "pea":
        return "mode" if record.shots == 1 else "mixture"
    return "moment" if record.shots <= MAX_MOMENT_SHOTS else "mixture"


def phase_by(estimator: str, record: Record, sample: Sample, model: Model) -> float:
    """Return the estimator's phase, which is the model's unless another was asked for."""
    if estimator == "mode":
        estimates = sample.estimates
        if record.quantity.is_fraction:
            estimates = np.abs(circular_distance(estimates))
        distinct, index = np.unique(estimates, return_inverse=True)
        return float(distinct[index[np.argmax(np.bincount(index, sample.counts)[index])]])
    if record.analysis.estimator in ("mle", "mixture"):
        rows, window = sample.estimates[None], Window.of(record.protocol)
        return float(most_likely(rows, sample.counts, window, two_sided=estimator == "mixture")[0])
    return float(model.phases[0])


def fraction_by(
    estimator: str, record: Record, sample: Sample, phase: float
) -> tuple[float, float]:
    """Return the fraction m = sin²(πφ) with the estimator's bias removed, and without that."""
    window = Window.of(record.protocol)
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
    return value, raw


def _design(record: Record) -> Design:
    measured = np.unique(record.counts.setting)
    replicates = len(np.unique(record.settings.replicate[measured]))
    offsets = len(np.unique(record.settings.offset[measured]))
    return Design(record.shots, replicates, max(1, round(offsets / replicates)))
