"""Climb a likelihood by damped Fisher scoring, and read errors from its curvature."""

from collections.abc import Callable

import numpy as np

from upea.arrays import Floats, Ints

# The log-likelihood at a point, and a function that gives its gradient and information there.
Evaluation = tuple[float, Callable[[], tuple[Floats, Floats]]]

# A step that gains less than this moves no parameter by more than a twentieth of its error.
_CONVERGED = 1e-3


def climb(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    bounds: tuple[Floats, Floats],
    *,
    max_step: Floats | float = np.inf,
    steps: int = 40,
) -> Floats:
    """Return the nearest maximum within the lower and upper bounds."""
    point, (value, derivatives), damping = start, evaluate(start), 1e-3
    for _ in range(steps):
        gradient, information = derivatives()
        held = np.where(gradient < 0, point <= bounds[0], point >= bounds[1])
        scale = ~held / np.sqrt(information.diagonal() + 1e-300)
        scaled = information * np.outer(scale, scale)
        while damping < 1e4:
            step = scale * np.linalg.solve(scaled + np.diag(damping + held), scale * gradient)
            trial = np.clip(point + step.clip(-max_step, max_step), *bounds)
            if (found := evaluate(trial))[0] >= value:
                break
            damping = max(8 * damping, 0.01)
        else:
            break
        gain, point, (value, derivatives) = found[0] - value, trial, found
        damping = max(damping / 10, 1e-7)
        if gain < _CONVERGED and damping < 0.1:
            break
    return point


def scaled_inverse(information: Floats) -> Floats:
    """Invert a matrix whose parameters have very different units, and may be undetermined.

    A flat or a saddle direction counts as one that the data leaves open.
    """
    scale = 1 / np.sqrt(np.abs(information.diagonal()) + 1e-200)
    curvatures, axes = np.linalg.eigh(information * np.outer(scale, scale))
    axes *= scale[:, None]
    return np.asarray(axes / np.maximum(np.abs(curvatures), 1e-10) @ axes.T)


def replicate_variances(influences: Floats, replicates: Ints) -> tuple[Floats, int]:
    """Return each parameter's variance from the scatter between replicates, and their number.

    `influences` says how far each group of shots (columns) moves each parameter (rows). Only this
    variance sees the variation between offsets, and between a twirl's frames.
    """
    groups, group = np.unique(replicates, return_inverse=True)
    totals = np.array([np.bincount(group, row) for row in influences])
    return totals.var(axis=1) * len(groups) ** 2 / max(len(groups) - 1, 1), len(groups)
