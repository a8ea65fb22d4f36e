"""Hadamard tests of an energy, in which each setting chooses its Trotter steps and their size.

The size is an angle, so one circuit serves each number of steps. Long steps reach further for the
same noise, and shorter ones show what the long ones add to the level.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats, Rng
from upea.builders.forms.base import Conditions, Forecast, Form, Size
from upea.builders.forms.hadamard import Hadamard, Points
from upea.builders.forms.ladder import Decay
from upea.builders.schedules import MAX_DEPTH, Budget
from upea.evolution.base import Evolution, StepSizes
from upea.options import Choices
from upea.records.tables import Settings

# These were all set from simulations of H2, HeH⁺, H3⁺ and an Ising chain on device models.
# The fit's prior on each order of the step's error, over its likely size. The first is left free.
_PRIOR_WIDTHS = np.array([4.0, 1.0, 1.0])
# The steps of the deepest circuits, as shares of the most, and their shares of the shots.
_TOP = {1.0: 0.42, 0.75: 0.28, 0.45: 0.14}
_GUARD_RATIO, _SIZES_A_CIRCUIT = 3.0, 12
# The share of the deep shots that take the longest steps. The rest, at about half that, tell more.
_LONG_SHARE, _SHORT_STEP = 0.25, 0.5
# The search follows a phase and its first drift, so the next may turn it by only so many radians.
_UNFOLLOWED_RADIANS = 2.0
# Past this, building the circuits takes far longer than running them.
_MAX_DEFAULT_STEPS = 448


class Design(NamedTuple):
    """The most steps in a circuit, and the most powers of U that one stands for."""

    steps: int
    step_size: float


def _ideal_steps(shots: int) -> float:
    """Without noise, steps are the cost: each is simulated once a setting, whatever the shots."""
    return max(128, math.sqrt(shots) / 2)


class Stepped(Hadamard):
    """A circuit for each number of steps."""

    name = "stepped"
    trial_sizes = (1, 5)

    @classmethod
    def chosen(cls, evolution: Evolution, choices: Choices) -> Form | None:
        sizes = evolution.step_sizes
        if sizes is None or not (form := super().chosen(evolution, choices)):
            return None
        errors = tuple((_PRIOR_WIDTHS * sizes.errors).tolist()) if sizes.extrapolates else None
        changes = {"reversal": not evolution.is_branched, "step_errors": errors}
        return cls(evolution, form.protocol.model_copy(update=changes))

    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        budget, decay = Budget.of(choices), self.decay(conditions)
        depth = min(choices.depth or MAX_DEPTH, self._most(budget))

        def error(design: Design) -> float:
            powers, steps, shots = self._points(design, depth, budget, None)
            points = Settings(0 * shots, 0 * steps, 0 * steps, 0 * steps, power=powers, steps=steps)
            return self.expected(points, shots, decay).error

        designs = self._designs(depth, choices.depth is not None, decay)
        limit = max(_ideal_steps(budget.amount), min(each.steps for each in designs))
        best = min((x for x in designs if decay is not None or x.steps <= limit), key=error)
        return self.rows(budget, self._points(best, depth, budget, rng), choices, rng, conditions)

    def _designs(self, depth: int, obeyed: bool, decay: Decay | None) -> list[Design]:
        """Return those worth comparing. If the depth is to be `obeyed`, they all reach it."""
        allowed = self._step_sizes
        sizes = [allowed.largest]
        if allowed.extrapolates and not allowed.is_fixed:
            sizes = (allowed.largest * 0.85 ** np.arange(16)).tolist()
        elif not allowed.is_fixed:  # a whole number of steps in each U
            counts = math.ceil(2 / allowed.largest) * 1.3 ** np.arange(14)
            sizes = (2 / np.unique(np.rint(counts))).tolist()
        if obeyed:
            designs = [Design(math.ceil(depth / each - 1e-9), each) for each in sizes]
        else:
            most = 3 / max(decay.step, 1e-9) if decay else 2**self.evolution.default_bits / 2
            most = max(1.0, min(most, _MAX_DEFAULT_STEPS, depth / sizes[-1]))
            lengths = np.unique(np.rint(most * 0.8 ** np.arange(10)).clip(1)).astype(int).tolist()
            designs = [Design(steps, size) for steps in lengths for size in sizes]
        second = allowed.errors[1] * allowed.extrapolates
        turns = _UNFOLLOWED_RADIANS / (2 * np.pi)
        followed = [each for each in designs if second * each.step_size**5 * each.steps <= turns]
        return followed or designs[len(sizes) - 1 :][:1]

    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        sizes = super().nearby_sizes(choices, settings, forecast)
        is_long = settings.steps.max() > 0.7 * _ideal_steps(int(settings.shots.sum()))
        if is_long and forecast.fidelity is None:
            return [each for each in sizes if each["depth"] < settings.power.max()]
        return sizes

    def _points(self, design: Design, depth: int, budget: Budget, rng: Rng | None) -> Points:
        """Return powers, steps and shots, by rising steps. Without `rng`, typical ones."""
        lowest = min(_TOP) * design.steps
        guard = lowest / _GUARD_RATIO ** np.arange(1, math.log(max(lowest, 1), _GUARD_RATIO) + 2)
        counts = np.ceil(np.append(np.array(list(_TOP)) * design.steps, guard) - 1e-9)[:, None]
        top = list(_TOP.values())
        shares = np.append(top, np.full(len(guard), (1 - sum(top)) / len(guard)))
        shape = len(counts), _SIZES_A_CIRCUIT
        ranks = (np.arange(shape[1]) + (0.5 if rng is None else rng.random(shape))) / shape[1]
        ranks = np.broadcast_to(ranks, shape)
        if self.protocol.step_errors:
            knots = [0, 1 - _LONG_SHARE, 1 - _LONG_SHARE + 1e-9, 1 - 1 / shape[1]]
            sizes = np.interp(ranks, knots, [0.72 * _SHORT_STEP, 1.25 * _SHORT_STEP, 0.75, 1])
            sizes[len(_TOP) - 1 :] = ranks[len(_TOP) - 1 :]
        else:
            sizes = np.ones(shape)
        lengths = sizes * design.step_size * counts + 0.5 * (sizes < 0.9)
        powers = np.floor(lengths + 1e-9).clip(1, depth)
        powers[-1, 0] = 1  # which has no alias
        steps = np.ceil(powers / design.step_size - 1e-9)
        if self.protocol.step_errors:
            steps = np.maximum(counts, steps)
        points, index = np.unique((steps + 1j * powers).ravel(), return_inverse=True)
        weights, powers = np.bincount(index, shares.repeat(shape[1])), points.imag.astype(np.int64)
        shots = weights * budget.amount / (budget.prices(powers) @ weights)
        return Points(powers, points.real.astype(np.int64), shots)

    def errors(self, points: Settings, information: Floats) -> tuple[float, float]:
        step_sizes = points.power / points.steps
        if not self.protocol.step_errors:
            shift = self._step_sizes.errors @ step_sizes.max() ** np.array([2, 4, 6])
            return super().errors(points, information)[0], float(shift)
        # In units of its prior, each order of the step's error is one more parameter of a line.
        sizes = np.multiply(self.protocol.step_errors, step_sizes[:, None] ** [2, 4, 6])
        slopes = np.column_stack([np.ones(len(step_sizes)), sizes])
        row = np.linalg.inv((slopes.T * information) @ slopes + np.diag([12, 1, 1, 1]))[0]
        return math.sqrt(max(row[0] - row[1:] @ row[1:], 0)), math.sqrt(row[1:] @ row[1:])

    def trial(self, size: int) -> Settings:
        return replace(super().trial(size), steps=np.array([size]))

    @property
    def _step_sizes(self) -> StepSizes:
        assert self.evolution.step_sizes is not None
        return self.evolution.step_sizes
