"""Maximise a log-likelihood, and derive the errors of its parameters.

The optimiser is Fisher scoring with Levenberg-Marquardt damping. With the gradient g and the Fisher
information I, each step solves (I + λ·diag(I))·step = g. The damping λ rises when a step fails to
improve the likelihood, and falls when it succeeds.
"""

from collections.abc import Callable

import numpy as np

from upea.arrays import Floats, Ints

# The log-likelihood at a point, and a function that gives the gradient and the information there.
# They are separate so that a rejected step costs no derivatives.
Evaluation = tuple[float, Callable[[], tuple[Floats, Floats]]]

# A step of x standard errors to the maximum gains x²/2 in log-likelihood. So a step that gains less
# than this has moved no parameter by more than about a twentieth of its error.
_CONVERGED_GAIN = 1e-3

# The schedule of the damping. These are empirical choices, which affect the number of steps.
_FIRST_DAMPING = 1e-3
_MIN_DAMPING = 1e-7
_MIN_DAMPING_AFTER_FAILURE = 0.01
_DAMPING_RISE = 8
_DAMPING_FALL = 10
# Steps that are damped this much are negligible, so the search ends.
_MAX_DAMPING = 1e4
# Above this, a small gain may be due to the damping, and does not show convergence.
_CONVERGED_DAMPING = 0.1

# The floor on the eigenvalues of an information matrix with a unit diagonal. It gives a direction
# that the data does not determine a huge but finite variance.
_MIN_CURVATURE = 1e-10


def maximise(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    bounds: tuple[Floats, Floats],
    *,
    max_step: Floats | float = np.inf,
    steps: int = 40,
) -> Floats:
    """Return the parameters at the local maximum of the log-likelihood that `start` leads to.

    Args:
        evaluate: Gives the log-likelihood and its derivatives at a vector of parameters.
        start: The first guess.
        bounds: The lower and the upper bound of each parameter.
        max_step: The most that each parameter may change in one step.
        steps: The most steps to take. The best point so far is returned if they run out.
    """
    lower, upper = bounds
    point = start
    value, derivatives = evaluate(start)
    damping = _FIRST_DAMPING
    for _ in range(steps):
        gradient, information = derivatives()
        # A parameter stays fixed if it is at a bound and the gradient points out of the bounds.
        is_fixed = np.where(gradient < 0, point <= lower, point >= upper)
        # Rescale to a unit diagonal. A fixed parameter gets the scale 0, and so the step 0.
        scale = ~is_fixed / np.sqrt(information.diagonal() + 1e-300)
        scaled_information = information * np.outer(scale, scale)
        while damping < _MAX_DAMPING:
            damped = scaled_information + np.diag(damping + is_fixed)
            step = scale * np.linalg.solve(damped, scale * gradient)
            trial = np.clip(point + step.clip(-max_step, max_step), lower, upper)
            trial_value, trial_derivatives = evaluate(trial)
            if trial_value >= value:
                break
            damping = max(_DAMPING_RISE * damping, _MIN_DAMPING_AFTER_FAILURE)
        else:
            return point  # no step improves on it
        gain = trial_value - value
        point, value, derivatives = trial, trial_value, trial_derivatives
        damping = max(damping / _DAMPING_FALL, _MIN_DAMPING)
        if gain < _CONVERGED_GAIN and damping < _CONVERGED_DAMPING:
            break
    return point


def scaled_inverse(information: Floats) -> Floats:
    """Return the covariance matrix, which is the inverse of a symmetric information matrix.

    The matrix is first rescaled to a unit diagonal, because its parameters have very different
    units. Its eigenvalues are replaced by their absolute values, with a small floor. So the result
    is positive definite even at a saddle point, and a flat direction gets a huge variance.
    """
    scale = 1 / np.sqrt(np.abs(information.diagonal()) + 1e-200)
    curvatures, axes = np.linalg.eigh(information * np.outer(scale, scale))
    axes *= scale[:, None]
    return np.asarray(axes / np.maximum(np.abs(curvatures), _MIN_CURVATURE) @ axes.T)


def replicate_variances(influences: Floats, replicates: Ints) -> tuple[Floats, int]:
    """Return each parameter's cluster-robust (sandwich) variance, and the number of replicates.

    A replicate is a set of shots whose random phase offsets and Pauli twirls were drawn
    independently of the other sets'. With t_r the total influence of replicate r, the variance is
    n/(n - 1)·Σ(t_r - mean t)² for n replicates. Unlike a variance that treats shots as independent,
    it includes the scatter that the choice of offsets and twirls causes.

    Args:
        influences: How far each group of shots moves each parameter's estimate, to first order.
            The shape is (parameters, groups).
        replicates: The replicate that each group of shots belongs to.
    """
    labels, replicate_index = np.unique(replicates, return_inverse=True)
    count = len(labels)
    totals = np.array([np.bincount(replicate_index, row) for row in influences])
    return totals.var(axis=1) * count**2 / max(count - 1, 1), count
