"""Fit and check a record, and combine the results of its copies if it has several.

"Copies" are instances of one circuit that ran side by side on different qubits of a device. Each
has its own noise and its own coherent errors, so they are combined by a random-effects model:

    φ_i = φ + b_i + e_i,

where e_i is copy i's statistical error, of known variance σ_i², and b_i is its own bias, of unknown
variance τ². Each copy is first fitted alone, and outliers are set aside. The others are fitted
jointly or averaged with the weights 1/σ_i², and their scatter gives τ². A bias that all of their
own fits share would neither average away nor show in that scatter. That is why ladders, whose fits
lean on priors, are fitted jointly.

A "level" is an eigenphase in turns, with the input state's weight on it. A fit lists its levels
heaviest first. The "checks" widen the levels' intervals, and give warnings.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from upea.arrays import Floats
from upea.inference.checks import run_checks
from upea.inference.circle import circular_distance
from upea.inference.components import Values, values_of
from upea.inference.fit import Fit
from upea.inference.goodness import FALSE_ALARM, chi_squared_tail, normal_half_width
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record

# The significance level of the outlier test, for all copies together: a sound copy is set aside in
# about this share of runs.
_OUTLIER_FALSE_ALARM = 0.002
# A copy's warning is passed on if the copies that give it hold more than this share of the weight.
# An empirical choice, so that one poor copy among many does not cause a warning.
_WARNING_WEIGHT_SHARE = 1 / 3

# Empirical choices for picking the reference copy. Two copies agree if they lie within this many
# standard errors of their difference.
_AGREEMENT_SIGMAS = 4
# Votes are capped at this quantile, so that one overconfident copy cannot outvote the others.
_VOTE_CAP_QUANTILE = 0.75
# A copy can be the reference if it has more than this share of the largest vote total.
_MIN_SUPPORT_SHARE = 0.8

# Up to this many copies that moved round the chip are fitted as one. Their scatter says little,
# and that between their places already shows as scatter between the settings.
_FEW_COPIES = 5

# A tolerance for rounding, in turns, when testing whether an interval contains a phase.
_ROUNDING = 1e-9


class Copy(NamedTuple):
    """One copy's own estimate in the user's units, and whether the combined value uses it."""

    qubits: tuple[int, ...]
    value: float
    stderr: float
    used: bool


class CheckedFit(NamedTuple):
    """A fit, its values and warnings after the checks, and each copy's own result if any."""

    fit: Fit
    values: Values
    warnings: list[str]
    copies: tuple[Copy, ...] = ()


def fit_and_check(fit_class: type[Fit], record: Record) -> CheckedFit:
    """Fit a record with `fit_class`, run the checks, and convert the levels to the user's units."""
    if any(run.copies for run in record.runs):
        if not all(run.copies_moved and len(run.copies) <= _FEW_COPIES for run in record.runs):
            return _combine_copies(fit_class, record)
        record = record.of_copies(list(record.split_by_qubits().values()))
    fit = fit_class.of(record)
    levels, warnings = run_checks(fit)
    return CheckedFit(fit, values_of(fit, levels), warnings)


