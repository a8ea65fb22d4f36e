"""The point estimators for a counting register, and their bias corrections.

Each shot gives a one-shot estimate x of the phase φ, in turns. A count or an amplitude is the
fraction m = sin²(πφ), and each of its shots measures +φ or -φ at random. The estimators are:

- "mode": the most frequent estimate, as in textbook phase estimation.
- "mle": the maximum of the noiseless likelihood of one phase, with one sign for all shots. This is
  the estimator of Lu and Lin's paper.
- "mixture": the same, but with either sign in each shot. It is for fractions only.
- "moment": the mean of sin²(πx) over the shots. It is for fractions only.
- "noise-aware mle" and "multi-level mle": the phase of the heaviest level (eigenphase) in a fitted
  model that has noise or several levels. Only `estimator="auto"` leads to these two.

The method "upea" adds a random offset to the phase in each circuit, and "pea" adds none. The bias
corrections hold only with offsets.
"""

import numpy as np

from upea.inference.circle import circular_distance, to_fraction
from upea.inference.paper import counting
from upea.inference.paper.counting import Design
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register.model import Model, Sample
from upea.records.record import Record


def estimator_for(record: Record, model: Model) -> str:
    """Return the name of the estimator that the user chose, or else of the best for this model."""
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
    return "moment" if record.shots <= counting.MAX_MOMENT_SHOTS else "mixture"


def phase_by(estimator: str, record: Record, sample: Sample, model: Model) -> float:
    """Return the estimator's phase, in turns.

    It is the phase of the fitted model's heaviest level, with two exceptions. "mode" gives the most
    frequent estimate. "mle" and "mixture", if the user chose them explicitly, maximise the
    noiseless likelihood of one level, whatever model was fitted.
    """
    if estimator == "mode":
        return _most_frequent_estimate(sample, fold=record.quantity.is_fraction)
    if record.analysis.estimator in ("mle", "mixture"):
        window = Window.of(record.protocol)
        two_sided = estimator == "mixture"
        (phase,) = most_likely(sample.estimates[None], sample.counts, window, two_sided=two_sided)
        return float(phase)
    return float(model.phases[0])


def _most_frequent_estimate(sample: Sample, *, fold: bool) -> float:
    """Return the estimate with the most shots. With `fold`, x and -x count as the same estimate.

    A tie goes to the estimate that comes first in the sample, and not to the smallest.
    """
    estimates = np.abs(circular_distance(sample.estimates)) if fold else sample.estimates
    distinct, index = np.unique(estimates, return_inverse=True)
    totals = np.bincount(index, sample.counts)
    return float(distinct[index[np.argmax(totals[index])]])


def fraction_by(
    estimator: str, record: Record, sample: Sample, phase: float
) -> tuple[float, float]:
    """Return the estimator's fraction m = sin²(πφ) after its bias correction, and before it.

    `phase` is the estimator's φ. The two results are equal if the user switched the correction
    off, if the run had no offsets, or if the estimator has no known correction.
    """
    window = Window.of(record.protocol)
    if estimator == "moment":
        uncorrected = float(to_fraction(sample.estimates) @ sample.counts / sample.shots)
    else:
        uncorrected = float(to_fraction(phase))

    is_correctable = record.protocol.method == "upea" and estimator in ("moment", "mle", "mixture")
    if not (record.analysis.correction and is_correctable):
        return uncorrected, uncorrected

    if estimator == "mixture":
        if record.shots > 1:
            (bias,) = counting.mixture_correction(np.array([phase]), window, _design(record))
            return uncorrected - float(bias), uncorrected
        # For a single shot, the moment estimator has an exact correction, so it is used instead.
        uncorrected = float(to_fraction(sample.estimates[0]))
    # The bias is b·(1 - 2m). The moment is a mean of one-shot values, so it has the b of one shot.
    bias_at_zero = counting.paper_bias(window, record.shots if estimator == "mle" else 1)
    return float(counting.remove_linear_bias(uncorrected, bias_at_zero)), uncorrected


def _design(record: Record) -> Design:
    """Return the measured shots, their replicates, and the mean number of offsets in a replicate.

    A replicate is one independently drawn lattice of offsets. The bias of the mixture estimator
    depends on these three numbers.
    """
    measured = np.unique(record.counts.setting)
    replicates = len(np.unique(record.settings.replicate[measured]))
    offsets = len(np.unique(record.settings.offset[measured]))
    return Design(record.shots, replicates, max(1, round(offsets / replicates)))
