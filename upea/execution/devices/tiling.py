"""Transpile one step of a plan, and repeat the result, which is far quicker than the whole circuit.

A plan's *template* is its circuit with a single step, which stands between its first two barriers.
A *program* is a circuit together with the parameter values of the rows that run it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from upea.builders.plan import Plan, Program
from upea.errors import InputError
from upea.evolution.as_written import AsWritten
from upea.execution.devices.fidelity import Couplings
from upea.execution.devices.placement import any_placement, best_moves
from upea.execution.devices.scheduling import TIMED, tick_of, whole_ticks
from upea.synthesis.controls import gates_of, instructions

# The qubits are chosen for a circuit of at most so many steps, which is quick to schedule.
_PLACED_STEPS = 48

Layout = Sequence[int] | None
# It transpiles a program onto a layout, and must not add swaps.
Transpiler = Callable[[Program, Layout], Program]


def tiled(
    plan: Plan, target: Target | None, couplings: Couplings, layout: Layout, transpile: Transpiler
) -> list[Program] | None:
    """Return the plan's programs, or None if its step needs routing.

    `layout` lists the qubits that may be used.
    """
    template, chosen = plan.template, layout
    if target is not None and target.build_coupling_map() is not None:
        pairs = {qubits for _, qubits in instructions(template.circuit) if len(qubits) > 1}
        chosen = any_placement(target, plan.qubits, pairs, layout)
        if chosen is None:
            return None
        if layout is None or len(layout) > plan.qubits:  # there is a choice of qubits
            steps = min(plan.largest, _PLACED_STEPS)
            typical = _repeated(transpile(template, chosen).circuit, steps)
            moves = best_moves(typical, target, couplings, layout)
            chosen = [moves.get(qubit, qubit) for qubit in chosen]
    return _of_each_size(plan, transpile(template, chosen))


def as_written(
    plan: Plan, target: Target | None, basis: Sequence[str] | None, transpile: Transpiler
) -> list[Program]:
    """Return the plan's programs, with the user's own gates as the step.

    The template is transpiled, and whatever that made of the step is then replaced by those gates.
    """
    evolution = plan.evolution
    assert isinstance(evolution, AsWritten)
    step = [
        (_native(operation, qubits, target, basis), qubits)
        for operation, qubits in gates_of(evolution.operation, evolution.physical_qubits)
    ]
    frame = transpile(plan.template, evolution.physical_qubits)
    circuit = frame.circuit.copy_empty_like()
    barriers = 0
    for item in frame.circuit.data:
        if item.name != "barrier":
            if barriers != 1:
                circuit._append(item)
            continue
        barriers += 1
        if barriers == 2:
            for operation, qubits in step:
                circuit.append(operation, qubits)
        circuit.barrier(list(evolution.physical_qubits), label=TIMED)
    return _of_each_size(plan, replace(frame, circuit=circuit))


def _native(
    operation: Any, qubits: list[int], target: Target | None, basis: Sequence[str] | None
) -> Any:
    """Return a gate as it is, or a delay in the device's ticks. Refuse what the device lacks."""
    name = operation.name
    if target is None:
        names, is_native = basis or (), name in (basis or ())
    else:
        names = target.operation_names
        values = None if name == "delay" else operation.params
        is_native = target.instruction_supported(name, tuple(qubits), parameters=values)
    backwards = tuple(reversed(qubits))
    if (
        not is_native
        and target is not None
        and target.instruction_supported(name, backwards, parameters=values)
    ):
        raise InputError(
            f"this backend's {name} runs only in the direction from qubit {backwards[0]} to qubit "
            f"{backwards[-1]}. Give the qubits in that order, as {list(backwards)}, or reverse the "
            "gate's direction in your circuit"
        )
    if not is_native:
        gates = sorted(set(names) & get_standard_gate_name_mapping().keys() - {"measure", "reset"})
        raise InputError(
            f"{name} on the qubits {tuple(qubits)} is not native to this backend, so it would not "
            f"run as written. Its gates are {', '.join(gates)}, each on its own qubits or couplers"
        )
    if name != "delay" or target is None:
        return operation
    ticks = operation.duration
    if operation.unit != "dt":
        ticks = apply_prefix(ticks, operation.unit) / tick_of(target)
    whole = whole_ticks(ticks, target)
    if not math.isclose(ticks, whole, rel_tol=1e-6):
        raise InputError(
            f"this device cannot run a delay of exactly {operation.duration:g} {operation.unit}: "
            f"the nearest possible delay is {whole} dt, which is "
            f"{whole * tick_of(target) * 1000000000.0:.9g} ns"
        )
    return Delay(whole, "dt" if target.dt else "ns")


def _of_each_size(plan: Plan, template: Program) -> list[Program]:
    """Return a program for each number of steps in the plan, from the transpiled template."""
    programs = []
    for size in np.unique(plan.settings.sizes):
        rows = np.flatnonzero(plan.settings.sizes == size)
        programs.append(Program(_repeated(template.circuit, size), rows, template.values[rows]))
    return programs


def _repeated(circuit: QuantumCircuit, times: int) -> QuantumCircuit:
    """Return a circuit with the part between its first two barriers repeated so many times."""
    items, result = list(circuit.data), circuit.copy_empty_like()
    start, stop = [index + 1 for index, item in enumerate(items) if item.name == "barrier"][:2]
    for item in items[:start] + items[start:stop] * times + items[stop:]:
        result._append(item)
    return result
