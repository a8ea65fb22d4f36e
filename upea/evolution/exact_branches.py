"""Exact evolution of two states in superposition, for the shortcut of a noiseless gap.

Without noise, the chances of passing the check and of each outcome depend only on the four
overlaps ⟨a|U^k|b⟩ of the two states.
"""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes, Floats
from upea.classical import krylov
from upea.classical.sectors import Sector
from upea.errors import TooLargeError
from upea.evolution.base import Control, Evolution
from upea.records.tables import Settings
from upea.synthesis.blocks import Block


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactBranches(Evolution):
    """The second of the `states` loses its part along the first, as in the circuit.

    The phase between the two is arbitrary, there as here.
    """

    hamiltonian: SparsePauliOp
    states: tuple[QuantumCircuit, QuantumCircuit]
    is_branched: bool = True

    def blocks(self, size: int, control: Control) -> list[Block]:
        raise TooLargeError("the shortcut evolves a gap's states with no gates: use shortcut=False")

    def chances(self, settings: Settings) -> Floats:
        """Return each setting's chances to pass with 0 and with 1. No estimate may read them."""
        sector = Sector(self.hamiltonian, *self.states)
        first, second = sector.vectors
        second = second - np.vdot(first, second) * first
        second /= np.linalg.norm(second)
        times = 2 * np.pi / self.quantity.value_per_turn * settings.power

        def overlap(vector: Complexes) -> Complexes:
            energies, weights = krylov.hermitian_levels(sector.matrix, vector, times.max())
            return np.asarray(np.exp(-1j * np.outer(times, energies)) @ weights)

        stays = overlap(first), overlap(second)
        # Two superpositions tell what passes from each state to the other.
        even, odd = (2 * overlap((first + x * second) / 2**0.5) - sum(stays) for x in (1, 1j))
        turn = np.exp(2j * np.pi * settings.offset)
        on_first = stays[0] + (even - 1j * odd) / 2 / turn
        on_second = (stays[1] + (even + 1j * odd) / 2 * turn) * turn
        amplitudes = np.column_stack([on_first + on_second, on_first - on_second]) / 2
        return np.asarray(np.abs(amplitudes) ** 2)
