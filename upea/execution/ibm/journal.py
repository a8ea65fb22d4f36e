"""Submit and collect a record's jobs, saving each step first, so that a crash loses nothing.

The *record* is the run's file, which the `Ledger` reads and saves. In it, a job's status goes from
planned to submitting to submitted, and then to done or failed. The user may also abandon a job.

Each job has a unique *tag*. The service is searched for that tag before the job is sent, since a
process that crashed, or one that works from a copy of the record, may have sent it already. A retry
takes the next tag in a fixed series, so that copies of the record find the retry too. Where several
jobs carry one tag, the oldest that has not failed is kept, and the others are its *twins*.
"""

import contextlib
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import Path
from typing import Any

from upea.errors import ExecutionError, InputError
from upea.execution.ibm.connection import Connection, JobFailed
from upea.execution.ibm.deadline import Deadline, OutOfTime
from upea.execution.ibm.errors import ServiceError
from upea.execution.ibm.ledger import Ledger
from upea.execution.ibm.options import with_current_cap
from upea.files import PathLike, write_lock
from upea.progress import notify
from upea.records.record import Record
from upea.records.schema import Job

# IBM accepts five submissions a minute from each user. The window has a second to spare.
SUBMISSIONS_PER_WINDOW = 5
WINDOW_SECONDS = 61.0

# The remaining figures are upea's own choices, which weigh waiting against needless requests.
# The pause between polls for results starts short, and grows by a factor up to a maximum.
FIRST_POLL_SECONDS = 0.5
POLL_GROWTH = 1.5
MAX_POLL_SECONDS = 30.0
# The time that the service gets to catch up. A request that was cut off may still arrive, a new job
# may take a moment to show in a search, and so may the bill of a job that has just ended.
SETTLING_SECONDS = 5.0
# Submitting, or polling, stops after so many failures.
MAX_FAILURES = 5

# The times of this process's latest submissions, oldest first.
_recent_submissions: deque[float] = deque(maxlen=SUBMISSIONS_PER_WINDOW)


@dataclass(frozen=True)
class CollectOptions:
    """The options that the user passed to `upea.collect`."""

    # The seconds after which to stop waiting.
    timeout: float | None = None
    # Whether to submit failed jobs again, and take up abandoned ones.
    retry_failed: bool = False
    # Whether to abandon the jobs that are unsent, or whose results cannot be fetched.
    give_up: bool = False
    # Where to find a new cap on QPU time, or the cap itself.
    backends_file: PathLike | None = None
    max_qpu_seconds: int | None = None
    # How to log in: with a `QiskitRuntimeService`, or with the name of a saved account.
    service: Any = None
    account: str | None = None


def advance(
    path: Path,
    connection: Connection | None = None,
    wishes: CollectOptions | None = None,
    *,
    fresh: bool = False,
    submit_only: bool = False,
) -> Record:
    """Submit the unsent jobs of the record at `path`, wait for the results, and return the record.

    Without a `connection`, one is made from the record. A `fresh` record was written just now, so
    nothing else can have sent its jobs. With `submit_only`, there is no waiting.
    """
    how_to_resume = f"Nothing is lost. To go on: upea collect {path}"
    wishes = wishes or CollectOptions()
    try:
        with write_lock(path):
            ledger = Ledger(path)
            connection = connection or _connection_from_record(ledger, wishes)
            journal = _Journal(ledger, connection, Deadline(wishes.timeout), fresh)
            if not fresh:
                journal.catch_up()
            journal.finish(wishes, submit_only=submit_only)
            return ledger.record
    except KeyboardInterrupt:
        notify(f"Interrupted. Submitted jobs keep running. {how_to_resume}")
        raise
    except ExecutionError as error:
        raise ExecutionError(f"{error}\n{how_to_resume}") from None


def _connection_from_record(ledger: Ledger, wishes: CollectOptions) -> Connection:
    """Return a connection to the record's device, with the user's new login if they gave one."""
    entry = ledger.entry.model_copy(update={"account": wishes.account or ledger.entry.account})
    calibration = (ledger.remote.options or {}).get("calibration_id")
    return Connection(entry, service=wishes.service, calibration_id=calibration)


