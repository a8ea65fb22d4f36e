import numpy as np
import pytest
from qiskit import transpile
from qiskit.quantum_info import Operator

import upea
from tests.support import circuit_of, phase_gate
from upea.execution.devices.decoupling import decoupled
from upea.execution.devices.fidelity import outlook_on
from upea.execution.devices.scheduling import lifetimes, timeline
from upea.execution.simulators.device import fake_device

KINGSTON = fake_device("kingston").target


def with_a_wait():
    """Qubit 0 waits in |+⟩ while qubit 1 runs 400 pulses."""
    return circuit_of(2, ("sx", [0, 1]), ("cz", 0, 1), *[("sx", 1)] * 400, ("cz", 0, 1), ("sx", 0))


def test_pulses_fill_a_wait_and_change_neither_the_operator_nor_the_schedule():
    plain = with_a_wait()
    filled = decoupled(plain, KINGSTON)
    assert filled.count_ops()["x"] == 12
    assert Operator(filled).equiv(Operator(plain))

    def starts(circuit):
        return [each.start for each in timeline(circuit, KINGSTON) if each.name in ("sx", "cz")]

    assert starts(filled) == starts(plain)
    assert outlook_on(plain, KINGSTON).longest_wait > 12e-6
    assert outlook_on(filled, KINGSTON).longest_wait < 2e-6


def test_a_wait_lowers_the_fidelity_as_the_lifetimes_say():
    busy = circuit_of(2, *[("sx", 1)] * 400, ("sx", [0, 1]), ("cz", 0, 1), ("cz", 0, 1), ("sx", 0))
    ratio = outlook_on(with_a_wait(), KINGSTON).fidelity / outlook_on(busy, KINGSTON).fidelity
    t1, t2 = lifetimes(KINGSTON)[0]
    seconds = 400 * KINGSTON["sx"][1,].duration
    assert ratio == pytest.approx(np.exp(-seconds / (4 * t1) - seconds / (2 * t2)))
    # For a short wait, that is the entanglement fidelity of relaxation.
    relaxed = (1 + 2 * np.exp(-seconds / t2) + np.exp(-seconds / t1)) / 4
    assert 1 - ratio == pytest.approx(1 - relaxed, rel=0.01)


def test_the_iterative_form_uses_the_fast_measurement_and_decouples_the_system():
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    experiment = upea.Experiment(problem, backend="fake_kingston", iterative=True, seed=1)
    gates = experiment.transpiled.count_ops()
    assert (gates["measure_2"], gates["measure"]) == (3, 2)
    assert gates["delay"] >= 6


def test_the_chosen_qubits_beat_qiskits_own_layout():
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    options = {"iterative": True, "seed": 1, "twirl": False, "decouple": False}
    experiment = upea.Experiment(problem, backend="fake_kingston", **options)
    usual = transpile(experiment.plan.circuit, target=KINGSTON, seed_transpiler=1)
    assert experiment.preview().fidelity > outlook_on(usual, KINGSTON).fidelity
