"""A level with its error bar, in turns."""

from __future__ import annotations

from dataclasses import dataclass, replace

from upea.inference.circle import circular_distance

# The standard error of a phase of which nothing is known.
UNIFORM_STDERR = 12**-0.5


@dataclass(frozen=True)
class Level:
    """A phase, with `low <= phase <= high`. If two-sided, all three lie in [0, 1/2].

    Those are statistical. `allowance` bounds a shift that more shots would not shrink.
    """

    phase: float
    stderr: float
    low: float
    high: float
    weight: float = 1.0
    allowance: float = 0.0
    blended: bool = False

    def including(self, *phases: float, z: float) -> Level:
        """Widen the interval, and the standard error with it, to hold `phases`."""
        ends = self.phase + circular_distance(phases, self.phase)
        low, high = float(min(self.low, *ends)), float(max(self.high, *ends))
        if (low, high) == (self.low, self.high):
            return self
        reach = max(self.phase - low, high - self.phase)
        return replace(self, low=low, high=high, stderr=max(self.stderr, reach / z))

    def unknown(self) -> Level:
        """Span the whole circle."""
        return Level(self.phase, UNIFORM_STDERR, self.phase - 0.5, self.phase + 0.5, self.weight)

    def widened(self, reach: float, z: float) -> Level:
        """Widen the interval to `reach` each way."""
        return self.including(self.phase - reach, self.phase + reach, z=z)

    def allowing(self, shift: float) -> Level:
        """Allow for a systematic shift, unless a larger one is allowed for."""
        return replace(self, allowance=max(self.allowance, shift))

    def reaching(self, reach: float) -> Level:
        """Allow for as much as makes the interval reach that far each way."""
        return self.allowing(reach - min(self.phase - self.low, self.high - self.phase))


# A state whose heaviest level has less weight is far from an eigenstate.
LEADING = 0.65
# A second level that the state's moments make this heavy should have been found.
HEAVY_COMPANION = 0.25


def with_twins(levels: list[Level], within: float, z: float, *, wraps: bool) -> list[Level]:
    """Let the first level span a close one of like weight.

    A twirl gives a strong coherent error either sign, which splits one level into two such.
    Unless the value `wraps`, no level lies between the two ends of its range.
    """
    first, *rest = levels
    twins = []
    for other in rest:
        gap = circular_distance(other.phase) - circular_distance(first.phase)
        if (
            other.weight > LEADING * first.weight
            and abs(circular_distance(gap) if wraps else gap) < within
        ):
            twins.append(other.phase)
    return [replace(first.including(*twins, z=z), blended=True), *rest] if twins else levels
