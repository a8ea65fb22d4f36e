"""A survey: one run that measures the coherent errors of a device's qubits and couplers.

Each error is a small angle that a wait or a gate adds to a qubit's state. A probe measures one such
angle: it repeats the operation, rotates the qubit by a known random offset, and measures it. On a
coupler, the other qubit is the probe's partner. A probe's powers are the numbers of repeats that it
runs, and the angle is the slope of the measured phase against the power.

A round is a set of probes that run in parallel on distant qubits. It has one circuit for each of
its powers, and a rung is the index of one of those. A row of the settings is one run of one
circuit, with its offset and its shots. `places.py` chooses the probes and rounds, and this file
turns them into circuits, settings and a record (the stored settings and counts).
"""

import contextlib
import math
import os
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np

from upea.analysis import analyze, conclude
from upea.applications.places import BAND_SIZES, SurveyDesign
from upea.builders.forms import Hadamard
from upea.builders.plan import Plan, Program
from upea.builders.probe_powers import guard_share
from upea.builders.probes import OFFSET, survey_circuit
from upea.builders.settings import QUARTERS
from upea.errors import InputError, excerpt
from upea.evolution.base import NoSystem
from upea.execution.base import NO_CHIP, Compiled, Device
from upea.execution.catalog import plain_name
from upea.execution.choose import choose_runner
from upea.execution.devices.fidelity import coupled_pairs
from upea.execution.devices.scheduling import TIMED
from upea.execution.devices.transpiling import check_against, translated
from upea.execution.simulators.device import fake_device
from upea.files import PathLike
from upea.formatting import counted
from upea.inference.circle import wrap
from upea.inference.survey_table import SurveyRow
from upea.launch import Launch, versions
from upea.options import DEFAULT_SHOTS, Choices, SurveyOptions, checked
from upea.progress import track
from upea.records import schema
from upea.records.record import Record
from upea.records.tables import SLICES_PER_JOB, Counts, Settings
from upea.reports.device import DeviceReport
from upea.reports.results import Preview
from upea.reports.twin import snapshot_of

_OPTION_NAMES = SurveyOptions.__optional_keys__
# An empirical minimum. With fewer shots, the low powers get too few to rule out aliases: wrong
# angles that give the same phase at the high powers.
_MIN_SHOTS = 512
# About so many rows share the shots of a quantity. It is an empirical choice: more rows average
# over more offsets, but make the job larger.
_ROWS_PER_QUANTITY = 256
# Rows come in groups whose offsets are the four quarter turns plus one shared random offset.
_ROWS_PER_GROUP = len(QUARTERS)

EarlierSurvey = DeviceReport | Record | PathLike


def characterize(
    backend: Any,
    qubits: Sequence[int] | None = None,
    *,
    quantities: Sequence[str] | str | None = None,
    earlier: EarlierSurvey | None = None,
    **options: Unpack[SurveyOptions],
) -> DeviceReport:
    """Measure each qubit's detuning and pulse angle, and each coupler's ZZ and CZ phases.

    Args:
        backend: A name, a backend, a sampler or a noise model.
        qubits: The qubits to measure, along with the couplers between them. By default all.
        quantities: Some of "detuning", "zz", "sx", "cz" and "cz_local". By default all.
        earlier: An earlier survey of this device, as a report, a record or a record's path. Its
            measured decays set the numbers of repeats. A short survey of 512 shots suffices.
        options: `shots` (for each quantity), `seed`, `backends_file`, `noise_scale`, `confidence`,
            `out` and `overwrite`.

    Returns:
        The report, whose `table` has a row for each quantity on each qubit or coupler.

    Example:
        >>> report = upea.characterize("over_rotation", [0], quantities="sx", seed=1)
        >>> round(float(report.table.value[0]))
        16
    """
    survey = Survey(backend, qubits, quantities=quantities, earlier=earlier, **options)
    report: Any = conclude(survey.run())
    assert isinstance(report, DeviceReport)
    return report


class _Row(NamedTuple):
    """One row of a survey's settings. The fields are the first columns of `Settings`, in order."""

    # The rotation before the measurement, in turns.
    offset: float
    # The state of a CZ probe's partner, 0 or 1. `Settings` stores it in its column `mirror`.
    partner_state: int
    shots: int
    # The number of the group of rows that share one random offset.
    replicate: int
    circuit: int
    # The power of the round's first probe. The record lists each probe's own powers separately.
    power: int


