"""Whatever the user and the service do, no finished job is lost and none is paid for twice."""

import contextlib
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from qiskit.primitives import BitArray

import upea
from tests.execution.ibm.stand_in import Fault
from tests.execution.ibm.test_runner import PROBLEM, SMALL
from upea.execution.ibm import journal, ledger
from upea.execution.ibm.connection import JobFailed
from upea.execution.ibm.deadline import Deadline, OutOfTime
from upea.execution.ibm.errors import ServiceError
from upea.records.schema import Charge

FAULTS = st.lists(
    st.sampled_from([None] * 6 + ["kill", "kill after", "lost reply", 409, 429, 503, "twice"]),
    max_size=12,
)


class Killed(BaseException):
    pass


class Service:
    """A `Connection` to jobs in memory. Each request, and each save, meets the next fault."""

    def __init__(self):
        self.jobs, self.faults = {}, []

    def request(self, act, *, local=False):
        fault = self.faults.pop(0) if self.faults else None
        if fault == "kill":
            raise Killed
        if isinstance(fault, int) and not local:
            raise ServiceError("refused", fault)
        answer = act()
        if fault == "kill after":
            raise Killed
        if fault == "lost reply" and not local:
            raise ServiceError("no answer")
        return answer

    def submit(self, pubs, shots, tag):
        def act():
            name = f"job{len(self.jobs)}"
            self.jobs[name] = SimpleNamespace(tag=tag, state="queued", pubs=pubs, shots=shots)
            return name

        if self.faults == ["twice"]:  # the client's own retry, after which nothing else goes wrong
            act()
        return self.request(act)

    def find(self, tag):
        found = [name for name, job in self.jobs.items() if job.tag == tag]
        return self.request(
            lambda: sorted(found, key=lambda name: self.jobs[name].state == "failed")
        )

    def cancel(self, name):
        if self.jobs[name].state != "queued":
            raise ServiceError("it has ended", 409)
        self.request(lambda: setattr(self.jobs[name], "state", "failed"))

    def charge(self, name):
        return Charge(seconds=1)

    def check_client(self, pubs, options, as_written):
        pass

    def check_qubits(self, circuits):
        pass

    def result(self, name):
        job = self.request(lambda: self.jobs[name])
        if job.state == "failed":
            raise JobFailed("it failed")
        if job.state != "done":
            return None
        ones = (np.ones((len(values), job.shots, 1), np.uint8) for _, values in job.pubs)
        width = job.pubs[0][0].num_clbits
        return [SimpleNamespace(data={"outcome": BitArray(each, width)}) for each in ones]

    def close_batch(self):
        pass


