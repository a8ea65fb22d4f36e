"""The one prediction of a plan's error, from the noise that the backend states."""

from __future__ import annotations

import math
from typing import NamedTuple

from upea.builders.plan import Plan
from upea.inference.levels import UNIFORM_STDERR
from upea.inference.precision import TROTTER_MARGIN
from upea.sizing.drafts import Drafter


class Prediction(NamedTuple):
    """The errors to expect, in the value's units, and the stated chance of an error-free shot."""

    statistical: float
    systematic: float
    has_signal: bool
    fidelity: float | None

    @property
    def error(self) -> float:
        """The RMSE."""
        return math.hypot(self.statistical, self.systematic)


def predict(plan: Plan, drafter: Drafter) -> Prediction:
    """Predict the plan's error. A long circuit is not transpiled for that."""
    problem, form = plan.problem, plan.form
    found = form.forecast(problem, plan.settings, drafter.conditions(problem, plan.check))
    losses = None if plan.noiseless else drafter.stated(plan).losses
    fidelity, scale = losses and math.exp(-sum(losses)), problem.value_per_turn
    if not found.has_signal or found.statistical > UNIFORM_STDERR:
        return Prediction(scale * UNIFORM_STDERR, 0.0, found.has_signal, fidelity)
    systematic = scale * found.systematic
    if trotter := problem.quantity.systematic_error / TROTTER_MARGIN:
        systematic = trotter if form.repeats_a_step else math.hypot(systematic, trotter)
    return Prediction(scale * found.statistical, systematic, True, fidelity)
