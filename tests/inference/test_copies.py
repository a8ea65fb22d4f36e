"""The combination of copies: a bias that they share must not hide behind a small error bar.

The outcomes are drawn from theory, for a device that is worse than it states.
"""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import upea
from tests.support import SIGMAS, assert_covers, holds, quick_and_long, z_score
from upea.inference.grover.merging import merged_rungs
from upea.inference.grover.model import LadderModel, Rungs
from upea.inference.grover.search import noisy_profile
from upea.records.tables import Counts

# A default ladder of 1,024 shots, and the losses that Kingston states for two qubits.
POWERS = np.array([0, 1, 2, 3, 5, 6, 7, 8])
SHOTS = np.array([80, 60, 56, 56, 190, 140, 150, 292])
READOUT_LOSS, DECAY = 0.015, 0.1


def chances(truth, powers, losses, decays):
    """Return the probability of a good outcome, of shape (copies, powers)."""
    rates = 2 * powers + 1
    visibilities = np.exp(-losses[:, None] - decays[:, None] * rates / rates.max())
    return 0.5 + visibilities * (np.sin(rates * np.arcsin(truth**0.5)) ** 2 - 0.5)


def ladders(good, decays):
    return [
        Rungs(POWERS, 1.0 * SHOTS, 1.0 * row, 0.5, (READOUT_LOSS, decay))
        for row, decay in zip(good, decays, strict=True)
    ]


def merged(copies):
    """Merge the ladders as if each copy's own fit had found the stated decay."""
    stated = [LadderModel(copy, 0.0, decay=copy.stated[1] / copy.rates[-1]) for copy in copies]
    return merged_rungs(copies, stated)


@pytest.fixture(scope="module")
def template():
    problem = upea.AmplitudeProblem([0.6, 0.8], 0)
    options = {"ladder": True, "depth": 8, "copies": 10, "shots": 1024, "twirl": False}
    record = upea.Experiment(problem, backend="fake_kingston", seed=1, **options).run()
    stated = {"fidelity": np.exp(-READOUT_LOSS / 2 - DECAY), "gate_fidelity": np.exp(-DECAY)}
    places = tuple(place.model_copy(update=stated) for place in record.runs[0].copies)
    run = record.runs[0].model_copy(update={"copies": places, "twirl": True, **stated})
    return replace(record, runs=(run,))


def analysed(record, truth, staleness, rng):
    """Analyse new outcomes, for which each copy's errors are `staleness` times the stated ones."""
    settings = record.settings
    copy, row = (each.ravel() for each in np.indices((len(staleness), len(settings))))
    probabilities = chances(truth, settings.power, READOUT_LOSS * staleness, DECAY * staleness)
    good = rng.binomial(settings.shots[row], probabilities.ravel())
    outcomes, counts = np.repeat([1, 0], len(row)), np.append(good, settings.shots[row] - good)
    counts = Counts.tally(np.tile(row, 2), outcomes, counts, 1, np.tile(copy, 2))
    return upea.analyze(replace(record, counts=counts))


@quick_and_long(runs=(4, 40))
def test_copies_on_a_stale_device_cover_near_one_half(template, runs):
    rng = np.random.default_rng(1)
    found = [analysed(template, 0.47, np.full(10, 3.0), rng) for _ in range(runs)]
    assert_covers([holds(each, 0.47) for each in found], 0.9)
    assert_covers([not each.warnings for each in found], 0.9)
    # The coverage does not come from giving up: copies still beat one copy.
    stderr = np.median([each.stderr for each in found])
    assert stderr < np.median([each.copies.stderr for each in found])

    # The control: the mean of the copies' own values is biased, and its error bar misses.
    own = np.array([each.copies.value for each in found])
    stderrs = np.array([np.sum(each.copies.stderr**-2.0) ** -0.5 for each in found])
    assert z_score(own.ravel(), 0.47) > SIGMAS
    assert np.mean(np.abs(own.mean(axis=1) - 0.47) < 2 * stderrs) < 0.5


@quick_and_long(runs=(12, 200))
@pytest.mark.parametrize(
    ("low", "high", "staleness", "decay", "scatter"),
    [(0.0, 0.03, 3, 0.1, 0.0), (0.45, 0.55, 3, 0.1, 0.0), (0.0, 1.0, 2, 0.7, 0.5)],
)
def test_the_merged_ladder_of_40_copies_covers(low, high, staleness, decay, scatter, runs):
    rng, hits = np.random.default_rng(2), []
    for truth in rng.uniform(low, high, runs):
        stated = decay * rng.lognormal(0, 0.4, 40)
        factors = staleness * rng.lognormal(0, scatter, 40)
        good = rng.binomial(SHOTS, chances(truth, POWERS, READOUT_LOSS * factors, stated * factors))
        posterior = noisy_profile(merged(ladders(good, stated)), np.zeros(1)).posterior()
        least, most = np.sin(np.pi * np.array(posterior.likely_range(0.95))) ** 2
        hits.append(least <= truth <= most)
    assert_covers(hits, 0.92)


def test_a_mean_of_different_decays_needs_the_curvature():
    decays = np.linspace(0.2, 4, 20)
    good = SHOTS * chances(0.02, POWERS, np.full(20, READOUT_LOSS), decays)
    rungs = merged(ladders(good, np.full(20, decays.mean())))

    def deviance(rungs):
        model = noisy_profile(rungs, np.zeros(1)).model
        saturated = rungs.log_likelihood(rungs.good / rungs.shots)
        return 2 * (saturated - rungs.log_likelihood(model.probabilities(POWERS)))

    assert deviance(rungs) < deviance(replace(rungs, curvature=None)) / 4


@given(st.lists(st.floats(0, 5), min_size=2, max_size=6), st.integers(0, 2**32))
def test_merging_ignores_the_order_of_copies_and_invents_no_shots(decays, seed):
    good = np.random.default_rng(seed).binomial(SHOTS, 0.3, (len(decays), len(SHOTS)))
    copies = ladders(good, decays)
    rungs, backwards = merged(copies), merged(copies[::-1])
    assert rungs.good == pytest.approx(backwards.good)
    assert np.all(rungs.shots < 1.001 * len(copies) * SHOTS)
    assert np.all(rungs.shots > 0.999 * SHOTS)
    assert np.all(rungs.good / rungs.shots < 1.001 * good.max(axis=0) / SHOTS)
