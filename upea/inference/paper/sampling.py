"""Draws from the theoretical distribution, for studies and for the `exact` backend."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.inference.circle import wrap
from upea.inference.paper.windows import Window
from upea.records.schema import Method, WindowName

# A tapered window leaves under 1e-10 of its probability beyond this many bins.
_TAPERED_BINS = 4096
_CHUNK = 2**20
# So many shots at a time stay in the processor's cache.
_SHOTS_A_PASS = 2**14


def sample_outcomes(phases: Floats, window: Window, rng: np.random.Generator) -> Ints:
    """Return one outcome of the circuit for each total phase."""
    if window.name == "uniform":
        parts = np.array_split(phases.ravel(), 1 + phases.size // _SHOTS_A_PASS)
        drawn = [_sample_bit_by_bit(part, window.bits, rng) for part in parts]
        return np.concatenate(drawn).reshape(phases.shape)
    size = window.size
    reach = np.arange(min(size, _TAPERED_BINS)) - min(size, _TAPERED_BINS) // 2
    flat = phases.ravel()
    order = np.argsort(flat)
    outcomes = np.empty(len(flat), np.int64)
    rows = max(1, _CHUNK // len(reach))
    for start in range(0, len(flat), rows):
        chosen = order[start : start + rows]
        distinct, index = np.unique(flat[chosen], return_inverse=True)
        bins = np.rint(distinct * size).astype(np.int64)[:, None] + reach
        cumulative = window.kernel(bins / size - distinct[:, None]).cumsum(axis=1)[index]
        draws = rng.random(len(chosen)) * cumulative[:, -1]
        outcomes[chosen] = bins[index, (cumulative < draws[:, None]).sum(axis=1)] % size
    return outcomes.reshape(phases.shape)


def _sample_bit_by_bit(phases: Floats, bits: int, rng: np.random.Generator) -> Ints:
    """The uniform kernel is a product over bits, so each follows from the lower ones."""
    outcomes = np.zeros(phases.shape, np.int64)
    for bit in range(bits):
        turns = phases * 2.0 ** (bits - 1 - bit) - outcomes * 2.0 ** -(bit + 1)
        turns -= np.rint(turns)
        # Single precision is several times faster, and moves a chance by 1e-7 at most.
        chances = np.sin((np.pi * turns).astype(np.float32)) ** 2
        outcomes += (rng.random(phases.shape) < chances) << bit
    return outcomes


def sample_estimates(
    phases: ArrayLike,
    bits: int,
    *,
    method: Method = "upea",
    window: WindowName | Window = "uniform",
    seed: int | np.random.Generator | None = None,
) -> Floats:
    """Return a one-shot estimate of each phase, by the paper's protocol: a new offset a shot.

    Args:
        phases: The true phase of each shot, in turns.
        bits: The counting register's size t, with T = 2^t.
        method: "upea", or "pea" for no offsets.
        window: "uniform", "sine" or "kaiser".
        seed: An integer or a NumPy generator.

    Returns:
        Estimates in [0, 1), in the shape of `phases`.

    Example:
        >>> from upea.inference import sample_estimates
        >>> sample_estimates([0.25, 0.5], 4, method="pea").tolist()
        [0.25, 0.5]
    """
    rng = np.random.default_rng(seed)
    phases = np.asarray(phases, dtype=float)
    shape = window if isinstance(window, Window) else Window(bits, window)
    offsets = rng.random(phases.shape) if method == "upea" else 0.0
    return wrap(sample_outcomes(phases + offsets, shape, rng) / shape.size - offsets)
