"""Transpile a step once, and repeat it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from upea.builders.plan import Plan, Program
from upea.execution.devices.couplings import Couplings
from upea.execution.devices.placement import any_placement, best_moves
from upea.execution.wires import instructions

# The qubits are chosen for a circuit of at most so many steps, which is quick to schedule.
_PLACED_STEPS = 48


def tiled(
    plan: Plan,
    target: Target | None,
    couplings: Couplings,
    layout: Sequence[int] | None,
    transpile: Callable[[Program, Sequence[int] | None], Program],
) -> list[Program] | None:
    """Return the plan's programs, or None if its step needs routing.

    `transpile` takes a layout, and must not route. `layout` lists the qubits that may be used.
    """
    template, place = plan.template, layout
    if target is not None and target.build_coupling_map() is not None:
        pairs = {qubits for _, qubits in instructions(template.circuit) if len(qubits) > 1}
        if (place := any_placement(target, plan.qubits, pairs, layout)) is None:
            return None
        if layout is None or len(layout) > plan.qubits:
            typical = _repeated(
                transpile(template, place).circuit, min(plan.largest, _PLACED_STEPS)
            )
            moves = best_moves(typical, target, couplings, layout)
            place = [moves.get(qubit, qubit) for qubit in place]
    one, sizes = transpile(template, place), plan.settings.sizes
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    return [
        Program(_repeated(one.circuit, sizes[rows[0]]), rows, one.values[rows]) for rows in groups
    ]


def _repeated(circuit: QuantumCircuit, times: int) -> QuantumCircuit:
    items, result = list(circuit.data), circuit.copy_empty_like()
    start, stop = [place + 1 for place, item in enumerate(items) if item.name == "barrier"][:2]
    for item in items[:start] + items[start:stop] * times + items[stop:]:
        result._append(item)
    return result
