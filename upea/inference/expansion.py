"""A fit's log-posterior to second order, from which any nearby spectrum can be judged.

A "level" is an eigenphase φ of U, in turns, with the input state's weight w on it. It adds
w·exp(2πikφ) to the signal at the power k. If that term is multiplied by some function m(k), the
fit's other parameters respond: the phases move, and the noise absorbs what it can. This module
finds that response, and the change of the log-posterior, without fitting again.

The expansion is in log m(k), and not in m(k) - 1. A shift of the phase, a change of the weight and
a decay are all linear in the logarithm of the signal. So the result stays accurate where they
cancel a large m, and those are the cases that matter.

Over the powers that were measured, log m(k) is written as a sum Σ c_s·exp(2πiks). The change of the
signal is then a sum of "replicas" of the level, which are shifted by the phases s and have the real
amplitudes c_s. So a model only has to say what a shifted replica of a level predicts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from upea.arrays import Complexes, Floats, Ints
from upea.inference.optimiser import scaled_inverse

# The powers at which log m(k) must be given, as shares of the highest power.
RELATIVE_POWERS = np.linspace(0, 1, 48)
# The shifts s, times the highest power. They are 1.5 times as dense as the sampling theorem needs,
# which makes the sum converge quickly for a smooth m.
_RELATIVE_SHIFTS = np.arange(-14, 15) / 3
# Replicas at such close shifts are nearly dependent, so smaller singular values are left out.
_SINGULAR_CUTOFF = 1e-6


class Replicas(NamedTuple):
    """How the data depends on the amplitudes of a level's shifted replicas.

    Attributes:
        slopes: The scaled slopes in each amplitude, of shape (replicas, data).
        gradient: The derivative of the log-likelihood in each amplitude.
    """

    slopes: Floats
    gradient: Floats


class NoiseParameters(NamedTuple):
    """The parameters that measure an amount of noise, which cannot be negative.

    Attributes:
        indices: Where they stand among the parameters.
        amounts: The fitted amount of each kind of noise.
        sign: +1 if the noise grows with these parameters, and -1 if it shrinks.
    """

    indices: Ints
    amounts: Floats
    sign: int


class Response(NamedTuple):
    """How a fit responds to each of several changes of one level.

    Attributes:
        gains: The rise of the log-posterior, once the other parameters have been integrated out.
        shifts: How far the level's fitted phase moves, in turns.
    """

    gains: Floats
    shifts: Floats


@dataclass(frozen=True, eq=False)
class Expansion:
    """The gradient and the curvature of a fit's log-posterior in its free parameters.

    A "scaled slope" is the derivative of each datum's prediction, over that datum's standard error.

    Attributes:
        phases: The phase of each level in the model, whether or not the result lists it.
        weights: The input state's weight on each of those levels.
        phase_indices: Where each of those phases stands among the parameters.
        highest_power: The highest power of U that the data depends on.
        slopes: The scaled slopes in the parameters, of shape (parameters, data).
        precisions: The inverse variance of each parameter's Gaussian prior, or 0.
        gradient: The gradient of the log-posterior, which is about 0 at its maximum.
        noise: The parameters that can imitate the beating of two levels.
        replicas: A function of a level's index and of some shifts in turns.
    """

    phases: Floats
    weights: Floats
    phase_indices: Ints
    highest_power: float
    slopes: Floats
    precisions: Floats
    gradient: Floats
    noise: NoiseParameters
    replicas: Callable[[int, Floats], Replicas]

    def with_own_decays(self, spread: float) -> Self:
        """Return the expansion in which each level also has a Gaussian decay of its own.

        `spread` is the prior standard deviation of each decay's exponent at the highest power.
        """
        amplitudes = replica_amplitudes(-(RELATIVE_POWERS[None] ** 2))[0]
        count = len(self.phases)
        by_level = [self._replicas_of(level) for level in range(count)]
        return replace(
            self,
            slopes=np.vstack([self.slopes, *(amplitudes @ each.slopes for each in by_level)]),
            precisions=np.append(self.precisions, np.full(count, spread**-2)),
            gradient=np.append(self.gradient, [amplitudes @ each.gradient for each in by_level]),
        )

    def response(self, level: int, amplitudes: Floats) -> Response:
        """Return the response to each row of `amplitudes`, which come from `replica_amplitudes`."""
        replicas = self._replicas_of(level)
        cross_information = replicas.slopes @ self.slopes.T
        # How each parameter moves to cancel each replica, of shape (replicas, parameters).
        compensation = -cross_information @ self._covariance
        net_gradient = replicas.gradient + compensation @ self.gradient
        net_information = replicas.slopes @ replicas.slopes.T + compensation @ cross_information.T
        curvatures = np.einsum("ij,ij->i", amplitudes @ net_information, amplitudes)
        gains = amplitudes @ net_gradient - np.maximum(curvatures, 0) / 2

        noise_changes = amplitudes @ compensation[:, self.noise.indices]
        gains += self._log_chance_of_noise(noise_changes) - self._log_chance_of_noise(0.0)
        return Response(gains, amplitudes @ compensation[:, self.phase_indices[level]])

    def _replicas_of(self, level: int) -> Replicas:
        return self.replicas(level, _RELATIVE_SHIFTS / self.highest_power)

    @cached_property
    def _covariance(self) -> Floats:
        return scaled_inverse(self.slopes @ self.slopes.T + np.diag(self.precisions))

    def _log_chance_of_noise(self, changes: Floats | float) -> Floats:
        """Return the log-probability that no noise is negative, after each row of `changes`.

        Noise can only weaken the signal, which the Gaussian priors alone do not express.
        """
        indices, amounts, sign = self.noise
        if not len(indices):  # this spares a noiseless run the import of scipy.special
            return np.zeros(1)
        to_maximum = self._covariance[indices] @ self.gradient
        new_amounts = amounts + sign * (to_maximum + changes)
        errors = np.sqrt(self._covariance.diagonal()[indices])
        return np.asarray(scipy.special.log_ndtr(new_amounts / errors).sum(axis=-1))


def replica_amplitudes(log_multipliers: Complexes | Floats) -> Floats:
    """Return the amplitudes c_s for each row of values of log m(k) at `RELATIVE_POWERS`."""
    return np.hstack([log_multipliers.real, log_multipliers.imag]) @ _least_squares_solver()


@cache
def _least_squares_solver() -> Floats:
    waves = np.exp(2j * np.pi * np.outer(_RELATIVE_SHIFTS, RELATIVE_POWERS))
    return np.asarray(np.linalg.pinv(np.hstack([waves.real, waves.imag]), _SINGULAR_CUTOFF))
