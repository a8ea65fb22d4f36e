import math

import numpy as np
import pytest

import upea
from tests.support import assert_covers, phase_gate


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
    assert (sum([phase(0.03, 1), phase(0.99, 2)]) / 2).value % 0.5 == pytest.approx(0.01, abs=0.01)
    assert (2 * phase(0.7, 1)).value == pytest.approx(0.4, abs=0.02)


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
