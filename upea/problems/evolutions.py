"""The unitary of an energy problem, exact or as a product formula: its powers and its levels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical.krylov import (
    MAX_DENSE_MATRIX,
    SMALL_MATRIX,
    hermitian_levels,
    matrix_levels,
    unitary_levels,
)
from upea.classical.sectors import Sector
from upea.synthesis.blocks import MAX_MATRIX_QUBITS, Block
from upea.synthesis.diagonals import Eigenbasis
from upea.synthesis.evolution.trotter import ProductFormula
from upea.synthesis.matrices import require_width, unitary_circuit
from upea.synthesis.sizes import Size


@dataclass(frozen=True, eq=False)
class ExactEvolution:
    """U = exp(2πi·centring - i·time·H), for the formula's H."""

    formula: ProductFormula
    state: QuantumCircuit
    time: float
    centring: float

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        """Return the phases and weights of the state's levels, as far as `span` powers tell."""
        sector = Sector(self.formula.hamiltonian, self.state)
        energies, weights = hermitian_levels(sector.matrix, sector.vector, self.time * span)
        return self._phases(energies), weights

    def controlled_power(self, k: int) -> list[Block]:
        """Return U^(2^k), controlled by counting qubit k."""
        phases, vectors = self.eigenbasis.phases, self.eigenbasis.vectors
        power = (vectors * np.exp(2j * np.pi * (phases * 2**k % 1))) @ vectors.conj().T
        qubits = self.formula.hamiltonian.num_qubits
        gate = unitary_circuit(scipy.linalg.block_diag(np.eye(len(power)), power))
        return [Block(QuantumCircuit(qubits + 1).compose(gate, [*range(1, qubits + 1), 0]), (k,))]

    def whole_power(self, power: int) -> list[Block]:
        """Return a controlled power, which is set by angles."""
        return self.eigenbasis.any_power

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        """U's phases and eigenvectors."""
        what = "a circuit of exact evolution, in place of trotter,"
        require_width(self.formula.hamiltonian.num_qubits, MAX_MATRIX_QUBITS - 1, what)
        energies, vectors = np.linalg.eigh(self.formula.hamiltonian.to_matrix())
        return Eigenbasis(self._phases(energies), vectors)

    def _phases(self, energies: Floats) -> Floats:
        return self.centring - self.time * energies / (2 * math.pi)


class TrotterEvolution:
    """So many steps of a product formula in place of an exact evolution.

    With `sizes`, its blocks are outlines, whose gates are counted there and never built.
    """

    def __init__(
        self, exact: ExactEvolution, steps: int, is_fenced: bool, sizes: dict[bool, Size] | None
    ) -> None:
        self._exact, self._formula, self._steps = exact, exact.formula, steps
        self._is_fenced, self._sizes = is_fenced, sizes
        self._circuits: dict[bool, QuantumCircuit] = {}

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        """Return the phases and weights of the state's levels, as far as `span` powers tell."""
        exact, step = self._exact, self._exact.time / self._steps
        sector = Sector(self._formula.hamiltonian, exact.state)
        evolve = sector.evolution([(group, time * step) for group, time in self._formula.turns])
        size = len(sector.states)
        if size <= SMALL_MATRIX or size <= min(span, MAX_DENSE_MATRIX):
            phases, weights = matrix_levels(evolve(np.eye(size, dtype=complex)).T, sector.vector)
            return phases * self._steps + exact.centring, weights

        def whole(vector: Complexes) -> Complexes:
            for _ in range(self._steps):
                vector = evolve(vector)
            return vector

        phases, weights = unitary_levels(whole, sector.vector, span)
        return phases + exact.centring, weights

    def controlled_power(self, k: int) -> list[Block]:
        """Return U^(2^k), controlled by counting qubit k."""
        return self._power(2**k, k, may_reverse=True)

    def whole_power(self, power: int) -> list[Block]:
        """Return a controlled power."""
        return self._power(power, 0, may_reverse=False)

    def _power(self, power: int, k: int, *, may_reverse: bool) -> list[Block]:
        repeats, blocks = self._steps * power, []
        if self._exact.centring:
            centring = QuantumCircuit(1)
            centring.p(2 * math.pi * (self._exact.centring * power % 1), 0)
            blocks.append(Block(centring, (k,)))
        directional = may_reverse and self._formula.order > 1 and repeats % 2 == 0
        repeats //= 1 + directional
        if self._sizes is None:
            return [*blocks, Block(self._step(directional), (k,), repeats)]
        if directional not in self._sizes:
            self._sizes[directional] = self._formula.size(directional=directional)
        return [*blocks, Block(QuantumCircuit(), (k,), repeats, self._sizes[directional])]

    def _step(self, directional: bool) -> QuantumCircuit:
        if directional not in self._circuits:
            circuit = self._formula.circuit(self._exact.time / self._steps, directional=directional)
            if self._is_fenced:  # or a transpiler would merge all steps, which no larger H allows
                circuit.barrier()
            self._circuits[directional] = circuit
        return self._circuits[directional]
