"""The chance of each outcome, for several levels, under noise.

With g(k) = Σ w·exp(2πikφ), a test's contrast P(0) - P(1) is Re(exp(2πiθ)·g(k)). If the ancilla
chooses the direction of time, the shots that pass the check follow g(k/2)², and the others the
rest. So each channel mixes the two, with gains that also hold what faults leak between channels.

A gap's signal is a product, conj(g_a)·g_b. If each state is heaviest at its lowest level, the
levels below the leading one come from a and those above from b, and each such pair has an echo.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Complexes, Floats
from upea.inference.circle import circular_distance
from upea.inference.hadamard.data import BEND, DECAY, GAIN, LOPSIDED, SQUARED, TWIST, Priors, Tests

# A level's row: its phase and weight, then what the coarsest Trotter step adds to each.
PHASE, WEIGHT, RESHARED, DRIFTS = 0, 1, 2, slice(3, 6)


class Terms(NamedTuple):
    """Each row's factors on g(k) and on a change of g(k/2), each level's two waves, and g(k)."""

    direct: Complexes
    halved: Complexes
    waves: Complexes
    half_waves: Complexes
    contrasts: Floats
    whole: Complexes


@dataclass(frozen=True, eq=False)
class Signal:
    """A row for each level, and one for each of the two channels."""

    priors: Priors
    levels: Floats
    channels: Floats
    has_echoes: bool = False

    @classmethod
    def empty(cls, priors: Priors) -> Self:
        """Return the model with no level, and the likeliest noise."""
        return cls(priors, np.zeros((0, 6)), priors.means)

    @property
    def tests(self) -> Tests:
        return self.priors.tests

    @cached_property
    def log_posterior(self) -> float:
        """The log-likelihood, less what straying from the priors costs."""
        means, precisions, _ = self.priors.for_levels(len(self.levels))
        fit = log_likelihood(self.tests, self.terms.contrasts, self.priors.least)
        return float(fit - (self.parameters - means) ** 2 @ precisions / 2)

    @property
    def phases(self) -> Floats:
        return self.levels[:, PHASE]

    @property
    def weights(self) -> Floats:
        return self.levels[:, WEIGHT]

    @property
    def parameters(self) -> Floats:
        return np.concatenate([self.levels.ravel(), self.channels.ravel()])

    def with_parameters(self, values: Floats) -> Self:
        levels, channels = values[: self.levels.size], values[self.levels.size :]
        return replace(self, levels=levels.reshape(-1, 6), channels=channels.reshape(2, 6))

    def with_level(self, phase: float, weight: float, drift: float = 0.0) -> Self:
        return replace(self, levels=np.vstack([self.levels, [phase, weight, 0, drift, 0, 0]]))

    def without(self, level: int) -> Self:
        return replace(self, levels=np.delete(self.levels, level, axis=0))

    @cached_property
    def visibilities(self) -> Floats:
        """The share of the signal that channel 0 keeps at each point."""
        gain = self.channels[0, GAIN] + self.channels[0, SQUARED]
        return np.asarray(gain * self._left[0])

    @cached_property
    def typical_power(self) -> float:
        """The typical power of the shots that tell the phase. Its inverse is the resolution."""
        tests = self.tests
        told = np.bincount(tests.point, tests.shots) * (self.visibilities * tests.powers) ** 2
        return float(np.average(tests.powers, weights=told + 1e-300))

    @cached_property
    def terms(self) -> Terms:
        tests, own = self.tests, self.channels[self.tests.channel]
        phases = self.phases[:, None] + self.levels[:, DRIFTS] @ self._orders
        half_waves = np.exp(1j * np.pi * tests.powers * phases)
        waves, half = half_waves**2, (self._weights * half_waves).sum(axis=0)[tests.point]
        direct = self.carriers * (own[:, GAIN] + 1j * own[:, TWIST] * tests.signs)
        halved = self.carriers * half * (2 * own[:, SQUARED])
        whole, leverage = self._summed(self._weights * waves)
        whole = whole[tests.point]
        contrasts = own[:, LOPSIDED] + (direct * whole + halved * half / 2).real
        return Terms(direct, halved, waves * leverage, half_waves, contrasts, whole)

    def slopes(self, wanted: NDArray[np.bool_]) -> Floats:
        """Return the contrasts' derivatives (columns) in the `wanted` parameters (rows)."""
        tests, terms = self.tests, self.terms
        spin = 2j * np.pi * tests.powers * self._weights
        factors = np.zeros((len(self.levels), 6, len(tests.powers)), complex)
        factors[:, PHASE], factors[:, WEIGHT], factors[:, RESHARED] = spin, 1, tests.excess
        factors[:, DRIFTS] = spin[:, None] * self._orders
        level, column = np.nonzero(wanted[: self.levels.size].reshape(-1, 6))
        chosen = factors[level, column]
        rows = (terms.direct * (chosen * terms.waves[level])[:, tests.point]).real
        if self.channels[:, SQUARED].any():
            chosen[(column != WEIGHT) & (column != RESHARED)] /= 2
            rows += (terms.halved * (chosen * terms.half_waves[level])[:, tests.point]).real
        channel, column = np.nonzero(wanted[self.levels.size :].reshape(2, 6))
        if not len(channel):
            return np.asarray(rows)
        half = (self._weights * terms.half_waves).sum(axis=0)[tests.point]
        fringe = terms.contrasts - self.channels[tests.channel, LOPSIDED]
        whole = terms.whole * self.carriers
        own = [whole.real, -whole.imag * tests.signs, (self.carriers * half**2).real]
        own += [np.ones(len(fringe)), *(-shape[tests.point] * fringe for shape in self._shapes)]
        return np.vstack([rows, np.array(own)[column] * (tests.channel == channel[:, None])])

    def _summed(self, parts: Complexes) -> tuple[Complexes, Complexes | float]:
        """Return g(k) at each point, and its derivative in each level's part of it."""
        if not self.has_echoes or len(parts) < 3:
            return parts.sum(axis=0), 1.0
        is_below = circular_distance(self.phases[1:], self.phases[0]) < 0
        below, above = (parts[1:][side].sum(axis=0) / parts[0] for side in (is_below, ~is_below))
        leverage = np.vstack([1 - below * above, 1 + np.where(is_below[:, None], above, below)])
        return parts[0] * (1 + below) * (1 + above), leverage

    @cached_property
    def _orders(self) -> Floats:
        return np.asarray(self.tests.coarseness ** np.arange(1, 4)[:, None])

    @cached_property
    def _weights(self) -> Floats:
        return np.asarray(self.levels[:, [WEIGHT]] + self.levels[:, [RESHARED]] * self.tests.excess)

    @cached_property
    def carriers(self) -> Complexes:
        """Each row's factor on its channel's signal: the offset's turn, and the decay."""
        tests = self.tests
        return np.asarray(tests.turns * (self._left[tests.channel, tests.point] / tests.shares))

    @cached_property
    def _shapes(self) -> Floats:
        return np.array([self.tests.lengths, self.tests.lengths * (self.tests.lengths - 1)])

    @cached_property
    def _left(self) -> Floats:
        return np.asarray(np.exp(-self.channels[:, [DECAY, BEND]] @ self._shapes))


def log_likelihood(tests: Tests, contrasts: Floats, least: Floats) -> Floats:
    """Return the log-likelihood, less that of a fair coin. Rows are the last axis.

    Below the chance `least` the logarithm goes on as a line, so that no fit meets a wall.
    """

    def logarithm(doubled: Floats) -> Floats:
        held = doubled.clip(2 * least, 2)
        return np.asarray(np.log(held) + np.minimum(doubled - held, 0) / (2 * least))

    of_zeros, of_ones = logarithm(1 + contrasts), logarithm(1 - contrasts)
    return np.asarray(of_zeros @ tests.zeros + of_ones @ tests.ones)
