"""The log of a sweep's finished trials, from which an interrupted sweep resumes.

A trial is one run of one combination (a cell) of a sweep. The log is the file trials.jsonl, with
one JSON object on each line. A trial is identified by its cell's key, which is a hash, and by the
number of its repeat.
"""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import filelock

from upea.errors import ExecutionError, InputError
from upea.files import read_text
from upea.records.record import MAX_RECORD_BYTES
from upea.records.schema import Cost

Trial = dict[str, Any]

_FILE_NAME = "trials.jsonl"
# The version of a line's format.
TRIALS_VERSION = 2
# The fields for the cost of all a run's shots together. The fields of `Cost` are for one shot.
TOTALS = ("total_calls", "total_gates", "qpu_seconds")
_FIELDS = {"version", "cell", "repeat", "error", "covered", "warned", *Cost.model_fields, *TOTALS}


class TrialLog:
    """Finished trials, in the dict `trials` under (cell's key, repeat).

    It starts with the trials in `text`, and appends new ones to `file` if there is one.
    """

    def __init__(self, text: str = "", file: IO[str] | None = None) -> None:
        self._file = file
        self.trials: dict[tuple[str, int], Trial] = {}
        for line in text.split("\n"):
            try:
                content = json.loads(line)
            except (ValueError, RecursionError):
                continue  # the line is empty, or was cut short by a kill and its trial runs again
            trial = _in_current_format(content)
            self.trials[trial["cell"], trial["repeat"]] = trial

    def add(self, trials: Sequence[Trial]) -> None:
        """Add finished trials, and flush them to the file at once so that a kill loses none."""
        for trial in trials:
            self.trials[trial["cell"], trial["repeat"]] = trial
        if self._file is not None:
            lines = (json.dumps({"version": TRIALS_VERSION, **trial}) for trial in trials)
            self._file.writelines(line + "\n" for line in lines)
            self._file.flush()


def _in_current_format(content: object) -> Trial:
    """Return a parsed line as a trial of the current version. Raise `InputError` if it is none."""
    if isinstance(content, dict):
        trial = content
        if trial.get("version") == 1:  # version 2 added the totals
            trial = trial | {"version": 2} | dict.fromkeys(TOTALS)
        if trial.keys() == _FIELDS and trial["version"] == TRIALS_VERSION:
            return trial
    raise InputError(
        "trials.jsonl in the output folder was written by something else, or by a newer upea: "
        "choose another folder for `out`, or upgrade upea"
    )


def read_log(directory: Path | None) -> TrialLog:
    """Return the trials that a directory holds, if any, without creating or locking anything."""
    path = None if directory is None else directory / _FILE_NAME
    # One byte or less holds no trial.
    if path is None or not path.is_file() or path.stat().st_size <= 1:
        return TrialLog()
    return TrialLog(read_text(path, MAX_RECORD_BYTES))


@contextlib.contextmanager
def open_log(directory: Path | None) -> Iterator[TrialLog]:
    """Open the log in a directory, and lock out other sweeps for as long as it is open.

    With None for the directory, the log starts empty and is kept in memory only.
    """
    if directory is None:
        yield TrialLog()
        return
    path = directory / _FILE_NAME
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(directory / ".lock", timeout=0))
            file = stack.enter_context(path.open("a", encoding="utf-8"))
        except filelock.Timeout:
            raise ExecutionError(
                f"Another sweep is writing to {directory}. Wait until it has finished, or choose "
                "another folder for `out`."
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot write in {directory}: {error.strerror}. Choose a folder for `out` that "
                "you can write to"
            ) from None
        # A file opened for appending is positioned at its end. One byte or less holds no trial.
        has_content = file.tell() > 1
        text = read_text(path, MAX_RECORD_BYTES) if has_content else ""
        log = TrialLog(text, file)
        if has_content and not text.endswith("\n"):
            file.write("\n")  # end a line that was cut short, so that the next trial starts its own
        yield log
