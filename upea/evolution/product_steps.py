"""The same U for every power: a product formula, or on a noiseless simulator the exact one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical import krylov
from upea.classical.sectors import Sector
from upea.errors import InputError
from upea.evolution.base import Control, Evolution, RunContext
from upea.evolution.diagonalised import Diagonalised
from upea.evolution.options import EvolutionOptions
from upea.evolution.system import ScaledSystem
from upea.records.schema import Quantity
from upea.synthesis.blocks import MAX_MATRIX_QUBITS, Block
from upea.synthesis.matrices import require_width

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
    def chosen(
        cls, system: ScaledSystem, options: EvolutionOptions, context: RunContext
    ) -> ProductSteps:
        """Return the formula, which serves wherever no other evolution does."""
        return cls(
            **system.evolution_fields(),
            system=system,
            given_steps=options.steps,
            tolerance=options.tolerance or 2 * context.phase_error * system.quantity.value_per_turn,
            is_fenced=not context.noiseless and system.state.num_qubits == 1,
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
        if size <= krylov.SMALL_MATRIX or size <= min(span, krylov.MAX_DENSE_MATRIX):
            phases, weights = krylov.matrix_levels(
                evolve(np.eye(size, dtype=complex)).T, sector.vector
            )
            return phases * self.steps + system.centring, weights

        def whole(vector: Complexes) -> Complexes:
            for _ in range(self.steps):
                vector = evolve(vector)
            return vector

        phases, weights = krylov.unitary_levels(whole, sector.vector, span)
        return phases + system.centring, weights


@dataclass(frozen=True, eq=False, kw_only=True)
class Exact(Diagonalised):
    """It has no gate count of its own, so its outline is the `formula` that a device would run."""

    formula: ProductSteps

    @classmethod
    def chosen(
        cls, system: ScaledSystem, options: EvolutionOptions, context: RunContext
    ) -> Exact | None:
        """Return it if it is asked for, or if nothing is and the simulator can bear it."""
        if options.kind == "exact" and not context.noiseless:
            raise InputError("exact evolution is a shortcut for noiseless simulators: use trotter")
        if options.kind == "exact" and not context.may_merge:
            raise InputError("exact evolution computes the powers of U, which merge=False forbids")
        is_small = system.state.num_qubits < MAX_MATRIX_QUBITS
        bearable = context.shortcut or (context.may_merge and is_small)
        if options.kind == "exact" or (options.kind == "auto" and context.noiseless and bearable):
            formula = ProductSteps.chosen(system, options, context)
            return cls(**system.evolution_fields(), powers="matrix", formula=formula)
        return None

    def recorded(self, step_size: float = 0.0) -> Quantity:
        mark = self.formula.system.fingerprint(None)
        return self.quantity.model_copy(update={"fingerprint": mark})

    @property
    def on_a_device(self) -> Evolution:
        return self.formula

    @property
    def outline(self) -> Evolution:
        return self.formula.outline

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        system = self.formula.system
        sector = Sector(system.formula.hamiltonian, self.state)
        energies, weights = krylov.hermitian_levels(
            sector.matrix, sector.vector, system.time * span
        )
        return self._phases(energies), weights

    def _eigensystem(self) -> tuple[Floats, Complexes]:
        what = "a circuit of exact evolution, in place of trotter,"
        require_width(self.num_qubits, MAX_MATRIX_QUBITS - 1, what)
        energies, vectors = np.linalg.eigh(self.formula.system.formula.hamiltonian.to_matrix())
        return self._phases(energies), vectors

    def _phases(self, energies: Floats) -> Floats:
        return self.formula.system.centring - self.formula.system.time * energies / (2 * math.pi)
