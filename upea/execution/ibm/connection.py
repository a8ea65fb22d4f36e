"""The only code that talks to IBM's service, through the client qiskit-ibm-runtime.

An *instance* is IBM's unit of access and billing, and an account may have several. An *entry* is a
backend's settings in `backends.yaml`. A *PUB* is a circuit with its sets of parameter values.
Requests run inside `translated()`, which turns the client's exceptions into upea's.
"""

import contextlib
import time
from functools import cached_property
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from upea.errors import ExecutionError, InputError
from upea.execution.catalog import IbmEntry
from upea.execution.devices.audit import client_objection
from upea.execution.ibm.errors import describe, keep_secret, translated
from upea.execution.ibm.limits import Pubs
from upea.records.schema import Charge
from upea.synthesis.controls import instructions

# The pricing types of instances that cost nothing.
_FREE_PRICING = ("free", "trial")
# How long to wait for the service's dry run of one job. It is a generous round figure.
_DRY_RUN_TIMEOUT_SECONDS = 600
# A job's price settles a little after it ends. It is asked for so often, with this pause between.
_PRICE_REQUESTS = 10
PRICE_PAUSE_SECONDS = 2.0


class Allowance(NamedTuple):
    """What an instance's usage limit leaves, in QPU `seconds` and in IBM's resource `units`.

    Each is None if the instance has no limit of that kind. There is no fixed rate between the two.
    """

    seconds: float | None
    units: float | None


class Candidate(NamedTuple):
    """A device that could run the jobs, and the number of jobs that are waiting for it."""

    device: Any
    queue: int


class JobFailed(ExecutionError):
    """A job failed or was cancelled, and so has no result."""


def fault_of(circuits: list[QuantumCircuit], device: Any) -> str | None:
    """Return a phrase that names a faulty qubit or gate in these circuits, or None if none is.

    A gate is faulty if the device's calibration lists it as not operational, or with an error of 1.
    """
    calibration = device.properties()
    if not calibration:
        return None
    used = {instruction for circuit in circuits for instruction in instructions(circuit)}
    used_qubits = {qubit for _, qubits in used for qubit in qubits}
    if faulty := used_qubits.intersection(calibration.faulty_qubits()):
        return f"qubit {min(faulty)} of {device.name} is faulty"
    for gate in calibration.gates:
        values = {parameter.name: parameter.value for parameter in gate.parameters}
        is_dead = values.get("gate_error", 0) >= 1 or not values.get("operational", 1)
        if is_dead and (gate.gate, tuple(gate.qubits)) in used:
            return f"{gate.gate} on the qubits {tuple(gate.qubits)} of {device.name} is faulty"
    return None


