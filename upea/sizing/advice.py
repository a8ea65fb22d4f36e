"""What to tell the user about a plan before it runs: a better plan, or that it has no hope.

A *register* has a counting qubit for each bit, a *ladder* has one-bit circuits of many depths, and
*copies* are the same circuit side by side on a chip. A plan *has a signal* if enough of its shots
should escape the noise to find the value.
"""

from upea.builders.forms.base import Forecast
from upea.builders.plan import Plan
from upea.errors import InputError, TooLargeError
from upea.inference.register.faults import MIN_CLEAN_SHARE
from upea.options import Choices
from upea.sizing.objective import Candidate
from upea.sizing.ranking import best_alternative

# Another plan is worth naming if its error is this many times smaller.
_BETTER = 1.15
# Shots times gates times amplitudes, for which a device model takes some minutes.
_MAX_HOPELESS_WORK = 2**36
# Keeps that product within the range of a float.
_MOST_COUNTED_QUBITS = 200
# At this loss (-ln of the fidelity), 14% of the shots are free of error: about the least to use.
_BEARABLE_LOSS = 2

_NONE_BETTER = "No other kind or size of circuit is expected to give a smaller error."
_LADDER_IS_BEST = (
    "The ladder is the best choice here: it gives the smallest error for a given number of calls "
    "and gates."
)
_LADDER_FOR_GROVER = (
    "ladder=True is the better choice for a count or an amplitude. With the same calls and depth "
    "it gives about half the error, and it needs no control qubit."
)
_COMPUTED_POWERS = (
    "The powers of U are computed from its matrix, so a high power takes no more gates than a low "
    "one. For a general circuit the noise would grow with the power, but here it does not. To "
    "repeat U instead, use merge=False."
)
_MERGED_STEPS = (
    "The Grover steps act on so few qubits that the transpiler merges them. The run therefore has "
    "fewer gates and less noise than repeated steps would have. To repeat them instead, use "
    "merge=False."
)


def remarks_on(plan: Plan, *, runs_gates: bool) -> list[str]:
    """Return what a dry run or a result should say about how the plan came about.

    `runs_gates` says whether the figures describe gates on a device, or on a model of one.
    """
    remarks = list(plan.evolution.remarks)
    # An energy's exact evolution computes its powers too, but its gates are counted for a device.
    if runs_gates and plan.evolution.on_a_device.has_computed_powers:
        remarks.append(_COMPUTED_POWERS)
    if plan.has_merged_steps and not plan.noiseless:
        remarks.append(_MERGED_STEPS)
    return remarks


def advice(chosen: Candidate) -> str | None:
    """Say what would do better with the same shots, if there is anything to choose."""
    if chosen.plan.runs_as_written:
        return None
    texts = [text for text in (_better_form(chosen), _with_copies(chosen)) if text]
    if texts and chosen.plan.evolution.has_computed_powers:
        texts.append(f"Note that {_COMPUTED_POWERS}.")
    return " ".join(texts) or None


def _with_copies(chosen: Candidate) -> str | None:
    """Say how much copies would gain, if the plan has none and they would help."""
    drafter, plan = chosen.drafter, chosen.plan
    alone = drafter.predict(plan)
    if plan.copies != 1 or plan.layout or not (alone.fidelity and alone.has_signal):
        return None
    try:
        many = drafter.predict(drafter.plan(chosen.approach, chosen.choices.but(copies="auto")))
    except InputError:  # the backend has no chip, or the form cannot have copies
        return None
    if _BETTER * many.error > alone.error:
        return None
    saving = (alone.statistical / many.statistical) ** 2
    return (
        f'copies="auto" should give an error of about {many.error:.2g}, or the present error with '
        f"{saving:.2g} times fewer shots."
    )


def _better_form(chosen: Candidate) -> str | None:
    """Name the best ladder and the best register, where they should beat the chosen plan."""
    plan, forecast = chosen.plan, chosen.drafter.predict(chosen.plan)
    if forecast.fidelity is None:  # no errors are stated, so only a general rule can be given
        if not plan.evolution.quantity.is_probability:
            return None
        return _LADDER_IS_BEST if plan.form.is_ladder else _LADDER_FOR_GROVER
    plain = Choices(twirl=False, verify=chosen.choices.verify, merge=chosen.choices.merge)
    plain = plain.but(layout=plan.layout, copies=plan.copies)
    others = [_best_of_kind(chosen, plain, ladders=ladders) for ladders in (True, False)]
    better = [other for other in others if other and _is_better(other, forecast)]
    if not better:
        return _NONE_BETTER if forecast.has_signal else None
    texts = [
        f"{_as_options(other)} should give an error of about {other.forecast.error:.2g}"
        for other in sorted(better, key=lambda other: other.forecast.error)
    ]
    return f"With the same shots, {', and '.join(texts)}."


