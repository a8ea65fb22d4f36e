import math
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import upea
from tests.support import assert_covers, assert_near, circuit_of, phase_gate


def phase(turns, seed, **options):
    return upea.estimate_phase(
        phase_gate(turns), "1", backend="exact", shots=64, seed=seed, **options
    )


def test_statistical_errors_add_in_quadrature_and_systematic_ones_add_up():
    first, second = (upea.estimate_energy("X + Z", x, steps=1, seed=n) for n, x in enumerate("01"))
    found = np.float64(2) * first - second + 1
    assert found.value == pytest.approx(2 * first.value - second.value + 1)
    assert found.stderr == pytest.approx(math.hypot(2 * first.stderr, second.stderr))
    assert (
        found.systematic_error
        == pytest.approx(2 * first.systematic_error + second.systematic_error)
        != 0
    )
    assert found.interval[0] < 3 * 2**0.5 + 1 < found.interval[1]
    assert (first.lowest - second.lowest).stderr > second.lowest.stderr


@pytest.mark.long
def test_phases_subtract_round_the_circle_and_cover():
    found = [phase(0.02, 2 * n) - phase(0.97, 2 * n + 1) for n in range(60)]
    assert_covers([each.interval[0] < 0.05 < each.interval[1] for each in found], 0.95)


@cache
def measured_once():
    return tuple(phase(0.3, seed) for seed in range(3))


def estimates_at(*values):
    """Return independent estimates of a phase, moved to exactly these values."""
    return [
        replace(each, value=value, interval=tuple(np.add(each.interval, value - each.value)))
        for each, value in zip(measured_once(), values, strict=False)
    ]


@pytest.mark.parametrize(
    ("expression", "right"),
    [
        (lambda a, b, c: 360 * a, 108),
        (lambda a, b, c: a / 1e-3, 300),
        (lambda a, b, c: -a, -0.3),
        (lambda a, b, c: b + b, 1.8),
        (lambda a, b, c: a - 0.5, -0.2),
        (lambda a, b, c: 2 - a, 1.7),
        (lambda a, b, c: a - b, 0.4),
        (lambda a, b, c: -a + b, -0.4),
        (lambda a, b, c: a - b + 1, 1.4),
        (lambda a, b, c: a + b, 0.2),
        (lambda a, b, c: -a - b, -0.2),
        (lambda a, b, c: sum([a, b, c]), 0.15),
        (lambda a, b, c: a + c - b, 0.35),
        (lambda a, b, c: 360 * (a - b), 144),
        (lambda a, b, c: 360 * a - 360 * b, 144),
        (lambda a, b, c: 360 * (a + b), 72),
        (lambda a, b, c: (a + b) / 2, 0.1),
        (lambda a, b, c: (b + c) / 2, 0.925),
        (lambda a, b, c: 360 * (b + c) / 2, 333),
        (lambda a, b, c: (a + b + c) / 3, 0.05),
        (lambda a, b, c: 0.75 * a + 0.25 * b, 0.2),
        (lambda a, b, c: (b + c) / 2 - a, -0.375),
        (lambda a, b, c: 2 * a - b, -0.3),
        (lambda a, b, c: 1000 * b + 500 * c, 1375),
        (lambda a, b, c: 2 * b + a - a, 1.8),
    ],
)
def test_only_sums_differences_and_means_of_phases_go_round_the_circle(expression, right):
    found = expression(*estimates_at(0.3, 0.9, 0.95))
    assert found.value == pytest.approx(right) and not found.warnings
    assert found.interval[0] < found.value < found.interval[1]
    assert np.ptp(found.interval) < 6 * found.stderr


def test_unequal_factors_across_the_wrap_are_taken_plainly_with_a_warning():
    a, b = estimates_at(0.3, 0.9)
    found = 1000 * a + 500 * b
    assert found.value == pytest.approx(750) and "wraps" in found.warnings[0]


@given(st.floats(0, 0.999), st.floats(0, 0.999), st.floats(-1e6, 1e6), st.floats(-10, 10))
def test_a_change_of_unit_never_wraps(first, second, factor, constant):
    a, b = estimates_at(first, second)
    assume(abs(abs(first - second) - 0.5) > 1e-6 and abs(factor) > 1e-6)
    for result in (a, a - b):
        found = factor * result + constant
        assert found.value == pytest.approx(factor * result.value + constant, abs=1e-6)
        assert found.stderr == pytest.approx(abs(factor) * result.stderr)


def test_an_angle_and_a_level_convert_to_other_units():
    angle = upea.estimate_angle(circuit_of(1, ("rx", 1.5, 0)), 0, seed=1)
    assert_near(1000 * angle, 1500)
    assert_near(angle - np.pi / 2, 1.5 - np.pi / 2)
    assert_near(360 * phase(0.3, 1).components[0], 108)


def test_a_sum_prints_its_value_interval_and_warnings():
    lines = str(phase(0.3, 1) + phase(0.2, 1)).splitlines()
    assert re.fullmatch(r"value +0\.\d+ ± 0\.\d+ turns \(± one standard error\)", lines[0])
    assert lines[1].startswith("95% interval") and lines[-1].startswith("warning")


def test_results_of_one_record_are_one_measurement_or_refused():
    first = phase(0.3, 1, out="run.json")
    assert (first - upea.analyze("run.json")).stderr == 0
    assert (first + first).stderr == pytest.approx(2 * first.stderr)
    for other in (upea.analyze("run.json", estimator="mode"), phase(0.3, 2, extend="run.json")):
        with pytest.raises(upea.InputError, match="share their shots"):
            first - other
    levels = upea.estimate_energy("X + Z", "0", seed=1).components
    with pytest.raises(upea.InputError, match="estimate_gap"):
        levels[0] - levels[1]


def test_what_does_not_add_is_refused():
    with pytest.raises(upea.InputError, match="circle"):
        phase(0.3, 1) + upea.count("a | b", seed=1)
    with pytest.raises(upea.InputError, match="confidences"):
        phase(0.3, 1) + phase(0.2, 2, confidence=0.5)
    assert (phase(0.3, 1) + phase(0.2, 1)).warnings
