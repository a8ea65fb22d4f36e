"""What changed between two surveys of one device. A survey is a run of `characterize`.

The two surveys are independent, so the standard errors of their values add in quadrature. A chip
has hundreds of values, of which 1 in 20 would leave a 95% interval by chance. So a change counts as
*significant* only if it passes Bonferroni's test, which bounds the chance of any false one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from upea.errors import InputError
from upea.files import PathLike
from upea.formatting import counted, with_error
from upea.inference.goodness import normal_half_width
from upea.inference.survey_table import SurveyRow, name_of, shortened_list
from upea.records.record import Record
from upea.records.schema import Chip
from upea.reports.table_files import plain_rows, save_rows
from upea.reports.text import Summarised

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MRAD_PER_TURN = 2e3 * math.pi


class Change(NamedTuple):
    """The later value of one quantity minus the earlier, with its interval, in `unit`.

    `decay_ratio` is the later decay rate over the earlier one.
    """

    quantity: str
    qubits: tuple[int, ...]
    change: float
    stderr: float
    low: float
    high: float
    unit: str
    significant: bool
    before: float
    after: float
    decay_ratio: float
    decay_ratio_stderr: float
    warnings: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Changes(Summarised):
    """The changes from the survey with the record `earlier` to that with the record `later`."""

    earlier: Record
    later: Record
    rows: tuple[Change, ...]
    warnings: tuple[str, ...] = ()

    @classmethod
    def between(
        cls,
        earlier: Record,
        earlier_rows: Sequence[SurveyRow],
        later: Record,
        later_rows: Sequence[SurveyRow],
    ) -> Self:
        """Compare the rows that both surveys have, at the later survey's confidence."""
        if _chip(earlier).differs_from(_chip(later).snapshot, _chip(later).couplers):
            raise InputError(
                f"these surveys ran on different devices, {earlier.runs[0].backend} and "
                f"{later.runs[0].backend}, so their qubits do not correspond. Compare two surveys "
                "of one device"
            )
        before = {(row.quantity, row.qubits): row for row in earlier_rows}
        pairs = [
            (before[row.quantity, row.qubits], row)
            for row in later_rows
            if (row.quantity, row.qubits) in before
        ]
        if not pairs:
            raise InputError(
                "these surveys have no quantity on the same qubits, so there is nothing to "
                "compare. Survey the same qubits and quantities both times"
            )
        confidence = later.analysis.confidence
        earlier_z = normal_half_width(earlier.analysis.confidence)
        z = normal_half_width(confidence)
        significant_z = normal_half_width(1 - (1 - confidence) / len(pairs))
        rows = tuple(_change(old, new, earlier_z, z, significant_z) for old, new in pairs)
        return cls(earlier, later, rows)

    @property
    def table(self) -> pd.DataFrame:
        """The changes, with a row for each quantity on each qubit or coupler."""
        import pandas as pd

        return pd.DataFrame(list(self.rows), columns=list(Change._fields))

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw a map of the changes of each quantity, with a ring around each significant one."""
        from upea.reports.maps import MapValue, draw_maps

        values = [
            MapValue(row.quantity, row.qubits, row.change, row.unit, row.significant)
            for row in self.rows
        ]
        title = (
            f"Changes from {_describe_date(self.earlier)} to {_describe_date(self.later)}. "
            "Rings mark significant ones."
        )
        return draw_maps(values, _chip(self.later), figure, title)

    def to_dict(self) -> dict[str, Any]:
        """Return the two dates and the table, as plain data for JSON."""
        earlier_date, later_date = _chip(self.earlier).date, _chip(self.later).date
        return {
            "kind": "changes",
            "earlier": earlier_date and earlier_date.isoformat(),
            "later": later_date and later_date.isoformat(),
            "confidence": self.later.analysis.confidence,
            "table": plain_rows(self.rows),
        }

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table as .csv or .json."""
        save_rows(path, self.table, self.to_dict(), overwrite=overwrite)

    def summary(self) -> list[tuple[str, str]]:
        """Return (label, text) lines with each quantity's significant changes, largest first."""
        lines = [
            (label, f"{record.runs[0].backend}, {_describe_date(record)}")
            for label, record in (("from", self.earlier), ("to", self.later))
        ]
        for quantity in dict.fromkeys(row.quantity for row in self.rows):
            rows = [row for row in self.rows if row.quantity == quantity]
            changed = [row for row in rows if row.significant]
            changed.sort(key=lambda row: -abs(row.change))
            text = f"{len(changed)} of {counted(len(rows), 'value')} changed significantly"
            if changed:
                sizes = [
                    f"{name_of(x.qubits)} by {with_error(x.change, x.stderr)}" for x in changed
                ]
                text += f", in {rows[0].unit}: {shortened_list(sizes)}"
            if unknown := sum(math.isnan(row.change) for row in rows):
                text += f"; {unknown} unknown in one of the surveys"
            lines.append((quantity, text))
        if any(row.significant for row in self.rows):
            lines.append(("note", "Each ± is one standard error."))
        return lines


def _change(old: SurveyRow, new: SurveyRow, old_z: float, z: float, significant_z: float) -> Change:
    """Return the change between two rows. It is NaN unless both values are known.

    `old_z` and `z` are the normal quantiles of the two rows' intervals. Whatever an interval has
    beyond so many standard errors allows for a systematic error, and is added to the change's.
    """
    change = new.value - old.value if old.is_known and new.is_known else math.nan
    if new.unit == "mrad":
        change = math.remainder(change, _MRAD_PER_TURN)
    stderr = math.hypot(old.stderr, new.stderr)
    allowance = max(0.0, old.high - old.value - old_z * old.stderr)
    allowance += max(0.0, new.high - new.value - z * new.stderr)
    half_width = z * stderr + allowance
    decay_ratio = new.decay / old.decay
    relative_error = math.hypot(new.decay_stderr / new.decay, old.decay_stderr / old.decay)
    return Change(
        quantity=new.quantity,
        qubits=new.qubits,
        change=change,
        stderr=stderr,
        low=change - half_width,
        high=change + half_width,
        unit=new.unit,
        significant=abs(change) > significant_z * stderr + allowance,
        before=old.value,
        after=new.value,
        decay_ratio=decay_ratio,
        decay_ratio_stderr=decay_ratio * relative_error,
        warnings=tuple(dict.fromkeys(old.warnings + new.warnings)),
    )


def _chip(record: Record) -> Chip:
    """Return a survey's description of its device."""
    chip = record.runs[0].chip
    assert chip is not None
    return chip


def _describe_date(record: Record) -> str:
    date = _chip(record).date
    return "an unknown date" if date is None else f"{date:%Y-%m-%d %H:%M %Z}"
