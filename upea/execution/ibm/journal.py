"""Submit and collect a record's jobs, saving each step first, so that a crash loses nothing.

A job goes from planned to submitting to submitted, then to done or failed. One found as
submitting may or may not have reached the service, and a search for its tag settles which.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from pydantic import ValidationError
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints
from upea.builders.forms import form_of
from upea.builders.plan import Program
from upea.errors import ExecutionError, InputError, explain
from upea.execution.catalog import IbmEntry
from upea.execution.devices.samplers import histograms_of
from upea.execution.ibm import limits
from upea.execution.ibm.connection import Connection, JobFailed
from upea.execution.ibm.errors import ServiceError
from upea.execution.ibm.payload import unpacked
from upea.progress import notify
from upea.records.record import Record
from upea.records.schema import Job, Remote
from upea.records.tables import Counts

SUBMISSIONS_A_WINDOW = 5
WINDOW_SECONDS = 61.0
FIRST_POLL_SECONDS = 0.5
LAST_POLL_SECONDS = 30.0
# A request that was cut off may still arrive, and its job take a moment to show in a search.
SETTLING_SECONDS = 5.0
MAX_FAILURES_IN_A_ROW = 5

_recent_submissions: deque[float] = deque(maxlen=SUBMISSIONS_A_WINDOW)


def advance(
    path: Path,
    connection: Connection | None = None,
    *,
    submit_only: bool = False,
    timeout: float | None = None,
    retry_failed: bool = False,
) -> Record:
    """Take the jobs of the record at `path` as far as they will go, and return the record."""
    resume = f"Nothing is lost. To go on: upea collect {path}"
    try:
        with _sole_access(path):
            journal = _Journal(path, connection, math.inf if timeout is None else timeout)
            if retry_failed:
                journal.retry_failed()
            journal.submit(patient=not submit_only)
            if not submit_only:
                journal.wait()
            return journal.record
    except KeyboardInterrupt:
        notify(f"Interrupted. Submitted jobs keep running. {resume}")
        raise
    except ExecutionError as error:
        raise ExecutionError(f"{error}\n{resume}") from None


@contextlib.contextmanager
def _sole_access(path: Path) -> Iterator[None]:
    try:
        with filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0):
            yield
    except filelock.Timeout:
        raise ExecutionError("Another process is collecting this record.") from None
    except PermissionError:
        raise InputError(f"cannot write beside {path}: copy it to a writable directory") from None


class _Journal:
    def __init__(self, path: Path, connection: Connection | None, timeout: float) -> None:
        self.path, self.record = path, Record.load(path)
        if len(self.record.runs) > 1 or self.record.runs[0].remote is None:
            raise InputError(f"{path} is not the record of one run on IBM's service")
        self.form = form_of(self.record.protocol)
        self.shots = self.form.row_shots(self.record.settings)
        self.circuits = self.form.row_circuits(self.record.settings)
        self.deadline = time.monotonic() + timeout
        if any(not job.start < job.stop <= len(self.shots) for job in self.remote.jobs):
            raise InputError(f"{path}: damaged record: a job refers to settings that it lacks")
        try:
            self.connection = connection or Connection(IbmEntry.model_validate(self.remote.entry))
        except ValidationError as error:
            raise InputError(f"{path}: damaged record: {explain(error)}") from None

    @property
    def remote(self) -> Remote:
        assert self.record.runs[0].remote is not None
        return self.record.runs[0].remote

    def retry_failed(self) -> None:
        for job in self._with_status("failed"):
            name, _, attempt = job.tag.partition("+")
            fresh = f"{name}+{int(attempt or 0) + 1}"
            self._update(job, tag=fresh, id=None, status="planned", message="")

    def submit(self, *, patient: bool) -> None:
        """Submit what is left. Unless `patient`, stop where the submission rate forces a wait."""
        for job in self._with_status("submitting"):
            if not self._recover(job):
                self._update(job, status="planned")
        try:
            for job in self._with_status("planned"):
                if not self._submit(job, patient):
                    left = len(self._with_status("planned"))
                    notify(f"IBM limits the rate of submissions: collect will submit {left} more.")
                    return
        finally:
            self.connection.close_batch()

    def wait(self) -> None:
        pause, failures, announced = FIRST_POLL_SECONDS, 0, None
        while pending := self._with_status("submitted"):
            if announced != len(pending):
                announced, total = len(pending), len(self.remote.jobs)
                notify(f"Waiting for {announced} of {total} jobs on {self.remote.device}...")
            faults = [fault for job in pending if (fault := self._fetch(job))]
            if not self._with_status("submitted"):
                return
            failures = failures + 1 if len(faults) == len(self._with_status("submitted")) else 0
            if failures >= MAX_FAILURES_IN_A_ROW:
                raise faults[0]
            self._sleep(pause)
            pause = min(1.5 * pause, LAST_POLL_SECONDS)

    def _submit(self, job: Job, patient: bool) -> bool:
        pubs = self._pubs(job)
        options = self.connection.options(["upea", job.tag], self._cap(job))
        for _ in range(MAX_FAILURES_IN_A_ROW):
            if len(_recent_submissions) == SUBMISSIONS_A_WINDOW:
                pause = _recent_submissions[0] + WINDOW_SECONDS - time.monotonic()
                if pause > 0:
                    if not patient:
                        return False
                    notify(
                        f"Waiting {pause:.0f} s: IBM takes {SUBMISSIONS_A_WINDOW} jobs a minute."
                    )
                    self._sleep(pause)
            job = self._update(job, status="submitting")
            try:
                job_id = self.connection.submit(pubs, int(self.shots[job.start]), options)
            except ServiceError as error:
                # Even a refusal may follow an attempt that got through, since the client retries.
                if self._recover(job):
                    return True
                if error.status != 429:
                    raise
                job = self._update(job, status="planned")
                _recent_submissions.extend([time.monotonic()] * SUBMISSIONS_A_WINDOW)
                continue
            _recent_submissions.append(time.monotonic())
            self._adopt(job, job_id)
            return True
        raise ExecutionError("IBM's service keeps refusing jobs as too frequent. Wait a while.")

    def _recover(self, job: Job) -> bool:
        found = self.connection.find(job.tag)
        if not found:
            time.sleep(SETTLING_SECONDS)
            found = self.connection.find(job.tag)
        if found:
            self._adopt(job, found[0])
        return bool(found)

    def _adopt(self, job: Job, job_id: str) -> None:
        self._update(job, id=job_id, status="submitted")
        notify(f"Job {job_id} is on {self.remote.device}, and its record is {self.path}.")
        # After a server error the client sends the job again, and both copies may arrive.
        with contextlib.suppress(ServiceError):
            for copy in set(self.connection.find(job.tag)) - {job_id}:
                self.connection.cancel(copy)
                notify(f"Cancelled job {copy}, a copy that IBM's client made by retrying.")

    def _fetch(self, job: Job) -> ExecutionError | None:
        """Store a job's counts if they are ready. Return a fault that may pass."""
        assert job.id is not None
        try:
            result = self.connection.result(job.id)
            if result is not None:
                self._update(job, self._counts(job, result), status="done")
        except JobFailed as failure:
            self._update(job, status="failed", message=str(failure))
        except ExecutionError as fault:
            return fault
        return None

    def _cap(self, job: Job) -> int | None:
        """Return the job's share of the cap on QPU time."""
        cap = self.connection.entry.max_qpu_seconds
        if cap is None:
            return None
        spare = max(0.0, cap - limits.SECONDS_A_JOB * len(self.remote.jobs))
        share = self.shots[job.start : job.stop].sum() / self.shots.sum()
        return min(math.ceil(limits.SECONDS_A_JOB + spare * share), limits.MAX_SECONDS_A_JOB)

    @cached_property
    def _programs(self) -> list[Program]:
        return unpacked(self.remote, self.circuits)

    def _pubs(self, job: Job) -> list[tuple[QuantumCircuit, Floats]]:
        """Return each of the job's circuits, with the values of its rows."""
        parts = [(self._programs[number], rows) for number, rows in self._parts(job)]
        return [(each.circuit, each.values[each.rows.searchsorted(rows)]) for each, rows in parts]

    def _parts(self, job: Job) -> list[tuple[int, Ints]]:
        numbers = self.circuits[job.start : job.stop]
        return [(n, job.start + np.flatnonzero(numbers == n)) for n in np.unique(numbers).tolist()]

    def _counts(self, job: Job, result: Any) -> Counts:
        shots, width, parts = int(self.shots[job.start]), self.form.measured_bits, self._parts(job)
        if len(result) != len(parts):
            raise ExecutionError(f"Job {job.id} returned {len(result)} of {len(parts)} circuits.")
        return Counts.join(
            [
                self.form.tally(
                    self.record.settings,
                    rows.tolist(),
                    histograms_of(each, len(rows), shots, width),
                )
                for (_, rows), each in zip(parts, result, strict=True)
            ]
        )

    def _with_status(self, status: str) -> list[Job]:
        return [job for job in self.remote.jobs if job.status == status]

    def _update(self, job: Job, counts: Counts | None = None, **changes: Any) -> Job:
        changed = job.model_copy(update=changes)
        jobs = tuple(changed if each.start == job.start else each for each in self.remote.jobs)
        remote = self.remote.model_copy(update={"jobs": jobs})
        self.record = replace(
            self.record,
            runs=(self.record.runs[0].model_copy(update={"remote": remote}),),
            counts=Counts.join([self.record.counts, counts or Counts()]),
        )
        self.record.save(self.path, overwrite=True)
        return changed

    def _sleep(self, seconds: float) -> None:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise ExecutionError("The wait is over, but the jobs go on.")
        time.sleep(min(seconds, left))
