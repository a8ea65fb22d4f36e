"""`qpu_seconds` buys the most that fits, and is never exceeded by upea's own estimate."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import upea
from tests.support import assert_near, long, phase_gate
from upea.execution.base import Quote
from upea.sizing.qpu_time import affordable_shots, likely_shots

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")
KINGSTON = {"backend": "realistic_kingston", "seed": 1}


@given(
    seconds=st.floats(4, 600),
    shot_seconds=st.floats(1e-5, 5e-3),
    shots_in_a_job=st.integers(10**5, 10**7),
)
def test_the_shots_fit_the_budget_and_use_much_of_it(seconds, shot_seconds, shots_in_a_job):
    def quote_for(shots):
        jobs = -(-shots // shots_in_a_job)
        return Quote(3 * jobs + shots * shot_seconds, jobs, overhead=3 * jobs)

    shots = affordable_shots(seconds, likely_shots(seconds), quote_for)
    assert quote_for(shots).seconds <= seconds < quote_for(2 * shots).seconds


@pytest.mark.parametrize("backend", ["realistic_kingston", long("fake_berlin")])
def test_a_dry_run_is_within_the_budget(backend, tmp_path):
    file = tmp_path / "backends.yaml"
    file.write_text("backends: {fake_berlin: {kind: fake, device: berlin}}")
    options = {"backend": backend, "backends_file": file, "seed": 1}
    preview = upea.Experiment(upea.CountProblem("a | b"), qpu_seconds=8, **options).preview()
    assert 7 < preview.qpu_seconds <= 8 and len(preview.places) > 1


def test_a_run_and_its_extension_each_keep_their_budget():
    options = {"bits": 2, "copies": 1, "out": "run.json", **KINGSTON}
    first = upea.estimate_phase(phase_gate(0.3), "1", qpu_seconds=3.5, **options)
    assert_near(first, 0.3)
    further = upea.Experiment(PROBLEM, qpu_seconds=4, extend="run.json", seed=1)
    assert 3.8 < further.preview().qpu_seconds <= 4
    assert further.run().shots > 2 * first.record.shots


def test_a_scan_shares_its_budget():
    problems = [upea.PhaseProblem(phase_gate(n / 8), "1") for n in range(3)]
    preview = upea.Scan(problems, qpu_seconds=6, bits=2, **KINGSTON).preview()
    assert 5.5 < preview.qpu_seconds <= 6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"qpu_seconds": 2, "copies": 1, "bits": 2, **KINGSTON}, "overhead"),
        ({"qpu_seconds": 10}, "estimate of the QPU time"),
        ({"qpu_seconds": 10, "shots": 100, **KINGSTON}, "only one of"),
        ({"qpu_seconds": 0}, "qpu_seconds"),
    ],
)
def test_a_budget_that_cannot_apply_is_refused(options, words):
    with pytest.raises(upea.InputError, match=words):
        upea.Experiment(PROBLEM, **options)
