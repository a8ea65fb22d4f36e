"""Plots of an estimate together with the data and the model that it came from.

A fit supplies its data as a "picture", of one of three types: `Outcomes` for a counting register,
`Fringes` for a ladder (a series of circuits that each apply one power of U), and `Spectrum` for a
ladder that measures an energy or a gap. A "level" is one eigenvalue with the initial state's weight
on it, and a "blend" is a level that stands for several unresolved ones. "Copies" are instances of
the circuit that ran side by side on different qubits.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from upea.arrays import Floats
from upea.formatting import MIN_SHOWN_ALLOWANCE, interval_ends, interval_name, with_error
from upea.inference.findings import EstimateBase
from upea.inference.fit import Fringes, Outcomes, Spectrum
from upea.reports import plots

# A legend can name as many levels as there are colours here.
_LEVEL_COLOURS = (plots.VERMILION, plots.GREEN, plots.PURPLE, plots.ORANGE, plots.BLACK, plots.GREY)
# The style of measured points with error bars.
_POINTS: dict[str, Any] = {
    "fmt": "o",
    "markersize": 3.5,
    "linewidth": 0.9,
    "color": plots.VERMILION,
}
_MEASURED = "measured ± one standard error"

# These sizes and limits are chosen for legibility.
# The width and the height of the figure for each type of picture.
_INCHES = {Outcomes: (6.4, 4.4), Fringes: (6.4, 5.8), Spectrum: (7.4, 7.2)}
_INCHES_FOR_COPIES = 4.6
_MIN_HEIGHT_WITH_COPIES = 5.8
_MAX_NAMED_LEVELS = 3
_MAX_QUBITS_IN_LABEL = 5
# In points, between a narrow axis and its label, for the power of ten that an extreme unit needs.
_ROOM_FOR_AN_EXPONENT = 14
# A histogram gets a log scale if its lightest level has under this share of the heaviest's weight.
_LOG_SCALE_WEIGHT_RATIO = 0.15
# An axis of depths gets a log scale if they span more than this factor.
_LOG_SCALE_DEPTH_RATIO = 200


def draw(estimate: EstimateBase, ax: Axes | None, *, resize: bool = False) -> Axes:
    """Draw an estimate and its fit on `ax`, or on a new figure, and return the axes.

    A new figure gets the size that its panels need, and with `resize` so does the figure of `ax`.
    If the run had copies, a panel with each copy's own value is added on the right.
    """
    picture = estimate._fit.picture(estimate.value)
    if ax is None:
        ax, resize = plots.new_panels()[0], True
    if resize:
        width, height = _INCHES[type(picture)]
        if estimate._copies:
            width, height = width + _INCHES_FOR_COPIES, max(height, _MIN_HEIGHT_WITH_COPIES)
        ax.figure.set_size_inches(width, height)  # type: ignore[union-attr]
    if estimate._copies:
        ax.set_axis_off()
        _draw_copies(estimate, ax.inset_axes((0.68, 0, 0.32, 1)))
        _draw_fit(picture, estimate, ax.inset_axes((0, 0, 0.54, 1)))
    else:
        _draw_fit(picture, estimate, ax)
    return ax


def _draw_fit(picture: Outcomes | Fringes | Spectrum, estimate: EstimateBase, ax: Axes) -> None:
    """Draw a picture on `ax`. For one of several panels, `ax` is only an invisible container."""
    if isinstance(picture, Outcomes):
        _draw_outcomes(picture, estimate, ax)
        return
    ax.set_axis_off()
    if isinstance(picture, Spectrum):
        _draw_spectrum(picture, estimate, ax)
    else:
        _draw_likelihood(picture, estimate, ax.inset_axes((0, 0.62, 1, 0.38)))
        _draw_decay(picture, ax.inset_axes((0, 0, 1, 0.38)))


def _draw_outcomes(picture: Outcomes, estimate: EstimateBase, ax: Axes) -> None:
    """Draw the histogram of the single-shot estimates, the fitted density, and the levels."""
    levels = estimate.components
    ax.stairs(picture.shares, picture.edges, fill=True, color=plots.SKY, label="outcomes")
    ax.plot(picture.places, picture.density, color=plots.BLUE, linewidth=1.2, label="fitted model")
    if len(levels) > len(_LEVEL_COLOURS):
        _draw_stems(estimate, ax, picture.places)
        key = ""
    else:
        _draw_intervals(estimate, ax, picture.places)
        key = _band_key(estimate)
    if levels[-1].weight < _LOG_SCALE_WEIGHT_RATIO * levels[0].weight:
        ax.set(yscale="log", ylim=(0.3 / estimate.record.shots, 1.5))
    ax.set_xlim(picture.edges.min(), picture.edges.max())
    ax.set(xlabel=plots.axis_label(estimate.kind), ylabel="share of shots per register bin")
    plots.legend_above(ax, columns=3 if len(levels) == 1 else 2, title=key)


def _draw_likelihood(picture: Fringes, estimate: EstimateBase, ax: Axes) -> None:
    """Draw how far each candidate value's log-likelihood lies below the maximum, and the levels."""
    deficit = picture.log_likelihood.max() - picture.log_likelihood
    ax.plot(picture.places, deficit, color=plots.BLUE, linewidth=1)
    _draw_intervals(estimate, ax, picture.places)
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(max(10, 1.5 * deficit.max()), -1)  # inverted, so that the best value is on top
    ax.set(xlabel=plots.axis_label(estimate.kind), ylabel="log-likelihood\nbelow the best")
    plots.legend_above(ax, title=_band_key(estimate))