def machine_for(unsent, more, patch):
    save = upea.Record.save

    class History(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.service, self.paths = Service(), [Path("0.json"), Path("1.json")]
            for path in self.paths:
                save(unsent, path, overwrite=True)
            patch.setattr(
                upea.Record,
                "save",
                lambda *args, **named: self.service.request(
                    lambda: save(*args, **named), local=True
                ),
            )

        def advance(self, path, faults, wishes, **options):
            self.service.faults = list(faults)
            with contextlib.suppress(Killed, upea.ExecutionError):
                journal.advance(path, self.service, journal.CollectOptions(**wishes), **options)

        @rule(
            copy=st.integers(0, 2),
            faults=FAULTS,
            wish=st.sampled_from([{}, {"retry_failed": True}, {"give_up": True}]),
            submit_only=st.booleans(),
            endings=st.lists(st.sampled_from(["failed", "done", "queued"]), min_size=2, max_size=2),
        )
        def submit_or_collect(self, copy, faults, wish, submit_only, endings):
            queued = [job for job in self.service.jobs.values() if job.state == "queued"]
            for job, state in zip(queued, endings, strict=False):
                job.state = state
            self.advance(self.paths[copy % len(self.paths)], faults, wish, submit_only=submit_only)

        @precondition(lambda self: len(self.paths) < 4)
        @rule(copy=st.integers(0, 2))
        def copy(self, copy):
            self.paths.append(
                shutil.copy(self.paths[copy % len(self.paths)], Path(f"{len(self.paths)}.json"))
            )

        def extend(self, faults):
            """Add a run that is planned, to every copy, once all of them are whole."""
            records = [upea.Record.load(path) for path in self.paths]
            if all(len(x.runs) == 1 and not x.missing_shots for x in records):
                for path, record in zip(self.paths, records, strict=True):
                    save(record + more, path, overwrite=True)
                self.advance(self.paths[0], faults, {}, submit_only=True)

        @precondition(lambda self: len(self.service.jobs) > 1)
        @rule(faults=FAULTS)
        def finish_and_extend(self, faults):
            for job in self.service.jobs.values():
                job.state = "failed" if job.state == "failed" else "done"
            for path in self.paths:
                self.advance(path, [], {})
            self.extend(faults)

        @invariant()
        def nothing_is_paid_for_twice(self):
            paid = [
                job.tag.partition("+")[0]
                for job in self.service.jobs.values()
                if job.state != "failed"
            ]
            assert len(paid) == len(set(paid)), "paid twice"

        def teardown(self):
            for job in self.service.jobs.values():
                job.state = "failed" if job.state == "failed" else "done"
            finished = {name for name, job in self.service.jobs.items() if job.state == "done"}
            for path in self.paths:
                self.advance(path, [], {"give_up": True})
                record = upea.Record.load(path)
                assert {job.id for job in record.jobs if job.status == "done"} == finished, "lost"
                paid = (self.service.jobs[name] for name in finished)
                shots = sum(job.shots * len(values) for job in paid for _, values in job.pubs)
                assert record.shots == shots, "lost"

    return History


FORMS = {
    "register": (PROBLEM, SMALL),
    "hadamard": (PROBLEM, {"backend": "ibm", "ladder": True, "depth": 2, "shots": 64}),
    "grover": (
        upea.CountProblem("a & b"),
        {"backend": "ibm", "ladder": True, "depth": 1, "shots": 64},
    ),
}


@pytest.fixture
def explore(service, entry, monkeypatch, request):
    problem, options = FORMS[getattr(request, "param", "register")]
    entry(settings_per_job=8 if options is SMALL else None, device="ibm_lima")
    service.faults = [Fault("POST /jobs", 400, times=99)]
    for seed in (1, 2):
        plain = {"twirl": False, "verify": False, "seed": seed, "out": f"run{seed}.json"}
        with pytest.raises(upea.ExecutionError):
            upea.Experiment(problem, **options | plain).submit()
    unsent, more = upea.Record.load("run1.json"), upea.Record.load("run2.json")
    for name in ("WINDOW_SECONDS", "SETTLING_SECONDS"):
        monkeypatch.setattr(journal, name, 0)

    def sleep(*_):
        raise OutOfTime("the user stops waiting")

    monkeypatch.setattr(Deadline, "sleep", sleep)
    monkeypatch.setattr(ledger.Ledger, "options", lambda _, job: job.tag)
    chosen = settings(
        max_examples=40, stateful_step_count=12, phases=[Phase.generate], report_multiple_bugs=False
    )
    return lambda: run_state_machine_as_test(
        machine_for(unsent, more, monkeypatch), settings=chosen
    )


@pytest.mark.long_cases("grover", "register")
@pytest.mark.parametrize("explore", FORMS, indirect=True)
def test_no_finished_job_is_lost_or_paid_for_twice(explore):
    explore()


@pytest.mark.long_cases("_follow")
@pytest.mark.parametrize("step", ["_recover", "_follow"])
def test_a_broken_journal_fails_that(explore, monkeypatch, step):
    monkeypatch.setattr(journal._Journal, step, lambda *_, **__: None)
    with pytest.raises(AssertionError, match=r"paid twice|lost"):
        explore()
