"""Angles, surveys and copies on the stand-in."""

import os

import numpy as np
import pytest

import upea
from benchmarks.lattices import heisenberg, singlets
from tests.execution.ibm.test_journal import FAILED
from tests.execution.ibm.test_runner import run
from tests.support import CIRCUITS, SIGMAS, assert_near, long
from upea.execution.ibm import limits

IBM = {"backend": "ibm", "seed": 1}


@pytest.fixture
def kingston(service, entry):
    service.devices = ["ibm_kingston"]
    entry(device="ibm_kingston")
    return service


def test_a_survey_is_resumed_and_collected(service, entry):
    entry(device="ibm_lima", settings_per_job=600)
    service.next_states = [FAILED]
    survey = upea.Survey(
        "ibm", [0, 1], quantities=["sx", "zz"], shots=1024, seed=1, out="chip.json"
    )
    assert survey.preview().jobs == 2 and not service.jobs
    assert upea.collect(survey.submit()).warnings
    report = upea.collect("chip.json", retry_failed=True)
    assert not report.warnings and len(report.table) == 3
    assert (report.table.value.abs() < SIGMAS * report.table.stderr).all()


def test_a_survey_heeds_the_cap_and_needs_its_own_device_untwirled(service, entry):
    for keys, cause in (
        ({"device": "ibm_lima", "max_qpu_seconds": 2}, "over the cap"),
        ({"device": "ibm_lima", "twirling": "gates"}, "very errors"),
        ({}, "name it"),
    ):
        entry(**keys)
        with pytest.raises(upea.InputError, match=cause):
            upea.characterize("ibm", [0, 1])
    assert not service.jobs


def test_an_angle_is_measured(service, entry):
    entry(device="ibm_lima")
    assert_near(upea.estimate_angle("sx", 1, backend="ibm", depth=9, shots=256, seed=1), np.pi / 2)


def test_copies_come_back_apart(service, entry):
    entry(device="ibm_lagos")
    estimate = run(bits=1, copies=2, layout=[0, 1, 5, 6])
    assert_near(estimate, 0.3)
    assert estimate.record.shots == 512 and len(estimate.copies) == 2


@pytest.mark.long
def test_wide_circuits_are_spread_over_jobs_that_each_fit(service, entry, monkeypatch):
    entry(device="ibm_lagos")
    monkeypatch.setattr(limits, "MAX_BYTES_PER_JOB", 25_000)
    options = {"ladder": True, "depth": 24, "copies": 2, "shots": 256, "backend": "ibm", "seed": 1}
    assert_near(upea.estimate_amplitude([0.6, 0.8], 0, **options), 0.64)
    circuits = [len(job.program.items) for job in service.jobs.values()]
    assert len(circuits) > 1 and max(circuits) < sum(circuits) - 2


@pytest.mark.parametrize("name", ["h2", long("heh_plus")])
def test_a_molecules_copies_pass_the_services_checks(kingston, name):
    problem = upea.EnergyProblem(CIRCUITS / f"{name}.fcidump")
    path = upea.Experiment(problem, copies="auto", ladder=True, depth=30, **IBM).submit()
    assert len(upea.Record.load(path).runs[0].copies) > 20 and len(kingston.jobs) == 1


@pytest.mark.long
def test_a_survey_passes_the_services_checks(kingston):
    """It takes half a minute, so all qubits are used only if UPEA_WHOLE_CHIP is set."""
    survey = upea.Survey("ibm", None if "UPEA_WHOLE_CHIP" in os.environ else range(12), seed=1)
    assert len(upea.Record.load(survey.submit()).jobs) == len(kingston.jobs) > 0


@pytest.mark.long
def test_a_chain_too_wide_to_simulate_is_submitted(kingston):
    problem = upea.EnergyProblem(heisenberg(30), singlets(30))
    path = upea.Experiment(problem, shots=8192, **IBM).submit()
    assert upea.Record.load(path).runs[0].cost.qubits == 30 and kingston.jobs


def test_measured_couplings_steer_the_placement(service, entry):
    def place(**keys):
        entry(device="ibm_lagos", **keys)
        problem = upea.PhaseProblem([[1, 0], [0, 1j]], "1")
        return upea.Experiment(problem, backend="ibm", bits=1, seed=1).preview().places[0]

    first = place()
    assert place(measured={"zz": [[*first, 2000]]}) != first


def test_measured_decays_steer_the_placement_and_the_forecast(service, entry):
    def preview(**keys):
        entry(device="ibm_lagos", **keys)
        problem = upea.PhaseProblem([[1, 0], [0, 1j]], "1")
        return upea.Experiment(problem, backend="ibm", bits=1, seed=1).preview()

    plain = preview()
    bad = plain.places[0][0]
    rates = {"sx_error": [[qubit, 0.1 if qubit == bad else 3e-4] for qubit in range(7)]}
    assert bad not in preview(measured=rates).places[0]
    assert preview(measured=rates, layout=list(plain.places[0])).fidelity < 0.95 * plain.fidelity
