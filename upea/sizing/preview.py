"""The dry run of a plan: its cost, its expected error, and what to know before running it."""

from upea.builders.cost import logical_cost
from upea.builders.forms.base import Compilation
from upea.builders.plan import check_length
from upea.errors import TooLargeError
from upea.execution.base import Compiled, Quote, Runner
from upea.execution.simulators.shortcut import ShortcutRunner
from upea.records.schema import Cost
from upea.reports.results import Preview
from upea.sizing.advice import advice, remarks_on, too_deep
from upea.sizing.objective import Candidate
from upea.sizing.outlook import doubts, expected_error
from upea.sizing.ranking import MAX_PREVIEWED_GATES

# A circuit of this many gates transpiles in a moment, so that is done even if it gives only noise.
_SHORT_GATES = 500
# At this loss (-ln of the fidelity), fewer than 1% of the shots are free of error.
_HOPELESS_LOSS = 5.0

_NOT_TRANSPILED = (
    "This circuit is too deep for a noisy backend, so it was not transpiled. Its cost is scaled up "
    "from that of a shorter one."
)
_NOISE_LEFT_OUT = (
    "The backend reports no error rates, so the expected error leaves out its noise. The real "
    "error may be larger."
)


def preview_of(chosen: Candidate, executor: Runner, *, runs_alone: bool = True) -> Preview:
    """Return the dry run. `executor` is the backend's runner, or the shortcut in its place.

    Only a plan that `runs_alone`, and not within a scan, gets a price and advice.
    """
    drafter, plan, runner = chosen.drafter, chosen.plan, chosen.drafter.runner
    compiled, warnings = None, []
    try:
        if plan.noiseless or _is_worth_transpiling(chosen):
            compiled = drafter.transpiler.compile(plan, executor)
            executor.check_size(plan, compiled.cost.qubits or 0)
        else:
            warnings.append(_NOT_TRANSPILED)
            check_length(plan.device_gates)
    except TooLargeError as limit:
        warnings.append(f"This cannot run on {runner.name}: {limit}.")
    cost = _cost(chosen, compiled)
    quote = runner.quote(compiled) if runs_alone and compiled and compiled.programs else Quote()
    forecast = drafter.predict(plan)

    if compiled:
        warnings += compiled.notes
    warnings += [*(too_deep(chosen) or doubts(chosen)), *quote.cautions]
    if quote.objection:
        warnings.append(quote.objection)
    if not plan.noiseless and forecast.fidelity is None:
        warnings.append(_NOISE_LEFT_OUT)
    # The backend named "exact" runs no gates at all.
    remarks = remarks_on(plan, runs_gates=not isinstance(runner, ShortcutRunner))
    remarks += plan.evolution.on_a_device.cost_remarks
    return Preview(
        backend=runner.name,
        bits=plan.protocol.bits,
        shots=int(plan.settings.shots.sum()),
        settings=len(plan.settings),
        cost=cost,
        fidelity=forecast.fidelity if compiled is None else compiled.outlook.fidelity,
        expected_stderr=expected_error(chosen),
        qpu_seconds=quote.seconds,
        jobs=quote.jobs,
        warnings=tuple(dict.fromkeys([*drafter.problem.notes, *plan.warnings, *warnings])),
        total_calls=plan.total_calls,
        advice=advice(chosen) if runs_alone else None,
        depth=plan.depth,
        places=compiled.places if compiled and runner.has_chip else (),
        notes=(*drafter.problem.remarks, *remarks, *runner.remarks),
    )


def _cost(chosen: Candidate, compiled: Compiled | None) -> Cost:
    """Return the deepest circuit's cost: as transpiled, scaled up, or with all pairs coupled."""
    cost = Cost()
    if compiled:
        cost = compiled.cost
    elif not chosen.plan.noiseless:
        cost = chosen.drafter.transpiler.stated(chosen.plan).cost
    return logical_cost(chosen.plan, on_a_device=True) if cost.two_qubit_gates is None else cost


def _is_worth_transpiling(chosen: Candidate) -> bool:
    """Return whether the plan is quick to transpile, or at least has some hope of a signal."""
    plan = chosen.plan
    if plan.device_gates <= _SHORT_GATES:
        return True
    if plan.device_gates > MAX_PREVIEWED_GATES:
        return False
    if plan.form.compilation is Compilation.ONE_STEP:
        return True
    return sum(chosen.drafter.transpiler.stated(plan).losses or ()) < _HOPELESS_LOSS
