"""Apply a flattened circuit to state vectors, or an oracle's to every input at once."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from upea.arrays import Complexes
from upea.errors import ExecutionError, InputError, TooLargeError, excerpt
from upea.parallel import on_all_cores
from upea.progress import track
from upea.synthesis.controls import steps_of
from upea.synthesis.matrices import require_width

NATIVE_GATES = (
    "h x y z s sdg t tdg sx sxdg rx ry rz p u cx cy cz cp cu ccx ccz swap cswap mcx mcphase "
    "diagonal unitary measure reset barrier if_else"
)
MAX_STATE_QUBITS = 24
# Up to here, starting Aer takes longer than the work.
_FEW_QUBITS = 8
_MAX_DEFINITIONS = 64
MAX_EVALUATED_VARIABLES = 30
DIRTY_WORK = (
    "the oracle does not return its work qubits to 0: undo their computation. "
    "If one of them holds the answer, name it with flag_qubit"
)
NOT_ONLY_SIGNS = (
    "the oracle must only flip the sign of marked states. For work qubits, give the number "
    "of variables; for a bit-flip oracle, give flag_qubit"
)
_VARIABLES_A_PASS = 20
_FLIPS = ("x", "cx", "ccx", "mcx")
_SIGNS = ("z", "cz", "ccz", "p", "cp", "mcphase")
_SWAPS = ("swap", "cswap")
# The wire that holds each input's sign.
_SIGN = -1

# The wires that must all be 1, and the wire that then flips.
Toffoli = tuple[list[int], int]


def in_gates(circuit: QuantumCircuit, names: str = NATIVE_GATES) -> QuantumCircuit:
    """Return the circuit with every other gate written out."""
    for _ in range(_MAX_DEFINITIONS):
        if not (foreign := circuit.count_ops().keys() - {*names.split(), "id"}):
            return circuit
        circuit = circuit.decompose(list(foreign))
    raise ExecutionError(f"Aer has no gate {excerpt(min(foreign))}")


def evolution(circuit: QuantumCircuit) -> Callable[[Complexes], Complexes]:
    """Return the function that takes a vector of norm 1 through the circuit."""
    if circuit.num_qubits <= _FEW_QUBITS:
        return lambda vector: np.asarray(Statevector(vector).evolve(circuit).data)
    from qiskit_aer import AerSimulator

    simulator, gates = AerSimulator(method="statevector"), in_gates(circuit).copy()
    phase, gates.global_phase = np.exp(1j * float(gates.global_phase)), 0

    def evolve(vector: Complexes) -> Complexes:
        job = gates.copy_empty_like()
        job.set_statevector(vector)
        job.compose(gates, inplace=True, copy=False)
        job.save_statevector()
        return np.asarray(phase * simulator.run(job, shots=1).result().get_statevector().data)

    return evolve


def vector_of(circuit: QuantumCircuit) -> Complexes:
    """Return the state that a flattened circuit prepares."""
    require_width(circuit.num_qubits, MAX_STATE_QUBITS, "computing a circuit's state")
    zeros = np.zeros(2**circuit.num_qubits, complex)
    zeros[0] = 1
    return evolution(circuit)(zeros)


def count_marked(oracle: QuantumCircuit, variables: int) -> int | None:
    """Return how many inputs change sign, or None if the gates do more than flip bits and signs.

    Each wire holds one bit for each input, 64 to a word. After an H gate the bit tells |+⟩ from
    |-⟩, and there X and Z swap roles. Any number of work qubits is then cheap.
    """
    toffolis, half_turns = _as_toffolis(oracle), float(oracle.global_phase) / np.pi
    if toffolis is None or abs(half_turns - round(half_turns)) > 1e-9:
        return None
    if variables > MAX_EVALUATED_VARIABLES:
        raise TooLargeError(
            f"simulating a count is limited to {MAX_EVALUATED_VARIABLES} variables, and this has "
            f"{variables}. A dry run still gives its cost on a device"
        )
    low = min(variables, _VARIABLES_A_PASS)
    columns = [_column(variable, low) for variable in range(low)]

    def count(high: int) -> int:
        inputs = np.zeros((oracle.num_qubits + 1, len(columns[0])), np.uint64)
        inputs[:low] = columns
        inputs[[low + bit for bit in range(variables - low) if high >> bit & 1]] = ~np.uint64(0)
        wires = inputs.copy()
        for controls, target in toffolis:
            flips = reduce(np.bitwise_and, (wires[each] for each in controls), ~np.uint64(0))
            wires[target] ^= flips
        if wires[variables:_SIGN].any():
            raise InputError(DIRTY_WORK)
        if not np.array_equal(wires[:variables], inputs[:variables]):
            raise InputError(NOT_ONLY_SIGNS)
        return int(np.bitwise_count(wires[_SIGN]).sum()) >> max(0, 6 - low)

    passes = 2 ** (variables - low)
    marked = sum(track(on_all_cores(count, range(passes)), "Evaluating the oracle", passes))
    return int(2**variables - marked if round(half_turns) % 2 else marked)


def _column(variable: int, variables: int) -> NDArray[np.uint64]:
    """Return a variable's value at each input. Fewer than 64 inputs are repeated."""
    words = np.arange(max(1, 2**variables // 64), dtype=np.uint64)
    if variable < 6:
        return np.full_like(words, sum(1 << bit for bit in range(64) if bit >> variable & 1))
    return (words >> np.uint64(variable - 6) & np.uint64(1)) * ~np.uint64(0)


def _as_toffolis(circuit: QuantumCircuit) -> list[Toffoli] | None:
    toffolis: list[Toffoli] = []
    turned: set[int] = set()
    for operation, qubits in steps_of(circuit, range(circuit.num_qubits)):
        name, plain = operation.name, [qubit for qubit in qubits if qubit not in turned]
        if name == "h":
            turned ^= {qubits[0]}
        elif name in _FLIPS and turned.isdisjoint(qubits[:-1]):
            toffolis.append((qubits, _SIGN) if qubits[-1] in turned else (qubits[:-1], qubits[-1]))
        elif name in _SIGNS and len(qubits) - len(plain) <= 1 and _is_half_turn(operation.params):
            toffolis.append((plain, min(turned.intersection(qubits), default=_SIGN)))
        elif name in _SWAPS and plain == qubits:
            *controls, left, right = qubits
            toffolis += [([left], right), ([*controls, right], left), ([left], right)]
        else:
            return None
    return None if turned else toffolis


def _is_half_turn(angles: list[float]) -> bool:
    return all(abs(math.remainder(angle - math.pi, math.tau)) < 1e-12 for angle in angles)


def marked_by(oracle: QuantumCircuit, variables: int) -> NDArray[np.bool_]:
    """Simulate a user's oracle, check that it only flips signs, and return where it does."""
    # Unequal amplitudes, so that an oracle that permutes the inputs cannot pass.
    probe = np.zeros(2**oracle.num_qubits, complex)
    probe[: 2**variables] = np.exp(2j * np.pi * np.random.default_rng(0).random(2**variables))
    norm = np.linalg.norm(probe)
    result = evolution(oracle)(probe / norm) * norm
    if np.abs(result[2**variables :]).max(initial=0) > 1e-6:
        raise InputError(DIRTY_WORK)
    signs = result[: 2**variables] / probe[: 2**variables]
    if np.abs((signs / signs[0]) ** 2 - 1).max() > 1e-6:
        raise InputError(NOT_ONLY_SIGNS)
    if abs(signs[0].imag) > 1e-6:
        raise InputError(
            f"the oracle has a stray global phase of {np.angle(signs[0]):.4f} radians, so marked "
            "and unmarked cannot be told apart: correct its global_phase, which OpenQASM "
            "exporters drop"
        )
    return np.asarray(signs.real < 0)
