"""Fit a model of given form to a sample, and measure how far its parameters can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from upea.arrays import Floats
from upea.inference.register.model import Model, Sample

MIN_REPLICATES = 4
# How far a tied visibility may lie from the mean of the others.
_TIE = 0.04


class _Objective:
    """The negative log-likelihood, in coordinates where every standard error is about 1.

    Shares are squares, which keeps them positive and the likelihood smooth at zero. They are not
    held to a sum of 1: the term `shots * total` makes the optimum have that sum by itself.
    """

    def __init__(self, model: Model, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self.levels = len(model.phases)
        information = sample.shots * model.window.fisher_information * model.clean_share
        self.phase_unit = 1 / np.sqrt(information * np.maximum(model.weights, 1e-3) + 1)
        self.unit = 0.5 / np.sqrt(sample.shots)
        losses = np.zeros(0) if model.visibilities is None else (1 - model.visibilities) / 2
        shares = np.concatenate([model.weights, [model.floor], losses])
        self.start = np.concatenate([np.zeros(self.levels), np.sqrt(shares) / self.unit])
        self.upper = np.full(len(self.start), np.inf)
        self.upper[2 * self.levels] = np.inf if model.floor else 0
        self.upper[2 * self.levels + 1 :] = np.sqrt(0.5) / self.unit

    def model_at(self, point: Floats) -> Model:
        shares = (point[self.levels :] * self.unit) ** 2
        dimmed = self.model.visibilities is not None
        return replace(
            self.model,
            phases=self.model.phases + point[: self.levels] * self.phase_unit,
            weights=shares[: self.levels],
            floor=float(shares[self.levels]),
            visibilities=np.maximum(1 - 2 * shares[self.levels + 1 :], 0) if dimmed else None,
        )

    def scores(self, point: Floats) -> tuple[Floats, Floats]:
        """Return each estimate's log-likelihood, and its gradient (one column an estimate)."""
        model = self.model_at(point)
        density, rows = model.gradients(self.sample.estimates)
        rows /= np.maximum(density, 1e-100)
        rows[self.levels : 2 * self.levels + 1] -= 1
        chain = np.concatenate([self.phase_unit, 2 * point[self.levels :] * self.unit**2])
        chain[2 * self.levels + 1 :] *= -2
        return np.log(density) - model.weights.sum() - model.floor, rows * chain[:, None]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        values, scores = self.scores(point)
        value, gradient = -float(values @ self.sample.counts), -(scores @ self.sample.counts)
        roots = point[2 * self.levels + 1 :] * self.unit
        if self.model.is_tied and len(roots) > 1:
            # Near a fraction of 1/2 the data tells only the product of this qubit's visibility and
            # the distance from 1/2, so a free visibility would cost most of the precision.
            contrast = np.append(2, np.full(len(roots) - 1, -2 / (len(roots) - 1))) / _TIE
            excess = float(contrast @ roots**2)
            value += excess**2 / 2
            gradient[2 * self.levels + 1 :] += excess * contrast * 2 * roots * self.unit
        return value, gradient


def fit(start: Model, sample: Sample, *, hold_phase: bool = False) -> Model:
    """Climb from `start`, heaviest level first in the result. Absent noise terms stay absent."""
    # A share that starts at zero has no slope to leave it by.
    if start.visibilities is not None:
        start = replace(start, visibilities=np.minimum(start.visibilities, 1 - 1 / sample.shots))
    if start.floor:
        start = replace(start, floor=max(start.floor, 0.5 / sample.shots))
    objective = _Objective(start, sample)
    bounds = [(-limit, limit) for limit in objective.upper]
    if hold_phase:
        bounds[0] = (0, 0)
    options = {"ftol": 1e-14, "gtol": 2e-3, "maxiter": 200}
    found = scipy.optimize.minimize(
        objective, objective.start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    model = objective.model_at(found.x)
    total = model.weights.sum() + model.floor
    order = np.argsort(-model.weights, kind="stable")
    return replace(
        model,
        phases=model.phases[order],
        weights=model.weights[order] / total,
        floor=float(max(model.floor / total, 1e-12)) if start.floor else 0.0,
    )


@dataclass(frozen=True)
class Spread:
    """The variance of each level's phase, and the degrees of freedom behind it."""

    variances: Floats
    degrees_of_freedom: Floats


def spread(model: Model, sample: Sample) -> Spread:
    """Return variances that hold when the model is wrong.

    They are the largest of the model's own, the sandwich over shots, and the sandwich over
    independent lattices, which alone sees the variation between offsets and between twirl frames.
    """
    objective = _Objective(model, sample)
    point, levels = objective.start, objective.levels
    free = np.flatnonzero(point < objective.upper * (1 - 1e-6))
    steps = 1e-3 * np.eye(len(point))[free]
    hessian = np.array([objective(point + s)[1] - objective(point - s)[1] for s in steps])[:, free]
    # A flat or saddle direction is a parameter that the data leaves open.
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 4e-3)
    inverse = (axes / np.maximum(np.abs(curvatures), 1e-9)) @ axes.T
    influence = (inverse @ objective.scores(point)[1][free])[:levels]
    within = np.maximum(influence**2 @ sample.counts, np.diag(inverse)[:levels])

    variances, freedom = within, np.full(levels, np.inf)
    replicates, index, counts = sample.replicates
    groups, group = np.unique(replicates, return_inverse=True)
    if len(groups) >= MIN_REPLICATES:
        totals = np.array([np.bincount(group, row[index] * counts) for row in influence])
        variances = np.maximum(within, len(groups) * totals.var(axis=1, ddof=1))
        excess = 1 - within / variances
        freedom = (len(groups) - 1) / np.maximum(excess**2, 1e-9)  # Satterthwaite
    return Spread(variances * objective.phase_unit**2, freedom)
