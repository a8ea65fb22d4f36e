"""The parameters of the model of Hadamard tests, and their Gaussian priors.

A *level* is an eigenphase φ of U, with its weight w in the prepared state. The ideal signal at the
power k is g(k) = Σ w·exp(2πikφ). In a test with the offset θ, the contrast P(0) - P(1) is modelled
as a constant plus

    exp(-decay·L - curvature·L·(L - 1)) · Re(exp(2πiθ)·((gain + i·quadrature)·g(k) + q·g(k/2)²)),

where L is the circuit's length, scaled to at most 1, and q is a further gain. `model.py` has the
details. Each of two *channels* has its own noise parameters: channel 0 holds the shots that passed
the check on the system (or all shots, if the data is not *split*), and channel 1 those that failed.

A *loss* is minus the logarithm of the probability of no error. A backend *states* a readout loss
and a gate loss through its calibration data. Data imported from other tools states none.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats
from upea.inference.goodness import MAX_ERROR_RATE_FACTOR
from upea.inference.hadamard.data import Tests
from upea.records.record import Record

# The columns of a level's parameters. The phase is in turns, at a Trotter step size of 0.
PHASE = 0
WEIGHT = 1
# The change of the weight with the squared size of the Trotter step.
WEIGHT_SLOPE = 2
# What the largest Trotter step s adds to the phase, through the terms in s², s⁴ and s⁶.
STEP_SHIFTS = slice(3, 6)
LEVEL_COLUMNS = 6

# The columns of a channel's parameters. The first three are its gains on g(k), i·g(k) and g(k/2)².
GAIN = 0
# A small quadrature gain is a constant phase error, of about quadrature/gain radians.
QUADRATURE = 1
SQUARED_GAIN = 2
# The constant in the contrast, from a readout that favours one outcome.
ASYMMETRY = 3
# Minus the logarithm of the share of the signal that is left in the longest circuit.
DECAY = 4
# How far the decay departs from an exponential. A positive value makes it more like a Gaussian.
DECAY_CURVATURE = 5
CHANNEL_COLUMNS = 6

# The numbers below are empirical choices. A *spread* is a prior's standard deviation. A wider prior
# costs precision, and a narrower one biases the fit on a device that differs from its calibration.

# The spread of a decay of unknown size, which may leave anything from all of the signal to none.
_UNKNOWN_DECAY_SPREAD = 30.0
# The spread that a gain gets in addition, if no losses are stated.
_UNKNOWN_GAIN_SPREAD = 0.5
# Stated losses are trusted to within their own size, plus this much.
_UNSTATED_LOSS = 0.03
# The least mean that the prior of the main gain may have.
_MIN_EXPECTED_GAIN = 0.2
# The share of the gate loss that reduces the signal. Other faults are harmless, or fail the check.
_HARMFUL_SHARE = 0.7
# The same for an angle. It is not twirled, and a fault that flips the phase costs the signal twice.
_ANGLE_HARMFUL_SHARE = 1.4
# The share of the gate loss that may lie in gates which every circuit has, whatever its power:
# as it widens the prior of the gain, and as it lowers the least plausible weight.
_FIXED_SHARE_FOR_GAIN = 0.25
_FIXED_SHARE_FOR_WEIGHT = 0.3
# The spread of the decay's curvature, over the gate loss. Twirled coherent errors make the decay
# slightly Gaussian. Only the shots of many merged copies show that, and a fit with no curvature
# would explain it by two close levels.
_CURVATURE_PER_LOSS = 0.2
_ASYMMETRY_SPREAD = 0.1
# A fault leaves the system in other eigenstates for a while, which shifts the signal's phase a
# little. These are the spreads of the quadrature gain, over the loss in one step, without and with
# the check, which removes most such shots.
_QUADRATURE_UNCHECKED = 0.3
_QUADRATURE_CHECKED = 0.03
# A step's loss counts up to this size for that purpose.
_MAX_STEP_LOSS = 0.5
# The spread of the quadrature gain in imported data, where preparation and readout may cause one.
_QUADRATURE_UNSTATED = 0.02
# For an angle, the constant phase is practically free, and the readout may be far from symmetric.
_ANGLE_QUADRATURE_SPREAD = 1.0
_ANGLE_ASYMMETRY_SPREAD = 0.3
_ANGLE_CURVATURE_SPREAD = _UNKNOWN_DECAY_SPREAD / 3
# The spread of the gains of the failed shots, and of their gain on g(k) where theory gives it.
_FAILED_GAIN_SPREAD = 0.3
_FAILED_KNOWN_GAIN_SPREAD = 0.1
# The spread of the weight that the largest Trotter step may move from one level to others.
_WEIGHT_SLOPE_SPREAD = 0.03

# Floors on an outcome's probability, also empirical. Under noise the floor is higher for the failed
# shots, which follow the model less well.
_PASSED_FLOOR = 0.004
_FAILED_FLOOR = 0.06
# With no noise, the floor is the probability that would give this many shots in the whole run,
_IDEAL_FLOOR_SHOTS = 0.05
# but no more than this.
_MAX_IDEAL_FLOOR = 1e-3


class ParameterPriors(NamedTuple):
    """The priors of a flat vector of parameters: each level's in turn, then each channel's."""

    means: Floats
    # Inverse variances. They are 0 for a parameter with a flat prior, and for a fixed one.
    precisions: Floats
    # Whether the fit may change the parameter.
    free: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Priors:
    """The tests to fit, and what is known about their noise before the fit."""

    tests: Tests
    # The mean and the standard deviation of each noise parameter, of shape (2, CHANNEL_COLUMNS).
    # A spread of 0 fixes the parameter at its mean.
    means: Floats
    spreads: Floats
    # Noise that is worse than stated lowers the fitted weights. This is the smallest total weight
    # that such noise can plausibly explain.
    least_weight: float = 1.0
    # Whether the data is known to hold exactly one level, as that of a gate's angle does.
    has_one_level: bool = False

    @classmethod
    def of(cls, record: Record, tests: Tests) -> Self:
        """Return priors that are centred on the noise that the backend states."""
        means, spreads = np.zeros((2, 2, CHANNEL_COLUMNS))
        # If the ancilla reverses time, the shots that pass follow g(k/2)² and not g(k).
        main_gain = SQUARED_GAIN if tests.reversal and tests.is_split else GAIN
        is_angle = record.protocol.form == "angle"
        if record.noiseless:
            means[0, main_gain] = 1
            return cls(tests, means, spreads, has_one_level=is_angle)

        is_stated = record.stated_losses is not None
        readout_loss, gate_loss = record.stated_losses or (0.0, 0.0)
        # A readout error flips the outcome, so it costs the contrast twice.
        readout_gain = math.exp(-2 * readout_loss)
        # If each run has one circuit, whose angles set the power, all powers meet the same noise.
        noise_grows = not is_stated or len(np.unique(record.settings.circuit)) > len(record.runs)
        growing_loss = gate_loss if noise_grows else 0.0

        expected_gain = readout_gain if noise_grows else readout_gain * math.exp(-gate_loss)
        expected_gain = max(expected_gain, _MIN_EXPECTED_GAIN)
        means[0, main_gain] = expected_gain
        means[:, DECAY] = _HARMFUL_SHARE * growing_loss

        if is_stated:
            spreads[:, DECAY] = growing_loss + _UNSTATED_LOSS
            gain_margin = _UNSTATED_LOSS + _FIXED_SHARE_FOR_GAIN * gate_loss
        else:
            spreads[:, DECAY] = _UNKNOWN_DECAY_SPREAD
            gain_margin = _UNKNOWN_GAIN_SPREAD
        # The first of these two stands only if the main gain is that on g(k/2)².
        spreads[0, GAIN] = 1 - readout_gain + _UNSTATED_LOSS
        spreads[0, main_gain] = 1 - expected_gain + gain_margin
        spreads[0, QUADRATURE] = _quadrature_spread(record, tests)
        spreads[0, ASYMMETRY] = _ASYMMETRY_SPREAD
        if tests.is_merged:
            spreads[:, DECAY_CURVATURE] = _CURVATURE_PER_LOSS * gate_loss

        if is_angle:
            # Faulty preparation or readout adds the same phase at every power. And with no spin
            # echo, slow noise makes the decay Gaussian, and far quicker than the device states.
            spreads[0, QUADRATURE] = _ANGLE_QUADRATURE_SPREAD
            spreads[0, ASYMMETRY] = _ANGLE_ASYMMETRY_SPREAD
            spreads[0, DECAY] = _UNKNOWN_DECAY_SPREAD
            spreads[0, DECAY_CURVATURE] = _ANGLE_CURVATURE_SPREAD
            means[0, DECAY] = _ANGLE_HARMFUL_SHARE * gate_loss

        if tests.is_split:
            spreads[1, [GAIN, QUADRATURE]] = _FAILED_GAIN_SPREAD
            spreads[1, ASYMMETRY] = _ASYMMETRY_SPREAD
            if tests.reversal:
                # The two channels add up to g(k), so the failed shots follow g(k) - g(k/2)².
                means[1, GAIN] = expected_gain
                means[1, SQUARED_GAIN] = -expected_gain
                spreads[1, GAIN] = _FAILED_KNOWN_GAIN_SPREAD
                spreads[1, SQUARED_GAIN] = _FAILED_GAIN_SPREAD
        else:
            spreads[1] = 0

        least_weight = _least_weight(readout_loss, gate_loss, noise_grows) if is_stated else 0.0
        return cls(tests, means, spreads, least_weight=least_weight, has_one_level=is_angle)

    @property
    def is_ideal(self) -> bool:
        """Whether the model has no noise, so that every channel parameter is fixed."""
        return not self.spreads.any()

    @cached_property
    def probability_floors(self) -> Floats:
        """For each row of the tests, the probability below which the model is not trusted.

        The log-likelihood is linear below it, so that one unexpected outcome cannot dominate a fit.
        """
        if self.is_ideal:
            floor = min(_MAX_IDEAL_FLOOR, _IDEAL_FLOOR_SHOTS / (self.tests.shots.sum() or 1))
            return np.full(len(self.tests.point), floor)
        return np.where(self.tests.channel, _FAILED_FLOOR, _PASSED_FLOOR)

    def for_levels(self, level_count: int) -> ParameterPriors:
        """Return the priors of all parameters of a model with that many levels.

        Phases and weights have flat priors. The Trotter terms are free only when extrapolating.
        """
        weight_slope_spread = _WEIGHT_SLOPE_SPREAD if self.tests.extrapolates else 0.0
        level_spreads = [np.inf, np.inf, weight_slope_spread, *self.tests.step_errors]
        spreads = np.append(np.tile(level_spreads, level_count), self.spreads)
        free = spreads > 0
        return ParameterPriors(
            means=np.append(np.zeros(LEVEL_COLUMNS * level_count), self.means),
            precisions=free / np.where(free, spreads, 1) ** 2,
            free=free,
        )


def _quadrature_spread(record: Record, tests: Tests) -> float:
    """Return the prior standard deviation of channel 0's constant phase error."""
    if tests.two_sided:  # the signal is real, so a phase error only lowers it
        return 0.0
    is_checked = tests.is_split or not record.protocol.has_ancilla
    if is_checked and tests.is_merged:
        # With so many shots at the low powers, the fit would mistake levels that are too faint to
        # fit for a phase error. So the phase error is fixed at 0.
        return 0.0
    if record.stated_losses is None:
        return _QUADRATURE_UNSTATED
    _, gate_loss = record.stated_losses
    most_steps = max(1, record.settings.steps.max() or record.settings.power.max())
    spread_per_loss = _QUADRATURE_CHECKED if is_checked else _QUADRATURE_UNCHECKED
    return float(spread_per_loss * min(gate_loss / most_steps, _MAX_STEP_LOSS))


def _least_weight(readout_loss: float, gate_loss: float, noise_grows: bool) -> float:
    """Return the weight that an eigenstate would seem to have on a badly calibrated device.

    The loss at power 0, in readout and in the gates that every circuit has, scales the whole signal
    just as a weight does. The gain accounts for the stated loss. If the true loss is
    MAX_ERROR_RATE_FACTOR times as large, the rest lowers the fitted weight by the factor
    exp(-(MAX_ERROR_RATE_FACTOR - 1)·loss).
    """
    fixed_gate_loss = gate_loss * _FIXED_SHARE_FOR_WEIGHT if noise_grows else gate_loss
    fixed_loss = 2 * readout_loss + fixed_gate_loss
    return math.exp(-(MAX_ERROR_RATE_FACTOR - 1) * fixed_loss) - _UNSTATED_LOSS
