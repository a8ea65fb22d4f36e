"""What all studies do on IBM's service: state their cost first, and go on from their record."""

from pathlib import Path
from typing import Any

from upea.errors import InputError
from upea.files import PathLike
from upea.formatting import counted
from upea.launch import Launch
from upea.progress import Working, notify
from upea.records.record import Record


def announce_cost(study: Launch) -> None:
    """Say what a submission will cost, or refuse it if it would pass the cap on QPU time."""
    with Working("Estimating the QPU time"):
        quote = study._runner.quote(study._compiled)
    if quote.objection:
        raise InputError(quote.objection)
    notify(
        f"The study needs about {quote.seconds:.1f} s of QPU time on {study._runner.name}, in "
        f"{counted(quote.jobs or 0, 'job')}."
    )


def resumed(path: Path, backend: Any, backends_file: PathLike | None, *, wait: bool) -> Record:
    """Submit those of a record's jobs that were never sent, and with `wait` fetch all results.

    If `backend` is the user's own backend or sampler, it supplies the login.
    """
    record = Record.load(path)
    if all(job.status == "done" for job in record.jobs):
        return record
    from upea.execution.devices.samplers import backend_of
    from upea.execution.ibm import journal  # IBM's client is slow to import

    login = None if isinstance(backend, str) else backend_of(backend) or backend
    wishes = journal.CollectOptions(backends_file=backends_file, service=login)
    return journal.advance(path, wishes=wishes, submit_only=not wait)
