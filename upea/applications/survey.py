"""Measure a device's coherent errors, over the whole chip in one run."""

import contextlib
import itertools
import secrets
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from upea.analysis import conclude
from upea.applications.places import Places
from upea.builders.forms import Hadamard
from upea.builders.plan import Plan, Program
from upea.builders.probes import OFFSET, survey_circuit
from upea.builders.schedules import slope_ladder, whole_rows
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
from upea.inference.circle import wrap
from upea.launch import Launch, versions
from upea.options import DEFAULT_SHOTS, Choices, SurveyOptions, checked
from upea.records import schema
from upea.records.record import Record
from upea.records.tables import Counts, Settings
from upea.reports.device import DeviceReport
from upea.reports.results import Preview

_OPTIONS = SurveyOptions.__optional_keys__
# With fewer, the shallow powers get too few to exclude aliases.
_FEWEST_SHOTS = 512
_ROWS_A_QUANTITY = 256


def characterize(
    backend: Any,
    qubits: Sequence[int] | None = None,
    *,
    quantities: Sequence[str] | str | None = None,
    **options: Unpack[SurveyOptions],
) -> DeviceReport:
    """Measure each qubit's detuning and pulse angle, and each coupler's ZZ and CZ phases.

    Args:
        backend: A name, a backend, a sampler or a noise model.
        qubits: Those to cover, with the couplers among them. By default all.
        quantities: Some of "detuning", "zz", "sx", "cz" and "cz_local". By default all.
        options: `shots` (for each quantity), `seed`, `backends_file`, `noise_scale`, `confidence`,
            `out` and `overwrite`.

    Returns:
        The report.

    Example:
        >>> report = upea.characterize("over_rotation", [0], quantities="sx", seed=1)
        >>> round(float(report.table.value[0]))
        16
    """
    report: Any = conclude(Survey(backend, qubits, quantities=quantities, **options).run())
    assert isinstance(report, DeviceReport)
    return report


