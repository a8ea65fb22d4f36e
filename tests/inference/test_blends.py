"""A dense spectrum must not pass for one narrow level, and `lowest` must not hide weight below."""

import warnings
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import upea
from benchmarks.lattices import along_x, heisenberg, one_flip, singlets
from benchmarks.truth.problems import levels_in
from tests.support import assert_covers, holds, quick_and_long, warns_of
from upea.inference import checks
from upea.inference.checks import blends
from upea.inference.warning_texts import WarningText

KINGSTON = {"backend": "realistic_kingston", "shots": 8192}


def estimates(problem, runs, **options):
    records = (upea.Experiment(problem, seed=seed, **options).run() for seed in range(runs))
    return [upea.analyze(record) for record in records]


def is_blend(estimate):
    return estimate.components[0].blended


def chain(sites, bonds, field=()):
    """Return Σ size·P_i·P_(i + distance) for each (P, distance, size), and Σ size·P_i."""
    terms = [
        (2 * pauli, [site, site + distance], size)
        for pauli, distance, size in bonds
        for site in range(sites - distance)
    ]
    terms += [(pauli, [site], size) for pauli, size in field for site in range(sites)]
    return SparsePauliOp.from_sparse_list(terms, sites)


@cache
def frustrated_gap():
    hamiltonian = chain(8, [(x, 1, 1) for x in "XYZ"] + [(x, 2, 0.3) for x in "XYZ"])
    triplet = QuantumCircuit(8)
    triplet.x(0)
    states = singlets(8), triplet.compose(singlets(8))
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix().real)
    first, second = (levels_in(state, values, vectors) for state in states)
    gap = second.values[second.weights.argmax()] - first.values[first.weights.argmax()]
    return upea.GapProblem(hamiltonian, *states), gap


def impurity():
    one_body = -np.eye(8, k=1) - np.eye(8, k=-1)
    one_body[0, 1] = one_body[1, 0] = -1.1
    one_body[0, 0] = -4.5
    two_body = np.zeros((8,) * 4)
    two_body[0, 0, 0, 0] = 9
    return upea.EnergyProblem({"one_body": one_body, "two_body": two_body, "electrons": 8})


def short_ladder(seed, weights):
    """Run a noisy ladder that resolves 0.17 turns, on a level at 0.1 with a near neighbour."""
    neighbour = 0.1 + np.random.default_rng(seed).uniform(0.02, 0.15)
    unitary = np.diag(np.exp(2j * np.pi * np.array([0.1, neighbour, 0.55, 0.8])))
    options = {"backend": "fake_fez", "shots": 4096, "ladder": True, "depth": 4, "seed": seed}
    return upea.Experiment(upea.PhaseProblem(unitary, np.sqrt(weights)), **options).run()


def with_and_without_the_check(records, monkeypatch):
    found = [upea.analyze(record) for record in records]
    others = [check for check in checks.CHECKS if check is not blends.hidden_neighbours]
    monkeypatch.setattr(checks, "CHECKS", others)
    return found, [upea.analyze(record) for record in records]


@quick_and_long(runs=(1, 8))
def test_lowest_holds_the_ground_level_of_a_long_chain_or_warns(runs):
    problem = upea.EnergyProblem(heisenberg(10), "01" * 5)
    for estimate in estimates(problem, runs, **KINGSTON):
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = estimate.lowest.interval
        assert caught or low <= -17.0321 <= high


@pytest.mark.long
def test_lowest_seldom_warns_where_the_state_is_near_the_ground_level():
    found = estimates(upea.EnergyProblem(heisenberg(6), singlets(6)), 12, **KINGSTON)
    assert_covers([not any("lowest" in text for text in x.warnings) for x in found], 0.9)


@quick_and_long(runs=(2, 12))
def test_a_frustrated_chains_gap_is_a_blend_or_holds_its_heaviest_level(runs):
    problem, gap = frustrated_gap()
    found = estimates(problem, runs, **KINGSTON)
    assert_covers([is_blend(each) or holds(each, gap) for each in found], 0.95)


@quick_and_long(runs=(2, 12))
def test_a_critical_chains_gap_is_a_blend_or_a_true_gap(runs):
    hamiltonian = chain(8, [("Z", 1, -1)], [("X", -1)])
    problem = upea.GapProblem(hamiltonian, along_x(QuantumCircuit(8)), along_x(one_flip(8, [4])))
    found = estimates(problem, runs, backend="exact")
    values = np.linalg.eigvalsh(hamiltonian.to_matrix().real)
    gaps = values - values[0]
    assert_covers([is_blend(x) or any(holds(x, gap) for gap in gaps) for x in found], 0.95)


@pytest.mark.long
def test_an_impuritys_ground_level_is_not_silently_mixed_with_the_next():
    found = estimates(impurity(), 16)
    assert_covers([is_blend(each) or holds(each, -13.05282) for each in found], 0.95)


@quick_and_long(runs=(12, 60))
def test_a_neighbour_that_noise_hides_is_allowed_for_or_warned_of(runs, monkeypatch):
    records = [short_ladder(seed, [0.5, 0.2, 0.3, 0]) for seed in range(runs)]
    found, unchecked = with_and_without_the_check(records, monkeypatch)
    assert_covers([holds(each, 0.1) or bool(each.warnings) for each in found], 0.9)
    assert np.median([np.ptp(each.interval) for each in found]) < 0.15
    assert np.mean([holds(each, 0.1) or bool(each.warnings) for each in unchecked]) < 0.7


@quick_and_long(runs=(8, 60))
def test_an_eigenstate_is_neither_widened_nor_warned_of(runs, monkeypatch):
    records = [short_ladder(seed, [1, 0, 0, 0]) for seed in range(runs)]
    found, unchecked = with_and_without_the_check(records, monkeypatch)
    assert_covers([not each.warnings for each in found], 0.95)
    ratios = [
        np.ptp(x.interval) / np.ptp(y.interval) for x, y in zip(found, unchecked, strict=True)
    ]
    assert np.median(ratios) < 1.1


def test_a_gap_of_zero_from_levels_that_both_states_share_gets_a_warning():
    # Both states are equal mixtures of the levels ±1, so half of the weight lies at a gap of 0.
    shared = estimates(upea.GapProblem("0.5 XX + 0.5 YY", "01", "10"), 3, backend="exact")
    assert all(warns_of(each, WarningText.SHARED_LEVEL) for each in shared)
    degenerate = estimates(upea.GapProblem("ZI + IZ", "01", "10"), 3, backend="exact")
    assert not any(each.warnings for each in degenerate)
