"""What makes one candidate plan better than another: the least error, or the fewest shots.

A *candidate* is an evolution, a form of circuit, a size and a number of copies, with the plan and
the forecast that those give. An *objective* gives each candidate a rank, and the lowest rank wins.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from upea.builders.forms.base import MAX_QUICK_GATES, Compilation, Forecast
from upea.builders.plan import Plan
from upea.options import DEFAULT_SHOTS, Choices
from upea.sizing.drafts import Approach, Drafter

# More shots than this take too long to simulate, or cost too much.
MAX_SIZED_SHOTS = 2**22
# Forecasts closer than this ratio count as equal, and the shallower plan then wins.
_TIE = 1.02
# On IBM's devices, a shot of this many gates takes as long again as the pause between shots.
_GATES_A_PAUSE = 4000
# This many shots take as long as starting a job does, so copies cannot save much on fewer.
_SHOTS_OF_A_JOB = 8000
# Copies that the user did not ask for must save at least this factor in time.
_LEAST_SAVING_BY_COPIES = 2

# The remaining numbers are judgements, whose effect benchmarks/sizing.py measures.
# The share of a precision that a product formula's reported error may take.
_TROTTER_SHARE = 0.6
# A preferred form that reaches a precision is kept, unless it takes more shots than this, or its
# bias (which is known only roughly) takes more than this share of the precision.
_MOST_PREFERRED_SHOTS = 2**18
_MOST_PREFERRED_BIAS_SHARE = 0.8
# The plan changes with its shots, so they are found in a few rounds, to within this share.
_SIZING_ROUNDS = 8
_CLOSE_ENOUGH = 0.85
# The fit needs a least number of good shots. About twice the fidelity is taken as their share.
_LEAST_COUNTED_FIDELITY = 0.05


@dataclass(frozen=True, eq=False)
class Candidate:
    """An approach, options that leave nothing open, and their plan."""

    drafter: Drafter
    approach: Approach
    choices: Choices
    plan: Plan

    @cached_property
    def forecast(self) -> Forecast:
        """The expected error. Finding it consults the backend, so it is done only if needed."""
        forecast = self.drafter.predict(self.plan)
        if not self.choices.precision:
            return forecast
        bias = self.drafter.unresolved_bias(self.plan)
        return forecast._replace(systematic=math.hypot(forecast.systematic, bias))

    @property
    def shots(self) -> int:
        """How often the backend runs a circuit."""
        return int(self.plan.shots.sum())

    @property
    def resolution(self) -> int:
        """The number of bins of a register, or the depth of a ladder."""
        return 2**self.plan.protocol.bits if self.plan.depth is None else self.plan.depth

    @property
    def noisy_gates(self) -> int:
        """The gates of the deepest circuit, or 0 if the backend states no errors for them."""
        return 0 if self.forecast.fidelity is None else self.plan.device_gates

    @property
    def excess_gates(self) -> int:
        """The gates beyond a quick length. They count for nothing if a precision needs them."""
        return 0 if self.choices.precision else max(self.noisy_gates - MAX_QUICK_GATES, 0)

    @property
    def size_in_words(self) -> str:
        """The form and its size, as in "5 bits" or "a ladder of depth 20"."""
        if self.plan.depth == 0:
            return "direct sampling"
        if self.plan.depth is not None:
            return f"a ladder of depth {self.plan.depth:,}"
        bits = self.plan.protocol.bits
        return "1 bit" if bits == 1 else f"{bits} bits"


class Outcome(IntEnum):
    """How a candidate is expected to fare, the best first."""

    MEETS_OBJECTIVE = 0
    FALLS_SHORT = 1
    ONLY_NOISE = 2


class Rank(NamedTuple):
    """What is minimised. An earlier field outweighs all the later ones."""

    outcome: Outcome
    # The gates by which a circuit is too long to be transpiled quickly.
    excess_gates: int
    # Above 0 if noise may do far more harm than the forecast says.
    risk: float
    cost: float
    resolution: int


class Objective(ABC):
    """The goal of a run."""

    @abstractmethod
    def candidate(self, drafter: Drafter, approach: Approach, choices: Choices) -> Candidate:
        """Return the candidate of one size, with the shots that this objective calls for."""

    @abstractmethod
    def rank(self, candidate: Candidate) -> Rank:
        """Return a key by which the better of two candidates is the smaller."""

    def is_met_by(self, candidate: Candidate) -> bool:
        return self.rank(candidate).outcome is Outcome.MEETS_OBJECTIVE

    def is_content_with(self, candidate: Candidate) -> bool:
        """Return whether a preferred candidate is good enough to keep without trying the others."""
        return self.is_met_by(candidate)

    def may_gain_from_copies(self, best: Candidate | None) -> bool:
        """Return whether to try copies unasked, given the best candidate without them."""
        return False


class LeastError(Objective):
    """The least error from the shots, or the calls, that the options give."""

    def candidate(self, drafter: Drafter, approach: Approach, choices: Choices) -> Candidate:
        return Candidate(drafter, approach, choices, drafter.plan(approach, choices))

    def rank(self, candidate: Candidate) -> Rank:
        return _rank_by_error(candidate, Outcome.MEETS_OBJECTIVE)


@dataclass(frozen=True)
class FewestShots(Objective):
    """The least time on the backend in which the error reaches `precision`."""

    precision: float
    # Whether the user left the number of copies to upea.
    chooses_copies: bool

    def candidate(self, drafter: Drafter, approach: Approach, choices: Choices) -> Candidate:
        """Adjust the shots until they just reach the precision, unless the options fix them."""
        shots = choices.shots
        for _ in range(_SIZING_ROUNDS):
            sized = choices.but(shots=shots)
            plan = drafter.plan(approach, sized, _TROTTER_SHARE * self.precision)
            candidate = Candidate(drafter, approach, sized, plan)
            if choices.shots or choices.calls or not candidate.forecast.has_signal:
                break
            current, needed = shots or DEFAULT_SHOTS, self._shots_needed(candidate)
            has_few_to_spare = self.is_met_by(candidate) and needed > _CLOSE_ENOUGH * current
            if needed == current or has_few_to_spare:
                break
            shots = needed
        return candidate

    def _shots_needed(self, candidate: Candidate) -> int:
        """Return the shots at which the error would equal the precision, rounded up.

        The squared error is a fixed part, plus a part that falls as 1/shots.
        """
        forecast = candidate.forecast
        fixed = 0.0 if forecast.systematic_shrinks else (forecast.systematic / self.precision) ** 2
        shrinking = (forecast.error / self.precision) ** 2 - fixed
        room = max(1 - fixed, 1e-12)  # if the fixed part leaves none, the limit below applies
        needed = _TIE * float(candidate.plan.settings.shots.sum()) * shrinking / room
        good_share = min(1.0, 2 * max(forecast.fidelity or 1.0, _LEAST_COUNTED_FIDELITY))
        needed = min(max(needed, forecast.fewest_shots / good_share), MAX_SIZED_SHOTS)
        unit = shot_unit(needed)
        return int(unit * math.ceil(needed / unit))

    def rank(self, candidate: Candidate) -> Rank:
        forecast = candidate.forecast
        if not forecast.has_signal or forecast.error > self.precision:
            return _rank_by_error(candidate, Outcome.FALLS_SHORT)
        if candidate.noisy_gates:
            cost = candidate.shots * (1 + candidate.noisy_gates / _GATES_A_PAUSE)
        else:
            # Depth would seem free here. So no credit is given for fewer than the usual shots.
            cost = max(candidate.shots, DEFAULT_SHOTS)
        if self.chooses_copies and candidate.plan.copies != 1:
            cost *= _LEAST_SAVING_BY_COPIES
        return Rank(Outcome.MEETS_OBJECTIVE, 0, forecast.is_risky, cost, candidate.resolution)

    def is_content_with(self, candidate: Candidate) -> bool:
        forecast = candidate.forecast
        return (
            self.is_met_by(candidate)
            and not forecast.is_risky
            and forecast.systematic < _MOST_PREFERRED_BIAS_SHARE * self.precision
            and candidate.shots <= _MOST_PREFERRED_SHOTS
        )

    def may_gain_from_copies(self, best: Candidate | None) -> bool:
        if not self.chooses_copies:
            return False
        return best is None or not self.is_met_by(best) or best.shots > _SHOTS_OF_A_JOB


def objective_of(choices: Choices, *, noiseless: bool) -> Objective:
    """Return the objective that the options state."""
    if not choices.precision:
        return LeastError()
    is_settled = choices.copies or choices.shots or choices.calls or choices.layout
    return FewestShots(choices.precision, chooses_copies=not (is_settled or noiseless))


def shot_unit(shots: float) -> int:
    """Return the multiple to round these shots to: at least 16, leaving four significant bits.

    Many numbers of settings divide such a total, so that all get equal shots and make one job.
    """
    return int(2 ** max(4, math.floor(math.log2(shots)) - 3))


def with_shots(candidate: Candidate, shots: int) -> Candidate:
    """Return the candidate of the same approach, size and copies, with these shots."""
    drafter, choices = candidate.drafter, candidate.choices.but(shots=shots, calls=None)
    objective = objective_of(choices, noiseless=drafter.runner.noiseless)
    return objective.candidate(drafter, candidate.approach, choices)


def _rank_by_error(candidate: Candidate, outcome: Outcome) -> Rank:
    """Rank by the forecast error. Among risky or hopeless candidates, the shallowest is best."""
    forecast, resolution = candidate.forecast, candidate.resolution
    if not forecast.has_signal:
        return Rank(Outcome.ONLY_NOISE, 0, 0, 0, resolution)
    risk = resolution if forecast.is_risky else 0
    is_transpiled_whole = candidate.plan.form.compilation is Compilation.WHOLE
    excess_gates = candidate.excess_gates if is_transpiled_whole else 0
    return Rank(outcome, excess_gates, risk, round(math.log(forecast.error, _TIE)), resolution)
