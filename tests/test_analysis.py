"""Estimates and their error bars, from records that the exact backend samples."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

import upea
from tests.support import (
    SIGMAS,
    assert_covers,
    assert_near,
    density,
    holds,
    one_qubit_state,
    phase_gate,
    quick_and_long,
    warns_of,
    z_score,
)
from upea.inference import circular_distance, cramer_rao_bound
from upea.inference.warning_texts import WarningText
from upea.records.tables import Counts


def phase_runs(runs, **options):
    phases = np.random.default_rng(7).random(runs)
    options = {"backend": "exact", **options}
    found = [
        upea.estimate_phase(phase_gate(phase), "1", seed=seed, **options)
        for seed, phase in enumerate(phases)
    ]
    errors = circular_distance([estimate.value for estimate in found], phases)
    return found, errors, list(map(holds, found, phases))


def two_levels(gap, weight, phase=0.3, **options):
    unitary = np.diag(np.exp(2j * np.pi * np.array([phase, phase + gap])))
    return upea.estimate_phase(unitary, one_qubit_state(weight), backend="exact", **options)


@quick_and_long(runs=(40, 200))
def test_default_runs_reach_the_bound_and_do_not_warn(runs):
    found, errors, hits = phase_runs(runs, backend="aer")
    assert np.sum((errors / cramer_rao_bound(4, 4096)) ** 2) < chi2.isf(1e-4, runs)
    assert z_score((errors / [estimate.stderr for estimate in found]) ** 2, 1) < SIGMAS
    assert z_score(errors) < SIGMAS
    assert_covers(hits, 0.95)
    assert_covers([not x.warnings and len(x.components) == 1 for x in found], 0.98)


@pytest.mark.long_cases("50-0.6-100", "50-0.6-16", "50-0.95-100", "50-0.95-3")
@pytest.mark.parametrize("shots", [1, 3, 16, 100])
@pytest.mark.parametrize("confidence", [0.6, 0.95])
@quick_and_long(runs=(50, 150))
def test_intervals_cover_as_stated(runs, shots, confidence):
    *_, hits = phase_runs(runs, shots=shots, confidence=confidence)
    assert abs(np.mean(hits) - confidence) < SIGMAS * np.sqrt(confidence * (1 - confidence) / runs)


@pytest.mark.long_cases("4-256")
@pytest.mark.parametrize("shots", [1, 3, 16, 256])
@quick_and_long(repeats=(4, 15))
def test_amplitude_intervals_cover(shots, repeats):
    truths = [0, 0.002, 0.01, 0.03, 0.25, 0.5, 0.97, 1] * repeats
    found = [
        upea.estimate_amplitude(one_qubit_state(truth), 0, shots=shots, backend="exact", seed=seed)
        for seed, truth in enumerate(truths)
    ]
    assert_covers(list(map(holds, found, truths)), 0.93)
    assert np.median([np.ptp(estimate.interval) for estimate in found]) < 0.5 / np.sqrt(shots)


def test_an_interval_crosses_the_wrap_in_one_piece():
    estimate = upea.estimate_phase(phase_gate(0), "1", shots=16, backend="exact", seed=1)
    assert holds(estimate, 0)
    assert 0 <= estimate.value < 1
    assert np.ptp(estimate.interval) < 0.05


def test_clean_plain_pea_keeps_a_narrow_interval():
    estimate = upea.estimate_phase(phase_gate(0.3), "1", method="pea", seed=1)
    assert_near(estimate, 0.3, stderr_below=4e-4)
    assert not estimate.warnings
    mode = upea.analyze(estimate.record, estimator="mode")
    assert mode.value == 5 / 16
    assert holds(mode, 0.3)


def test_two_levels_with_their_weights():
    found = [two_levels(3 / 16, 0.3, seed=seed).components for seed in range(25)]
    assert {len(levels) for levels in found} == {2}
    for index, (phase, weight) in enumerate([(0.3, 0.7), (0.3 + 3 / 16, 0.3)]):
        levels = [each[index] for each in found]
        assert z_score([level.weight for level in levels], weight) < SIGMAS
        assert z_score([((x.value - phase) / x.stderr) ** 2 for x in levels], 1) < SIGMAS
        assert max(x.stderr for x in levels) < 1.5 * cramer_rao_bound(4, 4096 * weight)


def test_levels_too_close_to_resolve():
    estimate = two_levels(0.5 / 16, 0.5, seed=1)
    assert warns_of(estimate, WarningText.BLENDED)
    assert holds(estimate, 0.3)
    assert holds(estimate, 0.3 + 0.5 / 16)


def with_outcomes(problem, chances):
    """Return the estimate of a run whose one-shot estimates have the density `chances`."""
    record, rng = upea.Experiment(problem, seed=1).run(), np.random.default_rng(1)
    settings, entries = record.settings, []
    for row, shots in enumerate(settings.shots):
        weights = chances(np.arange(16) / 16 * (-1) ** settings.mirror[row] - settings.offset[row])
        entries += [(row, *x) for x in enumerate(rng.multinomial(shots, weights / weights.sum()))]
    run = record.runs[0].model_copy(update={"noiseless": False})
    return upea.analyze(replace(record, counts=Counts.tally(*np.array(entries).T), runs=(run,)))


@pytest.mark.parametrize(
    ("problem", "width"),
    [(upea.PhaseProblem(phase_gate(0.3), "1"), 1), (upea.CountProblem("a & b"), 4)],
)
def test_pure_noise_gives_no_confident_answer(problem, width):
    estimate = with_outcomes(problem, np.ones_like)
    assert warns_of(estimate, WarningText.ONLY_NOISE)
    assert np.ptp(estimate.interval) == pytest.approx(width)


def test_a_shape_outside_the_model_warns_and_widens():
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    clean = with_outcomes(problem, lambda x: density(x - 0.3, 4))
    gappy = with_outcomes(problem, lambda x: density(x - 0.3, 4) * (np.arange(16) % 3 > 0))
    assert not clean.warnings
    assert warns_of(gappy, WarningText.BAD_FIT)
    assert gappy.goodness.p_value < 1e-6 < clean.goodness.p_value
    assert holds(gappy, 0.3)
    assert gappy.stderr > 3 * clean.stderr


@pytest.mark.parametrize("precision", [1e-2, 1e-4, 1e-6])
def test_precision_chooses_bits_and_shots(precision):
    estimate = upea.estimate_phase(phase_gate(0.3), "1", precision=precision, seed=1)
    assert_near(estimate, 0.3, stderr_below=1.2 * precision)
    assert estimate.stderr > precision / 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bits": 0}, "bits"),
        ({"bits": True}, "bits"),
        ({"shots": 2.5}, "shots"),
        ({"shots": 10**9}, "shots"),
        ({"shot": 5}, "shot"),
        ({"window": "hann"}, "window"),
        ({"confidence": 95}, "confidence"),
        ({"precision": 1e-30}, "precision"),
        ({"estimator": "moment"}, "counts and amplitudes"),
        ({"chained": True}, "counts and amplitudes"),
        ({"iterative": True, "window": "sine"}, "tapered"),
        ({"backend": "ear"}, "aer"),
        ({"backend": 5}, "BackendV2"),
        ({"noise_scale": 2}, "noise_scale"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_phase(phase_gate(0.3), "1", **options)


def warns_of_the_bit_order(outcome_counts, order, **options):
    counts = {f"{outcome:04b}"[::order]: int(n) for outcome, n in enumerate(outcome_counts) if n}
    return any("opposite order" in text for text in upea.analyze(counts, **options).warnings)


@pytest.mark.parametrize("noiseless", [True, False])
def test_counts_in_the_wrong_bit_order_are_named_and_others_are_not(noiseless):
    rng = np.random.default_rng(0)
    # Near a multiple of 1/16 nearly all shots agree, and then either order fits.
    phases = (rng.integers(16, size=12) + rng.uniform(0.3, 0.7, 12)) / 16
    samples = rng.multinomial(2000, upea.inference.outcome_probabilities(phases, 4))
    assert not any(warns_of_the_bit_order(each, 1, noiseless=noiseless) for each in samples)
    assert all(warns_of_the_bit_order(each, -1, noiseless=noiseless) for each in samples)
