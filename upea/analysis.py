"""Turn a record of measured outcomes into an estimate. Nothing here imports Qiskit.

A `Record` holds the counts of one or more runs, with a description of the problem and the circuits.
The analysis fits a model to the counts, checks that fit, and gathers the warnings. A "level" is one
eigenvalue that the input state has weight on. A "survey" is a run of `characterize`, which measures
the errors of a whole device.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upea.errors import ExecutionError, InputError
from upea.files import PathLike
from upea.inference.copies import fit_and_check
from upea.inference.findings import precision_warnings
from upea.inference.goodness import FALSE_ALARM
from upea.inference.kinds import fit_class_for
from upea.inference.warning_texts import WarningText
from upea.inputs.outcomes import counts, offsets, pick_run, read_records
from upea.options import checked
from upea.progress import Working, track
from upea.records.record import Record
from upea.records.schema import Analysis, Estimator, Label, Quantity
from upea.records.tables import Counts
from upea.reports.results import Estimate

Data = Record | PathLike | Mapping[Any, Any] | Sequence[Any]

# A level is above a known energy only if its interval clears that energy by this many further
# standard errors. The two are often exactly equal, and chance alone must not cause a warning then.
_GROUND_MARGIN_SIGMAS = 2
# The tolerance for rounding errors in that comparison: a share of the range of energies, plus a
# number of the last binary digits of the energy itself, which a large constant term makes coarse.
_ROUNDING = 1e-10
_ROUNDED_DIGITS = 8

_TOO_FEW_DIGITS = (
    "The constant term is so large that a floating-point number represents the value only to "
    "within {0:.2g}, which is more than its standard error. Leave the constant term out, and add "
    "it to the result yourself."
)

_OPPOSITE_ORDER = (
    "These counts fit better, or with fewer eigenvalues, if their bits are read in the opposite "
    "order, so this value may be wrong. Qiskit's phase_estimation circuit leaves its bits in that "
    "order. Check the order, and switch the option reverse if necessary."
)
_UNMITIGATED = (
    "These counts show noise, and the paper's circuits use neither mirroring nor twirling, which "
    "would cancel the bias from that noise. So the true value may lie outside the interval, "
    "especially if the device has coherent errors. To mitigate the noise, let upea run the "
    "problem, with estimate_phase or count."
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
    noiseless: bool = False,
) -> Estimate | Any:
    """Estimate from outcomes that were measured before, by upea or by another tool.

    Args:
        data: A record, the path of a record, a list of those to pool, or counts as a dict or a
            file. The runs of `upea_circuit` are {"offsets": [...], "counts": [...]}, with a dict
            of counts for each θ, or a table with the columns offset, outcome and count. For those
            of `counting_circuit`, add "variables", the number of the oracle's variables.
        bits: The number of counting bits. It is needed if the counts' keys are hex or integers.
        reverse: Whether to read the bits of the counts' keys in the opposite order.
        run: The index of the run to analyse, if the data is a list of separate runs.
        register: The classical register that holds the phase, by name or by its position from the
            right.
        estimator: The estimator, as in `Options`. By default, the one that the record names.
        correction: Whether to remove the known bias of a count or an amplitude. By default, as the
            record says.
        confidence: The confidence level of the interval. By default, the record's.
        noiseless: Whether data of unknown origin came from a noiseless simulator. Otherwise the
            interval allows for noise.

    Returns:
        The estimate. The record of a survey or of a scan gives the result that its run gave.

    Example:
        >>> round(upea.analyze({"010": 1000}, noiseless=True).value, 2)
        0.25
    """
    record = pick_run(read_records(data, bits=bits, reverse=reverse, register=register), run)
    if noiseless:
        record = _marked_noiseless(record)
    given = {"estimator": estimator, "correction": correction, "confidence": confidence}
    overrides = {name: value for name, value in given.items() if value is not None}
    if overrides:
        record = replace(record, analysis=checked(Analysis, dict(record.analysis) | overrides))
    if not record.shots:
        raise InputError(
            "the record has no counts yet. Fetch the results of its jobs first, with upea collect"
        )
    if (scan := record.runs[0].scan) is not None:
        result_of = _check_report if scan.purpose == "check" else _scan_result
        return result_of(record, overrides)
    is_survey = record.runs[0].chip is not None
    if not is_survey:
        with Working("Fitting"):
            return _estimate(record)
    if estimator is not None or correction is not None:
        raise InputError(
            "this record is a device survey, to which estimator and correction do not apply. Leave "
            "those options out"
        )
    from upea.inference.survey import survey_rows
    from upea.inference.survey_table import decay_warnings
    from upea.reports.device import DeviceReport

    rows = survey_rows(record)
    return DeviceReport(record, (*_record_warnings(record), *decay_warnings(rows)), tuple(rows))


def conclude(record: Record) -> Estimate | Any:
    """Return the result of a run that has just ended. Raise if none of its jobs gave a result.

    For a survey that is a `DeviceReport`, and for order finding an `Order`.
    """
    if record.jobs and not record.shots:
        raise ExecutionError(
            f"No job gave a result. {record.jobs[0].message}\n"
            "To submit the jobs again, collect the record with --retry-failed."
        )
    if record.quantity.order_of and record.shots:
        from upea.reports.orders import order_of

        return order_of(record, _record_warnings(record))
    return analyze(record)


def _scan_result(record: Record, overrides: Mapping[str, Any]) -> Any:
    """Analyse each problem of a scan. One that has no estimate does not cost the others theirs."""
    from upea.records.scans import member_records
    from upea.reports.file_scans import FileScanResult
    from upea.reports.scans import LabelledResult, ListedResult

    members, scan = member_records(record), record.runs[0].scan
    assert scan is not None
    if scan.purpose in ("paper", "sweep"):
        from upea.reports.studies import PaperReport, SweepProgress

        if overrides:
            raise InputError(
                "this is the record of a study, whose analysis cannot be changed. Leave out "
                f"{' and '.join(overrides)}"
            )
        report = PaperReport if scan.purpose == "paper" else SweepProgress
        return report(record, members, _record_warnings(record))
    outcomes: dict[Label, Estimate | str] = {}
    for label, member in track(members.items(), "Fitting", len(members)):
        if member.shots:
            outcomes[label] = analyze(member, **overrides)
        else:
            outcomes[label] = "None of its shots have been measured, so it has no estimate."
    if (latest := record.runs[-1].scan) and latest.origin:
        return FileScanResult(record, outcomes, _record_warnings(record))
    kind = LabelledResult if scan.is_labelled else ListedResult
    return kind(record, outcomes, _record_warnings(record))


def _check_report(record: Record, overrides: Mapping[str, Any]) -> Any:
    """Compare the outcomes of `check_device` with its known answers."""
    from upea.inference.known_answers import read_check
    from upea.inference.verdicts import findings, qubit_warnings
    from upea.reports.check import CheckReport

    if overrides.keys() - {"confidence"}:
        raise InputError(
            "this record is a check of a device, to which estimator and correction do not apply. "
            "Leave those options out"
        )
    outcomes, phases = read_check(record)
    estimates = [
        (phase, analyze(member, **overrides))
        for phase, member in track(phases, "Fitting", len(phases))
    ]
    found = findings(outcomes, estimates, record.runs[0].remote)
    return CheckReport(record, found, qubit_warnings(outcomes))


def _marked_noiseless(record: Record) -> Record:
    """Return the record with every run marked as noiseless. Raise if a run is known to be noisy."""
    if record.runs[0].scan is not None:
        raise InputError(
            "noiseless is only for data of unknown origin, not for a scan: leave it out"
        )
    if any(run.fidelity is not None or run.remote for run in record.runs):
        raise InputError(
            "noiseless is only for data of unknown origin, and this record says that its backend "
            "was noisy. Leave out noiseless"
        )
    runs = tuple(run.model_copy(update={"noiseless": True}) for run in record.runs)
    return replace(record, runs=runs)


def _estimate(record: Record) -> Estimate:
    """Fit and check a record that is not a survey, and return the estimate with all warnings."""
    fit_class = fit_class_for(record.protocol)
    quantity = record.quantity
    fit_class.check_estimator(record.analysis.estimator, quantity, record.protocol)
    fit, values, fit_warnings, copies = fit_and_check(fit_class, record)
    has_imported_offsets = quantity.fingerprint == offsets.FINGERPRINT
    if has_imported_offsets and record.protocol.method == "upea" and fit.visibilities is not None:
        fit_warnings = [*fit_warnings, _UNMITIGATED]
    heaviest = values.components[0]
    estimate = Estimate(
        value=heaviest.value,
        stderr=heaviest.stderr,
        interval=heaviest.interval,
        confidence=record.analysis.confidence,
        warnings=tuple(dict.fromkeys([*_record_warnings(record), *fit_warnings])),
        components=values.components,
        estimator=fit.estimator,
        uncorrected=values.uncorrected,
        nearest_integer=_nearest_count(heaviest.value, quantity) if quantity.integer else None,
        systematic_error=quantity.systematic_error + values.allowance,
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
    # These last warnings depend on the finished estimate.
    warnings = (
        *estimate.warnings,
        *_zero_count_warnings(estimate),
        *precision_warnings(estimate),
        *_ground_warnings(estimate),
        *_bit_order_warnings(estimate),
    )
    if 0 < estimate.stderr < (resolution := math.ulp(quantity.shift)):
        warnings += (_TOO_FEW_DIGITS.format(resolution),)
    components = tuple(each.attach_source(record, warnings) for each in values.components)
    return replace(estimate, warnings=warnings, components=components)


def _bit_order_warnings(estimate: Estimate) -> list[str]:
    """Return one warning if imported counts fit better with their bits in the opposite order."""
    record = estimate.record
    if record.quantity.fingerprint not in (counts.FINGERPRINT, offsets.FINGERPRINT):
        return []
    if estimate.goodness is None:
        return []
    fits = estimate.goodness.p_value > FALSE_ALARM
    if fits and len(estimate.components) == 1:
        return []
    positions, seen = np.arange(record.bits), record.counts
    outcomes = (seen.outcome[:, None] >> positions & 1) @ (1 << positions[::-1])
    opposite = replace(record, counts=Counts.tally(seen.setting, outcomes, seen.count))
    if _concentration(opposite) <= _concentration(record):  # this spares most data a second fit
        return []
    fit, values, *_ = fit_and_check(fit_class_for(record.protocol), opposite)
    opposite_fits = fit.goodness is not None and fit.goodness.p_value > FALSE_ALARM
    extra_levels = len(estimate.components) - len(values.components)
    is_better = extra_levels > 0 or (extra_levels == 0 and not fits)
    return [_OPPOSITE_ORDER] if opposite_fits and is_better else []


def _concentration(record: Record) -> float:
    """Return the length of the sum of the shots' phase estimates, as unit vectors."""
    return float(abs(record.counts.count @ np.exp(2j * np.pi * record.estimates())))


