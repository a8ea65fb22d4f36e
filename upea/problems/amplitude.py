"""The probability of a good outcome on some qubits of a prepared state."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from upea.classical.simulation import state_vector_of
from upea.errors import InputError, excerpt
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.grover import BY_FLAG, GroverSteps, OwnGroverSteps, Readout, own_operator
from upea.formatting import counted
from upea.inputs.labelled import selected_by
from upea.inputs.operands import State, state_circuit
from upea.inputs.oracles import verdict
from upea.inputs.post_processing import mapping_of
from upea.problems.base import Problem
from upea.records.schema import MAX_BITS, GoodOutcomes, Quantity
from upea.synthesis.oracles import MAX_TABLE_VARIABLES, marked_oracle, table_oracle

Good = str | int | Iterable[str | int] | Callable[[str], object]

# A test for good outcomes is called on every outcome, and a million calls take about a second.
MAX_PREDICATE_QUBITS = 20


class AmplitudeProblem(Problem):
    """The problem of estimating the probability of a good outcome.

    It takes the arguments of `estimate_amplitude`, without the options.

    Example:
        >>> problem = upea.AmplitudeProblem([0.6, 0.8], 0)
        >>> upea.Experiment(problem).run().quantity.kind
        'amplitude'
    """

    kind = "amplitude"
    smaller = "fewer qubits, or a shorter preparation"

    def __init__(
        self,
        preparation: State,
        objective_qubits: int | Sequence[int] | None = None,
        *,
        good: Good | None = None,
        scale: float = 1.0,
        shift: float = 0.0,
        textbook: bool = False,
    ) -> None:
        if not all(isinstance(x, Real) and math.isfinite(x) for x in (scale, shift)):
            raise InputError("scale and shift must be finite real numbers")
        operator, curve = None, None
        if hasattr(preparation, "state_preparation"):  # an EstimationProblem of qiskit-algorithms
            peer: Any = preparation
            if objective_qubits is not None or good is not None:
                raise InputError(
                    "an EstimationProblem already says which outcomes are good: leave out "
                    "objective_qubits and good"
                )
            slope, intercept, curve = mapping_of(peer.post_processing)
            scale, shift = scale * slope, shift + scale * intercept
            preparation, objective_qubits = peer.state_preparation, peer.objective_qubits
            good = peer.is_good_state if getattr(peer, "has_good_state", True) else None
            operator = getattr(peer, "_grover_operator", None)

        notes: list[str] = []
        self._state = state = state_circuit(preparation, notes)
        self.description = f"a probability in a state of {counted(state.num_qubits, 'qubit')}"
        self._objective = _objective(objective_qubits, state.num_qubits)
        self._good = _good_outcomes(good, len(self._objective))
        supplied = None if operator is None else own_operator(operator, state, self.oracle, notes)
        super().__init__(notes)
        supplied_circuit = None if supplied is None else supplied.unitary
        quantity = Quantity(
            kind=self.kind,
            mapping="sine_squared",
            scale=float(scale),
            shift=float(shift),
            fingerprint=fingerprint(state, self._objective, self._good, supplied_circuit),
            curve=curve,
        )
        self._steps = GroverSteps(state=state, quantity=quantity, marking=self, textbook=textbook)
        if supplied is not None:
            self._steps = OwnGroverSteps(
                state=state,
                quantity=quantity,
                powers=supplied.powers,
                work_qubits=supplied.num_qubits - state.num_qubits,
                marking=self,
                textbook=textbook,
                operator=supplied,
            )

    @property
    def _key(self) -> Hashable:
        return super()._key, self._steps.textbook, self._steps.powers

    def evolution(self, context: RunContext) -> Evolution:
        return self._steps if context.may_merge else self._steps.unmerged

    @cached_property
    def readout(self) -> Readout:
        """A ladder measures the objective qubits, unless there are too many for a record."""
        if (bits := len(self._objective)) > MAX_BITS:
            return BY_FLAG
        outcomes = GoodOutcomes(bits=bits, good=tuple(self._good), floor=len(self._good) / 2**bits)
        return Readout(self._objective, outcomes)

    @cached_property
    def oracle(self) -> QuantumCircuit:
        """The circuit that flips the sign of the good outcomes."""
        width = len(self._objective)
        if width <= MAX_TABLE_VARIABLES:
            marking = table_oracle(np.isin(np.arange(2**width), self._good))
        else:
            marking = marked_oracle(self._good, width)
        return QuantumCircuit(self._state.num_qubits).compose(marking, self._objective)

    @cached_property
    def good_probability(self) -> float:
        """The answer, from the state vector. It is for noiseless simulators alone."""
        probabilities = Statevector(state_vector_of(self._state)).probabilities(self._objective)
        return float(probabilities[self._good].sum())


def _objective(qubits: int | Sequence[int] | None, width: int) -> list[int]:
    """Return the objective qubits as a list, if they are distinct qubits of the state."""
    listed: list[Any] = list(qubits) if isinstance(qubits, Iterable) else [qubits]
    chosen = [int(q) for q in listed if isinstance(q, Integral) and 0 <= int(q) < width]
    if not chosen or len(set(chosen)) != len(listed):
        raise InputError(
            f"objective_qubits must be distinct, from 0 to {width - 1}, not {excerpt(qubits)}"
        )
    return chosen


def _good_outcomes(good: Good | None, width: int) -> list[int]:
    """Return the good outcomes of `width` bits as sorted integers. The default is all ones."""
    if good is None:
        return [2**width - 1]
    if callable(good):
        if width > MAX_PREDICATE_QUBITS:
            raise InputError(
                f"a function for good is limited to {MAX_PREDICATE_QUBITS} objective qubits: "
                "list the good outcomes instead"
            )
        return [index for index in range(2**width) if verdict(good(f"{index:0{width}b}"))]
    outcomes = set()
    items = [good] if isinstance(good, str) or not isinstance(good, Iterable) else selected_by(good)
    for item in items:
        if isinstance(item, str) and re.fullmatch(f"[01]{{{width}}}", item):
            outcomes.add(int(item, 2))
        elif isinstance(item, Integral) and 0 <= int(item) < 2**width:
            outcomes.add(int(item))
        else:
            raise InputError(f"a good outcome is a string of {width} bits, not {excerpt(item)}")
    return sorted(outcomes)
