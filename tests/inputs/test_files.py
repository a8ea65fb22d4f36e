"""Files as people save them."""

import io
import json

import numpy as np
import pytest
from qiskit import qasm2, qpy
from qiskit.quantum_info import Operator

import upea
from tests.support import CIRCUITS, assert_near, circuit_of, write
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
