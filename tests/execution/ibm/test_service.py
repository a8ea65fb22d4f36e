"""The service at its strictest: usage, limits, broken qubits, logins and odd devices."""

import contextlib
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime import QiskitRuntimeService

import upea
from tests.execution.ibm.stand_in import MAX_SECONDS, TOKEN, Fault, seconds_of
from tests.execution.ibm.test_journal import FAILED, QUEUED
from tests.execution.ibm.test_runner import PROBLEM, SMALL, run
from tests.support import CIRCUITS, assert_near
from upea.execution.devices.fidelity import outlook_on
from upea.execution.ibm import journal


def submit(**options):
    return upea.Experiment(PROBLEM, out="run.json", **SMALL | options).submit()


@pytest.mark.parametrize(
    ("usage", "runs"),
    [
        ({"usage_allocation_seconds": 60, "usage_consumed_seconds": 90}, True),
        ({"usage_limit_seconds": 60, "usage_consumed_seconds": 90}, False),
        ({"usage_limit_ru": 50, "usage_consumed_ru": 10}, True),
        ({"usage_limit_ru": 50, "usage_consumed_ru": 50}, False),
    ],
)
def test_only_a_limit_stops_a_run(service, usage, runs):
    service.usage = dict(usage)
    with contextlib.nullcontext() if runs else pytest.raises(upea.InputError, match="limit"):
        submit()
    assert len(service.jobs) == runs


def test_a_run_is_collected_and_retried_with_the_users_own_login_and_calibration(
    service, monkeypatch
):
    login = QiskitRuntimeService()
    service.next_states = [FAILED]
    submit(backend=login.backend("ibm_lagos", calibration_id="cal-1"))
    monkeypatch.delenv("QISKIT_IBM_TOKEN")
    with pytest.raises(upea.InputError, match="pass a service"):
        upea.collect("run.json")
    assert_near(upea.collect("run.json", service=login, retry_failed=True), 0.3)
    assert [job.request["calibration_id"] for job in service.jobs.values()] == ["cal-1"] * 2
    assert TOKEN not in Path("run.json").read_text()


def test_a_retry_looks_again_for_faulty_qubits(service, entry):
    entry(device="ibm_lagos", layout=[3, 4, 6, 5])
    service.next_states = [FAILED]
    submit()
    service.faulty_qubits = {5}
    with pytest.raises(upea.InputError, match="qubit 5 of ibm_lagos is faulty"):
        upea.collect("run.json", retry_failed=True)
    assert len(service.jobs) == 1
    service.faulty_qubits = set()
    assert_near(upea.collect("run.json"), 0.3)


def test_a_layout_over_a_dead_coupler_is_refused(service, entry):
    entry(device="ibm_lagos", layout=[3, 4, 6, 5])
    service.dead_couplers = {frozenset((5, 6))}
    with pytest.raises(upea.InputError, match=r"[56], [56].*faulty"):
        run()
    assert not service.jobs


@pytest.mark.long
def test_no_job_passes_three_hours(service, entry):
    entry(device="ibm_berlin", max_qpu_seconds=None)
    service.devices = ["ibm_berlin"]
    submit(shots=4_000_000, bits=1, twirl=False)
    seconds = [seconds_of(job.request, job.program) for job in service.jobs.values()]
    assert max(seconds) < MAX_SECONDS < sum(seconds)


def test_the_caps_of_all_jobs_add_up_to_the_runs(service, entry):
    entry(settings_per_job=2, max_qpu_seconds=37, device="ibm_lima")
    assert_near(run(), 0.3)
    assert sum(job.request["cost"] for job in service.jobs.values()) == 37


def test_the_rate_of_submissions_is_kept(service, entry, monkeypatch):
    entry(settings_per_job=2, device="ibm_lima")
    service.window = 1.5
    monkeypatch.setattr(journal, "WINDOW_SECONDS", 1.6)
    assert run().record.shots == 512
    assert service.requests.count("POST /jobs") == len(service.jobs) == 8


@pytest.mark.parametrize(("states", "shots"), [([], 1024), ([QUEUED, QUEUED], 512)])
def test_a_duplicate_is_cancelled_or_its_shots_are_kept(service, states, shots):
    service.faults, service.next_states = [Fault("POST /jobs", 502, after_acting=True)], states[:]
    submit()
    service.jobs["job0"].state = {"status": "Completed"}
    estimate = upea.collect("run.json")
    assert (estimate.record.shots, estimate.record.missing_shots) == (shots, 0)
    assert any("job1 repeated" in each for each in estimate.warnings) == (not states)
    assert upea.analyze("run.json").value == estimate.value


def test_the_choice_weighs_time_and_errors_and_skips_mocks(service):
    service.devices = ["mock_lima", "ibm_berlin", "ibm_kingston", "ibm_lima"]
    preview = upea.Experiment(PROBLEM, backend="ibm", bits=3).preview()
    assert preview.backend == "ibm_kingston"
    assert any(" over " in note and "ibm_berlin" in note for note in preview.notes)


def test_a_mock_device_is_refused(service, entry):
    entry(device="mock_lima")
    service.devices = ["mock_lima"]
    with pytest.raises(upea.InputError, match="mock"):
        run()


def test_a_device_with_fractional_gates_is_twirled(service):
    service.devices = ["ibm_fractional"]
    backend = QiskitRuntimeService().backend("ibm_fractional", use_fractional_gates=True)
    assert "rzz" in backend.operation_names
    estimate = run(backend=backend)
    assert estimate.record.runs[0].twirl
    assert_near(estimate, 0.3)


def test_any_target_with_a_continuous_gate_is_twirled():
    backend = GenericBackendV2(4, ["rz", "sx", "x", "rx", "cx", "rzz", "cp"], seed=1)
    experiment = upea.Experiment(PROBLEM, backend=backend, bits=3, twirl=True)
    assert {"rzz", "cp"}.isdisjoint(experiment.transpiled.count_ops())


def test_a_gate_with_no_stated_error_is_not_taken_for_perfect():
    target = GenericBackendV2(
        3, ["rz", "sx", "x", "cz"], coupling_map=[[0, 1], [1, 2]], seed=1
    ).target
    target.update_instruction_properties("cz", (0, 1), InstructionProperties(6e-8, None))
    target.update_instruction_properties("cz", (1, 2), InstructionProperties(6e-8, 0.1))
    circuit = QuantumCircuit(3)
    circuit.cz(0, 1)
    assert outlook_on(circuit, target).fidelity == pytest.approx(0.875, abs=0.01)


@pytest.mark.long
def test_hydrogen_from_an_account_to_its_energy_and_more_shots(service):
    service.devices = ["ibm_lagos"]
    path, options = CIRCUITS / "h2.fcidump", {"backend": "ibm", "seed": 1}
    small = options | {"ladder": True, "depth": 6, "shots": 1024}
    first = upea.estimate_energy(path, out="run.json", **small)
    more = upea.estimate_energy(path, extend="run.json", seed=1)
    assert (more.record.shots, len(more.record.runs)) == (2 * first.record.shots, 2)
    assert_near(more, -1.137306, stderr_below=0.02)
    service.devices = ["ibm_kingston"]
    assert upea.Experiment(upea.EnergyProblem(path), **options).preview().qpu_seconds < 60


def test_a_hopeless_run_is_never_sent(service):
    service.devices = ["ibm_kingston"]
    with pytest.raises(upea.InputError, match="active_space"):
        upea.estimate_energy(CIRCUITS / "lih.fcidump", backend="ibm")
    assert not service.jobs