class Survey(Launch):
    """A planned run of `characterize`, with the `preview`, `run` and `submit` of an `Experiment`.

    It takes the same arguments as `characterize`.
    """

    def __init__(
        self,
        backend: Any,
        qubits: Sequence[int] | None = None,
        *,
        quantities: Sequence[str] | str | None = None,
        earlier: EarlierSurvey | None = None,
        **options: Unpack[SurveyOptions],
    ) -> None:
        choices = checked(Choices, options)
        if unsupported := options.keys() - _OPTION_NAMES:
            raise InputError(
                f"a survey takes only the options {', '.join(sorted(_OPTION_NAMES))}, and not "
                f"{min(unsupported)}: leave it out"
            )
        self._user_choices = choices
        self._shots = choices.shots or DEFAULT_SHOTS
        if self._shots < _MIN_SHOTS:
            raise InputError(
                f"a survey needs at least {_MIN_SHOTS} shots for each quantity, but got "
                f"{self._shots}: give more shots"
            )
        self._quantities = _checked_quantities(quantities)
        self._qubits = _checked_qubits(qubits)
        self._earlier = None if earlier is None else _report_of(earlier)
        self._runner = choose_runner(backend, choices.backends_file, choices.noise_scale)
        self._runner.check_runs_as_written()
        # A drawn seed is stored in the record, and 63 bits fit a signed 64-bit integer.
        self.seed = secrets.randbits(63) if choices.seed is None else choices.seed

    @property
    def _choices(self) -> Choices:
        return self._user_choices

    @cached_property
    def _device(self) -> Device:
        """The backend's chip. Raises `InputError` if there is none, or it lacks a chosen qubit."""
        device = self._runner.chip(self._qubits)
        if device is None or not device.target.num_qubits:
            raise InputError(NO_CHIP.format("a survey"))
        highest_qubit = max(self._qubits or [0])
        if highest_qubit >= device.target.num_qubits:
            raise InputError(
                f"the backend has no qubit {highest_qubit}: choose qubits from 0 to "
                f"{device.target.num_qubits - 1}"
            )
        return device

    @cached_property
    def _design(self) -> SurveyDesign:
        """The requested qubits, couplers and quantities that the device can measure."""
        target = self._device.target
        qubits = self._qubits or range(target.num_qubits)
        return SurveyDesign(target, qubits, self._quantities, self._earlier_rows())

    def _earlier_rows(self) -> Sequence[SurveyRow]:
        """Return the earlier survey's rows, if there is one. Refuse one of another device."""
        if self._earlier is None:
            return ()
        if self._earlier._chip.differs_from(self._snapshot, coupled_pairs(self._device.target)):
            raise InputError(
                f"the earlier survey ran on {self._earlier.record.runs[0].backend}, which is not "
                f"the same device as {self._runner.name}: give a survey of this device, or none"
            )
        return self._earlier._rows

    @cached_property
    def _snapshot(self) -> str | None:
        """The name of qiskit-ibm-runtime's calibration snapshot of this device, if it has one."""
        target, name, _ = self._device
        with contextlib.suppress(InputError):
            if fake_device(name).num_qubits == target.num_qubits:
                return plain_name(name)
        return None

    def _check_twin_is_possible(self) -> None:
        """Raise the `InputError` that `save_model` would raise for a device with no snapshot."""
        snapshot_of(self._snapshot, self._runner.name)

    @cached_property
    def _rounds(self) -> list[list[schema.Probe]]:
        """The probes of each round. Raises `InputError` if there are none."""
        rounds = list(self._design.rounds(self._shots))
        if not rounds:
            raise InputError(
                f"there is nothing to measure ({'; '.join(self._design.skipped)}): choose other "
                "qubits or quantities"
            )
        return rounds

    @cached_property
    def _settings(self) -> Settings:
        """The rows of all rounds, each with the same number of shots.

        Rows are drawn in groups of four, whose offsets are a quarter turn apart. A group thus
        measures the cosine and the sine of the phase with both signs, which cancels the bias of
        an asymmetric readout error.
        """
        rng = np.random.default_rng(self.seed)
        shots_per_row = _shots_per_row(self._shots)
        groups: list[list[_Row]] = []
        for probes in self._rounds:
            probe = probes[0]
            partner_states, shots_per_angle = self._partner_states_and_shots(probe.operation)
            rows_by_rung = _rows_by_rung(probe, shots_per_angle, shots_per_row)
            for rung, row_count in enumerate(rows_by_rung):
                circuit, power = probe.circuit + rung, probe.powers[rung]
                for partner_state in partner_states:
                    for rows_left in range(row_count, 0, -_ROWS_PER_GROUP):
                        offsets = wrap(rng.random() + QUARTERS[:rows_left]).tolist()
                        replicate = len(groups)
                        group = [
                            _Row(offset, partner_state, shots_per_row, replicate, circuit, power)
                            for offset in offsets
                        ]
                        groups.append(group)
        rows = [row for group in groups for row in group]
        settings = Settings(*(np.array(column) for column in zip(*rows, strict=True)))
        # Shuffling spreads each probe over the whole run, so that all see the same drift.
        return settings.take(rng.permutation(len(settings)))

    def _partner_states_and_shots(self, operation: str) -> tuple[list[int], int]:
        """Return the partner states that a probe runs with, and its shots for each of them.

        Only a CZ probe varies its partner. With the partner in 0 it measures the one-qubit phase
        ("cz_local"), and the change when the partner is in 1 is the conditional phase ("cz").
        """
        if operation != "cz":
            return [0], self._shots
        partner_states = [0]
        quantities_per_coupler = 0
        if "cz" in self._design.quantities:
            partner_states.append(1)
            quantities_per_coupler += 1
        if "cz_local" in self._design.quantities:
            quantities_per_coupler += 2  # one phase for each of the two qubits
        # The shots of a coupler's quantities are shared evenly by all the angles measured on it.
        angles_per_coupler = 2 * len(partner_states)
        return partner_states, self._shots * quantities_per_coupler // angles_per_coupler

    @cached_property
    def _compiled(self) -> Compiled:
        """Every circuit of the survey in the device's own gates, with the plan that it runs."""
        settings = self._settings
        rungs = [(probes, rung) for probes in self._rounds for rung in range(len(probes[0].powers))]
        programs = [self._program(*rung) for rung in track(rungs, "Building circuits", len(rungs))]
        # A plan needs a form (a kind of circuit), although the circuits are already built. It
        # gets that of one-qubit phase measurements at several powers, relabelled as a survey.
        form = Hadamard(NoSystem(), schema.Protocol(bits=1, form="survey"))
        cost = schema.Cost(qubits=len(self._design.qubits))
        return Compiled(Plan(form, settings, noiseless=False), tuple(programs), cost)

    def _program(self, probes: list[schema.Probe], rung: int) -> Program:
        """Return the circuit of one rung of a round, with its parameter values for each row."""
        target, settings = self._device.target, self._settings
        circuit = survey_circuit(probes, rung, target.num_qubits, target.dt, TIMED)
        rows = np.flatnonzero(settings.circuit == probes[0].circuit + rung)
        # The parameters are in radians: the offset, and for CZ probes the partner's X rotation.
        offsets = 2 * np.pi * settings.offset[rows]
        partner_flips = np.pi * settings.mirror[rows]
        values = np.array(
            [offsets if parameter == OFFSET else partner_flips for parameter in circuit.parameters]
        )
        places = tuple(probe.qubits for probe in probes)
        program = Program(circuit, rows, values.T, places, family=probes[0].circuit)
        is_native = circuit.count_ops().keys() <= {"barrier", *target.operation_names}
        if not is_native:
            program = translated(program, target, None)
        if rung == 0:  # the other rungs only repeat the same instructions more often
            check_against(program.circuit, target)
        return program

    def _preview(self, t_count: bool) -> Preview:
        """Return the dry run: what the survey would cover and skip, and what it would cost."""
        if t_count:
            raise InputError(
                "a survey runs a device's own gates, so it has no T count: leave out t_count"
            )
        quote = self._runner.quote(self._compiled)
        design = self._design
        coverage = (
            f"The survey measures {', '.join(design.quantities)} on "
            f"{counted(len(design.qubits), 'qubit')} and "
            f"{counted(len(design.couplers), 'coupler')}, in {counted(len(self._rounds), 'round')}."
        )
        return Preview(
            backend=self._runner.name,
            bits=1,
            shots=int(self._settings.shots.sum()),
            settings=len(self._settings),
            cost=self._compiled.cost,
            qpu_seconds=quote.seconds,
            jobs=quote.jobs,
            warnings=tuple(filter(None, (*quote.cautions, quote.objection))),
            depth=max(probe.powers[-1] for probes in self._rounds for probe in probes),
            notes=(coverage, *(f"skipped {line}" for line in design.skipped)),
        )

    def _run(self, remote: schema.Remote | None = None, cautions: Sequence[str] = ()) -> schema.Run:
        """Return the description of the run that its record stores. This runs no circuits.

        `remote` describes the jobs on IBM's service, if any, and `cautions` are warnings to store.
        """
        return schema.Run(
            backend=self._runner.name,
            powers="repeated",
            seed=str(self.seed),
            cost=self._compiled.cost,
            versions=versions(),
            warnings=tuple(cautions),
            remote=remote,
            chip=self._chip_description(),
        )

    def _chip_description(self) -> schema.Chip:
        """Return what the report needs to know: the probes, and how to draw and model the chip."""
        target, _, backend = self._device
        # Only IBM's devices state where their qubits lie, and not all of them do.
        coordinates = {}
        with contextlib.suppress(Exception):
            coordinates = dict(enumerate(backend.configuration().coords))
        return schema.Chip.model_validate(
            {
                "quantities": self._design.quantities,
                "probes": [probe for probes in self._rounds for probe in probes],
                "skipped": self._design.skipped,
                "couplers": coupled_pairs(target),
                "coordinates": coordinates,
                "snapshot": self._snapshot,
                "date": datetime.now(UTC).replace(microsecond=0),
            }
        )

    def _record(self, counts: Counts, run: schema.Run) -> Record:
        """Return the survey's record, given the measured counts and the run's description."""
        protocol = self._compiled.plan.protocol
        analysis = schema.Analysis(confidence=self._user_choices.confidence)
        return Record(
            schema.Quantity(kind="device"), protocol, self._settings, counts, (run,), analysis
        )


