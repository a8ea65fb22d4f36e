"""Plots of a sweep's table, and of the points of the paper's figures.

A sweep's table has a row for each combination of problem, method, backend and size. Its first
columns say what was swept. The columns from `repeats` on hold what was measured, and the standard
error of a column `name` is in `name_se`. A series is one line of a plot: the rows of one method
that differ only along the x axis.
"""

import itertools
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike, NDArray

from upea.arrays import Floats
from upea.errors import InputError, excerpt
from upea.reports import plots
from upea.studies.sweeps.bias import MIN_RANDOM_TRIALS


class _Style(NamedTuple):
    """How a method looks in a plot."""

    label: str
    colour: str
    marker: str


class _Series(NamedTuple):
    """One line of a plot. `details` tells it from its method's other lines, as in "bits 4"."""

    rows: pd.DataFrame
    style: _Style
    details: str
    line_style: Any
    marker_fill: str


# A method looks the same in every plot, unless another method there has taken its colour.
_STYLES = {
    "pea": _Style("plain PEA", plots.VERMILION, "s"),
    "pea_mle": _Style("PEA, maximum likelihood", plots.ORANGE, "^"),
    "paper": _Style("the paper's UPEA", plots.PURPLE, "v"),
    "upea_mle": _Style("UPEA, maximum likelihood", plots.GREEN, "D"),
    "ladder": _Style("upea's ladder", plots.BLUE, "^"),
    "kitaev": _Style("Kitaev", plots.ORANGE, "v"),
    "rpe": _Style("robust phase estimation", plots.GREEN, "s"),
    "qmegs": _Style("QMEGS", plots.PURPLE, "D"),
    "ml_amplitude": _Style("maximum-likelihood amplitude estimation", plots.GREEN, "s"),
    "upea": _Style("upea", plots.BLUE, "o"),
}
# The paper's figures have their own names for their kinds of points.
_PAPER_STYLES = _STYLES | {
    "upea_mle": _Style("the paper's UPEA", plots.GREEN, "D"),
    "corrected": _Style("the paper's UPEA, corrected", plots.PURPLE, "v"),
    "separate": _Style("corrected, on separate shots", plots.GREY, "P"),
}
# The colours for all other methods, in the order of their use: Okabe and Ito's, which the styles
# above use too, and then dark or light ones that differ clearly from those.
_COLOURS = (
    *(plots.SKY, plots.BLACK, plots.PURPLE, plots.GREY),
    *(plots.ORANGE, plots.GREEN, plots.VERMILION, plots.BLUE),
    *("#882255", "#999933", "#5E3C99", "#8C510A", "#00441B", "#E7298A", "#A6D854", "#00CED1"),
)
_MARKERS = "X*<>Phpdos^vD"
# The line styles and marker fills that tell apart the series of one method. Their numbers have no
# common factor, so that no pair recurs within 30 series.
_LINE_STYLES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))
_MARKER_FILLS = ("full", "none", "left", "top", "right", "bottom")
_COMPUTED_POWERS = "powers of U computed, not repeated"

# The following numbers are choices of appearance.
# With more series than this, the legend lists the methods and the kinds of series separately.
_MAX_SERIES_LISTED = 5
_MAX_LEGEND_COLUMNS = 4
# The legend's greatest width, relative to the axes. It may reach into the margins beside them.
_MAX_LEGEND_WIDTH = 1.15
_LEGEND_FONT_SIZE = 8
# A longer label is broken into lines of this many characters.
_LEGEND_LINE_LENGTH = 40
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
    "mae": "mean absolute error",
    "rmse": "root-mean-square error",
    "rms_bias": "root-mean-square bias",
    "coverage": "coverage of the intervals",
    "noise_scale": "noise scale (× the model's rates)",
}
_ERROR_COLUMNS = ("bias", "rms_bias", "mae", "rmse")
_LOG_X_COLUMNS = ("shots", "precision", *_COSTS)
# The columns that hold names, and so have no numerical order.
_NAME_COLUMNS = ("problem", "backend")


