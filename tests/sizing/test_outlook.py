"""A dry run expects about the error that the run then reports, or it warns."""

import pytest
from qiskit.circuit.library import PhaseGate
from qiskit.quantum_info import SparsePauliOp

import upea
from benchmarks.lattices import heisenberg, singlets
from tests.support import assert_covers, long

KINGSTON = {"backend": "realistic_kingston", "shots": 8192}


def ring(sites):
    terms = [(2 * x, [site, (site + 1) % sites], 1) for site in range(sites) for x in "XYZ"]
    return SparsePauliOp.from_sparse_list(terms, sites)


def critical_ising(sites):
    terms = [("ZZ", [site, site + 1], -1) for site in range(sites - 1)]
    terms += [("X", [site], -1) for site in range(sites)]
    return SparsePauliOp.from_sparse_list(terms, sites)


@pytest.mark.parametrize(
    ("hamiltonian", "state"),
    [
        long(ring(12), singlets(12)),
        (critical_ising(12), "+" * 12),
        long(heisenberg(20), singlets(20)),
    ],
)
def test_a_dense_spectrum_is_warned_of_before_the_run(hamiltonian, state):
    preview = upea.Experiment(upea.EnergyProblem(hamiltonian, state), **KINGSTON).preview()
    assert any("spread over many levels" in text for text in preview.warnings)


@pytest.mark.long
@pytest.mark.parametrize("sites", [4, 8])
def test_a_chain_near_its_ground_state_has_the_expected_error_and_no_warning(sites):
    problem, is_near = upea.EnergyProblem(heisenberg(sites), singlets(sites)), []
    for seed in range(6):
        experiment = upea.Experiment(problem, seed=seed, **KINGSTON)
        preview, estimate = experiment.preview(), upea.analyze(experiment.run())
        assert not preview.warnings
        is_near.append(0.5 < preview.expected_stderr / estimate.stderr < 2)
    assert_covers(is_near, 0.9)


def test_a_weak_signal_is_warned_of_but_a_few_clean_shots_are_not():
    def warnings(state):
        problem = upea.PhaseProblem(PhaseGate(1.0), state)
        return upea.Experiment(problem, shots=4, seed=0).preview().warnings

    assert any("signal is expected to be as weak" in text for text in warnings("+"))
    assert not warnings("1")


def test_a_noiseless_angle_has_the_expected_error():
    experiment = upea.Experiment(upea.AngleProblem("sx", 0), seed=0)
    ratio = experiment.preview().expected_stderr / upea.analyze(experiment.run()).stderr
    assert ratio == pytest.approx(1, abs=0.2)
