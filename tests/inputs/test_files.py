"""Files as people save them."""

import io
import json

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from qiskit import qasm2, qpy
from qiskit.quantum_info import Operator

import upea
from tests.support import CIRCUITS, assert_near, circuit_of, write
from upea.files import decode
from upea.inputs.operands import read_operand

Y = np.array([[0, -1j], [1j, 0]])
READERS = {
    "phase_gate.qasm": upea.PhaseProblem,
    "oracle.qasm": lambda path: upea.CountProblem(path, flag_qubit=3),
    "formula.cnf": upea.CountProblem,
    "h2.txt": upea.EnergyProblem,
    "ising.csv": upea.EnergyProblem,
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", " \n\n"])
def test_encodings_and_line_ends_change_nothing(name, encoding, newline):
    text = (CIRCUITS / name).read_text(encoding="utf-8").replace("\n", newline)
    saved, clean = (
        upea.Experiment(READERS[name](path)).plan.quantity
        for path in (write(name.upper(), text, encoding), CIRCUITS / name)
    )
    assert saved == clean


UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
SHORT_TEXTS = st.text("0123456789.-, \nIXYZabe~|&;", min_size=1, max_size=24).filter(str.strip)
COMMENTS = [
    ("Энергия основного состояния", "cp1251"),
    ("Příliš žluťoučký kůň", "cp1250"),
    ("水素分子のハミルトニアン、表", "shift_jis"),
    ("氢分子的哈密顿量", "gbk"),
    ("氫分子", "big5"),
    ("수소 분자", "euc_kr"),
    ("Größe für H2", "cp437"),
]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@given(text=SHORT_TEXTS)
@example(text="1 Z")
@example(text="-ZYY")
@example(text="~a|b")
def test_short_texts_come_back_with_their_signs(encoding, text):
    typeset = text.replace("-", "\u2013").replace(" ", "\u00a0")
    assert decode(text.encode(encoding), "file") == text
    assert decode(f"\n{typeset}".encode(encoding), "file") == f"\n{text}"
    if encoding not in ("utf-16-le", "utf-16-be"):  # these cannot start with a dash
        assert decode(typeset.encode(encoding), "file") == text


@pytest.mark.parametrize("encoding", UNICODE)
@given(text=SHORT_TEXTS, comment=st.sampled_from([comment for comment, _ in COMMENTS]))
def test_unicode_comments_come_back_whatever_encoding_they_name(encoding, text, comment):
    commented = f"# coding: cp1252 {comment}\n{text}"
    assert decode(commented.encode(encoding), "file") == commented


@pytest.mark.parametrize(("comment", "encoding"), COMMENTS, ids=[name for _, name in COMMENTS])
@given(text=SHORT_TEXTS)
def test_a_comment_in_another_code_page_leaves_the_data_alone(comment, encoding, text):
    first_line, data = decode(f"# {comment}\n{text}".encode(encoding), "file").split("\n", 1)
    assert first_line.startswith("# ")
    assert data == text


def test_cp1252_signs_survive_beside_any_other_byte():
    for byte in range(128, 256):
        assert decode(b"\x961\xa0Z \xac # " + bytes([byte]), "file").startswith("-1 Z ¬ # ")


def test_utf_32_with_a_big_endian_mark():
    assert decode("\ufeff1 Z".encode("utf-32-be"), "file") == "1 Z"


@pytest.mark.parametrize(
    "content", [b"\x89PNG\r\n\x1a\n\0\0", b"\0" * 8, b"1\0 \0Z", b"\xff\xfe1\0 "]
)
def test_binary_files_and_cut_off_utf_16_are_refused(content):
    with pytest.raises(upea.InputError, match="binary file or damaged text"):
        decode(content, "file")


@pytest.mark.parametrize(
    "text",
    [
        "0 -1j\n1j 0",
        "# Pauli Y\n0, -1i\n\n1i, 0\n",
        "[0 -1i; 1i 0]",
        str(Y),
        repr(Y),
        str(Y.tolist()),
        "0+0j;0−1j\n0+1j;0+0j",
        "0,0;-1,0j\n1,0j;0,0",
    ],
)
def test_text_matrices(text):
    np.testing.assert_array_equal(read_operand(write("u.txt", text), []), Y)


def test_npy_and_qpy_files(tmp_path):
    np.save("u.npy", Y)
    np.save("state.npy", np.array([1, -1j]) / np.sqrt(2))
    assert_near(upea.estimate_phase("u.npy", "state.npy", seed=1), 0.5)
    with (tmp_path / "u.qpy").open("wb") as file:
        qpy.dump(circuit_of(1, ("t", 0), global_phase=np.pi / 2), file)
    assert_near(upea.estimate_phase("u.qpy", "1", seed=1), 3 / 8)


def test_openqasm_2_that_qiskit_wrote_loads_with_a_word_on_global_phase():
    circuit = circuit_of(2, ("u", 1, 2, 3, 0), ("p", 0.3, 1), ("cp", 0.5, 0, 1), ("sx", 1))
    path, notes = write("u.qasm", qasm2.dumps(circuit)), []
    assert Operator(read_operand(path, notes)) == Operator(circuit)
    assert "global phase" in notes[0]


def test_gphase_counts():
    text = 'OPENQASM 3; include "stdgates.inc"; qubit q; t q; gphase(pi/2);'
    assert_near(upea.estimate_phase(write("u.qasm", text), "1", seed=1), 3 / 8)


def pickled():
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}, {}]), allow_pickle=True)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (bytes(range(256)), "binary|not valid"),
        (pickled(), "numbers"),
        (b"QISKIT\x0d\x02", "QPY"),
        (b"1 0\n0", "square"),
        (b"OPENQASM 2.0; qreg q[1]; nonsense q;", "not valid"),
        (b"OPENQASM 3; qubit q; x q", "not valid"),
        (b"OPENQASM 2.0; qreg q[999999999];", "at most"),
        (b"OPENQASM 3; qubit q; gphase(" + b"(" * 999 + b"1" + b")" * 1000 + b";", "nests"),
        (json.dumps({"a": 1}).encode(), "neither"),
    ],
    ids=range(10),
)
def test_broken_files_name_their_cause(content, cause, tmp_path):
    (tmp_path / "u").write_bytes(content)
    with pytest.raises(upea.InputError, match=cause):
        upea.PhaseProblem(tmp_path / "u")


