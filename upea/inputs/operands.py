"""Unitaries and states, given as circuits, arrays, labels or files, turned into circuits.

A *label* names a product state with one character a qubit, as in Qiskit: 0, 1, +, -, r or l, with
qubit 0 at the right. A *determinant* is a computational basis state, and `Determinants` maps the
index of each basis state in a superposition to its amplitude. A *flattened* circuit has had its
composite gates expanded into plain ones.

Functions that take `notes` append their warnings for the user to that list.
"""

import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Operation
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

from upea.arrays import Complexes
from upea.classical.expansion import MAX_AMPLITUDES, followed
from upea.classical.simulation import state_vector_of
from upea.errors import InputError, excerpt
from upea.files import PathLike, decode, read_bytes
from upea.inputs.labelled import as_series, by_basis_state, matrix_in_basis_order
from upea.inputs.number_tables import parse_array, read_npy
from upea.inputs.pyscf_objects import is_solution
from upea.inputs.qasm import is_qasm, read_qasm
from upea.inputs.qasm.conventions import forward_notes_except_on_phase
from upea.inputs.tensors import is_matrix_product
from upea.synthesis import matrices
from upea.synthesis.determinants import determinant_circuit
from upea.synthesis.flatten import flatten
from upea.synthesis.hamiltonians.tapering import Determinants
from upea.synthesis.matrices import MAX_WIDTH, as_numbers, require_width, unitary_circuit

Unitary: TypeAlias = QuantumCircuit | Operation | Operator | PathLike | ArrayLike
State: TypeAlias = (
    QuantumCircuit | Operation | Statevector | PathLike | ArrayLike | Mapping[str, complex]
)

# Practical limits on the size of a preparation circuit, which doubles with each qubit of a vector
# and grows with each basis state of a superposition.
MAX_VECTOR_QUBITS = 12
MAX_DETERMINANTS = 64
# An empirical choice: a state counts as sparse if at most 1/4 of its amplitudes are nonzero.
_SPARSITY_DIVISOR = 4
# Amplitudes and losses of overlap below this are put down to rounding.
_ROUNDING_TOLERANCE = 1e-9
_SECTOR_ADVICE = (
    "If they are amplitudes in a basis of fixed particle number, as in ffsim or PySCF, expand "
    "them to all basis states, for example with ffsim.qiskit.ffsim_vec_to_qiskit_vec"
)
# The gates that prepare each character's state from |0⟩.
_LABEL_GATES: dict[str, Sequence[str]] = {
    "0": (),
    "1": ("x",),
    "+": ("h",),
    "-": ("x", "h"),
    "r": ("h", "s"),
    "l": ("h", "sdg"),
}


def read_operand(path: PathLike, notes: list[str], *, vector: bool = False) -> Any:
    """Return the circuit or the array in a file.

    If `vector` is true, text must hold a state: a vector, or a dict of amplitudes by label.
    """
    content = read_bytes(path)
    if content.startswith(b"QISKIT"):
        return _read_qpy(content, path)
    if content.startswith(b"\x93NUMPY"):
        return read_npy(content, path)
    text = decode(content, path)
    if is_qasm(text):
        return read_qasm(text, path, notes)
    try:
        amplitudes = _parse_amplitudes(text, notes) if vector else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return parse_array(text, path, vector=vector) if amplitudes is None else amplitudes


def _read_qpy(content: bytes, path: PathLike) -> QuantumCircuit:
    try:
        circuits = qpy.load(io.BytesIO(content))
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Qiskit's Rust code may panic on a damaged file
        raise InputError(
            f"{path} is not a readable QPY file: {excerpt(error, 200)}. Save it "
            "again with qiskit.qpy.dump, from a Qiskit no newer than this one"
        ) from None
    if len(circuits) != 1:
        raise InputError(
            f"{path} holds {len(circuits)} circuits, where one is needed. Save that one alone"
        )
    return circuits[0]


