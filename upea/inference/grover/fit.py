"""What a record of Grover powers says, and what its fit leaves unexplained."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, xlogy

from upea.inference.circle import mapped, to_fraction
from upea.inference.fit import Finding, Fit, Fringes, pooled_signal, search_grid
from upea.inference.goodness import MIN_SHOTS_TO_FIT, STALENESS, Goodness
from upea.inference.grover.correction import corrected_fraction
from upea.inference.grover.model import LadderModel, Rungs
from upea.inference.grover.search import Profile, ideal_profile, noisy_profile
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record

# Data of unknown origin is taken as ideal unless noise explains it better at this level.
_NOISE_LEVEL = 0.01
# Of a step's errors, as much as this may be one coherent turn, whose square is its share.
_COHERENT_SHARE = 0.25
# Empirical: this bounds the shift, in radians at the typical power, that device models leave.
_BIAS_RADIANS = 0.1
# The shallow powers are checked by themselves. Chance gives this loss once in 20,000 times.
_SHALLOW_HALF, _DISAGREEMENT = 0.45, 8.0
_ENUMERATED_SHOTS = 100


def _gap_in_the_interval(fit: GroverFit, levels: list[Level]) -> Finding | None:
    """Warn if the likely values are several fringes, with unlikely ones between them."""
    low, high, posterior = levels[0].low, levels[0].high, fit.posterior
    between = posterior.log_likelihood[(posterior.phases > low) & (posterior.phases < high)]
    has_gap = (high - low) * fit.model.rungs.rates.max() > 1 and between.min(initial=0) < -5
    return Finding(levels, WarningText.ALIAS) if has_gap else None


def _unstated_noise(fit: GroverFit, levels: list[Level]) -> Finding | None:
    """Allow for noise where the ideal model fits, but nothing says that there was none."""
    model, first = fit.model, levels[0]
    if fit.record.noiseless or not model.is_ideal or not model.rungs.powers.any():
        return None
    noisy = noisy_profile(model.rungs, np.array([model.angle])).posterior()
    low, high = noisy.likely_range(fit.record.analysis.confidence)
    doubt = WarningText.UNSTATED_NOISE if high - low > 4 * first.half_width else None
    return Finding([first.allowing_range(low, high)], doubt)


def _untwirled(fit: GroverFit, levels: list[Level]) -> Finding | None:
    """Span what the shallow powers allow, if a coherent error may have turned each step."""
    model, runs = fit.model, fit.record.runs
    is_stated = all(run.twirl or run.fidelity for run in runs)
    if model.is_ideal or all(run.twirl for run in runs) or (is_stated and not fit.misfits):
        return None
    # Past half a fringe, the fit would have taken the next one.
    loss_a_step = 2 * (model.decay + model.loss / fit.typical_rate)
    largest = min(math.sqrt(_COHERENT_SHARE * loss_a_step), np.pi / fit.typical_rate)
    angle, error = model.with_step_error(max(largest, 1e-6) / fit.z)
    ends = (angle + fit.z * error * fit.dispersion**0.5 * np.array([-1, 1])) / np.pi
    return Finding([levels[0].allowing_range(*ends)], WarningText.UNTWIRLED, ("allows",))


class GroverFit(Fit):
    """The angle θ = πφ, with noise if the backend has any or the data shows it."""

    own_checks = _gap_in_the_interval, _unstated_noise, _untwirled
    method = "ladder of Grover powers"

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.verified = (record.kept_share or 0) * record.shots >= MIN_SHOTS_TO_FIT
        rungs = Rungs.of(record, verified=self.verified)
        profile = _best_profile(record, rungs)
        tests = goodness_tests(profile.model, record)
        self.goodness = min(tests, key=lambda each: each.p_value, default=None)
        dispersion = max([1.0, *(each.dispersion for each in tests)])
        if dispersion > 2 and not profile.model.is_ideal:
            profile = noisy_profile(rungs, np.array([profile.model.angle]), dispersion)
        self.model, self.posterior = profile.model, profile.posterior(dispersion)
        model, kept = self.model, self.model.visibilities(rungs.powers)
        self.levels = [self.posterior.level(model.angle / np.pi, record)]
        information = rungs.shots * (rungs.rates * kept) ** 2 + 1e-300
        self.typical_rate = float(np.average(rungs.rates, weights=information))
        self.is_ideal, self.resolution = model.is_ideal, 1 / self.typical_rate
        stated = max(1 - (run.gate_fidelity or 0.0) for run in record.runs)
        damage = min(1 - math.exp(-model.decay * self.typical_rate), STALENESS * stated)
        self.fault_bias = _BIAS_RADIANS * damage**2 / self.typical_rate / np.pi
        self.estimator, self.noise_floor = "mle", model.floor
        if not model.is_ideal:
            self.estimator, self.visibilities = "noise-aware mle", tuple(kept.tolist())

    def fraction(self, level: Level) -> tuple[float, float, float]:
        model, analysis = self.model, self.record.analysis
        value = uncorrected = math.sin(model.angle) ** 2
        if model.is_ideal and analysis.correction and analysis.estimator == "auto":
            value = corrected_fraction(model.rungs, model.angle)
        return value, uncorrected, self.posterior.rms(to_fraction(self.posterior.phases) - value)

    def shallow_range(self) -> tuple[float, float] | None:
        rungs, angle = self.model.rungs, self.model.angle
        if not (kept := rungs.rates <= _SHALLOW_HALF * rungs.rates.max()).any():
            return None
        stated = rungs.stated and (rungs.stated[0], rungs.stated[1] * _SHALLOW_HALF)
        part = Rungs(rungs.powers[kept], rungs.shots[kept], rungs.good[kept], rungs.floor, stated)
        own = noisy_profile(part, np.array([angle]))
        if own.values.max() - np.interp(angle, own.angles, own.values) <= _DISAGREEMENT:
            return None
        return own.posterior().likely_range(self.record.analysis.confidence)

    def picture(self, value: float) -> Fringes:
        model, quantity = self.model, self.record.quantity
        rungs, seen = model.rungs, model.visibilities(model.rungs.powers)
        angles = np.pi * search_grid(model.angle / np.pi, 0, 0.5, rungs.rates.max())
        ideal = (np.sin(angle * rungs.rates) ** 2 for angle in angles)
        chances = (model.floor + seen * (each - model.floor) for each in ideal)
        swing = np.sin(model.angle * rungs.rates) ** 2 - model.floor - 0.5 * model.is_ideal
        excess = rungs.good - rungs.shots * (model.floor + 0.5 * model.is_ideal)
        likelihoods = np.array([rungs.log_likelihood(each) for each in chances])
        pooled = pooled_signal(rungs.powers, excess * swing, rungs.shots * swing**2, seen, 0.25)
        return Fringes(mapped(quantity, np.sin(angles) ** 2), likelihoods, "Grover power", *pooled)


def _best_profile(record: Record, rungs: Rungs) -> Profile:
    ideal = ideal_profile(rungs)
    if record.noiseless:
        return ideal
    stated, needed = record.fidelity < 1, -math.log(_NOISE_LEVEL)
    if not stated and rungs.log_likelihood(rungs.good / rungs.shots) - ideal.values.max() < needed:
        return ideal
    noisy = noisy_profile(rungs, np.array([ideal.model.angle]))
    return noisy if stated or noisy.values.max() - ideal.values.max() > needed else ideal


def goodness_tests(model: LadderModel, record: Record) -> list[Goodness]:
    """Test the powers against the model, their replicates against each other, and both at once."""
    tests = [each for each in (_deviance(model), _scatter(record)) if each is not None]
    if len(tests) == 2:
        chi_squared = sum(each.chi_squared for each in tests)
        freedom = sum(each.degrees_of_freedom for each in tests)
        tests.append(Goodness.of(chi_squared, freedom, record.shots))
    return tests


def _deviance(model: LadderModel) -> Goodness | None:
    """Test the deviance against its own mean and variance, which few shots change."""
    rungs, parameters = model.rungs, 1 if model.is_ideal else 3
    if len(rungs.powers) <= parameters or rungs.shots.sum() < MIN_SHOTS_TO_FIT:
        return None
    chances = model.chances(rungs.powers).clip(1e-12, 1 - 1e-12)
    saturated = rungs.log_likelihood(rungs.good / rungs.shots)
    deviance = 2 * float(saturated - rungs.log_likelihood(chances))
    moments = np.sum(list(map(_moments, rungs.shots.astype(int).tolist(), chances)), axis=0)
    scale = max(moments[1] / (2 * moments[0]), 1e-9)
    freedom = max(1, round((moments[0] - parameters) / scale))
    return Goodness.of(max(0.0, deviance / scale), freedom, rungs.shots.sum() / scale)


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
    replicates = settings.replicate[counts.setting]
    groups, first, index = np.unique(replicates, return_index=True, return_inverse=True)
    powers, power = np.unique(settings.power[counts.setting[first]], return_inverse=True)
    if record.noiseless or len(groups) == len(powers):
        return None
    shots, good = (np.bincount(index, counts.count * each) for each in (1, counts.outcome))
    shares = (np.bincount(power, good) / np.bincount(power, shots))[power]
    chi_squared = np.sum((good - shots * shares) ** 2 / (shots * shares * (1 - shares) + 1e-12))
    return Goodness.of(float(chi_squared), len(groups) - len(powers), record.shots)
