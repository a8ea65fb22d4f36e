"""Powers of a product of two reflections, G = S·O, such as Grover's operator or a quantum walk.

O is called the oracle, and S the reflection. Since S·G·S = G⁻¹, a control need only choose whether
S stands on both sides of G^(2^(k-1)). A register of T outcomes then takes T/2 calls of G in place
of T - 1, and only one of them is controlled.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.evolution.base import Control, Evolution
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled, flip_phase

# Qiskit's transpiler multiplies out consecutive gates that act on at most this many qubits.
_MAX_MERGED_QUBITS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoReflections(Evolution):
    """The powers of G. Its eigenphases come in pairs ±φ, and the start state has both equally."""

    # Whether every call of G is to be controlled.
    textbook: bool = False
    # Whether a barrier ends each block, so that no transpiler can merge the steps.
    has_barriers: bool = False

    @property
    @abstractmethod
    def _oracle(self) -> QuantumCircuit:
        """O, which is its own inverse."""

    @property
    @abstractmethod
    def _reflection(self) -> QuantumCircuit:
        """S, on the qubits of the start state."""

    @property
    def is_merged_in_a_register(self) -> bool:
        """Whether a transpiler would multiply out the steps, since they act on so few qubits."""
        control_qubits = 1 if self._controls_every_step else 0
        return not self.has_barriers and self.num_qubits + control_qubits <= _MAX_MERGED_QUBITS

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
        if self.textbook or size == 1 or control is Control.ANCILLA:
            return [Block(self._controlled_iteration, (0,), size)]
        reversal = Block(self._reflection_unless, (0,))
        blocks = [reversal, Block(self._iteration, (), size // 2), reversal]
        return [*blocks, Block(self._controlled_iteration, (0,))] if size % 2 else blocks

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
            blocks.append(Block(self._oracle))
            if k + 1 < bits:
                blocks.append(Block(self._reflection_if_equal, (k, k + 1)))
        return [*blocks, Block(self._reflection_if, (bits - 1,))]

    def register_calls(self, bits: int) -> int:
        return int(2**bits - 1 if self.textbook else 2 ** (bits - 1))

    @cached_property
    def _iteration_with_barrier(self) -> QuantumCircuit:
        """G and a barrier, without which a transpiler would merge all steps of a small problem."""
        circuit = self._iteration.copy()
        circuit.barrier()
        return circuit

    @cached_property
    def _iteration(self) -> QuantumCircuit:
        """G: the oracle, and then the reflection."""
        return self._oracle.compose(self._reflection, range(self.state.num_qubits))

    @cached_property
    def _controlled_iteration(self) -> QuantumCircuit:
        return self._oracle_if.compose(self._reflection_if, range(self.state.num_qubits + 1))

    @cached_property
    def _oracle_if(self) -> QuantumCircuit:
        """O, acting if qubit 0 is 1."""
        return controlled(self._oracle)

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


def reflection_about_zeros(width: int, qubits: Sequence[int]) -> QuantumCircuit:
    """Return 2|0⟩⟨0| - 1 on `qubits`, in a circuit of that width.

    The sign matters under a control: with the other one, φ would become 1/2 - φ.
    """
    circuit = QuantumCircuit(width, global_phase=np.pi)
    for qubit in qubits:
        circuit.x(qubit)
    flip_phase(circuit, qubits)
    for qubit in qubits:
        circuit.x(qubit)
    return circuit


def _with_barrier(block: Block) -> Block:
    """Return the block with a barrier at its end, unless it has one there."""
    if not block.circuit.data or block.circuit.data[-1].name == "barrier":
        return block
    circuit = block.circuit.copy()
    circuit.barrier()
    return replace(block, circuit=circuit)
