"""The mean of a function or of an observable, turned into the probability of one *flag* qubit.

The flag is added to the state's circuit so that mean = low + (high - low)·P(flag reads 1).
"""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate, RXGate, UCGate, UCRYGate
from qiskit.quantum_info import Clifford, SparsePauliOp
from qiskit.synthesis import synth_circuit_from_stabilizers

from upea.arrays import Floats
from upea.errors import InputError, excerpt
from upea.evolution.base import Evolution, RunContext
from upea.evolution.sampling import DirectSampling
from upea.inputs.hamiltonians import Hamiltonian, read_operator
from upea.inputs.operands import State, state_circuit, state_on
from upea.problems.amplitude import AmplitudeProblem
from upea.synthesis.hamiltonians.tapering import as_integers, conjugated, eliminated

# Beyond these sizes the flag's circuit takes minutes to build, and is far too deep to run.
MAX_TABLE_QUBITS = 14
MAX_TERMS = 1024
# Commuting terms may be tabulated. That takes no more gates, up to this many entries for each term.
_ENTRIES_A_TERM = 16
# The gate that rotates X, Z or Y into Z. The key is the letter's X bit plus twice its Z bit.
_TO_Z = {1: HGate().to_matrix(), 2: np.eye(2, dtype=complex), 3: RXGate(np.pi / 2).to_matrix()}


class Flagged(NamedTuple):
    """A circuit whose last qubit is the flag, and the means at which it is never and always 1."""

    circuit: QuantumCircuit
    low: float
    high: float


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
            circuit, low, high = _flag_table(values, prepared, list(range(prepared.num_qubits)))
            self._observable: SparsePauliOp | Floats = values
        else:
            read = read_operator(observable, notes)
            operator = read.on(state_circuit(given, [], read.operator.num_qubits).num_qubits)
            prepared = state_on(given, operator.num_qubits, notes)
            circuit, low, high = _flag_observable(operator, prepared)
            self._observable = operator
        self._preparation = prepared
        super().__init__(circuit, circuit.num_qubits - 1, scale=high - low, shift=low)
        self.notes += tuple(notes)

    def alternative_evolutions(self, context: RunContext) -> dict[str, Evolution]:
        """Offer direct sampling under noise. Without noise, a ladder's depth always wins."""
        is_constant = not self._steps.quantity.scale
        if is_constant or not context.for_ladder or (context.noiseless and context.saved is None):
            return {}
        return {"sampling": self._sampling}

    @cached_property
    def _sampling(self) -> DirectSampling:
        return DirectSampling.of(self._observable, self._preparation, self._steps.quantity)


def _is_function(observable: Any) -> bool:
    """Return whether it is a plain function. Operators and PySCF's objects can be called too."""
    is_operator = any(hasattr(observable, name) for name in ("num_qubits", "wires", "mol"))
    return callable(observable) and not is_operator


def _is_flat(observable: Any) -> bool:
    """Return whether it is a flat list of numbers, with a value for each basis state."""
    if hasattr(observable, "ndim"):
        return bool(observable.ndim == 1)
    is_listed = isinstance(observable, list | tuple | range)
    return is_listed and isinstance(next(iter(observable), 0), Real)


def _amplitudes(probabilities: Any) -> Floats:
    """Return the state vector of real amplitudes that has these probabilities."""
    chances = _numbers(probabilities, "the probability")
    if len(chances) < 2 or len(chances).bit_count() > 1:
        raise InputError(f"give a probability for each of 2, 4, 8, … states, not {len(chances)}")
    if chances.min() < 0 or abs(chances.sum() - 1) > 1e-6:
        raise InputError(f"probabilities must be 0 or more and add up to 1, not {chances.sum():g}")
    return np.asarray(np.sqrt(chances / chances.sum()))


def _table(function: Any, qubits: int) -> Floats:
    """Return the value of each basis state, from a function of bit strings or from a list."""
    if qubits > MAX_TABLE_QUBITS:
        raise InputError(
            "a function or list to average is tabulated for every basis state, so it is limited "
            f"to {MAX_TABLE_QUBITS} qubits, and this state has {qubits}. Use fewer qubits, or give "
            "a sum of Pauli strings"
        )
    if callable(function):
        function = [function(f"{index:0{qubits}b}") for index in range(2**qubits)]
    if len(function) != 2**qubits:
        raise InputError(
            f"the state has {2**qubits} basis states, but {len(function)} values were "
            "given: give one for each"
        )
    return _numbers(function, "the value")


def _numbers(values: Any, name: str) -> Floats:
    """Return a list as finite real numbers. `name` says in an error what each one is."""
    if not np.iterable(values) or isinstance(values, str | dict):
        raise InputError(
            f"a {type(values).__name__} cannot be used here: give a list with {name} of each basis "
            "state, in the order 0, 1, 2 and so on"
        )
    for index, value in enumerate(values := list(values)):
        if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
            raise InputError(
                f"{name} of basis state {index} is {excerpt(value)}, not a finite real number"
            )
    return np.array(values, float)


