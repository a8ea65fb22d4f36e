"""Where a simple model once passed for the truth, the interval holds the truth."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp

import upea
from tests.support import ROOT, SIGMAS, assert_covers, phase_gate, quick_and_long, write
from upea.inference.circle import circular_distance

MORE = ROOT / "benchmarks" / "backends.yaml"


def holds(estimate, truths):
    gaps = np.subtract(truths, np.mean(estimate.interval))
    gaps = circular_distance(gaps) if estimate.kind == "phase" else gaps
    return np.abs(gaps).min() <= np.ptp(estimate.interval) / 2


def assert_honest(estimates, truths, *, width_below):
    """The intervals cover as stated, whatever they warn of, and not by spanning everything."""
    assert_covers([holds(each, truths) for each in estimates], 0.95)
    assert np.median([np.ptp(each.interval) for each in estimates]) < width_below


@pytest.mark.long_cases("31")
@pytest.mark.parametrize("shots", [20, 31])
def test_six_levels_in_few_shots(shots):
    doubling = np.eye(32)[:, [2 * x % 21 if x < 21 else x for x in range(32)]]
    options = {"bits": 11, "shots": shots, "backend": "exact"}
    runs = [upea.estimate_phase(doubling, "00001", seed=seed, **options) for seed in range(30)]
    assert_honest(runs, np.arange(6) / 6, width_below=2 / 2**11)


def test_two_levels_in_few_shots():
    runs = [
        upea.estimate_energy("X + Z", "0", shots=20, backend="exact", seed=n) for n in range(60)
    ]
    assert_honest(runs, [-(2**0.5), 2**0.5], width_below=0.16)  # two bins


@pytest.mark.long_cases("size1")
@pytest.mark.parametrize("size", [{"bits": 3}, {"ladder": True, "depth": 3}])
def test_a_blend_in_a_mixed_state_under_noise(size):
    """Two near levels pass for one between them. An eigenstate gets no such warning."""
    unitary = np.diag(np.exp(2j * np.pi * np.array([0.09, 0.11, 0.45, 0.8])))
    options = {"backend": "combined", "shots": 16384, "seed": 0, **size}
    mixed = upea.estimate_phase(unitary, np.sqrt([0.4, 0.4, 0.2, 0]), **options)
    assert abs(abs(mixed.value - 0.1) - 0.01) > SIGMAS * mixed.stderr  # the fit alone misses
    assert any("blend of two levels" in text for text in mixed.warnings)
    assert not upea.estimate_phase(unitary, [1, 0, 0, 0], **options).warnings


def test_a_deep_ladder_leaves_too_little_room_for_a_blend_to_warn_of_one():
    unitary = np.diag(np.exp(2j * np.pi * np.array([0.09, 0.11, 0.45, 0.8])))
    options = {"backend": "combined", "ladder": True, "depth": 200, "seed": 0}
    estimate = upea.estimate_phase(unitary, np.sqrt([0.85, 0, 0.15, 0]), **options)
    assert abs(estimate.value - 0.09) < SIGMAS * estimate.stderr
    assert not estimate.warnings


@quick_and_long(runs=(4, 24))
def test_a_level_within_a_bin_under_noise(runs):
    terms = [("ZZ", [i, i + 1], -1) for i in range(5)] + [("X", [i], -2) for i in range(6)]
    problem, ground = upea.EnergyProblem(SparsePauliOp.from_sparse_list(terms, 6), "+" * 6), -12.631
    options = {"bits": 2, "shots": 16384, "backend": "realistic_kingston"}
    found = [upea.analyze(upea.Experiment(problem, seed=n, **options).run()) for n in range(runs)]
    one_bin = found[0].record.quantity.value_per_turn / 4
    assert_honest(found, [ground], width_below=one_bin)
    # The control: the fit's own error bar misses, so the allowance for the neighbour is needed.
    errors = [
        abs(each.value - ground) / each._fit.levels[0].stderr / (4 * one_bin) for each in found
    ]
    assert np.median(errors) > SIGMAS


def test_a_level_that_a_shallow_ladder_cannot_resolve():
    options = {"ladder": True, "depth": 2, "shots": 8192, "backend": "realistic_kingston"}
    estimate = upea.estimate_energy("Z + 0.5*X", "1", energy_range=(-20, 20), seed=1, **options)
    assert holds(estimate, [-(1.25**0.5)])
    assert estimate.systematic_error > 0.03  # the other level has 5% of the weight, and is 2.2 away


@pytest.mark.parametrize("size", [{"ladder": True, "depth": 2}, {"bits": 2}])
def test_the_check_shows_a_level_that_the_fit_cannot(size):
    unitary = np.diag(np.exp(2j * np.pi * np.array([0.3, 0.42])))
    options = {"backend": "fake_kingston", "shots": 512, "seed": 1, **size}
    mixed, pure = (
        upea.estimate_phase(unitary, np.sqrt([1 - stray, stray]), **options) for stray in (0.35, 0)
    )
    assert holds(mixed, [0.3])
    assert any("passed the check" in each for each in mixed.warnings)
    assert abs(mixed.value - 0.3) > 2 * mixed._fit.levels[0].stderr  # the fit alone misses
    assert not pure.warnings


@pytest.mark.long
def test_an_alias_that_the_interval_leaves_out_is_named():
    options = {"ladder": True, "depth": 12, "backend": "exact"}

    def named(shots):
        runs = [
            upea.estimate_phase(phase_gate(0.3), "1", shots=shots, seed=n, **options)
            for n in range(20)
        ]
        return sum(any("another fringe" in each for each in run.warnings) for run in runs)

    assert named(14) > 0 == named(256)


@quick_and_long(runs=(2, 40))
def test_a_level_that_twirled_zz_splits_in_two(runs):
    unitary = QuantumCircuit(2)
    unitary.ry(2.5, 0)
    unitary.rzz(3.0, 0, 1)
    values, vectors = np.linalg.eig(Operator(unitary).data)
    options = {"backend": "unstated_zz", "backends_file": MORE, "ladder": True, "depth": 16}
    found = [upea.estimate_phase(unitary, vectors[:, 0], seed=n, **options) for n in range(runs)]
    assert_honest(found, [np.angle(values[0]) / (2 * np.pi)], width_below=0.1 / 16)
    assert_covers([not each.warnings for each in found], 0.9)


def test_grover_counts_with_too_few_powers_to_show_noise():
    data = {"powers": [0, 1], "shots": 2048, "good": [614, 1920]}
    assert holds(upea.analyze(data), [0.3])
    assert not holds(upea.analyze(data, noiseless=True), [0.3])


@pytest.mark.long_cases("device: sherbrooke, zz_khz: 60")
@pytest.mark.parametrize(
    "keys", ["device: sherbrooke, zz_khz: 60", "device: kingston, stated_zz: 60"]
)
def test_strong_zz(keys):
    path = write("backends.yaml", f"backends:\n  mine: {{kind: fake, {keys}}}\n")
    unitary, state = QuantumCircuit(2), QuantumCircuit(2)
    unitary.rxx(1.1, 0, 1)
    unitary.rzz(2.3, 0, 1)
    state.h(0)
    state.cx(0, 1)
    options = {"backend": "mine", "backends_file": path, "bits": 3}
    runs = [upea.estimate_phase(unitary, state, seed=seed, **options) for seed in range(8)]
    assert_covers([holds(each, [-3.4 / (4 * np.pi)]) for each in runs], 0.95)
    assert all(each.warnings for each in runs if np.ptp(each.interval) > 0.1)
    assert_covers([np.ptp(each.interval) < 0.1 for each in runs], 0.75)


@pytest.mark.parametrize(
    "key",
    [
        "zz_mean_khz: 300",
        "drift_khz: 600",
        "jitter_khz: 600",
        "leakage: 0.02",
        "readout_crosstalk: 0.3",
    ],
)
def test_each_hidden_error_reaches_the_outcomes(key):
    entries = f"plain: {{kind: fake, device: fez}}, mine: {{kind: fake, device: fez, {key}}}"
    options = {"backends_file": write("backends.yaml", f"backends: {{{entries}}}"), "seed": 1}
    options |= {"method": "pea", "bits": 3, "shots": 8192}

    def exact_share(backend):
        counts = upea.estimate_phase(
            phase_gate(3 / 8), "1", backend=backend, **options
        ).record.counts
        return counts.count[counts.outcome == 3].sum() / 8192

    assert exact_share("mine") < exact_share("plain") - SIGMAS * (0.5 / 8192) ** 0.5
