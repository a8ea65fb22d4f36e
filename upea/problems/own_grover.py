"""A user's own Grover operator, with the global phase that the reflection about the state gives.

Tools differ in its sign, and under a control the wrong one turns a into 1 - a.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from upea.classical.simulation import vector_of
from upea.errors import InputError
from upea.inputs.oracles import MAX_CHECKED_QUBITS
from upea.synthesis.flatten import flatten

UNCHECKED_SIGN = (
    "The problem's own Grover operator {}, so its sign was not checked. With the wrong sign the "
    "probability a comes out as 1 - a."
)


class OwnGrover:
    """An operator, its own `power` if it has one, and the `oracle` that the problem implies."""

    def __init__(
        self, operator: Any, state: QuantumCircuit, oracle: QuantumCircuit, notes: list[str]
    ) -> None:
        self.circuit = flatten(operator, "the Grover operator", notes)
        self._operator, self._notes = operator, notes
        if self.circuit.num_qubits < state.num_qubits:
            raise InputError("the Grover operator has fewer qubits than the state")
        self.state = QuantumCircuit(self.circuit.num_qubits).compose(state)
        self._powers = {1: self.circuit}
        self._checkable = self.circuit.num_qubits <= MAX_CHECKED_QUBITS
        if not self._checkable:
            notes.append(UNCHECKED_SIGN.format(f"has over {MAX_CHECKED_QUBITS} qubits"))
            return
        # The oracle cancels against its copy in G, and the reflection leaves the state as it is.
        orders = ([oracle, self.circuit], [self.circuit, oracle])
        overlap = max((self._overlap([], order) for order in orders), key=abs)
        if abs(overlap) > 1 - 1e-6:
            self.circuit.global_phase -= round(float(np.angle(overlap)), 12)
        else:
            notes.append(UNCHECKED_SIGN.format("does not match its state and objective qubits"))

    @property
    def has_powers(self) -> bool:
        """Whether the user wrote a `power` of their own."""
        module = getattr(getattr(self._operator, "power", None), "__module__", None)
        return not (module or "qiskit.").startswith("qiskit.")

    def power(self, exponent: int) -> QuantumCircuit:
        """Return the user's power, with the phase that repeating the operator would give."""
        if exponent not in self._powers:
            role = f"the Grover operator's power({exponent})"
            circuit = flatten(self._operator.power(exponent), role, self._notes)
            if circuit.num_qubits != self.circuit.num_qubits:
                raise InputError(f"{role} has another number of qubits")
            if self._checkable:
                halves = [self.power(exponent // 2), self.power(exponent - exponent // 2)]
                overlap = self._overlap(halves, [circuit])
                circuit.global_phase -= float(np.angle(overlap))
                if abs(overlap) < 1 - 1e-6:
                    self._notes.append(
                        f"On this state, {role} differs from the product of lower powers. That "
                        "error is not in the interval."
                    )
            self._powers[exponent] = circuit
        return self._powers[exponent]

    def _overlap(self, left: list[QuantumCircuit], right: list[QuantumCircuit]) -> complex:
        ends = (reduce(QuantumCircuit.compose, parts, self.state) for parts in (left, right))
        return complex(np.vdot(*map(vector_of, ends)))
