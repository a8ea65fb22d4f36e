"""Compile a plan (the circuits of a run, with their parameter values) for a noiseless simulator."""

from collections.abc import Callable
from dataclasses import replace

from qiskit import QuantumCircuit

from upea.builders.cost import logical_cost
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.execution.base import NO_DURATIONS, Compiled


def as_built(
    plan: Plan, seed: int, adapt: Callable[[QuantumCircuit], QuantumCircuit] = lambda same: same
) -> Compiled:
    """Return the plan's circuits untranspiled, each passed through the simulator's `adapt`.

    A plan that asks for twirling is the exception. It is transpiled to rz, sx, x and cz, since the
    twirl is defined on those gates. Decoupling is refused, as there are no gate durations.
    """
    if plan.decouple:
        raise InputError(NO_DURATIONS)
    if plan.twirl:
        from upea.execution.devices.transpiling import compile_for
        from upea.execution.devices.twirling import PULSE_BASIS

        return compile_for(plan, seed, basis_gates=PULSE_BASIS)
    programs = tuple(replace(program, circuit=adapt(program.circuit)) for program in plan.programs)
    return Compiled(plan, programs, logical_cost(plan))
