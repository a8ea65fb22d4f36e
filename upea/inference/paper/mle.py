"""Maximum-likelihood estimates (MLEs) of a phase, from a register's shots without noise.

Each shot gives a one-shot estimate x of the phase φ, in turns. Its error has the density F, the
*kernel* of the register's window. A *trial* is a set of R such estimates, with the likelihood
Π F(x_j - φ). For the uniform window, that is equation 16 of Lu and Lin's "Unbiased Quantum Phase
Estimation", up to a constant factor.

In quantum counting each shot estimates φ or -φ at random. Such data is called *two-sided*, and its
likelihood is the mixture Π (F(x_j - φ) + F(x_j + φ))/2.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.errors import InputError
from upea.inference.circle import circular_distance, wrap
from upea.inference.paper.search import maximize
from upea.inference.paper.windows import Window
from upea.records.schema import WindowName

# With fewer estimates than this, loading the compiled search takes longer than it saves.
_MIN_ESTIMATES_TO_COMPILE = 20_000
# The NumPy search takes about this many estimates at a time, which bounds its memory.
_ESTIMATES_PER_BATCH = 2**15
# An estimate within this many turns of another, or of its opposite, lies on neither side of it.
_ROUNDING = 1e-13


def mle_phase(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the φ in [0, 1) that maximises Π F(x_j - φ), the paper's likelihood (equation 16).

    The maximum is global. With UPEA's random offsets the estimate is exactly unbiased at every R,
    because shifting or negating the data does the same to the estimate. To keep that symmetry, a
    tie between maxima goes to the one nearest the trial's first estimate.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's phase, of shape (...).

    Example:
        >>> from upea.inference import mle_phase
        >>> round(float(mle_phase([0.29, 0.31], 4)), 3)
        0.3
    """
    return _for_each_trial(estimates, Window(bits, window), two_sided=False)


def mle_mixture(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the φ in [0, 1/2] that maximises Π (F(x_j - φ) + F(x_j + φ)).

    This is the likelihood of separate shots of a counting circuit, each of which estimates φ or -φ
    at random. The estimate has a small bias.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The number t of counting qubits, which have T = 2^t outcomes.
        window: The initial state of the counting qubits: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's phase, of shape (...).

    Example:
        >>> from upea.inference import mle_mixture
        >>> round(float(mle_mixture([0.29, 0.69], 4)), 2)
        0.3
    """
    return _for_each_trial(estimates, Window(bits, window), two_sided=True)


def most_likely(
    rows: Floats, counts: Floats, window: Window, *, two_sided: bool, floor: float = 0.0
) -> Floats:
    """Return the most likely phase of each trial: in [0, 1), or in [0, 1/2] if `two_sided`.

    `rows` holds the estimates, of shape (trials, estimates). `counts` says how often the estimate
    in each column was seen. `floor` is the share of the shots that are taken to be uniform noise.
    """
    if two_sided:
        return _maximize(rows, counts, window, two_sided=True, floor=floor)
    # Each trial is shifted to put its first estimate at 0, and negated if that makes the next
    # estimate positive. Shifted or negated data then gives the search the same input, so that its
    # way of breaking ties cannot cause a bias.
    centred = circular_distance(rows, rows[:, :1])
    has_a_side = np.abs(np.abs(centred) - 0.25) < 0.25 - _ROUNDING  # neither 0 nor ±1/2
    first_with_a_side = centred[np.arange(len(rows)), np.argmax(has_a_side, axis=1)]
    signs = np.where(first_with_a_side < 0, -1.0, 1.0)
    centred *= signs[:, None]
    phases = _maximize(centred, counts, window, two_sided=False, floor=floor)
    return wrap(rows[:, 0] + signs * phases)


def _maximize(
    rows: Floats, counts: Floats, window: Window, *, two_sided: bool, floor: float
) -> Floats:
    """Return each trial's most likely phase, from the NumPy search or the compiled one.

    The compiled search handles only the uniform window, with one sign and no floor. There it is
    used for large inputs, and whenever the NumPy search cannot prove that its maxima are global.
    """
    can_compile = window.name == "uniform" and not two_sided and not floor
    if not can_compile or rows.size < _MIN_ESTIMATES_TO_COMPILE:
        batch_count = min(len(rows), math.ceil(rows.size / _ESTIMATES_PER_BATCH))
        phases, all_proved = [], True
        for batch in np.array_split(rows, batch_count):
            batch_counts = np.broadcast_to(counts, batch.shape)
            best, proved = maximize(batch, batch_counts, window, two_sided=two_sided, floor=floor)
            phases.append(best)
            all_proved = all_proved and proved
        if all_proved or not can_compile:
            return np.concatenate(phases)

    # Numba is slow to import, so it is loaded only when needed.
    from upea.inference.paper.compiled_search import maximize_compiled

    return maximize_compiled(rows, counts, window.size)


def merge_repeats(estimates: Floats, counts: Floats) -> tuple[Floats, Floats, Ints]:
    """Return the distinct estimates, the total count of each, and the first index of each.

    They stay in order of first appearance, because the rule for tied maxima depends on that order.
    """
    _, first_indices, inverse = np.unique(estimates, return_index=True, return_inverse=True)
    order = np.argsort(first_indices)
    totals = np.bincount(inverse, counts)[order].astype(float)
    return estimates[first_indices[order]], totals, first_indices[order]


def as_trials(estimates: ArrayLike) -> Floats:
    """Return one-shot estimates as a float array of shape (..., R), or raise an InputError."""
    try:
        values = np.asarray(estimates).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "estimates could not be read as an array of real numbers. Pass phases in turns, as a "
            "list or an array with the same number of shots in every trial"
        ) from None
    if values.ndim == 0 or values.shape[-1] == 0:
        raise InputError(
            "estimates is a single number or has no shots. Pass a list or an array of shape "
            "(..., R), whose last axis holds at least one shot for each trial"
        )
    if not np.all(np.isfinite(values)):
        raise InputError(
            "estimates contains NaN or infinity. Remove those shots, so that every value is finite"
        )
    return values


def _for_each_trial(estimates: ArrayLike, window: Window, *, two_sided: bool) -> Floats:
    """Validate estimates of shape (..., R), and return each trial's MLE, of shape (...)."""
    values = as_trials(estimates)
    rows = values.reshape(-1, values.shape[-1])
    counts = np.ones(values.shape[-1])
    if not len(rows):
        return np.empty(values.shape[:-1])
    if len(rows) == 1:
        # Trials must share their counts, so only a single trial can have its repeats merged.
        distinct, counts, _ = merge_repeats(rows[0], counts)
        rows = distinct[None]
    phases = most_likely(rows, counts, window, two_sided=two_sided)
    # Indexing with () turns an array of no dimensions into a scalar, and leaves others as they are.
    return phases.reshape(values.shape[:-1])[()]
