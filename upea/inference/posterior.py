"""Error bars from the whole likelihood, for any number of shots.

With offsets the problem is the same at every phase, so an interval that holds 95% of the
normalised likelihood also covers the truth in exactly 95% of runs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.levels import Level
from upea.inference.tails import normal_reach
from upea.records.record import Record


@dataclass(frozen=True)
class Posterior:
    """The likelihood on a grid of phases, and each node's share of its integral."""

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
