"""Prepare a plan for an IBM device: choose it, transpile, check, and split the work into jobs."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from upea.builders.plan import Plan, check_length
from upea.errors import InputError
from upea.evolution.base import Evolution
from upea.execution.base import Compiled, Device, Quote, RemoteRunner
from upea.execution.catalog import IbmEntry
from upea.execution.devices.backends import compile_for_provider
from upea.execution.devices.samplers import own_mitigation
from upea.execution.ibm import journal, limits
from upea.execution.ibm.connection import Connection, fault_of
from upea.execution.ibm.errors import translated
from upea.execution.ibm.ledger import packed
from upea.execution.ibm.options import Origin, job_options, kept_options, own_cap
from upea.records.record import Record
from upea.records.schema import Job, Remote

_OWN_TWIRL = (
    "IBM's twirl of gates was left off, since it would merge this circuit's steps into one. upea's "
    "own takes its place, unless twirl=False."
)
# Each is transpiled for, so only those with the shortest queues are tried.
_MAX_TRIED = 8
# A queue this long counts as much as twice the QPU time.
_LONG_QUEUE = 100
_UNSTATED_FIDELITY = 0.05


class IbmRunner(RemoteRunner):
    """Does all that comes before submitting. The journal does the rest."""

    has_chip = limits_a_request = True

    def __init__(
        self, entry: IbmEntry, origin: Origin, backend: Any = None, sampler: Any = None
    ) -> None:
        self.connection = Connection(entry, backend, sampler)
        self._origin, self._kept = origin, kept_options(sampler)
        self.name = entry.device if backend is None else str(backend.name)
        self._may_choose = backend is None and entry.device == "least_busy"
        self.twirls, self.decouples = own_mitigation(sampler)
        self._jobs: dict[tuple[Compiled, Any], limits.Jobs] = {}
        self.twirls |= entry.twirling in ("gates", "both")
        self.decouples |= entry.decoupling != "none"

    def twirls_in(self, evolution: Evolution) -> bool:
        """IBM's twirl would merge steps on one qubit into a single gate, so upea twirls those."""
        return self.twirls and not (evolution.step_sizes and evolution.num_qubits == 1)

    def compile(self, plan: Plan, seed: int) -> Compiled:
        self._check_clashes(plan)
        if plan.physical_qubits:
            self.chip(None)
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
        how: dict[str, Any] = {"level": entry.optimization_level, "layout": entry.layout}
        how["provider_twirls"] = self.twirls_in(plan.evolution)
        compiled = compile_for_provider(plan, seed, device, entry, fast_measurements=True, **how)
        if self.twirls and not self.twirls_in(plan.evolution):
            compiled = replace(compiled, notes=(*compiled.notes, _OWN_TWIRL))
        programs = compiled.programs[-1:] if compiled.copies else compiled.programs
        if fault := fault_of([each.circuit for each in programs], device):
            raise InputError(f"{fault}: choose another layout or device")
        return compiled

    def chip(self, qubits: Sequence[int] | None) -> Device:
        if self._may_choose:
            raise InputError("qubits belong to one device: name it in backends.yaml, or pass it")
        device = self.connection.device()
        self.name = str(device.name)
        return Device(device.target, self.name, device)

    def jobs(self, compiled: Compiled, device: Any = None) -> limits.Jobs:
        """Return the rows and the QPU time of each job."""
        key = compiled, device or self.connection.device()
        if key not in self._jobs:
            at_most = self.connection.entry.settings_per_job
            self._jobs[key] = limits.Jobs(*key, self._additions(compiled.plan), at_most)
        return self._jobs[key]

    def quote(self, compiled: Compiled) -> Quote:
        """The time is a lower estimate, by IBM's formula."""
        seconds, left = self.jobs(compiled).seconds, self.connection.allowance()
        cautions = [self.connection.unasked_charge]
        if left.units is not None:
            cautions.append(
                f"The instance has {left.units:g} resource units left, and states no rate for the "
                f"{sum(seconds):,.0f} s that the run needs. Jobs past its limit wait in the queue."
            )
        objection = self._objection(seconds, left.seconds)
        return Quote(float(sum(seconds)), len(seconds), objection, tuple(filter(None, cautions)))

    def rehearse(self, compiled: Compiled) -> float | None:
        options = job_options(self.connection.entry, self._options(compiled.plan), ["upea"], None)
        seconds = []
        for rows in self.jobs(compiled).rows:
            pubs, shots = limits.pubs_of(compiled.programs, compiled.plan.shots, rows)
            journal.await_turn()
            seconds.append(self.connection.rehearse(pubs, shots, options))
        return None if None in seconds else sum(filter(None, seconds))

    def _objection(self, each: list[float], left: float | None) -> str | None:
        """Return why the run would be cut off before it ends, or never start, if it would."""
        own = own_cap(self._kept)
        seconds, cap = sum(each), self.connection.entry.max_qpu_seconds
        needs = f"The run needs about {seconds:,.0f} s of QPU time"
        if own is not None and max(each) > own:
            return f"{needs}, and a job would pass the sampler's max_execution_time of {own} s."
        if own is None and cap is not None and sum(map(math.ceil, each)) > cap:
            return f"{needs}, over the cap of {cap} s: use fewer shots, or raise max_qpu_seconds."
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
                "sampler": self._options(compiled.plan),
                "name": self._origin.name,
                "calibration_id": connection.device().calibration_id,
                "seconds": [math.ceil(each) for each in self.jobs(compiled).seconds],
                "file": self._origin.file and str(Path(self._origin.file).resolve()),
            },
            **packed(compiled.programs),
            jobs=tuple(
                Job(tag=f"upea-{run}-{index}", start=rows.start, stop=rows.stop)
                for index, rows in enumerate(self.jobs(compiled).rows)
            ),
        )

    def _total_seconds(self, compiled: Compiled, device: Any) -> float:
        """Copies share a shot's time."""
        return sum(self.jobs(compiled, device).seconds) / (len(compiled.copies) or 1)

    def _options(self, plan: Plan) -> dict[str, Any] | None:
        """Return the sampler's options, unless the entry's serve as they are."""
        if self.twirls == self.twirls_in(plan.evolution):
            return self._kept
        options = job_options(self.connection.entry, self._kept, [], None)
        options.twirling.enable_gates = False
        return dict(options.model_dump(mode="json", exclude={"simulator"}))

    def _additions(self, plan: Plan) -> limits.Additions:
        options = job_options(self.connection.entry, self._options(plan), [], None)
        twirling, decoupling = options.twirling, options.dynamical_decoupling
        switches = map(bool, (twirling.enable_gates, twirling.enable_measure, decoupling.enable))
        return limits.Additions._make([*switches, options.execution.rep_delay])

    def _check_clashes(self, plan: Plan) -> None:
        gates, measure, decoupling, _ = self._additions(plan)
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


