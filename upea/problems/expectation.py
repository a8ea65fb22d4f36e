"""The mean of a function or of an observable, as a linear map of one more qubit's amplitude."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate, RXGate, UCGate, UCRYGate
from qiskit.quantum_info import Clifford, SparsePauliOp
from qiskit.synthesis import synth_circuit_from_stabilizers

from upea.arrays import Floats
from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians import Hamiltonian, read_operator
from upea.inputs.operands import State, state_circuit, state_on
from upea.problems.amplitude import AmplitudeProblem
from upea.synthesis.hamiltonians.tapering import as_integers, conjugated, eliminated

MAX_TABLE_QUBITS, MAX_TERMS = 14, 1024
# Up to so many entries for each term, a table of commuting terms is no longer than their sum.
_ENTRIES_A_TERM = 16
# What turns X, Z and Y into Z, by the letter's bits.
_TO_Z = {1: HGate().to_matrix(), 2: np.eye(2, dtype=complex), 3: RXGate(np.pi / 2).to_matrix()}

# A circuit, and the means for which its last qubit is never and always 1.
Flagged = tuple[QuantumCircuit, float, float]


class ExpectationProblem(AmplitudeProblem):
    """The mean of an observable, or of a function of the outcomes, in a state.

    It takes the arguments of `estimate_expectation`, without the options.

    Example:
        >>> problem = upea.ExpectationProblem("X + Z", "0")
        >>> upea.Experiment(problem).run().quantity.kind
        'expectation'
    """

    kind = "expectation"
    prefers_ladder = True

    def __init__(
        self,
        observable: Hamiltonian | Callable[[str], float] | ArrayLike,
        state: State | None = None,
        *,
        probabilities: ArrayLike | None = None,
    ) -> None:
        notes: list[str] = []
        if (state is None) == (probabilities is None):
            raise InputError("give either a state or probabilities")
        given: Any = _amplitudes(probabilities) if state is None else state
        if _is_function(observable) or _is_flat(observable):
            prepared = state_circuit(given, notes)
            values = _table(observable, prepared.num_qubits)
            circuit, low, high = _turned_by(values, prepared, list(range(prepared.num_qubits)))
        else:
            read = read_operator(observable, notes)
            operator = read.on(state_circuit(given, [], read.operator.num_qubits).num_qubits)
            circuit, low, high = _measuring(operator, state_on(given, operator.num_qubits, notes))
        super().__init__(circuit, circuit.num_qubits - 1, scale=high - low, shift=low)
        self.notes += notes


def _is_function(observable: Any) -> bool:
    """Qiskit's and PennyLane's operators, and PySCF's objects, can be called too."""
    is_operator = any(hasattr(observable, name) for name in ("num_qubits", "wires", "mol"))
    return callable(observable) and not is_operator


def _is_flat(observable: Any) -> bool:
    if hasattr(observable, "ndim"):
        return bool(observable.ndim == 1)
    is_listed = isinstance(observable, list | tuple | range)
    return is_listed and isinstance(next(iter(observable), 0), Real)


def _amplitudes(probabilities: Any) -> Floats:
    chances = _numbers(probabilities, "the probability")
    if len(chances) < 2 or len(chances).bit_count() > 1:
        raise InputError(f"give a probability for each of 2, 4, 8, … states, not {len(chances)}")
    if chances.min() < 0 or abs(chances.sum() - 1) > 1e-6:
        raise InputError(f"probabilities must be 0 or more and add up to 1, not {chances.sum():g}")
    return np.asarray(np.sqrt(chances / chances.sum()))


def _table(function: Any, qubits: int) -> Floats:
    if qubits > MAX_TABLE_QUBITS:
        raise InputError(f"a function is limited to {MAX_TABLE_QUBITS} qubits, not {qubits}")
    if callable(function):
        function = [function(f"{index:0{qubits}b}") for index in range(2**qubits)]
    if len(function) != 2**qubits:
        raise InputError(f"the state has {2**qubits} basis states, but {len(function)} values")
    return _numbers(function, "the value")


