from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.quantum_info import Operator, random_unitary

import upea
from tests.support import CIRCUITS, exact_outcomes, phase_gate
from upea.inputs.operands import read_operand


@pytest.mark.parametrize("name", ["u.qasm", "u.qpy", "U.QASM"])
def test_a_unitary_keeps_its_global_phase(name):
    circuit = QuantumCircuit(2, global_phase=0.9)
    circuit.u(0.3, np.pi / 2 + 1e-7, 1.2, 0)
    circuit.unitary(random_unitary(4, seed=1), [1, 0])
    upea.export(circuit, name)
    np.testing.assert_allclose(Operator(read_operand(name, [])), Operator(circuit), atol=1e-9)


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("name", ["run.qasm", "run.qpy"])
def test_a_plan_opens_in_qiskit_with_the_same_outcomes(name, iterative):
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    plan = upea.Experiment(problem, bits=3, seed=0, iterative=iterative).plan
    upea.export(plan.circuit, name)
    with Path(name).open("rb") as file:
        loaded = qpy.load(file)[0] if name.endswith("qpy") else qasm3.load(name)
    bound = loaded.assign_parameters(plan.values[1])
    np.testing.assert_allclose(exact_outcomes(bound), exact_outcomes(plan.bound(1)), atol=1e-9)


def test_export_keeps_an_existing_file_and_needs_a_known_format():
    upea.export(QuantumCircuit(1), "u.qpy")
    with pytest.raises(upea.InputError, match="already exists"):
        upea.export(QuantumCircuit(2), "u.qpy")
    assert read_operand("u.qpy", []).num_qubits == 1
    with pytest.raises(upea.InputError, match="format"):
        upea.export(QuantumCircuit(1), "u.txt")


def test_the_generated_examples_are_current():
    from tests.examples import generated

    for name, text in generated().items():
        stored = (CIRCUITS / name).read_text(encoding="utf-8")
        assert sorted(stored.splitlines()) == sorted(text.splitlines()), name
