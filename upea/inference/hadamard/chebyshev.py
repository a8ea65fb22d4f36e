"""Fit Hadamard tests of a quantum walk, whose signal at the power k is Σ w·cos 2πkφ.

Each *level* is an energy with the weight w in the state. It has the two phases ±φ, of which the one
in [0, 1/2] is fitted. The ends of that range are its *edges*, where the energy is as far from H's
constant term as the one-norm allows. Every cosine is flat there, so the likelihood is not Gaussian
in φ, and its curvature says nothing about the error.
"""

import math
from dataclasses import replace

import numpy as np

from upea.inference.circle import fraction_range, to_fraction
from upea.inference.fit import Spectrum
from upea.inference.hadamard.fit import HadamardFit
from upea.inference.hadamard.likelihood import local_fit
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.pictures import spectrum_of
from upea.inference.hadamard.priors import PHASE
from upea.inference.levels import Level

# The curvature gives a good interval only for a level this many standard errors from an edge.
_CLEAR_OF_EDGE_SIGMAS = 8
# The search for an end of an interval starts this many resolutions from the level.
_SMALLEST_DISTANCE = 1e-4
# That many bisections of the distance's logarithm place the end to within a few percent.
_BISECTIONS = 8


class ChebyshevFit(HadamardFit):
    """The levels of a Hamiltonian, from a ladder of its walk."""

    specific_checks = ()

    def fraction(self, level: Level) -> tuple[float, float, float]:
        """Return sin²(πφ) twice, since there is no correction, and its standard error."""
        value = float(to_fraction(level.phase))
        low, high = fraction_range(level.low, level.high)
        return value, value, max(high - value, value - low) / self.z

    def picture(self, value: float) -> Spectrum:
        """Return the signal against time, for which a step of the walk counts as 1/λ."""
        return spectrum_of(self.signal, self.record)

    def _levels_with_gaussian_errors(self) -> list[Level]:
        """Give each level near an edge the interval of its profile likelihood instead."""
        levels = super()._levels_with_gaussian_errors()
        for index, level in enumerate(levels):
            to_edge = min(level.phase, 0.5 - level.phase)
            if to_edge < min(self.resolution, _CLEAR_OF_EDGE_SIGMAS * level.stderr):
                low, high = (self._farthest_allowed(index, side) for side in (-1, 1))
                stderr = max(level.phase - low, high - level.phase) / self.z
                levels[index] = replace(level, stderr=stderr, low=low, high=high)
        return levels

    def _farthest_allowed(self, index: int, side: int) -> float:
        """Return where, on that side of a level, a likelihood-ratio test starts to reject it."""
        signal, phase = self.signal, float(self.signal.phases[index])
        cut = signal.log_posterior - self.dispersion * self.z**2 / 2

        def at(distance: float) -> float:
            return float(np.clip(phase + side * distance, 0, 0.5))

        def is_allowed(distance: float) -> bool:
            moved = signal.levels.copy()
            moved[index, PHASE] = at(distance)
            return local_fit(replace(signal, levels=moved), held=index).log_posterior > cut

        allowed, rejected = _SMALLEST_DISTANCE * self.resolution, self.resolution
        if is_allowed(rejected):
            return at(rejected)
        for _ in range(_BISECTIONS):
            middle = math.sqrt(allowed * rejected)
            if is_allowed(middle):
                allowed = middle
            else:
                rejected = middle
        return at(rejected)

    def _describe(self, signal: Signal) -> None:
        super()._describe(signal)
        self.method = "ladder of Chebyshev polynomials"
