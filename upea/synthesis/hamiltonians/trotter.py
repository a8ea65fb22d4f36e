"""Product formulas for exp(-iHt), and their circuits under a control."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Ints
from upea.synthesis.blocks import Size, Tally

ORDERS = (1, 2, 4, 6)
MAX_STEPS = 2**20

Support = dict[int, str]


@dataclass(frozen=True, eq=False)
class ProductFormula:
    """A Lie (order 1) or Suzuki formula, over the groups of terms of a traceless H."""

    hamiltonian: SparsePauliOp
    order: int
    # Whether each term is a group of its own, in the order given.
    termwise: bool = False
    _sizes: dict[bool, Size] = field(default_factory=dict)

    @cached_property
    def groups(self) -> Ints:
        """The number of each term's group."""
        return np.arange(len(self.hamiltonian)) if self.termwise else term_groups(self.hamiltonian)

    @cached_property
    def turns(self) -> list[tuple[int, float]]:
        """One step of unit time, as (group, t) for each exp(-i·t·H_group)."""
        groups = list(range(len(self._members)))
        if self.order == 1:
            return [(group, 1.0) for group in groups]
        shares = [1.0]
        for order in range(4, self.order + 1, 2):
            outer = 1 / (4 - 4 ** (1 / (order - 1)))
            shares = [a * b for a in (outer, outer, 1 - 4 * outer, outer, outer) for b in shares]
        merged: list[tuple[int, float]] = []
        for share in shares:
            for group in groups + groups[::-1]:
                earlier = merged.pop()[1] if merged and merged[-1][0] == group else 0.0
                merged.append((group, earlier + share / 2))
        return merged

    @cached_property
    def rotations(self) -> list[tuple[int, float]]:
        """The same step as (term, a) for each exp(-i·a·P)."""
        coefficients, rotations, previous = self.hamiltonian.coeffs.real.tolist(), [], -1
        for group, time in self.turns:
            terms = self._members[group][:: 1 if group > previous else -1]
            rotations += [(term, time * coefficients[term]) for term in terms]
            previous = group
        return rotations

    @cached_property
    def _members(self) -> list[list[int]]:
        members: dict[int, list[int]] = {}
        for term, group in enumerate(self.groups.tolist()):
            members.setdefault(group, []).append(term)
        return list(members.values())

    def circuit(self, time: float, directional: bool) -> QuantumCircuit:
        """Return one step under qubit 0.

        If `directional`, the control chooses between the step (1) and its inverse (0), which a
        symmetric formula allows: that is twice the phase for one more factor in each rotation.
        """
        circuit = QuantumCircuit(self.hamiltonian.num_qubits + 1)
        self._write(_RotationWriter(circuit), time, directional)
        return circuit

    def size(self, directional: bool) -> Size:
        """Return the size of that circuit, without building it."""
        if directional not in self._sizes:
            tally = Tally(self.hamiltonian.num_qubits + 1)
            self._write(_RotationWriter(tally), 1.0, directional)
            self._sizes[directional] = tally.size
        return self._sizes[directional]

    def _write(self, writer: _RotationWriter, time: float, directional: bool) -> None:
        for term, angle in self.rotations:
            support = self._supports[term]
            if directional:
                writer.rotate(support | {0: "Z"}, -angle * time)
                continue
            halves = [(support, angle * time / 2), (support | {0: "Z"}, -angle * time / 2)]
            for half in reversed(halves) if 0 in writer.joined else halves:
                writer.rotate(*half)
        writer.finish()

    @cached_property
    def _supports(self) -> list[Support]:
        labels = self.hamiltonian.paulis.to_labels()
        return [{q + 1: p for q, p in enumerate(label[::-1]) if p != "I"} for label in labels]


class _RotationWriter:
    """Writes Pauli rotations, keeping the CX gates that one rotation shares with the next."""

    def __init__(self, circuit: QuantumCircuit | Tally) -> None:
        self.circuit = circuit
        self.target, self.basis = 0, "Z"
        self.joined: Support = {}

    def rotate(self, support: Support, angle: float) -> None:
        if not support:
            return
        target = max(support)
        basis, others = support[target], {q: p for q, p in support.items() if q != target}
        # Turning the target from X to Y is a rotation about x, which commutes with the CX gates.
        same = target == self.target and (basis == "Z") == (self.basis == "Z")
        self._release(keep=others if same else {})
        if (target, basis) != (self.target, self.basis):
            self._turn(self.target, self.basis, back=True)
            self._turn(target, basis)
            self.target, self.basis = target, basis
        for qubit, pauli in others.items():
            if qubit not in self.joined:
                self._turn(qubit, pauli)
                self.circuit.cx(qubit, target)
                self.joined[qubit] = pauli
        self.circuit.rz(2 * angle, target)

    def finish(self) -> None:
        self._release(keep={})
        self._turn(self.target, self.basis, back=True)

    def _release(self, keep: Support) -> None:
        for qubit, pauli in reversed(list(self.joined.items())):
            if keep.get(qubit) != pauli:
                self.circuit.cx(qubit, self.target)
                self._turn(qubit, self.joined.pop(qubit), back=True)

    def _turn(self, qubit: int, pauli: str, *, back: bool = False) -> None:
        """Map `pauli` to Z, or back."""
        if pauli == "Y" and not back:
            self.circuit.sdg(qubit)
        if pauli != "Z":
            self.circuit.h(qubit)
        if pauli == "Y" and back:
            self.circuit.s(qubit)


def term_groups(hamiltonian: SparsePauliOp) -> Ints:
    """Number the terms' groups, in order of appearance.

    A group's terms flip the same bits and commute. Together they keep the particle number, or the
    magnetisation, if the whole sum does.
    """
    x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
    keys = np.packbits(np.column_stack([x, (x & z).sum(axis=1) % 2 == 1]), axis=1)
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys])
