"""Hadamard tests of an energy, in which each setting has its own number and size of Trotter steps.

A step's *size* is the power of U that it stands for. It is an angle in the circuit, so one circuit
serves all settings with the same number of steps. Long steps reach a higher power for the same
noise. Short ones show how far the long ones shift the level, so that the fit can *extrapolate* to
size 0. A few shallow circuits, the *guard*, exclude the aliases of the deep ones.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats, Rng
from upea.builders.alias_risk import Nuisance
from upea.builders.forms.base import Compilation, Conditions, Forecast, Size
from upea.builders.forms.hadamard import Hadamard
from upea.builders.forms.ladder import Decay, Points
from upea.builders.schedules import MAX_DEPTH, Budget
from upea.evolution.base import Evolution, StepSizes
from upea.evolution.trotter import ERROR_ORDERS
from upea.options import Choices
from upea.records.schema import Protocol
from upea.records.tables import Settings

# The numbers in this block are empirical. They were set from simulations of H2, HeH⁺, H3⁺ and an
# Ising chain on device models.
# The width of the fit's prior on each order of the step's error, over that order's likely size.
# The first is so wide that the data decide it.
_PRIOR_WIDTHS = np.array([4.0, 1.0, 1.0])
# The three deepest circuits: their steps as shares of the most, and their shares of the shots.
_DEEP_STEPS = np.array([1.0, 0.75, 0.45])
_DEEP_SHOTS = [0.42, 0.28, 0.14]
# Each circuit of the guard has this many times fewer steps than the one above it.
_GUARD_RATIO = 3.0
_SIZES_A_CIRCUIT = 12
# In the two deepest circuits, this share of the sizes is long and the others are short. The short
# ones tell more about the level at size 0. Both ranges are shares of the design's step size.
_LONG_SHARE = 0.25
_LONG_SIZES = (0.75, 1.0)
_SHORT_SIZES = (0.36, 0.625)
# Sizes below this share are rounded to the nearest power, and the others down.
_ROUNDED_DOWN_FROM = 0.9

# The fit's search follows the phase and its size² term. The size⁴ term must therefore change the
# deepest circuit's phase by no more than this.
_MOST_UNFOLLOWED_RADIANS = 2.0
# That search covers this many widths of the prior on the size² term, on each side of 0.
_SEARCHED_PRIOR_WIDTHS = 2.0
# The grids of designs that are compared, each as a ratio between neighbours and a length.
_SIZE_GRID = 0.85 ** np.arange(16)
_WHOLE_STEPS_GRID = 1.3 ** np.arange(14)
_STEPS_GRID = 0.8 ** np.arange(10)
# The deepest design has this stated loss, at which only 5% of the shots are free of error.
_GREATEST_LOSS = 3
# Past this many steps, building the circuits takes far longer than running them.
_MAX_DEFAULT_STEPS = 448
# Without noise, the limit on steps is at least this, and the search stops at this share of it.
_FEWEST_IDEAL_STEPS = 128
_NEARLY_ALL_STEPS = 0.7
# A phase that is uniform on one turn has the variance 1/12.
_UNIFORM_PRECISION = 12
# Keeps rounding errors from moving a whole number to the next.
_EPSILON = 1e-9


class Design(NamedTuple):
    """The most steps in a circuit, and the largest size of a step."""

    steps: int
    step_size: float


def _ideal_steps(shots: int) -> float:
    """Return the most steps for a noiseless run.

    A simulator applies each step once for every setting, whatever the shots. More shots cost it
    little, so they are matched by more steps only as their square root.
    """
    return max(_FEWEST_IDEAL_STEPS, math.sqrt(shots) / 2)


class Stepped(Hadamard):
    """A circuit for each number of steps."""

    name = "stepped"
    compilation = Compilation.ONE_STEP
    trial_sizes = (1, 5)

    @classmethod
    def suits(cls, evolution: Evolution) -> bool:
        return evolution.step_sizes is not None

    @classmethod
    def protocol_for(cls, evolution: Evolution) -> Protocol:
        protocol, sizes = super().protocol_for(evolution), evolution.step_sizes
        if sizes is None or not sizes.extrapolates:
            return protocol
        priors = tuple((_PRIOR_WIDTHS * sizes.errors).tolist())
        return protocol.model_copy(update={"step_errors": priors})

    def points(self, choices: Choices, rng: Rng, conditions: Conditions) -> Points:
        """Compare designs by their forecast, and draw the points of the best."""
        budget, decay = Budget.of(choices), self.decay(conditions)
        depth = min(choices.depth or MAX_DEPTH, self.affordable_depth(budget))

        def expected_error(design: Design) -> float:
            powers, steps, shots = self._points(design, depth, budget, None)
            zeros = np.zeros_like(steps)
            points = Settings(np.zeros_like(shots), zeros, zeros, zeros, power=powers, steps=steps)
            return self.expected(points, shots, decay).error

        designs = self._designs(depth, decay, must_reach_depth=choices.depth is not None)
        if decay is None:
            most_steps = max(_ideal_steps(budget.amount), min(each.steps for each in designs))
            designs = [each for each in designs if each.steps <= most_steps]
        return self._points(min(designs, key=expected_error), depth, budget, rng)

    def nuisance(self, settings: Settings) -> Nuisance | None:
        """Return the coefficient of size² in the phase, if the fit extrapolates."""
        if not self.protocol.step_errors:
            return None
        rates = settings.power * (settings.power / settings.steps) ** 2
        return Nuisance(rates, _SEARCHED_PRIOR_WIDTHS * self.protocol.step_errors[0])

    def _designs(self, depth: int, decay: Decay | None, *, must_reach_depth: bool) -> list[Design]:
        """Return the designs that are worth comparing. There is always at least one."""
        sizes = self._possible_sizes()
        if must_reach_depth:
            designs = [Design(math.ceil(depth / size - _EPSILON), size) for size in sizes]
        else:
            most: float = 2**self.evolution.default_bits / 2
            if decay is not None:
                most = _GREATEST_LOSS / max(decay.step, _EPSILON)
            most = max(1.0, min(most, _MAX_DEFAULT_STEPS, depth / sizes[-1]))
            step_counts = np.unique(np.rint(most * _STEPS_GRID).clip(1)).astype(int).tolist()
            designs = [Design(steps, size) for steps in step_counts for size in sizes]
        if not self._step_sizes.extrapolates:
            return designs
        # The size⁴ term shifts the phase by c₄·size⁴, and the deepest power is size·steps.
        coefficient, limit = self._step_sizes.errors[1], _MOST_UNFOLLOWED_RADIANS / (2 * np.pi)
        safe = [each for each in designs if coefficient * each.step_size**5 * each.steps <= limit]
        fewest_and_shortest_steps = designs[len(sizes) - 1]
        return safe or [fewest_and_shortest_steps]

    def _possible_sizes(self) -> list[float]:
        """Return the values to try for the largest size of a step, in falling order."""
        allowed = self._step_sizes
        if allowed.is_fixed:
            return [allowed.largest]
        if allowed.extrapolates:
            return list((allowed.largest * _SIZE_GRID).tolist())
        # Without extrapolation, U must be a whole number n of steps. Under reversal, size = 2/n.
        step_counts = math.ceil(2 / allowed.largest) * _WHOLE_STEPS_GRID
        return list((2 / np.unique(np.rint(step_counts))).tolist())

    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        """Without stated noise, offer no deeper run once simulating the steps would be slow."""
        sizes = super().nearby_sizes(choices, settings, forecast)
        is_long = settings.steps.max() > _NEARLY_ALL_STEPS * _ideal_steps(int(settings.shots.sum()))
        if is_long and forecast.fidelity is None:
            return [each for each in sizes if each["depth"] < settings.power.max()]
        return sizes

    def _points(self, design: Design, depth: int, budget: Budget, rng: Rng | None) -> Points:
        """Return a design's distinct pairs of power and steps with their shots, by rising steps.

        Each circuit gets `_SIZES_A_CIRCUIT` step sizes, drawn at random. Without `rng` they are
        evenly spaced, which serves to compare designs.
        """
        step_counts, shot_shares = _circuits(design.steps)
        relative_sizes = self._relative_sizes(len(step_counts), rng)
        powers = relative_sizes * design.step_size * step_counts[:, None]
        powers = powers + 0.5 * (relative_sizes < _ROUNDED_DOWN_FROM)
        powers = np.floor(powers + _EPSILON).clip(1, depth)
        powers[-1, 0] = 1  # power 1 has no alias, so every run includes it
        steps = np.ceil(powers / design.step_size - _EPSILON)
        if self.protocol.step_errors:
            steps = np.maximum(step_counts[:, None], steps)
        # As complex numbers, the pairs sort by steps and then by power.
        pairs, index = np.unique((steps + 1j * powers).ravel(), return_inverse=True)
        weights = np.bincount(index, shot_shares.repeat(_SIZES_A_CIRCUIT))
        distinct_powers = pairs.imag.astype(np.int64)
        shots = weights * budget.amount / (budget.prices(distinct_powers) @ weights)
        return Points(distinct_powers, pairs.real.astype(np.int64), shots)

    def _relative_sizes(self, circuits: int, rng: Rng | None) -> Floats:
        """Return each circuit's step sizes as shares of the largest, indexed [circuit, size]."""
        shape = circuits, _SIZES_A_CIRCUIT
        jitter = 0.5 if rng is None else rng.random(shape)
        quantiles = np.broadcast_to(
            (np.arange(_SIZES_A_CIRCUIT) + jitter) / _SIZES_A_CIRCUIT, shape
        )
        if not self.protocol.step_errors:
            return np.ones(shape)
        knots = [0, 1 - _LONG_SHARE, 1 - _LONG_SHARE + _EPSILON, 1 - 1 / _SIZES_A_CIRCUIT]
        sizes = np.interp(quantiles, knots, [*_SHORT_SIZES, *_LONG_SIZES])
        # Below the two deepest circuits, the sizes are uniform, to fill in the lower powers.
        sizes[len(_DEEP_STEPS) - 1 :] = quantiles[len(_DEEP_STEPS) - 1 :]
        return np.asarray(sizes)

    def errors(self, points: Settings, information: Floats) -> tuple[float, float]:
        """Return the two errors of the phase at step size 0.

        With extrapolation, this is a linear regression of the phase on size², size⁴ and size⁶,
        with a unit prior on each scaled coefficient. The phase's posterior variance splits into a
        part from the shots, and a part from those priors, which is the systematic error.
        """
        step_sizes = points.power / points.steps
        if not self.protocol.step_errors:
            shift = self._step_sizes.errors @ step_sizes.max() ** ERROR_ORDERS
            return super().errors(points, information)[0], float(shift)
        shifts = np.multiply(self.protocol.step_errors, step_sizes[:, None] ** ERROR_ORDERS)
        design = np.column_stack([np.ones(len(step_sizes)), shifts])
        precision = (design.T * information) @ design + np.diag([_UNIFORM_PRECISION, 1, 1, 1])
        covariances = np.linalg.inv(precision)[0]
        systematic_variance = covariances[1:] @ covariances[1:]
        statistical_variance = max(covariances[0] - systematic_variance, 0)
        return math.sqrt(statistical_variance), math.sqrt(systematic_variance)

    def trial(self, size: int) -> Settings:
        return replace(super().trial(size), steps=np.array([size]))

    @property
    def _step_sizes(self) -> StepSizes:
        assert self.evolution.step_sizes is not None
        return self.evolution.step_sizes


def _circuits(most_steps: int) -> tuple[Floats, Floats]:
    """Return each circuit's number of steps and its share of the shots, the deepest first."""
    lowest_deep = _DEEP_STEPS[-1] * most_steps
    guard_length = math.log(max(lowest_deep, 1), _GUARD_RATIO) + 1
    guard = lowest_deep / _GUARD_RATIO ** np.arange(1, guard_length + 1)
    step_counts = np.ceil(np.append(_DEEP_STEPS * most_steps, guard) - _EPSILON)
    guard_shares = np.full(len(guard), (1 - sum(_DEEP_SHOTS)) / len(guard))
    return step_counts, np.append(_DEEP_SHOTS, guard_shares)
