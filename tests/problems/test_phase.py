import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import (
    PauliEvolutionGate,
    RZGate,
    SwapGate,
    TGate,
    phase_estimation,
)
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector, random_unitary

import upea
from tests.support import assert_near, circuit_of, phase_gate
from upea.synthesis.controls import controlled
from upea.synthesis.flatten import flatten

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


T_AND_S = circuit_of(2, ("t", 0), ("s", 1))
Z_NAMED_X = circuit_of(1, ("z", 0), name="x")


@pytest.mark.parametrize("backend", ["aer", "exact"])
@pytest.mark.parametrize(
    ("unitary", "state", "phase"),
    [
        (phase_gate(1 / 8), "1", 1 / 8),
        (T_AND_S, "11", 3 / 8),
        (T_AND_S, "01", 1 / 8),
        (T_AND_S, [0, 1, 0, 0], 1 / 8),
        (Operator(T_AND_S), Statevector.from_label("10"), 1 / 4),
        (1j * np.eye(2), None, 1 / 4),
        (1j * np.eye(4), "+-", 1 / 4),
        (circuit_of(1, global_phase=np.pi / 2), None, 1 / 4),
        (circuit_of(2, global_phase=np.pi / 2), None, 1 / 4),
        (RZGate(np.pi / 2), "0", 7 / 8),
        (phase_gate(0.99), "1", 0.99),
        (phase_gate(0), "1", 0),
        (SwapGate(), np.array([0, 1, -1, 0]) / np.sqrt(2), 1 / 2),
        (Pauli("iXY"), "-r", 3 / 4),
        (circuit_of(2, ("t", 0), ("barrier",), ("t", 0)), "01", 1 / 4),
        (TGate(), circuit_of(1, ("initialize", [0, 1])), 1 / 8),
        (Z_NAMED_X, "1", 1 / 2),
        (circuit_of(2, ("append", Z_NAMED_X.to_gate(), [1])), "10", 1 / 2),
        (circuit_of(2, ("append", Z_NAMED_X.to_gate().control(annotated=True), [0, 1])), "11", 0.5),
        (TGate(), circuit_of(1, ("x", 0), ("append", Z_NAMED_X.to_gate(), [0])), 1 / 8),
    ],
)
def test_known_phases(unitary, state, phase, backend):
    estimate = upea.estimate_phase(unitary, state, backend=backend, seed=1)
    assert_near(estimate, phase, stderr_below=4e-4)


@pytest.mark.parametrize(("decimals", "warns"), [(8, False), (4, True)])
def test_a_rounded_matrix_becomes_the_nearest_unitary(decimals, warns):
    problem = upea.PhaseProblem(HADAMARD.round(decimals), np.linalg.eigh(HADAMARD)[1][:, 0])
    assert any("nearest unitary" in note for note in problem.notes) == warns
    assert_near(upea.analyze(upea.Experiment(problem, seed=1).run()), 0.5)


