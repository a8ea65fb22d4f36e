"""How many levels a ladder lists when its data scatters, or its device is worse than stated."""

from dataclasses import replace

import numpy as np
import pytest

import upea
from benchmarks.levels import COUPLED, COUPLED_GAP, ROUGH, found_all, two_equal_levels
from tests.support import SIGMAS, assert_covers, holds, quick_and_long
from upea.inference.hadamard import fit
from upea.inference.hadamard.data import Tests as Arrays
from upea.inference.hadamard.data import _pass_rates
from upea.inference.hadamard.scatter import allowing_for_scatter, excess_variance

ROWS, POWERS, SHOTS = 640, 16, 200


def scattered(rng, spread, asymmetry=0.0):
    """Return tests of two levels, in which each row's contrast has a random error of its own."""
    powers, offsets = np.arange(ROWS) % POWERS + 1, rng.random(ROWS)
    contrasts = np.cos(2 * np.pi * (np.outer(powers, [0.2, 0.7]) + offsets[:, None])) @ [0.3, 0.2]
    contrasts += asymmetry + rng.normal(0, spread, ROWS)
    zeros = rng.binomial(SHOTS, np.clip((1 + contrasts) / 2, 0, 1))
    return {"powers": powers, "offsets": offsets, "shots": SHOTS, "zeros": zeros}


def arrays_of(data):
    return Arrays.of(upea.analyze(data).record)


def test_the_excess_variance_is_measured_and_rescaled_away():
    spread = 0.15
    tests = arrays_of(scattered(np.random.default_rng(0), spread))
    expected = SHOTS * spread**2
    stderr = (1 + expected) * np.sqrt(2 / (ROWS - 2 * POWERS))
    assert abs(excess_variance(tests, 0) - expected) < SIGMAS * stderr
    assert excess_variance(allowing_for_scatter(tests), 0) == 0


def test_levels_and_an_asymmetric_readout_are_no_scatter():
    rng = np.random.default_rng(1)
    tests = arrays_of(scattered(rng, 0.0, asymmetry=0.1))
    chances = (1.1 + 0.8 * (tests.offset_factors * np.exp(1j * tests.point**2)).real) / 2
    untouched = []
    for _ in range(50):
        zeros = rng.binomial(SHOTS, chances).astype(float)
        redrawn = replace(tests, zeros=zeros, ones=SHOTS - zeros)
        untouched.append(allowing_for_scatter(redrawn) is redrawn)
    assert_covers(untouched, 0.98)


@quick_and_long(runs=(6, 40))
def test_a_gap_between_coupled_states_lists_only_true_levels(runs):
    found = [
        upea.analyze(upea.Experiment(COUPLED, shots=40_960, backend="exact", seed=seed).run())
        for seed in range(runs)
    ]
    levels = [level for each in found for level in each.components]
    distances = np.subtract.outer([level.value for level in levels], [-COUPLED_GAP, 0, COUPLED_GAP])
    stderrs = np.array([level.stderr for level in levels])
    assert max(len(each.components) for each in found) <= 3
    assert_covers(np.abs(distances).min(axis=1) < 2 * stderrs, 0.95)
    assert_covers([holds(each, COUPLED_GAP) for each in found], 0.95)
    # Each state has this weight on its own level, and the gap has the product of the two.
    weight = ((1 + 1.6 / COUPLED_GAP) / 2) ** 2
    heaviest = [each.components[0] for each in found]
    # A gap's `weight_stderr` is somewhat too small: two of them cover only about 80%.
    assert_covers([abs(x.weight - weight) < 3 * x.weight_stderr for x in heaviest], 0.95)
    assert_covers([not each.warnings for each in found], 0.7)


@pytest.mark.long
def test_scatter_that_is_ignored_passes_for_levels(monkeypatch):
    monkeypatch.setattr(fit, "allowing_for_scatter", lambda tests: tests)
    monkeypatch.setattr(fit.selection, "MAX_LEVELS", 6)
    record = upea.Experiment(COUPLED, shots=40_960, backend="exact", seed=0).run()
    assert len(upea.analyze(record).components) > 3


def test_pass_rates_keep_an_oscillation_that_only_shallow_circuits_have():
    rng = np.random.default_rng(2)
    steps, shots = np.repeat([1, 50, 100], 12), np.repeat([16.0, 100.0, 150.0], 12)
    is_shallow, swing = steps == 1, 0.35 * np.cos(2.0 * np.arange(36))
    rates = np.where(is_shallow, 0.5 + swing, 0.25)
    kept = [
        (_pass_rates(rng.binomial(shots.astype(int), rates), shots, steps) * swing)[is_shallow]
        for _ in range(50)
    ]
    baseline = 0.5 * swing[is_shallow].sum()
    shares = (np.sum(kept, axis=1) - baseline) / np.sum(swing[is_shallow] ** 2)
    # One variance for all circuits would keep a fifth of the oscillation.
    assert shares.mean() > 0.6


@pytest.mark.long
def test_two_equal_levels_on_a_device_that_is_worse_than_stated():
    found = []
    for seed in range(8):
        rng = np.random.default_rng([7, seed])
        problem, truths = two_equal_levels(rng)
        record = upea.Experiment(problem, ladder=True, seed=rng, **ROUGH).run()
        found.append(found_all(upea.analyze(record), truths))
    assert sum(found) >= 7
