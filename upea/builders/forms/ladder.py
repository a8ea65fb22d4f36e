"""What all ladders share. A ladder has no counting register, but circuits for many powers k.

Each shot gives one bit, whose probability is a *fringe*: a cosine of k times the phase. Noise
lowers the fringe's *visibility* (its contrast) exponentially with the circuit's size. A ladder's
*depth* is its largest power. A deep power alone leaves *aliases*: distant phases that give the same
outcomes. The lower powers, called the *guard*, must exclude those.
"""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints, Rng
from upea.builders.alias_risk import Nuisance, alias_chance
from upea.builders.forms.base import TINY, Conditions, Forecast, Form, Size, information_share
from upea.builders.schedules import MAX_DEPTH, Budget, with_stronger_guard
from upea.options import Choices
from upea.records.tables import Settings

# These are empirical, from simulations. First, no fringe was found where the shots, each
# weighted by its visibility squared, came to less than this number and this share of all shots.
_LEAST_SIGNAL = 30
_LEAST_SIGNAL_SHARE = 1 / 16
# Second, the fit needs this many shots to reach its forecast.
_FEWEST_SHOTS = 160
# A deeper ladder is tried only while more than this share of the deepest shots is free of error.
_FIDELITY_TO_GROW = 0.5
# A plan may leave an alias open with this chance. The aim is 2% of runs, and the rest is a margin
# for devices that are worse than they state.
_TOLERATED_ALIAS_CHANCE = 0.01
# The dry run warns of a chance between that one and this, which is a judgement.
_MODEST_RISK = 0.2
# The shares of the budget that are moved to the guard, in the order in which they are tried. The
# last about doubles the error. Past that, it is cheaper to multiply the depth by the factor below.
_GUARD_SHARES = (0.0, 0.15, 0.3, 0.5, 0.8)
_DEPTH_FACTOR = 0.6


class Points(NamedTuple):
    """Powers, the Trotter steps of each (or 0), and the shots of each, which need not be whole."""

    powers: Ints
    steps: Ints
    shots: Floats


class Decay(NamedTuple):
    """A circuit's loss, split into its readout, its gates at size 0, and each further repeat."""

    readout: float
    start: float
    step: float

    def visibilities(self, sizes: Ints, harmful_share: float) -> Floats:
        """Return the visibility at each size, if that share of the gates' faults lowers it."""
        return np.asarray(np.exp(-harmful_share * (self.start + self.step * sizes) - self.readout))