def _report_of(earlier: EarlierSurvey) -> DeviceReport:
    """Return the report of a survey that is given as a report, a record or a record's path."""
    if isinstance(earlier, DeviceReport):
        return earlier
    record = Record.load(earlier) if isinstance(earlier, str | os.PathLike) else earlier
    if not isinstance(record, Record) or record.runs[0].chip is None:
        raise InputError(
            "earlier must be a survey from characterize: give its report, its record, or the file "
            "that it saved with the option out"
        )
    report: Any = analyze(record)
    assert isinstance(report, DeviceReport)
    return report


def _checked_quantities(quantities: Sequence[str] | str | None) -> list[str]:
    """Return the names of the requested quantities in their standard order, or all for None."""
    names = schema.QUANTITIES if quantities is None else np.atleast_1d(quantities).tolist()
    if not names or not set(names) <= set(schema.QUANTITIES):
        raise InputError(
            f"quantities must be one or more names among {', '.join(schema.QUANTITIES)}, not "
            f"{excerpt(quantities)}"
        )
    return [name for name in schema.QUANTITIES if name in names]


def _checked_qubits(qubits: Sequence[int] | None) -> list[int] | None:
    """Return the requested qubits in order and without repeats, or None for the whole chip."""
    try:
        # The option `layout` is a list of physical qubits too, so its validation serves here.
        listed = checked(Choices, {"layout": qubits}).layout
    except InputError:
        raise InputError(
            f"qubits must be a list of whole numbers from 0, such as [0, 1], not {excerpt(qubits)}"
        ) from None
    return None if listed is None else sorted(set(listed))


