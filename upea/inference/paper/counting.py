"""Estimators of a marked fraction m = sin²(πφ) from one-shot estimates of ±φ, and their bias.

That is found by seeded simulation, and cached. The paper's estimator has the bias b(1 - 2m). The
mixture MLE has a curve: a ripple, and a sharp turn where the peaks at ±φ merge. Both are the same
in bins once T is 32 or more, and fade within a few bins of m = 0 and m = 1.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy
from numpy.typing import ArrayLike

from upea.arrays import Floats, Rng
from upea.errors import ExecutionError
from upea.files import parse_json, read_text, write_atomically
from upea.inference.circle import circular_distance, to_fraction
from upea.inference.paper.distributions import sample_estimates
from upea.inference.paper.mle import as_trials, mle_mixture, mle_phase, most_likely
from upea.inference.paper.windows import Window
from upea.progress import track
from upea.records.schema import WindowName

_REVISION = 1  # of the simulations below: raising it retires cached results
_SEED = 2210
_MAX_BITS = 5
_BATCHES = 32
_TRIALS_A_BATCH = 128
_POSITIONS = 256
_RIDGE = 2e-3
# Up to here the first moment with the sine window beats the corrected mixture MLE.
MAX_MOMENT_SHOTS = 4


@dataclass(frozen=True)
class Design:
    """How the shots were spread: over `replicates` random lattices of `offsets` offsets each."""

    shots: int
    replicates: int
    offsets: int


def calibration_trials(window: Window, shots: int) -> int:
    """Return the trials behind `paper_bias`. Few shots have heavy tails, and need the most."""
    return max(2**12, (2**22 if window.name == "uniform" else 2**18) // shots)


def paper_bias(window: Window, shots: int) -> float:
    """Return b = B(0), the bias at m = 0 of the paper's one-sign MLE of `shots` runs."""
    if shots == 1:
        return (1 - window.moment_gain()) / 2
    if shots > 1024:
        return float(np.pi**2 / (shots * window.fisher_information))

    def simulate() -> list[float]:
        trials = calibration_trials(window, shots) // _BATCHES
        rng, total = np.random.default_rng(_SEED), 0.0
        for _ in track(range(_BATCHES), "Calibrating the bias correction", _BATCHES):
            zeros = np.zeros((trials, shots))
            rows = sample_estimates(zeros, window.bits, window=window, seed=rng)
            total += to_fraction(most_likely(rows, np.ones(shots), window, two_sided=False)).mean()
        return [total / _BATCHES]

    return _cached(f"paper {window} {shots}", simulate)[0]


def mixture_correction(phases: Floats, window: Window, design: Design) -> Floats:
    """Return what to subtract from sin²(πφ), for each mixture MLE φ in [0, 1/2]."""
    small = replace(window, bits=min(window.bits, _MAX_BITS))
    knots = _knots(small, design.shots)
    bins = np.minimum(phases, 0.5 - phases) * window.size
    if np.all(bins >= knots[-1]):
        line = np.pi**2 / (design.shots * window.fisher_information)
        return np.asarray(line * np.cos(2 * np.pi * phases))
    curve = np.array(_curve(small, design)) * (small.size / window.size) ** 2
    return _line_and_curve(phases, window, design.shots, knots, curve)


def _line_and_curve(
    phases: Floats, window: Window, shots: int, knots: Floats, curve: Floats
) -> Floats:
    bins = np.minimum(phases, 0.5 - phases) * window.size
    line = np.pi**2 / (shots * window.fisher_information) * np.cos(2 * np.pi * phases)
    return np.asarray(line + np.sign(0.25 - phases) * np.interp(bins, knots, np.append(curve, 0)))


def _knots(window: Window, shots: int) -> Floats:
    """Return the curve's nodes, in bins from the edge: dense where the peaks merge."""
    merge = 1.2 * shots ** (-1 / 3) if window.name == "uniform" else 2.5 * shots**-0.25
    reach = min(window.size / 4, max(merge, 4 * min(1.0, (32 / shots) ** 0.5)))
    merge = min(merge, reach)
    outer = np.linspace(merge, reach, 1 + int(np.ceil(12 * (reach - merge))))
    return np.concatenate([np.linspace(0, merge, 16, endpoint=False), outer])


@lru_cache(maxsize=256)
def _curve(window: Window, design: Design) -> list[float]:
    return _cached(f"mixture {window} {design}", lambda: _fit_curve(window, design))


