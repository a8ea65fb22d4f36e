"""Direct sampling of a mean: its circuits, its rank, its analysis and its record."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, Statevector, random_statevector

import upea
from tests.support import (
    SIGMAS,
    assert_covers,
    assert_near,
    circuit_of,
    holds,
    quick_and_long,
    z_score,
)
from upea.errors import InputError

OBSERVABLE = SparsePauliOp(["ZZ", "XI"], [1, 0.5])
STATE = circuit_of(2, ("ry", 0.9, 0), ("cx", 0, 1), ("ry", 0.4, 1))
MEAN = Statevector(STATE).expectation_value(OBSERVABLE).real
PROBLEM = upea.ExpectationProblem(OBSERVABLE, STATE)
# The backend "readout" misreads 1% of the zeros and 8% of the ones, and has no other noise.
SAMPLED = {"backend": "readout", "depth": 0}


def record_of(experiment, rng, misread=(0.0, 0.0)):
    """Run a plan's own circuits on state vectors, with these chances of misreading 0 and 1."""
    plan, counts = experiment.plan, []
    bits = plan.protocol.bits
    channel = np.array([[1 - misread[0], misread[1]], [misread[0], 1 - misread[1]]])
    matrix = np.ones((1, 1))
    for _ in range(bits):
        matrix = np.kron(matrix, channel)
    known = {}
    for row, shots in enumerate(plan.shots):
        key = plan.settings.steps[row], plan.settings.offset[row]
        if key not in known:
            circuit = plan.bound(row).remove_final_measurements(inplace=False)
            known[key] = Statevector(circuit).probabilities(plan.evolution.measured_qubits)
        drawn = rng.multinomial(shots, (matrix @ known[key]) * (1 - 1e-12))
        counts.append({f"{value:0{bits}b}": int(n) for value, n in enumerate(drawn) if n})
    return experiment.record_from(counts)


@settings(max_examples=3)
@given(
    st.dictionaries(st.text("IXYZ", min_size=2, max_size=2), st.floats(0.1, 2), max_size=4),
    st.integers(0, 999),
)
def test_the_circuits_measure_any_pauli_sum_through_a_lopsided_readout(terms, seed):
    operator = SparsePauliOp([*terms, "YI"], [*terms.values(), 0.7]) + SparsePauliOp("XZ")
    state = random_statevector(4, seed)
    experiment = upea.Experiment(
        upea.ExpectationProblem(operator, state), shots=2**22, seed=seed, **SAMPLED
    )
    assert experiment.plan.form.name == "sampling"
    found = upea.analyze(record_of(experiment, np.random.default_rng(seed), (0.02, 0.1)))
    assert abs(found.value - state.expectation_value(operator).real) < SIGMAS * found.stderr < 0.04


@quick_and_long(runs=(12, 200))
def test_a_function_is_unbiased_and_covered_where_the_plain_mean_is_not(runs):
    chances, values = np.array([0.05, 0.1, 0.15, 0.7]), np.array([0, 0, 1, 3])
    problem, truth = upea.ExpectationProblem(values, probabilities=chances), chances @ values
    experiment = upea.Experiment(problem, seed=1, **SAMPLED)
    records = [record_of(experiment, np.random.default_rng(n), (0.01, 0.08)) for n in range(runs)]
    found = list(map(upea.analyze, records))
    assert z_score([each.value for each in found], truth) < SIGMAS
    assert_covers([holds(each, truth) for each in found], 0.95)
    assert np.median([each.stderr for each in found]) < 0.035

    def plain_mean(record):
        counts = record.counts.take(record.settings.steps[record.counts.setting] > 0)
        flips = (4 * record.settings.offset[counts.setting]).astype(int)
        return np.average(values[counts.outcome ^ flips], weights=counts.count)

    assert z_score(list(map(plain_mean, records)), truth) > SIGMAS


