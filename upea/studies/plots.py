"""Plots of a sweep's table, and of the points of the paper's figures.

A sweep's table has a row for each combination of problem, method, backend and size. Its first
columns say what was swept. The columns from `repeats` on hold what was measured, and the standard
error of a column `name` is in `name_se`. A series is one line of a plot: the rows of one method
that differ only along the x axis.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.errors import InputError, excerpt
from upea.reports import plots


class _Style(NamedTuple):
    """How a method looks in a plot."""

    label: str
    colour: str
    marker: str


# A method looks the same in every plot, whether it estimates phases or counts.
_STYLES = {
    "pea": _Style("plain PEA", plots.VERMILION, "s"),
    "pea_mle": _Style("PEA with MLE", plots.ORANGE, "^"),
    "upea_mle": _Style("the paper's UPEA", plots.GREEN, "D"),
    "corrected": _Style("the paper's UPEA, corrected", plots.PURPLE, "v"),
    "separate": _Style("the same on separate shots", plots.GREY, "P"),
    "ladder": _Style("upea's ladder", plots.BLUE, "^"),
    "kitaev": _Style("Kitaev", plots.ORANGE, "v"),
    "rpe": _Style("robust phase estimation", plots.GREEN, "s"),
    "qmegs": _Style("QMEGS", plots.PURPLE, "D"),
    "ml_amplitude": _Style("plain maximum likelihood", plots.GREEN, "s"),
    "upea": _Style("upea", plots.BLUE, "o"),
}
# (colour, marker) for the methods that are not listed above.
_SPARE_STYLES = [(plots.SKY, "X"), (plots.BLACK, "*"), (plots.PURPLE, "<"), (plots.GREY, ">")]
# (line style, marker fill), which tell apart the series of one method.
_SERIES_STYLES = [("-", "full"), ("--", "none"), (":", "left"), ("-.", "top")]

# The following numbers are choices of appearance.
# With more series than this, the legend goes beside the axes, and a new figure is made wider.
_MAX_SERIES_IN_INNER_LEGEND = 5
_WIDE_FIGURE_INCHES = 9
# On an axis of names, which lie 1 apart, the series stand side by side at each name. These are the
# largest distance between two series, and the largest width of all the series together.
_MAX_SERIES_SPACING = 0.15
_MAX_CLUSTER_WIDTH = 0.7
# A log axis whose values span less than this ratio gets explicit ticks. Matplotlib would otherwise
# label its minor ticks, and those labels overlap.
_NARROW_LOG_RATIO = 30
# The reference slopes start from the runs that cost less than this multiple of the cheapest.
_CHEAPEST_RUNS_RATIO = 1.5

# The columns of costs that can be the x axis, with their axis labels.
_COSTS = {
    "total_calls": "calls of U in all",
    "total_gates": "two-qubit gates in all",
    "qpu_seconds": "QPU time (s)",
    "unitary_calls": "calls of U in the deepest shot",
    "two_qubit_gates": "two-qubit gates in the deepest shot",
}
_AXIS_LABELS = _COSTS | {
    "mae": "MAE",
    "rmse": "RMSE",
    "noise_scale": "noise scale (× the model's rates)",
}
_LOG_X_COLUMNS = ("shots", "precision", *_COSTS)
# The columns that hold names, and so have no numerical order.
_NAME_COLUMNS = ("problem", "backend")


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
        unit: The unit of the errors, for the label of the y axis. It is filled in automatically
            only for the problems "random_phase" and "random_amplitude".

    Returns:
        The axes.

    Example:
        >>> table = upea.studies.sweep(methods=["upea"], shots=[16, 64], repeats=2, workers=1)
        >>> upea.studies.plot_sweep(table).get_xlabel()
        'shots'
    """
    swept = _swept_columns(table, y)
    _check_columns(table, x, y, swept)
    series_columns = _series_columns(table, x, swept)
    series_count = len(table.groupby(["method", *series_columns], sort=False))
    is_crowded = series_count > _MAX_SERIES_IN_INNER_LEGEND
    if ax is None:
        ax = plots.new_panels()[0]
        if is_crowded:
            ax.figure.set_figwidth(_WIDE_FIGURE_INCHES)  # type: ignore[union-attr]

    _draw_series(table, x, y, series_columns, series_count, ax)
    if y == "coverage":
        ax.axhline(0.95, color=plots.GREY, linewidth=0.8, zorder=0, label="95%")
    if x in _COSTS and y in ("mae", "rmse"):
        has_cost = table[x] > 0
        costs, errors = table.loc[has_cost, [x, y]].to_numpy(float).T
        _draw_reference_slopes(costs, errors, ax)

    _format_x_axis(table, x, ax)
    _format_y_axis(table, y, unit, ax)
    if is_crowded:
        ax.legend(fontsize=8, handlelength=4, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        ax.legend(fontsize=8, handlelength=4)
    return ax


def _swept_columns(table: pd.DataFrame, y: str) -> list[str]:
    """Return the columns before `repeats`, other than the method, `y` and its standard error."""
    columns = itertools.takewhile(lambda name: name != "repeats", map(str, table))
    return [name for name in columns if name not in ("method", y, f"{y}_se")]


def _check_columns(table: pd.DataFrame, x: str, y: str, swept: list[str]) -> None:
    """Raise `InputError` unless the column `y` can be drawn against the column `x`."""
    if x not in table or x not in (*swept, *_COSTS):
        raise InputError(f"x must be one of {', '.join([*swept, *_COSTS])}, not {excerpt(x)}")
    if y not in table:
        raise InputError(f"y must be a column of the table, such as rmse, not {excerpt(y)}")
    if x in _COSTS and not table[x].gt(0).any():
        raise InputError(
            f"the table has no {x} to plot, because only a device model gives QPU time, and only "
            "a backend that runs circuits gives gate counts: choose another x, or sweep a device "
            "model such as realistic_kingston"
        )


def _series_columns(table: pd.DataFrame, x: str, swept: list[str]) -> list[str]:
    """Return the swept columns whose values tell the series of one method apart.

    These are the columns that vary, other than the one that varies along a series. That one is
    `x`, or if `x` is a cost, the first of shots, precision and bits that varies.
    """
    varying = [name for name in swept if name != x and table[name].nunique() > 1]
    if x in _COSTS:
        for name in ("shots", "precision", "bits"):
            if name in varying:
                varying.remove(name)
                break
    return varying


def _series_of(rows: pd.DataFrame, columns: list[str]) -> Iterator[tuple[list[str], pd.DataFrame]]:
    """Split one method's rows by `columns`. Yield each series with texts such as "bits 4"."""
    if not columns:
        yield [], rows
        return
    for values, series in rows.groupby(columns, sort=False):
        yield [f"{name} {value}" for name, value in zip(columns, values, strict=True)], series


def _draw_series(
    table: pd.DataFrame, x: str, y: str, series_columns: list[str], series_count: int, ax: Axes
) -> None:
    """Draw every series with its error bars.

    On an axis of names the points are not joined, and each series is shifted sideways by its own
    amount, so that the error bars do not overlap.
    """
    names = list(table[x].unique())
    spacing = min(_MAX_SERIES_SPACING, _MAX_CLUSTER_WIDTH / series_count)
    shifts = iter((np.arange(series_count) - (series_count - 1) / 2) * spacing)
    spare_styles = itertools.cycle(_SPARE_STYLES)
    for method, rows in table.groupby("method", sort=False):
        style = _STYLES.get(str(method)) or _Style(str(method), *next(spare_styles))
        series_styles = itertools.cycle(_SERIES_STYLES)
        for details, series in _series_of(rows, series_columns):
            line_style, fill_style = next(series_styles)
            if x in _COSTS:
                series = series.sort_values(x, kind="stable")
            positions = series[x]
            if x in _NAME_COLUMNS:
                positions = positions.map(names.index) + next(shifts)
                line_style = "none"
            ax.errorbar(
                positions,
                series[y],
                _error_bars(series, y),
                color=style.colour,
                marker=style.marker,
                fillstyle=fill_style,
                markersize=6,
                linestyle=line_style,
                capsize=2,
                label=plots.literal(", ".join([style.label, *details])),
            )


def _format_x_axis(table: pd.DataFrame, x: str, ax: Axes) -> None:
    """Set the scale, the ticks and the label of the x axis to suit the column `x`."""
    is_narrow_log_axis = False
    if x in _LOG_X_COLUMNS:
        ax.set_xscale("log")
        is_narrow_log_axis = table[x].max() < _NARROW_LOG_RATIO * table[x].min()
    if x == "bits" or is_narrow_log_axis:
        if x in _COSTS:
            # Measured costs are not round numbers, so the ticks go at 1, 2, 5, 10, … instead.
            low, high = ax.get_xlim()
            round_values = LogLocator(subs=(1, 2, 5)).tick_values(low, high)
            ticks = [tick for tick in round_values if low < tick < high]
        else:
            ticks = list(table[x].dropna().unique())
        ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    if x in _NAME_COLUMNS:
        labels = [plots.literal(name) for name in table[x].unique()]
        ax.set_xticks(range(len(labels)), labels, rotation=15)
        ax.set_xlim(-0.5, len(labels) - 0.5)
    ax.set_xlabel(_AXIS_LABELS.get(x, x))


def _format_y_axis(table: pd.DataFrame, y: str, unit: str, ax: Axes) -> None:
    """Set the scale and the label of the y axis. The label of an error includes its unit."""
    if y in ("mae", "rmse") and table[y].min() > 0:
        ax.set_yscale("log")
    label = _AXIS_LABELS.get(y, y.replace("_", " "))
    if y in ("bias", "mae", "rmse"):
        label += f" ({unit or _default_unit(table)})"
    ax.set_ylabel(plots.literal(label))


def _default_unit(table: pd.DataFrame) -> str:
    """Return the unit of the errors, which is known if the only problem is a random one."""
    problems = list(table["problem"].unique())
    if problems == ["random_phase"]:
        return "turns"
    if problems == ["random_amplitude"]:
        return "probability"
    return "units of the value"


def _draw_reference_slopes(costs: Floats, errors: Floats, ax: Axes) -> None:
    """Draw error ∝ 1/√cost (shot noise) and error ∝ 1/cost (the Heisenberg limit), as guides.

    Both lines span the range of the costs, and start at the smallest error of the cheapest runs.
    """
    cost_range = np.array([costs.min(), costs.max()])
    first_error = errors[costs < _CHEAPEST_RUNS_RATIO * costs.min()].min()
    for name, exponent, line_style in (("shot noise", 0.5, "--"), ("Heisenberg", 1, ":")):
        guide = first_error * (costs.min() / cost_range) ** exponent
        label = f"{name} slope"
        ax.plot(cost_range, guide, line_style, color=plots.GREY, lw=1, zorder=0, label=label)


def _error_bars(series: pd.DataFrame, y: str) -> ArrayLike | None:
    """Return the lengths of a series' error bars, or None if the table has no errors for `y`.

    A bar is one standard error each way. For the coverage, which is a proportion, it is instead
    Wilson's score interval at z = 1, which stays within [0, 1]. That interval is asymmetric, so
    the result then has the shape (2, points): the lengths below and above each point.
    """
    if y != "coverage" or "repeats" not in series:
        return series.get(f"{y}_se")
    coverage, runs = series[y].to_numpy(float), series["repeats"].to_numpy(float)
    centre = (runs * coverage + 0.5) / (runs + 1)
    half_width = np.sqrt(runs * coverage * (1 - coverage) + 0.25) / (runs + 1)
    below = coverage - centre + half_width
    above = centre + half_width - coverage
    return np.maximum([below, above], 0)


def plot_points(points: pd.DataFrame, ax: Axes) -> None:
    """Draw one panel of one of the paper's figures.

    `points` has the columns method, source, x, value and stderr. A source of "theory" is drawn as
    a line, "sampled" (drawn from the exact distribution) as small markers, and "aer" (simulated
    circuits) as large hollow markers.
    """
    theory = points[points["source"] == "theory"]
    for (method, source), rows in points.groupby(["method", "source"], sort=False):
        label, colour, marker = _STYLES[str(method)]
        x, y, error = rows["x"], rows["value"], rows["stderr"]
        if source == "theory":
            ax.plot(x, y, color=colour, linewidth=0.9, zorder=1)
        elif source == "sampled":
            # Where no line of theory runs through the markers, a dotted line joins them.
            has_theory = (theory["method"] == method).any()
            fmt = marker if has_theory else f"{marker}:"
            ax.errorbar(x, y, error, fmt=fmt, color=colour, ms=3, linewidth=0.9, label=label)
        else:
            ax.errorbar(x, y, error, fmt=marker, ecolor=colour, ms=8, mfc="none", mec=plots.BLACK)
    # These empty lines only add entries to the legend.
    if not theory.empty:
        ax.plot([], [], color=plots.BLACK, linewidth=0.9, label="theory")
    ax.plot([], [], "o", color=plots.BLACK, ms=8, mfc="none", label="Aer circuits")
