"""What happens before and during a run that goes well."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.executor_sampler import Sampler

import upea
from tests.execution.ibm.stand_in import (
    INSTANCE,
    MAX_EXECUTIONS,
    MAX_INSTRUCTIONS,
    TOKEN,
    control_instructions,
)
from tests.support import CIRCUITS, assert_near, phase_gate
from upea.cli import main
from upea.execution.ibm import limits

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")
SMALL = {"backend": "ibm", "bits": 3, "shots": 512, "offsets": 8, "seed": 1}


def run(**options):
    return upea.estimate_phase(phase_gate(0.3), "1", **SMALL | options)


def test_runs_on_the_least_busy_device_and_keeps_a_record(service):
    estimate = run()
    assert_near(estimate, 0.3)
    assert estimate.record.runs[0].backend == "ibm_lima"
    assert estimate.record.shots == 512
    (path,) = Path().glob("upea-*.json")
    assert upea.Record.load(path) == estimate.record
    assert service.jobs["job0"].request["cost"] == 120


def test_offsets_are_on_disk_before_anything_is_submitted(service):
    seen = []
    service.on_submit = lambda: seen.append(upea.Record.load("run.json"))
    record = run(out="run.json").record
    assert seen[0].settings == record.settings
    assert [job.status for job in seen[0].jobs] == ["submitting"]


def test_iterative_form_passes_over_a_device_without_feed_forward(service):
    estimate = run(iterative=True)
    assert estimate.record.runs[0].backend == "ibm_lagos"
    assert estimate.cost.qubits == 2
    assert_near(estimate, 0.3)


def test_iterative_form_on_such_a_device_names_the_alternative(service, entry):
    entry(device="ibm_lima")
    with pytest.raises(upea.InputError, match="iterative=False"):
        run(iterative=True)


def test_chained_counting_runs_as_one_shot(service):
    options = {"backend": "ibm", "bits": 3, "shots": 3, "chained": True, "correction": False}
    record = upea.estimate_amplitude([0.6, 0.8], 0, seed=1, **options).record
    assert (record.shots, service.jobs["job0"].program.shots) == (3, 1)


@pytest.mark.long_cases("keys0", "keys1")
@pytest.mark.parametrize(
    "keys", [{"twirling": "both"}, {"twirling": "gates"}, {"decoupling": "XY4"}, {"mode": "batch"}]
)
def test_options_keep_the_shots_exact(service, entry, keys):
    entry(**keys)
    estimate = run(shots=83, offsets=4)
    assert estimate.record.shots == 83
    assert (
        sum(job.program.items[0].size() * job.program.shots for job in service.jobs.values()) == 83
    )
    assert_near(estimate, 0.3)
    batches = {job.request.get("session_id") for job in service.jobs.values()}
    assert batches == ({"batch-1"} if "mode" in keys else {None})


def test_layout_is_followed(service, entry):
    entry(device="ibm_lagos", layout=[3, 4, 6, 5])
    circuit = upea.Experiment(PROBLEM, **SMALL).transpiled
    assert circuit.layout.initial_index_layout(filter_ancillas=True) == [3, 4, 6, 5]


@pytest.mark.parametrize(
    "keys", [{"twirling": "measure"}, {"twirling": "gates"}, {"decoupling": "XX"}]
)
def test_clashes_are_explained_before_connecting(service, entry, keys):
    entry(**keys)
    with pytest.raises(upea.InputError, match="feed-forward"):
        run(iterative=True)
    assert not service.requests


def test_work_past_the_job_limit_is_split(service, entry):
    entry(max_qpu_seconds=None)
    options = SMALL | {"offsets": 1500, "shots": 3000 * 4000}
    upea.Experiment(PROBLEM, **options).submit()
    sizes = [job.program.items[0].size() * job.program.shots for job in service.jobs.values()]
    assert sizes == [MAX_EXECUTIONS, 2_000_000]


def test_a_run_over_the_cap_or_the_quota_is_not_submitted(service):
    with pytest.raises(upea.InputError, match="max_qpu_seconds"):
        run(shots=10**6)
    service.usage = {"usage_limit_seconds": 600, "usage_consumed_seconds": 599}
    with pytest.raises(upea.InputError, match="1 s left"):
        run()
    assert not service.jobs


def test_dry_run_submits_nothing(service, capfd):
    command = ["phase", str(CIRCUITS / "phase_gate.qasm"), "--backend", "ibm", "--dry-run"]
    assert main([*command, "--json"]) == 0
    preview = json.loads(capfd.readouterr().out)
    assert preview["cost"]["qubits"] == 5
    assert preview["cost"]["two_qubit_gates"] >= 20
    assert 3 + 4096 * 250e-6 < preview["qpu_seconds"] < 5
    assert 2.7e-4 < preview["expected_stderr"] < 1e-3
    assert not service.jobs
    assert not list(Path().iterdir())


def test_an_existing_record_is_kept(service):
    Path("run.json").write_text("{}")
    with pytest.raises(upea.InputError, match="already exists"):
        run(out="run.json")
    assert not service.jobs
    upea.Experiment(PROBLEM, out="run.json", overwrite=True, **SMALL).submit()
    with pytest.raises(upea.InputError, match="still awaits its jobs"):
        run(out="run.json", overwrite=True)
    assert len(service.jobs) == 1


def test_a_saved_account_is_used_by_name(service, entry, monkeypatch):
    url = service.environment["QISKIT_IBM_URL"]
    QiskitRuntimeService.save_account(token=TOKEN, instance=INSTANCE, url=url, name="lab")
    monkeypatch.delenv("QISKIT_IBM_TOKEN")
    try:
        entry(account="lab")
        assert_near(run(), 0.3)
    finally:
        QiskitRuntimeService.delete_account(name="lab")


def test_a_users_backend_or_sampler_is_journalled_too(service):
    backend = QiskitRuntimeService().backend("ibm_lagos")
    sampler = Sampler(backend, {"environment": {"job_tags": ["mine"]}})
    for each in (backend, sampler):
        assert [job.status for job in run(backend=each).record.jobs] == ["done"]
    assert "mine" in service.jobs["job1"].request["tags"]
    assert sampler.options.environment.job_tags == ["mine"]


def test_the_stand_in_rejects_what_breaks_the_target_or_the_limits(service):
    sampler = Sampler(QiskitRuntimeService().backend("ibm_lima"))
    circuit = QuantumCircuit(5)
    circuit.measure_all()
    with pytest.raises(Exception, match="too many executions"):
        sampler.run([circuit], shots=MAX_EXECUTIONS + 1)
    circuit.cx(0, 4)
    with pytest.raises(Exception, match="not supported"):
        sampler.run([circuit], shots=1)


def test_sweeps_and_comparisons_spend_no_jobs(service):
    with pytest.raises(upea.InputError, match="needs `out`"):
        upea.studies.sweep(backends=["ibm"])
    assert main(["phase", str(CIRCUITS / "phase_gate.qasm"), "--backend", "ibm", "--compare"]) == 2
    assert not service.requests


def users_sampler(legacy, options):
    backend = QiskitRuntimeService().backend("ibm_lagos")
    if not legacy:
        return Sampler(backend, options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return pytest.importorskip("qiskit_ibm_runtime.server_side").SamplerV2(backend, options)


@pytest.mark.long_cases("False")
@pytest.mark.parametrize("legacy", [False, True])
def test_a_samplers_options_reach_every_job_even_after_a_resume(service, legacy):
    options = {
        "max_execution_time": 700,
        "execution": {"rep_delay": 4e-4},
        "environment": {"job_tags": ["mine"]},
    }
    service.next_states = [{"status": "Failed"}]
    with pytest.raises(upea.ExecutionError):
        run(backend=users_sampler(legacy, options), out="run.json")
    assert_near(upea.collect("run.json", retry_failed=True), 0.3)
    for job in service.jobs.values():
        assert (job.request["cost"], job.request["tags"][0]) == (700, "mine")
        assert job.request["params"]["options"]["rep_delay"] == 4e-4
    with pytest.raises(upea.InputError, match="private"):
        run(backend=users_sampler(legacy, {"environment": {"private": True}}))
    assert len(service.jobs) == 2


def test_a_users_backend_or_sampler_gets_the_cap_that_it_or_the_file_says(service, entry):
    for cap, is_over in [(900, False), (100, True)]:
        long = SMALL | {
            "shots": 2**20,
            "backend": users_sampler(False, {"max_execution_time": cap}),
        }
        said = " ".join(upea.Experiment(PROBLEM, **long).preview().warnings)
        assert ("s of QPU time" in said) == is_over
    entry(max_qpu_seconds=600)
    run(backend=QiskitRuntimeService().backend("ibm_lagos"))
    assert service.jobs["job0"].request["cost"] == 600


def test_the_dry_run_sees_a_usage_limit(service):
    service.usage = {"usage_limit_reached": True}
    assert "usage limit" in upea.Experiment(PROBLEM, **SMALL).preview().warnings[0]
    with pytest.raises(upea.InputError, match="usage limit"):
        run()


def test_splitting_and_the_estimate_follow_ibms_twirl(service, entry):
    options = SMALL | {"shots": 2**17}
    service.devices = ["ibm_lima"]
    plain = upea.Experiment(PROBLEM, **options).preview()
    entry(twirling="gates")
    experiment = upea.Experiment(PROBLEM, **options)
    assert experiment.preview().jobs > plain.jobs == 1
    assert experiment.preview().qpu_seconds > plain.qpu_seconds + 2
    experiment.submit()
    sizes = [control_instructions(job.program) for job in service.jobs.values()]
    assert max(sizes) <= MAX_INSTRUCTIONS < sum(sizes)
    assert experiment.transpiled.num_parameters == 6  # our own twirl stays off


def test_our_own_twirl_passes_the_targets_checks_and_the_size_limit(service, monkeypatch):
    service.devices = ["ibm_kingston"]
    monkeypatch.setattr(limits, "MAX_BYTES_PER_JOB", 2**14)
    estimate = run(offsets="auto", shots=128)
    (made,) = estimate.record.runs
    assert (made.twirl, made.decouple, made.verify) == (True, True, "state")
    assert_near(estimate, 0.3)
    sent = [job.program.items[0].circuit_arguments for job in service.jobs.values()]
    assert len(sent) > 1 and service.largest_request * 3 / 4 <= 2**14
    assert len(np.unique(np.concatenate(sent), axis=0)) == 128


@pytest.mark.long
def test_a_mean_is_sampled_directly(service):
    estimate = upea.estimate_expectation("ZZ + 0.5 XI", "+0", backend="ibm", depth=0, seed=1)
    assert estimate.record.protocol.form == "sampling" and estimate.record.jobs
    assert_near(estimate, 0.5, stderr_below=0.03)
