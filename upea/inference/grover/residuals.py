"""Test what a fit of Grover powers leaves unexplained."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, xlogy

from upea.inference.goodness import MIN_SHOTS_TO_FIT, Goodness
from upea.inference.grover.model import LadderModel
from upea.records.record import Record

_ENUMERATED_SHOTS = 100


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
    deviance = 2 * float(
        rungs.log_likelihood(rungs.good / rungs.shots) - rungs.log_likelihood(chances)
    )
    moments = np.sum(
        [_moments(int(n), p) for n, p in zip(rungs.shots, chances, strict=True)], axis=0
    )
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
    return Goodness.of(float(chi_squared), len(groups) - len(powers), record.shots)
