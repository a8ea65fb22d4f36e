"""Estimators of a marked fraction m = sin²(πφ) in quantum counting, and their bias corrections.

Each shot gives an estimate x of φ or of -φ, in turns, from a register with T outcomes and a random
phase offset. A *trial* is R such shots, a *bin* is 1/T turns, and the *window* is the register's
initial amplitudes. Since m is not linear in φ, an unbiased phase still gives a biased fraction.
Equation numbers refer to Lu and Lin's "Unbiased Quantum Phase Estimation". The estimators are:

- The *first moment*, the mean of sin²(πx). Its bias is b·(1 - 2m), with b known exactly.
- The *paper's* estimator, from the maximum-likelihood estimate (MLE) of φ for shots that all have
  the same sign. Its bias is also b·(1 - 2m) (equation 39), with b found by simulation.
- The *mixture MLE*, which lets each shot have either sign. Its correction is a *line* in m, which
  is the bias for many shots, plus a simulated *curve*. The curve has a ripple, and a sharp bend
  where the likelihood's peaks at ±φ merge. It vanishes a few bins from the *edges* φ = 0 and
  φ = 1/2, and as a function of bins it has the same shape for every T of 32 or more.

The simulations are seeded, and their results are cached on disk.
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
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from upea.arrays import Floats, Rng
from upea.errors import ExecutionError
from upea.files import parse_json, read_text, write_atomically
from upea.inference.circle import circular_distance, to_fraction
from upea.inference.paper.distributions import sample_estimates
from upea.inference.paper.mle import as_trials, mle_mixture, mle_phase, most_likely
from upea.inference.paper.windows import Window
from upea.progress import track
from upea.records.schema import WindowName

# The version of the simulations below. It is part of the cache key, so raise it whenever a change
# to them, or to one of these constants, alters their results.
_REVISION = 1
# An arbitrary but fixed seed, so that every machine computes the same corrections.
_SEED = 2210
# Up to this many shots, the first moment with the sine window beats the corrected mixture MLE.
MAX_MOMENT_SHOTS = 4
# The curve is simulated for at most this many bits (T = 32), and rescaled for larger registers.
_MAX_SIMULATED_BITS = 5

# The other numbers are empirical choices, which trade a correction's accuracy against its time.
_BATCHES = 32
# The shots that are simulated for the paper's b. The uniform window gets more, since its heavy
# tails make the mean converge slowly.
_UNIFORM_CALIBRATION_SHOTS = 2**22
_TAPERED_CALIBRATION_SHOTS = 2**18
_MIN_CALIBRATION_TRIALS = 2**12
# For trials of more shots than this, b comes from its asymptotic formula.
_MAX_SIMULATED_SHOTS = 1024

# The trials in each batch, for each true phase, in the simulation of the mixture MLE.
_TRIALS_PER_BATCH = 128
# Independent offsets are approximated by this many evenly spaced positions within a bin.
_POSITIONS = 256
# The weight of the variance that the curve adds, against the squared bias that it leaves.
_RIDGE = 2e-3
# The peaks at ±φ merge within about scale·R^exponent bins of an edge.
_UNIFORM_MERGE_SCALE = 1.2
_UNIFORM_MERGE_EXPONENT = -1 / 3
_TAPERED_MERGE_SCALE = 2.5
_TAPERED_MERGE_EXPONENT = -0.25
# The ripple reaches this many bins from an edge. Past this many shots, that shrinks as 1/√R.
_RIPPLE_BINS = 4
_RIPPLE_SHOTS = 32
# The curve has this many knots where the peaks merge, and this many in each bin beyond.
_MERGE_KNOTS = 16
_KNOTS_PER_BIN = 12
# With up to this many shots an MLE may land anywhere, so its grid covers all of [0, 1/2]. With more
# shots, the grid ends at a multiple of the largest true phase, plus some standard errors.
_FEW_SHOTS = 16
_GRID_OVERSHOOT = 1.3
_GRID_MARGIN_SIGMAS = 8
# The grid has this many points for each standard error, within these limits on their number.
_GRID_POINTS_PER_SIGMA = 4
_MIN_GRID_POINTS = 256
_MAX_GRID_POINTS = 768
# With this many cells for each shot, drawing the shots one by one is quicker than a multinomial.
_SPARSE_CELLS_PER_SHOT = 16


@dataclass(frozen=True)
class Design:
    """How a trial's shots were spread over phase offsets.

    There are `replicates` independent, randomly shifted lattices, each of `offsets` offsets that
    are evenly spaced within a bin. The repr of this class is part of the cache key.
    """

    shots: int
    replicates: int
    offsets: int


def calibration_trials(window: Window, shots: int) -> int:
    """Return the number of trials that `paper_bias` simulates.

    Trials of few shots have heavy-tailed errors, so they are simulated in the greatest numbers.
    """
    is_uniform = window.name == "uniform"
    total_shots = _UNIFORM_CALIBRATION_SHOTS if is_uniform else _TAPERED_CALIBRATION_SHOTS
    return max(_MIN_CALIBRATION_TRIALS, total_shots // shots)


def paper_bias(window: Window, shots: int) -> float:
    """Return b in equation 40: the bias at m = 0 of the paper's estimator, for so many shots.

    That is the mean of sin²(πφ) over the MLEs φ of a true phase of 0. It is exact for one shot, and
    then equals 1/(2T) for the uniform window (equation 31). For very many shots it is asymptotic,
    and in between it is simulated.
    """
    if shots == 1:
        return (1 - window.moment_gain()) / 2
    if shots > _MAX_SIMULATED_SHOTS:
        return _asymptotic_bias(window, shots)

    def simulate() -> list[float]:
        """Return b, as the one entry of a list for the cache."""
        true_phases = np.zeros((calibration_trials(window, shots) // _BATCHES, shots))
        rng = np.random.default_rng(_SEED)
        total = 0.0
        for _ in track(range(_BATCHES), "Calibrating the bias correction", _BATCHES):
            estimates = sample_estimates(true_phases, window.bits, window=window, seed=rng)
            phases = most_likely(estimates, np.ones(shots), window, two_sided=False)
            total += to_fraction(phases).mean()
        return [total / _BATCHES]

    return _cached(f"paper {window} {shots}", simulate)[0]


def _asymptotic_bias(window: Window, shots: int) -> float:
    """Return b for many shots: π² times the MLE's variance, since sin²(πφ) ≈ π²φ² near 0."""
    return float(np.pi**2 / (shots * window.fisher_information))


