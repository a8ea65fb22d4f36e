"""A ladder's plan excludes its aliases, and its forecast knows when it does not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import RZGate

import upea
from tests.support import assert_covers, assert_near, holds, phase_gate, quick_and_long
from upea.builders.alias_risk import Nuisance, alias_chance
from upea.builders.forms import ladder
from upea.builders.schedules import Budget, with_stronger_guard


def surviving_share(rates, shots, visibility, runs):
    """Simulate one-bit tests, and return how often a distant phase loses under 4.4."""
    rng, phases = np.random.default_rng(1), np.arange(1024) / 1024
    each = np.repeat(rates, shots)
    is_distant = np.minimum(phases, 1 - phases) > 0.6 / max(rates)
    survived = 0
    for _ in range(runs):
        contrasts = visibility * np.cos(
            2 * np.pi * (np.outer(phases, each) + rng.random(len(each)))
        )
        signs = np.where(rng.random(len(each)) < (1 + contrasts[0]) / 2, 1, -1)
        log_likelihood = np.log1p(signs * contrasts).sum(axis=1)
        survived += log_likelihood[is_distant].max() > log_likelihood[0] - 4.4
    return survived / runs


@pytest.mark.parametrize(("guard_shots", "low", "high"), [(12, 0.4, 1), (70, 0, 0.06)])
def test_the_chance_agrees_with_a_simulation(guard_shots, low, high):
    rates, shots = np.array([1, 3, 8]), np.array([guard_shots, guard_shots, 60])
    predicted = alias_chance(rates.astype(float), shots * (1 - np.sqrt(1 - 0.8**2)))
    assert low <= predicted <= high
    assert low <= surviving_share(rates, shots, 0.8, runs=50) <= high


def test_powers_with_a_common_factor_leave_an_alias_however_many_shots_they_get():
    strengths = np.full(3, 1e6)
    assert alias_chance(np.array([2.0, 6.0, 20.0]), strengths) > 0.5
    assert alias_chance(np.array([2.0, 7.0, 20.0]), strengths) < 1e-4


def test_a_free_constant_opens_an_alias_that_the_powers_alone_exclude():
    rates, strengths = np.array([1.0, 9.0, 17.0]), np.full(3, 200.0)
    assert alias_chance(rates, strengths) < 1e-4
    assert alias_chance(rates, strengths, Nuisance(np.ones(3), 0.2)) > 0.5


@settings(max_examples=20)
@given(st.lists(st.integers(0, 999), min_size=1, max_size=9), st.floats(0, 1), st.booleans())
def test_a_stronger_guard_costs_the_same(listed, share, in_calls):
    powers, budget = np.array([*listed, 1]), Budget(1000, in_calls)
    shots = 1.0 + np.arange(len(powers))
    moved = with_stronger_guard(budget, powers, shots, share)
    assert moved.min() > 0
    assert budget.prices(powers) @ moved == pytest.approx(budget.prices(powers) @ shots)


def estimates(problem, runs, **options):
    return [upea.analyze(upea.Experiment(problem, seed=n, **options).run()) for n in range(runs)]


def assert_few_are_wide(found, stderr_below):
    """At most 2% of the runs may span aliases, within the chance of a binomial test."""
    assert_covers([each.stderr < stderr_below for each in found], 0.98)


def test_a_given_depth_is_kept_and_its_risk_is_stated():
    problem = upea.PhaseProblem(phase_gate(0.2), "1")
    options = {"backend": "exact", "ladder": True, "depth": 125, "seed": 1}
    few, many = (upea.Experiment(problem, shots=n, **options).preview() for n in (16, 512))
    assert many.depth == 125 and few.depth > 100  # 16 shots cannot cover every power
    assert "an alias" in few.warnings[0] and not many.warnings


@quick_and_long(runs=(8, 100))
def test_a_default_depth_that_few_shots_cannot_support_is_lowered(runs, monkeypatch):
    problem, options = upea.AngleProblem("sx", 0), {"backend": "fake_fez", "shots": 128}
    assert_few_are_wide(estimates(problem, runs, **options), 0.1)
    monkeypatch.setattr(ladder, "_TOLERATED_ALIAS_CHANCE", 1)
    assert all(each.stderr > 0.1 for each in estimates(problem, 2, **options))


def test_enough_shots_keep_the_depth_and_an_extension_keeps_a_saved_one():
    gate, options = phase_gate(0.2), {"backend": "exact", "ladder": True, "seed": 1}
    first = upea.estimate_phase(gate, "1", depth=125, shots=512, out="run.json", **options)
    assert first.record.depth == 125
    more = upea.Experiment(upea.PhaseProblem(gate, "1"), extend="run.json", shots=16, seed=1)
    assert more.plan.depth == 125


@quick_and_long(runs=(2, 24))
def test_a_pulses_angle_from_512_shots_has_a_fraction_of_a_milliradian(runs):
    found = estimates(upea.AngleProblem("sx", 3), runs, backend="realistic_kingston", shots=512)
    assert_few_are_wide(found, 5e-4)
    assert_covers([holds(each, np.pi / 2) for each in found], 0.95)


@pytest.mark.long
@pytest.mark.parametrize("radians", [0.3, 2.9, 5.0])
def test_no_angle_is_preferred(radians):
    found = upea.estimate_angle(RZGate(radians), 3, backend="realistic_kingston", shots=512, seed=1)
    assert_near(found, radians, stderr_below=5e-4)


@pytest.mark.long
def test_a_noisy_ladder_of_32_shots_finds_its_phase():
    problem = upea.PhaseProblem(phase_gate(0.2), "1")
    found = estimates(problem, 60, backend="realistic_kingston", ladder=True, shots=32)
    assert_few_are_wide(found, 0.06)
    assert_covers([holds(each, 0.2) for each in found], 0.95)


@pytest.mark.long
def test_an_energy_from_512_shots_has_the_error_of_its_forecast():
    problem = upea.EnergyProblem("ZI + 0.7 IZ + 0.3 XX + 0.2 XI", "11")
    options = {"backend": "fake_kingston", "shots": 512}
    expected = upea.Experiment(problem, seed=0, **options).preview().expected_stderr
    assert expected < 0.01
    assert_few_are_wide(estimates(problem, 8, **options), 3 * expected)
