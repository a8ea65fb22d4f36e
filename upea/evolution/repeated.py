"""The powers of a circuit, by repeating it or as the user supplies them.

Where it saves gates, the CX and swap gates of U are left without a control. If the control is 0,
only those gates then act. However often they repeat, they amount to one linear map of the bits,
which a short circuit at the end undoes.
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
from upea.classical.simulation import state_vector_of
from upea.errors import InputError
from upea.evolution.base import Control, Evolution
from upea.synthesis.blocks import Block
from upea.synthesis.controls import Step, add_controlled_gates, controlled, gates_of

_LINEAR = ("cx", "swap")
# The CX gates in the usual decomposition of each of these gates.
_CX_GATES = {"cu": 2, "cp": 2, "swap": 3, "ccx": 6, "ccz": 6, "cswap": 8}
# Two states further apart than this differ by more than the rounding in a user's angles.
_VISIBLE_DISTANCE = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Repeated(Evolution):
    """A flattened circuit, run as often as the power says."""

    unitary: QuantumCircuit
    # Whether a barrier ends each repeat, so that no transpiler merges or cancels them.
    has_barriers: bool = False

    def blocks(self, size: int, control: Control) -> list[Block]:
        if control is Control.NONE:
            return [Block(self.unitary, (), size)]
        variants = [[Block(self._controlled, (0,), size)]]
        has_linear_gates = any(operation.name in _LINEAR for operation, _ in self._gates)
        if has_linear_gates and not self.has_barriers:
            repeats = Block(self._controlled_except_linear, (0,), size)
            variants.append([repeats, Block(self._linear_correction(size), (0,))])
        return min(variants, key=_rough_cost)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return circuit_levels(self.unitary, self.state, span)

    @cached_property
    def _controlled(self) -> QuantumCircuit:
        circuit = controlled(self.unitary)
        if self.has_barriers:
            circuit.barrier()
        return circuit

    @cached_property
    def _gates(self) -> list[Step]:
        """U's gates on the qubits from 1 on, with each CZ written as a CX between two H gates."""
        gates: list[Step] = []
        for operation, targets in gates_of(self.unitary, range(1, self.unitary.num_qubits + 1)):
            if operation.name == "cz":
                hadamard = (HGate(), targets[1:])
                gates += [hadamard, (CXGate(), targets), hadamard]
            else:
                gates.append((operation, targets))
        return gates

    @cached_property
    def _controlled_except_linear(self) -> QuantumCircuit:
        """U with qubit 0 controlling every gate except its CX and swap gates."""
        result = QuantumCircuit(self.unitary.num_qubits + 1)
        if self.unitary.global_phase:
            result.p(self.unitary.global_phase, 0)
        add_controlled_gates(result, self._gates, bare=_LINEAR)
        return result

    def _linear_correction(self, repeats: int) -> QuantumCircuit:
        """Return the circuit that undoes so many repeats of U's CX and swap gates, if qubit 0 is 0.

        Those gates act on the bits as a matrix modulo 2, whose power is found by squaring.
        """
        linear = np.eye(self.unitary.num_qubits, dtype=np.float32)
        for operation, targets in self._gates:
            rows = [qubit - 1 for qubit in targets]
            if operation.name == "cx":
                linear[rows[1]] = (linear[rows[1]] + linear[rows[0]]) % 2
            elif operation.name == "swap":
                linear[rows] = linear[rows[::-1]]
        total = np.eye(len(linear), dtype=np.float32)
        for bit in range(repeats.bit_length()):
            if repeats >> bit & 1:
                total = total @ linear % 2
            linear = linear @ linear % 2
        return controlled(synth_cnot_count_full_pmh(total.astype(bool)).inverse(), on=0)


def _rough_cost(blocks: list[Block]) -> int:
    """Return roughly how many CX gates the blocks take.

    An unlisted gate on n qubits counts as 4^(n-2). It appears in both of the variants that are
    compared, so its exact cost does not matter.
    """
    return sum(
        block.repeats * _CX_GATES.get(item.name, 4 ** (len(item.qubits) - 2))
        for block in blocks
        for item in block.circuit.data
        if len(item.qubits) > 1
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Supplied(Repeated):
    """Powers that come from the user's own function, and are checked where that is affordable."""

    # `power(k, warnings)` gives U^k as a flattened circuit, and adds any warnings to the list.
    power: Callable[[int, list[str]], QuantumCircuit]
    # Up to this width, each power is compared with the product of its halves.
    checked_qubits: int
    # Whether a power's global phase is taken from that product, and not from the user.
    mends_phase: bool = False
    _circuits: dict[int, QuantumCircuit] = field(default_factory=dict)
    _warnings: dict[int, list[str]] = field(default_factory=dict)

    def blocks(self, size: int, control: Control) -> list[Block]:
        circuit = self._checked_power(size)
        return [Block(circuit) if control is Control.NONE else Block(controlled(circuit), (0,))]

    def warnings(self, largest_power: int) -> tuple[str, ...]:
        used = (size for size in self._warnings if size <= largest_power)
        return tuple(text for size in used for text in self._warnings[size])

    def _checked_power(self, size: int) -> QuantumCircuit:
        """Return the user's circuit for U^size. Each is requested and checked only once."""
        if size == 1:
            return self.unitary
        if size not in self._circuits:
            warnings: list[str] = []
            circuit = self.power(size, warnings)
            if circuit.num_qubits != self.num_qubits:
                raise InputError(
                    f"power({size}) has {circuit.num_qubits} qubits, not {self.num_qubits}: every "
                    "power must act on the same qubits as U"
                )
            if self.num_qubits <= self.checked_qubits:
                warnings += self._compare_with_halves(circuit, size)
            self._circuits[size], self._warnings[size] = circuit, warnings
        return self._circuits[size]

    def _compare_with_halves(self, circuit: QuantumCircuit, size: int) -> list[str]:
        """Return a warning if U^size and the product of its two halves give different states.

        With `mends_phase`, this also corrects the circuit's global phase to that of the product.
        """
        halves = [self._checked_power(each) for each in (size // 2, size - size // 2)]
        inner_product = overlap(self.state, halves, [circuit])
        if self.mends_phase:
            circuit.global_phase -= float(np.angle(inner_product))
            inner_product = abs(inner_product)
        distance = abs(2 - 2 * inner_product.real) ** 0.5
        if distance <= _VISIBLE_DISTANCE:
            return []
        return [
            f"On this state, power({size}) differs by {distance:.2g} from the product of its two "
            "halves (global phase counts). That error is not in the interval, so check the "
            "function that supplies the powers."
        ]


def overlap(
    state: QuantumCircuit, left: list[QuantumCircuit], right: list[QuantumCircuit]
) -> complex:
    """Return ⟨Lψ|Rψ⟩, where L and R are the two lists of circuits. It computes state vectors."""
    ends = (reduce(QuantumCircuit.compose, parts, state) for parts in (left, right))
    return complex(np.vdot(*map(state_vector_of, ends)))
