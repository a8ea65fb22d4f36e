"""Compile for an ideal simulator."""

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
    """Return the plan for an ideal simulator, which takes the circuits without transpiling."""
    if plan.decouple:
        raise InputError(NO_DURATIONS)
    if plan.twirl:
        from upea.execution.devices.transpiling import compile_for
        from upea.execution.devices.twirling import PULSE_BASIS

        return compile_for(plan, seed, basis_gates=PULSE_BASIS)
    programs = tuple(replace(each, circuit=adapt(each.circuit)) for each in plan.programs)
    return Compiled(plan, programs, logical_cost(plan))