def _flag_table(values: Floats, state: QuantumCircuit, qubits: list[int]) -> Flagged:
    """Add a flag that reads 1 with the chance (value - low)/(high - low) for their value."""
    low, high = float(values.min()), float(values.max())
    angles = 2 * np.arcsin(np.sqrt((values - low) / (high - low or 1)))
    circuit = QuantumCircuit(state.num_qubits + 1).compose(state)
    circuit.append(UCRYGate(angles.tolist()), [state.num_qubits, *qubits])
    return Flagged(circuit, low, high)


def _flag_observable(operator: SparsePauliOp, state: QuantumCircuit) -> Flagged:
    """Add a flag for a sum of Pauli strings.

    If the terms all commute, they are diagonalised together and their sum is tabulated, which
    gives the narrowest range. Otherwise one term is picked at random and measured.
    """
    acts = (operator.paulis.x | operator.paulis.z).any(axis=1) & (operator.coeffs != 0)
    constant = float(operator.coeffs.real @ ~acts)
    if not acts.any():
        return _flag_table(np.full(2, constant), state, [0])
    terms = operator[acts]
    if len(terms) > MAX_TERMS:
        raise InputError(f"an observable is limited to {MAX_TERMS:,} terms, not {len(terms):,}")
    if len(terms.paulis.commutes_with_all(terms.paulis)) == len(terms):
        basis_change = _diagonalising(terms)
        diagonal = conjugated(terms, Clifford(basis_change))
        qubits = np.flatnonzero(diagonal.paulis.z.any(axis=0))
        if len(qubits) <= MAX_TABLE_QUBITS and 2 ** len(qubits) <= _ENTRIES_A_TERM * len(terms):
            masks = np.array(as_integers(diagonal.paulis.z[:, qubits]))
            signs = (-1.0) ** np.bitwise_count(np.arange(2 ** len(qubits))[:, None] & masks)
            values = constant + signs @ diagonal.coeffs.real
            return _flag_table(values, state.compose(basis_change.inverse()), qubits.tolist())
    one_norm = float(np.abs(terms.coeffs).sum())
    return Flagged(_flag_random_term(terms, state), constant - one_norm, constant + one_norm)


def _diagonalising(terms: SparsePauliOp) -> QuantumCircuit:
    """Return a Clifford circuit C for which C†·P·C is a product of Z, for each commuting term P."""
    if not terms.paulis.x.any():
        return QuantumCircuit(terms.num_qubits)
    rows = eliminated(as_integers(np.column_stack([terms.paulis.x, terms.paulis.z])))
    labels = [x for x, (left, _) in zip(terms.paulis.to_labels(), rows, strict=True) if left]
    return synth_circuit_from_stabilizers(labels, allow_underconstrained=True)


def _flag_random_term(terms: SparsePauliOp, state: QuantumCircuit) -> QuantumCircuit:
    """Return the state with a flag that reads 1 if a randomly picked term has the sign +1.

    An index register picks term j with a probability in proportion to |c_j|. The flag then reads 1
    with the chance (1 + ⟨H⟩/Σ|c_j|)/2. Nothing is uncomputed, since that chance does not depend on
    what the other qubits are left with.
    """
    system, bits = state.num_qubits, (len(terms) - 1).bit_length()
    circuit = QuantumCircuit(system + bits + 1).compose(state)
    index, flag = list(range(system, system + bits)), system + bits
    padding = 2**bits - len(terms)
    coefficients = np.pad(terms.coeffs.real, (0, padding))
    letters = np.pad(terms.paulis.x + 2 * terms.paulis.z.astype(int), ((0, padding), (0, 0)))
    if bits:
        chances = np.abs(coefficients) / np.abs(coefficients).sum()
        circuit.compose(state_circuit(np.sqrt(chances), []), index, inplace=True)
    # Each qubit of the picked term rotates the flag by π/2 if it is 0, and by -π/2 if it is 1. The
    # first rotation takes away the π/2 of each, so that every 1 flips the flag once.
    angles = np.pi / 2 * (letters > 0)
    circuit.append(UCRYGate(list(np.pi * (coefficients > 0) - angles.sum(axis=1))), [flag, *index])
    for qubit in np.flatnonzero(letters.any(axis=0)).tolist():
        column = letters[:, qubit]
        # A term with I on this qubit does not read it, so it may share another term's rotation.
        to_z = [_TO_Z[letter or column.max()] for letter in column]
        basis_change = UCGate(to_z, up_to_diagonal=True).definition
        circuit.compose(basis_change, [qubit, *index], inplace=True)
        circuit.cx(qubit, flag)
        circuit.append(UCRYGate(list(angles[:, qubit])), [flag, *index])
        circuit.cx(qubit, flag)
    return circuit
