"""The pages of the manual that submit jobs, run against the stand-in."""

import pytest

import upea
from tests.manual import page_named, run_examples
from tests.support import assert_near


@pytest.fixture
def kingston(grouped_service, monkeypatch):
    monkeypatch.setattr("secrets.randbits", lambda _: 1)  # the pages' commands give no seed
    grouped_service.devices = ["ibm_kingston"]
    return grouped_service


def test_the_tutorial(kingston):
    run_examples(page_named("tutorials/hardware"))
    assert len(kingston.jobs) == 3
    assert sum(job.billed for job in kingston.jobs.values()) < 25
    for path in ("run.json", "second.json"):
        assert_near(upea.analyze(path), -1.137306, stderr_below=1.6e-3)


@pytest.mark.parametrize("name", ["how-to/ibm-jobs", "how-to/paper-on-a-device", "how-to/sweeps"])
def test_a_guide_submits_one_job(kingston, name):
    run_examples(page_named(name))
    assert len(kingston.jobs) == 1
