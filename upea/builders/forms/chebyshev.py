"""A ladder of Hadamard tests of a quantum walk W, which measures Chebyshev polynomials of H.

A level of H has the two phases ±φ, so ⟨W^k⟩ = Σ w·cos 2πkφ is real. It equals ⟨T_k(H/λ)⟩, for the
Chebyshev polynomial T_k and the one-norm λ. A random offset would spend half of the information on
the imaginary part, so every offset is 0 or half a turn. The power k takes k/2 steps of the walk,
since the ancilla chooses their direction.
"""

from dataclasses import replace

import numpy as np

from upea.arrays import Rng
from upea.builders.forms.base import Conditions
from upea.builders.forms.hadamard import Hadamard
from upea.builders.forms.ladder import Points
from upea.evolution.base import Evolution
from upea.options import Choices
from upea.records.schema import Protocol
from upea.records.tables import Settings


class Chebyshev(Hadamard):
    """A circuit for each power of the walk."""

    name = "chebyshev"

    @classmethod
    def suits(cls, evolution: Evolution) -> bool:
        return evolution.quantity.is_from_a_walk

    @classmethod
    def protocol_for(cls, evolution: Evolution) -> Protocol:
        """Reversal changes only the shots that pass a check on the system, and a walk has none."""
        return Protocol(bits=1, form=cls.name)

    def rows(self, points: Points, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        """Round each offset down to 0 or half a turn, which swaps the two outcomes."""
        settings = super().rows(points, choices, rng, conditions)
        return replace(settings, offset=np.floor(2 * settings.offset) / 2)
