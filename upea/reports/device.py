"""`DeviceReport`, the result of a survey: a run of `characterize`, which measures a whole device.

The report has one row for each quantity on each qubit or coupler. The quantities are coherent
errors: "detuning" and "zz" in kHz, and "sx", "cz" and "cz_local" in mrad. A device's "twin" is a
simulated backend that combines its calibration snapshot with these measured errors.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from upea.errors import InputError
from upea.files import PathLike, write_atomically
from upea.formatting import with_error
from upea.inference.survey import UNITS, SurveyRow
from upea.records.record import Record
from upea.records.schema import Chip
from upea.reports.backends_file import add_entry
from upea.reports.text import Summarised, counted, write_csv

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The summary names this many of the largest values of each quantity.
_LARGEST_SHOWN = 3
# A twin leaves out a value whose standard error is this many times the quantity's median one. The
# factor is an empirical choice, meant to catch only values that had no usable signal.
_MAX_ERROR_RATIO = 100
# A twin's values are rounded to this many decimals of a kHz or a mrad, far below their errors.
_TWIN_DECIMALS = 5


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

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw a map of the chip for each quantity, on `figure` or on a new one."""
        from upea.reports.maps import draw_maps

        return draw_maps(self._rows, self._chip, figure)

    def to_dict(self) -> dict[str, Any]:
        """Return the table, what was skipped and the warnings, as plain data for JSON."""
        return {
            "kind": "device",
            "backend": self.record.runs[0].backend,
            "confidence": self.record.analysis.confidence,
            "table": [row._asdict() for row in self._rows],
            "skipped": self.skipped,
            "warnings": self.warnings,
        }

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table as .csv or .json. To save the raw counts, use `record.save`."""
        suffix = Path(path).suffix.lower()
        if suffix == ".json":
            write_atomically(path, json.dumps(self.to_dict(), indent=1) + "\n", overwrite=overwrite)
        elif suffix == ".csv":
            table = self.table
            table = table.assign(
                qubits=table.qubits.map(_space_separated),
                warnings=table.warnings.map(_space_separated),
            )
            write_csv(table, path, overwrite=overwrite)
        else:
            raise InputError(f"cannot tell the format of {path}: end its name with .csv or .json")

    def save_model(self, path: PathLike, name: str, *, overwrite: bool = False) -> None:
        """Add a simulated twin of the device to a backends.yaml, as the backend `name`.

        The twin is the device's calibration snapshot with the measured errors, except those that
        are far more uncertain than the rest. `overwrite` replaces an existing entry of that name.
        """
        backend = self.record.runs[0].backend
        if self._chip.snapshot is None:
            raise InputError(
                f"cannot save a model of {backend}, because a model builds on the device's "
                "calibration snapshot in qiskit-ibm-runtime, and there is none for this backend. "
                "Save the measured values with save_table (--table) instead"
            )
        measured = {}
        for quantity, rows in self._rows_by_quantity().items():
            max_stderr = _MAX_ERROR_RATIO * np.median([row.stderr for row in rows])
            measured[quantity] = [
                [*row.qubits, round(row.value, _TWIN_DECIMALS)]
                for row in rows
                if row.stderr < max_stderr
            ]
        entry = {
            "kind": "fake",
            "description": f"a twin of {backend}",
            "device": self._chip.snapshot,
            "measured": measured,
        }
        add_entry(path, name, entry, overwrite=overwrite)

    def summary(self) -> list[tuple[str, str]]:
        """Return (label, text) lines with each quantity's typical size and its largest values."""
        record = self.record
        lines = [("device", f"{record.runs[0].backend}, {record.shots:,} shots in all")]
        for quantity, rows in self._rows_by_quantity().items():
            lines.append((quantity, _describe_typical(rows, UNITS[quantity])))
            lines.append(("  largest", _describe_largest(rows)))
        return lines + [("skipped", text) for text in self.skipped]

    @property
    def _chip(self) -> Chip:
        """The record's description of the device and of what the survey measured on it."""
        assert self.record.runs[0].chip is not None
        return self.record.runs[0].chip

    def _rows_by_quantity(self) -> dict[str, list[SurveyRow]]:
        groups: dict[str, list[SurveyRow]] = {}
        for row in self._rows:
            groups.setdefault(row.quantity, []).append(row)
        return groups


def _space_separated(items: Iterable[object]) -> str:
    return " ".join(map(str, items))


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


def _describe_largest(rows: list[SurveyRow]) -> str:
    """Return the few values of one quantity that are largest in magnitude, with their qubits.

    They are ranked by how far their interval lies from 0, so that a value that is merely uncertain
    does not come first.
    """
    ranked = sorted(rows, key=lambda row: max(row.low, -row.high), reverse=True)
    texts = []
    for row in ranked[:_LARGEST_SHOWN]:
        noun = "qubit" if len(row.qubits) == 1 else "qubits"
        qubits = "-".join(map(str, row.qubits))
        texts.append(f"{noun} {qubits}: {with_error(row.value, row.stderr)}")
    return "; ".join(texts)
