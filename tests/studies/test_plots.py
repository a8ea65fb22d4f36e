"""A sweep's picture, as its reader sees it."""

import itertools

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from upea.studies import plot_sweep

TABLE = pd.DataFrame(
    itertools.product(["pea", "pea_mle", "upea"], ["exact", "readout"], [64, 512]),
    columns=["method", "backend", "shots"],
).assign(problem="random_phase", rmse=0.01, coverage=1.0, coverage_se=0.1, repeats=8)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_labels_and_a_long_legend_keep_clear():
    axes = plot_sweep(TABLE)
    axes.figure.draw_without_rendering()
    assert [label.get_text() for label in axes.get_xticklabels(which="both")] == ["64", "512"]
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())


@pytest.mark.parametrize(("y", "bars"), [("rmse", "one standard error"), ("coverage", "Wilson")])
def test_a_short_legend_names_the_error_bars_and_covers_no_data(y, bars):
    axes = plot_sweep(TABLE[TABLE.backend == "exact"].assign(rmse_se=0.001), y=y)
    axes.figure.draw_without_rendering()
    assert bars in axes.get_legend().get_title().get_text()
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())


def test_every_line_has_a_look_of_its_own():
    lines = [each.lines[0] for each in plot_sweep(TABLE).containers]
    assert len({(line.get_marker(), line.get_fillstyle()) for line in lines}) == 6


def test_methods_stand_side_by_side_and_coverage_ends_at_one():
    axes = plot_sweep(TABLE[TABLE.shots == 64], x="backend", y="coverage")
    assert len({x for each in axes.containers for x in each.lines[0].get_xdata()}) == 6
    bars = [bar for each in axes.containers for bar in each.lines[2][0].get_segments()]
    assert max(bar[:, 1].max() for bar in bars) == pytest.approx(1)
    assert min(bar[:, 1].min() for bar in bars) < 0.95


def table_of(methods):
    rows = itertools.product(methods, [64, 512])
    return pd.DataFrame(rows, columns=["method", "shots"]).assign(problem="x", repeats=8, rmse=0.01)


@pytest.mark.parametrize("count", [8, 20])
def test_many_methods_have_their_own_colours_and_the_whole_width(count):
    known = ["pea", "pea_mle", "upea_mle", "upea", "ladder", "kitaev", "rpe", "qmegs"]
    axes = plot_sweep(table_of([*known, *(f"mine {index}" for index in range(count - 8))]))
    assert len({to_hex(each.lines[0].get_color()) for each in axes.containers}) == count
    axes.figure.draw_without_rendering()
    legend, figure = axes.get_legend().get_window_extent(), axes.figure.bbox
    assert axes.bbox.width > 0.8 * figure.width
    assert figure.contains(*legend.min) and figure.contains(*legend.max)
    assert legend.y1 <= axes.xaxis.label.get_window_extent().y0


def test_computed_powers_are_named_and_marked_point_by_point():
    def note_and_daggers(powers):
        axes = plot_sweep(TABLE.assign(powers=powers))
        return axes.get_legend().get_title().get_text(), len(axes.texts)

    note = "powers of U computed, not repeated"
    assert note_and_daggers("repeated") == ("", 0)
    assert note_and_daggers("computed") == (note, 0)
    mixed = TABLE.backend.map({"exact": "computed", "readout": "repeated"})
    assert note_and_daggers(mixed) == (f"† {note}", 6)
