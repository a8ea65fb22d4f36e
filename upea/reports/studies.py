"""The results of the records that studies write: the paper on a device, and a sweep's trials.

A *point* of one of the paper's figures is one run at a known phase or marked fraction m. MAE is the
mean absolute error, and MLE is the maximum-likelihood estimate.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from upea.arrays import Floats
from upea.errors import InputError
from upea.files import PathLike, make_directory
from upea.formatting import counted
from upea.inference.paper import distributions
from upea.inference.paper.comparison import (
    CIRCULAR,
    COUNTING,
    ONE_SHOT,
    SIXTEEN_SHOTS,
    Curve,
    claims_of,
    pea_circular_bias,
    points_of,
)
from upea.records.record import Record
from upea.records.schema import Label
from upea.reports.table_files import plain_rows, save_rows
from upea.reports.text import Summarised, describe_cost, write_csv

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The phases cover so many periods of PEA's bias, as in the paper's figure 5.
PERIODS = 2
PAPER_TERMS = (
    "PEA is textbook phase estimation, UPEA is the paper's unbiased version, and UQCA is counting "
    "by UPEA. T is the number of the register's outcomes, R the number of shots, and m the marked "
    "fraction. MLE is the maximum-likelihood estimate, and MAE the mean absolute error."
)


class _Layout(NamedTuple):
    """A figure's title, the label of its x axes, the unit of its y axes, and its panels."""

    title: str
    x_label: str
    unit: str
    quantities: tuple[str, ...] = ("bias", "MAE")


_LAYOUTS = {
    ONE_SHOT: _Layout("Figure 4: one shot", "phase φ (turns)", "turns", ("bias", CIRCULAR, "MAE")),
    SIXTEEN_SHOTS: _Layout(
        "Figure 5: maximum likelihood from 16 shots", "phase φ (turns)", "turns"
    ),
    COUNTING: _Layout("Figure 7: counting, one shot", "marked fraction m = M/N", "fraction of N"),
}
# These are choices of appearance.
_INCHES_WIDE = 11.0
_INCHES_PER_ROW = 2.9
_INCHES_FOR_TEXT = 0.9
_CURVE_POINTS = 513
_MAX_X_TICKS = 6


class _StudyReport(Summarised):
    """The result of a study's record. `upea collect` offers every result the same outputs."""

    def save_model(self, *_: object, **__: object) -> NoReturn:
        """Refuse, since only a survey measures the errors that a device model needs."""
        raise InputError(
            "--save-model needs the record of a survey from `upea characterize`, but this is the "
            "record of a study: leave it out"
        )


