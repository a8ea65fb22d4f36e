"""Counts and amplitudes from plain Grover steps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import StatevectorSampler
from qiskit_algorithms import EstimationProblem, MaximumLikelihoodAmplitudeEstimation

import upea
from tests.support import (
    FORMULA,
    SIGMAS,
    assert_covers,
    assert_near,
    circuit_of,
    count_table,
    fits,
    holds,
    long,
    one_qubit_state,
    public_data,
    quick_and_long,
    write,
    z_score,
)

STATE = circuit_of(2, ("ry", 1.9, 0), ("cry", 1.3, 0, 1))
TRUTH = (np.sin(1.9 / 2) * np.sin(1.3 / 2)) ** 2
SIZE = {"ladder": True, "calls": 3200, "depth": 8}
PEERS = np.array([0, 1, 2, 4, 8])


def chances(truth, powers):
    return np.sin((2 * np.asarray(powers) + 1) * np.arcsin(truth**0.5)) ** 2


def analysed(rng, powers, shots, shares, **options):
    data = {"powers": powers, "shots": shots, "good": rng.binomial(shots, shares, len(powers))}
    return upea.analyze(data, **options)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (upea.AmplitudeProblem(STATE, 1), TRUTH),
        (upea.CountProblem("a & (b | c)"), 3 / 8),
        (upea.CountProblem({5}, variables=13), 2**-13),
    ],
)
def test_each_power_has_grovers_chance(problem, truth):
    record = upea.Experiment(
        problem, ladder=True, depth=4, shots=20_000, shortcut=False, seed=1
    ).run()
    good = chances(truth, record.settings.power)
    expected = record.settings.shots[:, None] * np.column_stack([1 - good, good])
    assert fits(count_table(record), expected)
    assert not fits(count_table(record), expected[:, ::-1])


@given(st.integers(1, 10**6), st.integers(1, 300), st.booleans())
def test_the_budget_and_the_depth_are_kept(amount, depth, in_calls):
    size = {"calls" if in_calls else "shots": amount}
    plan = upea.Experiment(
        upea.AmplitudeProblem(STATE, 1), ladder=True, depth=depth, seed=0, **size
    ).plan
    assert plan.settings.power.max() <= depth
    assert (
        0.9 * amount - 1 <= plan.total_calls <= amount if in_calls else plan.shots.sum() == amount
    )


@pytest.mark.long
def test_a_precision_is_reached_and_the_result_counts_its_calls():
    estimate = upea.estimate_amplitude(
        STATE, 1, ladder=True, precision=1e-4, backend="exact", seed=1
    )
    assert_near(estimate, TRUTH, stderr_below=1.5e-4)
    assert estimate.total_calls == estimate.record.settings.power @ estimate.record.settings.shots
    assert upea.estimate_amplitude(STATE, 1, bits=3, shots=100, seed=1).total_calls == 400


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ladder": True, "bits": 3}, "bits does not apply"),
        ({"ladder": True, "iterative": True}, "iterative"),
        ({"ladder": True, "textbook": True}, "textbook"),
        ({"ladder": True, "estimator": "moment"}, "auto or mle"),
        ({"ladder": True, "calls": 9, "shots": 9}, "only one"),
        ({"depth": 4}, "add ladder=True"),
    ],
)
def test_options_that_make_no_sense(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.count(FORMULA, **options)


@quick_and_long(runs=(30, 150))
def test_it_nears_the_bound_and_covers(runs):
    truths = np.random.default_rng(1).random(runs)
    estimates = [
        upea.estimate_amplitude(one_qubit_state(a), 0, backend="exact", seed=n, **SIZE)
        for n, a in enumerate(truths)
    ]
    squares = (np.array([each.value for each in estimates]) - truths) ** 2
    assert squares.mean() < 1.36e-3**2 + SIGMAS * squares.std() / runs**0.5
    assert_covers(list(map(holds, estimates, truths)), 0.95)


def test_the_correction_acts_beside_a_critical_amplitude():
    truth, rng = np.sin(4 * np.pi / 34 + 3e-3) ** 2, np.random.default_rng(1)
    estimates = [analysed(rng, PEERS, 213, chances(truth, PEERS)) for _ in range(30)]
    assert z_score([each.value for each in estimates], truth) < SIGMAS
    assert z_score([each.value - each.uncorrected for each in estimates]) > 2


@pytest.mark.long
def test_the_correction_removes_the_bias_beside_a_critical_amplitude():
    truth, rng = np.sin(4 * np.pi / 34 + 3e-3) ** 2, np.random.default_rng(1)
    estimates = [analysed(rng, PEERS, 213, chances(truth, PEERS)) for _ in range(400)]
    assert z_score([each.value for each in estimates], truth) < SIGMAS
    assert z_score([each.uncorrected for each in estimates], truth) > SIGMAS


def test_decay_is_fitted():
    rng, powers = np.random.default_rng(1), np.arange(9)
    shares = 0.5 + np.exp(-0.05 * (2 * powers + 1)) * (chances(0.13, powers) - 0.5)
    estimates = [analysed(rng, powers, 500, shares) for _ in range(30)]
    assert z_score([each.value for each in estimates], 0.13) < SIGMAS
    assert_covers([holds(each, 0.13) for each in estimates], 0.95)
    assert np.median([each.stderr for each in estimates]) < 0.0025
    assert np.median([np.ptp(each.interval) for each in estimates]) < 0.06  # it was not twirled
    assert {each.estimator for each in estimates} == {"noise-aware mle"}


def test_an_alias_is_spanned():
    estimate = upea.analyze({"powers": [4], "shots": [1000], "good": [400]})
    assert np.ptp(estimate.interval) > 0.9 and "distant amplitude" in estimate.warnings[0]


def test_published_counts_that_hide_a_coherent_error():
    estimate = upea.analyze(public_data("ibm_grover_powers.csv"))
    assert abs(estimate.value - 0.36027) < 0.02 and holds(estimate, 0.36027)
    assert np.ptp(estimate.interval) < 0.1 and "interval allows" in estimate.warnings[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_a_table_a_dict_and_the_peers_result_agree():
    peer = MaximumLikelihoodAmplitudeEstimation(
        2, minimizer=lambda *_: 0.5, sampler=StatevectorSampler(seed=1)
    )
    result = peer.estimate(EstimationProblem(STATE, 1))
    estimate, good = upea.analyze(result), result.good_counts
    assert_near(estimate, TRUTH)
    rows = "".join(f"{n};{k};1024\r\n" for k, n in zip([0, 1, 2], good, strict=True))
    assert (
        upea.analyze(write("data.csv", "My run\r\nGood;Powers;Shots\r\n" + rows, "utf-16")).value
        == estimate.value
    )
    assert upea.analyze({"powers": [0, 1, 2], "shots": 1024, "good": good}).value == estimate.value


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("0,10,\n1,10,3", "line 2"), ("0,10,11", "more good"), ("0.5,10,1", "whole")],
)
def test_a_broken_table(rows, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.analyze(write("data.csv", "powers,shots,good\n" + rows))


def test_whole_numbers_may_have_a_point():
    table = write("data.csv", "powers,shots,good\n0.0,100.0,30.0\n1.0,100.0,97.0\n")
    expected = upea.analyze({"powers": [0, 1], "shots": 100, "good": [30, 97]})
    assert upea.analyze(table).value == expected.value


def test_a_table_that_lacks_a_column_is_not_read_as_a_phases_counts():
    with pytest.raises(upea.InputError, match="headed good"):
        upea.analyze(write("data.csv", "powers,shots\n0,100\n1,100\n"))


def test_on_a_device_it_is_twirled_and_shallow_and_it_pools():
    def run(seed):
        return upea.estimate_amplitude(
            STATE, 1, ladder=True, depth=3, shots=1024, backend="realistic_kingston", seed=seed
        )

    first = run(1)
    assert first.record.runs[0].twirl and first.cost.two_qubit_gates < 25
    (first.record + run(2).record).save("pooled.json")
    assert_near(upea.analyze("pooled.json"), TRUTH, stderr_below=first.stderr)


def test_worse_noise_gets_a_shorter_ladder():
    problem = upea.AmplitudeProblem(STATE, 1)
    mild, harsh = (
        upea.Experiment(
            problem, ladder=True, calls=10**5, backend="depolarizing", noise_scale=scale
        ).plan.settings.power.max()
        for scale in (0.5, 2)
    )
    assert 3 * harsh < mild < 6 * harsh


def test_the_plot_shows_the_likelihood_and_the_signal():
    ax = upea.analyze({"powers": [0, 1, 2], "shots": 100, "good": [30, 97, 6]}).plot()
    above, below = ax.child_axes
    places, behind = above.lines[0].get_data()
    assert (places[0], places[-1]) == (0, 1)
    assert places[behind.argmin()] == pytest.approx(0.3, abs=0.02)
    np.testing.assert_allclose(below.containers[0][0].get_ydata().astype(float), 1, atol=0.15)


@quick_and_long(runs=(2, 100))
def test_a_sweep_takes_the_depth_from_its_bits(runs):
    table = upea.studies.sweep(
        problems=["random_amplitude"],
        methods=["ladder", "upea"],
        backends=["exact"],
        bits=4,
        shots=512,
        repeats=runs,
        workers=1,
    )
    assert table["unitary_calls"].tolist() == [8, 8]
    if runs >= 100:  # it takes so many to show that the ladder has less error
        assert table["rmse"][1] - table["rmse"][0] > 2 * np.hypot(*table["rmse_se"])


@pytest.mark.long_cases("0-0.5")
@pytest.mark.parametrize(
    ("decay", "floor"), [(0, 0.5), long(0.004, 0.5), (0.05, 0.5), long(0.3, 0.45)]
)
def test_many_powers_give_what_a_fit_at_every_fringe_gives(decay, floor, monkeypatch):
    rng, powers = np.random.default_rng(0), np.arange(60)
    for angle in (0.01, *rng.uniform(0, np.pi / 2, 2)):
        ideal = np.sin((2 * powers + 1) * angle) ** 2
        good = rng.binomial(50, floor + np.exp(-decay * (2 * powers + 1)) * (ideal - floor))
        found = []
        for few in (48, 60):
            monkeypatch.setattr("upea.inference.grover.search._FEW_POWERS", few)
            found.append(upea.analyze({"powers": powers, "shots": 50, "good": good}))
        screened, full = found
        assert screened.value == pytest.approx(full.value, abs=0.2 * full.stderr)
        assert screened.interval == pytest.approx(full.interval, rel=0.02, abs=0.3 * full.stderr)
