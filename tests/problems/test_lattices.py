"""Energies against a reference state, and gaps."""

import itertools
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_statevector

import upea
from benchmarks.lattices import heisenberg, hubbard, singlets, spin_gap
from benchmarks.molecules import ising
from tests.support import (
    CIRCUITS,
    SIGMAS,
    assert_covers,
    assert_near,
    holds,
    quick_and_long,
    warns_of,
)
from upea.evolution.lattice import Lattice, LatticeSource
from upea.inference.warning_texts import WarningText
from upea.inputs.hamiltonians import read_operator
from upea.inputs.operands import amplitudes_of, state_circuit
from upea.records.tables import Counts
from upea.states.branches import Prepared, branches_of
from upea.synthesis.hamiltonians.layers import local_terms, step_circuit

SEEDS = st.integers(0, 2**32 - 1)
DEVICE = {"backend": "realistic_kingston", "seed": 1}


def step(layers, qubits, time):
    return Operator(step_circuit(layers, qubits).assign_parameters([time]))


@given(SEEDS, st.integers(1, 2), st.integers(1, 9))
def test_a_gate_is_the_evolution_under_its_terms(seed, qubits, count):
    rng = np.random.default_rng(seed)
    labels = ["".join(rng.choice(list("XYZ"), qubits)) for _ in range(count)]
    operator = SparsePauliOp(labels, rng.normal(size=count)).simplify()
    exact = scipy.linalg.expm(-0.7j * operator.to_matrix())
    assert step([local_terms(operator)], qubits, 0.7).equiv(exact)


@settings(max_examples=10)
@given(SEEDS, st.booleans())
def test_a_steps_levels_err_by_its_square(seed, is_real):
    rng = np.random.default_rng(seed)
    labels = ["".join(rng.choice(list("IIXZ" if is_real else "IXYZ"), 3)) for _ in range(8)]
    operator = SparsePauliOp(labels, rng.normal(size=8)).simplify()
    layers, exact = Lattice.of(operator).layers, np.linalg.eigvalsh(operator.to_matrix())

    def errors(time):
        values = np.linalg.eigvals(step(layers, 3, time).data)
        found = np.sort(-np.angle(values / values[0])) / time
        return np.abs(found - found.mean() - exact + exact.mean()).max()

    assert errors(0.005) < 0.3 * errors(0.01) + 1e-9


@settings(max_examples=8)
@given(SEEDS, st.integers(2, 3), st.integers(1, 4))
def test_a_hubbard_chain_has_its_levels_and_its_mean_field(seed, sites, electrons):
    rng, integrals = np.random.default_rng(seed), hubbard(sites) | {"electrons": electrons}
    hops = np.diag(rng.uniform(-1.5, -0.5, sites - 1), 1)
    integrals["one_body"] = hops + hops.T + np.diag(rng.normal(0, 0.2, sites))
    read = read_operator(integrals, [])
    lattice, time = Lattice.of(read.operator, read.molecule), 1e-3
    short = step(lattice.layers, 2 * sites, time).data
    generator = 1j * scipy.linalg.logm(short / short[0, 0]) / time
    np.testing.assert_allclose(
        np.linalg.eigvalsh(generator), np.linalg.eigvalsh(read.operator.to_matrix()), atol=1e-4
    )
    state = Statevector(LatticeSource(read, read.operator, None, False).start.circuit)
    mean_field = read.molecule.relaxed.lowest_determinant
    assert state.expectation_value(Operator(generator)).real == pytest.approx(mean_field, abs=0.1)
    given = random_statevector(4**sites, seed)
    moved = Statevector(lattice.reordered(Prepared(state_circuit(given, []))).circuit)
    assert moved.expectation_value(Operator(generator)) == pytest.approx(
        given.expectation_value(read.operator), abs=1e-2
    )


