"""The data of a ladder of Grover powers, and the probability of a good outcome.

A ladder is a set of circuits that prepare a state, apply k Grover steps, and measure. Each power k
is a rung. If the prepared state gives a good (marked) outcome with the probability a = sin²θ, then

    P(good | k) = f + v_k·(sin²((2k + 1)θ) - f),    v_k = exp(-loss - decay·(2k + 1)).

- The rate 2k + 1 is the multiple of θ by which the circuit rotates the state. θ is in radians.
- The visibility v_k is the share of the signal that survives noise. It is 1 without noise.
- The floor f is the probability of a good outcome in pure noise.
- The noise parameters have Gaussian priors, centred on the errors that the backend states. The
  priors refer to the decay at full depth, which is the decay times the largest rate.
- The merged ladder of several copies of the circuit has a mean of different decays, which is no
  exponential. Its -log v_k has the further term curvature·x·(1 - x), where x is the rate as a share
  of the largest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.inference.optimiser import scaled_inverse
from upea.records.record import Record

# The priors below are empirical choices. A spread is a standard deviation.

# Errors that take the state out of Grover's plane do not mix the outcomes evenly, so the floor is
# known only this well.
_FLOOR_SPREAD = 0.1
# Where a is near the floor, a loss of signal looks like a change of a, and only the stated errors
# tell the two apart. The spread of a stated loss is its own size plus this much.
_EXTRA_SPREAD = 0.01
# If the backend states no errors, these are the prior means of the loss and the full-depth decay.
_UNSTATED_LOSS = 0.02
_UNSTATED_DECAY = 0.3
# Their spread is then so wide that any value is possible.
_UNSTATED_SPREAD = 10.0
# But this many powers or fewer cannot determine θ and all of the noise. The loss is then taken to
# be that of a usual readout, with errors of 1% to 5%, and has the narrower spread below.
_MAX_POWERS_FOR_READOUT_PRIOR = 3
_READOUT_SPREAD = 0.04
# A prior of one radian on θ has almost no effect, but keeps the information matrix invertible.
_ANGLE_SPREAD = 1.0

# A shot's variance p·(1 - p) is kept above this, so that its inverse is finite.
MIN_VARIANCE = 1e-9
# A probability is kept above this, so that its logarithm is finite.
TINY = 1e-300


@dataclass(frozen=True)
class Rungs:
    """The data of a ladder, with one entry in each array for each Grover power.

    Attributes:
        powers: The distinct powers k, in increasing order.
        shots: The number of shots at each power.
        good: The number of good outcomes at each power.
        floor: The expected share of good outcomes in pure noise, or None if that is a itself.
        stated: The loss and the full-depth decay that the backend's error rates imply, if known.
            The first comes from the readout, and the second from the deepest circuit's gates.
        curvature: The prior mean and spread of the curvature, or None if the model has none.
        stated_spread: The prior spread of each stated loss, as a multiple of that loss.
    """

    powers: Ints
    shots: Floats
    good: Floats
    floor: float | None
    stated: tuple[float, float] | None = None
    curvature: tuple[float, float] | None = None
    stated_spread: float = 1.0

    @classmethod
    def of(cls, record: Record, *, verified: bool = False) -> Self:
        """Return a record's shots: all, or if `verified` those whose work qubits returned to 0."""
        assert record.protocol.readout is not None
        counts = record.counts
        selected = counts.passed >= verified
        row_powers = record.settings.power[counts.setting[selected]]
        powers, rung = np.unique(row_powers, return_inverse=True)
        shots = np.bincount(rung, counts.count[selected]).astype(float)
        # The record stores the outcome 1 for good, and 0 for bad.
        good = np.bincount(rung, (counts.count * counts.outcome)[selected]).astype(float)
        stated = None
        if record.stated_losses is not None:
            readout_loss, gate_loss = record.stated_losses
            # A misread shot counts against the signal, so it costs twice as much as a random one.
            stated = 2 * readout_loss, gate_loss
        return cls(powers, shots, good, record.protocol.readout.floor, stated)

    @cached_property
    def rates(self) -> Floats:
        """The multiple of θ by which each circuit rotates the state: 2k + 1."""
        return np.asarray(2.0 * self.powers + 1)

    @cached_property
    def sigma(self) -> float:
        """The Cramér-Rao bound on the error of θ without noise, in radians.

        A shot has the Fisher information 4·(2k + 1)² at every θ.
        """
        return float(1 / np.sqrt(4 * self.shots @ self.rates**2))

    @property
    def prior_losses(self) -> tuple[float, float]:
        """The prior means of the loss and of the full-depth decay."""
        return self.stated or (_UNSTATED_LOSS, _UNSTATED_DECAY)

    @cached_property
    def loss_terms(self) -> Floats:
        """The terms of -log v_k, of shape (terms, powers).

        Their coefficients are the loss, the full-depth decay and, if there is one, the curvature.
        Those coefficients and then the floor are the noise parameters.
        """
        depths = self.rates / self.rates.max()
        terms = [np.ones_like(depths), depths]
        if self.curvature:
            terms.append(depths * (1 - depths))
        return np.array(terms)

    def prior_means(self, angles: Floats) -> Floats:
        """Return the prior means of the noise parameters, with a row for each θ in `angles`."""
        coefficients = list(self.prior_losses)
        if self.curvature:
            coefficients.append(self.curvature[0])
        return np.stack(np.broadcast_arrays(*coefficients, self.prior_floors(angles)), axis=1)

    @property
    def prior_spreads(self) -> Floats:
        """The prior standard deviations of the noise parameters."""
        if self.stated:
            spreads = [self.stated_spread * loss + _EXTRA_SPREAD for loss in self.stated]
        elif len(self.powers) <= _MAX_POWERS_FOR_READOUT_PRIOR:
            spreads = [_READOUT_SPREAD, _UNSTATED_SPREAD]
        else:
            spreads = [_UNSTATED_SPREAD, _UNSTATED_SPREAD]
        if self.curvature:
            spreads.append(self.curvature[1])
        return np.array([*spreads, _FLOOR_SPREAD])

    def prior_floors(self, angles: Floats) -> Floats:
        """Return the prior mean of the floor, for each θ in `angles`."""
        return np.sin(angles) ** 2 if self.floor is None else np.full(len(angles), self.floor)

    def ideal_probabilities(self, angles: Floats) -> Floats:
        """Return the noiseless P(good) = sin²((2k + 1)θ), of shape (angles, powers)."""
        return np.asarray(np.sin(np.outer(angles, self.rates)) ** 2)

    def errors(self, angles: Floats, visibilities: Floats) -> Floats:
        """Return the Cramér-Rao bound on the error of θ at each of `angles`, in radians.

        The bound is for a joint fit of θ and the noise parameters, with their priors.
        `visibilities` has the expected v_k of each power. The observed outcomes play no part.
        """
        rotations = np.outer(angles, self.rates)
        floors = self.prior_floors(angles)[:, None]
        signal = visibilities * (np.sin(rotations) ** 2 - floors)
        # These are the derivatives of P(good). Their signs do not affect the bound.
        by_angle = visibilities * self.rates * np.sin(2 * rotations)
        by_losses = [signal * term for term in self.loss_terms]
        by_floor = 1 - visibilities
        # The shape is (angles, parameters, powers).
        slopes = np.stack(np.broadcast_arrays(by_angle, *by_losses, by_floor), axis=1)
        weights = self.shots / np.maximum((floors + signal) * (1 - floors - signal), MIN_VARIANCE)
        information = (slopes * weights[:, None]) @ slopes.transpose(0, 2, 1)
        information += np.diag([_ANGLE_SPREAD**-2, *self.prior_spreads**-2])
        return np.asarray(np.sqrt(np.linalg.inv(information)[:, 0, 0]))

    def log_likelihood(self, probabilities: Floats) -> Floats:
        """Return the binomial log-likelihood, given P(good) at each power along the last axis."""
        terms = self.good * np.log(probabilities + TINY)
        terms += (self.shots - self.good) * np.log(np.maximum(1 - probabilities, TINY))
        return np.asarray(terms.sum(axis=-1))


