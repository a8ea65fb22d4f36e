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
from upea.formatting import counted, with_error
from upea.inference.survey_table import MEANINGS, UNITS, SurveyRow, decay_rows, name_of
from upea.records.record import Record
from upea.records.schema import Chip
from upea.reports.backends_file import add_entry
from upea.reports.changes import Changes
from upea.reports.table_files import plain_rows, save_rows
from upea.reports.text import Summarised
from upea.reports.twin import left_out_warning, snapshot_of, twin_entry

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The summary names this many of the largest values of each quantity.
_LARGEST_SHOWN = 3


@dataclass(frozen=True, repr=False)
class DeviceReport(Summarised):
    """The measured errors of a device's qubits and couplers, which `characterize` returns.

    The values are in `table`. Printing the report shows the typical and the largest values.

    Attributes:
        record: This `Record` has the measured data. `analyze` turns it into this report again.
        warnings: These sentences concern the whole survey. The warnings about single values are in
            `table`.
    """

    record: Record
    warnings: tuple[str, ...]
    _rows: tuple[SurveyRow, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each quantity on each qubit or coupler.

        The column `quantity` is "detuning" or "zz", in kHz, or "sx", "cz" or "cz_local", in mrad.
        The row's `qubits` have the `value` with the standard error `stderr`, and with a confidence
        interval from `low` to `high`, all in `unit`. `warnings` concerns that row alone.

        After a time t, or t gates, noise has reduced the signal by the factor exp(-at - (bt)²). The
        column `decay` is the rate a, with the standard error `decay_stderr`, and `gaussian_decay`
        is the rate b. `stated_decay` is the rate a that the calibration data implies. These rates
        are in `decay_unit`.
        """
        import pandas as pd

        return pd.DataFrame(list(self._rows), columns=list(SurveyRow._fields))

    @property
    def skipped(self) -> tuple[str, ...]:
        """Texts that name the faulty qubits and couplers, and missing gates, that were skipped."""
        return self._chip.skipped

    @property
    def date(self) -> datetime | None:
        """When the survey ran, in UTC. It is None for a survey from a release that kept no date."""
        return self._chip.date

    def compare(self, other: DeviceReport) -> pd.DataFrame:
        """Return the change of each value since an earlier survey of the same device.

        Args:
            other: The report of the earlier survey.

        Returns:
            A DataFrame with a row for each `quantity` that both surveys measured on the same
            `qubits`. `change` is this survey's value, `after`, minus the other's, `before`. It has
            the standard error `stderr` and an interval from `low` to `high`, all in `unit`.
            `significant` says whether the change exceeds the statistical errors, allowing for the
            number of rows. `decay_ratio` is this survey's decay rate divided by the other's, with
            the standard error `decay_ratio_stderr`. `warnings` has those of both surveys' rows.

        Raises:
            InputError: If the surveys ran on different devices, or have no row in common.
        """
        return self._changes_since(other).table

    def plot(self, figure: Figure | None = None, *, since: DeviceReport | None = None) -> Figure:
        """Draw a map of the chip for each quantity, coloured by the measured values.

        Args:
            figure: The Matplotlib figure to draw on. By default, a new one is created.
            since: The report of an earlier survey. The maps then show the changes since that
                survey, and rings mark the significant ones.

        Returns:
            The figure.
        """
        if since is not None:
            return self._changes_since(since).plot(figure)
        from upea.reports.maps import MapValue, draw_maps
        from upea.reports.plots import literal

        values = [
            MapValue(row.quantity, row.qubits, row.value if row.is_known else math.nan, row.unit)
            for row in self._rows
        ]
        title = f"Errors measured on {literal(self.record.runs[0].backend)}"
        return draw_maps(values, self._chip, figure, title)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict with `kind`, `backend`, `date`, `confidence`, `skipped`, `warnings`, and `table`
            as a list of rows.
        """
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
        """Write `table` to a file. To save the raw counts, use `record.save`.

        Args:
            path: The file to write. Its name must end with .csv or .json, which chooses the format.
            overwrite: Whether to replace the file if it exists. Otherwise an existing file is an
                error.
        """
        save_rows(path, self.table, self.to_dict(), overwrite=overwrite)

    def save_model(self, path: PathLike, name: str, *, overwrite: bool = False) -> None:
        """Add a simulated twin of the device to a backends.yaml file.

        The twin is the device's calibration snapshot with the measured errors and decays. Values
        that the survey could not determine are left out, with a warning that names them.

        Args:
            path: The file, which is created if it does not exist. Its other entries are not
                changed.
            name: The twin's name, which the option `backend` then accepts.
            overwrite: Whether to replace an existing entry of that name.

        Raises:
            InputError: If qiskit-ibm-runtime has no calibration snapshot of the device, or if the
                name is taken and `overwrite` is false.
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
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs, with each quantity's typical size and its largest values.
        """
        record = self.record
        lines = [("device", f"{record.runs[0].backend}, {record.shots:,} shots in all")]
        if self.date is not None:
            lines.append(("date", f"{self.date:%Y-%m-%d %H:%M %Z}"))
        for quantity, rows in self._rows_by_quantity().items():
            lines.append((quantity, MEANINGS[quantity]))
            lines.append(("  typical", _describe_typical(rows, UNITS[quantity])))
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
        f"{counted(len(rows), 'value')}, median magnitude {magnitude:.3g} {unit}, median standard "
        f"error {stderr:.2g} {unit}"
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
        text += f", typically {np.median(ratios):.2g} times the rate from the calibration data"
    gaussian = [row.gaussian_decay for row in measured if row.gaussian_decay > 0]
    if gaussian and rows[0].quantity == "detuning":
        qubits = counted(len(gaussian), "qubit")
        text += (
            f"; the decay also has a Gaussian part on {qubits}, with a median T2* of "
            f"{1 / np.median(gaussian):,.0f} µs"
        )
    return text


def _describe_largest(rows: list[SurveyRow]) -> str:
    """Return the few values of one quantity that are largest in magnitude, with their qubits.

    They are ranked by how far their interval lies from 0, so that a value that is merely uncertain
    does not come first.
    """
    ranked = sorted(rows, key=lambda row: max(row.low, -row.high), reverse=True)
    return "; ".join(
        f"{name_of(row.qubits)}: {with_error(row.value, row.stderr)} {row.unit}"
        for row in ranked[:_LARGEST_SHOWN]
    )
