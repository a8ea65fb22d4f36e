"""Ground levels and gaps from the Hamiltonian alone."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, Statevector

import upea
from benchmarks.lattices import heisenberg, hubbard
from benchmarks.molecules import ising
from benchmarks.starts import MODELS, spins, two_lowest_levels
from tests.states.test_mps import chain
from tests.support import CIRCUITS, assert_covers, assert_near, warns_of
from upea.cli import main
from upea.inference.warning_texts import WarningText
from upea.states import cuts

DEVICE = {"backend": "realistic_kingston", "seed": 1}


def start_of(estimate):
    return estimate.record.runs[0].start


def says(estimate, text):
    return any(text in warning for warning in estimate.warnings)


def hubbard_ring(sites, repulsion):
    integrals = hubbard(sites, repulsion)
    integrals["one_body"][0, -1] = integrals["one_body"][-1, 0] = -0.6
    return integrals


def shuffled_hubbard():
    integrals, order = hubbard(3, 4.0) | {"electrons": 2}, [1, 0, 2]
    return integrals | {"one_body": integrals["one_body"][np.ix_(order, order)]}


GAPS = {
    "one qubit": (SparsePauliOp(["X", "Z"]), "no symmetry found", "no symmetry found"),
    "heisenberg": (heisenberg(6), "total Z = 0", "total Z = 2"),
    "ising": (ising(5, 1.0), "parity of X = +1", "parity of X = -1"),
    "one sector": (spins(6, [(i, i + 1, 1) for i in range(5)], 3), "total Z = 0", "total Z = 0"),
    "no symmetry": (chain(5, ZZ=1, X=1, Z=0.5), "no symmetry found", "no symmetry found"),
    "polarised": (chain(6, YY=1, ZZ=1, X=-3), "total X = 6", "total X = 4"),
    "complex": (chain(6, XY=1, YX=-1, ZZ=0.5, Z=-0.1), "total Z = 0", "total Z = 2"),
    "hubbard": (hubbard(4, 4.0), "4 electrons and Sz = 0", "4 electrons and Sz = 1"),
    "shuffled": (shuffled_hubbard(), "2 electrons and Sz = 0", "2 electrons and Sz = 1"),
    "hubbard ring": (hubbard_ring(4, 4.0), "4 electrons and Sz = 0", "4 electrons and Sz = 1"),
}


def true_gap(hamiltonian):
    if isinstance(hamiltonian, dict):
        return np.ptp(two_lowest_levels(hamiltonian))
    levels = np.linalg.eigvalsh(hamiltonian.to_matrix())
    return levels[levels > levels[0] + 1e-7][0] - levels[0]


@pytest.mark.long_cases("shuffled", "hubbard ring", "polarised")
@pytest.mark.parametrize("name", GAPS)
def test_the_gap_is_that_of_the_two_lowest_levels(name):
    hamiltonian, *sectors = GAPS[name]
    estimate = upea.estimate_gap(hamiltonian, seed=1)
    assert_near(estimate, true_gap(hamiltonian), stderr_below=1e-3)
    assert list(start_of(estimate).sectors) == sectors and sectors[1] in str(estimate)
    assert ("No symmetry was found that separates" in str(estimate)) == (sectors[0] == sectors[1])
    assert not estimate.warnings


def test_the_weight_that_a_noiseless_cut_loses_is_seldom_taken_for_a_blend(monkeypatch):
    def are_quiet():
        problem = upea.GapProblem(shuffled_hubbard())
        runs = (upea.Experiment(problem, seed=seed).run() for seed in range(24))
        return [not upea.analyze(record).warnings for record in runs]

    assert_covers(are_quiet(), 0.98)
    # The control is a cut that loses 0.5%.
    monkeypatch.setattr(cuts, "_NEARLY_WHOLE", 0.995)
    with pytest.raises(AssertionError):
        assert_covers(are_quiet(), 0.98)


@pytest.mark.long
@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.sampled_from(list(MODELS)))
def test_the_search_finds_the_gap_of_any_small_model(seed, kind):
    hamiltonian = MODELS[kind](np.random.default_rng(seed), 8)
    found = upea.GapProblem(hamiltonian)._cuts._starts.origin.value
    assert found == pytest.approx(true_gap(hamiltonian), abs=1e-4)


@pytest.mark.long_cases("ferromagnet")
@pytest.mark.parametrize(
    "hamiltonian",
    [heisenberg(5), chain(7, ZZ=1), hubbard(3), -heisenberg(6)],
    ids=["odd", "classical", "doublet", "ferromagnet"],
)
def test_a_degenerate_ground_level_is_named_and_the_next_level_measured(hamiltonian):
    estimate = upea.estimate_gap(hamiltonian, seed=1)
    assert says(estimate, "ground level is degenerate")
    assert_near(estimate, true_gap(hamiltonian), stderr_below=1e-3)


def test_a_gap_that_is_too_small_is_named_before_and_after_the_run():
    experiment = upea.Experiment(upea.GapProblem(ising(6, 0.15)), seed=1)
    assert says(experiment.preview(), "too small for this run to resolve")
    assert warns_of(upea.analyze(experiment.run()), WarningText.GAP_TOO_SMALL)


def test_no_state_depends_on_the_unit_or_the_constant():
    plain = upea.estimate_gap(ising(4), seed=1)
    scaled = upea.estimate_gap(3e-22 * (ising(4) + SparsePauliOp("IIII", 50)), seed=1)
    assert scaled.value / 3e-22 == pytest.approx(plain.value, rel=1e-6)
    assert start_of(scaled).weights == pytest.approx(start_of(plain).weights)


def test_the_result_shows_the_prepared_states_own_energy_and_does_not_move_with_it():
    experiment = upea.Experiment(upea.EnergyProblem(heisenberg(6), "auto"), ladder=True, seed=1)
    record = experiment.run()
    (run,) = record.runs
    prepared = Statevector(experiment.plan.evolution.state)
    assert run.mean_energy == pytest.approx(prepared.expectation_value(heisenberg(6)).real)
    estimate = upea.analyze(record)
    assert_near(estimate, np.linalg.eigvalsh(heisenberg(6).to_matrix())[0])

    content = record.to_dict()
    content["runs"][0]["start"]["target"] -= 1
    content["runs"][0]["mean_energy"] -= 1
    moved = upea.analyze(upea.Record.from_dict(content))
    assert (moved.value, moved.interval) == (estimate.value, estimate.interval)
    assert says(moved, "differs by more than its error") and not estimate.warnings


def test_a_gap_of_given_states_shows_their_own_gap():
    estimate = upea.estimate_gap("ZI + 2 IZ + 0.1 XX + 7 II", "11", "01", seed=1)
    assert estimate.record.runs[0].mean_energy == pytest.approx(2)
    assert dict(estimate.summary())["states' mean gap"].startswith("2 ")


def test_a_molecules_singlet_triplet_gap_and_ground_level(capsys):
    path = CIRCUITS / "h4.fcidump"
    ground, triplet = two_lowest_levels(path)
    estimate = upea.estimate_gap(path, singlet_triplet=True, seed=1)
    assert_near(estimate, triplet - ground, stderr_below=1e-3)
    assert "Sz = 1" in start_of(estimate).sectors[1]
    assert_near(upea.estimate_energy(path, "auto", ladder=True, seed=1), ground)
    assert main(["gap", str(CIRCUITS / "h2.fcidump"), "--singlet-triplet"]) == 0
    assert "Sz = 1" in capsys.readouterr().out


def test_a_triplet_below_the_singlet_gives_a_negative_gap():
    """Two degenerate orbitals follow Hund's rule: the gap is minus twice the exchange integral."""
    two_body = np.zeros((2,) * 4)
    two_body[0, 0, 0, 0] = two_body[1, 1, 1, 1] = 3
    two_body[0, 0, 1, 1] = two_body[1, 1, 0, 0] = 1
    two_body[0, 1, 0, 1] = two_body[1, 0, 1, 0] = two_body[0, 1, 1, 0] = two_body[1, 0, 0, 1] = 0.2
    integrals = {"one_body": -np.eye(2), "two_body": two_body, "electrons": 2}
    assert_near(upea.estimate_gap(integrals, singlet_triplet=True, seed=1), -0.4)
    lowest_two = upea.estimate_gap(integrals, seed=1)
    assert_near(lowest_two, 0.4)
    assert says(lowest_two, "found 3 states")


