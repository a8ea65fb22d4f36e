"""Trotter-Suzuki product formulas for exp(-iHt), and their controlled circuits.

A *term* is one Pauli string of H with its coefficient. A *group* is a set of terms that commute, so
that the exponential of their sum is exactly the product of their rotations. One *step* of a formula
is a product of such exponentials. In the circuits, qubit 0 is the control and H's qubits follow.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats, Ints
from upea.synthesis.blocks import Size, SizeCounter

# The orders of the formulas that are offered.
ORDERS = (1, 2, 4, 6)
# The most Trotter steps in one U. It is a round number, far above what can be run.
MAX_STEPS = 2**20
# Counting the gates of this many stretches of this many rotations takes about half a second.
_COUNTED_STRETCHES = 64
_STRETCH_LENGTH = 256

# A Pauli string, as the letter "X", "Y" or "Z" on each qubit that it acts on.
_PauliString = dict[int, str]


@dataclass(frozen=True, eq=False)
class ProductFormula:
    """A Lie-Trotter (order 1) or Suzuki (even order) formula over the groups of a traceless H."""

    hamiltonian: SparsePauliOp
    order: int
    # Whether each term is a group of its own, in the order given.
    termwise: bool = False
    # The results of `size`, by its argument.
    _sizes: dict[bool, Size] = field(default_factory=dict)

    @cached_property
    def groups(self) -> Ints:
        """The index of each term's group."""
        return np.arange(len(self.hamiltonian)) if self.termwise else term_groups(self.hamiltonian)

    @cached_property
    def exponentials(self) -> list[tuple[int, float]]:
        """The factors of one step of unit duration, as (group, t) for each exp(-i·t·H_group).

        A second-order step
        runs through the groups forwards and then backwards, for half its duration each way. Higher
        orders chain such steps. Consecutive factors of the same group are merged.
        """
        groups = list(range(len(self._terms_by_group)))
        if self.order == 1:
            return [(group, 1.0) for group in groups]
        factors: list[tuple[int, float]] = []
        for duration in _suzuki_durations(self.order):
            for group in groups + groups[::-1]:
                time = duration / 2
                if factors and factors[-1][0] == group:
                    time += factors.pop()[1]
                factors.append((group, time))
        return factors

    @cached_property
    def rotations(self) -> list[tuple[int, float]]:
        """One step of unit duration, as (term, a) for each exp(-i·a·P) about a term's string P."""
        coefficients = self.hamiltonian.coeffs.real.tolist()
        rotations = []
        previous_group = -1
        for group, time in self.exponentials:
            terms = self._terms_by_group[group]
            if group <= previous_group:  # on the way back, a group's terms are reversed too
                terms = terms[::-1]
            rotations += [(term, time * coefficients[term]) for term in terms]
            previous_group = group
        return rotations

    @cached_property
    def _terms_by_group(self) -> list[list[int]]:
        """The indices of the terms in each group."""
        terms_by_group: dict[int, list[int]] = {}
        for term, group in enumerate(self.groups.tolist()):
            terms_by_group.setdefault(group, []).append(term)
        return list(terms_by_group.values())

    def circuit(self, time: float, directional: bool) -> QuantumCircuit:
        """Return the circuit of one step of duration `time`, controlled by qubit 0.

        Normally the step is applied if the control is 1, and nothing happens if it is 0. If
        `directional`, a control of 0 applies the inverse step, which doubles the relative phase and
        halves the number of rotations. That needs a symmetric formula, so an order above 1.
        """
        circuit = QuantumCircuit(self.hamiltonian.num_qubits + 1)
        self._write(_RotationWriter(circuit), self.rotations, time, directional)
        return circuit

    def size(self, directional: bool) -> Size:
        """Return the depth and the CX count of `circuit`, without building the circuit.

        For a very long step, they are scaled up from those of evenly spaced stretches of it.
        """
        if directional not in self._sizes:
            counted = self.rotations
            if len(counted) > _COUNTED_STRETCHES * _STRETCH_LENGTH:
                starts = np.linspace(0, len(counted) - _STRETCH_LENGTH, _COUNTED_STRETCHES)
                counted = [
                    x for at in starts.astype(int) for x in counted[at : at + _STRETCH_LENGTH]
                ]
            counter = SizeCounter(self.hamiltonian.num_qubits + 1)
            self._write(_RotationWriter(counter), counted, 1.0, directional)
            depth, gates = (part * len(self.rotations) // len(counted) for part in counter.size)
            self._sizes[directional] = depth, gates
        return self._sizes[directional]

    def angles(self, time: float, directional: bool) -> Floats:
        """Return the angles of the Rz gates in `circuit`, without building the circuit."""
        angles = time * self._unit_angles
        return -2 * angles if directional else np.append(angles, -angles)

    @cached_property
    def _unit_angles(self) -> Floats:
        return np.array([angle for _, angle in self.rotations])

    def _write(
        self,
        writer: _RotationWriter,
        rotations: list[tuple[int, float]],
        time: float,
        directional: bool,
    ) -> None:
        """Write each of a step's rotations exp(-i·a·P) in its controlled form.

        With Z on the control, the directional form is exp(i·a·Z⊗P). The ordinary form is
        exp(-i·a·(1 - Z)⊗P/2), which takes two rotations.
        """
        for term, angle in rotations:
            string = self._strings[term]
            string_with_control = string | {0: "Z"}
            if directional:
                writer.rotate(string_with_control, -angle * time)
                continue
            halves = [(string, angle * time / 2), (string_with_control, -angle * time / 2)]
            if 0 in writer.parity_qubits:  # the control's CX is in place, so it is used first
                halves.reverse()
            for half_string, half_angle in halves:
                writer.rotate(half_string, half_angle)
        writer.finish()

    @cached_property
    def _strings(self) -> list[_PauliString]:
        """Each term's Pauli string, with its qubits moved up by one, as the control is qubit 0."""
        return [
            {qubit + 1: letter for qubit, letter in enumerate(label[::-1]) if letter != "I"}
            for label in self.hamiltonian.paulis.to_labels()
        ]


def _suzuki_durations(order: int) -> list[float]:
    """Return the durations of the second-order steps that make one unit step of an even order.

    Suzuki's recursion builds order k from five steps of order k - 2, whose durations are
    p, p, 1 - 4p, p, p with p = 1/(4 - 4^(1/(k - 1))).
    """
    durations = [1.0]
    for k in range(4, order + 1, 2):
        p = 1 / (4 - 4 ** (1 / (k - 1)))
        durations = [outer * inner for outer in (p, p, 1 - 4 * p, p, p) for inner in durations]
    return durations


class _RotationWriter:
    """Appends Pauli rotations to a circuit, without the gates that would cancel between them.

    A rotation changes each of its qubits to the Z basis, collects their parity on a target qubit
    with CX gates, and applies an RZ there. Those gates are undone only when a later rotation
    cannot use them, or by `finish`.
    """

    def __init__(self, circuit: QuantumCircuit | SizeCounter) -> None:
        self.circuit = circuit
        self.target = 0
        self.target_letter = "Z"
        # The other qubits whose parity the target holds at present, with their letters.
        self.parity_qubits: _PauliString = {}

    def rotate(self, string: _PauliString, angle: float) -> None:
        """Append exp(-i·angle·P) for a Pauli string P, whose highest qubit becomes the target."""
        if not string:
            return
        target = max(string)
        target_letter = string[target]
        others = {qubit: letter for qubit, letter in string.items() if qubit != target}
        # The CX gates can stay even if the target's letter changes between X and Y, because that
        # change of basis is a rotation about X, which commutes with them.
        both_or_neither_z = (target_letter == "Z") == (self.target_letter == "Z")
        can_keep_cx = target == self.target and both_or_neither_z
        self._undo_parity(keep=others if can_keep_cx else {})
        if (target, target_letter) != (self.target, self.target_letter):
            self._from_z_basis(self.target, self.target_letter)
            self._to_z_basis(target, target_letter)
            self.target, self.target_letter = target, target_letter
        for qubit, letter in others.items():
            if qubit not in self.parity_qubits:
                self._to_z_basis(qubit, letter)
                self.circuit.cx(qubit, target)
                self.parity_qubits[qubit] = letter
        self.circuit.rz(2 * angle, target)

    def finish(self) -> None:
        """Undo the CX gates and the changes of basis that the last rotation left in place."""
        self._undo_parity(keep={})
        self._from_z_basis(self.target, self.target_letter)

    def _undo_parity(self, keep: _PauliString) -> None:
        """Undo the CX and the basis change of each parity qubit, unless `keep` has its letter."""
        for qubit, letter in reversed(list(self.parity_qubits.items())):
            if keep.get(qubit) != letter:
                self.circuit.cx(qubit, self.target)
                self._from_z_basis(qubit, letter)
                del self.parity_qubits[qubit]

    def _to_z_basis(self, qubit: int, letter: str) -> None:
        """Append the gates that map the Pauli `letter` on a qubit to Z."""
        if letter == "Y":
            self.circuit.sdg(qubit)
        if letter != "Z":
            self.circuit.h(qubit)

    def _from_z_basis(self, qubit: int, letter: str) -> None:
        """Append the inverse of `_to_z_basis`."""
        if letter != "Z":
            self.circuit.h(qubit)
        if letter == "Y":
            self.circuit.s(qubit)


def term_groups(hamiltonian: SparsePauliOp) -> Ints:
    """Return the index of each term's group. Groups are numbered in order of first appearance.

    The terms of a group flip the same qubits and have the same parity of their number of Y, so they
    commute. If H conserves the particle number or the magnetisation, then so does each group.
    """
    x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
    has_odd_y_count = (x & z).sum(axis=1) % 2 == 1
    keys = np.packbits(np.column_stack([x, has_odd_y_count]), axis=1)
    group_of_key: dict[bytes, int] = {}
    return np.array([group_of_key.setdefault(key.tobytes(), len(group_of_key)) for key in keys])
