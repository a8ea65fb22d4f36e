"""Imported Hadamard tests whose signal starts at the outcome 1."""

import numpy as np
import pytest

import upea
from tests.support import assert_covers, holds, quick_and_long, warns_of
from upea.inference.warning_texts import WarningText

TIMES = np.arange(0.5, 20.1, 0.5)


def test_a_ramsey_signal():
    ones = np.rint(1000 + 960 * np.exp(-0.02 * TIMES) * np.cos(0.9 * TIMES))
    estimate = upea.analyze({"delay": TIMES, "offsets": 0, "shots": 2000, "ones": ones})
    assert estimate.value == pytest.approx(0.9, abs=2e-4)
    assert estimate.stderr == pytest.approx(0.0008, abs=1e-4)
    assert min(estimate.visibilities) > 0.6
    assert warns_of(estimate, WarningText.INVERTED)


@quick_and_long(runs=(4, 60))
@pytest.mark.parametrize("sign", [1, -1])
def test_only_an_inverted_signal_is_exchanged(sign, runs):
    rng = np.random.default_rng(1)
    hits = []
    for _ in range(runs):
        energy, visibility = rng.uniform(0.3, 5), rng.uniform(0.4, 1)
        offsets = rng.choice([0, 0.25 * rng.integers(2)], len(TIMES))
        contrast = visibility * np.exp(-0.03 * TIMES) * np.cos(2 * np.pi * offsets - energy * TIMES)
        zeros = rng.binomial(200, (1 + sign * contrast) / 2)
        estimate = upea.analyze({"times": TIMES, "offsets": offsets, "shots": 200, "zeros": zeros})
        assert warns_of(estimate, WarningText.INVERTED) == (sign < 0)
        assert estimate.stderr < 0.03
        hits.append(holds(estimate, energy))
    assert_covers(hits, 0.95)


def test_odd_powers_fit_both_readings_and_keep_the_stated_one():
    powers, offsets = np.repeat([1, 3, 5, 9], 2), np.tile([0, 0.25], 4)
    zeros = np.rint(500 + 450 * np.cos(2 * np.pi * (0.3 * powers + offsets)))
    estimate = upea.analyze({"powers": powers, "offsets": offsets, "shots": 1000, "zeros": zeros})
    assert holds(estimate, 0.3)
    assert not warns_of(estimate, WarningText.INVERTED)


def test_doubling_powers_warn_until_a_test_of_length_0_settles_it():
    def analysed(powers):
        powers, offsets = np.repeat(powers, 2), np.tile([0, 0.25], len(powers))
        zeros = np.rint(500 - 240 * np.cos(2 * np.pi * (0.21 * powers + offsets)))
        return upea.analyze({"powers": powers, "offsets": offsets, "shots": 1000, "zeros": zeros})

    # At these powers, two levels at φ ± 1/3 give exactly -1/2 times the signal of one at φ.
    assert warns_of(analysed([1, 2, 4, 8, 16]), WarningText.MAYBE_INVERTED)
    settled = analysed([0, 1, 2, 4, 8, 16])
    assert warns_of(settled, WarningText.INVERTED)
    assert holds(settled, 0.21)


@pytest.mark.parametrize("heading", ["times", "delay", "wait (us)"])
def test_tests_with_no_offsets_ask_for_them(heading):
    data = {heading: [0.5, 1, 1.5, 2], "p1": [0.102, 0.366, 0.685, 0.928], "shots": 1000}
    with pytest.raises(upea.InputError, match='"offsets": 0'):
        upea.analyze(data)
    assert upea.analyze(data | {"offsets": 0}).value == pytest.approx(1.3, abs=0.01)


def test_a_delay_beside_powers_or_counts_is_not_a_time():
    assert upea.analyze({"counts": {"01": 90, "10": 10}, "delay": 3, "mean": 1}).kind == "phase"
    tests = {"powers": [1, 1], "offsets": [0, 0.25], "shots": 100, "zeros": [35, 2], "delay": 3}
    assert upea.analyze(tests).kind == "phase"
