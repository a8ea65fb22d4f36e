from dataclasses import replace

import numpy as np
import pytest
from qiskit_aer.primitives import SamplerV2

import upea
from benchmarks import devices
from tests.support import (
    SIGMAS,
    assert_covers,
    assert_near,
    circuit_of,
    holds,
    phase_gate,
    warns_of,
)
from upea.inference.warning_texts import WarningText

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")
REALISTIC = {"backend": "realistic_kingston"}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (False, False, None)),
        ({"backend": "readout"}, (False, False, None)),
        ({"backend": "depolarizing"}, (False, False, "state")),
        ({"backend": "over_rotation"}, (True, False, "state")),
        (REALISTIC, (True, True, "state")),
        (REALISTIC | {"method": "pea"}, (False, False, None)),
        (REALISTIC | {"method": "pea", "twirl": True}, (True, False, None)),
        (REALISTIC | devices.OFF, (False, False, None)),
        ({"twirl": True, "verify": True}, (True, False, "state")),
    ],
)
def test_auto_turns_on_what_helps_and_the_result_says_so(options, expected):
    estimate = upea.estimate_phase(phase_gate(0.3), "1", bits=2, shots=100, seed=1, **options)
    (run,) = estimate.record.runs
    assert (run.twirl, run.decouple, run.verify) == expected
    assert [name in str(estimate) for name in ("twirl", "decouple", "verify")] == [
        *map(bool, expected)
    ]
    assert (estimate.kept_share is None) == (run.verify is None)


@pytest.mark.parametrize(
    ("backend", "option"),
    [("aer", "decouple"), ("thermal", "decouple"), ("exact", "twirl"), ("exact", "verify")],
)
def test_an_option_that_cannot_apply_is_an_error(backend, option):
    with pytest.raises(upea.InputError, match=option):
        upea.estimate_phase(phase_gate(0.3), "1", backend=backend, **{option: True})


def test_the_defaults_remove_the_bias_of_coherent_errors():
    def runs(options):
        options = options | {"shots": 16_384}
        found = [devices.trial(np.random.default_rng(n), devices.bell, options) for n in range(6)]
        return np.array(found).T

    errors, hits, _, widths = runs({})
    assert_covers(hits, 0.92)
    assert np.abs(errors).max() < SIGMAS * 6e-4
    assert widths.max() < 3 * 6e-4
    assert np.abs(runs(devices.OFF)[0]).max() > SIGMAS * 6e-4


def test_a_state_that_is_no_eigenstate_falls_back_to_all_shots():
    matrix = np.diag(np.exp(2j * np.pi * np.array([0.2, 0.55])))
    estimate = upea.estimate_phase(matrix, np.sqrt([0.7, 0.3]), seed=1, **REALISTIC)
    assert "all shots" in str(estimate)
    assert estimate.kept_share < 0.7**2 + 0.3**2 + SIGMAS / 2 / 64
    for level, phase, weight in zip(estimate.components, (0.2, 0.55), (0.7, 0.3), strict=True):
        assert_near(level, phase)
        assert level.weight == pytest.approx(weight, abs=0.05)


def test_the_work_qubits_of_a_count_are_verified():
    oracle = circuit_of(3, ("ccx", 0, 1, 2))
    estimate = upea.count(oracle, flag_qubit=2, bits=3, backend="combined", seed=1)
    assert estimate.record.runs[0].verify == "work"
    assert 0.5 < estimate.kept_share < 1
    assert_near(estimate, 1, stderr_below=0.1)


@pytest.mark.parametrize("whole", [False, True])
def test_a_program_that_binds_the_values_itself_works_with_either_counts(whole):
    experiment = upea.Experiment(PROBLEM, seed=1, **REALISTIC)
    plan = experiment.plan
    result = SamplerV2(seed=1).run([(plan.circuit, plan.values)], shots=8).result()[0]
    bits = result.join_data() if whole else result.data.outcome
    estimate = upea.analyze(experiment.record_from([bits.get_counts(n) for n in range(512)]))
    assert estimate.kept_share == (1 if whole else None)
    assert_near(estimate, 0.3)


def turned_record(qubit, angle):
    experiment = upea.Experiment(PROBLEM, seed=1, backend="readout")
    names = [parameter.name for parameter in experiment.plan.circuit.parameters]
    values = experiment.plan.values + angle * (np.array(names) == f"offset_{qubit}")
    result = SamplerV2(seed=1).run([(experiment.plan.circuit, values)], shots=32).result()[0]
    return experiment.record_from([result.data.outcome.get_counts(n) for n in range(len(values))])


@pytest.mark.long_cases("2-2.0")
@pytest.mark.parametrize(
    ("qubit", "angle"), [(1, np.pi), (2, np.pi), (3, np.pi), (2, 2.0), (0, 1.2)]
)
def test_a_turned_counting_qubit_gives_a_warning_and_a_wide_interval(qubit, angle):
    estimate = upea.analyze(turned_record(qubit, angle))
    assert warns_of(estimate, WarningText.ROTATED_QUBIT)
    assert holds(estimate, 0.3)
    assert not upea.analyze(turned_record(qubit, 0)).warnings


def test_a_long_wait_without_decoupling_spans_the_aliases():
    problem = upea.EnergyProblem(devices.H2, "01", taper=False)
    options = {"bits": 4, "shots": 256, "seed": 1, **REALISTIC, **devices.OFF}
    estimate = upea.analyze(upea.Experiment(problem, **options).run())
    assert any("without a pulse" in text for text in estimate.warnings)
    assert holds(estimate, -1.857275)
    assert "coherent errors are not in the interval" in str(estimate)


def test_the_scatter_between_frames_is_in_the_standard_error():
    record = upea.Experiment(PROBLEM, seed=1, backend="readout", shots=2**16).run()
    shifts = np.random.default_rng(0).normal(0, 2e-3, 8)[record.settings.replicate]
    scattered = replace(record.settings, offset=(record.settings.offset + shifts) % 1)
    stderr = upea.analyze(replace(record, settings=scattered)).stderr
    assert stderr > shifts.std() / np.sqrt(8) > 2 * upea.analyze(record).stderr