def _fit_curve(window: Window, design: Design) -> list[float]:
    """Find the curve whose mean over the estimates equals the bias, at every true phase."""
    knots = _knots(window, design.shots)
    truths = knots / window.size
    batches = track(_simulate(window, design, truths), "Calibrating the bias correction", _BATCHES)
    phases = np.concatenate(list(batches), axis=1)
    flat = np.zeros(len(knots) - 1)
    line = _line_and_curve(phases, window, design.shots, knots, flat)
    errors = to_fraction(phases) - line - to_fraction(truths)[:, None]
    rmse = np.sqrt((errors**2).mean(axis=1))
    means, squares = np.empty((2, len(knots), len(flat)))
    for index, unit in enumerate(np.eye(len(flat))):
        hat = _line_and_curve(phases, window, design.shots, knots, unit) - line
        means[:, index] = hat.mean(axis=1) / rmse
        squares[:, index] = (hat**2).mean(axis=1) / rmse**2
    # The ridge is the variance that the curve adds, which keeps it from chasing sampling noise.
    normal = means.T @ means + _RIDGE * np.diag(squares.sum(axis=0) + 1e-12)
    return [float(x) for x in np.linalg.solve(normal, means.T @ (errors.mean(axis=1) / rmse))]


def _simulate(window: Window, design: Design, truths: Floats) -> Iterator[Floats]:
    """Yield batches of mixture MLEs, a row for each truth, read off a table of log-likelihoods."""
    rng, size = np.random.default_rng(_SEED), window.size
    error = 1 / np.sqrt(design.shots * window.fisher_information)
    top = min(0.5, 1.3 * truths[-1] + 8 * error) if design.shots > 16 else 0.5
    grid = np.linspace(0, top, int(np.clip(4 * top / error, 256, 768)))
    independent = design.replicates * design.offsets >= min(design.shots, _POSITIONS)
    for batch in range(_BATCHES):
        if not independent:
            starts = rng.random((design.replicates, 1))
            starts[0] = (batch + 0.5) / _BATCHES
            positions = ((starts + np.arange(design.offsets)) / design.offsets).ravel()
        elif batch == 0:
            positions = (np.arange(_POSITIONS) + 0.5) / _POSITIONS
        if batch == 0 or not independent:
            cells = (positions[:, None] + np.arange(size)).ravel() / size
            table = np.log(_mixture(window, cells, grid).T + 1e-30)
            # Centred, so that single precision keeps the differences that matter.
            table = np.ascontiguousarray(table - table.mean(axis=1, keepdims=True), np.float32)
            chances = _mixture(window, cells, truths).reshape(len(truths), len(positions), size)
            chances /= chances.sum(axis=2, keepdims=True)
        rows = [_draw(each, design.shots, independent, rng) @ table for each in chances]
        yield np.array([_peak(np.asarray(row), grid) for row in rows])


def _mixture(window: Window, estimates: Floats, phases: Floats) -> Floats:
    both = window.kernel(estimates - phases[:, None]) + window.kernel(estimates + phases[:, None])
    return np.asarray(both / 2)


def _draw(chances: Floats, shots: int, independent: bool, rng: Rng) -> scipy.sparse.csr_array:
    """Return the counts in each cell (position, outcome), a row for each trial."""
    positions, trials = len(chances), _TRIALS_A_BATCH
    if independent and shots < chances.size / 16:
        cumulative = chances.cumsum() / positions
        cells = np.searchsorted(cumulative[:-1], rng.random(trials * shots))
        starts = np.arange(trials + 1) * shots
        ones = np.ones(len(cells), np.float32)
        return scipy.sparse.csr_array((ones, cells, starts), shape=(trials, chances.size))
    shares = (shots + np.arange(positions)) // positions
    counts = rng.multinomial(shares, chances, (trials, positions))
    return counts.reshape(trials, -1).astype(np.float32)


def _peak(values: Floats, grid: Floats) -> Floats:
    """Return each row's highest point, refined by a parabola. The rows are even about 0."""
    best, rows = values.argmax(axis=1), np.arange(len(values))
    after = len(grid) - 1 - np.abs(len(grid) - 2 - best)
    left, middle, right = values[rows, np.abs(best - 1)], values[rows, best], values[rows, after]
    shift = (right - left) / np.maximum(2 * (2 * middle - left - right), 1e-20)
    return np.abs(circular_distance(grid[best] + shift * grid[1]))