def _draw_decay(picture: Fringes, ax: Axes) -> None:
    """Draw the share of the ideal signal that is left at each depth, as measured and as fitted."""
    ax.plot(picture.depths, picture.fitted, color=plots.BLUE, linewidth=1.2, label="fitted model")
    ax.errorbar(
        picture.depths,
        picture.signal,
        yerr=picture.errors,
        color=plots.VERMILION,
        fmt="o",
        markersize=4,
        linewidth=1,
        label=_MEASURED,
    )
    deepest = picture.depths.max(initial=0)
    shallowest = max(picture.depths.min(initial=np.inf), 1)
    if deepest > _LOG_SCALE_DEPTH_RATIO * shallowest:
        ax.set_xscale("symlog", linthresh=1)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=deepest > 1))
    # A measured share can lie outside [0, 1], and its point must stay in view.
    limits = picture.signal.min(initial=0) - 0.1, picture.signal.max(initial=1.2) + 0.1
    ax.set(xlabel=picture.depth_name, ylabel="share of the\nnoiseless signal", ylim=limits)
    plots.legend_above(ax)


def _draw_copies(estimate: EstimateBase, ax: Axes) -> None:
    """Draw each copy's own value and error in a row, over a band for the combined interval."""
    copies = estimate._copies
    labels = []
    # How far each error bar extends from the combined value. Unused copies count as 0.
    extents = [0.0]
    for row, copy in enumerate(copies):
        value = copy.value + _wrap_shift(copy.value, np.array([estimate.value]), estimate)
        label = ", ".join(map(str, copy.qubits[:_MAX_QUBITS_IN_LABEL]))
        if len(copy.qubits) > _MAX_QUBITS_IN_LABEL:
            label += ", …"
        if copy.used:
            colour, marker = plots.BLUE, "o"
            extents.append(abs(value - estimate.value) + copy.stderr)
        else:
            colour, marker = plots.VERMILION, "x"
            extents.append(0.0)
            label += " (set aside)"
        labels.append(label)
        ax.errorbar(
            value, row, xerr=copy.stderr, fmt=marker, color=colour, markersize=3, linewidth=1
        )
    band = f"{interval_name(estimate.confidence)} of the combined value"
    ax.axvspan(*estimate.interval, color=plots.GREEN, alpha=0.3, linewidth=0, label=band)
    plots.legend_above(ax, title="Points: each copy's value ± one standard error.")
    # A quantile keeps a few very uncertain copies from setting the scale.
    half_width = 2 * float(np.quantile(extents, 0.9))
    ax.set_xlim(estimate.value - half_width, estimate.value + half_width)
    ax.set_yticks(range(len(copies)), labels, fontsize=6)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.set(
        xlabel=plots.axis_label(estimate.kind), ylabel="each copy's qubits", ylim=(len(copies), -1)
    )


def _interval_words(estimate: EstimateBase) -> str:
    """Return the interval's name, which says so if the interval has a systematic part."""
    name = interval_name(estimate.confidence)
    if estimate.systematic_error > MIN_SHOWN_ALLOWANCE * estimate.stderr:
        return f"{name}, including the systematic error"
    return name


def _band_key(estimate: EstimateBase) -> str:
    """Return the title of a legend whose levels are drawn as lines in bands."""
    return f"±: one standard error. Band: {_interval_words(estimate)}."


def _level_label(estimate: EstimateBase, index: int) -> str:
    """Return a level's entry in a legend. Several levels are numbered as they are printed."""
    level = estimate.components[index]
    text = with_error(level.value, level.stderr)
    if len(estimate.components) == 1:
        text = f"estimate {text}"
    else:
        text = f"level {index + 1}: {text}, weight {level.weight:.1%}"
    return f"{text}, a blend" if level.blended else text


def _wrap_shift(value: float, x_values: Floats, estimate: EstimateBase) -> float:
    """Return the multiple of a full turn that moves `value` nearest to the middle of `x_values`.

    It is in the units of the value, and is 0 unless the quantity is a phase or an angle.
    """
    quantity = estimate.record.quantity
    if quantity.mapping != "turns":
        return 0.0
    middle = float(x_values.min() + x_values.max()) / 2
    return round((middle - value) / (quantity.scale or 1)) * quantity.scale


