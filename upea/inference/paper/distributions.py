"""The distributions of Lu and Lin's "Unbiased Quantum Phase Estimation": formulas and sampling.

Equation numbers refer to that paper. Phases are in turns, and a register of t bits has T = 2^t
outcomes s. A *bin* is 1/T turns. The *window* is the register's initial amplitudes, and its
*kernel* F is the density of one shot's error. For the uniform window, F(x) = sin²(Tπx)/(T·sin²πx).

- PEA is textbook phase estimation. It estimates φ by s/T, with P(s | φ) = F(s/T - φ)/T.
- UPEA adds a known random offset θ to the phase, and estimates φ by s/T - θ.
- QCA and UQCA are quantum counting with PEA and with UPEA. They estimate the marked fraction
  m = M/N = sin²(πφ) (equation 19).
"""

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance, to_fraction, to_phase, wrap
from upea.inference.paper.windows import Window
from upea.records.schema import Method, WindowName

# A sine or Kaiser window is sampled over this many bins around the phase. It leaves under 1e-10 of
# its probability beyond them.
_TAPERED_BINS = 4096
# The most probabilities that are held at once for that, which bounds the memory.
_PROBABILITIES_PER_CHUNK = 2**20
# The uniform window is sampled about this many shots at a time, which fit in the processor's cache.
_SHOTS_PER_CHUNK = 2**14


