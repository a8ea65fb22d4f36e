"""Rivals, own estimators, costs and keys of a device in sweeps."""

import json
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import PhaseGate
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import upea
from tests.support import CIRCUITS, SIGMAS, write
from upea.inference import circular_distance
from upea.records.tables import Counts
from upea.studies import plot_sweep, read_study, sweep
from upea.studies.methods import RIVALS, RivalExperiment, method_options

SMALL = {"repeats": 2, "workers": 1, "shots": 256}
PHASE_RIVALS = ["kitaev", "rpe", "qmegs"]
PHASE = upea.PhaseProblem(PhaseGate(2 * np.pi * 0.3), "1")
AMPLITUDE = upea.AmplitudeProblem(np.sqrt([0.7, 0.3]), 0)


def planned(name, **options):
    problem = AMPLITUDE if RIVALS[name].is_for_fractions else PHASE
    return RivalExperiment(RIVALS[name], problem, ladder=True, seed=0, **options)


def redrawn(record, rng, chance_of_one, shots=None, passed=1):
    """Return counts for a record's settings, drawn from each row's chance of the outcome 1."""
    shots = record.settings.shots if shots is None else shots
    rows, ones = np.arange(len(shots)), rng.binomial(shots, chance_of_one)
    return Counts.join(
        [Counts.tally(rows, 1, ones, passed), Counts.tally(rows, 0, shots - ones, passed)]
    )


def hadamard_chances(record, phase):
    return np.sin(np.pi * (record.settings.power * phase + record.settings.offset)) ** 2


def test_rivals_get_the_ladders_calls_and_reach_their_known_errors():
    methods = ["ladder", "kitaev", "rpe", "qmegs"]
    table = sweep(
        methods=methods, backends=["exact"], bits=[3, 5], shots=512, repeats=12, workers=1
    )
    deep = table[table.bits == 5].set_index("method")
    np.testing.assert_allclose(deep.total_calls, deep.total_calls["ladder"], rtol=0.1)
    assert deep.rmse[["kitaev", "rpe", "qmegs"]].max() < 3 * deep.rmse["ladder"] < 1.5e-3
    assert deep.coverage.isna().tolist() == [False, True, True, True]
    labels = [each.get_text() for each in plot_sweep(table, "total_calls").get_legend().get_texts()]
    assert len(labels) == 6 and "Heisenberg slope" in labels
    with pytest.raises(upea.InputError, match="not 'cost'"):
        plot_sweep(table, "cost")
    plt.close("all")


def test_the_plain_amplitude_schedule_and_a_rival_of_the_wrong_kind():
    table = sweep(
        problems=["random_amplitude"], methods=["ml_amplitude"], backends=["exact"], **SMALL
    )
    assert table.rmse[0] < 0.02
    with pytest.raises(upea.InputError, match="counts and amplitudes"):
        sweep(methods=["ml_amplitude"], **SMALL)


@settings(max_examples=40, derandomize=True)
@given(st.sampled_from(list(RIVALS)), st.integers(1, 5000), st.integers(8, 10**4))
def test_every_schedule_ends_at_the_depth_and_spends_the_calls(name, depth, deepest_shots):
    calls = depth * deepest_shots
    powers, shots = RIVALS[name].schedule(depth, calls, np.random.default_rng(0))
    assert powers[-1] == depth and (np.diff(powers) > 0).all() and (shots > 0).all()
    assert shots @ powers == pytest.approx(calls)
    if name != "qmegs":  # each power must tell apart the candidates that the next one leaves
        assert (powers[1:] <= np.maximum(2 * powers[:-1], 1)).all()


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize("shots", [128, 100_000])
def test_a_rivals_plan_has_the_ladders_depth_calls_and_mitigation(name, shots):
    options = {"backend": "depolarizing", "depth": 11, "shots": shots, "twirl": True}
    rival = planned(name, **options)
    theirs, ours = rival.plan, upea.Experiment(rival._problem, ladder=True, seed=0, **options).plan
    assert theirs.depth == ours.depth == 11
    assert 0.97 * ours.total_calls < theirs.total_calls <= ours.total_calls
    assert (theirs.check, theirs.twirl, theirs.decouple) == (ours.check, True, ours.decouple)
    assert theirs.check == (None if name == "ml_amplitude" else "state")
    swapped = theirs.settings.mirror + (theirs.settings.offset >= 0.5)
    assert swapped.mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("name", PHASE_RIVALS)
def test_few_shots_reach_the_precision_of_a_depth_that_is_no_power_of_two(name):
    record, rng = (
        planned(name, backend="exact", depth=125, shots=96).run(),
        np.random.default_rng(1),
    )
    errors = []
    for phase in rng.random(40):
        counts = redrawn(record, rng, hadamard_chances(record, phase))
        errors.append(circular_distance(RIVALS[name].value(replace(record, counts=counts)), phase))
    # A wrong candidate would be off by 1/125 or more, which is 50 times this Cramér-Rao bound.
    bound = 1 / (2 * np.pi * np.sqrt(125 * record.total_calls))
    assert np.sqrt(np.mean(np.square(errors))) < 3 * bound


