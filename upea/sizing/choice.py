"""Choose the form, where the user left that open."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace

from upea.builders.forms.base import Conditions
from upea.builders.forms.ladder import register_option
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.options import Choices
from upea.problems.base import Problem
from upea.sizing.drafts import Drafter
from upea.sizing.search import Candidate, best_of_form

# A register that reaches a precision within so many shots is kept, as programs may rely on it.
_REGISTER_SHOTS = 2**18
# A bias that takes more of a precision leaves too little room, and is known only roughly.
_SAFE_BIAS_SHARE = 0.8
# So many take as long as starting a job does, so no saving on fewer is worth a wider circuit.
_SHOTS_OF_A_JOB = 8000
# Transpiling more takes minutes.
MAX_PREVIEWED_GATES = 50_000


def with_implied_form(problem: Problem, choices: Choices) -> Choices:
    """Settle `ladder` where the other options do. None or "auto" is left where they do not."""
    if problem.needs_ladder and (choices.ladder is False or register_option(choices)):
        raise InputError(
            f"{problem.needs_ladder} needs a ladder, and "
            f"{register_option(choices) or 'ladder=False'} does not go with one"
        )
    if problem.needs_ladder or (choices.ladder == "auto" and (choices.depth or choices.calls)):
        choices = choices.but(ladder=True)
    elif choices.ladder is not True and (
        register_option(choices) or choices.estimator not in ("auto", "mle")
    ):
        choices = choices.but(ladder=False)
    if problem.prefers_ladder and choices.ladder is None:
        choices = choices.but(ladder=True)
    budgets = sum(size is not None for size in (choices.calls, choices.shots, choices.precision))
    if choices.ladder is True and budgets > 1:
        raise InputError("give only one of calls, shots and precision")
    if choices.precision and choices.bits and choices.shots:
        raise InputError("precision chooses bits or shots: give only one of them with it")
    return choices


def consults_backend(choices: Choices) -> bool:
    """Return whether the plan depends on the backend's errors."""
    textbook = choices.method == "pea" or choices.chained
    return bool(choices.ladder is not False or choices.precision or not (choices.bits or textbook))


def choose_among(
    controlled: Drafter, referenced: Drafter, choices: Choices
) -> tuple[Drafter, Choices, Plan]:
    """Take a reference state where it should beat a ladder of controlled steps.

    A register that gives an answer is kept, as programs may rely on it.
    """
    is_open = choices.ladder is not False and not controlled.runner.noiseless
    found, refusal = [], None
    for drafter in (controlled, referenced):
        try:
            if drafter is controlled:
                found.append((drafter, *choose(drafter, choices)))
            elif is_open and drafter.problem.may_use_reference:
                found.append((drafter, *choose(drafter, choices.but(ladder=True))))
        except InputError as error:
            refusal = refusal or error
        if found and not choices.ladder and not found[0][2].form.is_ladder:
            is_open = is_open and not controlled.predict(found[0][2]).has_signal
    if refusal and not found:
        raise refusal
    return found[0] if len(found) == 1 else min(found, key=lambda x: _merit(*x))


def _merit(drafter: Drafter, choices: Choices, plan: Plan) -> tuple[float, ...]:
    forecast = drafter.predict(plan)
    return (
        not forecast.has_signal,
        float(plan.shots.sum()) if choices.precision else 0,
        forecast.error,
    )


def choose(drafter: Drafter, choices: Choices) -> tuple[Choices, Plan]:
    """Return the options with nothing left open, and their plan."""
    given = choices.but(ladder=choices.ladder is True)
    drafter.form(given)  # refuses options that do not go together
    if choices.precision:
        return _in_least_time(drafter, choices, choices.precision)[:2]
    groups: list[list[bool]] = []
    if choices.ladder == "auto":
        groups = [[False, True]]
    elif (
        drafter.problem.prefers_ladder and choices.ladder and choices.depth is choices.calls is None
    ):
        groups = [[True]]
    elif not choices.ladder and consults_backend(choices) and _default_is_noise(drafter, given):
        # The ladder comes first, as it needs no classical solution to size its steps.
        groups = [[True], [False]] if choices.ladder is None else [[False]]
    for forms in groups:
        if best := best_alternative(drafter, choices, forms):
            return best[:2]
    if (
        groups
        and choices.ladder is not False
        and drafter.plan(given).device_gates > MAX_PREVIEWED_GATES
    ):
        with contextlib.suppress(InputError):  # no form has a signal, but this one can be built
            if (steps := drafter.plan(given.but(ladder=True))).evolution.step_sizes:
                return given.but(ladder=True), steps
    return given, drafter.plan(given)


