"""The result of an analysis."""

from __future__ import annotations

import html
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from upea.inference.findings import Findings
from upea.reports.text import summary_rows, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Estimate(Findings):
    """A value with its uncertainty. docs/api.md describes each field."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the outcomes, the fitted density and the interval."""
        from upea.reports.fits import draw

        return draw(self._fit.picture(self.value), self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data, with a summary in place of the record."""
        record = self.record
        return {
            "kind": self.kind,
            **{name: value for name, value in vars(self).items() if not name.startswith("_")},
            "components": [asdict(component) for component in self.components],
            "goodness": self.goodness and asdict(self.goodness),
            "cost": self.cost.model_dump(),
            "record": {
                **record.protocol.model_dump(),
                "shots": record.shots,
                "runs": [run.model_dump(exclude={"remote", "cost"}) for run in record.runs],
                "job_ids": [job.id for job in record.jobs],
            },
        }

    def __str__(self) -> str:
        return table([*summary_rows(self), *(("warning", text) for text in self.warnings)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [*summary_rows(self), *(("warning", text) for text in self.warnings)]
        cell = '<{0} style="text-align:left">{1}</{0}>'
        lines = [
            f"<tr>{cell.format('th', html.escape(name))}{cell.format('td', html.escape(text))}</tr>"
            for name, text in rows
        ]
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
