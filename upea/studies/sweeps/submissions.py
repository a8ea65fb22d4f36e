"""Run a sweep's trials on IBM's service: all together, and none of them twice.

A trial is one run of one combination (a cell) of a sweep, and is identified by its cell's key and
the number of its repeat. The trials that a sweep lacks become the members of one scan, called a
*submission*. Its record is written into the sweep's folder before any job is sent. A trial that is
in such a record is never submitted again: the sweep waits for it, and then scores it.
"""

import itertools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from upea.errors import ExecutionError, InputError, UpeaWarning
from upea.execution.base import Runner
from upea.execution.catalog import IbmEntry, find_backend
from upea.experiment import Experiment
from upea.options import Options
from upea.problems.base import Problem
from upea.progress import track
from upea.records.record import Record
from upea.records.scans import member_records
from upea.records.schema import Label
from upea.scan import MAX_PROBLEMS, Scan
from upea.studies.service import resumed
from upea.studies.sweeps.trial_log import TrialLog
from upea.studies.sweeps.trials import Cell, scored

# The cell of each trial, by the trial's identity: its cell's key and the number of its repeat.
Trials = Mapping[tuple[str, int], Cell]

_FILE_NAME = "submission_{}.json"


class Submission(Scan):
    """Trials on one backend as one scan. Each has the plan and the seed that it has when alone.

    A member's label is (method, repeat, key), of which the first serves only to name it in
    messages. `device` replaces the choice of a device, for a backend that leaves it to upea.
    """

    _purpose = "sweep"

    def __init__(self, trials: Trials, out: Path | None = None, device: str | None = None) -> None:
        if len(trials) > MAX_PROBLEMS:
            raise InputError(
                f"one submission to IBM's service holds at most {MAX_PROBLEMS:,} trials, and this "
                f"sweep still has {len(trials):,} to run. Run it with fewer repeats, and then "
                "again with more"
            )
        self._device = device
        self._trials: dict[Label, tuple[Cell, int]] = {
            (cell.labels["method"], repeat, key): (cell, repeat)
            for (key, repeat), cell in trials.items()
        }
        first = next(iter(trials.values()))
        options: Options = {
            "backend": first.options["backend"],
            "backends_file": first.options["backends_file"],
            "noise_scale": first.options["noise_scale"],
            "seed": first.seed,
            "out": out,
        }
        self._set_up(options, is_labelled=True)
        self._add_problems(
            {label: (cell.problem_of(repeat), {}) for label, (cell, repeat) in self._trials.items()}
        )

    def _chosen_runner(self) -> Runner:
        if self._device is None:
            return super()._chosen_runner()
        from upea.execution.ibm.options import EntrySource
        from upea.execution.ibm.runner import IbmRunner

        name, path = self._given.backend, self._given.backends_file
        entry = find_backend(name, path)
        assert isinstance(entry, IbmEntry)
        return IbmRunner(entry.model_copy(update={"device": self._device}), EntrySource(name, path))

    def _member(
        self, label: Label, problem: Problem, options: dict[str, Any], count: int
    ) -> tuple[Experiment, None]:
        cell, repeat = self._trials[label]
        return cell.prepare(repeat, self._runner), None


