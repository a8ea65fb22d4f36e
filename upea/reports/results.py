"""The results of an analysis and of a dry run."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from upea.inference.findings import Findings
from upea.records.schema import Cost
from upea.reports.text import Summarised, describe_cost, summary_rows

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


@dataclass(frozen=True, repr=False)
class Preview(Summarised):
    """What a run would take and give.

    `qpu_seconds` and `jobs` are for IBM's service, or for the real device that a model stands for.
    `places` has the physical qubits of each copy.
    """

    backend: str
    bits: int
    shots: int
    settings: int
    cost: Cost
    fidelity: float | None = None
    expected_stderr: float | None = None
    qpu_seconds: float | None = None
    jobs: int | None = None
    warnings: tuple[str, ...] = ()
    total_calls: int = 0
    advice: str | None = None
    depth: int | None = None
    notes: tuple[str, ...] = ()
    places: tuple[tuple[int, ...], ...] = ()
    t_count: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data."""
        return vars(self) | {"cost": self.cost.model_dump()}

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines that say what a run would take, as (label, text)."""
        size = f"{self.bits} bits" if self.depth is None else f"depth {self.depth:,}"
        rows = [
            ("backend", self.backend),
            ("run", f"{size}, {self.shots} shots in {self.settings} settings"),
        ]
        if self.total_calls:
            rows.append(("calls of U in all", f"{self.total_calls:,}"))
        rows.append(("one shot", describe_cost(self.cost)))
        if self.t_count is not None:
            rows.append(("T gates a shot", f"about {self.t_count:,}"))
        if self.expected_stderr is not None:  # a survey has one for each place
            rows.append(("expected error", f"about {self.expected_stderr:.2g}"))
        if self.places:
            name = "qubits" if len(self.places) == 1 else f"{len(self.places)} copies"
            rows.append((name, "; ".join(" ".join(map(str, each)) for each in self.places)))
        if self.fidelity is not None:
            rows.append(("error-free shots", f"{self.fidelity:.1%}"))
        if self.qpu_seconds is not None:
            rows.append(("QPU time", f"at least {self.qpu_seconds:.1f} s, in {self.jobs} job(s)"))
        rows += [("note", text) for text in self.notes]
        if self.advice:
            rows.append(("advice", self.advice))
        return rows