def _shots_per_row(shots: int) -> int:
    """Return the shots of each row, given the shots of a quantity.

    The default is shots // _ROWS_PER_QUANTITY. A smaller number, down to about half of that, is
    preferred if it divides the shots exactly into whole groups of rows. A row has at least one shot
    in each slice of time, since only the order of its shots can show a drift.
    """
    default = max(shots // _ROWS_PER_QUANTITY, SLICES_PER_JOB)
    for size in range(default, max(default - default // 2, SLICES_PER_JOB - 1), -1):
        if shots % (_ROWS_PER_GROUP * size) == 0:
            return size
    return default


def _rows_by_rung(probe: schema.Probe, shots: int, shots_per_row: int) -> list[int]:
    """Divide about `shots` among a probe's rungs, and return the rows of each. Each gets some."""
    band_size = BAND_SIZES[probe.operation]
    guard_size = len(probe.powers) - band_size
    rows = shots // shots_per_row
    # The rung with the fewest rows decides how many rounds fit into a job, so none has fewer.
    guard_rows = math.ceil(rows * guard_share(guard_size, shots))
    band_rows, spare_rows = divmod(rows - guard_size * guard_rows, band_size)
    band = [max(1, band_rows + (rung < spare_rows)) for rung in range(band_size)]
    return [guard_rows] * guard_size + band
