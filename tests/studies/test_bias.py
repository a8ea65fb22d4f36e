"""The bias of a sweep's methods at each true value, and its rms. Plain PEA is the control."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import SIGMAS, write
from upea.inference import circular_distance
from upea.studies import plot_sweep, read_study, sweep
from upea.studies.sweeps.bias import rms_bias_at_fixed_values, rms_bias_at_random_values

EXACT = {"methods": ["pea", "upea"], "backends": ["exact"], "workers": 1}


def rounding_error(phases, bins):
    return -circular_distance(bins * np.asarray(phases)) / bins


def test_the_true_phase_is_swept_from_a_file_and_plotted():
    study = read_study(write("study.yaml", "true_values: [0.3, 0.25, 0.27]\nrepeats: 16"))
    table = sweep(**study, **EXACT)
    plain, ours = (table[table.method == name] for name in EXACT["methods"])
    expected = rounding_error([0.3, 0.25, 0.27], 16)
    np.testing.assert_allclose(plain.bias, expected, atol=1e-12)
    np.testing.assert_allclose(plain.rms_bias, np.sqrt(np.mean(expected**2)))
    assert (ours.bias.abs() < SIGMAS * ours.bias_se).all()
    assert (ours.rms_bias < SIGMAS * ours.rms_bias_se).all() and ours.rms_bias_se.max() < 1e-3

    axes = plot_sweep(table, "true_value", "bias")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("true phase (turns)", "bias (turns)")
    assert list(axes.containers[0].lines[0].get_xdata()) == [0.25, 0.27, 0.3]
    assert len(plot_sweep(table, "shots", "rms_bias").containers) == 2
    plt.close("all")


def test_the_true_amplitude_is_swept_to_its_ends():
    options = EXACT | {"methods": ["pea"], "problems": ["random_amplitude"]}
    table = sweep(true_values=[0, 0.3, 1], repeats=2, **options)
    np.testing.assert_allclose(table.bias, [0, np.sin(3 * np.pi / 16) ** 2 - 0.3, 0], atol=1e-9)


@pytest.mark.parametrize("bits", [4, 10])
def test_pea_is_biased_at_random_phases_though_its_mean_error_is_not(bits):
    plain, ours = sweep(bits=bits, shots=256, repeats=40, **EXACT).itertuples()
    assert abs(plain.bias) < SIGMAS * plain.bias_se
    assert plain.rms_bias > SIGMAS * plain.rms_bias_se
    assert abs(plain.rms_bias - 2**-bits / 12**0.5) < SIGMAS * plain.rms_bias_se
    assert ours.rms_bias < SIGMAS * ours.rms_bias_se < plain.rms_bias


def test_pea_is_biased_at_random_amplitudes():
    options = EXACT | {"methods": ["pea"], "problems": ["random_amplitude"]}
    (plain,) = sweep(bits=8, shots=256, repeats=50, **options).itertuples()
    # The slope of a = sin²(πφ) is 2π√(a(1 - a)), and the mean of a(1 - a) is 1/6.
    expected = 2 * np.pi / 6**0.5 * 2**-8 / 12**0.5
    assert abs(plain.rms_bias - expected) < SIGMAS * plain.rms_bias_se < expected


def simulated(is_random, bias, rng):
    """Return the rms bias that is found in 400 errors, with this bias and a noise of 1."""
    phases = rng.random(400) if is_random else np.arange(0.5, 8).repeat(50) / 8
    errors = bias(phases) + rng.normal(size=400)
    if is_random:
        return rms_bias_at_random_values(errors, phases, bins=256)
    return rms_bias_at_fixed_values(errors.reshape(8, 50))


@pytest.mark.parametrize(
    ("is_random", "bias"),
    [
        (False, lambda x: 2 * np.sin(2 * np.pi * x)),
        (True, lambda x: 2 * np.sin(2 * np.pi * x)),
        (True, lambda x: 24**0.5 * 256 * rounding_error(x, 256)),
    ],
    ids=["fixed", "smooth", "sawtooth"],
)
def test_the_noise_is_taken_out_and_the_standard_error_is_the_spread(is_random, bias):
    """Each bias has the rms √2. With the noise left in, the result would be up to √3."""
    rng, runs = np.random.default_rng(1), 200
    values, stderrs = np.array([simulated(is_random, bias, rng) for _ in range(runs)]).T
    assert abs(values.mean() - 2**0.5) < SIGMAS * values.std() / runs**0.5
    # The standard error of a spread is 1/√(2·runs) of it. Near 0, ours is wider by design.
    assert abs(stderrs.mean() / values.std() - 1) < SIGMAS / (2 * runs) ** 0.5 + 0.1


@pytest.mark.parametrize("is_random", [False, True])
def test_noise_alone_is_seldom_taken_for_a_bias(is_random):
    rng, runs, rate = np.random.default_rng(1), 400, 0.005
    values, stderrs = np.array([simulated(is_random, np.zeros_like, rng) for _ in range(runs)]).T
    assert (values > 3 * stderrs).mean() < rate + SIGMAS * (rate / runs) ** 0.5


def test_too_few_random_trials_give_no_number():
    assert np.isnan(rms_bias_at_random_values(np.ones(19), np.linspace(0, 1, 19), 16)).all()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(1e-6, 1e3), st.sampled_from([-1, 1]))
def test_the_rms_bias_follows_the_unit_and_ignores_the_order_of_trials(seed, scale, sign):
    rng = np.random.default_rng(seed)
    phases, errors, order = rng.random(30), rng.normal(0.5, size=30), rng.permutation(30)
    found = rms_bias_at_random_values(sign * scale * errors[order], phases[order], 16)
    assert found == pytest.approx(scale * np.array(rms_bias_at_random_values(errors, phases, 16)))
