"""What the forms with no counting register share: their size is a depth and a budget."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints, Rng
from upea.builders.forms.base import Conditions, Forecast, Form, Size, information_share
from upea.builders.schedules import MAX_DEPTH
from upea.errors import InputError
from upea.options import Choices
from upea.records.tables import Settings

_OF_THE_QUBITS = "window", "kaiser_beta", "iterative", "chained", "approximation_degree"
_NOT_FOR_A_LADDER = "bits", "method", *_OF_THE_QUBITS, "offsets", "offset_range"

# From simulations: with less than so many shots' worth of full signal, no fringe can be found.
_LEAST_SIGNAL = 30
# Likewise: the shots that a fit needs, and those that each doubling of the depth takes to exclude
# its aliases.
_FEWEST_SHOTS, SHOTS_A_DOUBLING = 384, 40


def register_option(choices: Choices) -> str | None:
    """Return an option that was given, and that only a counting register has."""
    given = (x for x in _NOT_FOR_A_LADDER if getattr(choices, x) != Choices.model_fields[x].default)
    return next(given, None)


class Decay(NamedTuple):
    """Minus the logarithm of the chance of no error: in readout, at power 0, and for each more."""

    readout: float
    start: float
    step: float

    def visibilities(self, sizes: Ints, harmful: float) -> Floats:
        """Return the signal left at each size, if that share of the faults dims it."""
        return np.asarray(np.exp(-harmful * (self.start + self.step * sizes) - self.readout))


class Ladder(Form):
    """Circuits of many depths, each of which gives one bit."""

    is_ladder = True
    # The two sizes that are transpiled to see how the errors grow.
    trial_sizes: ClassVar[tuple[int, int]]
    # The share of the stated faults that dims the signal. The rest do no harm, or are caught.
    harmful: ClassVar[float]

    @staticmethod
    def is_asked(choices: Choices) -> bool:
        """Return whether the options ask for a ladder, and refuse what only a register takes."""
        if choices.ladder is not True and choices.depth is None and choices.calls is None:
            return False
        if not choices.ladder:
            raise InputError("depth and calls belong to the ladder form: add ladder=True")
        if name := register_option(choices):
            raise InputError(
                f"a ladder has no counting register, so {name} does not apply: its size is depth, "
                "with calls, shots or precision"
            )
        return True

    @staticmethod
    def shuffled(settings: Settings, rng: Rng) -> Settings:
        """Put the replicates in a random order, so that no drift lines up with the depth."""
        places = rng.permutation(settings.replicate.max() + 1)[settings.replicate]
        return settings.take(np.lexsort((places, -settings.shots)))

    def trial(self, size: int) -> Settings:
        """Return one setting of the circuit of that size."""
        one = np.ones(1, np.int64)
        return Settings(np.zeros(1), 0 * one, one, 0 * one, power=size * one)

    def decay(self, conditions: Conditions) -> Decay | None:
        """Transpile two circuits, and return how the stated errors grow, if any are stated."""
        short, long = self.trial_sizes
        first, second = (conditions.losses(self, self.trial(n)) for n in (short, long))
        if first is None or second is None:
            return None
        step = max(0.0, (sum(second) - sum(first)) / (long - short))
        return Decay(first[0], max(0.0, first[1] - short * step), step)

    def forecast(self, settings: Settings, conditions: Conditions) -> Forecast:
        return self.expected(settings, settings.shots.astype(float), self.decay(conditions))

    def expected(self, points: Settings, shots: Floats, decay: Decay | None) -> Forecast:
        """Predict the error of so many shots, not always whole, at each setting."""
        left = (decay or Decay(0, 0, 0)).visibilities(points.sizes, self.harmful)
        information = shots * (2 * np.pi * self.rates(points)) ** 2 * information_share(left)
        signal = (shots * (points.power >= min(1, points.power.max()))) @ left**2
        doublings = int(points.power.max()).bit_length()
        return Forecast(
            *self.errors(points, information),
            has_signal=decay is None or bool(signal >= min(_LEAST_SIGNAL, shots.sum() / 16)),
            fidelity=decay and float(decay.visibilities(points.sizes.max(), 1)),
            shrinks_in_all=bool(self.protocol.step_errors),
            fewest_shots=max(_FEWEST_SHOTS, SHOTS_A_DOUBLING * doublings),
        )

    def rates(self, settings: Settings) -> Floats:
        """Return how fast each setting's fringe turns with the phase."""
        return settings.power.astype(float)

    def errors(self, points: Settings, information: Floats) -> tuple[float, float]:
        """Return the statistical and the systematic error, from each setting's information."""
        return float((information.sum() + 1e-300) ** -0.5), 0.0

    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        """At given shots the default depth is the best, unless it stops short of the noise."""
        depth = int(settings.power.max())
        sizes = [int(depth / math.sqrt(2))] if choices.precision else []
        has_room = choices.precision or not self.evolution.has_computed_powers
        if has_room and (forecast.fidelity is None or forecast.fidelity > 0.5):
            sizes.append(math.ceil(depth * (math.sqrt(2) if choices.precision else 2)))
        return [{"depth": each} for each in sizes if 1 <= each <= MAX_DEPTH and not choices.calls]

    def halved(self, settings: Settings) -> tuple[Form, Settings] | None:
        size = int(settings.sizes.max()) // 2
        return (self, self.trial(size)) if size else None
