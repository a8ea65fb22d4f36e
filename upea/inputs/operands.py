"""A unitary or a state, from a circuit, an array, a label, or a file of any of those."""

import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Operation
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

from upea.arrays import Complexes
from upea.classical.simulation import vector_of
from upea.errors import InputError, excerpt
from upea.files import PathLike, decode, read_bytes
from upea.inputs.literals import parse_literal
from upea.inputs.number_tables import parse_array, read_npy
from upea.inputs.qasm import is_qasm, read_qasm
from upea.inputs.qasm.conventions import without_phase_doubts
from upea.synthesis import matrices
from upea.synthesis.determinants import determinant_circuit
from upea.synthesis.flatten import flatten
from upea.synthesis.hamiltonians.tapering import Determinants
from upea.synthesis.matrices import MAX_WIDTH, as_numbers, require_width, unitary_circuit

Unitary: TypeAlias = QuantumCircuit | Operation | Operator | PathLike | ArrayLike
State: TypeAlias = (
    QuantumCircuit | Operation | Statevector | PathLike | ArrayLike | Mapping[str, complex]
)

MAX_VECTOR_QUBITS = 12
MAX_DETERMINANTS = 64
_LABEL_GATES: dict[str, Sequence[str]] = {
    "0": (),
    "1": ("x",),
    "+": ("h",),
    "-": ("x", "h"),
    "r": ("h", "s"),
    "l": ("h", "sdg"),
}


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


def unitary_circuit_of(
    unitary: Unitary, role: str, notes: list[str]
) -> tuple[QuantumCircuit, bool]:
    """Return a flattened circuit, and whether it came as a matrix."""
    if isinstance(unitary, str | os.PathLike):
        unitary = read_operand(unitary, notes)
    if isinstance(unitary, Pauli):
        unitary = unitary.to_instruction()
    if isinstance(unitary, QuantumCircuit | Operation):
        circuit = flatten(unitary, role, notes)
        whole = [item for item in circuit.data if len(item.qubits) == circuit.num_qubits]
        return circuit, len(circuit) == len(whole) == 1 and whole[0].name == "unitary"
    if isinstance(unitary, SparsePauliOp):
        matrices.require_width(
            unitary.num_qubits, matrices.MAX_UNITARY_QUBITS, "a unitary as a matrix"
        )
    return matrices.unitary_circuit(matrices.nearest_unitary(unitary, notes)), True


def is_label(text: str) -> bool:
    """Return whether a state is a label, such as "0011" or "|+1>", and not a path."""
    return bool(re.fullmatch(r"\|?[01rl+-]+[>⟩]?", "".join(text.split())))


def state_circuit(state: State, notes: list[str], qubits: int | None = None) -> QuantumCircuit:
    """Return a flattened circuit that prepares `state` from all zeros.

    Where the operator is known to act on `qubits`, the state may be a list of occupations.
    """
    if found_sum := determinants_of(state):
        return circuit_for(*found_sum)
    if isinstance(state, str):
        if is_label(state):
            return _from_label(re.sub(r"[|>⟩\s]", "", state))
        if not os.path.lexists(os.path.expanduser(state)):  # noqa: PTH111 (Path would raise)
            raise InputError(
                f"the state {excerpt(state)} is neither a file nor a label of 0, 1, +, -, r and l"
            )
    if isinstance(state, str | os.PathLike):
        found: list[str] = []
        state = read_operand(state, found, vector=True)
        without_phase_doubts(found, notes)
    if isinstance(state, QuantumCircuit | Operation):
        return flatten(state, "the state", notes, from_zeros=True)
    if isinstance(state, int):
        raise InputError(f"give the state as a label in quotes, as '01', not the number {state}")
    if qubits is not None and (label := _occupied(state, qubits)):
        return _from_label(label)
    return _from_vector(as_numbers(state, "the state"), notes)


def determinants_of(state: object) -> tuple[Determinants, int] | None:
    """Return the normalised amplitudes of a dict of labels, or of its text, and its qubits."""
    if isinstance(state, str) and state.lstrip().startswith("{"):
        state = parse_literal(state)
    if not isinstance(state, Mapping):
        return None
    if not 1 <= len(state) <= MAX_DETERMINANTS:
        raise InputError(f"a state as a dict needs 1 to {MAX_DETERMINANTS} labels")
    width, amplitudes = len(str(next(iter(state)))), {}
    require_width(width, MAX_WIDTH, "a label")
    for label, amplitude in state.items():
        if not isinstance(label, str) or not re.fullmatch(f"[01]{{{width}}}", label):
            raise InputError(
                f"the state's labels must be strings of 0 and 1 of one length, not {excerpt(label)}"
            )
        if not isinstance(amplitude, Number) or not np.isfinite(value := complex(amplitude)):  # type: ignore[call-overload]
            raise InputError(f"the amplitude of {label} is {excerpt(amplitude)}, not a number")
        amplitudes[int(label, 2)] = value
    if not (norm := math.hypot(*map(abs, amplitudes.values()))):
        raise InputError("the state's amplitudes are all zero")
    return {index: value / norm for index, value in amplitudes.items() if value}, width


