"""Powers of a Grover operator G = S·O, shared by counts and amplitudes.

O flips the sign of the good states, and S reflects about the prepared state. Since S·G·S = G⁻¹,
a control need only choose whether S stands on both sides of G^(2^(k-1)). That takes T/2 calls
in place of T - 1, and only one of them is controlled.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.inference.circle import to_phase
from upea.problems.base import ANY_SPAN, Problem
from upea.records.schema import GoodOutcomes
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled, flip_phase


class GroverProblem(Problem):
    """The probability of the good states. `textbook` controls every call of G."""

    two_sided = True
    smaller = "fewer qubits, or a shorter oracle or preparation"
    has_own_operator = False

    def __init__(self, state: QuantumCircuit, notes: list[str], *, textbook: bool) -> None:
        super().__init__(state.num_qubits, notes)
        self._state, self._textbook, self.asks_textbook = state, textbook, textbook

    @abstractmethod
    def _build_oracle(self) -> QuantumCircuit:
        """Return O. Qubits beyond the state's are work qubits, which start and end in 0."""

    @abstractmethod
    def _good_probability(self) -> float:
        """Compute the answer classically, for noiseless simulators alone."""

    @property
    def value_per_turn(self) -> float:
        return np.pi * abs(self.quantity.scale)

    def preparation(self) -> QuantumCircuit:
        return self._state

    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        return self._phase * np.array([1.0, -1.0]), np.array([0.5, 0.5])

    def unitary_calls(self, bits: int) -> int:
        return int(2**bits - 1 if self._textbook else 2 ** (bits - 1))

    def readout(self) -> tuple[list[int] | None, GoodOutcomes]:
        """Return the qubits that tell a good state, and how; or None, if `flagging` must."""
        return None, GoodOutcomes(bits=1, good=(1,), floor=0.5)

    def flagging(self) -> Block:
        """Return a call of the oracle that flips qubit 0 on the good states."""
        circuit = QuantumCircuit(self._oracle.num_qubits + 1)
        circuit.h(0)
        circuit.compose(controlled(self._oracle), inplace=True)
        circuit.h(0)
        return Block(circuit, (0,))

    def plain_steps(self, power: int) -> list[Block]:
        """Return G^power, with no control."""
        return [Block(self._fenced_iteration, (), power)] if power else []

    @cached_property
    def _fenced_iteration(self) -> QuantumCircuit:
        """On two qubits a transpiler would merge all steps, which no larger problem allows."""
        circuit = self._iteration.copy()
        circuit.barrier()
        return circuit

    def controlled_power(self, k: int) -> list[Block]:
        if self._textbook or k == 0:
            return [Block(self._controlled_iteration, (k,), 2**k)]
        turn = Block(self._reflection_unless, (k,))
        return [turn, Block(self._iteration, (), 2 ** (k - 1)), turn]

    def all_powers(self, bits: int) -> list[Block]:
        """Merge each run of neighbouring reflections into one, under a parity of the controls."""
        # On one qubit a reflection is cheaper than the parity.
        if self._textbook or bits == 1 or self._state.num_qubits == 1:
            return super().all_powers(bits)
        blocks = [Block(controlled(self._oracle), (0,)), Block(self._reflection_if_equal, (0, 1))]
        for k in range(1, bits):
            if k > 1:
                blocks.append(Block(self._iteration, (), 2 ** (k - 1) - 1))
            blocks.append(Block(self._oracle))
            if k + 1 < bits:
                blocks.append(Block(self._reflection_if_equal, (k, k + 1)))
        return [*blocks, Block(self._reflection_if, (bits - 1,))]

    @cached_property
    def _phase(self) -> float:
        return float(to_phase(self._good_probability()))

    @cached_property
    def _oracle(self) -> QuantumCircuit:
        return self._build_oracle()

    @cached_property
    def _reflection(self) -> QuantumCircuit:
        """S = 2|ψ⟩⟨ψ| - 1. The sign matters under a control: without it, M becomes N - M."""
        circuit = self._state.inverse()
        circuit.x(circuit.qubits)
        flip_phase(circuit, range(circuit.num_qubits))
        circuit.x(circuit.qubits)
        circuit.compose(self._state, inplace=True)
        circuit.global_phase = np.pi
        return circuit

    @cached_property
    def _iteration(self) -> QuantumCircuit:
        return self._oracle.compose(self._reflection, range(self._state.num_qubits))

    @cached_property
    def _controlled_iteration(self) -> QuantumCircuit:
        return controlled(self._oracle).compose(
            self._reflection_if, range(self._state.num_qubits + 1)
        )

    @cached_property
    def _reflection_if(self) -> QuantumCircuit:
        return controlled(self._reflection)

    @cached_property
    def _reflection_unless(self) -> QuantumCircuit:
        return controlled(self._reflection, on=0)

    @cached_property
    def _reflection_if_equal(self) -> QuantumCircuit:
        circuit = QuantumCircuit(self._state.num_qubits + 2)
        circuit.cx(0, 1)
        circuit.compose(self._reflection_unless, circuit.qubits[1:], inplace=True)
        circuit.cx(0, 1)
        return circuit
