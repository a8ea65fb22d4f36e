"""The powers of a circuit, by repeating it or as the user supplies them.

Where that is cheaper, CX gates get no control. With the control at 0 they alone then act, and make
a linear map of the bits however often they repeat, which one short circuit at the end undoes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, HGate
from qiskit.synthesis import synth_cnot_count_full_pmh

from upea.arrays import Floats
from upea.classical.krylov import circuit_levels
from upea.classical.simulation import vector_of
from upea.errors import InputError
from upea.evolution.base import Control, Evolution
from upea.synthesis.blocks import Block
from upea.synthesis.controls import Step, add_steps, controlled, steps_of

_LINEAR = ("cx", "swap")
_CX_GATES = {"cu": 2, "cp": 2, "swap": 3, "ccx": 6, "ccz": 6, "cswap": 8}
# Rounding in a user's angles stays below this, and a wrong power does not.
_VISIBLE_GAP = 1e-4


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
    gates = ((x.repeats, item.name, len(item.qubits)) for x in blocks for item in x.circuit.data)
    return sum(n * _CX_GATES.get(name, 4 ** (width - 2)) for n, name, width in gates if width > 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Supplied(Repeated):
    """`power(k)` gives U^k as a flattened circuit. What seems wrong with one goes to `notes`."""

    power: Callable[[int], QuantumCircuit]
    notes: list[str]
    # Up to this width, each power is compared with the product of its halves.
    checked_qubits: int
    # Whether a power's global phase is taken from that product, and not from the user.
    mends_phase: bool = False
    _known: dict[int, QuantumCircuit] = field(default_factory=dict)

    def blocks(self, size: int, control: Control) -> list[Block]:
        circuit = self._checked_power(size)
        return [Block(circuit) if control is Control.NONE else Block(controlled(circuit), (0,))]

    def _checked_power(self, size: int) -> QuantumCircuit:
        if size == 1:
            return self.unitary
        if size not in self._known:
            circuit, qubits = self.power(size), self.num_qubits
            if circuit.num_qubits != qubits:
                raise InputError(f"power({size}) has {circuit.num_qubits} qubits, not {qubits}")
            if qubits <= self.checked_qubits:
                self._compare_with_halves(circuit, size)
            self._known[size] = circuit
        return self._known[size]

    def _compare_with_halves(self, circuit: QuantumCircuit, size: int) -> None:
        halves = [self._checked_power(each) for each in (size // 2, size - size // 2)]
        found = overlap(self.state, halves, [circuit])
        if self.mends_phase:
            circuit.global_phase -= float(np.angle(found))
            found = abs(found)
        if (gap := abs(2 - 2 * found.real) ** 0.5) > _VISIBLE_GAP:
            self.notes.append(
                f"On this state, power({size}) differs by {gap:.2g} from the product of its two "
                "halves (global phase counts). That error is not in the interval."
            )


def overlap(
    state: QuantumCircuit, left: list[QuantumCircuit], right: list[QuantumCircuit]
) -> complex:
    """Return the inner product of the state after the `left` circuits and after the `right`."""
    ends = (reduce(QuantumCircuit.compose, parts, state) for parts in (left, right))
    return complex(np.vdot(*map(vector_of, ends)))
