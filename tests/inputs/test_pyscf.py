"""PySCF's own objects, where it is installed."""

import pytest

import upea
from tests.support import assert_near

pyscf = pytest.importorskip("pyscf")


def molecule(atoms, **more):
    return pyscf.M(atom=atoms, basis="sto-3g", verbose=0, **more)


@pytest.mark.parametrize("method", ["RHF", "UHF"])
@pytest.mark.parametrize(
    ("atoms", "spin"), [("H 0 0 0; H 0 0 0.74", 0), ("H 0 0 0; H 0 0 1; H 0 0 2", 1)]
)
def test_a_mean_field_gives_the_full_ci_level(method, atoms, spin):
    from pyscf import fci, scf

    field = getattr(scf, method)(molecule(atoms, spin=spin)).run()
    assert_near(upea.estimate_energy(field, seed=1).lowest, fci.FCI(field).kernel()[0])


def test_a_casci_gives_its_own_level_and_a_bare_molecule_is_refused():
    from pyscf import mcscf, scf

    lih = molecule("Li 0 0 0; H 0 0 1.6")
    space = mcscf.CASCI(scf.RHF(lih).run(), 3, 2)
    assert_near(upea.estimate_energy(space, seed=1).lowest, space.kernel()[0])
    for given, cause in ((lih, "mean field"), (scf.RHF(lih), "run")):
        with pytest.raises(upea.InputError, match=cause):
            upea.estimate_energy(given)


WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
SETTINGS = {
    "none": lambda space: None,
    "wfnsym B1": lambda space: setattr(space.fcisolver, "wfnsym", "B1"),
    "wfnsym A2": lambda space: setattr(space.fcisolver, "wfnsym", "A2"),
    "spin": lambda space: setattr(space.fcisolver, "spin", 2),
    "triplet B1": lambda space: setattr(space.fix_spin_(ss=2).fcisolver, "wfnsym", "B1"),
    "singlet B1": lambda space: setattr(space.fix_spin_(ss=0).fcisolver, "wfnsym", "B1"),
    "root 1": lambda space: space.state_specific_(1),
    "root 2": lambda space: space.state_specific_(2),
    "frozen": lambda space: setattr(space, "frozen", 1),
}


@pytest.mark.parametrize("method", ["CASCI", "CASSCF"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_an_active_space_s_settings_give_its_own_level(method, setting):
    space = getattr(molecule(WATER, symmetry=True).RHF().run(), method)(4, 4)
    SETTINGS[setting](space)
    space.kernel()
    problem = upea.EnergyProblem(space)
    assert problem.true_value() == pytest.approx(space.e_tot, abs=1e-5)
    assert not problem.notes


def test_a_spin_penalty_that_failed_warns():
    space = molecule(WATER, symmetry=True).RHF().run().CASCI(4, 4).fix_spin_(shift=0.01, ss=2)
    assert "penalty" in upea.EnergyProblem(space.run()).notes[0]


def test_irrep_nelec_gives_the_level_of_its_symmetry():
    field = molecule(WATER, symmetry=True, charge=1, spin=1).ROHF()
    field.irrep_nelec = {"A1": (3, 2), "B1": (1, 1), "B2": (1, 1)}
    space = field.run().CASCI(5, 7).run()
    assert upea.EnergyProblem(space).true_value() == pytest.approx(space.e_tot, abs=1e-6)

    field = molecule("H 0 0 0; H 0 0 0.74", symmetry=True).RHF()
    field.irrep_nelec = {"A1u": 2}
    assert upea.EnergyProblem(field.run()).true_value() == pytest.approx(field.e_tot, abs=0.03)


def test_linear_h4_with_all_spins_up_first_warns():
    field = molecule("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3").RHF().run()
    assert "spins up first" in upea.EnergyProblem(field, "00110011").notes[0]
    assert not upea.EnergyProblem(field, "00001111").notes
