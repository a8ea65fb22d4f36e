"""The result and the dry run of a scan whose problems the command line read from files.

They differ from those of `estimate_many` in that they name each problem's file, and in that the
row of an energy has the lowest level that was found, and not the heaviest.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from upea.files import PathLike
from upea.formatting import counted
from upea.records.record import Record
from upea.records.schema import Label, Origin
from upea.reports.results import Estimate, Preview
from upea.reports.scans import LabelledResult, _Row
from upea.reports.table_files import plain_rows, save_rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_WHOLE = re.compile(r"[-+]?[0-9]{1,18}")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")


def numbers_of(files: Sequence[str]) -> list[Label] | None:
    """Return the number that each file is named by, as 0.74.fcidump is, or None if one is not."""
    paths = map(PurePath, files)
    names = [path.name if _DECIMAL.fullmatch(path.name) else path.stem for path in paths]
    if all(map(_WHOLE.fullmatch, names)):
        return [int(name) for name in names]
    if all(map(_DECIMAL.fullmatch, names)):
        return [float(name) for name in names]
    return None


def names_of(origin: Origin, labels: Sequence[Label]) -> list[str]:
    """Return what to call each problem in text: its file, or its column's heading and its label."""
    if origin.column is None:
        return list(origin.files)
    return [f"{origin.column} = {label}" for label in labels]


class FileScanResult(LabelledResult):
    """The estimates of a command that was given several files, or a table with a label column."""

    def __init__(
        self, record: Record, outcomes: Mapping[Label, Estimate | str], warnings: Sequence[str]
    ) -> None:
        scan = record.runs[-1].scan
        assert scan is not None and scan.origin is not None
        self._origin = scan.origin
        self._names = names_of(scan.origin, list(outcomes))
        super().__init__(record, outcomes, warnings)
        named = zip(self._names, self._rows, strict=True)
        own = (f"{name}: {text}" for name, row in named for text in row.warnings)
        self.warnings = (*warnings, *own)

    @property
    def table(self) -> pd.DataFrame:
        """The table of any scan, with the further column `file`."""
        return super().table.assign(file=self._origin.files)

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table as .csv or .json. An existing file is an error unless `overwrite`."""
        pairs = zip(plain_rows(self._rows), self._origin.files, strict=True)
        rows = [row | {"file": file} for row, file in pairs]
        save_rows(path, self.table, {"table": rows, "warnings": self.warnings}, overwrite=overwrite)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each value with its interval. Energies and gaps against a number form a curve."""
        from upea.reports.plots import BLUE, literal

        ax = super().plot(ax)
        rows, kind = self._plotted_rows, self._kind
        if kind != "phase" and all(isinstance(row.label, int | float) for row in rows):
            points = sorted((row.label, row.value) for row in rows if not math.isnan(row.value))
            ax.plot(*zip(*points, strict=True), color=BLUE, linewidth=1, zorder=1)
        ax.set_xlabel(literal(self._origin.column or "file"))
        if kind == "energy":
            ax.set_ylabel("lowest level (units of H)")
        return ax

    def to_dict(self) -> dict[str, Any]:
        """Return each problem's file and label with the fields of its estimate, as plain data."""
        content = super().to_dict()
        pairs = zip(self._origin.files, content["runs"], strict=True)
        return content | {"runs": [{"file": file, **run} for file, run in pairs]}

    def summary(self) -> list[tuple[str, str]]:
        """Return a line for each problem, followed by those about the run, as (label, text)."""
        lines, count = super().summary(), len(self)
        own = [(name, text) for name, (_, text) in zip(self._names, lines[:count], strict=True)]
        if any(_has_heavier_level(each) for each in self._outcomes.values()):
            lines.append(
                (
                    "note",
                    "Each line shows the lowest level, even where another level has a larger "
                    "weight.",
                )
            )
        return own + lines[count:]

    @property
    def _rows(self) -> list[_Row]:
        rows = []
        for label, outcome in self._outcomes.items():
            if isinstance(outcome, Estimate) and outcome.kind == "energy":
                level = min(outcome.components, key=lambda each: each.value)
                low, high = level.interval
                rows.append(_Row(label, level.value, level.stderr, low, high, outcome.warnings))
            else:
                rows.append(_Row.of(label, outcome))
        return rows

    @property
    def _plotted_rows(self) -> list[_Row]:
        """The rows, with each file's number or else its name without folder and suffix as label."""
        rows, files = self._rows, self._origin.files
        if self._origin.column is not None:
            return rows
        stems = [PurePath(file).stem for file in files]
        labels = numbers_of(files) or (stems if len(set(stems)) == len(set(files)) else files)
        return [row._replace(label=label) for row, label in zip(rows, labels, strict=True)]


def _has_heavier_level(outcome: Estimate | str) -> bool:
    """Return whether an energy's own value lies above its lowest level."""
    if isinstance(outcome, str) or outcome.kind != "energy":
        return False
    return any(level.value < outcome.value for level in outcome.components)


@dataclass(frozen=True, repr=False, kw_only=True)
class FileScanPreview(Preview):
    """The dry run of the whole submission, with that of each problem by its label in `members`."""

    origin: Origin
    members: Mapping[Label, Preview]

    def to_dict(self) -> dict[str, Any]:
        """Return the totals, and under `runs` each problem's own fields, as plain data.

        The problems share their jobs, so each is given a share of the QPU time by its shots.
        """
        totals = super().to_dict()
        del totals["origin"], totals["members"]
        all_shots = sum(member.shots for member in self.members.values())
        runs = []
        for file, (label, member) in zip(self.origin.files, self.members.items(), strict=True):
            seconds = self.qpu_seconds and self.qpu_seconds * member.shots / all_shots
            own = replace(member, qpu_seconds=seconds, jobs=self.jobs)
            runs.append({"file": file, "label": label, **own.to_dict()})
        return {"runs": runs, **totals}

    def summary(self) -> list[tuple[str, str]]:
        """Return each problem's lines under its name, and then the totals, as (label, text)."""
        lines = []
        heading = "file" if self.origin.column is None else "Hamiltonian"
        names = names_of(self.origin, list(self.members))
        for name, member in zip(names, self.members.values(), strict=True):
            notes = tuple(note for note in member.notes if note not in self.notes)
            # On a chip, the scan moves the problems away from the qubits that each would choose.
            lines += [(heading, name), *replace(member, notes=notes, places=()).summary()]
        total = (
            f"{counted(len(names), 'problem')}, {counted(self.shots, 'shot')} in "
            f"{counted(self.settings, 'setting')}"
        )
        shared = [line for line in super().summary() if line[0] in ("QPU time", "note")]
        return [*lines, ("in all", total), *shared]
