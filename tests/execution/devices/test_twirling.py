import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector

import upea
from tests.support import assert_near, circuit_of, closed_form, exact_outcomes, phase_gate
from upea.builders.plan import Program
from upea.execution.devices.twirling import twirled

ROWS = 8
PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")


def pulses(rng, pair, length):
    circuit, angle = QuantumCircuit(3), Parameter("angle")
    circuit.rz(angle, 0)
    for name in rng.choice(["rz", "sx", "x", pair, pair], length):
        qubits = rng.permutation(3).tolist()
        arguments = {"rz": [rng.normal(), qubits[0]], pair: qubits[:2]}.get(name, qubits[:1])
        getattr(circuit, name)(*arguments)
    return Program(circuit, np.arange(ROWS), rng.normal(size=(ROWS, 1)))


def operator_of(program, row):
    return Operator(program.circuit.assign_parameters(program.values[row]))


@given(st.integers(0, 2**32), st.sampled_from(["cz", "cx", "ecr"]), st.integers(0, 60))
def test_a_twirled_circuit_is_the_same_operator(seed, pair, length):
    rng = np.random.default_rng(seed)
    plain = pulses(rng, pair, length)
    framed = twirled(plain, np.arange(ROWS) // 4, rng)
    assert framed.circuit.num_nonlocal_gates() == plain.circuit.num_nonlocal_gates()
    assert all(operator_of(framed, row).equiv(operator_of(plain, row)) for row in range(ROWS))


def test_an_echo_breaks_a_long_run_of_cz_gates():
    circuit = circuit_of(2, ("sx", [0, 1]), *[("cz", 0, 1), ("sx", 1)] * 20, ("sx", 0))
    plain = Program(circuit, np.arange(ROWS), np.zeros((ROWS, 0)))
    framed = twirled(plain, np.arange(ROWS), np.random.default_rng(0))
    assert framed.circuit.count_ops()["x"] == 1
    assert all(operator_of(framed, row).equiv(Operator(circuit)) for row in range(ROWS))


@pytest.mark.long_cases("cx")
@pytest.mark.parametrize("gate", ["cz", "cx"])
def test_errors_on_a_control_do_not_add_up(gate):
    def turned(program):
        """The rms turn of a control that each gate turns a little, in units of that turn."""
        faulty = program.circuit.copy_empty_like()
        for item in program.circuit.data:
            faulty.append(item)
            if item.name == gate:
                faulty.rz(1e-3, 0)
        strays = [
            Statevector(faulty.assign_parameters(x)).probabilities([0])[0] for x in program.values
        ]
        return 2 * np.sqrt(np.mean(strays)) / 1e-3

    circuit = circuit_of(2, ("sx", 0), *[(gate, 0, 1), ("x", 0), ("x", 0)] * 96, ("sx", 0))
    plain = Program(circuit, np.arange(ROWS), np.zeros((ROWS, 0)))
    assert turned(plain) == pytest.approx(96, rel=0.01)
    assert turned(twirled(plain, np.arange(ROWS), np.random.default_rng(0))) < np.sqrt(96)


@pytest.mark.parametrize("form", [{}, {"iterative": True}])
def test_every_twirled_setting_has_its_ideal_outcomes(form):
    experiment = upea.Experiment(PROBLEM, bits=3, shots=8, seed=1, twirl=True, **form)
    (program,) = experiment._compiled.programs
    assert len(np.unique(program.values.round(6), axis=0)) == 8
    for row, values in enumerate(program.values):
        found = exact_outcomes(program.circuit.assign_parameters(values))
        np.testing.assert_allclose(found, closed_form(experiment.plan, row, 0.3), atol=1e-9)


@pytest.mark.parametrize("gates", [["rz", "sx", "x", "ecr"], ["u", "cx"], ["r", "cz"]])
def test_other_gate_sets_are_twirled_too(gates):
    device = GenericBackendV2(5, gates, seed=1)
    estimate = upea.estimate_phase(phase_gate(0.3), "1", backend=device, bits=3, seed=1)
    assert estimate.record.runs[0].twirl
    assert_near(estimate, 0.3, stderr_below=3e-3)


def test_a_gate_set_that_cannot_be_twirled_says_so():
    device = GenericBackendV2(5, ["rz", "rx", "rzz"], seed=1)
    notes = upea.Experiment(PROBLEM, backend=device, seed=1).preview().warnings
    assert any("was not twirled" in text for text in notes)
    with pytest.raises(upea.InputError, match="cannot twirl"):
        upea.Experiment(PROBLEM, backend=device, twirl=True).preview()
