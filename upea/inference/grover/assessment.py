"""From a ladder's record to a fraction with an honest interval, and warnings in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln, xlogy

from upea.inference.circle import fraction_range, to_fraction
from upea.inference.components import Fraction
from upea.inference.goodness import FALSE_ALARM, MIN_SHOTS_TO_FIT, Goodness
from upea.inference.grover.correction import corrected_fraction
from upea.inference.grover.model import LadderModel, Rungs
from upea.inference.grover.search import Profile, ideal_profile, noisy_profile
from upea.inference.messages import DISAGREE
from upea.inference.posterior import Posterior
from upea.records.record import Record

# Data of unknown origin is taken as ideal unless noise explains it better at this level.
_NOISE_LEVEL = 0.01
_ENUMERATED_SHOTS = 100
# A power is shallow if it turns at most this share as far as the deepest.
_SHALLOW = 0.25
# Of a step's errors, as much as this may be one coherent turn, whose square is its share.
_COHERENT_SHARE = 0.25
# Empirical: this bounds the shift, in radians at the typical power, that device models leave.
_PULL_RADIANS = 0.1
# The shallow powers are checked by themselves. Chance gives this loss once in 20,000 times.
_SHALLOW_HALF, _DISAGREEMENT = 0.45, 8.0

UNSTATED_NOISE = (
    "These powers are too few to rule out noise, so the interval allows for it. If there was none, "
    "analyze the data with noiseless=True."
)
POOR_FIT = (
    "The model fits the shares of good outcomes badly, so the interval was widened. The noise may "
    "be of a kind that is not modelled."
)
COHERENT = (
    "A coherent error changes the angle of every Grover step, which a fit cannot tell from a "
    "change of the value. This noisy data was not twirled, and the interval {} for that."
)
ALIASES = "A distant value explains the outcomes about as well, so the interval spans both."


@dataclass(frozen=True)
class LadderAssessment:
    """What a ladder's outcomes support."""

    fraction: Fraction
    model: LadderModel
    goodness: Goodness | None
    verified: bool


def assess_ladder(record: Record) -> LadderAssessment:
    """Fit the outcomes, with noise if the backend has any or the data shows it."""
    share = record.kept_share
    verified = share is not None and share * record.shots >= MIN_SHOTS_TO_FIT
    rungs = Rungs.of(record, verified=verified)
    profile = _fitted(record, rungs)
    tests = [each for each in (_goodness(profile.model), _scatter(record)) if each is not None]
    if len(tests) == 2:  # together they are the test of every row against the model
        chi_squared, freedom = (
            sum(getattr(x, name) for x in tests) for name in ("chi_squared", "degrees_of_freedom")
        )
        misfit = math.hypot(*(each.misfit for each in tests))
        tests.append(
            Goodness(chi_squared, freedom, float(chdtrc(freedom, chi_squared)), misfit, 0.0)
        )
    quality = min(tests, key=lambda each: each.p_value, default=None)
    dispersion = max([1.0, *(each.dispersion for each in tests)])
    if dispersion > 2 and not profile.model.is_ideal:
        profile = noisy_profile(rungs, np.array([profile.model.angle]), dispersion)
    model, posterior = profile.model, profile.posterior(dispersion)
    raw = value = math.sin(model.angle) ** 2
    if model.is_ideal and record.analysis.correction and record.analysis.estimator == "auto":
        value = corrected_fraction(rungs, model.angle)

    low, high = posterior.likely_range(record.analysis.confidence)
    shift, notes = _allowance(record, model, quality)
    least, most = low - shift / np.pi, high + shift / np.pi
    for rival, warning in _rival_ranges(record, rungs, model, low, high):
        notes += [warning] * (rival[1] - rival[0] > 2 * (high - low))
        least, most = min(least, rival[0]), max(most, rival[1])
    if (high - low) * rungs.rates.max() > 1 and _has_gap(posterior, low, high):
        notes.append(ALIASES)
    plain = fraction_range(low, high)
    least, most = fraction_range(least, most)
    fraction = Fraction(
        value,
        raw,
        posterior.rms(to_fraction(posterior.phases) - value),
        (min(least, value), max(most, value)),
        max(plain[0] - least, most - plain[1]),
        tuple(notes),
    )
    return LadderAssessment(fraction, model, quality, verified)


def _fitted(record: Record, rungs: Rungs) -> Profile:
    ideal = ideal_profile(rungs)
    if record.noiseless:
        return ideal
    stated, needed = record.fidelity < 1, chdtri(2, _NOISE_LEVEL) / 2
    if not stated and rungs.log_likelihood(rungs.good / rungs.shots) - ideal.values.max() < needed:
        return ideal
    noisy = noisy_profile(rungs, np.array([ideal.model.angle]))
    return noisy if stated or noisy.values.max() - ideal.values.max() > needed else ideal


