"""A sweep's picture, as its reader sees it."""

import itertools

import matplotlib.pyplot as plt
import pandas as pd
import pytest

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


def test_every_line_has_a_look_of_its_own():
    lines = [each.lines[0] for each in plot_sweep(TABLE).containers]
    assert len({(line.get_marker(), line.get_fillstyle()) for line in lines}) == 6


def test_methods_stand_side_by_side_and_coverage_ends_at_one():
    axes = plot_sweep(TABLE[TABLE.shots == 64], x="backend", y="coverage")
    assert len({x for each in axes.containers for x in each.lines[0].get_xdata()}) == 6
    bars = [bar for each in axes.containers for bar in each.lines[2][0].get_segments()]
    assert max(bar[:, 1].max() for bar in bars) == pytest.approx(1)
    assert min(bar[:, 1].min() for bar in bars) < 0.95
