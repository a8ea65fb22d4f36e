"""OpenQASM as other tools write it, and circuits of every kind against `Operator`."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2, qasm3, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import UGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Statevector

import upea
from tests.support import (
    assert_near,
    circuit_of,
    closed_form,
    exact_outcomes,
    phase_gate,
    public_data,
    write,
)
from upea.inputs.qasm.version_2 import load_plain
from upea.inputs.qasm.version_3 import load_version_3

Q2 = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
Q3 = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
STANDARD = [
    g for g in get_standard_gate_name_mapping().values() if isinstance(g, Gate) and g.num_qubits
]


def phase_of(text, state):
    return upea.estimate_phase(write("u.qasm", text), state, seed=1)


@pytest.mark.parametrize(
    ("text", "state", "phase", "warning"),
    [
        (Q3 + "qubit[1] q; sxdg q[0];", "-", 3 / 4, "global phase"),
        (qasm3.dumps(circuit_of(1, ("sxdg", 0))), "+", 0, "global phase"),
        ("OPENQASM 3.0; qubit[1] q; t q[0];", "1", 1 / 8, None),
        ("OPENQASM 2.0; qreg q[1]; t q[0];", "1", 1 / 8, "global phase"),
        ("A title\n```qasm\nopenqasm 3; qubit q; T q;\n```", "1", 1 / 8, None),
        (
            "// Generated from Cirq v1.7.0\n" + Q3 + "qubit[1] q; rz(pi*0.6) q[0];",
            "1",
            0.15,
            "Cirq",
        ),
        ("OPENQASM 3.0; qubit q; U(pi,0,pi) q; gphase(-pi/2);", "+", 0, "specification"),
        (Q3 + "qubit q; u3(0,0,1.0) q;", "1", 0.07958, "specification"),
        (Q3 + "qubit q; bit c; t q; c = measure q;", "1", 1 / 8, "measurements"),
        (Q3 + "qubit q; p(pi/2**3) q;", "1", 0.0625, None),
        (Q3 + "qubit q; const float a = 0.5; p(a) q;", "1", 0.07958, None),
        (Q3 + "qubit q; p(arcsin(0.5)) q;", "1", 1 / 12, None),
        (Q3 + "qubit q; p(1/2) q;", "1", 0.07958, "remainder"),
        (Q3 + "pragma fast\nqubit q; for int i in [1:3] { p(i * τ / 24) q; }", "1", 1 / 4, None),
        (Q3 + "const int n = 2; qubit[n] q; let r = q[0:1]; t r; gphase(0);", "11", 1 / 4, None),
        (Q3 + "qubit[3] q; ctrl @ cu(0, 0, 0.5, 0.5) q[0], q[1], q[2];", "111", 0.15915, "global"),
        (Q3 + "qubit a; qubit b; negctrl @ ctrl @ inv @ gphase(pi/2) a, b;", "10", 3 / 4, None),
        (Q3 + "qubit q; pow(0.5) @ z q;", "1", 1 / 4, None),
        (
            "OPENQASM 3; qubit[1] q;\n#pragma braket unitary([[1.0, 0], [0, 1.0im]]) q[0]",
            "1",
            1 / 4,
            None,
        ),
    ],
)
def test_a_file_gives_its_phase(text, state, phase, warning):
    estimate = phase_of(text, state)
    assert_near(estimate, phase, stderr_below=4e-4)
    assert [warning in each for each in estimate.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("name", "state", "phase"),
    [("braket", "00", 0.97613), ("cirq_idle", "01", 0.125), ("pennylane", "00", 0.93634)],
)
def test_real_exports(name, state, phase):
    assert_near(upea.estimate_phase(public_data(f"exports/{name}.qasm"), state, seed=1), phase)


@pytest.mark.parametrize(
    ("name", "phases"),
    [
        ("braket", [0.02387, 0.17507, 0.67507, 0.97613]),
        ("pytket", [0.00488, 0.14512, 0.85488, 0.99512]),
    ],
)
def test_the_eigenphases_of_real_exports(name, phases):
    found = upea.PhaseProblem(public_data(f"exports/{name}.qasm")).exact_evolution().spectrum(16)[0]
    assert sorted(found % 1) == pytest.approx(phases, abs=1e-5)


def test_cirqs_export_shifts_its_phases_alike_and_warns():
    path = public_data("exports/cirq_cz.qasm")
    both, one = (upea.estimate_phase(path, state, seed=1) for state in ("11", "01"))
    assert (both.value - one.value) % 1 == pytest.approx(0.3, abs=2e-3)
    assert "global phase" in both.warnings[0]


def test_a_phase_oracle_whose_sign_is_lost_warns():
    oracle = circuit_of(2, ("x", [0, 1]), ("cz", 0, 1), ("x", [0, 1]), global_phase=np.pi)
    for text in (qasm2.dumps(oracle), qasm3.dumps(oracle)):
        assert "N - M" in upea.count(write("o.qasm", text), seed=1).warnings[0]
    upea.export(oracle, "kept.qasm")
    estimate = upea.count("kept.qasm", seed=1)
    assert (estimate.nearest_integer, estimate.warnings) == (3, ())


@pytest.mark.parametrize("phase", [0, np.pi])
def test_a_bit_flip_oracle_needs_no_global_phase(phase):
    toffoli = circuit_of(3, ("ccx", 0, 1, 2), ("id", 0), ("rz", 2 * phase, 0))
    text = qasm2.dumps(
        transpile(toffoli, basis_gates=["rz", "sx", "cx", "id"], optimization_level=0)
    )
    estimate = upea.count(write("o.qasm", text), flag_qubit=2, seed=1)
    assert (estimate.nearest_integer, estimate.warnings) == (1, ())


def test_identity_gates_and_nested_controls():
    assert_near(upea.estimate_phase(phase_gate(1 / 8), circuit_of(1, ("x", 0), ("id", 0))), 1 / 8)
    gate = UGate(0, 0, 1).control(annotated=False).control(annotated=False)
    assert_near(upea.estimate_phase(gate, "111", seed=1), 0.15915)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("qubit q; p(2^3) q;", r"written \*\*"),
        ("qubit q; p(1/0) q;", "line 3"),
        ("qubit q; p(10**10**10) q;", "line 3"),
        ("input float a; qubit q; p(a) q;", "unbound"),
        ("qubit q; bit c; c = measure q; x q;", "measurement"),
        ("qubit q;\n#pragma braket noise bit_flip(0.1) q", "noise"),
        ("gate g a { g a; } qubit q; g q;", "nested"),
        ("qubit q; for int i in [0:999] { for int j in [0:999] { x q; } }", "expands"),
        ("qubit q; for int i in [0:10**15] { }", "expands"),
        ("const int n = 10**9; qubit[n] q;", "at most"),
        ("qubit q; p(" + "-" * 9999 + "1) q;", "operators"),
        ("qubit q; pow(10**9) @ t q;", "expands"),
    ],
    ids=range(12),
)
def test_what_is_no_unitary_or_past_a_limit(body, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.PhaseProblem(write("u.qasm", Q3 + body))


def random_circuit(rng, qubits=4):
    """Return a circuit, and its matrix built from those of the plain gates."""
    circuit = QuantumCircuit(qubits, global_phase=rng.normal())
    expected = Operator(circuit)
    for _ in range(rng.integers(1, 5)):
        kind = STANDARD[rng.integers(len(STANDARD))]
        gate = kind.base_class(*rng.normal(size=len(kind.params)))
        matrix = Operator(gate).data
        for change in rng.integers(4, size=rng.integers(4)):
            annotated = bool(rng.integers(2))
            if change < 2 and gate.num_qubits < qubits:
                changed = gate.control(1, ctrl_state=int(change), annotated=annotated)
                on = np.diag([1 - change, change])
                wanted = np.kron(matrix, on) + np.kron(np.eye(len(matrix)), np.eye(2) - on)
            elif change == 2:
                changed, wanted = gate.inverse(annotated=annotated), matrix.conj().T
            else:
                changed, wanted = gate.power(2, annotated=annotated), matrix @ matrix
            try:
                simulated = np.allclose(Operator(changed).data, wanted)
            except Exception:  # Qiskit cannot simulate all that it can build
                simulated = False
            if simulated:
                gate, matrix = changed, wanted
        targets = rng.permutation(qubits)[: gate.num_qubits].tolist()
        circuit.append(gate, targets)
        expected = expected.compose(Operator(matrix), targets)
    return circuit, expected


def through(form, circuit):
    if form in ("qpy", "qasm"):
        upea.export(circuit, f"u.{form}", overwrite=True)
        return f"u.{form}"
    plain = transpile(circuit, basis_gates=[g.name for g in STANDARD], optimization_level=0)
    return circuit if form == "object" else write("u.qasm", form.dumps(plain))


@pytest.mark.long_cases("0", "1", "2", "4")
@pytest.mark.parametrize("form", ["object", "qpy", "qasm", qasm2, qasm3], ids=range(5))
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32))
def test_any_circuit_keeps_its_operator_in_every_role(form, seed):
    circuit, expected = random_circuit(np.random.default_rng(seed))
    source = through(form, circuit)
    problem = upea.PhaseProblem(source, source)
    evolution = problem.exact_evolution()
    found, state = Operator(evolution.unitary), Statevector(expected.data[:, 0])
    assert (
        found.equiv(expected)
        if any("global phase" in x for x in problem.notes)
        else found == expected
    )
    assert Statevector(evolution.state).equiv(state)
    if seed % 4 == 0:
        plan = upea.Experiment(problem, bits=2, shots=1, seed=0).plan
        ideal = closed_form(plan, 0, *plan.spectrum)
        np.testing.assert_allclose(exact_outcomes(plan.bound(0)), ideal, atol=1e-8)
        estimate = upea.estimate_amplitude(source, 0, seed=0, estimator="moment", bits=2)
        assert_near(estimate, state.probabilities([0])[1])


ANGLES = st.sampled_from(
    ["0.6 * pi", "-pi/4", "3*pi/8", "1e-3", "(1+2)/4", "1/2", "2", "-(0.5 - pi)", "2**3"]
)
CALLS = st.builds(
    str.format,
    st.sampled_from(
        [
            "sx a",
            "rz({}) b",
            "crz({}) a, b[1]",
            "cp({}) b[0], a",
            "ch a, b",
            "u1({}) a",
            "ccx b[1], a, b[0]",
        ]
    ),
    ANGLES,
)


@given(st.lists(CALLS, max_size=3))
def test_the_quick_reader_of_plain_files_agrees_with_the_full_one(calls):
    code = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit a;\nqubit[2] b;\n' + "".join(
        f"{x};\n" for x in calls
    )
    quick = load_plain(code)
    assert quick is not None or re.search(r"u1|ch|/4\)|1/2|\*\*", code)
    assert quick is None or Operator(quick) == Operator(load_version_3(code, False, []))
