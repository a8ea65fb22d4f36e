"""States with several levels, and noise that could pass for them, each over several seeds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from qiskit.quantum_info import SparsePauliOp

import upea
from benchmarks.levels import DOUBLING, found_all, two_equal_levels
from tests.support import (
    SIGMAS,
    assert_covers,
    circuit_of,
    holds,
    phase_gate,
    public_data,
    warns_of,
    write,
)
from upea.inference import circular_distance
from upea.inference.warning_texts import WarningText

KINGSTON = {"backend": "realistic_kingston"}


def runs_of(problem, seeds, **options):
    return [upea.analyze(upea.Experiment(problem, seed=n, **options).run()) for n in range(seeds)]


def spans_one(estimate, level, truths):
    gaps = np.subtract(truths, np.mean(level.interval))
    gaps = circular_distance(gaps) if estimate.kind == "phase" else gaps
    return np.abs(gaps).min() <= np.ptp(level.interval) / 2


def assert_true_levels(runs, truths, *, warned, width):
    """The listed levels are true ones, in intervals that mean something, with few warnings."""
    assert_covers([spans_one(run, x, truths) for run in runs for x in run.components], 0.95)
    assert np.median([np.ptp(run.interval) for run in runs]) < width
    assert_covers([not run.warnings for run in runs], 1 - warned)


@pytest.mark.long_cases("form0", "form2")
@pytest.mark.parametrize("form", [{"bits": 3}, {"bits": 3, "verify": False}, {"ladder": True}])
def test_the_order_of_2_modulo_15(form):
    runs = runs_of(DOUBLING, 4, **KINGSTON, **form)
    assert_covers([found_all(run, np.arange(4) / 4) for run in runs], 0.95)
    assert_true_levels(runs, np.arange(4) / 4, warned=0.1, width=0.05)
    if "bits" in form:  # even spacing hides two visibilities, which must not upset the errors
        errors = [level.stderr for run in runs for level in run.components]
        assert max(errors) < 3 * min(errors)


def test_without_the_stated_errors_four_peaks_pass_for_two_dead_qubits(monkeypatch):
    from upea.inference.register import selection

    monkeypatch.setattr(selection, "least_visibility", lambda record: 0.0)
    (run,) = runs_of(DOUBLING, 1, **KINGSTON, bits=3)
    assert len(run.components) < 4
    assert warns_of(run, WarningText.WORSE_THAN_STATED)


@pytest.mark.long_cases("form1")
@pytest.mark.parametrize("form", [{"bits": 3}, {"ladder": True}])
def test_two_equal_levels_of_a_random_hamiltonian(form):
    found = []
    for seed in range(4):
        problem, truths = two_equal_levels(np.random.default_rng(seed))
        found.append(found_all(runs_of(problem, 1, **KINGSTON, **form)[0], truths))
    assert_covers(found, 0.95)


@pytest.mark.long
def test_four_levels_on_a_ladder_of_steps():
    problem = upea.EnergyProblem({"XX": -0.45, "ZZ": -0.34, "YZ": 0.6}, "01")
    runs = runs_of(problem, 8, backend="fake_fez", ladder=True, depth=16, shots=1000)
    assert_true_levels(runs, [0.2396, 1.1396, -0.2396, -1.1396], warned=0.75, width=0.3)


@pytest.mark.long
def test_two_levels_on_a_deep_ladder_with_no_mirror():
    problem = upea.PhaseProblem(circuit_of(2, ("rzz", 3.33, 0, 1), ("rx", 0.5, 0)), "+l")
    runs = runs_of(problem, 4, backend="readout", ladder=True, depth=150, shots=1000, mirror=False)
    assert_true_levels(runs, [0.26453, 0.73547], warned=0.25, width=0.003)


@pytest.mark.long
def test_two_close_pairs_without_noise():
    terms = {"YZI": -0.64, "YII": 0.98, "IXZ": -0.11, "YZZ": 0.6}
    options = {"backend": "exact", "ladder": True, "depth": 4, "shots": 20_000}
    runs = runs_of(upea.EnergyProblem(terms, "110"), 20, **options)
    # The first component's interval spans both pairs, since either may hold the heaviest level.
    levels, truths = [run.components[1] for run in runs], [-1.0970, -0.8630, 0.8630, 1.0970]
    assert_covers([spans_one(runs[0], level, truths) for level in levels], 0.95)
    assert np.median([np.ptp(level.interval) for level in levels]) < 0.8


@pytest.mark.long_cases("True")
@pytest.mark.parametrize("ladder", [False, True])
def test_without_noise_lost_contrast_shows_a_blend(ladder):
    options = {"backend": "exact", "shots": 300, "ladder": ladder}
    mixed, pure = (
        runs_of(upea.PhaseProblem(phase_gate(0.0155), state), 40, **options)
        for state in (np.sqrt([0.6, 0.4]), [0, 1])
    )
    assert_covers([spans_one(run, run, [0, 0.0155]) for run in mixed], 0.85)
    assert_true_levels(pure, [0.0155], warned=0.02, width=0.005)


@pytest.mark.long
def test_a_hubbard_chain_in_a_state_of_many_levels():
    hopping = -np.eye(6, k=1) - np.eye(6, k=-1)
    repulsion = np.zeros((6,) * 4)
    repulsion[(np.arange(6),) * 4] = 4
    integrals = {"one_body": hopping, "two_body": repulsion, "electrons": 6}
    problem = upea.EnergyProblem(integrals, [1, 0, 0, 1] * 3)
    exact = problem.exact_evolution()
    phases, weights = exact.spectrum(2**11)
    truths = exact.quantity.scale * phases[weights > 0.02] + exact.quantity.shift
    for run in runs_of(problem, 2, **KINGSTON, shots=1024):
        assert run.warnings and spans_one(run, run, truths)


@pytest.mark.long
def test_noise_that_recurs_with_the_power_is_no_level():
    entry = "backends: {mine: {kind: fake, device: kingston, cz_phase_mrad: 100}}"
    options = {"backend": "mine", "backends_file": write("backends.yaml", entry)}
    problem = upea.PhaseProblem(circuit_of(2, ("cz", 0, 1)), "11")
    runs = runs_of(problem, 6, ladder=True, depth=16, **options)
    assert [len(run.components) for run in runs] == [1] * 6
    assert_covers([holds(run, 0.5) for run in runs], 0.95)
    real = upea.PhaseProblem(circuit_of(2, ("cz", 0, 1)), {"11": 0.9**0.5, "00": 0.1**0.5})
    assert len(runs_of(real, 1, ladder=True, depth=16, backend="fake_kingston")[0].components) == 2


def test_noisy_counts_that_lean_to_one_side_of_a_peak():
    counts = [46, 154, 385, 2984, 97, 133, 46, 155]
    rng = np.random.default_rng(0)
    for drawn in rng.multinomial(4000, np.divide(counts, 4000), 10):
        estimate = upea.analyze(dict(enumerate(drawn.tolist())), bits=3)
        assert estimate.value == pytest.approx(0.375)
        assert np.ptp(estimate.interval) / 2 == pytest.approx(1.96 * estimate.stderr, rel=0.2)
    clean = rng.multinomial(4000, upea.inference.outcome_probabilities(0.3436, 3))
    assert upea.analyze(dict(enumerate(clean.tolist())), bits=3).value < 0.35


@pytest.mark.long_cases("-0.2537", "0.04")
@pytest.mark.parametrize("phase", [0.2537, -0.2537, 0.04])
def test_cosines_alone_give_a_size_with_its_own_error(phase):
    rng, powers, hits = np.random.default_rng(0), np.array([1, 2, 3, 4, 5, 8, 9, 16, 17, 32]), []
    for _ in range(20):
        zeros = rng.binomial(500, 0.5 + 0.45 * np.cos(2 * np.pi * powers * phase))
        estimate = upea.analyze({"powers": powers, "offsets": 0, "shots": 500, "zeros": zeros})
        assert estimate.stderr < 1e-3 and warns_of(estimate, WarningText.SIGN_UNKNOWN)
        hits.append(holds(estimate, abs(phase)))
    assert_covers(hits, 0.95)


def test_published_ramsey_runs_of_the_cosine_alone():
    table = pd.read_csv(public_data("qibocal_ramsey.csv"))
    runs = [rows.drop(columns="run") for _, rows in table.groupby("run", sort=False)]
    for rows, theirs in zip(runs[2:], (2.0432, 1.8290), strict=True):
        estimate = upea.analyze(rows)
        assert abs(estimate.value - theirs) < SIGMAS * estimate.stderr < 0.1


@pytest.mark.long
def test_ideal_tests_near_certainty_are_not_said_to_fit_badly():
    rng, times = np.random.default_rng(0), np.repeat([0.1, 0.2, 0.4, 0.8], 2)
    data = {"times": times, "offsets": np.tile([0, 0.25], 4), "shots": 1000}
    chances = (1 + np.cos(2 * np.pi * data["offsets"] - 0.7 * times)) / 2
    runs = [upea.analyze(data | {"zeros": rng.binomial(1000, chances)}) for _ in range(60)]
    assert_covers([not run.warnings for run in runs], 0.995)
    wrong = rng.binomial(1000, np.where(times == 0.4, 0.9 * chances, chances))
    assert warns_of(upea.analyze(data | {"zeros": wrong}), WarningText.BAD_FIT)


@pytest.mark.long_cases("powers0", "powers1")
@pytest.mark.parametrize("powers", [[0, 1], [0, 1, 2, 4, 8], [4, 5, 6, 7, 8, 9]])
def test_untwirled_grover_counts_span_what_the_shallow_powers_allow(powers):
    rng, powers, runs = np.random.default_rng(0), np.array(powers), []
    for truth in rng.uniform(0.05, 0.95, 25):
        turned = (2 * powers + 1) * np.arcsin(truth**0.5) + powers * rng.normal(0, 0.03)
        kept = np.exp(-0.04 - (2 * powers + 1) / (2 * powers.max() + 8))
        good = rng.binomial(4096, 0.5 + kept * (np.sin(turned) ** 2 - 0.5))
        runs.append((upea.analyze({"powers": powers, "shots": 4096, "good": good}), truth))
    assert_covers([holds(*each) for each in runs], 0.95)
    assert np.median([np.ptp(run.interval) for run, _ in runs]) < 0.15
    if len(powers) > 2:  # the statistical error alone would miss
        assert np.mean([abs(run.value - truth) < 2 * run.stderr for run, truth in runs]) < 0.6


def test_a_device_far_worse_than_it_states_is_named():
    entry = "backends: {mine: {kind: fake, device: kingston, staleness: %d}}"
    problem = upea.EnergyProblem(SparsePauliOp(["XX", "ZI"], [1, 0.01]), {"00": 1, "11": 1})
    for staleness, warns in ((1, False), (12, True)):
        options = {"backend": "mine", "backends_file": write("backends.yaml", entry % staleness)}
        runs = runs_of(problem, 3, bits=3, **options)
        assert [bool(run.warnings) for run in runs] == [warns] * 3


def test_two_levels_are_not_taken_for_their_mean_when_time_is_reversed(monkeypatch):
    """The benchmark `levels` has the rate. In this draw, only the search for pairs finds both."""
    rng = np.random.default_rng(6)
    problem, truths = two_equal_levels(rng)
    record = upea.Experiment(problem, backend="realistic_kingston", ladder=True, seed=rng).run()
    assert found_all(upea.analyze(record), truths)
    monkeypatch.setattr("upea.inference.hadamard.selection.likely_pairs", lambda _: [])
    assert not found_all(upea.analyze(record), truths)


def test_a_count_with_one_dead_qubit_among_clear_ones_spans_its_alias():
    record = upea.Experiment(
        upea.CountProblem("a & b"), backend="readout", mirror=False, seed=1
    ).run()
    assert not warns_of(upea.analyze(record), WarningText.ROTATED_QUBIT)
    counts, coin = (
        record.counts,
        np.random.default_rng(1).integers(2, size=len(record.counts.count)),
    )
    fit = upea.analyze(
        replace(
            record, counts=counts.tally(counts.setting, counts.outcome ^ (8 * coin), counts.count)
        )
    )
    assert warns_of(fit, WarningText.ROTATED_QUBIT)
    assert holds(fit, 1)