class Survey(Launch):
    """A run of `characterize`, with the `preview`, `run` and `submit` of an `Experiment`."""

    def __init__(
        self,
        backend: Any,
        qubits: Sequence[int] | None = None,
        *,
        quantities: Sequence[str] | str | None = None,
        **options: Unpack[SurveyOptions],
    ) -> None:
        self._given = given = checked(Choices, options)
        if others := options.keys() - _OPTIONS:
            raise InputError(f"a survey takes {', '.join(sorted(_OPTIONS))}, and not {min(others)}")
        self._shots = given.shots or DEFAULT_SHOTS
        if self._shots < _FEWEST_SHOTS:
            raise InputError(f"a survey needs at least {_FEWEST_SHOTS} shots for each quantity")
        names = schema.QUANTITIES if quantities is None else np.atleast_1d(quantities).tolist()
        if not names or not set(names) <= set(schema.QUANTITIES):
            known = ", ".join(schema.QUANTITIES)
            raise InputError(f"quantities are among {known}, not {excerpt(quantities)}")
        self._quantities = [name for name in schema.QUANTITIES if name in names]
        try:
            listed = checked(Choices, {"layout": qubits}).layout
        except InputError:
            raise InputError(f"qubits must list numbers from 0, not {excerpt(qubits)}") from None
        self._qubits = listed and sorted(set(listed))
        self._runner = choose_runner(backend, given.backends_file, given.noise_scale)
        self._runner.check_runs_as_written()
        self.seed = secrets.randbits(63) if given.seed is None else given.seed

    @property
    def _choices(self) -> Choices:
        return self._given

    @cached_property
    def _device(self) -> Device:
        device = self._runner.chip(self._qubits)
        if device is None or not device.target.num_qubits:
            raise InputError(NO_CHIP.format("a survey"))
        if (last := max(self._qubits or [0])) >= (width := device.target.num_qubits):
            raise InputError(f"the backend has no qubit {last}: its last is {width - 1}")
        return device

    @cached_property
    def _places(self) -> Places:
        target = self._device.target
        return Places(target, self._qubits or range(target.num_qubits), self._quantities)

    @cached_property
    def _rounds(self) -> list[list[schema.Probe]]:
        if not (rounds := list(self._places.rounds())):
            raise InputError(f"there is nothing to measure ({'; '.join(self._places.skipped)})")
        return rounds

    @cached_property
    def _settings(self) -> Settings:
        """Rows of equal shots. Four at a time share an offset, a quarter turn apart."""
        rng, wanted = np.random.default_rng(self.seed), self._places.quantities
        sizes = range(self._shots // _ROWS_A_QUANTITY, 0, -1)
        each = next((n for n in sizes[: len(sizes) // 2] if self._shots % (4 * n) == 0), sizes[0])
        parts: list[list[tuple[float, ...]]] = []
        for first, *_ in self._rounds:
            shots, partners = self._shots, [0]
            if first.operation == "cz":  # a coupler's four angles share the shots of its quantities
                partners = [0, 1] if "cz" in wanted else [0]
                shots *= ("cz" in wanted) + 2 * ("cz_local" in wanted)
                shots //= 2 * len(partners)
            shares, rows = slope_ladder(2, len(first.powers) - 2)[1], shots // each
            counts = whole_rows(shares * rows, np.ones(len(shares), np.int64), rows)
            for rung, count in enumerate(counts.clip(1).tolist()):
                for partner, start in ((x, n) for x in partners for n in range(0, count, 4)):
                    offsets = wrap(rng.random() + QUARTERS[: count - start]).tolist()
                    own = partner, each, len(parts), first.circuit + rung, first.powers[rung]
                    parts.append([(offset, *own) for offset in offsets])
        settings = Settings(*map(np.array, zip(*itertools.chain(*parts), strict=True)))
        if self._runner.limits_a_request:  # whose jobs must hold few circuits
            return settings
        return settings.take(rng.permutation(len(settings)))  # every place meets the whole drift

    @cached_property
    def _compiled(self) -> Compiled:
        target, settings, programs = self._device.target, self._settings, []
        for probes in self._rounds:
            for rung in range(len(probes[0].powers)):
                circuit = survey_circuit(probes, rung, target.num_qubits, target.dt, TIMED)
                rows = np.flatnonzero(settings.circuit == probes[0].circuit + rung)
                offsets, flips = 2 * np.pi * settings.offset[rows], np.pi * settings.mirror[rows]
                values = np.array([offsets if x == OFFSET else flips for x in circuit.parameters])
                program = Program(circuit, rows, values.T, tuple(each.qubits for each in probes))
                if not circuit.count_ops().keys() <= {"barrier", *target.operation_names}:
                    program = translated(program, target, None)
                if not rung:
                    check_against(program.circuit, target)
                programs.append(program)
        form = Hadamard(NoSystem(), schema.Protocol(bits=1, form="survey"))
        cost = schema.Cost(qubits=len(self._places.qubits))
        return Compiled(Plan(form, settings, noiseless=False), tuple(programs), cost)

    def _preview(self, t_count: bool) -> Preview:
        if t_count:
            raise InputError("a survey runs a device's own gates, so it has no T count")
        quote, places = self._runner.quote(self._compiled), self._places
        covered = f"{', '.join(places.quantities)} on {len(places.qubits)} qubits"
        covered += f" and {len(places.couplers)} couplers"
        return Preview(
            backend=self._runner.name,
            bits=1,
            shots=int(self._settings.shots.sum()),
            settings=len(self._settings),
            cost=self._compiled.cost,
            qpu_seconds=quote.seconds,
            jobs=quote.jobs,
            warnings=tuple(filter(None, (*quote.cautions, quote.objection))),
            depth=max(each.powers[-1] for probes in self._rounds for each in probes),
            notes=(
                f"{covered}, in {len(self._rounds)} rounds",
                *(f"skipped {x}" for x in places.skipped),
            ),
        )

    def _run(self, remote: schema.Remote | None = None, cautions: Sequence[str] = ()) -> schema.Run:
        target, name, backend = self._device
        snapshot, coordinates = None, {}
        with contextlib.suppress(InputError):
            if fake_device(name).num_qubits == target.num_qubits:
                snapshot = plain_name(name)
        with contextlib.suppress(Exception):  # only IBM's devices state them, and not all of those
            coordinates = dict(enumerate(backend.configuration().coords))
        chip = {
            "quantities": self._places.quantities,
            "probes": [probe for probes in self._rounds for probe in probes],
            "skipped": self._places.skipped,
            "couplers": coupled_pairs(target),
            "coordinates": coordinates,
            "snapshot": snapshot,
        }
        return schema.Run(
            backend=self._runner.name,
            powers="repeated",
            seed=str(self.seed),
            cost=self._compiled.cost,
            versions=versions(),
            warnings=tuple(cautions),
            remote=remote,
            chip=schema.Chip.model_validate(chip),
        )

    def _record(self, counts: Counts, run: schema.Run) -> Record:
        protocol, confidence = self._compiled.plan.protocol, self._given.confidence
        analysis = schema.Analysis(confidence=confidence)
        return Record(
            schema.Quantity(kind="device"), protocol, self._settings, counts, (run,), analysis
        )
