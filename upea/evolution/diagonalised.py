"""Powers of U that are computed from its eigenvectors, and take the same gates however high.

With U = V·D·V†, the controlled U^k is V†, then the controlled diagonal D^k, then V.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import DiagonalGate

from upea.arrays import Complexes, Floats
from upea.classical.krylov import circuit_levels
from upea.evolution.base import Control, Evolution
from upea.records.tables import Settings
from upea.synthesis.blocks import Block
from upea.synthesis.matrices import diagonalize, matrix_of, unitary_circuit, walsh_hadamard


class Diagonalised(Evolution):
    """An evolution whose powers are a change of basis, controlled phases, and the change back."""

    @abstractmethod
    def _eigensystem(self) -> tuple[Floats, Complexes]:
        """Return U's phases in turns, and its eigenvectors as columns."""

    def blocks(self, size: int, control: Control) -> list[Block]:
        """Under a plain control, the circuit has parameters and `angles` sets the power."""
        if control is Control.ANCILLA:
            return self._in_eigenbasis([Block(self._any_power, (0,))])
        return self._in_eigenbasis([Block(self._phase_gates(size), (0,))])

    def register_blocks(self, bits: int) -> list[Block]:
        return self._in_eigenbasis([Block(self._phase_gates(2**k), (k,)) for k in range(bits)])

    def angles(self, settings: Settings) -> dict[str, Floats]:
        """Return the Rz angle for each parity of the qubits, which together make D^k.

        A diagonal gate with the phases f(b) is the product over n of exp(2πi·f̂(n)·Z_n), where f̂
        is the Walsh-Hadamard transform and Z_n acts on the qubits whose bits are set in n. Each
        factor is an Rz by -4π·f̂(n) on the parity of those qubits.
        """
        phases, powers = self._solved[0], settings.power
        # The control is bit 0 of a basis state, so only the odd entries get a phase.
        table = np.zeros((len(powers), 2 * len(phases)))
        table[:, 1::2] = np.outer(powers, phases) % 1
        walsh_hadamard(table)
        return {f"parity_{n}": -4 * np.pi * table[:, n] for n in range(1, table.shape[1])}

    @cached_property
    def _solved(self) -> tuple[Floats, Complexes]:
        return self._eigensystem()

    def _in_eigenbasis(self, blocks: list[Block]) -> list[Block]:
        """Return the blocks between V† and V, which are left out if U is already diagonal."""
        vectors = self._solved[1]
        if np.array_equal(vectors, np.eye(len(vectors))):
            return blocks
        return [Block(unitary_circuit(vectors.conj().T)), *blocks, Block(unitary_circuit(vectors))]

    def _phase_gates(self, power: int) -> QuantumCircuit:
        """Return D^power under the control of qubit 0."""
        angles = 2 * np.pi * (self._solved[0] * power % 1)
        circuit = QuantumCircuit(self.num_qubits + 1)
        if self.num_qubits == 1:
            if angles[0]:
                circuit.p(angles[0], 0)
            circuit.cp(angles[1] - angles[0], 0, 1)
        else:
            entries = np.stack([np.ones(len(angles)), np.exp(1j * angles)], axis=1).ravel()
            circuit.append(DiagonalGate(list(entries)), circuit.qubits)
        return circuit

    @cached_property
    def _any_power(self) -> QuantumCircuit:
        """A general diagonal gate: an Rz with its own parameter on each parity of the qubits.

        Each parity is collected on the highest of its qubits. The subsets of the lower qubits are
        visited in the order of a Gray code, so that each needs only one more CX.
        """
        circuit = QuantumCircuit(self.num_qubits + 1)
        for highest in range(circuit.num_qubits):
            for step in range(2**highest):
                subset = step ^ (step >> 1)
                circuit.rz(Parameter(f"parity_{2**highest | subset}"), highest)
                if highest:
                    # The next subset differs in the lowest set bit of step + 1. The last step
                    # returns to the empty subset.
                    changed = ((step + 1) & -(step + 1)).bit_length() - 1
                    circuit.cx(min(changed, highest - 1), highest)
        return circuit


@dataclass(frozen=True, eq=False, kw_only=True)
class FromMatrix(Diagonalised):
    """The powers of a circuit, computed from its matrix."""

    unitary: QuantumCircuit

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return circuit_levels(self.unitary, self.state, span)

    def _eigensystem(self) -> tuple[Floats, Complexes]:
        return diagonalize(matrix_of(self.unitary))
