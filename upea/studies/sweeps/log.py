"""The log of finished trials, from which a sweep resumes."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import filelock

from upea.errors import ExecutionError, InputError
from upea.files import read_text
from upea.records.record import MAX_RECORD_BYTES
from upea.records.schema import Cost
from upea.studies.sweeps.trials import TOTALS, Trial

TRIALS_VERSION = 2

_FIELDS = {"version", "cell", "repeat", "error", "covered", "warned", *Cost.model_fields, *TOTALS}


class TrialLog:
    """Finished trials by cell and repeat, each also a line of `file`."""

    def __init__(self, text: str = "", file: IO[str] | None = None) -> None:
        self._file = file
        self.trials: dict[tuple[str, int], Trial] = {}
        for line in text.split("\n"):
            try:
                trial = json.loads(line)
            except (ValueError, RecursionError):
                continue  # cut short by a kill, so it runs again
            if isinstance(trial, dict) and trial.get("version") == 1:  # it had no totals
                trial |= {"version": 2} | dict.fromkeys(TOTALS)
            if (
                not isinstance(trial, dict)
                or trial.get("version") != TRIALS_VERSION
                or trial.keys() != _FIELDS
            ):
                raise InputError("trials.jsonl was written by something else, or by a newer upea")
            self.trials[trial["cell"], trial["repeat"]] = trial

    def add(self, trials: Sequence[Trial]) -> None:
        """Keep trials, on disk at once."""
        self.trials |= {(trial["cell"], trial["repeat"]): trial for trial in trials}
        if self._file is not None:
            self._file.writelines(
                json.dumps({"version": TRIALS_VERSION, **t}) + "\n" for t in trials
            )
            self._file.flush()


@contextlib.contextmanager
def open_log(directory: Path | None) -> Iterator[TrialLog]:
    """Open a directory's log for this process alone, or with None a log in memory."""
    if directory is None:
        yield TrialLog()
        return
    path = directory / "trials.jsonl"
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(directory / ".lock", timeout=0))
            file = stack.enter_context(path.open("a", encoding="utf-8"))
        except filelock.Timeout:
            raise ExecutionError(f"Another sweep is writing to {directory}.") from None
        except OSError as error:
            raise InputError(f"cannot write in {directory}: {error.strerror}") from None
        text = read_text(path, MAX_RECORD_BYTES) if file.tell() > 1 else "\n"
        log = TrialLog(text, file)
        file.write("" if text.endswith("\n") else "\n")
        yield log
