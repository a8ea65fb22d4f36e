"""The window and the repeats hold for any spectrum, and nothing much cheaper would."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.budget import least_energies
from tests.support import SIGMAS
from upea.resources.schedule import best_schedule

TRIALS = 20_000
ERROR = 0.01
UNIT_WALK = SimpleNamespace(centre=0.0, one_norm=1.0)


def success(schedule, gaps, weights, share=1.0):
    """Simulate a ground level at the steepest point of the walk, with that share of the steps."""
    window = np.kaiser(2 * schedule.calls(ERROR / share), schedule.kaiser_beta)
    energies, rng = ERROR * np.append(0, gaps), np.random.default_rng(0)
    found = least_energies(energies, np.array(weights), UNIT_WALK, window, schedule.repeats, rng)
    return np.mean(np.abs(found) <= ERROR)


def margin(confidence):
    return SIGMAS * np.sqrt(confidence * (1 - confidence) / TRIALS)


@pytest.mark.parametrize(("confidence", "constant"), [(0.95, 2.56), (0.99, 3.51)])
def test_an_eigenstate_needs_the_steps_of_the_best_prolate_window(confidence, constant):
    schedule = best_schedule(1.0, confidence)
    assert schedule.repeats == 1
    assert np.pi * schedule.bins == pytest.approx(constant, abs=0.01)


@settings(max_examples=12)
@given(
    st.sampled_from([0.2, 0.5, 0.8, 0.97]),
    st.sampled_from([0.7, 0.95]),
    st.lists(st.floats(0, 6), min_size=3, max_size=3),
    st.integers(0, 2**16),
)
def test_the_schedule_holds_however_close_the_other_levels_are(overlap, confidence, gaps, seed):
    weights = [overlap, *(1 - overlap) * np.random.default_rng(seed).dirichlet([0.5] * 3)]
    found = success(best_schedule(overlap, confidence), gaps, weights)
    assert found > confidence - margin(confidence)


@pytest.mark.parametrize("overlap", [0.3, 0.9, 1.0])
def test_a_tenth_fewer_steps_would_fail_for_some_state(overlap):
    schedule = best_schedule(overlap, 0.95)
    states = [overlap, 1 - overlap], [1, 0]
    assert min(success(schedule, [50], weights, 0.9) for weights in states) < 0.95 - margin(0.95)


def test_extreme_requests_have_a_schedule():
    schedule = best_schedule(1e-9, 1 - 1e-9)
    assert 1 < schedule.repeats * 1e-9 / np.log(1e9) < 1.2
    assert schedule.bins < 10