@pytest.mark.parametrize("name", PHASE_RIVALS)
def test_shots_that_fail_verification_are_left_out(name):
    record = planned(name, depth=11, shots=4096, verify=True).run()
    rng, shots = np.random.default_rng(2), record.settings.shots
    failed = rng.binomial(shots, 0.3)
    sound = redrawn(record, rng, hadamard_chances(record, 0.3), shots - failed)
    bound = 1 / (2 * np.pi * np.sqrt(11 * record.total_calls))

    def error(passed):
        """Return the error if the faulty shots, which have another phase, pass or fail."""
        faulty = redrawn(record, rng, hadamard_chances(record, 0.32), failed, passed)
        return abs(RIVALS[name].value(replace(record, counts=Counts.join([sound, faulty]))) - 0.3)

    assert error(passed=0) < SIGMAS * 2 * bound < error(passed=1)
    none_passed = redrawn(record, rng, hadamard_chances(record, 0.3), passed=0)
    assert abs(RIVALS[name].value(replace(record, counts=none_passed)) - 0.3) < SIGMAS * 2 * bound


def test_the_amplitude_rival_fits_the_decay_of_a_noisy_run():
    ideal = planned("ml_amplitude", backend="exact", depth=11, shots=10**5).run()
    multiples, rng = 2 * ideal.settings.power + 1, np.random.default_rng(3)
    signal = np.sin(multiples * np.arcsin(0.3**0.5)) ** 2 - 0.5
    ideal = replace(ideal, counts=redrawn(ideal, rng, 0.5 + np.exp(-0.04 * multiples) * signal))
    noisy = replace(ideal, runs=(ideal.runs[0].model_copy(update={"noiseless": False}),))
    # At the deepest power the visibility is 0.4, which enlarges the noiseless bound.
    stderr = np.sqrt(0.3 * 0.7 / (ideal.settings.shots @ multiples**2)) / 0.4
    fitted, unfitted = (abs(RIVALS["ml_amplitude"].value(each) - 0.3) for each in (noisy, ideal))
    assert fitted < SIGMAS * stderr < unfitted


@pytest.mark.parametrize(
    ("name", "problem", "options", "cause"),
    [
        ("rpe", upea.GapProblem("ZI + 2 IZ", "11", "01"), {}, "gap with no ancilla"),
        ("rpe", AMPLITUDE, {}, "use ml_amplitude"),
        ("rpe", PHASE, {"ladder": False}, "no counting register"),
    ],
)
def test_a_refusal_names_its_cause(name, problem, options, cause):
    with pytest.raises(upea.InputError, match=cause):
        RivalExperiment(RIVALS[name], problem, **{"ladder": True} | options)


def test_the_method_named_paper_gives_each_shot_an_offset_and_no_mitigation():
    options = method_options("paper", PHASE)
    plan = upea.Experiment(PHASE, backend="depolarizing", shots=100, **options).plan
    assert len(set(plan.settings.offset)) == 100 and not (plan.mirrored or plan.check)


def test_an_own_estimator_is_scored_and_known_again_by_its_code():
    def table(shift):
        own = {"estimator": lambda record: upea.analyze(record).value + shift}
        return sweep(methods={"mine": own}, backends=["exact"], out="study", **SMALL)

    assert [round(table(x).bias[0], 1) for x in (0.1, 0.1, 0.2)] == [0.1, 0.1, 0.2]
    assert len(Path("study/trials.jsonl").read_text().splitlines()) == 4


def test_a_devices_key_and_a_fake_objects_noise_are_swept():
    options = {"methods": ["unmitigated"], "bits": 2, **SMALL}
    table = sweep(backends=["fake_fez"], device_keys={"detuning_khz": [0, 900]}, **options)
    assert table.rmse[1] > 3 * table.rmse[0] and table.qpu_seconds.between(3, 3.3).all()
    assert plot_sweep(table, "detuning_khz").get_xlabel() == "detuning_khz"
    plt.close("all")
    scaled = sweep(backends={"manila": FakeManilaV2()}, noise_scales=[0, 4], **options)
    assert scaled.noise_scale.tolist() == [0, 4] and scaled.rmse[0] != scaled.rmse[1]
    with pytest.raises(upea.InputError, match="zz_hz"):
        sweep(backends=["fake_fez"], device_keys={"zz_hz": 1}, **options)


@pytest.mark.long
def test_the_new_kinds_of_problem_come_from_a_file():
    write("h.txt", "ZI + 2 IZ")
    problems = {
        "gap": {"kind": "gap", "file": "h.txt", "state": "11", "other": "01"},
        "mean": {"kind": "expectation", "file": str(CIRCUITS / "ising.csv"), "state": "+++"},
    }
    study = read_study(
        write("study.yaml", json.dumps({"problems": problems, "methods": ["ladder"]}))
    )
    assert (sweep(**study, **SMALL).rmse < 0.1).all()


def test_a_control_character_is_escaped_everywhere():
    table = sweep(methods={"a\x1b[2Jb": "upea"}, backends=["exact"], out="study", **SMALL)
    legend = plot_sweep(table).get_legend().get_texts()[0].get_text()
    estimate = upea.analyze({"counts": {"01": 9}, "backend": "a\x1b[2Jb"})
    for text in (Path("study/table.csv").read_text(), legend, estimate._repr_html_()):
        assert "\x1b" not in text and "\\x1b" in text
    plt.close("all")
