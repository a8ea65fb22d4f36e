"""The table of a sweep: a row of statistics for each cell, and the file table.csv.

A cell is one combination of a problem, a method, a backend and a size, and a trial is one run of a
cell. A curve is the cells that differ only in their true value.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from upea.arrays import Floats
from upea.experiment import Experiment
from upea.files import write_atomically
from upea.inference.circle import to_phase
from upea.progress import notify
from upea.records.schema import Cost
from upea.reports.text import write_csv
from upea.studies.sweeps.bias import Measured, rms_bias_at_fixed_values, rms_bias_at_random_values
from upea.studies.sweeps.powers import powers_of
from upea.studies.sweeps.trial_log import TOTALS, Trial
from upea.studies.sweeps.trials import Cell


class PlannedCell(NamedTuple):
    """A cell, with what its table row needs to know of its circuits.

    Attributes:
        cell: The cell.
        powers: Whether the powers of U are "repeated", "supplied" or "computed".
        bins: The bins in a turn: 2^bits for a counting register, and otherwise the highest power.
        shots: The shots that one trial plans.
    """

    cell: Cell
    powers: str
    bins: int
    shots: int

    @classmethod
    def of(cls, cell: Cell, experiment: Experiment) -> "PlannedCell":
        """Describe a cell by the experiment of one of its trials."""
        plan = experiment.plan
        bins = plan.depth or 2**plan.protocol.bits
        return cls(cell, powers_of(experiment), bins, int(plan.settings.shots.sum()))


def tabulate(cells: Sequence[PlannedCell], trials: Sequence[list[Trial]]) -> pd.DataFrame:
    """Return a row for each cell, given each cell's trials in the order of their repeats."""
    # A combination that was listed twice has the same trials twice, and must count only once.
    errors_on_curve: dict[object, dict[float | None, Floats]] = defaultdict(dict)
    for (cell, *_), of_cell in zip(cells, trials, strict=True):
        errors_on_curve[_curve_of(cell)][cell.true_value] = _values(of_cell, "error")
    rms_bias_of_curve: dict[object, Measured] = {}
    rows = []
    for planned, of_cell in zip(cells, trials, strict=True):
        curve = _curve_of(planned.cell)
        if curve not in rms_bias_of_curve:
            rms_bias_of_curve[curve] = _rms_bias(planned, list(errors_on_curve[curve].values()))
        row = {**planned.cell.labels, **_statistics(of_cell)}
        row["rms_bias"], row["rms_bias_se"] = rms_bias_of_curve[curve]
        row["powers"] = planned.powers
        rows.append(row)
    return pd.DataFrame(rows)


def _curve_of(cell: Cell) -> tuple[object, ...]:
    """Return what a cell has in common with the other cells of its curve."""
    return tuple(value for name, value in cell.labels.items() if name != "true_value")


def _rms_bias(planned: PlannedCell, errors_on_curve: list[Floats]) -> Measured:
    """Return the rms bias over the true values of a cell's trials, or of its whole curve."""
    cell = planned.cell
    if not cell.draws_true_values:
        return rms_bias_at_fixed_values(errors_on_curve)
    errors = errors_on_curve[0]
    values = np.array([cell.given_value(repeat) for repeat in range(len(errors))])
    phases = to_phase(values) if cell.problem == "random_amplitude" else values
    return rms_bias_at_random_values(errors, phases, planned.bins)


def _values(trials: list[Trial], field: str) -> Floats:
    return np.array([trial[field] for trial in trials], dtype=float)


def _statistics(trials: list[Trial]) -> dict[str, float]:
    """Return the measured columns of a cell's row, each followed by its standard error.

    `coverage` is the share of trials whose interval held the true value, and `warned` the share
    that gave a warning. A column is NaN where the trials have no value for it.
    """
    errors = _values(trials, "error")
    row: dict[str, float] = {"repeats": len(trials)}
    row["bias"], row["bias_se"] = _mean_and_stderr(errors)
    row["mae"], row["mae_se"] = _mean_and_stderr(np.abs(errors))
    mean_square, mean_square_stderr = _mean_and_stderr(errors**2)
    rmse = math.sqrt(mean_square)
    row["rmse"] = rmse
    # By the delta method, the error of √x is the error of x divided by 2√x.
    row["rmse_se"] = mean_square_stderr / (2 * rmse) if rmse else 0.0
    row["coverage"], row["coverage_se"] = _share_and_stderr(_values(trials, "covered"))
    row["warned"], row["warned_se"] = _share_and_stderr(_values(trials, "warned"))
    for cost in (*Cost.model_fields, *TOTALS):
        row[cost], row[f"{cost}_se"] = _mean_and_stderr(_values(trials, cost))
    return row


def _mean_and_stderr(values: Floats) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / math.sqrt(len(values))


def _share_and_stderr(flags: Floats) -> tuple[float, float]:
    """Return the share of ones among zeros and ones, and Agresti and Coull's standard error.

    That error is the binomial one after adding two ones and two zeros to the data, so that it is
    not zero when all trials agree.
    """
    padded_count = len(flags) + 4
    padded_share = (flags.sum() + 2) / padded_count
    return flags.mean(), math.sqrt(padded_share * (1 - padded_share) / padded_count)


def save_table(table: pd.DataFrame, directory: Path) -> None:
    """Write table.csv. A table from before the column `powers` is kept as table_earlier.csv.

    Such a table may have rows that no sweep gives any longer, since their runs have changed.
    """
    path, earlier_path = directory / "table.csv", directory / "table_earlier.csv"
    if path.is_file() and not earlier_path.exists():
        content = path.read_bytes()
        if b"powers" not in content.partition(b"\n")[0]:
            write_atomically(earlier_path, content)
            notify(
                f"The table of an earlier upea was kept as {earlier_path}. Rival methods, and "
                "noisy runs whose powers of U were computed, now run differently. Their earlier "
                "trials stay in trials.jsonl, and are not used in the new table."
            )
    write_csv(table, path)
