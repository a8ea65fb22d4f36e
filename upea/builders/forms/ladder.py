"""What the forms with no counting register share: their size is a depth and a budget."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.builders.forms.base import Conditions, Forecast, Form, information_share
from upea.errors import InputError
from upea.options import Choices
from upea.problems.base import Problem
from upea.records.schema import Protocol
from upea.records.tables import Settings

_NOT_FOR_A_LADDER = (
    "bits",
    "method",
    "window",
    "kaiser_beta",
    "iterative",
    "chained",
    "approximation_degree",
    "offsets",
    "offset_range",
)


# With less than so many shots' worth of full signal, no fringe can be found.
_LEAST_SIGNAL = 30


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

    consults_backend = True
    # The two sizes that are transpiled to see how the errors grow.
    trial_sizes: ClassVar[tuple[int, int]]
    # The share of the stated faults that dims the signal. The rest do no harm, or are caught.
    harmful: ClassVar[float]

    @classmethod
    def is_asked(cls, choices: Choices) -> bool:
        return choices.ladder is True or choices.depth is not None or choices.calls is not None

    @staticmethod
    def check_options(choices: Choices) -> None:
        """Refuse what only a register takes."""
        if not choices.ladder:
            raise InputError("depth and calls belong to the ladder form: add ladder=True")
        if name := register_option(choices):
            raise InputError(
                f"a ladder has no counting register, so {name} does not apply: its size is depth, "
                "with calls, shots or precision"
            )
        if sum(size is not None for size in (choices.calls, choices.shots, choices.precision)) > 1:
            raise InputError("give only one of calls, shots and precision")

    @staticmethod
    def shuffled(settings: Settings, rng: np.random.Generator) -> Settings:
        """Put the replicates in a random order, so that no drift lines up with the depth."""
        places = rng.permutation(settings.replicate.max() + 1)[settings.replicate]
        order = np.lexsort((places, -settings.shots))
        return Settings(*(column[order] for column in vars(settings).values()))

    def trial(self, size: int) -> Settings:
        """Return one setting of the circuit of that size."""
        one = np.ones(1, np.int64)
        return Settings(np.zeros(1), 0 * one, one, 0 * one, power=size * one)

    def decay(self, conditions: Conditions) -> Decay | None:
        """Transpile two circuits, and return how the stated errors grow, if any are stated."""
        if conditions.noiseless:
            return None
        short, long = self.trial_sizes
        first, second = (conditions.losses(self.protocol, self.trial(n)) for n in (short, long))
        if first is None or second is None:
            return None
        step = max(0.0, (sum(second) - sum(first)) / (long - short))
        return Decay(first[0], max(0.0, first[1] - short * step), step)

    def forecast(self, problem: Problem, settings: Settings, conditions: Conditions) -> Forecast:
        return self.expected(
            problem, settings, settings.shots.astype(float), self.decay(conditions)
        )

    def expected(
        self, problem: Problem, points: Settings, shots: Floats, decay: Decay | None
    ) -> Forecast:
        """Predict the error of so many shots, not always whole, at each setting."""
        left = (
            np.ones(len(shots))
            if decay is None
            else decay.visibilities(self.sizes(points), self.harmful)
        )
        information = shots * (2 * np.pi * self.rates(points)) ** 2 * information_share(left)
        has_signal = decay is None or (shots * (points.power > 0)) @ left**2 >= min(
            _LEAST_SIGNAL, shots.sum() / 16
        )
        return Forecast(*self.errors(problem, points, information), bool(has_signal))

    def rates(self, settings: Settings) -> Floats:
        """Return how fast each setting's fringe turns with the phase."""
        return settings.power.astype(float)

    def errors(
        self, problem: Problem, points: Settings, information: Floats
    ) -> tuple[float, float]:
        """Return the statistical and the systematic error, from each setting's information."""
        return float((information.sum() + 1e-300) ** -0.5), 0.0

    def phase_error(self, settings: Settings) -> float:
        return float(1 / (2 * np.pi * np.sqrt(settings.shots @ self.rates(settings) ** 2)))

    def shallower(self, settings: Settings) -> tuple[Protocol, Settings] | None:
        size = int(self.sizes(settings).max()) // 2
        return (self.protocol, self.trial(size)) if size else None

    def own_options(self) -> dict[str, Any]:
        return {"ladder": True}

    def depth(self, settings: Settings) -> int | None:
        return int(settings.power.max())

    def calls(self, problem: Problem, power: int) -> int:
        return power
