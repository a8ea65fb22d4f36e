"""A decoupled circuit leaves the device's scheduler nothing to decide."""

import numpy as np
import pytest
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis

import upea
from benchmarks import devices
from upea.execution.devices.scheduling import timeline
from upea.execution.simulators.device import fake_device

TARGET = fake_device("sherbrooke").target


def starts(circuit, policy):
    """Return when Qiskit's own scheduler starts each pulse and measurement, by qubit."""
    manager = PassManager([policy(target=TARGET)])
    manager.run(circuit)
    times = manager.property_set["node_start_time"].items()
    timed = [(node, time) for node, time in times if node.name not in ("rz", "delay", "barrier")]
    return sorted((circuit.find_bit(node.qargs[0]).index, time) for node, time in timed)


@pytest.mark.parametrize("make", [devices.amplitude, devices.bell, devices.untapered_hydrogen])
@pytest.mark.parametrize("form", [{"bits": 2}, {"ladder": True, "depth": 2}])
def test_any_scheduler_gives_the_times_that_the_pulses_were_placed_for(make, form):
    problem = make(np.random.default_rng(0))[0]
    options = {"backend": "realistic_sherbrooke", "shots": 64, "seed": 1, **form}
    circuit = upea.Experiment(problem, **options).transpiled
    events = [each for each in timeline(circuit, TARGET) if each.name != "rz"]
    first = min(each.start for each in events)
    ours = sorted((x.qubits[0], x.start - first) for x in events if x.name != "delay")
    assert starts(circuit, ASAPScheduleAnalysis) == ours
    assert starts(circuit, ALAPScheduleAnalysis) == ours
    reading = min(each.start for each in events if each.name == "measure")
    assert all(each.end <= reading for each in events if each.name != "measure")
    plain = upea.Experiment(problem, decouple=False, **options).transpiled
    assert starts(plain, ASAPScheduleAnalysis) != starts(plain, ALAPScheduleAnalysis)