def mixture_correction(phases: Floats, window: Window, design: Design) -> Floats:
    """Return what to subtract from sin²(πφ) to remove its bias, for mixture MLEs φ in [0, 1/2]."""
    simulated = replace(window, bits=min(window.bits, _MAX_SIMULATED_BITS))
    knots = _knots(simulated, design.shots)
    if np.all(_bins_from_edge(phases, window) >= knots[-1]):
        # The curve is 0 there, so it need not be simulated.
        return _line(phases, window, design.shots)
    # Near an edge, m is proportional to φ². So at a given number of bins, the bias scales as 1/T².
    curve = np.array(_cached_curve(simulated, design)) * (simulated.size / window.size) ** 2
    return _line_and_curve(phases, window, design.shots, knots, curve)


def _bins_from_edge(phases: Floats, window: Window) -> Floats:
    """Return the distance in bins from each phase to the nearer of 0 and 1/2."""
    return np.asarray(np.minimum(phases, 0.5 - phases) * window.size)


def _line(phases: Floats, window: Window, shots: int) -> Floats:
    """Return the bias for many shots, b·(1 - 2m), which equals b·cos 2πφ (equation 38)."""
    return np.asarray(_asymptotic_bias(window, shots) * np.cos(2 * np.pi * phases))


def _line_and_curve(
    phases: Floats, window: Window, shots: int, knots: Floats, curve: Floats
) -> Floats:
    """Return the whole correction at each phase: the line, plus the interpolated curve.

    `curve` has a value for each knot but the last, where it is 0. It describes the edge at m = 0.
    By the symmetry between m and 1 - m, it applies at the other edge with the opposite sign.
    """
    heights = np.interp(_bins_from_edge(phases, window), knots, np.append(curve, 0))
    return np.asarray(_line(phases, window, shots) + np.sign(0.25 - phases) * heights)


