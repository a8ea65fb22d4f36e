"""Rivals, own estimators, costs and keys of a device in sweeps."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import upea
from tests.support import CIRCUITS, write
from upea.studies import plot_sweep, read_study, sweep

SMALL = {"repeats": 2, "workers": 1, "shots": 256}


def test_rivals_get_the_ladders_calls_and_reach_their_known_errors():
    methods = ["ladder", "kitaev", "rpe", "qmegs"]
    table = sweep(
        methods=methods, backends=["exact"], bits=[3, 5], shots=512, repeats=12, workers=1
    )
    deep = table[table.bits == 5].set_index("method")
    np.testing.assert_allclose(deep.total_calls, deep.total_calls["ladder"], rtol=0.1)
    assert deep.rmse["kitaev"] == pytest.approx(1 / 256 / 12**0.5, rel=0.5)
    assert deep.rmse[["rpe", "qmegs"]].max() < 3 * deep.rmse["ladder"] < 1.5e-3
    assert deep.coverage.isna().tolist() == [False, True, True, True]
    labels = [each.get_text() for each in plot_sweep(table, "total_calls").get_legend().get_texts()]
    assert len(labels) == 6 and "Heisenberg slope" in labels
    with pytest.raises(upea.InputError, match="not 'cost'"):
        plot_sweep(table, "cost")
    plt.close("all")


def test_the_plain_amplitude_schedule_and_a_rival_of_the_wrong_kind():
    table = sweep(
        problems=["random_amplitude"], methods=["ml_amplitude"], backends=["exact"], **SMALL
    )
    assert table.rmse[0] < 0.02
    with pytest.raises(upea.InputError, match="counts and amplitudes"):
        sweep(methods=["ml_amplitude"], **SMALL)


def test_an_own_estimator_is_scored_and_known_again_by_its_code():
    def table(shift):
        own = {"estimator": lambda record: upea.analyze(record).value + shift}
        return sweep(methods={"mine": own}, backends=["exact"], out="study", **SMALL)

    assert [round(table(x).bias[0], 1) for x in (0.1, 0.1, 0.2)] == [0.1, 0.1, 0.2]
    assert len(Path("study/trials.jsonl").read_text().splitlines()) == 4


def test_a_devices_key_and_a_fake_objects_noise_are_swept():
    options = {"methods": ["unmitigated"], "bits": 2, **SMALL}
    table = sweep(backends=["fake_fez"], device_keys={"detuning_khz": [0, 900]}, **options)
    assert table.rmse[1] > 3 * table.rmse[0] and table.qpu_seconds.between(2, 2.2).all()
    assert plot_sweep(table, "detuning_khz").get_xlabel() == "detuning_khz"
    plt.close("all")
    scaled = sweep(backends={"manila": FakeManilaV2()}, noise_scales=[0, 4], **options)
    assert scaled.noise_scale.tolist() == [0, 4] and scaled.rmse[0] != scaled.rmse[1]
    with pytest.raises(upea.InputError, match="zz_hz"):
        sweep(backends=["fake_fez"], device_keys={"zz_hz": 1}, **options)


def test_the_new_kinds_of_problem_come_from_a_file():
    write("h.txt", "ZI + 2 IZ")
    problems = {
        "gap": {"kind": "gap", "file": "h.txt", "state": "11", "other": "01"},
        "mean": {"kind": "expectation", "file": str(CIRCUITS / "ising.csv"), "state": "+++"},
    }
    study = read_study(
        write("study.yaml", json.dumps({"problems": problems, "methods": ["ladder"]}))
    )
    assert (sweep(**study, **SMALL).rmse < 0.1).all()


def test_a_control_character_is_escaped_everywhere():
    table = sweep(methods={"a\x1b[2Jb": "upea"}, backends=["exact"], out="study", **SMALL)
    legend = plot_sweep(table).get_legend().get_texts()[0].get_text()
    estimate = upea.analyze({"counts": {"01": 9}, "backend": "a\x1b[2Jb"})
    for text in (Path("study/table.csv").read_text(), legend, estimate._repr_html_()):
        assert "\x1b" not in text and "\\x1b" in text
    plt.close("all")
