"""Plots of studies. Each draws on the axes that it is given."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from upea.errors import InputError, excerpt
from upea.reports import plots

# A method has one colour and one marker wherever it appears. Counting shares those of phases.
_STYLES = {
    "pea": ("plain PEA", plots.VERMILION, "s"),
    "pea_mle": ("PEA with MLE", plots.ORANGE, "^"),
    "upea_mle": ("the paper's UPEA", plots.GREEN, "D"),
    "corrected": ("the paper's UPEA, corrected", plots.PURPLE, "v"),
    "separate": ("the same on separate shots", plots.GREY, "P"),
    "ladder": ("upea's ladder", plots.BLUE, "^"),
    "kitaev": ("Kitaev", plots.ORANGE, "v"),
    "rpe": ("robust phase estimation", plots.GREEN, "s"),
    "qmegs": ("QMEGS", plots.PURPLE, "D"),
    "ml_amplitude": ("plain maximum likelihood", plots.GREEN, "s"),
    "upea": ("upea", plots.BLUE, "o"),
}
_SPARE_STYLES = [(plots.SKY, "X"), (plots.BLACK, "*"), (plots.PURPLE, "<"), (plots.GREY, ">")]
_LOOKS = [("-", "full"), ("--", "none"), (":", "left"), ("-.", "top")]
_MAX_INNER_LEGEND = 5
_COSTS = {
    "total_calls": "calls of U in all",
    "total_gates": "two-qubit gates in all",
    "qpu_seconds": "QPU time (s)",
    "unitary_calls": "calls of U in the deepest shot",
    "two_qubit_gates": "two-qubit gates in the deepest shot",
}
_NAMES = _COSTS | {"mae": "MAE", "rmse": "RMSE", "noise_scale": "noise scale (× the model's rates)"}


def plot_sweep(
    table: pd.DataFrame,
    x: str = "shots",
    y: str = "rmse",
    *,
    ax: Axes | None = None,
    unit: str = "",
) -> Axes:
    """Draw one column of a sweep's table against another, with a line for each method.

    Args:
        table: What `sweep` returned.
        x: A column that was swept, or a cost: `total_calls`, `total_gates` or `qpu_seconds`.
        y: A column that was measured.
        ax: The axes to draw on, by default those of a new figure.
        unit: The label of the errors. By default it is known only for the random problems.

    Returns:
        The axes.

    Example:
        >>> table = upea.studies.sweep(methods=["upea"], shots=[16, 64], repeats=2, workers=1)
        >>> upea.studies.plot_sweep(table).get_xlabel()
        'shots'
    """
    # A table lists what was swept, and then from `repeats` on what was measured.
    swept = list(itertools.takewhile(lambda name: name != "repeats", map(str, table)))
    swept = [name for name in swept if name not in ("method", y, f"{y}_se")]
    if x not in table or x not in (*swept, *_COSTS):
        raise InputError(f"x must be one of {', '.join([*swept, *_COSTS])}, not {excerpt(x)}")
    if y not in table:
        raise InputError(f"y must be a column of the table, not {excerpt(y)}")
    varied = [name for name in swept if name != x and table[name].nunique() > 1]
    if x in _COSTS:
        if not table[x].gt(0).any():
            raise InputError(
                f"the table has no {x}: only a device model gives QPU time, and only circuits gates"
            )
        along = next((name for name in ("shots", "precision", "bits") if name in varied), None)
        varied = [name for name in varied if name != along]
    named, spare = x in ("problem", "backend"), itertools.cycle(_SPARE_STYLES)
    series = table.groupby(["method", *varied], sort=False)
    crowded = len(series) > _MAX_INNER_LEGEND
    if ax is None:
        ax = plots.new_panels()[0]
        if crowded:
            ax.figure.set_figwidth(9)  # type: ignore[union-attr]
    # Names have no order, so each series gets a place of its own beside the others.
    shifts = iter((np.arange(len(series)) - (len(series) - 1) / 2) * min(0.15, 0.7 / len(series)))
    names = list(table[x].unique())
    for method, rows in table.groupby("method", sort=False):
        label, colour, marker = _STYLES.get(str(method)) or (str(method), *next(spare))
        looks = itertools.cycle(_LOOKS)
        for values, line in rows.groupby(varied, sort=False) if varied else [((), rows)]:
            details = [f"{name} {value}" for name, value in zip(varied, values, strict=True)]
            dashes, fill = next(looks)
            line = line.sort_values(x, kind="stable") if x in _COSTS else line
            ax.errorbar(
                line[x].map(names.index) + next(shifts) if named else line[x],
                line[y],
                _error_bars(line, y),
                color=colour,
                marker=marker,
                fillstyle=fill,
                markersize=6,
                linestyle="none" if named else dashes,
                capsize=2,
                label=plots.literal(", ".join([label, *details])),
            )
    if y == "coverage":
        ax.axhline(0.95, color=plots.GREY, linewidth=0.8, zorder=0, label="95%")
    if x in _COSTS and y in ("mae", "rmse"):
        _draw_slopes(table.loc[table[x] > 0, [x, y]].to_numpy(float), ax)
    if x in ("shots", "precision", *_COSTS):
        ax.set_xscale("log")
    # Within a decade or so, a log axis would label its minor ticks, and they overprint.
    if x == "bits" or (
        x in ("shots", "precision", *_COSTS) and table[x].max() < 30 * table[x].min()
    ):
        ticks = list(table[x].dropna().unique())
        if x in _COSTS:
            low, high = ax.get_xlim()
            ticks = [t for t in LogLocator(subs=(1, 2, 5)).tick_values(low, high) if low < t < high]
        ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    if named:
        ax.set_xticks(range(len(names)), [plots.literal(name) for name in names], rotation=15)
        ax.set_xlim(-0.5, len(names) - 0.5)
    if y in ("mae", "rmse") and table[y].min() > 0:
        ax.set_yscale("log")
    known = {("random_phase",): "turns", ("random_amplitude",): "probability"}
    unit = unit or known.get(tuple(table["problem"].unique()), "units of the value")
    ax.set_xlabel(_NAMES.get(x, x))
    name = _NAMES.get(y, y.replace("_", " "))
    ax.set_ylabel(plots.literal(f"{name} ({unit})" if y in ("bias", "mae", "rmse") else name))
    beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    ax.legend(fontsize=8, handlelength=4, **(beside if crowded else {}))
    return ax


def _draw_slopes(points: Any, ax: Axes) -> None:
    """Draw the two limits' slopes, from the least error among the cheapest runs."""
    costs = np.array([points[:, 0].min(), points[:, 0].max()])
    start = points[points[:, 0] < 1.5 * costs[0], 1].min()
    for name, power, dashes in (("shot noise", 0.5, "--"), ("Heisenberg", 1, ":")):
        errors = start * (costs[0] / costs) ** power
        ax.plot(costs, errors, dashes, color=plots.GREY, lw=1, zorder=0, label=f"{name} slope")


