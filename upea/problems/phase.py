"""The phase of a unitary on a state."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import DiagonalGate

from upea.arrays import Complexes, Floats
from upea.classical.krylov import circuit_levels
from upea.classical.simulation import vector_of
from upea.errors import InputError
from upea.inputs.states import State, state_on
from upea.inputs.unitaries import Unitary, unitary_circuit_of
from upea.problems.base import ANY_SPAN, Problem, fingerprint
from upea.records.schema import Quantity
from upea.synthesis.blocks import CHEAP_MATRIX_QUBITS, Block
from upea.synthesis.controls import controlled
from upea.synthesis.matrices import diagonalize, matrix_of, unitary_circuit
from upea.synthesis.repeats import Repeats


class PhaseProblem(Problem):
    """The φ in U|ψ⟩ = exp(2πiφ)|ψ⟩. If given, `power(k)` returns U^k, in any of U's forms."""

    def __init__(
        self,
        unitary: Unitary,
        state: State | None = None,
        *,
        power: Callable[[int], Unitary] | None = None,
    ) -> None:
        notes: list[str] = []
        self._unitary, is_matrix = unitary_circuit_of(unitary, "the unitary", notes)
        super().__init__(self._unitary.num_qubits, notes)
        self._state = state_on(state, self.num_qubits, notes)
        if power is not None and not callable(power):
            raise InputError("power must be a function that takes k and returns U^k")
        self._power = power
        self._supplied = [self._unitary]
        if power is not None:
            self.powers = "supplied"
        elif self.num_qubits == 1:
            # Any transpiler merges the repeats of a one-qubit gate, so this hides no cost.
            self.powers = "merged"
        elif is_matrix:
            self.powers = "matrix"

    @cached_property
    def quantity(self) -> Quantity:
        return Quantity(fingerprint=fingerprint(self._unitary, self._state))

    def preparation(self) -> QuantumCircuit:
        return self._state

    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        return circuit_levels(self._unitary, self._state, span)

    def controlled_power(self, k: int) -> list[Block]:
        if self.powers == "supplied":
            return [Block(controlled(self._supplied_power(k)), (k,))]
        if self.powers == "repeated":
            return self._repeats.power(k)
        return self._in_eigenbasis([k])

    def all_powers(self, bits: int) -> list[Block]:
        if self.powers in ("merged", "matrix"):
            return self._in_eigenbasis(list(range(bits)))
        return super().all_powers(bits)

    @cached_property
    def _repeats(self) -> Repeats:
        return Repeats(self._unitary)

    @cached_property
    def _eigensystem(self) -> tuple[Floats, Complexes]:
        return diagonalize(matrix_of(self._unitary))

    def _in_eigenbasis(self, exponents: list[int]) -> list[Block]:
        phases, vectors = self._eigensystem
        blocks = []
        for k in exponents:
            angles = 2 * np.pi * (phases * 2**k % 1)
            circuit = QuantumCircuit(self.num_qubits + 1)
            if self.num_qubits == 1:
                if angles[0]:
                    circuit.p(angles[0], 0)
                circuit.cp(angles[1] - angles[0], 0, 1)
            else:
                entries = np.stack([np.ones(len(angles)), np.exp(1j * angles)], axis=1).ravel()
                circuit.append(DiagonalGate(list(entries)), circuit.qubits)
            blocks.append(Block(circuit, (k,)))
        if np.array_equal(vectors, np.eye(len(vectors))):
            return blocks
        return [Block(unitary_circuit(vectors.conj().T)), *blocks, Block(unitary_circuit(vectors))]

    def _supplied_power(self, k: int) -> QuantumCircuit:
        assert self._power is not None
        while len(self._supplied) <= k:
            half, role = self._supplied[-1], f"power({2 ** len(self._supplied)})"
            circuit, _ = unitary_circuit_of(self._power(2 ** len(self._supplied)), role, self.notes)
            if circuit.num_qubits != self.num_qubits:
                raise InputError(f"{role} has {circuit.num_qubits} qubits, not {self.num_qubits}")
            if self.num_qubits <= CHEAP_MATRIX_QUBITS:
                twice = vector_of(self._state.compose(half).compose(half))
                gap = np.linalg.norm(vector_of(self._state.compose(circuit)) - twice)
                if gap > 1e-4:
                    self.notes.append(
                        f"On this state, {role} differs by {gap:.2g} from the square of the power "
                        "before it (global phase counts). That error is not in the interval."
                    )
            self._supplied.append(circuit)
        return self._supplied[k]
