"""Any power of a diagonalised unitary under a control, as the angles of one circuit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from upea.arrays import Complexes, Floats, Ints
from upea.synthesis.blocks import Block
from upea.synthesis.matrices import unitary_circuit


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """A unitary's phases in turns, and its eigenvectors as columns."""

    phases: Floats
    vectors: Complexes

    def around(self, blocks: list[Block]) -> list[Block]:
        """Return diagonal blocks between the two changes of basis."""
        if np.array_equal(self.vectors, np.eye(len(self.vectors))):
            return blocks
        there, back = (Block(unitary_circuit(x)) for x in (self.vectors.conj().T, self.vectors))
        return [there, *blocks, back]

    @cached_property
    def any_power(self) -> list[Block]:
        """A turn of each parity of the qubits, in Gray's order, which takes one CX a parity."""
        circuit = QuantumCircuit(len(self.phases).bit_length())
        for top in range(circuit.num_qubits):
            for step in range(2**top):
                circuit.rz(Parameter(f"parity_{2**top | step ^ step >> 1}"), top)
                if top:
                    circuit.cx(min((step + 1 & -step - 1).bit_length() - 1, top - 1), top)
        return self.around([Block(circuit, (0,))])

    def angles(self, powers: Ints) -> dict[str, Floats]:
        """Return the values that make `any_power` each of these powers."""
        turns = np.zeros((len(powers), 2 * len(self.phases)))
        turns[:, 1::2] = np.outer(powers, self.phases) % 1
        for qubit in range(len(self.phases).bit_length()):  # a Walsh-Hadamard transform
            low, high = turns.reshape(len(powers), -1, 2, 2**qubit).transpose(2, 0, 1, 3)
            low[:], high[:] = (low + high) / 2, (low - high) / 2
        return {f"parity_{n}": -4 * np.pi * turns[:, n] for n in range(1, turns.shape[1])}
