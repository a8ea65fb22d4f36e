"""`python -m benchmarks.integrals` rewrites the small molecules in circuits/. It needs PySCF."""

from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump

from benchmarks.measure import CIRCUITS

BONDS = (0.4, 0.5, 0.6, 0.74, 0.9, 1.2, 1.5, 2.0, 2.5, 3.0)
# name: (atoms along z, in Å; charge)
MOLECULES = {
    **{f"h2_curve/{bond:.2f}": ([("H", 0), ("H", bond)], 0) for bond in BONDS},
    "heh_plus": ([("He", 0), ("H", 0.775)], 1),
    "h3_plus": ([("H", 0.9 * place) for place in range(3)], 1),
    "h4": ([("H", 1.0 * place) for place in range(4)], 0),
    "lih": ([("Li", 0), ("H", 1.6)], 0),
}


def write_nitrogen():
    molecule = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvdz", symmetry=True, verbose=0)
    casci, path = mcscf.CASCI(scf.RHF(molecule).run(), 8, 10), CIRCUITS / "n2.fcidump"
    one_body, constant = casci.get_h1eff()
    fcidump.from_integrals(
        path, one_body, casci.get_h2eff(), 8, 10, constant, tol=1e-12, float_format=" %.12g"
    )
    title = "N2 at 1.1 angstrom, 10 electrons in 8 orbitals: RHF, cc-pVDZ, by PySCF"
    path.write_text(f"! {title}\n{path.read_text()}")


if __name__ == "__main__":
    write_nitrogen()
    for name, (atoms, charge) in MOLECULES.items():
        places = [(atom, (0, 0, height)) for atom, height in atoms]
        molecule = gto.M(atom=places, basis="sto-3g", charge=charge, symmetry=True, verbose=0)
        path = CIRCUITS / f"{name}.fcidump"
        fcidump.from_scf(
            scf.RHF(molecule).run(), path, tol=1e-12, float_format=" %.12g", molpro_orbsym=True
        )
        title = ", ".join(f"{atom} at {height:g}" for atom, height in atoms)
        path.write_text(
            f"! {title} angstrom, charge {charge}: RHF, STO-3G, by PySCF\n{path.read_text()}"
        )
