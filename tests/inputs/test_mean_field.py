"""The default state of a molecule, and unrestricted integrals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import upea
from tests.support import CIRCUITS, assert_near
from upea.classical.mean_field import Integrals
from upea.classical.sectors import Sector
from upea.inputs.hamiltonians import read_operator
from upea.inputs.hamiltonians.fcidump import parse_fcidump
from upea.inputs.operands import state_circuit


def hubbard(sites):
    two_body = np.zeros((sites,) * 4)
    two_body[np.diag_indices(sites, 4)] = 2
    one_body = -np.eye(sites, k=1) - np.eye(sites, k=-1)
    return {"one_body": one_body, "two_body": two_body, "electrons": sites}


def heaviest_and_ground(source):
    read = read_operator(source, [], may_rotate=True)
    sector = Sector(read.operator, state_circuit(read.molecule.hartree_fock(), []))
    levels, vectors = np.linalg.eigh(sector.matrix.toarray())
    up, down = read.molecule.target.electrons
    states = np.arange(2**read.operator.num_qubits)
    own = (np.bitwise_count(states & 0x5555) == up) & (np.bitwise_count(states & 0xAAAA) == down)
    whole = read_operator(source, []).operator.to_matrix(sparse=True)[own][:, own]
    return levels[np.abs(sector.vector @ vectors).argmax()], np.linalg.eigvalsh(whole.toarray())[0]


def molecule(name):
    return parse_fcidump((CIRCUITS / f"{name}.fcidump").read_text(), [])


@pytest.mark.parametrize("sites", range(2, 7))
def test_hubbard_chains_start_near_their_ground_level(sites):
    heaviest, ground = heaviest_and_ground(hubbard(sites))
    assert heaviest == pytest.approx(ground, abs=1e-6)
    assert sites != 6 or ground == pytest.approx(-4.54631, abs=1e-5)


@settings(max_examples=10)
@given(st.sampled_from(["h4", "lih"]), st.booleans(), st.integers(0, 2**32))
def test_any_orbitals_start_near_the_ground_level(name, shuffle, seed):
    given, rng = molecule(name), np.random.default_rng(seed)
    size = given.integrals.orbitals
    turn = (
        np.eye(size)[rng.permutation(size)]
        if shuffle
        else np.linalg.qr(rng.normal(size=(size, size)))[0]
    )
    turned = given.integrals.rotated(turn[None])
    arrays = {"one_body": turned.one_body[0], "two_body": turned.two_body[0, 0]}
    heaviest, ground = heaviest_and_ground(arrays | {"electrons": 4})
    assert heaviest == pytest.approx(ground, abs=1e-5)


def lines_of(array, spins=(0, 0), stride=1):
    sides = np.repeat(spins, 2)[: array.ndim]
    return "".join(
        f"{array[at]:.15e} {' '.join(map(str, [*(stride * np.array(at) + 1 + sides), 0, 0][:4]))}\n"
        for at in zip(*np.nonzero(array), strict=True)
    )


def unrestricted_texts():
    """H3+ with each spin's orbitals turned its own way, which leaves the levels as they are."""
    given = molecule("h3_plus").integrals
    turns = np.linalg.qr(np.random.default_rng(1).normal(size=(2, 3, 3)))[0]
    both = Integrals(given.one_body.repeat(2, 0), np.tile(given.two_body, (2, 2, 1, 1, 1, 1)))
    both, pairs, end = both.rotated(turns), [(0, 0), (1, 1), (0, 1)], f"{given.constant} 0 0 0 0\n"
    blocks = [lines_of(both.two_body[x]) for x in pairs] + [lines_of(x) for x in both.one_body]
    spread = [lines_of(both.two_body[x], x, 2) for x in pairs]
    spread += [lines_of(both.one_body[spin], (spin, spin), 2) for spin in (0, 1)]
    return (
        "&FCI NORB=3,NELEC=2,IUHF=1 &END\n" + "0.0 0 0 0 0\n".join([*blocks, end]),
        "&FCI NORB=6,NELEC=2,UHF=.TRUE. &END\n" + "".join([*spread, end]),
    )


@pytest.mark.parametrize("text", unrestricted_texts(), ids=["blocks", "spin orbitals"])
def test_unrestricted_files(text):
    ground = heaviest_and_ground(CIRCUITS / "h3_plus.fcidump")[1]
    assert heaviest_and_ground(text) == pytest.approx((ground, ground), abs=1e-6)
    with pytest.raises(upea.InputError):
        upea.EnergyProblem(text[: text.index("\n", len(text) // 2)])


def test_a_huge_constant_ends_the_search_for_the_lowest_determinant():
    text = (CIRCUITS / "h2.fcidump").read_text().rstrip().rsplit("\n", 1)[0]
    problem = upea.EnergyProblem(f"{text}\n12229430273 0 0 0 0")
    assert problem.lowest_determinant == pytest.approx(12229430273 - 1.857, abs=0.01)


def test_spin_orbitals_that_do_not_say_so_are_noticed():
    given = molecule("h2").integrals
    text = "".join(lines_of(given.two_body[0, 0], x, 2) for x in [(0, 0), (1, 1), (0, 1)])
    text += "".join(lines_of(given.one_body[0], (x, x), 2) for x in (0, 1))
    notes = upea.EnergyProblem(f"&FCI NORB=4,NELEC=2 &END\n{text}0 0 0 0 0").notes
    assert any("spin orbitals" in note for note in notes)


@pytest.mark.parametrize("symmetry", [False, True])
@pytest.mark.parametrize(
    ("atoms", "spin", "method"),
    [
        ("Li 0 0 0; H 0 0 1.6", 0, "RHF"),
        ("O 0 0 0; H 0 0 0.97", 1, "ROHF"),
        ("O 0 0 0; H 0 0 0.97", 1, "UHF"),
        ("H 0 0 0; H 0 0 0.9; H 0 0 1.8", 1, "UHF"),
    ],
)
def test_files_that_pyscf_writes(tmp_path, atoms, spin, method, symmetry):
    pyscf = pytest.importorskip("pyscf")
    fcidump = pytest.importorskip("pyscf.tools.fcidump")
    system = pyscf.M(atom=atoms, basis="sto-3g", spin=spin, symmetry=symmetry, verbose=0)
    field, path, size = getattr(system, method)().run(), tmp_path / "FCIDUMP", system.nao
    if method == "UHF":
        with path.open("w") as file:
            file.write(f"&FCI NORB={size},NELEC={system.nelectron},MS2={spin},IUHF=1 &END\n")
            up, down = field.mo_coeff
            for left, right in ((up, up), (down, down), (up, down)):
                fcidump.write_eri(file, system.ao2mo((left, left, right, right)), size)
                file.write("0.0 0 0 0 0\n")
            for each in (up, down):
                fcidump.write_hcore(file, each.T @ field.get_hcore() @ each, size)
                file.write("0.0 0 0 0 0\n")
            file.write(f"{system.energy_nuc()} 0 0 0 0\n")
    else:
        fcidump.from_scf(field, str(path))
    plain = pyscf.M(atom=atoms, basis="sto-3g", spin=spin, verbose=0).UHF().run()
    truth = pytest.importorskip("pyscf.fci").FCI(plain).kernel()[0]
    assert_near(upea.estimate_energy(path, precision=2e-4, seed=1), truth, stderr_below=2.2e-4)
