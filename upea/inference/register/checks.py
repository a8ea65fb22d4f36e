"""The checks that only a counting register needs."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from upea.inference.fit import Finding
from upea.inference.goodness import MIN_SHOTS_TO_FIT
from upea.inference.levels import Level
from upea.inference.register import likelihood, spectrum
from upea.inference.register.faults import MIN_CLEAN_SHARE
from upea.inference.register.rivals import farthest_allowed, pull_of_a_neighbour, turned_shift
from upea.inference.warning_texts import WarningText

if TYPE_CHECKING:
    from upea.inference.register.fit import RegisterFit

# With fewer stated errors than 1 in 20, few shots are most likely all clean.
_FEW_SHOTS_FIDELITY = 0.95
# Chance gives a lone level's neighbour this gain in about 1 of 100 runs.
_HINT_OF_A_NEIGHBOUR = 4.5
# And two levels in place of an ideal one, this gain in about 1 of 25.
_HINT_OF_A_SPLIT = 1.0
# Without offsets the peak tells its bin, and noise can move a fit a little past the next edge.
NO_OFFSET_BINS = 0.75
# Stated errors below 1 in 1,000 are too rare to pass for a shift.
_FLAWLESS = 0.999
# A level with this share of the heaviest's weight, in an ideal fit, is no trick of noise.
_NO_GHOST = 0.25
# A detuning of 15 kHz, large but not rare, makes a quarter turn in about this time.
_DEAD, _CLEAR = 0.1, 0.5
_LONG_WAIT_SECONDS = 15e-6
# Stated error rates may overstate the damage this many times, since many errors are harmless.
_HARMLESS_ERRORS = 2


def too_few_shots(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn if noise is stated, but the shots are too few to fit it."""
    is_unfitted = fit.goodness is None and fit.record.fidelity < _FEW_SHOTS_FIDELITY
    return Finding(levels, WarningText.TOO_FEW_SHOTS, (MIN_SHOTS_TO_FIT,)) if is_unfitted else None


