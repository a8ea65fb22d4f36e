"""The result of a scan: an estimate for each of many problems, with a table and a plot."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, overload

import numpy as np

from upea.errors import InputError, excerpt
from upea.files import PathLike
from upea.formatting import UNITS, counted, interval_name, with_interval
from upea.inference.components import Component
from upea.records.record import Record
from upea.records.schema import Label
from upea.reports.results import Estimate
from upea.reports.table_files import plain_rows, save_rows
from upea.reports.text import Summarised

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# A warning that many problems share names only so many of them.
_MAX_NAMED = 5
# A plot's axis names at most so many of the problems.
_MAX_TICKS = 40
_MAX_TICK_LENGTH = 24
# A larger integer cannot be plotted.
_MAX_NUMBER = sys.float_info.max
# Two weights that differ by fewer standard errors than this count as equal.
_TIE_SIGMAS = 3
_TIED_LEVELS = (
    "Two levels (eigenvalues) have equal weights within their errors. The table and the plot show "
    "the lower one, while the estimate's own `value` is the other. Use an initial state closer to "
    "the level that you want."
)
_LOWER_LEVEL = (
    "The table and the plot show the dominant level (the eigenvalue with the largest weight), but "
    "another level lies below it. For the lower level, use the estimate's `lowest`."
)


def plain_label(label: object) -> Label:
    """Return a label as a record stores it: text, a finite number, or a tuple of those."""

    def plain(part: object) -> str | int | float:
        part = part.item() if isinstance(part, np.generic) else part
        if isinstance(part, os.PathLike):
            return str(part)
        if isinstance(part, str) or (isinstance(part, int | float) and abs(part) <= _MAX_NUMBER):
            return part
        raise InputError(
            f"{excerpt(label)} cannot label a problem: use text, finite numbers, or tuples of those"
        )

    return tuple(map(plain, label)) if isinstance(label, tuple) else plain(label)


def by_label(texts: Mapping[Label, Sequence[str]]) -> list[str]:
    """Return each distinct text once, preceded by the labels of the problems that it is about."""
    labels_by_text: dict[str, list[str]] = {}
    for label, own in texts.items():
        for text in own:
            labels_by_text.setdefault(text, []).append(str(label))
    lines = []
    for text, labels in labels_by_text.items():
        names = ", ".join(labels[:_MAX_NAMED])
        if len(labels) == len(texts) > 1:
            names = "every problem"
        elif len(labels) > _MAX_NAMED:
            names += f" and {len(labels) - _MAX_NAMED} more"
        lines.append(f"For {names}: {text}")
    return lines


class _Row(NamedTuple):
    """One row of the table. The numbers are NaN for a problem with no estimate."""

    label: Label
    value: float
    stderr: float
    low: float
    high: float
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, label: Label, outcome: Estimate | str) -> Self:
        """Return the row of an estimate's value, or of the reason why there is none.

        A curve of energies must not jump between two levels by chance. So if the outcomes cannot
        tell which level is the heaviest, the row has the lowest of those that may be.
        """
        if isinstance(outcome, str):
            return cls(label, math.nan, math.nan, math.nan, math.nan, (outcome,))
        shown = heaviest = outcome.components[0]
        warnings = outcome.warnings
        if outcome.kind == "energy":
            tied = [each for each in outcome.components if _may_outweigh(each, heaviest)]
            shown = min(tied, key=lambda level: level.value)
            lowest = min(level.value for level in outcome.components)
            if shown is not heaviest:
                warnings += (_TIED_LEVELS,)
            if lowest < shown.value:
                warnings += (_LOWER_LEVEL,)
        return cls(label, shown.value, shown.stderr, *shown.interval, warnings)


def _shortened(text: str) -> str:
    """Return a label that fits under an axis. Its end is kept, since that tells files apart."""
    return text if len(text) <= _MAX_TICK_LENGTH else "…" + text[1 - _MAX_TICK_LENGTH :]


def _may_outweigh(level: Component, heaviest: Component) -> bool:
    """Return whether a level's weight is within chance of the heaviest level's."""
    # What one level gains by chance the other loses, so their errors add up.
    error = (level.weight_stderr or 0) + (heaviest.weight_stderr or 0)
    return level is heaviest or heaviest.weight - level.weight < _TIE_SIGMAS * error


class ScanResult(Summarised):
    """The estimates of `estimate_many`, indexed as its problems were: by position or by label.

    If the problems were a list, the result is a sequence of `Estimate` objects. If they were a
    dict, it is a mapping from the same labels to the estimates.

    Attributes:
        record: This is the `Record` of the whole scan. Each estimate also has a record of its own.
        warnings: These are the warnings about the whole scan, followed by those of the single
            estimates with their labels.
    """

    _x_label = "label of the problem"

    def __init__(
        self, record: Record, outcomes: Mapping[Label, Estimate | str], warnings: Sequence[str]
    ) -> None:
        """`outcomes` has each problem's estimate, or else the reason why it has none."""
        self.record = record
        self._outcomes = dict(outcomes)
        own = {row.label: row.warnings for row in self._rows}
        self.warnings = (*warnings, *by_label(own))

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each problem.

        Its columns are the problem's `label`, the `value`, its standard error `stderr`, the ends
        `low` and `high` of its confidence interval, and its `warnings`. The numbers are NaN for a
        problem that has no estimate.
        """
        import pandas as pd

        return pd.DataFrame(self._rows)

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `table` to a file.

        Args:
            path: The file to write. Its name must end with .csv or .json, which chooses the format.
            overwrite: Whether to replace the file if it exists. Otherwise an existing file is an
                error.
        """
        content = {"table": plain_rows(self._rows), "warnings": self.warnings}
        save_rows(path, self.table, content, overwrite=overwrite)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each problem's value with its confidence interval.

        The labels are the x coordinates if all of them are numbers. Values with a warning are
        marked.

        Args:
            ax: The Matplotlib axes to draw on. By default, a new figure is created.

        Returns:
            The axes.
        """
        from upea.reports.plots import (
            BLUE,
            VERMILION,
            axis_label,
            legend_above,
            literal,
            new_panels,
        )

        ax = ax or new_panels()[0]
        rows = self._plotted_rows
        has_numbers = all(isinstance(row.label, int | float) for row in rows)
        positions = np.array([row.label for row in rows] if has_numbers else range(len(rows)))
        values, lows, highs = np.array([(row.value, row.low, row.high) for row in rows]).T
        has_warning = np.array([bool(row.warnings) for row in rows])
        plain = f"value and {self._interval_name}"
        styles = (
            (~has_warning, "o", BLUE, plain),
            (has_warning, "s", VERMILION, f"{plain}, with a warning"),
        )
        for chosen, marker, colour, name in styles:
            if chosen.any():
                bars = np.abs([values - lows, highs - values])[:, chosen]
                style: dict[str, Any] = {"fmt": marker, "color": colour, "markersize": 4}
                ax.errorbar(positions[chosen], values[chosen], bars, capsize=3, label=name, **style)
        if not has_numbers:
            step = math.ceil(len(rows) / _MAX_TICKS)
            names = [literal(_shortened(str(row.label))) for row in rows[::step]]
            ax.set_xticks(positions[::step], names, rotation=45, horizontalalignment="right")
        elif all(isinstance(row.label, int) for row in rows):
            ax.locator_params("x", integer=True)
        ax.set(xlabel=self._x_label, ylabel=axis_label(self._kind or "value"))
        legend_above(ax)
        return ax

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict with `warnings`, `job_ids` and `runs`. The list `runs` has each problem's `label`
            with all the fields of its estimate, or with an `error` if it has no estimate.
        """
        runs = [
            {"label": label, **(each.to_dict() if isinstance(each, Estimate) else {"error": each})}
            for label, each in self._outcomes.items()
        ]
        job_ids = [job.id for job in self.record.jobs]
        return {"runs": runs, "warnings": self.warnings, "job_ids": job_ids}

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs: one for each problem, and then those about the run.
        """
        lines = []
        for row in self._rows:
            text = "no estimate"
            if not math.isnan(row.value):
                text = with_interval(row.value, row.stderr, (row.low, row.high))
            lines.append((str(row.label), text))
        run = self.record.runs[-1]
        text = (
            f"{counted(len(lines), 'problem')}, {counted(self.record.shots, 'shot')} in all on "
            f"{run.backend}"
        )
        shown = f"each {self._kind or 'value'} ± one standard error, with its {self._interval_name}"
        if unit := UNITS.get(self._kind or ""):
            shown += f", in {unit}"
        return [*lines, ("shown", shown), ("run", text), *(("note", note) for note in run.notes)]

    def __len__(self) -> int:
        return len(self._outcomes)

    @property
    def _kind(self) -> str | None:
        """The kind that all the estimates share, if they share one."""
        kinds = {each.kind for each in self._outcomes.values() if isinstance(each, Estimate)}
        return kinds.pop() if len(kinds) == 1 else None

    @property
    def _interval_name(self) -> str:
        estimates = (each for each in self._outcomes.values() if isinstance(each, Estimate))
        return next((interval_name(each.confidence) for each in estimates), "interval")

    @property
    def _rows(self) -> list[_Row]:
        return [_Row.of(label, outcome) for label, outcome in self._outcomes.items()]

    @property
    def _plotted_rows(self) -> list[_Row]:
        return self._rows

    def _estimate(self, label: Label) -> Estimate:
        outcome = self._outcomes[label]
        if isinstance(outcome, str):
            raise InputError(f"For {label}: {outcome}")
        return outcome


class ListedResult(ScanResult, Sequence[Estimate]):
    """The result of a scan whose problems were given as a list."""

    _x_label = "position in the list of problems"

    @overload
    def __getitem__(self, index: int) -> Estimate: ...

    @overload
    def __getitem__(self, index: slice) -> list[Estimate]: ...

    def __getitem__(self, index: int | slice) -> Estimate | list[Estimate]:
        labels = list(self._outcomes)
        if isinstance(index, slice):
            return [self._estimate(label) for label in labels[index]]
        return self._estimate(labels[index])


class LabelledResult(ScanResult, Mapping[Any, Estimate]):
    """The result of a scan whose problems were given as a dict."""

    def __getitem__(self, label: object) -> Estimate:
        if label not in self:
            raise KeyError(label)
        return self._estimate(plain_label(label))

    def __contains__(self, label: object) -> bool:
        try:
            return plain_label(label) in self._outcomes
        except InputError:
            return False

    def __iter__(self) -> Iterator[Label]:
        return iter(self._outcomes)
