"""A ladder for a device's own operation: k repeats of it on a superposition of two eigenstates.

Errors of preparation and readout add the same phase at every k, so the angle is the slope of the
phase against k. The deep powers lie at about one decay length. The shallow ones fix the constant,
and exclude aliases. A *mirrored* setting swaps the eigenstates, and so acts as the power -k.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from upea.arrays import Floats, Rng
from upea.builders.alias_risk import Nuisance
from upea.builders.forms.base import TINY, Compilation, Conditions, Forecast
from upea.builders.forms.hadamard import Hadamard
from upea.builders.forms.ladder import Points
from upea.builders.schedules import MAX_REPEATS, Budget, rungs_for, slope_depth, slope_ladder
from upea.errors import InputError
from upea.evolution.as_written import AsWritten
from upea.evolution.base import Evolution
from upea.options import Choices, Switch
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings

# The fit allows for a constant phase of up to about this many turns.
_LARGEST_CONSTANT = 0.2


@dataclass(frozen=True)
class Angle(Hadamard):
    """A circuit for each number of repeats."""

    evolution: AsWritten

    name = "angle"
    compilation = Compilation.AS_WRITTEN
    # A stated loss counts every fault once, but one that flips the phase costs the signal twice.
    harmful_share = 1.4
    least_depth = 2

    @classmethod
    def suits(cls, evolution: Evolution) -> bool:
        return isinstance(evolution, AsWritten)

    @classmethod
    def of(cls, evolution: Evolution, choices: Choices) -> Self:
        for name in ("twirl", "decouple"):
            if getattr(choices, name) is True:
                raise InputError(
                    f"{name} would remove the very error that an angle measures: leave it out"
                )
        if choices.layout or choices.copies not in (None, 1):
            raise InputError(
                "an angle is measured on the qubits that you name for it, so it takes no layout "
                "or copies: leave them out"
            )
        return super().of(evolution, choices)

    @classmethod
    def protocol_for(cls, evolution: Evolution) -> Protocol:
        return Protocol(bits=1, form=cls.name)

    @property
    def fixed_layout(self) -> tuple[int, ...]:
        return self.evolution.physical_qubits

    def check(self, verify: Switch, *, has_gate_errors: bool) -> Check | None:
        if verify is False:
            raise InputError(
                "estimate_angle always measures the other qubits, and discards the shots in which "
                "they have changed, so verify=False is not possible: leave out verify"
            )
        if self.evolution.num_qubits:
            return "state"
        if verify is True:
            raise InputError(
                "verify tests that the other qubits kept their state, but this angle is measured "
                "on a single qubit: leave out verify"
            )
        return None

    def points(self, choices: Choices, rng: Rng, conditions: Conditions) -> Points:
        budget = Budget.of(choices)
        depth = min(choices.depth or self._best_depth(conditions), self.affordable_depth(budget))
        if depth < self.least_depth:
            too_small = "depth" if choices.depth == 1 else "calls"
            raise InputError(
                "an angle is found from how the phase grows as the operation is repeated, which "
                f"needs a depth of 2 or more: raise the option `{too_small}`"
            )
        repeats, shares = slope_ladder(depth, rungs_for(depth), both_ways=self._mirrors(choices))
        powers, index = np.unique(repeats, return_inverse=True)
        shares = np.bincount(index, shares).astype(float)
        shots = shares * budget.amount / (budget.prices(powers) @ shares)
        return Points(powers, np.zeros_like(powers), shots)

    def rows(self, points: Points, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        rows = super().rows(points, choices, rng, conditions)
        # In a random order, each power meets any drift alike.
        order = np.lexsort((rng.random(len(rows)), -rows.shots))
        return replace(rows, mirror=rows.replicate % 2 * self._mirrors(choices)).take(order)

    def _mirrors(self, choices: Choices) -> bool:
        """Return whether half of the settings are mirrored."""
        return self.evolution.is_reversible and choices.mirror is not False

    def nuisance(self, settings: Settings) -> Nuisance:
        """Return the constant phase. Against the angle, it changes sign in a mirrored setting."""
        return Nuisance(np.where(settings.mirror, -1.0, 1.0), _LARGEST_CONSTANT)

    def _best_depth(self, conditions: Conditions) -> int:
        """Return the repeats that suit the stated errors, or the default if none are stated."""
        decay = self.decay(conditions)
        if decay is None:
            return int(2**self.evolution.default_bits)
        most_repeats = max(2, MAX_REPEATS // len(self.evolution.operation))
        return min(slope_depth(self.harmful_share * decay.step), most_repeats)

    def forecast(self, settings: Settings, conditions: Conditions) -> Forecast:
        """Without noise there is no constant phase to fit, so the error is a plain ladder's."""
        forecast = super().forecast(settings, conditions)
        if not conditions.noiseless:
            return forecast
        information = settings.shots * (2 * np.pi * self.rates(settings)) ** 2
        return forecast._replace(statistical=super().errors(settings, information)[0])

    def errors(self, points: Settings, information: Floats) -> tuple[float, float]:
        """Return the standard error of a weighted regression's slope: 1/√(Σ w·(k - mean k)²)."""
        weights = information / points.power**2.0
        signed_powers = points.power * (1 - 2 * points.mirror)
        deviations = signed_powers - np.average(signed_powers, weights=weights)
        return 1 / math.sqrt(weights @ np.square(deviations) + TINY), 0.0
