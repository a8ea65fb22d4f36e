"""The built circuits' exact probabilities, against the closed forms."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_unitary

import upea
from tests.support import closed_form, density, exact_outcomes, one_qubit_state, phase_gate

WINDOWS = ["uniform", "sine", "kaiser"]


def plan_of(problem, **options):
    return upea.Experiment(problem, **{"bits": 3, "shots": 4, "seed": 1, **options}).plan


def gap(plan, phases, weights=(1.0,)):
    return max(
        np.abs(exact_outcomes(plan.bound(row)) - closed_form(plan, row, phases, weights)).max()
        for row in range(len(plan.shots))
    )


def signed_phases(fraction):
    return np.arcsin(np.sqrt(fraction)) / np.pi * np.array([1, -1])


def entangler():
    circuit = QuantumCircuit(2, global_phase=0.4)
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    circuit.rz(1.1, 1)
    circuit.sx(0)
    return circuit


def spectrum(unitary, state):
    values, vectors = np.linalg.eig(Operator(unitary).data)
    weights = np.abs(vectors.conj().T @ Statevector.from_label(state).data) ** 2
    return np.angle(values) / (2 * np.pi), weights


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("method", ["pea", "upea"])
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_a_phase_gate_matches_the_closed_form(window, mirror, method, bits):
    problem = upea.PhaseProblem(phase_gate(0.2137), "1")
    plan = plan_of(problem, window=window, mirror=mirror, method=method, bits=bits)
    assert set(plan.settings.mirror) == {0, mirror}
    assert gap(plan, 0.2137) < 1e-9
    assert gap(plan, 0.2138) > 1e-7


@pytest.mark.parametrize("backend", ["aer", "depolarizing"])
@pytest.mark.parametrize("unitary", [entangler(), random_unitary(4, seed=3)])
@pytest.mark.parametrize("iterative", [False, True])
def test_any_state_gives_the_mixture_of_its_levels(backend, unitary, iterative):
    plan = plan_of(
        upea.PhaseProblem(unitary, "+0"), backend=backend, iterative=iterative, bits=5, verify=False
    )
    assert gap(plan, *spectrum(unitary, "+0")) < 1e-9


def test_matrices_replace_long_repeats_only_without_noise():
    problem = upea.PhaseProblem(entangler(), "01")
    plan = plan_of(problem, bits=7)
    assert (plan.powers, plan_of(problem, bits=7, backend="readout").powers) == (
        "matrix",
        "repeated",
    )
    assert gap(plan, *spectrum(entangler(), "01")) < 1e-9


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("marked", [[], [3], [0, 5, 6], range(8)])
def test_counting_gives_both_signs_equally(window, textbook, marked):
    problem = upea.CountProblem(set(marked), variables=3, textbook=textbook)
    plan = plan_of(problem, window=window, backend="readout")
    assert gap(plan, signed_phases(len(marked) / 8), [0.5, 0.5]) < 1e-9


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_an_amplitude_gives_both_signs_equally(textbook, iterative, bits):
    problem = upea.AmplitudeProblem(entangler(), [1], textbook=textbook)
    plan = plan_of(problem, iterative=iterative, bits=bits, window="uniform")
    assert (
        gap(plan, signed_phases(Statevector(entangler()).probabilities([1])[1]), [0.5] * 2) < 1e-9
    )


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("iterative", [False, True])
def test_chained_rounds_share_one_sign(textbook, iterative):
    problem = upea.AmplitudeProblem(one_qubit_state(0.3), 0, textbook=textbook)
    plan = plan_of(problem, bits=2, shots=3, chained=True, iterative=iterative)

    def joint(phases):
        rounds = [closed_form(plan, row, phase) for row, phase in enumerate(phases)]
        return np.einsum("a,b,c->cba", *rounds).ravel()

    signs = signed_phases(0.3)
    one_sign = np.mean([joint([phase] * 3) for phase in signs], axis=0)
    fresh_signs = np.mean([joint(each) for each in itertools.product(signs, repeat=3)], axis=0)
    found = exact_outcomes(plan.bound())
    assert np.abs(found - one_sign).max() < 1e-9
    assert np.abs(found - fresh_signs).max() > 1e-3


def test_the_iterative_form_of_an_energy_matches_the_static_one():
    hamiltonian = SparsePauliOp(["ZI", "XX", "IZ"], [1.0, 0.4, -0.3])
    problem = upea.EnergyProblem(hamiltonian, "01", evolution="trotter", steps=1)
    static, iterative = plan_of(problem), plan_of(problem, iterative=True)
    assert (static.qubits, iterative.qubits) == (5, 3)
    for row in range(4):
        np.testing.assert_allclose(
            exact_outcomes(iterative.bound(row)), exact_outcomes(static.bound(row)), atol=1e-9
        )


def test_the_papers_circuit_shifts_the_phase_by_its_offset():
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    plan = plan_of(problem, offsets="independent", mirror=False)
    errors = np.arange(8) / 8 - plan.settings.offset[0] - 0.3
    fejer = (np.sin(8 * np.pi * errors) / np.sin(np.pi * errors)) ** 2 / 64
    np.testing.assert_allclose(exact_outcomes(plan.bound()), fejer, atol=1e-9)
    np.testing.assert_allclose(density(errors, 3) / 8, fejer, atol=1e-9)


@pytest.mark.parametrize("iterative", [False, True])
def test_parameters_sit_only_in_gates_that_aer_binds(iterative):
    circuit = plan_of(upea.PhaseProblem(entangler()), iterative=iterative).circuit
    assert {item.name for item in circuit.data if item.is_parameterized()} == {"rz", "rx"}
    assert "offset" in str(circuit.draw("text"))


def test_an_approximate_qft_drops_gates_and_keeps_the_estimate():
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    options = {"bits": 6, "shots": 4096, "seed": 2}
    full = upea.Experiment(problem, **options).preview().cost
    rough = upea.analyze(upea.Experiment(problem, approximation_degree=2, **options).run())
    assert rough.cost.two_qubit_gates < full.two_qubit_gates
    assert abs(rough.value - 0.3) < 4 * rough.stderr < 1e-3


@pytest.mark.parametrize(("textbook", "calls"), [(False, 8), (True, 15)])
def test_grover_calls_a_shot(textbook, calls):
    problem = upea.CountProblem("a & b", textbook=textbook)
    assert upea.Experiment(problem, bits=4).preview().cost.unitary_calls == calls
