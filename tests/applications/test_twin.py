"""A twin has a survey's errors and decays, and `measured:` plans a run from them."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

import upea
from benchmarks import twins
from tests.support import CIRCUITS, SIGMAS, STORED, phase_gate, write
from upea.cli import main
from upea.execution.catalog import find_backend
from upea.execution.devices.measured import with_measured_rates
from upea.execution.devices.scheduling import lifetimes, stated
from upea.execution.simulators.device import fake_device
from upea.inference.survey_table import ALIASED
from upea.studies.sweeps.keys import describe_backend

KINGSTON = {"kind": "fake", "device": "kingston"}
PHASE = upea.PhaseProblem(phase_gate(0.3), "1")
RELEASED_TWIN = STORED / "fourth_release" / "twin.yaml"


def define(**entries):
    """Write a backends.yaml with models of Kingston that have these keys."""
    backends = {name: KINGSTON | keys for name, keys in entries.items()}
    return write("backends.yaml", yaml.dump({"backends": backends}))


def compiled(backend, bits=1, **options):
    return upea.Experiment(PHASE, backend=backend, bits=bits, seed=1, **options)._compiled


def device_and_twin(quantities, **keys):
    path = define(lab=keys)
    report = upea.characterize("lab", [2, 3], quantities=quantities, seed=1)
    report.save_model(path, "twin")
    return report.table, upea.characterize("twin", [2, 3], quantities=quantities, seed=2).table


@pytest.mark.long_cases("cz")
@pytest.mark.parametrize("quantity", ["detuning", "sx", "cz"])
def test_a_twin_decays_as_its_device_did(quantity):
    device, twin = device_and_twin(quantity, staleness=3)
    assert ((twin.decay - device.decay).abs() < SIGMAS * twin.decay_stderr).all()
    assert (twin.decay / twin.stated_decay).mean() > 2  # the snapshot alone would fail


def test_a_twin_has_its_devices_t2_star():
    for table in device_and_twin("detuning", jitter_khz=7.5):
        assert 1 / table.gaussian_decay[1] == pytest.approx(30, rel=0.3)


def test_values_that_mean_nothing_are_left_out_and_named():
    path = define(lab={"stale_qubits": {3: 1000}})
    report = upea.characterize("lab", [3, 5, 7], quantities="sx", shots=512, seed=1)
    dead, aliased, sound = report._rows
    report = replace(report, _rows=(dead, aliased._replace(warnings=(ALIASED,)), sound))
    with pytest.warns(upea.UpeaWarning, match="leaves out sx on qubit 3, sx on qubit 5, since"):
        report.save_model(path, "twin")
    measured = find_backend("twin").measured
    assert [row[0] for row in measured.sx] == [7]
    assert measured.sx_error[0] == [3, 0.5]


@pytest.mark.long
def test_few_shots_and_a_large_cz_phase_put_no_wrong_value_into_a_twin():
    path = define(lab={"measured": {"cz": [[2, 3, 100]], "cz_local": [[2, 3, 0], [3, 2, 0]]}})
    kept = 0
    for seed in range(12):
        report = upea.characterize("lab", [2, 3], quantities="cz", shots=1024, seed=seed)
        report.save_model(path, f"twin {seed}")
        for *_, mrad in find_backend(f"twin {seed}").measured.cz:
            assert abs(mrad - 100) < SIGMAS * report.table.stderr[0] < 20
            kept += 1
    assert kept >= 9


def test_a_twin_stays_on_its_measured_qubits_or_warns():
    released = {"backends_file": RELEASED_TWIN}
    fitting = compiled("twin", **released)
    assert set(fitting.places[0]) == {2, 3} and not fitting.notes
    options = {"backend": "twin", "bits": 1, "shots": 64, "seed": 1, "layout": [3, 4]}
    estimate = upea.estimate_phase(phase_gate(0.3), "1", **options, **released)
    assert any("do not cover the qubits 4, which" in text for text in estimate.warnings)


@pytest.mark.long
def test_copies_stay_on_the_measured_qubits_if_they_fit():
    define(twin={"measured": {"detuning": [[qubit, 1] for qubit in range(8)]}})
    places = compiled("twin", copies="auto").places
    assert len(places) > 1 and max(map(max, places)) < 8
    too_many = compiled("twin", copies=9)
    assert len(too_many.places) == 9 and "do not cover" in too_many.notes[0]


@pytest.mark.long
def test_a_molecule_stays_on_the_measured_qubits():
    define(twin={"measured": {"detuning": [[qubit, 1] for qubit in range(8)]}})
    problem = upea.EnergyProblem(CIRCUITS / "heh_plus.fcidump")
    assert max(upea.Experiment(problem, backend="twin", seed=1)._compiled.places[0]) < 8


def test_measured_rates_steer_only_a_run_that_names_them():
    plain = compiled("fake_kingston")
    bad = plain.places[0][0]
    rates = {"sx_error": [[qubit, 0.05 if qubit == bad else 3e-4] for qubit in range(156)]}
    define(twin={"measured": rates}, planned={"measured": "twin"})
    # A twin is as ignorant of its errors as the device is, or it would not predict the device.
    twin = compiled("twin")
    assert (twin.places, twin.outlook) == (plain.places, plain.outlook)
    assert bad not in compiled("planned").places[0]
    forced = compiled("planned", layout=plain.places[0])
    assert forced.outlook.fidelity < 0.95 * plain.outlook.fidelity


def test_a_planned_model_keeps_its_own_true_rates():
    rates = {"t2_us": [[3, 1]]}
    define(twin={"measured": rates}, planned={"measured": "twin", "staleness": 2})
    row = upea.characterize("planned", [3], quantities="detuning", seed=1).table.iloc[0]
    assert abs(row.decay - 2 * row.stated_decay) < SIGMAS * row.decay_stderr < 0.1


def test_measured_rates_replace_only_their_own_and_revive_no_broken_gate():
    define(twin={"measured": {"t2_us": [[3, 10]], "cz_error": [[3, 2, 0.1], [120, 121, 0.1]]}})
    snapshot = fake_device("kingston").target
    target = with_measured_rates(snapshot, find_backend("twin"))
    assert lifetimes(target)[3][1] == pytest.approx(10e-6)
    assert lifetimes(target)[:3] == lifetimes(snapshot)[:3]
    assert [stated(target, "cz", x, "error") for x in [(2, 3), (3, 2), (120, 121)]] == [0.1, 0.1, 1]
    assert stated(snapshot, "cz", (2, 3), "error") < 0.01


@pytest.mark.parametrize("rates", [{"t2_us": [[0, 0]]}, {"cz_error": [[0, 1, 2]]}])
def test_an_impossible_rate_is_refused(rates):
    define(twin={"measured": rates})
    with pytest.raises(upea.InputError, match=next(iter(rates))):
        find_backend("twin")


def test_a_released_twin_keeps_the_key_of_its_sweeps():
    key = json.loads(describe_backend("twin", RELEASED_TWIN))
    assert " ".join(key) == "optimization_level layout measured kind device noise_scale"
    assert list(key["measured"]) == ["detuning", "sx", "zz", "cz", "cz_local"]


@pytest.mark.long
def test_a_stale_device_is_predicted_by_its_twin_and_helped_by_its_survey():
    device, twin, planned = (
        stderr for ((_, stderr),) in twins.on_chip(1, ("hidden", "twin", "planned"), 1, staleness=3)
    )
    assert 1 / 1.5 < twin / device < 1.5
    assert planned < 0.7 * device


@pytest.mark.parametrize(
    ("backend", "name", "cause"),
    [("lab", "lab", "already has"), ("lab", " ", "needs a name"), ("thermal", "new", "snapshot")],
)
def test_a_twin_that_cannot_be_saved_is_refused_before_the_survey(backend, name, cause, capsys):
    path = define(lab={})
    arguments = f"characterize --backend {backend} --qubits 0 --out chip.json --save-model {path}"
    assert main([*arguments.split(), name]) == 2
    assert cause in capsys.readouterr().err and not Path("chip.json").exists()
