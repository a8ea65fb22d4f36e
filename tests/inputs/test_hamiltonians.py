"""Hamiltonians as people hold them."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, random_hermitian
from scipy import sparse

import upea
from tests.support import assert_near, public_data, write
from upea.inputs.hamiltonians import read_hamiltonian

H = SparsePauliOp(["II", "IZ", "YX"], [-0.5, 0.25, 1.5])
ROWS = "II,-0.5\nIZ,0.25\nYX,1.5\n"
FERMION_TERMS = {(): -0.5, ((0, "Z"),): 0.25, ((0, "X"), (1, "Y")): 1.5}


class PauliWord(dict):
    def __hash__(self):
        return hash(tuple(self.items()))


def assert_reads(source, expected=H):
    assert read_hamiltonian(source, None).sort() == expected.sort()


@pytest.mark.parametrize(
    "source",
    [
        H.to_matrix(),
        H.to_matrix().tolist(),
        H.to_matrix(sparse=True),
        Operator(H),
        SparseObservable(H),
        dict(H.to_list()),
        H.to_list(),
        H.to_sparse_list(),
        [(x, label) for label, x in H.to_list()],
        {"": -0.5, "Z0": 0.25, "X0 Y1": "1.5"},
        SimpleNamespace(terms=FERMION_TERMS),
        SimpleNamespace(pauli_rep={PauliWord(key): x for key, x in FERMION_TERMS.items()}),
    ],
    ids=lambda source: type(source).__name__,
)
def test_objects(source):
    assert_reads(source)


@pytest.mark.parametrize(
    "text",
    [
        repr(H),
        repr(SparseObservable(H)),
        repr(H.to_list()),
        repr(FERMION_TERMS),
        str(H.to_matrix()),
        "H = -0.5 II + 0.25*IZ + 1.5 YX",
        "-0.5 * I(0) + 1.5 * (X(0) @ Y(1)) + 0.25 * Z(0)",
        "(\n  -0.5 * I([0, 1])\n + 1.5 * (X(0) @ Y(1))\n + 0.25 * Z(0)\n)",
        "  (-0.5) [I0]\n+ (0.25) [Z0]\n+ (1.5) [X0 Y1]",
        "1.500*X(q(0))*Y(q(1))+0.250*Z(q(0))-0.500*I",
        "-0.5 I + 0.25 Z0 + 1.5 X0 Y1",
        "Two spins at 0.7 T\n-0.5 II\n0.25 IZ\n1.5 YX\nFrom the lab book",
        "-0.5 II constant\n0.25 IZ field\n1.5 YX coupling",
        f"My 2-qubit model\npauli,coefficient\n{ROWS}",
        f"pauli,coefficient\n-,Ha\n{ROWS}",
        f"pauli,coefficient\n,[eV]\n{ROWS},,\nSource: a paper",
        "sep=;\n" + ROWS.replace(",", ";").replace(".", ","),
        f"```csv\n{ROWS}```",
        "pauli,coefficient,note\n" + ROWS.replace("\n", ',"as in eq. 3, page 2"\n'),
        "#,term,error,coeff\n".replace("#", "n") + "1,II,0.1,-0.5\n2,IZ,0.1,0.25\n3,YX,0.1,1.5",
        "0,II,-0.5\n1,IZ,0.25\n2,YX,1.5",
        'II,"-0,5"\nIZ,\'0.25\nYX,="1.5"',
        "| Pauli | Weight |\n|---|---|\n| II | -0.5 |\n| IZ | 0.25 |\n| YX | 1.5 |",
        "term\treal\timag\n[]\t-0.5\t0\nZ0\t0.25\t0\nX0 Y1\t(1.5+0j)\t0",
    ],
)
def test_texts_and_their_files(text):
    assert_reads(text)
    assert_reads(write("h.txt", text, "utf-16"))


CELLS = ["", "#DIV/0!", "#N/A", "#WERT!", "####", "nan", "(3)", "abc", "50%", "1.2.3", "-"]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("label_first", [True, False])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_cell_that_cannot_be_read_names_its_row(cell, separator, label_first, place):
    rows = [["II", "-0.5"], ["IZ", "0.25"]]
    rows.insert(place, ["XX", cell])
    text = "\n".join(separator.join(row if label_first else row[::-1]) for row in rows)
    if separator == " " and cell in ("-", "####"):
        return  # there they are a sign and a comment
    with pytest.raises(upea.InputError, match=f"line {place + 1}"):
        read_hamiltonian(write("h.csv", text), None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ZZ,(3)\nXX,1", "accountants"),
        ("ZZ,0,5\nXX,1,5", "ambiguous"),
        ("pauli,coefficient\nZZ,0,5\nXX,1", "ambiguous"),
        ("ZZ;1.500\nXX;0,5", "ambiguous"),
        ("ZZ,0.5\nconstant,0.7\nXX,1", "line 2"),
        ("0.7 constant\n0.5 ZZ", "line 1"),
        ("ZZ,0.5\nXX 0.7\nYY,1", "line 2"),
        ("ZZ,\nXX,", "empty"),
        ("SparsePauliOp(['X', ..., 'Z'], coeffs=[1, ..., 1])", "cut short"),
    ],
)
def test_each_refusal_names_an_ambiguity(text, cause):
    with pytest.raises(upea.InputError, match=cause):
        read_hamiltonian(write("h.csv", text), None)


@pytest.mark.parametrize("text", ["X + Z", "X\n+ Z", "X,(1+0j)\nZ,1"])
def test_a_coefficient_of_one(text):
    assert_reads(text, SparsePauliOp(["X", "Z"]))


@given(st.integers(1, 4), st.integers(0, 2**32), st.sampled_from([1e-12, 1, 1e9]))
def test_a_matrix_of_any_scale_keeps_its_entries(qubits, seed, scale):
    matrix = random_hermitian(2**qubits, seed=seed).data
    found = read_hamiltonian(sparse.csr_array(scale * matrix), None).to_matrix()
    np.testing.assert_allclose(found / scale, matrix, atol=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "0.2 * I(0) + 0.5 * (X(0) @ X(1)) + -0.3 * Z(0)",
        "0.500*X(q(0))*X(q(1))-0.300*Z(q(0))+0.200*I",
    ],
)
def test_printed_operators_give_their_levels(text):
    estimate = upea.estimate_energy(text, "00", seed=1)
    for level, truth in zip(estimate.components, (-0.38310, 0.78310), strict=True):
        assert_near(level, truth)
    assert estimate.components[0].weight == pytest.approx(0.757, abs=0.03)
    assert bool(estimate.warnings) == ("q(0)" in text)


def test_pennylanes_export():
    estimate = upea.estimate_energy(public_data("exports/pennylane_h2.txt"), "0011", seed=1)
    assert_near(estimate, -1.137306, stderr_below=1e-3)


@pytest.mark.parametrize(
    "text",
    ["XZ,1\n" * 100_200, "X + " * 500_000, "1" * 10**6 + " X", "0.5 [X999]", "[" * 10**5 + '"'],
    ids=range(5),
)
def test_past_a_limit(text):
    with pytest.raises(upea.InputError, match=r"limit|more than|nested"):
        read_hamiltonian(write("h.txt", text), None)
