"""`Resources`, a fault-tolerant budget with its table, its text and its plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upea.files import PathLike
from upea.formatting import counted
from upea.reports.table_files import save_rows
from upea.reports.text import Summarised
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
# The words for each of the table's columns of errors.
_ERROR_SOURCES = {
    "phase_estimation_error": "phase estimation",
    "input_error": "digits of the input",
    "truncation_error": "truncated factorisation",
    "coefficient_error": "rounded coefficients",
    "rotation_error": "rounded rotation angles",
    "trotter_error": "Trotter steps",
}


@dataclass(frozen=True, repr=False)
class Resources(Summarised):
    """The cost of a ground energy on a fault-tolerant machine, from `estimate_resources`.

    The protocol is to run phase estimation of a quantum walk `repeats` times, and to report the
    lowest energy. `table` compares several methods, and the other properties describe its first
    row.

    Attributes:
        error: This is the largest error of the energy that the budget allows, in the units of the
            Hamiltonian.
        confidence: This is the probability that the energy is within `error` of the ground level.
        overlap: This is the smallest weight (squared overlap) of the initial state on the ground
            level for which the budget is valid.
        warnings: These sentences say what to know about the input before relying on the budget.
        notes: These sentences give further facts about the methods.
    """

    error: float
    confidence: float
    overlap: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    # The budget of each method. The attributes describe the first.
    _rows: tuple[Row, ...]

    @property
    def method(self) -> str:
        """The Hamiltonian's encoding, which is its double factorisation, or a Pauli sum."""
        return self._rows[0].method

    @property
    def one_norm(self) -> float:
        """The one-norm λ, by which the block encoding divides the Hamiltonian."""
        return self._rows[0].one_norm

    @property
    def steps(self) -> int:
        """The number of steps of the quantum walk in one run."""
        return self._rows[0].steps

    @property
    def repeats(self) -> int:
        """The number of runs. The lowest of their energies is the result."""
        return self._rows[0].repeats

    @property
    def total_steps(self) -> int:
        """The number of steps in all runs together, which is `steps` times `repeats`."""
        return self._rows[0].total_steps

    @property
    def toffolis(self) -> int:
        """The number of Toffoli gates in all runs together."""
        return self._rows[0].toffolis

    @property
    def logical_qubits(self) -> int:
        """The number of qubits in one run, before error correction."""
        return self._rows[0].logical_qubits

    @property
    def kaiser_beta(self) -> float:
        """The shape parameter β of the Kaiser window in which the counting register starts."""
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
        """A DataFrame with a row for each method.

        The columns `method`, `one_norm`, `steps`, `repeats`, `total_steps`, `toffolis` and
        `logical_qubits` mean the same as the properties, and `toffolis_per_step` is the cost of a
        step. A phase φ gives the energy `centre` + λ·cos 2πφ, and `slope` is the bound on sin 2πφ
        that the budget uses.

        The other columns divide `error` among its sources. `phase_estimation_error` is for the
        width of the window, `input_error` for the digits of the input, `truncation_error` for the
        terms that the factorisation drops, and `trotter_error` for Trotter steps.
        `coefficient_error` and `rotation_error` are for rounding to `coefficient_bits` and
        `rotation_bits`.
        """
        import pandas as pd

        return pd.DataFrame(list(self._rows))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict of the attributes and the properties, with `table` as a list of rows.
        """
        names = (
            *("error", "confidence", "overlap", "method", "one_norm", "kaiser_beta", "steps"),
            *("repeats", "total_steps", "toffolis", "logical_qubits", "logical_counts"),
            *("warnings", "notes"),
        )
        table = [row._asdict() for row in self._rows]
        return {name: getattr(self, name) for name in names} | {"table": table}

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `table` as CSV, or the whole result as JSON.

        Args:
            path: The file to write. Its name must end with .csv or .json, which chooses the format.
            overwrite: Whether to replace the file if it exists. Otherwise an existing file is an
                error.
        """
        save_rows(path, self.table, self.to_dict(), overwrite=overwrite)

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs.
        """
        first, *others = self._rows
        goal = (
            f"the ground energy within ±{self.error:g} (in units of H) at "
            f"{100 * self.confidence:.10g}% confidence, from an overlap of at least "
            f"{self.overlap:g}"
        )
        runs = (
            f"{counted(self.repeats, 'run')} of {counted(self.steps, 'step')} of the quantum walk"
        )
        if self.repeats > 1:
            runs += "; the lowest of their energies is the result"
        errors = {name: value for name, value in first._asdict().items() if name.endswith("_error")}
        shares = (
            f"{_ERROR_SOURCES[name]} {value / self.error:.1%}"
            for name, value in errors.items()
            if value > _LEAST_SHOWN_SHARE * self.error
        )
        lines = [
            ("goal", goal),
            ("method", f"{self.method}, with the one-norm {self.one_norm:.4g}"),
            ("runs", runs),
            ("window", f"Kaiser, with β = {self.kaiser_beta:g}"),
            (
                "Toffoli gates",
                f"{self.toffolis:.3g} in all, at {first.toffolis_per_step:,} per step",
            ),
            ("logical qubits", f"{self.logical_qubits:,}"),
            ("shares of the error", ", ".join(shares)),
        ]
        if first.slope < _MOST_SHOWN_SLOPE:
            text = (
                f"{first.slope:.3f}, a factor that reduces the number of steps. The mean-field "
                "energy shows that the ground level is low in the walk's range of energies, where "
                "an error in the phase changes the energy less."
            )
            lines.append(("slope", text))
        for row in others:
            cost = f"{row.toffolis:.3g} Toffoli gates on {row.logical_qubits:,} qubits"
            lines.append(
                ("other method", f"{row.method}: {cost}, with the one-norm {row.one_norm:.4g}")
            )
        return lines + [("note", text) for text in self.notes]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each method's number of Toffoli gates against the overlap of the initial state.

        Args:
            ax: The Matplotlib axes to draw on. By default, a new figure is created.

        Returns:
            The axes.
        """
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
        ax.set_xlabel("overlap: the initial state's weight on the ground level")
        plots.legend_above(ax, columns=3)
        return ax