class PaperReport(_StudyReport):
    """The paper's comparison of PEA and UPEA, as `PaperOnDevice` measured it on one backend.

    Printing it shows the verdict on each claim, and what ran.

    Attributes:
        record: This `Record` has the measured data of all the points.
        warnings: These sentences say what to know before relying on the figures.
    """

    def __init__(
        self, record: Record, members: Mapping[Label, Record], warnings: Sequence[str]
    ) -> None:
        """`members` has the record of each point."""
        self.record = record
        self._members = members
        self._first = next(iter(members.values()))
        self._points = points_of(members)
        self._claims = claims_of(self._points, self._first.bits)
        stored = (text for each in members.values() for run in each.runs for text in run.warnings)
        self.warnings = tuple(dict.fromkeys([*warnings, *stored]))

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each point of the figures.

        Its columns are the `figure`, the `method`, the `quantity`, the true phase or marked
        fraction `x`, and the measured `value` with its standard error `stderr`.
        """
        import pandas as pd

        return pd.DataFrame(self._points)

    @property
    def claims(self) -> pd.DataFrame:
        """A DataFrame with a row for each `claim`, with its `verdict` and what was `measured`."""
        import pandas as pd

        return pd.DataFrame(self._claims, columns=["claim", "verdict", "measured"])

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `table` to a file.

        Args:
            path: The file to write. Its name must end with .csv or .json, which chooses the format.
            overwrite: Whether to replace the file if it exists. Otherwise an existing file is an
                error.
        """
        save_rows(path, self.table, self.to_dict(), overwrite=overwrite)

    def save(self, folder: PathLike) -> None:
        """Write device_figures.png, device_points.csv and device_claims.csv into a folder.

        Args:
            folder: The folder, which is created if necessary. Files of those names are replaced.
        """
        from matplotlib.figure import Figure

        from upea.reports.plots import save_figure

        directory = make_directory(folder)
        write_csv(self.table, directory / "device_points.csv")
        write_csv(self.claims, directory / "device_claims.csv")
        save_figure(self.plot(Figure()), directory / "device_figures.png")

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw each of the paper's figures as a row of panels, beside the noiseless theory.

        Args:
            figure: The Matplotlib figure to draw on. By default, a new one is created.

        Returns:
            The figure.
        """
        from upea.reports.plots import literal, paper_axis_label

        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        names = sorted({point.figure for point in self._points}) or [ONE_SHOT]
        figure.set_size_inches(_INCHES_WIDE, _INCHES_PER_ROW * len(names) + _INCHES_FOR_TEXT)
        figure.set_layout_engine("constrained")
        legend: dict[str, Any] = {}
        for name, row in zip(names, figure.subfigures(len(names), squeeze=False).flat, strict=True):
            title, x_label, unit, quantities = _LAYOUTS[name]
            row.suptitle(title, fontsize=11)
            for quantity, ax in zip(quantities, row.subplots(1, len(quantities)), strict=True):
                self._draw_panel(name, quantity, ax)
                ax.set(xlabel=x_label, ylabel=paper_axis_label(quantity, unit))
                handles, labels = ax.get_legend_handles_labels()
                legend |= dict(zip(labels, handles, strict=True))
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4)
        heading = f"Each point has {self._size}. Error bars are one standard error."
        details = (
            f"The powers of U are computed, not repeated. Both methods use {self._mitigation}."
        )
        figure.suptitle(f"{literal(heading)}\n{details}", fontsize=10)
        return figure

    def _draw_panel(self, name: str, quantity: str, ax: Axes) -> None:
        from upea.reports import plots

        styles = {
            "pea": ("PEA", plots.VERMILION, "s"),
            "upea": ("UPEA", plots.BLUE, "o"),
            "corrected": ("UPEA, corrected", plots.PURPLE, "v"),
        }
        bits = self._first.bits
        x = np.linspace(0, 1 if name == COUNTING else PERIODS / 2**bits, _CURVE_POINTS)
        for method, (label, colour, marker) in styles.items():
            curve = Curve.of(self._points, name, method, quantity)
            if not len(curve.x):
                continue
            style: dict[str, Any] = {"fmt": marker, "markersize": 3.5, "linewidth": 0.9}
            ax.errorbar(curve.x, curve.values, curve.stderrs, color=colour, label=label, **style)
            theory = _noiseless_theory(name, method, quantity, x, bits)
            if theory is not None:
                ax.plot(x, theory, color=colour, linewidth=0.8, zorder=1)
        ax.plot([], [], color=plots.GREY, linewidth=0.8, label="theory without noise")
        ax.locator_params("x", nbins=_MAX_X_TICKS)
        if quantity == "MAE":
            ax.set_ylim(bottom=0)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict with `kind`, `backend`, `job_ids`, `warnings`, a description of the `run`, and
            `claims` and `table` as lists of rows.
        """
        return {
            "kind": "paper",
            "backend": self.record.runs[0].backend,
            "claims": plain_rows(self._claims),
            "table": plain_rows(self._points),
            "run": [f"{label}: {text}" for label, text in self._run_rows()],
            "job_ids": [job.id for job in self.record.jobs],
            "warnings": self.warnings,
        }

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs: each claim with what was measured, and then what ran.
        """
        rows = []
        for claim, verdict, measured in self._claims:
            rows += [(verdict, claim), ("", measured)]
        return [*rows, *self._run_rows(), ("terms", PAPER_TERMS)]

    def _run_rows(self) -> list[tuple[str, str]]:
        run = self.record.runs[0]
        rows = [("run", f"{counted(len(self._members), 'point')}, each of {self._size}")]
        for kind, name in (("phase", "phase"), ("amplitude", "count")):
            runs = (x.runs[0] for x in self._members.values() if x.quantity.kind == kind)
            if costs := [each.cost for each in runs]:
                longest = max(costs, key=lambda cost: cost.two_qubit_gates or 0)
                # No call of U runs as such, since its powers are computed.
                gates = longest.model_copy(update={"unitary_calls": None})
                rows.append((f"{name} circuit", describe_cost(gates)))
        rows.append(("both methods", self._mitigation))
        if bills := [job.billed_seconds for job in self.record.jobs if job.billed_seconds]:
            rows.append(("QPU time", f"{sum(bills):.1f} s billed"))
        return rows + [("note", text) for text in run.notes]

    @property
    def _size(self) -> str:
        """The size of one point, and where it ran."""
        first, backend = self._first, self.record.runs[0].backend
        if first.runs[0].powers == "spectrum":
            backend += " (sampled from theory: no circuit ran)"
        return f"{first.bits} bits and {first.settings.shots.sum():,} shots on {backend}"

    @property
    def _mitigation(self) -> str:
        """The measures against noise, which are the same at every point but for verification."""
        run = self._first.runs[0]
        is_used = {
            "the mirror": self._first.settings.mirror.any(),
            "twirling": run.twirl,
            "decoupling": run.decouple,
            "verification (for phases)": run.verify,
        }
        return ", ".join(name for name, used in is_used.items() if used) or "no mitigation"


def _noiseless_theory(name: str, method: str, quantity: str, x: Floats, bits: int) -> Floats | None:
    """Return a curve of one of the figures, or None if it has no closed form."""
    if quantity == "MAE":
        if name != ONE_SHOT:
            return None
        if method == "pea":
            return distributions.pea_mae(x, bits)
        return np.full(len(x), distributions.upea_mae(bits))
    if name == COUNTING and method != "corrected":
        return (distributions.qca_bias if method == "pea" else distributions.uqca_bias)(x, bits)
    if method == "pea" and quantity == CIRCULAR:
        return pea_circular_bias(x, bits)
    if method == "pea":
        return distributions.pea_bias(x, bits) if name == ONE_SHOT else None
    return np.zeros(len(x))


class SweepProgress(_StudyReport):
    """How many of the trials that a sweep submitted have all their shots.

    Only the sweep itself knows their true values and their methods' estimators, so it scores them.
    """

    def __init__(
        self, record: Record, members: Mapping[Label, Record], warnings: Sequence[str]
    ) -> None:
        """`members` has the record of each trial."""
        self.record = record
        self.trials = len(members)
        self.finished = sum(not member.missing_shots for member in members.values())
        self.warnings = tuple(warnings)

    def plot(self, *_: object, **__: object) -> NoReturn:
        """Refuse a plot or a table, since the trials are not yet scored."""
        raise InputError(
            "a sweep's record has no plot or table of its own: run the same sweep again, which "
            "writes table.csv"
        )

    save_table = plot

    def to_dict(self) -> dict[str, Any]:
        """Return the numbers of trials, the jobs and the warnings, as plain data for JSON."""
        return {
            "kind": "sweep",
            "trials": self.trials,
            "finished": self.finished,
            "job_ids": [job.id for job in self.record.jobs],
            "warnings": self.warnings,
        }

    def summary(self) -> list[tuple[str, str]]:
        """Return the state of the trials and the next step, as (label, text)."""
        backend = self.record.runs[0].backend
        return [
            ("sweep", f"{self.finished} of {self.trials} trials on {backend} have all their shots"),
            (
                "next",
                "Run the same sweep again to get its table. It will not resubmit these trials.",
            ),
        ]
