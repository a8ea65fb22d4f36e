"""What to say of a plan before it runs: its cost, a better one, or that it has no hope."""

from upea.builders.cost import logical_cost
from upea.builders.forms.base import Forecast
from upea.builders.plan import Plan, check_length
from upea.errors import InputError, TooLargeError
from upea.execution.base import Quote, Runner
from upea.inference.register.faults import MIN_CLEAN_SHARE
from upea.options import Choices
from upea.records.schema import Cost
from upea.reports.results import Preview
from upea.sizing.choice import MAX_PREVIEWED_GATES, Candidate, best_alternative
from upea.sizing.drafts import Drafter

# Another plan is worth naming if its error is so many times smaller.
_BETTER = 1.15
# Shots times gates times amplitudes, for which a device model takes some minutes.
_MAX_HOPELESS_WORK = 2**36

_NONE_BETTER = "No other form or size is expected to do better here."
_LADDER_FOR_GROVER = (
    "ladder=True is the form to pick for a count or an amplitude: at the same calls and depth it "
    "has about half the error, and it controls no gate."
)
# A circuit that gives only noise is worth no more than a moment's transpiling.
_SHORT_GATES = 500
_HOPELESS_LOSS = 5.0
_NOT_TRANSPILED = (
    "This circuit is too deep for a noisy backend, so it was not transpiled. Its cost is scaled up "
    "from that of a shorter one."
)
_NOISE_LEFT_OUT = "The backend states no errors, so the expected error leaves out its noise."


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
    plain = Choices(shots=int(plan.settings.shots.sum()), verify=choices.verify, twirl=False)
    plain = plain.but(layout=plan.layout, copies=plan.copies)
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
        is_shallower = best and best.plan.device_gates < plan.device_gates
        if best and is_shallower and _BETTER * best.forecast.error < forecast.error:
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
    remedy = f"What would fit is {drafter.problem.smaller}"
    if best:
        remedy = f"ladder=True would fit, with an error of about {best.forecast.error:.2g}"
    remedy += ". To send it all the same, give bits or depth" if runner.may_cost else ""
    raise TooLargeError(
        f"this run would give only noise: its circuit has about {gates:,} two-qubit gates, and the "
        f"limit for a signal on {runner.name} is about {bearable:,.0f}. {remedy}"
    )


def preview_of(plan: Plan, choices: Choices, drafter: Drafter, executor: Runner) -> Preview:
    """Transpile, unless the circuit is far too deep. `executor` is the runner, or its shortcut."""
    runner, compiled, notes = drafter.runner, None, []
    try:
        if plan.noiseless or _is_worth_transpiling(plan, drafter):
            compiled = drafter.compile(plan, executor)
            executor.check_size(plan, compiled.cost.qubits or 0)
        else:
            notes.append(_NOT_TRANSPILED)
            check_length(plan.device_gates)
    except TooLargeError as limit:
        notes.append(f"This cannot run on {runner.name}: {limit}.")
    cost = compiled.cost if compiled else Cost() if plan.noiseless else drafter.stated(plan).cost
    if cost.two_qubit_gates is None:
        cost = logical_cost(plan, on_a_device=True)
    quote = runner.quote(compiled) if compiled and compiled.programs else Quote()
    forecast = drafter.predict(plan)
    notes += [*(compiled.notes if compiled else ()), *too_deep(plan, choices, drafter)]
    notes += [*quote.cautions, quote.objection or ""]
    if not plan.noiseless and forecast.fidelity is None:
        notes.append(_NOISE_LEFT_OUT)
    return Preview(
        backend=runner.name,
        bits=plan.protocol.bits,
        shots=int(plan.settings.shots.sum()),
        settings=len(plan.settings),
        cost=cost,
        fidelity=forecast.fidelity if compiled is None else compiled.outlook.fidelity,
        expected_stderr=forecast.error,
        qpu_seconds=quote.seconds,
        jobs=quote.jobs,
        warnings=tuple(dict.fromkeys(filter(None, [*drafter.problem.notes, *notes]))),
        total_calls=plan.total_calls,
        advice=advice(plan, choices, drafter),
        depth=plan.depth,
        places=compiled.places if compiled and runner.has_chip else (),
        notes=(*drafter.problem.remarks, *plan.evolution.remarks, *runner.remarks),
    )


def _is_worth_transpiling(plan: Plan, drafter: Drafter) -> bool:
    if plan.device_gates <= _SHORT_GATES:
        return True
    if plan.device_gates > MAX_PREVIEWED_GATES:
        return False
    # Of repeated steps only one is transpiled.
    is_tiled = bool(plan.evolution.step_sizes)
    return is_tiled or sum(drafter.stated(plan).losses or ()) < _HOPELESS_LOSS
