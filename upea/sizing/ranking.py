"""The one ranking of candidate plans, each an evolution, a form, a size and a number of copies.

The objective (see `objective.py`) ranks the candidates. Programs may rely on the form that they got
from an earlier release, so the *approaches* (an evolution with a form) are offered in *tiers* of
falling preference. The best of a tier is kept if the objective is content with it. Otherwise the
next tier joins the ranking. A *register* has a counting qubit for each bit, and a *ladder* has
one-bit circuits of many depths. *Copies* are the same circuit side by side on a chip, which gives
more outcomes in the same time.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from upea.builders.forms import Sampling
from upea.builders.forms.base import Conditions
from upea.builders.plan import MAX_PLAN_GATES
from upea.errors import InputError
from upea.options import Choices, Copies
from upea.problems.base import Problem
from upea.sizing.drafts import Approach, Drafter
from upea.sizing.objective import Candidate, LeastError, Objective, Rank, objective_of

# Transpiling a longer circuit takes minutes.
MAX_PREVIEWED_GATES = 50_000


class Tier(NamedTuple):
    """Approaches that are equally preferred."""

    approaches: list[Approach]
    # Whether each approach's best size is searched for. Otherwise it has its default size.
    searches_size: bool


def with_implied_form(problem: Problem, choices: Choices) -> Choices:
    """Set `ladder` to True or False where the problem or other options imply it.

    None or "auto" remains where they do not. Options that contradict each other are refused.
    """
    register_option = choices.register_option
    if problem.needs_ladder and (choices.ladder is False or register_option):
        raise InputError(
            f"{problem.needs_ladder} needs a ladder, and {register_option or 'ladder=False'} "
            "cannot be combined with a ladder: leave that option out"
        )
    has_ladder_size = choices.depth is not None or choices.calls is not None
    if problem.needs_ladder or (choices.ladder == "auto" and has_ladder_size):
        choices = choices.but(ladder=True)
    elif choices.ladder is not True and (
        register_option or choices.estimator not in ("auto", "mle")
    ):
        choices = choices.but(ladder=False)
    elif problem.prefers_ladder and choices.ladder is None:
        choices = choices.but(ladder=True)

    if has_ladder_size and choices.ladder is not True:
        raise InputError("depth and calls apply only to a ladder: add ladder=True")
    if register_option and choices.ladder is True:
        raise InputError(
            f"a ladder has no counting register, so {register_option} does not apply: leave it "
            "out. A ladder's size is its depth, with calls, shots or precision"
        )
    budgets = [size for size in (choices.calls, choices.shots, choices.precision) if size]
    if choices.ladder is True and len(budgets) > 1:
        raise InputError("give only one of calls, shots and precision")
    if choices.precision and choices.bits and choices.shots:
        raise InputError("precision chooses bits or shots: give only one of them with it")
    return choices


def consults_backend(choices: Choices) -> bool:
    """Return whether the plan depends on the backend's errors."""
    is_textbook = choices.method == "pea" or choices.chained
    is_fixed_register = choices.ladder is False and (choices.bits or is_textbook)
    return bool(choices.precision or not is_fixed_register)


def default_approach(drafter: Drafter, choices: Choices) -> Approach:
    """Return the register, or the ladder if one is asked for, with the default evolution.

    Options that it cannot take are refused. The backend is not consulted.
    """
    approach = next(drafter.approaches(choices, ladders=choices.ladder is True), None)
    if approach is None:
        raise InputError(
            f"{choices.extend} is a run of direct sampling. Extend it with the same observable and "
            "state, and leave out depth, calls, mirror and verify"
        )
    drafter.form(approach, choices)
    return approach


