"""An estimated eigenphase with its error bar, and the likelihood from which that can be derived.

A "level" is one eigenphase φ of U, in turns, together with the input state's weight on it. Its full
interval is [low - below, high + above]. The range [low, high] is statistical, and shrinks with more
shots. `below` and `above` are the "allowance": bounds on a systematic error, which does not shrink.

A "fraction" is a count or an amplitude, m = sin²(πφ), for which φ and -φ are equivalent. Throughout
this module, `z` is the normal quantile of the confidence, such as 1.96 for 95%.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.goodness import normal_half_width
from upea.records.record import Record

# The standard error of a phase of which nothing is known: that of a uniform distribution on [0, 1).
UNIFORM_STDERR = 12**-0.5


@dataclass(frozen=True)
class Level:
    """An eigenphase with its errors, all in turns.

    Attributes:
        phase: The estimate. For a fraction it lies in [0, 1/2].
        stderr: Its statistical standard error.
        low: The lower end of the statistical interval. It is not wrapped, so `low <= phase`.
        high: The upper end, with `phase <= high`.
        weight: The input state's squared overlap with this eigenspace.
        below: How far the allowance for systematic error extends the interval below `low`.
        above: How far it extends the interval above `high`.
        blended: Whether this level may stand for several that are too close to resolve.
        weight_stderr: The standard error of `weight`. None means that it is binomial, as it is
            where each shot samples one level.
        blend_chance: The posterior probability that it hides a neighbour of considerable weight.
    """

    phase: float
    stderr: float
    low: float
    high: float
    weight: float = 1.0
    below: float = 0.0
    above: float = 0.0
    blended: bool = False
    weight_stderr: float | None = None
    blend_chance: float = 0.0

    @classmethod
    def around(cls, phase: float, stderr: float, z: float, weight: float) -> Level:
        """Return a level with the interval phase ± z·stderr, but no wider than the whole circle."""
        stderr = min(stderr, UNIFORM_STDERR)
        half_width = min(z * stderr, 0.5)
        return cls(phase, stderr, phase - half_width, phase + half_width, weight)

    @property
    def allowance(self) -> float:
        """The bound on the systematic error, on the side where it is larger."""
        return max(self.below, self.above)

    @property
    def half_width(self) -> float:
        """Half the width of the statistical interval."""
        return (self.high - self.low) / 2

    @property
    def reach(self) -> tuple[float, float]:
        """How far the full interval extends below the phase, and how far above it."""
        return self.phase - self.low + self.below, self.high - self.phase + self.above

    def including(self, *phases: float, z: float) -> Level:
        """Return this level with its statistical interval widened to contain `phases`.

        Each phase is reached the short way round the circle. The standard error grows with the
        interval, so that z standard errors reach its farther end.
        """
        unwrapped = self.phase + circular_distance(phases, self.phase)
        low = float(unwrapped.min(initial=self.low))
        high = float(unwrapped.max(initial=self.high))
        if (low, high) == (self.low, self.high):
            return self
        farthest = max(self.phase - low, high - self.phase)
        return replace(self, low=low, high=high, stderr=max(self.stderr, farthest / z))

    def widened(self, half_width: float, z: float) -> Level:
        """Return this level with a statistical interval of at least phase ± `half_width`."""
        if half_width >= 0.5:
            return self.unknown()
        return self.including(self.phase - half_width, self.phase + half_width, z=z)

    def unknown(self) -> Level:
        """Return a level of the same phase and weight whose interval is the whole circle."""
        return Level(self.phase, UNIFORM_STDERR, self.phase - 0.5, self.phase + 0.5, self.weight)

    def with_allowance(self, shift: float) -> Level:
        """Return this level with an allowance of at least `shift` turns on each side.

        Allowances do not add up: the larger of the old and the new one applies.
        """
        return self.allowing_range(self.low - shift, self.high + shift)

    def allowing_range(self, low: float, high: float) -> Level:
        """Return this level with enough allowance for its full interval to contain [low, high]."""
        below = max(self.below, self.low - low)
        above = max(self.above, high - self.high)
        return replace(self, below=below, above=above)


@dataclass(frozen=True)
class Posterior:
    """The posterior of one phase under a flat prior: the normalised likelihood, on a grid.

    Random phase offsets make the distribution of the error the same at every true phase. So an
    interval that holds 95% of this posterior also covers the truth in exactly 95% of runs, for any
    number of shots.

    Attributes:
        phases: The grid, in turns.
        log_likelihood: The log-likelihood at each grid point, relative to its maximum.
        masses: The posterior probability of each grid point. They add up to 1.
    """

    phases: Floats
    log_likelihood: Floats
    masses: Floats

    @classmethod
    def on(cls, phases: Floats, values: Floats, widths: Floats) -> Posterior:
        """Return the posterior for the log-likelihoods `values` on a grid of `phases`.

        The grid may be uneven: `widths` gives the range of phases that each point stands for.
        """
        relative = values - values.max()
        masses = np.exp(relative) * widths
        return cls(phases, relative, masses / masses.sum())

    def level(self, phase: float, record: Record) -> Level:
        """Return the level for the estimate `phase`, with errors from this posterior.

        The standard error is the posterior's root-mean-square distance from `phase`. The interval
        has the confidence that the record asks for.
        """
        confidence = record.analysis.confidence
        stderr = self.rms(circular_distance(self.phases, phase))
        if record.quantity.is_fraction and not record.protocol.shares_state:
            # Each shot sees φ or -φ at random, so the likelihood is folded at 0 and 1/2. Its shape
            # then depends on φ, and a symmetric interval would not do.
            low, high = self.likely_range(confidence)
            return Level(phase, stderr, min(low, phase), max(high, phase))
        half_width = self.half_width(phase, confidence)
        return Level(phase, stderr, phase - half_width, phase + half_width)

    def rms(self, errors: Floats) -> float:
        """Return the posterior root mean square of `errors`, which has one entry per grid point."""
        return float(np.sqrt(self.masses @ errors**2))

    def half_width(self, centre: float, confidence: float) -> float:
        """Return the h for which `centre` ± h has the posterior probability `confidence`."""
        distances = np.abs(circular_distance(self.phases, centre))
        order = np.argsort(distances)
        masses = self.masses[order]
        # Half of each point's own mass counts as lying within that point's distance.
        cumulative = masses.cumsum() - masses / 2
        return float(np.interp(confidence, cumulative, distances[order]))

    def likely_range(self, confidence: float) -> tuple[float, float]:
        """Return the lowest and the highest of the likely phases. The grid must be sorted.

        The range contains both the highest-density region of probability `confidence` and every
        phase that a likelihood-ratio test accepts. The first alone covers the truth too rarely near
        an end of the grid, and the second alone does so with few shots.
        """
        order = np.argsort(-self.log_likelihood)
        last = min(int(np.searchsorted(self.masses[order].cumsum(), confidence)), len(order) - 1)
        density_cutoff = self.log_likelihood[order[last]]
        ratio_test_cutoff = -(normal_half_width(confidence) ** 2) / 2
        cutoff = min(density_cutoff, ratio_test_cutoff)
        inside = np.flatnonzero(self.log_likelihood >= cutoff)
        return self._crossing(inside[0], -1, cutoff), self._crossing(inside[-1], 1, cutoff)

    def _crossing(self, inner: int, step: int, cutoff: float) -> float:
        """Return the phase where the log-likelihood falls to `cutoff`, by linear interpolation.

        The crossing lies between the grid points `inner` and `inner + step`, with `step` = ±1. If
        the grid ends at `inner`, return that end.
        """
        outer = inner + step
        if not 0 <= outer < len(self.phases):
            return float(self.phases[inner])
        pair = [outer, inner]
        return float(np.interp(cutoff, self.log_likelihood[pair], self.phases[pair]))
