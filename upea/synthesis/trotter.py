"""Product formulas for exp(-iHt): their circuits under a control, and their error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes
from upea.errors import InputError

ORDERS = (1, 2, 4, 6)
MAX_STEPS = 2**20
MAX_DENSE_QUBITS = 8

Support = dict[int, str]


@dataclass(frozen=True, eq=False)
class ProductFormula:
    """A Lie (order 1) or Suzuki formula, over the terms of a traceless H in their given order."""

    hamiltonian: SparsePauliOp
    order: int

    @cached_property
    def rotations(self) -> list[tuple[int, float]]:
        """One step of unit time, as (term, a) for each exp(-i·a·P)."""
        terms = list(enumerate(self.hamiltonian.coeffs.real.tolist()))
        if self.order == 1:
            return terms
        shares = [1.0]
        for order in range(4, self.order + 1, 2):
            outer = 1 / (4 - 4 ** (1 / (order - 1)))
            shares = [a * b for a in (outer, outer, 1 - 4 * outer, outer, outer) for b in shares]
        merged: list[tuple[int, float]] = []
        for share in shares:
            for term, coefficient in terms + terms[::-1]:
                earlier = merged.pop()[1] if merged and merged[-1][0] == term else 0.0
                merged.append((term, earlier + share * coefficient / 2))
        return merged

    def circuit(self, time: float, *, directional: bool) -> QuantumCircuit:
        """Return one step under qubit 0.

        If `directional`, the control chooses between the step (1) and its inverse (0), which a
        symmetric formula allows: that is twice the phase for one more factor in each rotation.
        """
        writer = _RotationWriter(self.hamiltonian.num_qubits + 1)
        for term, angle in self.rotations:
            support = self._supports[term]
            if directional:
                writer.rotate(support | {0: "Z"}, -angle * time)
                continue
            halves = [(support, angle * time / 2), (support | {0: "Z"}, -angle * time / 2)]
            for half in reversed(halves) if 0 in writer.joined else halves:
                writer.rotate(*half)
        return writer.finish()

    def matrix(self, time: float) -> Complexes:
        """Return the matrix of one step."""
        index = np.arange(2**self.hamiltonian.num_qubits)
        step = np.eye(len(index), dtype=complex)
        for term, angle in self.rotations:
            flip, signs = self._actions[term]
            turned = (-1j * math.sin(angle * time) * signs)[:, None] * step[index ^ flip]
            step = math.cos(angle * time) * step + turned
        return step

    def error(self, time: float, steps: int) -> float:
        """Bound how far any energy level moves when exp(-iH·time) is taken in `steps` steps."""
        if self._commutator_sum == 0:
            return 0.0
        step = time / steps
        if self.hamiltonian.num_qubits <= MAX_DENSE_QUBITS:
            energies, vectors = self._eigensystem
            exact = (vectors * np.exp(-1j * energies * step)) @ vectors.conj().T
            distance = float(np.linalg.norm(self.matrix(step) - exact, 2))
        elif self.order == 1:
            distance = self._commutator_sum * step**2 / 2
        else:
            # Each further commutator gives at most twice the total rotation.
            rotation = 2 * step * sum(abs(angle) for _, angle in self.rotations)
            stages = 5 ** (self.order // 2 - 1)
            distance = self._commutator_sum * (stages * step) ** 2 * rotation ** (self.order - 1)
            distance /= (
                math.factorial(self.order + 1) if self.order == 2 else math.factorial(self.order)
            )
        return 2 * math.asin(min(distance / 2, 1)) / step

    def steps_for(self, time: float, tolerance: float) -> int:
        """Return a number of steps whose `error` is within `tolerance`."""
        steps = 1
        while (error := self.error(time, steps)) > tolerance:
            factor = min((error / tolerance) ** (1 / self.order), 8)
            steps = max(steps + 1, int(steps * factor))
            if steps > MAX_STEPS:
                raise InputError(
                    f"a tolerance of {tolerance:.2g} needs over {MAX_STEPS:,} Trotter steps: "
                    "raise the tolerance or the order"
                )
        return steps

    @cached_property
    def _supports(self) -> list[Support]:
        labels = self.hamiltonian.paulis.to_labels()
        return [{q + 1: p for q, p in enumerate(label[::-1]) if p != "I"} for label in labels]

    @cached_property
    def _actions(self) -> list[tuple[int, Complexes]]:
        """Each Pauli as a flip of index bits and the entry in each row."""
        matrices = (pauli.to_matrix(sparse=True) for pauli in self.hamiltonian.paulis)
        return [(int(matrix.indices[0]), matrix.data) for matrix in matrices]

    @cached_property
    def _eigensystem(self) -> tuple[Complexes, Complexes]:
        return np.linalg.eigh(self.hamiltonian.to_matrix())

    @cached_property
    def _commutator_sum(self) -> float:
        """Σ ‖[H_i, H_j]‖ over pairs, or a bound on it where there are too many pairs."""
        sizes = np.abs(self.hamiltonian.coeffs)
        if len(sizes) > 4096:
            return float(sizes.sum() ** 2)
        x, z = (
            np.asarray(bits, np.float32)
            for bits in (self.hamiltonian.paulis.x, self.hamiltonian.paulis.z)
        )
        return float(sizes @ ((x @ z.T + z @ x.T) % 2) @ sizes)


class _RotationWriter:
    """Writes Pauli rotations, keeping the CX gates that one rotation shares with the next."""

    def __init__(self, qubits: int) -> None:
        self.circuit = QuantumCircuit(qubits)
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

    def finish(self) -> QuantumCircuit:
        self._release(keep={})
        self._turn(self.target, self.basis, back=True)
        return self.circuit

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