def _knots(window: Window, shots: int) -> Floats:
    """Return the knots of the piecewise linear curve, in bins from the edge.

    One evenly spaced set covers the range where the peaks at ±φ merge, and another the ripple.
    """
    if window.name == "uniform":
        merge_end = _UNIFORM_MERGE_SCALE * shots**_UNIFORM_MERGE_EXPONENT
    else:
        merge_end = _TAPERED_MERGE_SCALE * shots**_TAPERED_MERGE_EXPONENT
    ripple_end = _RIPPLE_BINS * min(1.0, (_RIPPLE_SHOTS / shots) ** 0.5)
    # The curves of the two edges meet at φ = 1/4, which is T/4 bins from each.
    curve_end = min(window.size / 4, max(merge_end, ripple_end))
    merge_end = min(merge_end, curve_end)
    inner = np.linspace(0, merge_end, _MERGE_KNOTS, endpoint=False)
    outer_count = 1 + int(np.ceil(_KNOTS_PER_BIN * (curve_end - merge_end)))
    return np.concatenate([inner, np.linspace(merge_end, curve_end, outer_count)])


@lru_cache(maxsize=256)
def _cached_curve(window: Window, design: Design) -> list[float]:
    """Return the result of `_fit_curve`, from memory or from disk if it is there."""
    return _cached(f"mixture {window} {design}", lambda: _fit_curve(window, design))


def _fit_curve(window: Window, design: Design) -> list[float]:
    """Return the curve's values at its knots, chosen to cancel the bias that the line leaves.

    The correction is evaluated at the estimate and not at the true phase. So it is the curve's mean
    over the estimates that must equal the bias, at every true phase. That is linear in the curve's
    values, and is solved by ridge regression on simulated estimates, with a true phase at each
    knot. Each true phase's equation is divided by the RMSE there.
    """
    knots = _knots(window, design.shots)
    true_phases = knots / window.size
    simulation = _simulate_mles(window, design, true_phases)
    batches = track(simulation, "Calibrating the bias correction", _BATCHES)
    phases = np.concatenate(list(batches), axis=1)  # of shape (true phases, trials)
    line = _line(phases, window, design.shots)
    errors = to_fraction(phases) - line - to_fraction(true_phases)[:, None]
    rmse = np.sqrt((errors**2).mean(axis=1))

    # The mean and the mean square of each basis function: a curve that is 1 at just one knot.
    value_count = len(knots) - 1
    means, mean_squares = np.empty((2, len(knots), value_count))
    for index, unit_curve in enumerate(np.eye(value_count)):
        basis = _line_and_curve(phases, window, design.shots, knots, unit_curve) - line
        means[:, index] = basis.mean(axis=1) / rmse
        mean_squares[:, index] = (basis**2).mean(axis=1) / rmse**2

    # The ridge penalises the variance that the curve adds, so that it does not fit sampling noise.
    normal_matrix = means.T @ means + _RIDGE * np.diag(mean_squares.sum(axis=0) + 1e-12)
    biases = errors.mean(axis=1) / rmse
    return [float(value) for value in np.linalg.solve(normal_matrix, means.T @ biases)]


class _CellTables(NamedTuple):
    """What the simulation needs of each *cell*: a pair of an offset's position and an outcome."""

    # The log-likelihood that one shot in a cell gives a phase, of shape (cells, grid points).
    log_likelihoods: NDArray[np.float32]
    # Each outcome's probability, of shape (true phases, positions, outcomes).
    probabilities: Floats


