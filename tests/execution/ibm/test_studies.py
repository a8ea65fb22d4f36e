"""The paper and sweeps on the stand-in: one submission, within the cap, and bought only once."""

import json
from pathlib import Path

import pandas as pd
import pytest
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.executor_sampler import Sampler

import upea
from tests.execution.ibm.test_journal import FAILED
from tests.support import SIGMAS, write
from upea.cli import main
from upea.execution.ibm import journal
from upea.execution.ibm.connection import Connection
from upea.studies import sweep
from upea.studies.sweeps.keys import describe_backend

PAPER = ["paper", "--backend", "ibm", "--out", "out", "--phases", "4", "--fractions", "0"]
PAPER += ["--bits", "2", "--shots", "512"]
SWEEP = {"backends": ["ibm"], "methods": ["upea"], "bits": 2, "shots": 32, "repeats": 2}
SWEEP |= {"out": "out", "workers": 1}
STUDY = "backends: [ibm, exact]\nmethods: [pea, upea]\nbits: 2\nshots: 32\nrepeats: 2"


@pytest.fixture
def quick_service(grouped_service, entry):
    entry(device="ibm_lima")
    return grouped_service


def interrupt(monkeypatch, owner, name, *, after):
    """Make the next call of a function end the run, before or after it has done its work."""
    real = getattr(owner, name)

    def interrupted(*arguments, **keywords):
        monkeypatch.setattr(owner, name, real)
        if after:
            real(*arguments, **keywords)
        raise KeyboardInterrupt

    monkeypatch.setattr(owner, name, interrupted)


def test_the_paper_is_submitted_once_and_collected(quick_service, capfd):
    was_saved = []
    quick_service.on_submit = lambda: was_saved.append(Path("out/record.json").exists())
    assert main([*PAPER, "--no-wait"]) == main([*PAPER, "--no-wait"]) == 0
    assert "s of QPU time on ibm_lima, in 1 job." in capfd.readouterr().err
    assert main(["collect", "out/record.json", "--json", "--table", "points.csv"]) == 0
    claims = json.loads(capfd.readouterr().out)["claims"]
    assert [claim["verdict"] for claim in claims[:4]] == ["holds"] * 4
    assert main([*PAPER, "--seed", "1"]) == 2
    assert "other options (seed=0)" in capfd.readouterr().err
    assert was_saved == [True]


@pytest.mark.long
def test_the_papers_dry_run_and_cap_submit_nothing(quick_service, entry, capfd):
    entry(device="ibm_lima", max_qpu_seconds=3)
    assert main([*PAPER, "--dry-run", "--json"]) == 0
    preview = json.loads(capfd.readouterr().out)
    assert preview["shots"] == 8 * 512 and "over the cap of 3 s" in preview["warnings"][-1]
    assert not Path("out").exists()
    assert main(PAPER) == 2
    assert not quick_service.jobs and not Path("out/record.json").exists()


@pytest.mark.long
@pytest.mark.parametrize("after", [False, True])
def test_an_interrupted_paper_is_finished_by_the_same_command(quick_service, monkeypatch, after):
    interrupt(monkeypatch, Connection, "submit", after=after)
    assert main(PAPER) == 130
    assert main(PAPER) == 0
    assert len(quick_service.jobs) == 1
    assert len(pd.read_csv("out/device_claims.csv")) == 7


@pytest.mark.long
def test_aer_in_the_stand_in_agrees_on_the_paper(service, entry):
    entry(device="ibm_lima")
    assert main(PAPER) == 0
    assert set(pd.read_csv("out/device_claims.csv").verdict[:4]) == {"holds"}


def test_a_sweep_is_one_submission_that_the_same_command_finishes(quick_service, entry, capfd):
    command = ["sweep", str(write("study.yaml", STUDY)), "--out", "out", "--workers", "1"]
    assert main([*command, "--dry-run"]) == 0
    assert "4 trials and 128 shots to run; QPU time about 3.0 s" in capfd.readouterr().out
    assert not quick_service.jobs and not Path("out").exists()
    assert main([*command, "--no-wait"]) == 0
    assert main(["collect", "out/submission_1.json"]) == 0
    assert "4 of 4 trials" in capfd.readouterr().out
    entry(device="ibm_lima", max_qpu_seconds=50)  # a new cap is no new backend
    assert main(command) == 0
    table = pd.read_csv("out/table.csv").query("backend == 'ibm'").set_index("method")
    (job,) = quick_service.jobs.values()
    assert table.qpu_seconds.sum() * 2 == pytest.approx(job.billed)
    assert set(table.powers) == {"repeated"}
    assert table.mae["upea"] < 0.05 and table.mae["pea"] <= 1 / 8


