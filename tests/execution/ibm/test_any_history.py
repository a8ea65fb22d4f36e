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
            self.jobs[name] = SimpleNamespace(
                tag=tag, state="queued", rows=len(pubs[0][1]), shots=shots
            )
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
        if self.jobs[name].state == "queued":
            self.request(lambda: setattr(self.jobs[name], "state", "failed"))

    def result(self, name):
        job = self.request(lambda: self.jobs[name])
        if job.state == "failed":
            raise JobFailed("it failed")
        bits = BitArray(np.full((job.rows, job.shots, 1), int(name[3:]) % 8, np.uint8), 3)
        return [SimpleNamespace(data={"outcome": bits})] if job.state == "done" else None

    def close_batch(self):
        pass


def machine_for(unsent, patch):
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
                journal.advance(path, self.service, journal.Wishes(**wishes), **options)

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
                assert record.shots == 256 * len(finished), "lost"

    return History


@pytest.fixture
def explore(service, entry, monkeypatch):
    entry(settings_per_job=8)
    service.faults = [Fault("POST /jobs", 400, times=99)]
    with pytest.raises(upea.ExecutionError):
        upea.Experiment(PROBLEM, out="run.json", twirl=False, verify=False, **SMALL).submit()
    unsent = upea.Record.load("run.json")
    for name in ("WINDOW_SECONDS", "SETTLING_SECONDS"):
        monkeypatch.setattr(journal, name, 0)

    def sleep(*_):
        raise OutOfTime("the user stops waiting")

    monkeypatch.setattr(Deadline, "sleep", sleep)
    monkeypatch.setattr(ledger.Ledger, "options", lambda _, job: job.tag)
    chosen = settings(
        max_examples=80, stateful_step_count=12, phases=[Phase.generate], report_multiple_bugs=False
    )
    return lambda: run_state_machine_as_test(machine_for(unsent, monkeypatch), settings=chosen)


def test_no_finished_job_is_lost_or_paid_for_twice(explore):
    explore()


@pytest.mark.parametrize("step", ["_recover", "_follow"])
def test_a_broken_journal_fails_that(explore, monkeypatch, step):
    monkeypatch.setattr(journal._Journal, step, lambda *_, **__: None)
    with pytest.raises(AssertionError, match=r"paid twice|lost"):
        explore()
