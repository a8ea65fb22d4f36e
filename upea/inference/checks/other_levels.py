"""Checks for levels that the fit may have missed, and for false levels that noise has created.

A "level" is an eigenphase φ_j of U, in turns, with the input state's weight w_j on it. The signal
at the power k is ⟨U^k⟩ = Σ w_j·exp(2πikφ_j). Two equal levels at φ ± δ therefore look like one
level at φ whose signal is multiplied by cos(2πkδ), which is easily mistaken for decay by noise.
Such a pair is a "blend", and δ is its "split".

A check takes a fit and its levels, heaviest first. It returns None if it has nothing to report, or
a `Finding` with the widened levels and perhaps a warning. `Level.including` and `Level.widened`
widen the statistical interval. `Level.allowing` adds an allowance for a systematic error.

Terms:
    resolution: The smallest distance, in turns, at which the data resolves two levels.
    visibility: The share of the ideal signal that is left under noise.
    predicted second level: A weight and a distance from the heaviest level, computed classically
        from the first three moments of the input state's energy. A run stores it as `companion`.
    verification: Undoing the state preparation at the end of a shot and measuring the system. The
        shot "passes" if it reads all zeros. Without noise, an eigenstate always passes.
    fidelity: The probability of an error-free shot, from the backend's stated error rates.
"""

import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance, mapped
from upea.inference.fit import RESOLUTION, Finding, Fit
from upea.inference.goodness import MAX_ERROR_RATE_FACTOR
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record
from upea.records.schema import LINEAR_RANGE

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

# A predicted second level with more than this weight is heavy enough that the fit should find it.
_HEAVY_WEIGHT = 0.25
# A light level more than this many resolutions away has its own peak, and causes no bias.
_MAX_BIASING_RESOLUTIONS = 1.25

# Fits to a spectrum that was too dense to resolve spaced their levels by under this many
# resolutions.
_DENSE_SPACING = 1.6
# A dense spectrum matters only if it has this many levels, and if one of them lies within this many
# resolutions of the heaviest.
_MIN_DENSE_LEVELS = 4
_NEIGHBOUR_RESOLUTIONS = 2.0

# The two levels of a blend with a split of up to δ lie within 2δ of each other, on either side. So
# a level that is placed uniformly on the circle forms such a blend with the probability 4δ.
_BLEND_CHANCE_PER_SPLIT = 4
# This factor raises that probability, as if the levels were confined to a third of the circle. It
# is not derived.
_CROWDING_FACTOR = 3
# A split below this many turns is ignored: such a blend has a probability of 4·0.005, or 1 in 50.
_NEGLIGIBLE_SPLIT = 0.005
# Where the data would reveal most blends, a hidden one is allowed for only from this probability.
_LIKELY_BLEND_CHANCE = 0.25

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
    if second_weight(fit.record) > _HEAVY_WEIGHT:  # the state really has two heavy levels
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


