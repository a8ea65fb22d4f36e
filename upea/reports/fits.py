"""Plots of an estimate together with the data and the model that it came from.

A fit supplies its data as a "picture", of one of three types: `Outcomes` for a counting register,
`Fringes` for a ladder (a series of circuits that each apply one power of U), and `Spectrum` for a
ladder that measures an energy or a gap. A "level" is one eigenvalue with the input state's weight
on it, and a "blend" is a level that stands for several unresolved ones. "Copies" are instances of
the circuit that ran side by side on different qubits.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from upea.arrays import Floats
from upea.formatting import with_error
from upea.inference.findings import EstimateBase
from upea.inference.fit import Fringes, Outcomes, Spectrum
from upea.reports import plots

_UNITS = {
    "angle": " (rad)",
    "phase": " (turns)",
    "count": " (marked inputs)",
    "energy": " (units of H)",
    "gap": " (units of H)",
}
# A legend can name as many levels as there are colours here.
_LEVEL_COLOURS = (plots.VERMILION, plots.GREEN, plots.PURPLE, plots.ORANGE, plots.BLACK, plots.GREY)
# The style of measured points with error bars.
_POINTS: dict[str, Any] = {
    "fmt": "o",
    "markersize": 3.5,
    "linewidth": 0.9,
    "color": plots.VERMILION,
}

# These limits are chosen for legibility.
_MAX_ANNOTATED_LEVELS = 3
_MAX_QUBITS_IN_LABEL = 5
# In points, between a narrow axis and its label, for the power of ten that an extreme unit needs.
_ROOM_FOR_AN_EXPONENT = 14
# A histogram gets a log scale if its lightest level has under this share of the heaviest's weight.
_LOG_SCALE_WEIGHT_RATIO = 0.15
# An axis of depths gets a log scale if they span more than this factor.
_LOG_SCALE_DEPTH_RATIO = 200


def draw(picture: Outcomes | Fringes | Spectrum, estimate: EstimateBase, ax: Axes | None) -> Axes:
    """Draw an estimate and its fit on `ax`, or on a new figure, and return the axes.

    If the run had copies, a panel with each copy's own value is added on the right.
    """
    if estimate._copies:
        ax = _container_axes(ax, width=11, height=5.6)
        _draw_copies(estimate, ax.inset_axes((0.64, 0, 0.36, 1)))
        draw(picture, replace(estimate, _copies=()), ax.inset_axes((0, 0, 0.5, 1)))
    elif isinstance(picture, Spectrum):
        ax = _container_axes(ax, width=7.4, height=6)
        _draw_spectrum(picture, estimate, ax)
    elif isinstance(picture, Fringes):
        ax = _container_axes(ax, width=6.4, height=5.6)
        _draw_likelihood(picture, estimate, ax.inset_axes((0, 0.6, 1, 0.4)))
        _draw_decay(picture, ax.inset_axes((0, 0, 1, 0.4)))
    else:
        ax = ax or plots.new_panels()[0]
        _draw_outcomes(picture, estimate, ax)
    return ax


def _draw_outcomes(picture: Outcomes, estimate: EstimateBase, ax: Axes) -> None:
    """Draw the histogram of the single-shot estimates, the fitted density, and the levels."""
    levels = estimate.components
    ax.stairs(picture.shares, picture.edges, fill=True, color=plots.SKY, label="outcomes")
    ax.plot(picture.places, picture.density, color=plots.BLUE, linewidth=1.2, label="fitted model")
    if len(levels) > len(_LEVEL_COLOURS):
        _draw_stems(estimate, ax, picture.places)
    else:
        _draw_intervals(estimate, ax, picture.places)
    if levels[-1].weight < _LOG_SCALE_WEIGHT_RATIO * levels[0].weight:
        ax.set(yscale="log", ylim=(0.3 / estimate.record.shots, 1.5))
    ax.set_xlim(picture.edges.min(), picture.edges.max())
    ax.set(xlabel=_axis_label(estimate), ylabel="share of shots per bin")
    _legend_above(ax)


def _draw_likelihood(picture: Fringes, estimate: EstimateBase, ax: Axes) -> None:
    """Draw how far each candidate value's log-likelihood lies below the maximum, and the levels."""
    deficit = picture.log_likelihood.max() - picture.log_likelihood
    ax.plot(picture.places, deficit, color=plots.BLUE, linewidth=1)
    _draw_intervals(estimate, ax, picture.places)
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(max(10, 1.5 * deficit.max()), -1)  # inverted, so that the best value is on top
    ax.set(xlabel=_axis_label(estimate), ylabel="log-likelihood\nbelow the best")
    _legend_above(ax)


def _draw_decay(picture: Fringes, ax: Axes) -> None:
    """Draw the share of the ideal signal that is left at each depth, as measured and as fitted."""
    ax.plot(picture.depths, picture.fitted, color=plots.BLUE, linewidth=1.2, label="fitted")
    ax.errorbar(
        picture.depths,
        picture.signal,
        yerr=picture.errors,
        color=plots.VERMILION,
        fmt="o",
        markersize=4,
        linewidth=1,
        label="measured",
    )
    deepest = picture.depths.max(initial=0)
    shallowest = max(picture.depths.min(initial=np.inf), 1)
    if deepest > _LOG_SCALE_DEPTH_RATIO * shallowest:
        ax.set_xscale("symlog", linthresh=1)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=deepest > 1))
    ax.set(xlabel=picture.depth_name, ylabel="share of the\nnoiseless signal", ylim=(-0.1, 1.3))
    ax.legend(fontsize=8, loc="lower left", ncols=2, frameon=False)


