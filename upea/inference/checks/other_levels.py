"""Checks for levels that the fit may have missed, and for false levels that noise has created.

A "level" is an eigenphase φ_j of U, in turns, with the input state's weight w_j on it. The signal
at the power k is ⟨U^k⟩ = Σ w_j·exp(2πikφ_j). A "blend" is a fitted level that may stand for several
true ones. The checks here concern levels that the fit has seen, and those in `blends.py` concern
neighbours that it has not.

A check takes a fit and its levels, heaviest first. It returns None if it has nothing to report, or
a `Finding` with the widened levels and perhaps a warning. `Level.including` and `Level.widened`
widen the statistical interval. `Level.allowing` adds an allowance for a systematic error.

Terms:
    resolution: The smallest distance, in turns, at which the data resolves two levels.
    predicted second level: A weight and a distance from the heaviest level, computed classically
        from the first three moments of the input state's energy.
    verification: Undoing the state preparation at the end of a shot and measuring the system. The
        shot "passes" if it reads all zeros. Without noise, an eigenstate always passes.
    fidelity: The probability of an error-free shot, from the backend's stated error rates.
"""

import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.fit import Finding, Fit
from upea.inference.goodness import MAX_ERROR_RATE_FACTOR
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record

# Unless a comment gives a source, the thresholds below are empirical choices. They trade intervals
# that miss the truth against needless widening and warnings.

# A state with more than this weight outside its heaviest level is not treated as an eigenstate.
MIXED_STATE_WEIGHT = 0.05
# A difference of this many standard errors counts as real.
_SIGNIFICANT_SIGMAS = 4

# A level with more than this share of the heaviest level's weight may be its twin: the other half
# of a single level that a coherent error has split.
_TWIN_WEIGHT_RATIO = 0.65
# In simulations, such twins lay up to this many resolutions apart.
_MAX_TWIN_RESOLUTIONS = 2.5
# They are also at most this many turns apart, which is the split that a strong ZZ coupling of
# 60 kHz causes when it acts for a little over a microsecond in each U.
_MAX_TWIN_TURNS = 0.15
# A level that verification rules out may still be a twin if it has this share of that weight.
_DROPPED_TWIN_WEIGHT_RATIO = 1 / 3

# A predicted second level with more than this weight could be the twin that the fit found.
_HEAVY_WEIGHT = 0.25


# On device models, under half of the stated errors make a shot fail verification.
_FAILURES_PER_ERROR = 0.5
# Relaxation returns a corrupted system to all zeros, where it passes verification, in up to about
# this share of the cases.
_FALSE_PASS_SHARE = 0.3
# A shortfall of passing shots must exceed this many standard errors to widen the interval, and the
# second number to cause a warning.
_SHORTFALL_SIGMAS = 2
_SHORTFALL_WARNING_SIGMAS = 3
# A register's probability of passing is averaged over at most this many powers, to save time. By
# then the average has long converged.
_MAX_POWERS = 1024


def close_levels(fit: Fit, levels: list[Level]) -> Finding | None:
    """Mark each level that is not resolved from a neighbour as a blend, and warn of any blend.

    The level's interval is widened to contain the neighbour, which may be listed or unlisted.
    """
    # An unlisted level has no error bar, so it gets the largest possible one.
    unlisted = [Level.around(phase, stderr=1, z=fit.z, weight=0) for phase in fit.unlisted_phases]
    checked = []
    for level in levels:
        unresolved_phases = [
            other.phase
            for other in [*levels, *unlisted]
            if other is not level and _are_unresolved(level, other, fit.resolution)
        ]
        if unresolved_phases:
            level = replace(level.including(*unresolved_phases, z=fit.z), blended=True)
        checked.append(level)
    has_blend = any(level.blended for level in checked)
    return Finding(checked, WarningText.BLENDED if has_blend else None)


def _are_unresolved(level: Level, other: Level, resolution: float) -> bool:
    """Return whether two levels are too close to tell apart.

    Within half a resolution they always are. Up to one resolution, they are unless their distance
    is statistically significant.
    """
    distance = float(abs(circular_distance(other.phase, level.phase)))
    if distance < resolution / 2:
        return True
    significant_distance = _SIGNIFICANT_SIGMAS * math.hypot(level.stderr, other.stderr)
    return distance < resolution and distance < significant_distance


