"""Prepare a plan for an IBM device: choose the device, transpile, check, and split it into jobs.

A *plan* is the circuits of one run, with a table whose *rows* each give one circuit's parameter
values and number of shots. A *trial* plan is compiled only to predict the error of a candidate
size, and never runs. An *entry* is a backend's settings in `backends.yaml`, and an *instance* is
IBM's unit of access and billing. *Copies* are identical circuits side by side on one chip.
"""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from upea.builders.plan import Plan, check_length
from upea.errors import InputError
from upea.evolution.base import Evolution
from upea.execution.base import Compiled, Device, Quote, RemoteRunner
from upea.execution.catalog import IbmEntry
from upea.execution.devices.audit import client_objection
from upea.execution.devices.backends import compile_for_provider
from upea.execution.devices.samplers import sampler_mitigation
from upea.execution.ibm import journal, limits
from upea.execution.ibm.connection import Candidate, Connection, fault_of
from upea.execution.ibm.errors import translated
from upea.execution.ibm.ledger import packed
from upea.execution.ibm.options import EntrySource, job_options, sampler_cap, storable_options
from upea.records.record import Record
from upea.records.schema import Job, Remote

_IBM_TWIRL_LEFT_OFF = (
    "IBM's twirl was left off, since it would merge this circuit's repeated one-qubit steps into a "
    "single gate. upea's own twirl takes its place unless twirl=False, so no action is needed."
)
_NO_RESET = (
    "The sampler's option execution.init_qubits is off, so a shot may start from the state that "
    "the previous one left, which upea's analysis does not allow for. Turn that option on."
)
# These three are judgements, not measurements.
# Comparing a device takes a transpilation, so only so many are compared, by shortest queue.
_MAX_DEVICES_COMPARED = 8
# A queue of so many jobs counts against a device as much as twice the QPU time does.
_LONG_QUEUE = 100
# A device that states no error rates is ranked with this low fidelity, to favour the others.
_UNSTATED_FIDELITY = 0.05
# The note on the choice of device names so many of the runners-up.
_RUNNERS_UP_NAMED = 3
# So many random hexadecimal digits make a run's job tags unique.
_RUN_ID_DIGITS = 24
# The relative tolerance for rounding errors in a device's stated range.
_ROUNDING = 1e-9