def several_levels(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Span the likeliest levels, if the shots show several and are too few to fit each."""
    model, sample = fit.model, fit.sample
    if fit.goodness is not None or model.two_sided or fit.record.protocol.shares_state:
        return None
    # Under noise a stray shot is no sign of a level.
    floor = 0.0 if fit.record.noiseless else max(0.1, 1 - fit.record.fidelity)
    dimmed = replace(model, weights=model.weights * (1 - floor), floor=floor)
    needed = spectrum.level_threshold(model.window) - spectrum.HINT
    others = spectrum.further_levels(dimmed, sample, needed)[0]
    if sample.shots < 2 or (
        not len(others) and spectrum.split_gains(dimmed, sample).max() < needed
    ):
        return None
    places = (sample.estimates[:, None] + np.linspace(-0.5, 0.5, 21) * fit.resolution).ravel()
    alone = replace(model, weights=np.array([0.5]), floor=0.5).scan(sample, places)
    likely = places[alone > alone.max() - fit.z**2 / 2 - 0.5]
    first = levels[0].including(*likely, z=fit.z).widened(fit.resolution / 2, fit.z)
    return Finding([first], WarningText.SEVERAL_LEVELS, (MIN_SHOTS_TO_FIT,))


def filled_zeros(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Span a blend that shots at the zeros of a lone level's ideal kernel hint at."""
    model, first = fit.model, levels[0]
    if not fit.record.noiseless or model.two_sided or fit.goodness is None or len(model.phases) > 1:
        return None
    gains = spectrum.split_gains(model, fit.sample)[:, 0]
    if gains.max() < _HINT_OF_A_SPLIT or fit.record.protocol.method == "pea":
        return None
    split = spectrum.SPLITS[gains > gains.max() - 1].max() * fit.resolution
    low, high = min(first.low, first.phase - split), max(first.high, first.phase + split)
    return Finding([replace(first, low=low, high=high)])


def unstated_noise(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Allow for noise where the ideal model fits, but nothing says that there was none."""
    model, record, first = fit.model, fit.record, levels[0]
    unstated = not record.noiseless and all(run.fidelity is None for run in record.runs)
    if not unstated or not model.is_ideal or fit.goodness is None or len(levels) > 1:
        return None
    dimmed = {"floor": 0.01, "visibilities": np.full(model.window.bits, 0.98)}
    noisy = likelihood.fit(replace(model, **dimmed), fit.sample)  # type: ignore[arg-type]
    cut = noisy.log_likelihood(fit.sample) - fit.z**2 / 2
    ends = first.phase + np.array([-1, 1]) * min(16 * first.half_width, fit.resolution)
    low, high = (farthest_allowed(noisy, fit.sample, end, cut) for end in ends)
    return Finding([first.allowing_range(low, high)])


def lopsided_peak(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Allow for a level within a bin. Mirrored noise is symmetric, and such a level is not."""
    if not fit.deepest_fringe() or fit.goodness is None or fit.record.protocol.method == "pea":
        return None
    if fit.goodness.asymmetry <= 1.2:
        return None
    pull = 1.5 * pull_of_a_neighbour(fit.model, fit.sample, _HINT_OF_A_NEIGHBOUR * fit.dispersion)
    doubt = WarningText.HIDDEN_LEVEL if pull > levels[0].stderr else None
    return Finding([levels[0].allowing(pull), *levels[1:]], doubt)


def no_offsets(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Span about a bin: without offsets, noise can pass for a shift or for a second level."""
    record, model, width = fit.record, fit.model, NO_OFFSET_BINS * fit.resolution
    ghostly = levels[-1].weight < _NO_GHOST * levels[0].weight
    untested = len(levels) > 1 and model.can_imitate_noise
    is_noisy = not model.is_ideal or record.fidelity < _FLAWLESS
    suspect = is_noisy or fit.misfits or ghostly or untested
    if record.protocol.method != "pea" or record.noiseless or not suspect:
        return None
    if fit.is_on_an_outcome:
        levels = [level.widened(width, fit.z) for level in levels]
    wider = [level.allowing_range(level.phase - width, level.phase + width) for level in levels]
    return Finding(wider, WarningText.NO_OFFSETS)


def turned_qubit(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Span the aliases if a counting qubit disagrees, as one with a negative visibility does."""
    if fit.record.noiseless or fit.record.protocol.method == "pea":
        return None
    if not (shift := turned_shift(fit.model, fit.sample, misfits=fit.misfits) or _unread_bit(fit)):
        return None
    return Finding(
        [x.allowing(shift + fit.resolution / 2) for x in levels], WarningText.TURNED_QUBIT
    )


def _unread_bit(fit: RegisterFit) -> float:
    """Return the turns that a qubit decides, if it shows nothing while a deeper one is clear.

    With both signs in play, a fraction's fit can explain a turned qubit as a dead one.
    """
    seen = fit.visibilities if fit.model.two_sided and fit.visibilities else ()
    dead = (j for j, own in enumerate(seen) if own < _DEAD and max(seen[j:]) > _CLEAR)
    return next((2.0 ** -(j + 1) for j in dead), 0.0)


def long_wait(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Span everything if a qubit may have turned over as it waited, which is a perfect alias."""
    wait = max(0 if run.decouple else run.longest_wait or 0 for run in fit.record.runs)
    if wait < _LONG_WAIT_SECONDS:
        return None
    return Finding([level.allowing(0.5) for level in levels], WarningText.LONG_WAIT, (wait * 1e6,))


def too_damaged(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Span everything if most shots met a damaged Grover operator, with phases of its own."""
    record = fit.record
    clean = min(fit.model.clean_share, _HARMLESS_ERRORS * record.fidelity)
    if not record.quantity.is_fraction or clean >= MIN_CLEAN_SHARE or not fit.has_signal:
        return None
    doubt = WarningText.NO_LEVEL if record.noiseless else WarningText.TOO_DAMAGED
    return Finding([levels[0].unknown()], doubt, voids=True)


def signs_differ(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn if the paper's estimator was asked for, on shots that do not share a sign."""
    is_biased = fit.estimator == "mle" and fit.model.two_sided and fit.record.shots > 1
    return Finding(levels, WarningText.SIGNS_DIFFER) if is_biased else None


CHECKS = (
    too_few_shots,
    several_levels,
    filled_zeros,
    unstated_noise,
    lopsided_peak,
    no_offsets,
    turned_qubit,
    long_wait,
    signs_differ,
    too_damaged,
)
