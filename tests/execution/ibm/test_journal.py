"""Faults and kills lose no counts, and no job is submitted twice."""

import json
import shutil
import signal
import subprocess
import sys
import threading
import traceback
from pathlib import Path

import filelock
import pytest
import requests

import upea
from tests.builders.test_forms import TwoCircuits
from tests.execution.ibm.stand_in import TOKEN, Fault
from tests.execution.ibm.test_runner import PROBLEM, SMALL, run
from tests.support import CIRCUITS, STORED, assert_near, one_qubit_state
from upea.builders import forms
from upea.execution.ibm import deadline, journal
from upea.inference import kinds

QUEUED, FAILED = {"status": "Queued"}, {"status": "Failed", "reason": "a fault in the fridge"}
UPEA = [sys.executable, "-m", "upea"]
PHASE = [*UPEA, "phase", str(CIRCUITS / "phase_gate.qasm"), "--state", "1", "--backend", "ibm"]


@pytest.fixture
def two_jobs(service, entry):
    entry(settings_per_job=8)
    return service


def assert_whole(service, estimate, jobs=2):
    assert estimate.record.shots == 512
    assert_near(estimate, 0.3)
    assert len(service.jobs) == jobs
    assert len({job.request["tags"][-1] for job in service.jobs.values()}) == jobs


def failure_of(action):
    with pytest.raises(upea.ExecutionError) as caught:
        action()
    assert TOKEN not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


@pytest.mark.long
def test_killed_while_queued_and_collected_by_a_new_process(service):
    service.devices, service.next_states = ["ibm_kingston"], [QUEUED]
    process = subprocess.Popen([*PHASE, "--out", "run.json", "--seed", "1"])
    service.faults = [Fault("GET /jobs/job0", process.kill, skip=2)]
    assert process.wait(120) == -signal.SIGKILL
    service.jobs["job0"].state = {"status": "Completed"}
    output = subprocess.run(
        [*UPEA, "collect", "run.json", "--json"], capture_output=True, check=True
    )
    result = json.loads(output.stdout)
    assert abs(result["value"] - 0.3) < 4 * result["stderr"] < 2e-3
    assert result["record"]["job_ids"] == list(service.jobs) == ["job0"]
    requests = len(service.requests)
    assert upea.collect("run.json").value == result["value"]
    assert len(service.requests) == requests


def test_killed_between_submitting_and_saving(service):
    process = subprocess.Popen([*PHASE, "--out", "run.json", "--seed", "1", "--shots", "512"])
    service.faults = [Fault("POST /jobs", process.kill, after_acting=True)]
    assert process.wait(120) == -signal.SIGKILL
    assert [(job.status, job.id) for job in upea.Record.load("run.json").jobs] == [
        ("submitting", None)
    ]
    assert_whole(service, upea.collect("run.json"), jobs=1)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("saves", range(1, 8))
@pytest.mark.parametrize("moment", ["after this save", "before the next"])
def test_dying_at_each_step(two_jobs, monkeypatch, saves, moment):
    real_save, done = upea.Record.save, []

    def save(record, path, **options):
        if len(done) < saves:
            real_save(record, path, **options)
        done.append(path)
        if len(done) == saves + (moment == "before the next"):
            raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(upea.Record, "save", save)
        try:
            run(out="run.json")
        except Killed:
            pass
        else:
            assert len(done) == saves == 7
    assert_whole(two_jobs, upea.collect("run.json"))


@pytest.mark.parametrize(
    "fault",
    [
        Fault("POST /jobs", 429, times=2),
        Fault("POST /jobs", 500, times=2),
        Fault("POST /jobs", "drop", after_acting=True),
        Fault("GET /jobs/job0", 503, times=8),
        Fault("GET /jobs/job1", "drop", times=8),
        Fault("GET /jobs/job1", 429, times=2),
        Fault("GET /jobs/job0/results", "empty", times=2),
        Fault("GET /jobs/job0/results", 502, times=8),
        Fault("GET /jobs", 500, times=99),
    ],
    ids=lambda fault: f"{fault.route} {fault.reply}",
)
def test_passing_faults_are_ridden_out(two_jobs, fault):
    times, two_jobs.faults = fault.times, [fault]
    assert_whole(two_jobs, run())
    assert fault.times < times


@pytest.mark.long_cases("POST /jobs 429-")
@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        (Fault("POST /jobs", 401, skip=1), "Renew the token"),
        (Fault("POST /jobs", 400), "refused the request"),
        (Fault("POST /jobs", 429, times=99), "too frequent"),
        (Fault("POST /jobs", 503, times=99, skip=1), "try again"),
        (Fault("POST /jobs", "drop"), "try again"),
        (Fault("GET /jobs/job1", 401, times=99), "Renew the token"),
        (Fault("GET /jobs/job1", 404, times=99), "does not know the job"),
        (Fault("GET /jobs/job0/results", "drop", times=99), "Check your network"),
        (Fault("GET /jobs/job0/results", "empty", times=99), "empty result"),
    ],
    ids=lambda value: f"{value.route} {value.reply}" if isinstance(value, Fault) else "",
)
def test_lasting_faults_say_how_to_resume(two_jobs, fault, advice):
    two_jobs.faults = [fault]
    message = failure_of(lambda: run(out="run.json"))
    assert advice in message
    assert "upea collect run.json" in message
    if fault.route.startswith("GET"):
        assert upea.Record.load("run.json").shots == 256
    two_jobs.faults = []
    assert_whole(two_jobs, upea.collect("run.json"))


