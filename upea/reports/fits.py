"""The plot of an estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from upea.arrays import Floats
from upea.inference.findings import Findings
from upea.inference.pictures import Fringes, Outcomes, Spectrum
from upea.reports.plots import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    literal,
    new_panels,
)
from upea.reports.spectra import draw_spectrum
from upea.reports.text import with_error

_MAX_LABELLED = 6
_UNITS = {
    "angle": " (rad)",
    "phase": " (turns)",
    "energy": " (units of H)",
    "gap": " (units of H)",
    "count": " (marked inputs)",
}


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
    ax, levels = ax or new_panels()[0], estimate.components
    ax.stairs(picture.shares, picture.edges, fill=True, color=SKY, label="outcomes")
    ax.plot(picture.places, picture.density, color=BLUE, linewidth=1.2, label="fitted model")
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
    above.plot(picture.places, behind, color=BLUE, linewidth=1)
    _draw_intervals(estimate, above, picture.places)
    above.set_yscale("symlog", linthresh=10)
    above.set_ylim(max(10, 1.5 * behind.max()), -1)
    above.set(xlabel=_axis_name(estimate), ylabel="log-likelihood\nbelow the best")
    _legend_above(above)
    below.plot(picture.depths, picture.fitted, color=BLUE, linewidth=1.2, label="fitted")
    marks: dict[str, Any] = {"fmt": "o", "markersize": 4, "linewidth": 1, "label": "measured"}
    below.errorbar(picture.depths, picture.signal, picture.errors, color=VERMILION, **marks)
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
        colour = BLUE if copy.used else VERMILION
        ax.errorbar(
            value,
            row,
            xerr=copy.stderr,
            fmt="o" if copy.used else "x",
            color=colour,
            markersize=3,
            linewidth=1,
        )
        reach = np.append(reach, (abs(value - estimate.value) + copy.stderr) * copy.used)
    ax.axvspan(*estimate.interval, color=GREEN, alpha=0.3, linewidth=0)
    ax.set_xlim(*(estimate.value + 2 * np.quantile(reach, 0.9) * np.array([-1, 1])))
    names = [
        " ".join(map(str, each.qubits[:5])) + " (set aside)" * (not each.used) for each in copies
    ]
    ax.set_yticks(range(len(copies)), names, fontsize=6)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.set(xlabel=_axis_name(estimate), ylabel="each copy's qubits", ylim=(len(copies), -1))


def _new_axes(ax: Axes | None, width: float, height: float) -> Axes:
    """Return blank axes, to be divided into panels."""
    if ax is None:
        ax = new_panels()[0]
        ax.figure.set_size_inches(width, height)  # type: ignore[union-attr]
    ax.set_axis_off()
    return ax


def _axis_name(estimate: Findings) -> str:
    return literal(estimate.kind) + _UNITS.get(estimate.kind, "")


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8)


def _turns_into(span: Floats, value: float, estimate: Findings) -> float:
    """Return the whole turns that bring a phase into the range that is drawn."""
    quantity = estimate.record.quantity
    turns = round((float(span.min() + span.max()) / 2 - value) / (quantity.scale or 1))
    return turns * quantity.scale if quantity.mapping == "turns" else 0.0


def _draw_intervals(estimate: Findings, ax: Axes, span: Floats) -> None:
    """Name the levels in the legend, where their labels cannot collide."""
    colours = (VERMILION, GREEN, PURPLE, ORANGE, BLACK, GREY)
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
            weights, face = [level.weight for level in levels], "white" if blended else VERMILION
            ax.vlines(places, 0, weights, color=VERMILION, linewidth=0.6)
            ax.plot(places, weights, "o", color=VERMILION, mfc=face, markersize=4, label=label)