def _simulate_mles(window: Window, design: Design, true_phases: Floats) -> Iterator[Floats]:
    """Yield batches of simulated mixture MLEs, each of shape (true phases, trials).

    An offset matters only through its position within a bin. With finitely many positions, a shot
    falls in one of finitely many cells. A trial's log-likelihood on a grid of phases is then its
    counts times a table, which is far quicker than a search for each trial.
    """
    rng = np.random.default_rng(_SEED)
    grid = _phase_grid(window, design.shots, true_phases[-1])
    # With an offset for each shot, or with very many offsets, the lattices make no difference.
    independent = design.replicates * design.offsets >= min(design.shots, _POSITIONS)
    if independent:
        positions = (np.arange(_POSITIONS) + 0.5) / _POSITIONS
        tables = _cell_tables(window, positions, grid, true_phases)
    for batch in range(_BATCHES):
        if not independent:
            shifts = rng.random((design.replicates, 1))
            # The first lattice's shift is stratified over the batches, which lowers the variance.
            shifts[0] = (batch + 0.5) / _BATCHES
            positions = ((shifts + np.arange(design.offsets)) / design.offsets).ravel()
            tables = _cell_tables(window, positions, grid, true_phases)
        mles = []
        for probabilities in tables.probabilities:
            counts = _draw_counts(probabilities, design.shots, independent, rng)
            mles.append(_peak_phases(np.asarray(counts @ tables.log_likelihoods), grid))
        yield np.array(mles)


def _phase_grid(window: Window, shots: int, largest_phase: float) -> Floats:
    """Return evenly spaced phases from 0, which cover the MLEs of true phases up to the largest."""
    stderr = 1 / np.sqrt(shots * window.fisher_information)
    end = 0.5
    if shots > _FEW_SHOTS:
        end = min(end, _GRID_OVERSHOOT * largest_phase + _GRID_MARGIN_SIGMAS * stderr)
    points = np.clip(_GRID_POINTS_PER_SIGMA * end / stderr, _MIN_GRID_POINTS, _MAX_GRID_POINTS)
    return np.linspace(0, end, int(points))


def _cell_tables(
    window: Window, positions: Floats, grid: Floats, true_phases: Floats
) -> _CellTables:
    """Tabulate the cells of offsets at these `positions`, which are fractions of a bin."""
    size = window.size
    cell_estimates = (positions[:, None] + np.arange(size)).ravel() / size
    log_likelihoods = np.log(_mixture_density(window, cell_estimates, grid).T + 1e-30)
    # Each cell's mean is removed, so that single precision keeps the differences that matter.
    centred = log_likelihoods - log_likelihoods.mean(axis=1, keepdims=True)
    probabilities = _mixture_density(window, cell_estimates, true_phases)
    probabilities = probabilities.reshape(len(true_phases), len(positions), size)
    probabilities /= probabilities.sum(axis=2, keepdims=True)
    return _CellTables(np.ascontiguousarray(centred, np.float32), probabilities)


def _mixture_density(window: Window, estimates: Floats, phases: Floats) -> Floats:
    """Return the density of an estimate of φ or -φ, equally likely: shape (phases, estimates)."""
    both = window.kernel(estimates - phases[:, None]) + window.kernel(estimates + phases[:, None])
    return np.asarray(both / 2)


def _draw_counts(
    probabilities: Floats, shots: int, independent: bool, rng: Rng
) -> scipy.sparse.csr_array | NDArray[np.float32]:
    """Draw a batch of trials, and return their counts in each cell, of shape (trials, cells).

    `probabilities` has the shape (positions, outcomes). If there are few shots with `independent`
    offsets, each draws its own position, and the result is sparse. Otherwise the shots are divided
    evenly among the positions.
    """
    position_count, cell_count = len(probabilities), probabilities.size
    trials = _TRIALS_PER_BATCH
    if independent and shots < cell_count / _SPARSE_CELLS_PER_SHOT:
        cumulative = probabilities.cumsum() / position_count
        cells = np.searchsorted(cumulative[:-1], rng.random(trials * shots))
        trial_starts = np.arange(trials + 1) * shots
        ones = np.ones(len(cells), np.float32)
        return scipy.sparse.csr_array((ones, cells, trial_starts), shape=(trials, cell_count))
    # These differ by at most 1, and add up to `shots`.
    shots_by_position = (shots + np.arange(position_count)) // position_count
    counts = rng.multinomial(shots_by_position, probabilities, (trials, position_count))
    return counts.reshape(trials, -1).astype(np.float32)


