"""What a run would take and give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from upea.builders.cost import logical_cost
from upea.builders.plan import Plan
from upea.errors import TooLargeError
from upea.execution.base import Compiled, Quote, Runner
from upea.inference.levels import UNIFORM_STDERR
from upea.inference.register.checks.signal import MIN_CLEAN_SHARE
from upea.records.schema import Cost

# Transpiling more takes minutes, and no device would leave one shot unharmed.
_MAX_PREVIEWED_GATES = 50_000
_NOT_TRANSPILED = (
    "This circuit is too deep for a noisy backend, so it was not transpiled. Its cost is that "
    "with every pair of qubits coupled, and routing would add to it."
)
_NOISE_LEFT_OUT = "The expected error leaves out the backend's noise."


@dataclass(frozen=True)
class Preview:
    """What a run would take and give. `qpu_seconds` and `jobs` are for IBM's service."""

    backend: str
    bits: int
    shots: int
    settings: int
    cost: Cost
    fidelity: float | None
    expected_stderr: float
    qpu_seconds: float | None
    jobs: int | None
    warnings: tuple[str, ...]
    total_calls: int = 0
    advice: str | None = None
    depth: int | None = None


def preview_of(plan: Plan, runner: Runner, compile_it: Callable[[], Compiled]) -> Preview:
    """Transpile, unless the circuit is far too deep."""
    compiled, notes = _compiled(plan, runner, compile_it)
    cost, fidelity = compiled.cost, compiled.outlook.fidelity
    if cost.two_qubit_gates is None:
        cost = logical_cost(plan, on_a_device=True)
    quote = runner.quote(compiled) if compiled.programs else Quote()
    error = plan.form.phase_error(plan.settings) / max(1 if fidelity is None else fidelity, 1e-12)
    return Preview(
        backend=runner.name,
        bits=plan.protocol.bits,
        shots=int(plan.settings.shots.sum()),
        settings=len(plan.settings),
        cost=cost,
        fidelity=fidelity,
        expected_stderr=plan.problem.value_per_turn * min(error, UNIFORM_STDERR),
        qpu_seconds=quote.seconds,
        jobs=quote.jobs,
        warnings=(*notes, *filter(None, [quote.objection])),
        total_calls=plan.total_calls,
        advice=plan.form.recommendation(plan.problem),
        depth=plan.form.depth(plan.settings),
    )


def too_deep(compiled: Compiled, runner: Runner) -> list[str]:
    """Warn of a circuit that will leave little signal."""
    plan, fidelity = compiled.plan, compiled.outlook.fidelity
    if fidelity is None or fidelity >= MIN_CLEAN_SHARE:
        return []
    advice = plan.form.advice(plan.problem, plan.settings, fidelity)
    return [
        f"This circuit is too deep for {runner.name}: by its error rates, only {fidelity:.1%} of "
        f"shots escape every error. {advice}"
    ]


def warnings_of(compiled: Compiled, runner: Runner) -> tuple[str, ...]:
    """Return all that is known to be amiss before the run."""
    notes = [*compiled.plan.problem.notes, *compiled.notes, *too_deep(compiled, runner)]
    return tuple(dict.fromkeys(notes))


def _compiled(
    plan: Plan, runner: Runner, compile_it: Callable[[], Compiled]
) -> tuple[Compiled, tuple[str, ...]]:
    try:
        if plan.noiseless or plan.device_gates <= _MAX_PREVIEWED_GATES:
            return (compiled := compile_it()), warnings_of(compiled, runner)
        note = _NOT_TRANSPILED
    except TooLargeError as limit:
        note = f"This cannot run on {runner.name}: {limit}."
    note += "" if plan.noiseless else f" {_NOISE_LEFT_OUT}"
    return Compiled(plan, (), logical_cost(plan, gates=False)), (*plan.problem.notes, note)
