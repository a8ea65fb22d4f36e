"""Windows: the initial amplitudes of the counting register, and the error density that they give.

The register starts in Σ a_j|j⟩, for j from 0 to T - 1 with T = 2^bits. The amplitudes a_j are real
and symmetric, so their Fourier transform about the centre is real too:

    A(x) = Σ a_j·cos(2π(j - (T - 1)/2)·x).

With a random phase offset, one shot's error x, in turns, has the density A(x)², called the
*kernel*. For the uniform window it is sin²(Tπx)/(T·sin²πx), which is equation 8 of Lu and Lin's
"Unbiased Quantum Phase Estimation". The *tapered* windows, sine and Kaiser, have lighter tails.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Integral
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.circle import circular_distance
from upea.records.schema import KAISER_BETA, MAX_BITS, Protocol, WindowName

# Preparing a Kaiser window takes about 2^bits gates, and its transform needs a table of that order.
MAX_KAISER_BITS = 12
# The Kaiser window's A(x) is tabulated as Taylor series at this many nodes in each 1/T turns. Every
# term of A then turns by at most π/16 between a node and x, so that the first term left out of the
# series is at most (π/16)¹⁰/10!, or 2e-14, of the peak.
_NODES_PER_BIN = 8
_TAYLOR_TERMS = 10
# The envelope's constants are raised by these factors, so that they remain upper bounds in spite of
# rounding, and of extrapolation from a smaller window.
_ROUNDING_MARGIN = 1 + 1e-12
_EXTRAPOLATION_MARGIN = 1.01
# Where T·|πx| is below this, the derivative of sin(Tπx)/sin(πx) comes from its Taylor series.
_SERIES_LIMIT = 1e-4
# This stands in for x = 0 in sin(Tπx)/sin(πx), which then evaluates to its limit T.
_NEARLY_ZERO = 1e-150


@dataclass(frozen=True)
class Window:
    """A symmetric window on T = 2^bits points. `beta` is the shape parameter of a Kaiser window.

    Its repr is part of the key of cached bias corrections.
    """

    bits: int
    name: WindowName = "uniform"
    beta: float = KAISER_BETA

    def __post_init__(self) -> None:
        is_whole = isinstance(self.bits, Integral) and not isinstance(self.bits, bool)
        if not is_whole or not 1 <= self.bits <= MAX_BITS:
            raise InputError(f"bits must be a whole number from 1 to {MAX_BITS}, not {self.bits!r}")
        if self.name not in get_args(WindowName):
            raise InputError(f"window must be uniform, sine or kaiser, not {self.name!r}")
        if self.name == "kaiser" and self.bits > MAX_KAISER_BITS:
            raise InputError(
                f"the Kaiser window is limited to {MAX_KAISER_BITS} bits, because preparing it "
                "takes about 2^bits gates. Use fewer bits, or the sine window"
            )

    @classmethod
    def of(cls, protocol: Protocol) -> Window:
        """Return the window that a protocol uses."""
        return _cached_window(protocol.bits, protocol.window, protocol.kaiser_beta)

    @property
    def size(self) -> int:
        """T, the number of outcomes."""
        return 1 << int(self.bits)

    @cached_property
    def amplitudes(self) -> Floats:
        """The T amplitudes, of unit norm."""
        if self.name == "uniform":
            shape = np.ones(self.size)
        elif self.name == "sine":
            shape = np.sin(np.pi * np.arange(1, self.size + 1) / (self.size + 1))
        else:
            shape = np.kaiser(self.size, self.beta)
        return np.asarray(shape / np.linalg.norm(shape))

    @cached_property
    def fisher_information(self) -> float:
        """One shot's Fisher information about the phase, in 1/turns².

        It is 16π² times the variance of the index j under the probabilities a_j².
        """
        size = self.size
        if self.name == "uniform":
            variance = (size**2 - 1) / 12
        elif self.name == "sine":
            variance = ((size + 1) ** 2 + 2) / 12 - 0.5 / math.sin(math.pi / (size + 1)) ** 2
        else:
            variance = float(self.amplitudes**2 @ self._centred**2)
        return 16 * math.pi**2 * variance

    def moment_gain(self, order: int = 1) -> float:
        """Return c in E[cos 2πnx] = c·cos 2πnφ, for a one-shot estimate x of φ and n = `order`.

        It is Σ a_j·a_(j+n), the overlap of the window with itself, shifted by n.
        """
        size = self.size
        if self.name == "uniform":
            return max(0.0, 1 - order / size)
        if self.name == "sine":
            step = math.pi / (size + 1)
            edge = math.sin((order + 1) * step) / math.sin(step)
            return ((size - order) * math.cos(order * step) + edge) / (size + 1)
        return float(self.amplitudes[order:] @ self.amplitudes[:-order])

    def kernel(self, error: ArrayLike) -> Floats:
        """Return A(error)², the density of one shot's error in turns.

        The probability of an outcome with that error is this density divided by T.
        """
        x = circular_distance(error)
        if self.name == "kaiser":
            return self.transform(x)[0] ** 2
        if self.name == "uniform":
            return _dirichlet(x, self.size) ** 2 / self.size
        # A sine is a sum of two exponentials, so its transform is a sum of two shifted Dirichlet
        # kernels. The squared normalisation, 1/(2(T + 1)), happens to equal the shift.
        shift = 0.5 / (self.size + 1)
        total = _dirichlet(x - shift, self.size) + _dirichlet(x + shift, self.size)
        return total**2 * shift

    def transform(self, x: Floats) -> tuple[Floats, Floats]:
        """Return A(x) and its derivative A'(x), for x in [-1/2, 1/2]."""
        size = self.size
        if self.name == "uniform":
            value, slope = _dirichlet_with_slope(x, size)
            return value / math.sqrt(size), slope / math.sqrt(size)
        if self.name == "sine":
            shift = 0.5 / (size + 1)
            norm = math.sqrt(2 * (size + 1))
            left_value, left_slope = _dirichlet_with_slope(x - shift, size)
            right_value, right_slope = _dirichlet_with_slope(x + shift, size)
            return (left_value + right_value) / norm, (left_slope + right_slope) / norm
        # The Kaiser window has no closed form. Horner's rule sums the Taylor series at the nearest
        # node, and its derivative. A is even, so the table covers only x ≥ 0.
        nodes_per_turn = _NODES_PER_BIN * size
        node = np.rint(np.abs(x) * nodes_per_turn).astype(np.int64)
        step = np.abs(x) - node / nodes_per_turn
        value, slope = np.zeros_like(x), np.zeros_like(x)
        for coefficients in self._taylor_table[::-1]:
            slope = slope * step + value
            value = value * step + coefficients[node]
        return value, slope * np.sign(x)

    def envelopes(self, distance: Floats) -> tuple[Floats, Floats]:
        """Return upper bounds on |A(x)| and |A''(x)| for all x at least `distance` turns from 0.

        Each bound is the least of C_n/(2·sin πx)ⁿ for n = 0, 1 and 2, with the C_n of
        `_envelope_constants`.
        """
        chord = np.maximum(2 * np.sin(np.pi * np.clip(distance, 0, 0.5)), 1e-100)

        def bound(derivative: int) -> Floats:
            c0, c1, c2 = self._envelope_constants[derivative]
            return np.asarray(np.minimum(c0, np.minimum(c1, c2 / chord) / chord))

        return bound(0), bound(2)

    @property
    def _centred(self) -> Floats:
        """The indices j - (T - 1)/2, counted from the window's centre."""
        return np.asarray(np.arange(self.size) - (self.size - 1) / 2)

    @cached_property
    def _taylor_table(self) -> Floats:
        """The Taylor coefficients of A at evenly spaced x in [0, 1/2], of shape (terms, nodes).

        One FFT gives each derivative at all nodes. Evaluating A then takes the same time for any T.
        """
        nodes_per_turn = _NODES_PER_BIN * self.size
        nodes = np.arange(nodes_per_turn // 2 + 1)
        # The FFT counts j from 0, and A counts it from the window's centre.
        centring = np.exp(1j * np.pi * (self.size - 1) * nodes / nodes_per_turn)
        rows = []
        for order in range(_TAYLOR_TERMS):
            terms = self.amplitudes * (-2j * np.pi * self._centred) ** order
            derivatives = (np.fft.fft(terms, nodes_per_turn)[nodes] * centring).real
            rows.append(derivatives / math.factorial(order))
        return np.array(rows)

    @cached_property
    def _envelope_constants(self) -> dict[int, Floats]:
        """The constants (C_0, C_1, C_2) of `envelope`, for the derivatives 0 and 2 of A.

        Summing by parts n times gives |Σ b_j·exp(2πijx)| ≤ C_n/(2·sin πx)ⁿ, where C_n = Σ|Δⁿb| adds
        up the n-th differences of b. For the derivative d, b_j = a_j·(2π(j - (T - 1)/2))^d.
        """
        # A very large window is not built. Its sums are scaled up from those of a smaller one.
        small = Window(min(self.bits, MAX_KAISER_BITS), self.name, self.beta)
        size_ratio = self.size / small.size
        margin = _EXTRAPOLATION_MARGIN if size_ratio > 1 else _ROUNDING_MARGIN
        # T amplitudes of size T^(-1/2) add up to T^(1/2), and each difference costs a factor of T.
        # But the uniform window jumps at its ends, so a second difference gains nothing there.
        exponents = np.array([0.5, -0.5, -0.5 if self.name == "uniform" else -1.5])
        constants = {}
        for derivative in (0, 2):
            terms = np.pad(small.amplitudes * (2 * np.pi * small._centred) ** derivative, 2)
            sums = np.array([np.abs(np.diff(terms, n)).sum() for n in range(3)])
            constants[derivative] = sums * size_ratio ** (exponents + derivative) * margin
        return constants


# Equal windows share one object, so that its tables are computed only once.
_cached_window = lru_cache(maxsize=32)(Window)


def _dirichlet(x: Floats, size: int) -> Floats:
    """Return the Dirichlet kernel sin(Tπx)/sin(πx), for T = `size`."""
    angle = np.pi * np.where(x == 0, _NEARLY_ZERO, x)
    return np.asarray(np.sin(size * angle) / np.sin(angle))


def _dirichlet_with_slope(x: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the Dirichlet kernel sin(Tπx)/sin(πx) and its derivative in x, for T = `size`."""
    angle = np.pi * np.where(x == 0, _NEARLY_ZERO, x)
    sine = np.sin(angle)
    value = np.sin(size * angle) / sine
    slope = np.pi * (size * np.cos(size * angle) - value * np.cos(angle)) / sine
    # Near x = 0 the difference above loses its precision, so the series' leading term replaces it.
    series = -np.pi * size * (size**2 - 1) / 3 * angle
    return value, np.where(np.abs(angle) < _SERIES_LIMIT / size, series, slope)
