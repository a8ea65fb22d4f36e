"""A model is not true because the data failed to reject it.

The fit takes the simplest model that will do. Each check here names a richer one that is plausible,
and the interval then spans every phase that the richer one allows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.levels import HEAVY_COMPANION, Level, with_twins
from upea.inference.purity import IMPURE, blend_warning, unseen_pull
from upea.inference.register.checks.evidence import Evidence, Verdict
from upea.inference.register.fitting import fit
from upea.inference.register.model import Model
from upea.inference.register.spectrum import further_levels, level_threshold, split_gains

# A richer model need not be proved. A gain this far short of what lists a level makes it plausible.
_HINT_BELOW_A_LEVEL = 2.5
# Chance gives a lone level's companion this gain in about 1 of 100 runs.
_HINT_OF_A_COMPANION = 4.5
_COMPANION_BINS, _COMPANION_WEIGHT = 0.55, 0.1
# Past so many bins, a second level has a peak of its own, and no longer pulls.
_PULLING_BINS = 1.25
_WALK_STEPS = 7

SEVERAL_LEVELS = (
    "These few shots look like several levels, and the value is that of one level fitted to all. "
    "The interval spans the likeliest of them. Use 32 shots or more to fit each."
)
SPLIT_LEVEL = (
    "Two close levels of like weight may be a single one, split by a strong coherent error. The "
    "interval spans both. Use more bits, or other qubits."
)
HIDDEN_LEVEL = (
    "A second level within about a bin may pass for noise here, and pull the value. The interval "
    "allows for that. Use more bits, or ladder=True."
)


def several_levels(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Too few shots to fit several levels can still show that there are several."""
    model, sample = case.model, case.sample
    if case.quality is not None or model.two_sided or case.record.protocol.shares_state:
        return None
    # Under noise a stray shot is no sign of a level.
    floor = 0.0 if case.record.noiseless else max(0.1, 1 - case.record.fidelity)
    dimmed = replace(model, weights=model.weights * (1 - floor), floor=floor)
    needed = level_threshold(model.window) - _HINT_BELOW_A_LEVEL
    others = further_levels(dimmed, sample, needed)[0]
    if sample.shots < 2 or (not len(others) and split_gains(dimmed, sample).max() < needed):
        return None
    places = (sample.estimates[:, None] + np.linspace(-0.5, 0.5, 21) * case.bin).ravel()
    alone = replace(model, weights=np.array([0.5]), floor=0.5).scan(sample, places)
    likely = places[alone > alone.max() - case.z**2 / 2 - 0.5]
    first = levels[0].including(*likely, z=case.z).widened(case.bin / 2, case.z)
    return Verdict([first], SEVERAL_LEVELS)


def unstated_noise(case: Evidence, levels: list[Level]) -> Verdict | None:
    """The ideal model fits, but nothing says that there was no noise."""
    model, runs = case.model, case.record.runs
    unstated = not case.record.noiseless and all(run.fidelity is None for run in runs)
    if not unstated or not model.is_ideal or case.quality is None or len(levels) > 1:
        return None
    dimmed = np.full(model.window.bits, 0.98)
    noisy = fit(
        replace(model, weights=model.weights * 0.99, floor=0.01, visibilities=dimmed), case.sample
    )
    return Verdict([_spanning(levels[0], noisy, case)])


def hidden_level(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Under noise, a companion within a bin dims the deep qubits just as faults do."""
    model, sample, run = case.model, case.sample, case.record.runs[0]
    if (
        model.visibilities is None
        or model.two_sided
        or case.quality is None
        or case.record.protocol.method == "pea"
    ):
        return None
    pull, stderr = 0.0, levels[0].stderr
    weight, gap = run.companion or (0.0, 0.0)
    if abs(gap) < _PULLING_BINS * case.bin or (weight > HEAVY_COMPANION and len(levels) == 1):
        pull = weight * abs(gap)
    # Mirrored noise is symmetric, so a companion shows as a lopsided peak.
    if case.quality.asymmetry > 1.2:
        fitted = model.log_likelihood(sample)
        for side in (1, -1):
            phases = np.append(model.phases, model.phases[0] + side * _COMPANION_BINS * case.bin)
            weights = np.append(
                model.weights * (1 - _COMPANION_WEIGHT), _COMPANION_WEIGHT * model.weights[0]
            )
            pair = fit(replace(model, phases=phases, weights=weights), sample)
            if (
                pair.log_likelihood(sample) - fitted
                > _HINT_OF_A_COMPANION * case.quality.dispersion
            ):
                moved = abs(float(circular_distance(pair.phases[0], model.phases[0])))
                pull = max(pull, 1.5 * moved if moved < case.bin else 0.0)
    if pull < stderr / 4:
        return None
    first = levels[0].allowing(pull)
    return Verdict([first, *levels[1:]], HIDDEN_LEVEL if pull > stderr else None)


def impure_state(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Too many shots failed the check for the levels that were found."""
    if not (pull := unseen_pull(case.record, levels)):
        return None
    return Verdict([levels[0].allowing(pull), *levels[1:]], IMPURE)


def hidden_blend(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Under noise, the first of several levels may be two."""
    model = case.model
    if model.visibilities is None or model.two_sided:
        return None
    left = (1 - model.floor) * float(model.visibilities.min())
    return Verdict(levels, blend_warning(case.record, levels, left, model.window.size / 2))


def split_level(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Two close levels of like weight may be one that the twirl has split."""
    if case.model.two_sided or not any(run.twirl for run in case.record.runs):
        return None
    spanned = with_twins(
        levels, 2 * case.bin, case.z, wraps=case.record.quantity.mapping == "turns"
    )
    return None if spanned is levels else Verdict(spanned, SPLIT_LEVEL)


def _spanning(level: Level, rival: Model, case: Evidence) -> Level:
    """Walk out from the interval's ends, for as long as the rival can be made to fit."""
    cut, ends = rival.log_likelihood(case.sample) - case.z**2 / 2, [level.phase]
    for end in (level.low, level.high):
        for step in range(_WALK_STEPS):
            gap = np.clip((end - level.phase) * 1.15 * 1.6**step, -case.bin, case.bin)
            start = replace(rival, phases=np.array([level.phase + gap]))
            if fit(start, case.sample, hold_phase=True).log_likelihood(case.sample) < cut:
                break
            ends.append(level.phase + 1.25 * float(gap))
    wider = level.including(*ends, z=case.z)
    return level.allowing(max(level.low - wider.low, wider.high - level.high))