class IbmRunner(RemoteRunner):
    """Prepares a run for IBM's service. The module `journal` then submits and collects its jobs.

    `backend` and `sampler` are the user's own, if they passed either. Otherwise the entry names the
    device, or says "least_busy" to let upea choose one.
    """

    has_chip = True

    def __init__(
        self, entry: IbmEntry, source: EntrySource, backend: Any = None, sampler: Any = None
    ) -> None:
        self.connection = Connection(entry, backend, sampler)
        self._source = source
        self._sampler_options = storable_options(sampler)
        self.name = entry.device if backend is None else str(backend.name)
        # Whether the choice of device is upea's, and is still open.
        self._may_choose = backend is None and entry.device == "least_busy"
        # The split into jobs, cached by compiled plan and device.
        self._jobs: dict[tuple[Compiled, Any], limits.Jobs] = {}
        self.twirls, self.decouples = sampler_mitigation(sampler)
        self.twirls |= entry.twirling in ("gates", "both")
        self.decouples |= entry.decoupling != "none"

    def twirls_in(self, evolution: Evolution) -> bool:
        """IBM's twirl would merge steps on one qubit into a single gate, so upea twirls those."""
        return self.twirls and not _has_one_qubit_steps(evolution)

    def compile(self, plan: Plan, seed: int) -> Compiled:
        """Return the plan transpiled for the device, which is chosen here if none was named.

        Trial plans share a provisional device, as long as it has enough qubits. The first real plan
        compares the devices again, and its choice is final. A plan that names physical qubits needs
        a named device, which the call of `chip` checks.
        """
        self._check_clashes(plan)
        if plan.physical_qubits:
            self.chip(None)
        check_length(plan.device_gates)  # before any connection is made
        connection = self.connection
        compile_on = partial(self._compile_on, plan, seed)
        has_device = connection.backend is not None and connection.backend.num_qubits >= plan.qubits
        if self._may_choose and not (plan.is_trial and has_device):
            candidates = connection.candidates(plan.qubits)
            best, reason = _best_device(candidates, compile_on, self._seconds_per_copy)
            connection.backend, compiled = best.device, best.compiled
            self._may_choose = plan.is_trial
            self.remarks = (reason,)
        else:
            compiled = compile_on(connection.device())
        self.name = str(connection.backend.name)
        return compiled

    def _compile_on(self, plan: Plan, seed: int, device: Any) -> Compiled:
        """Return the plan transpiled for this device, or refuse it if it lands on a faulty part."""
        with translated():
            _ = device.target  # its first use makes a request, whose errors need translating
        ibm_twirls = self.twirls_in(plan.evolution)
        compiled = compile_for_provider(
            plan,
            seed,
            device,
            self.connection.entry,
            fast_measurements=True,
            provider_twirls=ibm_twirls,
        )
        if self._leaves_twirl_off(plan):
            compiled = replace(compiled, notes=(*compiled.notes, _IBM_TWIRL_LEFT_OFF))
        # With copies the circuits are large and share their qubits, so only the deepest is checked.
        programs = compiled.programs[-1:] if compiled.copies else compiled.programs
        if fault := fault_of([program.circuit for program in programs], device):
            raise InputError(f"{fault}, and the circuit uses it. Choose another layout or device.")
        return compiled

    def chip(self, qubits: Sequence[int] | None) -> Device:
        """Return the device, for a run on particular qubits. The user must have named it."""
        if self._may_choose:
            raise InputError(
                "This run uses particular physical qubits, so its device cannot be least_busy. "
                "Choose a device, and name it in backends.yaml or pass its IBMBackend as backend."
            )
        device = self.connection.device()
        self.name = str(device.name)
        return Device(device.target, self.name, device)

    def jobs(self, compiled: Compiled, device: Any = None) -> limits.Jobs:
        """Return the rows and the QPU time of each job, on `device` or else on the chosen one."""
        device = device or self.connection.device()
        if (compiled, device) not in self._jobs:
            additions = self._additions(compiled.plan)
            _check_rep_delay(additions.rep_delay, device)
            max_rows = self.connection.entry.settings_per_job
            self._jobs[compiled, device] = limits.Jobs(compiled, device, additions, max_rows)
        return self._jobs[compiled, device]

    def quote(self, compiled: Compiled) -> Quote:
        """Return the run's estimated QPU time and jobs, its warnings, and any objection to it."""
        job_seconds = self.jobs(compiled).seconds
        allowance = self.connection.allowance()
        warnings = []
        if warning := self.connection.paid_instance_warning:
            warnings.append(warning)
        options = self._options(compiled.plan)
        if not options.execution.init_qubits:
            warnings.append(_NO_RESET)
        if allowance.units is not None:
            warnings.append(
                f"The instance has {allowance.units:g} resource units left, and upea cannot tell "
                f"whether they cover the {sum(job_seconds):,.0f} s of QPU time that the run needs. "
                "Jobs past the limit wait in the queue, so if they stall, raise the instance's "
                "limit."
            )
        return self.jobs(compiled).quote._replace(
            objection=self._client_objection(compiled)
            or self._objection(job_seconds, allowance.seconds),
            cautions=tuple(warnings),
        )

    def service_dry_run(self, compiled: Compiled) -> float | None:
        """Send each job as a free dry run, and return the service's total estimate in QPU seconds.

        The result is None if the service gives no estimate for some job.
        """
        stored = self._stored_options(compiled.plan)
        options = job_options(self.connection.entry, stored, tags=["upea"], cap_seconds=None)
        estimates = []
        for rows in self.jobs(compiled).rows:
            pubs, shots = limits.pubs_of(compiled.programs, compiled.plan.shots, rows)
            journal.reserve_submission()
            estimates.append(self.connection.service_dry_run(pubs, shots, options))
        return None if None in estimates else sum(filter(None, estimates))

    def _client_objection(self, compiled: Compiled) -> str | None:
        """Return how IBM's client would spoil the circuits, or None if it would not."""
        plan = compiled.plan
        return client_objection(
            [(program.circuit, program.values) for program in compiled.programs],
            self._options(plan),
            self.connection.device(),
            as_written=plan.protocol.measures_device,
        )

    def _objection(self, job_seconds: list[float], seconds_left: float | None) -> str | None:
        """Return why the run would be cut off or never start, or None if nothing is in its way.

        `seconds_left` is what the instance's usage limit leaves. A limit for each job in the user's
        sampler takes the place of the entry's cap, which is shared out in whole seconds.
        """
        job_cap = sampler_cap(self._sampler_options)
        run_cap = self.connection.entry.max_qpu_seconds
        total = sum(job_seconds)
        needs = f"The run needs about {total:,.0f} s of QPU time"
        if job_cap is not None and max(job_seconds) > job_cap:
            return (
                f"{needs}, and a job would exceed the sampler's max_execution_time of {job_cap} s. "
                "Use fewer shots, or raise that option."
            )
        if job_cap is None and run_cap is not None and sum(map(math.ceil, job_seconds)) > run_cap:
            return (
                f"{needs}, over the cap of {run_cap} s. Use fewer shots, or raise max_qpu_seconds "
                "in backends.yaml."
            )
        if seconds_left == 0:
            return (
                f"{needs}, and the instance has reached its usage limit, with 0 s left. Wait until "
                "its time is renewed, raise the limit, or use another instance."
            )
        if seconds_left is not None and total > seconds_left:
            return (
                f"{needs}, and the instance has {max(seconds_left, 0):,.0f} s left. Use fewer "
                "shots, or another instance."
            )
        return None

    def start(self, path: Path, *, wait: bool) -> Record:
        """Submit the jobs of the record just written to `path`, and with `wait` collect them."""
        return journal.advance(path, self.connection, fresh=True, submit_only=not wait)

    def remote(self, compiled: Compiled) -> Remote:
        """Return all that another process needs to submit the jobs and collect them.

        That is the device and instance, the options, the circuits, and a unique tag for each job.
        """
        connection, source = self.connection, self._source
        run_id = uuid.uuid4().hex[:_RUN_ID_DIGITS]
        exact_device = {"device": self.name, "instance": connection.instance}
        jobs = self.jobs(compiled)
        order = np.concatenate(jobs.rows).tolist()
        ends = [0, *itertools.accumulate(map(len, jobs.rows))]
        return Remote(
            device=self.name,
            entry=connection.entry.model_dump() | exact_device,
            options={
                "sampler": self._stored_options(compiled.plan),
                "name": source.name,
                "calibration_id": connection.device().calibration_id,
                "seconds": [math.ceil(seconds) for seconds in jobs.seconds],
                "file": source.file and str(Path(source.file).resolve()),
            },
            **packed(compiled.programs),
            jobs=tuple(
                Job(tag=f"upea-{run_id}-{index}", start=start, stop=stop)
                for index, (start, stop) in enumerate(itertools.pairwise(ends))
            ),
            order=() if order == sorted(order) else tuple(order),
        )

    def _seconds_per_copy(self, compiled: Compiled, device: Any) -> float:
        """Return the run's QPU time on a device, divided by the copies that share each shot."""
        return sum(self.jobs(compiled, device).seconds) / (len(compiled.copies) or 1)

    def _stored_options(self, plan: Plan) -> dict[str, Any] | None:
        """Return the sampler options to store in the record, or None if the entry's suffice.

        They are those of the user's sampler, unless IBM's twirling was asked for and does not suit
        this plan. The result then spells out all the options, with the twirling turned off.
        """
        if not self._leaves_twirl_off(plan):
            return self._sampler_options
        entry = self.connection.entry
        options = job_options(entry, self._sampler_options, tags=[], cap_seconds=None)
        options.twirling.enable_gates = options.twirling.enable_measure = False
        return dict(options.model_dump(mode="json", exclude={"simulator"}))

    def _leaves_twirl_off(self, plan: Plan) -> bool:
        """Return whether either of IBM's twirls was asked for, and would merge the plan's steps."""
        entry = self.connection.entry
        asked = job_options(entry, self._sampler_options, tags=[], cap_seconds=None).twirling
        is_asked = bool(asked.enable_gates or asked.enable_measure)
        return is_asked and _has_one_qubit_steps(plan.evolution)

    def _options(self, plan: Plan) -> Any:
        """Return the `SamplerOptions` of this plan's jobs, without their tags and caps."""
        entry = self.connection.entry
        return job_options(entry, self._stored_options(plan), tags=[], cap_seconds=None)

    def _additions(self, plan: Plan) -> limits.Additions:
        """Return the twirling, decoupling and pause that IBM will add to this plan's circuits."""
        options = self._options(plan)
        return limits.Additions(
            gate_twirl=bool(options.twirling.enable_gates),
            readout_twirl=bool(options.twirling.enable_measure),
            decoupling=bool(options.dynamical_decoupling.enable),
            rep_delay=options.execution.rep_delay,
        )

    def _check_clashes(self, plan: Plan) -> None:
        """Refuse IBM's twirling or decoupling on dynamic circuits that its client cannot handle."""
        additions = self._additions(plan)
        is_mitigated = additions.gate_twirl or additions.readout_twirl or additions.decoupling
        if "if_else" in plan.form.needs and is_mitigated:
            raise InputError(
                "IBM's client cannot twirl or decouple a circuit with feed-forward. Set twirling "
                "and decoupling to none, or use the static form (iterative=False, or "
                "--no-iterative)."
            )
        if "reset" in plan.form.needs and additions.readout_twirl:
            raise InputError(
                "IBM's client cannot twirl a measurement that a reset follows. Set twirling to "
                "gates or none, or use chained=False."
            )


