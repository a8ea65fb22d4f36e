import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import SIGMAS, density, z_score
from upea import InputError
from upea.inference import (
    circular_distance,
    cramer_rao_bound,
    mle_mixture,
    mle_phase,
    sample_estimates,
)

TURNS = st.floats(0, 1, exclude_max=True)


def log_likelihood(rows, phases, bits, window="uniform", two_sided=False):
    """The slow reference: `phases` has shape (rows or 1, any)."""
    terms = density(rows[:, None] - phases[..., None], bits, window)
    if two_sided:
        terms += density(rows[:, None] + phases[..., None], bits, window)
    return np.log(np.maximum(terms, 1e-300)).sum(axis=-1)


def assert_global(rows, found, bits, **model):
    grid = np.linspace(0, 1, 200 * 2**bits + 1)[None]
    best = [log_likelihood(row[None], grid, bits, **model).max() for row in rows]
    assert np.all(log_likelihood(rows, found[:, None], bits, **model)[:, 0] > np.array(best) - 1e-7)


def errors_of(phases, shots, method="upea", seed=1):
    estimates = sample_estimates(np.repeat(phases[:, None], shots, 1), 4, method=method, seed=seed)
    return circular_distance(mle_phase(estimates, 4), phases)


@pytest.mark.parametrize("window", ["uniform", "sine", "kaiser"])
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("shots", [2, 3, 16])
def test_no_point_of_a_dense_grid_is_more_likely(window, two_sided, shots):
    rng = np.random.default_rng(shots)
    phases = rng.random((24, 1)) * rng.choice([1, -1] if two_sided else [1], (24, shots))
    rows = sample_estimates(phases, 3, window=window, seed=rng)
    rows[::3] = rng.random((8, shots))  # noise has the most local maxima
    found = (mle_mixture if two_sided else mle_phase)(rows, 3, window=window)
    assert_global(rows, found, 3, window=window, two_sided=two_sided)


@pytest.mark.long_cases("16")
@pytest.mark.parametrize("shots", [2, 5, 16])
def test_large_batches_find_the_same_maximum(shots):
    rows = sample_estimates(np.full((2**14, shots), 0.3), 4, seed=1)
    rows[::2] = np.random.default_rng(2).random((2**13, shots))
    found = mle_phase(rows, 4)
    assert_global(rows[:40], found[:40], 4)
    assert np.abs(circular_distance(found[:200], mle_phase(rows[:200], 4))).max() < 1e-7


@given(st.lists(TURNS, min_size=1, max_size=6), st.integers(1, 4))
def test_any_estimates_have_a_global_maximum(estimates, bits):
    rows = np.array([estimates])
    assert_global(rows, mle_phase(rows, bits), bits)


@given(st.integers(0, 10**6), st.integers(1, 8), TURNS, st.sampled_from([1, -1]))
def test_the_estimate_shifts_and_mirrors_with_the_data(seed, shots, shift, sign):
    estimates = sample_estimates(np.full(shots, 0.3), 4, seed=seed)
    moved = mle_phase(sign * estimates + shift, 4)
    assert abs(circular_distance(moved, sign * mle_phase(estimates, 4) + shift)) < 1e-7


@pytest.mark.parametrize("shots", [1, 2, 3, 16])
@pytest.mark.parametrize("phase", [0.02, 0.3, 0.99])
def test_upea_is_unbiased_where_pea_is_not(shots, phase):
    phases = np.full(2**15, phase)
    assert z_score(errors_of(phases, shots)) < SIGMAS < z_score(errors_of(phases, shots, "pea"))


@pytest.mark.parametrize(
    ("shots", "mae"), [(1, 0.03193), (3, 0.01249), (4, 0.00976), (8, 0.00581), (16, 0.00385)]
)
def test_mean_absolute_errors(shots, mae):
    errors = np.abs(errors_of(np.random.default_rng(0).random(2**15), shots))
    assert z_score(errors, mae) < SIGMAS < z_score(errors, 1.1 * mae)


@pytest.mark.long_cases("4-1000000")
@pytest.mark.parametrize(("bits", "shots"), [(4, 10**6), (20, 100), (32, 16)])
def test_many_shots_and_many_bits(bits, shots):
    found = mle_phase(sample_estimates(np.full(shots, 0.123456789), bits, seed=1), bits)
    assert abs(found - 0.123456789) < SIGMAS * cramer_rao_bound(bits, shots)


@pytest.mark.parametrize(
    ("estimates", "bits", "cause"),
    [([], 4, "one shot"), ([np.nan], 4, "finite"), (["a"], 4, "real"), ([0.1], 0, "bits")],
)
def test_bad_input_names_its_cause(estimates, bits, cause):
    with pytest.raises(InputError, match=cause):
        mle_phase(estimates, bits)
