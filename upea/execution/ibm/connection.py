"""The only code that talks to IBM's service."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.errors import ExecutionError
from upea.execution.catalog import IbmEntry
from upea.execution.ibm.errors import describe, keep_secret, translated


class JobFailed(ExecutionError):
    """A job ended without a result."""


class Connection:
    """One device of one account. A user's own `backend`, and `sampler`, take the entry's place."""

    def __init__(self, entry: IbmEntry, backend: Any = None, sampler: Any = None) -> None:
        self.entry, self._backend, self._sampler = entry, backend, sampler
        self._batch: Any = None
        self._chosen = False

    @cached_property
    def _service(self) -> Any:
        from qiskit_ibm_runtime import QiskitRuntimeService

        if self._backend is not None:
            service = self._backend.service
        else:
            with translated():
                service = QiskitRuntimeService(
                    name=self.entry.account, instance=self.entry.instance
                )
        keep_secret((service.active_account() or {}).get("token"))
        return service

    def device(self, qubits: int = 1, needs: frozenset[str] = frozenset()) -> Any:
        """Return the named device, or the least busy one that has the `qubits` and operations."""
        service = self._service
        # A small trial may have chosen a device that the plan itself does not fit.
        if (
            self._backend is not None
            and self._chosen
            and (
                self._backend.num_qubits < qubits or not needs <= set(self._backend.operation_names)
            )
        ):
            self._backend = None
        if self._backend is None:
            self._chosen = self.entry.device == "least_busy"
            with translated():
                if self.entry.device != "least_busy":
                    self._backend = service.backend(self.entry.device)
                else:
                    able = (lambda each: needs <= set(each.operation_names)) if needs else None
                    self._backend = service.least_busy(min_num_qubits=qubits, filters=able)
        with translated():
            _ = self._backend.target  # fetched on first use
        return self._backend

    @property
    def instance(self) -> str:
        """The instance that the jobs go to. A search by tag sees only one instance."""
        return str(self.device()._instance)

    def remaining_seconds(self) -> float | None:
        """Return the QPU time left on the instance, if it has a limit."""
        with translated():
            usage = self._service.usage()
        left = 0 if usage.get("usage_limit_reached") else usage.get("usage_remaining_seconds")
        return None if left is None else float(left)

    def submit(self, pubs: list[tuple[QuantumCircuit, Floats]], shots: int, options: Any) -> str:
        """Submit one job, and return its id."""
        from qiskit_ibm_runtime import Batch
        from qiskit_ibm_runtime.executor_sampler import Sampler

        with translated():
            if self.entry.mode == "batch" and self._batch is None:
                self._batch = Batch(self.device())
            mode = self._batch or getattr(self._sampler, "mode", None) or self.device()
            return str(Sampler(mode, options).run(pubs, shots=shots).job_id())

    def close_batch(self) -> None:
        """Let a batch end once its jobs are done. If this fails, the batch times out instead."""
        if self._batch is not None:
            with contextlib.suppress(Exception):
                self._batch.close()
            self._batch = None

    def find(self, tag: str) -> list[str]:
        """Return the ids of the jobs that carry a tag: the oldest first, but failed ones last."""
        # A record names its instance, so that this works after the device is retired.
        instance = self.entry.instance if self._backend is None else self.instance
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