class Ladder(Form):
    """Circuits of many depths, each of which gives one bit."""

    is_ladder = True
    # The two sizes that are transpiled to see how the errors grow.
    trial_sizes: ClassVar[tuple[int, int]]
    # The share of the stated faults that lowers the visibility. The rest do no harm, or are caught
    # by the check. Each form's value was fitted to simulations.
    harmful_share: ClassVar[float]
    # A fit may also excuse an alias by a lighter level. In simulations, that left about this share
    # of the evidence against the alias.
    sure_share: ClassVar[float] = 0.7
    # The depth is never lowered below this to exclude aliases.
    least_depth: ClassVar[int] = 1

    @classmethod
    def is_allowed_by(cls, choices: Choices) -> bool:
        return choices.ladder is not False and choices.register_option is None

    @abstractmethod
    def points(self, choices: Choices, rng: Rng, conditions: Conditions) -> Points:
        """Draw the powers, and share the budget among them for the least error."""

    @abstractmethod
    def rows(self, points: Points, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        """Cut the points' shots into settings."""

    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        """Draw the settings, with as many shots in the guard as it takes to exclude the aliases.

        If no guard does that, the depth is lowered, unless it is the one that the user asked for.
        Where only the least depth is safe, a modest risk at the first depth is the better plan.
        """
        budget, decay = Budget.of(choices), self.decay(conditions)
        at_first_depth: tuple[Settings, float] | None = None
        while True:
            points = self.points(choices, rng, conditions)
            depth = int(points.powers.max())
            if depth <= self.least_depth and at_first_depth and at_first_depth[1] < _MODEST_RISK:
                return at_first_depth[0]
            for share in _GUARD_SHARES:
                shots = with_stronger_guard(budget, points.powers, points.shots, share)
                settings = self.rows(points._replace(shots=shots), choices, rng, conditions)
                chance = self.alias_chance(settings, decay, conditions)
                if chance <= _TOLERATED_ALIAS_CHANCE:
                    return settings
            is_asked_for = choices.depth is not None and choices.depth == conditions.asked_depth
            if depth <= self.least_depth or is_asked_for:
                return settings
            at_first_depth = at_first_depth or (settings, chance)
            choices = choices.but(depth=max(self.least_depth, int(_DEPTH_FACTOR * depth)))

    def alias_chance(
        self, settings: Settings, decay: Decay | None, conditions: Conditions
    ) -> float:
        """Return the chance that the outcomes of these settings leave an alias open."""
        if settings.power.max() <= (conditions.saved_depth or 0):
            return 0.0
        visibilities = (decay or Decay(0, 0, 0)).visibilities(settings.sizes, self.harmful_share)
        strengths = settings.shots * information_share(conditions.weight * visibilities)
        return alias_chance(
            self.rates(settings), self.sure_share * strengths, self.nuisance(settings)
        )

    def nuisance(self, settings: Settings) -> Nuisance | None:
        """Return the fitted parameter, other than the phase, that shifts the fringes, if any."""
        return None

    @staticmethod
    def shuffled(settings: Settings, rng: Rng) -> Settings:
        """Put the groups of rows in a random order, so that no drift lines up with the depth.

        Rows with equal shots stay together, since they run as one job.
        """
        positions = rng.permutation(settings.replicate.max() + 1)[settings.replicate]
        return settings.take(np.lexsort((positions, -settings.shots)))

    def trial(self, size: int) -> Settings:
        """Return a single setting of one shot, for the circuit of that size."""
        zero, one = np.zeros(1, np.int64), np.ones(1, np.int64)
        return Settings(
            offset=np.zeros(1), mirror=zero, shots=one, replicate=zero, power=size * one
        )

    def decay(self, conditions: Conditions) -> Decay | None:
        """Transpile two circuits, and return how the stated errors grow, if any are stated."""
        short_size, long_size = self.trial_sizes
        short = conditions.losses(self, self.trial(short_size))
        long = conditions.losses(self, self.trial(long_size))
        if short is None or long is None:
            return None
        step = max(0.0, (sum(long) - sum(short)) / (long_size - short_size))
        return Decay(short.readout, max(0.0, short.gates - short_size * step), step)

    def forecast(self, settings: Settings, conditions: Conditions) -> Forecast:
        decay = self.decay(conditions)
        forecast = self.expected(settings, settings.shots.astype(float), decay)
        chance = self.alias_chance(settings, decay, conditions)
        return forecast._replace(alias_chance=chance, is_risky=chance > _TOLERATED_ALIAS_CHANCE)

    def expected(self, points: Settings, shots: Floats, decay: Decay | None) -> Forecast:
        """Predict the error from so many shots at each setting. The shots need not be whole.

        A shot's Fisher information about the phase is (2π·rate)², times the share that its
        visibility keeps.
        """
        visibilities = (decay or Decay(0, 0, 0)).visibilities(points.sizes, self.harmful_share)
        ideal_information = shots * (2 * np.pi * self.rates(points)) ** 2
        statistical, systematic = self.errors(
            points, ideal_information * information_share(visibilities)
        )
        # Power 0 shows no fringe, so it counts only if the ladder has no other power.
        shows_fringe = points.power >= min(1, points.power.max())
        signal = (shots * shows_fringe) @ visibilities**2
        least_signal = min(_LEAST_SIGNAL, _LEAST_SIGNAL_SHARE * shots.sum())
        return Forecast(
            statistical,
            systematic,
            has_signal=decay is None or bool(signal >= least_signal),
            fidelity=None if decay is None else float(decay.visibilities(points.sizes.max(), 1)),
            clear_shots=float(signal),
            systematic_shrinks=bool(self.protocol.step_errors),
            fewest_shots=_FEWEST_SHOTS,
        )

    def rates(self, settings: Settings) -> Floats:
        """Return how many cycles each setting's fringe makes as the phase makes one turn."""
        return settings.power.astype(float)

    def errors(self, points: Settings, information: Floats) -> tuple[float, float]:
        """Return the statistical and the systematic error, from each setting's information."""
        return float((information.sum() + TINY) ** -0.5), 0.0

    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        """Return other depths to try.

        For a precision, the search moves either way by a factor of √2. At given shots the default
        depth is already the best for the noise, unless a limit cut it short, so it can only double.
        """
        if choices.calls:
            return []
        depth = int(settings.power.max())
        has_little_noise = forecast.fidelity is None or forecast.fidelity > _FIDELITY_TO_GROW
        depths = []
        if choices.precision:
            depths.append(int(depth / math.sqrt(2)))
            if has_little_noise:
                depths.append(math.ceil(depth * math.sqrt(2)))
        elif has_little_noise and not self.evolution.has_computed_powers:
            depths.append(2 * depth)
        return [{"depth": each} for each in depths if 1 <= each <= MAX_DEPTH]

    def halved(self, settings: Settings) -> tuple[Form, Settings] | None:
        size = int(settings.sizes.max()) // 2
        return (self, self.trial(size)) if size else None
