"""The phase of a unitary on a state."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import DiagonalGate

from upea.arrays import Floats
from upea.classical.krylov import circuit_levels
from upea.classical.simulation import vector_of
from upea.errors import InputError
from upea.inputs.states import State, state_on
from upea.inputs.unitaries import Unitary, unitary_circuit_of
from upea.problems.base import ANY_SPAN, Problem, fingerprint
from upea.records.schema import Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import CHEAP_MATRIX_QUBITS, Block
from upea.synthesis.controls import controlled
from upea.synthesis.diagonals import Eigenbasis
from upea.synthesis.matrices import diagonalize, matrix_of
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
        self._supplied = {1: self._unitary}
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
            return [Block(controlled(self._supplied_power(2**k)), (k,))]
        if self.powers == "repeated":
            return self._repeats.times(2**k, k)
        return self._in_eigenbasis([k])

    def all_powers(self, bits: int) -> list[Block]:
        if self.powers in ("merged", "matrix"):
            return self._in_eigenbasis(list(range(bits)))
        return super().all_powers(bits)

    def whole_power(self, power: int) -> list[Block]:
        if self.powers == "supplied":
            return [Block(controlled(self._supplied_power(power)), (0,))]
        if self.powers == "repeated":
            return self._repeats.times(power, 0)
        return self._eigenbasis.any_power

    @property
    def has_power_angles(self) -> bool:
        return self.powers in ("merged", "matrix")

    def power_angles(self, settings: Settings) -> dict[str, Floats]:
        return self._eigenbasis.angles(settings.power) if self.has_power_angles else {}

    @cached_property
    def _repeats(self) -> Repeats:
        return Repeats(self._unitary)

    @cached_property
    def _eigenbasis(self) -> Eigenbasis:
        return Eigenbasis(*diagonalize(matrix_of(self._unitary)))

    def _in_eigenbasis(self, exponents: list[int]) -> list[Block]:
        phases, blocks = self._eigenbasis.phases, []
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
        return self._eigenbasis.around(blocks)

    def _supplied_power(self, power: int) -> QuantumCircuit:
        assert self._power is not None
        if power not in self._supplied:
            role = f"power({power})"
            circuit, _ = unitary_circuit_of(self._power(power), role, self.notes)
            if circuit.num_qubits != self.num_qubits:
                raise InputError(f"{role} has {circuit.num_qubits} qubits, not {self.num_qubits}")
            if self.num_qubits <= CHEAP_MATRIX_QUBITS:
                halves = [self._supplied_power(n) for n in (power // 2, power - power // 2)]
                both = vector_of(self._state.compose(halves[0]).compose(halves[1]))
                gap = np.linalg.norm(vector_of(self._state.compose(circuit)) - both)
                if gap > 1e-4:
                    self.notes.append(
                        f"On this state, {role} differs by {gap:.2g} from the product of its two "
                        "halves (global phase counts). That error is not in the interval."
                    )
            self._supplied[power] = circuit
        return self._supplied[power]
