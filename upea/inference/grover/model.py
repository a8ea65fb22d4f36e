"""A ladder's data, and the chance of a good outcome with and without noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.inference.optimiser import scaled_inverse
from upea.records.record import Record

# Errors that leave Grover's plane do not mix evenly, so the floor is known only this well.
_FLOOR_SPREAD = 0.1
# Where a is near the floor, a loss of signal looks like a change of a, and only the stated errors
# tell them apart. They are trusted to within their own size, and this much more.
_UNSTATED_LOSS = 0.01
# With none stated, any loss is possible. But up to three powers cannot measure that at power 0, so
# there it is taken for that of a usual readout, with errors of 1% to 5%.
_UNKNOWN_MEANS, _UNKNOWN_SPREAD, _READOUT_SPREAD = (0.02, 0.3), 10.0, 0.04


@dataclass(frozen=True)
class Rungs:
    """The shots and the good outcomes at each Grover power.

    `floor` is the share of good outcomes in pure noise, or None if that is a itself. `stated` is
    the signal that the backend's error rates would cost, in readout and in the deepest gates.
    """

    powers: Ints
    shots: Floats
    good: Floats
    floor: float | None
    stated: tuple[float, float] | None = None

    @classmethod
    def of(cls, record: Record, *, verified: bool = False) -> Self:
        """Return a record's measured shots, or only those that passed its check."""
        assert record.protocol.readout is not None
        counts = record.counts
        wanted = counts.passed >= verified
        powers = record.settings.power[counts.setting[wanted]]
        powers, index = np.unique(powers, return_inverse=True)
        shots = np.bincount(index, counts.count[wanted]).astype(float)
        good = np.bincount(index, (counts.count * counts.outcome)[wanted]).astype(float)
        losses = record.stated_losses
        # A misread shot counts against the signal, so it costs twice.
        stated = losses and (2 * losses[0], losses[1])
        return cls(powers, shots, good, record.protocol.readout.floor, stated)

    @cached_property
    def rates(self) -> Floats:
        """How often each circuit turns by θ: 2k + 1."""
        return np.asarray(2.0 * self.powers + 1)

    @cached_property
    def sigma(self) -> float:
        """The least error of θ without noise, which is the same at every θ."""
        return float(1 / np.sqrt(4 * self.shots @ self.rates**2))

    @property
    def likely_losses(self) -> tuple[float, float]:
        """The loss, and the decay at full depth, to expect beforehand."""
        return self.stated or _UNKNOWN_MEANS

    @property
    def noise_spreads(self) -> Floats:
        """How well those two and the floor are known beforehand."""
        unknown = _UNKNOWN_SPREAD if len(self.powers) > 3 else _READOUT_SPREAD, _UNKNOWN_SPREAD
        losses = np.add(self.stated, _UNSTATED_LOSS) if self.stated else unknown
        return np.append(losses, _FLOOR_SPREAD)

    def floors(self, angles: Floats) -> Floats:
        """Return the share of good outcomes that pure noise should give, for each θ."""
        return np.sin(angles) ** 2 if self.floor is None else np.full(len(angles), self.floor)

    def errors(self, angles: Floats, visibilities: Floats) -> Floats:
        """Return the least error of each θ, when the noise is fitted with it."""
        turned, floors = np.outer(angles, self.rates), self.floors(angles)[:, None]
        signal = visibilities * (np.sin(turned) ** 2 - floors)
        of_angle = visibilities * self.rates * np.sin(2 * turned)
        of_noise = signal, signal * self.rates / self.rates.max(), 1 - visibilities
        slopes = np.stack(np.broadcast_arrays(of_angle, *of_noise), axis=1)
        weights = self.shots / np.maximum((floors + signal) * (1 - floors - signal), 1e-9)
        information = (slopes * weights[:, None]) @ slopes.transpose(0, 2, 1)
        information += np.diag([1.0, *self.noise_spreads**-2])
        return np.asarray(np.sqrt(np.linalg.inv(information)[:, 0, 0]))

    def log_likelihood(self, chances: Floats) -> Floats:
        """Return the log-likelihood of chances, whose last axis is the power."""
        terms = self.good * np.log(chances + 1e-300)
        terms += (self.shots - self.good) * np.log(np.maximum(1 - chances, 1e-300))
        return np.asarray(terms.sum(axis=-1))


@dataclass(frozen=True)
class LadderModel:
    """The chance f + exp(-loss - decay·(2k + 1))·(sin²((2k + 1)θ) - f), for a `floor` f."""

    rungs: Rungs
    angle: float
    loss: float = 0.0
    decay: float = 0.0
    floor: float = 0.0
    is_ideal: bool = True

    def visibilities(self, powers: ArrayLike) -> Floats:
        """Return the share of the signal that is left at each power."""
        return np.asarray(np.exp(-self.loss - self.decay * (2.0 * np.asarray(powers) + 1)))

    def chances(self, powers: ArrayLike) -> Floats:
        """Return the chance of a good outcome at each power."""
        ideal = np.sin((2.0 * np.asarray(powers) + 1) * self.angle) ** 2
        return np.asarray(self.floor + self.visibilities(powers) * (ideal - self.floor))

    def with_step_error(self, spread: float) -> tuple[float, float]:
        """Return θ and its error, if each step may turn by an unknown further angle of that size.

        The deep powers then tell only θ plus half that angle, and the shallow ones tell θ.
        """
        rungs, chances = self.rungs, self.chances(self.rungs.powers)
        kept, signal = self.visibilities(rungs.powers), chances - self.floor
        turning = kept * np.sin(2 * rungs.rates * self.angle)
        depths = rungs.rates / rungs.rates.max()
        of_noise = -signal, -signal * depths, 1 - kept
        slopes = np.array([turning * rungs.rates, turning * rungs.powers, *of_noise])
        weights = 1 / np.maximum(chances * (1 - chances), 1e-9)
        precisions = np.array([1.0, spread, *rungs.noise_spreads]) ** -2
        inverse = scaled_inverse((slopes * weights * rungs.shots) @ slopes.T + np.diag(precisions))
        # The noise terms are at their best already.
        gradient = slopes[:2] * weights @ (rungs.good - rungs.shots * chances)
        return float(self.angle + inverse[0, :2] @ gradient), float(np.sqrt(inverse[0, 0]))
