"""The peer's description of an amplitude."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit.library import grover_operator as grover_circuit

from upea.errors import InputError, UpeaWarning
from upea.problems.amplitude import AmplitudeProblem


class EstimationProblem:
    """A preparation, its good outcomes, and a map from their probability to the value."""

    def __init__(
        self,
        state_preparation: Any,
        objective_qubits: int | list[int],
        grover_operator: Any = None,
        post_processing: Callable[[float], float] | None = None,
        is_good_state: Callable[[str], bool] | None = None,
    ) -> None:
        self.state_preparation, self._objective_qubits = state_preparation, objective_qubits
        self._grover_operator, self._is_good_state = grover_operator, is_good_state
        self._post_processing = post_processing

    @property
    def objective_qubits(self) -> list[int]:
        """The qubits that are read, always as a list."""
        return list(np.atleast_1d(self._objective_qubits).tolist())

    @objective_qubits.setter
    def objective_qubits(self, qubits: int | list[int]) -> None:
        self._objective_qubits = qubits

    @property
    def post_processing(self) -> Callable[[float], float]:
        """The map from the probability to the value."""
        return self._post_processing or (lambda probability: probability)

    @post_processing.setter
    def post_processing(self, function: Callable[[float], float] | None) -> None:
        self._post_processing = function

    @property
    def has_good_state(self) -> bool:
        """Whether `is_good_state` was given."""
        return self._is_good_state is not None

    @property
    def is_good_state(self) -> Callable[[str], bool]:
        """The test of the objective qubits' bits. By default, all must be 1."""
        return self._is_good_state or (lambda bits: "0" not in bits)

    @is_good_state.setter
    def is_good_state(self, test: Callable[[str], bool] | None) -> None:
        self._is_good_state = test

    @property
    def grover_operator(self) -> Any:
        """The operator that was given, or else the one that the state and the test imply."""
        if self._grover_operator is not None:
            return self._grover_operator
        return grover_circuit(AmplitudeProblem(self).oracle, self.state_preparation)

    @grover_operator.setter
    def grover_operator(self, operator: Any) -> None:
        self._grover_operator = operator

    def rescale(self, scaling_factor: float) -> EstimationProblem:
        """Return the problem with its good amplitude times a factor, by one more qubit."""
        if not 0 <= scaling_factor <= 1:
            raise InputError("scaling_factor must be from 0 to 1")
        if self._grover_operator is not None:
            warnings.warn("The rescaled problem has the default Grover operator.", UpeaWarning, 2)
        state: QuantumCircuit = self.state_preparation.copy()
        state.add_register(QuantumRegister(1))
        state.ry(2 * math.asin(scaling_factor), extra := state.num_qubits - 1)
        test = self.is_good_state
        return EstimationProblem(
            state,
            [*self.objective_qubits, extra],
            post_processing=self._post_processing,
            is_good_state=lambda bits: bits[0] == "1" and test(bits[1:]),
        )
