"""The mean of a function or of an observable, turned into the probability of one *flag* qubit.

The flag is added to the state's circuit so that mean = low + (high - low)·P(flag reads 1).
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit.library import UCRYGate
from qiskit.quantum_info import Clifford, SparsePauliOp
from qiskit.synthesis import synth_circuit_from_stabilizers

from upea.arrays import Floats
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext
from upea.evolution.block_encoding import BlockEncoding
from upea.evolution.sampling import DirectSampling
from upea.formatting import counted
from upea.inputs.functions import (
    MAX_TABLE_QUBITS,
    amplitudes_with,
    function_of,
    joined,
    qubits_of,
    values_of,
)
from upea.inputs.hamiltonians import Hamiltonian, read_operator
from upea.inputs.operands import State, state_circuit, state_on
from upea.problems.amplitude import AmplitudeProblem
from upea.synthesis.hamiltonians.tapering import as_integers, conjugated, eliminated

# Beyond this size the flag's circuit takes minutes to build, and is far too deep to run.
MAX_TERMS = 1024
# Commuting terms may be tabulated. That takes no more gates, up to this many entries for each term.
_ENTRIES_A_TERM = 16


class Flagged(NamedTuple):
    """A circuit whose last qubit is the flag, and the means at which it is never and always 1."""

    circuit: QuantumCircuit
    low: float
    high: float


class ExpectationProblem(AmplitudeProblem):
    """The problem of estimating the mean of an observable, or of a function of the outcomes.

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
        probabilities: ArrayLike | Mapping[Any, float] | None = None,
    ) -> None:
        notes: list[str] = []
        if (state is None) == (probabilities is None):
            raise InputError("give either a state or probabilities")
        function = function_of(observable, notes)
        if function is not None:
            function, probabilities = joined(function, probabilities)
            if state is None:
                state = amplitudes_with(probabilities, qubits_of(function), notes)
            prepared = state_circuit(state, notes)
            values = values_of(function, prepared.num_qubits, notes)
            circuit, low, high = _flag_table(values, prepared, list(range(prepared.num_qubits)))
            self._observable: SparsePauliOp | Floats = values
        else:
            read = read_operator(observable, notes)
            if state is None:
                state = amplitudes_with(probabilities, read.operator.num_qubits, notes)
            operator = read.on(state_circuit(state, [], read.operator.num_qubits).num_qubits)
            prepared = state_on(state, operator.num_qubits, notes)
            circuit, low, high = _flag_observable(operator, prepared)
            self._observable = operator
        self._preparation = prepared
        super().__init__(circuit, circuit.num_qubits - 1, scale=high - low, shift=low)
        self.notes += tuple(notes)
        self.description = f"a mean in a state of {counted(prepared.num_qubits, 'qubit')}"

    def alternative_evolutions(self, context: RunContext) -> dict[str, Evolution]:
        """Offer direct sampling under noise. Without noise, a ladder's depth always wins."""
        is_constant = not self._steps.quantity.scale
        if is_constant or not context.for_ladder or (context.noiseless and context.saved is None):
            return {}
        return {"sampling": self._sampling}

    @cached_property
    def _sampling(self) -> DirectSampling:
        return DirectSampling.of(self._observable, self._preparation, self._steps.quantity)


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
    encoding = BlockEncoding(terms)
    one_norm = encoding.one_norm
    return Flagged(encoding.flagged(state), constant - one_norm, constant + one_norm)


def _diagonalising(terms: SparsePauliOp) -> QuantumCircuit:
    """Return a Clifford circuit C for which C†·P·C is a product of Z, for each commuting term P."""
    if not terms.paulis.x.any():
        return QuantumCircuit(terms.num_qubits)
    rows = eliminated(as_integers(np.column_stack([terms.paulis.x, terms.paulis.z])))
    labels = [x for x, (left, _) in zip(terms.paulis.to_labels(), rows, strict=True) if left]
    return synth_circuit_from_stabilizers(labels, allow_underconstrained=True)
