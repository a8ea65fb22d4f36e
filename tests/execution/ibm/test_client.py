"""What IBM's client would really send is compared with the plan, before anything is bought."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.circuit.library import RYGate
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.executor_sampler import Sampler
from qiskit_ibm_runtime.executor_sampler import prepare as client

import upea
from tests.execution.ibm.stand_in import fake
from tests.execution.ibm.test_runner import PROBLEM, SMALL, run
from tests.support import STORED
from upea.cli import main

TWIRLED = {"twirling": {"enable_measure": True}}
PULSES = {"quantities": "sx", "shots": 512, "seed": 1}


@pytest.mark.parametrize("way", ["entry", "sampler", "local sampler"])
def test_a_twirl_that_merges_a_surveys_pulses_is_refused(service, entry, way):
    entry(device="ibm_lima", twirling="measure")
    backend = "ibm"
    if way != "entry":
        device = (
            QiskitRuntimeService().backend("ibm_lima") if way == "sampler" else fake("ibm_lima")
        )
        backend = Sampler(device, TWIRLED)
    with pytest.raises(upea.InputError, match=r"send 2 pulses for the \d{3} planned"):
        upea.characterize(backend, [0], **PULSES)
    assert not service.jobs and not list(Path().glob("*.json"))


def test_that_twirl_is_allowed_where_it_leaves_the_repeats_alone(service, entry):
    entry(device="ibm_lima", twirling="measure")
    options = {"backend": "ibm", "depth": 4, "shots": 64, "seed": 1}
    pulse, wait = (upea.AngleProblem(each, 0) for each in ("sx", Delay(1600)))
    assert "very gates" in " ".join(upea.Experiment(pulse, **options).preview().warnings)
    upea.Experiment(wait, **options).submit()
    sent = [item.circuit.count_ops()["delay"] for item in service.jobs["job0"].program.items]
    assert max(sent) == 4


def test_repeats_on_one_qubit_are_not_merged_in_any_other_run(service, entry):
    entry(device="ibm_lima", twirling="measure")
    state = QuantumCircuit(1)
    state.append(RYGate(0.7), [0])
    options = {"backend": "ibm", "ladder": True, "depth": 12, "shots": 256, "seed": 1}
    with pytest.raises(upea.InputError, match=r"merge \d+ repeated pulses into 2"):
        upea.estimate_amplitude(state, 0, merge=False, **options)
    assert not service.jobs


@pytest.mark.parametrize(("dropped", "cause"), [("cx", "two-qubit gates"), (None, "4 shots")])
def test_a_client_that_changes_a_run_with_no_option_is_caught(service, monkeypatch, dropped, cause):
    prepare = client.prepare

    def of_a_later_release(*arguments, **keywords):
        program, options = prepare(*arguments, **keywords)
        for item in program.items:
            item.circuit = item.circuit.copy()
            item.circuit.data = [step for step in item.circuit.data if step.name != dropped]
        program.shots *= 1 if dropped else 2
        return program, options

    monkeypatch.setattr(client, "prepare", of_a_later_release)
    with pytest.raises(upea.InputError, match=cause):
        run()
    assert not service.jobs


def test_an_unsent_job_is_checked_again_when_it_is_resumed(service, entry):
    entry(device="ibm_lima")
    service.next_states = [{"status": "Failed"}]
    path = upea.Survey("ibm", [0], **PULSES).submit()
    content = json.loads(path.read_text())
    content["runs"][0]["remote"]["entry"]["twirling"] = "measure"  # as a released version allowed
    path.write_text(json.dumps(content))
    with pytest.raises(upea.InputError, match="very gates"):
        upea.collect(path, retry_failed=True)
    assert len(service.jobs) == 1


def test_a_stored_angle_that_the_twirl_spoiled_gets_a_warning():
    content = json.loads((STORED / "angle_v5.json").read_text())
    assert not upea.analyze(upea.Record.from_dict(content)).warnings
    remote = {"device": "ibm_lima", "circuit": "", "values": "", "jobs": []}
    content["runs"][0]["remote"] = remote | {"entry": {"kind": "ibm", "twirling": "measure"}}
    assert "is wrong" in upea.analyze(upea.Record.from_dict(content)).warnings[0]


def test_qubits_that_are_not_reset_get_a_warning(service):
    backend = QiskitRuntimeService().backend("ibm_lima")
    sampler = Sampler(backend, {"execution": {"init_qubits": False}})
    preview = upea.Experiment(PROBLEM, **SMALL | {"backend": sampler}).preview()
    assert "init_qubits" in " ".join(preview.warnings)


def test_the_pause_between_shots_is_sent_and_priced(service, entry):
    seconds = {}
    for delay in (None, 0, 5e-4):
        entry(device="ibm_lima", rep_delay=delay)
        experiment = upea.Experiment(PROBLEM, **SMALL | {"bits": 1, "twirl": False})
        seconds[delay] = experiment.preview().qpu_seconds
        experiment.submit()
    sent = [job.request["params"]["options"].get("rep_delay") for job in service.jobs.values()]
    assert sent == [None, 0, 5e-4]
    # The default is 250 µs, and the job's overhead grows a little with its shots.
    assert np.diff([seconds[0], seconds[None], seconds[5e-4]]) == pytest.approx(512 * 250e-6, 0.1)


@pytest.mark.parametrize(("delay", "cause"), [(250, "only 0 to 0.0005 s"), (-1e-4, "rep_delay")])
def test_a_pause_that_the_device_lacks_is_refused(service, entry, delay, cause):
    entry(device="ibm_lima", rep_delay=delay)
    with pytest.raises(upea.InputError, match=cause):
        run()
    assert not service.jobs


@pytest.mark.parametrize(
    "command", [["order", "2", "3"], pytest.param(["factor", "15"], marks=pytest.mark.long)]
)
def test_interrupted_order_finding_is_collected_as_an_order(service, entry, capfd, command):
    device = "ibm_lima" if "order" in command else "ibm_berlin"  # both lack if_else
    service.devices, service.next_states = [device], [{"status": "Failed"}]
    entry(device=device)
    command = [*command, "--backend", "ibm", "--shots", "16", "--seed", "1", "--bits", "2"]
    assert main(command) and "--no-iterative" in capfd.readouterr().err
    assert main([*command, "--no-iterative"]) and "--retry-failed" in capfd.readouterr().err
    (path,) = Path().glob("upea-*.json")
    found = upea.collect(path, retry_failed=True)
    assert pow(found.base, found.order, found.modulus) == 1 < found.order <= 4
    assert main(["collect", str(path)]) == 0
    printed = capfd.readouterr().out
    assert f"{found.order}, the smallest r for which {found.base}^r = 1 modulo" in printed
    assert ("15 = " in printed) == ("factor" in command)
    assert main(["collect", str(path), "--plot", "order.png"]) == 2
