"""No ancilla: two eigenstates in superposition, k repeats, and a random offset between the two.

Errors of preparation and readout add the same phase at every k, so the angle is a slope. The deep
powers lie at about one decay length, and the shallow ones fix the constant and exclude aliases.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from upea.arrays import Floats, Rng
from upea.builders.forms.base import Conditions, Form
from upea.builders.forms.hadamard import Hadamard, Points
from upea.builders.schedules import MAX_REPEATS, Budget, rungs_for, slope_depth, slope_ladder
from upea.errors import InputError
from upea.evolution.as_written import AsWritten
from upea.evolution.base import Evolution
from upea.options import Choices
from upea.records.tables import Settings


@dataclass(frozen=True)
class Angle(Hadamard):
    """A circuit for each number of repeats."""

    evolution: AsWritten

    name = "angle"
    # A stated loss counts every fault once, but one that flips the phase costs the signal twice.
    harmful = 1.4

    @classmethod
    def chosen(cls, evolution: Evolution, choices: Choices) -> Form | None:
        if not evolution.written_on:
            return None
        for name in ("twirl", "decouple"):
            if getattr(choices, name) is True:
                raise InputError(f"{name} would remove the very error that an angle measures")
        if choices.verify is False:
            raise InputError("an angle keeps only the shots that pass its check: leave out verify")
        return super().chosen(evolution, choices)

    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        budget, decay = Budget.of(choices), self.decay(conditions)
        longest = max(2, MAX_REPEATS // len(self.evolution.operation))
        depth = 2**self.evolution.default_bits
        if decay is not None:
            depth = min(slope_depth(self.harmful * decay.step), longest)
        depth = min(choices.depth or depth, self._most(budget))
        if depth < 2:
            raise InputError("an angle is a slope, so it needs a depth of 2 or more")
        mirror = self.evolution.is_reversible and choices.mirror is not False
        repeats, shares = slope_ladder(depth, rungs_for(depth), both_ways=mirror)
        powers, index = np.unique(repeats, return_inverse=True)
        shares = np.bincount(index, shares).astype(float)
        shots = shares * budget.amount / (budget.prices(powers) @ shares)
        rows = self.rows(budget, Points(powers, 0 * powers, shots), choices, rng, conditions)
        # In a random order, each power meets any drift alike.
        order = np.lexsort((rng.random(len(rows)), -rows.shots))
        return replace(rows, mirror=rows.replicate % 2 * mirror).take(order)

    def errors(self, points: Settings, information: Floats) -> tuple[float, float]:
        weights = information / points.power**2.0
        powers = points.power * (1 - 2 * points.mirror)
        spread = np.square(powers - np.average(powers, weights=weights))
        return 1 / math.sqrt(weights @ spread + 1e-300), 0.0
