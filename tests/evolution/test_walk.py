"""Qubitization: its circuits, its shortcut, and the energies that it gives."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Operator, SparsePauliOp

import upea
from benchmarks.qubitization import (
    H2,
    distance_from_closed_form,
    molecule,
    random_run,
    random_sum,
    single_shots,
)
from tests.support import (
    CIRCUITS,
    SIGMAS,
    assert_covers,
    assert_near,
    holds,
    quick_and_long,
    z_score,
)
from upea.classical import krylov
from upea.cli import main
from upea.evolution import walk
from upea.evolution.base import RunContext
from upea.evolution.block_encoding import BlockEncoding
from upea.inference.circle import gap_in_turns, lower_energy
from upea.inference.warning_texts import WarningText
from upea.inputs.hamiltonians import read_hamiltonian

SEEDS = st.integers(0, 2**32)
HEH_PLUS = CIRCUITS / "heh_plus.fcidump"


def problem_of(*arguments, **keywords):
    return upea.EnergyProblem(*arguments, evolution="qubitization", **keywords)


def estimate(*arguments, **options):
    options = {"backend": "exact", "seed": 1} | options
    return upea.estimate_energy(*arguments, evolution="qubitization", **options)


def energies_of(evolution):
    """Return the energies that a walk's spectrum stands for, by falling weight."""
    phases, weights = evolution.spectrum(64)
    order = np.argsort(-weights[phases >= 0])[: np.count_nonzero(weights > 1e-9) // 2]
    fractions = np.sin(np.pi * phases[phases >= 0][order]) ** 2
    return evolution.quantity.shift + evolution.quantity.scale * fractions


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 8))
def test_prepare_and_select_encode_the_hamiltonian(seed, count):
    terms = random_sum(np.random.default_rng(seed))[1 : 1 + count]
    encoding, size = BlockEncoding(terms), 2**terms.num_qubits
    prepare, select = Operator(encoding.prepare).data, Operator(encoding.select()).data
    block = (prepare.conj().T @ select @ prepare)[:size, :size]
    assert encoding.one_norm * block == pytest.approx(terms.to_matrix())
    assert select @ select == pytest.approx(np.eye(len(select)))
    controlled = Operator(encoding.select(is_controlled=True)).data
    expected = np.kron(np.diag([1, 0]), np.eye(len(select))) + np.kron(np.diag([0, 1]), select)
    assert controlled == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [{"bits": 1}, {"bits": 3}, {"bits": 3, "window": "kaiser"}, {"ladder": True, "depth": 5}],
    ids=str,
)
@settings(max_examples=3)
@given(SEEDS)
def test_the_gates_give_the_closed_form(options, seed):
    rng = np.random.default_rng(seed)
    hamiltonian = random_sum(rng, most_qubits=2, most_terms=5)
    state = rng.normal(size=(2**hamiltonian.num_qubits, 2)) @ [1, 1j]
    assert (
        distance_from_closed_form(hamiltonian, state / np.linalg.norm(state), rng, **options) < 1e-9
    )


def test_the_gates_of_hydrogen_give_the_closed_form():
    assert distance_from_closed_form(H2, np.eye(16)[3], np.random.default_rng(0), bits=2) < 1e-9


def test_one_shot_has_no_bias_and_the_uncorrected_estimate_has():
    hamiltonian = SparsePauliOp(["Z", "X", "I"], [1, 0.4, 3])
    corrected, uncorrected = single_shots(hamiltonian, 400, bits=2, backend="exact")
    assert z_score(corrected) < SIGMAS < z_score(uncorrected)


def test_a_register_takes_half_as_many_steps_as_it_has_outcomes():
    assert estimate("X + Z", "0", bits=5, shots=64).cost.unitary_calls == 16


def test_lanczos_reproduces_the_chebyshev_moments(monkeypatch):
    evolution = molecule("lih")[0].evolution(RunContext())

    def moments():
        phases, weights = evolution.spectrum(32)
        return len(phases), np.cos(2 * np.pi * np.outer(np.arange(32), phases)) @ weights

    diagonalised_count, diagonalised = moments()
    monkeypatch.setattr(krylov, "SMALL_MATRIX", 1)
    count, found = moments()
    assert count < diagonalised_count
    assert found == pytest.approx(diagonalised, abs=1e-10)


def test_an_outline_counts_about_the_gates_of_the_circuit(monkeypatch):
    def gates():
        problem = problem_of(H2, "0011")
        return upea.Experiment(problem, bits=4, shortcut=True).preview().cost.two_qubit_gates

    built = gates()
    monkeypatch.setattr(walk, "_MAX_TERMS_TO_COUNT", 0)
    assert 0.8 < gates() / built < 1.25
    assert gates() != built


def test_the_shift_lowers_the_one_norm_and_keeps_the_levels():
    shifted = problem_of(HEH_PLUS, "0011").evolution(RunContext())
    # A sum of Pauli terms has no number of electrons, so it is not shifted.
    operator = read_hamiltonian(HEH_PLUS, None)
    plain = problem_of(operator, "0011").evolution(RunContext())
    assert abs(shifted.quantity.scale) < 0.8 * abs(plain.quantity.scale)
    assert energies_of(shifted) == pytest.approx(energies_of(plain))


