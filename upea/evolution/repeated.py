"""Controlled repeats of a circuit, with no control on its CX gates where that is cheaper.

With the control at 0, the CX gates alone act. They make a linear map of the bits, as does any
number of repeats of them, so one short circuit at the end undoes them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, HGate
from qiskit.synthesis import synth_cnot_count_full_pmh

from upea.arrays import Floats
from upea.classical.krylov import circuit_levels
from upea.evolution.base import Control, Evolution
from upea.synthesis.blocks import Block
from upea.synthesis.controls import Step, add_steps, controlled, steps_of

_LINEAR = ("cx", "swap")
_CX_GATES = {"cu": 2, "cp": 2, "swap": 3, "ccx": 6, "ccz": 6, "cswap": 8}


@dataclass(frozen=True, eq=False, kw_only=True)
class Repeated(Evolution):
    """A flattened circuit, run as often as the power says."""

    unitary: QuantumCircuit
    # Whether a barrier ends each repeat, so that no transpiler merges or cancels them.
    is_fenced: bool = False

    def blocks(self, size: int, control: Control) -> list[Block]:
        if control is Control.NONE:
            return [Block(self.unitary, (), size)]
        choices = [[Block(self._controlled, (0,), size)]]
        if not self.is_fenced and any(operation.name in _LINEAR for operation, _ in self._steps):
            bare = Block(self._with_bare_cx, (0,), size)
            choices.append([bare, Block(self._undoing(size), (0,))])
        return min(choices, key=_rough_cost)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return circuit_levels(self.unitary, self.state, span)

    @cached_property
    def _controlled(self) -> QuantumCircuit:
        circuit = controlled(self.unitary)
        if self.is_fenced:
            circuit.barrier()
        return circuit

    @cached_property
    def _steps(self) -> list[Step]:
        steps = []
        for operation, targets in steps_of(self.unitary, range(1, self.unitary.num_qubits + 1)):
            turn = (HGate(), targets[1:])
            is_cz = operation.name == "cz"
            steps += [turn, (CXGate(), targets), turn] if is_cz else [(operation, targets)]
        return steps

    @cached_property
    def _with_bare_cx(self) -> QuantumCircuit:
        result = QuantumCircuit(self.unitary.num_qubits + 1)
        if self.unitary.global_phase:
            result.p(self.unitary.global_phase, 0)
        add_steps(result, self._steps, bare=_LINEAR)
        return result

    def _undoing(self, count: int) -> QuantumCircuit:
        linear = np.eye(self.unitary.num_qubits, dtype=np.float32)
        for operation, targets in self._steps:
            rows = [qubit - 1 for qubit in targets]
            if operation.name == "cx":
                linear[rows[1]] = (linear[rows[1]] + linear[rows[0]]) % 2
            elif operation.name == "swap":
                linear[rows] = linear[rows[::-1]]
        total = np.eye(len(linear), dtype=np.float32)
        for bit in range(count.bit_length()):
            total, linear = total @ linear % 2 if count >> bit & 1 else total, linear @ linear % 2
        return controlled(synth_cnot_count_full_pmh(total.astype(bool)).inverse(), on=0)


def _rough_cost(blocks: list[Block]) -> int:
    """Count CX gates. A wider gate is controlled in both choices, so its exact cost is moot."""
    return sum(
        block.repeats * _CX_GATES.get(item.name, 4 ** (len(item.qubits) - 2))
        for block in blocks
        for item in block.circuit.data
        if len(item.qubits) > 1
    )
