"""The record of a run on IBM's service, which is saved to disk at each change to one of its jobs.

A *record* holds the settings and counts of one or more runs, of which only the last can be under
way. A *row* is one set of parameter values for one circuit, and a job runs some of the rows. A row
is usually one *setting* of the record, but is several if its circuit chains several rounds.
A *program* is a circuit together with its rows.

A job's *twins* are accidental duplicates of it, which IBM's client can send after a server error.
"""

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

from upea.arrays import Floats, Ints
from upea.builders.circuits import CHECK_REGISTER
from upea.builders.export import to_qpy
from upea.builders.plan import Program, tally
from upea.errors import ExecutionError, InputError, explain
from upea.execution import timing
from upea.execution.catalog import IbmEntry
from upea.execution.devices.samplers import bits_of, histograms_of
from upea.execution.ibm import limits
from upea.execution.ibm.options import job_options
from upea.records.record import MAX_RECORD_BYTES, Record
from upea.records.schema import Job, Remote
from upea.records.tables import Counts

_DUPLICATE_JOB = (
    "Job {duplicates} repeated job {original} by accident, could not be cancelled, and was paid "
    "for. Its shots are {use} in the estimate. No action is needed."
)
_DAMAGED_RECORD = "{path} is a damaged record: {reason}. Use an unedited copy of the file."
_UNUSABLE_RESULT = "Collect again, or with --give-up to do without this job."


