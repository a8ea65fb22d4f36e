"""A user's own Grover operator, with the global phase that the reflection about the state gives.

Tools differ in its sign, and under a control the wrong one turns a into 1 - a.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.errors import InputError
from upea.evolution.base import Control
from upea.evolution.grover import GroverSteps
from upea.evolution.repeated import Repeated
from upea.evolution.supplied import Supplied, overlap
from upea.inputs.oracles import MAX_CHECKED_QUBITS
from upea.records.schema import Quantity
from upea.synthesis.blocks import Block
from upea.synthesis.flatten import flatten

UNCHECKED_SIGN = (
    "The problem's own Grover operator {}, so its sign was not checked. With the wrong sign the "
    "probability a comes out as 1 - a."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnGroverSteps(GroverSteps):
    """The operator may be any unitary, so no reflection stands in for its control."""

    operator: Repeated

    def blocks(self, size: int, control: Control) -> list[Block]:
        if control is Control.NONE and self.powers == "repeated":
            return super().blocks(size, control)
        return self.operator.blocks(size, control)

    def register_blocks(self, bits: int) -> list[Block]:
        return self.operator.register_blocks(bits)

    def register_calls(self, bits: int) -> int:
        return self.operator.register_calls(bits)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return self.operator.spectrum(span)

    @cached_property
    def _iteration(self) -> QuantumCircuit:
        return self.operator.unitary


def own_operator(
    operator: Any, prepared: QuantumCircuit, oracle: QuantumCircuit, notes: list[str]
) -> Repeated:
    """Return the operator's powers. `oracle` is the one that the problem implies."""
    circuit = flatten(operator, "the Grover operator", notes)
    if circuit.num_qubits < prepared.num_qubits:
        raise InputError("the Grover operator has fewer qubits than the state")
    state = QuantumCircuit(circuit.num_qubits).compose(prepared)
    if circuit.num_qubits > MAX_CHECKED_QUBITS:
        notes.append(UNCHECKED_SIGN.format(f"has over {MAX_CHECKED_QUBITS} qubits"))
    else:
        # The oracle cancels against its copy in G, and the reflection leaves the state as it is.
        found = max(
            (overlap(state, [], x) for x in ([oracle, circuit], [circuit, oracle])), key=abs
        )
        if abs(found) > 1 - 1e-6:
            circuit.global_phase -= round(float(np.angle(found)), 12)
        else:
            notes.append(UNCHECKED_SIGN.format("does not match its state and objective qubits"))
    module = getattr(getattr(operator, "power", None), "__module__", None)
    if (module or "qiskit.").startswith("qiskit."):  # Qiskit's own `power` only repeats
        return Repeated(state=state, quantity=Quantity(), unitary=circuit)
    return Supplied(
        state=state,
        quantity=Quantity(),
        powers="supplied",
        unitary=circuit,
        power=partial(_flat_power, operator, notes),
        notes=notes,
        checked_qubits=MAX_CHECKED_QUBITS,
        mends_phase=True,
    )


def _flat_power(operator: Any, notes: list[str], size: int) -> QuantumCircuit:
    return flatten(operator.power(size), f"the Grover operator's power({size})", notes)
