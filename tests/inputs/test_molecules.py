"""Integrals from FCIDUMP files and arrays, and product formulas on them."""

import re

import numpy as np
import pytest
from qiskit.quantum_info import Operator, SparsePauliOp

import upea
from benchmarks.systems import heisenberg, neel
from tests.support import CIRCUITS, assert_near, public_data, write
from upea.classical.sectors import Sector
from upea.inference.circle import circular_distance
from upea.inputs.hamiltonians import read_hamiltonian, read_operator
from upea.inputs.hamiltonians.fcidump import parse_fcidump
from upea.inputs.operands import state_circuit
from upea.synthesis.hamiltonians.trotter import ProductFormula

H2 = (CIRCUITS / "h2.fcidump").read_text()


def same(first, second):
    return np.abs((first - second).simplify().coeffs).max() < 1e-9


def arrays_of(path):
    molecule = parse_fcidump(path.read_text(), [])
    return {
        "one_body": molecule.integrals.one_body[0],
        "two_body": molecule.integrals.two_body[0, 0],
        "constant": molecule.integrals.constant,
        "electrons": sum(molecule.target.electrons),
    }


def ground(source, space):
    read = read_operator(source, [], space)
    sector = Sector(read.operator, state_circuit(read.molecule.hartree_fock(), []))
    return np.linalg.eigvalsh(sector.matrix.toarray())[0]


def test_water_maps_as_openfermion_maps_it():
    read = read_operator(public_data("h2o.fcidump"), [])
    assert same(read.operator, read_hamiltonian(public_data("h2o.txt"), None))
    assert read.molecule.hartree_fock() == "00001111111111"


@pytest.mark.long_cases("auto-h2o--75.012578", "trotter-h2o--75.012578")
@pytest.mark.parametrize(
    ("name", "truth"), [("h2", -1.137306), ("lih", -7.882402), ("h2o", -75.012578)]
)
@pytest.mark.parametrize("evolution", ["auto", "trotter"])
def test_whole_molecules(name, truth, evolution):
    estimate = upea.estimate_energy(
        public_data(f"{name}.fcidump"), precision=3e-4, evolution=evolution, seed=1
    )
    assert_near(estimate, truth, stderr_below=3.2e-4)
    assert not estimate.warnings


@pytest.mark.long_cases("chain-1", "chain-3")
@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("problem", ["lih", "chain"])
def test_the_trotter_error_is_close_to_the_true_shift(problem, steps):
    if problem == "lih":
        given = upea.EnergyProblem(public_data("lih.fcidump"), steps=steps)
    else:  # too many states for a dense matrix
        given = upea.EnergyProblem(heisenberg(12), neel(12), steps=steps)
    plan = upea.Experiment(given).plan
    spectra = plan.evolution.spectrum(2**10), given.exact_evolution().spectrum(2**11)
    formula, exact = (
        circular_distance(phases[weights > 0.02]).max() for phases, weights in spectra
    )
    quantity = plan.quantity
    assert 1 <= quantity.systematic_error / abs((formula - exact) * quantity.scale) <= 3
    assert quantity.systematic_kind == "estimate"


def test_the_result_says_which_kind_of_trotter_error_it_has():
    assert "(estimated by" in str(upea.estimate_energy({"X": 1, "Z": 1}, "0", steps=2, seed=1))
    wide = upea.Experiment(upea.EnergyProblem(heisenberg(80), neel(80), steps=2))
    assert wide.plan.quantity.systematic_kind == "bound"


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_formula_keeps_the_particle_number_in_any_order_of_terms(order):
    hamiltonian = heisenberg(3) + SparsePauliOp(["XIY", "YIX"], [0.5, -0.5])
    shuffled = hamiltonian[np.random.default_rng(0).permutation(len(hamiltonian))]
    step = Operator(ProductFormula(shuffled, order).circuit(0.7, directional=False)).data
    particles = np.bitwise_count(np.arange(16) >> 1)
    assert np.abs(step[particles[:, None] != particles]).max() < 1e-12
    assert np.abs(step - np.diag(np.diag(step))).max() > 0.1


