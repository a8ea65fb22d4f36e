"""A refusal names its true cause, and what need not be refused is not."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit.library import ECRGate
from qiskit.providers.fake_provider import GenericBackendV2

import upea
from tests.support import circuit_of, warns_of, write
from upea import compat
from upea.cli import main
from upea.inference.warning_texts import WarningText


@pytest.fixture
def command(capsys):
    def run(*arguments):
        status = main(list(arguments))
        printed = capsys.readouterr()
        return status, printed.out, printed.err

    return run


def test_a_dry_run_of_a_power_of_two(command):
    status, out, _ = command("factor", "8", "--dry-run")
    assert not status
    assert "2 × 2 × 2" in out
    status, _, error = command("factor", "1", "--dry-run")
    assert status
    assert "the number must be" in error


@pytest.mark.parametrize("flag", [("--table", "t.csv"), ("--save-model", "m.yaml", "twin")])
@pytest.mark.parametrize("more", [(), ("--run", "0", "--out", "record.json")])
def test_survey_flags_on_several_runs_are_refused(command, flag, more):
    write("runs.json", json.dumps([{"01": 90, "10": 10}, {"11": 90, "10": 10}]))
    status, out, error = command("analyze", "runs.json", *flag, *more)
    assert status
    assert not out
    assert "survey" in error
    assert not Path("record.json").exists()


def test_expect_reads_a_function_s_table_and_a_saved_state(command):
    write("f.csv", "state,value\n11,3\n10,1\n01,0\n00,0\n")
    write("state.json", '{"10": 0.6, "11": 0.8}')
    arguments = "expect", "f.csv", "--state", "state.json", "--backend", "exact", "--seed", "1"
    result = json.loads(command(*arguments, "--json", "--out", "mean.json")[1])
    assert abs(result["value"] - (0.36 + 3 * 0.64)) < 4 * result["stderr"] < 0.1
    status, _, error = command(*arguments, "--out", "mean.json")
    assert status
    assert "--overwrite" in error


def test_a_coupler_s_direction_is_named():
    gates = ["ecr", "rz", "sx", "x"]
    backend = GenericBackendV2(2, gates, coupling_map=[[1, 0]], seed=1)
    eigenstates = np.linalg.eigh(ECRGate().to_matrix())[1].T
    with pytest.raises(upea.InputError, match=r"direction from qubit 1 to qubit 0.*\[1, 0\]"):
        upea.estimate_angle("ecr", [0, 1], between=tuple(eigenstates[[0, 3]]), backend=backend)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("rpe", "no ancilla"),
        ("pea", "'pea'.*counting register"),
        ("paper", "'paper'.*counting register"),
        ("unmitigated", "'unmitigated'.*turns off verification"),
        ("upea_mle", "'upea_mle'.*turns off verification"),
    ],
)
def test_a_sweep_of_a_gap_blames_no_option_that_was_not_set(method, cause):
    problems = {"gap": upea.GapProblem("ZI + 2 IZ", "11", "01")}
    with pytest.raises(upea.InputError, match=cause) as caught:
        upea.studies.sweep(problems=problems, methods=[method], backends=["exact"], workers=1)
    assert "leave" not in str(caught.value)


def test_an_interval_with_and_without_post_processing():
    state = circuit_of(1, ("ry", 2 * np.arcsin(0.5), 0))
    problem = compat.EstimationProblem(state, 0, post_processing=lambda p: 10 * p + 1)
    estimator = compat.MaximumLikelihoodAmplitudeEstimation(3, seed=1)
    result = estimator.estimate(problem)
    plain = estimator.compute_confidence_interval(result, apply_post_processing=False)
    assert plain == pytest.approx(result.confidence_interval)
    for options in ({}, {"apply_post_processing": True}):
        processed = estimator.compute_confidence_interval(result, **options)
        assert processed == pytest.approx(10 * np.array(plain) + 1)


def test_a_count_s_warning_agrees_with_its_interval():
    def count(good):
        """Return the count from 256 plain samples of 256 inputs, of which `good` were marked."""
        record = upea.analyze({"powers": [0], "shots": 256, "good": [good]}).record
        update = {"kind": "count", "scale": 256.0, "integer": True}
        counted = replace(record, quantity=record.quantity.model_copy(update=update))
        return upea.analyze(counted, noiseless=True)

    none, one, many = count(0), count(1), count(9)
    assert none.interval[0] <= 0 < one.interval[0] < 0.5 < many.interval[0]
    for estimate in (none, one, many):
        assert warns_of(estimate, WarningText.COUNT_MAY_BE_ZERO) == (estimate is none)
        assert warns_of(estimate, WarningText.COUNT_NEAR_ZERO) == (estimate is one)