def _peak_phases(log_likelihoods: Floats, grid: Floats) -> Floats:
    """Return the phase in [0, 1/2] that maximises each row of log-likelihoods on the grid.

    The best grid point is refined by the parabola through it and its two neighbours. A neighbour
    beyond an end of the grid is taken by reflection, as the likelihood is even about 0 and 1/2.
    """
    rows = np.arange(len(log_likelihoods))
    best = log_likelihoods.argmax(axis=1)
    last = len(grid) - 1
    left = log_likelihoods[rows, np.abs(best - 1)]
    middle = log_likelihoods[rows, best]
    right = log_likelihoods[rows, last - np.abs(last - (best + 1))]
    steps_to_vertex = (right - left) / np.maximum(2 * (2 * middle - left - right), 1e-20)
    spacing = grid[1]
    return np.abs(circular_distance(grid[best] + steps_to_vertex * spacing))


def _cached(description: str, compute: Callable[[], list[float]]) -> list[float]:
    """Return the values cached on disk under this description, or compute and store them.

    A file that is missing, unreadable or damaged is ignored, and so is a failure to write one.
    """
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
    """Return a checksum, which shows whether a cache file is intact and belongs to this key."""
    return hashlib.sha256(f"{key} {values}".encode()).hexdigest()


def moment_fraction(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the first-moment estimate of the marked fraction m, (1 - mean(cos 2πx)/c)/2.

    c is the overlap of the window with itself, shifted by one. For the uniform window c = 1 - 1/T,
    and this is the mean over the shots of the paper's single-run correction (equation 32). With
    offsets and no noise it is exactly unbiased, at every R and for either sign on each shot.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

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
    """Return the paper's corrected marked fraction, (m - b)/(1 - 2b) (equation 40).

    Here m = sin²(πφ) for the φ of `mle_phase`, and b is its bias when nothing is marked. The result
    is unbiased, up to the sampling error of b, only if a trial's shots share one sign of φ.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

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
    """Return the mixture MLE of the marked fraction m, minus its simulated bias.

    Each shot may have either sign of φ, and must have its own independent offset. The result is
    not exactly unbiased. The manual's benchmarks give the measured residual.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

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
    independent_offsets = Design(shots=shots, replicates=shots, offsets=1)
    correction = mixture_correction(phases, Window(bits, window), independent_offsets)
    return to_fraction(phases) - correction


def counting_bias(bits: int, shots: int, *, window: WindowName = "uniform") -> float:
    """Return b = B(0), the constant in the paper's bias correction (equation 40).

    It is exact for one shot, and asymptotic above 1,024 shots. In between it comes from a seeded
    simulation, which is cached.

    Args:
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        shots: The shots R of one estimate.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

    Returns:
        The bias of the uncorrected estimate of the marked fraction, when nothing is marked.

    Example:
        >>> from upea.inference import counting_bias
        >>> round(counting_bias(4, 1), 5)
        0.03125
    """
    return paper_bias(Window(bits, window), shots)


def remove_linear_bias(fraction: ArrayLike, bias_at_zero: float) -> Floats:
    """Return (fraction - b)/(1 - 2b), which removes a bias of b·(1 - 2m) (equation 40)."""
    return np.asarray((np.asarray(fraction) - bias_at_zero) / (1 - 2 * bias_at_zero))


def moment_stderr(phase: float, window: Window, shots: float) -> float:
    """Return the standard error of `moment_fraction` for so many shots, at a true phase in turns.

    With c_n the window's moment gains, cos 2πx has the mean c_1·cos 2πφ, and its square has the
    mean (1 + c_2·cos 4πφ)/2. The estimator divides the average of cos 2πx by 2·c_1.
    """
    first_gain, second_gain = window.moment_gain(1), window.moment_gain(2)
    mean = first_gain * np.cos(2 * np.pi * phase)
    variance = (1 + second_gain * np.cos(4 * np.pi * phase)) / 2 - mean**2
    return float(np.sqrt(max(variance, 0) / shots) / (2 * first_gain))
