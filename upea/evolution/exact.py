"""The exact evolution under a Hamiltonian, which only a noiseless simulator can apply."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from upea.arrays import Complexes, Floats
from upea.classical.krylov import hermitian_levels
from upea.classical.sectors import Sector
from upea.errors import InputError
from upea.evolution.base import Evolution, Venue
from upea.evolution.diagonalised import Diagonalised
from upea.evolution.options import EvolutionOptions
from upea.evolution.product_steps import ProductSteps
from upea.evolution.system import ScaledSystem
from upea.records.schema import Quantity
from upea.synthesis.blocks import MAX_MATRIX_QUBITS
from upea.synthesis.matrices import require_width


@dataclass(frozen=True, eq=False, kw_only=True)
class Exact(Diagonalised):
    """It has no gate count of its own, so its outline is the `formula` that a device would run."""

    formula: ProductSteps

    @classmethod
    def chosen(cls, system: ScaledSystem, options: EvolutionOptions, venue: Venue) -> Exact | None:
        """Return it if it is asked for, or if nothing is and the simulator can bear it."""
        if options.kind == "exact" and not venue.noiseless:
            raise InputError("exact evolution is a shortcut for noiseless simulators: use trotter")
        if options.kind == "exact" and not venue.may_merge:
            raise InputError("exact evolution computes the powers of U, which merge=False forbids")
        bearable = venue.shortcut or (
            venue.may_merge and system.state.num_qubits < MAX_MATRIX_QUBITS
        )
        if options.kind == "exact" or (options.kind == "auto" and venue.noiseless and bearable):
            formula = ProductSteps.chosen(system, options, venue)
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
        energies, weights = hermitian_levels(sector.matrix, sector.vector, system.time * span)
        return self._phases(energies), weights

    def _eigensystem(self) -> tuple[Floats, Complexes]:
        what = "a circuit of exact evolution, in place of trotter,"
        require_width(self.num_qubits, MAX_MATRIX_QUBITS - 1, what)
        energies, vectors = np.linalg.eigh(self.formula.system.formula.hamiltonian.to_matrix())
        return self._phases(energies), vectors

    def _phases(self, energies: Floats) -> Floats:
        return self.formula.system.centring - self.formula.system.time * energies / (2 * math.pi)
