"""`Resources`, a fault-tolerant budget with its table, its text and its plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upea.files import PathLike
from upea.reports.table_files import save_rows
from upea.reports.text import Summarised, counted
from upea.resources.methods import Row
from upea.resources.schedule import best_schedule

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The plot has this many overlaps, from the second number, or from a smaller overlap that was given.
_PLOTTED_OVERLAPS = 21
_LEAST_PLOTTED_OVERLAP = 0.01
# A source of error with a smaller share than this would print as 0.0%.
_LEAST_SHOWN_SHARE = 5e-4
# A larger slope would print as 1.000.
_MOST_SHOWN_SLOPE = 0.9995


@dataclass(frozen=True, repr=False)
class Resources(Summarised):
    """The cost of a ground energy within ±`error`. docs/resources.md describes each attribute."""

    error: float
    confidence: float
    overlap: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    # The budget of each method. The attributes describe the first.
    _rows: tuple[Row, ...]

    @property
    def method(self) -> str:
        """How the Hamiltonian is encoded."""
        return self._rows[0].method

    @property
    def one_norm(self) -> float:
        """λ, the factor by which the block encoding divides the Hamiltonian."""
        return self._rows[0].one_norm

    @property
    def steps(self) -> int:
        """The steps of the walk in one run."""
        return self._rows[0].steps

    @property
    def repeats(self) -> int:
        """The number of runs, of whose energies the least is reported."""
        return self._rows[0].repeats

    @property
    def total_steps(self) -> int:
        """The steps of all runs together."""
        return self._rows[0].total_steps

    @property
    def toffolis(self) -> int:
        """The Toffoli gates of all runs together."""
        return self._rows[0].toffolis

    @property
    def logical_qubits(self) -> int:
        """The qubits of one run, before error correction."""
        return self._rows[0].logical_qubits

    @property
    def kaiser_beta(self) -> float:
        """The shape of the Kaiser window in which the counting register starts."""
        return best_schedule(self.overlap, self.confidence).kaiser_beta

    @property
    def logical_counts(self) -> dict[str, int]:
        """One run's counts, as `LogicalCounts` in Microsoft's resource estimator takes them.

        Nearly every Toffoli gate is undone by one measurement.
        """
        toffolis = self.toffolis // self.repeats
        return {
            "numQubits": self.logical_qubits,
            "cczCount": toffolis,
            "measurementCount": toffolis,
        }

    @property
    def table(self) -> pd.DataFrame:
        """A row for each method, with its costs and the share of the error that each source has."""
        import pandas as pd

        return pd.DataFrame(list(self._rows))

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain data, with the table as a list of rows."""
        names = (
            *("error", "confidence", "overlap", "method", "one_norm", "kaiser_beta", "steps"),
            *("repeats", "total_steps", "toffolis", "logical_qubits", "logical_counts"),
            *("warnings", "notes"),
        )
        table = [row._asdict() for row in self._rows]
        return {name: getattr(self, name) for name in names} | {"table": table}

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table as .csv, or the whole result as .json."""
        save_rows(path, self.table, self.to_dict(), overwrite=overwrite)

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines that describe the budget, as (label, text)."""
        first, *others = self._rows
        goal = (
            f"the ground energy within ±{self.error:g} at {100 * self.confidence:.10g}% "
            f"confidence, from an overlap of at least {self.overlap:g}"
        )
        runs = f"{counted(self.repeats, 'run')} of {counted(self.steps, 'step')}"
        if self.repeats > 1:
            runs += ", of which the least energy counts"
        errors = {name: value for name, value in first._asdict().items() if name.endswith("_error")}
        shares = (
            f"{name.removesuffix('_error').replace('_', ' ')} {value / self.error:.1%}"
            for name, value in errors.items()
            if value > _LEAST_SHOWN_SHARE * self.error
        )
        lines = [
            ("goal", goal),
            ("method", f"{self.method}, with the one-norm {self.one_norm:.4g}"),
            ("runs", runs),
            ("window", f"Kaiser, with β = {self.kaiser_beta:g}"),
            ("Toffoli gates", f"{self.toffolis:.3g} in all, at {first.toffolis_per_step:,} a step"),
            ("logical qubits", f"{self.logical_qubits:,}"),
            ("shares of the error", ", ".join(shares)),
        ]
        if first.slope < _MOST_SHOWN_SLOPE:
            text = (
                f"{first.slope:.3f}: the steps are fewer by this factor, since a known state puts "
                "the ground level near the bottom of the walk's range"
            )
            lines.append(("slope", text))
        for row in others:
            cost = f"{row.toffolis:.3g} Toffoli gates on {row.logical_qubits:,} qubits"
            lines.append(
                ("compared", f"{row.method}: {cost}, with the one-norm {row.one_norm:.4g}")
            )
        return lines + [("note", text) for text in self.notes]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each method's Toffoli gates against the overlap, on `ax` or on a new figure."""
        from upea.reports import plots

        ax = ax or plots.new_panels()[0]
        least = min(self.overlap, _LEAST_PLOTTED_OVERLAP)
        overlaps = np.union1d(np.geomspace(least, 1, _PLOTTED_OVERLAPS), [self.overlap])
        efforts = np.array([best_schedule(x, self.confidence).effort for x in overlaps.tolist()])
        factors = efforts / best_schedule(self.overlap, self.confidence).effort
        colours = plots.BLUE, plots.SKY, plots.VERMILION, plots.ORANGE, plots.GREY
        for row, colour in zip(self._rows, colours, strict=False):
            ax.plot(overlaps, float(row.toffolis) * factors, color=colour, label=row.method)
        ax.plot(self.overlap, float(self.toffolis), "o", color=plots.BLACK, label="this budget")
        ax.set(xscale="log", yscale="log", ylabel="Toffoli gates in all runs")
        ax.set_xlabel("overlap: the start state's weight on the ground level")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8)
        return ax