class _Wording(NamedTuple):
    """The words for a problem's errors and true value on the axes."""

    unit: str
    true_value: str


_WORDINGS = {
    "random_phase": _Wording("turns", "true phase (turns)"),
    "random_amplitude": _Wording("probability", "true probability"),
}
_GENERAL_WORDING = _Wording("units of the value", "true value")


def plot_sweep(
    table: pd.DataFrame,
    x: str = "shots",
    y: str = "rmse",
    *,
    ax: Axes | None = None,
    unit: str = "",
) -> Axes:
    """Draw one column of a sweep's table against another, with a line for each method.

    The legend says so if the powers of U were computed, since such runs are unrealistically cheap.

    Args:
        table: What `sweep` returned.
        x: A column that was swept, such as `true_value`, or a cost: `total_calls`, `total_gates`
            or `qpu_seconds`.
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
    if y == "rms_bias" and x != "true_value" and "true_value" in swept:
        # The rms bias is taken over the true values, so their rows all repeat it.
        swept.remove("true_value")
        table = table.drop_duplicates(["method", *swept])
    series_columns = _series_columns(table, x, swept)
    is_new_figure = ax is None
    if ax is None:
        ax = plots.new_panels()[0]

    series = _all_series(table, series_columns)
    _draw_series(series, list(table[x].unique()), x, y, ax)
    if y == "coverage":
        ax.axhline(0.95, color=plots.GREY, linewidth=0.8, zorder=0, label="95% coverage")
    if y == "bias":
        ax.axhline(0, color=plots.GREY, linewidth=0.8, zorder=0)
    if x in _COSTS and y in ("mae", "rmse"):
        has_cost = table[x] > 0
        costs, errors = table.loc[has_cost, [x, y]].to_numpy(float).T
        _draw_reference_slopes(costs, errors, ax)

    _format_x_axis(table, x, ax)
    _format_y_axis(table, y, unit, ax)
    notes = _error_bars_note(table, y), _computed_powers_note(series)
    title = "\n".join(filter(None, notes))
    # A figure without a layout engine makes no room for a legend below the axes.
    if len(series) <= _MAX_SERIES_LISTED and ax.figure.get_layout_engine() is None:
        ax.legend(
            fontsize=_LEGEND_FONT_SIZE,
            handlelength=4,
            title=title,
            title_fontsize=_LEGEND_FONT_SIZE,
        )
        return ax
    legend_inches = _legend_below(series, title, ax)
    if is_new_figure:
        figure: Any = ax.figure
        figure.set_figheight(figure.get_figheight() + legend_inches)
    return ax


def _swept_columns(table: pd.DataFrame, y: str) -> list[str]:
    """Return the columns before `repeats`, other than the method, `y` and its standard error."""
    columns = itertools.takewhile(lambda name: name != "repeats", map(str, table))
    return [name for name in columns if name not in ("method", y, f"{y}_se")]


def _check_columns(table: pd.DataFrame, x: str, y: str, swept: list[str]) -> None:
    """Raise `InputError` unless the column `y` can be drawn against the column `x`."""
    if x not in table or x not in (*swept, *_COSTS):
        raise InputError(f"x must be one of {', '.join([*swept, *_COSTS])}, not {excerpt(x)}")
    if y not in table or y == "powers":
        raise InputError(
            f"y must be a column of the table that holds numbers, such as rmse, not {excerpt(y)}"
        )
    if y == "rms_bias" and table[y].isna().all():
        raise InputError(
            f"the table has no rms_bias, which needs {MIN_RANDOM_TRIALS} repeats if the true "
            "values are random: raise repeats, or give true_values"
        )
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


def _styles_of(methods: list[str]) -> dict[str, _Style]:
    """Return a style for each method, with a colour that no other of them has.

    A known method keeps its own colour and marker, unless an earlier one has taken them.
    """
    known = {method: _STYLES[method] for method in methods if method in _STYLES}
    extra_count = max(len(methods) - len(_COLOURS), 0)
    extra_colours = map(to_hex, colormaps["turbo"].resampled(extra_count + 1)(range(extra_count)))
    colours = _assign(
        methods,
        {method: style.colour for method, style in known.items()},
        [*_COLOURS, *extra_colours],
    )
    markers = _assign(
        methods, {method: style.marker for method, style in known.items()}, list(_MARKERS)
    )
    return {
        method: _Style(known[method].label if method in known else method, colour, marker)
        for method, colour, marker in zip(methods, colours, markers, strict=True)
    }


def _assign(methods: list[str], wishes: dict[str, str], stock: list[str]) -> list[str]:
    """Give each method its wish if it is the first to ask, and else an item that none wished for.

    Items are used again only when the whole stock has been given out.
    """
    first_to_ask = {wish: method for method, wish in reversed(wishes.items())}
    granted = {method: wish for wish, method in first_to_ask.items()}
    unwished = [item for item in stock if item not in first_to_ask]
    spare = itertools.chain(unwished, itertools.cycle(stock))
    return [granted[method] if method in granted else next(spare) for method in methods]


def _all_series(table: pd.DataFrame, columns: list[str]) -> list[_Series]:
    """Split each method's rows by `columns`. Equal values there give equal lines in all methods."""
    styles = _styles_of([str(method) for method in table["method"].unique()])
    looks = zip(itertools.cycle(_LINE_STYLES), itertools.cycle(_MARKER_FILLS))
    look_of: dict[str, tuple[Any, str]] = {}
    series = []
    for method, of_method in table.groupby("method", sort=False):
        for details, rows in _split(of_method, columns):
            if details not in look_of:
                look_of[details] = next(looks)
            series.append(_Series(rows, styles[str(method)], details, *look_of[details]))
    return series


