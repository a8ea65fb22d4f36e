"""Turn the record of a device survey into a table of the device's coherent errors.

A survey consists of "probes". Each probe repeats one operation on a qubit or a coupled pair, and
measures the phase φ, in turns, that its first qubit gains per repeat. A second qubit is the
"partner". The phases give these quantities:

    detuning δ:  φ = -δ·t for a wait of t seconds.
    zz ζ:        φ = ζ·t/2 for a wait with an echo on both qubits, and the partner starting in |0⟩.
    sx:          φ = 1/4 + the pulse's over-rotation.
    cz_local a:  φ = a for a CZ gate with the partner in |0⟩. Each qubit of the pair has its own a.
    cz c:        φ = a + 1/2 + c with the partner in |1⟩, so c is the error of the controlled phase.

Each row also gives the rate at which the probe's signal decays, which `decays.py` fits.

A `Level` holds one fitted phase with its statistical interval, and with an "allowance" for
systematic error. `z` is the normal quantile of the confidence, such as 1.96 for 95%.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats
from upea.inference.checks import run_checks
from upea.inference.circle import circular_distance
from upea.inference.decays import Decay, fit_decay
from upea.inference.goodness import MIN_SHOTS_TO_FIT, normal_half_width
from upea.inference.hadamard.angles import NO_DRIFT, AngleFit, Drift
from upea.inference.levels import UNIFORM_STDERR, Level
from upea.inference.survey_table import (
    ALIASED,
    DECAY_PER_ERROR_PROBABILITY,
    MICROSECONDS_PER_SECOND,
    NO_SHOTS,
    NO_SIGNAL,
    UNITS,
    SurveyRow,
)
from upea.inference.warning_texts import WarningText
from upea.progress import track
from upea.records.record import Record
from upea.records.schema import ANGLE, QUANTITIES, Probe, Protocol, Run
from upea.records.tables import Counts

_MRAD_PER_TURN = 2e3 * math.pi
_KHZ_PER_HZ = 1e-3
# An angle whose coefficient in a quantity is below this hardly affects the quantity, so it does not
# pass its warnings on. An empirical choice: the coefficients that matter are near 1/2 or 1.
_MINOR_COEFFICIENT = 0.1

_UNKNOWN_DECAY = Decay(math.nan, math.nan, math.nan)


class _Angle(NamedTuple):
    """A probe's fitted phase per repeat, its drift over the run, its warnings and its decay."""

    probe: Probe
    level: Level
    drift: Drift
    warnings: list[str]
    decay: Decay


class _CzAngle(NamedTuple):
    """The angle that `qubit` gains per CZ gate while its partner is in `partner_state`, 0 or 1."""

    qubit: int
    partner_state: int
    angle: _Angle


def survey_rows(record: Record) -> list[SurveyRow]:
    """Return a row for each quantity on each qubit or coupler, sorted by quantity and qubits.

    Each probe is fitted separately, so that a bad qubit cannot spoil the values of the others.
    """
    chip = record.runs[0].chip
    assert chip is not None
    z = normal_half_width(record.analysis.confidence)
    # The partner is prepared in |1⟩ only if the controlled phase was asked for.
    partner_states = (0, 1) if "cz" in chip.quantities else (0,)
    rows = []
    cz_angles: dict[tuple[int, ...], list[_CzAngle]] = defaultdict(list)
    # Each qubit's Gaussian decay rate per second. A survey lists its detunings first.
    dephasing: dict[int, float] = {}
    for probe, probe_record in track(_probe_records(record), "Fitting", len(chip.probes)):
        qubit = probe.qubits[0]
        if probe.operation == "detuning":
            angle = _fit_angle(probe, probe_record, partner_state=0, gaussian_rate=None)
            if angle.decay.gaussian_rate > 0:
                dephasing[qubit] = angle.decay.gaussian_rate / probe.seconds
            rows.append(_single_angle_row(probe, angle, z))
        elif probe.operation == "cz":
            # Repeated CZ gates have no echo, so the qubit dephases as it does in a wait.
            gaussian_rate = dephasing.get(qubit, 0.0) * probe.gate_seconds
            for state in partner_states:
                angle = _fit_angle(probe, probe_record, state, gaussian_rate)
                cz_angles[tuple(sorted(probe.qubits))].append(_CzAngle(qubit, state, angle))
        else:
            angle = _fit_angle(probe, probe_record, partner_state=0, gaussian_rate=0.0)
            rows.append(_single_angle_row(probe, angle, z))
    for pair, angles in cz_angles.items():
        rows += [row for row in _cz_rows(pair, angles, z) if row.quantity in chip.quantities]
    return sorted(rows, key=lambda row: (QUANTITIES.index(row.quantity), row.qubits))


