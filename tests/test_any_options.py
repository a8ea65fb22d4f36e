"""Any mix of problem, options and backend gives an answer or our own error."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import upea
from benchmarks.options import answers, draw
from tests.support import CIRCUITS, assert_near, phase_gate

H2 = CIRCUITS / "h2.fcidump"


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_no_traceback_and_no_ignored_option(seed):
    answers(*draw(np.random.default_rng(seed)), seed)


def test_a_state_that_the_hamiltonian_annihilates():
    assert upea.estimate_energy("XX+YY", "00", backend="fake_fez", shots=256).value == 0


@pytest.mark.long_cases("1", "2")
@pytest.mark.filterwarnings("ignore::upea.UpeaWarning")
@pytest.mark.parametrize("seed", range(3))
def test_one_shot_in_the_better_form(seed):
    options = {"backend": "realistic_kingston", "ladder": "auto", "shots": 1, "seed": seed}
    assert upea.estimate_phase(np.diag([1, 1j, -1, 1]), "01", **options).record.shots == 1


def test_a_precision_that_anything_meets():
    assert_near(upea.estimate_energy(H2, backend="fake_fez", precision=1e300, seed=1), -1.13727)


@pytest.mark.parametrize("order", [1, 2])
def test_the_better_form_is_one_that_can_be_simulated(order):
    options = {"backend": "readout", "ladder": "auto", "shots": 1000, "seed": 1}
    assert (
        upea.Experiment(upea.EnergyProblem(H2, order=order), **options).preview().cost.depth
        < 10_000
    )


def test_an_extension_that_cannot_be_names_the_true_cause():
    upea.estimate_energy(
        H2, backend="fake_fez", ladder=True, depth=8, shots=512, out="h2.json", seed=1
    )
    with pytest.raises(upea.InputError, match="ran this Hamiltonian on fake_fez"):
        upea.estimate_energy(H2, backend="aer", extend="h2.json")
    upea.estimate_phase(phase_gate(0.3), "1", out="phase.json", seed=1)
    with pytest.raises(upea.InputError, match="1e-12 would take"):
        upea.estimate_phase(phase_gate(0.3), "1", extend="phase.json", precision=1e-12)


def test_a_fraction_is_no_verdict():
    with pytest.raises(upea.InputError, match="true or false"):
        upea.AmplitudeProblem("+++", [0, 1, 2], good=lambda bits: int(bits, 2) / 7)
    with pytest.raises(upea.InputError, match="true or false"):
        upea.CountProblem(lambda index: index / 7, variables=3)
    assert upea.count(lambda index: index & 2, variables=3, seed=1).nearest_integer == 4
