"""Work out what a run would take and give."""

from __future__ import annotations

from upea.builders.cost import logical_cost
from upea.builders.plan import Plan, check_length
from upea.errors import TooLargeError
from upea.execution.base import Quote, Runner
from upea.options import Choices
from upea.records.schema import Cost
from upea.reports.preview import Preview
from upea.sizing.advice import advice, too_deep
from upea.sizing.choice import MAX_PREVIEWED_GATES
from upea.sizing.drafts import Drafter

# A circuit that gives only noise is worth no more than a moment's transpiling.
_SHORT_GATES = 500
_HOPELESS_LOSS = 5.0
_NOT_TRANSPILED = (
    "This circuit is too deep for a noisy backend, so it was not transpiled. Its cost is scaled up "
    "from that of a shorter one."
)
_NOISE_LEFT_OUT = "The backend states no errors, so the expected error leaves out its noise."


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
    notes += [
        *(compiled.notes if compiled else ()),
        *too_deep(plan, choices, drafter),
        *quote.cautions,
        quote.objection or "",
    ]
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
    return (
        bool(plan.evolution.step_sizes) or sum(drafter.stated(plan).losses or ()) < _HOPELESS_LOSS
    )