@settings(max_examples=5)
@given(SEEDS, st.sampled_from(["circuits", "shared", "vectors", "labels"]), st.booleans())
def test_a_preparation_gives_the_stated_superposition(seed, kind, on_a_line):
    rng = np.random.default_rng(seed)
    circuits = [random_circuit(4, 2, max_operands=2, seed=seed ^ n) for n in range(3)]
    given = {
        "circuits": circuits[:2],
        "shared": [state_circuit(x, []).compose(circuits[2]) for x in ("0+10", "1-00")],
        "vectors": [random_statevector(16, seed ^ n) for n in range(2)],
        "labels": ["0000", "1" + "".join(rng.choice(list("01"), 3))],
    }[kind]
    states = [Prepared(state_circuit(each, []), amplitudes_of(each, 4)) for each in given]
    first, second = (Statevector(each.circuit) for each in states)
    if abs(first.inner(second)) > 0.999:
        return
    found = branches_of(*states, list(itertools.pairwise(range(4))) if on_a_line else None)
    rest = second - first.inner(second) * first
    assert found.overlap == pytest.approx(abs(first.inner(second)) ** 2, abs=1e-6)
    for start, state in ((0, first), (2**found.pivot, rest / np.linalg.norm(rest))):
        assert abs(
            Statevector.from_int(start, 16).evolve(found.circuit).inner(state)
        ) == pytest.approx(1)


def test_a_chain_takes_a_reference_and_three_gates_a_bond():
    problem = upea.EnergyProblem(heisenberg(8), singlets(8))
    estimate = upea.analyze(upea.Experiment(problem, **DEVICE).run())
    assert_near(estimate, problem.true_value(), stderr_below=0.08)
    assert "A Trotter step has 21 two-qubit gates." in estimate.record.runs[0].notes
    assert estimate.cost.qubits == 8 and 0 < estimate.components[0].weight_stderr < 0.1
    assert len(estimate.plot().child_axes) == 3
    plt.close("all")


def test_a_small_molecule_keeps_its_tapered_ladder():
    plan = upea.Experiment(upea.EnergyProblem(CIRCUITS / "h2.fcidump"), **DEVICE).plan
    assert (plan.protocol.form, plan.qubits) == ("stepped", 2)


@pytest.mark.long
def test_a_hubbard_model_stays_in_its_site_basis_and_can_be_extended():
    options = {"reference": True, "shots": 2048, **DEVICE}
    upea.estimate_energy(hubbard(2), out="run.json", **options)
    estimate = upea.estimate_energy(hubbard(2), extend="run.json", **options)
    assert_near(estimate, 1 - 5**0.5, stderr_below=0.05)
    assert estimate.record.shots == 4096 and estimate.record.protocol.form == "layered"


@pytest.mark.long
def test_a_singlet_triplet_gap_of_a_molecule():
    problem = upea.GapProblem(CIRCUITS / "h2.fcidump", "0011", "0101")
    assert_near(upea.analyze(upea.Experiment(problem, **DEVICE).run()), problem.true_value())


@pytest.mark.long
def test_states_that_no_symmetry_keeps_apart_are_named_and_allowed_for():
    operator = SparsePauliOp(["Z", "X"], [1, 0.6])
    found = [upea.estimate_gap(operator, "1", "0", depth=24, seed=seed) for seed in range(4)]
    assert "No symmetry" in found[0].record.runs[0].notes[0]
    assert all(
        abs(x.value - 2 * np.hypot(1, 0.6)) < SIGMAS * x.stderr + x.systematic_error for x in found
    )
    apart = upea.estimate_gap(
        heisenberg(4), singlets(4), singlets(4, triplet=True), depth=60, seed=1
    )
    assert holds(apart, 2.6357) and "no symmetry" not in str(apart).lower()