def test_a_copy_made_by_the_clients_retry_is_cancelled(service):
    service.faults = [Fault("POST /jobs", 500, after_acting=True)]
    service.next_states = [{"status": "Completed"}, QUEUED]
    estimate = run()
    assert [job.state["status"] for job in service.jobs.values()] == ["Completed", "Cancelled"]
    assert [job.id for job in estimate.record.jobs] == ["job0"]


@pytest.mark.long_cases("state1-was cancelled", "state2-max_qpu_seconds")
@pytest.mark.parametrize(
    ("state", "advice"),
    [
        (FAILED, "fault in the fridge"),
        ({"status": "Cancelled"}, "was cancelled"),
        ({"status": "Cancelled", "reason": "too long", "reason_code": 1305}, "max_qpu_seconds"),
    ],
)
def test_a_lost_job_keeps_the_others_counts(two_jobs, state, advice):
    two_jobs.next_states = [state]
    partial = run(out="run.json")
    assert partial.record.shots == 256
    assert "Only 256 of 512" in partial.warnings[0]
    assert advice in partial.warnings[1]
    assert upea.collect("run.json").value == partial.value
    assert len(two_jobs.jobs) == 2
    assert_whole(two_jobs, upea.collect("run.json", retry_failed=True), jobs=3)


def test_a_run_whose_only_job_failed(service):
    service.next_states = [FAILED]
    assert "--retry-failed" in failure_of(run)


def test_no_wait_and_timeout(two_jobs):
    two_jobs.next_states = [{"status": "Completed"}, QUEUED]
    path = upea.Experiment(PROBLEM, **SMALL).submit()
    assert not any("job0" in request for request in two_jobs.requests)
    with pytest.raises(upea.InputError, match="no counts yet"):
        upea.analyze(path)
    assert "jobs go on" in failure_of(lambda: upea.collect(path, timeout=0))
    assert upea.analyze(path).record.shots == 256
    two_jobs.jobs["job1"].state = {"status": "Completed"}
    assert_whole(two_jobs, upea.collect(path))


def test_submissions_keep_to_the_rate(service, entry, monkeypatch):
    entry(settings_per_job=2)
    with monkeypatch.context() as patch:
        patch.setattr(journal, "WINDOW_SECONDS", 600)
        path = upea.Experiment(PROBLEM, **SMALL).submit()
    assert len(service.jobs) == 5
    assert_whole(service, upea.collect(path), jobs=8)


@pytest.mark.long
def test_ctrl_c_says_how_to_resume(service):
    service.next_states = [QUEUED]
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a CI may ignore it
    process = subprocess.Popen([*PHASE, "--out", "run.json"], stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, inherited)
    service.faults = [Fault("GET /jobs/job0", lambda: process.send_signal(signal.SIGINT))]
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert "upea collect run.json" in errors
    assert "Traceback" not in errors


def test_two_processes_cannot_collect_at_once(service):
    path = upea.Experiment(PROBLEM, out="run.json", **SMALL).submit()
    with filelock.FileLock(Path(".run.json.lock")):
        assert "Another process" in failure_of(lambda: upea.collect(path))


def test_a_pending_record_of_version_1_is_collected(service):
    for request in json.loads((STORED / "pending_v1_requests.json").read_text()).values():
        service.answer("POST /jobs", {}, json.dumps(request))
    shutil.copy(STORED / "pending_v1.json", "run.json")
    before = [job.status for job in upea.Record.load("run.json").jobs]
    assert before == ["done", "submitted", "planned", "planned"]
    assert_whole(service, upea.collect("run.json"), jobs=4)


def test_a_pending_ladder_of_version_2_is_collected(service):
    for request in json.loads((STORED / "pending_v2_requests.json").read_text()).values():
        service.answer("POST /jobs", {}, json.dumps(request))
    estimate = upea.collect(shutil.copy(STORED / "pending_v2.json", "run.json"))
    assert estimate.record.shots == 128
    assert_near(estimate, 0.64, stderr_below=0.03)


