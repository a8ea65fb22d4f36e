"""Few levels with the same overlaps ⟨ψ|U^j|ψ⟩ as a large system, from its state alone.

Gauss's quadrature does that for a Hamiltonian, from Lanczos steps, and Szegő's for a unitary.
Both stay accurate when the vectors lose their orthogonality, so only two or three are kept.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from itertools import islice, pairwise

import numpy as np
import scipy
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical.simulation import evolution, vector_of
from upea.errors import TooLargeError
from upea.parallel import on_all_cores
from upea.progress import track
from upea.synthesis.blocks import CHEAP_MATRIX_QUBITS
from upea.synthesis.matrices import MAX_UNITARY_QUBITS, diagonalize, matrix_of

Apply = Callable[[Complexes], Complexes]
Levels = tuple[Floats, Floats]

MAX_LANCZOS_STEPS = 2**13
MAX_UNITARY_STEPS = 2**12
# A matrix of this size is diagonalised in a moment.
SMALL_MATRIX = 2**9
MAX_DENSE_MATRIX = 2**12
_FIRST_STEPS = 24
_EXHAUSTED = 1e-11
# Any angle about which no two phases are likely to lie in mirror image.
_SKEW = np.exp(-0.6180339887j)


def circuit_levels(unitary: QuantumCircuit, state: QuantumCircuit, span: int) -> Levels:
    """Return phases in turns, and weights, for a flattened circuit on a prepared state."""
    qubits, vector = unitary.num_qubits, vector_of(state)
    if qubits <= CHEAP_MATRIX_QUBITS:
        phases, vectors = diagonalize(matrix_of(unitary))
        return phases, np.abs(vectors.conj().T @ vector) ** 2
    if qubits <= MAX_UNITARY_QUBITS and span > len(vector):
        return matrix_levels(matrix_of(unitary), vector)
    return unitary_levels(evolution(unitary), vector, span)


def unitary_levels(apply: Apply, vector: Complexes, span: int) -> Levels:
    """Return phases in turns, and weights, by the isometric Arnoldi process."""
    steps = min(span, MAX_UNITARY_STEPS)
    current = dual = vector.astype(complex)
    coefficients = []
    for _ in track(range(steps), "Evolving the system", steps):
        image = apply(current)
        overlap = np.vdot(dual, image)
        current = image - overlap * dual
        size = np.linalg.norm(current)
        coefficients.append((overlap, size))
        if size < _EXHAUSTED:
            break
        current /= size
        dual = size * dual - overlap.conjugate() * current
        dual /= np.linalg.norm(dual)
    else:
        if span > steps:
            raise TooLargeError(
                f"this system has too many levels to simulate under more than "
                f"{steps.bit_length() - 1} bits: use that many, and more shots"
            )
    count = len(coefficients)
    hessenberg, basis = np.zeros((count, count), complex), np.eye(1, count, dtype=complex)[0]
    for step, (overlap, size) in enumerate(coefficients[:-1]):
        hessenberg[:, step] = overlap * basis
        hessenberg[step + 1, step] = size
        basis *= size
        basis[step + 1] = -overlap.conjugate()
    hessenberg[:, -1] = np.exp(1j * np.angle(coefficients[-1][0])) * basis
    return matrix_levels(hessenberg, np.eye(1, count, dtype=complex)[0])


def matrix_levels(unitary: Complexes, vector: Complexes) -> Levels:
    """Return a unitary's phases, and weights. A Hermitian solver is many times the fastest."""
    skewed = _SKEW * unitary
    vectors = np.linalg.eigh(skewed + skewed.conj().T)[1]
    values = np.einsum("ij,ij->j", vectors.conj(), unitary @ vectors)
    return np.angle(values) / (2 * np.pi), np.abs(vector.conj() @ vectors) ** 2


def hermitian_levels(matrix: scipy.sparse.csr_array, vector: Complexes, time: float) -> Levels:
    """Return energies and weights with the state's own ⟨exp(-iHt)⟩ for all t up to `time`."""
    size = len(vector)
    if size > SMALL_MATRIX:
        most = MAX_LANCZOS_STEPS if size > MAX_DENSE_MATRIX else size
        diagonal: list[float] = []
        beside: list[float] = []
        steps, needed = lanczos(matrix, vector), _FIRST_STEPS
        while len(diagonal) < needed <= most:
            more = needed - len(diagonal)
            for _, mean, coupling in track(islice(steps, more), "Evolving the system", more):
                diagonal.append(mean)
                beside.append(coupling)
            if len(diagonal) < needed:  # the state has no other levels
                needed = len(diagonal)
                break
            # Each step is good for two degrees of the Chebyshev series of exp(-iHt).
            angle = np.ptp(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1])) / 2 * time
            needed = int(angle / 2 + 5 * angle ** (1 / 3) + 8)
        if needed <= most:
            energies, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
            return energies, vectors[0] ** 2
        if size > MAX_DENSE_MATRIX:
            raise TooLargeError(
                f"the state reaches {size:,} basis states, too many to simulate with these bits: "
                f"use {math.ceil(math.log2(needed / most))} fewer, and more shots"
            )
    energies, vectors = np.linalg.eigh(matrix.toarray())
    return energies, np.abs(vector.conj() @ vectors) ** 2


def lanczos(
    matrix: scipy.sparse.csr_array, vector: Complexes
) -> Iterator[tuple[Complexes, float, float]]:
    """Yield each basis vector, its mean energy, and its coupling to the next."""
    apply, scale = _on_all_cores(matrix), 0.0
    previous, coupling = np.zeros_like(vector), 0.0
    while True:
        image = apply(vector) - coupling * previous
        mean = float(np.vdot(vector, image).real)
        image -= mean * vector
        coupling = float(np.linalg.norm(image))
        yield vector, mean, coupling
        scale = max(scale, abs(mean), coupling)
        if coupling <= _EXHAUSTED * scale:
            return
        previous, vector = vector, image / coupling


def _on_all_cores(matrix: scipy.sparse.csr_array) -> Apply:
    count = min(os.cpu_count() or 1, matrix.nnz // 2**20)
    if count < 2:
        return lambda vector: np.asarray(matrix @ vector)
    ends = np.linspace(0, matrix.shape[0], count + 1).astype(int)
    parts = [matrix[start:stop] for start, stop in pairwise(ends)]
    return lambda vector: np.concatenate(list(on_all_cores(lambda part: part @ vector, parts)))
