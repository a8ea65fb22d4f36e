"""From a record to an estimate. Nothing here imports Qiskit."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from upea.errors import InputError
from upea.files import PathLike, read_text
from upea.inference import fractions
from upea.inference.assessment import Assessment
from upea.inference.counting import MAX_MOMENT_SHOTS
from upea.inference.curves import NOT_AFFINE, mapped, mapped_error, mapped_range
from upea.inference.findings import Component
from upea.inference.levels import Level
from upea.inference.mle import most_likely
from upea.inference.model import Sample
from upea.inference.verification import assess_record, kept_share
from upea.inference.windows import Window, circular_distance, wrap
from upea.inputs.count_files import parse_data
from upea.inputs.counts import plain_record
from upea.options import checked
from upea.records.record import MAX_RECORD_BYTES, Record
from upea.records.schema import LINEAR_RANGE, Analysis, Estimator, Protocol, Quantity
from upea.reports.estimate import Estimate

Data = Record | PathLike | Mapping[Any, Any]

NOT_TOLD_FROM_ZERO = (
    "The bits, or the shots, are too few to tell this count from 0. Each further bit shows a "
    "count four times smaller."
)
OUTSIDE_RANGE = (
    "A level lies outside energy_range. It may have wrapped round from far away: widen the range."
)


def analyze(
    data: Data,
    *,
    bits: int | None = None,
    reverse: bool = False,
    run: int | None = None,
    register: int | str | None = None,
    estimator: Estimator | None = None,
    correction: bool | None = None,
    confidence: float | None = None,
) -> Estimate:
    """Return the estimate of a record, of its file, or of anyone's plain PEA counts.

    For plain counts, `bits` is needed if the keys are hex or integers, `reverse` reads the bits
    the other way round, `run` picks from a list of runs, and `register` is the one that holds the
    phase, counted from the right. The other options default to those of the record.
    """
    record = pick_run(read_records(data, bits=bits, reverse=reverse, register=register), run)
    given = {"estimator": estimator, "correction": correction, "confidence": confidence}
    changes = {name: value for name, value in given.items() if value is not None}
    if changes:
        record = replace(record, analysis=checked(Analysis, dict(record.analysis) | changes))
    return _estimate(record)


def read_records(
    data: Any, *, bits: int | None = None, reverse: bool = False, register: int | str | None = None
) -> list[Record]:
    """Return the one record, or the several runs of plain counts, that `data` holds."""
    if isinstance(data, str | os.PathLike):
        text = read_text(data, MAX_RECORD_BYTES)
        try:
            content = parse_data(text)
            if isinstance(content, str):
                raise InputError("expected a record or counts, not a string")
            return read_records(content, bits=bits, reverse=reverse, register=register)
        except ValueError as error:
            raise InputError(f"{data}: {error}") from None
    if isinstance(data, dict) and "format" in data:
        data = Record.from_dict(data)
    if isinstance(data, Record):
        if reverse or register is not None or bits not in (None, data.bits):
            raise InputError(
                "bits, reverse and register are for plain counts: a record knows its own"
            )
        return [data]
    runs = data if isinstance(data, list | tuple) and data else [data]
    return [plain_record(each, bits, reverse, register) for each in runs]


def pick_run(records: list[Record], run: int | None) -> Record:
    """Return the only record, or the one that the user chose."""
    if run is None and len(records) == 1:
        return records[0]
    if run is None or run not in range(len(records)):
        raise InputError(
            f"the data holds {len(records)} runs: give run, from 0 to {len(records) - 1}"
        )
    return records[int(run)]


def check_estimator(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
    """Refuse an estimator that does not apply."""
    if estimator in ("moment", "mixture") and quantity.mapping != "sine_squared":
        raise InputError(f"the {estimator} estimator is for counts and amplitudes")
    if estimator == "mixture" and protocol.shares_state:
        raise InputError("chained rounds share one sign, so they take estimator='mle', not mixture")


def _estimate(record: Record) -> Estimate:
    if not record.shots:
        raise InputError("the record has no counts yet: collect its jobs first")
    quantity, analysis = record.quantity, record.analysis
    check_estimator(analysis.estimator, quantity, record.protocol)
    sample, found = assess_record(record, analysis.confidence)
    estimator = _estimator(record, found)
    phase = _phase(estimator, record, sample, found)
    notes = [text for run in record.runs for text in run.warnings] + _missing(record)
    notes += found.warnings

    nearest = None
    if quantity.mapping == "sine_squared":
        fraction = fractions.conclude(estimator, phase, record, sample, found)
        components = [_scaled(quantity, fraction.value, fraction.stderr, *fraction.interval, 1.0)]
        uncorrected = float(mapped(quantity, fraction.uncorrected))
        notes += fraction.warnings
        notes += [NOT_AFFINE] * (quantity.curve is not None)
        allowance = mapped_error(quantity, fraction.value, fraction.allowance)
        if quantity.integer:
            nearest = int(min(max(round(components[0].value), 0), int(quantity.scale)))
            low, high = components[0].interval
            if low < 0.5 and high >= 1 and high < quantity.scale:
                notes.append(NOT_TOLD_FROM_ZERO)
    else:
        first = _moved(found.levels[0], phase, analysis.confidence)
        components = [_component(quantity, level) for level in (first, *found.levels[1:])]
        uncorrected, allowance = components[0].value, abs(quantity.scale) * first.allowance
        if quantity.mapping == "linear" and any(map(_is_outside, found.levels)):
            notes.append(OUTSIDE_RANGE)

    model, best = found.model, components[0]
    return Estimate(
        value=best.value,
        stderr=best.stderr,
        interval=best.interval,
        confidence=analysis.confidence,
        warnings=tuple(dict.fromkeys(notes)),
        components=tuple(components),
        estimator=estimator,
        uncorrected=uncorrected,
        nearest_integer=nearest,
        systematic_error=quantity.systematic_error + allowance,
        kept_share=kept_share(record),
        visibilities=None if model.visibilities is None else tuple(model.visibilities.tolist()),
        noise_floor=model.floor,
        goodness=found.goodness,
        cost=record.runs[0].cost,
        record=record,
        _model=model,
        _verified=found.verified,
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
    wider = level.including(phase, z=float(ndtri(0.5 + confidence / 2)))
    return replace(wider, phase=level.phase + gap, stderr=math.hypot(level.stderr, gap))


def _component(quantity: Quantity, level: Level) -> Component:
    centre = float(
        wrap(level.phase) if quantity.mapping == "turns" else circular_distance(level.phase)
    )
    below, above = level.phase - level.low, level.high - level.phase
    low = centre - max(below, min(below + level.allowance, 0.5))
    high = centre + max(above, min(above + level.allowance, 0.5))
    if quantity.mapping == "linear" and max(-low, high) > 0.5:
        low, high = min(low, -0.5), max(high, 0.5)  # what passes one end comes in at the other
    return _scaled(quantity, centre, level.stderr, low, high, level.weight)


def _scaled(
    quantity: Quantity, value: float, stderr: float, low: float, high: float, weight: float
) -> Component:
    low, high = mapped_range(quantity, low, high)
    interval = low - quantity.systematic_error, high + quantity.systematic_error
    error = mapped_error(quantity, value, stderr)
    return Component(float(mapped(quantity, value)), error, interval, weight)


def _is_outside(level: Level) -> bool:
    return bool(abs(circular_distance(level.phase)) - 5 * level.stderr > LINEAR_RANGE / 2)


def _missing(record: Record) -> list[str]:
    if not record.missing_shots:
        return []
    failed = [f"Job {job.id}: {job.message}" for job in record.jobs if job.status == "failed"]
    advice = "Collect the rest." if record.jobs else "The run was cut short."
    if any(job.status in ("failed", "abandoned") for job in record.jobs):
        advice = "Collect with --retry-failed to run the rest."
    planned = record.shots + record.missing_shots
    return [f"Only {record.shots} of {planned} shots have been measured. {advice}", *failed]
