"""`lowest` is the ground level, or a warning says what lies lower and how to get it."""

import numpy as np
import pytest

import upea
from tests.support import CIRCUITS, assert_near, public_data, quick_and_long, z_score
from upea.classical.mean_field import unrestricted_energy
from upea.inputs.hamiltonians import read_operator
from upea.states.determinants import DeterminantSpace


def report(name):
    return public_data(f"reports/{name}.fcidump")


def below(estimate):
    return [text for text in estimate.warnings if "below the lowest level" in text]


@pytest.mark.parametrize(
    ("name", "triplet"), [("oxygen_ms0", -147.72471), ("precision_ch2", -38.42916)]
)
def test_a_lower_spin_state_is_named_and_its_advice_works(name, triplet):
    (warning,) = below(upea.estimate_energy(report(name), precision=2e-3, seed=1))
    assert warning.startswith(f"A triplet has the energy {triplet}")
    assert "MS2=2" in warning
    asked = upea.estimate_energy(report(name).read_text().replace("MS2=0", "MS2=2"), bits=8, seed=1)
    assert_near(asked, triplet, stderr_below=2e-3)
    assert not below(asked)


@pytest.mark.long
def test_a_stretched_bond_starts_from_a_mixture_that_has_its_ground_level():
    estimate = upea.estimate_energy(report("stretched_n2"), bits=11, seed=1)
    assert_near(estimate.lowest, -107.43816, stderr_below=2e-4)
    assert not below(estimate) and "determinants of that lowest state" in str(estimate)
    mean_field = upea.estimate_energy(report("stretched_n2"), "000011110011", bits=11, seed=1)
    (warning,) = below(mean_field)
    assert "-107.438" in warning and "Leave out the state" in warning


def test_a_mixture_is_taken_only_where_the_mean_field_lacks_the_ground_level():
    """The pair in orbital 0 is the lowest determinant, and couples to no other."""
    two_body = np.zeros((3,) * 4)
    np.einsum("ppqq->pq", two_body)[:] = 3 - 2 * np.eye(3)
    for order in ((1, 2, 1, 2), (1, 2, 2, 1), (2, 1, 1, 2), (2, 1, 2, 1)):
        two_body[order] = 0.5
    integrals = {"one_body": np.diag([-0.1, 0, 0]), "two_body": two_body, "electrons": 2}
    assert_near(upea.estimate_energy(integrals, bits=8, seed=1), 0.5, stderr_below=5e-3)
    assert not upea.EnergyProblem(CIRCUITS / "h2_curve/3.00.fcidump").remarks


def test_a_level_is_not_said_to_lie_above_itself():
    triplet = (CIRCUITS / "h2.fcidump").read_text().replace("MS2=0", "MS2=2")
    assert not any(below(upea.estimate_energy(triplet, seed=seed)) for seed in range(10))


def test_the_bounds_are_variational_and_close():
    molecule = read_operator(report("stretched_n2"), []).molecule
    unrestricted = unrestricted_energy(molecule.integrals, molecule.filling)
    assert -107.43816 < unrestricted < molecule.lowest_determinant - 0.1
    hydrogen = read_operator(CIRCUITS / "h2.fcidump", []).operator
    (lowest,) = DeterminantSpace(hydrogen).lowest_states([3], 1)
    assert lowest.energy == pytest.approx(np.linalg.eigvalsh(hydrogen)[0])


def test_plane_waves_are_refused_and_an_orbital_of_no_energy_is_not():
    with pytest.raises(upea.InputError, match="complex orbitals"):
        upea.EnergyProblem(report("momentum_ring"))
    assert_near(upea.estimate_energy(report("zero_level"), seed=1), -2.50790)


@quick_and_long(runs=(12, 60))
def test_a_precision_resolves_the_levels_and_is_met_without_bias(runs):
    problem = upea.EnergyProblem(report("precision_ch2"))
    records = [upea.Experiment(problem, precision=1e-3, seed=seed).run() for seed in range(runs)]
    found = list(map(upea.analyze, records))
    errors = np.array([each.value for each in found]) + 38.35787
    assert max(each.stderr for each in found) <= 1e-3
    eight_standard_errors = 8e-3 / np.sqrt(runs)
    assert z_score(errors) < 4 < z_score(errors + eight_standard_errors)
    assert np.sqrt(np.mean(errors**2)) < 1e-3 * (1 + 4 / np.sqrt(2 * runs))
