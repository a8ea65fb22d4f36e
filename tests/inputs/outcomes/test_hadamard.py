"""Other people's Hadamard tests."""

import numpy as np
import pandas as pd
import pytest

import upea
from tests.support import assert_near, write

RNG = np.random.default_rng(0)
POWERS = np.array([1, 2, 3, 5, 8, 13]).repeat(2)
OFFSETS = np.tile([0, -0.25], 6)
ZEROS = RNG.binomial(200, np.cos(np.pi * (POWERS * 0.3 + OFFSETS)) ** 2)
DATA = {"powers": POWERS, "offsets": OFFSETS, "shots": 200, "zeros": ZEROS}


def table(heading, *columns, separator=","):
    rows = zip(*np.broadcast_arrays(*columns), strict=True)
    lines = [heading, *(",".join(map(str, row)) for row in rows)]
    return write("tests.csv", "\n".join(lines).replace(",", separator))


def each_shot():
    outcomes = np.concatenate([np.arange(200) >= zeros for zeros in ZEROS]).astype(int)
    return POWERS.repeat(200), OFFSETS.repeat(200), outcomes


@pytest.mark.parametrize(
    "source",
    [
        lambda: pd.DataFrame(DATA),
        lambda: table("powers,offsets,shots,zeros", POWERS, OFFSETS, 200, ZEROS),
        lambda: table(
            "Run 7\nK,Theta (rad),N_0,N_1",
            POWERS,
            2 * np.pi * OFFSETS,
            ZEROS,
            200 - ZEROS,
            separator=";",
        ),
        lambda: table(
            "power,offset,shots,ones\n-,degrees,-,-", POWERS, 360 * OFFSETS, 200, 200 - ZEROS
        ),
        lambda: table("power,offset/pi,shots,zeros", POWERS, 2 * OFFSETS, 200, ZEROS),
        lambda: table("power,offset,outcome", *each_shot()),
        lambda: (
            dict(zip(("powers", "offsets", "outcomes"), each_shot(), strict=True))
            | {"outcomes": 1 - 2 * each_shot()[2]}
        ),
        lambda: table("depth,shots,cos_zeros,sin_zeros", POWERS[::2], 200, ZEROS[::2], ZEROS[1::2]),
        lambda: table("power,basis,shots,zeros", POWERS, ["cos", "sin"] * 6, 200, ZEROS),
        lambda: DATA | {"powers": -POWERS, "offsets": -OFFSETS},
    ],
)
def test_every_layout_gives_the_same(source):
    plain, found = upea.analyze(DATA), upea.analyze(source())
    assert_near(plain, 0.3, stderr_below=1e-3)
    assert found.value == pytest.approx(plain.value, abs=1e-6)
    assert not found.warnings
    assert "read as P(0) = (1 + cos 2π(power·φ + offset))/2" in str(found)


@pytest.mark.parametrize("times", [0.37 * POWERS, RNG.normal(0, 20, 300)])
@pytest.mark.parametrize("energy", [-1.137, 2.5])
def test_times_give_an_energy(times, energy):
    rng = np.random.default_rng(1)
    offsets = rng.random(len(times))
    zeros = rng.binomial(40, (1 + np.cos(2 * np.pi * offsets - energy * times)) / 2)
    estimate = upea.analyze({"times": times, "offsets": offsets, "shots": 40, "zeros": zeros})
    assert estimate.kind == "energy"
    assert_near(estimate, energy, stderr_below=0.03)
    assert "assumed to lie within" in str(estimate)


def test_a_column_that_varies_is_named():
    estimate = upea.analyze(DATA | {"distance": [0.7, 0.8] * 6, "device": "x"})
    assert ["'distance'" in text for text in estimate.warnings] == [True]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"offsets": 2 * np.pi * OFFSETS}, r"offsets \(rad\)"),
        ({"zeros": ZEROS + 200}, "more outcomes than shots"),
        ({"zeros": ZEROS / 200}, "whole numbers"),
        ({"zeros": ZEROS[1:]}, "one length"),
        ({"offsets": [None] * 12}, "missing"),
        ({"powers": POWERS / 2}, "times"),
        ({"powers": 0 * POWERS}, "power 0"),
        ({"times": POWERS}, "both"),
    ],
)
def test_bad_tests_are_refused(changes, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.analyze(DATA | changes)