def _split(rows: pd.DataFrame, columns: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Split rows by `columns`, and yield each part with a text such as "bits 4, shots 16"."""
    if not columns:
        yield "", rows
        return
    for values, part in rows.groupby(columns, sort=False):
        texts = (f"{name} {value}" for name, value in zip(columns, values, strict=True))
        yield ", ".join(texts), part


def _legend_text(*parts: str) -> str:
    """Join the parts of a label, as plain text in lines of a limited length."""
    text = plots.literal(", ".join(filter(None, parts)))
    return textwrap.fill(text, _LEGEND_LINE_LENGTH, break_long_words=False)


def _draw_series(series: list[_Series], x_values: list[Any], x: str, y: str, ax: Axes) -> None:
    """Draw every series with its error bars, and a dagger at each point that is to be marked.

    On an axis of names the points are not joined, and each series is shifted sideways by its own
    amount, so that the error bars do not overlap.
    """
    spacing = min(_MAX_SERIES_SPACING, _MAX_CLUSTER_WIDTH / len(series))
    shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * spacing
    needs_daggers = _computed_powers_note(series).startswith("†")
    for each, shift in zip(series, shifts, strict=True):
        if x in _NAME_COLUMNS:
            rows, line_style = each.rows, "none"
            positions = rows[x].map(x_values.index) + shift
        else:
            rows, line_style = each.rows.sort_values(x, kind="stable"), each.line_style
            positions = rows[x]
        ax.errorbar(
            positions,
            rows[y],
            _error_bars(rows, y),
            color=each.style.colour,
            marker=each.style.marker,
            fillstyle=each.marker_fill,
            markersize=6,
            linestyle=line_style,
            capsize=2,
            label=_legend_text(each.style.label, each.details),
        )
        if needs_daggers:
            is_computed = _has_computed_powers(rows)
            for point in zip(positions[is_computed], rows[y][is_computed], strict=True):
                ax.annotate(
                    "†", point, (4, 0), textcoords="offset points", va="center", c=each.style.colour
                )


def _has_computed_powers(rows: pd.DataFrame) -> NDArray[np.bool_]:
    """Return for each row whether its powers of U were computed. Old tables do not say."""
    if "powers" not in rows:
        return np.zeros(len(rows), bool)
    return (rows["powers"] == "computed").to_numpy(bool)


def _computed_powers_note(series: list[_Series]) -> str:
    """Return the legend's title, which says if all points, or those with a dagger, had them."""
    is_computed = np.concatenate([_has_computed_powers(each.rows) for each in series])
    if not is_computed.any():
        return ""
    return _COMPUTED_POWERS if is_computed.all() else f"† {_COMPUTED_POWERS}"


def _error_bars_note(table: pd.DataFrame, y: str) -> str:
    """Return what the bars of `_error_bars` are, for the legend's title, or "" without bars."""
    if y == "coverage" and "repeats" in table:
        return "error bars: 68% Wilson interval"
    return plots.ERROR_BARS if f"{y}_se" in table else ""


def _legend_below(series: list[_Series], title: str, ax: Axes) -> float:
    """Put a legend under the axes, in as many columns as fit, and return its height in inches.

    It lists a few series one by one. Otherwise it lists the methods by their colours, and then the
    kinds of series by their lines and fills, and so stays short when each method has many series.
    """
    handles = _grouped_handles(series, ax) if len(series) > _MAX_SERIES_LISTED else None
    figure = ax.figure
    x_axis_box = ax.xaxis.get_tightbbox()
    x_axis_inches = (ax.bbox.y0 - x_axis_box.y0) / figure.dpi if x_axis_box else 0.0
    under_x_axis = ax.transAxes + ScaledTranslation(0, -x_axis_inches, figure.dpi_scale_trans)
    for columns in range(_MAX_LEGEND_COLUMNS, 0, -1):
        legend = ax.legend(
            handles=handles,
            ncols=columns,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=under_x_axis,
            frameon=False,
            fontsize=_LEGEND_FONT_SIZE,
            handlelength=3,
            columnspacing=1.2,
            title=title,
            title_fontsize=_LEGEND_FONT_SIZE,
        )
        if legend.get_window_extent().width <= _MAX_LEGEND_WIDTH * ax.bbox.width:
            break
    return float(legend.get_window_extent().height / figure.dpi)


def _grouped_handles(series: list[_Series], ax: Axes) -> list[Line2D]:
    """Return a legend's entries for the methods, the kinds of series and the reference lines."""
    styles = dict.fromkeys(each.style for each in series)
    kinds = {each.details: each for each in series if each.details}
    handles = [
        Line2D([], [], color=style.colour, marker=style.marker, label=_legend_text(style.label))
        for style in styles
    ]
    for details, each in kinds.items():
        look: dict[str, Any] = {"linestyle": each.line_style, "fillstyle": each.marker_fill}
        label = _legend_text(details)
        handles.append(Line2D([], [], color=plots.BLACK, marker="o", label=label, **look))
    # The reference lines are the only plain lines that have a label.
    return handles + [line for line in ax.lines if not str(line.get_label()).startswith("_")]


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
    ax.set_xlabel(_wording(table).true_value if x == "true_value" else _AXIS_LABELS.get(x, x))


def _format_y_axis(table: pd.DataFrame, y: str, unit: str, ax: Axes) -> None:
    """Set the scale and the label of the y axis. The label of an error includes its unit."""
    if y in ("mae", "rmse") and table[y].min() > 0:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        if high < _NARROW_LOG_RATIO * low:
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(NullFormatter())
    label = _AXIS_LABELS.get(y, y.replace("_", " "))
    if y == "bias" and "true_value" not in table and table["problem"].isin(_WORDINGS).any():
        # Biases of opposite signs cancel in this mean, so it must not pass for the bias itself.
        label = "mean error over random values"
    if y in _ERROR_COLUMNS:
        label += f" ({unit or _wording(table).unit})"
    ax.set_ylabel(plots.literal(label))


def _wording(table: pd.DataFrame) -> _Wording:
    """Return the words for the axes, which are specific if the only problem is a built-in one."""
    first, *others = table["problem"].unique()
    return _GENERAL_WORDING if others else _WORDINGS.get(first, _GENERAL_WORDING)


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
        label, colour, marker = _PAPER_STYLES[str(method)]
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
