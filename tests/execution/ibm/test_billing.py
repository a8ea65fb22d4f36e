"""Whose quota counts, what is charged, and what really runs, with a free and a paid instance."""

import pytest
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.accounts.account import Account

import upea
from tests.execution.ibm.stand_in import INSTANCE, PAID
from tests.execution.ibm.test_journal import FAILED
from tests.execution.ibm.test_runner import PROBLEM, SMALL, run
from tests.support import CIRCUITS, assert_near
from upea.cli import main
from upea.execution.ibm import limits

SPENT = {"usage_limit_seconds": 600, "usage_consumed_seconds": 600}
H2 = CIRCUITS / "h2.fcidump"


@pytest.fixture
def account(service, monkeypatch):
    """An account that names neither of its instances. The paid one has the better device."""
    listed = [
        {"crn": PAID, "name": "lab", "plan": "flex", "pricing_type": "paid", "tags": []},
        {"crn": INSTANCE, "name": "mine", "plan": "open", "pricing_type": "free", "tags": []},
    ]
    monkeypatch.setattr(Account, "list_instances", lambda _: listed)
    monkeypatch.setenv("QISKIT_IBM_INSTANCE", "auto")
    service.devices, service.paid_devices = ["ibm_lagos"], ["ibm_lima"]
    return service


def instances(service):
    return [job.request["instance"] for job in service.jobs.values()]


def test_a_free_run_is_not_refused_for_the_paid_instances_quota(account):
    account.paid_usage = dict(SPENT)
    estimate = run()
    assert_near(estimate, 0.3)
    assert instances(account) == [INSTANCE]
    assert not any("instance" in text for text in estimate.warnings)


def test_an_exhausted_free_instance_gets_no_job_and_nor_does_the_paid_one(account):
    account.usage = dict(SPENT)
    with pytest.raises(upea.InputError, match="usage limit"):
        run()
    assert not account.jobs


def test_a_paid_instance_that_nobody_named_is_named_before_the_job_is_sent(account, entry):
    entry(device="ibm_lima")
    sent = []
    account.on_submit = lambda: sent.append(len(caught))
    with pytest.warns(upea.UpeaWarning, match=r"lab \(plan: flex\), which is not free") as caught:
        estimate = run()
    assert sent == [1]
    assert instances(account) == [PAID]
    assert any("not free" in text for text in estimate.warnings)
    entry(device="ibm_lima", instance=PAID)
    assert not any("not free" in text for text in run().warnings)


def test_resource_units_are_named_and_refuse_a_run_only_when_none_is_left(account):
    # At the rate of these past jobs, the units left would be worth 0.1 s.
    account.usage = {
        "usage_limit_ru": 50,
        "usage_consumed_ru": 49.99,
        "usage_consumed_seconds": 500,
    }
    with pytest.warns(upea.UpeaWarning, match="0.01 resource units left"):
        upea.Experiment(PROBLEM, **SMALL).submit()
    account.usage["usage_consumed_ru"] = 50
    with pytest.raises(upea.InputError, match="0 s left"):
        run()
    assert len(account.jobs) == 1


def test_the_record_keeps_what_each_attempt_was_billed(account):
    account.next_states, account.pending_bills = [FAILED], 1
    with pytest.raises(upea.ExecutionError):
        run(out="run.json")
    (job,) = upea.collect("run.json", retry_failed=True).record.jobs
    assert job.charges.keys() == account.jobs.keys() == {"job0", "job1"}
    assert job.billed_seconds == pytest.approx(account.usage["usage_consumed_seconds"])
    assert upea.Record.load("run.json").jobs == (job,)


def test_the_services_own_dry_run_is_free_where_the_plan_has_it(account, entry, capfd):
    with pytest.raises(upea.InputError, match="no dry run"):
        upea.Experiment(PROBLEM, **SMALL).preview(ask_service=True)
    entry(instance=PAID)
    account.paid_devices.append("mock_lima")
    account.pending_bills = 2  # the price settles only after the job has ended
    preview = upea.Experiment(PROBLEM, **SMALL).preview(ask_service=True)
    assert preview.qpu_seconds == pytest.approx(3 + 512 * 250e-6)
    main(["phase", str(CIRCUITS / "phase_gate.qasm"), "--backend", "ibm", "--ask-service"])
    assert "accepted the jobs" in capfd.readouterr().out
    assert {job.request["backend"] for job in account.jobs.values()} == {"mock_lima"}
    assert not account.paid_usage
    with pytest.raises(upea.InputError, match="only IBM's service"):
        upea.Experiment(PROBLEM).preview(ask_service=True)


@pytest.mark.long_cases("form0")
@pytest.mark.parametrize("form", [{"bits": 3}, {"ladder": True, "depth": 4}])
def test_a_few_odd_shots_make_no_job_of_their_own(account, form):
    estimate = upea.analyze(
        upea.Experiment(PROBLEM, backend="ibm", shots=1031, **form, seed=1).run()
    )
    assert len(account.jobs) == 1
    assert estimate.record.shots == 1031
    assert_near(estimate, 0.3)


def test_ibms_twirl_gets_no_fractional_gate(account):
    from qiskit_ibm_runtime.executor_sampler import Sampler

    account.devices = ["ibm_fractional"]
    sampler = Sampler(QiskitRuntimeService().backend("ibm_fractional", use_fractional_gates=True))
    sampler.options.twirling.enable_gates = True
    assert_near(run(backend=sampler, shots=128), 0.3)


@pytest.mark.long_cases("gates", "measure")
@pytest.mark.parametrize("twirling", ["gates", "measure", "both"])
def test_ibms_twirl_does_not_merge_the_steps(account, entry, twirling):
    entry(twirling=twirling)
    options = {"backend": "ibm", "ladder": True, "depth": 8, "shots": 384, "seed": 1}
    experiment = upea.Experiment(upea.EnergyProblem(H2), **options)
    record = experiment.run()
    sent = [item.circuit for job in account.jobs.values() for item in job.program.items]
    assert max(map(len, sent)) == len(experiment.transpiled)
    assert record.runs[0].twirl
    assert any("IBM's twirl" in text for text in record.runs[0].warnings)


def test_the_size_of_a_request_allows_for_its_compression_and_no_more(account, monkeypatch):
    options = {"backend": "ibm", "bits": 3, "shots": 2048, "seed": 1}
    experiment = upea.Experiment(PROBLEM, **options)
    experiment.submit()
    sent = account.largest_request * 3 / 4
    assert sent < experiment._compiled.programs[0].values.nbytes / 3
    for room, jobs in ((0.9, 2), (2, 1)):
        monkeypatch.setattr(limits, "MAX_BYTES_PER_JOB", room * sent)
        assert min(upea.Experiment(PROBLEM, **options).preview().jobs, 2) == jobs


def test_the_size_of_a_request_counts_what_ibms_twirl_adds(account, entry, monkeypatch):
    entry(twirling="gates")
    upea.Experiment(PROBLEM, **SMALL).submit()
    sent = account.largest_request * 3 / 4
    monkeypatch.setattr(limits, "MAX_BYTES_PER_JOB", 0.8 * sent)
    with pytest.raises(upea.InputError, match="larger than one request"):
        upea.Experiment(PROBLEM, **SMALL).submit()
    monkeypatch.setattr(limits, "MAX_BYTES_PER_JOB", 1.5 * sent)
    assert upea.Experiment(PROBLEM, **SMALL).preview().jobs == 1
