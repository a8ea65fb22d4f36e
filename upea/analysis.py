"""From a record to an estimate. Nothing here imports Qiskit."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from upea.errors import ExecutionError, InputError
from upea.files import PathLike, read_text
from upea.inference import fractions
from upea.inference.assessment import Assessment
from upea.inference.counting import MAX_MOMENT_SHOTS
from upea.inference.curves import NOT_AFFINE, mapped, mapped_error, mapped_range
from upea.inference.findings import Component
from upea.inference.levels import Level
from upea.inference.mle import most_likely
from upea.inference.model import Sample
from upea.inference.tails import normal_reach
from upea.inference.verification import assess_record, kept_share
from upea.inference.windows import Window, circular_distance, wrap
from upea.inputs.count_files import parse_data
from upea.inputs.counts import plain_record
from upea.inputs.ladders import is_ladder, ladder_record
from upea.options import checked
from upea.records.record import MAX_RECORD_BYTES, Record
from upea.records.schema import LINEAR_RANGE, Analysis, Estimator, Protocol, Quantity
from upea.reports.estimate import Estimate

Data = Record | PathLike | Mapping[Any, Any]

NOT_TOLD_FROM_ZERO = (
    "The bits or the depth, or the shots, are too few to tell this count from 0. Each further bit, "
    "or twice the depth, shows a count four times smaller."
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


def conclude(record: Record) -> Estimate:
    """Analyse the record of a run that has just ended, unless every job of it failed."""
    if record.jobs and not record.shots:
        raise ExecutionError(
            f"No job gave a result. {record.jobs[0].message}\n"
            "To submit the jobs again, collect the record with --retry-failed."
        )
    return analyze(record)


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
    if is_ladder(data):
        if reverse or (bits, register) != (None, None):
            raise InputError("bits, reverse and register do not apply to counts of good outcomes")
        return [ladder_record(data)]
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
    if protocol.readout is not None and estimator not in ("auto", "mle"):
        raise InputError(f"a ladder takes the estimator auto or mle, not {estimator}")
    if estimator == "mixture" and protocol.shares_state:
        raise InputError("chained rounds share one sign, so they take estimator='mle', not mixture")


def _estimate(record: Record) -> Estimate:
    if not record.shots:
        raise InputError("the record has no counts yet: collect its jobs first")
    check_estimator(record.analysis.estimator, record.quantity, record.protocol)
    fields = _of_register(record) if record.protocol.readout is None else _of_ladder(record)
    notes = [text for run in record.runs for text in run.warnings] + _missing(record)
    notes += fields.pop("warnings")
    best = fields["components"][0]
    return Estimate(
        value=best.value,
        stderr=best.stderr,
        interval=best.interval,
        confidence=record.analysis.confidence,
        warnings=tuple(dict.fromkeys(notes)),
        systematic_error=record.quantity.systematic_error + fields.pop("allowance"),
        kept_share=kept_share(record),
        total_calls=record.total_calls,
        cost=record.runs[0].cost,
        record=record,
        **fields,
    )


def _of_register(record: Record) -> dict[str, Any]:
    quantity, confidence = record.quantity, record.analysis.confidence
    sample, found = assess_record(record, confidence)
    estimator, model = _estimator(record, found), found.model
    phase = _phase(estimator, record, sample, found)
    if quantity.mapping == "sine_squared":
        fields = _of_fraction(quantity, fractions.conclude(estimator, phase, record, sample, found))
    else:
        first = _moved(found.levels[0], phase, confidence)
        lighter = quantity
        if quantity.systematic_elsewhere is not None:
            lighter = quantity.model_copy(
                update={"systematic_error": quantity.systematic_elsewhere}
            )
        components = (
            _component(quantity, first),
            *(_component(lighter, level) for level in found.levels[1:]),
        )
        outside = quantity.mapping == "linear" and any(map(_is_outside, found.levels))
        fields = {
            "components": components,
            "uncorrected": components[0].value,
            "nearest_integer": None,
            "allowance": abs(quantity.scale) * first.allowance,
            "warnings": [OUTSIDE_RANGE] * outside,
        }
    return fields | {
        "warnings": [*found.warnings, *fields["warnings"]],
        "estimator": estimator,
        "visibilities": None if model.visibilities is None else tuple(model.visibilities.tolist()),
        "noise_floor": 0.0 if model.visibilities is None else model.floor,
        "unresolved_weight": found.unresolved_weight,
        "goodness": found.goodness,
        "_model": model,
        "_verified": found.verified,
    }


def _of_ladder(record: Record) -> dict[str, Any]:
    from upea.inference.ladder.assessment import assess_ladder

    found = assess_ladder(record)
    model = found.model
    return _of_fraction(record.quantity, found.fraction) | {
        "estimator": "mle" if model.is_ideal else "noise-aware mle",
        "visibilities": None
        if model.is_ideal
        else tuple(model.visibilities(model.rungs.powers).tolist()),
        "noise_floor": model.floor,
        "goodness": found.goodness,
        "_model": model,
        "_verified": found.verified,
    }


def _of_fraction(quantity: Quantity, fraction: fractions.Fraction) -> dict[str, Any]:
    component = _scaled(quantity, fraction.value, fraction.stderr, *fraction.interval, 1.0)
    notes, nearest = [*fraction.warnings, *[NOT_AFFINE] * (quantity.curve is not None)], None
    if quantity.integer:
        nearest = int(min(max(round(component.value), 0), int(quantity.scale)))
        low, high = component.interval
        if low < 0.5 and 1 <= high < quantity.scale:
            notes.append(NOT_TOLD_FROM_ZERO)
    return {
        "components": (component,),
        "uncorrected": float(mapped(quantity, fraction.uncorrected)),
        "nearest_integer": nearest,
        "allowance": mapped_error(quantity, fraction.value, fraction.allowance),
        "warnings": notes,
    }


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


def _component(quantity: Quantity, level: Level) -> Component:
    centre = float(
        wrap(level.phase) if quantity.mapping == "turns" else circular_distance(level.phase)
    )
    below, above = level.phase - level.low, level.high - level.phase
    low = centre - max(below, min(below + level.allowance, 0.5))
    high = centre + max(above, min(above + level.allowance, 0.5))
    if quantity.mapping == "linear" and max(-low, high) > 0.5:
        low, high = min(low, -0.5), max(high, 0.5)  # what passes one end comes in at the other
    return replace(
        _scaled(quantity, centre, level.stderr, low, high, level.weight), blended=level.blended
    )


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
