"""The checks that only a ladder of Grover powers needs.

A ladder is a set of circuits with different numbers k of Grover steps. Without noise, each gives a
good outcome with the probability sin²((2k + 1)θ). The factor 2k + 1 is the rate, and one period of
that probability is a fringe. With noise, the signal is multiplied by exp(-loss - decay·rate).

A check considers one alternative that the data does not rule out. It takes the fit and a list with
its one level, which holds the phase θ/π in turns and its interval. It returns None if it does not
apply, and otherwise a `Finding`: the level with a wider interval, a warning, or both.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from upea.inference.fit import Finding
from upea.inference.grover.search import noisy_profile
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

if TYPE_CHECKING:
    from upea.inference.grover.fit import GroverFit

# A fall of the log-likelihood by this much, a factor of about 150, separates two peaks. Empirical.
_VALLEY_DEPTH = 5
# There is a warning if allowing for noise widens the interval by more than this factor. Empirical.
_NOTABLE_WIDENING = 2
# Up to this share of a Grover step's loss of signal is assumed to come from one coherent rotation,
# whose loss is taken as the square of its angle. Empirical.
_COHERENT_SHARE = 0.25
# The prior on that angle needs a positive width.
_MIN_STEP_ERROR = 1e-6


def several_fringes(fit: GroverFit, levels: list[Level]) -> Finding | None:
    """Warn if the interval spans separate peaks of the likelihood, with unlikely values between."""
    low, high, posterior = levels[0].low, levels[0].high, fit.posterior
    # The deepest circuit's fringe is 1/rate turns wide.
    spans_a_fringe = (high - low) * fit.model.rungs.rates.max() > 1
    # The posterior's log-likelihood is 0 at its maximum.
    inside = posterior.log_likelihood[(posterior.phases > low) & (posterior.phases < high)]
    if spans_a_fringe and inside.min(initial=0) < -_VALLEY_DEPTH:
        return Finding(levels, WarningText.ALIAS)
    return None


def unstated_noise(fit: GroverFit, levels: list[Level]) -> Finding | None:
    """Allow for noise if the noiseless model fits, but the backend is not known to be noiseless.

    The interval is extended to that of a fit with noise, with a warning if that is much wider.
    """
    model, first = fit.model, levels[0]
    if fit.record.noiseless or not model.is_ideal or not model.rungs.powers.any():
        return None
    noisy = noisy_profile(model.rungs, np.array([model.angle])).posterior()
    low, high = noisy.likely_range(fit.record.analysis.confidence)
    is_much_wider = high - low > _NOTABLE_WIDENING * 2 * first.half_width
    warning = WarningText.UNSTATED_NOISE if is_much_wider else None
    return Finding([first.allowing_range(low, high)], warning)


def untwirled(fit: GroverFit, levels: list[Level]) -> Finding | None:
    """Warn, and allow for a coherent error in each Grover step, if noisy data was not twirled.

    Without Pauli twirling, such an error adds the same angle to every step, which at deep powers
    looks like a change of θ. The interval is extended to that of a fit with this further angle.
    The check is skipped if the backend states its errors and the model fits well.
    """
    model, runs = fit.model, fit.record.runs
    if model.is_ideal or all(run.twirl for run in runs):
        return None
    is_noise_known = all(run.twirl or run.fidelity for run in runs)
    if is_noise_known and not fit.misfits:
        return None
    # A step adds 2 to the rate. The constant loss is shared among the steps of a typical circuit.
    loss_per_step = 2 * (model.decay + model.loss / fit.typical_rate)
    # A larger angle would shift a typical circuit by over half a fringe, and the fit would then
    # have chosen the next fringe.
    half_fringe_error = np.pi / fit.typical_rate
    max_step_error = min(math.sqrt(_COHERENT_SHARE * loss_per_step), half_fringe_error)
    # The largest plausible angle is placed z standard deviations out in the prior.
    angle, stderr = model.with_step_error(max(max_step_error, _MIN_STEP_ERROR) / fit.z)
    half_width = fit.z * stderr * fit.dispersion**0.5
    low, high = (angle + half_width * np.array([-1, 1])) / np.pi
    # The warning reads "the interval allows for that".
    return Finding([levels[0].allowing_range(low, high)], WarningText.UNTWIRLED, ("allows",))


# The checks run in this order, and each receives the level that the previous one returned.
CHECKS = (several_fringes, unstated_noise, untwirled)