def test_an_active_space():
    path = public_data("lih.fcidump")
    full, frozen, least = (ground(path, space) for space in (None, (2, 5), (2, 1)))
    assert least == pytest.approx(upea.EnergyProblem(path).mean_energy(may_simulate=True), abs=1e-9)
    assert 1e-4 < frozen - full < 1e-3
    assert frozen < ground(path, (2, [1, 2, 5])) < ground(path, (2, 3)) < least


def test_orbitals_listed_by_symmetry_still_start_from_hartree_fock():
    path, order = public_data("h2o.fcidump"), [0, 1, 3, 5, 4, 2, 6]
    content = arrays_of(path)
    content["one_body"] = content["one_body"][np.ix_(order, order)]
    content["two_body"] = content["two_body"][np.ix_(*[order] * 4)]
    assert upea.EnergyProblem(content).mean_energy(may_simulate=True) == pytest.approx(
        -74.963, abs=1e-3
    )
    assert ground(content, (4, 4)) == pytest.approx(ground(path, (4, 4)), abs=1e-9)


def test_arrays_packed_or_whole_and_an_open_shell():
    content, pairs = arrays_of(CIRCUITS / "h2.fcidump"), np.tril_indices(2)
    square = content["two_body"][pairs][:, pairs[0], pairs[1]]
    for two_body in (content["two_body"].tolist(), square, square[np.tril_indices(3)]):
        assert same(
            read_hamiltonian(content | {"two_body": two_body}, None), read_hamiltonian(H2, None)
        )
    assert read_operator(content | {"spin": 2}, []).molecule.hartree_fock() == "0101"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x | {"two_body": x["two_body"].transpose(0, 2, 1, 3)}, "chemists"),
        (lambda x: x | {"one_body": 1j * x["one_body"]}, "real"),
        (lambda x: x | {"electrons": 6}, "do not fit"),
        (lambda x: x | {"nuclear": 1}, "nuclear"),
    ],
)
def test_bad_arrays(change, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.EnergyProblem(change(arrays_of(CIRCUITS / "h2.fcidump")))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (H2.replace("\n", "\r\n"), "utf-16"),
        (H2.lower().replace("\n", "\n\n"), "utf-8-sig"),
        ("Hydrogen, STO-3G\n! a comment\n" + H2.replace("&END", "/"), "utf-8"),
        (re.sub(r"(\d\.\d+)", r"\1D+00", H2) + "-0.57 1 0 0 0\n", "utf-8"),
    ],
)
def test_a_file_as_people_save_it(text, encoding):
    assert same(
        read_hamiltonian(write("FCIDUMP", text, encoding), None), read_hamiltonian(H2, None)
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (H2.replace("NELEC", "N"), "NELEC"),
        (H2.replace("&END", "UHF=.TRUE.\n&END"), "unrestricted"),
        (H2.replace("&END", ""), "&END"),
        (H2 + "0.5 1 1 1 1\n", "two different"),
        (H2 + "0.5 3 1 1 1\n", "outside"),
        (H2 + "1 2 1 2\n", "line 1[0-9]"),
        ("\n".join(H2.splitlines()[:-3]), "cut short"),
        ("&FCI NORB=500, NELEC=2 &END\n", "NORB"),
    ],
)
def test_a_broken_file(text, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.EnergyProblem(write("FCIDUMP", text))


def test_a_missing_constant_is_pointed_out():
    assert "cut short" in upea.EnergyProblem("\n".join(H2.splitlines()[:-1])).notes[0]


@pytest.mark.parametrize(
    ("source", "space"),
    [(H2, (1, 1)), (H2, (2, 3)), (H2, (2, [0, 0])), (H2, 2), ({"Z": 1}, (2, 1))],
)
def test_a_bad_active_space(source, space):
    with pytest.raises(upea.InputError, match=r"active|freezing"):
        upea.EnergyProblem(source, active_space=space)


def test_the_example_of_water_gives_pyscfs_energy():
    assert ground(CIRCUITS / "h2o.fcidump", None) == pytest.approx(-75.012759, abs=1e-6)
