"""Merge the Grover ladders of several copies into one ladder, so that the noise is fitted once.

A *copy* is the same circuit on other qubits of the device. Copy i gives a good outcome with the
probability f_i + v_ik·(sin²((2k + 1)θ) - f_i) at the power k, where the *visibility* v_ik is the
share of the signal that its noise leaves. That is linear in the ideal signal. So a weighted mean of
the copies' shares of good outcomes has the same form, with their mean visibility and floor.

A mean of the copies' separate estimates of θ would be biased. A copy has too few shots to measure
its noise, so its fit leans on the errors that the backend states. If the whole device is worse than
it states, all copies err in the same direction, while the error bar of their mean shrinks. In the
merged ladder, the stated errors count once, against the shots of all copies.
"""

from collections.abc import Sequence

import numpy as np

from upea.arrays import Floats
from upea.inference.goodness import MAX_ERROR_RATE_FACTOR
from upea.inference.grover.model import LadderModel, Rungs

# The shots of all copies measure the noise well, except where sin²θ is near the floor. There the
# prior is most of the error, so one standard deviation of it reaches the worst plausible device.
_STATED_SPREAD = MAX_ERROR_RATE_FACTOR - 1
# A mean of decays exp(-d·x) has a logarithm with the curvature var(d)/2. The prior on it allows the
# copies' decays to scatter by their own size, beyond the scatter that the backend states.
_CURVATURE_PER_SQUARED_DECAY = 0.5
# This is added to that prior's spread, as it is to the spreads of the other losses.
_EXTRA_SPREAD = 0.01
# A stated loss is kept above this where it divides.
_MIN_LOSS = 1e-9


def merged_rungs(copies: Sequence[Rungs], fitted: Sequence[LadderModel]) -> Rungs:
    """Return the weighted sum of the ladders `copies`, given the model `fitted` to each alone.

    A copy's weight w is its expected visibility, as in a matched filter. If n shots of each copy
    are weighted so, their share of good outcomes has the variance of (Σw·n)²/Σw²·n plain shots. It
    is stored as that many shots.

    A weight must not depend on the copy's own outcomes, or noise that happens to resemble the
    signal would be amplified. So the fits give only one factor on the stated decay of all copies.
    """
    powers = np.unique(np.concatenate([copy.powers for copy in copies]))
    # These two have the shape (copies, powers).
    shots, good = np.zeros((2, len(copies), len(powers)))
    for index, copy in enumerate(copies):
        columns = powers.searchsorted(copy.powers)
        shots[index, columns], good[index, columns] = copy.shots, copy.good

    rates = 2.0 * powers + 1
    losses, stated_decays = np.array([_prior_noise(model.rungs, rates[-1]) for model in fitted]).T
    fitted_decays = np.array([model.decay for model in fitted]) * rates[-1]
    decays = stated_decays * np.median(fitted_decays / np.maximum(stated_decays, _MIN_LOSS))
    typical_depth = np.average(rates, weights=shots.sum(axis=0) * rates**2) / rates[-1]
    exponents = losses + decays * typical_depth
    weights = np.exp(exponents.min() - exponents)

    weighted_shots = weights @ shots
    merged_shots = weighted_shots**2 / (weights**2 @ shots)
    merged_good = merged_shots * (weights @ good / weighted_shots)

    shares = weights * shots.sum(axis=1)
    shares /= shares.sum()
    stated = None
    if all(copy.stated for copy in copies):
        stated = _loss_of_mean(losses, shares), _loss_of_mean(stated_decays, shares)
    floor, curvature = copies[0].floor, _curvature_prior(decays, shares)
    return Rungs(powers, merged_shots, merged_good, floor, stated, curvature, _STATED_SPREAD)


def _prior_noise(copy: Rungs, rate: float) -> tuple[float, float]:
    """Return the prior means of a copy's constant loss, and of its decay at the rate 2k + 1."""
    loss, full_depth_decay = copy.prior_losses
    return loss, full_depth_decay * rate / copy.rates.max()


def _loss_of_mean(losses: Floats, shares: Floats) -> float:
    """Return -log of the mean of exp(-loss), where each copy counts by its share."""
    return float(losses.min() - np.log(shares @ np.exp(losses.min() - losses)))


def _curvature_prior(decays: Floats, shares: Floats) -> tuple[float, float]:
    """Return the prior mean and spread of the curvature c, given each copy's full-depth decay.

    The mean makes the model's loss decay·x + c·x·(1 - x) exact at half of the depth, x = 1/2.
    """
    decay = _loss_of_mean(decays, shares)
    mean = max(0.0, 4 * _loss_of_mean(decays / 2, shares) - 2 * decay)
    return mean, mean + _CURVATURE_PER_SQUARED_DECAY * decay**2 + _EXTRA_SPREAD
