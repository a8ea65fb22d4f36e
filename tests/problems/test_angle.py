"""A device's own angles: signs, what reaches the backend, and what cannot bias them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Delay
from qiskit.circuit.library import RXGate, RYGate, RZGate

import upea
from tests.support import (
    SIGMAS,
    STORED,
    assert_covers,
    assert_near,
    circuit_of,
    warns_of,
    write,
    z_score,
)
from upea.inference.warning_texts import WarningText
from upea.records.tables import Counts

KNOWN = """backends:
  known:
    kind: fake
    device: kingston
    measured: {detuning: [[5, 20]], sx: [[5, 30]], cz: [[5, 6, 40]], cz_local: [[6, 5, -15]]}
  drifting: {kind: fake, device: kingston, drift_khz: 10}
"""


@pytest.fixture
def known():
    write("backends.yaml", KNOWN)
    return {"backend": "known", "seed": 1}


@settings(max_examples=8)
@given(st.sampled_from([RXGate, RYGate, RZGate]), st.floats(0.1, 6.1))
def test_a_rotation_by_an_angle_gives_that_angle(gate, angle):
    assert_near(upea.estimate_angle(gate(angle), 0, shots=512, seed=1), angle)


def test_each_error_has_its_sign(known):
    assert_near(upea.estimate_angle("sx", 5, **known), np.pi / 2 + 0.03, stderr_below=2e-4)
    assert_near(upea.estimate_angle("x", 5, **known), np.pi + 0.06, stderr_below=4e-4)
    assert_near(upea.estimate_angle(Delay(1, "us"), 5, **known), 2 * np.pi * (1 - 0.02))
    between = {"between": ("01", "11"), **known}
    assert_near(upea.estimate_angle("cz", [5, 6], **between), np.pi + 0.025, stderr_below=1e-3)


def test_an_over_rotation_is_seen_on_aer_too():
    found = upea.estimate_angle("sx", 3, backend="over_rotation", noise_scale=2, seed=1)
    assert_near(found, 1.02 * np.pi / 2, stderr_below=2e-4)


def test_the_repeats_reach_the_backend_as_written():
    problem = upea.AngleProblem("cz", [5, 6], between=("01", "11"))
    assert (
        upea.Experiment(problem, backend="fake_kingston", depth=16).transpiled.count_ops()["cz"]
        == 16
    )
    echo = circuit_of(1, ("x", 0), ("delay", 100, 0, "ns"), ("x", 0))
    gates = upea.Experiment(upea.AngleProblem(echo, 5), backend="fake_kingston", depth=7).transpiled
    assert (gates.count_ops()["x"], gates.count_ops()["delay"]) == (
        14 + 1,
        7,
    )  # one X prepares the state


def test_a_file_keeps_its_delays(known):
    write("wait.qasm", "OPENQASM 3;\nqubit q;\ndelay[500ns] q;\n")
    assert_near(upea.estimate_angle("wait.qasm", 5, **known), 2 * np.pi * (1 - 0.01))


def test_a_precision_is_met(known):
    assert upea.estimate_angle("sx", 5, precision=1e-3, **known).stderr < 1.25e-3


def test_a_drift_is_named_and_spanned(known):
    found = upea.estimate_angle(Delay(1, "us"), 3, **known | {"backend": "drifting"})
    assert warns_of(found, WarningText.DRIFTED)
    assert np.abs(np.angle(np.exp(1j * found.value))) < found.systematic_error


def test_only_a_devices_own_values_keep_the_time_of_their_shots(known):
    record = upea.Experiment(upea.AngleProblem("sx", 5), depth=4, shots=1024, **known).run()
    counts = record.counts
    # Every setting runs in every slice, since the device cycles through them within each shot.
    assert len(set(zip(counts.setting, counts.time, strict=True))) == 4 * len(record.settings)
    assert np.unique(counts.elapsed) == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])
    later = upea.Experiment(upea.AngleProblem("sx", 5), depth=4, backend="known", seed=2).run()
    assert set((record + later).counts.time) == set(range(8))
    phase = upea.PhaseProblem(RZGate(1), "1")
    assert not upea.Experiment(phase, bits=1, shots=256, **known).run().counts.time.any()


@pytest.mark.parametrize("shots", [512, 1001])
def test_a_setting_has_shots_in_every_slice_of_time(shots):
    plan = upea.Experiment(upea.AngleProblem("sx", 0), depth=8, shots=shots, seed=1).plan
    assert plan.shots.sum() == shots and plan.shots[:-1].min() == 4


def test_the_rows_of_an_older_record_keep_their_order_in_time():
    angle, mean = (
        upea.Record.load(STORED / f"{name}_v5.json").counts for name in ("angle", "mean")
    )
    assert np.array_equal(angle.time, angle.setting) and not mean.time.any()


def faulty_errors(fixed):
    """Outcomes from theory, with a preparation 0.2 rad off and readout errors of 1% and 25%."""
    rng, found = np.random.default_rng(0), []
    problem = upea.AngleProblem(RZGate(0.5), 3)
    record = upea.Experiment(problem, backend="fake_kingston", depth=8, shots=2048, seed=1).run()
    settings, rows = record.settings, np.arange(len(record.settings))
    for _ in range(60):
        offsets = (
            rows % 2 / 4
            if fixed
            else (settings.offset + rng.random(len(rows))[settings.replicate]) % 1
        )
        ones = np.sin((0.5 * settings.power + 0.2) / 2 + np.pi * offsets) ** 2
        ones = rng.binomial(settings.shots, 0.01 + 0.74 * ones)
        counts = Counts.tally(
            np.tile(rows, 2), np.repeat([1, 0], len(rows)), np.append(ones, settings.shots - ones)
        )
        drawn = replace(record, settings=replace(settings, offset=offsets), counts=counts)
        if fixed:  # as robust phase estimation reads its cosines and sines, by a line through them
            signals = (settings.shots - 2 * ones) * np.exp(-2j * np.pi * offsets)
            powers = np.unique(settings.power)
            turns = np.unwrap(
                [np.angle(signals[settings.power == k].sum() * np.exp(-0.5j * k)) for k in powers]
            )
            found.append((np.polyfit(powers, turns, 1)[0], False))
        else:
            estimate = upea.analyze(drawn)
            found.append((estimate.value - 0.5, estimate.interval[0] < 0.5 < estimate.interval[1]))
    return np.transpose(found)


@pytest.mark.long
def test_faulty_preparation_and_readout_bias_only_fixed_offsets():
    errors, hits = faulty_errors(fixed=False)
    assert z_score(errors) < SIGMAS < z_score(faulty_errors(fixed=True)[0])
    assert_covers(hits, 0.92)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("h", 5), {}, "not native"),
        (("cz", [5, 9]), {"between": ("01", "11")}, "not native|does not fit"),
        (("cz", [5, 6]), {}, "two eigenstates"),
        (("cz", [5, 6]), {"between": ("0+", "1+")}, "not an eigenstate"),
        (("cz", [5, 6]), {"between": ("0+", "00")}, "orthogonal"),
        (("cz", [5, 5]), {"between": ("01", "11")}, "distinct"),
        (("cz", [120, 121]), {"between": ("01", "11")}, "faulty"),
        (("rz", 5), {}, "needs its angle"),
        (("twist", 5), {}, "neither"),
        ((Delay(3, "ns"), 5), {}, "cannot run a delay"),
        (("sx", 500), {}, "no qubit 500"),
        (("sx", 5), {"twirl": True}, "very error"),
        (("sx", 5), {"bits": 3}, "needs a ladder"),
        (("sx", 5), {"copies": 2}, "takes no layout or copies"),
    ],
)
def test_what_cannot_be_measured_is_named(arguments, options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_angle(*arguments, backend="fake_kingston", **options)


@pytest.mark.long
def test_a_steady_angle_is_seldom_said_to_drift():
    options = {"backend": "over_rotation", "depth": 20}
    found = [upea.estimate_angle("sx", 0, seed=seed, **options) for seed in range(12)]
    assert sum(bool(each.warnings) for each in found) <= 1


def test_a_longer_wait_is_never_repeated_more_often():
    problems = [upea.AngleProblem(Delay(each, "us"), 5) for each in (1, 20, 100, 1000)]
    previews = [upea.Experiment(x, backend="fake_kingston", seed=1).preview() for x in problems]
    depths = [each.depth for each in previews]
    assert depths == sorted(depths, reverse=True) and depths[-1] == 2
    assert "too deep" in previews[-1].warnings[0]
