import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_algorithms import EstimationProblem

import upea
from tests.support import CIRCUITS, assert_near, circuit_of, one_qubit_state

QUARTER = circuit_of(1, ("ry", np.pi / 3, 0))
PAIR = np.sqrt([0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("backend", ["aer", "exact"])
@pytest.mark.parametrize(
    ("preparation", "qubits", "options", "truth"),
    [
        (circuit_of(1, ("initialize", [0.6, 0.8])), 0, {}, 0.64),
        (one_qubit_state(0.2), 0, {"good": "0"}, 0.8),
        (PAIR, [0], {}, 0.6),
        (PAIR, [0, 1], {}, 0.4),
        (PAIR, [0, 1], {"good": "01"}, 0.2),
        (PAIR, [1, 0], {"good": "01"}, 0.3),
        (PAIR, [0, 1], {"good": lambda bits: bits != "00"}, 0.9),
        (QUARTER, 0, {"scale": 10}, 2.5),
        (QUARTER, 0, {"scale": -4, "shift": 3}, 2),
        (CIRCUITS / "amplitude.qasm", 1, {}, 0.32),
        (EstimationProblem(QUARTER, [0], post_processing=lambda x: 10 * x), None, {}, 2.5),
        (EstimationProblem(QUARTER, 0, is_good_state=lambda bits: bits == "0"), None, {}, 0.75),
    ],
)
def test_known_amplitudes(preparation, qubits, options, truth, backend):
    estimate = upea.estimate_amplitude(preparation, qubits, seed=1, backend=backend, **options)
    assert_near(estimate, truth, stderr_below=0.0015 * max(1, 5 * truth))


@pytest.mark.parametrize(
    ("preparation", "qubits", "options", "cause"),
    [
        (QUARTER, 1, {}, "objective_qubits"),
        (PAIR, [0, 0], {}, "distinct"),
        (PAIR, [0, 1], {"good": "1"}, "2 bits"),
        (QUARTER, 0, {"scale": np.nan}, "finite"),
        (
            EstimationProblem(QUARTER, 0, post_processing=lambda a: np.log(a - 0.5)),
            None,
            {},
            "no finite",
        ),
        (EstimationProblem(QUARTER, 0), 0, {}, "already"),
    ],
)
def test_bad_input_names_its_cause(preparation, qubits, options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_amplitude(preparation, qubits, **options)


@pytest.mark.long_cases("options2-uniform-mle")
@pytest.mark.parametrize(
    ("options", "window", "estimator"),
    [
        ({"shots": 1}, "sine", "moment"),
        ({"shots": 256}, "uniform", "mixture"),
        ({"shots": 3, "chained": True}, "uniform", "mle"),
        ({"shots": 3, "estimator": "mle"}, "uniform", "mle"),
        ({"method": "pea", "estimator": "mode"}, "uniform", "mode"),
    ],
)
def test_the_result_says_what_it_used(options, window, estimator):
    estimate = upea.estimate_amplitude(QUARTER, 0, seed=1, **options)
    assert estimate.record.protocol.window == window
    assert estimator in estimate.estimator
    assert 0 <= estimate.uncorrected <= 1


def test_the_papers_single_run_correction():
    options = {"shots": 1, "window": "uniform", "seed": 3}
    corrected = upea.estimate_amplitude(QUARTER, 0, **options)
    plain = upea.estimate_amplitude(QUARTER, 0, correction=False, **options)
    assert plain.value == corrected.uncorrected
    assert corrected.value == pytest.approx((plain.value - 1 / 32) / (1 - 1 / 16))


def own_grover(sign_phase, power_phase=None):
    angle = 2 * np.arcsin(np.sqrt(0.3))

    class Rotation(QuantumCircuit):
        def power(self, power, matrix_power=False):
            return circuit_of(1, ("ry", 2 * angle * power, 0), global_phase=power_phase)

    operator = (QuantumCircuit if power_phase is None else Rotation)(1, global_phase=sign_phase)
    operator.ry(2 * angle, 0)
    return EstimationProblem(circuit_of(1, ("ry", angle, 0)), 0, grover_operator=operator)


@pytest.mark.parametrize("sign_phase", [0, np.pi, 0.7])
@pytest.mark.parametrize("power_phase", [None, 0, np.pi])
@pytest.mark.parametrize("backend", ["aer", "exact"])
def test_an_own_grover_operator_of_either_sign(sign_phase, power_phase, backend):
    estimate = upea.estimate_amplitude(own_grover(sign_phase, power_phase), seed=1, backend=backend)
    assert_near(estimate, 0.3)
    assert not estimate.warnings
    if backend == "aer":
        assert (estimate.record.runs[0].powers == "supplied") == (power_phase is not None)


def test_a_grover_operator_of_another_problem_warns():
    problem = EstimationProblem(QUARTER, 0, grover_operator=circuit_of(1, ("ry", 0.4, 0)))
    assert "1 - a" in upea.estimate_amplitude(problem, seed=1).warnings[0]


@pytest.mark.parametrize(
    "function", [np.sqrt, np.log, lambda a: 1 / a, lambda a: (a - 0.25) ** 2, lambda a: max(a, 0.1)]
)
def test_a_map_that_is_not_affine_maps_the_interval_and_says_so(function):
    plain = upea.estimate_amplitude(QUARTER, 0, seed=1)
    problem = EstimationProblem(QUARTER, 0, post_processing=function)
    estimate = upea.estimate_amplitude(problem, seed=1, scale=2, out="run.json")
    reached = [2 * function(a) for a in np.linspace(*plain.interval, 999)]
    assert estimate.value == pytest.approx(2 * function(plain.value), abs=1e-7)
    assert estimate.interval == pytest.approx((min(reached), max(reached)), abs=1e-6)
    assert "not exactly unbiased" in estimate.warnings[0]
    assert upea.analyze("run.json").interval == estimate.interval
    assert estimate.plot().lines
