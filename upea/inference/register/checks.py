"""The checks that only a counting register needs.

The reported value comes from the simplest model that fits. A check considers one alternative that
the data does not rule out. It takes the fit and its levels, heaviest first, and returns None if it
does not apply. Otherwise it returns a `Finding`: the levels with wider intervals, and possibly a
warning. `Level.including` and `widened` raise the statistical error, while `allowing` and
`allowing_range` add a systematic allowance.

- A level is an eigenphase, in turns, with its weight in the input state. A blend is a pair of
  levels so close that they were fitted as one.
- A bin is 1/T of a turn, for a register of T outcomes. It is `fit.resolution`.
- Counting qubit k controls U^(2^k), so a deeper qubit has a larger k. Its visibility is the
  contrast of its fringe cos 2π·2^k·x, where x is a shot's error.
- The floor is the share of shots that is spread evenly. An ideal model has no noise terms.
- A gain is an increase of the log-likelihood. An alias is a distant phase that fits about as well.
- The method "upea" adds a random offset to the phase in each circuit, and "pea" adds none.
- A two-sided model is that of a count, an amplitude or a walk, whose shots measure ±φ at random.
- `record.fidelity` is the probability of an error-free shot, as the backend states it.
- `fit.goodness` is None if the shots were too few to fit more than one ideal level.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from upea.inference.fit import Finding
from upea.inference.goodness import MIN_SHOTS_TO_FIT
from upea.inference.levels import Level
from upea.inference.register import likelihood, spectrum
from upea.inference.register.faults import MIN_CLEAN_SHARE
from upea.inference.register.rivals import (
    farthest_allowed,
    shift_from_rotated_qubit,
)
from upea.inference.warning_texts import WarningText

if TYPE_CHECKING:
    from upea.inference.register.fit import RegisterFit

# Unless its comment gives a source, a number here is an empirical choice, which trades the
# coverage of the intervals against their width and against needless warnings.

# At this stated fidelity or more, a few shots are most likely all free of errors.
_FEW_SHOTS_FIDELITY = 0.95

# With few shots on a noisy backend, at least this share of them is assumed to be stray.
_MIN_STRAY_SHARE = 0.1
# With few shots, a level is tried at these distances in bins from each estimate.
_TRIAL_DISTANCES_BINS = np.linspace(-0.5, 0.5, 21)
# Such a level is given this weight, and a floor stands for the other levels.
_TRIAL_WEIGHT = 0.5
# Its phase counts as likely even this far below the usual cut in log-likelihood.
_TRIAL_MARGIN = 0.5

# Splitting a single ideal level in two gains this much by chance in about 1 run of 25.
_MIN_SPLIT_GAIN = 1.0
# The interval covers each split whose gain is within this of the best split's.
_SPLIT_GAIN_TOLERANCE = 1

# The starting point of a fit of noise that the data does not show.
_WEAK_FLOOR = 0.01
_WEAK_NOISE_VISIBILITY = 0.98
# That noise may widen the interval to this many times its half-width, or to one bin if less.
_MAX_WIDENING = 16


# Without offsets, the peak places the phase to within half a bin, and noise can move a fit a little
# further.
_NO_OFFSET_BINS = 0.75
# At this stated fidelity or more, errors are too rare to be mistaken for a shift of the phase.
_NEGLIGIBLE_NOISE_FIDELITY = 0.999
# In an ideal fit, a level with this share of the heaviest level's weight is not due to noise.
_CREDIBLE_RELATIVE_WEIGHT = 0.25

# A counting qubit below this visibility has no usable fringe.
_DEAD_VISIBILITY = 0.1
# A counting qubit above this visibility shows that the signal survives at its depth.
_CLEAR_VISIBILITY = 0.5

# A detuning of 15 kHz, which is large but not rare, rotates a qubit by about a quarter turn in this
# time. Past a quarter turn, the qubit's fringe changes sign.
_LONG_WAIT_SECONDS = 15e-6

# Many errors are harmless, so the share of clean shots may be this many times the stated fidelity.
_HARMLESS_ERROR_FACTOR = 2


def too_few_shots(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn if the backend states considerable noise, but the shots are too few to fit it."""
    if fit.goodness is None and fit.record.fidelity < _FEW_SHOTS_FIDELITY:
        return Finding(levels, WarningText.TOO_FEW_SHOTS, (MIN_SHOTS_TO_FIT,))
    return None


