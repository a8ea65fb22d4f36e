"""What the other stages need from a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

from upea.classical.moments import Moments
from upea.evolution.base import Evolution, Venue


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
    # What a problem of this kind needs in order to fit a device.
    smaller = "fewer gates in U"

    def __init__(self, notes: list[str]) -> None:
        self.notes = notes

    @abstractmethod
    def evolution(self, venue: Venue) -> Evolution:
        """Return the state and the powers of U, in the shape that suits the venue."""

    def exact_evolution(self) -> Evolution:
        """Return them with no approximation, to score studies against their spectrum."""
        return self.evolution(Venue())

    @cached_property
    def moments(self) -> Moments | None:
        """Those of the state's energy, if it has one and they are quick to find."""
        return None
