"""The one search for a size: the least predicted error, or the least cost of a precision."""

from __future__ import annotations

import math
from typing import NamedTuple

from upea.builders.forms.base import MAX_QUICK_GATES, Forecast
from upea.builders.plan import Plan
from upea.options import DEFAULT_SHOTS, Choices
from upea.sizing.drafts import Drafter

# More shots than this take too long to simulate, or to pay for.
MAX_SIZED_SHOTS = 2**22
# On IBM's devices, a shot of so many gates takes as long again as the pause between shots.
_GATES_A_PAUSE = 4000
# The share of a precision that a product formula's reported error may take.
_TROTTER_SHARE = 0.6
# Forecasts closer than this ratio count as equal, and the shallower plan is taken.
_TIE = 1.02


class Candidate(NamedTuple):
    """Options that leave nothing open, their plan, and what it should give."""

    choices: Choices
    plan: Plan
    forecast: Forecast

    @property
    def size(self) -> str:
        """The form and its size, in words."""
        depth, bits = self.plan.depth, self.plan.protocol.bits
        return f"{bits} bit{'s' * (bits > 1)}" if depth is None else f"a ladder of depth {depth:,}"

    @property
    def reaches(self) -> bool:
        """Whether it has a signal, and the precision if one is asked for."""
        return self.forecast.has_signal and self.forecast.error <= (
            self.choices.precision or math.inf
        )

    @property
    def rank(self) -> tuple[float, ...]:
        """What the search minimises, the weightiest part first."""
        forecast, shots = self.forecast, int(self.plan.shots.sum())
        gates = 0 if forecast.fidelity is None else self.plan.device_gates
        size = 2**self.plan.protocol.bits if self.plan.depth is None else self.plan.depth
        if not forecast.has_signal:
            return 2, size
        if self.choices.precision and self.reaches:
            # With no errors stated, depth seems free. It is then kept to what common shots need.
            cost = shots * (1 + gates / _GATES_A_PAUSE) if gates else max(shots, DEFAULT_SHOTS)
            return 0, forecast.is_risky, cost, size
        excess = 0 if self.choices.precision else max(gates - MAX_QUICK_GATES, 0)
        return 1, excess, forecast.is_risky * size, round(math.log(forecast.error, _TIE)), size


def best_of_form(drafter: Drafter, choices: Choices) -> Candidate:
    """Move from the form's first size to a nearby one, for as long as that is better.

    A size or shots that the options give are kept.
    """
    form = drafter.form(choices)
    first = form.first_size(choices, drafter.conditions(None))
    best, tried = _sized(drafter, choices.but(**first)), [first]
    while choices.bits is None and choices.depth is None:
        if best.forecast.fidelity is None and not choices.precision:
            break  # nothing speaks against any depth, so the default stands
        sizes = best.plan.form.nearby_sizes(best.choices, best.plan.settings, best.forecast)
        nearby = [_sized(drafter, choices.but(**size)) for size in sizes if size not in tried]
        tried += [*sizes, {"bits": best.plan.protocol.bits}]
        if not nearby or (better := min(nearby, key=lambda each: each.rank)).rank >= best.rank:
            break
        best = better
    return best


def _sized(drafter: Drafter, choices: Choices) -> Candidate:
    """Return the plan with the fewest shots that reach any precision, or with the most allowed."""
    precision, shots = choices.precision, choices.shots
    for _ in range(8):
        plan = drafter.plan(choices.but(shots=shots), precision and _TROTTER_SHARE * precision)
        forecast = drafter.predict(plan)
        if precision:
            pull = drafter.unparted_pull(plan)
            forecast = forecast._replace(systematic=math.hypot(forecast.systematic, pull))
        found = Candidate(choices.but(shots=shots), plan, forecast)
        if not precision or choices.shots or choices.calls or not found.forecast.has_signal:
            break
        current, wanted = shots or DEFAULT_SHOTS, _shots_for(found, precision)
        if wanted == current or (found.reaches and wanted > 0.85 * current):
            break
        shots = wanted
    return found


def _shots_for(found: Candidate, precision: float) -> int:
    forecast = found.forecast
    # More shots also buy shorter steps, which leave less to extrapolate.
    fixed = 0.0 if forecast.shrinks_in_all else forecast.systematic / precision
    shrinking = (forecast.error / precision) ** 2 - fixed**2
    wanted = _TIE * float(found.plan.settings.shots.sum()) * shrinking / max(1 - fixed**2, 1e-12)
    fewest = forecast.fewest_shots / min(1.0, 2 * max(forecast.fidelity or 1.0, 0.05))
    wanted = min(max(wanted, fewest), MAX_SIZED_SHOTS)
    # Many settings divide a multiple of this, so that they make one job.
    unit = 2 ** max(4, math.floor(math.log2(wanted)) - 3)
    return int(unit * math.ceil(wanted / unit))