def test_a_circuit_with_no_parameters_runs_all_its_sets(quick_service):
    table = sweep(**SWEEP | {"methods": ["pea"], "shots": [8, 24], "true_values": 0.25})
    (job,) = quick_service.jobs.values()
    assert sorted(item.size() * job.program.shots for item in job.program.items) == [8, 8, 24, 24]
    assert table.mae.tolist() == [0, 0]


def test_a_sweep_over_the_cap_runs_nothing(quick_service, entry):
    entry(device="ibm_lima", max_qpu_seconds=3)
    with pytest.raises(upea.InputError, match="over the cap"):
        sweep(**SWEEP | {"backends": ["exact", "ibm"]})
    assert not quick_service.jobs and not Path("out/trials.jsonl").read_text()


@pytest.mark.parametrize(
    ("owner", "name", "after"),
    [(journal, "advance", False), (Connection, "submit", True), (journal, "advance", True)],
    ids=["before_sending", "before_saving_the_id", "before_scoring"],
)
@pytest.mark.long_cases("before_sending", "before_scoring")
def test_an_interrupted_sweep_buys_nothing_twice(quick_service, monkeypatch, owner, name, after):
    interrupt(monkeypatch, owner, name, after=after)
    with pytest.raises(KeyboardInterrupt):
        sweep(**SWEEP)
    assert sweep(**SWEEP, dry_run=True).trials.tolist() == [0]
    assert sweep(**SWEEP).repeats.tolist() == [2]
    assert len(quick_service.jobs) == 1


def test_a_failed_job_is_named_and_not_replaced_unasked(quick_service):
    quick_service.next_states = [FAILED]
    for _ in range(2):
        with pytest.raises(upea.ExecutionError, match=r"(?s)2 trials.*fridge.*--retry-failed"):
            sweep(**SWEEP)
    assert len(quick_service.jobs) == 1
    assert upea.collect("out/submission_1.json", retry_failed=True).finished == 2
    assert sweep(**SWEEP).mae[0] < 0.05


@pytest.mark.long
def test_more_repeats_buy_only_the_new_trials_on_the_same_device(quick_service, entry):
    entry()
    quick_service.devices = ["ibm_lagos"]
    sweep(**SWEEP)
    quick_service.devices = ["ibm_lima", "ibm_lagos"]  # a new sweep would now choose the first
    sweep(**SWEEP | {"repeats": 5})
    sweep(**SWEEP | {"out": "other"})
    devices = [job.request["backend"] for job in quick_service.jobs.values()]
    assert devices == ["ibm_lagos", "ibm_lagos", "ibm_lima"]
    assert upea.analyze("out/submission_2.json").trials == 3


@pytest.mark.long
def test_rivals_ladders_and_own_estimators_share_a_submission(service, entry):
    entry(device="ibm_lagos")
    methods = {
        "rpe": "rpe",
        "ladder": "ladder",
        "paper": "paper",
        "copies": {"copies": "auto"},
        "one_qubit": {"iterative": True},
        "mine": {"estimator": lambda record: upea.analyze(record).value + 0.25},
    }
    table = sweep(**SWEEP | {"methods": methods, "shots": 128, "true_values": 0.3})
    bias = table.set_index("method").bias
    stderr = upea.inference.cramer_rao_bound(2, 128)
    assert (bias - 0.25 * (bias.index == "mine")).abs().max() < SIGMAS * stderr
    assert len(list(Path("out").glob("submission_*"))) == 1


@pytest.mark.long
def test_own_backends_and_samplers_are_told_apart_and_log_in(quick_service, monkeypatch):
    account = QiskitRuntimeService()
    lima, lagos = (account.backend(name) for name in ("ibm_lima", "ibm_lagos"))
    twirling = Sampler(lima)
    twirling.options.twirling.enable_gates = True
    backends = [lima, lagos, Sampler(lima), Sampler(lagos), twirling]
    assert len({describe_backend(each, None) for each in backends}) == len(backends)
    with pytest.raises(upea.InputError, match="one of them first"):
        sweep(**SWEEP | {"backends": {"a": lima, "b": lagos}})
    for count, backend in enumerate((lima, Sampler(lagos)), 1):
        options = SWEEP | {"backends": {"mine": backend}}
        assert sweep(**options, wait=False).trials.tolist() == [2]
        monkeypatch.delenv("QISKIT_IBM_TOKEN", raising=False)
        assert sweep(**options).mae[0] < 0.05
        assert len(quick_service.jobs) == count


def test_an_unreadable_record_stops_the_sweep(quick_service):
    Path("out").mkdir()
    write("out/submission_1.json", '{"format": "upea-rec')
    with pytest.raises(upea.InputError, match=r"submission_1\.json"):
        sweep(**SWEEP)
    assert not quick_service.jobs