class _Offer(NamedTuple):
    device: Any
    compiled: Compiled
    seconds: float
    queue: int

    @property
    def fidelity(self) -> float:
        stated = self.compiled.outlook.fidelity
        return _UNSTATED_FIDELITY if stated is None else stated

    @property
    def merit(self) -> float:
        """The variance goes as 1/fidelity², so this is precision for each second."""
        return self.fidelity**2 / (self.seconds * (1 + self.queue / _LONG_QUEUE))

    def __str__(self) -> str:
        terms = f"fidelity {self.fidelity:.2f}, {self.seconds:.1f} s, queue {self.queue}"
        return f"{self.device.name} ({terms})"


def best_device(
    candidates: list[tuple[Any, int]],
    compile_on: Callable[[Any], Compiled],
    seconds_on: Callable[[Compiled, Any], float],
) -> tuple[Any, Compiled, str]:
    """Return the device, the plan as compiled for it, and the reason."""
    offers: list[_Offer] = []
    refusals = []
    for device, queue in candidates:
        if len(offers) < _MAX_TRIED:
            try:
                compiled = compile_on(device)
                offers.append(_Offer(device, compiled, seconds_on(compiled, device), queue))
            except InputError as refusal:
                refusals.append(refusal)
    if refusals and not offers:
        raise refusals[0]
    if not offers:
        raise InputError(
            "No device of your instance is online and has enough qubits. If you expected one, "
            "check that your token has access to the instance"
        )
    best, *others = sorted(offers, key=lambda offer: -offer.merit)
    why = f"over {', '.join(map(str, others[:3]))}" if others else "as the only one that fits"
    return best.device, best.compiled, f"chose {best} {why}"
