"""The one search for a form and its size: the least predicted error, or cost of a precision."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from upea.builders.forms.base import MAX_QUICK_GATES, Conditions, Forecast
from upea.builders.forms.ladder import register_option
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.options import DEFAULT_SHOTS, Choices
from upea.problems.base import Problem
from upea.sizing.drafts import Drafter

# More shots than this take too long to simulate, or to pay for.
MAX_SIZED_SHOTS = 2**22
# On IBM's devices, a shot of so many gates takes as long again as the pause between shots.
_GATES_A_PAUSE = 4000
# The share of a precision that a product formula's reported error may take.
_TROTTER_SHARE = 0.6
# Forecasts closer than this ratio count as equal, and the shallower plan is taken.
_TIE = 1.02
# A register that reaches a precision within so many shots is kept, as programs may rely on it.
_REGISTER_SHOTS = 2**18
# A bias that takes more of a precision leaves too little room, and is known only roughly.
_SAFE_BIAS_SHARE = 0.8
# So many take as long as starting a job does, so no saving on fewer is worth a wider circuit.
_SHOTS_OF_A_JOB = 8000
# Transpiling more takes minutes.
MAX_PREVIEWED_GATES = 50_000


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
        precision = self.choices.precision or math.inf
        return self.forecast.has_signal and self.forecast.error <= precision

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


def with_implied_form(problem: Problem, choices: Choices) -> Choices:
    """Settle `ladder` where the other options do. None or "auto" is left where they do not."""
    if problem.needs_ladder and (choices.ladder is False or register_option(choices)):
        raise InputError(
            f"{problem.needs_ladder} needs a ladder, and "
            f"{register_option(choices) or 'ladder=False'} does not go with one"
        )
    needs_register = register_option(choices) or choices.estimator not in ("auto", "mle")
    if problem.needs_ladder or (choices.ladder == "auto" and (choices.depth or choices.calls)):
        choices = choices.but(ladder=True)
    elif choices.ladder is not True and needs_register:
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
    shots = float(plan.shots.sum()) if choices.precision else 0
    return not forecast.has_signal, shots, forecast.error


def choose(drafter: Drafter, choices: Choices) -> tuple[Choices, Plan]:
    """Return the options with nothing left open, and their plan."""
    given = choices.but(ladder=choices.ladder is True)
    drafter.form(given)  # refuses options that do not go together
    if choices.precision:
        return _in_least_time(drafter, choices, choices.precision)[:2]
    groups, is_unsized = list[list[bool]](), choices.depth is None and choices.calls is None
    if choices.ladder == "auto":
        groups = [[False, True]]
    elif drafter.problem.prefers_ladder and choices.ladder and is_unsized:
        groups = [[True]]
    elif not choices.ladder and consults_backend(choices) and _default_is_noise(drafter, given):
        # The ladder comes first, as it needs no classical solution to size its steps.
        groups = [[True], [False]] if choices.ladder is None else [[False]]
    for forms in groups:
        if best := best_alternative(drafter, choices, forms):
            return best[:2]
    may_climb = groups and choices.ladder is not False
    if may_climb and drafter.plan(given).device_gates > MAX_PREVIEWED_GATES:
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
    is_settled = choices.copies or choices.shots or choices.calls or choices.layout
    if is_settled or drafter.runner.noiseless:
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
    forecast, shots = candidate.forecast, candidate.plan.shots.sum()
    is_sound = forecast.systematic < _SAFE_BIAS_SHARE * precision and not forecast.is_risky
    return bool(candidate.reaches and is_sound and shots <= _REGISTER_SHOTS)
