"""The paper's three circuits have its distributions, and their counts give unbiased values."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import qpy, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator, random_unitary
from qiskit_aer import AerSimulator

import upea
from tests.support import (
    CIRCUITS,
    SIGMAS,
    assert_near,
    circuit_of,
    exact_outcomes,
    phase_gate,
    write,
    z_score,
)
from upea.inference import circular_distance

# The global phase adds to the eigenphase of |11⟩, which is then 0.3.
TWO_QUBITS = circuit_of(2, ("cp", 2 * np.pi * 0.2, 0, 1), ("swap", 0, 1), global_phase=0.2 * np.pi)


def paper_probabilities(phase, bits):
    """The paper's P(s | φ) = (sin(Tπx) / (T·sin(πx)))², where x = s/T - φ."""
    size = 2**bits
    x = circular_distance(np.arange(size) / size, phase)
    return (np.sinc(size * x) / np.sinc(x)) ** 2


@given(st.floats(0, 1), st.floats(-1, 1), st.integers(1, 5))
def test_pea_and_upea_have_the_paper_s_distribution(phase, theta, bits):
    gate = phase_gate(phase)
    plain = upea.pea_circuit(gate, "1", bits=bits)
    assert exact_outcomes(plain) == pytest.approx(paper_probabilities(phase, bits), abs=1e-8)
    for circuit in (
        upea.upea_circuit(gate, "1", bits=bits, theta=theta),
        upea.upea_circuit(gate, "1", bits=bits).assign_parameters([theta]),
    ):
        expected = paper_probabilities(phase + theta, bits)
        assert exact_outcomes(circuit) == pytest.approx(expected, abs=1e-8)


def test_a_circuit_and_a_matrix_serve_as_the_unitary():
    circuit = upea.upea_circuit(TWO_QUBITS, "11", theta=0.41)
    assert exact_outcomes(circuit) == pytest.approx(paper_probabilities(0.71, 4), abs=1e-9)
    matrix = random_unitary(4, seed=1).data
    values, vectors = np.linalg.eig(matrix)
    expected = paper_probabilities(np.angle(values[0]) / (2 * np.pi), 3)
    circuit = upea.pea_circuit(matrix, vectors[:, 0], bits=3)
    assert exact_outcomes(circuit) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("theta", [0, 0.137])
@pytest.mark.parametrize(
    ("oracle", "fraction"), [("a & b", 1 / 4), ({"011", "110", "000"}, 3 / 8), ("a & ~a", 0)]
)
def test_counting_has_the_paper_s_distribution_for_either_sign(oracle, fraction, theta):
    phase = np.arcsin(np.sqrt(fraction)) / np.pi
    expected = (paper_probabilities(theta + phase, 3) + paper_probabilities(theta - phase, 3)) / 2
    circuit = upea.counting_circuit(oracle, bits=3, theta=theta)
    assert exact_outcomes(circuit) == pytest.approx(expected, abs=1e-9)
    on_aer = transpile(circuit, AerSimulator(), seed_transpiler=1)
    assert exact_outcomes(on_aer) == pytest.approx(expected, abs=1e-9)


def test_the_drawing_has_the_paper_s_boxes_and_no_mirror():
    circuit = upea.upea_circuit(phase_gate(0.3), "1", bits=3)
    drawing = str(circuit.draw(fold=-1))
    assert all(label in drawing for label in (" U ", "U^2", "U^4", "QFT†", "θ"))
    assert "rx" not in circuit.count_ops()
    bound = circuit.assign_parameters([0.1])
    angles = [item.params[0] for item in bound.data if item.name == "rz"]
    assert angles == pytest.approx([2**k * np.pi * 0.1 for k in (1, 2, 3)])
    assert "rz" not in upea.pea_circuit(phase_gate(0.3), "1").count_ops()


@pytest.mark.parametrize(
    "circuit",
    [upea.pea_circuit(TWO_QUBITS, bits=2), upea.counting_circuit("a & b", bits=2, theta=0)],
    ids=["phase", "count"],
)
def test_a_box_is_the_operator_that_it_shows_and_survives_a_file(circuit):
    box = next(item.operation for item in circuit.data if item.name == "cpower_2")
    on, off = np.diag([0, 1]), np.diag([1, 0])
    expected = np.kron(Operator(box.base_gate).data, on) + np.kron(np.eye(4), off)
    assert Operator(box.definition).data == pytest.approx(expected)
    upea.export(circuit, "circuit.qpy")
    with Path("circuit.qpy").open("rb") as file:
        assert exact_outcomes(qpy.load(file)[0]) == pytest.approx(exact_outcomes(circuit))


def test_the_sampler_s_result_goes_straight_to_analyze():
    rng = np.random.default_rng(1)
    offsets = rng.random(16)
    circuit = upea.upea_circuit(TWO_QUBITS, "11", theta=Parameter("mine"))
    result = StatevectorSampler(seed=rng).run([(circuit, offsets[:, None])], shots=16).result()
    estimate = upea.analyze({"offsets": offsets, "counts": result}, noiseless=True)
    assert_near(estimate, 0.3, stderr_below=0.002)


def estimates_by_hand(circuit, offsets, **stated):
    """Run each offset for one shot on Aer, and analyse each row of offsets as one data set."""
    simulator = AerSimulator(seed_simulator=1)
    compiled = transpile(circuit, simulator, seed_transpiler=1)
    binds = [{compiled.parameters[0]: offsets.ravel()}]
    counts = simulator.run(compiled, parameter_binds=binds, shots=1).result().get_counts()
    return [
        upea.analyze({"offsets": row, "counts": list(each), **stated}, noiseless=True)
        for row, each in zip(offsets, np.reshape(counts, offsets.shape), strict=True)
    ]


def test_counts_run_by_hand_give_an_unbiased_phase_and_plain_pea_does_not():
    circuit = upea.upea_circuit(phase_gate(0.3), "1", bits=2)
    offsets = np.random.default_rng(1).random((120, 2))
    scores = [
        z_score([circular_distance(x.value, 0.3) for x in estimates_by_hand(circuit, each)])
        for each in (offsets, 0 * offsets)
    ]
    assert scores[0] < SIGMAS < scores[1]


def test_counts_run_by_hand_give_an_unbiased_count_and_plain_counting_does_not():
    circuit = upea.counting_circuit("a & b", bits=2)
    offsets = np.random.default_rng(1).random((120, 2))
    scores = [
        z_score([x.value for x in estimates_by_hand(circuit, each, **circuit.metadata)], 1)
        for each in (offsets, 0 * offsets)
    ]
    assert scores[0] < SIGMAS < scores[1]


@pytest.mark.parametrize(
    "arguments", [{"theta": np.nan}, {"theta": [0.1, 0.2]}, {"bits": 0}, {"bits": None}], ids=str
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(upea.InputError, match=next(iter(arguments))):
        upea.upea_circuit(phase_gate(0.3), "1", **arguments)


def test_a_circuit_that_is_too_long_is_refused_before_it_is_built():
    with pytest.raises(upea.InputError, match="fewer bits"):
        upea.counting_circuit("a & b", bits=30)


def test_what_a_circuit_cannot_carry_is_a_warning():
    with pytest.warns(upea.UpeaWarning, match="global phase"):
        upea.pea_circuit(write("u.qasm", 'OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; t q;'))
    formula = "c MUST MULTIPLY BY 4\n" + (CIRCUITS / "formula.cnf").read_text()
    with pytest.warns(upea.UpeaWarning, match="multiplied by 4"):
        upea.counting_circuit(write("f.cnf", formula), bits=1)