def _probe_records(record: Record) -> Iterator[tuple[Probe, Record]]:
    """Yield each probe with its own data, as the record of a single angle.

    Probes on separate qubits share their circuits, and the counts tell them apart by `copy`. A
    probe uses consecutive circuits from number `probe.circuit` on, one for each of its `powers`.
    """
    run, settings, counts = record.runs[0], record.settings, record.counts
    assert run.chip is not None
    circuit_of_count = settings.circuit[counts.setting]
    shared_circuit, shared_counts = None, counts
    for probe in run.chip.probes:
        circuits = probe.circuit + np.arange(len(probe.powers))
        if probe.circuit != shared_circuit:  # selected once for all the probes that share circuits
            shared_circuit = probe.circuit
            shared_counts = counts.take(np.isin(circuit_of_count, circuits))
        probe_counts = shared_counts.take(shared_counts.copy == probe.copy_number)
        setting_rows = np.flatnonzero(np.isin(settings.circuit, circuits))
        powers = np.array(probe.powers)[settings.circuit[setting_rows] - probe.circuit]
        probe_run = Run(
            backend=run.backend,
            powers="repeated",
            finished=False,  # the survey may be incomplete, so a setting may lack some shots
            fidelity=probe.fidelity,
            gate_fidelity=probe.gate_fidelity,
        )
        probe_record = Record(
            quantity=ANGLE,
            protocol=Protocol(bits=1, form="angle"),
            settings=replace(settings.take(setting_rows), power=powers),
            counts=Counts(
                setting=setting_rows.searchsorted(probe_counts.setting),  # numbered anew
                outcome=probe_counts.outcome,
                count=probe_counts.count,
                passed=probe_counts.passed,
                time=probe_counts.time,
            ),
            runs=(probe_run,),
            analysis=record.analysis,
        )
        yield probe, probe_record


def _fit_angle(
    probe: Probe, record: Record, partner_state: int, gaussian_rate: float | None
) -> _Angle:
    """Fit a probe's phase per repeat, from the shots whose partner was in `partner_state`.

    The phase is a slope against the number of repeats. So it is reported as unknown unless there
    are enough valid shots, at two or more numbers of repeats. `gaussian_rate` is the Gaussian part
    of the decay per repeat, or None if that is to be fitted.
    """
    # A survey stores the partner's state in the `mirror` column of its settings.
    settings = record.settings
    counts = record.counts.take(settings.mirror[record.counts.setting] == partner_state)
    valid_shots = counts.count @ counts.passed
    valid_powers = set(settings.power[counts.setting[counts.passed == 1]].tolist())
    if valid_shots < MIN_SHOTS_TO_FIT or len(valid_powers) < 2:
        unknown = Level(phase=0, stderr=0, low=0, high=0).unknown()
        return _Angle(probe, unknown, NO_DRIFT, [NO_SHOTS], _UNKNOWN_DECAY)
    # The fit takes a 1 in that column to mean a negated phase, so the column now gets that meaning.
    is_mirrored = np.array(probe.mirrored or [False] * len(probe.powers))
    settings = replace(settings, mirror=is_mirrored[settings.circuit - probe.circuit])
    fit = AngleFit(replace(record, settings=settings, counts=counts))
    # Skip the check for drift. `_row` makes it, since the drifts of two angles may cancel in a sum.
    fit.specific_checks = ()
    (level,), warnings = run_checks(fit)
    if not fit.has_signal:
        # The signal was lost within the fewest repeats, so the rate is at least of this order.
        rate = 1 / min(probe.powers)
        return _Angle(probe, level, fit.drift, [NO_SIGNAL], Decay(rate, rate, 0.0))
    if WarningText.ALIAS.render(fit.record) in warnings:
        warnings = [ALIASED]
    readout_loss, _ = record.stated_losses or (0.0, 0.0)
    expected_rate = _stated_decay(probe) or _planned_decay(probe)
    decay = fit_decay(fit.signal, expected_rate, math.exp(-2 * readout_loss), gaussian_rate)
    return _Angle(probe, level, fit.drift, warnings, decay)


def _planned_decay(probe: Probe) -> float:
    """Return the decay rate per repeat for which a probe was planned, from its stored fidelity."""
    return -math.log(probe.gate_fidelity or 1) * DECAY_PER_ERROR_PROBABILITY / max(probe.powers)


def _stated_decay(probe: Probe) -> float | None:
    """Return the decay rate per repeat that the calibration implied, or None if it gave none.

    A survey from before the record's version 6 has no mirrored circuits and stores no such rate,
    but it was always planned for the stated one.
    """
    return probe.stated_decay if probe.mirrored else _planned_decay(probe)


def _mean_decay(angles: list[_Angle]) -> Decay:
    """Return the mean decay of the angles of one qubit or coupler, among those that have shots."""
    decays = [angle.decay for angle in angles if NO_SHOTS not in angle.warnings]
    if not decays:
        return _UNKNOWN_DECAY
    rates, stderrs, gaussian_rates = np.transpose(decays)
    stderr = np.linalg.norm(stderrs) / len(decays)
    return Decay(float(rates.mean()), float(stderr), float(gaussian_rates.mean()))


