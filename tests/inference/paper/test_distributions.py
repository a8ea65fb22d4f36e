import numpy as np
import pytest

from tests.support import SIGMAS, density, fits, z_score
from upea import inference
from upea.inference import circular_distance, sample_estimates

WINDOWS = ["uniform", "sine", "kaiser"]
GRID = (np.arange(2**14) + 0.5) / 2**14 - 0.5


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("bits", [1, 4, 7])
def test_the_density_matches_the_plain_sum(window, bits):
    errors = np.array([0, 1e-12, 1 / 16, 0.3, 0.5, 1 - 1e-9, -2.25, 0.5 / (2**bits + 1)])
    found = inference.upea_density(errors, bits, window=window)
    np.testing.assert_allclose(found, density(errors, bits, window), atol=1e-9)


@pytest.mark.parametrize("window", WINDOWS)
def test_samples_follow_the_outcome_probabilities(window):
    draws = sample_estimates(np.full(20_000, 0.3), 4, method="pea", window=window, seed=1)
    observed = np.bincount(np.rint(draws * 16).astype(int), minlength=16)
    assert fits(observed, 20_000 * inference.outcome_probabilities(0.3, 4, window=window))
    assert not fits(observed, 20_000 * inference.outcome_probabilities(0.302, 4, window=window))


@pytest.mark.parametrize("window", WINDOWS)
def test_the_bound_is_the_densitys_fisher_information(window):
    step = 1e-6
    slope = (density(GRID + step, 4, window) - density(GRID - step, 4, window)) / (2 * step)
    information = np.mean(slope**2 / density(GRID, 4, window))
    bound = inference.cramer_rao_bound(4, 100, window=window)
    assert bound == pytest.approx((100 * information) ** -0.5, rel=2e-3)


def test_one_shots_bias_and_mae():
    assert inference.upea_mae(4) == pytest.approx(np.mean(np.abs(GRID) * density(GRID, 4)))
    assert inference.pea_mae(GRID, 4).mean() == pytest.approx(0.03193, abs=1e-5)
    assert np.abs(inference.pea_bias(GRID, 4)).max() == pytest.approx(0.00946, abs=1e-5)
    errors = circular_distance(
        sample_estimates(np.full(10**5, 0.02), 4, method="pea", seed=1), 0.02
    )
    assert z_score(errors, inference.pea_bias(0.02, 4)) < SIGMAS < z_score(errors)


def test_countings_bias_averages_over_the_offset():
    fractions = np.linspace(0, 1, 9)
    phases = np.arcsin(np.sqrt(fractions)) / np.pi
    means = np.sin(np.pi * (phases[:, None] + GRID)) ** 2 @ density(GRID, 4) / len(GRID)
    np.testing.assert_allclose(means - fractions, (1 - 2 * fractions) / 32, atol=1e-12)
    np.testing.assert_allclose(inference.uqca_bias(fractions, 4), means - fractions, atol=1e-12)
    textbook = np.cos(2 * np.pi * phases) - np.cos(2 * np.pi * 15 * phases)
    np.testing.assert_allclose(inference.qca_bias(fractions, 4), textbook / 32, atol=1e-12)
