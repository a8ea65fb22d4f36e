"""What there is to draw of a fit, in the value's units. `reports` decides how it looks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from upea.arrays import Floats, Ints

_PLACES, _GROUPS = 1025, 20


class Outcomes(NamedTuple):
    """A histogram between `edges`, and the fitted density at `places`, in shots a bin."""

    edges: Floats
    shares: Floats
    places: Floats
    density: Floats


class Fringes(NamedTuple):
    """The log-likelihood at `places`, and the signal at each depth, measured and fitted."""

    places: Floats
    log_likelihood: Floats
    depth_name: str
    depths: Floats
    signal: Floats
    errors: Floats
    fitted: Floats


class Spectrum(NamedTuple):
    """The signal in time, and the heaviest level by the squared Trotter step, with its `curve`."""

    times: Floats
    signal: Floats
    fitted: Floats
    errors: Floats
    step_squares: Floats
    values: Floats
    value_errors: Floats
    curve: Floats


def search_grid(best: float, low: float, high: float, depth: float) -> Floats:
    """Return rising places from `low` to `high`, which show each fringe near the `best`."""
    near = best + np.linspace(-4, 4, 257) / max(depth, 1)
    return np.union1d(np.linspace(low, high, _PLACES), near[(low <= near) & (near <= high)])


def pooled_signal(
    depths: Floats | Ints, matches: Floats, weights: Floats, fitted: Floats, variance: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Regress the outcomes on the noiseless model, in a few groups of depths.

    Return each group's depth, its share of the noiseless signal with an error, and the fit's.
    """
    _, group = np.unique(depths, return_inverse=True)
    if group.max() >= _GROUPS:
        heights = np.log1p(depths - depths.min())
        _, group = np.unique(np.rint(heights / heights.max() * _GROUPS), return_inverse=True)
    total = np.bincount(group, weights) + 1e-12
    depth, signal, model = (
        np.bincount(group, each) / total for each in (weights * depths, matches, weights * fitted)
    )
    errors = np.sqrt(variance / total)
    told = errors < 0.5
    return depth[told], signal[told], errors[told], model[told]