def several_levels(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn if the shots suggest several levels, but are too few to fit more than one.

    The interval is widened to cover every phase at which the heaviest level may lie.
    """
    model, sample, record = fit.model, fit.sample, fit.record
    if fit.goodness is not None or record.quantity.is_probability:
        return None
    if sample.shots < 2:
        return None
    # Under noise, a stray shot is no sign of a level, so a floor absorbs it.
    floor = 0.0 if record.noiseless else max(_MIN_STRAY_SHARE, 1 - record.fidelity)
    with_floor = replace(model, weights=model.weights * (1 - floor), floor=floor)
    min_gain = spectrum.level_threshold(model.window) - spectrum.WARNING_DISCOUNT
    has_further_level = len(spectrum.further_levels(with_floor, sample, min_gain).phases) > 0
    if not has_further_level and spectrum.split_gains(with_floor, sample).max() < min_gain:
        return None

    trial_phases = (sample.estimates[:, None] + _TRIAL_DISTANCES_BINS * fit.resolution).ravel()
    trial_phases = model.canonical(trial_phases)
    trial = replace(model, weights=np.array([_TRIAL_WEIGHT]), floor=1 - _TRIAL_WEIGHT)
    log_likelihoods = trial.scan(sample, trial_phases)
    cut = log_likelihoods.max() - fit.z**2 / 2 - _TRIAL_MARGIN
    likely_phases = trial_phases[log_likelihoods > cut]
    first = levels[0].including(*likely_phases, z=fit.z).widened(fit.resolution / 2, fit.z)
    return Finding([first], WarningText.SEVERAL_LEVELS, (MIN_SHOTS_TO_FIT,))


def possible_blend(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Widen the interval of a single noiseless level that may be two close ones, with no warning.

    One ideal level gives almost no shots near the zeros of its kernel, and two close levels give
    some. If splitting the level gains a little, the interval covers the widest likely split.
    """
    model, first = fit.model, levels[0]
    if not fit.record.noiseless or fit.record.protocol.method == "pea" or fit.goodness is None:
        return None
    if (model.two_sided and fit.record.quantity.is_probability) or len(model.phases) > 1:
        return None
    gains = spectrum.split_gains(model, fit.sample)[:, 0]
    if gains.max() < _MIN_SPLIT_GAIN:
        return None
    is_likely = gains > gains.max() - _SPLIT_GAIN_TOLERANCE
    half_separation = spectrum.SPLIT_BINS[is_likely].max() * fit.resolution
    low = min(first.low, first.phase - half_separation)
    high = max(first.high, first.phase + half_separation)
    return Finding([replace(first, low=low, high=high)])


def unstated_noise(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Allow for weak noise if one ideal level fits, but the backend's noise is unknown.

    The model is fitted again with noise terms, and the interval is extended to the profile
    likelihood interval of that fit. There is no warning.
    """
    model, record, first = fit.model, fit.record, levels[0]
    is_unstated = not record.noiseless and all(run.fidelity is None for run in record.runs)
    if not is_unstated or not model.is_ideal or fit.goodness is None or len(levels) > 1:
        return None
    visibilities = np.full(model.window.bits, _WEAK_NOISE_VISIBILITY)
    noisy = likelihood.fit(replace(model, floor=_WEAK_FLOOR, visibilities=visibilities), fit.sample)
    cut = noisy.log_likelihood(fit.sample) - fit.z**2 / 2
    max_distance = min(_MAX_WIDENING * first.half_width, fit.resolution)
    ends = first.phase + np.array([-1, 1]) * max_distance
    low, high = (farthest_allowed(noisy, fit.sample, end, cut) for end in ends)
    return Finding([first.allowing_range(low, high)])


def no_offsets(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn, and widen each interval to 3/4 of a bin each way, if data without offsets is noisy.

    Without offsets, noise cannot be told from a shift of the phase or from a second level. So the
    check also applies to a poor fit, and to further levels that noise could have produced.
    """
    record, model = fit.record, fit.model
    if record.protocol.method != "pea" or record.noiseless:
        return None
    is_noisy = not model.is_ideal or record.fidelity < _NEGLIGIBLE_NOISE_FIDELITY
    has_faint_level = levels[-1].weight < _CREDIBLE_RELATIVE_WEIGHT * levels[0].weight
    is_untestable = len(levels) > 1 and model.can_imitate_noise
    if not (is_noisy or fit.misfits or has_faint_level or is_untestable):
        return None
    half_width = _NO_OFFSET_BINS * fit.resolution
    if fit.is_on_an_outcome:
        # The value is the most frequent outcome and not a fit, so its standard error grows too.
        levels = [level.widened(half_width, fit.z) for level in levels]
    wider = [
        level.allowing_range(level.phase - half_width, level.phase + half_width) for level in levels
    ]
    return Finding(wider, WarningText.NO_OFFSETS)


def rotated_qubit(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn if a coherent error seems to have rotated one counting qubit.

    That qubit's fringe then disagrees with the others, and the fit may have chosen an alias. Each
    interval allows for the distance to that alias, plus half a bin.
    """
    if fit.record.noiseless or fit.record.protocol.method == "pea":
        return None
    shift = shift_from_rotated_qubit(fit.model, fit.sample, misfits=fit.misfits)
    if not shift:
        shift = _shift_from_dead_qubit(fit)
    if not shift:
        return None
    wider = [level.with_allowance(shift + fit.resolution / 2) for level in levels]
    return Finding(wider, WarningText.ROTATED_QUBIT)


def _shift_from_dead_qubit(fit: RegisterFit) -> float:
    """Return the ambiguity in turns that a counting qubit with no fringe leaves, or 0 if none does.

    A two-sided fit can explain a rotated qubit as one with no fringe. Decay would affect deeper
    qubits more, so such a qubit k is suspect if a deeper one is clear. The deeper qubits cannot
    tell phases 2^-(k + 1) turns apart, and that distance is returned for the shallowest such k.
    """
    if not fit.model.two_sided or fit.visibilities is None:
        return 0.0
    for qubit, visibility in enumerate(fit.visibilities):
        if visibility < _DEAD_VISIBILITY and max(fit.visibilities[qubit:]) > _CLEAR_VISIBILITY:
            return 2.0 ** -(qubit + 1)
    return 0.0


def long_wait(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn, and allow for any phase, if a qubit idled for long without dynamical decoupling.

    A detuning can rotate the qubit by half a turn in that time. The outcomes then fit an alias
    perfectly, so no test of the data could reveal the error.
    """
    waits = (run.longest_wait or 0 for run in fit.record.runs if not run.decouple)
    seconds = max(waits, default=0)
    if seconds < _LONG_WAIT_SECONDS:
        return None
    wider = [level.with_allowance(0.5) for level in levels]
    microseconds = seconds * 1e6
    return Finding(wider, WarningText.LONG_WAIT, (microseconds,))


def too_damaged(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Declare a count or an amplitude unknown if too few shots were free of errors.

    A Grover operator with errors has eigenphases of its own, which can make a convincing peak. The
    finding replaces those of earlier checks. Data with no peak at all is left to a later check.
    """
    record = fit.record
    if record.noiseless and record.quantity.is_from_a_walk:  # its floor consists of faint levels
        return None
    clean_share = min(fit.model.clean_share, _HARMLESS_ERROR_FACTOR * record.fidelity)
    if not record.quantity.is_fraction or clean_share >= MIN_CLEAN_SHARE or not fit.has_signal:
        return None
    warning = WarningText.NO_LEVEL if record.noiseless else WarningText.MOST_SHOTS_CORRUPTED
    return Finding([levels[0].unknown()], warning, voids=True)


def signs_differ(fit: RegisterFit, levels: list[Level]) -> Finding | None:
    """Warn if the estimator "mle", which assumes one sign of φ, is used on shots of either sign."""
    if fit.estimator == "mle" and fit.model.two_sided and fit.record.shots > 1:
        return Finding(levels, WarningText.SIGNS_DIFFER)
    return None


# The checks run in this order, and each receives the levels that the previous one returned.
CHECKS = (
    too_few_shots,
    several_levels,
    possible_blend,
    unstated_noise,
    no_offsets,
    rotated_qubit,
    long_wait,
    signs_differ,
    too_damaged,
)
