"""Reproduce "Unbiased Quantum Phase Estimation", by Xi Lu and Hongwei Lin.

Each figure is a table of points from three sources: theory, samples from the exact distribution of
outcomes, and circuits simulated on Aer. A measured point is a mean over many trials, each of which
is one simulated estimate. T is the number of outcomes of the counting register.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from upea.arrays import Rng
from upea.errors import InputError, UpeaWarning, excerpt
from upea.files import PathLike, make_directory, write_atomically
from upea.formatting import Tabulated
from upea.progress import track
from upea.reports import plots
from upea.reports.studies import PAPER_TERMS
from upea.reports.text import write_csv
from upea.studies.paper.claims import judge
from upea.studies.paper.experiments import FIGURES, Figure, paper_name
from upea.studies.paper.sources import SIZE, OnAer, Sampled
from upea.studies.plots import plot_points

# These limits are choices. Some figures divide the trials among 64 true values, each of which
# needs a few. The upper limit bounds the time and the memory.
MIN_TRIALS = 256
MAX_TRIALS = 2**20
# With fewer trials, many points see none of the rare large errors, and so understate their own.
_MIN_TRIALS_FOR_VERDICTS = 4096
# Circuits are much slower than sampling, so Aer runs fewer trials by this empirical factor.
_AER_TRIALS_DIVISOR = 4
_LEGEND_COLUMNS_PER_PANEL = 3
# Each figure has two names: one with the paper's own number, and the one that was released first.
_RELEASED_NAMES = {paper_name(name): name for name in FIGURES}


class _Tables(dict[str, pd.DataFrame]):
    """The figures' tables under their released names. The paper's names look them up too."""

    def __missing__(self, name: str) -> pd.DataFrame:
        return self[_RELEASED_NAMES[name]]


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Tabulated):
    """The paper's figures and the verdicts on its claims, which `reproduce_paper` returns.

    Printing it shows the verdicts and the names of the figures.

    Attributes:
        figures: This dict has a DataFrame of points for each figure. A figure can be looked up by a
            name with the paper's own number, such as "figure_4_one_shot". Each row has a `source`
            ("theory", "sampled" or "aer"), a `method`, a `quantity`, the coordinate `x`, the
            `value` with its standard error `stderr`, and the number of `trials`.
        claims: This DataFrame has a row for each `claim`, with its `verdict` and what was
            `measured`.
    """

    figures: dict[str, pd.DataFrame]
    claims: pd.DataFrame

    def _shown_rows(self) -> list[tuple[str, str]]:
        rows = []
        for claim in self.claims.itertuples():
            rows += [(str(claim.verdict), str(claim.claim)), ("", str(claim.measured))]
        return [*rows, ("terms", PAPER_TERMS), ("plots", ", ".join(map(paper_name, self.figures)))]

    def plot(self, name: str, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
        """Draw one of the figures, with error bars of one standard error.

        Args:
            name: The figure's name, such as "figure_4_one_shot".
            axes: The Matplotlib axes to draw on, one for each of the figure's panels. By default, a
                new figure is created.

        Returns:
            The axes of the panels.

        Raises:
            InputError: If no figure has that name, or the number of axes is wrong.
        """
        name = _RELEASED_NAMES.get(name, name)
        if name not in FIGURES:
            raise InputError(
                f"no figure is named {excerpt(name)}: choose from {', '.join(_RELEASED_NAMES)}"
            )
        figure, table = FIGURES[name], self.figures[name]
        if axes is None:
            axes = plots.new_panels(len(figure.panels))
        if len(axes) != len(figure.panels):
            raise InputError(
                f"this figure needs {len(figure.panels)} axes, not {len(axes)}: give one for each "
                "panel, or leave out `axes`"
            )
        for quantity, ax in zip(figure.panels, axes, strict=True):
            if quantity == "expectation":
                ax.axline((0, 0), slope=1, color=plots.GREY, linestyle="--", label="no bias")
            plot_points(table[table["quantity"] == quantity], ax)
            ax.set(xlabel=figure.x_label, ylabel=plots.paper_axis_label(quantity, figure.unit))
        canvas = axes[0].figure
        prefix = "" if figure.number is None else f"Figure {figure.number}: "
        canvas.suptitle(f"{prefix}{figure.title} (T = {SIZE})", fontsize=11)
        handles, labels = axes[0].get_legend_handles_labels()
        columns = _LEGEND_COLUMNS_PER_PANEL * len(axes)
        canvas.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=columns,
            fontsize=9,
            title=plots.ERROR_BARS,
            title_fontsize=9,
        )
        return axes


def reproduce_paper(
    out: PathLike | None = None, *, trials: int = 2**16, seed: int = 0
) -> Reproduction:
    """Run the paper's experiments, and test its claims.

    Args:
        out: A directory in which to save each figure as PNG and CSV, and the claims as claims.csv.
        trials: The number of simulated estimates behind each sampled point. Fewer than 4,096 are
            enough to draw the figures, but not to test the claims.
        seed: The seed of all the random numbers.

    Returns:
        The tables of the figures, and the table of the claims.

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
    if trials < _MIN_TRIALS_FOR_VERDICTS:
        warnings.warn(
            f"With only {trials:,} trials, the standard errors of the points are unreliable, so a "
            f"true claim may be marked FAILS. Use at least {_MIN_TRIALS_FOR_VERDICTS:,} trials "
            "before you rely on a verdict.",
            UpeaWarning,
            stacklevel=2,
        )
    tables = _Tables()
    for index, name in enumerate(track(FIGURES, "Reproducing the paper", len(FIGURES))):
        rng = np.random.default_rng([seed, index])
        tables[name] = _figure_table(FIGURES[name], trials, rng)
    reproduction = Reproduction(tables, judge(tables))
    if directory is not None:
        _save(reproduction, directory)
    return reproduction


def _figure_table(figure: Figure, trials: int, rng: Rng) -> pd.DataFrame:
    """Return a figure's points, with a column `source` that is "theory", "sampled" or "aer"."""
    aer_trials = max(MIN_TRIALS, trials // _AER_TRIALS_DIVISOR)
    rows = [{"source": "theory", **point._asdict()} for point in figure.theory()]
    for source in (Sampled(trials, rng), OnAer(aer_trials, rng)):
        rows += [{"source": source.name, **point._asdict()} for point in figure.measure(source)]
    return pd.DataFrame(rows)


def _save(reproduction: Reproduction, directory: Path) -> None:
    """Write claims.csv, and a CSV and a PNG file for each figure under both of its names."""
    write_csv(reproduction.claims, directory / "claims.csv")
    for name, table in reproduction.figures.items():
        canvas, axes = plots.offscreen_axes(len(FIGURES[name].panels))
        reproduction.plot(name, axes)
        picture = directory / f"{paper_name(name)}.png"
        plots.save_figure(canvas, picture)
        write_atomically(directory / f"{name}.png", picture.read_bytes())
        for stem in (paper_name(name), name):
            write_csv(table, directory / f"{stem}.csv")