def _cached(description: str, compute: Callable[[], list[float]]) -> list[float]:
    """Keep results on disk. A cache that cannot be read or written only costs time."""
    import platformdirs

    folder = Path(os.environ.get("UPEA_CACHE") or platformdirs.user_cache_dir("upea"))
    key = f"{_REVISION} {description}"
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    with contextlib.suppress(ValueError, TypeError, KeyError):
        stored = parse_json(read_text(path))
        if stored["digest"] == _digest(key, stored["values"]):
            return list(stored["values"])
    values = [float(value) for value in compute()]
    with contextlib.suppress(OSError, ValueError, ExecutionError):
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps({"values": values, "digest": _digest(key, values)}))
    return values


def _digest(key: str, values: list[float]) -> str:
    return hashlib.sha256(f"{key} {values}".encode()).hexdigest()


def moment_fraction(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return (1 - mean(cos 2πx)/c)/2: shape (..., R) in, shape (...) out.

    With offsets and no noise it is exactly unbiased, at every R and for either sign on each shot.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's estimate of m, of shape (...).

    Example:
        >>> from upea.inference import moment_fraction, sample_estimates
        >>> shots = sample_estimates([1 / 6] * 512, 4, seed=1)  # m = 1/4
        >>> bool(abs(moment_fraction(shots, 4) - 0.25) < 0.05)
        True
    """
    raw = to_fraction(as_trials(estimates)).mean(axis=-1)
    return remove_linear_bias(raw, paper_bias(Window(bits, window), 1))


def paper_fraction(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the paper's (m - b)/(1 - 2b), with m from `mle_phase` and b = B(0) simulated.

    It is exactly unbiased, up to the sampling error of b, only if a trial's shots share a sign.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's estimate of m, of shape (...).

    Example:
        >>> from upea.inference import paper_fraction
        >>> round(float(paper_fraction([0.25], 4)), 6)
        0.5
    """
    values = as_trials(estimates)
    raw = to_fraction(mle_phase(values, bits, window=window))
    return remove_linear_bias(raw, paper_bias(Window(bits, window), values.shape[-1]))


def mixture_fraction(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the mixture MLE of m, less its calibrated bias, for independent offsets.

    It is not exactly unbiased: docs/benchmarks.md gives the measured residual.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's estimate of m, of shape (...).

    Example:
        >>> from upea.inference import mixture_fraction, sample_estimates
        >>> shots = sample_estimates([1 / 6] * 16, 4, seed=1)  # m = 1/4
        >>> bool(abs(mixture_fraction(shots, 4) - 0.25) < 0.05)
        True
    """
    values = as_trials(estimates)
    shots = values.shape[-1]
    if shots == 1:
        return moment_fraction(values, bits, window=window)
    phases = mle_mixture(values, bits, window=window)
    correction = mixture_correction(phases, Window(bits, window), Design(shots, shots, 1))
    return to_fraction(phases) - correction


def counting_bias(bits: int, shots: int, *, window: WindowName = "uniform") -> float:
    """Return the paper's b = B(0): exact for one shot, otherwise simulated, seeded and cached.

    Args:
        bits: The counting register's size t, with T = 2^t.
        shots: The shots R of one estimate.
        window: "uniform", "sine" or "kaiser".

    Returns:
        The bias of the estimated share where none is marked.

    Example:
        >>> from upea.inference import counting_bias
        >>> round(counting_bias(4, 1), 5)
        0.03125
    """
    return paper_bias(Window(bits, window), shots)


def remove_linear_bias(fraction: ArrayLike, bias_at_zero: float) -> Floats:
    """Undo the bias b(1 - 2m)."""
    return np.asarray((np.asarray(fraction) - bias_at_zero) / (1 - 2 * bias_at_zero))


def moment_stderr(phase: float, window: Window, shots: float) -> float:
    """Return the standard error of `moment_fraction` at a given phase."""
    gain, second = window.moment_gain(1), window.moment_gain(2)
    mean = gain * np.cos(2 * np.pi * phase)
    variance = (1 + second * np.cos(4 * np.pi * phase)) / 2 - mean**2
    return float(np.sqrt(max(variance, 0) / shots) / (2 * gain))
