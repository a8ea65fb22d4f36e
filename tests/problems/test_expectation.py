import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, random_statevector

import upea
from tests.support import CIRCUITS, SIGMAS, assert_covers, assert_near, holds, z_score
from upea.cli import main

LABELS = st.text("IXYZ", min_size=3, max_size=3)


@given(st.dictionaries(LABELS, st.floats(-2, 2), min_size=1, max_size=5), st.integers(0, 999))
def test_the_amplitude_maps_to_the_observables_mean(terms, seed):
    operator, state = SparsePauliOp(list(terms), list(terms.values())), random_statevector(8, seed)
    found = upea.ExpectationProblem(operator, state).true_value()
    assert found == pytest.approx(state.expectation_value(operator).real, abs=1e-7)


def test_a_function_a_list_and_probabilities_agree():
    chances, values = [0.1, 0.2, 0.3, 0.4], [5, -1, 2, 0.5]
    for observable in (
        values,
        np.array(values),
        pd.Series(values),
        lambda bits: values[int(bits, 2)],
    ):
        assert_near(upea.estimate_expectation(observable, probabilities=chances, seed=1), 1.1)
    assert upea.estimate_expectation([3, 3], "+", seed=1).value == 3


def test_it_is_unbiased_and_covers():
    options = {"probabilities": [0.93, 0.07], "calls": 600, "backend": "exact"}
    found = [upea.estimate_expectation([0, 10], seed=seed, **options) for seed in range(60)]
    values = [each.value for each in found]
    assert z_score(values, 0.7) < SIGMAS < z_score(values, 0.7 + np.std(values))
    assert_covers([holds(each, 0.7) for each in found], 0.93)


def test_it_takes_far_fewer_preparations_than_sampling():
    found = upea.estimate_expectation(lambda x: int(x, 2) / 7, "+++", precision=1e-4, seed=1)
    assert found.record.depth and 20 * found.preparations < found.sampling_preparations
    assert "sampling would need" in str(found)


def test_the_depth_falls_to_plain_sampling_as_the_noise_rises():
    problem = upea.ExpectationProblem([0, 1, 2, 4], "++")
    mild, strong = (
        upea.Experiment(problem, backend="depolarizing", noise_scale=x, seed=1).plan.depth
        for x in (0.3, 30)
    )
    assert mild > 4 and strong == 0


def test_the_command_and_a_t_count(capsys):
    assert main(["expect", str(CIRCUITS / "ising.csv"), "--state", "+++", "--shots", "256"]) == 0
    assert "expectation" in capsys.readouterr().out
    problem = upea.PhaseProblem(upea.phase_estimation(1, [[1, 0], [0, -1]]))
    assert upea.Experiment(problem, bits=1, method="pea").preview().t_count is None
    toffoli = upea.CountProblem("a & b & c")
    assert upea.Experiment(toffoli, ladder=True, depth=2).preview(t_count=True).t_count % 7 == 0


@pytest.mark.parametrize(
    ("observable", "options", "cause"),
    [
        (lambda bits: float("nan"), {"state": "+"}, "not a finite real"),
        (lambda bits: None, {"state": "+"}, "not a finite real"),
        ([1, 2, 3], {"state": "+"}, "3 values"),
        ([1, 2], {"probabilities": [0.5, 0.6]}, "add up to 1"),
        ([1, 2, 3], {"probabilities": [0.5, 0.25, 0.25]}, "each of 2, 4, 8"),
        ([1, 2], {}, "either a state"),
    ],
)
def test_bad_input_is_named(observable, options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_expectation(observable, **options)


@pytest.mark.long
def test_further_rounds_take_little_more_than_the_precision_needs():
    for seed in range(6):
        values = np.random.default_rng(seed).random(4)
        found = upea.estimate_expectation(values, "++", precision=1e-4 * np.ptp(values), seed=seed)
        assert 0.4e-4 < found.stderr / np.ptp(values) <= 1e-4
        assert found.preparations < values.var() / (1e-4 * np.ptp(values)) ** 2 / 20


def test_terms_that_do_not_commute_take_few_gates():
    problem = upea.ExpectationProblem("XZ + 0.5 XI - YY + 0.2 ZI", "+0")
    assert upea.Experiment(problem, depth=0).preview().cost.two_qubit_gates <= 23