def _rival_ranges(
    record: Record, rungs: Rungs, model: LadderModel, low: float, high: float
) -> Iterator[tuple[tuple[float, float], str]]:
    """Yield the phases that another plausible model allows, with a warning for a wide range."""
    if record.noiseless or not rungs.powers.any():
        return
    if model.is_ideal:  # nothing says that there was no noise
        noisy = noisy_profile(rungs, np.array([model.angle]))
        yield noisy.posterior().likely_range(record.analysis.confidence), UNSTATED_NOISE
        return
    shallow = rungs.rates <= _SHALLOW_HALF * rungs.rates.max()
    if shallow.any():  # the deep powers may have been turned over
        stated = rungs.stated and (rungs.stated[0], rungs.stated[1] * _SHALLOW_HALF)
        part = Rungs(
            rungs.powers[shallow], rungs.shots[shallow], rungs.good[shallow], rungs.floor, stated
        )
        own = noisy_profile(part, np.array([model.angle]))
        if own.values.max() - np.interp(model.angle, own.angles, own.values) > _DISAGREEMENT:
            ends = own.posterior().likely_range(record.analysis.confidence)
            yield (min(low, ends[0]), max(high, ends[1])), DISAGREE


def _goodness(model: LadderModel) -> Goodness | None:
    """Test the deviance against its own mean and variance, which few shots change."""
    rungs, parameters = model.rungs, 1 if model.is_ideal else 3
    if len(rungs.powers) <= parameters or rungs.shots.sum() < MIN_SHOTS_TO_FIT:
        return None
    chances = model.chances(rungs.powers).clip(1e-12, 1 - 1e-12)
    deviance = 2 * float(
        rungs.log_likelihood(rungs.good / rungs.shots) - rungs.log_likelihood(chances)
    )
    moments = np.sum(
        [_moments(int(n), p) for n, p in zip(rungs.shots, chances, strict=True)], axis=0
    )
    scale = max(moments[1] / (2 * moments[0]), 1e-9)
    freedom = max(1, round((moments[0] - parameters) / scale))
    scaled = max(0.0, deviance / scale)
    misfit = math.sqrt(max(0.0, deviance - moments[0]) / rungs.shots.sum())
    return Goodness(scaled, freedom, float(chdtrc(freedom, scaled)), misfit, 0.0)


def _moments(shots: int, chance: float) -> tuple[float, float]:
    """Return the mean and the variance of one power's deviance."""
    chance = min(chance, 1 - chance)
    if shots * chance > _ENUMERATED_SHOTS / 4:
        return 1.0, 2.0
    good = np.arange(min(shots, _ENUMERATED_SHOTS) + 1.0)
    bad = shots - good
    likelihood = good * math.log(chance) + bad * math.log1p(-chance)
    weights = np.exp(gammaln(shots + 1) - gammaln(good + 1) - gammaln(bad + 1) + likelihood)
    deviances = 2 * (xlogy(good, good / shots) + xlogy(bad, bad / shots) - likelihood)
    mean = float(weights @ deviances)
    return mean, float(weights @ (deviances - mean) ** 2)


def _scatter(record: Record) -> Goodness | None:
    """Test whether the replicates of one power agree, which frames or a drift may prevent."""
    counts, settings = record.counts, record.settings
    groups, first, index = np.unique(
        settings.replicate[counts.setting], return_index=True, return_inverse=True
    )
    powers, power = np.unique(settings.power[counts.setting[first]], return_inverse=True)
    if record.noiseless or len(groups) == len(powers):
        return None
    shots, good = (
        np.bincount(index, counts.count),
        np.bincount(index, counts.count * counts.outcome),
    )
    shares = (np.bincount(power, good) / np.bincount(power, shots))[power]
    chi_squared = np.sum((good - shots * shares) ** 2 / (shots * shares * (1 - shares) + 1e-12))
    freedom = len(groups) - len(powers)
    misfit = math.sqrt(max(0.0, chi_squared - freedom) / record.shots)
    return Goodness(float(chi_squared), freedom, float(chdtrc(freedom, chi_squared)), misfit, 0.0)


def _allowance(
    record: Record, model: LadderModel, quality: Goodness | None
) -> tuple[float, list[str]]:
    """Return a shift of θ that more shots would not shrink, and the warnings that go with it."""
    rungs = model.rungs
    weights = rungs.shots * (rungs.rates * model.visibilities(rungs.powers)) ** 2 + 1e-300
    rate = float(weights @ rungs.rates / weights.sum())
    damage = 1 - math.exp(-model.decay * rate)
    stated = max(1 - (run.gate_fidelity or 0.0) for run in record.runs)
    shift = _PULL_RADIANS * min(damage, 3 * stated) ** 2 / rate
    unknown = not model.is_ideal and not all(run.twirl or run.fidelity for run in record.runs)
    poor = quality is not None and quality.p_value < (_NOISE_LEVEL if unknown else FALSE_ALARM)
    if quality is not None and poor:
        shift = max(shift, quality.misfit / rate)
    exposed = poor and not model.is_ideal and not all(run.twirl for run in record.runs)
    # Only shallow powers would show such an error as a poor fit.
    if not exposed and not (unknown and rungs.rates.min() > _SHALLOW * rungs.rates.max()):
        return shift, [POOR_FIT] * poor + [COHERENT.format("does not allow")] * unknown
    # Past half a fringe, the fit would have taken the next one.
    loss_a_step = 2 * (model.decay + model.loss / rate)
    turn = min(math.sqrt(_COHERENT_SHARE * loss_a_step) / 2, np.pi / 2 / rate)
    return max(shift, turn), [POOR_FIT] * poor + [COHERENT.format("allows")]


def _has_gap(posterior: Posterior, low: float, high: float) -> bool:
    inside = (posterior.phases > low) & (posterior.phases < high)
    return bool(posterior.log_likelihood[inside].min(initial=0) < -5)