def unitary_circuit_of(
    unitary: Unitary, role: str, notes: list[str]
) -> tuple[QuantumCircuit, bool]:
    """Return a unitary's flattened circuit, and whether the unitary was given as a matrix.

    A circuit of one matrix gate on all its qubits counts as a matrix. `role` names the unitary
    in messages.
    """
    if isinstance(unitary, str | os.PathLike):
        unitary = read_operand(unitary, notes)
    if isinstance(unitary, Pauli):
        unitary = unitary.to_instruction()
    if isinstance(unitary, QuantumCircuit | Operation):
        circuit = flatten(unitary, role, notes)
        if len(circuit) != 1:
            return circuit, False
        gate = circuit.data[0]
        return circuit, gate.name == "unitary" and len(gate.qubits) == circuit.num_qubits
    if isinstance(unitary, SparsePauliOp):
        matrices.require_width(
            unitary.num_qubits, matrices.MAX_UNITARY_QUBITS, "a unitary as a matrix"
        )
    unitary = matrix_in_basis_order(unitary, role, notes)
    return matrices.unitary_circuit(matrices.nearest_unitary(unitary, notes)), True


def is_label(text: str) -> bool:
    """Return whether a state is a label, such as "0011" or "|+1>", and not a path."""
    return bool(re.fullmatch(r"\|?[01rl+-]+[>⟩]?", "".join(text.split())))


def asks_for_search(state: object) -> bool:
    """Return whether a state is the word "auto", and no file has that name."""
    return isinstance(state, str) and state.lower() == "auto" and not os.path.lexists(state)


def read_state(state: State, notes: list[str], qubits: int | None = None) -> State:
    """Return a state with any file read, and with pandas' labels applied.

    The result is a label, a dict of amplitudes, a circuit, a vector or a list of occupations.
    `qubits` is the operator's number of qubits, if that is known.
    """
    if asks_for_search(state) or is_matrix_product(state) or is_solution(state):
        raise InputError(
            'the state "auto", a matrix-product state and PySCF\'s solutions can be used only for '
            "an energy or a gap, since upea prepares only part of them. Give a circuit or a vector"
        )
    if isinstance(state, str):
        if is_label(state):
            return state
        if state.lstrip().startswith("{"):
            return _parse_amplitudes(state, notes) or {}
        if not os.path.lexists(os.path.expanduser(state)):  # noqa: PTH111 (Path would raise)
            raise InputError(
                f"the state {excerpt(state)} is neither a file nor a label of 0, 1, +, -, r and l. "
                "Check the path or the label"
            )
    if isinstance(state, str | os.PathLike):
        file_notes: list[str] = []
        state = read_operand(state, file_notes, vector=True)
        forward_notes_except_on_phase(file_notes, notes)  # a state's global phase has no effect
        # A long table, or one whose labels are numbers, is a vector in another order.
        is_vector = isinstance(state, Mapping) and (
            len(state) > MAX_DETERMINANTS or any(not isinstance(label, str) for label in state)
        )
    else:
        is_vector = as_series(state) is not None
    if not is_vector:
        return state
    labelled = by_basis_state(state, "the state", notes, qubits)
    if labelled is None:
        return np.asarray(as_series(state))
    width = labelled.qubits or qubits or labelled.least_qubits
    require_width(width, MAX_VECTOR_QUBITS, "a state as a vector")
    return np.array(labelled.as_list(width, missing=0))


def state_circuit(state: State, notes: list[str], qubits: int | None = None) -> QuantumCircuit:
    """Return a flattened circuit that prepares `state` from all zeros.

    If the operator's number of `qubits` is given, the state may also be a list of occupation
    numbers: a 0 or 1 for each qubit, starting with qubit 0.
    """
    state = read_state(state, notes, qubits)
    if superposition := determinants_of(state):
        return superposition_circuit(*superposition)
    if isinstance(state, str):
        return _from_label(re.sub(r"[|>⟩\s]", "", state))
    if isinstance(state, QuantumCircuit | Operation):
        return flatten(state, "the state", notes, from_zeros=True)
    if isinstance(state, int):
        raise InputError(f"give the state as a label in quotes, as '01', not the number {state}")
    label = None if qubits is None else _label_of_occupations(state, qubits, notes)
    if label:
        return _from_label(label)
    return _from_vector(as_numbers(state, "the state"), notes)