@pytest.mark.parametrize(
    "bonds", [[(n, (n + 1) % 12) for n in range(12)], [(0, 1), (1, 2), (1, 3), (3, 4), (4, 5)]]
)
def test_rings_and_patches_need_no_routing(bonds):
    sites = np.max(bonds) + 1
    operator = SparsePauliOp.from_sparse_list(
        [(2 * x, bond, 1) for bond in bonds for x in "XY"], sites
    )
    problem = upea.EnergyProblem(operator, "01" * (sites // 2), reference=True)
    experiment = upea.Experiment(problem, shots=1024, twirl=False, decouple=False, **DEVICE)
    (short, *_, long), sizes = experiment._compiled.programs, experiment.plan.settings.steps
    added = long.circuit.count_ops()["cz"] - short.circuit.count_ops()["cz"]
    assert added == 2 * len(bonds) * np.ptp(sizes)


@pytest.mark.long
def test_the_expected_error_has_no_cliff_and_a_wide_chain_has_a_plan():
    errors = []
    for sites in (15, 16, 30):
        experiment = upea.Experiment(
            upea.EnergyProblem(ising(sites), "+" * sites), ladder=True, **DEVICE
        )
        errors.append(experiment._drafter.predict(experiment.plan).error)
    assert errors[1] < 1.5 * errors[0] and errors[2] < 10 * errors[0]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: upea.estimate_energy(ising(3), "+++", reference=True), "no reference state"),
        (lambda: upea.estimate_energy(heisenberg(2), "01", reference=True, steps=2), "leave out"),
        (
            lambda: upea.estimate_energy(heisenberg(2), "01", reference=True, bits=3),
            "needs a ladder",
        ),
        (lambda: upea.estimate_gap("Z", "0", QuantumCircuit(1)), "the same"),
        (lambda: upea.estimate_gap("Z", "0", "1", verify=False), "verify"),
        (lambda: upea.estimate_gap("Z", "0", "1", backend="exact", twirl=True), "no circuit"),
        (lambda: upea.estimate_energy("ZZ", "01", reference=True, backend="exact"), "use aer"),
        (lambda: upea.Experiment(spin_gap(4), shortcut=True).plan.bound(), "shortcut=False"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(upea.InputError, match=cause):
        call()


def test_a_gaps_echo_is_fitted_only_where_each_state_has_a_second_level():
    def signal_of(state, other):
        found = upea.estimate_gap(np.diag([0, 1, 2, 3.1]), state, other, depth=32, seed=1)
        return found._fit.signal

    # The echo lies at 2.1, beside the gap of 2.
    signal = signal_of({"00": 2, "01": 1}, {"10": 2, "11": 1})
    assert signal.has_echoes and len(signal.levels) == 3
    nudged = [signal.with_parameters(signal.parameters + 1e-7 * x) for x in np.eye(30)]
    slopes = [(each.terms.contrasts - signal.terms.contrasts) / 1e-7 for each in nudged]
    assert np.allclose(signal.slopes(np.ones(30, bool)), slopes, atol=1e-2)
    assert not signal_of("00", {"01": 1, "10": 1.5, "11": 1}).has_echoes


@pytest.mark.long
def test_a_pair_that_few_shots_cannot_resolve_gets_a_warning():
    terms = [(2 * x, [i, i + 1], 4 if x == "Z" else 1) for i in range(5) for x in "XYZ"]
    problem = upea.EnergyProblem(SparsePauliOp.from_sparse_list(terms, 6), "010101", reference=True)
    for seed in range(2):
        found = upea.analyze(upea.Experiment(problem, **DEVICE | {"seed": seed}).run())
        # The fit finds the mean of the two, 0.36 from either.
        assert np.abs(found.value - np.array([-21.31, -22.03])).min() < 1.5 * np.ptp(found.interval)
        assert any("blend" in text or "resolve" in text for text in found.warnings)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("backend", ["aer", "fake_fez"])
def test_a_run_in_which_no_shot_passes_knows_nothing(backend):
    problem = upea.GapProblem("ZZ + 3 XI + IZ", "00", "11")
    record = upea.Experiment(problem, backend=backend, shots=2, seed=1).run()
    failed = replace(record.counts, passed=0 * record.counts.passed)
    estimate = upea.analyze(replace(record, counts=failed))
    assert np.ptp(estimate.interval) >= abs(record.quantity.scale) * 0.9


def test_a_precision_without_noise_takes_shots_and_not_endless_steps():
    problem = upea.GapProblem(heisenberg(4), singlets(4), singlets(4, triplet=True))
    experiment = upea.Experiment(problem, precision=1e-3, seed=1)
    assert experiment.plan.settings.steps.max() < 250
    assert experiment.preview().expected_stderr <= 1e-3


@settings(max_examples=4)
@given(SEEDS)
def test_a_gaps_shortcut_has_the_circuits_own_chances(seed):
    """One gate is the whole step, so the circuit is exact. The two states mix."""
    rng = np.random.default_rng(seed)
    operator = SparsePauliOp(["XX", "YZ", "ZX", "ZZ"], rng.normal(size=4))
    problem = upea.GapProblem(operator, "00", str(rng.choice(["01", "10", "11"])))
    real, short = (
        upea.Experiment(problem, depth=20, shots=8, shortcut=x, seed=1).plan for x in (False, True)
    )
    for row, chances in enumerate(short.evolution.chances(real.settings)):
        state = Statevector(real.bound(row).remove_final_measurements(inplace=False))
        np.testing.assert_allclose(chances, state.probabilities()[:2], atol=1e-6)


def test_a_whole_molecules_gap_takes_the_shortcut():
    found = upea.estimate_gap(CIRCUITS / "lih.fcidump", "0" * 8 + "1111", "0" * 7 + "10111", seed=1)
    assert_near(found, 0.115655, stderr_below=3e-4)
    assert "12-qubit system alone" in found.record.runs[0].simulated


@quick_and_long(runs=(6, 20))
def test_faint_levels_do_not_spoil_a_noiseless_gaps_fit(runs):
    problem = spin_gap(6)
    records = [upea.Experiment(problem, backend="exact", seed=seed).run() for seed in range(runs)]
    found, truth = list(map(upea.analyze, records)), problem.true_value()
    assert_covers([holds(each, truth) for each in found], 0.93)
    assert not any(holds(each, truth + 5e-3) for each in found)
    assert sum(warns_of(each, WarningText.BAD_FIT) for each in found) < 2


@pytest.mark.long
def test_levels_too_dense_to_part_are_allowed_for_and_sparse_ones_are_not():
    """The outcomes are drawn from the levels of 16 sites, which take minutes to simulate."""
    problem = upea.EnergyProblem(heisenberg(4), singlets(4), reference=True)
    record = upea.Experiment(problem, shots=2**14, depth=24, **DEVICE).run()
    # The moments of these 4 sites would contradict those levels.
    record = replace(record, runs=(record.runs[0].model_copy(update={"companion": None}),))
    rows, rng = record.settings, np.random.default_rng(1)
    places = np.array([0, 0.93, 1.85, 2.7, 3.5, 4.1, 4.9]) * upea.analyze(record)._fit.resolution
    weights = [0.5, 0.12, 0.12, 0.09, 0.07, 0.06, 0.04]

    def estimate(spacing):
        signal = np.exp(-2j * np.pi * np.outer(rows.power, spacing * places)) @ weights
        fringe = 0.7 * (signal * np.exp(2j * np.pi * rows.offset)).real
        chances = np.column_stack([0.8 + fringe, 0.8 - fringe, 0 * fringe + 0.4]) / 2
        drawn = rng.multinomial(rows.shots, chances)
        setting, kind = np.indices(drawn.shape).reshape(2, -1)
        counts = Counts.tally(setting, kind % 2, drawn.ravel(), 1 - kind // 2)
        return upea.analyze(replace(record, counts=counts))

    dense, sparse = ([estimate(spacing) for _ in range(4)] for spacing in (1, 3))
    assert_covers([holds(each, record.quantity.shift) for each in dense], 0.95)
    assert sum(any("blend" in text for text in each.warnings) for each in dense) > 2
    assert not any(warns_of(each, WarningText.UNRESOLVED_NEIGHBOUR) for each in sparse)
