"""From a record to an estimate. Nothing here imports Qiskit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from upea.errors import ExecutionError, InputError
from upea.files import PathLike
from upea.inference.copies import concluded
from upea.inference.findings import missed_precision
from upea.inference.kinds import kind_of
from upea.inputs.outcomes import pick_run, read_records
from upea.options import checked
from upea.records.record import Record
from upea.records.schema import Analysis, Estimator
from upea.reports.results import Estimate

Data = Record | PathLike | Mapping[Any, Any] | Sequence[Any]
_ROUNDING = 1e-10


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
    noiseless: bool = False,
) -> Estimate | Any:
    """Estimate from outcomes that were measured before, by upea or by anyone.

    Args:
        data: A record, its file, a list of those to pool, or counts as a dict or a file.
        bits: The register's size, if the keys of plain counts are hex or integers.
        reverse: Whether to read their bits the other way round.
        run: Which of a list of runs to take.
        register: The one that holds the phase, by name or counted from the right.
        estimator: As in `Options`. This and the next two default to the record's own.
        correction: Whether to remove a count's or an amplitude's known bias.
        confidence: That of the interval.
        noiseless: Whether data of unknown origin had no noise, which is otherwise allowed for.

    Returns:
        The estimate, or for the record of a survey its `DeviceReport`.

    Example:
        >>> round(upea.analyze({"010": 1000}, noiseless=True).value, 2)
        0.25
    """
    record = pick_run(read_records(data, bits=bits, reverse=reverse, register=register), run)
    if noiseless:
        if any(run.fidelity is not None or run.remote for run in record.runs):
            raise InputError("noiseless is for data of unknown origin, and this backend had noise")
        runs = tuple(run.model_copy(update={"noiseless": True}) for run in record.runs)
        record = replace(record, runs=runs)
    given = {"estimator": estimator, "correction": correction, "confidence": confidence}
    changes = {name: value for name, value in given.items() if value is not None}
    if changes:
        record = replace(record, analysis=checked(Analysis, dict(record.analysis) | changes))
    if not record.shots:
        raise InputError("the record has no counts yet: collect its jobs first")
    if record.runs[0].chip is None:
        return _estimate(record)
    if changes.keys() - {"confidence"}:
        raise InputError("a survey takes neither estimator nor correction")
    from upea.inference.survey import survey_rows
    from upea.reports.device import DeviceReport

    return DeviceReport(record, tuple(_cautions(record)), tuple(survey_rows(record)))


def conclude(record: Record) -> Estimate:
    """Analyse the record of a run that has just ended, unless every job of it failed."""
    if record.jobs and not record.shots:
        raise ExecutionError(
            f"No job gave a result. {record.jobs[0].message}\n"
            "To submit the jobs again, collect the record with --retry-failed."
        )
    return analyze(record)


def _estimate(record: Record) -> Estimate:
    kind = kind_of(record.protocol)
    quantity = record.quantity
    kind.check_estimator(record.analysis.estimator, quantity, record.protocol)
    fit, (components, uncorrected, allowance), doubts, copies = concluded(kind, record)
    best, unit = components[0], quantity.multiplier
    nearest = min(max(round(best.value / unit), 0) * unit, int(quantity.scale))
    estimate = Estimate(
        value=best.value,
        stderr=best.stderr,
        interval=best.interval,
        confidence=record.analysis.confidence,
        warnings=tuple(dict.fromkeys([*_cautions(record), *doubts])),
        components=components,
        estimator=fit.estimator,
        uncorrected=uncorrected,
        nearest_integer=nearest if quantity.integer else None,
        systematic_error=quantity.systematic_error + allowance,
        visibilities=fit.visibilities,
        noise_floor=fit.noise_floor,
        goodness=fit.goodness,
        cost=record.runs[0].cost,
        record=record,
        kept_share=record.kept_share,
        total_calls=record.total_calls,
        unresolved_weight=fit.unresolved_weight,
        _fit=fit,
        _copies=copies,
    )
    missed = *missed_precision(estimate), *_missed_ground(estimate)
    warnings = *estimate.warnings, *missed
    components = tuple(each.of_record(record, warnings) for each in components)
    return replace(estimate, warnings=warnings, components=components)


def _missed_ground(estimate: Estimate) -> list[str]:
    run = estimate.record.runs[0]
    bound, lowest = run.lowest_determinant, min(estimate.components, key=lambda each: each.value)
    # The bound may be the level itself, which chance alone must not put below it.
    if bound is None or lowest.interval[0] - 2 * lowest.stderr <= bound + _ROUNDING * abs(bound):
        return []
    return [
        run.lower_state
        or f"A single determinant has the energy {bound:.6g}, below the lowest level found, so "
        "that is not the ground level. Give a state that is closer to it."
    ]


def _cautions(record: Record) -> list[str]:
    return [text for run in record.runs for text in run.warnings] + _missing(record)


def _missing(record: Record) -> list[str]:
    if not record.missing_shots:
        return []
    failed = [f"Job {job.id}: {job.message}" for job in record.jobs if job.status == "failed"]
    advice = "Collect the rest." if record.jobs else "The run was cut short."
    if any(job.status in ("failed", "abandoned") for job in record.jobs):
        advice = "Collect with --retry-failed to run the rest."
    planned = record.shots + record.missing_shots
    return [f"Only {record.shots} of {planned} shots have been measured. {advice}", *failed]
