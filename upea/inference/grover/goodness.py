"""Test how well a model fits a ladder: a set of circuits with different numbers of Grover steps.

The model says that the good outcomes at each power (number of steps) are binomial, with a fitted
probability. There are two tests:

- The deviance, 2·(log-likelihood of the observed shares - log-likelihood of the model), tests the
  fitted probabilities.
- Pearson's statistic tests whether the replicates of one power agree with each other. Replicates
  are independently randomised runs of the same circuit.
"""

import math

import numpy as np

from upea.inference.goodness import MIN_SHOTS_TO_FIT, Goodness
from upea.inference.grover.model import LadderModel
from upea.records.record import Record

# A noisy model is counted as fitting θ, the loss and the decay. A prior mostly fixes its floor.
_NOISY_PARAMETERS = 3
# If the rarer outcome is expected more often than this, a power's deviance is close to chi-squared.
_MAX_EXACT_MEAN = 25
# Otherwise the deviance's moments are sums over the counts up to this, which is four times as many.
_MAX_EXACT_COUNT = 100


def goodness_tests(model: LadderModel, record: Record) -> list[Goodness]:
    """Return those of the two tests that the data allows, and their sum if both apply."""
    tests = [test for test in (_deviance_test(model), _replicate_test(record)) if test is not None]
    if len(tests) == 2:
        chi_squared = sum(test.chi_squared for test in tests)
        freedom = sum(test.degrees_of_freedom for test in tests)
        tests.append(Goodness.of(chi_squared, freedom, record.shots))
    return tests


def _deviance_test(model: LadderModel) -> Goodness | None:
    """Return the test of the model's deviance, or None if the powers or the shots are too few.

    With few shots at a power, the deviance does not follow a chi-squared distribution. So it is
    compared with scale·χ²(ν), whose mean scale·ν and variance 2·scale²·ν match its exact ones.
    """
    rungs = model.rungs
    parameters = 1 if model.is_ideal else _NOISY_PARAMETERS
    if len(rungs.powers) <= parameters or rungs.shots.sum() < MIN_SHOTS_TO_FIT:
        return None
    probabilities = model.probabilities(rungs.powers).clip(1e-12, 1 - 1e-12)
    saturated = rungs.log_likelihood(rungs.good / rungs.shots)
    deviance = 2 * float(saturated - rungs.log_likelihood(probabilities))
    moments = [
        _deviance_moments(int(shots), probability)
        for shots, probability in zip(rungs.shots, probabilities, strict=True)
    ]
    mean, variance = np.sum(moments, axis=0)
    scale = max(variance / (2 * mean), 1e-9)
    freedom = max(1, round((mean - parameters) / scale))
    return Goodness.of(max(0.0, deviance / scale), freedom, rungs.shots.sum() / scale)


def _deviance_moments(shots: int, probability: float) -> tuple[float, float]:
    """Return the mean and the variance of the deviance of one binomial count."""
    probability = min(probability, 1 - probability)  # by symmetry, count the rarer outcome
    if shots * probability > _MAX_EXACT_MEAN:
        return 1.0, 2.0  # those of a chi-squared variable with one degree of freedom
    from scipy.special import gammaln, xlogy  # slow to import, and a dry run needs none of it

    rare = np.arange(min(shots, _MAX_EXACT_COUNT) + 1.0)
    common = shots - rare
    log_likelihoods = rare * math.log(probability) + common * math.log1p(-probability)
    log_binomials = gammaln(shots + 1) - gammaln(rare + 1) - gammaln(common + 1)
    masses = np.exp(log_binomials + log_likelihoods)
    saturated = xlogy(rare, rare / shots) + xlogy(common, common / shots)
    deviances = 2 * (saturated - log_likelihoods)
    mean = float(masses @ deviances)
    return mean, float(masses @ (deviances - mean) ** 2)


def _replicate_test(record: Record) -> Goodness | None:
    """Return Pearson's test that all replicates of a power have the same share of good outcomes.

    They may differ because the device drifts, or because each has its own random Pauli frame. The
    result is None on a noiseless backend, or if no power has more than one replicate.
    """
    counts, settings = record.counts, record.settings
    replicates, first_rows, row_replicate = np.unique(
        settings.replicate[counts.setting], return_index=True, return_inverse=True
    )
    powers, rung = np.unique(settings.power[counts.setting[first_rows]], return_inverse=True)
    if record.noiseless or len(replicates) == len(powers):
        return None
    # These arrays, like `rung`, have an entry for each replicate. The outcome is 1 for good.
    shots = np.bincount(row_replicate, counts.count)
    good = np.bincount(row_replicate, counts.count * counts.outcome)
    pooled_shares = (np.bincount(rung, good) / np.bincount(rung, shots))[rung]
    variances = shots * pooled_shares * (1 - pooled_shares) + 1e-12
    chi_squared = np.sum((good - shots * pooled_shares) ** 2 / variances)
    return Goodness.of(float(chi_squared), len(replicates) - len(powers), record.shots)
