"""The fit of Hadamard tests, on draws from the closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import upea
from tests.support import (
    SIGMAS,
    assert_covers,
    assert_near,
    holds,
    long,
    phase_gate,
    quick_and_long,
    warns_of,
    z_score,
)
from upea.inference import circular_distance
from upea.inference.hadamard.data import Tests as Arrays
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import Priors
from upea.inference.warning_texts import WarningText


def drawn(rng, powers, phases, weights=(1.0,), shots=50, offsets=None, dim=1.0, lean=0.0):
    powers = np.asarray(powers)
    offsets = rng.random(len(powers)) if offsets is None else offsets
    contrasts = np.cos(2 * np.pi * (np.outer(powers, phases) + offsets[:, None])) @ weights
    zeros = rng.binomial(shots, np.clip((1 + lean + dim * contrasts) / 2, 0, 1))
    return {"powers": powers, "offsets": offsets, "shots": shots, "zeros": zeros}


def run(phases, weights=(1.0,), **options):
    size = 2 if len(phases) < 3 else 4
    unitary = np.diag(np.exp(2j * np.pi * np.resize(phases, size)))
    state = np.sqrt(np.append(weights, np.zeros(size - len(weights))))
    return upea.estimate_phase(unitary, state, ladder=True, backend="exact", **options)


@quick_and_long(runs=(40, 200))
def test_the_error_is_near_the_bound_and_covered(runs):
    phases = np.random.default_rng(0).random(runs)
    found = [run([x], depth=16, calls=16_000, seed=n) for n, x in enumerate(phases)]
    errors = circular_distance([each.value for each in found], phases)
    ratio = np.sqrt(np.mean(errors**2) * 16 * 16_000) * 2 * np.pi
    # The ratio is about 1.15, and is known to 1/√(2·runs) of itself.
    assert 1 - SIGMAS / np.sqrt(2 * runs) < ratio < 1.15 + 2 / np.sqrt(2 * runs)
    assert_covers([holds(*pair) for pair in zip(found, phases, strict=True)], 0.95)


@pytest.mark.parametrize(("fixed", "repeats"), [(False, 40), long(False, 400), long(True, 400)])
def test_random_offsets_leave_no_bias_and_fixed_ones_do(fixed, repeats):
    rng, offsets = np.random.default_rng(1), np.arange(30) % 2 / 4 if fixed else None
    runs = (drawn(rng, [1, 1, 2] * 10, [0.03], shots=1, offsets=offsets) for _ in range(repeats))
    errors = circular_distance([upea.analyze(data).value for data in runs], 0.03)
    assert (z_score(errors) > SIGMAS) == fixed


@settings(max_examples=15)
@given(st.floats(0, 1), st.sampled_from([1, 50]), st.sampled_from([1, -1]))
def test_the_estimate_shifts_and_mirrors_with_the_data(shift, shots, sign):
    data = drawn(np.random.default_rng(2), np.arange(30) % 9 + 1, [0.3], shots=shots)
    moved = data | {"offsets": sign * (data["offsets"] - shift * data["powers"]) % 1}
    plain, found = upea.analyze(data), upea.analyze(moved)
    assert abs(circular_distance(found.value, sign * (plain.value + shift))) < 0.02 * plain.stderr


@pytest.mark.long
def test_three_levels_are_each_covered():
    rng, hits = np.random.default_rng(3), []
    for seed in range(40):
        phases = (rng.random() + np.array([0, 3.1, 7]) / 16) % 1
        found = run(phases, [0.6, 0.3, 0.1], depth=16, shots=16384, seed=seed).components
        assert [each.weight for each in found] == pytest.approx([0.6, 0.3, 0.1], abs=0.1)
        gaps = circular_distance([each.value for each in found], phases)
        hits += [abs(gap) <= np.ptp(x.interval) / 2 for gap, x in zip(gaps, found, strict=True)]
    assert_covers(hits, 0.94)


@pytest.mark.long_cases("2048")
@pytest.mark.parametrize("shots", [128, 2048])
def test_two_equal_levels_are_not_taken_for_one_between_them(shots):
    """Under a reversal of time, the shots that pass the check also swing at their mean."""
    for seed in range(4):
        options = {"backend": "realistic_kingston", "ladder": True, "depth": 10, "shots": shots}
        estimate = upea.estimate_energy({"X": 1}, "0", seed=seed, **options)
        width = np.ptp(estimate.interval)
        assert abs(abs(estimate.value) - 1) < min(2 * width, 0.5)
        assert width < 0.5 or (shots == 128 and estimate.warnings)  # so few may show no signal


def test_decay_and_a_lopsided_readout_are_fitted():
    rng, powers = np.random.default_rng(4), np.arange(1, 61).repeat(2)
    data = drawn(rng, powers, [0.3], shots=400, dim=0.85 * np.exp(-powers / 25), lean=0.07)
    estimate = upea.analyze(data)
    assert_near(estimate, 0.3, stderr_below=2e-4)
    assert estimate.noise_floor == pytest.approx(0.535, abs=0.01)
    assert estimate.visibilities[24] == pytest.approx(0.85 / np.e, abs=0.03)
    assert any("not twirled" in text for text in estimate.warnings)


def test_deep_powers_that_are_noise_alone_do_no_harm():
    rng, powers = np.random.default_rng(5), 2 ** np.arange(15).repeat(4)
    estimate = upea.analyze(drawn(rng, powers, [0.3], dim=np.exp(-powers / 40), shots=200))
    assert_near(estimate, 0.3, stderr_below=1e-3)


@pytest.mark.long_cases("powers2")
@pytest.mark.parametrize("powers", [[4, 8, 12], [1000, 1001], [2**20]])
def test_aliases_are_spanned(powers):
    estimate = upea.analyze(drawn(np.random.default_rng(6), powers * 8, [0.3], shots=30))
    assert holds(estimate, 0.3)
    assert warns_of(estimate, WarningText.ALIAS)


def test_coin_flips_give_no_value():
    estimate = upea.analyze(drawn(np.random.default_rng(7), np.arange(1, 99), [0.3], dim=0))
    assert np.ptp(estimate.interval) == pytest.approx(1)
    assert "noise alone" in estimate.warnings[0]


def test_levels_within_the_resolution_are_a_blend():
    found = [run([0.3, 0.31], [0.5, 0.5], depth=16, shots=20_000, seed=n) for n in range(4)]
    assert all(each.warnings and (holds(each, 0.3) or holds(each, 0.31)) for each in found)


@pytest.mark.parametrize("keywords", [{"extrapolate": True}, {"order": 1, "steps": 1}])
def test_the_slopes_are_the_derivatives(keywords):
    problem = upea.EnergyProblem("X + Z", "0", **keywords)
    options = {"ladder": True, "depth": 6, "backend": "combined", "shots": 256, "seed": 1}
    record = upea.Experiment(problem, **options).run()
    signal = Signal.empty(Priors.of(record, Arrays.of(record)))
    signal = signal.with_level(0.2, 0.7, 0.01).with_level(-0.1, 0.2)
    values = signal.parameters + 0.01
    slopes = signal.with_parameters(values).slopes(np.ones(len(values), bool))
    for slope, step in zip(slopes, 1e-6 * np.eye(len(values)), strict=True):
        ends = [signal.with_parameters(values + side * step).terms.contrasts for side in (1, -1)]
        np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, atol=1e-4)


@pytest.mark.parametrize("depth", [3, 10**5])
def test_the_plot_reads_at_any_depth(depth):
    estimate = upea.estimate_phase(phase_gate(0.3), "1", ladder=True, depth=depth, seed=1)
    above, below = estimate.plot().child_axes
    places, behind = above.lines[0].get_data()
    assert places[behind.argmin()] == pytest.approx(0.3, abs=0.1 / depth)
    assert len(below.containers[0][0].get_xdata()) <= 21
