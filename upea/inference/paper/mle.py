"""Maximum-likelihood estimates of a phase on ideal data."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.errors import InputError
from upea.inference.circle import circular_distance, wrap
from upea.inference.paper.search import maximize
from upea.inference.paper.windows import Window
from upea.records.schema import WindowName

# Below this many numbers, loading the compiled search takes longer than it saves.
_COMPILE_FROM = 20_000
_NUMBERS_A_BATCH = 2**15


def mle_phase(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the φ in [0, 1) that maximises Π F(x_j - φ): shape (..., R) in, shape (...) out.

    The maximum is global. With UPEA's offsets the estimate is exactly unbiased at every R, because
    it shifts and mirrors with the data: of tied maxima, the one nearest the first estimate wins.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

    Returns:
        Each trial's phase, of shape (...).

    Example:
        >>> from upea.inference import mle_phase
        >>> round(float(mle_phase([0.29, 0.31], 4)), 3)
        0.3
    """
    return _for_each_trial(estimates, Window(bits, window), two_sided=False)


def mle_mixture(estimates: ArrayLike, bits: int, *, window: WindowName = "uniform") -> Floats:
    """Return the φ in [0, 1/2] that maximises Π (F(x_j - φ) + F(x_j + φ)), shaped as `mle_phase`.

    This is the likelihood of separate shots of a counting circuit. The estimate has a small bias.

    Args:
        estimates: One-shot estimates in turns, of shape (..., R) for trials of R shots.
        bits: The counting register's size t, with T = 2^t.
        window: "uniform", "sine" or "kaiser".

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
    """Return the most likely phase of each row, whose estimates were seen `counts` times."""
    if two_sided:
        return _maximize(rows, counts, window, two_sided, floor)
    # Seen from the first estimate towards the next, shifted or mirrored data is the same data.
    centred = circular_distance(rows, rows[:, :1])
    next_one = np.argmax(np.abs(np.abs(centred) - 0.25) < 0.25 - 1e-13, axis=1)
    sense = np.where(centred[np.arange(len(rows)), next_one] < 0, -1.0, 1.0)
    centred *= sense[:, None]
    return wrap(rows[:, 0] + sense * _maximize(centred, counts, window, two_sided, floor))


def _maximize(
    rows: Floats, counts: Floats, window: Window, two_sided: bool, floor: float
) -> Floats:
    compilable = window.name == "uniform" and not two_sided and not floor
    if not compilable or rows.size < _COMPILE_FROM:
        parts = np.array_split(rows, min(len(rows), -(-rows.size // _NUMBERS_A_BATCH)))
        search = partial(maximize, window=window, two_sided=two_sided, floor=floor)
        results = [search(part, np.broadcast_to(counts, part.shape)) for part in parts]
        if not compilable or all(proved for _, proved in results):
            return np.concatenate([phases for phases, _ in results])

    from upea.inference.paper.compiled_search import maximize_compiled

    return maximize_compiled(rows, counts, window.size)


def merge_repeats(estimates: Floats, counts: Floats) -> tuple[Floats, Floats, Ints]:
    """Return the distinct estimates in order of appearance, their counts, and where each was."""
    _, first, index = np.unique(estimates, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return estimates[first[order]], np.bincount(index, counts)[order].astype(float), first[order]


def as_trials(estimates: ArrayLike) -> Floats:
    """Return one-shot estimates as an array of shape (..., R), or say what is wrong with them."""
    try:
        values = np.asarray(estimates).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError("estimates must be an array of real numbers, in turns") from None
    if values.ndim == 0 or values.shape[-1] == 0:
        raise InputError("estimates must have shape (..., R), with at least one shot a trial")
    if not np.all(np.isfinite(values)):
        raise InputError("estimates must be finite, but hold NaN or infinity")
    return values


def _for_each_trial(estimates: ArrayLike, window: Window, *, two_sided: bool) -> Floats:
    values = as_trials(estimates)
    rows, counts = values.reshape(-1, values.shape[-1]), np.ones(values.shape[-1])
    if not len(rows):
        return np.empty(values.shape[:-1])
    if len(rows) == 1:
        distinct, counts, _ = merge_repeats(rows[0], counts)
        rows = distinct[None]
    return most_likely(rows, counts, window, two_sided=two_sided).reshape(values.shape[:-1])[()]
