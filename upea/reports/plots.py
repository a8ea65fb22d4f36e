"""The colours, figures and files that all plots share."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from upea.errors import InputError
from upea.files import PathLike, check_writable, write_atomically
from upea.reports.text import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#999999", "#000000"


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
    return (" " if text.startswith("_") else "") + printable(text).replace("$", r"\$")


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
