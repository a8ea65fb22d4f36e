"""`DeviceReport`, the result of a survey: a run of `characterize`, which measures a whole device.

The report has one row for each quantity on each qubit or coupler. The quantities are coherent
errors: "detuning" and "zz" in kHz, and "sx", "cz" and "cz_local" in mrad. A device's "twin" is a
simulated backend that combines its calibration snapshot with these measured errors and decays.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from upea.errors import InputError, UpeaWarning
from upea.files import PathLike
from upea.formatting import with_error
from upea.inference.survey_table import UNITS, SurveyRow, decay_rows, name_of
from upea.records.record import Record
from upea.records.schema import Chip
from upea.reports.backends_file import add_entry
from upea.reports.changes import Changes
from upea.reports.table_files import plain_rows, save_rows
from upea.reports.text import Summarised, counted
from upea.reports.twin import left_out_warning, snapshot_of, twin_entry

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The summary names this many of the largest values of each quantity.
_LARGEST_SHOWN = 3


@dataclass(frozen=True, repr=False)
class DeviceReport(Summarised):
    """The measured errors of a device's qubits and couplers. docs/devices.md describes them."""

    record: Record
    warnings: tuple[str, ...]
    _rows: tuple[SurveyRow, ...]

    @property
    def table(self) -> pd.DataFrame:
        """The measured values, with a row for each quantity on each qubit or coupler."""
        import pandas as pd

        return pd.DataFrame(list(self._rows), columns=list(SurveyRow._fields))

    @property
    def skipped(self) -> tuple[str, ...]:
        """What was not measured: faulty qubits and couplers, and quantities the device lacks."""
        return self._chip.skipped

    @property
    def date(self) -> datetime | None:
        """When the survey ran, in UTC. It is None for a survey from a release that kept no date."""
        return self._chip.date

    def compare(self, other: DeviceReport) -> pd.DataFrame:
        """Return the change of each value since `other`, an earlier survey of the same device.

        There is a row for each quantity that both surveys measured on the same qubits. Its `change`
        is this survey's value minus the other's. docs/devices.md describes the other columns.
        """
        return self._changes_since(other).table

    def plot(self, figure: Figure | None = None, *, since: DeviceReport | None = None) -> Figure:
        """Draw a map of the chip for each quantity, on `figure` or on a new one.

        With `since`, an earlier survey, the maps show the changes, and rings mark significant ones.
        """
        if since is not None:
            return self._changes_since(since).plot(figure)
        from upea.reports.maps import MapValue, draw_maps

        values = [
            MapValue(row.quantity, row.qubits, row.value if row.is_known else math.nan, row.unit)
            for row in self._rows
        ]
        return draw_maps(values, self._chip, figure)

    def to_dict(self) -> dict[str, Any]:
        """Return the table, what was skipped and the warnings, as plain data for JSON."""
        return {
            "kind": "device",
            "backend": self.record.runs[0].backend,
            "date": self.date and self.date.isoformat(),
            "confidence": self.record.analysis.confidence,
            "table": plain_rows(self._rows),
            "skipped": self.skipped,
            "warnings": self.warnings,
        }

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table as .csv or .json. To save the raw counts, use `record.save`."""
        save_rows(path, self.table, self.to_dict(), overwrite=overwrite)

    def save_model(self, path: PathLike, name: str, *, overwrite: bool = False) -> None:
        """Add a simulated twin of the device to a backends.yaml, as the backend `name`.

        The twin is the device's calibration snapshot with the measured errors and decays. Values
        that mean nothing are left out, with a warning that names them. `overwrite` replaces an
        existing entry of that name. The rest of the file keeps its bytes.
        """
        backend = self.record.runs[0].backend
        description = f"a twin of {backend}"
        if self.date is not None:
            description += f" on {self.date:%Y-%m-%d}"
        entry = twin_entry(self._rows, snapshot_of(self._chip.snapshot, backend), description)
        add_entry(path, name, entry, overwrite=overwrite)
        if text := left_out_warning(self._rows):
            warnings.warn(text, UpeaWarning, stacklevel=2)

    def summary(self) -> list[tuple[str, str]]:
        """Return (label, text) lines with each quantity's typical size and its largest values."""
        record = self.record
        lines = [("device", f"{record.runs[0].backend}, {record.shots:,} shots in all")]
        if self.date is not None:
            lines.append(("date", f"{self.date:%Y-%m-%d %H:%M %Z}"))
        for quantity, rows in self._rows_by_quantity().items():
            lines.append((quantity, _describe_typical(rows, UNITS[quantity])))
            lines.append(("  largest", _describe_largest(rows)))
            if decay := _describe_decay(rows):
                lines.append(("  decay", decay))
        return lines + [("skipped", text) for text in self.skipped]

    @property
    def _chip(self) -> Chip:
        """The record's description of the device and of what the survey measured on it."""
        assert self.record.runs[0].chip is not None
        return self.record.runs[0].chip

    def _changes_since(self, other: DeviceReport) -> Changes:
        """Return the changes since another survey, or refuse what cannot be compared with this."""
        if not isinstance(other, DeviceReport):
            raise InputError(
                f"a survey can be compared only with another DeviceReport, not a "
                f"{type(other).__name__}: open a saved survey with upea.analyze(path) first"
            )
        return Changes.between(other.record, other._rows, self.record, self._rows)

    def _rows_by_quantity(self) -> dict[str, list[SurveyRow]]:
        groups: dict[str, list[SurveyRow]] = {}
        for row in self._rows:
            groups.setdefault(row.quantity, []).append(row)
        return groups


def _describe_typical(rows: list[SurveyRow], unit: str) -> str:
    """Return one quantity's number of values, their median size and error, and how many warn."""
    magnitude = np.median([abs(row.value) for row in rows])
    stderr = np.median([row.stderr for row in rows])
    text = (
        f"{counted(len(rows), 'value')}, median magnitude {magnitude:.3g} {unit}, "
        f"median error {stderr:.2g} {unit}"
    )
    warned = sum(bool(row.warnings) for row in rows)
    if warned:
        text += f"; {warned} with warnings in the table"
    return text


def _describe_decay(rows: list[SurveyRow]) -> str:
    """Return one quantity's median decay rate beside the stated one, or "" if none was measured."""
    measured = list(decay_rows(rows).values())
    if not measured:
        return ""
    unit = measured[0].decay_unit.removeprefix("1/")
    text = f"median {np.median([row.decay for row in measured]):.2g} per {unit}"
    ratios = [row.decay / row.stated_decay for row in measured if row.stated_decay > 0]
    if ratios:
        text += f", typically {np.median(ratios):.2g} times the stated rate"
    gaussian = [row.gaussian_decay for row in measured if row.gaussian_decay > 0]
    if gaussian and rows[0].quantity == "detuning":
        qubits = counted(len(gaussian), "qubit")
        text += f"; also Gaussian on {qubits}, median T2* {1 / np.median(gaussian):.2g} µs"
    return text


def _describe_largest(rows: list[SurveyRow]) -> str:
    """Return the few values of one quantity that are largest in magnitude, with their qubits.

    They are ranked by how far their interval lies from 0, so that a value that is merely uncertain
    does not come first.
    """
    ranked = sorted(rows, key=lambda row: max(row.low, -row.high), reverse=True)
    return "; ".join(
        f"{name_of(row.qubits)}: {with_error(row.value, row.stderr)}"
        for row in ranked[:_LARGEST_SHOWN]
    )
