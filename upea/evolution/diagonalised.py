"""Powers that are computed from U's eigenvectors, and cost the same gates however high."""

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
    """A change of basis, controlled phases, and the change back."""

    @abstractmethod
    def _eigensystem(self) -> tuple[Floats, Complexes]:
        """Return U's phases in turns, and its eigenvectors as columns."""

    def blocks(self, size: int, control: Control) -> list[Block]:
        """Under a plain control the size is left open, and `angles` sets it."""
        if control is Control.ANCILLA:
            return self._in_eigenbasis([Block(self._any_power, (0,))])
        return self._in_eigenbasis([Block(self._phase_gates(size), (0,))])

    def register_blocks(self, bits: int) -> list[Block]:
        return self._in_eigenbasis([Block(self._phase_gates(2**k), (k,)) for k in range(bits)])

    def angles(self, settings: Settings) -> dict[str, Floats]:
        phases, powers = self._solved[0], settings.power
        turns = np.zeros((len(powers), 2 * len(phases)))
        turns[:, 1::2] = np.outer(powers, phases) % 1
        walsh_hadamard(turns)
        return {f"parity_{n}": -4 * np.pi * turns[:, n] for n in range(1, turns.shape[1])}

    @cached_property
    def _solved(self) -> tuple[Floats, Complexes]:
        return self._eigensystem()

    def _in_eigenbasis(self, blocks: list[Block]) -> list[Block]:
        vectors = self._solved[1]
        if np.array_equal(vectors, np.eye(len(vectors))):
            return blocks
        return [Block(unitary_circuit(vectors.conj().T)), *blocks, Block(unitary_circuit(vectors))]

    def _phase_gates(self, power: int) -> QuantumCircuit:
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
        """A turn of each parity of the qubits, in Gray's order, which takes one CX a parity."""
        circuit = QuantumCircuit(self.num_qubits + 1)
        for top in range(circuit.num_qubits):
            for step in range(2**top):
                circuit.rz(Parameter(f"parity_{2**top | step ^ step >> 1}"), top)
                if top:
                    circuit.cx(min((step + 1 & -step - 1).bit_length() - 1, top - 1), top)
        return circuit


@dataclass(frozen=True, eq=False, kw_only=True)
class FromMatrix(Diagonalised):
    """The powers of a flattened circuit's matrix."""

    unitary: QuantumCircuit

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return circuit_levels(self.unitary, self.state, span)

    def _eigensystem(self) -> tuple[Floats, Complexes]:
        return diagonalize(matrix_of(self.unitary))