def weight_below(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the lowest listed energy may not be the lowest in the input state.

    That is so if the data hints at weak levels below it, or if it is a blend.
    """
    if fit.record.quantity.kind != "energy":
        return None
    # U = exp(-iHt), so the lowest energy has the highest phase.
    lowest = max(levels, key=lambda level: float(circular_distance(level.phase)))
    # Search from beyond that level's resolution and interval, to just past the end of the range.
    start = circular_distance(lowest.phase) + max(fit.resolution, lowest.high - lowest.phase)
    end = LINEAR_RANGE / 2 + fit.resolution
    phases, weights = fit.faint_levels(float(start))
    phases = circular_distance(phases)
    is_lower = (start < phases) & (phases < end)
    if is_lower.any():
        lowest_energy = float(mapped(fit.record.quantity, phases[is_lower].max()))
        return Finding(
            levels, WarningText.POSSIBLE_LOWER_LEVEL, (weights[is_lower].sum(), lowest_energy)
        )
    return Finding(levels, WarningText.LOWEST_IS_A_BLEND) if lowest.blended else None


def unresolved_weight(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if a significant share of the input state's weight lies outside the listed levels."""
    missing = fit.missing_weight
    # The standard error of a fitted weight is about 1/√shots.
    threshold = MIXED_STATE_WEIGHT + _SIGNIFICANT_SIGMAS / math.sqrt(fit.record.shots)
    return Finding(levels, WarningText.UNRESOLVED, (missing,)) if missing > threshold else None


def second_level(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for the bias from the predicted second level, if the fit did not find that level.

    An unresolved level of weight w at the distance g shifts the fitted phase by about w·|g|. The
    heaviest level gets that allowance, and a warning if it exceeds the standard error.
    """
    heaviest, *lighter = levels
    weight, gap = fit.record.runs[0].companion or (0.0, 0.0)
    # If the two weights are similar, the fit may have ranked either level first.
    gaps = [gap, -gap] if weight > _HEAVY_WEIGHT else [gap]
    predicted_phases = heaviest.phase + np.array(gaps)
    was_found = any(
        np.abs(circular_distance(level.phase, predicted_phases)).min() < abs(gap) / 2
        for level in lighter
    )
    is_harmless = abs(gap) > _MAX_BIASING_RESOLUTIONS * fit.resolution and weight < _HEAVY_WEIGHT
    bias = weight * abs(gap)
    if was_found or is_harmless or not bias:
        return None
    warning = WarningText.UNRESOLVED_NEIGHBOUR if bias > heaviest.stderr else None
    return Finding([heaviest.with_allowance(bias), *lighter], warning)


def hidden_neighbours(fit: Fit, levels: list[Level]) -> Finding | None:
    """Widen each level by the largest split that could go unnoticed, if a blend is plausible.

    This applies only where the input state is known not to be an eigenstate, so that it may well
    have further levels. There is a warning only if the fitted spectrum is too dense to resolve.
    """
    record = fit.record
    level_count = max(2, len(levels))  # a state that is not an eigenstate has at least two
    if record.quantity.is_fraction or not _may_have_more_levels(record, level_count):
        return None
    if _weight_outside_heaviest(fit, levels) < MIXED_STATE_WEIGHT:
        return None
    splits = [_undetectable_split(fit, level) for level in levels]

    # The probability that an unseen level forms such a blend with the heaviest level, assuming that
    # there are as many unseen levels as seen ones.
    blend_chance = _CROWDING_FACTOR * _BLEND_CHANCE_PER_SPLIT * splits[0] * level_count
    has_no_decay = fit.visibilities is None
    if has_no_decay or fit.detects_blends:
        min_chance = _LIKELY_BLEND_CHANCE
    else:
        min_chance = _BLEND_CHANCE_PER_SPLIT * _NEGLIGIBLE_SPLIT
    is_dense = fit.detects_blends and _is_dense(fit, levels)
    if blend_chance < min_chance and not is_dense:
        return None

    pairs = zip(levels, splits, strict=True)
    if has_no_decay:  # more shots would reveal the blend, so the error counts as statistical
        return Finding(
            [level.widened(math.hypot(level.half_width, split), fit.z) for level, split in pairs]
        )
    warning = WarningText.UNRESOLVED_NEIGHBOUR if is_dense else None
    return Finding([level.with_allowance(split) for level, split in pairs], warning)


def _undetectable_split(fit: Fit, level: Level) -> float:
    """Return the largest split δ, in turns, that `level` could have without the data showing it.

    At the typical power k, a split lowers the signal by 1 - cos(2πkδ), which is of the order of
    (2πkδ)². That goes unnoticed while it is below the signal's own relative error, 2πk·stderr. So
    2πkδ ≈ √(2πk·stderr). Under noise, δ may also be as large as explains the fit's missing weight.
    """
    # This is 2πk, since the resolution is RESOLUTION/k.
    radians_per_turn = 2 * math.pi * RESOLUTION / fit.resolution
    split_radians = math.sqrt(radians_per_turn * level.stderr)
    if fit.visibilities is not None:
        split_radians = max(split_radians, math.acos(1 - fit.missing_weight))
    return split_radians / radians_per_turn


def _is_dense(fit: Fit, levels: list[Level]) -> bool:
    """Return whether many fitted levels lie about as close together as the fit can resolve.

    The true spectrum is then probably denser still, and each fitted level is shifted because it
    stands for several. This counts only if the heaviest level has a near neighbour.
    """
    phases = [*(level.phase for level in levels), *fit.unlisted_phases]
    if len(phases) < _MIN_DENSE_LEVELS:
        return False
    # In resolutions from the heaviest level, which is itself among them.
    positions = np.sort(circular_distance(phases, phases[0])) / fit.resolution
    has_neighbour = np.count_nonzero(np.abs(positions) < _NEIGHBOUR_RESOLUTIONS) > 1
    return bool(has_neighbour and np.median(np.diff(positions)) < _DENSE_SPACING)


def hidden_blend(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the heaviest level could be a blend of two that lie far outside its interval.

    This applies under noise, to a state that is not an eigenstate but has one dominant level. No
    other heavy level then shows how much of the decay is noise, so all of it could be due to a
    split. The visibility v at the highest power k bounds that split by arccos(v)/(2πk). The warning
    states this bound, and the interval is not changed.
    """
    record = fit.record
    heaviest, *lighter = levels
    fringe = fit.deepest_visibility()
    if fringe is None or fit.detects_blends or heaviest.blended:
        return None
    is_dominant = all(level.weight < heaviest.weight / 2 for level in lighter)
    is_mixed = _weight_outside_heaviest(fit, levels) > MIXED_STATE_WEIGHT
    if not (is_dominant and is_mixed and _may_have_more_levels(record, max(2, len(levels)))):
        return None
    power, visibility = fringe
    split = math.acos(min(max(visibility, 0), 1)) / (2 * math.pi * power)
    interval_width = 2 * (heaviest.half_width + heaviest.allowance)
    if split < max(_NEGLIGIBLE_SPLIT, interval_width):
        return None
    return Finding(levels, WarningText.MAY_BE_A_BLEND, (split * abs(record.quantity.scale),))


def _weight_outside_heaviest(fit: Fit, levels: list[Level]) -> float:
    """Return the weight outside the heaviest level: the fitted or the predicted one, if larger."""
    fitted = sum(level.weight for level in levels[1:]) + fit.missing_weight
    return max(second_weight(fit.record), fitted)


def second_weight(record: Record) -> float:
    """Return the weight of the second level that the state's energy moments predict, or else 0."""
    weight, _gap = record.runs[0].companion or (0.0, 0.0)
    return weight


def _may_have_more_levels(record: Record, level_count: int) -> bool:
    """Return whether the system could have more than `level_count` levels.

    A system of n qubits has at most 2^n. If its size is not known, it could have any number.
    """
    if not record.protocol.has_ancilla:
        # An angle is measured between two eigenstates, so it has exactly one level.
        return record.quantity.kind != "angle"
    qubits = record.runs[0].cost.qubits
    if qubits is None:
        return True
    counting_qubits = 1 if record.protocol.iterative else record.bits
    return bool(level_count < 2 ** (qubits - counting_qubits))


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
