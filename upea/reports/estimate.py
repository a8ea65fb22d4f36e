"""The result of an analysis."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from upea.inference.findings import Findings
from upea.reports.text import Summarised, summary_rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Estimate(Findings, Summarised):
    """A value with its uncertainty. docs/api.md describes each field."""

    @property
    def copies(self) -> pd.DataFrame | None:
        """Each copy's `qubits`, `value` and `stderr`, and whether it was `used`."""
        import pandas as pd

        return pd.DataFrame(list(self._copies)) if self._copies else None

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
            "copies": [each._asdict() for each in self._copies] or None,
            "cost": self.cost.model_dump(),
            "record": {
                **record.protocol.model_dump(),
                "shots": record.shots,
                "runs": [run.model_dump(exclude={"remote", "cost"}) for run in record.runs],
                "job_ids": [job.id for job in record.jobs],
            },
        }

    def summary(self) -> list[tuple[str, str]]:
        return summary_rows(self)