def _nearest_count(value: float, quantity: Quantity) -> int:
    """Return the nearest possible count: a multiple of `multiplier`, from 0 to `scale`."""
    nearest = round(value / quantity.multiplier) * quantity.multiplier
    return min(max(nearest, 0), int(quantity.scale))


def _zero_count_warnings(estimate: Estimate) -> list[str]:
    """Return one warning if a count's interval cannot tell no marked input from one marked input.

    An interval that reaches the largest possible count gets none, since other warnings explain it.
    """
    quantity = estimate.record.quantity
    low, high = estimate.interval
    one_input = quantity.multiplier
    if not (quantity.integer and low < one_input / 2 and one_input <= high < quantity.scale):
        return []
    text = WarningText.COUNT_MAY_BE_ZERO if low <= 0 else WarningText.COUNT_NEAR_ZERO
    return [text.render(estimate.record)]


def _ground_warnings(estimate: Estimate) -> list[str]:
    """Return one warning if a classically known state lies below the lowest level that was found.

    By the variational principle, that level is then not the ground level. The run stores the known
    state's energy in `lowest_determinant`, and may store a more specific text in `lower_state`.
    """
    run = estimate.record.runs[0]
    known_energy = run.lowest_determinant
    if known_energy is None:
        return []
    lowest = min(estimate.components, key=lambda component: component.value)
    least_plausible = lowest.interval[0] - _GROUND_MARGIN_SIGMAS * lowest.stderr
    spread = estimate.record.quantity.value_per_turn
    rounding_error = _ROUNDING * spread + _ROUNDED_DIGITS * math.ulp(known_energy)
    if least_plausible <= known_energy + rounding_error:
        return []
    if run.lower_state:
        return [run.lower_state]
    return [
        f"A single Slater determinant has the energy {known_energy:.6g}, which is below the lowest "
        "level found, so that level is not the ground state. Use an initial state that has a "
        "larger overlap with the ground state."
    ]


def _record_warnings(record: Record) -> list[str]:
    """Return the warnings that the record's runs stored, and those about missing shots."""
    stored = [text for run in record.runs for text in run.warnings]
    return stored + _missing_shot_warnings(record)


def _missing_shot_warnings(record: Record) -> list[str]:
    """Return a warning if planned shots are missing, followed by one for each job that failed."""
    if not record.missing_shots:
        return []
    if any(job.status in ("failed", "abandoned") for job in record.jobs):
        advice = "To run the rest, use upea collect with --retry-failed."
    elif record.jobs:
        advice = "To fetch the rest when their jobs have finished, use upea collect."
    else:
        advice = "The run stopped before it had finished. Repeat it if you need the full precision."
    planned = record.shots + record.missing_shots
    warnings = [
        f"Only {record.shots} of {planned} shots have been measured, and the result uses only "
        f"those. {advice}"
    ]
    for job in record.jobs:
        if job.status == "failed":
            warnings.append(
                f"Job {job.id} failed, and --retry-failed would rerun it: {job.message}"
            )
    return warnings
