"""Submit and collect a record's jobs, saving each step first, so that a crash loses nothing.

A job goes from planned to submitting to submitted, then to done or failed; the user may abandon
it. The service is searched for a job's tag before the job is sent, since a crash or a copy of the
record may have sent it already. A retry has the next tag in a fixed series, so copies find it too.
"""

import contextlib
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from upea.errors import ExecutionError, InputError
from upea.execution.ibm.connection import Connection, JobFailed
from upea.execution.ibm.errors import Deadline, OutOfTime, ServiceError
from upea.execution.ibm.ledger import Ledger
from upea.execution.ibm.options import with_todays_cap
from upea.files import PathLike, sole_access
from upea.progress import notify
from upea.records.record import Record
from upea.records.schema import Job

SUBMISSIONS_A_WINDOW = 5
WINDOW_SECONDS = 61.0
FIRST_POLL_SECONDS = 0.5
LAST_POLL_SECONDS = 30.0
# A request that was cut off may still arrive, and its job take a moment to show in a search.
SETTLING_SECONDS = 5.0
MAX_FAILURES_IN_A_ROW = 5

_recent_submissions: deque[float] = deque(maxlen=SUBMISSIONS_A_WINDOW)


@dataclass(frozen=True)
class Wishes:
    """What the user asks of `collect`."""

    timeout: float | None = None
    retry_failed: bool = False
    give_up: bool = False
    backends_file: PathLike | None = None
    max_qpu_seconds: int | None = None
    service: Any = None
    account: str | None = None


def advance(
    path: Path,
    connection: Connection | None = None,
    wishes: Wishes | None = None,
    *,
    fresh: bool = False,
    submit_only: bool = False,
) -> Record:
    """Take the jobs of the record at `path` as far as they will go, and return the record.

    A `fresh` record was written just now, so that nothing else can have sent its jobs.
    """
    resume, wishes = f"Nothing is lost. To go on: upea collect {path}", wishes or Wishes()
    try:
        with sole_access(path):
            ledger = Ledger(path)
            connection = connection or _reconnected(ledger, wishes)
            journal = _Journal(ledger, connection, Deadline(wishes.timeout), fresh)
            if not fresh:
                journal.catch_up()
            journal.finish(wishes, submit_only=submit_only)
            return ledger.record
    except KeyboardInterrupt:
        notify(f"Interrupted. Submitted jobs keep running. {resume}")
        raise
    except ExecutionError as error:
        raise ExecutionError(f"{error}\n{resume}") from None


def _reconnected(ledger: Ledger, wishes: Wishes) -> Connection:
    entry = ledger.entry.model_copy(update={"account": wishes.account or ledger.entry.account})
    calibration = (ledger.remote.options or {}).get("calibration_id")
    return Connection(entry, service=wishes.service, calibration_id=calibration)


def _next_tag(tag: str) -> str:
    name, _, attempt = tag.partition("+")
    return f"{name}+{int(attempt or 0) + 1}"


