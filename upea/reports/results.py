"""`Estimate`, the result of an analysis, and `Preview`, the result of a dry run.

A run uses either a counting register of some `bits`, or a "ladder": a series of circuits that each
apply one power of U, up to its `depth`. A "setting" is one circuit with its parameters bound.
"Copies" are instances of the circuit that run side by side on different qubits.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from upea.inference.findings import EstimateBase
from upea.records.schema import Cost
from upea.reports.text import Summarised, describe_cost, summary_rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Estimate(EstimateBase, Summarised):
    """A value with its uncertainty. docs/api.md describes each field."""

    @property
    def copies(self) -> pd.DataFrame | None:
        """A table of each copy's `qubits`, `value`, `stderr` and `used`, or None without copies."""
        import pandas as pd

        return pd.DataFrame(list(self._copies)) if self._copies else None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the data, the fitted model and the interval, on `ax` or on a new figure."""
        from upea.reports.fits import draw

        return draw(self._fit.picture(self.value), self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data for JSON. The record is summarised, without counts."""
        record = self.record
        public_fields = {
            name: value for name, value in vars(self).items() if not name.startswith("_")
        }
        return {
            "kind": self.kind,
            **public_fields,
            # These replace the fields that are not plain data.
            "components": [asdict(component) for component in self.components],
            "goodness": None if self.goodness is None else asdict(self.goodness),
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
        """Return the lines that describe the estimate, as (label, text)."""
        return summary_rows(self)


@dataclass(frozen=True, repr=False)
class Preview(Summarised):
    """The predicted cost and error of a run, which a dry run gives without running anything.

    A field is None or empty where it does not apply or is not known.

    Attributes:
        backend: The backend's name.
        bits: The size of the counting register.
        shots: The total number of shots.
        settings: The number of settings that share those shots.
        cost: The qubits, gates and calls of U in one shot.
        fidelity: The probability of an error-free shot, from the backend's stated error rates.
        expected_stderr: The predicted error of the value, in the value's units.
        qpu_seconds: An estimate of the QPU time, on IBM's service or on the real device that a
            simulated backend models.
        jobs: The number of jobs that the run would need there.
        warnings: What to know before starting the run.
        total_calls: The calls of U in all shots together.
        advice: A suggestion of another form of circuit that would do better.
        depth: A ladder's highest power.
        notes: Further facts about the run, which are no cause for concern.
        places: The physical qubits of each copy.
        t_count: The estimated number of T gates in one shot.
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
            rows.append(("T gates per shot", f"about {self.t_count:,}"))
        if self.expected_stderr is not None:  # a device survey has no single error
            rows.append(("expected error", f"about {self.expected_stderr:.2g}"))
        if self.places:
            label = "qubits" if len(self.places) == 1 else f"{len(self.places)} copies"
            rows.append((label, "; ".join(" ".join(map(str, qubits)) for qubits in self.places)))
        if self.fidelity is not None:
            rows.append(("error-free shots", f"{self.fidelity:.1%}"))
        if self.qpu_seconds is not None:
            rows.append(("QPU time", f"about {self.qpu_seconds:.1f} s, in {self.jobs} job(s)"))
        rows += [("note", text) for text in self.notes]
        if self.advice:
            rows.append(("advice", self.advice))
        return rows
