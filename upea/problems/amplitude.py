"""The probability of a good outcome on some qubits of a prepared state."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from upea.arrays import Floats
from upea.classical.krylov import circuit_levels
from upea.classical.simulation import vector_of
from upea.errors import InputError, excerpt
from upea.inputs.post_processing import mapping_of
from upea.inputs.states import State, state_circuit
from upea.problems.base import ANY_SPAN, fingerprint
from upea.problems.grover import GroverProblem
from upea.problems.own_grover import OwnGrover
from upea.records.schema import MAX_BITS, GoodOutcomes, Quantity
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled
from upea.synthesis.oracles import MAX_TABLE_VARIABLES, marked_oracle, table_oracle

Good = str | int | Iterable[str | int] | Callable[[str], object]

MAX_PREDICATE_QUBITS = 20


class AmplitudeProblem(GroverProblem):
    """`shift + scale * P(good)`, for a preparation or an `EstimationProblem` of qiskit-algorithms.

    `good` is an outcome of the objective qubits, several, or a test on the bit string. Its
    rightmost bit is the first objective qubit. By default all read 1.
    """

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
        notes: list[str] = []
        if not all(isinstance(x, Real) and math.isfinite(x) for x in (scale, shift)):
            raise InputError("scale and shift must be finite real numbers")
        operator, self._curve = None, None
        if hasattr(preparation, "state_preparation"):
            peer: Any = preparation
            if objective_qubits is not None or good is not None:
                raise InputError("an EstimationProblem already says which outcomes are good")
            slope, intercept, self._curve = mapping_of(peer.post_processing)
            scale, shift = scale * slope, shift + scale * intercept
            preparation, objective_qubits = peer.state_preparation, peer.objective_qubits
            good, operator = peer.is_good_state, getattr(peer, "_grover_operator", None)
        state = state_circuit(preparation, notes)
        super().__init__(state, notes, textbook=textbook)
        self._textbook |= operator is not None
        self._objective = _objective(objective_qubits, state.num_qubits)
        self._good = _good_outcomes(good, len(self._objective))
        self._scale, self._shift = float(scale), float(shift)
        self._own = (
            None if operator is None else OwnGrover(operator, state, self._build_oracle(), notes)
        )
        if self._own is not None:
            self.num_qubits, self.has_own_operator = self._own.circuit.num_qubits, True
            self.powers = "supplied" if self._own.has_powers else "repeated"

    @cached_property
    def quantity(self) -> Quantity:
        return Quantity(
            kind="amplitude",
            mapping="sine_squared",
            scale=self._scale,
            shift=self._shift,
            fingerprint=fingerprint(
                self._state, self._objective, self._good, self._own and self._own.circuit
            ),
            curve=self._curve,
        )

    @property
    def value_per_turn(self) -> float:
        if self._curve is None:
            return super().value_per_turn
        # A map may be steep without bound at an end, where few problems lie.
        slopes = np.abs(np.diff(self._curve)) * 2 * (len(self._curve) - 1)
        return abs(self._scale) * float(np.quantile(slopes, 0.9))

    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        if self._own is None:
            return super().spectrum()
        return circuit_levels(self._own.circuit, self._own.state, span)

    def controlled_power(self, k: int) -> list[Block]:
        if self._own is not None and self._own.has_powers:
            return [Block(controlled(self._own.power(2**k)), (k,))]
        return super().controlled_power(k)

    def readout(self) -> tuple[list[int] | None, GoodOutcomes]:
        bits = len(self._objective)
        if bits > MAX_BITS:
            return super().readout()
        return self._objective, GoodOutcomes(
            bits=bits, good=tuple(self._good), floor=len(self._good) / 2**bits
        )

    def plain_steps(self, power: int) -> list[Block]:
        if power and self._own is not None and self._own.has_powers:
            return [Block(self._own.power(power))]
        return super().plain_steps(power)

    @cached_property
    def _iteration(self) -> QuantumCircuit:
        return super()._iteration if self._own is None else self._own.circuit

    @cached_property
    def _controlled_iteration(self) -> QuantumCircuit:
        return super()._controlled_iteration if self._own is None else controlled(self._own.circuit)

    def _build_oracle(self) -> QuantumCircuit:
        width = len(self._objective)
        if width <= MAX_TABLE_VARIABLES:
            marking = table_oracle(np.isin(np.arange(2**width), self._good))
        else:
            marking = marked_oracle(self._good, width)
        return QuantumCircuit(self.num_qubits).compose(marking, self._objective)

    def _good_probability(self) -> float:
        probabilities = Statevector(vector_of(self._state)).probabilities(self._objective)
        return float(probabilities[self._good].sum())


def _objective(qubits: int | Sequence[int] | None, width: int) -> list[int]:
    listed: list[Any] = list(qubits) if isinstance(qubits, Iterable) else [qubits]
    chosen = [int(q) for q in listed if isinstance(q, Integral) and 0 <= int(q) < width]
    if not chosen or len(set(chosen)) != len(listed):
        raise InputError(
            f"objective_qubits must be distinct, from 0 to {width - 1}, not {excerpt(qubits)}"
        )
    return chosen


def _good_outcomes(good: Good | None, width: int) -> list[int]:
    if good is None:
        return [2**width - 1]
    if callable(good):
        if width > MAX_PREDICATE_QUBITS:
            raise InputError(
                f"a test for good outcomes is limited to {MAX_PREDICATE_QUBITS} qubits"
            )
        return [index for index in range(2**width) if good(f"{index:0{width}b}")]
    outcomes = set()
    for item in [good] if isinstance(good, str) or not isinstance(good, Iterable) else good:
        if isinstance(item, str) and re.fullmatch(f"[01]{{{width}}}", item):
            outcomes.add(int(item, 2))
        elif isinstance(item, Integral) and 0 <= item < 2**width:
            outcomes.add(int(item))
        else:
            raise InputError(f"a good outcome is a string of {width} bits, not {excerpt(item)}")
    return sorted(outcomes)
