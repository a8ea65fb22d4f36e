"""Replace a large system by a short list of levels that gives the same phase-estimation outcomes.

Without noise, the outcomes depend on the unitary U and the state ψ only through the overlaps
⟨ψ|U^j|ψ⟩ = Σ_k w_k·exp(2πi·j·φ_k). A *level* is a phase φ_k (or an energy), and its *weight* w_k
is the probability that the state has it. Phases are in *turns*: one turn is 2π radians. The *span*
is the number of powers j = 0, 1, ... that a run can probe, such as 2^bits for a counting register.

A small system is diagonalised. For a large one, a quadrature rule gives levels that need not be
true eigenvalues, but reproduce the overlaps within the span: Gauss quadrature from the Lanczos
process for a Hamiltonian, and Szegő quadrature from the isometric Arnoldi process for a unitary.
Both rules stay accurate when the Krylov vectors lose their orthogonality, so only two or three
vectors are stored.

Cost: exponential in the number of qubits, since every function works on state vectors or dense
matrices.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np
import scipy
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical.simulation import evolution, state_vector_of
from upea.errors import TooLargeError
from upea.parallel import on_all_cores
from upea.progress import track
from upea.synthesis.blocks import CHEAP_MATRIX_QUBITS
from upea.synthesis.matrices import MAX_UNITARY_QUBITS, diagonalize, matrix_of

# A function that multiplies a vector by an operator.
LinearMap = Callable[[Complexes], Complexes]
# The phases or the energies, and their weights.
Levels = tuple[Floats, Floats]

# Limits on the Krylov steps. Each step adds a row to a matrix that must be diagonalised in the
# end: a tridiagonal one for Lanczos, and a dense one for a unitary.
MAX_LANCZOS_STEPS = 2**13
MAX_UNITARY_STEPS = 2**12
# A matrix with up to this many rows is diagonalised in a moment, so no Krylov method is needed.
SMALL_MATRIX = 2**9
# The most rows of a dense matrix that is diagonalised at all. A complex one takes 256 MiB.
MAX_DENSE_MATRIX = 2**12
# Lanczos steps taken before the width of the spectrum is first estimated. An empirical choice: the
# estimate is repeated as more steps are taken.
_INITIAL_LANCZOS_STEPS = 24
# A new Krylov vector whose relative norm is below this value is a rounding error. The state then
# has no further levels.
_BREAKDOWN_NORM = 1e-11
# exp(-iα), for an arbitrary angle α that no two eigenphases are likely to be symmetric about.
_GENERIC_PHASE = np.exp(-0.6180339887j)
# A thread pays for itself only with about this many entries of a sparse matrix. Empirical.
_MIN_ENTRIES_PER_THREAD = 2**20


def circuit_levels(unitary: QuantumCircuit, state: QuantumCircuit, span: int) -> Levels:
    """Return phases in turns, and weights, that reproduce ⟨ψ|U^j|ψ⟩ for all j below `span`.

    `unitary` is the circuit of U, and `state` is the circuit that prepares ψ.
    """
    vector = state_vector_of(state)
    if unitary.num_qubits <= CHEAP_MATRIX_QUBITS:
        phases, eigenvectors = diagonalize(matrix_of(unitary))
        return phases, np.abs(eigenvectors.conj().T @ vector) ** 2
    # With more powers than dimensions, the Krylov method would be no cheaper than the matrix.
    if unitary.num_qubits <= MAX_UNITARY_QUBITS and span > len(vector):
        return matrix_levels(matrix_of(unitary), vector)
    return unitary_levels(evolution(unitary), vector, span)


def unitary_levels(apply: LinearMap, vector: Complexes, span: int) -> Levels:
    """Return phases in turns, and weights, that reproduce ⟨ψ|U^j|ψ⟩ for all j below `span`.

    `apply` multiplies a vector by U, and `vector` is ψ. The isometric Arnoldi process builds an
    orthonormal basis of ψ, Uψ, U²ψ, ... with the Szegő recurrence, which needs only the newest
    basis vector and one auxiliary vector. The levels are those of U's matrix in that basis.
    """
    steps = min(span, MAX_UNITARY_STEPS)
    current = auxiliary = vector.astype(complex)
    coefficients = []
    for _ in track(range(steps), "Evolving the system", steps):
        image = apply(current)
        overlap = np.vdot(auxiliary, image)
        current = image - overlap * auxiliary
        norm = np.linalg.norm(current)
        coefficients.append((overlap, norm))
        if norm < _BREAKDOWN_NORM:
            break
        current /= norm
        auxiliary = norm * auxiliary - overlap.conjugate() * current
        auxiliary /= np.linalg.norm(auxiliary)
    else:
        if span > steps:
            raise TooLargeError(
                "The state overlaps too many eigenvalues to simulate such high powers of U. Use at "
                f"most {steps.bit_length() - 1} bits, or a depth below {steps:,}, and take more "
                "shots to make up the precision."
            )
    # In the Krylov basis, ψ is the first basis vector.
    first_basis_vector = np.eye(1, len(coefficients), dtype=complex)[0]
    return matrix_levels(_unitary_hessenberg(coefficients), first_basis_vector)


def _unitary_hessenberg(coefficients: list[tuple[Any, Any]]) -> Complexes:
    """Return U's matrix in the Krylov basis, from each Arnoldi step's (overlap, norm).

    The last overlap is scaled to modulus 1, which makes the truncated matrix exactly unitary.
    """
    size = len(coefficients)
    hessenberg = np.zeros((size, size), complex)
    # The auxiliary vector of the recurrence, in the Krylov basis.
    auxiliary = np.eye(1, size, dtype=complex)[0]
    for step, (overlap, norm) in enumerate(coefficients[:-1]):
        hessenberg[:, step] = overlap * auxiliary
        hessenberg[step + 1, step] = norm
        auxiliary *= norm
        auxiliary[step + 1] = -overlap.conjugate()
    last_overlap = coefficients[-1][0]
    hessenberg[:, -1] = np.exp(1j * np.angle(last_overlap)) * auxiliary
    return hessenberg


def matrix_levels(unitary: Complexes, vector: Complexes) -> Levels:
    """Return the eigenphases of a unitary matrix in turns, and the weight of each in `vector`.

    A Hermitian solver is many times faster than a general one, so the eigenvectors are taken from
    W + W†, where W = exp(-iα)·U. That matrix has the eigenvalue 2·cos(θ - α) for U's eigenphase θ.
    With α = 0 it would confuse θ with -θ, and such pairs are common.
    """
    rotated = _GENERIC_PHASE * unitary
    eigenvectors = np.linalg.eigh(rotated + rotated.conj().T)[1]
    eigenvalues = np.einsum("ij,ij->j", eigenvectors.conj(), unitary @ eigenvectors)
    return np.angle(eigenvalues) / (2 * np.pi), np.abs(vector.conj() @ eigenvectors) ** 2


def hermitian_levels(matrix: scipy.sparse.csr_array, vector: Complexes, time: float) -> Levels:
    """Return energies and weights that reproduce ⟨ψ|exp(-iHt)|ψ⟩ for all t up to `time`.

    `matrix` is H, and `vector` is ψ.
    """
    return _gauss_levels(matrix, vector, lambda width: _lanczos_steps_for(width / 2 * time))


def polynomial_levels(matrix: scipy.sparse.csr_array, vector: Complexes, span: int) -> Levels:
    """Return energies and weights that reproduce ⟨ψ|p(H)|ψ⟩ for polynomials of degree below `span`.

    Gauss quadrature with n nodes is exact for the degrees below 2n.
    """
    return _gauss_levels(matrix, vector, lambda _width: math.ceil(span / 2))


def _gauss_levels(
    matrix: scipy.sparse.csr_array, vector: Complexes, steps_for: Callable[[float], int]
) -> Levels:
    """Return the levels after as many Lanczos steps as `steps_for` the spectrum's width asks for.

    H is diagonalised instead if it is small, or if it has fewer rows than those steps.
    """
    dimension = len(vector)
    if dimension > SMALL_MATRIX:
        max_steps = MAX_LANCZOS_STEPS if dimension > MAX_DENSE_MATRIX else dimension
        diagonal: list[float] = []
        off_diagonal: list[float] = []
        process = lanczos(matrix, vector)
        needed = _INITIAL_LANCZOS_STEPS
        # More steps reveal a wider spectrum, which may in turn need more steps.
        while len(diagonal) < needed <= max_steps:
            missing = needed - len(diagonal)
            steps = track(islice(process, missing), "Evolving the system", missing)
            for _, mean_energy, coupling in steps:
                diagonal.append(mean_energy)
                off_diagonal.append(coupling)
            if len(diagonal) < needed:  # The process ended, so the state has no further levels.
                needed = len(diagonal)
                break
            ritz_values = scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[:-1])
            needed = steps_for(float(np.ptp(ritz_values)))
        if needed <= max_steps:
            energies, eigenvectors = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal[:-1])
            return energies, eigenvectors[0] ** 2
        if dimension > MAX_DENSE_MATRIX:
            excess_bits = math.ceil(math.log2(needed / max_steps))
            raise TooLargeError(
                f"The state spreads over {dimension:,} basis states as it evolves, which is too "
                f"many to simulate for such a long time. Lower bits by {excess_bits}, or divide "
                f"depth by {2**excess_bits:,}, and take more shots to make up the precision."
            )
    energies, eigenvectors = np.linalg.eigh(matrix.toarray())
    return energies, np.abs(vector.conj() @ eigenvectors) ** 2


def _lanczos_steps_for(angle: float) -> int:
    """Return the Lanczos steps that reproduce exp(-iHt), given t times half the spectrum's width.

    Gauss quadrature with n nodes is exact for polynomials of degree below 2n. The Chebyshev series
    of exp(-iHt) has the Bessel functions J_k(angle) as coefficients, which vanish rapidly once k
    exceeds `angle` by a few times angle^(1/3). The numbers 5 and 8 are empirical safety margins.
    """
    return int(angle / 2 + 5 * angle ** (1 / 3) + 8)


def lanczos(
    matrix: scipy.sparse.csr_array, vector: Complexes
) -> Iterator[tuple[Complexes, float, float]]:
    """Run the Lanczos process for the Hermitian `matrix` H, from the unit `vector`.

    Each step yields the basis vector v_k, the diagonal entry ⟨v_k|H|v_k⟩ and the off-diagonal entry
    ⟨v_(k+1)|H|v_k⟩. The process ends when the basis vectors span an invariant subspace.
    """
    multiply = _threaded_product(matrix)
    previous = np.zeros_like(vector)
    coupling = 0.0
    largest_entry = 0.0
    while True:
        residual = multiply(vector) - coupling * previous
        mean_energy = float(np.vdot(vector, residual).real)
        residual -= mean_energy * vector
        coupling = float(np.linalg.norm(residual))
        yield vector, mean_energy, coupling
        largest_entry = max(largest_entry, abs(mean_energy), coupling)
        if coupling <= _BREAKDOWN_NORM * largest_entry:
            return
        previous, vector = vector, residual / coupling


def _threaded_product(matrix: scipy.sparse.csr_array) -> LinearMap:
    """Return the function v -> matrix @ v. The rows of a large matrix are shared among threads."""
    threads = min(os.cpu_count() or 1, matrix.nnz // _MIN_ENTRIES_PER_THREAD)
    if threads < 2:
        return lambda vector: np.asarray(matrix @ vector)
    boundaries = np.linspace(0, matrix.shape[0], threads + 1).astype(int)
    row_blocks = [matrix[start:stop] for start, stop in pairwise(boundaries)]

    def multiply(vector: Complexes) -> Complexes:
        return np.concatenate(list(on_all_cores(lambda block: block @ vector, row_blocks)))

    return multiply
