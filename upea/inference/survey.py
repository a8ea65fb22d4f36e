"""From a survey's angles to a device's detunings, ZZ, pulse errors and CZ phases."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.inference.checks import run_checks
from upea.inference.circle import circular_distance
from upea.inference.goodness import MIN_SHOTS_TO_FIT, normal_reach
from upea.inference.hadamard.angles import NO_DRIFT, AngleFit, Drift
from upea.inference.levels import UNIFORM_STDERR, Level
from upea.inference.warning_texts import WarningText
from upea.progress import track
from upea.records.record import Record
from upea.records.schema import ANGLE, QUANTITIES, Probe, Protocol, Run
from upea.records.tables import Counts

UNITS = {"detuning": "kHz", "zz": "kHz", "sx": "mrad", "cz": "mrad", "cz_local": "mrad"}
_MRAD_A_TURN = 2e3 * math.pi
# An angle with less of a part in a value does not pass its warnings on to it.
_MINOR = 0.1
_NO_SHOTS = "Too few of its shots were measured, or passed their check."
_NO_SIGNAL = "The outcomes look like noise alone: this place is far worse than the device states."


class Row(NamedTuple):
    """One measured value."""

    quantity: str
    qubits: tuple[int, ...]
    value: float
    stderr: float
    low: float
    high: float
    unit: str
    warnings: tuple[str, ...]


class _Angle(NamedTuple):
    """A level in turns, with its drift and its warnings."""

    level: Level
    drift: Drift
    doubts: list[str]


def survey_rows(record: Record) -> list[Row]:
    """Fit each angle by itself, so that no bad place can spoil another."""
    chip, rows = record.runs[0].chip, []
    pairs: dict[tuple[int, ...], list[tuple[Probe, int, _Angle]]] = defaultdict(list)
    assert chip is not None
    z = normal_reach(record.analysis.confidence)
    for probe, own in track(_parts(record), "Fitting", len(chip.probes)):
        if probe.operation == "cz":
            partners = (0, 1) if "cz" in chip.quantities else (0,)
            pairs[tuple(sorted(probe.qubits))] += [(probe, x, _fitted(own, x)) for x in partners]
            continue
        # A wait turns 1 by -δt. With the echo, and the partner first at 0, it turns it by ζt/2.
        scale = {"detuning": -1e-3, "zz": 2e-3, "sx": _MRAD_A_TURN}[probe.operation] / probe.seconds
        angle = _fitted(own, 0)
        turns = circular_distance([angle.level.phase], 0.25 * (probe.operation == "sx"))
        qubits = tuple(sorted(probe.qubits))
        rows.append(_row(probe.operation, qubits, [angle], turns, [1], scale, z))
    for pair, found in pairs.items():
        rows += [row for row in _cz_rows(pair, found, z) if row.quantity in chip.quantities]
    return sorted(rows, key=lambda row: (QUANTITIES.index(row.quantity), row.qubits))


def _parts(record: Record) -> Iterator[tuple[Probe, Record]]:
    """Yield each probe with a record of its own."""
    run, settings, counts = record.runs[0], record.settings, record.counts
    assert run.chip is not None
    circuits, first, theirs = settings.circuit[counts.setting], None, counts
    for probe in run.chip.probes:
        circuit_range = probe.circuit + np.arange(len(probe.powers))
        if probe.circuit != first:
            first, theirs = probe.circuit, counts.take(np.isin(circuits, circuit_range))
        rows = np.flatnonzero(np.isin(settings.circuit, circuit_range))
        powers = np.array(probe.powers)[settings.circuit[rows] - probe.circuit]
        own = theirs.take(theirs.copy == probe.copy_number)
        stated = probe.model_dump(include={"fidelity", "gate_fidelity"})
        ran = replace(settings.take(rows), power=powers)
        seen = Counts(rows.searchsorted(own.setting), own.outcome, own.count, own.passed)
        runs = (Run(backend=run.backend, powers="repeated", finished=False, **stated),)
        yield probe, Record(ANGLE, Protocol(bits=1, form="angle"), ran, seen, runs, record.analysis)


def _fitted(record: Record, partner: int) -> _Angle:
    counts = record.counts.take(record.settings.mirror[record.counts.setting] == partner)
    powers = record.settings.power[counts.setting[counts.passed == 1]]
    if counts.count @ counts.passed < MIN_SHOTS_TO_FIT or len(set(powers.tolist())) < 2:
        unknown = Level(0, 0, 0, 0).unknown()
        return _Angle(unknown, NO_DRIFT, [_NO_SHOTS])
    unmirrored = replace(record.settings, mirror=0 * record.settings.mirror)
    fit = AngleFit(replace(record, settings=unmirrored, counts=counts))
    fit.own_checks = ()  # drift is judged in the quantities, where that of two angles may cancel
    (level,), doubts = run_checks(fit)
    return _Angle(level, fit.drift, doubts if fit.has_signal else [_NO_SIGNAL])


def _cz_rows(pair: tuple[int, ...], found: list[tuple[Probe, int, _Angle]], z: float) -> list[Row]:
    """Each qubit turns by its own phase, and by π + c more with its partner at 1."""
    angles = [angle for _, _, angle in found]
    design = np.array([[x.qubits == pair, x.qubits != pair, on] for x, on, _ in found], float)
    turns = np.array([angle.level.phase - on / 2 for _, on, angle in found])
    weights = np.array([angle.level.stderr for angle in angles]) ** -2.0
    # Whole turns are taken off round the values that the best angles give.
    best = np.argsort(-weights)[:3]
    rough = np.linalg.lstsq(design[best], turns[best], rcond=None)[0]
    turns = design @ circular_distance(rough) + circular_distance(turns, design @ rough)
    solving = np.linalg.pinv(design * weights[:, None] ** 0.5) * weights**0.5
    names = [("cz_local", pair), ("cz_local", pair[::-1]), ("cz", pair)]
    return [
        _row(*name, angles, turns, parts, _MRAD_A_TURN, z)
        for name, parts in zip(names, solving, strict=True)
        if np.abs(parts).max() > _MINOR
    ]


def _row(
    quantity: str,
    qubits: tuple[int, ...],
    angles: list[_Angle],
    turns: Floats,
    factors: ArrayLike,
    scale: float,
    z: float,
) -> Row:
    """Return a sum of independent angles, with its errors."""
    parts, (levels, drifts, doubts) = np.asarray(factors), zip(*angles, strict=True)
    stderr = float(np.linalg.norm(parts * [level.stderr for level in levels]))
    level = Level.around(float(parts @ turns), stderr, z, 1.0)
    level = level.allowing(float(np.abs(parts) @ [each.allowance for each in levels]))
    texts = [x for part, own in zip(parts, doubts, strict=True) if abs(part) > _MINOR for x in own]
    sizes, errors = np.array(drifts).transpose(1, 0, 2)
    if found := Drift(parts @ sizes, np.sqrt(parts**2 @ errors**2)).finding(level, z):
        (level,) = found.levels
        texts += [WarningText.DRIFTED.value.format(kind="value")] * bool(found.doubt)
    reach = 0.5 if level.stderr == UNIFORM_STDERR else level.half_width + level.allowance
    value, reach = scale * level.phase, abs(scale) * reach
    ends, warnings = (value - reach, value + reach), tuple(dict.fromkeys(texts))
    return Row(quantity, qubits, value, abs(scale) * level.stderr, *ends, UNITS[quantity], warnings)