def _parse_amplitudes(text: str, notes: list[str]) -> dict[Any, Any] | None:
    """Return the amplitudes that a text lists by basis state, or None if it is no such list."""
    from upea.inputs import basis_tables  # it imports the readers of Hamiltonians, which is slow

    return basis_tables.parse_amplitudes(text, notes)


def determinants_of(state: object) -> tuple[Determinants, int] | None:
    """Return the normalised amplitudes and the number of qubits of a state like {"01": 1, "10": 1}.

    The dict may also be given as text. For any other kind of state, the result is None.
    """
    if isinstance(state, str) and state.lstrip().startswith("{"):
        state = _parse_amplitudes(state, [])
    if not isinstance(state, Mapping):
        return None
    if not 1 <= len(state) <= MAX_DETERMINANTS:
        raise InputError(
            f"a state as a dict needs 1 to {MAX_DETERMINANTS} labels. Give a larger "
            "superposition as a vector or a circuit"
        )
    width = len(str(next(iter(state))))
    amplitudes = {}
    require_width(width, MAX_WIDTH, "a label")
    for label, amplitude in state.items():
        if not isinstance(label, str) or not re.fullmatch(f"[01]{{{width}}}", label):
            raise InputError(
                f"the state's labels must be strings of 0 and 1 of one length, not {excerpt(label)}"
            )
        value = complex(amplitude) if isinstance(amplitude, Number) else math.nan  # type: ignore[call-overload]
        if not np.isfinite(value):
            raise InputError(
                f"the amplitude of {label} is {excerpt(amplitude)}, which is not a number. Give a "
                "finite real or complex value"
            )
        amplitudes[int(label, 2)] = value
    norm = math.hypot(*map(abs, amplitudes.values()))
    if not norm:
        raise InputError("the state's amplitudes are all zero. Give at least one that is not")
    return {index: value / norm for index, value in amplitudes.items() if value}, width


def amplitudes_of(state: object, qubits: int) -> Determinants | None:
    """Return the nonzero amplitudes of a state given as a dict, a bit string or a vector.

    For any other kind of state, such as a circuit or a file, the result is None.
    """
    if superposition := determinants_of(state):
        return superposition[0]
    if isinstance(state, str) and re.fullmatch("[01]+", state):
        return {int(state, 2): 1}
    if isinstance(state, Statevector | np.ndarray | list | tuple) and len(state) == 2**qubits:
        vector = as_numbers(state, "the state").ravel()
        vector = vector / np.linalg.norm(vector)
        nonzero = np.flatnonzero(np.abs(vector) > _ROUNDING_TOLERANCE)
        return {int(index): complex(vector[index]) for index in nonzero}
    return None