def choose(drafter: Drafter, choices: Choices, *, names_form: bool) -> Candidate:
    """Return the candidate to run. `choices` must have been through `with_implied_form`.

    `names_form` says whether the user gave the option `ladder`.
    """
    default = default_approach(drafter, choices)
    objective = objective_of(choices, noiseless=drafter.runner.noiseless)
    search = _Search(drafter, objective)
    for tier in _preference(drafter, choices, default):
        if len(tier.approaches) == 1 and not tier.searches_size:
            # There is nothing to compare, so no forecast is needed.
            return objective.candidate(drafter, tier.approaches[0], choices)
        search.add(tier, choices)
        # To end the search early, a candidate must meet the objective with room to spare.
        if search.best and objective.is_content_with(search.best):
            break
    best_alone = search.best
    if objective.may_gain_from_copies(best_alone):
        for tier in list(search.tiers):
            search.add(tier, choices.but(copies="auto"))
    if search.best and objective.is_met_by(search.best):
        sampling = search.sampling.get(search.best.plan.copies)
        if sampling is None or not objective.is_met_by(sampling):
            return search.best
        # A ladder of depth 0 samples too, but through more gates and with no calibration.
        is_sampling = search.best.plan.depth == 0
        if is_sampling or (not names_form and _loses_to(search.best, sampling)):
            return sampling
        return search.best
    if search.best is None and search.refusal is not None:  # no approach could even be planned
        raise search.refusal
    if choices.precision:
        # The user did not ask for copies, so the message quotes what can be reached without them.
        raise _out_of_reach(drafter, choices.precision, best_alone)
    return _hopeless_candidate(drafter, choices, default)


def _loses_to(ladder: Candidate, sampling: Candidate) -> bool:
    """Return whether sampling would have less error from as many preparations of the state.

    Each Grover step prepares the state twice more, so a ladder can win on shots and lose on this.
    """
    statistical, systematic = sampling.forecast.statistical, sampling.forecast.systematic
    preparations = ladder.shots + 2 * ladder.plan.total_calls
    error = math.hypot(statistical * math.sqrt(sampling.shots / preparations), systematic)
    return error < ladder.forecast.error


def _preference(drafter: Drafter, choices: Choices, default: Approach) -> Iterator[Tier]:
    """Yield the tiers, the most preferred first. This states all of the released defaults.

    - `ladder=True` ranks the ladders, and `ladder="auto"` ranks everything.
    - Otherwise the register is preferred, at its default size unless a precision is asked for.
    - If that register would give only noise, ladders are preferred to smaller registers.
    """
    has_precision = bool(choices.precision)

    def ladders() -> list[Approach]:
        return list(drafter.approaches(choices, ladders=True))

    def registers() -> list[Approach]:
        return list(drafter.approaches(choices, ladders=False))

    if choices.ladder is True:
        has_size = choices.depth is not None or choices.calls is not None
        yield Tier(ladders(), has_precision or (drafter.problem.prefers_ladder and not has_size))
    elif drafter.runner.noiseless and has_precision:
        # Without noise any form reaches any precision, and a ladder does so with the fewest calls.
        takes_ladder = choices.ladder == "auto" and not choices.shots
        yield Tier(ladders() if takes_ladder else [default], True)
    elif choices.ladder == "auto":
        yield Tier(registers() + ladders(), True)
    elif choices.ladder is False and has_precision:
        yield Tier(registers(), True)
    elif consults_backend(choices) and not _register_gives_an_answer(drafter, choices, default):
        yield Tier(ladders(), True)
        yield Tier(registers(), True)
    else:
        yield Tier([default], has_precision)
        yield Tier(ladders(), True)


def _register_gives_an_answer(drafter: Drafter, choices: Choices, register: Approach) -> bool:
    """Return whether the register, at its default size, would have a signal on this backend.

    It is judged with no qubit tapered away. A register that has a signal only after tapering does
    far worse than a ladder, and no released program has had it as its default.
    """
    if drafter.runner.noiseless:
        return True
    plan = drafter.plan(register, choices, tolerance=math.inf)
    ideal_error = plan.form.forecast(plan.settings, Conditions()).statistical
    # One Trotter step in each U is tried first. If that is too deep, no steps need to be sized.
    for phase_error in (math.inf, ideal_error):
        evolution = drafter.evolution(register, choices, phase_error, may_taper=False)
        untapered = replace(plan, form=replace(plan.form, evolution=evolution))
        forecast = untapered.form.forecast(plan.settings, drafter.conditions(plan.check))
        if not forecast.has_signal or untapered.device_gates > MAX_PLAN_GATES:
            return False
    return True


