"""Choose how often a survey repeats an operation, when its decay is known only roughly.

A *probe* measures an angle as the slope of a phase against the *power* k, the number of repeats.
Noise multiplies the signal by exp(-a·k - (b·k)²), with the exponential rate a and the Gaussian rate
b. A shot's information about the angle is proportional to (k·signal)², which is greatest where

    a·k + 2·(b·k)² = 1.

Most shots go to a *band* of powers, which spans the values that this best power may have. A few go
to the *guard*: lower powers that exclude aliases, which are wrong angles with the same phase in the
band. Every second power is *mirrored*, so that it acts as the power -k. The constant phase from
faulty preparation and readout then cancels between neighbours, and takes no shots to measure.

The ranges of the bands maximise no single figure. They were chosen from the Fisher information on
the calibrations of ibm_kingston and ibm_fez, to keep the error within about 1.2 times the least
possible for every decay from the stated one to three times that.
"""

import math
from typing import NamedTuple, Self

import numpy as np

# The band's ends, as multiples of the best power: for a stated decay, and for a measured one.
_STATED_RANGE = (0.35, 0.8)
_MEASURED_RANGE = (0.7, 0.95)
# A band spans at most this ratio, so that its neighbouring powers stay within a factor of 2.
_MAX_BAND_RATIO = 32
# A band that is cut off by a limit on the power still starts this far below the limit. Distinct
# powers have distinct aliases.
_LOWEST_SHARE_OF_LIMIT = 0.8
# The most by which a guard's power exceeds the one below. The phase at the lower power must predict
# that at the higher to within half a turn, which is 5 standard errors with 50 shots of full signal.
_GUARD_RATIO = 4
# More shots allow a larger ratio, but only up to this, since a constant phase does not shrink.
_MAX_GUARD_RATIO = 6.4
# Each power of the guard gets this share of the shots, but at least those 50 shots, unless the
# guard would then take more than half of all shots.
_GUARD_SHARE = 1 / 32
_MIN_GUARD_SHOTS = 50
_MAX_TOTAL_GUARD_SHARE = 0.5
# A slower decay counts as this one, so that a perfect operation has a finite best power.
_MIN_RATE = 1e-9


class Band(NamedTuple):
    """The lowest and the highest of the powers that get most of a probe's shots."""

    low: float
    high: float

    @classmethod
    def for_stated(cls, rate: float, reach_down_to: float = math.inf) -> Self:
        """Return a band for an exponential decay that may be up to three times faster than `rate`.

        It also reaches down to the power `reach_down_to`, for a decay that no calibration states.
        """
        low, high = (share / max(rate, _MIN_RATE) for share in _STATED_RANGE)
        return cls(min(low, reach_down_to), high)

    @classmethod
    def for_measured(cls, rate: float, gaussian_rate: float) -> Self:
        """Return a narrow band around the best power for a decay that has been measured."""
        best = 2 / max(rate + math.sqrt(rate**2 + 8 * gaussian_rate**2), _MIN_RATE)
        low, high = (share * best for share in _MEASURED_RANGE)
        return cls(low, high)

    def limited_to(self, max_power: int) -> "Band":
        """Return the band within the powers from 1 to `max_power`. It reaches at least to 2."""
        high = min(max(self.high, 2), max_power)
        low = min(self.low, _LOWEST_SHARE_OF_LIMIT * max_power)
        return Band(max(low, high / _MAX_BAND_RATIO, 1), high)

    def guard_size(self, shots: int) -> int:
        """Return how many powers the guard needs to lead from 1 up to this band.

        With more of a probe's `shots`, each power predicts the phase at a higher next one.
        """
        surplus = max(1.0, _GUARD_SHARE * shots / _MIN_GUARD_SHOTS)
        ratio = min(_GUARD_RATIO * math.sqrt(surplus), _MAX_GUARD_RATIO)
        return max(1, math.ceil(math.log(self.low, ratio)))

    def powers(self, guard_size: int, band_size: int) -> list[int]:
        """Return the guard's powers and then the band's, each in a geometric progression."""
        guard = np.geomspace(1, self.low, guard_size, endpoint=False)
        band = np.geomspace(self.low, self.high, band_size)
        return [round(power) for power in np.append(guard, band).tolist()]


def mirrored_powers(count: int) -> tuple[bool, ...]:
    """Return whether each of so many rising powers is mirrored. Every second one is."""
    return tuple(index % 2 == 1 for index in range(count))


def guard_share(guard_size: int, shots: int) -> float:
    """Return the share of a probe's `shots` for each power of its guard. The band gets the rest."""
    return min(max(_GUARD_SHARE, _MIN_GUARD_SHOTS / shots), _MAX_TOTAL_GUARD_SHARE / guard_size)
