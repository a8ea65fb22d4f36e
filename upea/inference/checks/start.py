"""Checks on a run whose start states upea prepared itself. They warn, and change no interval.

Such a state is a short circuit that keeps only part of a classically known one, the *target*. A
check takes a fit and its "levels", heaviest first, and returns a `Finding` with a warning, or None.
"""

import math

from upea.inference.circle import circular_distance, energy_at
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

# With less weight than this, the target's level need not be the heaviest.
LEAST_KEPT_WEIGHT = 0.5
# A value differs from another if that lies this many half-widths of its interval away. At 95%,
# chance alone does that less than once in 10,000 runs.
_HALF_WIDTHS = 2


def missed_target(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the value is not that of the target's level, or may not be."""
    start, quantity = fit.record.runs[0].start, fit.record.quantity
    if start is None:
        return None
    if start.tolerance is not None:
        value = energy_at(quantity, float(circular_distance(levels[0].phase)))
        half_width = max(levels[0].reach) * quantity.value_per_turn + quantity.systematic_error
        rounding = 8 * math.ulp(value)
        if abs(value - start.target) > _HALF_WIDTHS * half_width + start.tolerance + rounding:
            return Finding(levels, WarningText.MISSED_TARGET, (start.target,))
    weight = math.prod(start.weights)
    if weight < LEAST_KEPT_WEIGHT:
        return Finding(levels, WarningText.LITTLE_KEPT, (weight,))
    return None


def unresolved_gap(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the gap between two levels that a search found cannot be told from 0."""
    start = fit.record.runs[0].start
    if start is None or len(start.sectors) < 2:
        return None
    is_small = abs(circular_distance(levels[0].phase)) < _HALF_WIDTHS * max(levels[0].reach)
    return Finding(levels, WarningText.GAP_TOO_SMALL) if is_small else None
