"""`check_device` on the stand-in: the bill, and a report that holds no account details."""

import json
from pathlib import Path

import pytest

import upea
from tests.applications.test_check import FEW_PHASES, named
from tests.execution.ibm import stand_in
from tests.execution.ibm.test_journal import FAILED
from upea.applications import check
from upea.cli import main


@pytest.fixture(autouse=True)
def smaller(request, monkeypatch):
    if not request.node.get_closest_marker("long"):
        monkeypatch.setattr(check, "_SIZES", (FEW_PHASES[0]._replace(lines=1, repeats=1),))


def test_a_check_is_submitted_collected_and_shared(service, entry):
    entry(device="ibm_lima", instance=stand_in.INSTANCE)
    service.usage = {"usage_limit_ru": 77777, "usage_consumed_ru": 0}
    service.next_states = [FAILED]
    backends = str(Path("backends.yaml").resolve())
    command = ["check", "--backend", "ibm", "--backends", backends, "--seed", "1"]
    assert main([*command, "--no-wait", "--out", "check.json"]) == 0
    report = upea.collect("check.json", retry_failed=True)
    assert report.passed and "billed time" in named(report, "passed")
    assert f"billed {service.jobs['job1'].billed:.1f} s" in str(report)

    assert main(["analyze", "check.json", "--out", "shared.json", "--table", "table.csv"]) == 0
    assert upea.analyze("shared.json").to_dict() == report.to_dict()
    shared = [str(report), json.dumps(report.to_dict()), json.dumps(report.record.to_dict())]
    shared += [Path(name).read_text() for name in ("shared.json", "table.csv")]
    for detail in ("crn:", backends, "77777 resource units"):
        assert detail in Path("check.json").read_text()
        assert not any(detail in text for text in shared)

    content = json.loads(Path("shared.json").read_text())
    content["runs"][0]["remote"]["jobs"][0]["charges"]["job1"]["seconds"] *= 3
    assert named(upea.analyze(upea.Record.from_dict(content)), "failed") == {"billed time"}


@pytest.mark.long
def test_a_client_that_would_merge_the_repeats_is_refused_before_the_run(service, entry):
    entry(device="ibm_lima", twirling="measure")
    with pytest.raises(upea.InputError, match=r"would merge \d+ repeated pulses"):
        upea.check_device("ibm")
    assert not service.jobs


@pytest.mark.long
def test_a_whole_chip_is_chosen_and_billed_within_15_seconds(service):
    service.devices = ["ibm_kingston"]
    report = upea.check_device("ibm", seed=2)
    (job,) = service.jobs.values()
    assert report.passed and job.billed <= 15
    assert {"bit order", "signs", "coverage", "billed time"} <= named(report, "passed")