def _combine_copies(fit_class: type[Fit], record: Record) -> CheckedFit:
    """Fit each copy alone, set outliers aside, and combine the others into one result."""
    records = record.split_by_qubits()
    qubits_by_copy = [qubits for _backend, qubits in records]
    fits = [fit_class.of(copy_record) for copy_record in records.values()]
    levels_by_copy, warnings_by_copy = zip(*map(run_checks, fits), strict=True)

    # Copies may rank their levels differently, so they are compared on the reference's heaviest.
    reference = _reference_copy(levels_by_copy)
    reference_levels = levels_by_copy[reference]
    compared = [_nearest(levels, reference_levels[0]) for levels in levels_by_copy]
    deviations = circular_distance([level.phase for level in compared], compared[reference].phase)
    errors = np.array([level.stderr for level in compared])

    # Copies with no signal are left out, unless even the reference has none.
    is_eligible = np.array([fit.has_signal or not fits[reference].has_signal for fit in fits])
    is_used = _without_outliers(deviations, errors, is_eligible)
    used = np.flatnonzero(is_used).tolist()

    fit = fit_class.merged(record, [fits[index] for index in used])
    is_averaged = fit is None
    if fit is not None:
        combined, warnings = run_checks(fit)
    else:
        fit = fits[reference]
        combined = [
            _weighted_mean([_nearest(levels_by_copy[index], level) for index in used], fit)
            for level in reference_levels
        ]
        warnings = _common_warnings([warnings_by_copy[index] for index in used], errors[used])

    combined[0], disagree = _with_scatter(combined[0], deviations[used], errors[used], record)
    if disagree:
        warnings.append(WarningText.COPIES_DISAGREE.render(record))

    copies = []
    for index, qubits in enumerate(qubits_by_copy):
        alone = values_of(fits[index], [compared[index]]).components[0]
        copies.append(Copy(qubits, alone.value, alone.stderr, used=index in used))
    set_aside = [_qubit_names(copy) for copy in copies if not copy.used]
    if set_aside:
        warnings.append(WarningText.COPIES_EXCLUDED.render(record, "; ".join(set_aside)))
    values = values_of(fit, combined, is_pooled=is_averaged)
    return CheckedFit(fit, values, warnings, tuple(copies))


def _qubit_names(copy: Copy) -> str:
    """Return a copy's qubits as text. A pooled run that had no copies does not record them."""
    return " ".join(map(str, copy.qubits)) or "those of a pooled run that had no copies"


def _reference_copy(levels_by_copy: tuple[list[Level], ...]) -> int:
    """Return the index of the most precise copy among those that agree with the consensus.

    Each copy votes, with the weight 1/stderr, for every copy whose heaviest level agrees with its
    own. This keeps a precise copy that landed on an alias from becoming the reference.
    """
    phases, errors = np.array([(levels[0].phase, levels[0].stderr) for levels in levels_by_copy]).T
    distances = np.abs(circular_distance(phases[:, None], phases))
    agree = distances < _AGREEMENT_SIGMAS * np.hypot(errors[:, None], errors)
    votes = np.minimum(1 / errors, np.quantile(1 / errors, _VOTE_CAP_QUANTILE))
    support = agree @ votes
    is_supported = support > _MIN_SUPPORT_SHARE * support.max()
    return int(np.argmin(np.where(is_supported, errors, np.inf)))


def _nearest(levels: list[Level], target: Level) -> Level:
    """Return the one of `levels` whose phase is closest to that of `target`, on the circle."""
    return min(levels, key=lambda level: abs(circular_distance(level.phase, target.phase)))


