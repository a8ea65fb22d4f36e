"""What all plots share: the colours, the creation of figures, and saving them to files."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from upea.errors import InputError
from upea.files import PathLike, check_writable, write_atomically
from upea.formatting import UNITS, printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#999999"
BLACK = "#000000"

# The legend's words for error bars of one standard error each way.
ERROR_BARS = "error bars: ± one standard error"
_AXIS_UNITS = UNITS | {"count": "marked inputs"}


def new_panels(panels: int = 1) -> list[Axes]:
    """Return `panels` axes side by side, on a new pyplot figure that a notebook will show."""
    from matplotlib import pyplot

    return _laid_out(pyplot.figure(), panels)


def offscreen_axes(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a figure that needs no display, for saving to a file, and its `panels` axes."""
    figure = Figure()
    return figure, _laid_out(figure, panels)


def _laid_out(figure: Figure, panels: int) -> list[Axes]:
    """Size the figure for one row of `panels` axes, and create and return those axes."""
    figure.set_size_inches(2.4 + 4 * panels, 4)
    figure.set_layout_engine("constrained")
    return list(figure.subplots(1, panels, squeeze=False)[0])


def literal(text: str) -> str:
    """Escape a user's text so that Matplotlib shows it as written.

    Matplotlib reads text between dollar signs as mathematics, and leaves a label out of the legend
    if it starts with an underscore.
    """
    escaped = printable(text).replace("$", r"\$")
    return " " + escaped if text.startswith("_") else escaped


def axis_label(kind: str) -> str:
    """Return the name of an estimated quantity with its unit, such as "phase (turns)"."""
    return literal(f"{kind} ({_AXIS_UNITS[kind]})" if kind in _AXIS_UNITS else kind)


def paper_axis_label(quantity: str, unit: str) -> str:
    """Return the label for a quantity in the tables of the paper's figures, spelled out."""
    return f"{quantity.replace('MAE', 'mean absolute error')}\n({unit})"


def legend_above(ax: Axes, columns: int = 2, title: str = "") -> None:
    """Put the legend above the axes, where it covers no data."""
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        frameon=False,
        fontsize=8,
        title=title,
        title_fontsize=8,
    )


def check_image_path(path: PathLike) -> str:
    """Return the image format that the suffix names. Raise if it is unknown or not writable."""
    image_format = Path(path).suffix.lower().lstrip(".")
    if image_format not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot tell the format of {path}: end its name with .png, .pdf or .svg")
    check_writable(path, overwrite=True)
    return image_format


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the path's suffix names."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=check_image_path(path), dpi=130)
    write_atomically(path, buffer.getvalue())
