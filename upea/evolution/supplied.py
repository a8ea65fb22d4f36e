"""Powers of U that the user builds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit

from upea.classical.simulation import vector_of
from upea.errors import InputError
from upea.evolution.base import Control
from upea.evolution.repeated import Repeated
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled

# Rounding in a user's angles stays below this, and a wrong power does not.
_VISIBLE_GAP = 1e-4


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
