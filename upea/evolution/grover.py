"""Powers of a Grover operator G = S·O, shared by counts and amplitudes.

O flips the sign of the good states, and S reflects about the prepared state. Since S·G·S = G⁻¹,
a control need only choose whether S stands on both sides of G^(2^(k-1)). That takes T/2 calls
in place of T - 1, and only one of them is controlled.
"""

from dataclasses import dataclass, replace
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
    "probability a comes out as 1 - a. Check the sign, or leave out grover_operator."
)
# An overlap above this counts as 1, allowing for rounding in a user's angles.
_SAME_STATE = 1 - 1e-6
# Qiskit's transpiler multiplies out consecutive gates that act on at most this many qubits.
_MAX_MERGED_QUBITS = 2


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
class GroverSteps(Evolution):
    """The powers of G, whose phases ±φ give the good states the probability sin²(πφ)."""

    marking: Marking
    # Whether every call of G is to be controlled.
    textbook: bool
    # Whether a barrier ends each block, so that no transpiler can merge the steps.
    has_barriers: bool = False

    @property
    def is_merged_in_a_register(self) -> bool:
        """Whether a transpiler would multiply out the steps, since they act on so few qubits."""
        control_qubits = 1 if self._controls_every_step else 0
        return not self.has_barriers and self.num_qubits + control_qubits <= _MAX_MERGED_QUBITS

    @cached_property
    def unmerged(self) -> "GroverSteps":
        """The same steps for `merge=False`: with barriers, if a transpiler would merge them."""
        return replace(self, has_barriers=True) if self.is_merged_in_a_register else self

    @property
    def _controls_every_step(self) -> bool:
        return self.textbook

    def blocks(self, size: int, control: Control) -> list[Block]:
        return self._separated(self._blocks(size, control))

    def register_blocks(self, bits: int) -> list[Block]:
        return self._separated(self._register_blocks(bits))

    def _separated(self, blocks: list[Block]) -> list[Block]:
        return [_with_barrier(block) for block in blocks] if self.has_barriers else blocks

    def _blocks(self, size: int, control: Control) -> list[Block]:
        if control is Control.NONE:
            return [Block(self._iteration_with_barrier, (), size)]
        if self.textbook or size % 2 or control is Control.ANCILLA:
            return [Block(self._controlled_iteration, (0,), size)]
        reversal = Block(self._reflection_unless, (0,))
        return [reversal, Block(self._iteration, (), size // 2), reversal]

    def _register_blocks(self, bits: int) -> list[Block]:
        """Return the same unitary as the plain construction, with fewer controlled reflections.

        Between the powers of counting qubits k and k + 1 stand three reflections in a row: the
        last one of G, and one for each qubit's reversal. Since S² = 1, they are merged into one
        reflection that acts if the two qubits are equal.
        """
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
    def _iteration_with_barrier(self) -> QuantumCircuit:
        """G and a barrier, without which a transpiler would merge all steps of a small problem."""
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
        """G: the oracle, and then the reflection."""
        return self.marking.oracle.compose(self._reflection, range(self.state.num_qubits))

    @cached_property
    def _controlled_iteration(self) -> QuantumCircuit:
        return self._oracle_if.compose(self._reflection_if, range(self.state.num_qubits + 1))

    @cached_property
    def _oracle_if(self) -> QuantumCircuit:
        """O, acting if qubit 0 is 1."""
        return controlled(self.marking.oracle)

    @cached_property
    def _reflection_if(self) -> QuantumCircuit:
        """S, acting if qubit 0 is 1."""
        return controlled(self._reflection)

    @cached_property
    def _reflection_unless(self) -> QuantumCircuit:
        """S, acting if qubit 0 is 0."""
        return controlled(self._reflection, on=0)

    @cached_property
    def _reflection_if_equal(self) -> QuantumCircuit:
        """S, acting if qubits 0 and 1 are equal."""
        circuit = QuantumCircuit(self.state.num_qubits + 2)
        circuit.cx(0, 1)
        circuit.compose(self._reflection_unless, circuit.qubits[1:], inplace=True)
        circuit.cx(0, 1)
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


def _with_barrier(block: Block) -> Block:
    """Return the block with a barrier at its end, unless it has one there."""
    if not block.circuit.data or block.circuit.data[-1].name == "barrier":
        return block
    circuit = block.circuit.copy()
    circuit.barrier()
    return replace(block, circuit=circuit)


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