def best_alternative(drafter: Drafter, choices: Choices, forms: Iterable[bool]) -> Candidate | None:
    """Return the plan of any size with the least error from the same shots, if one has a signal.

    `forms` holds True for the ladder, and False for the register.
    """
    unsized = choices.but(precision=None, depth=None, calls=None, bits=None)
    found = []
    for ladder in forms:
        with contextlib.suppress(InputError):  # options that this form does not take
            found.append(best_of_form(drafter, unsized.but(ladder=ladder)))
    return min((each for each in found if each.reaches), key=lambda each: each.rank, default=None)


def _default_is_noise(drafter: Drafter, choices: Choices) -> bool:
    """Judge the register on the problem as it was given, with no qubit dropped."""
    if drafter.runner.noiseless:
        return False
    plan = drafter.plan(choices, math.inf)
    # One Trotter step is the fewest, and needs no classical solution to choose.
    for error in (math.inf, plan.form.forecast(plan.settings, Conditions()).statistical):
        whole = replace(plan.form, evolution=drafter.evolution(choices, error, may_taper=False))
        if not whole.forecast(plan.settings, drafter.conditions(plan.check)).has_signal:
            return True
    return False


def _in_least_time(drafter: Drafter, choices: Choices, precision: float) -> Candidate:
    """Take copies unasked, where they save a good part of the QPU time or bring it within reach."""
    if (
        choices.copies
        or choices.shots
        or choices.calls
        or choices.layout
        or drafter.runner.noiseless
    ):
        return _for_precision(drafter, choices, precision)
    alone, refusal = None, None
    try:
        alone = _for_precision(drafter, choices, precision)
    except InputError as error:
        refusal = error
    if alone is None or alone.plan.shots.sum() > _SHOTS_OF_A_JOB:
        with contextlib.suppress(InputError):  # such as on a backend with no chip
            many = _for_precision(drafter, choices.but(copies="auto"), precision)
            if alone is None or 2 * many.plan.shots.sum() <= alone.plan.shots.sum():
                return many
    if alone is None:
        assert refusal is not None
        raise refusal
    return alone


def _for_precision(drafter: Drafter, choices: Choices, precision: float) -> Candidate:
    """Return the cheapest plan that reaches an error, or say what can be reached."""
    forms = [choices.ladder] if isinstance(choices.ladder, bool) else [False, True]
    if choices.ladder is None and _default_is_noise(drafter, choices.but(ladder=False)):
        forms = [True, False]
    elif drafter.runner.noiseless and len(forms) > 1:
        forms = [choices.ladder == "auto" and not choices.shots]
    tried: list[Candidate] = []
    for ladder in forms:
        with contextlib.nullcontext() if len(forms) == 1 else contextlib.suppress(InputError):
            tried.append(best_of_form(drafter, choices.but(ladder=ladder)))
            if choices.ladder is None and _is_safe(tried[0], precision):
                break
    best = min(tried, key=lambda each: each.rank, default=None)
    if best and best.reaches:
        return best
    text = f"a precision of {precision:.2g} is out of reach on {drafter.runner.name}"
    if not best or not best.forecast.has_signal:
        raise InputError(
            f"{text}: even the shallowest circuit gives only noise. It needs "
            f"{drafter.problem.smaller}"
        )
    raise InputError(
        f"{text}. The best is about {best.forecast.error:.2g}, with {best.size} and "
        f"{best.plan.shots.sum():,} shots, of which {best.forecast.systematic:.2g} is systematic"
    )


def _is_safe(candidate: Candidate, precision: float) -> bool:
    """Whether the default form reaches a precision safely, so that no other need be tried."""
    return (
        candidate.reaches
        and candidate.plan.shots.sum() <= _REGISTER_SHOTS
        and candidate.forecast.systematic < _SAFE_BIAS_SHARE * precision
        and not candidate.forecast.is_risky
    )
