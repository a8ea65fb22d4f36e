"""The plots of energies: one state's spectrum, and a curve over several Hamiltonians."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from upea.inference.findings import Findings
from upea.inference.pictures import Spectrum
from upea.reports.plots import BLUE, GREY, VERMILION, literal
from upea.reports.text import with_error

_MAX_LABELLED = 3
_MARKS: dict[str, Any] = {"fmt": "o", "markersize": 3.5, "linewidth": 0.9, "color": VERMILION}


def draw_spectrum(picture: Spectrum, estimate: Findings, ax: Axes) -> None:
    """Draw weight against energy, above the signal in time and the extrapolation."""
    has_steps, name = len(picture.step_squares) > 0, f"{estimate.kind} (units of H)"
    levels = ax.inset_axes((0, 0.58, 1, 0.42))
    for number, level in enumerate(estimate.components):
        levels.vlines(level.value, 0, level.weight, color=BLUE, linewidth=1.5)
        reach = np.abs(np.subtract(level.interval, level.value))[:, None]
        levels.errorbar(level.value, level.weight, level.weight_stderr, reach, **_MARKS)
        if number < _MAX_LABELLED:
            text = with_error(level.value, level.stderr) + ", a blend" * level.blended
            levels.annotate(
                text, (level.value, level.weight), (5, 5), textcoords="offset points", fontsize=8
            )
    levels.margins(x=0.25)
    levels.xaxis.set_major_locator(MaxNLocator(6))
    levels.set(xlabel=name, ylabel="weight", ylim=(0, 1.15))
    signal = ax.inset_axes((0, 0, 0.41 if has_steps else 1, 0.42))
    signal.plot(picture.times, picture.fitted, color=BLUE, linewidth=1, label="fitted")
    signal.errorbar(picture.times, picture.signal, picture.errors, label="measured", **_MARKS)
    signal.set(xlabel="time (1 / units of H)", ylabel="signal, in the frame\nof the heaviest level")
    signal.legend(fontsize=8, frameon=False)
    if has_steps:
        steps = ax.inset_axes((0.61, 0, 0.39, 0.42))
        steps.plot(*picture.curve, color=BLUE, linewidth=1)
        steps.errorbar(picture.step_squares, picture.values, picture.value_errors, **_MARKS)
        steps.plot([0, 0], estimate.interval, color=GREY, linewidth=5, solid_capstyle="butt")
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
        ax.set_xticks(places, [literal(name) for name in names], rotation=20)
    order = np.argsort(places)
    values, ends = np.array([x.value for x in levels]), np.array([x.interval for x in levels]).T
    ax.plot(places[order], values[order], color=BLUE, linewidth=1)
    ax.errorbar(places, values, np.abs(ends - values), capsize=2, **_MARKS)
    ax.set(xlabel="file", ylabel="lowest level (units of H)")