@pytest.mark.parametrize("state", ["0111", {"0011": 2, "0001": 1}], ids=["anion", "indefinite"])
def test_a_state_with_other_electrons_keeps_its_levels(state):
    evolution = problem_of(HEH_PLUS, state).evolution(RunContext())
    truth = upea.EnergyProblem(HEH_PLUS, state).true_value()
    assert energies_of(evolution)[0] == pytest.approx(truth)


@pytest.mark.parametrize(
    "options",
    [{}, {"ladder": True}, {"window": "sine"}, {"iterative": True, "bits": 4, "shots": 512}],
    ids=str,
)
def test_two_levels_are_listed_once_each(options):
    found = estimate("0.8 X + Z + 2", "0", **options)
    size = np.hypot(0.8, 1)
    heavier, lighter = found.components
    assert_near(heavier, 2 + size)
    assert_near(lighter, 2 - size, stderr_below=0.05)
    assert abs(heavier.weight - (1 + 1 / size) / 2) < SIGMAS * heavier.weight_stderr
    assert min(found.components, key=lambda level: level.value) is lighter
    assert found.systematic_error == 0
    assert found.preparations is None
    plt.close(found.plot().figure)


def test_a_ladder_gives_a_level_at_the_end_of_the_range_a_narrow_interval():
    found = estimate("Z0 + 0.5 Z1", "11", ladder=True)
    assert holds(found, -1.5)
    assert np.ptp(found.interval) < 1e-5


def test_a_constant_is_its_own_energy():
    assert estimate("3 I", "0", shots=2).interval == (3, 3)


@quick_and_long(runs=(12, 400))
@pytest.mark.parametrize("ladder", [False, True])
def test_random_problems_are_covered(ladder, runs):
    options = {"ladder": ladder, "shots": 1024}
    scores = [random_run(np.random.default_rng(seed), "mixed", options) for seed in range(runs)]
    errors, hits, _, _, _ = np.transpose(scores)
    assert_covers(hits, 0.95)
    assert np.median(np.abs(errors)) < 0.005


@pytest.mark.parametrize("ladder", [False, True])
def test_lithium_hydride_reaches_its_precision(ladder):
    problem, truth = molecule("lih")
    found = upea.analyze(upea.Experiment(problem, precision=5e-4, ladder=ladder, seed=1).run())
    assert_near(found, truth, stderr_below=5e-4)
    assert found.systematic_error == 0
    assert "system alone" in found.record.runs[0].simulated


@given(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9), st.floats(0.01, 0.5))
def test_the_moments_bound_survives_the_conversion_to_turns(heavier, lighter, weight):
    quantity = problem_of("Z", "0").evolution(RunContext()).quantity
    mean = (1 - weight) * heavier + weight * lighter
    turns = gap_in_turns(quantity, mean, weight, lighter - heavier)
    assert lower_energy(quantity, mean, weight, turns) == pytest.approx(
        min(heavier, lighter), abs=1e-7
    )


def test_a_missed_lower_level_is_named():
    found = estimate("0.5 X + Z", "0", shots=1)
    assert found.value > 0
    assert WarningText.PROVEN_LOWER_LEVEL.render(found.record, -np.hypot(0.5, 1)) in found.warnings


def test_a_record_can_be_extended_and_is_not_pooled_with_another_evolution():
    first = estimate("X + Z", "0", ladder=True, shots=512, out="run.json")
    assert upea.analyze("run.json").value == first.value
    assert estimate("X + Z", "0", extend="run.json", shots=512).record.shots == 1024
    with pytest.raises(upea.InputError):
        first.record + upea.estimate_energy("X + Z", "0", ladder=True, backend="exact").record


def test_the_papers_method_allows_for_both_signs():
    found = estimate("X + Z", [np.cos(np.pi / 8), np.sin(np.pi / 8)], method="paper", shots=1)
    assert found.estimator == "mixture"


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("steps", 2, "do not apply to qubitization"),
        ("extrapolate", True, "do not apply to qubitization"),
        ("reference", True, "reference=True"),
        ("energy_range", (-1, 1), "energy_range does not apply"),
        ("verify", True, "nothing to verify"),
        ("chained", True, "counts and amplitudes"),
    ],
)
def test_options_that_do_not_apply_are_refused(option, value, message):
    with pytest.raises(upea.InputError, match=message):
        estimate("X + Z", "0", backend="aer", shots=8, **{option: value})


def test_the_dry_run_of_a_molecule_on_a_device_says_that_it_is_too_deep(capsys):
    flags = "--evolution qubitization --backend fake_kingston --dry-run"
    assert main(["energy", str(CIRCUITS / "h4.fcidump"), *flags.split()]) == 0
    assert "too deep for fake_kingston" in capsys.readouterr().err


@pytest.mark.long
def test_tapered_hydrogen_runs_on_a_device():
    found = estimate(CIRCUITS / "h2.fcidump", backend="realistic_kingston", shots=1024)
    assert_near(found, problem_of(CIRCUITS / "h2.fcidump").true_value(), stderr_below=1e-3)


def test_a_study_knows_the_true_value_of_a_walk():
    problem = problem_of("X + Z", [np.cos(np.pi / 8), np.sin(np.pi / 8)])
    assert problem.true_value() == pytest.approx(np.sqrt(2))
