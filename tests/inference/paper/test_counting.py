import numpy as np
import pytest

from tests.support import SIGMAS, z_score
from upea.inference import (
    counting_bias,
    mixture_fraction,
    mle_mixture,
    mle_phase,
    moment_fraction,
    paper_fraction,
    sample_estimates,
)


def shots_of(fractions, shots, *, one_sign=False, window="uniform", trials=2**15):
    rng = np.random.default_rng(1)
    signs = rng.choice([1, -1], (trials, 1 if one_sign else shots)) * np.ones(shots)
    phases = np.arcsin(np.sqrt(fractions)).reshape(-1, 1) / np.pi
    return sample_estimates(signs * phases, 4, window=window, seed=rng)


@pytest.mark.parametrize("fraction", [0, 0.1, 0.8, 1])
def test_one_shots_correction(fraction):
    estimates = shots_of(fraction, 1)
    raw = np.sin(np.pi * estimates[:, 0]) ** 2 - fraction
    assert z_score(raw, (1 - 2 * fraction) / 32) < SIGMAS < z_score(raw)
    assert z_score(paper_fraction(estimates, 4), fraction) < SIGMAS


def test_b_agrees_with_the_paper():
    at_zero = np.sin(np.pi * mle_phase(shots_of(0, 3, trials=2**16), 4)) ** 2
    papers_error = at_zero.std() / 2**8
    assert abs(counting_bias(4, 3) - 0.004775) < SIGMAS * papers_error
    assert z_score(at_zero, counting_bias(4, 3)) < SIGMAS < z_score(at_zero, counting_bias(4, 2))


@pytest.mark.parametrize("fraction", [0.01, 0.03])
def test_the_papers_correction_needs_one_sign(fraction):
    chained, separate = (
        paper_fraction(shots_of(fraction, 3, one_sign=one_sign), 4) for one_sign in (True, False)
    )
    assert z_score(chained, fraction) < SIGMAS < z_score(separate, fraction)


@pytest.mark.parametrize("shots", [1, 2, 3])
@pytest.mark.parametrize("fraction", [0, 0.002, 0.03, 0.25, 1])
def test_the_moment_is_unbiased(fraction, shots):
    estimates = shots_of(fraction, shots, window="sine")
    assert z_score(moment_fraction(estimates, 4, window="sine"), fraction) < SIGMAS
    assert z_score(moment_fraction(estimates, 4), fraction) > SIGMAS


def test_the_moments_errors():
    found = moment_fraction(shots_of(0.25, 3, window="sine"), 4, window="sine")
    assert np.abs(found - 0.25).mean() <= 0.037
    fractions = np.random.default_rng(2).random(2**15)
    found = moment_fraction(shots_of(fractions, 1, window="sine"), 4, window="sine")
    assert 1.2 < 17 * np.sqrt(np.mean((found - fractions) ** 2)) <= 1.35


@pytest.mark.long_cases("0.002", "0.01", "0.03", "0.25", "0.998")
@pytest.mark.parametrize("fraction", [0, 0.002, 0.01, 0.03, 0.25, 0.998])
def test_the_mixtures_residual_bias_is_small(fraction):
    errors = mixture_fraction(shots_of(fraction, 16, trials=2**12), 4) - fraction
    assert abs(errors.mean()) < errors.std() * (0.05 + 2 / 2**6)


def test_the_uncorrected_mixture_fails_that_test():
    errors = np.sin(np.pi * mle_mixture(shots_of(0, 16, trials=2**12), 4)) ** 2
    assert abs(errors.mean()) > errors.std() * (0.05 + 2 / 2**6)


def test_a_damaged_cache_is_simulated_again(tmp_path, monkeypatch):
    from upea.inference.paper import counting

    def fresh_value():
        for function in vars(counting).values():
            getattr(function, "cache_clear", lambda: None)()
        return counting_bias(2, 512)

    monkeypatch.setenv("UPEA_CACHE", str(tmp_path))
    first = fresh_value()
    (stored,) = tmp_path.rglob("*.json")
    stored.write_text("[0.")
    assert fresh_value() == first
