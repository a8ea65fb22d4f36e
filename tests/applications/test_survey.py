"""A survey finds a model's hidden errors, and its twin has them."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from qiskit.providers.fake_provider import GenericBackendV2

import upea
from benchmarks.survey import hidden_device, scored
from tests.support import SIGMAS, assert_covers, write
from upea.cli import main
from upea.execution.catalog import find_backend

QUBITS = [2, 3, 4, 16, 96, 120, 121]


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    options, truth = hidden_device(tmp_path_factory.mktemp("device"), "miscalibrated", 1)
    return upea.characterize(qubits=QUBITS, seed=1, **options), truth


def test_every_quantity_has_its_hidden_value(measured):
    table = scored(*measured)
    assert table.groupby("quantity").size().to_dict() == {
        "detuning": 6,
        "sx": 6,
        "zz": 3,
        "cz": 3,
        "cz_local": 6,
    }
    assert (table.error.abs() < SIGMAS * table.stderr).all()
    assert (table.truth.abs() > SIGMAS * table.stderr).mean() > 0.7  # so that a sign would show
    assert_covers(table.hit, 0.92)


def test_dead_places_are_named(measured):
    assert measured[0].skipped == ("dead qubits: 96", "dead couplers: 120-121")
    assert "120-121" in str(measured[0])


def test_the_report_is_saved_and_analysed_again(measured):
    report = measured[0]
    report.record.save("chip.json")
    pd.testing.assert_frame_equal(upea.analyze("chip.json").table, report.table)
    assert main(["analyze", "chip.json", "--table", "chip.csv", "--plot", "chip.png"]) == 0
    assert pd.read_csv("chip.csv").value.tolist() == pytest.approx(report.table.value.tolist())
    report.save_table("table.json")
    assert len(json.loads(Path("table.json").read_text())["table"]) == len(report.table)
    assert len(report.plot().axes) == 10
    plt.close("all")


def test_a_twin_measures_as_its_device_did_and_spoils_no_file(measured):
    report = measured[0]
    path = write("backends.yaml", "# mine\nbackends:\n    plain: {kind: aer}  # kept\n")
    report.save_model(path, "twin")
    with pytest.raises(upea.InputError, match="already has"):
        report.save_model(path, "twin")
    report.save_model(path, "twin", overwrite=True)
    assert path.read_text().startswith("# mine\nbackends:\n    plain: {kind: aer}  # kept\n")
    again = upea.characterize("twin", QUBITS, seed=2).table
    assert ((again.value - report.table.value).abs() < SIGMAS * again.stderr).all()
    path.write_text(
        path.read_text() + "    real: {kind: ibm, device: ibm_kingston, measured: twin}\n"
    )
    assert find_backend("real").measured == find_backend("twin").measured
    with pytest.raises(upea.InputError, match="cannot add"):
        report.save_model(write("other.yaml", "repeats: 3\n"), "twin")


def test_a_place_that_is_far_worse_than_stated_spoils_no_other():
    write(
        "backends.yaml", "backends: {bad: {kind: fake, device: kingston, stale_qubits: {3: 1000}}}"
    )
    table = upea.characterize(
        "bad", [2, 3, 5, 6], quantities=["sx", "zz"], shots=1024, seed=1
    ).table
    is_bad = table.qubits.map(lambda qubits: 3 in qubits)
    assert table.warnings[is_bad].map(bool).all()
    assert (table.stderr[~is_bad] < 1.5).all() and np.isfinite(table.high).all()


def test_a_device_without_cz_gives_the_rest():
    report = upea.characterize(
        GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1), shots=1024, seed=1
    )
    assert set(report.table.quantity) == {"detuning", "zz", "sx"}
    assert "cz: the device has no cz" in report.skipped


@pytest.mark.long_cases("cz_local")
@pytest.mark.parametrize("quantity", ["cz", "cz_local"])
def test_a_noise_model_gives_its_gates_errors(quantity):
    table = upea.characterize(
        "over_rotation", [0, 1], quantities=quantity, shots=1000, seed=1
    ).table
    assert set(table.quantity) == {quantity}
    assert ((table.value - 10 * np.pi * (quantity == "cz")).abs() < SIGMAS * table.stderr).all()


@pytest.mark.parametrize(
    ("backend", "options", "cause"),
    [
        ("aer", {}, "needs a chip"),
        ("thermal", {}, "list the qubits"),
        ("fake_fez", {"qubits": [900]}, "no qubit 900"),
        ("fake_fez", {"qubits": [-1]}, "numbers from 0"),
        ("fake_fez", {"quantities": ["t1"]}, "among"),
        ("fake_fez", {"shots": 500}, "at least 512"),
        ("fake_fez", {"bits": 3}, "not bits"),
        ("fake_fez", {"qubits": [0], "quantities": "zz"}, "nothing to measure"),
    ],
)
def test_bad_input_is_named(backend, options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.characterize(backend, **options)


def test_a_measurement_of_no_place_is_refused():
    write("backends.yaml", "backends: {x: {kind: fake, device: fez, measured: {zz: [[0, 9, 1]]}}}")
    with pytest.raises(upea.InputError, match="no qubit or coupler"):
        upea.estimate_angle("sx", 0, backend="x")
