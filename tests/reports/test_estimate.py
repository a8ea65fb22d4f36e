import io
import json

import matplotlib.pyplot as plt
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