def split_level(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the heaviest level has a close twin of similar weight, and widen it to span both.

    Pauli twirling gives a coherent error a random sign in each circuit. A strong error therefore
    makes one true level appear as two of about equal weight, with the truth between them.
    """
    heaviest, *lighter = levels
    if fit.is_ideal or not any(run.twirl for run in fit.record.runs):
        return None
    second_weight, _gap = fit.record.second_level
    if second_weight > _HEAVY_WEIGHT:  # the state really has two heavy levels
        return None
    gaps = circular_distance([level.phase for level in lighter]) - circular_distance(heaviest.phase)
    # Phases and angles wrap around, but the two ends of an energy range are not neighbours.
    if fit.record.quantity.mapping == "turns":
        gaps = circular_distance(gaps)
    max_gap = min(_MAX_TWIN_RESOLUTIONS * fit.resolution, _MAX_TWIN_TURNS)
    twin_phases = [
        level.phase
        for level, gap in zip(lighter, gaps, strict=True)
        if abs(gap) < max_gap and level.weight > _TWIN_WEIGHT_RATIO * heaviest.weight
    ]
    if not twin_phases:
        return None
    widened = replace(heaviest.including(*twin_phases, z=fit.z), blended=True)
    return Finding([widened, *lighter], WarningText.SPLIT_LEVEL)


def unresolved_weight(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if a significant share of the input state's weight lies outside the listed levels."""
    missing = fit.missing_weight
    # The standard error of a fitted weight is about 1/√shots.
    threshold = MIXED_STATE_WEIGHT + _SIGNIFICANT_SIGMAS / math.sqrt(fit.record.shots)
    return Finding(levels, WarningText.UNRESOLVED, (missing,)) if missing > threshold else None


def too_many_passed(fit: Fit, levels: list[Level]) -> Finding | None:
    """Drop levels that verification shows to be artefacts of noise.

    A state with several real levels fails verification at a predictable rate. If significantly
    fewer shots failed, the lightest levels are dropped until the rates agree, and the weights are
    renormalised. A dropped level that is heavy or close may be half of a split level, so the
    heaviest level's interval is widened to contain it, with a warning.
    """
    record = fit.record
    pass_rate = _observed_pass_rate(record)
    if pass_rate is None:
        return None
    # The share of shots with an error, if the device is much worse than it states.
    corrupted_share = 1 - record.fidelity**MAX_ERROR_RATE_FACTOR
    kept = list(levels)
    while len(kept) > 1:
        ideal_failure_rate = 1 - _ideal_pass_rate(record, kept)
        least_failure_rate = ideal_failure_rate * (1 - _FALSE_PASS_SHARE * corrupted_share)
        stderr = math.sqrt(least_failure_rate / record.shots)
        if 1 - pass_rate > least_failure_rate - _SIGNIFICANT_SIGMAS * stderr:
            break
        kept.pop()
    dropped = levels[len(kept) :]
    if not dropped:
        return None

    heaviest = levels[0]
    twin_phases = [
        level.phase
        for level in dropped
        if level.weight > _DROPPED_TWIN_WEIGHT_RATIO * heaviest.weight
        or abs(circular_distance(level.phase, heaviest.phase)) < fit.resolution
    ]
    if twin_phases:
        kept[0] = replace(heaviest.including(*twin_phases, z=fit.z), blended=True)
    total_weight = sum(level.weight for level in kept)
    kept = [replace(level, weight=level.weight / total_weight) for level in kept]
    return Finding(kept, WarningText.SPLIT_LEVEL if twin_phases else None)


def too_few_passed(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for a hidden level if more shots failed verification than the fit and noise explain.

    A hidden level of weight w at a small distance g fails the share f = w(1 - w)(2πkg)² of the
    shots at the power k, and biases the phase by w·g. For w ≤ 1/2, that bias is at most √f/(2πk).
    The heaviest level gets this allowance, with the unexplained share of failures as f. There is a
    warning only if an outdated calibration could not explain those failures either.
    """
    record = fit.record
    pass_rate = _observed_pass_rate(record)
    if pass_rate is None:
        return None
    ideal_pass_rate = _ideal_pass_rate(record, levels)
    # The binomial error, which the second term keeps above 0 if all shots or no shots passed.
    stderr = math.sqrt(pass_rate * (1 - pass_rate) / record.shots + record.shots**-2.0)
    # This assumes that every stated error makes its shot fail.
    least_pass_rate = ideal_pass_rate * record.fidelity
    unexplained_failures = 1 - (pass_rate + _SHORTFALL_SIGMAS * stderr) / least_pass_rate
    if unexplained_failures <= 0:
        return None

    powers, frequencies = _applied_powers(record)
    rms_power = math.sqrt(np.average(powers**2, weights=frequencies))
    rms_power *= max(1, 2**record.bits / _MAX_POWERS)  # a large register's powers were truncated
    bias = math.sqrt(unexplained_failures) / (2 * math.pi * rms_power)

    stale_pass_rate = ideal_pass_rate * record.fidelity ** (
        MAX_ERROR_RATE_FACTOR * _FAILURES_PER_ERROR
    )
    may_be_stale = pass_rate + _SHORTFALL_WARNING_SIGMAS * stderr > stale_pass_rate
    warning = None if may_be_stale else WarningText.TOO_FEW_VERIFIED
    return Finding([levels[0].with_allowance(bias), *levels[1:]], warning)


def _observed_pass_rate(record: Record) -> float | None:
    """Return the share of shots that passed verification, or None if it says nothing of the levels.

    It is informative only if the circuits follow the formula of `_ideal_pass_rate`, and if the
    backend is noisy and states its error rates.
    """
    protocol = record.protocol
    # The formula needs a plain controlled U, and not one whose control reverses the time.
    has_controlled_u = protocol.has_ancilla and not protocol.reversal
    if record.quantity.is_fraction or not has_controlled_u or record.runs[0].verify != "state":
        return None
    if record.noiseless or not all(run.fidelity for run in record.runs):
        return None
    return record.kept_share


def _ideal_pass_rate(record: Record, levels: list[Level]) -> float:
    """Return the probability that a state with these levels passes verification without noise.

    It is the mean of |⟨U^k⟩|² over the powers k that the circuits apply.
    """
    powers, frequencies = _applied_powers(record)
    phases, weights = np.array([(level.phase, level.weight) for level in levels]).T
    overlaps = np.exp(2j * np.pi * np.outer(powers, phases)) @ weights / weights.sum()
    return min(float(np.average(np.abs(overlaps) ** 2, weights=frequencies)), 1.0)


def _applied_powers(record: Record) -> tuple[Floats, Floats]:
    """Return the powers of U that act on the system, and their relative frequencies.

    A counting register applies every power below 2^bits equally, of which at most `_MAX_POWERS` are
    returned. A Hadamard test applies its own power and the power 0 equally, one for each value of
    its ancilla.
    """
    if record.depth is None:  # a counting register
        count = min(2**record.bits, _MAX_POWERS)
        return np.arange(count, dtype=float), np.ones(count)
    powers = (record.settings.power + record.settings.fraction)[record.counts.setting]
    return np.append(0.0, powers), np.append(record.shots, record.counts.count).astype(float)