def outcome_probabilities(phase: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the distribution of PEA's outcome (equation 3). With an offset θ, pass φ + θ.

    Args:
        phase: The true phase in turns, as a number or an array.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

    Returns:
        P(s | φ) for s from 0 to T - 1, along a new last axis.

    Example:
        >>> from upea.inference import outcome_probabilities
        >>> outcome_probabilities(0.25, 2).round(3).tolist()
        [0.0, 1.0, 0.0, 0.0]
    """
    register = Window(bits, window)
    errors = np.arange(register.size) / register.size - np.asarray(phase, dtype=float)[..., None]
    return register.kernel(errors) / register.size


def upea_density(error: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the density of one UPEA shot's error (equation 8). It is the same at every phase.

    Args:
        error: The error in turns, as a number or an array.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

    Returns:
        The density at each error, which integrates to 1 round the circle.

    Example:
        >>> from upea.inference import upea_density
        >>> round(float(upea_density(0, 4)), 6)
        16.0
    """
    return Window(bits, window).kernel(error)


def pea_bias(phase: ArrayLike, bits: int) -> Floats:
    """Return the exact bias of one PEA shot (equation 9). UPEA's bias is zero.

    Args:
        phase: The true phase in turns, as a number or an array.
        bits: The number t of counting qubits, which have T = 2^t outcomes.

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
    """Return the exact mean absolute error of one PEA shot (equation 10).

    Args:
        phase: The true phase in turns, as a number or an array.
        bits: The number t of counting qubits, which have T = 2^t outcomes.

    Returns:
        The mean absolute error at each phase, in turns.

    Example:
        >>> from upea.inference import pea_mae
        >>> round(float(pea_mae(1 / 32, 4)), 4)
        0.0581
    """
    errors, probabilities = _pea_errors(phase, bits)
    return np.asarray((np.abs(errors) * probabilities).sum(axis=-1))


def upea_mae(bits: int) -> float:
    """Return the exact mean absolute error of one UPEA shot (equation 15).

    The kernel's Fourier coefficients are `1 - |n|/T`. Integrating `|x|` against that series gives
    `1/4 - (2/π²)·Σ (1 - n/T)/n²`, summed over the odd n below T.

    Args:
        bits: The number t of counting qubits, which have T = 2^t outcomes.

    Returns:
        The mean absolute error in turns, which is the same at every phase.

    Example:
        >>> from upea.inference import upea_mae
        >>> round(upea_mae(4), 4)
        0.0319
    """
    size = Window(bits).size
    odd = np.arange(1, size, 2)
    return float(0.25 - 2 / np.pi**2 * np.sum((1 - odd / size) / odd**2))


def qca_bias(fraction: ArrayLike, bits: int) -> Floats:
    """Return the exact bias of one shot of textbook counting, at m = M/N (equation 23).

    Args:
        fraction: The fraction m of inputs that are marked, as a number or an array.
        bits: The number t of counting qubits, which have T = 2^t outcomes.

    Returns:
        The mean error of the estimated fraction.

    Example:
        >>> from upea.inference import qca_bias
        >>> round(float(qca_bias(0.25, 4)), 4)
        0.0469
    """
    fraction = np.asarray(fraction, dtype=float)
    probabilities = outcome_probabilities(to_phase(fraction), bits)
    return np.asarray(probabilities @ to_fraction(np.arange(2**bits) / 2**bits) - fraction)


def uqca_bias(fraction: ArrayLike, bits: int) -> Floats:
    """Return (1 - 2m)/(2T), the bias of one shot of counting with an offset (equation 31).

    Args:
        fraction: The fraction m of inputs that are marked, as a number or an array.
        bits: The number t of counting qubits, which have T = 2^t outcomes.

    Returns:
        The mean error of the estimated fraction.

    Example:
        >>> from upea.inference import uqca_bias
        >>> float(uqca_bias(0, 4))
        0.03125
    """
    return np.asarray((1 - 2 * np.asarray(fraction, dtype=float)) / (2 * Window(bits).size))


def cramer_rao_bound(bits: int, shots: ArrayLike, *, window: WindowName = "uniform") -> Floats:
    """Return the least RMSE, in turns, that an unbiased estimate of a phase can have.

    This is the Cramér-Rao bound 1/√(shots·I), where I is one shot's Fisher information.

    Args:
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        shots: The number of shots, or an array of such numbers.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

    Returns:
        The bound for each number of shots.

    Example:
        >>> from upea.inference import cramer_rao_bound
        >>> round(float(cramer_rao_bound(4, 4096)), 5)
        0.00027
    """
    return np.asarray(1 / np.sqrt(Window(bits, window).fisher_information * np.asarray(shots)))


def _pea_errors(phase: ArrayLike, bits: int) -> tuple[Floats, Floats]:
    """Return the error of each PEA outcome, and its probability, along a new last axis.

    The error is the signed circular distance from the phase (equation 11), in turns.
    """
    probabilities = outcome_probabilities(phase, bits)
    outcomes = np.arange(2**bits) / 2**bits
    return circular_distance(outcomes, np.asarray(phase)[..., None]), probabilities


def sample_outcomes(phases: Floats, window: Window, rng: np.random.Generator) -> Ints:
    """Draw one outcome s of a noiseless register for each phase, which includes any offset."""
    if window.name == "uniform":
        chunks = np.array_split(phases.ravel(), 1 + phases.size // _SHOTS_PER_CHUNK)
        outcomes = np.concatenate([_sample_uniform(chunk, window.bits, rng) for chunk in chunks])
    else:
        outcomes = _sample_tapered(phases.ravel(), window, rng)
    return outcomes.reshape(phases.shape)


def _sample_uniform(phases: Floats, bits: int, rng: np.random.Generator) -> Ints:
    """Draw an outcome for each phase with the uniform window, from the lowest bit to the highest.

    This is iterative phase estimation, which has the same distribution as PEA. Bit b is 1 with the
    probability sin²(πy), where y is 2^(bits - 1 - b)·φ minus what the lower bits account for.
    """
    outcomes = np.zeros(phases.shape, np.int64)
    for bit in range(bits):
        turns = phases * 2.0 ** (bits - 1 - bit) - outcomes * 2.0 ** -(bit + 1)
        turns -= np.rint(turns)
        # Single precision is several times faster, and changes a probability by 1e-7 at most.
        probabilities = np.sin((np.pi * turns).astype(np.float32)) ** 2
        outcomes += (rng.random(phases.shape) < probabilities) << bit
    return outcomes


def _sample_tapered(phases: Floats, window: Window, rng: np.random.Generator) -> Ints:
    """Draw an outcome for each phase, by inverting the cumulative distribution of nearby bins."""
    size = window.size
    bin_count = min(size, _TAPERED_BINS)
    relative_bins = np.arange(bin_count) - bin_count // 2
    # Sorting puts equal phases in the same chunk, where they share one distribution.
    order = np.argsort(phases)
    outcomes = np.empty(len(phases), np.int64)
    chunk_size = max(1, _PROBABILITIES_PER_CHUNK // bin_count)
    for start in range(0, len(phases), chunk_size):
        chunk = order[start : start + chunk_size]
        distinct, index = np.unique(phases[chunk], return_inverse=True)
        bins = np.rint(distinct * size).astype(np.int64)[:, None] + relative_bins
        cumulative = window.kernel(bins / size - distinct[:, None]).cumsum(axis=1)[index]
        draws = rng.random(len(chunk)) * cumulative[:, -1]
        outcomes[chunk] = bins[index, (cumulative < draws[:, None]).sum(axis=1)] % size
    return outcomes


def sample_estimates(
    phases: ArrayLike,
    bits: int,
    *,
    method: Method = "upea",
    window: WindowName | Window = "uniform",
    seed: int | np.random.Generator | None = None,
) -> Floats:
    """Draw a one-shot estimate s/T - θ of each phase (equation 5).

    As in the paper, each shot has its own offset θ, uniform on [0, 1). PEA has θ = 0 (equation 2).

    Args:
        phases: The true phase of each shot, in turns.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        method: "upea", or "pea" for no offsets.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".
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
    register = window if isinstance(window, Window) else Window(bits, window)
    offsets = rng.random(phases.shape) if method == "upea" else 0.0
    return wrap(sample_outcomes(phases + offsets, register, rng) / register.size - offsets)