def _error_bars(line: pd.DataFrame, y: str) -> ArrayLike | None:
    """Return one standard error each way. A share has Wilson's, which stays within 0 and 1."""
    if y != "coverage" or "repeats" not in line:
        return line.get(f"{y}_se")
    share, runs = line[y].to_numpy(float), line["repeats"].to_numpy(float)
    reach = np.sqrt(runs * share * (1 - share) + 0.25) / (runs + 1)
    middle = (runs * share + 0.5) / (runs + 1)
    return np.maximum([share - middle + reach, middle + reach - share], 0)


def plot_points(points: pd.DataFrame, ax: Axes) -> None:
    """Draw one quantity of a figure of the paper: theory as lines, sampled points, Aer as rings."""
    for (method, source), rows in points.groupby(["method", "source"], sort=False):
        label, colour, marker = _STYLES[str(method)]
        x, y, error = rows["x"], rows["value"], rows["stderr"]
        if source == "theory":
            ax.plot(x, y, color=colour, linewidth=0.9, zorder=1)
        elif source == "sampled":
            has_theory = ((points["method"] == method) & (points["source"] == "theory")).any()
            form = marker if has_theory else f"{marker}:"
            ax.errorbar(x, y, error, fmt=form, color=colour, ms=3, linewidth=0.9, label=label)
        else:
            ax.errorbar(x, y, error, fmt=marker, ecolor=colour, ms=8, mfc="none", mec=plots.BLACK)
    if (points["source"] == "theory").any():
        ax.plot([], [], color=plots.BLACK, linewidth=0.9, label="theory")
    ax.plot([], [], "o", color=plots.BLACK, ms=8, mfc="none", label="Aer circuits")
