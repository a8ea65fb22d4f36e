import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import upea
from tests.support import CIRCUITS, phase_gate


@pytest.mark.parametrize(
    "make",
    [
        lambda: upea.estimate_phase(phase_gate(0.999), "1", shots=1, seed=1),
        lambda: upea.estimate_phase(phase_gate(0.3), "1", bits=24, backend="exact", seed=1),
        lambda: upea.estimate_phase(phase_gate(0.3), "1", backend="readout", seed=1),
        lambda: upea.count("a & b", seed=1),
        lambda: upea.estimate_energy(CIRCUITS / "ising.csv", "000", seed=1),
        lambda: upea.analyze({"00": 25, "01": 25, "10": 25, "11": 25}),
    ],
)
def test_every_kind_of_result_prints_serialises_and_plots(make):
    estimate = make()
    assert estimate.kind in str(estimate)
    assert json.loads(json.dumps(estimate.to_dict(), allow_nan=False))["value"] == estimate.value
    figure, axes = plt.subplots()
    assert estimate.plot(axes) is axes
    assert axes.get_xlabel()
    assert len(axes.get_legend().get_texts()) >= 3
    figure.savefig(io.BytesIO())
    plt.close(figure)


def test_users_text_stays_text():
    estimate = upea.analyze({"counts": {"01": 9}, "backend": "<script>$\\bad$\x1b[31m"})
    assert "&lt;script&gt;" in estimate._repr_html_()
    assert "<script>" not in estimate._repr_html_()
    assert "\x1b" not in str(estimate)
    estimate.plot().figure.savefig(io.BytesIO())
    plt.close("all")


@pytest.mark.parametrize(
    ("phases", "drawn"),
    [
        ([0.05, 0.4, 0.7, 0.95], [0.05, 0.4, 0.7, 0.95]),
        ([0.95, 0.95, 0.95, 0.05], [0.95, 1.05]),  # near levels stay together
        (np.arange(8) / 8 + 0.01, np.arange(8) / 8 + 0.01),
    ],
)
def test_levels_are_drawn_at_their_printed_phases(phases, drawn):
    state = np.full(len(phases), len(phases) ** -0.5)
    unitary = np.diag(np.exp(2j * np.pi * np.array(phases)))
    axes = upea.estimate_phase(unitary, state, bits=7, backend="exact", seed=1).plot()
    marks = [line.get_xdata() for line in axes.lines if line.get_label() != "fitted model"]
    assert np.unique(marks) == pytest.approx(drawn, abs=1e-3)
    assert axes.get_xlim()[0] < min(drawn) < max(drawn) < axes.get_xlim()[1]
    plt.close("all")


def test_a_ladders_levels_lie_under_its_curve():
    unitary = np.diag(np.exp(2j * np.pi * np.array([0.1, 0.85])))
    estimate = upea.estimate_phase(unitary, [0.8, 0.6], ladder=True, depth=16, seed=1)
    _, *marks = estimate.plot().child_axes[0].lines
    assert [line.get_xdata()[0] for line in marks] == pytest.approx([0.1, 0.85], abs=5e-3)
    plt.close("all")
