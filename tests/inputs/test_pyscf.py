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
