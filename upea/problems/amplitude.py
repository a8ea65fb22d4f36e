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
from upea.errors import InputError, excerpt
from upea.inputs.states import State, state_circuit
from upea.problems.base import fingerprint
from upea.problems.grover import GroverProblem
from upea.records.schema import Quantity
from upea.synthesis.controls import controlled
from upea.synthesis.flatten import flatten
from upea.synthesis.matrices import matrix_of, spectrum_of, vector_of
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
        self._own_iteration = None
        if hasattr(preparation, "state_preparation"):
            peer: Any = preparation
            if objective_qubits is not None or good is not None:
                raise InputError("an EstimationProblem already says which outcomes are good")
            slope, intercept = _affine(peer.post_processing)
            scale, shift = scale * slope, shift + scale * intercept
            preparation, objective_qubits = peer.state_preparation, peer.objective_qubits
            good = peer.is_good_state
            if getattr(peer, "_grover_operator", None) is not None:
                self._own_iteration = flatten(peer.grover_operator, "the Grover operator", notes)
        state = state_circuit(preparation, notes)
        super().__init__(state, notes, textbook=textbook or self._own_iteration is not None)
        if self._own_iteration is not None:
            self.num_qubits = max(self.num_qubits, self._own_iteration.num_qubits)
        self._objective = _objective(objective_qubits, state.num_qubits)
        self._good = _good_outcomes(good, len(self._objective))
        self._scale, self._shift = float(scale), float(shift)

    @cached_property
    def quantity(self) -> Quantity:
        return Quantity(
            kind="amplitude",
            mapping="sine_squared",
            scale=self._scale,
            shift=self._shift,
            fingerprint=fingerprint(self._state, self._objective, self._good, self._own_iteration),
        )

    def spectrum(self) -> tuple[Floats, Floats]:
        if self._own_iteration is None:
            return super().spectrum()
        state = QuantumCircuit(self.num_qubits).compose(self._state)
        return spectrum_of(matrix_of(self._own_iteration), vector_of(state))

    @cached_property
    def _controlled_iteration(self) -> QuantumCircuit:
        if self._own_iteration is None:
            return super()._controlled_iteration
        return controlled(self._own_iteration)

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


def _affine(function: Callable[[float], float]) -> tuple[float, float]:
    """Return the slope and intercept of a post-processing, which must be a straight line."""
    points = np.array([0, 1, 0.07, 0.31, 0.5, 0.62, 0.93])
    try:
        values = np.array([float(function(point)) for point in points.tolist()])
    except (ArithmeticError, ValueError, TypeError):
        values = np.full(len(points), np.nan)
    slope = values[1] - values[0]
    if not np.allclose(values, values[0] + slope * points, rtol=1e-12, atol=1e-9 * abs(slope)):
        raise InputError(
            "post_processing is not affine, so it would bias the estimate: leave it out, and "
            "apply it to the value and the interval's ends yourself"
        )
    return float(slope), float(values[0])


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
