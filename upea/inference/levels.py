"""A level with its error bar, in turns."""

from __future__ import annotations

from dataclasses import dataclass, replace

from upea.inference.circle import circular_distance

# The standard error of a phase of which nothing is known.
UNIFORM_STDERR = 12**-0.5


@dataclass(frozen=True)
class Level:
    """A phase, with `low <= phase <= high`. For a fraction, the phase lies in [0, 1/2].

    Those are statistical. `below` and `above` bound a shift that more shots would not shrink.
    """

    phase: float
    stderr: float
    low: float
    high: float
    weight: float = 1.0
    below: float = 0.0
    above: float = 0.0
    blended: bool = False
    # None where each shot shows one level, so that the weights scatter as shares of the shots do.
    weight_stderr: float | None = None

    @classmethod
    def around(cls, phase: float, stderr: float, z: float, weight: float) -> Level:
        """Return the level whose interval has `z` standard errors each way."""
        stderr = min(stderr, UNIFORM_STDERR)
        half_width = min(z * stderr, 0.5)
        return cls(phase, stderr, phase - half_width, phase + half_width, weight)

    @property
    def allowance(self) -> float:
        return max(self.below, self.above)

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def including(self, *phases: float, z: float) -> Level:
        """Widen the interval, and the standard error with it, to hold `phases`."""
        ends = self.phase + circular_distance(phases, self.phase)
        low, high = float(ends.min(initial=self.low)), float(ends.max(initial=self.high))
        if (low, high) == (self.low, self.high):
            return self
        farthest = max(self.phase - low, high - self.phase)
        return replace(self, low=low, high=high, stderr=max(self.stderr, farthest / z))

    def widened(self, half_width: float, z: float) -> Level:
        """Widen the interval to that much each way."""
        if half_width >= 0.5:
            return self.unknown()
        return self.including(self.phase - half_width, self.phase + half_width, z=z)

    def unknown(self) -> Level:
        """Span the whole circle."""
        return Level(self.phase, UNIFORM_STDERR, self.phase - 0.5, self.phase + 0.5, self.weight)

    def allowing(self, shift: float) -> Level:
        """Allow for a systematic shift either way, unless a larger one is allowed for."""
        return self.allowing_range(self.low - shift, self.high + shift)

    def allowing_range(self, low: float, high: float) -> Level:
        """Allow for as much of a systematic shift as makes the interval hold that range."""
        below, above = max(self.below, self.low - low), max(self.above, high - self.high)
        return replace(self, below=below, above=above)
