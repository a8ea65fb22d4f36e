"""When each shot runs on the service: shot loops, chunks, and how a run is cut into jobs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Delay

import upea
from benchmarks.drift import without_times
from tests.execution.ibm.stand_in import fake
from tests.execution.ibm.test_runner import PROBLEM, SMALL
from tests.support import SIGMAS, assert_near, warns_of
from upea.execution.ibm import cutting, limits
from upea.inference.warning_texts import WarningText
from upea.records.tables import SLICES_PER_JOB

TICKS = 4496
WAIT = {"backend": "ibm", "depth": 20, "shots": 2048, "seed": 1}


def wait_angle(hertz):
    return -2 * np.pi * hertz * TICKS * fake("ibm_lima").dt % (2 * np.pi)


@pytest.mark.long_cases("1000")
@pytest.mark.parametrize("chunk_limit", [1000, 40])
def test_a_drift_is_seen_however_the_service_chunks_the_job(service, entry, chunk_limit):
    entry(device="ibm_lima")
    service.chunk_limit = chunk_limit
    service.detuning = lambda time: 30e3 + 8e3 * (time - 0.5)
    found = upea.estimate_angle(Delay(TICKS), 0, **WAIT)
    assert warns_of(found, WarningText.DRIFTED)
    assert_near(found, wait_angle(30e3))
    rms_drift = (wait_angle(30e3) - wait_angle(38e3)) / 12**0.5
    assert found.systematic_error == pytest.approx(1.96 * rms_drift, rel=0.3)
    assert not warns_of(upea.analyze(without_times(found.record)), WarningText.DRIFTED)


def test_a_recalibration_between_jobs_meets_every_depth_alike(service, entry):
    entry(device="ibm_lima", settings_per_job=96)
    service.pulse_error = lambda time: np.where(time < 1, 0.03, 0.0)
    found = upea.estimate_angle("sx", 0, **WAIT)
    sets = np.array([[item.size() for item in job.program.items] for job in service.jobs.values()])
    shares = sets / sets.sum(axis=1, keepdims=True)
    assert len(sets) == 3 and np.ptp(shares, axis=0).max() < 0.05
    assert warns_of(found, WarningText.DRIFTED)
    assert abs(found.value - np.pi / 2 - 0.03 / len(service.jobs)) < SIGMAS * found.stderr


def test_a_survey_is_cut_only_between_its_rounds(service, entry):
    entry(device="ibm_lima", settings_per_job=200)
    service.detuning = lambda time: 10e3 * np.ceil(time)  # each job meets a new calibration
    report = upea.characterize("ibm", [0, 1], quantities="detuning", shots=512, seed=1)
    assert len(service.jobs) == 2
    table = report.table.sort_values("value")
    assert (abs(table.value - [10, 20]) < SIGMAS * table.stderr).all()
    assert (table.stderr < 1).all() and not table.warnings.any()


@pytest.mark.long
def test_a_survey_keeps_its_smallest_shot_loop_within_the_drafts_limit(service, entry, monkeypatch):
    entry(device="ibm_lima")
    monkeypatch.setattr(cutting, "MAX_SMALLEST_LOOP", 50)  # which five qubits can pass
    service.chunk_limit = cutting.MAX_SMALLEST_LOOP
    survey = upea.Survey("ibm", quantities=["detuning", "zz", "sx"], shots=512, seed=1)
    record = upea.Record.load(survey.submit())
    rows = np.bincount(record.settings.circuit)
    assert sum(rows // rows.min()) > service.chunk_limit  # so one job would have been refused
    assert {job.status for job in record.jobs} == {"submitted"}


@pytest.mark.long
def test_an_added_run_comes_later_in_time(service, entry):
    entry(device="ibm_lima")
    service.pulse_error = lambda time: np.where(time < 1, 0.03, 0.0)
    upea.estimate_angle("sx", 0, out="run.json", **WAIT)
    found = upea.estimate_angle("sx", 0, extend="run.json", shots=2048)
    counts = found.record.counts
    is_added = counts.setting >= found.record.runs[1].first_setting
    assert counts.time[is_added].min() == counts.time[~is_added].max() + 1 == SLICES_PER_JOB
    assert warns_of(found, WarningText.DRIFTED)


def test_settings_per_job_does_not_lift_the_services_limits(service, entry, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BROADCASTS_PER_JOB", 16)
    entry(device="ibm_lagos")
    compiled = upea.Experiment(PROBLEM, iterative=True, **SMALL)._compiled
    jobs = [
        len(limits.Jobs(compiled, fake("ibm_lagos"), limits.Additions(), most).rows)
        for most in (None, 10**6, 2)
    ]
    assert 1 < jobs[0] == jobs[1] < jobs[2]


@pytest.mark.long_cases("400000-6-8")
@pytest.mark.parametrize(("shots", "least", "most"), [(512, 3, 3.1), (400_000, 6, 8)])
def test_the_price_has_the_overhead_of_real_jobs(service, entry, shots, least, most):
    entry(device="ibm_lima", max_qpu_seconds=None)
    experiment = upea.Experiment(PROBLEM, **SMALL | {"shots": shots})
    one_shot = limits._seconds_per_shot(experiment.transpiled, fake("ibm_lima"), limits.Additions())
    assert least < experiment.preview().qpu_seconds - shots * one_shot < most


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(1, 60), st.floats(0, 0.9)), min_size=1),
    st.floats(0.001, 1),
)
def test_jobs_hold_every_row_once_and_each_fits(described, load):
    families, circuit_of_row = {}, []
    for family, size, share in described:
        rows = len(circuit_of_row) + np.arange(size)
        circuit = cutting.Circuit(rows, np.full(size, load), share, row_size=0.001)
        families.setdefault(family, []).append(circuit)
        circuit_of_row += [circuit] * size
    rows = np.arange(len(circuit_of_row))
    shots = np.where(rows % 7, 8, 3)
    jobs = cutting.cut_into_jobs(list(families.values()), shots, rows // 4)
    assert sorted(np.concatenate(jobs)) == list(rows)
    for job in jobs:
        sent = {circuit_of_row[row].rows[0]: circuit_of_row[row].size for row in job}
        assert sum(sent.values()) + 0.001 * len(job) < 1 + 1e-6 > load * len(job)
        assert len(set(shots[job])) == 1
