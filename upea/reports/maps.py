"""Maps of a chip's qubits and couplers, coloured by the errors that a device survey measured."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from upea.inference.survey_table import MEANINGS
from upea.records.schema import Chip
from upea.reports.plots import GREY

_MAX_COLUMNS = 3
_PANEL_WIDTH_INCHES = 4.4
_PANEL_HEIGHT_INCHES = 3.6
# With more qubits than this, their numbers would clutter the map and are left out.
_MAX_NUMBERED_QUBITS = 30
# The colour scale ends at this quantile of the magnitudes, so that outliers do not flatten it.
_COLOUR_QUANTILE = 0.95
# The area of the ring around a marked value, in square points. A qubit's disc has 60.
_RING_AREA = 150

# The (x, y) at which each qubit is drawn.
_Positions = dict[int, Any]


class MapValue(NamedTuple):
    """The value to draw for one quantity on one qubit or coupler, and whether to mark it."""

    quantity: str
    qubits: tuple[int, ...]
    # NaN if the value is unknown. Its qubit or coupler then gets no colour.
    value: float
    unit: str
    is_marked: bool = False


def draw_maps(rows: Sequence[MapValue], chip: Chip, figure: Figure | None, title: str) -> Figure:
    """Draw one map of the chip for each quantity in `rows`, on `figure` or on a new one."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    quantities = list(dict.fromkeys(row.quantity for row in rows))
    grid_columns = min(len(quantities), _MAX_COLUMNS)
    grid_rows = math.ceil(len(quantities) / grid_columns)
    figure.set_size_inches(_PANEL_WIDTH_INCHES * grid_columns, _PANEL_HEIGHT_INCHES * grid_rows)
    figure.set_layout_engine("constrained")
    figure.suptitle(title, wrap=True)

    qubits = sorted({qubit for row in rows for qubit in row.qubits})
    couplers = [pair for pair in chip.couplers if set(pair) <= set(qubits)]
    positions = _positions(chip, qubits, couplers)
    lattice = [[positions[first], positions[second]] for first, second in couplers]
    for number, quantity in enumerate(quantities, start=1):
        ax = figure.add_subplot(grid_rows, grid_columns, number)
        ax.add_collection(LineCollection(lattice, colors=GREY, linewidths=0.6, zorder=1))
        quantity_rows = [row for row in rows if row.quantity == quantity]
        coloured = _draw_values(quantity_rows, positions, ax)
        if len(qubits) <= _MAX_NUMBERED_QUBITS:
            for qubit in qubits:
                ax.annotate(
                    str(qubit), positions[qubit], (5, 6), textcoords="offset points", fontsize=8
                )
        figure.colorbar(coloured, ax=ax, label=quantity_rows[0].unit, shrink=0.8, extend="both")
        ax.set_title(f"{quantity}:\n{MEANINGS[quantity]}", fontsize=10)
        ax.margins(0.08)
        ax.set_axis_off()
    return figure


def _draw_values(rows: list[MapValue], positions: _Positions, ax: Axes) -> Collection:
    """Draw the values of one quantity in colour, and return the artist for the colour bar.

    A qubit's value is a disc, and a coupler's value is a bar. "cz_local" has a value for each qubit
    of a coupler, which is drawn on the half of the bar next to that qubit. A marked value
    gets a black ring.
    """
    values = np.array([row.value for row in rows])
    magnitudes = np.abs(np.nan_to_num(values))
    # The scale reaches every marked value, since those are what the map is to show.
    is_marked = np.array([row.is_marked for row in rows])
    limit = magnitudes[is_marked].max(initial=np.quantile(magnitudes, _COLOUR_QUANTILE)) or 1.0
    norm = Normalize(-limit, limit)
    # The shape is (rows, qubits in a row, 2).
    points = np.array([[positions[qubit] for qubit in row.qubits] for row in rows])
    if rows[0].quantity == "cz_local":
        points[:, 1] = points.mean(axis=1)
    x, y = points[is_marked].mean(axis=1).T
    ax.scatter(x, y, _RING_AREA, facecolors="none", edgecolors="black", linewidths=1, zorder=3)
    if len(rows[0].qubits) == 1:
        x, y = points[:, 0].T
        return ax.scatter(
            x, y, 60, values, cmap="coolwarm", norm=norm, edgecolors=GREY, linewidths=0.4, zorder=2
        )
    bars = LineCollection(list(points), array=values, cmap="coolwarm", norm=norm, lw=4, zorder=2)
    return ax.add_collection(bars)


def _positions(chip: Chip, qubits: list[int], couplers: list[tuple[int, int]]) -> _Positions:
    """Return where to draw each qubit: at the device's own coordinates, or by a spring layout."""
    if chip.coordinates.keys() >= set(qubits):
        # The device's y counts rows downwards.
        return {qubit: (x, -y) for qubit, (x, y) in chip.coordinates.items()}
    graph: Any = rustworkx.PyGraph()
    graph.add_nodes_from(qubits)
    graph.add_edges_from_no_data([(qubits.index(a), qubits.index(b)) for a, b in couplers])
    layout = rustworkx.spring_layout(graph, num_iter=2000, seed=1)
    return {qubit: tuple(layout[index]) for index, qubit in enumerate(qubits)}