def test_a_device_takes_a_fitted_circuit_with_no_control_and_can_be_extended():
    problem = upea.GapProblem(heisenberg(4))
    first = upea.Experiment(problem, shots=2048, out="run.json", **DEVICE).run()
    assert first.protocol.form == "layered" and first.runs[0].cost.qubits == 4
    more = upea.estimate_gap(
        heisenberg(4), shots=2048, extend="run.json", backend=DEVICE["backend"]
    )
    assert more.record.shots == 4096
    assert_near(more, true_gap(heisenberg(4)), stderr_below=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    "hamiltonian",
    [heisenberg(6), chain(6, YY=1, ZZ=1, X=0.3), hubbard(3), shuffled_hubbard(), ising(5)],
    ids=["heisenberg", "along x", "hubbard", "shuffled", "ising"],
)
def test_a_device_measures_the_ground_level(hamiltonian):
    estimate = upea.estimate_energy(hamiltonian, "auto", ladder=True, **DEVICE)
    assert_near(estimate, two_lowest_levels(hamiltonian)[0], stderr_below=0.1)
    assert start_of(estimate).weights[0] > 0.7


@pytest.mark.long
@pytest.mark.parametrize("name", ["one sector", "no symmetry", "complex", "hubbard", "one qubit"])
def test_the_fitted_circuits_give_the_gap_too(name):
    estimate = upea.estimate_gap(GAPS[name][0], shortcut=False, seed=1)
    assert_near(estimate, true_gap(GAPS[name][0]), stderr_below=0.05)


