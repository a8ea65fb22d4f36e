"""A program for qiskit-algorithms runs with one import changed, and is no less accurate."""

import subprocess
import sys

import numpy as np
import pytest
import qiskit_algorithms
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit.synthesis import SuzukiTrotter
from qiskit_aer import AerSimulator

from upea import compat
from upea.compat.base import ADVICE

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:(qiskit|tests)")


def gate_and_state(truth):
    unitary, state = QuantumCircuit(1), QuantumCircuit(1)
    unitary.p(2 * np.pi * truth, 0)
    state.x(0)
    return unitary, state


def problem_of(library, truth):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arcsin(truth**0.5), 0)
    return library.EstimationProblem(circuit, [0], post_processing=lambda p: 10 * p + 1)


def phase(library, sampler, truth):
    return library.PhaseEstimation(4, sampler).estimate(*gate_and_state(truth)).phase


def iterative_phase(library, sampler, truth):
    return library.IterativePhaseEstimation(4, sampler).estimate(*gate_and_state(truth)).phase


def energy(library, sampler, truth):
    hamiltonian = SparsePauliOp(["Z", "I"], [-truth, 2])
    estimator = library.HamiltonianPhaseEstimation(4, sampler=sampler)
    result = estimator.estimate(hamiltonian, gate_and_state(0)[1], SuzukiTrotter(2, 1), bound=1)
    return result.most_likely_eigenvalue - 2


def amplitude(library, sampler, truth):
    result = library.AmplitudeEstimation(3, sampler=sampler).estimate(problem_of(library, truth))
    assert result.mle_processed == pytest.approx(10 * result.mle + 1)
    return result.mle


def likelihood(library, sampler, truth):
    estimator = library.MaximumLikelihoodAmplitudeEstimation(3, sampler=sampler)
    result = estimator.estimate(problem_of(library, truth))
    low, high = estimator.compute_confidence_interval(result, 0.01, "fisher")
    assert low < result.estimation_processed < high
    return result.estimation


def iterative_amplitude(library, sampler, truth):
    estimator = library.IterativeAmplitudeEstimation(0.02, alpha=0.05, sampler=sampler)
    result = estimator.estimate(problem_of(library, truth))
    assert result.epsilon_estimated <= 0.02
    return (result.estimation_processed - 1) / 10


PROGRAMS = [phase, iterative_phase, energy, amplitude, likelihood, iterative_amplitude]


def errors_of(program, library, runs):
    truths = np.random.default_rng(0).uniform(0.05, 0.95, runs)
    samplers = (StatevectorSampler(seed=np.random.default_rng(seed)) for seed in range(runs))
    return np.array(
        [program(library, x, truth) - truth for x, truth in zip(samplers, truths, strict=True)]
    )


@pytest.mark.long_cases(
    "amplitude", "energy", "iterative_amplitude", "iterative_phase", "likelihood"
)
@pytest.mark.parametrize("program", PROGRAMS)
def test_a_program_runs_with_either_import(program):
    ours, theirs = (errors_of(program, library, 8) for library in (compat, qiskit_algorithms))
    excess = ours**2 - theirs**2
    assert excess.mean() < 3 * excess.std() / len(excess) ** 0.5
    assert np.abs(ours).max() < 0.02


@pytest.mark.parametrize("program", PROGRAMS)
def test_any_sampler_serves(program):
    sampler = BackendSamplerV2(backend=AerSimulator(), options={"default_shots": 512})
    assert program(compat, sampler, 0.3) == pytest.approx(0.3, abs=0.03)


def test_options_the_estimate_and_what_has_no_meaning():
    estimator = compat.PhaseEstimation(4, StatevectorSampler(), shots=300, seed=1, transpiler=None)
    result = estimator.estimate(*gate_and_state(0.3))
    assert (result.estimate.record.shots, result.estimate.value) == (300, result.phase)
    assert result.filter_phases(0.1) == {result.phase: pytest.approx(1)}
    with pytest.raises(AttributeError, match="filter_phases"):
        _ = result.phases


def test_every_attribute_of_the_peer_is_there_or_explained():
    problem = problem_of(qiskit_algorithms, 0.3)
    for name, sizes, given in [
        ("PhaseEstimation", [3], gate_and_state(0.3)),
        ("IterativePhaseEstimation", [3], gate_and_state(0.3)),
        ("HamiltonianPhaseEstimation", [3], [SparsePauliOp("Z"), QuantumCircuit(1)]),
        ("AmplitudeEstimation", [3], [problem]),
        ("MaximumLikelihoodAmplitudeEstimation", [2], [problem]),
        ("IterativeAmplitudeEstimation", [0.05, 0.05], [problem]),
    ]:
        estimator = getattr(compat, name)(*sizes, seed=1)
        peer = sys.modules[getattr(qiskit_algorithms, name).__module__]
        for ours, suffix in ((estimator, ""), (estimator.estimate(*given), "Result")):
            names = {x for x in dir(getattr(peer, name + suffix)) if x[0] != "_"}
            assert not [x for x in names - {"combine", *ADVICE} if not hasattr(ours, x)], name


def test_it_imports_without_the_peer():
    code = "import sys; sys.modules['qiskit_algorithms'] = None; import upea.compat"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_faster_estimator():
    result = compat.FasterAmplitudeEstimation(0.01, 3, seed=1).estimate(problem_of(compat, 0.2298))
    assert result.confidence_interval[0] < 0.2298 < result.confidence_interval[1] < 0.24
    assert (result.num_steps, result.success_probability) == (3, 0.99)


def test_the_problem_behaves_as_the_peers():
    circuit = QuantumCircuit(2)
    circuit.ry(1, 0)
    circuit.cry(2, 0, 1)
    ours, theirs = (x.EstimationProblem(circuit, 1) for x in (compat, qiskit_algorithms))
    assert ours.objective_qubits == theirs.objective_qubits
    assert ours.has_good_state == theirs.has_good_state
    assert Operator(ours.grover_operator) == Operator(theirs.grover_operator)
    ours, theirs = ours.rescale(0.25), theirs.rescale(0.25)
    assert Operator(ours.state_preparation) == Operator(theirs.state_preparation)
    assert ours.objective_qubits == theirs.objective_qubits
    assert all(ours.is_good_state(x) == theirs.is_good_state(x) for x in ("00", "01", "10", "11"))


def test_numpy_integers_and_texts_are_taken():
    estimator = compat.MaximumLikelihoodAmplitudeEstimation(np.int64(3), seed=1)
    assert estimator.estimate(problem_of(compat, 0.3)).estimation == pytest.approx(0.3, abs=5e-3)
    found = compat.HamiltonianPhaseEstimation(5, seed=1).estimate("X+Z", "0", bound=2)
    assert found.most_likely_eigenvalue == pytest.approx(2**0.5, abs=0.01)
