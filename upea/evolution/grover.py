"""Powers of a Grover operator G = S·O, shared by counts and amplitudes.

O flips the sign of the good states, and S reflects about the prepared state. Since S·G·S = G⁻¹,
a control need only choose whether S stands on both sides of G^(2^(k-1)). That takes T/2 calls
in place of T - 1, and only one of them is controlled.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.errors import InputError
from upea.evolution.base import Control, Evolution
from upea.evolution.repeated import Repeated, Supplied, overlap
from upea.inference.circle import to_phase
from upea.inputs.oracles import MAX_CHECKED_QUBITS
from upea.records.schema import GoodOutcomes, Quantity
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled, flip_phase
from upea.synthesis.flatten import flatten

UNCHECKED_SIGN = (
    "The problem's own Grover operator {}, so its sign was not checked. With the wrong sign the "
    "probability a comes out as 1 - a."
)


class Readout(NamedTuple):
    """The qubits that tell a good state, and how. With none, the oracle flags it on one more."""

    qubits: list[int]
    outcomes: GoodOutcomes


BY_FLAG = Readout([], GoodOutcomes(bits=1, good=(1,), floor=0.5))


class Marking(Protocol):
    """The good states. Each part may take long to make, so it is read only if needed."""

    @property
    def oracle(self) -> QuantumCircuit:
        """O. Qubits beyond the state's are work qubits, which start and end in 0."""

    @property
    def readout(self) -> Readout:
        """How a measurement tells them."""

    @property
    def good_probability(self) -> float:
        """The answer, computed classically for noiseless simulators alone."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GroverSteps(Evolution):
    """The powers of G, whose phases ±φ give the good states the probability sin²(πφ)."""

    marking: Marking
    # Whether every call of G is to be controlled.
    textbook: bool

    def blocks(self, size: int, control: Control) -> list[Block]:
        if control is Control.NONE:
            return [Block(self._fenced_iteration, (), size)]
        if self.textbook or size % 2 or control is Control.ANCILLA:
            return [Block(self._controlled_iteration, (0,), size)]
        turn = Block(self._reflection_unless, (0,))
        return [turn, Block(self._iteration, (), size // 2), turn]

    def register_blocks(self, bits: int) -> list[Block]:
        """Merge each run of neighbouring reflections into one, under a parity of the controls."""
        # On one qubit a reflection is cheaper than the parity.
        if self.textbook or bits == 1 or self.state.num_qubits == 1:
            return super().register_blocks(bits)
        blocks = [Block(self._oracle_if, (0,)), Block(self._reflection_if_equal, (0, 1))]
        for k in range(1, bits):
            if k > 1:
                blocks.append(Block(self._iteration, (), 2 ** (k - 1) - 1))
            blocks.append(Block(self.marking.oracle))
            if k + 1 < bits:
                blocks.append(Block(self._reflection_if_equal, (k, k + 1)))
        return [*blocks, Block(self._reflection_if, (bits - 1,))]

    def register_calls(self, bits: int) -> int:
        return int(2**bits - 1 if self.textbook else 2 ** (bits - 1))

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return to_phase(self.marking.good_probability) * [1, -1], np.array([0.5, 0.5])

    def flagging(self) -> Block:
        """Return a call of the oracle that flips qubit 0 on the good states."""
        circuit = QuantumCircuit(self.marking.oracle.num_qubits + 1)
        circuit.h(0)
        circuit.compose(self._oracle_if, inplace=True)
        circuit.h(0)
        return Block(circuit, (0,))

    @cached_property
    def _fenced_iteration(self) -> QuantumCircuit:
        """On two qubits a transpiler would merge all steps, which no larger problem allows."""
        circuit = self._iteration.copy()
        circuit.barrier()
        return circuit

    @cached_property
    def _reflection(self) -> QuantumCircuit:
        """S = 2|ψ⟩⟨ψ| - 1. The sign matters under a control: without it, M becomes N - M."""
        circuit = self.state.inverse()
        circuit.x(circuit.qubits)
        flip_phase(circuit, range(circuit.num_qubits))
        circuit.x(circuit.qubits)
        circuit.compose(self.state, inplace=True)
        circuit.global_phase = np.pi
        return circuit

    @cached_property
    def _iteration(self) -> QuantumCircuit:
        return self.marking.oracle.compose(self._reflection, range(self.state.num_qubits))

    @cached_property
    def _controlled_iteration(self) -> QuantumCircuit:
        return self._oracle_if.compose(self._reflection_if, range(self.state.num_qubits + 1))

    @cached_property
    def _oracle_if(self) -> QuantumCircuit:
        return controlled(self.marking.oracle)

    @cached_property
    def _reflection_if(self) -> QuantumCircuit:
        return controlled(self._reflection)

    @cached_property
    def _reflection_unless(self) -> QuantumCircuit:
        return controlled(self._reflection, on=0)

    @cached_property
    def _reflection_if_equal(self) -> QuantumCircuit:
        circuit = QuantumCircuit(self.state.num_qubits + 2)
        circuit.cx(0, 1)
        circuit.compose(self._reflection_unless, circuit.qubits[1:], inplace=True)
        circuit.cx(0, 1)
        return circuit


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
    """Return the operator's powers, with the global phase of a reflection about the state.

    Tools differ in that sign. `oracle` is the one that the problem implies.
    """
    circuit = flatten(operator, "the Grover operator", notes)
    if circuit.num_qubits < prepared.num_qubits:
        raise InputError("the Grover operator has fewer qubits than the state")
    state = QuantumCircuit(circuit.num_qubits).compose(prepared)
    if circuit.num_qubits > MAX_CHECKED_QUBITS:
        notes.append(UNCHECKED_SIGN.format(f"has over {MAX_CHECKED_QUBITS} qubits"))
    else:
        # The oracle cancels against its copy in G, and the reflection leaves the state as it is.
        orders = [oracle, circuit], [circuit, oracle]
        found = max((overlap(state, [], each) for each in orders), key=abs)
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
