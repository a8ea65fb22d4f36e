"""Maps of a chip, coloured by what was measured."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import rustworkx
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from upea.inference.survey import Row
from upea.records.schema import Chip
from upea.reports.plots import GREY

_MAX_NUMBERED = 30


def draw_maps(rows: Sequence[Row], chip: Chip, figure: Figure | None) -> Figure:
    """Draw a qubit's value as a disc, a coupler's as a bar, and a local phase as its own half."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    names = list(dict.fromkeys(row.quantity for row in rows))
    columns, qubits = min(len(names), 3), sorted({q for row in rows for q in row.qubits})
    figure.set_size_inches(4.4 * columns, 3.6 * -(-len(names) // columns))
    figure.set_layout_engine("constrained")
    couplers = [pair for pair in chip.couplers if set(pair) <= set(qubits)]
    places = _positions(chip, qubits, couplers)
    for number, name in enumerate(names, start=1):
        ax = figure.add_subplot(-(-len(names) // columns), columns, number)
        own = [row for row in rows if row.quantity == name]
        values = np.array([row.value for row in own])
        limit = float(np.quantile(np.abs(values), 0.95)) or 1.0
        looks: dict[str, Any] = {"cmap": "coolwarm", "norm": Normalize(-limit, limit), "zorder": 2}
        lattice = [[places[a], places[b]] for a, b in couplers]
        ax.add_collection(LineCollection(lattice, colors=GREY, linewidths=0.6, zorder=1))
        ends = np.array([[places[qubit] for qubit in row.qubits] for row in own])
        drawn: Any
        if ends.shape[1] == 1:
            x, y = ends[:, 0].T
            drawn = ax.scatter(x, y, 60, values, edgecolors=GREY, linewidths=0.4, **looks)
        else:
            ends[:, 1] = ends.mean(axis=1) if name == "cz_local" else ends[:, 1]
            drawn = ax.add_collection(LineCollection(list(ends), array=values, lw=4, **looks))
        for qubit in qubits if len(qubits) <= _MAX_NUMBERED else ():
            ax.annotate(str(qubit), places[qubit], (5, 6), textcoords="offset points", fontsize=8)
        figure.colorbar(drawn, ax=ax, label=own[0].unit, shrink=0.8, extend="both")
        ax.set_title(name)
        ax.margins(0.08)
        ax.set_axis_off()
    return figure


def _positions(chip: Chip, qubits: list[int], couplers: list[tuple[int, int]]) -> dict[int, Any]:
    if chip.coordinates.keys() >= set(qubits):
        return {qubit: (x, -y) for qubit, (x, y) in chip.coordinates.items()}
    graph: Any = rustworkx.PyGraph()
    graph.add_nodes_from(qubits)
    graph.add_edges_from_no_data([(qubits.index(a), qubits.index(b)) for a, b in couplers])
    spread = rustworkx.spring_layout(graph, num_iter=2000, seed=1)
    return {qubit: tuple(spread[index]) for index, qubit in enumerate(qubits)}
