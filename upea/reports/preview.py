"""What a run would take and give."""

from __future__ import annotations

from dataclasses import dataclass

from upea.records.schema import Cost
from upea.reports.text import describe_cost, table


@dataclass(frozen=True, repr=False)
class Preview:
    """What a run would take and give. `qpu_seconds` and `jobs` are for IBM's service."""

    backend: str
    bits: int
    shots: int
    settings: int
    cost: Cost
    fidelity: float | None
    expected_stderr: float
    qpu_seconds: float | None
    jobs: int | None
    warnings: tuple[str, ...]
    total_calls: int = 0
    advice: str | None = None
    depth: int | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return table([*self.rows(), *(("warning", text) for text in self.warnings)])

    def rows(self) -> list[tuple[str, str]]:
        """Return the lines that say what a run would take, as (label, text)."""
        size = f"{self.bits} bits" if self.depth is None else f"depth {self.depth:,}"
        rows = [
            ("backend", self.backend),
            ("run", f"{size}, {self.shots} shots in {self.settings} settings"),
            ("calls of U in all", f"{self.total_calls:,}"),
            ("one shot", describe_cost(self.cost)),
            ("expected error", f"about {self.expected_stderr:.2g}"),
        ]
        if self.fidelity is not None:
            rows.append(("error-free shots", f"{self.fidelity:.1%}"))
        if self.qpu_seconds is not None:
            rows.append(("QPU time", f"at least {self.qpu_seconds:.1f} s, in {self.jobs} job(s)"))
        rows += [("note", text) for text in self.notes]
        if self.advice:
            rows.append(("advice", self.advice))
        return rows
