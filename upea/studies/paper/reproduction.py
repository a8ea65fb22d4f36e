"""Reproduce "Unbiased Quantum Phase Estimation", by Xi Lu and Hongwei Lin."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from upea.errors import InputError, excerpt
from upea.files import PathLike, make_directory
from upea.progress import track
from upea.reports import plots
from upea.reports.text import write_csv
from upea.studies.paper.claims import judge
from upea.studies.paper.experiments import FIGURES, SIZE, OnAer, Sampled
from upea.studies.plots import plot_points

MIN_TRIALS, MAX_TRIALS = 256, 2**20


@dataclass(frozen=True, eq=False)
class Reproduction:
    """A table of points for each figure, and a table of the paper's claims with verdicts."""

    figures: dict[str, pd.DataFrame]
    claims: pd.DataFrame

    def plot(self, name: str, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
        """Draw one of `figures`, on one of `axes` for each of its panels."""
        if name not in FIGURES:
            raise InputError(
                f"no figure is named {excerpt(name)}: choose from {', '.join(FIGURES)}"
            )
        figure, table = FIGURES[name], self.figures[name]
        axes = plots.new_panels(len(figure.panels)) if axes is None else axes
        if len(axes) != len(figure.panels):
            raise InputError(f"this figure needs {len(figure.panels)} axes, not {len(axes)}")
        for quantity, ax in zip(figure.panels, axes, strict=True):
            if quantity == "expectation":
                ax.axline((0, 0), slope=1, color=plots.GREY, linestyle="--", label="no bias")
            plot_points(table[table["quantity"] == quantity], ax)
            ax.set(xlabel=figure.x_label, ylabel=f"{quantity} ({figure.unit})")
        canvas = axes[0].figure
        canvas.suptitle(f"{figure.title} (T = {SIZE})", fontsize=11)
        handles, labels = axes[0].get_legend_handles_labels()
        columns = 3 * len(axes)
        canvas.legend(handles, labels, loc="outside lower center", ncols=columns, fontsize=9)
        return axes


def reproduce_paper(
    out: PathLike | None = None, *, trials: int = 2**16, seed: int = 0
) -> Reproduction:
    """Run the paper's experiments, and test its claims.

    Args:
        out: A directory, which gets each figure as PNG and CSV, and claims.csv.
        trials: The trials behind each point.
        seed: It determines all of them.

    Returns:
        The tables of the figures, and that of the claims.

    Example:
        >>> paper = upea.studies.reproduce_paper(trials=256)
        >>> len(paper.claims) > len(paper.figures) > 0
        True
    """
    if not isinstance(trials, Integral) or not MIN_TRIALS <= trials <= MAX_TRIALS:
        raise InputError(f"trials must be a whole number from {MIN_TRIALS} to {MAX_TRIALS:,}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError("seed must be a whole number, at least 0")
    directory = None if out is None else make_directory(out)
    tables = {}
    for index, name in enumerate(track(FIGURES, "Reproducing the paper", len(FIGURES))):
        rng, figure = np.random.default_rng([seed, index]), FIGURES[name]
        parts = {"theory": figure.theory()}
        for source in (Sampled(trials, rng), OnAer(max(MIN_TRIALS, trials // 4), rng)):
            parts[source.name] = figure.measure(source)
        rows = [{"source": source, **p._asdict()} for source, part in parts.items() for p in part]
        tables[name] = pd.DataFrame(rows)
    result = Reproduction(tables, judge(tables))
    if directory is not None:
        write_csv(result.claims, directory / "claims.csv")
        for name, table in tables.items():
            write_csv(table, directory / f"{name}.csv")
            canvas, axes = plots.offscreen_axes(len(FIGURES[name].panels))
            result.plot(name, axes)
            plots.save_figure(canvas, directory / f"{name}.png")
    return result