def measured(circuit):
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(
    ("unitary", "state", "cause"),
    [
        ([[1, 1], [0, 1]], None, "not unitary"),
        ([[np.nan, 0], [0, 1]], None, "NaN"),
        (np.eye(3), None, "power of two"),
        (np.ones((2, 4)), None, "square"),
        ([[1, 0], [0]], None, "rows of one length"),
        (None, None, "cannot use"),
        (circuit_of(1, ("rz", Parameter("angle"), 0)), None, "unbound.*angle"),
        (circuit_of(1, ("rz", np.inf, 0)), None, "infinite"),
        (measured(circuit_of(1, ("t", 0))).compose(TGate()), None, "measurement"),
        (circuit_of(1, ("reset", 0)), None, "reset"),
        (measured(phase_estimation(3, circuit_of(1, ("t", 0)))), None, "only the gates"),
        (circuit_of(1, ("append", Gate("mystery", 1, []), [0])), None, "mystery"),
        (transpile(T_AND_S, coupling_map=[[0, 1]], initial_layout=[1, 0]), None, "transpiled"),
        (TGate(), "11", "2 qubits.*acts on 1"),
        (TGate(), 1, "in quotes"),
        (TGate(), "2", "neither a file nor a label"),
        (TGate(), [1, 1], "norm"),
        ("missing.qasm", None, "cannot read"),
    ],
)
def test_bad_input_names_its_cause(unitary, state, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_phase(unitary, state)


@pytest.mark.parametrize("seed", range(12))
def test_control_keeps_the_operator_and_its_global_phase(seed):
    circuit = random_circuit(3, 4, max_operands=3, seed=seed)
    circuit.global_phase = 0.3 * seed
    circuit.swap(0, 2)
    if seed % 3 == 0:
        circuit = circuit.compose(circuit_of(3, ("t", 1))).compose(circuit.inverse())
    expected = np.kron(np.eye(8), np.diag([1, 0])) + np.kron(Operator(circuit), np.diag([0, 1]))
    found = Operator(controlled(flatten(circuit, "the unitary", [])))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("backend", ["aer", "exact"])
def test_an_evolution_gate_is_estimated_as_the_circuit_that_runs(backend):
    gate = PauliEvolutionGate(SparsePauliOp(["XI", "ZZ"], [0.7, 0.9]), 1.0)
    values, vectors = np.linalg.eig(Operator(gate.definition).data)
    estimate = upea.estimate_phase(gate, vectors[:, 0], backend=backend, seed=1)
    assert_near(estimate, np.angle(values[0]) / (2 * np.pi))
    assert abs(abs(np.angle(values[0])) - np.hypot(0.7, 0.9)) > 0.02
    assert any("formula" in text for text in estimate.warnings)


def test_supplied_powers_are_used_and_checked():
    asked = []

    def power(k):
        asked.append(k)
        return phase_gate(0.3 * k)

    estimate = upea.estimate_phase(phase_gate(0.3), "1", power=power, seed=1)
    assert_near(estimate, 0.3)
    assert (asked, estimate.warnings) == ([2, 4, 8], ())
    wrong = upea.estimate_phase(phase_gate(0.3), "1", power=lambda k: phase_gate(0.31 * k), seed=1)
    assert any("power(2)" in text for text in wrong.warnings)


def test_the_smallest_phase_of_16_bits():
    estimate = upea.estimate_phase(phase_gate(2**-16), "1", bits=16, shots=8, seed=1)
    assert_near(estimate, 2**-16, stderr_below=2**-18)


def test_a_phase_gate_needs_one_controlled_gate_a_bit():
    plan = upea.Experiment(upea.PhaseProblem(phase_gate(0.3), "1"), bits=20).plan
    assert plan.circuit.count_ops()["cp"] == 20 + 20 * 19 // 2


@pytest.mark.long_cases("circuit")
@pytest.mark.parametrize("form", ["matrix", "circuit"])
def test_high_powers_stay_unitary(form):
    unitary = random_unitary(4, seed=5) if form == "matrix" else random_circuit(2, 6, seed=5)
    values, vectors = np.linalg.eig(Operator(unitary).data)
    estimate = upea.estimate_phase(unitary, vectors[:, 0], bits=28, iterative=True, shots=8, seed=1)
    assert_near(estimate, np.angle(values[0]) / (2 * np.pi), stderr_below=2**-28)


@pytest.mark.parametrize(
    ("unitary", "options", "advice"),
    [
        (circuit_of(40, ("h", 0), ("cx", 0, 39)), {}, "limited to 24 qubits"),
        (circuit_of(40, ("h", 0), ("cx", 0, 39)), {"shortcut": False}, "memory"),
        (T_AND_S, {"bits": 30, "backend": "fake_fez"}, "gates|memory"),
        (
            T_AND_S,
            {"bits": 22, "backend": "readout", "iterative": True},
            "each bit that you remove halves",
        ),
        (circuit_of(30, ("h", 0)), {"backend": "exact"}, "limited to"),
    ],
)
def test_hopeless_runs_are_refused(unitary, options, advice):
    with pytest.raises(upea.InputError, match=advice):
        upea.estimate_phase(unitary, **options)
