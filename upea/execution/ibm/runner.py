"""Prepare a plan for an IBM device: choose it, transpile, check, and split the work into jobs."""

from __future__ import annotations

import math
import uuid
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from upea.arrays import Floats
from upea.builders.plan import Plan, check_length
from upea.errors import InputError
from upea.execution.base import Compiled, Quote, RemoteRunner
from upea.execution.catalog import IbmEntry
from upea.execution.devices.samplers import own_mitigation
from upea.execution.devices.stages import compile_for_provider
from upea.execution.ibm import journal, limits
from upea.execution.ibm.choice import best_device
from upea.execution.ibm.connection import Connection, fault_of
from upea.execution.ibm.errors import translated
from upea.execution.ibm.options import Origin, job_options, kept_options, own_cap
from upea.execution.ibm.payload import packed
from upea.records.record import Record
from upea.records.schema import Job, Remote


class IbmRunner(RemoteRunner):
    """Does all that comes before submitting. The journal does the rest."""

    def __init__(
        self, entry: IbmEntry, origin: Origin, backend: Any = None, sampler: Any = None
    ) -> None:
        self.connection = Connection(entry, backend, sampler)
        self._origin, self._kept = origin, kept_options(sampler)
        self.name = entry.device if backend is None else str(backend.name)
        self._may_choose = backend is None and entry.device == "least_busy"
        self.twirls, self.decouples = own_mitigation(sampler)
        self.twirls |= entry.twirling in ("gates", "both")
        self.decouples |= entry.decoupling != "none"

    def compile(self, plan: Plan, seed: int) -> Compiled:
        self._check_clashes(plan)
        check_length(plan.device_gates)  # before any connection is made
        connection, on = self.connection, partial(self._compile_on, plan, seed)
        # Trials size the plan on a first choice, which the plan itself may overrule.
        too_small = connection.backend is None or connection.backend.num_qubits < plan.qubits
        if self._may_choose and (too_small or not plan.is_trial):
            candidates = connection.candidates(plan.qubits)
            connection.backend, compiled, why = best_device(candidates, on, self._total_seconds)
            self._may_choose, self.remarks = plan.is_trial, (why,)
        else:
            compiled = on(connection.device())
        self.name = str(connection.backend.name)
        return compiled

    def _compile_on(self, plan: Plan, seed: int, device: Any) -> Compiled:
        entry = self.connection.entry
        with translated():
            _ = device.target  # fetched on first use
        compiled = compile_for_provider(
            plan,
            seed,
            device,
            level=entry.optimization_level,
            layout=entry.layout,
            fast_measurements=True,
        )
        if fault := fault_of([program.circuit for program in compiled.programs], device):
            raise InputError(f"{fault}: choose another layout or device")
        return compiled

    def job_rows(self, compiled: Compiled) -> list[range]:
        """Return the plan's rows that each job runs."""
        seconds = self._row_seconds(compiled, self.connection.device())
        at_most = self.connection.entry.settings_per_job
        return limits.split_rows(
            compiled.programs, compiled.plan.shots, at_most, self._additions, seconds
        )

    def quote(self, compiled: Compiled) -> Quote:
        """The time is a lower estimate, by IBM's formula."""
        seconds = self._job_seconds(compiled)
        return Quote(float(sum(seconds)), len(seconds), self._objection(seconds))

    def _objection(self, each: list[float]) -> str | None:
        """Return why the run would be cut off before it ends, or never start, if it would."""
        own = own_cap(self._kept)
        seconds, cap = sum(each), self.connection.entry.max_qpu_seconds
        needs = f"The run needs about {seconds:,.0f} s of QPU time"
        if own is not None and max(each) > own:
            return f"{needs}, and a job would pass the sampler's max_execution_time of {own} s."
        if own is None and cap is not None and sum(map(math.ceil, each)) > cap:
            return f"{needs}, over the cap of {cap} s: use fewer shots, or raise max_qpu_seconds."
        left = self.connection.remaining_seconds()
        if left == 0:
            return f"{needs}, and the instance has reached its usage limit: 0 s left."
        if left is not None and seconds > left:
            return f"{needs}, and the instance has {max(left, 0):,.0f} s left: use fewer shots."
        return None

    def start(self, path: Path, *, wait: bool) -> Record:
        return journal.advance(path, self.connection, fresh=True, submit_only=not wait)

    def remote(self, compiled: Compiled) -> Remote:
        connection, run = self.connection, uuid.uuid4().hex[:24]
        exact_device = {"device": self.name, "instance": connection.instance}
        return Remote(
            device=self.name,
            entry=connection.entry.model_dump() | exact_device,
            options={
                "sampler": self._kept,
                "name": self._origin.name,
                "calibration_id": connection.device().calibration_id,
                "seconds": [math.ceil(each) for each in self._job_seconds(compiled)],
                "file": self._origin.file and str(Path(self._origin.file).resolve()),
            },
            **packed(compiled.programs),
            jobs=tuple(
                Job(tag=f"upea-{run}-{index}", start=rows.start, stop=rows.stop)
                for index, rows in enumerate(self.job_rows(compiled))
            ),
        )

    def _row_seconds(self, compiled: Compiled, device: Any) -> Floats:
        seconds = compiled.plan.shots.astype(float)
        for program in compiled.programs:
            seconds[program.rows] *= limits.seconds_a_shot(program.circuit, device, self._additions)
        return seconds

    def _total_seconds(self, compiled: Compiled, device: Any) -> float:
        return limits.SECONDS_A_JOB + float(self._row_seconds(compiled, device).sum())

    def _job_seconds(self, compiled: Compiled) -> list[float]:
        seconds = self._row_seconds(compiled, self.connection.device())
        return [limits.SECONDS_A_JOB + seconds[rows].sum() for rows in self.job_rows(compiled)]

    @cached_property
    def _additions(self) -> limits.Additions:
        options = job_options(self.connection.entry, self._kept, [], None)
        return limits.Additions(
            bool(options.twirling.enable_gates),
            bool(options.twirling.enable_measure),
            bool(options.dynamical_decoupling.enable),
            options.execution.rep_delay,
        )

    def _check_clashes(self, plan: Plan) -> None:
        gates, measure, decoupling, _ = self._additions
        if "if_else" in plan.form.needs and (gates or measure or decoupling):
            raise InputError(
                "IBM's client cannot twirl or decouple a circuit with feed-forward: set twirling "
                "and decoupling to none, or use the static form (iterative=False)"
            )
        if "reset" in plan.form.needs and measure:
            raise InputError(
                "IBM's client cannot twirl a measurement that a reset follows: set twirling to "
                "gates or none, or use chained=False"
            )
