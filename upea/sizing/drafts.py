"""Make plans for one problem on one backend, and forecast their errors.

An *approach* is an evolution together with a form of circuit. With a size (bits or depth), shots
and a number of *copies* side by side on the chip, it gives a plan. A forecast rests on the
backend's stated error rates, as *losses*: minus the logarithm of the chance of no error.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.builders.forms import Sampling, allowed_forms
from upea.builders.forms.base import Conditions, Forecast, Form, Losses
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext
from upea.execution.base import NO_CHIP, Runner
from upea.execution.mitigation import choose_mitigation
from upea.execution.simulators.shortcut import ShortcutRunner, may_shorten
from upea.inference.findings import TROTTER_MARGIN
from upea.inference.levels import UNIFORM_STDERR
from upea.options import Choices, Copies
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.schema import Check
from upea.records.tables import Settings
from upea.sizing.stated_noise import LossRatios, Transpiler

# The error in turns of a typical run, which stands in until the settings give the true one.
_TYPICAL_ERROR = 3e-4
# Two levels that lie this many bins apart are fitted as well as a single one is.
_RESOLVING_BINS = 2.0
# A lower weight of the heaviest level is too uncertain a guess to spend depth or shots on.
_LEAST_PLANNED_WEIGHT = 0.5


class Approach(NamedTuple):
    """A form, and the name of an alternative evolution, or None for the problem's default."""

    form: type[Form]
    evolution: str | None = None