def _best_of_kind(chosen: Candidate, choices: Choices, *, ladders: bool) -> Candidate | None:
    """Return the best ladder, or the best register, of any size with the chosen plan's shots."""
    shots = int(chosen.plan.settings.shots.sum())
    unsized = choices.but(
        shots=shots, ladder="auto", precision=None, depth=None, calls=None, bits=None
    )
    approaches = chosen.drafter.approaches(unsized, ladders=ladders)
    return best_alternative(chosen.drafter, unsized, approaches)


def _is_better(other: Candidate, forecast: Forecast) -> bool:
    return _BETTER * other.forecast.error < forecast.error


def _as_options(candidate: Candidate) -> str:
    """Return the options that a user would give to get this candidate's form and size."""
    if not candidate.plan.form.is_ladder:
        return f"bits={candidate.plan.protocol.bits}"
    depth = 0 if candidate.plan.depth == 0 else candidate.choices.depth
    return "ladder=True" if depth is None else f"ladder=True with depth={depth}"


def too_deep(chosen: Candidate) -> list[str]:
    """Warn of a circuit that gives only noise, or more error than a shallower one would."""
    drafter, plan, choices = chosen.drafter, chosen.plan, chosen.choices
    if plan.noiseless:
        return []
    forecast = drafter.predict(plan)
    if forecast.fidelity is None:
        return []
    is_sized_by_forecast = choices.precision or (plan.form.is_ladder and not choices.depth)
    if forecast.has_signal and (forecast.fidelity >= MIN_CLEAN_SHARE or is_sized_by_forecast):
        return []
    remedy = _shallower_plan(chosen, forecast)
    if remedy is None and forecast.has_signal:
        return []
    if remedy is None:
        remedy = (
            f"Even the shallowest circuit is too deep: use {drafter.problem.smaller}, or a better "
            "device."
        )
    return [
        f"This circuit is too deep for {drafter.runner.name}: by its error rates, only "
        f"{forecast.fidelity:.1%} of shots are free of errors. {remedy}"
    ]


def _shallower_plan(chosen: Candidate, forecast: Forecast) -> str | None:
    """Name a plan with fewer gates and less error, if there is one."""
    plan = chosen.plan
    # Each entry says whether to look among ladders. The plan's own kind comes first, except for a
    # register that counts: noise biases that at any size.
    if plan.form.is_ladder:
        kinds = [True]
    elif plan.evolution.quantity.is_fraction:
        kinds = [True, False]
    else:
        kinds = [False] if forecast.has_signal else [False, True]
    for ladders in kinds:
        other = _best_of_kind(chosen, chosen.choices, ladders=ladders)
        if other and other.plan.device_gates < plan.device_gates and _is_better(other, forecast):
            if ladders != plan.form.is_ladder:
                return f"{_as_options(other)} would do better."
            present_size = plan.depth or plan.protocol.bits
            return f"{other.size_in_words.capitalize()} would do better than {present_size:,}."
    return None


def refuse_if_hopeless(chosen: Candidate, *, sized_by_user: bool) -> None:
    """Refuse a run that would give only noise, if running it would also be a waste.

    It is a waste on a paid backend unless the user chose its size, and on a slow simulation.
    """
    drafter, plan, runner = chosen.drafter, chosen.plan, chosen.drafter.runner
    if plan.noiseless:
        return
    amplitudes = 2.0 ** min(plan.qubits, _MOST_COUNTED_QUBITS)
    is_slow = chosen.shots * amplitudes * plan.device_gates > _MAX_HOPELESS_WORK
    is_a_waste = not sized_by_user if runner.may_cost else is_slow
    if not is_a_waste or drafter.predict(plan).has_signal:
        return
    stated = drafter.transpiler.stated(plan)
    assert stated.losses is not None
    gates = stated.cost.two_qubit_gates or 0
    bearable_gates = _BEARABLE_LOSS * gates / max(stated.losses.gates, 1e-9)
    remedy = f"Use {drafter.problem.smaller}"
    plain = Choices(twirl=False, merge=chosen.choices.merge)
    if ladder := _best_of_kind(chosen, plain, ladders=True):
        remedy = f"ladder=True would fit, with an error of about {ladder.forecast.error:.2g}"
        if ladder.plan.evolution.has_computed_powers:
            remedy += f". {_COMPUTED_POWERS.removesuffix('.')}"
    if runner.may_cost:
        remedy += ". To run the circuit anyway, give bits or depth"
    raise TooLargeError(
        f"this run would give only noise: its circuit has about {gates:,} two-qubit gates, and the "
        f"limit for a signal on {runner.name} is about {bearable_gates:,.0f}. {remedy}"
    )