def _draw_copies(estimate: EstimateBase, ax: Axes) -> None:
    """Draw each copy's own value and error in a row, over a band for the combined interval."""
    copies = estimate._copies
    labels = []
    # How far each error bar extends from the combined value. Unused copies count as 0.
    extents = [0.0]
    for row, copy in enumerate(copies):
        value = copy.value + _wrap_shift(copy.value, np.array([estimate.value]), estimate)
        label = " ".join(map(str, copy.qubits[:_MAX_QUBITS_IN_LABEL]))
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
    ax.axvspan(*estimate.interval, color=plots.GREEN, alpha=0.3, linewidth=0)
    # A quantile keeps a few very uncertain copies from setting the scale.
    half_width = 2 * float(np.quantile(extents, 0.9))
    ax.set_xlim(estimate.value - half_width, estimate.value + half_width)
    ax.set_yticks(range(len(copies)), labels, fontsize=6)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.set(xlabel=_axis_label(estimate), ylabel="each copy's qubits", ylim=(len(copies), -1))


def _container_axes(ax: Axes | None, width: float, height: float) -> Axes:
    """Return invisible axes to hold inset panels: `ax`, or a new figure of that size in inches."""
    if ax is None:
        ax = plots.new_panels()[0]
        ax.figure.set_size_inches(width, height)  # type: ignore[union-attr]
    ax.set_axis_off()
    return ax


def _axis_label(estimate: EstimateBase) -> str:
    """Return the name of the estimated quantity with its unit, such as "phase (turns)"."""
    return plots.literal(estimate.kind) + _UNITS.get(estimate.kind, "")


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8)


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
    for level, colour in zip(estimate.components, _LEVEL_COLOURS, strict=False):
        label = with_error(level.value, level.stderr)
        if len(estimate.components) > 1:
            label += f" ({level.weight:.1%})"
        shift = _wrap_shift(level.value, x_values, estimate)
        low, high = level.interval
        ax.axvspan(low + shift, high + shift, color=colour, alpha=0.25, linewidth=0)
        ax.axvline(level.value + shift, color=colour, linewidth=1, label=label)


def _draw_stems(estimate: EstimateBase, ax: Axes, x_values: Floats) -> None:
    """Draw each level as a stem as high as its weight, with a hollow head if it is a blend."""
    colour = plots.VERMILION
    for blended, label, face in ((False, "level", colour), (True, "blend", "white")):
        levels = [level for level in estimate.components if level.blended == blended]
        if not levels:
            continue
        values = [level.value + _wrap_shift(level.value, x_values, estimate) for level in levels]
        weights = [level.weight for level in levels]
        ax.vlines(values, 0, weights, color=colour, linewidth=0.6)
        ax.plot(values, weights, "o", color=colour, mfc=face, markersize=4, label=label)


def _draw_spectrum(picture: Spectrum, estimate: EstimateBase, ax: Axes) -> None:
    """Draw the levels in a top panel, and below it the signal and any Trotter extrapolation."""
    _draw_weights(estimate, ax.inset_axes((0, 0.58, 1, 0.42)))
    if len(picture.step_squares):
        _draw_signal(picture, ax.inset_axes((0, 0, 0.41, 0.42)))
        _draw_extrapolation(picture, estimate, ax.inset_axes((0.61, 0, 0.39, 0.42)))
    else:
        _draw_signal(picture, ax.inset_axes((0, 0, 1, 0.42)))


def _draw_weights(estimate: EstimateBase, ax: Axes) -> None:
    """Draw each level's weight against its energy, with error bars, and label the heaviest few."""
    for index, level in enumerate(estimate.components):
        ax.vlines(level.value, 0, level.weight, color=plots.BLUE, linewidth=1.5)
        below_and_above = np.abs(np.subtract(level.interval, level.value))[:, None]
        ax.errorbar(
            level.value, level.weight, yerr=level.weight_stderr, xerr=below_and_above, **_POINTS
        )
        if index < _MAX_ANNOTATED_LEVELS:
            text = with_error(level.value, level.stderr)
            if level.blended:
                text += ", a blend"
            top = level.value, level.weight
            ax.annotate(text, top, (5, 5), textcoords="offset points", fontsize=8)
    ax.margins(x=0.25)
    ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.set(xlabel=f"{estimate.kind} (units of H)", ylabel="weight", ylim=(0, 1.15))


def _draw_signal(picture: Spectrum, ax: Axes) -> None:
    """Draw the signal against evolution time, with the heaviest level's oscillation removed."""
    ax.plot(picture.times, picture.fitted, color=plots.BLUE, linewidth=1, label="fitted")
    ax.errorbar(picture.times, picture.signal, yerr=picture.errors, label="measured", **_POINTS)
    ax.set_xlabel("time (1 / units of H)", labelpad=_ROOM_FOR_AN_EXPONENT)
    ax.set_ylabel("signal, in the frame\nof the heaviest level")
    ax.legend(fontsize=8, frameon=False)


def _draw_extrapolation(picture: Spectrum, estimate: EstimateBase, ax: Axes) -> None:
    """Draw the heaviest level against the squared Trotter step, with the final interval at 0."""
    ax.plot(*picture.curve, color=plots.BLUE, linewidth=1)
    ax.errorbar(picture.step_squares, picture.values, yerr=picture.value_errors, **_POINTS)
    ax.plot([0, 0], estimate.interval, color=plots.GREY, linewidth=5, solid_capstyle="butt")
    ax.set_xlabel("Trotter step, squared", labelpad=_ROOM_FOR_AN_EXPONENT)
    ax.set_ylabel("heaviest level")
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.ticklabel_format(useOffset=False)
