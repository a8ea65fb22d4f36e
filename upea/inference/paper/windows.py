"""Windows: the amplitudes a_j of the counting register, and the error kernel that they give."""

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

MAX_KAISER_BITS = 12
_TAYLOR_TERMS = 10
_OVERSAMPLING = 8


@dataclass(frozen=True)
class Window:
    """A symmetric window on T = 2^bits points.

    With A(x) = Σ a_j cos(2π(j - (T-1)/2)x), one shot's error has the density A(x)², the kernel.
    """

    bits: int
    name: WindowName = "uniform"
    beta: float = KAISER_BETA

    def __post_init__(self) -> None:
        whole = isinstance(self.bits, Integral) and not isinstance(self.bits, bool)
        if not whole or not 1 <= self.bits <= MAX_BITS:
            raise InputError(f"bits must be a whole number from 1 to {MAX_BITS}, not {self.bits!r}")
        if self.name not in get_args(WindowName):
            raise InputError(f"window must be uniform, sine or kaiser, not {self.name!r}")
        if self.name == "kaiser" and self.bits > MAX_KAISER_BITS:
            raise InputError(
                f"the Kaiser window takes 2^bits gates and is limited to {MAX_KAISER_BITS} bits: "
                "use fewer bits, or the sine window"
            )

    @classmethod
    def of(cls, protocol: Protocol) -> Window:
        """Return the window that a protocol uses."""
        return _shared(protocol.bits, protocol.window, protocol.kaiser_beta)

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
        """The information on the phase in one shot: 16π² times the variance of j."""
        size = self.size
        if self.name == "uniform":
            variance = (size**2 - 1) / 12
        elif self.name == "sine":
            variance = ((size + 1) ** 2 + 2) / 12 - 0.5 / math.sin(math.pi / (size + 1)) ** 2
        else:
            variance = float(self.amplitudes**2 @ self._centred**2)
        return 16 * math.pi**2 * variance

    def moment_gain(self, order: int = 1) -> float:
        """Return c in E[cos 2πnx] = c·cos 2πnφ: the window's overlap with itself n steps on."""
        size = self.size
        if self.name == "uniform":
            return max(0.0, 1 - order / size)
        if self.name == "sine":
            step = math.pi / (size + 1)
            edge = math.sin((order + 1) * step) / math.sin(step)
            return ((size - order) * math.cos(order * step) + edge) / (size + 1)
        return float(self.amplitudes[order:] @ self.amplitudes[:-order])

    def kernel(self, error: ArrayLike) -> Floats:
        """Return the density of one shot's error. An outcome's probability is this over T."""
        x = circular_distance(error)
        if self.name == "kaiser":
            return self.transform(x)[0] ** 2
        if self.name == "uniform":
            return _ratio(x, self.size) ** 2 / self.size
        shift = 0.5 / (self.size + 1)
        total = _ratio(x - shift, self.size) + _ratio(x + shift, self.size)
        return total**2 * shift

    def transform(self, x: Floats) -> tuple[Floats, Floats]:
        """Return A(x) and A'(x), for x in [-1/2, 1/2]."""
        size = self.size
        if self.name == "uniform":
            value, slope = _dirichlet(x, size)
            return value / math.sqrt(size), slope / math.sqrt(size)
        if self.name == "sine":
            shift, norm = 0.5 / (size + 1), math.sqrt(2 * (size + 1))
            left, right = _dirichlet(x - shift, size), _dirichlet(x + shift, size)
            return (left[0] + right[0]) / norm, (left[1] + right[1]) / norm
        points = _OVERSAMPLING * size
        node = np.rint(np.abs(x) * points).astype(np.int64)
        step = np.abs(x) - node / points
        value, slope = np.zeros_like(x), np.zeros_like(x)
        for coefficients in self._taylor_table[::-1]:
            slope = slope * step + value
            value = value * step + coefficients[node]
        return value, slope * np.sign(x)

    def envelope(self, distance: Floats, derivative: int) -> Floats:
        """Bound |A| (`derivative` 0) or |A''| (2) at `distance` or more from the peak."""
        peak, first, second = self._envelope_constants[derivative]
        chord = np.maximum(2 * np.sin(np.pi * np.clip(distance, 0, 0.5)), 1e-100)
        return np.asarray(np.minimum(peak, np.minimum(first, second / chord) / chord))

    @property
    def _centred(self) -> Floats:
        return np.asarray(np.arange(self.size) - (self.size - 1) / 2)

    @cached_property
    def _taylor_table(self) -> Floats:
        """A's Taylor coefficients on a fine grid: exact to rounding, at a cost free of T."""
        points = _OVERSAMPLING * self.size
        nodes = np.arange(points // 2 + 1)
        centring = np.exp(1j * np.pi * (self.size - 1) * nodes / points)
        rows = []
        for order in range(_TAYLOR_TERMS):
            terms = self.amplitudes * (-2j * np.pi * self._centred) ** order
            rows.append((np.fft.fft(terms, points)[nodes] * centring).real / math.factorial(order))
        return np.array(rows)

    @cached_property
    def _envelope_constants(self) -> dict[int, Floats]:
        """Summation by parts: |Σ b_j e^(2πijx)| ≤ Σ|Δⁿb| / (2 sin πx)ⁿ, for n = 0, 1, 2."""
        small = Window(min(self.bits, MAX_KAISER_BITS), self.name, self.beta)
        ratio = self.size / small.size
        constants = {}
        for derivative in (0, 2):
            terms = np.pad(small.amplitudes * (2 * np.pi * small._centred) ** derivative, 2)
            sums = np.array([np.abs(np.diff(terms, n)).sum() for n in range(3)])
            # Past the tabulated size the sums follow powers of T; only a taper smooths the ends.
            powers = np.array([0.5, -0.5, -0.5 if self.name == "uniform" else -1.5]) + derivative
            constants[derivative] = sums * ratio**powers * (1.01 if ratio > 1 else 1 + 1e-12)
        return constants


_shared = lru_cache(maxsize=32)(Window)


def _ratio(x: Floats, size: int) -> Floats:
    """Return sin(Tπx) / sin(πx)."""
    angle = np.pi * np.where(x == 0, 1e-150, x)
    return np.asarray(np.sin(size * angle) / np.sin(angle))


def _dirichlet(x: Floats, size: int) -> tuple[Floats, Floats]:
    """Return `_ratio` and its derivative, which share their sines."""
    angle = np.pi * np.where(x == 0, 1e-150, x)
    sine = np.sin(angle)
    value = np.sin(size * angle) / sine
    slope = np.pi * (size * np.cos(size * angle) - value * np.cos(angle)) / sine
    # The difference above cancels near the peak.
    series = -np.pi * size * (size**2 - 1) / 3 * angle
    return value, np.where(np.abs(angle) < 1e-4 / size, series, slope)