class _Search:
    """The best of the candidates that have been tried so far."""

    def __init__(self, drafter: Drafter, objective: Objective) -> None:
        self._drafter = drafter
        self._objective = objective
        self.tiers: list[Tier] = []
        self.best: Candidate | None = None
        # The candidate that samples directly, if there is one, by its number of copies.
        self.sampling: dict[Copies, Candidate] = {}
        # The first error from an approach that could not be planned.
        self.refusal: InputError | None = None

    def add(self, tier: Tier, choices: Choices) -> None:
        """Rank each of a tier's approaches against the best so far. The earlier wins a tie."""
        self.tiers.append(tier)
        for approach in tier.approaches:
            try:
                if tier.searches_size:
                    candidate = self._at_best_size(approach, choices)
                else:
                    candidate = self._objective.candidate(self._drafter, approach, choices)
                rank = self._objective.rank(candidate)
            except InputError as error:
                self.refusal = self.refusal or error
                continue
            if approach.form is Sampling and candidate.forecast.fidelity is not None:
                self.sampling[candidate.plan.copies] = candidate
            if self.best is None or rank < self._objective.rank(self.best):
                self.best = candidate

    def _at_best_size(self, approach: Approach, choices: Choices) -> Candidate:
        """Move from a form's first size to a neighbouring one, for as long as that ranks better.

        A size that the options give is kept.
        """
        drafter, objective = self._drafter, self._objective
        first = drafter.form(approach, choices).first_size(choices, drafter.conditions(None))
        best, tried = objective.candidate(drafter, approach, choices.but(**first)), [first]
        if choices.bits is not None or choices.depth is not None:
            return best
        if best.forecast.fidelity is None and not choices.precision:
            return best  # with no errors stated, deeper would always seem better
        while True:
            sizes = best.plan.form.nearby_sizes(best.choices, best.plan.settings, best.forecast)
            neighbours = [
                objective.candidate(drafter, approach, choices.but(**size))
                for size in sizes
                if size not in tried
            ]
            tried += [*sizes, {"bits": best.plan.protocol.bits}]
            better = min([best, *neighbours], key=self._size_rank)
            if better is best:
                return best
            best = better

    def _size_rank(self, candidate: Candidate) -> tuple[int, int, Rank]:
        """Rank a size. The search for a size keeps every form of circuit to a quick length."""
        rank = self._objective.rank(candidate)
        return rank.outcome, candidate.excess_gates, rank


def best_alternative(
    drafter: Drafter, choices: Choices, approaches: Iterable[Approach]
) -> Candidate | None:
    """Return the candidate of any size with the least error, if one of them has a signal.

    `choices` must give no size and no precision.
    """
    objective = LeastError()
    search = _Search(drafter, objective)
    with contextlib.suppress(InputError):  # listing the approaches builds their evolutions
        search.add(Tier(list(approaches), True), choices)
    return search.best if search.best and objective.is_met_by(search.best) else None


def _hopeless_candidate(drafter: Drafter, choices: Choices, default: Approach) -> Candidate:
    """Return the default, for a problem that gives only noise. A dry run can still describe it.

    If the default is too long even to transpile, a ladder of Trotter steps takes its place, since
    only one step of that is transpiled.
    """
    candidate = LeastError().candidate(drafter, default, choices)
    if choices.ladder is not False and candidate.plan.device_gates > MAX_PREVIEWED_GATES:
        with contextlib.suppress(InputError):
            for approach in drafter.approaches(choices, ladders=True):
                ladder = LeastError().candidate(drafter, approach, choices)
                if ladder.plan.evolution.step_sizes is not None:
                    return ladder
    return candidate


def _out_of_reach(drafter: Drafter, precision: float, best: Candidate | None) -> InputError:
    """Return the error for a precision that no candidate reaches, with what can be reached."""
    text = f"a precision of {precision:.2g} is out of reach on {drafter.runner.name}"
    if best is None or not best.forecast.has_signal:
        return InputError(
            f"{text}: even the shallowest circuit gives only noise. It needs "
            f"{drafter.problem.smaller}"
        )
    return InputError(
        f"{text}. The smallest possible error is about {best.forecast.error:.2g}, with "
        f"{best.size_in_words} and {best.shots:,} shots. The systematic part of that error is "
        f"{best.forecast.systematic:.2g}. Ask for a larger error, or use a better backend"
    )
