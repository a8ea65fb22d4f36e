"""A matrix-product state (MPS) of qubits as plain arrays, and the circuit that prepares it exactly.

The amplitude of the basis state with bit s_i on qubit i is the product of the matrices
A_i[:, s_i, :]. The size of the index that two neighbouring tensors share is their *bond dimension*.
The *Schmidt values* of a bond are the singular values of the state, split at that bond. A basis
state is an integer whose bit q is qubit q.

Cost: linear in the qubits, and cubic in the bond dimension.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator, SparsePauliOp

from upea.arrays import Complexes, Floats
from upea.synthesis.controls import Step
from upea.synthesis.hamiltonians.tapering import Determinants

# A Schmidt value below this share of the largest is a rounding error.
_NEGLIGIBLE_SCHMIDT_VALUE = 1e-9
# Schmidt values that are closer than this ratio belong to one multiplet of a symmetry.
_SAME_MULTIPLET = 1 - 1e-4
# Probabilities are compared to this many decimals, so that every machine breaks a tie alike.
_COMPARED_DECIMALS = 6
# Of the gates on two qubits, this one exchanges them.
SWAP = np.eye(4, dtype=complex)[[0, 2, 1, 3]]
# I, X, Z and Y, so that a letter's index is its X bit plus twice its Z bit.
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])


@dataclass(frozen=True, eq=False)
class MatrixProduct:
    """A normalised state, with one tensor for each qubit, indexed [left bond, bit, right bond].

    It is right-canonical: the rows of each tensor, as a matrix with the left bond as its first
    index, are orthonormal. Make one with `of`.
    """

    tensors: tuple[Complexes, ...]

    @classmethod
    def of(cls, tensors: Iterable[Complexes], max_bond: int | None = None) -> MatrixProduct:
        """Return the state of these tensors, truncated to `max_bond` and normalised.

        Raise `ZeroDivisionError` if the tensors multiply out to zero.
        """
        chain = list(tensors)
        for site in range(len(chain) - 1):
            _move_centre_right(chain, site)
        for site in range(len(chain) - 1, 0, -1):
            left, values, right = _svd(chain[site].reshape(len(chain[site]), -1), max_bond)
            chain[site] = right.reshape(len(values), 2, -1)
            chain[site - 1] = chain[site - 1] @ (left * values)
        chain[0] = _normalised(chain[0])
        return cls(tuple(chain))

    @classmethod
    def of_determinants(cls, amplitudes: Determinants, qubits: int) -> MatrixProduct:
        """Return a sum of a few basis states, each of which takes one value of every bond."""
        terms = np.arange(len(amplitudes))
        tensors = np.zeros((qubits, len(terms), 2, len(terms)), complex)
        for qubit, tensor in enumerate(tensors):
            tensor[terms, [basis >> qubit & 1 for basis in amplitudes], terms] = 1
        chain = list(tensors)
        chain[0] = np.tensordot(list(amplitudes.values()), chain[0], 1)[None]
        chain[-1] = chain[-1].sum(axis=2, keepdims=True)
        return cls.of(chain)

    @property
    def qubits(self) -> int:
        return len(self.tensors)

    @property
    def bond_dimension(self) -> int:
        """The largest dimension of any bond."""
        return max(len(tensor) for tensor in self.tensors)

    def truncated(self, max_bond: int) -> MatrixProduct:
        return self if self.bond_dimension <= max_bond else MatrixProduct.of(self.tensors, max_bond)

    def inner(self, other: MatrixProduct) -> complex:
        """Return ⟨self|other⟩."""
        boundary: Complexes = np.ones((1, 1), complex)
        for bra, ket in zip(self.tensors, other.tensors, strict=True):
            boundary = np.tensordot(bra.conj(), np.tensordot(boundary, ket, 1), ([0, 1], [0, 1]))
        return complex(boundary[0, 0])

    def weight_on(self, other: MatrixProduct) -> float:
        """Return |⟨self|other⟩|²."""
        return min(1.0, abs(self.inner(other)) ** 2)

    def amplitude(self, basis: int) -> complex:
        row: Complexes = np.ones(1, complex)
        for qubit, tensor in enumerate(self.tensors):
            row = row @ tensor[:, basis >> qubit & 1]
        return complex(row[0])

    def likely_basis_state(self) -> int:
        """Return the basis state whose every bit is the likelier one, given the bits before it."""
        row: Complexes = np.ones(1, complex)
        basis = 0
        for qubit, tensor in enumerate(self.tensors):
            rows = np.tensordot(row, tensor, 1)
            bit = int(np.linalg.norm(rows, axis=1).round(_COMPARED_DECIMALS).argmax())
            row, basis = _normalised(rows[bit]), basis | bit << qubit
        return basis

    def occupations(self) -> Floats:
        """Return the probability that each qubit is 1."""
        boundary, chances = np.ones((1, 1)), []
        for tensor in self.tensors:
            by_bit = np.einsum("lsa,lsb->sab", tensor.conj(), np.tensordot(boundary, tensor, 1))
            chances.append(np.trace(by_bit[1]).real)
            boundary = by_bit.sum(axis=0)
        return np.array(chances)

    def mean_of(self, operator: SparsePauliOp) -> float:
        """Return the expectation value of a Hermitian sum of Pauli strings."""
        letters = operator.paulis.x + 2 * operator.paulis.z.astype(np.int8)
        # Strings that begin alike share one boundary, for as long as they agree.
        boundaries, boundary_of_term = np.ones((1, 1, 1)), np.zeros(len(operator), np.int64)
        for tensor, column in zip(self.tensors, letters.T, strict=True):
            keys, boundary_of_term = np.unique(4 * boundary_of_term + column, return_inverse=True)
            kets = _PAULIS[keys % 4, None] @ np.tensordot(boundaries[keys // 4], tensor, 1)
            bra = tensor.reshape(-1, tensor.shape[2]).conj().T
            boundaries = bra @ kets.reshape(len(keys), -1, tensor.shape[2])
        return float((operator.coeffs @ boundaries[boundary_of_term, 0, 0]).real)

    def rotated(self, matrices: Sequence[Complexes]) -> MatrixProduct:
        """Return the state after a one-qubit gate on each qubit."""
        pairs = zip(matrices, self.tensors, strict=True)
        return MatrixProduct(tuple(matrix @ tensor for matrix, tensor in pairs))

    def orthogonal_to(self, other: MatrixProduct) -> MatrixProduct:
        """Return the normalised part of this state that is orthogonal to the other."""
        chain = []
        for ours, theirs in zip(self.tensors, other.tensors, strict=True):
            blocks = (scipy.linalg.block_diag(ours[:, bit], theirs[:, bit]) for bit in (0, 1))
            chain.append(np.stack(list(blocks), axis=1))
        chain[0] = np.tensordot([1, -other.inner(self)], chain[0], 1)[None]
        chain[-1] = chain[-1].sum(axis=2, keepdims=True)
        return MatrixProduct.of(chain)

    def evolved(self, steps: Iterable[Step], max_bond: int) -> tuple[MatrixProduct, float]:
        """Apply gates on one or two qubits. Return the new state, and the weight that was lost.

        The weight is lost where a bond would exceed `max_bond`. A gate on distant qubits is applied
        by swapping them together and back again.
        """
        chain, centre, lost = list(self.tensors), 0, 0.0
        for operation, qubits in steps:
            matrix = Operator(operation).data
            if len(qubits) == 1:
                chain[qubits[0]] = matrix @ chain[qubits[0]]
                continue
            low, high = sorted(qubits)
            if qubits[0] == low:  # Qiskit's matrices have their first qubit as the lower bit
                matrix = SWAP @ matrix @ SWAP
            swaps = [(site, SWAP) for site in range(low, high - 1)]
            for site, gate in [*swaps, (high - 1, matrix), *reversed(swaps)]:
                for each in range(centre, site):
                    _move_centre_right(chain, each)
                for each in range(centre, site + 1, -1):
                    _move_centre_left(chain, each)
                lost += _apply_to_pair(chain, site, gate, max_bond)
                centre = site + 1
        return MatrixProduct.of(chain), lost

    def circuit(self) -> QuantumCircuit:
        """Return a circuit that prepares the state exactly, with one gate for each qubit.

        The bond to the left of qubit i is held in binary by the qubits from i on. Gate i turns it
        into the bit of qubit i and the next bond, so it acts on 1 + log₂(bond dimension) qubits.
        """
        circuit = QuantumCircuit(self.qubits)
        for qubit, tensor in enumerate(self.tensors):
            left, _, right = tensor.shape
            width = 1 + math.ceil(math.log2(right))
            isometry = np.zeros((2**width, left), complex)
            isometry[: 2 * right] = tensor.transpose(2, 1, 0).reshape(2 * right, left)
            unitary = np.hstack([isometry, scipy.linalg.null_space(isometry.conj().T)])
            circuit.append(UnitaryGate(unitary), range(qubit, qubit + width))
        return circuit


def _normalised(array: Complexes) -> Complexes:
    return array * (1 / float(np.linalg.norm(array)))


def _move_centre_right(chain: list[Complexes], site: int) -> None:
    """Make this site's tensor an isometry from the left, and put the rest into the next one."""
    isometry, rest = np.linalg.qr(chain[site].reshape(2 * len(chain[site]), -1))
    chain[site] = isometry.reshape(len(chain[site]), 2, -1)
    # Normalising keeps a long product of tensors from overflowing.
    chain[site + 1] = np.tensordot(_normalised(rest), chain[site + 1], 1)