def _numbers(values: Any, name: str) -> Floats:
    if not np.iterable(values) or isinstance(values, str | dict):
        raise InputError(f"list {name} of each basis state, in order")
    for index, value in enumerate(values := list(values)):
        if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
            raise InputError(
                f"{name} of basis state {index} is {excerpt(value)}, not a finite real number"
            )
    return np.array(values, float)


def _turned_by(values: Floats, state: QuantumCircuit, qubits: list[int]) -> Flagged:
    """Turn one more qubit by the value that these select: to 0 by the least, 1 by the most."""
    low, high = float(values.min()), float(values.max())
    angles = 2 * np.arcsin(np.sqrt((values - low) / (high - low or 1)))
    circuit = QuantumCircuit(state.num_qubits + 1).compose(state)
    circuit.append(UCRYGate(angles.tolist()), [state.num_qubits, *qubits])
    return circuit, low, high


def _measuring(operator: SparsePauliOp, state: QuantumCircuit) -> Flagged:
    acts = (operator.paulis.x | operator.paulis.z).any(axis=1) & (operator.coeffs != 0)
    constant = float(operator.coeffs.real @ ~acts)
    if not acts.any():
        return _turned_by(np.full(2, constant), state, [0])
    terms = operator[acts]
    if len(terms) > MAX_TERMS:
        raise InputError(f"an observable is limited to {MAX_TERMS:,} terms, not {len(terms):,}")
    if len(terms.paulis.commutes_with_all(terms.paulis)) == len(terms):
        turning = _diagonalising(terms)
        diagonal = conjugated(terms, Clifford(turning))
        qubits = np.flatnonzero(diagonal.paulis.z.any(axis=0))
        if len(qubits) <= MAX_TABLE_QUBITS and 2 ** len(qubits) <= _ENTRIES_A_TERM * len(terms):
            masks = np.array(as_integers(diagonal.paulis.z[:, qubits]))
            signs = (-1.0) ** np.bitwise_count(np.arange(2 ** len(qubits))[:, None] & masks)
            values = constant + signs @ diagonal.coeffs.real
            return _turned_by(values, state.compose(turning.inverse()), qubits.tolist())
    size = float(np.abs(terms.coeffs).sum())
    return _sampled_term(terms, state), constant - size, constant + size


def _diagonalising(terms: SparsePauliOp) -> QuantumCircuit:
    if not terms.paulis.x.any():
        return QuantumCircuit(terms.num_qubits)
    rows = eliminated(as_integers(np.column_stack([terms.paulis.x, terms.paulis.z])))
    labels = [x for x, (left, _) in zip(terms.paulis.to_labels(), rows, strict=True) if left]
    return synth_circuit_from_stabilizers(labels, allow_underconstrained=True)


def _sampled_term(terms: SparsePauliOp, state: QuantumCircuit) -> QuantumCircuit:
    """An index register picks a term by its size, and the last qubit reads 1 if that term is +1.

    Nothing is undone, since an amplitude does not depend on what the other qubits are left with.
    """
    system, bits = state.num_qubits, (len(terms) - 1).bit_length()
    circuit = QuantumCircuit(system + bits + 1).compose(state)
    index, last, spare = list(range(system, system + bits)), system + bits, 2**bits - len(terms)
    sizes = np.pad(terms.coeffs.real, (0, spare))
    letters = np.pad(terms.paulis.x + 2 * terms.paulis.z.astype(int), ((0, spare), (0, 0)))
    if bits:
        chances = np.abs(sizes) / np.abs(sizes).sum()
        circuit.compose(state_circuit(np.sqrt(chances), []), index, inplace=True)
    # Each of the term's qubits turns the last by a quarter turn, to one side or to the other.
    quarters = np.pi / 2 * (letters > 0)
    circuit.append(UCRYGate(list(np.pi * (sizes > 0) - quarters.sum(axis=1))), [last, *index])
    for qubit in np.flatnonzero(letters.any(axis=0)).tolist():
        own = letters[:, qubit]
        to_z = [_TO_Z[letter or own.max()] for letter in own]
        turning = UCGate(to_z, up_to_diagonal=True).definition
        circuit.compose(turning, [qubit, *index], inplace=True)
        circuit.cx(qubit, last)
        circuit.append(UCRYGate(list(quarters[:, qubit])), [last, *index])
        circuit.cx(qubit, last)
    return circuit