@pytest.mark.long
def test_a_better_device_affords_more_of_the_state():
    """A shorter chain would not show it: its cuts differ too little for the forecast to tell."""
    problem = upea.GapProblem(heisenberg(8))
    plans = [upea.Experiment(problem, noise_scale=x, shots=4096, **DEVICE).plan for x in (3, 0.05)]
    noisy, clean = (np.prod(plan.evolution.start.states.weights) for plan in plans)
    assert noisy < clean and clean > 0.98


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: upea.GapProblem("Z", "0"), "both state and other"),
        (lambda: upea.GapProblem("Z", "auto", "1"), "both state and other"),
        (lambda: upea.GapProblem("3 II"), "constant"),
        (lambda: upea.GapProblem("ZZ", singlet_triplet=True), "needs the integrals"),
        (lambda: upea.GapProblem(hubbard(3), singlet_triplet=True), "even number"),
        (lambda: upea.GapProblem("Z", "0", "1", singlet_triplet=True), "its own states"),
        (lambda: upea.GapProblem(hubbard(2) | {"electrons": 4}), "only one state"),
        (lambda: upea.PhaseProblem([[1, 0], [0, 1j]], "auto"), "energy or a gap"),
    ],
)
def test_bad_requests_are_named(call, cause):
    with pytest.raises(upea.InputError, match=cause):
        call()


@pytest.mark.long
def test_only_a_search_imports_tenpy():
    script = (
        "import sys, upea; upea.estimate_gap('ZI + XX', '00', '01'); print('tenpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_a_found_state_suits_the_walk_too():
    estimate = upea.estimate_energy(
        CIRCUITS / "h2.fcidump", "auto", evolution="qubitization", seed=1
    )
    assert_near(estimate, -1.137306)
    assert not estimate.warnings
