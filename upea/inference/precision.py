"""Whether an estimate is as precise as was asked, and how many shots would be."""

from __future__ import annotations

import math

from upea.inference.curves import mapped_error
from upea.inference.findings import Findings

# A Trotter error is reported this much larger than the computed shift, and an allowance for noise
# about this much larger than a typical shift. What an extrapolation leaves open has less to spare.
TROTTER_MARGIN, ALLOWANCE_MARGIN, _EXTRAPOLATION_MARGIN = 1.5, 4.0, 2.0
# An error bar scatters too, so only one this far past the precision is a miss.
_MISS = 1.25
# An error of this share of the finest fringe comes from aliases, or from no signal at all.
_PAST_A_PEAK = 0.25


def has_one_peak(found: Findings) -> bool:
    """Return whether the error is of the kind that falls as the root of the shots."""
    record = found.record
    turns = _PAST_A_PEAK / max(2**record.bits, int(record.settings.power.max()))
    slope = math.pi if record.quantity.is_fraction else 1.0
    return found.stderr < mapped_error(record.quantity, 0.5, min(slope * turns, _PAST_A_PEAK))


def shots_for(found: Findings, precision: float) -> int | None:
    """Return the shots in all that would reach an error, or None if no number would."""
    shrinking, fixed = _errors(found)
    if fixed >= precision:
        return None
    ratio = min(shrinking / precision, 1e100)
    return math.ceil(found.record.shots * ratio**2 / (1 - (fixed / precision) ** 2))


def missed_precision(found: Findings) -> list[str]:
    """Warn if the last run asked for a precision, and the estimate falls short of it."""
    precision = (found.record.runs[-1].options or {}).get("precision")
    error = math.hypot(*_errors(found))
    if not isinstance(precision, float | int) or not 0 < _MISS * precision < error:
        return []
    text, shots = (
        f"The error is about {error:.2g}, where {precision:.2g} was asked for.",
        shots_for(found, precision),
    )
    if not has_one_peak(found):
        return [f"{text} The outcomes single out no value, so a shallower run may do better."]
    if shots is None:
        return [
            f"{text} More shots would not reach that, since the systematic error alone is larger."
        ]
    return [f"{text} About {shots:,} shots in all would reach it: add them with extend."]


def _errors(found: Findings) -> tuple[float, float]:
    trotter = found.record.quantity.systematic_error
    other = found.systematic_error - trotter
    if found.record.protocol.step_errors:  # more shots fit more orders of the step's error
        return math.hypot(found.stderr, other / _EXTRAPOLATION_MARGIN), 0.0
    return found.stderr, math.hypot(trotter / TROTTER_MARGIN, other / ALLOWANCE_MARGIN)
