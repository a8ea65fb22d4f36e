"""The predicted error, and the choices that rest on it."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

import upea
from tests.support import CIRCUITS, FORMULA, SIGMAS, assert_near, circuit_of, phase_gate
from upea.execution.simulators.device import DeviceRunner
from upea.inference.hadamard import data

BELL = upea.PhaseProblem(
    circuit_of(2, ("rxx", 0.4, 0, 1), ("rzz", 0.7, 0, 1)), circuit_of(2, ("h", 0), ("cx", 0, 1))
)
PHASE = -1.1 / (4 * np.pi) % 1
AMPLITUDE = upea.AmplitudeProblem(circuit_of(2, ("ry", 2.2, 0), ("cry", 1.4, 0, 1)), 1)
PROBABILITY = (np.sin(1.1) * np.sin(0.7)) ** 2
DEVICE = {"backend": "realistic_kingston", "seed": 1}


@pytest.mark.long_cases("problem0-options0", "problem1-options1", "problem3-options3")
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (BELL, {"bits": 5}),
        (BELL, {"ladder": True, "depth": 20}),
        (AMPLITUDE, {"bits": 4}),
        (AMPLITUDE, {"ladder": True}),
    ],
)
def test_the_dry_run_predicts_the_error_bar(problem, options):
    experiment = upea.Experiment(problem, **DEVICE, **options)
    ratio = experiment.preview().expected_stderr / upea.analyze(experiment.run()).stderr
    assert 1 / 1.5 < ratio < 1.5


def test_under_noise_a_fraction_is_forecast_a_little_below_its_steepest():
    ideal, faint = (
        upea.Experiment(AMPLITUDE, bits=3, seed=1, **backend).preview().expected_stderr
        for backend in ({}, {"backend": "fake_kingston", "noise_scale": 1e-6})
    )
    assert faint / ideal == pytest.approx(np.sin(3 * np.pi / 8), rel=0.02)


@pytest.mark.long
def test_slow_gates_and_strong_zz_are_foreseen():
    options = {"backend": "realistic_sherbrooke", "ladder": True, "depth": 9, "seed": 1}
    experiment = upea.Experiment(BELL, **options)
    estimate = upea.analyze(experiment.run())
    assert estimate.stderr < 2.2 * experiment.preview().expected_stderr
    assert_near(estimate, PHASE)


@pytest.mark.long
def test_more_bits_are_advised_while_they_help():
    four, six, nine = (upea.Experiment(BELL, bits=n, **DEVICE).preview() for n in (4, 6, 9))
    assert six.expected_stderr < four.expected_stderr < nine.expected_stderr
    assert "ladder=True" in four.advice
    assert not six.warnings
    assert any("would do better than 9" in text for text in nine.warnings)
    assert repr(nine).splitlines()[-1].split(maxsplit=1) == ["warning", nine.warnings[-1]]


@pytest.mark.long
def test_a_count_that_is_too_deep_is_sent_to_the_ladder_and_never_to_one_bit():
    preview = upea.Experiment(upea.CountProblem(FORMULA), bits=5, **DEVICE).preview()
    assert "ladder=True" in preview.warnings[0]
    assert "bits=2" in preview.advice
    one_bit = upea.count(FORMULA, bits=1, shots=512, **DEVICE)
    assert one_bit.interval == (0, 16)


@pytest.mark.long_cases(
    "problem0-0.9124647812994575-0.0015-register", "problem2--1.137306-0.0016-stepped"
)
@pytest.mark.parametrize(
    ("problem", "truth", "precision", "form"),
    [
        (BELL, PHASE, 1.5e-3, "register"),
        (AMPLITUDE, PROBABILITY, 4e-3, "register"),
        (upea.EnergyProblem(CIRCUITS / "h2.txt", "0011"), -1.137306, 1.6e-3, "stepped"),
    ],
)
def test_a_precision_is_reached_with_few_shots_to_spare(problem, truth, precision, form):
    estimate = upea.analyze(upea.Experiment(problem, precision=precision, **DEVICE).run())
    assert estimate.record.protocol.form == form
    assert estimate.stderr < 1.25 * precision
    assert estimate.stderr > precision / 2 or estimate.record.shots <= 384  # a ladder's fewest
    assert abs(estimate.value - truth) < SIGMAS * precision


@pytest.mark.long
def test_the_ladder_steps_in_where_the_register_cannot_reach():
    assert upea.Experiment(BELL, precision=2e-5, **DEVICE).plan.protocol.form == "hadamard"
    with pytest.raises(
        upea.InputError, match=r"out of reach.*smallest possible error is about .* bits"
    ):
        upea.Experiment(BELL, precision=2e-6, ladder=False, **DEVICE)


def test_the_pull_on_a_register_count_sends_a_precision_to_the_ladder():
    problem = upea.CountProblem("(a | b) & c")
    assert upea.Experiment(problem, precision=0.02, **DEVICE).plan.protocol.form == "ladder"
    # Its RMSE was measured as 0.049, of which the shots explain 0.014.
    register = upea.Experiment(problem, bits=2, shots=49152, **DEVICE).preview()
    assert 1 / 1.5 < register.expected_stderr / 0.049 < 1.5


def test_a_register_whose_bias_fills_the_precision_gives_way_to_the_ladder():
    state = QuantumCircuit(2)
    state.ry(1.9, 0)
    state.cry(1.7, 0, 1)
    options = {"backend": "thermal", "noise_scale": 1.02, "precision": 3e-3, "seed": 1}
    chosen, register = (
        upea.Experiment(upea.AmplitudeProblem(state, 1), **options, **form).plan
        for form in ({}, {"ladder": False})
    )
    assert chosen.protocol.form == "ladder"
    assert 10 * chosen.shots.sum() < register.shots.sum()


def test_a_precision_takes_no_register_that_noise_may_void():
    options = {"backend": "realistic_sherbrooke", "precision": 5e-3, "seed": 1}
    estimate = upea.estimate_amplitude([0.6, 0.8], 0, **options)
    assert abs(estimate.value - 0.64) < SIGMAS * 5e-3
    assert estimate.stderr < 2 * 5e-3


@pytest.mark.long
def test_few_shots_of_a_molecule_still_use_the_check():
    problem = upea.EnergyProblem(CIRCUITS / "lih.fcidump", active_space=(2, [1, 5]))
    estimate = upea.analyze(upea.Experiment(problem, precision=1.6e-3, **DEVICE).run())
    assert estimate.record.shots < 1500
    assert data.Tests.of(estimate.record).is_split
    assert abs(estimate.value + 7.87644) < SIGMAS * 1.6e-3


def test_a_trotter_error_counts_against_the_precision():
    with pytest.raises(upea.InputError, match="out of reach"):
        upea.estimate_energy("X + Z", "0", steps=1, precision=1e-4)
    estimate = upea.estimate_energy("X + Z", "0", evolution="trotter", precision=1e-3, seed=1)
    assert 0 < estimate.systematic_error < 1e-3


def test_a_miss_says_how_many_shots_would_do(monkeypatch):
    options = {"precision": 1e-3, "seed": 1, "out": "run.json"}
    # The plan does not allow for a weight as low as this.
    unitary, state = np.diag(np.exp(2j * np.pi * (np.arange(8) + 0.3) / 8)), np.full(8, 8**-0.5)
    assert upea.estimate_phase(unitary, state, precision=1e-3, seed=1).stderr <= 1e-3
    monkeypatch.setattr("upea.experiment._FURTHER_ROUNDS", 0)  # as where shots are paid for
    estimate = upea.estimate_phase(unitary, state, **options)
    assert "shots in all would reach it" in estimate.warnings[-1]
    more = upea.estimate_phase(unitary, state, precision=1e-3, extend="run.json", seed=1)
    assert more.stderr == pytest.approx(1e-3, rel=0.2)
    assert not more.warnings


@pytest.mark.parametrize(
    ("problem", "options", "form"),
    [
        (BELL, DEVICE, "register"),
        (BELL, DEVICE | {"ladder": "auto"}, "hadamard"),
        (BELL, {"ladder": "auto", "bits": 3}, "register"),
        (AMPLITUDE, {"ladder": "auto"}, "ladder"),
        (upea.CountProblem(FORMULA), {"backend": "fake_fez"}, "ladder"),
        (upea.CountProblem(FORMULA), {"backend": "fake_fez", "window": "sine"}, "register"),
    ],
)
def test_the_form_that_is_taken(problem, options, form):
    assert upea.Experiment(problem, **options).plan.protocol.form == form


def test_a_default_that_gave_only_noise_now_counts():
    estimate = upea.count(FORMULA, backend="fake_fez", seed=1)
    assert estimate.nearest_integer == 4
    assert np.ptp(estimate.interval) < 2


def test_a_hopeless_run_is_refused_without_transpiling_it(monkeypatch):
    compile_it, sizes = DeviceRunner.compile, []

    def spy(runner, plan, seed):
        sizes.append(plan.device_gates)
        return compile_it(runner, plan, seed)

    monkeypatch.setattr(DeviceRunner, "compile", spy)
    with pytest.raises(upea.InputError, match=r"only noise.*active_space"):
        upea.estimate_energy(CIRCUITS / "h2o.fcidump", backend="fake_fez")
    problem = upea.EnergyProblem(CIRCUITS / "h2.fcidump", taper=False)
    assert upea.Experiment(problem, bits=6, **DEVICE).preview().cost.two_qubit_gates > 10_000
    assert max(sizes) < 3000


@pytest.mark.long
def test_sweeps_take_a_precision_and_scale_a_noise_model():
    from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx")
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.02, 0.98]]))
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    found = [
        upea.Experiment(problem, backend=model, noise_scale=x, seed=1).preview()
        for x in (0.5, 1, 2.5)
    ]
    assert np.log([x.fidelity for x in found]) / np.log(found[1].fidelity) == pytest.approx(
        [0.5, 1, 2.5], rel=0.02
    )
    few = {"methods": ["upea"], "repeats": 2, "workers": 1}
    table = upea.studies.sweep(
        backends={"mine": model}, noise_scales=[0.5, 1], precision=5e-3, **few
    )
    assert list(table.noise_scale) == [0.5, 1]
    assert table.rmse.max() < SIGMAS * 5e-3


def test_a_noiseless_ladder_takes_a_precision():
    estimate = upea.estimate_phase(phase_gate(0.3), "1", ladder=True, precision=1e-7, seed=1)
    assert_near(estimate, 0.3, stderr_below=1.25e-7)
