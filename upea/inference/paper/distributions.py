"""The distributions of Lu and Lin's "Unbiased Quantum Phase Estimation": formulas and draws."""

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance, to_fraction, to_phase, wrap
from upea.inference.paper.windows import Window
from upea.records.schema import Method, WindowName

# A tapered window leaves under 1e-10 of its probability beyond this many bins.
_TAPERED_BINS = 4096
_CHUNK = 2**20
# So many shots at a time stay in the processor's cache.
_SHOTS_A_PASS = 2**14


def outcome_probabilities(phase: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the distribution of PEA's outcome. With an offset θ, pass φ + θ.

    Args:
        phase: One or many, in turns.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        P(s | φ) for s from 0 to T - 1, along a new last axis.

    Example:
        >>> from upea.inference import outcome_probabilities
        >>> outcome_probabilities(0.25, 2).round(3).tolist()
        [0.0, 1.0, 0.0, 0.0]
    """
    shape = Window(bits, window)
    errors = np.arange(shape.size) / shape.size - np.asarray(phase, dtype=float)[..., None]
    return shape.kernel(errors) / shape.size


def upea_density(error: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the density of one UPEA shot's error, which is the same at every phase.

    Args:
        error: One or many, in turns.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        The density at each error, which integrates to 1 round the circle.

    Example:
        >>> from upea.inference import upea_density
        >>> round(float(upea_density(0, 4)), 6)
        16.0
    """
    return Window(bits, window).kernel(error)


def pea_bias(phase: ArrayLike, bits: int) -> Floats:
    """Return the exact bias of one PEA shot. UPEA's is zero.

    Args:
        phase: One or many, in turns.
        bits: The counting register's size t, with T = 2^t.

    Returns:
        The mean error at each phase, in turns.

    Example:
        >>> from upea.inference import pea_bias
        >>> round(float(pea_bias(1 / 64, 4)), 4)
        -0.0095
    """
    errors, probabilities = _pea_errors(phase, bits)
    return np.asarray((errors * probabilities).sum(axis=-1))


def pea_mae(phase: ArrayLike, bits: int) -> Floats:
    """Return the exact mean absolute error of one PEA shot.

    Args:
        phase: One or many, in turns.
        bits: The counting register's size t, with T = 2^t.

    Returns:
        That error at each phase, in turns.

    Example:
        >>> from upea.inference import pea_mae
        >>> round(float(pea_mae(1 / 32, 4)), 4)
        0.0581
    """
    errors, probabilities = _pea_errors(phase, bits)
    return np.asarray((np.abs(errors) * probabilities).sum(axis=-1))


def upea_mae(bits: int) -> float:
    """Return the exact mean absolute error of one UPEA shot, from the kernel's Fourier series.

    Args:
        bits: The counting register's size t, with T = 2^t.

    Returns:
        That error in turns, which is the same at every phase.

    Example:
        >>> from upea.inference import upea_mae
        >>> round(upea_mae(4), 4)
        0.0319
    """
    size = Window(bits).size
    odd = np.arange(1, size, 2)
    return float(0.25 - 2 / np.pi**2 * np.sum((1 - odd / size) / odd**2))


def qca_bias(fraction: ArrayLike, bits: int) -> Floats:
    """Return the exact bias of one shot of textbook counting, at m = M/N.

    Args:
        fraction: The marked share m, one or many.
        bits: The counting register's size t, with T = 2^t.

    Returns:
        The mean error of the estimated share.

    Example:
        >>> from upea.inference import qca_bias
        >>> round(float(qca_bias(0.25, 4)), 4)
        0.0469
    """
    fraction = np.asarray(fraction, dtype=float)
    probabilities = outcome_probabilities(to_phase(fraction), bits)
    return np.asarray(probabilities @ to_fraction(np.arange(2**bits) / 2**bits) - fraction)


def uqca_bias(fraction: ArrayLike, bits: int) -> Floats:
    """Return (1 - 2m)/2T, the bias of one uncorrected shot of counting with an offset.

    Args:
        fraction: The marked share m, one or many.
        bits: The counting register's size t, with T = 2^t.

    Returns:
        The mean error of the estimated share.

    Example:
        >>> from upea.inference import uqca_bias
        >>> float(uqca_bias(0, 4))
        0.03125
    """
    return np.asarray((1 - 2 * np.asarray(fraction, dtype=float)) / (2 * Window(bits).size))


def cramer_rao_bound(bits: int, shots: ArrayLike, *, window: WindowName = "uniform") -> Floats:
    """Return the least RMSE, in turns, that an unbiased estimate of a phase can have.

    Args:
        bits: The counting register's size t, with T = 2^t.
        shots: One number or many.
        window: "uniform", "sine" or "kaiser".

    Returns:
        The bound for each number of shots.

    Example:
        >>> from upea.inference import cramer_rao_bound
        >>> round(float(cramer_rao_bound(4, 4096)), 5)
        0.00027
    """
    return np.asarray(1 / np.sqrt(Window(bits, window).fisher_information * np.asarray(shots)))


def _pea_errors(phase: ArrayLike, bits: int) -> tuple[Floats, Floats]:
    probabilities = outcome_probabilities(phase, bits)
    outcomes = np.arange(2**bits) / 2**bits
    return circular_distance(outcomes, np.asarray(phase)[..., None]), probabilities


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
