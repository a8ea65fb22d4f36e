"""What a survey found of a device, and its twin in a backends.yaml."""

from __future__ import annotations

import json
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, PathLike, read_text, sole_access, write_atomically
from upea.inference.survey import UNITS, Row
from upea.records.record import Record
from upea.records.schema import Chip
from upea.reports.text import Summarised, with_error, write_csv

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_WORST = 3
# A value with a larger error than this many times the typical one would only mislead a twin.
_TOO_UNCERTAIN = 100


@dataclass(frozen=True, repr=False)
class DeviceReport(Summarised):
    """A device's measured errors, place by place. docs/devices.md describes them."""

    record: Record
    warnings: tuple[str, ...]
    _rows: tuple[Row, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each quantity at each place."""
        import pandas as pd

        return pd.DataFrame(list(self._rows), columns=list(Row._fields))

    @property
    def skipped(self) -> tuple[str, ...]:
        """The dead places, and the quantities that the device lacks."""
        return self._chip.skipped

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw a map of the chip for each quantity."""
        from upea.reports.maps import draw_maps

        return draw_maps(self._rows, self._chip, figure)

    def to_dict(self) -> dict[str, Any]:
        """Return the table and what was skipped, as plain data."""
        return {
            "kind": "device",
            "backend": self.record.runs[0].backend,
            "confidence": self.record.analysis.confidence,
            "table": [row._asdict() for row in self._rows],
            "skipped": self.skipped,
            "warnings": self.warnings,
        }

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table as .csv or .json. The outcomes themselves are in `record`."""
        if (suffix := Path(path).suffix.lower()) == ".json":
            write_atomically(path, json.dumps(self.to_dict(), indent=1) + "\n", overwrite=overwrite)
        elif suffix == ".csv":
            table, joined = self.table, lambda parts: " ".join(map(str, parts))
            table = table.assign(
                qubits=table.qubits.map(joined), warnings=table.warnings.map(joined)
            )
            write_csv(table, path, overwrite=overwrite)
        else:
            raise InputError(f"cannot tell the format of {path}: end its name with .csv or .json")

    def save_model(self, path: PathLike, name: str, *, overwrite: bool = False) -> None:
        """Add the device's twin to a backends.yaml. `overwrite` replaces an entry of that name."""
        backend = self.record.runs[0].backend
        if self._chip.snapshot is None:
            raise InputError(f"a twin starts from a calibration snapshot, and {backend} has none")
        measured = {}
        for quantity, rows in self._by_quantity().items():
            limit = _TOO_UNCERTAIN * np.median([row.stderr for row in rows])
            measured[quantity] = [[*x.qubits, round(x.value, 5)] for x in rows if x.stderr < limit]
        entry = {
            "kind": "fake",
            "description": f"a twin of {backend}",
            "device": self._chip.snapshot,
        }
        add_entry(path, name, entry | {"measured": measured}, overwrite=overwrite)

    def summary(self) -> list[tuple[str, str]]:
        """Return each quantity's typical size and its worst places."""
        record = self.record
        lines = [("device", f"{record.runs[0].backend}, {record.shots:,} shots in all")]
        for quantity, rows in self._by_quantity().items():
            size, error = np.median([(abs(row.value), row.stderr) for row in rows], axis=0)
            warned = sum(bool(row.warnings) for row in rows)
            text = f"{len(rows)} place{'s' * (len(rows) > 1)}, median size {size:.3g}"
            text += f" and error {error:.2g} {UNITS[quantity]}"
            lines.append((quantity, text + f"; {warned} with warnings" * bool(warned)))
            # By the size that is proved, so that no mere uncertainty comes first.
            worst = sorted(rows, key=lambda row: min(-row.low, row.high))[:_WORST]
            texts = (f"{'-'.join(map(str, x.qubits))}: {with_error(*x[2:4])}" for x in worst)
            lines.append(("  largest", "; ".join(texts)))
        return lines + [("skipped", text) for text in self.skipped]

    @property
    def _chip(self) -> Chip:
        assert self.record.runs[0].chip is not None
        return self.record.runs[0].chip

    def _by_quantity(self) -> dict[str, list[Row]]:
        names = dict.fromkeys(row.quantity for row in self._rows)
        return {name: [row for row in self._rows if row.quantity == name] for name in names}


def add_entry(path: PathLike, name: str, entry: dict[str, Any], *, overwrite: bool) -> None:
    """Write the file only if it then holds just what it did, and this entry."""
    if not isinstance(name, str) or not name.strip():
        raise InputError("the entry needs a name")
    with sole_access(path) as target:
        is_new = not target.exists() or not target.stat().st_size
        text = "backends:\n" if is_new else read_text(target, MEBIBYTE)
        try:
            old, changed = yaml.safe_load(text)["backends"] or {}, _spliced(text, name, entry)
            is_whole = yaml.safe_load(changed) == {"backends": old | {name: entry}}
        except (yaml.YAMLError, TypeError, KeyError, ValueError, RecursionError):
            is_whole = False
        if not is_whole:
            raise InputError(f"cannot add to {path}: it must hold `backends:`, and entries below")
        if name in old and not overwrite:
            raise InputError(f"{path} already has {excerpt(name)}: use another name, or overwrite")
        write_atomically(target, changed)


def _spliced(text: str, name: str, entry: dict[str, Any]) -> str:
    root: Any = yaml.compose(text, yaml.SafeLoader)
    ((_, entries),) = root.value
    lines, keys = text.splitlines(), [key for key, _ in entries.value or ()]
    starts = [*(key.start_mark.line for key in keys), len(lines)]
    number = next((n for n, key in enumerate(keys) if key.value == name), len(keys))
    start, stop = starts[number], starts[min(number + 1, len(keys))]
    while stop > start and lines[stop - 1].lstrip()[:1] in ("", "#"):  # they head the next entry
        stop -= 1
    style: dict[str, Any] = {"default_flow_style": None, "sort_keys": False, "allow_unicode": True}
    new = yaml.safe_dump({name: entry}, **style)
    indent = " " * (keys[0].start_mark.column if keys else 2)
    return "\n".join([*lines[:start], textwrap.indent(new, indent).rstrip(), *lines[stop:], ""])