def _has_one_qubit_steps(evolution: Evolution) -> bool:
    """Return whether an evolution's Trotter steps consist of gates on a single qubit."""
    return bool(evolution.step_sizes) and evolution.num_qubits == 1


def _check_rep_delay(seconds: float | None, device: Any) -> None:
    """Refuse a pause between shots that the device does not allow. None means its default."""
    if seconds is None:
        return
    configuration = device.configuration()
    if not getattr(configuration, "dynamic_reprate_enabled", False):
        raise InputError(
            f"{device.name} has a fixed pause between shots. Leave out rep_delay, or choose "
            "another device."
        )
    shortest, longest = getattr(configuration, "rep_delay_range", None) or (0, math.inf)
    # The client converts the range from microseconds, so its ends may be off by a rounding error.
    if not shortest * (1 - _ROUNDING) <= seconds <= longest * (1 + _ROUNDING):
        raise InputError(
            f"rep_delay is {seconds:g} s, but {device.name} allows only {shortest:g} to "
            f"{longest:g} s. Give a value in that range, in seconds, or leave it out."
        )


class _DeviceOption(NamedTuple):
    """A device with the plan compiled for it, its QPU seconds per copy, and its queue's length."""

    device: Any
    compiled: Compiled
    seconds: float
    queue: int

    @property
    def fidelity(self) -> float:
        """The predicted probability that a shot has no error, or a low default if unknown."""
        predicted = self.compiled.outlook.fidelity
        return _UNSTATED_FIDELITY if predicted is None else predicted

    @property
    def merit(self) -> float:
        """The information per second of QPU time, discounted for the queue. Higher is better.

        An estimate's variance goes as 1/fidelity², so its information goes as fidelity².
        """
        return self.fidelity**2 / (self.seconds * (1 + self.queue / _LONG_QUEUE))

    def __str__(self) -> str:
        terms = f"fidelity {self.fidelity:.2f}, {self.seconds:.1f} s, queue {self.queue}"
        return f"{self.device.name} ({terms})"


def _best_device(
    candidates: list[Candidate],
    compile_on: Callable[[Any], Compiled],
    seconds_on: Callable[[Compiled, Any], float],
) -> tuple[_DeviceOption, str]:
    """Return the candidate of the highest merit, and a note that says what it was chosen over.

    A device that cannot take the plan is passed over. If none can, the first one's error is raised.
    """
    options: list[_DeviceOption] = []
    refusals = []
    for device, queue in candidates:
        if len(options) == _MAX_DEVICES_COMPARED:
            break
        try:
            compiled = compile_on(device)
            options.append(_DeviceOption(device, compiled, seconds_on(compiled, device), queue))
        except InputError as refusal:
            refusals.append(refusal)
    if refusals and not options:
        raise refusals[0]
    if not options:
        raise InputError(
            "No device of your instance is online and has enough qubits. Try again later, or use "
            "fewer qubits. If you expected a device, check that your token has access to the "
            "instance."
        )
    best, *others = sorted(options, key=lambda option: -option.merit)
    if not others:
        return best, f"upea chose {best}, which is the only device that fits the run."
    return best, f"upea chose {best} over {', '.join(map(str, others[:_RUNNERS_UP_NAMED]))}."
