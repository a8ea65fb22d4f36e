"""What an analysis found, and whether that is as precise as was asked."""

import math
import warnings
from dataclasses import dataclass, field

from upea.errors import UpeaWarning
from upea.inference.circle import mapped_error
from upea.inference.components import Arithmetic, Component, Measured, Terms
from upea.inference.copies import Copy
from upea.inference.fit import Fit
from upea.inference.goodness import Goodness
from upea.inference.warning_texts import LOWEST_MAY_MISLEAD
from upea.records.record import Record
from upea.records.schema import Cost

# A Trotter error is reported this much larger than the computed shift, and an allowance for noise
# about this much larger than a typical shift. What an extrapolation leaves open has less to spare.
TROTTER_MARGIN, ALLOWANCE_MARGIN, _EXTRAPOLATION_MARGIN = 1.5, 4.0, 2.0
# An error bar scatters too, so only one this far past the precision is a miss.
_MISS = 1.25
# An error of this share of the finest fringe comes from aliases, or from no signal at all.
_PAST_A_PEAK = 0.25


@dataclass(frozen=True, repr=False)
class Findings(Arithmetic):
    """The fields of an estimate. docs/api.md describes each."""

    value: float
    stderr: float
    interval: tuple[float, float]
    confidence: float
    warnings: tuple[str, ...]
    components: tuple[Component, ...]
    estimator: str
    uncorrected: float
    nearest_integer: int | None
    systematic_error: float
    visibilities: tuple[float, ...] | None
    noise_floor: float
    goodness: Goodness | None
    cost: Cost
    record: Record
    _fit: Fit = field(compare=False)
    kept_share: float | None = None
    total_calls: int = 0
    unresolved_weight: float = 0.0
    _copies: tuple[Copy, ...] = ()

    @property
    def kind(self) -> str:
        """What was estimated: "phase", "count", "amplitude", "energy" and so on."""
        return self.record.quantity.kind

    @property
    def preparations(self) -> int | None:
        """How often a fraction's state was prepared or undone, in all shots."""
        is_fraction = self.record.quantity.is_fraction
        return 2 * self.total_calls + self.record.shots if is_fraction else None

    @property
    def sampling_preparations(self) -> int | None:
        """The most that plain sampling would need for the same error, without noise."""
        quantity = self.record.quantity
        if not (quantity.is_fraction and quantity.scale and self.stderr) or quantity.curve:
            return None
        share = min(max((self.value - quantity.shift) / quantity.scale, 0), 1)
        return max(1, round(share * (1 - share) * (quantity.scale / self.stderr) ** 2))

    @property
    def _sum(self) -> tuple[Terms, float]:
        return ((1.0, Measured.of(self, self.systematic_error, self.warnings, self.record)),), 0.0

    @property
    def lowest(self) -> Component:
        """The lowest significant level: the ground state, if the state overlaps it enough."""
        for text in self.warnings:
            if text.startswith(LOWEST_MAY_MISLEAD):
                warnings.warn(text, UpeaWarning, stacklevel=2)
        return min(self.components, key=lambda component: component.value)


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
    text = f"The error is about {error:.2g}, where {precision:.2g} was asked for."
    if not has_one_peak(found):
        return [f"{text} The outcomes single out no value, so a shallower run may do better."]
    if (shots := shots_for(found, precision)) is None:
        return [f"{text} More shots would not reach that: the systematic error alone is larger."]
    return [f"{text} About {shots:,} shots in all would reach it: add them with extend."]


def _errors(found: Findings) -> tuple[float, float]:
    trotter = found.record.quantity.systematic_error
    other = found.systematic_error - trotter
    if found.record.protocol.step_errors:  # more shots fit more orders of the step's error
        return math.hypot(found.stderr, other / _EXTRAPOLATION_MARGIN), 0.0
    return found.stderr, math.hypot(trotter / TROTTER_MARGIN, other / ALLOWANCE_MARGIN)
