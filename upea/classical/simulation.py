"""Simulate circuits without noise: on state vectors, and for an oracle on all inputs at once.

Circuits here have no parameters or measurements. An *oracle* is a phase oracle: its first qubits
are the *variables*, and it flips the sign of the *marked* values of those. Any further qubits are
*work qubits*, which start in 0 and must end in 0.

Cost: `evolution`, `state_vector_of` and `marked_by` use state vectors, so they are exponential in
the number of qubits. `count_marked` is exponential in the number of variables only. `in_gates`
simulates nothing, and is polynomial.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from upea.arrays import Complexes
from upea.errors import ExecutionError, InputError, TooLargeError, excerpt
from upea.parallel import on_all_cores
from upea.progress import track
from upea.synthesis.controls import gates_of
from upea.synthesis.matrices import require_width

# The instructions that are passed to Aer's state-vector simulator as they are.
NATIVE_GATES = (
    "h x y z s sdg t tdg sx sxdg rx ry rz p u cx cy cz cp cu ccx ccz swap cswap mcx mcphase "
    "diagonal unitary measure reset barrier if_else"
)
# The widest state vector that is computed. It takes 256 MiB.
MAX_STATE_QUBITS = 24
# Up to this width Qiskit's `Statevector` is used, since starting Aer takes longer than the work.
_MAX_QUBITS_WITHOUT_AER = 8
# A gate that is still unknown after this many levels of decomposition has no usable definition.
_MAX_DECOMPOSITIONS = 64

# The most variables for which `count_marked` tries every input: about 10^9 inputs.
MAX_EVALUATED_VARIABLES = 30
# One pass evaluates the oracle on 2^20 inputs, which takes 128 KiB for each qubit.
_VARIABLES_PER_PASS = 20
# A 64-bit word holds one bit for each of the 2^6 values of six variables.
_VARIABLES_PER_WORD = 6
_ALL_ONES = ~np.uint64(0)
# The index of the extra, last wire, which is 1 for the inputs whose sign has been flipped.
_SIGN_WIRE = -1
_X_GATES = ("x", "cx", "ccx", "mcx")
_PHASE_GATES = ("z", "cz", "ccz", "p", "cp", "mcphase")
_SWAP_GATES = ("swap", "cswap")

# Allowances for rounding errors: in a gate's angle in radians, in a global phase in units of π,
# and in an amplitude of modulus 1 after a whole oracle.
_ANGLE_TOLERANCE = 1e-12
_GLOBAL_PHASE_TOLERANCE = 1e-9
_AMPLITUDE_TOLERANCE = 1e-6

_WORK_QUBITS_NOT_RESTORED = (
    "The oracle does not return its work qubits to 0. Add gates that uncompute them. If one of "
    "them is meant to hold the oracle's answer, give its index as flag_qubit."
)
_NOT_A_PHASE_ORACLE = (
    "The oracle must only flip the sign of the marked states, but it changes its inputs in another "
    "way. If its last qubits are work qubits, give the number of input qubits as variables. If it "
    "writes its answer by flipping a qubit, give that qubit's index as flag_qubit."
)


class _Toffoli(NamedTuple):
    """A classical gate, which flips the wire `target` where all the wires in `controls` are 1."""

    controls: list[int]
    target: int


def in_gates(circuit: QuantumCircuit, names: str = NATIVE_GATES) -> QuantumCircuit:
    """Decompose a circuit until it has only the gates in `names`, a list separated by spaces."""
    supported = {*names.split(), "id"}
    for _ in range(_MAX_DECOMPOSITIONS):
        unsupported = circuit.count_ops().keys() - supported
        if not unsupported:
            return circuit
        circuit = circuit.decompose(list(unsupported))
    raise ExecutionError(
        f"The gate {excerpt(min(unsupported))} cannot be decomposed into gates that the Aer "
        "simulator supports. Give the gate a definition, or replace it with standard gates."
    )


def evolution(circuit: QuantumCircuit) -> Callable[[Complexes], Complexes]:
    """Return a function that applies the circuit, with its global phase, to a vector of norm 1."""
    if circuit.num_qubits <= _MAX_QUBITS_WITHOUT_AER:
        return lambda vector: np.asarray(Statevector(vector).evolve(circuit).data)
    from qiskit_aer import AerSimulator

    simulator = AerSimulator(method="statevector")
    gates = in_gates(circuit).copy()
    # The global phase is applied here, so that it does not depend on how Aer treats the phase of a
    # circuit that sets its own initial state.
    phase_factor = np.exp(1j * float(gates.global_phase))
    gates.global_phase = 0

    def evolve(vector: Complexes) -> Complexes:
        job = gates.copy_empty_like()
        job.set_statevector(vector)
        job.compose(gates, inplace=True, copy=False)
        job.save_statevector()
        result = simulator.run(job, shots=1).result()
        return np.asarray(phase_factor * result.get_statevector().data)

    return evolve


def state_vector_of(circuit: QuantumCircuit) -> Complexes:
    """Return the state vector that a circuit prepares from |0...0⟩."""
    require_width(circuit.num_qubits, MAX_STATE_QUBITS, "computing a circuit's state")
    all_zeros = np.zeros(2**circuit.num_qubits, complex)
    all_zeros[0] = 1
    return evolution(circuit)(all_zeros)


def count_marked(oracle: QuantumCircuit, variables: int) -> int | None:
    """Return how many inputs an oracle marks, by running it as a classical reversible circuit.

    The result is None if the oracle has no such form (see `_as_toffolis`), or if its global phase
    is not a sign. Each qubit becomes a *wire*: an array with one bit for each input, packed 64 to a
    word. The cost is thus exponential in `variables`, but only linear in the work qubits.
    """
    toffolis = _as_toffolis(oracle)
    phase_over_pi = float(oracle.global_phase) / np.pi
    if toffolis is None or abs(phase_over_pi - round(phase_over_pi)) > _GLOBAL_PHASE_TOLERANCE:
        return None
    if variables > MAX_EVALUATED_VARIABLES:
        raise TooLargeError(
            f"Simulating a count is limited to {MAX_EVALUATED_VARIABLES} variables, and this "
            f"oracle has {variables}. Use fewer variables, or do a dry run, which still gives the "
            "cost on a device."
        )
    # A pass tries all values of the low variables, for one fixed value of the high variables.
    num_low = min(variables, _VARIABLES_PER_PASS)
    low_wires = [_truth_table_column(variable, num_low) for variable in range(num_low)]
    # With fewer than 64 inputs, each of them appears several times in the one word.
    repeats = 1 << max(0, _VARIABLES_PER_WORD - num_low)

    def count_in_pass(high_value: int) -> int:
        inputs = np.zeros((oracle.num_qubits + 1, len(low_wires[0])), np.uint64)
        inputs[:num_low] = low_wires
        for bit in range(variables - num_low):
            if high_value >> bit & 1:
                inputs[num_low + bit] = _ALL_ONES
        wires = inputs.copy()
        for controls, target in toffolis:
            wires[target] ^= reduce(np.bitwise_and, (wires[each] for each in controls), _ALL_ONES)
        if wires[variables:_SIGN_WIRE].any():
            raise InputError(_WORK_QUBITS_NOT_RESTORED)
        if not np.array_equal(wires[:variables], inputs[:variables]):
            raise InputError(_NOT_A_PHASE_ORACLE)
        return int(np.bitwise_count(wires[_SIGN_WIRE]).sum()) // repeats

    passes = 2 ** (variables - num_low)
    counts = on_all_cores(count_in_pass, range(passes))
    flipped = sum(track(counts, "Evaluating the oracle", passes))
    # A global phase of π exchanges the marked and the unmarked inputs.
    return int(2**variables - flipped if round(phase_over_pi) % 2 else flipped)


def _truth_table_column(variable: int, variables: int) -> NDArray[np.uint64]:
    """Return one variable's value in each of the 2^variables inputs, packed into 64-bit words.

    Input number i is bit i % 64 of word i // 64. Fewer than 64 inputs are repeated to fill a word.
    """
    word_indices = np.arange(max(1, 2**variables // 64), dtype=np.uint64)
    if variable < _VARIABLES_PER_WORD:  # It varies within a word, alike in every word.
        pattern = sum(1 << bit for bit in range(64) if bit >> variable & 1)
        return np.full_like(word_indices, pattern)
    value_in_word = word_indices >> np.uint64(variable - _VARIABLES_PER_WORD) & np.uint64(1)
    return value_in_word * _ALL_ONES


def _as_toffolis(circuit: QuantumCircuit) -> list[_Toffoli] | None:
    """Return classical gates that act on basis states as the circuit does, or None if it fails.

    It handles X, Z and swap gates under any number of controls, and pairs of H gates. A sign flip
    becomes a flip of `_SIGN_WIRE`. Between two H gates a qubit is in the X basis, and its wire is
    0 for |+⟩ and 1 for |-⟩. There the roles are exchanged: Z flips the wire, and X flips the sign.
    """
    toffolis: list[_Toffoli] = []
    in_x_basis: set[int] = set()
    for operation, qubits in gates_of(circuit, range(circuit.num_qubits)):
        name = operation.name
        x_basis_qubits = [qubit for qubit in qubits if qubit in in_x_basis]
        z_basis_qubits = [qubit for qubit in qubits if qubit not in in_x_basis]
        if name == "h":
            in_x_basis ^= {qubits[0]}
        elif name in _X_GATES and in_x_basis.isdisjoint(qubits[:-1]):
            *controls, target = qubits
            if target in in_x_basis:
                toffolis.append(_Toffoli(qubits, _SIGN_WIRE))
            else:
                toffolis.append(_Toffoli(controls, target))
        elif name in _PHASE_GATES and len(x_basis_qubits) <= 1 and _are_all_pi(operation.params):
            target = x_basis_qubits[0] if x_basis_qubits else _SIGN_WIRE
            toffolis.append(_Toffoli(z_basis_qubits, target))
        elif name in _SWAP_GATES and not x_basis_qubits:
            *controls, left, right = qubits
            toffolis.append(_Toffoli([left], right))
            toffolis.append(_Toffoli([*controls, right], left))
            toffolis.append(_Toffoli([left], right))
        else:
            return None
    return None if in_x_basis else toffolis


def _are_all_pi(angles: list[float]) -> bool:
    """Return whether every angle is π modulo 2π, so that a phase gate with them is a Z gate."""
    return all(
        abs(math.remainder(angle - math.pi, math.tau)) < _ANGLE_TOLERANCE for angle in angles
    )


def marked_by(oracle: QuantumCircuit, variables: int) -> NDArray[np.bool_]:
    """Return, for each of the 2^variables inputs, whether the oracle flips its sign.

    The oracle is simulated once on a state vector, at a cost exponential in all of its qubits.
    `InputError` is raised if it does anything but flip signs.
    """
    num_inputs = 2**variables
    # Each input gets a random phase, so that an oracle which permutes the inputs is detected.
    probe = np.zeros(2**oracle.num_qubits, complex)
    probe[:num_inputs] = np.exp(2j * np.pi * np.random.default_rng(0).random(num_inputs))
    norm = np.linalg.norm(probe)
    result = evolution(oracle)(probe / norm) * norm
    if np.abs(result[num_inputs:]).max(initial=0) > _AMPLITUDE_TOLERANCE:
        raise InputError(_WORK_QUBITS_NOT_RESTORED)
    signs = result[:num_inputs] / probe[:num_inputs]
    if np.abs((signs / signs[0]) ** 2 - 1).max() > _AMPLITUDE_TOLERANCE:
        raise InputError(_NOT_A_PHASE_ORACLE)
    if abs(signs[0].imag) > _AMPLITUDE_TOLERANCE:
        raise InputError(
            f"The oracle has an extra global phase of {np.angle(signs[0]):.4f} radians, so its "
            "marked and unmarked states cannot be told apart. Set the circuit's global_phase so "
            "that unmarked states are left unchanged. OpenQASM exporters often drop that phase."
        )
    return np.asarray(signs.real < 0)
