"""Whether `lowest` is the ground level of full CI, or a warning says why not. It needs PySCF."""

import importlib.util

import upea
from benchmarks.measure import Row, at_least, at_most

# name: atoms in Å, charge, spin, and the active (electrons, orbitals)
ORDINARY = {
    "H2": ("H 0 0 0; H 0 0 0.74", 0, 0, (2, 2)),
    "HeH⁺": ("He 0 0 0; H 0 0 0.77", 1, 0, (2, 2)),
    "H3⁺": ("H 0 0 0; H 0.87 0 0; H 0.435 0.753 0", 1, 0, (2, 3)),
    "LiH": ("Li 0 0 0; H 0 0 1.6", 0, 0, (2, 5)),
    "H4": ("H 0 0 0; H 0 0 0.9; H 0 0 1.8; H 0 0 2.7", 0, 0, (4, 4)),
    "BeH2": ("H 0 0 -1.33; Be 0 0 0; H 0 0 1.33", 0, 0, (4, 6)),
    "H2O": ("O 0 0 0; H 0.757 0.586 0; H -0.757 0.586 0", 0, 0, (8, 6)),
    "HF": ("F 0 0 0; H 0 0 0.92", 0, 0, (8, 5)),
    "N2": ("N 0 0 0; N 0 0 1.1", 0, 0, (6, 6)),
    "CO": ("C 0 0 0; O 0 0 1.13", 0, 0, (6, 6)),
}
HARD = {
    "H2 at 2.5 Å": ("H 0 0 0; H 0 0 2.5", 0, 0, (2, 2)),
    "LiH at 3.2 Å": ("Li 0 0 0; H 0 0 3.2", 0, 0, (2, 5)),
    "H4 at 1.8 Å": ("H 0 0 0; H 0 0 1.8; H 0 0 3.6; H 0 0 5.4", 0, 0, (4, 4)),
    "H2O at 1.9 Å": ("O 0 0 0; H 1.5 1.16 0; H -1.5 1.16 0", 0, 0, (4, 4)),
    "N2 at 2.2 Å": ("N 0 0 0; N 0 0 2.2", 0, 0, (6, 6)),
    "F2 at 2.4 Å": ("F 0 0 0; F 0 0 2.4", 0, 0, (10, 6)),
    "OH": ("O 0 0 0; H 0 0 0.97", 0, 1, (7, 5)),
    "H3": ("H 0 0 0; H 0 0 1; H 0 0 2", 0, 1, (3, 3)),
    "O2 as a triplet": ("O 0 0 0; O 0 0 1.21", 0, 2, (8, 6)),
    "NH given as a singlet": ("N 0 0 0; H 0 0 1.04", 0, 0, (6, 5)),
}


def solved(atoms, charge, spin, space):
    """Return the active space's integrals in STO-3G, and its lowest level of any symmetry."""
    from pyscf import fci, gto, mcscf, scf

    field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", charge=charge, spin=spin, verbose=0)).run()
    electrons, orbitals = space
    active = mcscf.CASCI(field, orbitals, electrons)
    (one, constant), two = active.get_h1eff(), active.get_h2eff()
    levels, _ = fci.direct_spin1.FCI().kernel(one, two, orbitals, active.nelecas, nroots=3)
    integrals = {"one_body": one, "two_body": two, "constant": constant, "electrons": electrons}
    return integrals | {"spin": spin}, constant + min(levels)


def rows():
    if importlib.util.find_spec("pyscf") is None:
        yield Row("Not measured", "install pyscf")
        return
    silent, warned = [], []
    for seed, (name, case) in enumerate((ORDINARY | HARD).items()):
        integrals, ground = solved(*case)
        estimate = upea.estimate_energy(integrals, precision=1.6e-3, confidence=0.99, seed=seed)
        low, high = estimate.lowest.interval
        warned += [name] * bool(estimate.warnings)
        silent += [name] * (not low <= ground <= high and not estimate.warnings)
    held = 20 - len(silent)
    # At 99%, one of 20 intervals misses by chance in 17% of runs, and more than one in under 2%.
    yield at_least(
        "Held at 99%, or warned, of 20", held, 19, "{}", "".join(f"; not {x}" for x in silent)
    )
    yield at_most("Warned, of 20", len(warned), 5, "{}", f" ({', '.join(warned)})")