def test_gates_that_double_at_each_level_are_refused():
    gates = "".join(f"gate g{k + 1} a {{ g{k} a; g{k} a; }}\n" for k in range(50))
    text = f"OPENQASM 2.0;\ngate g0 a {{ U(1,0,0) a; }}\n{gates}qreg q[1];\ng50 q[0];"
    with pytest.raises(upea.InputError, match="expands to more than"):
        upea.PhaseProblem(write("u.qasm", text))


@pytest.mark.parametrize(
    "text",
    [
        "Pauli Y, gate 2\n0,-1j\n1j,0\nFrom a book",
        "sep=;\nfirst;second\n0;-1j\n1j;0",
        "```\n0 -1j\n1j 0\n```",
        ",0,1\n0,0j,-1j\n1,1j,0j",
        "row,a,b,note\nup,0,-1j,top\ndown,1j,0,bottom",
        '"0","-1,0j"\n"1,0j","0"',
    ],
)
def test_matrices_from_spreadsheets(text):
    np.testing.assert_array_equal(read_operand(write("u.csv", text), []), Y)


@pytest.mark.parametrize("cell", ["", "#REF!", "(1)", "100%"])
@pytest.mark.parametrize(("text", "vector"), [("0,1\n{},0", False), ("title\n0,{},1,0,0", True)])
def test_a_missing_entry_is_never_guessed(cell, text, vector):
    with pytest.raises(upea.InputError, match=r"line 2|not a number"):
        read_operand(write("u.csv", text.format(cell)), [], vector=vector)
