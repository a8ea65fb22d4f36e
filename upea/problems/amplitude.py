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
from upea.inference.distributions import to_fraction
from upea.inputs.states import State, state_circuit
from upea.problems.base import fingerprint
from upea.problems.grover import GroverProblem
from upea.problems.own_grover import OwnGrover
from upea.records.schema import Quantity
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled
from upea.synthesis.matrices import matrix_of, spectrum_of, vector_of
from upea.synthesis.oracles import MAX_TABLE_VARIABLES, marked_oracle, table_oracle

Good = str | int | Iterable[str | int] | Callable[[str], object]

MAX_PREDICATE_QUBITS = 20
_CURVE_POINTS = 4097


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
            if line := _affine(peer.post_processing):
                scale, shift = scale * line[0], shift + scale * line[1]
            else:
                self._curve = _tabulated(peer.post_processing)
            preparation, objective_qubits = peer.state_preparation, peer.objective_qubits
            good, operator = peer.is_good_state, getattr(peer, "_grover_operator", None)
        state = state_circuit(preparation, notes)
        super().__init__(state, notes, textbook=textbook or operator is not None)
        self._objective = _objective(objective_qubits, state.num_qubits)
        self._good = _good_outcomes(good, len(self._objective))
        self._scale, self._shift = float(scale), float(shift)
        self._own = (
            None if operator is None else OwnGrover(operator, state, self._build_oracle(), notes)
        )
        if self._own is not None:
            self.num_qubits = self._own.circuit.num_qubits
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

    def spectrum(self) -> tuple[Floats, Floats]:
        if self._own is None:
            return super().spectrum()
        return spectrum_of(matrix_of(self._own.circuit), vector_of(self._own.state))

    def controlled_power(self, k: int) -> list[Block]:
        if self._own is not None and self._own.has_powers:
            return [Block(controlled(self._own.power(2**k)), (k,))]
        return super().controlled_power(k)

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


def _affine(function: Callable[[float], float]) -> tuple[float, float] | None:
    """Return the slope and intercept of a post-processing, if it is a straight line."""
    points = np.concatenate([[0, 1], np.sin(np.arange(1, 256)) ** 2])
    values = np.array([_attempt(function, point) for point in points.tolist()])
    if not np.isfinite(values).all():
        return None
    slope = values[1] - values[0]
    straight = np.allclose(values, values[0] + slope * points, rtol=1e-12, atol=1e-9 * abs(slope))
    return (float(slope), float(values[0])) if straight else None


def _tabulated(function: Callable[[float], float]) -> tuple[float, ...]:
    """Return a post-processing at evenly spaced phases, so that a record can hold it."""
    points = to_fraction(np.linspace(0, 0.5, _CURVE_POINTS)).tolist()
    values = [_attempt(function, point) for point in points]
    for end, inner in ((0, 1), (-1, -2)):  # a logarithm or a ratio has no value at an end
        if not math.isfinite(values[end]):
            values[end] = _attempt(function, points[end] + (points[inner] - points[end]) / 100)
    for point, value in zip(points, values, strict=True):
        if not math.isfinite(value):
            raise InputError(
                f"post_processing gives no finite number for the probability {point:.4g}"
            )
    return tuple(values)


def _attempt(function: Callable[[float], float], point: float) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(function(point))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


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
