"""What a register's record says."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from upea.errors import InputError
from upea.inference.circle import circular_distance
from upea.inference.components import of_fraction, of_levels
from upea.inference.findings import Reading
from upea.inference.levels import Level
from upea.inference.paper.counting import MAX_MOMENT_SHOTS
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register import fractions
from upea.inference.register.assessment import Assessment
from upea.inference.register.model import Sample
from upea.inference.register.picture import outcomes_of
from upea.inference.register.verification import assess_record
from upea.inference.tails import normal_reach
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity


def check(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
    """Refuse an estimator that does not apply."""
    if estimator in ("moment", "mixture") and quantity.mapping != "sine_squared":
        raise InputError(f"the {estimator} estimator is for counts and amplitudes")
    if estimator == "mixture" and protocol.shares_state:
        raise InputError("chained rounds share one sign, so they take estimator='mle', not mixture")


def read(record: Record) -> Reading:
    """Fit the outcomes."""
    quantity, protocol, confidence = record.quantity, record.protocol, record.analysis.confidence
    sample, found = assess_record(record, confidence)
    estimator, model = _estimator(record, found), found.model
    phase = _phase(estimator, record, sample, found)
    if quantity.mapping == "sine_squared":
        values = of_fraction(quantity, fractions.conclude(estimator, phase, record, sample, found))
    else:
        values = of_levels(
            quantity, [_moved(found.levels[0], phase, confidence), *found.levels[1:]]
        )
    form = "" if protocol.label == "register" else f", {protocol.label}"
    # Plain counts state no cost, and are of the textbook's circuit.
    calls = record.runs[0].cost.unitary_calls or 2**record.bits - 1
    return Reading(
        replace(values, warnings=found.warnings + values.warnings),
        estimator,
        f"{protocol.method.upper()}, {protocol.window} window{form}",
        f"{record.bits} bits",
        calls * record.shots // (protocol.chained_rounds or 1),
        found.goodness,
        partial(outcomes_of, record, model, sample),
        found.verified,
        None if model.visibilities is None else tuple(model.visibilities.tolist()),
        0.0 if model.visibilities is None else model.floor,
        found.unresolved_weight,
    )


def _estimator(record: Record, found: Assessment) -> str:
    """Return the name of the estimator that was asked for, or of the best one."""
    model = found.model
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


def _phase(estimator: str, record: Record, sample: Sample, found: Assessment) -> float:
    if estimator == "mode":
        estimates = sample.estimates
        if record.quantity.mapping == "sine_squared":
            estimates = np.abs(circular_distance(estimates))
        distinct, index = np.unique(estimates, return_inverse=True)
        return float(distinct[index[np.argmax(np.bincount(index, sample.counts)[index])]])
    if record.analysis.estimator in ("mle", "mixture"):
        rows, window = sample.estimates[None], Window.of(record.protocol)
        return float(most_likely(rows, sample.counts, window, two_sided=estimator == "mixture")[0])
    return found.levels[0].phase


def _moved(level: Level, phase: float, confidence: float) -> Level:
    """Put a chosen estimator's phase in place of the best one, and count the gap as error."""
    gap = float(circular_distance(phase, level.phase))
    if not gap:
        return level
    wider = level.including(phase, z=normal_reach(confidence))
    return replace(wider, phase=level.phase + gap, stderr=math.hypot(level.stderr, gap))
