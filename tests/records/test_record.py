import json
from pathlib import Path

import numpy as np
import pytest

import upea
from tests.support import CIRCUITS, STORED, assert_near, exact_outcomes, phase_gate, write


def run(turns=0.3, **options):
    return upea.Experiment(upea.PhaseProblem(phase_gate(turns), "1"), **options).run()


def is_part(old, new):
    if isinstance(old, dict):
        return all(is_part(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return all(is_part(*pair) for pair in zip(old, new, strict=True))
    return old == new


@pytest.mark.parametrize(
    "problem",
    [
        upea.PhaseProblem(phase_gate(0.3), "1"),
        upea.CountProblem("a & b"),
        upea.EnergyProblem(CIRCUITS / "ising.csv", "+++", steps=2),
    ],
)
def test_a_saved_record_gives_the_same_estimate(problem):
    record = upea.Experiment(problem, seed=1, bits=4, confidence=0.9, out="run.json").run()
    assert upea.Record.load("run.json").to_dict() == record.to_dict()
    assert upea.analyze("run.json").to_dict() == upea.analyze(record).to_dict()


@pytest.mark.parametrize(("name", "truth"), [("phase", 0.3), ("count", 1), ("energy", -3.493959)])
def test_records_of_version_1_open_whole(name, truth):
    path = STORED / f"{name}_v1.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    assert is_part(stored | {"version": 6}, upea.Record.load(path).to_dict())
    assert_near(upea.analyze(path), truth)


@pytest.mark.parametrize(
    ("name", "truth"),
    [("verified", 0.3), ("ladder", 0.36), ("iterative", 0.3), ("noisy_ladder", 2.28)],
)
def test_records_of_version_2_open_whole(name, truth):
    path = STORED / f"{name}_v2.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    assert is_part(stored | {"version": 6}, upea.Record.load(path).to_dict())
    assert_near(upea.analyze(path), truth)


def test_a_seed_repeats_a_run_and_is_recorded():
    first = run()
    assert run(seed=int(first.runs[0].seed)).to_dict() == first.to_dict()
    assert run().to_dict() != first.to_dict()


def test_pooling_narrows_the_interval():
    pooled = run(seed=1) + run(seed=2) + run(seed=3, shots=8192)
    assert (pooled.shots, len(pooled.runs)) == (16384, 3)
    assert_near(upea.analyze(pooled), 0.3, stderr_below=0.55 * upea.analyze(run(seed=1)).stderr)


@pytest.mark.parametrize(
    ("other", "cause"),
    [({"turns": 0.31, "seed": 2}, "problem"), ({"bits": 5, "seed": 2}, "bits"), ({}, "seed")],
)
def test_unlike_or_repeated_records_are_not_pooled(other, cause):
    with pytest.raises(upea.InputError, match=cause):
        run(seed=1) + run(**{"seed": 1, **other})


def test_an_existing_file_is_kept():
    write("run.json", "precious")
    with pytest.raises(upea.InputError, match="already exists"):
        run(out="run.json")
    assert Path("run.json").read_text() == "precious"
    run(out="run.json", overwrite=True)
    assert upea.Record.load("run.json").shots == 4096


@pytest.mark.parametrize(
    ("part", "key", "value", "cause"),
    [
        (None, "version", 7, "version"),
        ("protocol", "bits", 2, "outcome"),
        ("settings", "offset", [0.1], "length"),
        ("protocol", "window", "hann", "window"),
    ],
)
def test_a_damaged_record_names_its_fault(part, key, value, cause):
    content = run(seed=1).to_dict()
    (content[part] if part else content)[key] = value
    with pytest.raises(upea.InputError, match=cause):
        upea.analyze(write("run.json", json.dumps(content)))


def test_circuits_that_the_user_ran():
    experiment = upea.Experiment(upea.PhaseProblem(phase_gate(0.3), "1"), seed=1)
    plan, rng = experiment.plan, np.random.default_rng(1)
    tables = [rng.multinomial(n, exact_outcomes(plan.bound(i))) for i, n in enumerate(plan.shots)]
    counts = [{f"{outcome:04b}": n for outcome, n in enumerate(table)} for table in tables]
    assert_near(upea.analyze(experiment.record_from(counts)), 0.3, stderr_below=4e-4)
    with pytest.raises(upea.InputError, match="one for each of the circuits"):
        experiment.record_from(counts[1:])