def _move_centre_left(chain: list[Complexes], site: int) -> None:
    """Make this site's tensor an isometry from the right, and put the rest into the one before."""
    isometry, rest = np.linalg.qr(chain[site].reshape(len(chain[site]), -1).T)
    chain[site] = isometry.T.reshape(len(rest), 2, -1)
    chain[site - 1] = chain[site - 1] @ rest.T


def _apply_to_pair(chain: list[Complexes], site: int, gate: Complexes, max_bond: int) -> float:
    """Apply a gate whose higher bit is `site` and whose lower is the next. Return the lost weight.

    One of the two tensors must be the centre of orthogonality, and afterwards the second is.
    """
    bond = len(chain[site])
    pair = _normalised(gate @ np.tensordot(chain[site], chain[site + 1], 1).reshape(bond, 4, -1))
    left, values, right = _svd(pair.reshape(2 * bond, -1), max_bond)
    chain[site] = left.reshape(bond, 2, -1)
    chain[site + 1] = (values[:, None] * right).reshape(len(values), 2, -1)
    return float(1 - values @ values)


def _svd(matrix: Complexes, most: int | None) -> tuple[Complexes, Floats, Complexes]:
    """Return the singular value decomposition, with at most `most` of the largest values.

    A multiplet of equal values is kept or dropped whole where possible. Its vectors are an
    arbitrary mixture of a symmetry's sectors, so keeping only some would break that symmetry.
    """
    left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    kept = max(1, int(np.sum(values > _NEGLIGIBLE_SCHMIDT_VALUE * values[0])))
    if most is not None and kept > most:
        kept = int(np.sum(_SAME_MULTIPLET * values > values[most])) or most
    return left[:, :kept], values[:kept], right[:kept]