@dataclass
class _Journal:
    ledger: Ledger
    connection: Connection
    deadline: Deadline
    fresh: bool
    faults: list[Exception] = field(default_factory=list)

    def catch_up(self) -> None:
        """Fetch all that is there, whichever copy of the record sent it."""
        for job in self.ledger.with_status("submitted"):
            self._fetch(job)
        for job in self.ledger.with_status("submitting", "planned", "abandoned", "failed"):
            with self._noting_faults([]):  # submitting searches again, and reports a fault
                if job.status == "failed":
                    self._follow(job)
                elif job.id is None and (found := self._recover(job, settle=False)):
                    self._fetch(found)

    def finish(self, wishes: Wishes, *, submit_only: bool) -> None:
        """Send what is left, and wait for all that was sent. Only then report what could not be."""
        ledger = self.ledger
        self._note_charges()  # before a retry forgets the failed job's id
        for job in ledger.with_status("failed", "abandoned") if wishes.retry_failed else ():
            if job.status == "failed":
                tag = _next_tag(job.tag)
                ledger.update(job, tag=tag, id=None, status="planned", message="", twins=())
            else:
                ledger.update(job, status="submitted" if job.id else "submitting")
        if wishes.give_up:
            for job in ledger.with_status("submitting", "planned"):
                ledger.update(job, status="abandoned")
        elif ledger.with_status("submitting", "planned"):
            if not self.fresh:
                cap = wishes.backends_file, wishes.max_qpu_seconds
                ledger.remote = with_todays_cap(ledger.remote, *cap)
            self._submit_all(patient=not submit_only)
        if not submit_only:
            self._wait(give_up=wishes.give_up)
            if not self._note_charges():
                time.sleep(SETTLING_SECONDS)
                self._note_charges()
        if self.faults:
            unsent, jobs = ledger.with_status("submitting", "planned"), ledger.remote.jobs
            if isinstance(self.faults[0], InputError) and len(unsent) == len(jobs):
                raise self.faults[0]
            raise ExecutionError(
                f"{len(unsent)} of {len(jobs)} jobs could not be submitted. {self.faults[0]}\n"
                f"The record holds {ledger.record.shots} shots. Collect it to try again, or with "
                "--give-up to do without the rest."
            )

    def _note_charges(self) -> bool:
        """Keep what each job that has ended was billed. Return False if a bill is missing."""
        ended = [self._billed(job) for job in self.ledger.with_status("done", "failed")]
        return all(job.id in job.charges for job in ended)

    def _billed(self, job: Job) -> Job:
        for job_id in {*filter(None, [job.id]), *job.twins} - job.charges.keys():
            with contextlib.suppress(ExecutionError):  # a bill is not worth losing a result for
                if charge := self.deadline.call(self.connection.charge, job_id):
                    job = self.ledger.update(job, charges=job.charges | {job_id: charge})
        return job

    def _submit_all(self, *, patient: bool) -> None:
        """Unless `patient`, stop where the submission rate forces a wait."""
        try:
            for job in self.ledger.with_status("submitting", "planned"):
                with self._noting_faults(self.faults):
                    if not self._submit(job, patient):
                        left = len(self.ledger.with_status("planned"))
                        notify(f"IBM limits the rate of jobs: collect will submit {left} more.")
                        return
                if len(self.faults) >= MAX_FAILURES_IN_A_ROW:
                    return
        finally:
            self.deadline.call(self.connection.close_batch)

    def _wait(self, *, give_up: bool) -> None:
        ledger, pause, failures, announced = self.ledger, FIRST_POLL_SECONDS, 0, None
        while pending := ledger.with_status("submitted"):
            if announced != len(pending):
                announced, total = len(pending), len(ledger.remote.jobs)
                notify(f"Waiting for {announced} of {total} jobs on {ledger.remote.device}...")
            faults = [fault for job in pending if (fault := self._fetch(job))]
            if not (pending := ledger.with_status("submitted")):
                return
            failures = failures + 1 if len(faults) == len(pending) else 0
            if failures < MAX_FAILURES_IN_A_ROW:
                self.deadline.sleep(pause)
                pause = min(1.5 * pause, LAST_POLL_SECONDS)
            elif not give_up:
                raise ExecutionError(f"{faults[0]}\nTo do without them, collect with --give-up.")
            else:
                for job, fault in zip(pending, faults, strict=True):
                    ledger.update(job, status="abandoned", message=str(fault))

    def _submit(self, job: Job, patient: bool) -> bool:
        pubs, options = self.ledger.pubs(job), self.ledger.options(job)
        for _ in range(MAX_FAILURES_IN_A_ROW):
            while (pause := _pause_for_rate()) > 0:
                if not patient:
                    return False
                notify(f"Waiting {pause:.0f} s: IBM takes {SUBMISSIONS_A_WINDOW} jobs a minute.")
                self.deadline.sleep(pause)
            with self._noting_faults([]) if self.fresh else contextlib.nullcontext():
                if self._recover(job, settle=job.status == "submitting"):
                    return True
            self.deadline.call(self.connection.check_qubits, [circuit for circuit, _ in pubs])
            job = self.ledger.update(job, status="submitting")
            try:
                shots = self.ledger.shots_a_set(job)
                job_id = self.deadline.call(self.connection.submit, pubs, shots, options)
            except ServiceError as error:
                # Even a refusal may follow an attempt that got through, since the client retries.
                if self._recover(job, settle=True):
                    return True
                if error.status != 429:
                    raise
                job = self.ledger.update(job, status="planned")
                _recent_submissions.extend([time.monotonic()] * SUBMISSIONS_A_WINDOW)
                continue
            _recent_submissions.append(time.monotonic())
            job = self._adopt(job, [job_id])
            with self._noting_faults([]):
                if len(found := self.deadline.call(self.connection.find, job.tag)) > 1:
                    self._adopt(job, found)
            return True
        raise ExecutionError("IBM's service keeps refusing jobs as too frequent. Wait a while.")

    def _recover(self, job: Job, *, settle: bool) -> Job | None:
        """Adopt the job that carries this one's tag, if the service has one."""
        found = self.deadline.call(self.connection.find, job.tag)
        if not found and settle:
            time.sleep(SETTLING_SECONDS)
            found = self.deadline.call(self.connection.find, job.tag)
        return self._adopt(job, found) if found else None

    def _adopt(self, job: Job, found: list[str]) -> Job:
        """Keep the first of the jobs with one tag, as every copy of the record will."""
        twins = tuple(found[1:])
        job = self.ledger.update(job, id=found[0], status="submitted", message="", twins=twins)
        device, path = self.ledger.remote.device, self.ledger.path
        notify(f"Job {job.id} is on {device}, and its record is {path}.")
        for other in twins:
            try:
                self.deadline.call(self.connection.cancel, other)
                notify(f"Cancelled job {other}, which repeats it.")
            except ServiceError:
                notify(f"Job {other} repeats it, and could not be cancelled. Its shots are kept.")
        return job

    def _follow(self, job: Job) -> None:
        """Take up what replaced a failed job: its twin, or a copy's retry."""
        for tag in (job.tag, _next_tag(job.tag)):
            found = self.deadline.call(self.connection.find, tag)
            if found and (tag != job.tag or (found[0] != job.id and job.id in found)):
                self._fetch(self._adopt(self._billed(job).model_copy(update={"tag": tag}), found))
                return

    def _fetch(self, job: Job) -> ExecutionError | None:
        """Store a job's counts if they are ready. Return a fault that may pass."""
        try:
            result = self.deadline.call(self.connection.result, job.id)
            twins = {}
            for twin in job.twins if result is not None else ():
                with contextlib.suppress(JobFailed):
                    twins[twin] = self.deadline.call(self.connection.result, twin)
            if result is not None and all(each is not None for each in twins.values()):
                self.ledger.finish(job, result, twins)
        except JobFailed as failure:
            job = self.ledger.update(job, status="failed", message=str(failure))
            with self._noting_faults([]):
                self._follow(job)
        except OutOfTime:
            raise
        except ExecutionError as fault:
            return fault
        return None

    @staticmethod
    @contextlib.contextmanager
    def _noting_faults(faults: list[Exception]) -> Iterator[None]:
        try:
            yield
        except OutOfTime:
            raise
        except (ExecutionError, InputError) as fault:
            faults.append(fault)


def await_turn() -> None:
    """Wait until the service takes another job, and count the one that is about to be sent."""
    time.sleep(max(_pause_for_rate(), 0))
    _recent_submissions.append(time.monotonic())


def _pause_for_rate() -> float:
    full = len(_recent_submissions) == SUBMISSIONS_A_WINDOW
    return _recent_submissions[0] + WINDOW_SECONDS - time.monotonic() if full else 0.0
