"""A level with its error bar in turns, from a standard error or from the whole likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.goodness import normal_reach
from upea.records.record import Record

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


@dataclass(frozen=True)
class Posterior:
    """The likelihood on a grid of phases, and each node's share of its integral.

    With offsets the problem is the same at every phase, so an interval that holds 95% of that
    integral also covers the truth in exactly 95% of runs, for any number of shots.
    """

    phases: Floats
    log_likelihood: Floats
    masses: Floats

    @classmethod
    def on(cls, phases: Floats, values: Floats, widths: Floats) -> Posterior:
        """Normalise log-likelihoods, each of which stands for that width of phases."""
        masses = np.exp(values - values.max()) * widths
        return cls(phases, values - values.max(), masses / masses.sum())

    def level(self, phase: float, record: Record) -> Level:
        """Return the level at that phase, with the interval that the whole likelihood supports."""
        confidence = record.analysis.confidence
        stderr = self.rms(circular_distance(self.phases, phase))
        if record.quantity.is_fraction and not record.protocol.shares_state:
            low, high = self.likely_range(confidence)
            return Level(phase, stderr, min(low, phase), max(high, phase))
        half_width = self.half_width(phase, confidence)
        return Level(phase, stderr, phase - half_width, phase + half_width)

    def rms(self, errors: Floats) -> float:
        """Return the root mean square of an error given at each node."""
        return float(np.sqrt(self.masses @ errors**2))

    def half_width(self, centre: float, confidence: float) -> float:
        """Return the half-width of the interval round `centre` that holds `confidence`."""
        distances = np.abs(circular_distance(self.phases, centre))
        order = np.argsort(distances)
        masses = self.masses[order]
        return float(np.interp(confidence, masses.cumsum() - masses / 2, distances[order]))

    def likely_range(self, confidence: float) -> tuple[float, float]:
        """Return the span of the most likely phases.

        It holds both `confidence` of the integral and all that a likelihood-ratio test accepts:
        the first alone covers too little near an end of the range, the second with few shots.
        """
        order = np.argsort(-self.log_likelihood)
        last = min(int(np.searchsorted(self.masses[order].cumsum(), confidence)), len(order) - 1)
        cut = min(self.log_likelihood[order[last]], -(normal_reach(confidence) ** 2) / 2)
        inside = np.flatnonzero(self.log_likelihood >= cut)
        return self._crossing(inside[0], -1, cut), self._crossing(inside[-1], 1, cut)

    def _crossing(self, inner: int, step: int, cut: float) -> float:
        if not 0 <= inner + step < len(self.phases):
            return float(self.phases[inner])
        pair = [inner + step, inner]
        return float(np.interp(cut, self.log_likelihood[pair], self.phases[pair]))
