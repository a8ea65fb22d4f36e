"""The fields of an estimate, and the comparison of its error with the precision that was asked for.

The precision is a target for the root-mean-square error. That error is modelled as

    error² = statistical² + systematic²,

where the statistical part falls as 1/√shots and the systematic part is fixed. The systematic part
comes from the Trotter error and from the "allowance", which is a bound on the bias that noise may
leave. A "level" is one eigenvalue that the input state has weight on. A "fraction" is a quantity
that is measured as a probability: a count, an amplitude or an expectation.
"""

import math
import warnings
from dataclasses import dataclass, field

from upea.errors import UpeaWarning
from upea.inference.arithmetic import Arithmetic, Measured, Terms
from upea.inference.circle import mapped_error
from upea.inference.components import Component
from upea.inference.copies import Copy
from upea.inference.fit import Fit
from upea.inference.goodness import Goodness
from upea.inference.warning_texts import LOWEST_MAY_MISLEAD
from upea.records.record import Record
from upea.records.schema import Cost

# Systematic errors are reported as cautious bounds. Dividing a bound by its margin gives the
# typical size of the error, which is what a root-mean-square precision refers to.
# The first is the `SAFETY_FACTOR` of `classical/step_error.py`, and a test keeps the two equal.
# Importing it would make the analysis depend on Qiskit.
TROTTER_MARGIN = 1.5
# Empirical: the allowance for noise is about this many times a typical bias.
ALLOWANCE_MARGIN = 4.0
# Empirical: the allowance of an extrapolation to a Trotter step of 0 is less cautious.
_EXTRAPOLATION_MARGIN = 2.0

# The estimated error is itself random, so it must exceed the precision by this factor to cause a
# warning. An empirical choice, which trades false alarms against small misses.
_MISS_FACTOR = 1.25
# A standard error above this share of the shortest period of the signal is too large for a single
# peak of the likelihood. It comes from aliases, or from a lack of signal. An empirical choice.
_MAX_PEAK_WIDTH = 0.25


@dataclass(frozen=True, repr=False)
class EstimateBase(Arithmetic):
    """The fields of an `Estimate`, which describes each, without its printing and plots."""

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
        """The kind of quantity that was estimated.

        It is "phase", "count", "amplitude", "expectation", "energy", "gap" or "angle".
        """
        return self.record.quantity.kind

    @property
    def preparations(self) -> int | None:
        """The number of calls of the state preparation or its inverse, in all shots together.

        Each shot prepares the state once, and each call of Grover's operator adds two calls. It is
        None unless the quantity is a count, an amplitude or an expectation.
        """
        if not self.record.quantity.is_probability:
            return None
        record = self.record
        if record.protocol.groups:  # the shots that calibrate the readout prepare nothing
            return int(record.measured_shots @ (record.settings.steps > 0))
        return 2 * self.total_calls + record.shots

    @property
    def sampling_preparations(self) -> int | None:
        """The most state preparations that noiseless direct sampling needs for the same error.

        This is p(1 - p)/σ², for the estimated probability p and its standard error σ. It is None
        unless the value is a linear function of a probability.
        """
        quantity = self.record.quantity
        if not (quantity.is_probability and quantity.scale and self.stderr) or quantity.curve:
            return None
        if self.record.protocol.groups:  # this run was direct sampling itself
            return self.preparations
        probability = min(max((self.value - quantity.shift) / quantity.scale, 0), 1)
        variance = probability * (1 - probability)
        return max(1, round(variance * (quantity.scale / self.stderr) ** 2))

    @property
    def _linear_form(self) -> tuple[Terms, float]:
        measured = Measured.of(self, self.systematic_error, self.warnings, self.record)
        return ((1.0, measured),), 0.0

    @property
    def lowest(self) -> Component:
        """The `Component` with the lowest value among the levels that were found.

        For an energy, that is the ground level if the initial state overlaps it enough. Reading
        this property issues an `UpeaWarning` if the analysis found signs of a still lower level.
        """
        for text in self.warnings:
            if text.startswith(LOWEST_MAY_MISLEAD):
                warnings.warn(text, UpeaWarning, stacklevel=2)
        return min(self.components, key=lambda component: component.value)


def has_one_peak(estimate: EstimateBase) -> bool:
    """Return whether the standard error is small enough to come from one peak of the likelihood.

    Only then does it fall as 1/√shots, so that `shots_for` can extrapolate from it.
    """
    record = estimate.record
    # The shortest period of the signal is 1/k turns, for the register's size or highest power k.
    highest_power = 2**record.bits if record.depth is None else max(2, record.depth)
    limit = _MAX_PEAK_WIDTH / highest_power
    if record.quantity.is_fraction:
        limit *= math.pi  # the steepest slope of sin²(πφ), which it has at a fraction of 1/2
    return estimate.stderr < mapped_error(record.quantity, 0.5, min(limit, _MAX_PEAK_WIDTH))


def shots_for(estimate: EstimateBase, precision: float) -> int | None:
    """Return the total number of shots N at which the error would equal `precision`.

    N solves statistical²·(shots so far)/N + systematic² = precision². Return None if the systematic
    error alone is too large.
    """
    statistical, systematic = _error_parts(estimate)
    if systematic >= precision:
        return None
    ratio = min(statistical / precision, 1e100)  # so that its square cannot overflow
    return math.ceil(estimate.record.shots * ratio**2 / (1 - (systematic / precision) ** 2))


def precision_warnings(estimate: EstimateBase) -> list[str]:
    """Return one warning if the estimate misses the precision that its last run asked for."""
    options = estimate.record.runs[-1].options or {}
    precision = options.get("precision")
    error = math.hypot(*_error_parts(estimate))
    if not isinstance(precision, float | int) or not 0 < _MISS_FACTOR * precision < error:
        return []
    missed = f"The error is about {error:.2g}, but a precision of {precision:.2g} was asked for."
    if not has_one_peak(estimate):
        return [
            f"{missed} The outcomes do not determine a single value, because the signal is weak or "
            "several values fit it. Try a run with fewer bits or a smaller depth."
        ]
    shots = shots_for(estimate, precision)
    if shots is None:
        return [
            f"{missed} More shots would not help, because the systematic error alone is larger "
            "than that precision. Reduce it with a less noisy backend or, for an energy, with more "
            "Trotter steps."
        ]
    return [
        f"{missed} About {shots:,} shots in all would reach it. Add shots to the saved record with "
        "the extend option."
    ]


def _error_parts(estimate: EstimateBase) -> tuple[float, float]:
    """Return the typical size of the error that more shots shrink, and of the error they do not.

    Both are in the units of the value.
    """
    trotter_error = estimate.record.quantity.systematic_error
    allowance = estimate.systematic_error - trotter_error
    if estimate.record.protocol.step_errors:
        # The fit extrapolates to a Trotter step of 0. More shots determine more orders of the
        # step's error, so the allowance shrinks too.
        return math.hypot(estimate.stderr, allowance / _EXTRAPOLATION_MARGIN), 0.0
    return estimate.stderr, math.hypot(trotter_error / TROTTER_MARGIN, allowance / ALLOWANCE_MARGIN)