class Ledger:
    """A record on disk, with what each job of its last run sends and brings back.

    `shots` has the planned shots of each row of that run.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record = Record.load(path)
        run, settings = self.record.runs[-1], self.record.settings
        # A run that follows others must start after their settings. Records of version 2 did not
        # store where a run starts.
        has_valid_start = (run.first_setting > 0) == (len(self.record.runs) > 1)
        if run.remote is None or not has_valid_start or run.first_setting >= len(settings):
            raise InputError(
                f"{path} is not the record of one run on IBM's service, so it has no jobs to "
                "collect. Give the file that was written when the jobs were submitted."
            )
        self.protocol = self.record.protocol
        self._run_settings = settings.take(slice(run.first_setting, None))
        rounds = self.protocol.rounds
        self.shots = self._run_settings.shots[::rounds].copy()
        self._order = np.array(self.remote.order or range(len(self.shots)))
        has_every_row = np.array_equal(np.sort(self._order), range(len(self.shots)))
        are_in_range = all(job.start < job.stop <= len(self.shots) for job in self.remote.jobs)
        if not (has_every_row and are_in_range):
            reason = "a job refers to settings that the record lacks"
            raise InputError(_DAMAGED_RECORD.format(path=path, reason=reason))
        for job in self.with_status("done"):
            # `finish` multiplied the stored shots to include those of the job's twins.
            self.shots[self._rows(job)] //= 1 + len(job.twins)
        # The circuit of each row, numbered from 0 within this run.
        circuits = self._run_settings.circuit
        self._row_circuits = circuits[::rounds] - circuits.min()

    def _rows(self, job: Job) -> Ints:
        """Return a job's rows in rising order, which is the order of each PUB's parameter sets."""
        return np.sort(self._order[job.start : job.stop])

    @property
    def remote(self) -> Remote:
        """The last run's jobs, circuits and options. Setting it does not save the record."""
        assert self.record.runs[-1].remote is not None
        return self.record.runs[-1].remote

    @remote.setter
    def remote(self, remote: Remote) -> None:
        self._change_run(remote=remote)

    @property
    def entry(self) -> IbmEntry:
        """The backend's settings as the run stored them: account, device and cap on QPU time."""
        try:
            return IbmEntry.model_validate(self.remote.entry)
        except ValidationError as error:
            message = _DAMAGED_RECORD.format(path=self.path, reason=explain(error))
            raise InputError(message) from None

    def with_status(self, *statuses: str) -> list[Job]:
        """Return the jobs that have one of these statuses."""
        return [job for job in self.remote.jobs if job.status in statuses]

    def update(self, job: Job, counts: Counts | None = None, **changes: Any) -> Job:
        """Change fields of a job, add any new counts, save the record, and return the new job."""
        changed = job.model_copy(update=changes)
        # A job's start identifies it, since its tag and its id change on a retry.
        jobs = tuple(changed if each.start == job.start else each for each in self.remote.jobs)
        self.remote = self.remote.model_copy(update={"jobs": jobs})
        joined = Counts.join([self.record.counts, counts or Counts()])
        self.record = replace(self.record, counts=joined)
        self.record.save(self.path, overwrite=True)
        return changed

    def finish(self, job: Job, result: Any, twins: dict[str, Any]) -> None:
        """Store a job's counts, mark it as done, and save the record.

        `twins` has the results of any duplicates that ran too, by job id. They count as further
        shots of the job's rows, and the run gets a warning.
        """
        counts = [self._counts(job, each) for each in (result, *twins.values())]
        used_twins: tuple[str, ...] = ()
        if twins:
            # Where all rounds act on one copy of the system, each execution collapses it to an
            # eigenstate of its own, so the shots of two executions cannot be pooled.
            can_pool = not self.protocol.shares_state
            warning = _DUPLICATE_JOB.format(
                duplicates=", ".join(twins),
                original=job.id,
                use="included" if can_pool else "not used",
            )
            self._change_run(warnings=(*self.record.runs[-1].warnings, warning))
            if can_pool:
                used_twins = tuple(twins)
                self._multiply_shots(job, 1 + len(twins))
            else:
                counts = counts[:1]
        self.update(job, Counts.join(counts), status="done", twins=used_twins)

    def _multiply_shots(self, job: Job, factor: int) -> None:
        """Multiply the shots that the record lists for the job's settings, without saving."""
        settings, rounds = self.record.settings, self.protocol.rounds
        first = self.record.runs[-1].first_setting
        shots = settings.shots.copy()
        shots[first + self._rows(job)[:, None] * rounds + np.arange(rounds)] *= factor
        self.record = replace(self.record, settings=replace(settings, shots=shots))

    def _change_run(self, **changes: Any) -> None:
        """Change fields of the record's last run, without saving."""
        run = self.record.runs[-1].model_copy(update=changes)
        self.record = replace(self.record, runs=(*self.record.runs[:-1], run))

    def options(self, job: Job) -> Any:
        """Return the `SamplerOptions` to submit a job with, including its tag and its cap."""
        stored = (self.remote.options or {}).get("sampler")
        try:
            return job_options(self.entry, stored, ["upea", job.tag], self._cap(job))
        except ValidationError as error:
            raise ExecutionError(
                f"IBM's client refuses a stored option of the sampler ({explain(error)}). Collect "
                "with the version of qiskit-ibm-runtime that planned the run, or with --give-up "
                "to do without the unsent jobs."
            ) from None

    def _cap(self, job: Job) -> int | None:
        """Return the job's share, in seconds, of the run's cap on QPU time, or None for no cap."""
        cap = self.entry.max_qpu_seconds
        if cap is None:
            return None
        jobs = self.remote.jobs
        estimates = (self.remote.options or {}).get("seconds")
        # A record that lacks a whole number of seconds for each job gets just the jobs' overhead.
        if not isinstance(estimates, list) or list(map(type, estimates)) != [int] * len(jobs):
            estimates = [math.ceil(limits.JOB_OVERHEAD_SECONDS)] * len(jobs)
        shots = [int(self.shots[self._rows(each)].sum()) for each in jobs]
        return limits.split_cap(cap, estimates, shots)[self._number(job)]

    def _number(self, job: Job) -> int:
        """Return a job's position among the run's jobs, which are submitted in that order."""
        return [each.start for each in self.remote.jobs].index(job.start)

    @cached_property
    def _first_time(self) -> int:
        """The number of the run's first slice of time, which follows those of any earlier runs."""
        counts = self.record.counts
        is_earlier = counts.setting < self.record.runs[-1].first_setting
        return int(counts.time[is_earlier].max(initial=-1)) + 1

    @cached_property
    def _programs(self) -> list[Program]:
        """The run's transpiled circuits and parameter values, decoded from the record."""
        return unpacked(self.remote, self._row_circuits)

    def pubs(self, job: Job) -> limits.Pubs:
        """Return each of the job's circuits, with the parameter values of its rows."""
        pubs, _ = limits.pubs_of(self._programs, self.shots, self._rows(job))
        return pubs

    def shots_per_set(self, job: Job) -> int:
        """Return the shots that each of a job's parameter sets is run with."""
        return limits.shots_per_set(self.shots[self._rows(job)])

    def _rows_by_circuit(self, job: Job) -> list[tuple[int, Ints]]:
        """Return the number of each circuit in a job and the job's rows that run it, in order."""
        rows = self._rows(job)
        circuits = self._row_circuits[rows]
        return [(number, rows[circuits == number]) for number in np.unique(circuits).tolist()]

    def _counts(self, job: Job, result: Any) -> Counts:
        """Return the counts in a job's result, with the settings numbered as in the whole record.

        The result has one part for each circuit, and each must have the size that was asked for.
        """
        run, circuits = self.record.runs[-1], self._rows_by_circuit(job)
        if len(result) != len(circuits):
            raise ExecutionError(
                f"Job {job.id} returned {len(result)} of {len(circuits)} circuits, so its result "
                f"cannot be used. {_UNUSABLE_RESULT}"
            )
        if run.verify and any(CHECK_REGISTER not in part.data for part in result):
            raise ExecutionError(
                f"Job {job.id} returned no bits for the measurement that verifies the system's "
                f"state, so its result cannot be used. {_UNUSABLE_RESULT}"
            )
        set_shots = self.shots_per_set(job)
        parts = []
        for index, (number, rows) in enumerate(circuits):
            copies = run.copies_in(number)  # how many run side by side in this circuit
            sets = int(limits.sets_needed(self.shots[rows], set_shots).sum())
            outcome_bits = self.protocol.measured_bits * copies
            bits = bits_of(result[index], sets=sets, shots=set_shots, outcome_bits=outcome_bits)
            times = None
            if self.protocol.keeps_time:
                fractions = _job_fractions(result, index, sets, set_shots)
                times = self._first_time + timing.slice_numbers(fractions, self._number(job))
            histograms, listed, slices = histograms_of(bits, self.shots[rows], times)
            settings = self._run_settings
            parts.append(tally(self.protocol, settings, rows[listed], histograms, copies, slices))
        counts = Counts.join(parts)
        return replace(counts, setting=counts.setting + run.first_setting)


