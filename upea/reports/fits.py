"""The plots of estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from upea.arrays import Floats
from upea.inference.findings import Findings
from upea.inference.fit import Fringes, Outcomes, Spectrum
from upea.reports import plots
from upea.reports.text import with_error

_MAX_LABELLED = 6
_UNITS = {"angle": " (rad)", "phase": " (turns)", "count": " (marked inputs)"}
_UNITS |= dict.fromkeys(("energy", "gap"), " (units of H)")
_MAX_ANNOTATED = 3
_MARKS: dict[str, Any] = {"fmt": "o", "markersize": 3.5, "linewidth": 0.9, "color": plots.VERMILION}


def draw(picture: Outcomes | Fringes | Spectrum, estimate: Findings, ax: Axes | None) -> Axes:
    """Draw a fit on these axes, or on a new figure."""
    if estimate._copies:
        ax = _new_axes(ax, 11, 5.6)
        _draw_copies(estimate, ax.inset_axes((0.64, 0, 0.36, 1)))
        draw(picture, replace(estimate, _copies=()), ax.inset_axes((0, 0, 0.5, 1)))
        return ax
    if isinstance(picture, Spectrum):
        draw_spectrum(picture, estimate, ax := _new_axes(ax, 7.4, 6))
        return ax
    if isinstance(picture, Fringes):
        return _draw_fringes(picture, estimate, ax)
    return _draw_outcomes(picture, estimate, ax)


def _draw_outcomes(picture: Outcomes, estimate: Findings, ax: Axes | None) -> Axes:
    """Draw the one-shot estimates, the fitted density, and each level with its interval."""
    ax, levels = ax or plots.new_panels()[0], estimate.components
    ax.stairs(picture.shares, picture.edges, fill=True, color=plots.SKY, label="outcomes")
    ax.plot(picture.places, picture.density, color=plots.BLUE, linewidth=1.2, label="fitted model")
    (_draw_stems if len(levels) > _MAX_LABELLED else _draw_intervals)(estimate, ax, picture.places)
    if levels[-1].weight < 0.15 * levels[0].weight:
        ax.set(yscale="log", ylim=(0.3 / estimate.record.shots, 1.5))
    ax.set_xlim(picture.edges.min(), picture.edges.max())
    ax.set(xlabel=_axis_name(estimate), ylabel="share of shots per bin")
    _legend_above(ax)
    return ax


def _draw_fringes(picture: Fringes, estimate: Findings, ax: Axes | None) -> Axes:
    """Draw the likelihood of every value, above the signal that is left at each depth."""
    ax = _new_axes(ax, 6.4, 5.6)
    above, below = (ax.inset_axes((0, bottom, 1, 0.4)) for bottom in (0.6, 0))
    behind = picture.log_likelihood.max() - picture.log_likelihood
    above.plot(picture.places, behind, color=plots.BLUE, linewidth=1)
    _draw_intervals(estimate, above, picture.places)
    above.set_yscale("symlog", linthresh=10)
    above.set_ylim(max(10, 1.5 * behind.max()), -1)
    above.set(xlabel=_axis_name(estimate), ylabel="log-likelihood\nbelow the best")
    _legend_above(above)
    below.plot(picture.depths, picture.fitted, color=plots.BLUE, linewidth=1.2, label="fitted")
    marks: dict[str, Any] = {"fmt": "o", "markersize": 4, "linewidth": 1, "label": "measured"}
    below.errorbar(picture.depths, picture.signal, picture.errors, color=plots.VERMILION, **marks)
    if picture.depths.max(initial=0) > 200 * max(picture.depths.min(initial=np.inf), 1):
        below.set_xscale("symlog", linthresh=1)
    else:
        below.xaxis.set_major_locator(MaxNLocator(integer=picture.depths.max(initial=0) > 1))
    below.set(xlabel=picture.depth_name, ylabel="share of the\nnoiseless signal", ylim=(-0.1, 1.3))
    below.legend(fontsize=8, loc="lower left", ncols=2, frameon=False)
    return ax


def _draw_copies(estimate: Findings, ax: Axes) -> None:
    """Draw what each copy gave by itself, over the interval of them all."""
    copies, reach = estimate._copies, np.zeros(1)
    for row, copy in enumerate(copies):
        value = copy.value + _turns_into(np.array([estimate.value]), copy.value, estimate)
        colour, mark = (plots.BLUE, "o") if copy.used else (plots.VERMILION, "x")
        ax.errorbar(value, row, xerr=copy.stderr, fmt=mark, color=colour, markersize=3, linewidth=1)
        reach = np.append(reach, (abs(value - estimate.value) + copy.stderr) * copy.used)
    ax.axvspan(*estimate.interval, color=plots.GREEN, alpha=0.3, linewidth=0)
    ax.set_xlim(*(estimate.value + 2 * np.quantile(reach, 0.9) * np.array([-1, 1])))
    names = [" ".join(map(str, x.qubits[:5])) + " (set aside)" * (not x.used) for x in copies]
    ax.set_yticks(range(len(copies)), names, fontsize=6)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.set(xlabel=_axis_name(estimate), ylabel="each copy's qubits", ylim=(len(copies), -1))


def _new_axes(ax: Axes | None, width: float, height: float) -> Axes:
    """Return blank axes, to be divided into panels."""
    if ax is None:
        ax = plots.new_panels()[0]
        ax.figure.set_size_inches(width, height)  # type: ignore[union-attr]
    ax.set_axis_off()
    return ax


def _axis_name(estimate: Findings) -> str:
    return plots.literal(estimate.kind) + _UNITS.get(estimate.kind, "")


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8)


def _turns_into(span: Floats, value: float, estimate: Findings) -> float:
    """Return the whole turns that bring a phase into the range that is drawn."""
    quantity = estimate.record.quantity
    turns = round((float(span.min() + span.max()) / 2 - value) / (quantity.scale or 1))
    return turns * quantity.scale if quantity.mapping == "turns" else 0.0


def _draw_intervals(estimate: Findings, ax: Axes, span: Floats) -> None:
    """Name the levels in the legend, where their labels cannot collide."""
    colours = (plots.VERMILION, plots.GREEN, plots.PURPLE, plots.ORANGE, plots.BLACK, plots.GREY)
    for level, colour in zip(estimate.components, colours, strict=False):
        label = with_error(level.value, level.stderr)
        label += f" ({level.weight:.1%})" * (len(estimate.components) > 1)
        shift = _turns_into(span, level.value, estimate)
        ax.axvspan(*np.add(level.interval, shift), color=colour, alpha=0.25, linewidth=0)
        ax.axvline(level.value + shift, color=colour, linewidth=1, label=label)


def _draw_stems(estimate: Findings, ax: Axes, span: Floats) -> None:
    """Draw each level as high as its weight."""
    for blended, label in ((False, "level"), (True, "blend")):
        if levels := [level for level in estimate.components if level.blended == blended]:
            places = [x.value + _turns_into(span, x.value, estimate) for x in levels]
            weights = [level.weight for level in levels]
            face = "white" if blended else plots.VERMILION
            ax.vlines(places, 0, weights, color=plots.VERMILION, linewidth=0.6)
            ax.plot(
                places, weights, "o", color=plots.VERMILION, mfc=face, markersize=4, label=label
            )


def draw_spectrum(picture: Spectrum, estimate: Findings, ax: Axes) -> None:
    """Draw weight against energy, above the signal in time and the extrapolation."""
    has_steps, name = len(picture.step_squares) > 0, f"{estimate.kind} (units of H)"
    levels = ax.inset_axes((0, 0.58, 1, 0.42))
    for number, level in enumerate(estimate.components):
        levels.vlines(level.value, 0, level.weight, color=plots.BLUE, linewidth=1.5)
        reach = np.abs(np.subtract(level.interval, level.value))[:, None]
        levels.errorbar(level.value, level.weight, level.weight_stderr, reach, **_MARKS)
        if number < _MAX_ANNOTATED:
            text = with_error(level.value, level.stderr) + ", a blend" * level.blended
            top = level.value, level.weight
            levels.annotate(text, top, (5, 5), textcoords="offset points", fontsize=8)
    levels.margins(x=0.25)
    levels.xaxis.set_major_locator(MaxNLocator(6))
    levels.set(xlabel=name, ylabel="weight", ylim=(0, 1.15))
    signal = ax.inset_axes((0, 0, 0.41 if has_steps else 1, 0.42))
    signal.plot(picture.times, picture.fitted, color=plots.BLUE, linewidth=1, label="fitted")
    signal.errorbar(picture.times, picture.signal, picture.errors, label="measured", **_MARKS)
    signal.set(xlabel="time (1 / units of H)", ylabel="signal, in the frame\nof the heaviest level")
    signal.legend(fontsize=8, frameon=False)
    if has_steps:
        steps = ax.inset_axes((0.61, 0, 0.39, 0.42))
        steps.plot(*picture.curve, color=plots.BLUE, linewidth=1)
        steps.errorbar(picture.step_squares, picture.values, picture.value_errors, **_MARKS)
        steps.plot([0, 0], estimate.interval, color=plots.GREY, linewidth=5, solid_capstyle="butt")
        steps.set(xlabel="Trotter step, squared", ylabel="heaviest level")
        steps.xaxis.set_major_locator(MaxNLocator(4))
        steps.ticklabel_format(useOffset=False)


def draw_curve(names: Sequence[str], estimates: Sequence[Findings], ax: Axes) -> None:
    """Draw each file's lowest level, against the files' names, as numbers if they are."""
    levels = [min(each.components, key=lambda level: level.value) for each in estimates]
    try:
        places = np.array(names, float)
    except ValueError:
        places = np.arange(len(names), dtype=float)
        ax.set_xticks(places, [plots.literal(name) for name in names], rotation=20)
    order = np.argsort(places)
    values, ends = np.array([x.value for x in levels]), np.array([x.interval for x in levels]).T
    ax.plot(places[order], values[order], color=plots.BLUE, linewidth=1)
    ax.errorbar(places, values, np.abs(ends - values), capsize=2, **_MARKS)
    ax.set(xlabel="file", ylabel="lowest level (units of H)")
