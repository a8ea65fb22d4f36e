"""The dry run of a sweep: what it has yet to run on each backend, and what that would cost.

A cell is one combination of a problem, a method, a backend and a size, and a trial is one run of a
cell. A submission is all of a backend's missing trials, sent to IBM's service together.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from upea.errors import InputError
from upea.execution.simulators.device import DeviceRunner
from upea.studies.sweeps.submissions import Submission, Trials
from upea.studies.sweeps.table import PlannedCell

_COLUMNS = ["backend", "trials", "shots", "jobs", "qpu_seconds", "warnings"]


def cost_table(
    planned: Mapping[str, PlannedCell], missing: Trials, submission: Submission | None
) -> pd.DataFrame:
    """Return a row for each backend, with the trials and shots to run and their QPU time.

    `planned` has the sweep's cells by their keys, and `missing` the trials that have been neither
    run nor submitted. `submission` holds those of them that are for IBM's service.
    """
    trials_by_backend: dict[str, dict[tuple[str, int], Any]] = defaultdict(dict)
    for identity, cell in missing.items():
        trials_by_backend[cell.labels["backend"]][identity] = cell
    rows = []
    for backend in dict.fromkeys(each.cell.labels["backend"] for each in planned.values()):
        trials = trials_by_backend[backend]
        shots = sum(planned[key].shots for key, _ in trials)
        row = {"backend": backend, "trials": len(trials), "shots": shots, "warnings": ()}
        if trials:
            row |= _price(trials, submission)
        rows.append(row)
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"jobs": "Int64", "qpu_seconds": float})


def _price(trials: Trials, submission: Submission | None) -> dict[str, Any]:
    """Return the columns that price one backend's trials, if IBM's service could run them.

    A device model is priced as if all its trials were one submission to the real device.
    """
    first = next(iter(trials.values()))
    if first.is_remote:
        assert submission is not None
        preview = submission.preview()
    elif isinstance(first.runner, DeviceRunner):
        try:
            preview = Submission(trials).preview()
        except InputError as refusal:  # it is no obstacle to a simulation
            return {"warnings": (f"On a real device, this would be refused: {refusal}",)}
    else:
        return {}
    return {
        "shots": preview.shots,
        "jobs": preview.jobs,
        "qpu_seconds": preview.qpu_seconds,
        "warnings": preview.warnings,
    }