def _without_outliers(
    deviations: Floats, errors: Floats, is_eligible: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return a mask of the eligible copies that are not outliers.

    Each copy's phase, given in `deviations` relative to a common reference, is compared with the
    weighted mean of the other copies. The worst copy is dropped and the test is repeated, for up to
    about a quarter of the copies. The test is two-sided, so it adds no bias.
    """
    # The critical z-score, with Bonferroni's correction for the number of copies.
    critical = normal_half_width(1 - _OUTLIER_FALSE_ALARM / len(deviations))
    is_used = is_eligible.copy()
    for _ in range(int(is_used.sum() + 1) // 4):
        weights = is_used / errors**2
        others_weight = weights.sum() - weights
        others_mean = (weights @ deviations - weights * deviations) / others_weight
        difference_errors = np.sqrt(errors**2 + 1 / others_weight)
        z_scores = is_used * np.abs(deviations - others_mean) / difference_errors
        # If all copies scatter more than their errors, the threshold rises with that scatter.
        if z_scores.max() < critical * max(1, np.median(z_scores[is_used])):
            break
        is_used[z_scores.argmax()] = False
    return is_used


def _common_warnings(warnings_by_copy: list[list[str]], errors: Floats) -> list[str]:
    """Return the warnings whose copies hold a substantial share of the inverse-variance weight."""
    weights = errors**-2 / np.sum(errors**-2)
    shares = Counter[str]()
    for warnings, weight in zip(warnings_by_copy, weights, strict=True):
        shares.update(dict.fromkeys(warnings, weight))
    return [text for text, share in shares.items() if share > _WARNING_WEIGHT_SHARE]


def _weighted_mean(levels: list[Level], fit: Fit) -> Level:
    """Return the inverse-variance mean of several copies' estimates of one level.

    Estimates more than half of the fit's resolution from the most precise one belong to some other
    level, and are ignored. The allowances for systematic error (`below` and `above`) are averaged
    and do not shrink, because all copies may share that error.
    """
    best = min(levels, key=lambda level: level.stderr)
    if best.half_width > fit.resolution / 2:
        return best  # its interval spans aliases, which averaging cannot remove
    levels = [
        level
        for level in levels
        if abs(circular_distance(level.phase, best.phase)) < fit.resolution / 2
    ]
    precisions = np.array([level.stderr for level in levels]) ** -2
    rows = [(circular_distance(x.phase, best.phase), x.weight, x.below, x.above) for x in levels]
    shift, weight, below, above = np.average(np.array(rows), axis=0, weights=precisions).tolist()
    mean = Level.around(best.phase + shift, precisions.sum() ** -0.5, fit.z, weight)
    mean = replace(mean, below=below, above=above, blended=best.blended)

    if fit.record.quantity.is_fraction:
        # The phase of a count or an amplitude is confined to [0, 1/2]. If the truth is at an end,
        # every copy errs inwards, and so does their mean. So the interval keeps an end that the
        # weighted majority of the copies' intervals contain.
        for end in (0.0, 0.5):
            contains_end = [x.low <= end + _ROUNDING and end - _ROUNDING <= x.high for x in levels]
            if precisions @ contains_end > precisions.sum() / 2:
                mean = mean.allowing_range(end, end)
    if best.blended:  # the interval spans unresolved levels, which averaging does not resolve
        mean = mean.with_allowance(best.half_width)
    return mean


def _with_scatter(
    level: Level, deviations: Floats, errors: Floats, record: Record
) -> tuple[Level, bool]:
    """Widen the combined `level` for any scatter between copies beyond their statistical errors.

    With the weights w = 1/errors² and Cochran's Q = Σ w·(deviation - mean)² for n copies,
    DerSimonian and Laird's estimate of the variance between copies is

        τ² = (Q - (n - 1)) / (Σw·(1 - s)),   where s = Σw² / (Σw)².

    That adds s·τ² to the variance of the weighted mean. Return the widened level, and whether Q
    shows a significant disagreement.
    """
    weights = errors**-2
    freedom = len(deviations) - 1
    chi_squared = float(weights @ (deviations - np.average(deviations, weights=weights)) ** 2)
    if chi_squared <= freedom or not freedom:
        return level, False
    squared_shares = float(np.sum((weights / weights.sum()) ** 2))
    added_variance = (
        squared_shares * (chi_squared - freedom) / (weights.sum() * (1 - squared_shares))
    )
    # A few copies determine τ² only roughly, so this part of the interval uses Student's t.
    effective_copies = 1 / squared_shares
    t_quantile = scipy.special.stdtrit(
        max(1, effective_copies - 1), 0.5 + record.analysis.confidence / 2
    )
    widening = math.sqrt(level.half_width**2 + t_quantile**2 * added_variance) - level.half_width
    widened = replace(
        level,
        stderr=math.sqrt(level.stderr**2 + added_variance),
        low=level.low - widening,
        high=level.high + widening,
    )
    return widened, chi_squared_tail(freedom, chi_squared) < FALSE_ALARM
