"""Printed results and plots are for people: they say what each number, bar and band is."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import upea
from tests.support import STORED, phase_gate
from upea.applications.shor import Factors
from upea.compat import PhaseEstimation
from upea.inference.arithmetic import Combination
from upea.inference.components import Component
from upea.inference.goodness import Goodness
from upea.records.schema import Cost
from upea.reports.check import CheckReport
from upea.reports.device import DeviceReport
from upea.reports.orders import Order
from upea.reports.results import Estimate, Preview
from upea.reports.scans import ScanResult
from upea.reports.studies import PaperReport
from upea.resources.result import Resources
from upea.studies import Reproduction

PHASE = upea.PhaseProblem(phase_gate(0.3), "1")
# Between them, these have every type of picture, an extrapolation, and copies.
RECORDS = [
    "phase_v1.json",
    "count_v1.json",
    "noisy_ladder_v2.json",
    "stepped_v3.json",
    "gap_v5.json",
    "angle_v5.json",
    "copies_v5.json",
    "sampling_v6.json",
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def phase(seed, **options):
    return upea.estimate_phase(phase_gate(0.3), "1", backend="exact", seed=seed, **options)


def panels(ax):
    """Return all the visible axes of a plot, however they are nested."""
    inner = [panel for child in ax.child_axes for panel in panels(child)]
    return [ax, *inner] if ax.axison else inner


def legend_text(ax):
    legend = ax.get_legend()
    return " ".join(each.get_text() for each in [legend.get_title(), *legend.get_texts()])


@pytest.mark.parametrize("name", RECORDS)
def test_an_estimate_explains_its_numbers_bars_and_bands(name):
    estimate = upea.analyze(STORED / name)
    rows = dict(estimate.summary())
    assert "one standard error" in rows[estimate.kind]
    assert not re.search(r"\b(mle|mixture|1 (bits|shots|degrees))\b", " ".join(rows.values()))

    ax = estimate.plot()
    ax.figure.draw_without_rendering()
    assert "95% interval" in legend_text(panels(ax)[0])
    for panel in panels(ax):
        assert "one standard error" in legend_text(panel)
        box = panel.get_legend().get_window_extent()
        assert ax.figure.bbox.contains(*box.min) and ax.figure.bbox.contains(*box.max)
        assert not any(box.padded(-1).overlaps(other.bbox) for other in panels(ax))


def test_a_gaps_legend_gives_the_interval_that_its_bar_spans():
    estimate = upea.analyze(STORED / "fourth_release" / "noisy_gap_v5.json")
    top = estimate.plot().child_axes[0]
    (bar,) = top.containers[0].lines[2][0].get_segments()
    assert bar[:, 0] == pytest.approx(estimate.interval)
    assert dict(estimate.summary())["95% interval"] in legend_text(top)
    assert "Horizontal bar: 95% interval, including the systematic error" in legend_text(top)


def test_a_sum_has_a_unit_unless_a_factor_may_have_converted_it():
    first, second = phase(1), phase(2)
    for result in (first - second, (first + second) / 2, first.lowest + second.lowest):
        assert " turns (± one standard error)" in repr(result)
        assert "95% interval</th>" in result._repr_html_()
    assert "turns" not in repr(360 * first)


def test_a_scan_names_its_confidence_and_its_unit():
    scan = upea.estimate_many([PHASE, PHASE], backend="exact", confidence=0.995, seed=1)
    assert "99.5% interval, in turns" in repr(scan)
    assert "99.5% interval" in legend_text(scan.plot())


def test_a_survey_explains_its_quantities():
    report = upea.analyze(STORED / "survey_v6.json")
    largest = [text for label, text in report.summary() if label.strip() == "largest"]
    assert largest and all(text.endswith((" kHz", " mrad")) for text in largest)
    assert "qubit's frequency" in repr(report)
    assert "qubit's frequency" in report.plot().axes[0].get_title()


def test_the_papers_reproduction_prints_its_verdicts_and_not_its_points():
    claims = pd.DataFrame([("UPEA has no bias.", "holds", "p = 0.5")])
    claims.columns = ["claim", "verdict", "measured"]
    text = repr(Reproduction({"2_one_shot": pd.DataFrame({"x": [0.123456]})}, claims))
    assert text.startswith("holds  UPEA has no bias.")
    assert "figure_4_one_shot" in text and "0.123456" not in text


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: phase(1).lowest, "turns (± one standard error), 95% interval"),
        (lambda: Component(1.0, 0.1, (0.8, 1.2), 0.5, blended=True), "0.80 to 1.20"),
        (lambda: phase(1).goodness, "degrees of freedom"),
        (lambda: phase(1, ladder=True, depth=8).record, "a phase: depth 8, 4,096 shots"),
        (lambda: upea.Record.load(STORED / "energy_v6.json"), "of an energy"),
        (lambda: upea.Record.load(STORED / "survey_v6.json"), "of a survey"),
        (lambda: PHASE, "unitary on 1 qubit>"),
        (lambda: upea.CountProblem("a & b"), "2 variables"),
        (lambda: upea.AmplitudeProblem([0.6, 0.8], 0), "1 qubit"),
        (lambda: upea.ExpectationProblem("1.0 ZZ", "01"), "2 qubits"),
        (lambda: upea.EnergyProblem("1.0 ZZ", "01"), "2 qubits"),
        (lambda: upea.GapProblem("1.0 ZI", "00", "10"), "2 qubits"),
        (lambda: upea.AngleProblem("sx", [0]), "1 qubit"),
        (lambda: upea.Experiment(PHASE), "on aer, for the phase"),
        (lambda: upea.Experiment(PHASE).plan, "4 bits, 5 qubits, 4,096 shots"),
        (lambda: upea.Scan([PHASE, PHASE]), "2 problems"),
    ],
)
def test_a_part_or_a_stage_prints_as_one_short_line(make, words):
    text = repr(make())
    assert words in text
    assert len(text) < 140 and "\n" not in text


def test_a_compat_result_shows_as_a_table_with_its_attributes():
    result = PhaseEstimation(3, backend="exact", seed=1).estimate(phase_gate(0.3), "1")
    assert "estimate, phase</td>" in result._repr_html_()


def test_no_text_has_a_lazy_plural_or_our_private_words():
    pattern = re.compile(r"[a-z]\(s\)|\b(uncut|sought|heaviest level|(start|input) state)\b")
    found = []
    for path in Path(upea.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            is_checked = is_text and node not in docstrings and path.parent.name != "cli"
            if is_checked and pattern.search(node.value):
                found.append(f"{path.name}: {node.value}")
    assert not found


@pytest.mark.parametrize(
    "result",
    [
        *(Estimate, Component, Goodness, Cost, Combination, Preview, ScanResult, DeviceReport),
        *(CheckReport, Order, Factors, Resources, Reproduction, PaperReport),
    ],
)
def test_a_result_class_describes_its_fields_and_arguments(result):
    text = inspect.getdoc(result)
    assert "\nAttributes:\n" in text
    names = list(getattr(result, "model_fields", ()))
    if dataclasses.is_dataclass(result):
        names = [each.name for each in dataclasses.fields(result)]
    assert not [name for name in names if name[0] != "_" and f"\n    {name}: " not in text]
    for name in ("plot", "compare", "save", "save_table", "save_model"):
        if method := vars(result).get(name):
            _, *parameters = inspect.signature(method).parameters
            assert all(f"\n    {each}: " in inspect.getdoc(method) for each in parameters)