def _job_fractions(result: Any, pub: int, sets: int, shots: int) -> Floats:
    """Return the share of a job that had passed at each shot of a PUB, indexed [set, shot].

    The service may cut a job into *chunks*. Each is a shot loop over the next few parameter sets of
    every PUB, and the result lists how many those were. The job counts as one loop if that list is
    missing, or does not count the PUB's sets, as under IBM's twirl.
    """
    within_loop = timing.loop_fractions(shots)
    chunks = getattr(result.metadata.get("executor"), "chunk_timing", ())
    chunks = sorted(chunks, key=lambda chunk: chunk.start)
    own_sets = [sum(part.size for part in chunk.parts if part.idx_item == pub) for chunk in chunks]
    if sum(own_sets) != sets:
        return within_loop
    sizes = np.array([sum(part.size for part in chunk.parts) for chunk in chunks])
    starts = sizes.cumsum() - sizes
    by_chunk = (starts[:, None] + np.outer(sizes, within_loop)) / sizes.sum()
    return np.asarray(by_chunk.repeat(own_sets, axis=0))


def packed(programs: Sequence[Program]) -> dict[str, Any]:
    """Return the programs as text, for the fields `circuit` and `values` of a `Remote`.

    The circuits are stored as QPY, and their parameter values as little-endian doubles.
    """
    circuits = to_qpy([program.circuit for program in programs])
    values = b"".join(program.values.astype("<f8").tobytes() for program in programs)
    return {"circuit": _pack(circuits), "values": _pack(values)}


def unpacked(remote: Remote, row_circuits: Ints) -> list[Program]:
    """Return the programs that `packed` stored. `row_circuits` numbers the circuit of each row."""
    try:
        remaining = np.frombuffer(_unpack(remote.values), "<f8")
        programs = []
        for number, circuit in enumerate(qpy.load(io.BytesIO(_unpack(remote.circuit)))):
            rows = np.flatnonzero(row_circuits == number)
            shape = (len(rows), circuit.num_parameters)
            values, remaining = np.split(remaining, [math.prod(shape)])
            programs.append(Program(circuit, rows, values.reshape(shape)))
        if len(remaining) or len(programs) != row_circuits.max() + 1:
            raise ValueError
    except Exception:  # QPY's reader may raise an exception of any class
        raise ExecutionError(
            "The record's circuit is damaged, or was written by another version of Qiskit. Collect "
            "with the version that planned the run, or with --give-up to do without the unsent "
            "jobs."
        ) from None
    return programs


def _pack(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content)).decode()


def _unpack(text: str) -> bytes:
    """Undo `_pack`. The output is cut off at a limit, so a bad file cannot exhaust the memory."""
    return zlib.decompressobj().decompress(base64.b64decode(text), MAX_RECORD_BYTES)
