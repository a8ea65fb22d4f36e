"""The only code that talks to IBM's service."""

import contextlib
from functools import cached_property
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from upea.errors import ExecutionError, InputError
from upea.execution.catalog import IbmEntry
from upea.execution.ibm.errors import describe, keep_secret, translated
from upea.execution.ibm.limits import Pubs
from upea.records.schema import Charge
from upea.synthesis.controls import instructions

_FREE_PLANS = ("free", "trial")
_REHEARSAL_SECONDS = 600


class Allowance(NamedTuple):
    """The QPU time that is left, or else the resource units, which have no stated rate."""

    seconds: float | None
    units: float | None


class JobFailed(ExecutionError):
    """A job ended without a result."""


def fault_of(circuits: list[QuantumCircuit], device: Any) -> str | None:
    """Name a qubit or a coupler of these circuits that is faulty, or whose stated error is 1."""
    if not (stated := device.properties()):
        return None
    used = {step for circuit in circuits for step in instructions(circuit)}
    if faulty := set(stated.faulty_qubits()) & {q for _, qubits in used for q in qubits}:
        return f"qubit {min(faulty)} of {device.name} is faulty"
    for gate in stated.gates:
        values = {each.name: each.value for each in gate.parameters}
        is_dead = values.get("gate_error", 0) >= 1 or not values.get("operational", 1)
        if is_dead and (gate.gate, tuple(gate.qubits)) in used:
            return f"{gate.gate} on the qubits {tuple(gate.qubits)} of {device.name} is faulty"
    return None


