from dataclasses import replace

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import upea
from tests.support import (
    FORMULA,
    assert_covers,
    assert_near,
    circuit_of,
    count_table,
    exact_outcomes,
    expected_table,
    fits,
    holds,
    long,
    one_qubit_state,
    phase_gate,
    warns_of,
    write,
)
from upea.inference import circular_distance
from upea.inference.checks import noise as noise_checks
from upea.inference.register import faults
from upea.inference.warning_texts import WarningText
from upea.records.tables import Settings

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")
NAMED = ["depolarizing", "thermal", "readout", "over_rotation", "combined", "fake_kingston"]


def looks_ideal(backend, **options):
    experiment = upea.Experiment(
        PROBLEM, backend=backend, seed=1, shots=200_000, twirl=False, **options
    )
    return fits(count_table(experiment.run()), expected_table(experiment.plan, 0.3))


@pytest.mark.long_cases("combined", "over_rotation")
@pytest.mark.parametrize("backend", NAMED)
def test_noise_lands_and_scales(backend):
    assert not looks_ideal(backend, offsets=4, noise_scale=3)
    assert looks_ideal(backend, offsets=4, noise_scale=0)


@pytest.mark.parametrize("kind", ["depolarizing", "over_rotation"])
@pytest.mark.parametrize("width", ["one_qubit", "two_qubit"])
def test_each_key_of_a_noise_entry_has_an_effect(kind, width):
    write(
        "backends.yaml", f"backends: {{mine: {{kind: aer, noise: {{{kind}: {{{width}: 0.05}}}}}}}}"
    )
    assert not looks_ideal("mine", offsets=4)


def own_model(gate="cx", qubits=None):
    model = NoiseModel()
    if qubits is None:
        model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), gate)
    else:
        model.add_quantum_error(depolarizing_error(0.02, 2), gate, qubits)
    return model


@pytest.mark.long_cases("cx")
@pytest.mark.parametrize("gate", ["cx", long("cz"), long("ecr"), "cp"])
def test_a_users_model_lands_on_its_own_gates(gate):
    assert not looks_ideal(own_model(gate), offsets=4)
    assert not looks_ideal(AerSimulator(noise_model=own_model(gate)), offsets=4)


def test_a_model_that_misses_the_circuit_is_reported():
    estimate = upea.estimate_phase(phase_gate(0.3), "1", backend=own_model("cx", [8, 9]), seed=1)
    assert any("errors applies to" in text for text in estimate.warnings)


@pytest.mark.long_cases("False-fake_kingston", "auto-fake_kingston")
@pytest.mark.parametrize("backend", NAMED)
@pytest.mark.parametrize("twirl", ["auto", False])
def test_only_coherent_noise_that_is_not_twirled_is_announced(backend, twirl):
    notes = upea.Experiment(PROBLEM, backend=backend, seed=1, twirl=twirl).preview().warnings
    assert any("coherent" in text for text in notes) == (backend == "over_rotation" and not twirl)


def test_the_mirror_cancels_lopsided_readout_exactly():
    flips = np.array([[0.99, 0.01], [0.08, 0.92]])
    confusion = np.kron(np.kron(flips, flips), np.kron(flips, flips))
    plan, harmonics = upea.Experiment(PROBLEM, seed=1).plan, np.arange(1, 16)
    offsets, ones = np.arange(32) / 32, np.ones(32, int)
    sawtooth = (-1.0) ** (harmonics + 1) / (np.pi * harmonics)

    def bias(mirror):
        # An outcome's chance has degree 15 in the offset, so 32 offsets integrate it exactly.
        side = replace(plan, settings=Settings(offsets, mirror * ones, ones, ones))
        chances = np.array([exact_outcomes(side.bound(row)) for row in range(32)]) @ confusion
        errors = np.arange(16) / 16 * (-1) ** mirror - offsets[:, None] - 0.3
        return np.sum(chances * (np.sin(2 * np.pi * errors[..., None] * harmonics) @ sawtooth)) / 32

    assert bias(0) == pytest.approx(-0.0126, abs=5e-5)
    assert abs(bias(0) + bias(1)) < 1e-9


