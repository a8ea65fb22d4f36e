"""The block encoding of a sum of Pauli strings H = Σ c_j·P_j, whose one-norm is λ = Σ|c_j|.

An *index register* numbers the terms. PREPARE puts it into the state Σ √(|c_j|/λ)·|j⟩, and SELECT
applies sign(c_j)·P_j to the system if the index is j. So PREPARE†·SELECT·PREPARE acts as H/λ on the
system wherever the index register starts and ends in 0.

The circuits need no further qubits. They are built from multiplexed rotations, which rotate one
qubit by another angle for each value of the index, at the cost of one CX gate for each value.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import DiagonalGate, HGate, RXGate, UCGate, UCRYGate, UCRZGate
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats, Ints
from upea.inputs.operands import state_circuit
from upea.synthesis.flatten import flatten

# The gate that rotates X, Z or Y into Z. The key is the letter's X bit plus twice its Z bit.
_TO_Z = {1: HGate().to_matrix(), 2: np.eye(2, dtype=complex), 3: RXGate(np.pi / 2).to_matrix()}


@dataclass(frozen=True, eq=False)
class BlockEncoding:
    """The circuits of H/λ. In each, the system's qubits come first and the index register next."""

    terms: SparsePauliOp

    @property
    def one_norm(self) -> float:
        return float(np.abs(self.terms.coeffs).sum())

    @property
    def index_qubits(self) -> list[int]:
        """The qubits of the index register. A single term needs none."""
        first = self.terms.num_qubits
        return list(range(first, first + (len(self.terms) - 1).bit_length()))

    @property
    def width(self) -> int:
        return int(self.terms.num_qubits) + len(self.index_qubits)

    @cached_property
    def prepare(self) -> QuantumCircuit:
        """PREPARE, which leaves the system's qubits idle."""
        circuit = QuantumCircuit(self.width)
        if self.index_qubits:
            chances = np.abs(self._coefficients) / np.abs(self._coefficients).sum()
            circuit.compose(state_circuit(np.sqrt(chances), []), self.index_qubits, inplace=True)
        return circuit

    def select(self, *, is_controlled: bool = False) -> QuantumCircuit:
        """Return SELECT. If it `is_controlled`, it acts only if a further, last qubit is 1.

        Each letter is i^(xz)·X^x·Z^z for two bits x and z. A multiplexed rotation by π applies
        -iZ where z is 1, another applies -iX where x is 1, and a diagonal gate on the index
        register supplies the missing phases and the coefficients' signs.
        """
        letters, is_negative, index = self._letters, self._coefficients < 0, self.index_qubits
        if is_controlled:  # the control is the index's highest bit, and 0 selects the identity
            letters = np.vstack([np.zeros_like(letters), letters])
            is_negative = np.append(np.zeros_like(is_negative), is_negative)
            index = [*index, self.width]
        x, z = letters & 1, letters >> 1
        circuit = QuantumCircuit(self.terms.num_qubits + len(index))
        for qubit in range(self.terms.num_qubits):
            if z[:, qubit].any():
                circuit.compose(_half_turns(z[:, qubit]), [qubit, *index], inplace=True)
            if x[:, qubit].any():
                circuit.h(qubit)
                circuit.compose(_half_turns(x[:, qubit]), [qubit, *index], inplace=True)
                circuit.h(qubit)
        quarter_turns = (x * z + x + z).sum(axis=1) + 2 * is_negative
        phase_factors = np.array([1, 1j, -1, -1j])[quarter_turns % 4]
        if index:
            circuit.append(DiagonalGate(phase_factors.tolist()), index)
        else:
            circuit.global_phase += float(np.angle(phase_factors[0]))
        return circuit

    @property
    def select_gates(self) -> int:
        """The CX gates of SELECT, counted without building it. A control doubles them."""
        paulis = self.terms.paulis
        rotations = int(paulis.x.any(axis=0).sum() + paulis.z.any(axis=0).sum())
        return (rotations + 1) << len(self.index_qubits)

    def flagged(self, state: QuantumCircuit) -> QuantumCircuit:
        """Return the state with a last, flag qubit that reads 1 with the chance (1 + ⟨H⟩/λ)/2.

        The flag is the measured sign of the term that the index picks. Nothing is uncomputed, since
        its chance does not depend on what the other qubits are left with.
        """
        circuit = QuantumCircuit(self.width + 1).compose(state).compose(self.prepare)
        index, flag, letters = self.index_qubits, self.width, self._letters
        # Each qubit of the picked term rotates the flag by π/2 if it is 0, and by -π/2 if it is 1.
        # The first rotation takes away the π/2 of each, so that every 1 flips the flag once.
        angles = np.pi / 2 * (letters > 0)
        first_angles = np.pi * (self._coefficients > 0) - angles.sum(axis=1)
        circuit.append(UCRYGate(list(first_angles)), [flag, *index])
        for qubit in np.flatnonzero(letters.any(axis=0)).tolist():
            column = letters[:, qubit]
            # A term with I on this qubit does not read it, so it may share another term's rotation.
            to_z = [_TO_Z[letter or column.max()] for letter in column]
            basis_change = UCGate(to_z, up_to_diagonal=True).definition
            circuit.compose(basis_change, [qubit, *index], inplace=True)
            circuit.cx(qubit, flag)
            circuit.append(UCRYGate(list(angles[:, qubit])), [flag, *index])
            circuit.cx(qubit, flag)
        return circuit

    @property
    def _padding(self) -> int:
        """The number of the index's values that stand for no term."""
        return (1 << len(self.index_qubits)) - len(self.terms)

    @cached_property
    def _coefficients(self) -> Floats:
        """The coefficient for each value of the index."""
        return np.asarray(np.pad(self.terms.coeffs.real, (0, self._padding)))

    @cached_property
    def _letters(self) -> Ints:
        """Each letter's X bit plus twice its Z bit, indexed [value of the index, qubit]."""
        letters = self.terms.paulis.x + 2 * self.terms.paulis.z.astype(int)
        return np.asarray(np.pad(letters, ((0, self._padding), (0, 0))))


def _half_turns(is_applied: Ints) -> QuantumCircuit:
    """Return a circuit that applies -iZ to qubit 0 for the listed values of its other qubits."""
    return flatten(UCRZGate((np.pi * is_applied).tolist()), "SELECT", [])
