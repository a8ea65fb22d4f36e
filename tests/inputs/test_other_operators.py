"""Operators and files of other tools are read, or refused with a form that works."""

from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import upea
from upea.inputs.hamiltonians import read_operator

ISING = [["zz", [[0.8, 0, 1]]], ["x", [[0.3, 0], [0.3, 1]]]]
MATRIX = SparsePauliOp(["XZ", "IY"], [0.5, 2]).to_matrix()


def operator_of(source):
    return read_operator(source, []).operator


def fcidump(header, *lines):
    return "\n".join([f"&FCI NORB=2, {header} /", *lines])


EXCHANGE = "6 1 1 1 1", "6 2 2 2 2", "2 2 2 1 1", "0.7 2 1 2 1"
RADICAL = "0.6 1 1 1 1", "0.5 2 2 2 2", "-1.3 1 1 0 0", "-0.4 2 2 0 0", "0 0 0 0 0"


@pytest.mark.parametrize("zeros", [("0.0 1 1 0 0", "0.0 2 2 0 0"), ()])
def test_one_electron_integrals_may_all_be_zero(zeros):
    problem = upea.EnergyProblem(fcidump("NELEC=2, MS2=2", *EXCHANGE, *zeros, "0 0 0 0 0"))
    assert problem.true_value() == pytest.approx(1.3)
    assert not problem.notes


def test_an_odd_number_of_electrons_with_no_spin():
    problem = upea.EnergyProblem(fcidump("NELEC=1, MS2=0", *RADICAL))
    assert problem.true_value() == pytest.approx(-1.3)
    assert "MS2=1" in problem.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (fcidump("NELEC=2, MS2=2", *EXCHANGE), "cut short"),
        (fcidump("NELEC=2, MS2=2", "0.7 0 0 0 0", *EXCHANGE), "cut short"),
        (fcidump("NELEC=2, MS2=1", *RADICAL), "Write MS2=0"),
        (fcidump("NELEC=2, ST=1", *RADICAL), "non-Hermitian"),
        (fcidump("NELEC=2", "0.11 1 1 1 2", "0.08 1 1 2 1", *RADICAL), "non-Hermitian"),
    ],
)
def test_an_unusable_fcidump_names_its_fault(text, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.EnergyProblem(text)


def test_quspin_s_couplings():
    notes = []
    expected = operator_of("0.8 Z0 Z1 + 0.3 X0 + 0.3 X1")
    assert read_operator(ISING, notes).operator.equiv(expected)
    assert "pauli=1" in notes[0]
    assert operator_of('[["xz", [[2, 0, 2]]]]').equiv(SparsePauliOp("ZIX", 2))


def of_package(package, name, **attributes):
    return type(name, (), {"__module__": package, **attributes})()


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        ([["+-", [[1, 0, 1]]]], '"xx"'),
        ([["zz", [[1, 0]]]], "2 site"),
        (of_package("ffsim", "FermionOperator"), r"jordan_wigner\(operator\)"),
        (of_package("ffsim.hamiltonians", "MolecularHamiltonian"), "fermion_operator"),
        (of_package("openfermion.ops", "FermionOperator"), "openfermion.jordan_wigner"),
        (of_package("quspin.operators", "hamiltonian", __call__=print, ndim=2), "static list"),
        (SimpleNamespace(terms=lambda: 1 / 0, has_matrix=False), "pauli_decompose"),
    ],
)
def test_a_refusal_shows_a_form_that_works(source, remedy):
    for problem in (upea.EnergyProblem, upea.ExpectationProblem):
        with pytest.raises(upea.InputError, match=remedy):
            problem(source, "00")


def test_an_operator_that_has_a_matrix_on_its_wires():
    hermitian = SimpleNamespace(terms=print, has_matrix=True, wires=[0, 2], matrix=lambda: MATRIX)
    assert operator_of(hermitian).equiv(operator_of("0.5 X0 Z2 + 2 Y2"))


def test_pennylane_s_own_operators():
    qml = pytest.importorskip("pennylane")
    hermitian = qml.Hermitian(MATRIX, wires=[2, 0])
    for source in (hermitian, 0.5 * hermitian + qml.Z(1), qml.Projector([1, 0], wires=[0, 2])):
        expected = qml.matrix(source, wire_order=[2, 1, 0])
        assert operator_of(source).to_matrix() == pytest.approx(expected)


def test_ffsim_s_own_operators():
    ffsim = pytest.importorskip("ffsim")
    hubbard = ffsim.fermi_hubbard_1d(2, tunneling=1, interaction=2)
    with pytest.raises(upea.InputError, match=r"ffsim\.qiskit\.jordan_wigner"):
        upea.EnergyProblem(hubbard)
    mapped = ffsim.qiskit.jordan_wigner(hubbard)
    vector = ffsim.hartree_fock_state(2, (1, 1))
    with pytest.raises(upea.InputError, match="ffsim_vec_to_qiskit_vec"):
        upea.EnergyProblem(mapped, vector)
    expanded = ffsim.qiskit.ffsim_vec_to_qiskit_vec(vector, 2, (1, 1))
    assert upea.EnergyProblem(mapped, expanded).mean_energy(may_simulate=False) == pytest.approx(2)


def test_quspin_s_own_operators():
    operators = pytest.importorskip("quspin.operators")
    couplings = [*ISING, ["yz", [[0.4, 0, 1]]]]
    own = operators.hamiltonian(couplings, [], N=2, check_symm=False, check_herm=False)
    assert operator_of(couplings).to_matrix() == pytest.approx(_with_site_0_last(own.toarray()))
    with pytest.raises(upea.InputError, match="static list"):
        upea.ExpectationProblem(own, "00")


def _with_site_0_last(matrix):
    return matrix[np.ix_([0, 2, 1, 3], [0, 2, 1, 3])]
