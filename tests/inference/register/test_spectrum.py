"""States with many levels."""

import warnings

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import upea
from benchmarks.systems import heisenberg, multiplication, random_hamiltonian
from tests.support import SIGMAS, assert_covers, assert_near
from upea.inference.circle import circular_distance
from upea.inference.paper.distributions import outcome_probabilities

ISING = SparsePauliOp.from_sparse_list(
    [*(("ZZ", [n, n + 1], -1) for n in range(7)), *(("X", [n], -2) for n in range(8))], 8
)


def of_levels(phases, weights=None, **options):
    size = max(2, 1 << (len(phases) - 1).bit_length())
    weights = np.ones(len(phases)) if weights is None else np.array(weights)
    unitary = np.diag(np.exp(2j * np.pi * np.resize(phases, size)))
    state = np.sqrt(np.pad(weights / weights.sum(), (0, size - len(phases))))
    return upea.estimate_phase(
        unitary, state, **{"backend": "exact", "bits": 8, "seed": 1} | options
    )


def assert_even_levels(estimate, phases, shots=4096):
    assert len(estimate.components) == len(phases)
    for phase in phases:
        level = min(estimate.components, key=lambda x: abs(circular_distance(x.value, phase)))
        assert abs(circular_distance(level.value, phase)) < SIGMAS * level.stderr < 0.02
        assert abs(level.weight - 1 / len(phases)) < SIGMAS / np.sqrt(len(phases) * shots)
        assert not level.blended
    assert estimate.unresolved_weight < 0.01
    assert not estimate.warnings and "nois" not in str(estimate)


@pytest.mark.parametrize(("modulus", "order"), [(11, 10), (35, 12), (55, 20)])
def test_order_finding(modulus, order):
    state = f"{1:0{modulus.bit_length()}b}"
    estimate = upea.estimate_phase(multiplication(2, modulus), state, bits=8, seed=1)
    assert_even_levels(estimate, np.arange(order) / order)


@pytest.mark.long_cases("sine")
@pytest.mark.parametrize("window", ["uniform", "sine"])
def test_a_hundred_levels(window):
    phases = (np.arange(100) + np.random.default_rng(1).random(100) / 2) / 100
    assert_even_levels(of_levels(phases, bits=10, window=window, shots=8192), phases, 8192)


def test_clean_counts_of_two_levels_are_not_called_noise():
    counts = dict(enumerate([49, 200, 230, 34, 23, 34, 230, 200]))
    assert_even_levels(upea.analyze(counts, bits=3), [0.19, 0.81], 1000)


def test_clean_counts_of_six_levels():
    chances = outcome_probabilities(np.arange(6) / 6, 8).mean(axis=0)
    counts = np.random.default_rng(1).multinomial(4096, chances)
    assert_even_levels(upea.analyze(dict(enumerate(counts.tolist())), bits=8), np.arange(6) / 6)


@pytest.mark.long
def test_many_levels_under_noise():
    estimate = upea.estimate_phase(multiplication(2, 11), "0001", bits=6, backend="readout", seed=1)
    assert sorted(round(10 * level.value) % 10 for level in estimate.components) == list(range(10))
    assert estimate.visibilities is not None


@pytest.mark.long_cases("hamiltonian1-00000000--16.885")
@pytest.mark.parametrize(
    ("hamiltonian", "state", "truth"),
    [(heisenberg(8), "01100110", -13.4997), (ISING, "0" * 8, -16.885)],
)
def test_a_faint_ground_level_is_the_lowest(hamiltonian, state, truth):
    estimate = upea.estimate_energy(hamiltonian, state, bits=8, seed=1)
    assert_near(estimate.lowest, truth, stderr_below=0.1)
    assert estimate.visibilities is None and "nois" not in str(estimate)
    total = sum(level.weight for level in estimate.components) + estimate.unresolved_weight
    assert total == pytest.approx(1)


@pytest.mark.long
def test_lowest_warns_of_a_level_too_faint_to_list():
    def outcome(seed, faint):
        state, options = np.sqrt([1 - faint, faint]), {"bits": 8, "backend": "exact", "seed": seed}
        estimate = upea.estimate_energy({"Z": 1}, state, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return estimate.lowest.value < 0, bool(caught)

    listed, warned = np.array([outcome(seed, 7e-4) for seed in range(60)]).T
    assert not np.any(listed & warned) and warned.sum() >= 4
    assert sum(outcome(seed, 0)[1] for seed in range(60)) <= 3


def test_close_levels_are_marked_as_a_blend():
    estimate = of_levels([0.1, 0.1 + 0.3 / 256, 0.3, 0.5, 0.7])
    assert all(level.blended == (abs(level.value - 0.1) < 0.01) for level in estimate.components)
    blend = next(level for level in estimate.components if level.blended)
    assert blend.interval[0] < 0.1 + 0.01 / 256 and blend.interval[1] > 0.1 + 0.29 / 256
    assert "blend" in str(estimate)


@pytest.mark.parametrize("heavy", [0, 256])
def test_spread_weight_is_unresolved_and_not_noise(heavy):
    estimate = of_levels([0.3, *np.arange(255) / 255], [heavy, *np.ones(255)], bits=4)
    assert estimate.unresolved_weight == pytest.approx(255 / (255 + heavy), abs=0.05)
    assert estimate.warnings and "nois" not in str(estimate)
    assert (estimate.visibilities, estimate.noise_floor) == (None, 0)


@pytest.mark.long
def test_components_that_are_no_blends_hold_a_true_level():
    hits, shifted = [], []
    for seed in range(3):
        hamiltonian = random_hamiltonian(np.random.default_rng(seed), 6)
        estimate = upea.estimate_energy(hamiltonian, "01+01+", bits=10, backend="exact", seed=seed)
        truths = np.linalg.eigvalsh(hamiltonian.to_matrix())
        for low, high in (level.interval for level in estimate.components if not level.blended):
            hits.append(np.any((low <= truths) & (truths <= high)))
            shifted.append(np.any((low <= truths + 0.05) & (truths + 0.05 <= high)))
    assert len(hits) > 60 and np.mean(shifted) < 0.5
    assert_covers(hits, 0.95)


def test_the_plot_shows_each_level_as_high_as_its_weight():
    estimate = of_levels(np.arange(9) / 9)
    (stems,) = (line for line in estimate.plot().lines if line.get_label().startswith("level,"))
    assert list(stems.get_ydata()) == [level.weight for level in estimate.components]
