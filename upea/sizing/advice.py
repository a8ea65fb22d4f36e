"""What to say of a plan before it runs: that another is better, or that it has no hope."""

from __future__ import annotations

from upea.builders.forms.base import Forecast
from upea.builders.plan import Plan
from upea.errors import InputError, TooLargeError
from upea.inference.register.faults import MIN_CLEAN_SHARE
from upea.options import Choices
from upea.sizing.choice import best_alternative
from upea.sizing.drafts import Drafter
from upea.sizing.search import Candidate

# Another plan is worth naming if its error is so many times smaller.
_BETTER = 1.15
# Shots times gates times amplitudes, for which a device model takes some minutes.
_MAX_HOPELESS_WORK = 2**36

_NONE_BETTER = "No other form or size is expected to do better here."
_LADDER_FOR_GROVER = (
    "ladder=True is the form to pick for a count or an amplitude: at the same calls and depth it "
    "has about half the error, and it controls no gate."
)


def advice(plan: Plan, choices: Choices, drafter: Drafter) -> str | None:
    """Say what would do better with the same shots."""
    if plan.evolution.written_on:
        return None
    texts = _better_form(plan, choices, drafter), _with_copies(plan, choices, drafter)
    return " ".join(filter(None, texts)) or None


def _with_copies(plan: Plan, choices: Choices, drafter: Drafter) -> str | None:
    alone = drafter.predict(plan)
    if plan.copies != 1 or plan.layout or not (alone.fidelity and alone.has_signal):
        return None
    try:
        many = drafter.predict(drafter.plan(choices.but(copies="auto")))
    except InputError:  # no chip, or a form that has no copies
        return None
    if _BETTER * many.error > alone.error:
        return None
    saving = (alone.statistical / many.statistical) ** 2
    return (
        f'copies="auto" should give about {many.error:.2g}, or the present error from '
        f"{saving:.2g} times fewer shots."
    )


def _better_form(plan: Plan, choices: Choices, drafter: Drafter) -> str | None:
    """Name the best form and size, where the backend states its errors."""
    forecast, is_ladder = drafter.predict(plan), choices.ladder is True
    if forecast.fidelity is None:
        if plan.evolution.quantity.is_fraction and is_ladder:
            return "The ladder is the form to pick: it has the least error for its calls and gates."
        return _LADDER_FOR_GROVER if plan.evolution.quantity.is_fraction else None
    plain = Choices(
        shots=int(plan.settings.shots.sum()),
        verify=choices.verify,
        twirl=False,
        layout=plan.layout,
        copies=plan.copies,
    )
    forms = [True] if plan.evolution.is_branched or drafter.problem.needs_ladder else [True, False]
    best = [best_alternative(drafter, plain, [ladder]) for ladder in forms]
    better = [x for x in best if x and _BETTER * x.forecast.error < forecast.error]
    if not better:
        return _NONE_BETTER if forecast.has_signal else None
    texts = [
        f"{_as_options(each)} should give about {each.forecast.error:.2g}"
        for each in sorted(better, key=lambda each: each.forecast.error)
    ]
    return f"With the same shots, {', and '.join(texts)}."


def _as_options(candidate: Candidate) -> str:
    if not candidate.choices.ladder:
        return f"bits={candidate.plan.protocol.bits}"
    depth = candidate.choices.depth
    return "ladder=True" + (f" with depth={depth}" if depth is not None else "")


def too_deep(plan: Plan, choices: Choices, drafter: Drafter) -> list[str]:
    """Warn of a circuit that gives only noise, or more error than a shallower one would."""
    if plan.noiseless:
        return []
    forecast = drafter.predict(plan)
    if forecast.fidelity is None or (forecast.fidelity >= MIN_CLEAN_SHARE and forecast.has_signal):
        return []
    if forecast.has_signal and (choices.precision or (choices.ladder and not choices.depth)):
        return []
    remedy = _remedy(plan, choices, drafter, forecast)
    if remedy is None and forecast.has_signal:
        return []
    hopeless = (
        f"Even the shallowest is too deep: use {drafter.problem.smaller}, or a better device."
    )
    return [
        f"This circuit is too deep for {drafter.runner.name}: by its error rates, only "
        f"{forecast.fidelity:.1%} of shots escape every error. {remedy or hopeless}"
    ]


def _remedy(plan: Plan, choices: Choices, drafter: Drafter, forecast: Forecast) -> str | None:
    """Name a shallower plan with less error, if there is one."""
    same_shots, is_ladder = choices.but(shots=int(plan.settings.shots.sum())), plan.form.is_ladder
    forms = [is_ladder] if is_ladder or forecast.has_signal else [False, True]
    if plan.evolution.quantity.is_fraction and not is_ladder:  # noise pulls it at any size
        forms = [True, False]
    for ladder in forms:
        best = best_alternative(drafter, same_shots, [ladder])
        if (
            best
            and best.plan.device_gates < plan.device_gates
            and _BETTER * best.forecast.error < forecast.error
        ):
            if ladder != is_ladder:
                return f"{_as_options(best)} would do better."
            own = plan.depth or plan.protocol.bits
            return f"{best.size.capitalize()} would do better than {own:,}."
    return None


def refuse_if_hopeless(plan: Plan, drafter: Drafter, *, sized_by_user: bool) -> None:
    """Refuse a run that gives only noise, if it costs money unasked, or is long to simulate."""
    runner = drafter.runner
    if plan.noiseless:
        return
    work = float(plan.shots.sum()) * plan.device_gates * 2.0 ** min(plan.qubits, 200)
    wasteful = not sized_by_user if runner.may_cost else work > _MAX_HOPELESS_WORK
    if not wasteful or drafter.predict(plan).has_signal:
        return
    losses, cost, _ = drafter.stated(plan)
    assert losses is not None
    gates = cost.two_qubit_gates or 0
    bearable = 2 * gates / max(losses[1], 1e-9)
    plain = Choices(shots=int(plan.settings.shots.sum()), twirl=False)
    best = best_alternative(drafter, plain, [True])
    remedy = (
        f"ladder=True would fit, with an error of about {best.forecast.error:.2g}"
        if best
        else f"What would fit is {drafter.problem.smaller}"
    )
    raise TooLargeError(
        f"this run would give only noise: its circuit has about {gates:,} two-qubit gates, and the "
        f"limit for a signal on {runner.name} is about {bearable:,.0f}. {remedy}"
        + ". To send it all the same, give bits or depth"
        * runner.may_cost
    )