def test_an_outcome_too_rare_to_be_seen_is_still_covered():
    problem = upea.ExpectationProblem([0, 1000], probabilities=[0.999, 0.001])
    experiment = upea.Experiment(problem, shots=256, seed=1, **SAMPLED)
    found = [upea.analyze(record_of(experiment, np.random.default_rng(n))) for n in range(6)]
    assert any(abs(each.value) < 1e-9 for each in found)
    assert all(holds(each, 1.0) and each.stderr > 0 for each in found)


def test_the_default_needs_about_the_preparations_of_ideal_sampling():
    experiment = upea.Experiment(PROBLEM, backend="realistic_fez", seed=1)
    found = upea.analyze(experiment.run())
    assert_near(found, MEAN)
    vector = Statevector(STATE)
    deviations = [
        abs(term.coeffs[0]) * np.sqrt(1 - vector.expectation_value(term.paulis[0]).real ** 2)
        for term in OBSERVABLE
    ]
    assert found.preparations < 1.5 * (sum(deviations) / found.stderr) ** 2
    assert "direct sampling" in str(found) and not found.warnings
    assert experiment._drafter.predict(experiment.plan).error == pytest.approx(found.stderr, 0.3)


@pytest.mark.long
def test_the_advice_names_a_ladder_that_does_better_with_the_same_shots():
    options = {"backend": "realistic_fez", "seed": 1}
    assert "ladder=True with depth=" in upea.Experiment(PROBLEM, **options).preview().advice
    assert upea.Experiment(PROBLEM, ladder=True, **options).plan.depth > 0


@pytest.mark.long
@pytest.mark.parametrize("copies", [1, 2])
def test_the_readout_is_calibrated_on_the_qubits_that_routing_ends_on(copies):
    state = circuit_of(4, ("h", 0), ("cx", 0, 1), ("cx", 0, 2), ("cx", 0, 3), ("cx", 1, 3))
    problem = upea.ExpectationProblem("ZIZZ + 0.5 XXII + IZIZ", state)
    experiment = upea.Experiment(problem, backend="fake_kingston", depth=0, copies=copies, seed=1)
    calibration, sampling = (
        {item.clbits: item.qubits for item in program.circuit.data if item.name == "measure"}
        for program in experiment._compiled.programs
    )
    assert calibration == sampling
    assert_near(upea.analyze(experiment.run()), problem.true_value(), stderr_below=0.05)


def test_a_record_is_saved_extended_and_drawn():
    first = upea.estimate_expectation(OBSERVABLE, STATE, shots=64, seed=1, out="a.json", **SAMPLED)
    assert upea.Record.load("a.json") == first.record
    more = upea.estimate_expectation(OBSERVABLE, STATE, extend="a.json", shots=1024, seed=1)
    assert more.record.shots == 1088 and more.stderr < first.stderr / 2
    assert_near(more, MEAN, stderr_below=0.08)
    assert more.plot() is not None
    with pytest.raises(InputError, match="direct sampling"):
        upea.estimate_expectation(OBSERVABLE, STATE, extend="a.json", depth=3)
    with pytest.raises(InputError, match="another problem"):
        upea.estimate_expectation("ZZ + 0.6 XI", STATE, extend="a.json")

    content = first.record.to_dict()
    content["protocol"]["groups"].pop()
    with pytest.raises(InputError, match="every group"):
        upea.analyze(upea.Record.from_dict(content))


def test_a_saved_ladder_is_never_extended_by_sampling():
    upea.estimate_expectation(OBSERVABLE, STATE, backend="exact", shots=64, seed=1, out="a.json")
    assert upea.Experiment(PROBLEM, extend="a.json", seed=1, **SAMPLED).plan.form.name == "ladder"


@pytest.mark.long
@pytest.mark.parametrize("noise_scale", [1, 5, 30])
@pytest.mark.parametrize(
    "problem", [upea.AmplitudeProblem(STATE, 1), upea.CountProblem("a | b & c")]
)
def test_a_free_choice_never_expects_more_error_than_sampling(problem, noise_scale):
    def forecast(**options):
        device = {"backend": "depolarizing", "noise_scale": noise_scale, "seed": 1}
        return upea.Experiment(problem, **device, **options)._chosen.forecast.error

    assert forecast(ladder="auto") <= 1.02 * forecast(ladder=True, depth=0)
