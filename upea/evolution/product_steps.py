"""A product formula with the same Trotter steps in every U."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical.krylov import MAX_DENSE_MATRIX, SMALL_MATRIX, matrix_levels, unitary_levels
from upea.classical.sectors import Sector
from upea.evolution.base import Control, Evolution, Venue
from upea.evolution.options import EvolutionOptions
from upea.evolution.system import ScaledSystem
from upea.records.schema import Quantity
from upea.synthesis.blocks import Block

# With more terms, building a step only to count its gates takes too long.
_FEW_TERMS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductSteps(Evolution):
    """U as `given_steps` steps, or as the fewest whose error is within `tolerance`."""

    system: ScaledSystem
    given_steps: int | None
    tolerance: float
    # Whether barriers part the steps. On one qubit a transpiler would merge them all.
    is_fenced: bool
    is_outline: bool = False
    _circuits: dict[bool, QuantumCircuit] = field(default_factory=dict)

    @classmethod
    def chosen(cls, system: ScaledSystem, options: EvolutionOptions, venue: Venue) -> ProductSteps:
        """Return the formula, which serves wherever no other evolution does."""
        return cls(
            **system.evolution_fields(),
            system=system,
            given_steps=options.steps,
            tolerance=options.tolerance or 2 * venue.phase_error * system.quantity.value_per_turn,
            is_fenced=not venue.noiseless and system.state.num_qubits == 1,
        )

    @cached_property
    def steps(self) -> int:
        """The number of Trotter steps in one U."""
        if self.given_steps or self.tolerance == math.inf:
            return self.given_steps or 1
        return self.system.trotter_error.steps_for(self.tolerance)

    def blocks(self, size: int, control: Control) -> list[Block]:
        formula, repeats, blocks = self.system.formula, self.steps * size, []
        if self.system.centring:
            centring = QuantumCircuit(1)
            centring.p(2 * math.pi * (self.system.centring * size % 1), 0)
            blocks.append(Block(centring, (0,)))
        reverses = control is Control.REVERSAL and formula.order > 1 and repeats % 2 == 0
        repeats //= 1 + reverses
        if self.is_outline:
            return [*blocks, Block(QuantumCircuit(), (0,), repeats, formula.size(reverses))]
        if reverses not in self._circuits:
            self._circuits[reverses] = formula.circuit(self.system.time / self.steps, reverses)
            if self.is_fenced:
                self._circuits[reverses].barrier()
        return [*blocks, Block(self._circuits[reverses], (0,), repeats)]

    def recorded(self, step_size: float = 0.0) -> Quantity:
        mark = self.system.fingerprint((self.system.order, self.steps))
        changes = self.system.trotter_error.quantity_fields(self.steps) | {"fingerprint": mark}
        return self.quantity.model_copy(update=changes)

    @property
    def outline(self) -> Evolution:
        return replace(self, is_outline=len(self.system.hamiltonian) > _FEW_TERMS)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        system, step = self.system, self.system.time / self.steps
        sector = Sector(system.formula.hamiltonian, self.state)
        evolve = sector.evolution([(group, time * step) for group, time in system.formula.turns])
        size = len(sector.states)
        if size <= SMALL_MATRIX or size <= min(span, MAX_DENSE_MATRIX):
            phases, weights = matrix_levels(evolve(np.eye(size, dtype=complex)).T, sector.vector)
            return phases * self.steps + system.centring, weights

        def whole(vector: Complexes) -> Complexes:
            for _ in range(self.steps):
                vector = evolve(vector)
            return vector

        phases, weights = unitary_levels(whole, sector.vector, span)
        return phases + system.centring, weights