class Connection:
    """Access to one device through one account. Nothing connects until it is first needed.

    The entry names the account and the device. A user's own `backend` replaces both, and their own
    `service` replaces the account. Their `sampler` supplies its batch or session, if it has one.
    """

    def __init__(
        self,
        entry: IbmEntry,
        backend: Any = None,
        sampler: Any = None,
        *,
        service: Any = None,
        calibration_id: str | None = None,
    ) -> None:
        self.entry = entry
        self.backend = backend
        self._sampler = sampler
        # The user's object that is already logged in, if there is one: a service or a backend.
        self._login = service or backend
        self._calibration_id = calibration_id
        self._batch: Any = None

    @cached_property
    def _service(self) -> Any:
        """The user's `QiskitRuntimeService`, or else a new one for the entry's saved account."""
        from qiskit_ibm_runtime import QiskitRuntimeService

        entry = self.entry
        if self._login is not None:
            service = getattr(self._login, "service", self._login)
        else:
            with translated():
                service = QiskitRuntimeService(name=entry.account, instance=entry.instance)
        if not isinstance(service, QiskitRuntimeService):
            raise InputError(
                "service must be a QiskitRuntimeService, or one of its backends. Pass one of "
                "those, or leave out service to use your saved account."
            )
        keep_secret((service.active_account() or {}).get("token"))
        return service

    def device(self) -> Any:
        """Return the backend, which is looked up by the entry's name if none is set yet."""
        service = self._service
        with translated():
            if self.backend is None:
                # A service that upea made is already tied to the entry's instance. The user's own
                # may see the device in several instances, so it must be told which.
                instance = self.entry.instance if self._login is not None else None
                self.backend = service.backend(
                    self.entry.device, instance, calibration_id=self._calibration_id
                )
            _ = self.backend.target  # its first use makes a request, whose errors need translating
        if self.backend.is_mock:
            raise InputError(
                f"{self.backend.name} is a mock device, which returns random bits. Choose a real "
                "device, or make a dry run."
            )
        return self.backend

    def candidates(self, qubits: int) -> list[Candidate]:
        """Return the real devices that are online and have so many qubits, shortest queue first.

        The client lists the devices of its preferred instances, the free ones, first. Only devices
        with the same pricing as the first are kept, so a paid one never competes with a free one.
        """
        online = []
        with translated():
            for device in self._service.backends(min_num_qubits=qubits):
                status = device.status()
                if status.operational and status.status_msg == "active" and not device.is_mock:
                    online.append(Candidate(device, int(status.pending_jobs)))
            pricings = [self._instance_details(each.device).get("pricing_type") for each in online]
        same_pricing = [
            each for each, pricing in zip(online, pricings, strict=True) if pricing == pricings[0]
        ]
        return sorted(same_pricing, key=lambda each: each.queue)

    def _instance_details(self, device: Any) -> dict[str, Any]:
        """Return the name, plan and pricing of a device's instance, or {} if it is unlisted."""
        instances = self._service.instances()
        return next((each for each in instances if each["crn"] == device._instance), {})

    @property
    def paid_instance_warning(self) -> str | None:
        """A warning if the jobs would go to a paid instance that the user never named, or None."""
        with translated():
            details = self._instance_details(self.device())
            is_named = self._login is not None or self._service.active_account().get("instance")
        if is_named or details.get("pricing_type") in _FREE_PRICING:
            return None
        return (
            f"No instance was named, and {self.device().name} is reached through "
            f"{details.get('name')} (plan: {details.get('plan')}), which is not free. Name an "
            "instance in the saved account or in backends.yaml, to choose which one is billed."
        )

    def check_qubits(self, circuits: list[QuantumCircuit]) -> None:
        """Fetch the latest calibration, and refuse circuits that use a faulty qubit or gate."""
        device = self.device()
        with translated():
            device.properties(refresh=True)
        if fault := fault_of(circuits, device):
            raise InputError(
                f"{fault}, so the job was not sent. Collect again once that is repaired. Or "
                "collect with --give-up and add the missing shots with --extend, which chooses new "
                "qubits."
            )

    def check_client(self, pubs: Pubs, options: Any, as_written: bool) -> None:
        """Refuse a resumed job whose circuits IBM's client would not send as they were planned."""
        if objection := client_objection(pubs, options, self.device(), as_written=as_written):
            raise InputError(f"{objection} Then start a new run, since this one keeps its options.")

    @property
    def instance(self) -> str:
        """The CRN (IBM's resource name) of the instance that the jobs go to."""
        return str(self.device()._instance)

    def allowance(self) -> Allowance:
        """Return what is left under the usage limit of the device's instance."""
        with translated():
            # The client reports the usage of its active instance. Listing the backends of another
            # instance makes that one active.
            if self._service.active_instance() != self.instance:
                self._service.backends(self.device().name, instance=self.instance)
            usage = self._service.usage()
        # An instance may have an allocation and a limit. Passing the allocation only lowers a
        # job's priority, so just the limit counts.
        seconds = usage["usage_remaining_seconds"] if usage.get("usage_limit_seconds") else None
        units = usage["usage_remaining_ru"] if usage.get("usage_limit_ru") else None
        if usage.get("usage_limit_reached") or units == 0:
            return Allowance(0.0, None)
        return Allowance(seconds, units)

    def submit(self, pubs: Pubs, shots: int, options: Any) -> str:
        """Submit one job and return its id. In batch mode, the first job opens the batch."""
        from qiskit_ibm_runtime import Batch
        from qiskit_ibm_runtime.executor_sampler import Sampler

        with translated():
            if self.entry.mode == "batch" and self._batch is None:
                self._batch = Batch(self.device())
            mode = self._batch or getattr(self._sampler, "mode", None) or self.device()
            return str(Sampler(mode, options).run(pubs, shots=shots).job_id())

    def service_dry_run(self, pubs: Pubs, shots: int, options: Any) -> float | None:
        """Have the service check a job free of charge, and return its QPU seconds if given."""
        from qiskit.providers.exceptions import QiskitBackendNotFoundError
        from qiskit_ibm_runtime.executor_sampler import Sampler

        with translated():
            try:
                job = Sampler(self.device(), options).run(pubs, shots=shots, dry_run=True)
            except QiskitBackendNotFoundError:
                job = None
        if job is None:
            raise InputError(
                f"The instance's plan has no dry run of {self.device().name}, which IBM offers "
                "only on Flex, Premium and On-Prem. For upea's own estimate, use --dry-run, or "
                "preview() without ask_service."
            )
        with translated():
            # The result is random bits, but fetching it raises an error if the job was refused.
            job.result(timeout=_DRY_RUN_TIMEOUT_SECONDS)
            # The field `usage_estimation` is not the price, and may be many times larger.
            for _ in range(_PRICE_REQUESTS):
                if seconds := job.usage():  # which is 0 until the price has settled
                    return float(seconds)
                time.sleep(PRICE_PAUSE_SECONDS)
        return None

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
        # A search sees only one instance. A resumed run takes it from the stored entry, without
        # looking up the device, which may have been retired.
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
        """Return a job's result, or None if it has not ended. Raise `JobFailed` if it failed."""
        with translated():
            job = self._service.job(job_id)
            status = _status(job)
            if status not in ("DONE", "ERROR", "CANCELLED"):
                return None
            try:
                result = job.result()
            except Exception as error:
                if status == "DONE":  # only the download failed, which can be tried again
                    raise
                raise JobFailed(describe(error)) from None
        if result is None:
            raise ExecutionError(
                f"Job {job_id} is done, but IBM's service sent an empty result. Collect again "
                "later."
            )
        return result


def _status(job: Any) -> str:
    """Return a job's status, such as "QUEUED" or "DONE", asking a second time after an error."""
    try:
        return str(job.status())
    except Exception:
        # For a failed job the client also fetches the log, and that request may be refused. It has
        # stored the status by then, so the second call succeeds.
        return str(job.status())