@pytest.mark.parametrize(
    ("backend", "runs"),
    [("realistic_kingston", 8), long("readout", 40), long("realistic_kingston", 40)],
)
def test_noisy_phases_stay_accurate_and_covered(backend, runs):
    phases = np.random.default_rng(3).random(runs)

    def estimates(**options):
        found = [
            upea.estimate_phase(phase_gate(phase), "1", backend=backend, seed=seed, **options)
            for seed, phase in enumerate(phases)
        ]
        return found, np.sqrt(np.mean(circular_distance([x.value for x in found], phases) ** 2))

    found, rmse = estimates()
    assert rmse < 5e-4 * (1 + 2 / np.sqrt(2 * runs))
    assert estimates(method="pea", estimator="mle")[1] > 5 * rmse
    assert_covers(list(map(holds, found, phases)), 0.92)
    assert_covers([len(estimate.components) == 1 for estimate in found], 0.98)
    assert all(min(estimate.visibilities) < 0.99 for estimate in found)


def test_noisy_plain_pea_warns_and_widens():
    estimate = upea.estimate_phase(phase_gate(0.26), "1", backend="readout", method="pea", seed=1)
    assert warns_of(estimate, WarningText.NO_OFFSETS)
    assert holds(estimate, 0.26)


def test_amplitudes_and_counts_on_a_device():
    options = {"backend": "fake_kingston", "seed": 1}
    assert_near(upea.estimate_amplitude(one_qubit_state(0.2), 0, **options), 0.2, stderr_below=5e-3)
    assert_near(upea.count("a & b", **options), 1, stderr_below=0.1)


@pytest.mark.long
def test_a_damaged_counts_pull_towards_half_is_in_its_interval(monkeypatch):
    record = upea.count(
        "a & b & c", bits=5, backend="depolarizing", noise_scale=0.3, seed=1, shots=32768
    ).record
    assert holds(upea.analyze(record), 1)
    assert upea.analyze(record).interval[1] < 1.5
    monkeypatch.setattr(faults, "_GROVER_BIAS_BINS", 0)
    monkeypatch.setattr(noise_checks, "_SHIFT_PER_MISFIT", 0)
    assert not holds(upea.analyze(record), 1)


def test_errors_in_the_system_widen_a_phases_interval(monkeypatch):
    unitary = circuit_of(2, ("t", 0), ("cp", 1.0, 0, 1), ("swap", 0, 1), ("s", 1))
    options = {"backend": "combined", "bits": 3, "shots": 2**16, "seed": 1, "verify": False}
    wide = upea.estimate_phase(unitary, "11", **options)
    assert holds(wide, 3 / 8 + 1 / (2 * np.pi))
    monkeypatch.setattr(faults, "_BIAS_BINS", 0)
    narrow = upea.analyze(wide.record)
    assert (narrow.stderr, narrow.systematic_error) == (wide.stderr, 0)
    assert np.ptp(wide.interval) - np.ptp(narrow.interval) == pytest.approx(
        2 * wide.systematic_error
    )
    assert wide.systematic_error > 0


def test_a_count_too_deep_warns_before_and_after():
    with pytest.warns(upea.UpeaWarning, match=r"too deep.*ladder=True.* would do better"):
        estimate = upea.count(FORMULA, backend="fake_fez", bits=4, seed=1, shots=256)
    assert warns_of(estimate, WarningText.ONLY_NOISE) or warns_of(
        estimate, WarningText.MOST_SHOTS_CORRUPTED
    )
    assert estimate.interval == (0, 16)


def test_readout_errors_of_a_users_model():
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.08, 0.92]]))
    estimate = upea.estimate_phase(phase_gate(0.3), "1", backend=model, seed=1)
    assert_near(estimate, 0.3, stderr_below=1e-3)
    assert estimate.estimator == "noise-aware mle"
    assert (estimate.systematic_error, estimate.kept_share) == (0, None)
