"""What the other stages need from a problem."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from upea.classical.moments import Moments
from upea.evolution.base import Evolution, RunContext
from upea.inference.circle import circular_distance, mapped, to_fraction, wrap

# Enough powers for a heavy level to be exact.
SCORING_SPAN = 2**11


class Problem(ABC):
    """What is to be estimated. It does not change once it is made.

    `notes` are warnings about its input, which every result repeats.
    """

    default_bits = 4
    # Shown beside the result, and never part of it.
    mean_energy: float | None = None
    lowest_determinant: float | None = None
    lower_state: str | None = None
    # What the result should say of how the problem was prepared.
    remarks: tuple[str, ...] = ()
    # What in its own arguments calls for a ladder, if anything does.
    needs_ladder = ""
    # Whether it takes a ladder unless told otherwise, of the depth that the predictor finds best.
    prefers_ladder = False
    # What a problem of this kind needs in order to fit a device.
    smaller = "fewer gates in U"

    def __init__(self, notes: list[str]) -> None:
        self.notes = notes

    @abstractmethod
    def evolution(self, context: RunContext) -> Evolution:
        """Return the state and the powers of U, in the shape that suits the context."""

    def exact_evolution(self) -> Evolution:
        """Return them with no approximation, to score studies against their spectrum."""
        return self.evolution(RunContext())

    def true_value(self) -> float:
        """Return the value of the heaviest level, computed classically, to score studies by."""
        evolution = self.exact_evolution()
        phases, weights = evolution.spectrum(SCORING_SPAN)
        phases, weights = phases[weights > 1e-9], weights[weights > 1e-9]
        same = np.abs(circular_distance(phases[:, None], phases)) < 1e-9
        phase, quantity = phases[np.argmax(same @ weights)], evolution.quantity
        if quantity.mapping != "linear":
            phase = to_fraction(phase) if quantity.is_fraction else wrap(phase)
        return float(mapped(quantity, phase))

    @property
    def may_use_reference(self) -> bool:
        """Whether the predictor is to choose between a control and a reference state."""
        return False

    @cached_property
    def moments(self) -> Moments | None:
        """Those of the state's energy, if it has one and they are quick to find."""
        return None
