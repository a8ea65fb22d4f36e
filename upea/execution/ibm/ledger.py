"""The record of a run on IBM's service, saved at each change to one of its jobs."""

import base64
import io
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from qiskit import qpy

from upea.arrays import Ints
from upea.builders.circuits import CHECK_REGISTER
from upea.builders.export import to_qpy
from upea.builders.plan import Program, tally
from upea.errors import ExecutionError, InputError, explain
from upea.execution.catalog import IbmEntry
from upea.execution.devices.samplers import histograms_of
from upea.execution.ibm import limits
from upea.execution.ibm.options import job_options
from upea.records.record import MAX_RECORD_BYTES, Record
from upea.records.schema import Job, Remote
from upea.records.tables import Counts

_TWIN = "Job {} repeated job {}, could not be cancelled, and was paid for. Its shots are {}."


class Ledger:
    """A record on disk, and what each of its jobs sends and brings back."""

    def __init__(self, path: Path) -> None:
        self.path, self.record = path, Record.load(path)
        run, settings = self.record.runs[-1], self.record.settings
        # Only the last run can be under way. Version 2 did not say where a pooled run starts.
        placed = (run.first_setting > 0) == (len(self.record.runs) > 1)
        if run.remote is None or not placed or run.first_setting >= len(settings):
            raise InputError(f"{path} is not the record of one run on IBM's service")
        own = settings.take(slice(run.first_setting, None))
        self.protocol, self._settings = self.record.protocol, own
        self.shots = own.shots[:: self.protocol.rounds].copy()
        for job in self.with_status("done"):
            self.shots[job.start : job.stop] //= 1 + len(job.twins)
        self.circuits = own.circuit[:: self.protocol.rounds] - own.circuit.min()
        if any(not job.start < job.stop <= len(self.shots) for job in self.remote.jobs):
            raise InputError(f"{path}: damaged record: a job refers to settings that it lacks")

    @property
    def remote(self) -> Remote:
        """How to reach the jobs."""
        assert self.record.runs[-1].remote is not None
        return self.record.runs[-1].remote

    @remote.setter
    def remote(self, remote: Remote) -> None:
        self._change_run(remote=remote)

    @property
    def entry(self) -> IbmEntry:
        """The account, the device and the cap."""
        try:
            return IbmEntry.model_validate(self.remote.entry)
        except ValidationError as error:
            raise InputError(f"{self.path}: damaged record: {explain(error)}") from None

    def update(self, job: Job, counts: Counts | None = None, **changes: Any) -> Job:
        """Change a job, add its counts, and save."""
        changed = job.model_copy(update=changes)
        jobs = tuple(changed if each.start == job.start else each for each in self.remote.jobs)
        self.remote = self.remote.model_copy(update={"jobs": jobs})
        joined = Counts.join([self.record.counts, counts or Counts()])
        self.record = replace(self.record, counts=joined)
        self.record.save(self.path, overwrite=True)
        return changed

    def finish(self, job: Job, result: Any, twins: dict[str, Any]) -> None:
        """Store a job's counts, and those of its twins that ran too, as more shots of its rows."""
        counts, run = [self.counts(job, x) for x in (result, *twins.values())], self.record.runs[-1]
        if twins:
            is_used = not self.protocol.shares_state  # or each run has a sign of its own
            note = _TWIN.format(", ".join(twins), job.id, "included" if is_used else "not used")
            self._change_run(warnings=(*run.warnings, note))
            counts, twins = (counts, twins) if is_used else (counts[:1], {})
            settings, first = self.record.settings, run.first_setting
            shots, rounds = settings.shots.copy(), self.protocol.rounds
            shots[first + job.start * rounds : first + job.stop * rounds] *= 1 + len(twins)
            self.record = replace(self.record, settings=replace(settings, shots=shots))
        self.update(job, Counts.join(counts), status="done", twins=tuple(twins))

    def _change_run(self, **changes: Any) -> None:
        run = self.record.runs[-1].model_copy(update=changes)
        self.record = replace(self.record, runs=(*self.record.runs[:-1], run))

    def options(self, job: Job) -> Any:
        """Return the sampler's options for a job."""
        kept = (self.remote.options or {}).get("sampler")
        try:
            return job_options(self.entry, kept, ["upea", job.tag], self.cap(job))
        except ValidationError as error:
            reason = explain(error)
            raise ExecutionError(f"IBM's client refuses a stored option, {reason}.") from None

    def cap(self, job: Job) -> int | None:
        """Return the job's share of the cap on QPU time."""
        cap = self.entry.max_qpu_seconds
        if cap is None:
            return None
        jobs = self.remote.jobs
        needs = (self.remote.options or {}).get("seconds")
        if not isinstance(needs, list) or [type(x) for x in needs] != [int] * len(jobs):
            needs = [math.ceil(limits.SECONDS_A_JOB)] * len(jobs)
        shots = [int(self.shots[each.start : each.stop].sum()) for each in jobs]
        return limits.shares_of(cap, needs, shots)[[each.start for each in jobs].index(job.start)]

    @cached_property
    def _programs(self) -> list[Program]:
        return unpacked(self.remote, self.circuits)

    def pubs(self, job: Job) -> limits.Pubs:
        """Return each of the job's circuits, with the values of its rows."""
        return limits.pubs_of(self._programs, self.shots, range(job.start, job.stop))[0]

    def _parts(self, job: Job) -> list[tuple[int, Ints]]:
        numbers = self.circuits[job.start : job.stop]
        return [(n, job.start + np.flatnonzero(numbers == n)) for n in np.unique(numbers).tolist()]

    def shots_a_set(self, job: Job) -> int:
        """Return the shots that each of a job's parameter sets is run with."""
        return limits.shots_a_set(self.shots[job.start : job.stop])

    def counts(self, job: Job, result: Any) -> Counts:
        """Return the counts in a job's result, which must have the size asked for."""
        shots, width, parts = self.shots_a_set(job), self.protocol.measured_bits, self._parts(job)
        if len(result) != len(parts):
            raise ExecutionError(f"Job {job.id} returned {len(result)} of {len(parts)} circuits.")
        if self.record.runs[-1].verify and any(CHECK_REGISTER not in each.data for each in result):
            raise ExecutionError(f"Job {job.id} returned no bits for the check on the system.")
        found = []
        for (number, rows), each in zip(parts, result, strict=True):
            copies, due = self.record.runs[-1].copies_in(number), self.shots[rows]
            sets = int(np.sum(-(-due // shots)))
            histograms = histograms_of(each, sets, shots, width * copies, None, due)
            found.append(tally(self.protocol, self._settings, rows, histograms, copies))
        counts = Counts.join(found)
        return replace(counts, setting=counts.setting + self.record.runs[-1].first_setting)

    def with_status(self, *statuses: str) -> list[Job]:
        """Return the jobs that have one of these statuses."""
        return [job for job in self.remote.jobs if job.status in statuses]


def packed(programs: Sequence[Program]) -> dict[str, Any]:
    """Return the fields `circuit` and `values` of a `Remote`."""
    circuits = to_qpy([program.circuit for program in programs])
    values = b"".join(program.values.astype("<f8").tobytes() for program in programs)
    return {"circuit": _pack(circuits), "values": _pack(values)}


def unpacked(remote: Remote, row_circuits: Ints) -> list[Program]:
    """Return the programs that `packed` stored."""
    try:
        values, programs = np.frombuffer(_unpack(remote.values), "<f8"), []
        for number, circuit in enumerate(qpy.load(io.BytesIO(_unpack(remote.circuit)))):
            rows = np.flatnonzero(row_circuits == number)
            own, values = np.split(values, [len(rows) * circuit.num_parameters])
            programs.append(Program(circuit, rows, own.reshape(len(rows), circuit.num_parameters)))
        if len(values) or len(programs) != row_circuits.max() + 1:
            raise ValueError
    except Exception:  # QPY raises anything
        raise ExecutionError(
            "The record's circuit is damaged, or was written by another version of Qiskit."
        ) from None
    return programs


def _pack(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content)).decode()


def _unpack(text: str) -> bytes:
    return zlib.decompressobj().decompress(base64.b64decode(text), MAX_RECORD_BYTES)