def _single_angle_row(probe: Probe, angle: _Angle, z: float) -> SurveyRow:
    """Return the row of a detuning, a ZZ coupling or an sx error, which each need one angle."""
    ideal_turns = 0.0
    if probe.operation == "detuning":
        scale = -_KHZ_PER_HZ / probe.seconds
    elif probe.operation == "zz":
        scale = 2 * _KHZ_PER_HZ / probe.seconds
    else:
        scale = _MRAD_PER_TURN
        ideal_turns = 0.25
    return _row(
        probe.operation,
        tuple(sorted(probe.qubits)),
        [angle],
        turns=circular_distance([angle.level.phase], ideal_turns),
        coefficients=np.ones(1),
        scale=scale,
        z=z,
    )


def _cz_rows(pair: tuple[int, ...], measured: list[_CzAngle], z: float) -> list[SurveyRow]:
    """Return the rows of a CZ gate's two local phases a and b, and its controlled-phase error c.

    In turns, the first qubit of `pair` gains a per gate, and the second gains b. Each gains 1/2 + c
    more if its partner is in |1⟩. The three unknowns are found from the (up to four) angles by
    weighted least squares. An unknown that no angle depends on gets no row.
    """
    angles = [each.angle for each in measured]
    # A row for each angle, with its coefficients of a, b and c.
    design = np.array(
        [[each.qubit == pair[0], each.qubit != pair[0], each.partner_state] for each in measured],
        float,
    )
    turns = np.array([each.angle.level.phase - each.partner_state / 2 for each in measured])
    weights = np.array([angle.level.stderr for angle in angles]) ** -2.0

    # The angles are known only modulo 1. So solve roughly from the three most precise angles, and
    # unwrap every angle to lie near the value that this solution predicts.
    most_precise = np.argsort(-weights)[:3]
    rough = np.linalg.lstsq(design[most_precise], turns[most_precise], rcond=None)[0]
    turns = design @ circular_distance(rough) + circular_distance(turns, design @ rough)

    # Each row of this matrix gives one unknown as a linear combination of the angles.
    solution = np.linalg.pinv(design * weights[:, None] ** 0.5) * weights**0.5
    unknowns = [("cz_local", pair), ("cz_local", pair[::-1]), ("cz", pair)]
    return [
        _row(quantity, qubits, angles, turns, coefficients, _MRAD_PER_TURN, z)
        for (quantity, qubits), coefficients in zip(unknowns, solution, strict=True)
        if np.abs(coefficients).max() > _MINOR_COEFFICIENT
    ]


def _row(
    quantity: str,
    qubits: tuple[int, ...],
    angles: list[_Angle],
    turns: Floats,
    coefficients: Floats,
    scale: float,
    z: float,
) -> SurveyRow:
    """Return the row whose value is scale·Σ coefficients·turns.

    `turns` holds the unwrapped phases of the independent `angles`, less their ideal values, and
    `scale` converts turns to the quantity's unit. Statistical errors add in quadrature, and
    allowances add linearly. The interval is widened further if the sum drifted during the run.
    """
    stderr = float(np.linalg.norm(coefficients * [angle.level.stderr for angle in angles]))
    allowance = float(np.abs(coefficients) @ [angle.level.allowance for angle in angles])
    level = Level.around(float(coefficients @ turns), stderr, z, weight=1.0).with_allowance(
        allowance
    )

    warnings = []
    for coefficient, angle in zip(coefficients, angles, strict=True):
        if abs(coefficient) > _MINOR_COEFFICIENT:
            warnings += angle.warnings

    # Both have the shape (angles, 2), for the linear and the quadratic part of each drift.
    drift_sizes, drift_errors = np.array([angle.drift for angle in angles]).transpose(1, 0, 2)
    drift = Drift(coefficients @ drift_sizes, np.sqrt(coefficients**2 @ drift_errors**2))
    finding = drift.finding(level, z)
    if finding is not None:
        (level,) = finding.levels
        if finding.warning is not None:
            warnings.append(WarningText.DRIFTED.value.format(kind="value"))

    is_unknown = level.stderr == UNIFORM_STDERR
    half_width = abs(scale) * (0.5 if is_unknown else level.half_width + level.allowance)
    value = scale * level.phase
    decay, probe = _mean_decay(angles), angles[0].probe
    is_wait = probe.operation in ("detuning", "zz")
    repeats_per_unit = 1 / (probe.seconds * MICROSECONDS_PER_SECOND) if is_wait else 1
    stated_decay = _stated_decay(probe)
    return SurveyRow(
        quantity=quantity,
        qubits=qubits,
        value=value,
        stderr=abs(scale) * level.stderr,
        low=value - half_width,
        high=value + half_width,
        unit=UNITS[quantity],
        warnings=tuple(dict.fromkeys(warnings)),
        decay=decay.rate * repeats_per_unit,
        decay_stderr=decay.stderr * repeats_per_unit,
        stated_decay=math.nan if stated_decay is None else stated_decay * repeats_per_unit,
        gaussian_decay=decay.gaussian_rate * repeats_per_unit,
        decay_unit="1/µs" if is_wait else "1/gate",
    )