@dataclass(frozen=True)
class LadderModel:
    """The model P(good | k) = floor + exp(-loss - decay·(2k + 1))·(sin²((2k + 1)·angle) - floor).

    `rungs` is the data that it was fitted to. If `is_ideal`, the noise was not fitted and is 0.
    Only the merged ladder of several copies has a `curvature`, as the module's docstring says.
    """

    rungs: Rungs
    angle: float
    loss: float = 0.0
    decay: float = 0.0
    floor: float = 0.0
    is_ideal: bool = True
    curvature: float = 0.0

    def visibilities(self, powers: ArrayLike) -> Floats:
        """Return the share of the signal that survives noise at each power."""
        rates = 2.0 * np.asarray(powers) + 1
        depths = rates / self.rungs.rates.max()
        exponents = self.loss + self.decay * rates + self.curvature * depths * (1 - depths)
        return np.asarray(np.exp(-exponents))

    def probabilities(self, powers: ArrayLike) -> Floats:
        """Return the probability of a good outcome at each power."""
        ideal = np.sin((2.0 * np.asarray(powers) + 1) * self.angle) ** 2
        return np.asarray(self.floor + self.visibilities(powers) * (ideal - self.floor))

    def with_step_error(self, spread: float) -> tuple[float, float]:
        """Return θ and its standard error, if each Grover step may rotate too far by an angle ε.

        The circuit then rotates by (2k + 1)·θ + k·ε. The deep powers determine only θ + ε/2, so θ
        itself depends on the shallow ones. ε has a Gaussian prior of `spread` radians around 0,
        and the new θ comes from one Fisher scoring step from this model.
        """
        rungs = self.rungs
        probabilities = self.probabilities(rungs.powers)
        visibilities = self.visibilities(rungs.powers)
        signal = probabilities - self.floor
        by_rotation = visibilities * np.sin(2 * rungs.rates * self.angle)
        # The derivatives of P(good), of shape (parameters, powers).
        slopes = np.array(
            [
                by_rotation * rungs.rates,  # θ
                by_rotation * rungs.powers,  # ε
                *(-signal * rungs.loss_terms),  # the loss, the full-depth decay and any curvature
                1 - visibilities,  # the floor
            ]
        )
        weights = 1 / np.maximum(probabilities * (1 - probabilities), MIN_VARIANCE)
        prior_precisions = np.array([_ANGLE_SPREAD, spread, *rungs.prior_spreads]) ** -2
        information = (slopes * weights * rungs.shots) @ slopes.T + np.diag(prior_precisions)
        covariance = scaled_inverse(information)
        # The noise parameters are at their optimum, so only θ and ε have a gradient.
        gradient = (slopes[:2] * weights) @ (rungs.good - rungs.shots * probabilities)
        return float(self.angle + covariance[0, :2] @ gradient), float(np.sqrt(covariance[0, 0]))