class ServiceTrials:
    """The trials that a sweep still needs from IBM's service, given the records in its folder.

    Attributes:
        unsent: Those that no record holds yet.
    """

    def __init__(self, trials: Trials, directory: Path | None) -> None:
        self._trials, self._directory = trials, directory
        self.unsent = dict(trials)
        # The trials that each record holds, for the records that hold any.
        self._sent: dict[Path, Trials] = {}
        # The device on which each cell ran before.
        self._devices: dict[str, str] = {}
        if directory is not None and trials:
            for path in sorted(directory.glob(_FILE_NAME.format("*"))):
                self._read(path)
        backends = dict.fromkeys(cell.labels["backend"] for cell in self.unsent.values())
        if len(backends) > 1:
            raise InputError(
                f"a sweep makes one submission, to one device of IBM's service, but it needs "
                f"{' and '.join(backends)}. Run it with one of them first, and then add the next"
            )

    def _read(self, path: Path) -> None:
        """Note which of the trials are in an earlier submission."""
        run = Record.load(path).runs[0]
        if run.scan is None or run.scan.purpose != "sweep" or run.remote is None:
            raise InputError(f"{path} is not the record of a sweep: move it out of that folder")
        held = [_identity(member.label, path) for member in run.scan.members]
        self._devices |= {key: run.remote.device for key, _ in held}
        if needed := {each: self.unsent.pop(each) for each in held if each in self.unsent}:
            self._sent[path] = needed

    def planned(self, keys: list[str]) -> Submission | None:
        """Return the submission of the unsent trials, or None if there are none.

        If upea chose a device for any of the sweep's cells, whose `keys` these are, it keeps that
        device. One table would otherwise mix devices under one name.
        """
        if not self.unsent:
            return None
        options, device = next(iter(self.unsent.values())).options, None
        if isinstance(options["backend"], str):
            entry = find_backend(options["backend"], options["backends_file"])
            if isinstance(entry, IbmEntry) and entry.device == "least_busy":
                device = next((self._devices[key] for key in keys if key in self._devices), None)
        path = None
        if self._directory is not None:
            paths = (self._directory / _FILE_NAME.format(n) for n in itertools.count(1))
            path = next(each for each in paths if not each.exists())
        return Submission(self.unsent, path, device)

    def submit(self, submission: Submission | None) -> pd.DataFrame:
        """Send all jobs that are not yet sent, and return a row for each record that is awaited."""
        for path, trials in self._sent.items():
            _resumed(path, trials, wait=False)
        if submission is not None:
            self._sent[submission.submit()] = self.unsent
        rows = [(str(path), len(trials)) for path, trials in self._sent.items()]
        return pd.DataFrame(rows, columns=["record", "trials"])

    def finish(self, submission: Submission | None, log: TrialLog) -> None:
        """Run the new submission, wait for the earlier ones, and add all their trials to the log.

        A trial that lacks shots would spoil its row of the table, so it is an error. That error is
        raised only when all other trials are in the log.
        """
        if submission is not None:
            submission.run()
            assert submission._given.out is not None
            self._sent[submission._given.out] = self.unsent
        for path, trials in self._sent.items():
            _score(_resumed(path, trials, wait=True), path, trials, log)
        for path, trials in self._sent.items():
            if unfinished := sum(each not in log.trials for each in trials):
                reason = next(filter(None, (job.message for job in Record.load(path).jobs)), "")
                raise ExecutionError(
                    f"{unfinished} trials lack some of their shots, since a job failed or was "
                    f"given up. {reason}\nTo submit that job again, run `upea collect {path} "
                    "--retry-failed`, and then the sweep. To submit those trials as a new run "
                    "instead, move that file out of the folder."
                )


def _identity(label: Label, path: Path) -> tuple[str, int]:
    """Return the key and the repeat of the trial that has this label in a record."""
    match label:
        case (_, int(repeat), str(key)):
            return key, repeat
    raise InputError(f"{path} is a damaged record: one of its labels is not that of a trial")


def _resumed(path: Path, trials: Trials, *, wait: bool) -> Record:
    options = next(iter(trials.values())).options
    return resumed(path, options["backend"], options["backends_file"], wait=wait)


def _score(record: Record, path: Path, trials: Trials, log: TrialLog) -> None:
    """Add to the log those of the trials that have all their shots in a submission's record."""
    members = {_identity(label, path): each for label, each in member_records(record).items()}
    for text in record.runs[0].warnings:
        warnings.warn(text, UpeaWarning, stacklevel=4)
    # Each trial gets a share of the whole bill, in proportion to its shots.
    billed = sum(job.billed_seconds or 0 for job in record.jobs)
    planned_shots = sum(int(member.settings.shots.sum()) for member in members.values())
    for (key, repeat), cell in track(trials.items(), "Scoring", len(trials)):
        member = members[key, repeat]
        if not member.missing_shots:
            seconds = billed * member.shots / planned_shots or None
            log.add([scored(cell, repeat, member, seconds)])
