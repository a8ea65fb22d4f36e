"""One value from copies that ran side by side, each with its own noise and its own coherent errors.

Each copy is first fitted alone. Their scatter then shows an error that no model of the noise has.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats
from upea.inference.checks import run_checks
from upea.inference.circle import circular_distance
from upea.inference.components import Values, values_of
from upea.inference.fit import Fit
from upea.inference.goodness import FALSE_ALARM, chi_squared_tail, normal_reach
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record

# Chance puts one of the copies so far from the others in about this share of runs.
_OUTLYING = 0.002
# A doubt is passed on if the copies that have it hold this share of the weight.
_SHARED_DOUBT = 1 / 3


class Copy(NamedTuple):
    """What one copy gave by itself, and whether the value uses it."""

    qubits: tuple[int, ...]
    value: float
    stderr: float
    used: bool


class Concluded(NamedTuple):
    """A fit, its values after the checks, and their warnings and notes."""

    fit: Fit
    values: Values
    doubts: list[str]
    copies: tuple[Copy, ...] = ()


def concluded(kind: type[Fit], record: Record) -> Concluded:
    """Fit a record and check it, copy by copy if it has several."""
    if not any(run.copies for run in record.runs):
        fit = kind.of(record)
        levels, doubts = run_checks(fit)
        return Concluded(fit, values_of(fit, levels), doubts)
    places = record.by_place()
    fits = [kind.of(each) for each in places.values()]
    found, own_doubts = zip(*map(run_checks, fits), strict=True)
    lead = _lead(found)
    levels = [_nearest(each, found[lead][0]) for each in found]
    gaps = circular_distance([level.phase for level in levels], levels[lead].phase)
    errors = np.array([level.stderr for level in levels])
    has_signal = np.array([fit.has_signal for fit in fits]) | (not fits[lead].has_signal)
    is_used = _agreeing(gaps, errors, has_signal)
    used = np.flatnonzero(is_used).tolist()
    weights = errors[used] ** -2 / np.sum(errors[used] ** -2)

    merged = kind.merged(record, [fits[each] for each in used])
    fit = merged or fits[lead]
    if merged:
        pooled, doubts = run_checks(fit)
    else:
        shares = Counter[str]()
        pooled = [_pooled([_nearest(found[n], x) for n in used], fit) for x in found[lead]]
        for number, weight in zip(used, weights, strict=True):
            shares.update(dict.fromkeys(own_doubts[number], weight))
        doubts = [text for text, share in shares.items() if share > _SHARED_DOUBT]
    pooled[0], disagree = _with_scatter(pooled[0], gaps[used], errors[used], record)
    if disagree:
        doubts.append(WarningText.COPIES_DISAGREE.worded(record))
    if aside := [qubits for (_, qubits), x in zip(places, is_used, strict=True) if not x]:
        names = "; ".join(" ".join(map(str, each)) or "an earlier run's" for each in aside)
        doubts.append(WarningText.SET_ASIDE.worded(record, names))
    own = (values_of(*each).components[0] for each in zip(fits, ([x] for x in levels), strict=True))
    rows = zip(places, own, is_used.tolist(), strict=True)
    copies = tuple(Copy(qubits, x.value, x.stderr, kept) for (_, qubits), x, kept in rows)
    return Concluded(fit, values_of(fit, pooled, is_pooled=True), doubts, copies)


def _lead(found: tuple[list[Level], ...]) -> int:
    """Return the most precise of the copies whose heaviest level most others have too."""
    phases, errors = np.array([(each[0].phase, each[0].stderr) for each in found]).T
    gaps = np.abs(circular_distance(phases[:, None], phases))
    agree = gaps < 4 * np.hypot(errors[:, None], errors)
    support = agree @ np.minimum(1 / errors, np.quantile(1 / errors, 0.75))
    return int(np.argmin(np.where(support > 0.8 * support.max(), errors, np.inf)))


def _nearest(levels: list[Level], like: Level) -> Level:
    return min(levels, key=lambda level: abs(circular_distance(level.phase, like.phase)))


def _agreeing(gaps: Floats, errors: Floats, used: np.ndarray) -> np.ndarray:
    """Set aside the few copies that lie far from the rest, on either side alike."""
    limit, used = normal_reach(1 - _OUTLYING / len(gaps)), used.copy()
    for _ in range(int(used.sum() + 1) // 4):
        weights = used / errors**2
        rest = weights.sum() - weights
        means = (weights @ gaps - weights * gaps) / rest
        distances = used * np.abs(gaps - means) / np.sqrt(errors**2 + 1 / rest)
        # Where all scatter widely, none stands alone.
        if distances.max() < limit * max(1, np.median(distances[used])):
            break
        used[distances.argmax()] = False
    return used


def _pooled(levels: list[Level], fit: Fit) -> Level:
    """Average by variance. What is systematic in each copy may be so in all."""
    best = min(levels, key=lambda level: level.stderr)
    is_near = [abs(circular_distance(x.phase, best.phase)) < fit.resolution / 2 for x in levels]
    levels = [level for level, near in zip(levels, is_near, strict=True) if near]
    weights = np.array([level.stderr for level in levels]) ** -2
    if best.half_width > fit.resolution / 2:  # aliases, which no average removes
        return best
    columns = [(circular_distance(x.phase, best.phase), x.weight, x.below, x.above) for x in levels]
    gap, weight, below, above = np.average(np.array(columns), axis=0, weights=weights).tolist()
    pooled = Level.around(best.phase + gap, weights.sum() ** -0.5, fit.z, weight)
    pooled = replace(pooled, below=below, above=above, blended=best.blended)
    for end in (0.0, 0.5) if fit.record.quantity.is_fraction else ():
        # There every copy errs to one side, which their mean keeps.
        holds = [x.low <= end + 1e-9 and end - 1e-9 <= x.high for x in levels]
        if weights @ holds > weights.sum() / 2:
            pooled = pooled.allowing_range(end, end)
    return pooled.allowing(best.half_width) if best.blended else pooled


def _with_scatter(level: Level, gaps: Floats, errors: Floats, record: Record) -> tuple[Level, bool]:
    """Add what the copies' own errors leave in their mean (DerSimonian and Laird's variance)."""
    weights, freedom = errors**-2, len(gaps) - 1
    chi_squared = float(weights @ (gaps - np.average(gaps, weights=weights)) ** 2)
    if chi_squared <= freedom or not freedom:
        return level, False
    squares = float(np.sum((weights / weights.sum()) ** 2))
    added = squares * (chi_squared - freedom) / (weights.sum() * (1 - squares))
    # Few copies tell that variance only roughly.
    reach = scipy.special.stdtrit(max(1, 1 / squares - 1), 0.5 + record.analysis.confidence / 2)
    more = math.sqrt(level.half_width**2 + reach**2 * added) - level.half_width
    stderr = math.sqrt(level.stderr**2 + added)
    wider = replace(level, stderr=stderr, low=level.low - more, high=level.high + more)
    return wider, chi_squared_tail(freedom, chi_squared) < FALSE_ALARM
