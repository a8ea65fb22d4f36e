"""The system simulated alone gives the whole circuit's distribution, at sizes past it."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector
from scipy.sparse.linalg import expm_multiply

import upea
from benchmarks.systems import heisenberg, neel, random_hamiltonian
from tests.support import (
    CIRCUITS,
    FORMULA,
    assert_near,
    circuit_of,
    count_table,
    exact_outcomes,
    fits,
    phase_gate,
    public_data,
)
from upea.synthesis.blocks import decomposed_size
from upea.synthesis.hamiltonians.trotter import term_groups

HAMILTONIAN = random_hamiltonian(np.random.default_rng(1), 3, 8)
UNITARY = random_circuit(3, 4, max_operands=2, seed=2)
PROBLEMS = {
    "phase": lambda: upea.PhaseProblem(UNITARY, "0+1"),
    "energy": lambda: upea.EnergyProblem(HAMILTONIAN, "0+1"),
    "trotter": lambda: upea.EnergyProblem(HAMILTONIAN, "0r1", steps=1, order=1),
    "count": lambda: upea.CountProblem(FORMULA),
    "amplitude": lambda: upea.AmplitudeProblem(UNITARY, [0, 2], good=["01", "10"]),
}
FORMS = [
    *((name, {"bits": 3}) for name in PROBLEMS),
    ("phase", {"bits": 3, "method": "pea"}),
    ("phase", {"bits": 3, "approximation_degree": 1}),
    ("energy", {"bits": 3, "window": "sine"}),
    ("trotter", {"bits": 2, "iterative": True}),
    ("count", {"ladder": True, "depth": 3, "mirror": True}),
    ("amplitude", {"ladder": True, "depth": 3}),
]


def overlaps(phases, weights, span):
    return np.exp(2j * np.pi * np.outer(np.arange(span), phases)) @ weights


def true_overlaps(step, vector, span):
    states = itertools.accumulate(range(span - 1), lambda state, _: step(state), initial=vector)
    return np.array([np.vdot(vector, state) for state in states])


def whole_circuits_table(plan):
    rows = range(len(plan.shots))
    table = np.zeros((len(rows), 2**plan.protocol.bits))
    for row in rows:
        for measured, chance in enumerate(exact_outcomes(plan.bound(row))):
            (outcome,) = plan.tally([row], [{measured: 1}]).outcome
            table[row, outcome] += chance * plan.shots[row]
    return table


@pytest.mark.long_cases("count-{'ladder': True, 'depth': 3, 'mirror': True}")
@pytest.mark.parametrize(("name", "options"), FORMS, ids=str)
def test_the_shortcut_has_the_whole_circuits_distribution(name, options):
    offsets = {} if options.get("ladder") else {"offsets": 2}
    experiment = upea.Experiment(PROBLEMS[name](), shortcut=True, seed=1, **offsets, **options)
    record, expected = experiment.run(), whole_circuits_table(experiment.plan)
    assert record.runs[0].powers == "reduced"
    assert fits(count_table(record), expected)
    assert not fits(count_table(record), np.roll(expected, 1, axis=1))


@pytest.mark.long
def test_chained_rounds_still_share_one_sign():
    options = {"chained": True, "bits": 5, "shots": 32, "shortcut": True, "correction": False}
    estimates = [upea.count("a & b", seed=seed, **options) for seed in range(8)]
    shares = [np.mean(each.record.estimates() < 0.5) for each in estimates]
    assert all(abs(share - 0.5) > 0.35 for share in shares)
    assert min(shares) < 0.5 < max(shares)


def test_the_result_says_what_was_simulated_and_costs_the_real_circuit():
    short, whole = (upea.count(FORMULA, shortcut=wish, seed=1) for wish in (True, False))
    assert "system alone" in short.record.runs[0].simulated
    assert "system alone" in str(short)
    assert whole.record.runs[0].simulated is None
    assert whole.record.runs[0].powers == "repeated"
    assert short.cost == whole.cost


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shortcut": True, "backend": "readout"}, "noiseless"),
        ({"shortcut": True, "verify": True}, "verify"),
        ({"shortcut": True, "power": lambda k: phase_gate(0.3 * k)}, "supplied"),
        ({"shortcut": False, "backend": "exact"}, "no circuit"),
    ],
)
def test_a_wish_that_cannot_be_met(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_phase(phase_gate(0.3), "1", **options)


@pytest.mark.long
@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from([{}, {"steps": 2}]))
def test_krylov_levels_have_a_large_hamiltonians_overlaps(seed, options):
    hamiltonian, label = random_hamiltonian(np.random.default_rng(seed), 10, 24), "01+0r10-01"
    problem = upea.Experiment(upea.EnergyProblem(hamiltonian, label, **options)).plan.evolution
    time = 2 * np.pi / -problem.quantity.scale
    terms = sorted(zip(term_groups(hamiltonian), range(24), strict=True))
    halves = [
        (hamiltonian.paulis[n].to_matrix(True), hamiltonian.coeffs[n].real * time / 4)
        for _, n in terms
    ]
    matrix = -1j * time * hamiltonian.to_matrix(sparse=True)

    def step(vector):
        if not options:
            return expm_multiply(matrix, vector)
        for pauli, angle in (halves + halves[::-1]) * 2:
            vector = np.cos(angle) * vector - 1j * np.sin(angle) * (pauli @ vector)
        return vector

    expected = true_overlaps(step, Statevector.from_label(label).data, 64)
    np.testing.assert_allclose(overlaps(*problem.spectrum(64), 64), expected, atol=1e-7)


def test_a_wide_circuits_overlaps_keep_its_global_phase():
    circuit = random_circuit(12, 3, max_operands=3, seed=1)
    circuit.global_phase = 0.4
    problem, vector = (
        upea.PhaseProblem(circuit, "+" * 12).exact_evolution(),
        Statevector.from_label("+" * 12).data,
    )
    expected = true_overlaps(lambda state: Statevector(state).evolve(circuit).data, vector, 32)
    np.testing.assert_allclose(overlaps(*problem.spectrum(32), 32), expected, atol=1e-8)


def test_a_wide_eigenstate_takes_any_number_of_bits():
    circuit = circuit_of(14, *(("p", 0.1, qubit) for qubit in range(14)))
    estimate = upea.estimate_phase(circuit, "1" * 14, bits=24, seed=1)
    assert_near(estimate, 1.4 / (2 * np.pi), stderr_below=1e-8)
    assert "no circuit ran" in str(estimate)


@pytest.mark.long_cases("aer")
@pytest.mark.parametrize("backend", ["aer", "exact"])
def test_a_long_chain_gives_its_ground_energy(backend):
    estimate = upea.estimate_energy(heisenberg(12), neel(12), bits=8, backend=backend, seed=1)
    one_bin = estimate.record.quantity.value_per_turn / 2**8
    assert_near(estimate.lowest, -20.56836, stderr_below=one_bin / 4)


def test_few_particles_may_have_many_sites():
    estimate = upea.estimate_energy(heisenberg(50), "0" * 49 + "1", bits=12, seed=1)
    magnons = 45 + 4 * np.cos(np.pi * np.arange(50) / 50)
    plain = [level for level in estimate.components if not level.blended]
    assert len(plain) > 25
    for level in plain:
        assert_near(level, magnons[np.abs(magnons - level.value).argmin()], stderr_below=0.05)


@pytest.mark.long_cases("quinn-9", "uf20-01-8", "uf20-02-29")
@pytest.mark.parametrize(
    ("name", "truth"), [("quinn", 9), ("uf20-01", 8), ("uf20-02", 29), ("uf20-03", 1)]
)
def test_twenty_variables(name, truth):
    estimate = upea.count(public_data(f"{name}.cnf"), bits=14, seed=1)
    assert_near(estimate, truth, stderr_below=0.02)
    assert estimate.cost.qubits > 14 + 30 and estimate.cost.two_qubit_gates > 2**13 * 100


def test_the_oracles_own_circuit_is_evaluated(monkeypatch):
    formula = " & ".join(f"(x{n} | x{n + 1})" for n in range(13))
    assert upea.count(formula, seed=1, ladder=True).nearest_integer == 987
    monkeypatch.setattr("upea.synthesis.oracles.flip_phase", lambda *_: None)
    assert upea.count(formula, seed=1, ladder=True).nearest_integer == 0


def test_a_wide_oracle_of_the_users_is_checked():
    oracle = circuit_of(30, ("ccx", 0, 1, 20), ("ccx", 20, 2, 29), ("swap", 3, 4), ("swap", 4, 3))
    with pytest.raises(upea.InputError, match="work qubits"):
        upea.count(oracle, variables=6, flag_qubit=29)
    oracle.ccx(0, 1, 20)
    estimate = upea.count(oracle, variables=6, flag_qubit=29, seed=1)
    assert (estimate.nearest_integer, estimate.warnings) == (8, ())


@pytest.mark.long_cases("<lambda>0-fake_fez", "<lambda>1-fake_fez")
@pytest.mark.parametrize("backend", ["aer", "exact", "fake_fez"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: upea.EnergyProblem(heisenberg(200), neel(200)),
        lambda: upea.CountProblem(" & ".join(f"(x{n} | x{n + 1})" for n in range(90))),
    ],
)
def test_past_every_limit_a_dry_run_works_and_an_error_names_the_limit(make, backend):
    experiment = upea.Experiment(make(), backend=backend, bits=10)
    cost = experiment.preview().cost
    assert cost.qubits > 190 and cost.two_qubit_gates > 10**5
    with pytest.raises(upea.InputError, match=r"limit|backend has") as refusal:
        experiment.run()
    assert "exact" not in str(refusal.value) and "iterative" not in str(refusal.value)


def test_a_dry_run_judges_the_noise_of_a_circuit_that_it_does_not_transpile():
    problem = upea.EnergyProblem(CIRCUITS / "h2o.fcidump", active_space=(4, 4))
    deep = upea.Experiment(problem, backend="fake_kingston", bits=6).preview()
    assert deep.fidelity < 1e-9 and "not transpiled" in deep.warnings[0]
    assert not upea.Experiment(problem).preview().warnings


def test_a_tallied_cost_is_close_to_the_built_circuits():
    problem = upea.EnergyProblem(
        random_hamiltonian(np.random.default_rng(0), 5, 90), "00111", steps=1
    )
    experiment = upea.Experiment(problem, bits=2, shortcut=False)
    built = decomposed_size(experiment.plan.bound().remove_final_measurements(False))
    cost = experiment.preview().cost
    assert (cost.depth, cost.two_qubit_gates) == pytest.approx(built, rel=0.1)