def superposition_circuit(state: Determinants, qubits: int) -> QuantumCircuit:
    """Return a circuit that prepares a superposition of basis states, up to a global phase.

    A sparse state gets a sparse preparation, whose length grows with its number of basis states.
    Any other state is prepared from its full vector, which is then expected to take fewer gates.
    """
    if len(state) <= min(MAX_DETERMINANTS, max(2, 2**qubits // _SPARSITY_DIVISOR)):
        return flatten(determinant_circuit(state, qubits), "the state", [])
    vector = np.zeros(2**qubits, complex)
    vector[list(state)] = list(state.values())
    return _from_vector(vector, [])


def state_on(state: State | None, qubits: int, notes: list[str]) -> QuantumCircuit:
    """Return the circuit of a state that must have `qubits` qubits; all zeros for None."""
    circuit = QuantumCircuit(qubits) if state is None else state_circuit(state, notes, qubits)
    if circuit.num_qubits != qubits:
        raise InputError(
            f"the state has {circuit.num_qubits} qubits, but the operator acts on {qubits}. Give "
            "a state on the same number of qubits"
        )
    return circuit


def _label_of_occupations(state: object, qubits: int, notes: list[str]) -> str | None:
    """Return the label for a list of occupation numbers, or None if the state is no such list.

    The list starts with qubit 0, so [1, 1, 0] gives "011". A list that could be a state vector
    is not taken for occupations. One with a single 1 may still be the amplitudes in a basis of
    fixed particle number. It is refused if its entries are complex, and warns if they are floats.
    """
    entries = state.tolist() if isinstance(state, np.ndarray) and state.ndim == 1 else state
    if not isinstance(entries, list | tuple) or len(entries) == 2**qubits:
        return None
    if not all(isinstance(entry, Number | np.bool_) and entry in (0, 1) for entry in entries):
        return None
    is_power_of_two = len(entries).bit_count() == 1
    is_larger_basis_vector = sum(entries) == 1 and is_power_of_two and len(entries) > 2**qubits
    if is_larger_basis_vector or len(entries) < qubits:
        return None
    label = "".join("1" if entry else "0" for entry in reversed(entries))
    kind = np.asarray(entries).dtype.kind
    if sum(entries) == 1 and kind == "c":
        raise InputError(
            f"the state has {len(entries)} complex amplitudes, where a vector on {qubits} qubits "
            f"has {2**qubits}. {_SECTOR_ADVICE}. If the entries are occupations, give '{label}'"
        )
    if sum(entries) == 1 and kind == "f":
        notes.append(
            f"The state's {len(entries)} entries were read as occupations, which is the label "
            f"{label}. To avoid this warning, give that label. {_SECTOR_ADVICE}."
        )
    return label


def _from_label(label: str) -> QuantumCircuit:
    require_width(len(label), MAX_WIDTH, "a label")
    circuit = QuantumCircuit(len(label))
    for qubit, character in enumerate(reversed(label)):
        for gate in _LABEL_GATES[character]:
            getattr(circuit, gate)(qubit)
    return circuit


def _overlap_with(vector: Complexes, circuit: QuantumCircuit) -> complex:
    """Return ⟨vector|ψ⟩ for the state that a circuit prepares.

    Only a vector of many amplitudes calls for a simulation, whose cost is in proportion to them.
    """
    amplitudes = followed({0: 1}, circuit) if len(vector) <= MAX_AMPLITUDES else None
    if amplitudes is None:
        return complex(np.vdot(vector, state_vector_of(circuit)))
    return complex(np.vdot(vector[list(amplitudes)], list(amplitudes.values())))


def _from_vector(vector: Complexes, notes: list[str]) -> QuantumCircuit:
    """Return a circuit that prepares a state vector, up to a global phase.

    A norm that differs from 1 by rounding is corrected, and any other norm is refused.
    """
    if vector.size != len(vector):
        raise InputError(
            f"the state must be a vector, but has shape {vector.shape}. Give one list of amplitudes"
        )
    qubits = len(vector).bit_length() - 1
    require_width(qubits, MAX_VECTOR_QUBITS, "a state as a vector")
    norm = np.linalg.norm(vector)
    if abs(norm - 1) > matrices.ROUNDING_LIMIT:
        raise InputError(f"the state has norm {norm:.4g}: normalise it")
    if abs(norm - 1) > matrices.WARNING_THRESHOLD:
        notes.append(
            f"The state has norm {norm:.6f}, and was normalised. If that is more than "
            "rounding, check its amplitudes."
        )
    vector = vector.ravel() / norm
    if np.count_nonzero(vector) == 1:
        return _from_label(f"{np.argmax(np.abs(vector)):0{qubits}b}")
    circuit = flatten(StatePreparation(vector), "the state", notes)
    if abs(_overlap_with(vector, circuit)) > 1 - _ROUNDING_TOLERANCE:
        return circuit
    # Qiskit's synthesis can go wrong when some amplitudes are tiny. Use a Householder reflection
    # instead, which maps |0⟩ to the vector up to a phase. Giving |0⟩ the phase of the vector's
    # first entry avoids cancellation in the normal.
    normal = vector + np.exp(1j * np.angle(vector[0])) * np.eye(len(vector))[0]
    projector = np.outer(normal, normal.conj()) / np.vdot(normal, normal)
    return unitary_circuit(np.eye(len(vector)) - 2 * projector)
