"""Released calls keep their answers within the errors, and stored records stay usable."""

import contextlib
import json
import math
import shutil

import numpy as np
import pytest

import upea
from tests.released.calls import CALLS, PROBLEMS, SAVED, name_of, run, summary
from tests.support import SIGMAS, STORED
from upea.inference import circular_distance
from upea.studies.sweeps.trials import Cell

RESULTS = [
    json.loads((STORED / f"{release}_results.json").read_text())
    for release in ("released", "second_release", "third_release", "fourth_release")
]
LATEST = RESULTS[-1]
RECORDS = {path.name: path for path in STORED.rglob("*_v?.json") if path.name in LATEST}
# What the third release called each problem in trials.jsonl.
TRIAL_KEYS = {
    "phase": "d93408c4dbe5c067",
    "two qubits": "70d9c896714af0d6",
    "matrix": "f60f72cb12e03430",
    "count": "1c37c0d2fb942bef",
    "textbook": "87d86b70912d90ab",
    "amplitude": "1ddb3fd2321e39d2",
    "energy": "ff219ea571e30939",
}


def distance(estimate, value):
    gap = estimate.value - value
    return abs(circular_distance(gap) if estimate.kind == "phase" else gap)


@pytest.mark.long_cases(
    "chain, backend=fake_kingston, shots=1024",
    "gap, backend=fake_kingston, shots=1024",
    "mean, backend=fake_kingston",
    "molecule, backend=fake_kingston",
    "rotated state, backend=fake_kingston, shots=1024",
    "tilted field, backend=fake_kingston",
    "tilted field, backend=readout",
    "two qubits, backend=fake_kingston, ladder=auto",
)
@pytest.mark.parametrize("call", CALLS, ids=name_of)
def test_a_call_gives_as_good_an_answer(call):
    estimate, expected = run(call), LATEST[name_of(call)]
    found, (value, stderr, *_) = summary(estimate), expected["numbers"]
    assert (found["form"], found["estimator"]) == (expected["form"], expected["estimator"])
    assert distance(estimate, value) <= SIGMAS * math.hypot(stderr, estimate.stderr)
    # The error bar of a few shots depends much on what they were.
    limit = stderr * (1.3 if estimate.record.shots > 100 else 3)
    # A precision may be met with fewer shots than the release took.
    assert estimate.stderr <= max(limit, estimate.record.runs[0].options.get("precision", 0))


@pytest.mark.parametrize("name", sorted(RECORDS))
def test_a_stored_record_keeps_its_value(name):
    estimate = upea.analyze(RECORDS[name])
    for expected in (results[name] for results in RESULTS if name in results):
        value, stderr, *_ = expected["numbers"]
        assert distance(estimate, value) <= stderr / 2
        assert summary(estimate)["cost"] == expected["cost"]
    assert estimate.stderr <= 1.3 * LATEST[name]["numbers"][1]


@pytest.mark.long_cases("reference_v5.json")
@pytest.mark.parametrize("name", SAVED)
def test_a_stored_record_is_extended(name):
    old = upea.analyze(shutil.copy(RECORDS[name], "run.json"))
    problem = PROBLEMS[SAVED[name][0]]()
    pooled = upea.analyze(upea.Experiment(problem, extend="run.json", shots=576, seed=1).run())
    assert pooled.record.shots == 768
    assert pooled.stderr < 0.8 * old.stderr
    assert distance(pooled, old.value) < SIGMAS * old.stderr


@pytest.mark.parametrize(("change", "pools"), [(1e-15, True), (1e-3, False)])
def test_a_record_from_a_machine_that_rounds_otherwise_is_pooled(change, pools):
    content = json.loads(RECORDS["reference_v5.json"].read_text())
    ours = upea.Record.from_dict(content)
    content["runs"][0]["seed"] = "6"
    content["settings"]["offset"] = [(x + 0.1) % 1 for x in content["settings"]["offset"]]
    for part, name in [("quantity", "scale"), ("protocol", "step_errors")]:
        moved = (np.array(content[part][name]) * (1 + change)).tolist()
        theirs = upea.Record.from_dict(content | {part: content[part] | {name: moved}})
        with contextlib.nullcontext() if pools else pytest.raises(upea.InputError):
            assert (ours + theirs).shots == 2 * ours.shots


def test_a_saved_device_model_gives_the_errors_that_were_measured():
    folder = STORED / "fourth_release"
    measured = upea.analyze(folder / "twin_survey_v5.json").table
    twin = upea.characterize("twin", [2, 3], backends_file=folder / "twin.yaml", seed=1).table
    assert ((twin.value - measured.value).abs() < SIGMAS * twin.stderr).all()
    assert (measured.value.abs() > 2 * SIGMAS * twin.stderr).any()  # an ideal chip would fail


@pytest.mark.parametrize("name", TRIAL_KEYS)
def test_stored_trials_are_still_found(name):
    options = {"backend": "aer", "backends_file": None, "bits": 4, "shots": 64}
    assert Cell({}, PROBLEMS[name](), "upea", options, 0).key == TRIAL_KEYS[name]