def _draw_intervals(estimate: EstimateBase, ax: Axes, x_values: Floats) -> None:
    """Draw each level as a vertical line in a band for its interval, within the range `x_values`.

    The values go into the legend, because labels beside close levels would overlap.
    """
    for index, (level, colour) in enumerate(zip(estimate.components, _LEVEL_COLOURS, strict=False)):
        label = _level_label(estimate, index)
        shift = _wrap_shift(level.value, x_values, estimate)
        low, high = level.interval
        ax.axvspan(low + shift, high + shift, color=colour, alpha=0.25, linewidth=0)
        ax.axvline(level.value + shift, color=colour, linewidth=1, label=label)


def _draw_stems(estimate: EstimateBase, ax: Axes, x_values: Floats) -> None:
    """Draw each level as a stem as high as its weight, with a hollow head if it is a blend."""
    colour = plots.VERMILION
    kinds = (False, "level, as high as its weight", colour), (True, "blend of levels", "white")
    for blended, label, face in kinds:
        levels = [level for level in estimate.components if level.blended == blended]
        if not levels:
            continue
        values = [level.value + _wrap_shift(level.value, x_values, estimate) for level in levels]
        weights = [level.weight for level in levels]
        ax.vlines(values, 0, weights, color=colour, linewidth=0.6)
        ax.plot(values, weights, "o", color=colour, mfc=face, markersize=4, label=label)


def _draw_spectrum(picture: Spectrum, estimate: EstimateBase, ax: Axes) -> None:
    """Draw the levels in a top panel, and below it the signal and any Trotter extrapolation."""
    _draw_weights(estimate, ax.inset_axes((0, 0.66, 1, 0.34)))
    if len(picture.step_squares):
        _draw_signal(picture, ax.inset_axes((0, 0, 0.41, 0.4)), legend_columns=1)
        _draw_extrapolation(picture, estimate, ax.inset_axes((0.61, 0, 0.39, 0.4)))
    else:
        _draw_signal(picture, ax.inset_axes((0, 0, 1, 0.46)), legend_columns=2)


def _draw_weights(estimate: EstimateBase, ax: Axes) -> None:
    """Draw each level's weight against its energy, and name the first few in the legend.

    A level's horizontal bar is its interval, so the legend gives the ends of that interval too.
    """
    for index, level in enumerate(estimate.components):
        if index < _MAX_NAMED_LEVELS:
            colour = _LEVEL_COLOURS[index]
            ends = interval_ends(level.interval, level.stderr)
            label = f"{_level_label(estimate, index)}, interval {ends}"
        else:
            colour = plots.GREY
            label = "further levels" if index == _MAX_NAMED_LEVELS else ""
        style: dict[str, Any] = _POINTS | {"color": colour}
        ax.vlines(level.value, 0, level.weight, color=colour, linewidth=0.6, linestyle=":")
        ax.errorbar(
            level.value,
            level.weight,
            yerr=level.weight_stderr,
            xerr=np.abs(np.subtract(level.interval, level.value))[:, None],
            label=label,
            **style,
        )
    ax.margins(x=0.25)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.ticklabel_format(useOffset=False)
    ax.set(xlabel=plots.axis_label(estimate.kind), ylabel="weight in the state", ylim=(0, 1.15))
    key = f"Horizontal bar: {_interval_words(estimate)}.\n± and vertical bar: one standard error."
    plots.legend_above(ax, columns=1, title=key)


def _draw_signal(picture: Spectrum, ax: Axes, legend_columns: int) -> None:
    """Draw the signal against evolution time, with the dominant level's oscillation removed."""
    ax.plot(picture.times, picture.fitted, color=plots.BLUE, linewidth=1, label="fitted model")
    ax.errorbar(picture.times, picture.signal, yerr=picture.errors, label=_MEASURED, **_POINTS)
    ax.set_xlabel("evolution time (1 / units of H)", labelpad=_ROOM_FOR_AN_EXPONENT)
    ax.set_ylabel("signal, without the dominant\nlevel's oscillation")
    plots.legend_above(ax, legend_columns)


def _draw_extrapolation(picture: Spectrum, estimate: EstimateBase, ax: Axes) -> None:
    """Draw the dominant level against the squared Trotter step, with the final interval at 0."""
    ax.plot(*picture.curve, color=plots.BLUE, linewidth=1, label="fitted extrapolation")
    ax.errorbar(
        picture.step_squares, picture.values, yerr=picture.value_errors, label=_MEASURED, **_POINTS
    )
    ax.plot(
        [0, 0],
        estimate.interval,
        color=plots.GREY,
        linewidth=5,
        solid_capstyle="butt",
        label=f"{interval_name(estimate.confidence)} of the result",
    )
    ax.set_xlabel("squared Trotter step (1 / units of H)²", labelpad=_ROOM_FOR_AN_EXPONENT)
    ax.set_ylabel(plots.axis_label(estimate.kind))
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.ticklabel_format(useOffset=False)
    plots.legend_above(ax, columns=1)
