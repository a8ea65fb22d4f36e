"""Read circuits (OpenQASM 2 and 3, QPY) and arrays (.npy, text), told apart by their content."""

from __future__ import annotations

import io

from qiskit import QuantumCircuit, qpy

from upea.arrays import Complexes
from upea.errors import InputError, excerpt
from upea.files import PathLike, decode, read_bytes
from upea.inputs.number_tables import parse_array, read_npy
from upea.inputs.qasm import is_qasm, read_qasm


def read_operand(
    path: PathLike, notes: list[str], *, vector: bool = False
) -> QuantumCircuit | Complexes:
    """Return the circuit in a file, or else its matrix (or `vector`)."""
    content = read_bytes(path)
    if content.startswith(b"QISKIT"):
        return _read_qpy(content, path)
    if content.startswith(b"\x93NUMPY"):
        return read_npy(content, path)
    text = decode(content, path)
    return read_qasm(text, path, notes) if is_qasm(text) else parse_array(text, path, vector=vector)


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
