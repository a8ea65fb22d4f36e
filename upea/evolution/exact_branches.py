"""The exact outcomes of a gap's circuits, which a noiseless simulator's shortcut draws from.

They come from Krylov's method on H, so their cost is exponential in the qubits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from upea.arrays import Complexes, Floats
from upea.classical import krylov
from upea.classical.sectors import Sector
from upea.errors import TooLargeError
from upea.evolution.base import Control, Evolution
from upea.records.tables import Settings
from upea.synthesis.blocks import Block
from upea.synthesis.hamiltonians.units import without_constant

if TYPE_CHECKING:  # every run imports this module, and most need no Hamiltonian
    from upea.evolution.system import GapSystem


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactBranches(Evolution):
    """The outcomes of the circuits of `layers.py` for a gap, with exact evolution and no gates.

    As in those circuits, the second state b loses its part along the first state a, and the phase
    between the two is arbitrary.
    """

    system: GapSystem

    def blocks(self, size: int, control: Control) -> list[Block]:
        raise TooLargeError(
            "this gap is simulated by a shortcut that builds no circuits: use shortcut=False to "
            "get them"
        )

    @property
    def shortcut_obstacle(self) -> None:
        return None

    def chances(self, settings: Settings) -> Floats:
        """Return, for each setting, the probabilities of passing the check with outcome 0 and 1.

        They depend only on the four matrix elements ⟨a|U^k|a⟩, ⟨a|U^k|b⟩, ⟨b|U^k|a⟩ and
        ⟨b|U^k|b⟩. No estimate may read them.
        """
        sector = Sector(without_constant(self.system.hamiltonian), *self.system.circuits)
        a, b = sector.vectors
        b = b - np.vdot(a, b) * a
        b /= np.linalg.norm(b)
        times = 2 * np.pi / self.quantity.value_per_turn * settings.power

        def survival(vector: Complexes) -> Complexes:
            """Return ⟨v|exp(-iHt)|v⟩ at each setting's time."""
            energies, weights = krylov.hermitian_levels(sector.matrix, vector, times.max())
            return np.asarray(np.exp(-1j * np.outer(times, energies)) @ weights)

        a_to_a, b_to_b = survival(a), survival(b)
        # The two cross elements follow from the survival of (a + b)/√2 and of (a + ib)/√2.
        cross_sum = 2 * survival((a + b) / math.sqrt(2)) - a_to_a - b_to_b
        cross_difference = (2 * survival((a + 1j * b) / math.sqrt(2)) - a_to_a - b_to_b) / 1j
        b_to_a = (cross_sum + cross_difference) / 2
        a_to_b = (cross_sum - cross_difference) / 2
        # State b gains the phase -θ before the evolution, and 2θ after it.
        offset = np.exp(2j * np.pi * settings.offset)
        ends_in_a = a_to_a + b_to_a / offset
        ends_in_b = (b_to_b / offset + a_to_b) * offset**2
        amplitudes = np.column_stack([ends_in_a + ends_in_b, ends_in_a - ends_in_b]) / 2
        return np.asarray(np.abs(amplitudes) ** 2)
