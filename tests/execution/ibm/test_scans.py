"""A scan on the stand-in for IBM's service: one submission, which no kill can lose or double."""

import itertools

import numpy as np
import pytest

import upea
from tests.execution.ibm.test_journal import FAILED, Killed
from tests.support import CIRCUITS, assert_covers, assert_near, holds, long
from tests.test_scan import phases

SMALL = {"backend": "ibm", "bits": 1, "shots": 32, "offsets": 4, "twirl": False, "seed": 1}


def test_a_scan_is_one_job_that_is_collected_later_and_extended(service, entry):
    entry(device="ibm_lagos")
    problems = phases([0.1, 0.3, 0.7])
    scan = upea.Scan(problems, copies="auto", **SMALL | {"shots": 256})
    assert scan.preview().jobs == 1 and not service.jobs
    path = scan.submit()
    with pytest.raises(upea.InputError, match="collect"):
        upea.estimate_many(problems, extend=path)
    assert len(upea.collect(path)) == 3 and len(service.jobs) == 1
    for label, estimate in upea.estimate_many(problems, extend=path, seed=1).items():
        assert_near(estimate, label)
        assert estimate.record.shots == 512
    assert len(service.jobs) == 2


def test_the_cap_is_for_the_whole_scan(service, entry):
    entry(device="ibm_lagos", max_qpu_seconds=10)
    options = SMALL | {"shots": 8192}
    assert upea.Experiment(phases([0.1])[0.1], **options).preview().qpu_seconds < 10
    with pytest.raises(upea.InputError, match="cap of 10 s"):
        upea.estimate_many(phases(np.arange(8) / 8), **options)
    assert not service.jobs


def test_a_failed_job_costs_every_problem_a_share_and_is_retried(service, entry):
    entry(device="ibm_lagos", settings_per_job=16)
    service.next_states = [FAILED]
    options = SMALL | {"shots": 128, "offsets": 8}
    partial = upea.estimate_many(phases([0.1, 0.3, 0.7]), out="scan.json", **options)
    assert all(0 < each.record.shots < 128 for each in partial.values())
    assert all("retry-failed" in " ".join(each.warnings) for each in partial.values())
    whole = upea.collect("scan.json", retry_failed=True)
    assert [each.record.shots for each in whole.values()] == [128] * 3
    assert not any("retry-failed" in text for text in whole.warnings)


@pytest.mark.parametrize(("count", "stride"), [(2, 4), long(100, 1)])
def test_killed_after_any_save_a_scan_is_collected_whole(
    service, entry, monkeypatch, count, stride
):
    entry(device="ibm_lagos", settings_per_job=2 * count)
    values = (np.arange(count) + 0.5) / count
    scan = upea.Scan(phases(values), out="scan.json", overwrite=True, **SMALL)
    jobs, real_save = scan.preview().jobs, upea.Record.save
    assert jobs > 1
    for saves in itertools.count(2 if stride > 1 else 1, stride):
        done = []

        def save(record, path, done=done, saves=saves, **options):
            real_save(record, path, **options)
            done.append(path)
            if len(done) == saves:
                raise Killed

        before = len(service.jobs)
        with monkeypatch.context() as patch:
            patch.setattr(upea.Record, "save", save)
            try:
                scan.run()
                break
            except Killed:
                pass
        result = upea.collect("scan.json")
        assert len(service.jobs) == before + jobs
        assert [each.record.shots for each in result.values()] == [32] * count
    assert saves > 3 * jobs
    assert_covers([holds(result[value], value) for value in values], 0.9)


@pytest.mark.long
def test_the_curve_of_hydrogen_is_one_job(grouped_service):
    service = grouped_service
    service.devices = ["ibm_kingston"]
    files = sorted(CIRCUITS.glob("h2_curve/*.fcidump"))
    problems = {float(file.stem): upea.EnergyProblem(file) for file in files}
    result = upea.estimate_many(problems, backend="ibm", precision=1.6e-3, seed=1)
    exact = [upea.estimate_energy(file, precision=1e-5, seed=1).lowest.value for file in files]
    assert len(service.jobs) == 1
    assert np.abs(result.table.value - exact).max() < 1.6e-3
