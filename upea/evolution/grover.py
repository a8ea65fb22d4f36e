"""Powers of a Grover operator G = S·O, shared by counts and amplitudes.

O flips the sign of the good states, and S reflects about the prepared state. Since S·G·S = G⁻¹,
a control need only choose whether S stands on both sides of G^(2^(k-1)). That takes T/2 calls
in place of T - 1, and only one of them is controlled.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.evolution.base import Control, Evolution
from upea.inference.circle import to_phase
from upea.records.schema import GoodOutcomes
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled, flip_phase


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
        blocks = [
            Block(self._oracle_if, (0,)),
            Block(self._reflection_if_equal, (0, 1)),
        ]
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
