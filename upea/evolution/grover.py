"""Powers of a Grover operator G = S·O, shared by counts and amplitudes.

O flips the sign of the good states, and S reflects about the prepared state.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.errors import InputError
from upea.evolution.base import Control
from upea.evolution.reflections import TwoReflections, reflection_about_zeros
from upea.evolution.repeated import Repeated, Supplied, overlap
from upea.inference.circle import to_phase
from upea.inputs.oracles import MAX_CHECKED_QUBITS
from upea.records.schema import GoodOutcomes, Quantity
from upea.synthesis.blocks import Block
from upea.synthesis.flatten import flatten

UNCHECKED_SIGN = (
    "The problem's own Grover operator {}, so its sign was not checked. With the wrong sign the "
    "probability a comes out as 1 - a. Check the sign, or leave out grover_operator."
)
# An overlap above this counts as 1, allowing for rounding in a user's angles.
_SAME_STATE = 1 - 1e-6


class Readout(NamedTuple):
    """The qubits that a ladder measures to recognise a good state, and their good outcomes.

    If there are no qubits, one more call of the oracle writes the answer onto a flag qubit.
    """

    qubits: list[int]
    outcomes: GoodOutcomes


BY_FLAG = Readout([], GoodOutcomes(bits=1, good=(1,), floor=0.5))


class Marking(Protocol):
    """What defines the good states. Each member may be slow, so it is read only if needed."""

    @property
    def oracle(self) -> QuantumCircuit:
        """O. Qubits beyond the state's are work qubits, which start and end in 0."""

    @property
    def readout(self) -> Readout:
        """How a measurement recognises the good states."""

    @property
    def good_probability(self) -> float:
        """The answer, computed classically for noiseless simulators alone."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GroverSteps(TwoReflections):
    """The powers of G, whose phases ±φ give the good states the probability sin²(πφ)."""

    marking: Marking

    @cached_property
    def unmerged(self) -> "GroverSteps":
        """The same steps for `merge=False`: with barriers, if a transpiler would merge them."""
        return replace(self, has_barriers=True) if self.is_merged_in_a_register else self

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return to_phase(self.marking.good_probability) * [1, -1], np.array([0.5, 0.5])

    def flagging(self) -> Block:
        """Return a call of the oracle that flips qubit 0 on the good states."""
        circuit = QuantumCircuit(self.marking.oracle.num_qubits + 1)
        circuit.h(0)
        circuit.compose(self._oracle_if, inplace=True)
        circuit.h(0)
        return Block(circuit, (0,))

    @property
    def _oracle(self) -> QuantumCircuit:
        return self.marking.oracle

    @cached_property
    def _reflection(self) -> QuantumCircuit:
        """S = 2|ψ⟩⟨ψ| - 1."""
        width = self.state.num_qubits
        circuit = self.state.inverse()
        circuit.compose(reflection_about_zeros(width, range(width)), inplace=True)
        circuit.compose(self.state, inplace=True)
        circuit.global_phase = np.pi
        return circuit


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnGroverSteps(GroverSteps):
    """The powers of a Grover operator that the user supplied.

    It may be any unitary, so S·G·S = G⁻¹ cannot be relied on, and every call is controlled.
    """

    operator: Repeated

    @property
    def _controls_every_step(self) -> bool:
        return True

    def _blocks(self, size: int, control: Control) -> list[Block]:
        if control is Control.NONE and self.powers == "repeated":
            return super()._blocks(size, control)
        return self.operator.blocks(size, control)

    def _register_blocks(self, bits: int) -> list[Block]:
        return self.operator.register_blocks(bits)

    def register_calls(self, bits: int) -> int:
        return self.operator.register_calls(bits)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return self.operator.spectrum(span)

    def warnings(self, largest_power: int) -> tuple[str, ...]:
        return self.operator.warnings(largest_power)

    @cached_property
    def _iteration(self) -> QuantumCircuit:
        return self.operator.unitary


def own_operator(
    operator: Any, prepared: QuantumCircuit, oracle: QuantumCircuit, notes: list[str]
) -> Repeated:
    """Return the powers of a user's Grover operator, with its global phase set to that of S·O.

    Libraries differ in the sign of G, which decides between the probabilities a and 1 - a.
    `oracle` is the O that the problem's objective qubits imply. Warnings are added to `notes`.
    """
    circuit = flatten(operator, "the Grover operator", notes)
    if circuit.num_qubits < prepared.num_qubits:
        raise InputError(
            "the Grover operator has fewer qubits than the state: it must act on all of them"
        )
    state = QuantumCircuit(circuit.num_qubits).compose(prepared)
    if circuit.num_qubits > MAX_CHECKED_QUBITS:
        notes.append(UNCHECKED_SIGN.format(f"has over {MAX_CHECKED_QUBITS} qubits"))
    else:
        # The oracle cancels against its copy in G, and the reflection leaves the state as it is.
        orders = [oracle, circuit], [circuit, oracle]
        phase_factor = max((overlap(state, [], each) for each in orders), key=abs)
        if abs(phase_factor) > _SAME_STATE:
            circuit.global_phase -= round(float(np.angle(phase_factor)), 12)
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
        power=partial(_flat_power, operator),
        checked_qubits=MAX_CHECKED_QUBITS,
        mends_phase=True,
    )


def _flat_power(operator: Any, size: int, notes: list[str]) -> QuantumCircuit:
    return flatten(operator.power(size), f"the Grover operator's power({size})", notes)