@pytest.mark.parametrize("route", ["POST /jobs", "GET /jobs/job1/results"])
def test_two_circuits_are_killed_and_resumed(two_jobs, route, monkeypatch):
    monkeypatch.setattr(forms, "FORMS", [TwoCircuits, *forms.FORMS])
    monkeypatch.setitem(kinds.FITS, TwoCircuits.name, kinds.FITS["register"])
    request = requests.Session.request

    def dying(session, method, url, **keywords):
        answer = request(session, method, url, **keywords)
        if two_jobs.requests[-1] == route:
            raise Killed
        return answer

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(requests.Session, "request", dying)
        run(out="run.json")
    assert_whole(two_jobs, upea.collect("run.json"))
    assert [len(job.program.items) for job in two_jobs.jobs.values()] == [2, 2]


def test_a_ladder_is_one_job_that_is_collected_later(service):
    problem = upea.AmplitudeProblem(one_qubit_state(0.3), 0)
    path = upea.Experiment(problem, backend="ibm", ladder=True, depth=3, shots=512, seed=1).submit()
    estimate = upea.collect(path)
    assert_near(estimate, 0.3)
    assert (estimate.record.shots, len(service.jobs)) == (512, 1)
    assert len(service.jobs["job0"].program.items) == len(set(estimate.record.settings.power)) > 2


def half_sent(service):
    """Leave run.json with its first job finished but not fetched, and its second unsent."""
    service.faults = [Fault("POST /jobs", 409, times=99, skip=1)]
    failure_of(upea.Experiment(PROBLEM, out="run.json", **SMALL).submit)
    service.faults = []


@pytest.mark.parametrize("obstacle", ["conflict", "retired device", "unreadable circuit"])
def test_a_job_that_cannot_be_submitted_does_not_hold_back_the_others(two_jobs, obstacle):
    half_sent(two_jobs)
    if obstacle == "conflict":
        two_jobs.faults = [Fault("POST /jobs", 409, times=99)]
    elif obstacle == "retired device":
        two_jobs.devices = ["ibm_lagos"]
        two_jobs.faults = [Fault("GET /backends/ibm_lima.*", 404, times=999)]
    else:
        content = json.loads(Path("run.json").read_text())
        content["runs"][0]["remote"]["circuit"] = "AAAA"
        Path("run.json").write_text(json.dumps(content))
    message = failure_of(lambda: upea.collect("run.json"))
    assert "1 of 2 jobs could not be submitted" in message
    assert "--give-up" in message
    assert upea.Record.load("run.json").shots == 256
    partial = upea.collect("run.json", give_up=True)
    assert [job.status for job in partial.record.jobs] == ["done", "abandoned"]
    assert "Only 256 of 512" in upea.collect("run.json").warnings[0]
    if obstacle == "conflict":
        two_jobs.faults = []
        assert_whole(two_jobs, upea.collect("run.json", retry_failed=True))


def test_two_copies_end_with_the_same_jobs(two_jobs):
    two_jobs.next_states = [FAILED]
    half_sent(two_jobs)
    shutil.copy("run.json", "copy.json")
    upea.collect("run.json")
    original, copy = upea.collect("run.json", retry_failed=True), upea.collect("copy.json")
    assert_whole(two_jobs, copy, jobs=3)
    assert copy.record == original.record
    assert not any("cancel" in request for request in two_jobs.requests)


def test_a_failed_job_whose_log_is_refused(two_jobs):
    two_jobs.next_states, two_jobs.faults = (
        [FAILED],
        [Fault("GET /jobs/job0/results", 400, times=99)],
    )
    estimate = run()
    assert [job.status for job in estimate.record.jobs] == ["failed", "done"]
    assert "fault in the fridge" in estimate.warnings[1]


def test_collecting_through_a_link_updates_the_real_file(service):
    Path("link.json").symlink_to(upea.Experiment(PROBLEM, out="run.json", **SMALL).submit())
    upea.collect("link.json")
    assert Path("link.json").is_symlink()
    assert upea.Record.load("run.json").shots == 512


@pytest.mark.long_cases("GET /jobs/job0", "POST /jobs")
@pytest.mark.parametrize("route", ["GET /jobs/job0", "GET /jobs/job0/results", "POST /jobs"])
def test_the_timeout_ends_a_request_that_stalls(two_jobs, route, monkeypatch):
    half_sent(two_jobs)
    released = threading.Event()
    two_jobs.faults = [Fault(route, released.wait)]
    with monkeypatch.context() as patch:
        patch.setattr(deadline, "GRACE_SECONDS", 1)
        assert "not answered" in failure_of(lambda: upea.collect("run.json", timeout=0))
    assert_whole(two_jobs, upea.collect("run.json"))
    released.set()


@pytest.mark.parametrize("how", ["backends.yaml", "argument"])
def test_a_raised_cap_reaches_the_retry(service, entry, how):
    service.next_states = [FAILED]
    failure_of(lambda: run(out="run.json"))
    if how == "backends.yaml":
        entry(max_qpu_seconds=500)
    upea.collect("run.json", retry_failed=True, max_qpu_seconds=500 if how == "argument" else None)
    assert [job.request["cost"] for job in service.jobs.values()] == [120, 500]
