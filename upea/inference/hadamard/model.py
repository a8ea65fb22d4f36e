"""The probability of each outcome of a Hadamard test, for several eigenphases, under noise.

A *level* is an eigenphase φ of U, in turns, with its weight w in the prepared state. With the ideal
signal g(k) = Σ w·exp(2πikφ), a test at the power k and the offset θ has the *contrast*

    P(0) - P(1) = Re(exp(2πiθ)·g(k)).

A check on the system can divide the shots into two *channels*: 0 for those that pass, and 1 for
those that fail. If the ancilla chooses the direction of time, the shots that pass follow g(k/2)²,
and the others follow g(k) - g(k/2)². Faults also leak signal between the channels. So in general

    contrast = asymmetry + Re(carrier·((gain + i·sign·quadrature)·g(k) + squared_gain·g(k/2)²)),
    carrier = exp(2πi·sign·θ)·exp(-decay·L - curvature·L·(L - 1)) / share,

with one set of noise parameters for each channel. L is the circuit's length, scaled to at most 1,
`share` is the share of the shots that the channel gets, and `sign` is -1 for a circuit that rotates
backwards. When extrapolating in the Trotter step, each phase is a cubic and each weight is linear
in the *coarseness*, which is the squared step size, scaled to at most 1.

The signal of an energy gap between the states a and b is a product, conj(g_a)·g_b. If each state is
heaviest at its lowest energy, the levels on one side of the heaviest level come from a, and those
on the other side from b. Each such pair (i, j) then has a cross term, called an *echo*, with the
phase φ_i + φ_j - φ_0 and the weight w_i·w_j/w_0.

Arrays are indexed by *point*, a distinct power and number of Trotter steps, or by *row*, the shots
of one point and offset in one channel. `tests.point` gives each row's point.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Complexes, Floats
from upea.inference.circle import circular_distance
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.priors import (
    ASYMMETRY,
    CHANNEL_COLUMNS,
    DECAY,
    DECAY_CURVATURE,
    GAIN,
    LEVEL_COLUMNS,
    PHASE,
    QUADRATURE,
    SQUARED_GAIN,
    STEP_SHIFTS,
    WEIGHT,
    WEIGHT_SLOPE,
    Priors,
)


class Terms(NamedTuple):
    """The predicted contrasts, and the intermediate values that their derivatives need."""

    # P(0) - P(1), by row.
    contrasts: Floats
    # g(k), by row.
    ideal_signal: Complexes
    # By row: a small change of g(k) and g(k/2) changes the contrast by
    # Re(full_factors·Δg(k) + half_factors·Δg(k/2)).
    full_factors: Complexes
    half_factors: Complexes
    # The derivatives of g(k) and g(k/2) in each level's weight, of shape (levels, points).
    # Without echoes they are exp(2πikφ) and exp(πikφ).
    waves: Complexes
    half_waves: Complexes


@dataclass(frozen=True, eq=False)
class Signal:
    """One set of values for the model's parameters, and what it predicts for the tests."""

    priors: Priors
    # Of shape (levels, LEVEL_COLUMNS). After a fit, the heaviest level comes first.
    levels: Floats
    # Of shape (2, CHANNEL_COLUMNS).
    channels: Floats
    # Whether g(k) includes the cross terms of an energy gap.
    has_echoes: bool = False

    @classmethod
    def empty(cls, priors: Priors) -> Self:
        """Return the model with no level, and with the noise at its prior means."""
        return cls(priors, np.zeros((0, LEVEL_COLUMNS)), priors.means)

    @property
    def tests(self) -> Tests:
        return self.priors.tests

    @cached_property
    def log_posterior(self) -> float:
        """The log-likelihood plus the logarithm of the Gaussian priors, up to a constant."""
        means, precisions, _ = self.priors.for_levels(len(self.levels))
        data_term = log_likelihood(self.tests, self.terms.contrasts, self.priors.probability_floors)
        return float(data_term - (self.parameters - means) ** 2 @ precisions / 2)

    @property
    def phases(self) -> Floats:
        return self.levels[:, PHASE]

    @property
    def weights(self) -> Floats:
        return self.levels[:, WEIGHT]

    @property
    def parameters(self) -> Floats:
        """All parameters in one flat vector: each level's in turn, then each channel's."""
        return np.concatenate([self.levels.ravel(), self.channels.ravel()])

    def with_parameters(self, values: Floats) -> Self:
        """Return the model with a new flat vector of `parameters`."""
        levels = values[: self.levels.size].reshape(-1, LEVEL_COLUMNS)
        channels = values[self.levels.size :].reshape(2, CHANNEL_COLUMNS)
        return replace(self, levels=levels, channels=channels)

    def with_level(self, phase: float, weight: float, step_shift: float = 0.0) -> Self:
        """Return the model with one more level, whose leading Trotter error is `step_shift`."""
        level = np.zeros(LEVEL_COLUMNS)
        level[PHASE] = phase
        level[WEIGHT] = weight
        level[STEP_SHIFTS.start] = step_shift
        return replace(self, levels=np.vstack([self.levels, level]))

    def without(self, level: int) -> Self:
        """Return the model without the level of that index. The other parameters stay the same."""
        return replace(self, levels=np.delete(self.levels, level, axis=0))

    @cached_property
    def visibilities(self) -> Floats:
        """The share of the ideal signal that noise leaves in channel 0, at each point."""
        gain = self.channels[0, GAIN] + self.channels[0, SQUARED_GAIN]
        return np.asarray(gain * self._decay_factors[0])

    @cached_property
    def typical_power(self) -> float:
        """The mean power, weighted by each point's information about the phase.

        That information is proportional to shots·(visibility·power)². Two levels can be resolved
        if their phases differ by about the inverse of this power.
        """
        tests = self.tests
        shots = np.bincount(tests.point, tests.shots)
        information = shots * (self.visibilities * tests.powers) ** 2
        return float(np.average(tests.powers, weights=information + 1e-300))

    @cached_property
    def carriers(self) -> Complexes:
        """Each row's factor on the signal: the offset's rotation and the decay, over the share."""
        tests = self.tests
        sizes = self._decay_factors[tests.channel, tests.point] / tests.channel_shares
        return np.asarray(tests.offset_factors * sizes)

    @cached_property
    def terms(self) -> Terms:
        """Evaluate the formula for the contrast that opens this module."""
        tests = self.tests
        noise = self.channels[tests.channel]
        phases = self.phases[:, None] + self.levels[:, STEP_SHIFTS] @ self._coarseness_powers
        half_waves = np.exp(1j * np.pi * tests.powers * phases)
        waves = half_waves**2
        half_signal = (self._point_weights * half_waves).sum(axis=0)[tests.point]
        signal_by_point, echo_factors = self._sum_of_levels(self._point_weights * waves)
        ideal_signal = signal_by_point[tests.point]

        full_factors = self.carriers * (noise[:, GAIN] + 1j * noise[:, QUADRATURE] * tests.signs)
        # This is the derivative of a square, so half of it times g(k/2) is the term itself.
        half_factors = self.carriers * half_signal * (2 * noise[:, SQUARED_GAIN])
        oscillation = (full_factors * ideal_signal + half_factors * half_signal / 2).real
        return Terms(
            contrasts=noise[:, ASYMMETRY] + oscillation,
            ideal_signal=ideal_signal,
            full_factors=full_factors,
            half_factors=half_factors,
            waves=waves * echo_factors,
            half_waves=half_waves,
        )

    def slopes(self, wanted: NDArray[np.bool_]) -> Floats:
        """Return the derivatives of the contrasts, of shape (wanted parameters, rows).

        `wanted` is a mask over the flat vector of `parameters`.
        """
        of_levels = wanted[: self.levels.size].reshape(-1, LEVEL_COLUMNS)
        of_channels = wanted[self.levels.size :].reshape(2, CHANNEL_COLUMNS)
        if not of_channels.any():
            return self._level_slopes(of_levels)
        return np.vstack([self._level_slopes(of_levels), self._channel_slopes(of_channels)])

    def _level_slopes(self, wanted: NDArray[np.bool_]) -> Floats:
        """Return the contrasts' derivatives in the entries of `levels` that `wanted` marks."""
        tests, terms = self.tests, self.terms
        # The derivative of a level's term w·exp(2πikφ) is one of these factors times exp(2πikφ).
        phase_factors = 2j * np.pi * tests.powers * self._point_weights
        all_factors = np.zeros((len(self.levels), LEVEL_COLUMNS, len(tests.powers)), complex)
        all_factors[:, PHASE] = phase_factors
        all_factors[:, WEIGHT] = 1
        all_factors[:, WEIGHT_SLOPE] = tests.centred_coarseness
        all_factors[:, STEP_SHIFTS] = phase_factors[:, None] * self._coarseness_powers

        level, column = np.nonzero(wanted)
        factors = all_factors[level, column]
        slopes = (terms.full_factors * (factors * terms.waves[level])[:, tests.point]).real
        if self.channels[:, SQUARED_GAIN].any():
            # At half the power, a change of phase has half the effect.
            factors[(column != WEIGHT) & (column != WEIGHT_SLOPE)] /= 2
            half_slopes = (factors * terms.half_waves[level])[:, tests.point]
            slopes += (terms.half_factors * half_slopes).real
        return np.asarray(slopes)

    def _channel_slopes(self, wanted: NDArray[np.bool_]) -> Floats:
        """Return the contrasts' derivatives in the entries of `channels` that `wanted` marks."""
        tests, terms = self.tests, self.terms
        half_signal = (self._point_weights * terms.half_waves).sum(axis=0)[tests.point]
        oscillation = terms.contrasts - self.channels[tests.channel, ASYMMETRY]
        carried_signal = terms.ideal_signal * self.carriers

        slopes = np.empty((CHANNEL_COLUMNS, len(tests.point)))
        slopes[GAIN] = carried_signal.real
        slopes[QUADRATURE] = -carried_signal.imag * tests.signs
        slopes[SQUARED_GAIN] = (self.carriers * half_signal**2).real
        slopes[ASYMMETRY] = 1
        slopes[[DECAY, DECAY_CURVATURE]] = -self._decay_shapes[:, tests.point] * oscillation

        # A channel's parameter affects only the rows of that channel.
        channel, column = np.nonzero(wanted)
        return np.asarray(slopes[column] * (tests.channel == channel[:, None]))

    def _sum_of_levels(self, parts: Complexes) -> tuple[Complexes, Complexes | float]:
        """Return g(k) at each point, and its derivative in each of the `parts`.

        `parts` holds each level's term w·exp(2πikφ), of shape (levels, points). Without echoes,
        g(k) is their sum. With echoes it is p·(1 + below)·(1 + above), where p is the first level's
        term, and `below` and `above` are the sums of the terms of lower and higher phase, over p.
        """
        if not self.has_echoes or len(parts) < 3:
            return parts.sum(axis=0), 1.0
        is_below = circular_distance(self.phases[1:], self.phases[0]) < 0
        below = parts[1:][is_below].sum(axis=0) / parts[0]
        above = parts[1:][~is_below].sum(axis=0) / parts[0]
        opposite_side = np.where(is_below[:, None], above, below)
        derivatives = np.vstack([1 - below * above, 1 + opposite_side])
        return parts[0] * (1 + below) * (1 + above), derivatives

    @cached_property
    def _coarseness_powers(self) -> Floats:
        """The coarseness, its square and its cube, of shape (3, points)."""
        return np.asarray(self.tests.coarseness ** np.arange(1, 4)[:, None])

    @cached_property
    def _point_weights(self) -> Floats:
        """Each level's weight at each point's Trotter step size, of shape (levels, points)."""
        changes = self.levels[:, [WEIGHT_SLOPE]] * self.tests.centred_coarseness
        return np.asarray(self.levels[:, [WEIGHT]] + changes)

    @cached_property
    def _decay_shapes(self) -> Floats:
        """L and L·(L - 1), which the decay and its curvature multiply, of shape (2, points)."""
        return np.array([self.tests.lengths, self.tests.lengths * (self.tests.lengths - 1)])

    @cached_property
    def _decay_factors(self) -> Floats:
        """The share of the signal that the decay leaves, of shape (channels, points)."""
        return np.asarray(np.exp(-self.channels[:, [DECAY, DECAY_CURVATURE]] @ self._decay_shapes))


def log_likelihood(tests: Tests, contrasts: Floats, floors: Floats) -> Floats:
    """Return the binomial log-likelihood of the counts, minus that of a fair coin.

    That is Σ zeros·log(1 + contrast) + ones·log(1 - contrast), over the last axis of `contrasts`.
    Where an outcome's probability is below its row's entry in `floors`, the logarithm is continued
    by its tangent. So the result stays finite, and keeps a slope, even for a contrast beyond ±1.
    """

    def softened_log(twice_probability: Floats) -> Floats:
        clipped = twice_probability.clip(2 * floors, 2)
        shortfall = np.minimum(twice_probability - clipped, 0)
        return np.asarray(np.log(clipped) + shortfall / (2 * floors))

    of_zeros = softened_log(1 + contrasts)
    of_ones = softened_log(1 - contrasts)
    return np.asarray(of_zeros @ tests.zeros + of_ones @ tests.ones)
