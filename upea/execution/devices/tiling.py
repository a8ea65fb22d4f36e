"""Transpile a step once, and repeat it."""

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
from upea.synthesis.controls import instructions, steps_of

# The qubits are chosen for a circuit of at most so many steps, which is quick to schedule.
_PLACED_STEPS = 48

Place = Sequence[int] | None
# It takes a layout, and must not route.
Transpiler = Callable[[Program, Place], Program]


def tiled(
    plan: Plan, target: Target | None, couplings: Couplings, layout: Place, transpile: Transpiler
) -> list[Program] | None:
    """Return the plan's programs, or None if its step needs routing.

    `layout` lists the qubits that may be used.
    """
    template, place = plan.template, layout
    if target is not None and target.build_coupling_map() is not None:
        pairs = {qubits for _, qubits in instructions(template.circuit) if len(qubits) > 1}
        if (place := any_placement(target, plan.qubits, pairs, layout)) is None:
            return None
        if layout is None or len(layout) > plan.qubits:
            steps = min(plan.largest, _PLACED_STEPS)
            typical = _repeated(transpile(template, place).circuit, steps)
            moves = best_moves(typical, target, couplings, layout)
            place = [moves.get(qubit, qubit) for qubit in place]
    return _of_each_size(plan, transpile(template, place))


def as_written(
    plan: Plan, target: Target | None, basis: Sequence[str] | None, transpile: Transpiler
) -> list[Program]:
    """Return the plan's programs, whose step is the user's own and meets no transpiler."""
    evolution = plan.evolution
    assert isinstance(evolution, AsWritten)
    step = [
        (_native(operation, qubits, target, basis), qubits)
        for operation, qubits in steps_of(evolution.operation, evolution.written_on)
    ]
    frame = transpile(plan.template, evolution.written_on)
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
        circuit.barrier(list(evolution.written_on), label=TIMED)
    return _of_each_size(plan, replace(frame, circuit=circuit))


def _native(
    operation: Any, qubits: list[int], target: Target | None, basis: Sequence[str] | None
) -> Any:
    """Return a gate as it is, or a delay in the device's ticks."""
    name = operation.name
    if target is None:
        names, is_native = basis or (), name in (basis or ())
    else:
        names = target.operation_names
        values = None if name == "delay" else operation.params
        is_native = target.instruction_supported(name, tuple(qubits), parameters=values)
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
    if abs(ticks - (whole := whole_ticks(ticks, target))) > 1e-6 * ticks:
        raise InputError(
            f"this device cannot wait for exactly {operation.duration:g} {operation.unit}: the "
            f"nearest that it can is {whole} dt, which is {whole * tick_of(target) * 1e9:.9g} ns"
        )
    return Delay(whole, "dt" if target.dt else "ns")


def _of_each_size(plan: Plan, one: Program) -> list[Program]:
    sizes = plan.settings.sizes
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    return [Program(_repeated(one.circuit, sizes[x[0]]), x, one.values[x]) for x in groups]


def _repeated(circuit: QuantumCircuit, times: int) -> QuantumCircuit:
    items, result = list(circuit.data), circuit.copy_empty_like()
    start, stop = [place + 1 for place, item in enumerate(items) if item.name == "barrier"][:2]
    for item in items[:start] + items[start:stop] * times + items[stop:]:
        result._append(item)
    return result
