"""The plot of an estimate, and the colours that all plots share."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from upea.arrays import Floats
from upea.errors import InputError
from upea.files import PathLike, check_writable, write_atomically
from upea.inference.curves import mapped
from upea.inference.findings import Findings
from upea.inference.ladder.model import LadderModel
from upea.inference.model import Model, Sample
from upea.inference.windows import circular_distance
from upea.reports.text import with_error

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#999999", "#000000"

_MAX_BARS = 256
_UPRIGHT: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "top"}
_MARGIN_BINS = 8
_MAX_LABELLED = 6
_MAX_FRINGED_POWERS = 48


def new_panels(panels: int = 1) -> list[Axes]:
    """Return the axes of a new figure that a notebook will show."""
    from matplotlib import pyplot

    return _laid_out(pyplot.figure(), panels)


def offscreen_axes(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a figure that needs no display, and its axes."""
    figure = Figure()
    return figure, _laid_out(figure, panels)


def _laid_out(figure: Figure, panels: int) -> list[Axes]:
    figure.set_size_inches(2.4 + 4 * panels, 4)
    figure.set_layout_engine("constrained")
    return list(figure.subplots(1, panels, squeeze=False)[0])


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics, or hiding it from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def check_image_path(path: PathLike) -> str:
    """Return the image format of a path that can be written."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot tell the format of {path}: end its name with .png, .pdf or .svg")
    check_writable(path, overwrite=True)
    return kind


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that its name gives."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=check_image_path(path), dpi=130)
    write_atomically(path, buffer.getvalue())


def plot_estimate(estimate: Findings, model: Model, ax: Axes | None) -> Axes:
    """Draw the one-shot estimates, the fitted density, and each level with its interval."""
    ax = ax or new_panels()[0]
    quantity, size = estimate.record.quantity, model.window.size
    sample, folded = (
        Sample.of(estimate.record, verified=estimate._verified),
        quantity.mapping == "sine_squared",
    )

    def place(phases: Floats) -> Floats:
        if quantity.mapping == "turns":
            return np.asarray(estimate.value + circular_distance(phases, estimate.value))
        return np.abs(circular_distance(phases)) if folded else circular_distance(phases)

    def to_value(phases: Floats) -> Floats:
        return mapped(quantity, np.sin(np.pi * phases) ** 2 if folded else phases)

    peaks, margin = place(model.phases), _MARGIN_BINS / size
    centre = estimate.value if quantity.mapping == "turns" else 0.0
    low = max(peaks.min() - margin, 0.0 if folded else centre - 0.5)
    high = min(peaks.max() + margin, centre + 0.5)
    # With offsets the estimates fall anywhere; without, only on the bins.
    width = max(
        (0.25 if estimate.record.protocol.method == "upea" else 1) / size, (high - low) / _MAX_BARS
    )
    shift = 0.5 * width * (estimate.record.protocol.method == "pea")
    edges = np.arange(np.floor(low / width), np.ceil(high / width) + 2) * width - shift
    edges = np.unique(edges.clip(0, 0.5)) if folded else edges
    shares = np.histogram(place(sample.estimates), edges, weights=sample.counts)[0] / sample.shots
    fine = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 16)
    fine = np.unique(
        np.append(fine, (peaks[:, None] + np.linspace(-3, 3, 97) / size).clip(low, high))
    )
    density = model.density(fine)
    if folded:
        density = density + model.density(-fine)

    ax.stairs(
        shares / np.diff(edges) / size, to_value(edges), fill=True, color=SKY, label="outcomes"
    )
    ax.plot(to_value(fine), density / size, color=BLUE, linewidth=1.2, label="fitted model")
    label = f"estimate, {100 * estimate.confidence:g}% interval"
    if many := len(estimate.components) > _MAX_LABELLED:
        _draw_stems(estimate, ax)
    for level in () if many else estimate.components:
        ax.axvspan(*level.interval, color=VERMILION, alpha=0.25, linewidth=0)
        ax.axvline(level.value, color=VERMILION, linewidth=1, label=label)
        label = ""
        if len(estimate.components) > 1:
            text, frame = f"{level.value:.5g} ({level.weight:.1%})", ax.get_xaxis_transform()
            ax.text(level.value, 0.99, text, transform=frame, size=8, **_UPRIGHT)
    if len(estimate.components) > 1:
        # The room above the peaks is for the levels' labels.
        faint = estimate.components[-1].weight < 0.15 * estimate.components[0].weight
        ax.set_yscale("log" if faint else "linear")
        top = 1.5 * estimate.components[0].weight if many else 50
        ax.set_ylim((0.3 / sample.shots, top) if faint else (0, 1.6 * density.max() / size))
    units = {"phase": " (turns)", "energy": " (units of H)", "count": " (marked inputs)"}
    ax.set_xlabel(literal(estimate.kind) + units.get(estimate.kind, ""))
    ax.set_ylabel("share of shots per bin")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9)
    return ax


def _draw_stems(estimate: Findings, ax: Axes) -> None:
    """Draw each level as high as its weight."""
    for blended, label in ((False, "level"), (True, "blend")):
        if levels := [level for level in estimate.components if level.blended == blended]:
            places = np.array([level.value for level in levels])
            if estimate.record.quantity.mapping == "turns":
                places = estimate.value + circular_distance(places, estimate.value)
            weights, face = [level.weight for level in levels], "white" if blended else VERMILION
            ax.vlines(places, 0, weights, color=VERMILION, linewidth=0.6)
            ax.plot(places, weights, "o", color=VERMILION, mfc=face, markersize=4, label=label)


def plot_ladder(estimate: Findings, model: LadderModel, ax: Axes | None) -> Axes:
    """Draw the share of good outcomes at each Grover power, with the fit."""
    ax = ax or new_panels()[0]
    rungs = model.rungs
    shares, smoothed = rungs.good / rungs.shots, (rungs.good + 0.5) / (rungs.shots + 1)
    low, high = int(rungs.powers[0]), int(rungs.powers[-1])
    if high - low <= _MAX_FRINGED_POWERS:
        fine = np.linspace(low, high, 40 * (high - low) + 1)
        ax.plot(fine, model.chances(fine), color=SKY, linewidth=1)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xscale("symlog", linthresh=1)
    ax.plot(
        rungs.powers,
        model.chances(rungs.powers),
        "_",
        color=BLUE,
        markersize=14,
        label="fitted model",
    )
    errors = np.sqrt(smoothed * (1 - smoothed) / rungs.shots)
    ax.errorbar(
        rungs.powers,
        shares,
        errors,
        fmt="o",
        color=VERMILION,
        markersize=4,
        linewidth=1,
        label="measured",
    )
    ax.set(xlabel="Grover power k", ylabel="share of good outcomes", ylim=(-0.04, 1.04))
    title = f"{literal(estimate.kind)} {with_error(estimate.value, estimate.stderr)}"
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9, title=title
    )
    return ax