class Sharing(NamedTuple):
    """How many `problems` of a scan share a chip, and the `copies` of each if those are given."""

    problems: int
    copies: int | None
    # With one seed for the transpiler, similar problems are routed alike and fit the same places.
    routing_seed: int | None = None

    def copies_on(self, places: int) -> int:
        """Return the fewest copies that each problem has at a time, on so many places."""
        return self.copies or max(1, places // self.problems)


class Drafter:
    """Makes and forecasts plans, each from the same random numbers, so that they compare fairly.

    `saved` is the record of a run that the plans are to extend. `asked_depth` is the depth that
    the user gave, if any. `may_diagonalise` allows exponential work in sizing Trotter steps on a
    noisy backend. `sharing` is given for a problem that moves round the chip in a scan.
    """

    def __init__(
        self,
        problem: Problem,
        runner: Runner,
        seed: int,
        *,
        saved: Record | None,
        asked_depth: int | None,
        may_diagonalise: bool,
        sharing: Sharing | None = None,
    ) -> None:
        self._sharing = sharing
        self.problem = problem
        self.runner = runner
        self._saved = saved
        self._asked_depth = asked_depth
        self._may_diagonalise = may_diagonalise or runner.noiseless
        # The third stream of this seed is for the simulation.
        self._settings_seed, transpiler_seed, _ = np.random.SeedSequence(seed).spawn(3)
        if sharing is not None and sharing.routing_seed is not None:
            transpiler_seed = np.random.SeedSequence(sharing.routing_seed)
        self.transpiler = Transpiler(runner, int(transpiler_seed.generate_state(1)[0]))

    def settings_rng(self) -> np.random.Generator:
        """Return the generator from which a plan's settings are drawn, in its first state."""
        return np.random.default_rng(self._settings_seed)

    def approaches(self, choices: Choices, *, ladders: bool) -> Iterator[Approach]:
        """Yield the ladders, or the other approaches, that the options allow, the default first."""
        forms = allowed_forms(choices, ladders=ladders)
        if self._saved is not None:  # direct samples cannot be pooled with a ladder's outcomes
            was_sampled = self._saved.protocol.form == Sampling.name
            forms = [form for form in forms if (form is Sampling) == was_sampled]
        if not forms or (self.problem.needs_ladder and not ladders):
            return
        context = self._context(choices, _TYPICAL_ERROR, for_ladder=ladders)
        default = self.problem.evolution(context)
        yield from (Approach(form) for form in forms if form.suits(default))
        for name, evolution in self.problem.alternative_evolutions(context).items():
            yield from (Approach(form, name) for form in forms if form.suits(evolution))

    def evolution(
        self, approach: Approach, choices: Choices, phase_error: float, *, may_taper: bool = True
    ) -> Evolution:
        """Return an approach's evolution, for a run with that statistical error in turns."""
        context = self._context(choices, phase_error, for_ladder=approach.form.is_ladder)
        context = context._replace(may_taper=may_taper)
        if approach.evolution is None:
            return self.problem.evolution(context)
        return self.problem.alternative_evolutions(context)[approach.evolution]

    def _context(self, choices: Choices, phase_error: float, *, for_ladder: bool) -> RunContext:
        runner = self.runner
        return RunContext(
            noiseless=runner.noiseless,
            on_a_line=not runner.couples_all,
            for_ladder=for_ladder,
            allows_shortcut=may_shorten(runner, choices),
            requires_shortcut=choices.shortcut is True or isinstance(runner, ShortcutRunner),
            phase_error=phase_error,
            may_merge=choices.merge,
            may_diagonalise=self._may_diagonalise,
            saved=None if self._saved is None else self._saved.quantity,
        )

    def form(self, approach: Approach, choices: Choices) -> Form:
        """Return an approach's form, or refuse options that it cannot take. It needs no backend."""
        return approach.form.of(self.evolution(approach, choices, _TYPICAL_ERROR), choices)

    def plan(self, approach: Approach, choices: Choices, tolerance: float | None = None) -> Plan:
        """Return the plan of an approach, with the size, shots and copies in the options.

        `tolerance` bounds the Trotter error, in the value's units. By default that error is set
        from the plan's own statistical error.
        """
        form = self.form(approach, choices)
        mitigation = choose_mitigation(choices, self.runner, form)
        layout, copies = choices.layout, choices.copies or 1
        if self.runner.noiseless and (layout or copies != 1):
            raise InputError(NO_CHIP.format("layout" if layout else "copies"))
        if form.needs and copies != 1:
            raise InputError(
                "copies cannot be combined with iterative or chained, which measure in the middle "
                "of the circuit: leave out copies"
            )
        conditions = self.conditions(mitigation.check, layout, copies)
        conditions = conditions._replace(twirled=bool(mitigation.twirl))
        if form.is_ladder:  # a register's settings do not depend on it, and it takes time to find
            conditions = conditions._replace(weight=self.weight(form.evolution))
        settings = form.settings(choices, self.settings_rng(), conditions)
        phase_error = form.forecast(settings, Conditions()).statistical
        if tolerance is not None:  # an evolution allows itself twice the statistical error
            phase_error = tolerance / 2 / form.evolution.quantity.value_per_turn
        return Plan(
            form=replace(form, evolution=self.evolution(approach, choices, phase_error)),
            settings=settings,
            noiseless=self.runner.noiseless,
            check=mitigation.check,
            twirl=mitigation.twirl,
            decouple=mitigation.decouple,
            may_square=choices.merge and choices.shortcut is not False,
            layout=layout,
            copies=copies,
            shares_chip=self._sharing is not None,
        )

    def predict(self, plan: Plan) -> Forecast:
        """Predict a plan's error in the value's units. No long circuit is transpiled for that."""
        copies = [LossRatios(1.0, 1.0)] if plan.copies == 1 else self.transpiler.stated(plan).copies
        if self._sharing:  # a copy that moves meets the mean losses
            copies = [LossRatios(1.0, 1.0)] * self._sharing.copies_on(len(copies))
        conditions = (self.conditions(plan.check, plan.layout, plan.copies, x) for x in copies)
        weight = self.weight(plan.evolution)
        in_turns = _combined(
            [plan.form.forecast(plan.settings, each._replace(weight=weight)) for each in conditions]
        )
        # A level's signal is proportional to its weight.
        in_turns = in_turns._replace(statistical=in_turns.statistical / weight)
        scale = plan.evolution.quantity.value_per_turn
        if not in_turns.has_signal or in_turns.statistical > UNIFORM_STDERR:
            return in_turns._replace(statistical=scale * UNIFORM_STDERR, systematic=0.0)
        systematic = scale * in_turns.systematic
        trotter_error = plan.quantity.systematic_error / TROTTER_MARGIN
        if trotter_error and plan.form.is_ladder:
            systematic = trotter_error  # the ladder's own figure was only a guess at this one
        elif trotter_error:
            systematic = math.hypot(systematic, trotter_error)
        systematic = math.hypot(systematic, scale * _bias_of_cut(plan))
        return in_turns._replace(statistical=scale * in_turns.statistical, systematic=systematic)

    def unresolved_bias(self, plan: Plan) -> float:
        """Return how far a second level may bias the value, if the plan cannot resolve the two.

        The second level's weight w and distance Δ come from the state's moments. Two levels that
        are one bin apart bias the fit by about wΔ/2. That is scaled by log₂(2/bins), so that it
        vanishes at two bins and falls with every doubling, which leads the search to a deeper plan.
        """
        moments = self.problem.moments_in(plan.evolution)
        if moments is None:
            return 0.0
        weight, gap = moments.second_level()
        bins = abs(gap) / plan.quantity.value_per_turn * (plan.depth or 2**plan.protocol.bits)
        if not 0 < bins < _RESOLVING_BINS:
            return 0.0
        return weight * abs(gap) * math.log2(_RESOLVING_BINS / bins) / 2

    def conditions(
        self,
        check: Check | None,
        layout: tuple[int, ...] | None = None,
        copies: Copies = 1,
        ratios: LossRatios | None = None,
    ) -> Conditions:
        """Return what a form may know of the backend, for the copy of `ratios` or a typical one."""

        def losses(form: Form, settings: Settings) -> Losses | None:
            if self.runner.noiseless:
                return None
            trial = Plan(form, settings, noiseless=False, check=check, layout=layout, copies=copies)
            stated = self.transpiler.stated(replace(trial, shares_chip=self._sharing is not None))
            if stated.losses is None:
                return None
            copy = ratios or (LossRatios(1.0, 1.0) if self._sharing else stated.typical_copy())
            return Losses(copy.readout * stated.losses.readout, copy.gates * stated.losses.gates)

        saved_depth = None if self._saved is None else self._saved.depth
        return Conditions(
            noiseless=self.runner.noiseless,
            losses=losses,
            saved_depth=saved_depth,
            asked_depth=self._asked_depth,
        )

    def weight(self, evolution: Evolution) -> float:
        """Return the weight of the state's heaviest level, as far as a plan allows for it."""
        return max(self.problem.mixture_in(evolution).weight, _LEAST_PLANNED_WEIGHT)


def _bias_of_cut(plan: Plan) -> float:
    """Return the bias in turns from the weight that a start state lost when upea cut it.

    This is what a longer preparation buys, at the price of the steps that its gates displace.
    """
    if plan.evolution.start is None or plan.noiseless:
        return 0.0
    from upea.states.cuts import stray_bias  # most runs need none of that package

    radians = 2 * math.pi * (plan.depth or 2**plan.protocol.bits)
    return min(stray_bias(math.prod(plan.evolution.start.states.weights)) / radians, UNIFORM_STDERR)


def _combined(copies: list[Forecast]) -> Forecast:
    """Return the forecast for the weighted mean of several copies.

    Their statistical errors are independent. Their systematic errors may all have the same sign.
    """
    if len(copies) == 1:
        return copies[0]
    best = min(copies, key=lambda each: each.error)
    useful = [each for each in copies if each.has_signal] or [best]
    weights = np.array([each.error for each in useful]) ** -2
    statistical = float(np.linalg.norm(weights * [x.statistical for x in useful]) / weights.sum())
    systematic = float(np.average([each.systematic for each in useful], weights=weights))
    if best.systematic_shrinks:
        systematic *= statistical / best.statistical
    return best._replace(statistical=statistical, systematic=systematic)