class Connection:
    """One device of one account. A user's own `backend`, and `sampler`, take the entry's place."""

    def __init__(
        self,
        entry: IbmEntry,
        backend: Any = None,
        sampler: Any = None,
        *,
        service: Any = None,
        calibration_id: str | None = None,
    ) -> None:
        self.entry, self.backend, self._sampler = entry, backend, sampler
        self._login, self._calibration_id = service or backend, calibration_id
        self._batch: Any = None

    @cached_property
    def _service(self) -> Any:
        from qiskit_ibm_runtime import QiskitRuntimeService

        entry = self.entry
        if self._login is not None:
            service = getattr(self._login, "service", self._login)
        else:
            with translated():
                service = QiskitRuntimeService(name=entry.account, instance=entry.instance)
        if not isinstance(service, QiskitRuntimeService):
            raise InputError("service must be a QiskitRuntimeService, or one of its backends")
        keep_secret((service.active_account() or {}).get("token"))
        return service

    def device(self) -> Any:
        """Return the device that is named, given or chosen."""
        service = self._service
        with translated():
            if self.backend is None:
                # Someone's own login may see the device in several instances.
                instance = self.entry.instance if self._login is not None else None
                name, calibration = self.entry.device, self._calibration_id
                self.backend = service.backend(name, instance, calibration_id=calibration)
            _ = self.backend.target  # fetched on first use
        if self.backend.is_mock:
            raise InputError(
                f"{self.backend.name} is a mock device, which returns random bits: choose a real "
                "one, or make a dry run"
            )
        return self.backend

    def candidates(self, qubits: int) -> list[tuple[Any, int]]:
        """Return each real device that is online and wide enough, and its queue, shortest first.

        The client lists the preferred instances first, and those priced otherwise are left out.
        """
        found = []
        with translated():
            for device in self._service.backends(min_num_qubits=qubits):
                status = device.status()
                if status.operational and status.status_msg == "active" and not device.is_mock:
                    found.append((device, int(status.pending_jobs)))
            pricings = [self._about(device).get("pricing_type") for device, _ in found]
        alike = [x for x, pricing in zip(found, pricings, strict=True) if pricing == pricings[0]]
        return sorted(alike, key=lambda each: each[1])

    def _about(self, device: Any) -> dict[str, Any]:
        """Return the name, plan and pricing of a device's instance."""
        return next((x for x in self._service.instances() if x["crn"] == device._instance), {})

    @property
    def unasked_charge(self) -> str | None:
        """A warning, if nobody named an instance and the device's is not a free one."""
        with translated():
            about = self._about(self.device())
            is_named = self._login is not None or self._service.active_account().get("instance")
        if is_named or about.get("pricing_type") in _FREE_PLANS:
            return None
        return (
            f"No instance was named, and {self.device().name} is reached through "
            f"{about.get('name')} (plan: {about.get('plan')}), which is not free. Name an instance "
            "in the saved account or in backends.yaml."
        )

    def check_qubits(self, circuits: list[QuantumCircuit]) -> None:
        """Refuse circuits that use what the device now lists as broken."""
        device = self.device()
        with translated():
            device.properties(refresh=True)
        if fault := fault_of(circuits, device):
            raise InputError(
                f"{fault}, so the job was not sent. Collect again once that is repaired, or give "
                "up the job and extend the record, which chooses new qubits."
            )

    @property
    def instance(self) -> str:
        """The instance that the jobs go to. A search by tag sees only one instance."""
        return str(self.device()._instance)

    def allowance(self) -> Allowance:
        """Return what the limit of the device's instance leaves."""
        with translated():
            # The client reports on the instance that it last looked into.
            if self._service.active_instance() != self.instance:
                self._service.backends(self.device().name, instance=self.instance)
            usage = self._service.usage()
        # An allocation only lowers a job's priority, so only a limit counts.
        seconds = usage["usage_remaining_seconds"] if usage.get("usage_limit_seconds") else None
        units = usage["usage_remaining_ru"] if usage.get("usage_limit_ru") else None
        if usage.get("usage_limit_reached") or units == 0:
            return Allowance(0.0, None)
        spent = usage.get("usage_consumed_seconds"), usage.get("usage_consumed_ru")
        if seconds is None and units and all(spent):  # at the rate of the instance's past jobs
            seconds = units * spent[0] / spent[1]
        return Allowance(seconds, units if seconds is None else None)

    def submit(self, pubs: Pubs, shots: int, options: Any) -> str:
        """Submit one job, and return its id."""
        from qiskit_ibm_runtime import Batch
        from qiskit_ibm_runtime.executor_sampler import Sampler

        with translated():
            if self.entry.mode == "batch" and self._batch is None:
                self._batch = Batch(self.device())
            mode = self._batch or getattr(self._sampler, "mode", None) or self.device()
            return str(Sampler(mode, options).run(pubs, shots=shots).job_id())

    def rehearse(self, pubs: Pubs, shots: int, options: Any) -> float | None:
        """Have the service check a job free of charge, and return its estimate of the QPU time."""
        from qiskit.providers.exceptions import QiskitBackendNotFoundError
        from qiskit_ibm_runtime.executor_sampler import Sampler

        with translated():
            try:
                job = Sampler(self.device(), options).run(pubs, shots=shots, dry_run=True)
            except QiskitBackendNotFoundError:
                job = None
        if job is None:
            raise InputError(
                f"the instance's plan has no dry run of {self.device().name}: IBM offers it on "
                "Flex, Premium and On-Prem"
            )
        with translated():
            job.result(timeout=_REHEARSAL_SECONDS)  # random bits, but a refusal raises here
            seconds = job.usage_estimation.get("quantum_seconds")
        return None if seconds is None else float(seconds)

    def charge(self, job_id: str) -> Charge | None:
        """Return what a job was billed, or None while that is pending."""
        with translated():
            usage = self._service.job(job_id).metrics().get("usage", {})
            if usage.get("status") == "pending":
                return None
            seconds, units = usage.get("qpu_charge_time_seconds"), usage.get("value")
            return Charge(seconds=seconds, resource_units=units)

    def close_batch(self) -> None:
        """Let a batch end once its jobs are done. If this fails, the batch times out instead."""
        if self._batch is not None:
            with contextlib.suppress(Exception):
                self._batch.close()
            self._batch = None

    def find(self, tag: str) -> list[str]:
        """Return the ids of the jobs that carry a tag: the oldest first, but failed ones last."""
        # A record names its instance, so that this works after the device is retired.
        instance = self.entry.instance if self.backend is None else self.instance
        with translated():
            jobs = self._service.jobs(job_tags=[tag], instance=instance, descending=False)
            if len(jobs) > 1:
                jobs.sort(key=lambda job: _status(job) in ("ERROR", "CANCELLED"))
        return [str(job.job_id()) for job in jobs]

    def cancel(self, job_id: str) -> None:
        """Cancel a job."""
        with translated():
            self._service.job(job_id).cancel()

    def result(self, job_id: str) -> Any:
        """Return a job's result, or None if there is none yet."""
        with translated():
            job = self._service.job(job_id)
            status = _status(job)
            if status not in ("DONE", "ERROR", "CANCELLED"):
                return None
            try:
                result = job.result()
            except Exception as error:
                if status == "DONE":
                    raise
                raise JobFailed(describe(error)) from None
        if result is None:
            raise ExecutionError(f"Job {job_id} is done, but IBM's service sent an empty result.")
        return result


def _status(job: Any) -> str:
    try:
        return str(job.status())
    except Exception:
        # The client also fetches a failed job's log, which may be refused. By then it knows.
        return str(job.status())