def _next_tag(tag: str) -> str:
    """Return the tag of a job's next attempt: "name" gives "name+1", which gives "name+2"."""
    name, _, attempt = tag.partition("+")
    return f"{name}+{int(attempt or 0) + 1}"


@dataclass
class _Journal:
    """One attempt to move a record's jobs forward, which ends at the user's `deadline`."""

    ledger: Ledger
    connection: Connection
    deadline: Deadline
    # Whether this process has just written the record, so that no other can have sent its jobs.
    fresh: bool
    # Why jobs could not be submitted. These are reported once the other jobs have been collected.
    submit_errors: list[Exception] = field(default_factory=list)

    def catch_up(self) -> None:
        """Fetch every result that is ready, even of jobs that a copy of the record submitted."""
        for job in self.ledger.with_status("submitted"):
            self._fetch(job)
        for job in self.ledger.with_status("submitting", "planned", "abandoned", "failed"):
            # An error can be ignored here, since submitting searches again and then reports it.
            with _suppress_errors():
                if job.status == "failed":
                    self._follow(job)
                elif job.id is None:
                    recovered = self._recover(job, settle=False)
                    if recovered:
                        self._fetch(recovered)

    def finish(self, wishes: CollectOptions, *, submit_only: bool) -> None:
        """Submit the unsent jobs, wait for the results, and only then raise any submission error.

        In that order, one job that cannot be submitted does not hold up the others' results.
        """
        ledger = self.ledger
        self._store_charges()  # before a retry forgets the failed job's id
        if wishes.retry_failed:
            self._reopen_failed()
        if wishes.give_up:
            for job in self._unsent():
                ledger.update(job, status="abandoned")
        elif self._unsent():
            if not self.fresh:
                ledger.remote = with_current_cap(
                    ledger.remote, wishes.backends_file, wishes.max_qpu_seconds
                )
            self._submit_all(may_wait=not submit_only)
        if not submit_only:
            self._wait(give_up=wishes.give_up)
            if not self._store_charges():
                time.sleep(SETTLING_SECONDS)
                self._store_charges()
        if self.submit_errors:
            raise self._submission_failure()

    def _unsent(self) -> list[Job]:
        """Return the jobs that are not known to have reached the service, nor abandoned."""
        return self.ledger.with_status("submitting", "planned")

    def _reopen_failed(self) -> None:
        """Plan each failed job again under its next tag, and take up each abandoned one again."""
        for job in self.ledger.with_status("failed", "abandoned"):
            if job.status == "failed":
                tag = _next_tag(job.tag)
                self.ledger.update(job, tag=tag, id=None, status="planned", message="", twins=())
            else:
                self.ledger.update(job, status="submitted" if job.id else "submitting")

    def _submission_failure(self) -> Exception:
        """Return the exception that reports the jobs that could not be submitted.

        If bad input kept every job from being sent, that is the `InputError` itself.
        """
        first_error = self.submit_errors[0]
        unsent, total = len(self._unsent()), len(self.ledger.remote.jobs)
        if isinstance(first_error, InputError) and unsent == total:
            return first_error
        return ExecutionError(
            f"{unsent} of {total} jobs could not be submitted. {first_error}\n"
            f"The record holds {self.ledger.record.shots} shots. Collect it to try again, or with "
            "--give-up to do without the rest."
        )

    def _store_charges(self) -> bool:
        """Store what each job that has ended was billed. Return False if a bill is missing."""
        ended = [self._with_charges(job) for job in self.ledger.with_status("done", "failed")]
        return all(job.id in job.charges for job in ended)

    def _with_charges(self, job: Job) -> Job:
        """Fetch and store the bills that a job and its twins lack, and return the updated job."""
        job_ids = {job.id, *job.twins} if job.id else set(job.twins)
        for job_id in job_ids - job.charges.keys():
            with contextlib.suppress(ExecutionError):  # a bill is not worth losing a result for
                if charge := self.deadline.call(self.connection.charge, job_id):
                    job = self.ledger.update(job, charges=job.charges | {job_id: charge})
        return job

    def _submit_all(self, *, may_wait: bool) -> None:
        """Submit the unsent jobs in turn, and keep their errors for later.

        It stops after `MAX_FAILURES` errors and, unless it `may_wait`, at IBM's rate limit.
        """
        try:
            for job in self._unsent():
                with _suppress_errors(keep_in=self.submit_errors):
                    if not self._submit(job, may_wait=may_wait):
                        remaining = len(self.ledger.with_status("planned"))
                        notify(
                            f"IBM limits the rate of submissions, so {remaining} jobs were not "
                            "sent yet. Run upea collect on the record to submit them."
                        )
                        return
                if len(self.submit_errors) >= MAX_FAILURES:
                    return
        finally:
            self.deadline.call(self.connection.close_batch)

    def _wait(self, *, give_up: bool) -> None:
        """Poll the submitted jobs, at growing intervals, until each one is done or has failed.

        If no remaining job can be fetched in `MAX_FAILURES` polls in a row, raise an error, or with
        `give_up` abandon those jobs.
        """
        ledger = self.ledger
        pause = FIRST_POLL_SECONDS
        failed_polls = 0
        announced = None
        while pending := ledger.with_status("submitted"):
            if announced != len(pending):
                announced, total = len(pending), len(ledger.remote.jobs)
                notify(f"Waiting for {announced} of {total} jobs on {ledger.remote.device}...")
            errors = [error for error in map(self._fetch, pending) if error is not None]
            pending = ledger.with_status("submitted")
            if not pending:
                return
            failed_polls = failed_polls + 1 if len(errors) == len(pending) else 0
            if failed_polls < MAX_FAILURES:
                self.deadline.sleep(pause)
                pause = min(POLL_GROWTH * pause, MAX_POLL_SECONDS)
            elif give_up:
                for job, error in zip(pending, errors, strict=True):
                    ledger.update(job, status="abandoned", message=str(error))
            else:
                raise ExecutionError(
                    f"The results of {len(pending)} jobs could not be fetched. {errors[0]}\n"
                    "To do without them, collect with --give-up."
                )

    def _submit(self, job: Job, *, may_wait: bool) -> bool:
        """Make sure that the service has this job, by sending it unless a search finds its tag.

        Return True once the service has it, or False if IBM's rate limit forces a wait and
        `may_wait` is off. A job that the service refuses as too frequent is tried again.
        """
        pubs, options = self.ledger.pubs(job), self.ledger.options(job)
        for _ in range(MAX_FAILURES):
            if not self._wait_for_rate_limit(may_wait=may_wait):
                return False
            # Only a fresh record's job is safe to send when the search for it fails.
            with _suppress_errors() if self.fresh else contextlib.nullcontext():
                if self._recover(job, settle=job.status == "submitting"):
                    return True
            self.deadline.call(self.connection.check_qubits, [circuit for circuit, _ in pubs])
            if not self.fresh:  # another version of the client, or of upea, may have planned it
                as_written = self.ledger.protocol.measures_device
                self.deadline.call(self.connection.check_client, pubs, options, as_written)
            job = self.ledger.update(job, status="submitting")
            try:
                shots = self.ledger.shots_per_set(job)
                job_id = self.deadline.call(self.connection.submit, pubs, shots, options)
            except ServiceError as error:
                # Even a refusal may follow an attempt that got through, since the client retries.
                if self._recover(job, settle=True):
                    return True
                if error.status != HTTPStatus.TOO_MANY_REQUESTS:
                    raise
                job = self.ledger.update(job, status="planned")
                # Counting the window as full makes the next attempt wait for a whole window.
                _recent_submissions.extend([time.monotonic()] * SUBMISSIONS_PER_WINDOW)
                continue
            _recent_submissions.append(time.monotonic())
            job = self._adopt(job, [job_id])
            with _suppress_errors():  # look for twins that the client's own retries have made
                job_ids = self.deadline.call(self.connection.find, job.tag)
                if len(job_ids) > 1:
                    self._adopt(job, job_ids)
            return True
        raise ExecutionError(
            "IBM's service keeps refusing jobs as too frequent. Wait a few minutes, then collect "
            "the record to submit them."
        )

    def _wait_for_rate_limit(self, *, may_wait: bool) -> bool:
        """Return True once IBM would accept another job, or False if it may not wait for that."""
        while (pause := _seconds_until_next_submission()) > 0:
            if not may_wait:
                return False
            notify(f"Waiting {pause:.0f} s: IBM takes {SUBMISSIONS_PER_WINDOW} jobs a minute.")
            self.deadline.sleep(pause)
        return True

    def _recover(self, job: Job, *, settle: bool) -> Job | None:
        """Search the service for the job's tag. If it is there, store its id and return the job.

        With `settle`, a search that finds nothing is repeated after a pause, in case an interrupted
        submission is still on its way.
        """
        job_ids = self.deadline.call(self.connection.find, job.tag)
        if not job_ids and settle:
            time.sleep(SETTLING_SECONDS)
            job_ids = self.deadline.call(self.connection.find, job.tag)
        return self._adopt(job, job_ids) if job_ids else None

    def _adopt(self, job: Job, job_ids: list[str]) -> Job:
        """Mark the job as submitted under the first of these ids, and try to cancel the others.

        Every copy of the record sees the ids in the same order, so all keep the same job.
        """
        twins = tuple(job_ids[1:])
        job = self.ledger.update(job, id=job_ids[0], status="submitted", message="", twins=twins)
        device, path = self.ledger.remote.device, self.ledger.path
        notify(f"Job {job.id} is on {device}, and its record is {path}.")
        for twin in twins:
            try:
                self.deadline.call(self.connection.cancel, twin)
                notify(f"Cancelled job {twin}, which was an accidental duplicate of job {job.id}.")
            except ServiceError:
                notify(
                    f"Job {twin} is an accidental duplicate of job {job.id}, and could not be "
                    "cancelled. Its shots will be collected too, so no action is needed."
                )
        return job

    def _follow(self, job: Job) -> None:
        """Switch a failed job to its replacement, if the service has one, and fetch its result.

        The replacement is a twin that now comes first under the job's tag, or a retry that a copy
        of the record has submitted under the next tag.
        """
        tag = job.tag
        job_ids = self.deadline.call(self.connection.find, tag)
        has_better_twin = job.id in job_ids and job_ids[0] != job.id
        if not has_better_twin:
            tag = _next_tag(tag)
            job_ids = self.deadline.call(self.connection.find, tag)
        if job_ids:
            # The failed attempt's bill is stored first, since its id is about to be replaced.
            retagged = self._with_charges(job).model_copy(update={"tag": tag})
            self._fetch(self._adopt(retagged, job_ids))

    def _fetch(self, job: Job) -> ExecutionError | None:
        """Store a job's counts if it and its twins have ended, or mark it as failed if it has.

        An error in fetching may be temporary, so it is returned and not raised.
        """
        try:
            result = self.deadline.call(self.connection.result, job.id)
            if result is None:
                return None
            twin_results = {}
            for twin in job.twins:
                with contextlib.suppress(JobFailed):  # which includes a twin that was cancelled
                    twin_results[twin] = self.deadline.call(self.connection.result, twin)
            if all(each is not None for each in twin_results.values()):
                self.ledger.finish(job, result, twin_results)
        except JobFailed as failure:
            job = self.ledger.update(job, status="failed", message=str(failure))
            with _suppress_errors():
                self._follow(job)
        except OutOfTime:
            raise
        except ExecutionError as error:
            return error
        return None


@contextlib.contextmanager
def _suppress_errors(keep_in: list[Exception] | None = None) -> Iterator[None]:
    """Suppress upea's errors, except the user's timeout, and append them to `keep_in` if given."""
    try:
        yield
    except OutOfTime:
        raise
    except (ExecutionError, InputError) as error:
        if keep_in is not None:
            keep_in.append(error)


def reserve_submission() -> None:
    """Wait until IBM's rate limit allows another job, and count the one that is about to go."""
    time.sleep(max(_seconds_until_next_submission(), 0))
    _recent_submissions.append(time.monotonic())


def _seconds_until_next_submission() -> float:
    """Return how long IBM's rate limit still bars another job. Zero or less means no wait."""
    if len(_recent_submissions) < SUBMISSIONS_PER_WINDOW:
        return 0.0
    return _recent_submissions[0] + WINDOW_SECONDS - time.monotonic()
