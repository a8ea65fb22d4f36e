"""What is known of the noise before Hadamard tests are fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats
from upea.inference.goodness import STALENESS
from upea.inference.hadamard.data import Tests
from upea.records.record import Record

# A channel's row: its gains on g(k), on i·g(k) and on g(k/2)², its lopsidedness, its decay, and
# how far that bends away from an exponential.
GAIN, TWIST, SQUARED, LOPSIDED, DECAY, BEND = range(6)

# Noise of unknown size may leave anything from all of the signal to none.
_UNKNOWN_DECAY = 30.0
# Stated errors are trusted to within their own size, and this much more.
_UNSTATED = 0.03
# Twirled coherent errors make the decay a little Gaussian. Only many copies' shots show that, and
# two close levels would then be taken to explain it.
_BEND = 0.2
# With no twirl, a fault that flips the phase costs the signal twice.
_ANGLE_DECAY = 1.4
# A fault leaves the system on other levels for a while, which turns the fringe a little. The check
# removes most such shots. In data from elsewhere, preparing and measuring may turn it too.
_TWIST_UNCHECKED, _TWIST_CHECKED, _TWIST_UNKNOWN = 0.3, 0.03, 0.02
# How much of a level's weight the coarsest Trotter step may move to others.
_RESHARING = 0.03


@dataclass(frozen=True, eq=False)
class Priors:
    """What is known before the fit: each channel's likely values, and their spreads.

    A spread of 0 fixes the value.
    """

    tests: Tests
    means: Floats
    spreads: Floats
    # The least that an eigenstate's fitted weight may plausibly be, beside the likely gain.
    least_weight: float = 1.0
    has_one_level: bool = False

    @classmethod
    def of(cls, record: Record, tests: Tests) -> Priors:
        """Take the backend's stated errors as a guide to the noise."""
        means, spreads = np.zeros((2, 2, 6))
        readout, decay = record.stated_losses or (0.0, 0.0)
        is_stated, kept = record.stated_losses is not None, math.exp(-2 * readout)
        main = SQUARED if tests.reversal and tests.is_split else GAIN
        means[0, main] = 1
        is_angle = record.protocol.form == "angle"
        if record.noiseless:
            return cls(tests, means, spreads, has_one_level=is_angle)
        # Where powers are angles of one circuit, all of them meet the same noise.
        grows = not is_stated or len(np.unique(record.settings.circuit)) > len(record.runs)
        means[0, main] = max(kept * (1 if grows else math.exp(-decay)), 0.2)
        means[:, DECAY] = 0.7 * decay * grows
        spreads[:, DECAY] = (decay * grows + _UNSTATED) if is_stated else _UNKNOWN_DECAY
        spreads[0, LOPSIDED], spreads[:, BEND] = 0.1, _BEND * decay * tests.is_merged
        spreads[0, GAIN] = 1 - kept + _UNSTATED
        spreads[0, main] = 1 - means[0, main] + (_UNSTATED + decay / 4 if is_stated else 0.5)
        a_step = decay / max(1, record.settings.steps.max() or record.settings.power.max())
        is_checked = tests.is_split or not record.protocol.has_ancilla
        twist = (_TWIST_CHECKED if is_checked else _TWIST_UNCHECKED) * min(a_step, 0.5)
        spreads[0, TWIST] = twist if is_stated else _TWIST_UNKNOWN
        # Many copies' shallow powers would take levels too faint to fit for a twist of them all.
        spreads[0, TWIST] *= not (is_checked and tests.is_merged)
        if is_angle:
            # A faulty preparation or readout turns the fringe at every power alike. And with no
            # echo, slow noise makes the decay Gaussian, and far quicker than the device states.
            spreads[0, [TWIST, LOPSIDED, DECAY, BEND]] = (
                1.0,
                0.3,
                _UNKNOWN_DECAY,
                _UNKNOWN_DECAY / 3,
            )
            means[0, DECAY] = _ANGLE_DECAY * decay
        if tests.is_split:
            means[1, [GAIN, SQUARED]] = means[0, main] * tests.reversal * np.array([1, -1])
            # Under a reversal the two channels add up to g(k), which fixes this one's gain on it.
            spreads[1, :DECAY] = 0.1 if tests.reversal else 0.3, 0.3, 0.3 * tests.reversal, 0.1
        else:
            spreads[1] = 0
        # What is lost at power 0: in readout, and in the gates that every circuit has.
        fixed = 2 * readout + decay * (0.3 if grows else 1)
        least = math.exp(-(STALENESS - 1) * fixed) - _UNSTATED if is_stated else 0.0
        return cls(tests, means, spreads, least, is_angle)

    @property
    def is_ideal(self) -> bool:
        return not self.spreads.any()

    @cached_property
    def least(self) -> Floats:
        """The smallest chance that each row's outcomes are given. Failed shots follow less well."""
        if self.is_ideal:
            return np.full(len(self.tests.point), min(1e-3, 0.05 / (self.tests.shots.sum() or 1)))
        return np.where(self.tests.channel, 0.06, 0.004)

    def for_levels(self, levels: int) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Return every parameter's mean and precision, and which are free."""
        drifts = self.tests.drifts
        spreads = np.tile([np.inf, np.inf, _RESHARING * drifts.any(), *drifts], levels)
        spreads = np.append(spreads, self.spreads)
        free = spreads > 0
        return np.append(np.zeros(6 * levels), self.means), free / (spreads + ~free) ** 2, free