def amplitudes_of(state: object, qubits: int) -> Determinants | None:
    """Return the amplitudes of a state that was given by them: as a dict, a vector or 0s and 1s."""
    if found := determinants_of(state):
        return found[0]
    if isinstance(state, str) and re.fullmatch("[01]+", state):
        return {int(state, 2): 1}
    if isinstance(state, Statevector | np.ndarray | list | tuple) and len(state) == 2**qubits:
        vector = as_numbers(state, "the state").ravel()
        vector = vector / np.linalg.norm(vector)
        return {int(n): complex(vector[n]) for n in np.flatnonzero(np.abs(vector) > 1e-9)}
    return None


def circuit_for(state: Determinants, qubits: int) -> QuantumCircuit:
    """Return the shorter circuit: of merges if the amplitudes are few, or of the whole vector."""
    if len(state) <= min(MAX_DETERMINANTS, max(2, 2**qubits // 4)):
        return flatten(determinant_circuit(state, qubits), "the state", [])
    vector = np.zeros(2**qubits, complex)
    vector[list(state)] = list(state.values())
    return _from_vector(vector, [])


def state_on(state: State | None, qubits: int, notes: list[str]) -> QuantumCircuit:
    """Return the circuit of a state that must have `qubits` qubits; all zeros for None."""
    circuit = QuantumCircuit(qubits) if state is None else state_circuit(state, notes, qubits)
    if circuit.num_qubits != qubits:
        width = circuit.num_qubits
        raise InputError(f"the state has {width} qubits, but the operator acts on {qubits}")
    return circuit


def _occupied(state: object, qubits: int) -> str | None:
    """Return the label of a list of 0 and 1 that starts with qubit 0, unless it is a vector."""
    entries = state.tolist() if isinstance(state, np.ndarray) and state.ndim == 1 else state
    if not isinstance(entries, list | tuple) or len(entries) == 2**qubits:
        return None
    if not all(isinstance(entry, Number | np.bool_) and entry in (0, 1) for entry in entries):
        return None
    is_vector = sum(entries) == 1 and len(entries).bit_count() == 1 and len(entries) > 2**qubits
    if is_vector or len(entries) < qubits:
        return None
    return "".join("01"[bool(entry)] for entry in reversed(entries))


def _from_label(label: str) -> QuantumCircuit:
    require_width(len(label), MAX_WIDTH, "a label")
    circuit = QuantumCircuit(len(label))
    for qubit, character in enumerate(reversed(label)):
        for gate in _LABEL_GATES[character]:
            getattr(circuit, gate)(qubit)
    return circuit


def _from_vector(vector: Complexes, notes: list[str]) -> QuantumCircuit:
    if vector.size != len(vector):
        raise InputError(f"the state must be a vector, but has shape {vector.shape}")
    qubits = len(vector).bit_length() - 1
    require_width(qubits, MAX_VECTOR_QUBITS, "a state as a vector")
    norm = np.linalg.norm(vector)
    if abs(norm - 1) > matrices.ROUNDING_LIMIT:
        raise InputError(f"the state has norm {norm:.4g}: normalise it")
    if abs(norm - 1) > matrices.VISIBLE_CHANGE:
        notes.append(f"The state has norm {norm:.6f}, and was normalised.")
    vector = vector.ravel() / norm
    if np.count_nonzero(vector) == 1:
        return _from_label(f"{np.argmax(np.abs(vector)):0{qubits}b}")
    circuit = flatten(StatePreparation(vector), "the state", notes)
    if abs(np.vdot(vector, vector_of(circuit))) > 1 - 1e-9:
        return circuit
    # Qiskit's synthesis can go wrong when some amplitudes are tiny; a reflection cannot.
    normal = vector + np.exp(1j * np.angle(vector[0])) * np.eye(len(vector))[0]
    projector = np.outer(normal, normal.conj()) / np.vdot(normal, normal)
    return unitary_circuit(np.eye(len(vector)) - 2 * projector)
