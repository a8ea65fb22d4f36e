"""Read circuits (OpenQASM 2 and 3, QPY) and arrays (.npy, text), told apart by their content."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, qasm2, qasm3, qpy

from upea.arrays import Complexes
from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, PathLike, decode, read_bytes
from upea.inputs.hamiltonians import MAX_QUBITS
from upea.inputs.number_tables import parse_array
from upea.synthesis.flatten import MAX_NESTING

MAX_QASM3_BYTES = MEBIBYTE

QASM2_NOTE = (
    "OpenQASM 2 cannot hold a global phase, and dropping one shifts every eigenphase. If the "
    "original circuit had one, use QPY or OpenQASM 3 with gphase."
)

_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_REGISTER = re.compile(r"\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[([^\]]*)\]")
_QASM_WORD = re.compile(r"\b(openqasm|qreg|qubit|include)\b", re.IGNORECASE)


def read_operand(
    path: PathLike, notes: list[str], *, vector: bool = False
) -> QuantumCircuit | Complexes:
    """Return the circuit in a file, or else its matrix (or `vector`)."""
    content = read_bytes(path)
    if content.startswith(b"QISKIT"):
        return _read_qpy(content, path)
    if content.startswith(b"\x93NUMPY"):
        try:
            return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
        except Exception as error:  # a damaged header raises anything, even MemoryError
            raise InputError(
                f"{path} is not a .npy file of numbers: {excerpt(error, 99)}"
            ) from None
    text = decode(content, path)
    code = _COMMENT.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    if not _QASM_WORD.search(re.sub(r"[#%].*", "", code)):
        return parse_array(code, path, vector=vector)
    return _read_qasm(code, path, notes)


def _read_qpy(content: bytes, path: PathLike) -> QuantumCircuit:
    try:
        circuits = qpy.load(io.BytesIO(content))
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Qiskit's Rust code may panic on a damaged file
        raise InputError(f"{path} is not a readable QPY file: {excerpt(error, 200)}") from None
    if len(circuits) != 1:
        raise InputError(f"{path} holds {len(circuits)} circuits, where one is needed")
    return circuits[0]


def _read_qasm(code: str, path: PathLike, notes: list[str]) -> QuantumCircuit:
    sizes = [size.strip() for size in _REGISTER.findall(code)]
    if not all(re.fullmatch(r"[0-9]{1,9}", s) for s in sizes) or sum(map(int, sizes)) > MAX_QUBITS:
        raise InputError(
            f"{path}: register sizes must be plain numbers, at most {MAX_QUBITS} in all"
        )
    brackets = [1 if bracket in "({" else -1 for bracket in re.findall(r"[(){}]", code)]
    if np.cumsum([0, *brackets]).max() > MAX_NESTING:
        raise InputError(f"{path} nests brackets more than {MAX_NESTING} deep")
    version = re.search(r"OPENQASM\s+(\d)", code)
    is_second = version[1] == "2" if version else "qelib1.inc" in code
    if not is_second and len(code) > MAX_QASM3_BYTES:
        raise InputError(f"{path}: OpenQASM 3 is limited to 1 MiB, as it parses slowly. Use QPY")
    complaints = io.StringIO()  # the OpenQASM 3 parser prints its reasons
    try:
        if not is_second:
            with contextlib.redirect_stderr(complaints):
                return qasm3.loads(code)
        notes.append(QASM2_NOTE)
        # Qiskit writes gates that qelib1.inc lacks, but a file's own definition must win.
        defined = set(re.findall(r"\b(?:gate|opaque)\s+(\w+)", code))
        extra = [gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name not in defined]
        return qasm2.loads(
            code,
            include_path=[Path(path).parent],
            custom_instructions=extra,
            custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
        )
    except Exception as error:  # the parsers share no exception class
        reason = complaints.getvalue().strip() or str(error) or _syntax_error(error)
        language = f"OpenQASM {2 if is_second else 3}"
        raise InputError(f"{path} is not valid {language}: {excerpt(reason, 200)}") from None


def _syntax_error(error: BaseException) -> str:
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    return f"line {token.line}: unexpected {token.text}" if token else "syntax error"
