"""Transpile a plan once, for all its settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression, ParameterVector
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target, generate_preset_pass_manager

from upea.arrays import Floats
from upea.builders.cost import logical_cost, measured_cost
from upea.builders.plan import Plan, Program
from upea.errors import InputError, excerpt
from upea.execution.base import Compiled

# Levels 2 and 3 drop rotations of about 1e-4 radians, which add up when U is repeated.
_TINY_ANGLE = 1e-3
# Routing is random, and luck is worth a tenth of a short circuit's two-qubit gates.
_SHORT_CIRCUIT = 250
_ROUTINGS = 6


def as_built(
    plan: Plan, adapt: Callable[[QuantumCircuit], QuantumCircuit] = lambda circuit: circuit
) -> Compiled:
    """Return the plan for an ideal simulator, which takes the circuits without transpiling."""
    programs = tuple(replace(each, circuit=adapt(each.circuit)) for each in plan.programs)
    return Compiled(plan, programs, logical_cost(plan))


def compile_for(
    plan: Plan,
    seed: int,
    *,
    target: Target | None = None,
    level: int = 2,
    layout: Sequence[int] | None = None,
    **constraints: Any,
) -> Compiled:
    """Return the plan in a backend's gates, with bare parameters and its true cost."""
    if target is not None:
        check_capable(plan, target)
    if layout is not None and len(set(layout)) != plan.qubits:
        raise InputError(f"layout must list {plan.qubits} distinct qubits, counting qubits first")
    programs = tuple(
        _transpiled(each, seed, level, target=target, initial_layout=layout, **constraints)
        for each in plan.programs
    )
    circuit, cost = programs[-1].circuit, logical_cost(plan, gates=plan.noiseless)
    if not plan.noiseless:
        depth, pairs = measured_cost(circuit)
        sizes = {"qubits": len(active_qubits(circuit)), "depth": depth, "two_qubit_gates": pairs}
        cost = cost.model_copy(update=sizes)
    fidelity = None if target is None or plan.noiseless else target_fidelity(circuit, target)
    return Compiled(plan, programs, cost, fidelity)


def _transpiled(program: Program, seed: int, level: int, **constraints: Any) -> Program:
    circuit, target = program.circuit, constraints["target"]
    if _has_tiny_angles(circuit):
        level = min(level, 1)
    routed = target is not None and circuit.num_qubits > 2 and len(circuit) <= _SHORT_CIRCUIT
    try:
        routings = [
            generate_preset_pass_manager(level, seed_transpiler=each, **constraints).run(circuit)
            for each in range(seed, seed + (_ROUTINGS if routed else 1))
        ]
    except QiskitError as error:
        raise InputError(f"the circuit does not fit the backend: {excerpt(error, 300)}") from None
    program = with_bare_parameters(min(routings, key=QuantumCircuit.num_nonlocal_gates), program)
    if target is not None:
        check_against(program.circuit, target)
    return program


def check_capable(plan: Plan, target: Target) -> None:
    """Refuse, before building anything, a plan that the backend cannot hold."""
    if target.num_qubits and plan.qubits > target.num_qubits:
        raise InputError(
            f"the circuit needs {plan.qubits} qubits, and the backend has {target.num_qubits}: "
            "use fewer bits, or iterative=True"
        )
    for operation, refusal in plan.form.needs.items():
        if operation not in target.operation_names:
            raise InputError(refusal)


def check_against(circuit: QuantumCircuit, target: Target) -> None:
    """Refuse a gate that the device lacks: samplers accept such circuits without a word."""
    for name, qubits in set(instructions(circuit)):
        if not target.instruction_supported(name, qubits):
            raise InputError(f"the backend has no {name} on the qubits {qubits}")


def instructions(circuit: QuantumCircuit) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield each instruction's name and qubits, those inside conditions too."""
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    for item in circuit.data:
        qubits = tuple(index[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            for block in item.operation.blocks:
                yield from (
                    (n, tuple(qubits[q] for q in inner)) for n, inner in instructions(block)
                )
        elif item.name != "barrier":
            yield item.name, qubits


def active_qubits(circuit: QuantumCircuit) -> tuple[int, ...]:
    """Return the qubits that anything acts on."""
    return tuple(sorted({qubit for _, qubits in instructions(circuit) for qubit in qubits}))


def target_fidelity(circuit: QuantumCircuit, target: Target, scale: float = 1.0) -> float | None:
    """Return the chance that no instruction fails, or None if the target states no errors."""
    errors = []
    for name, qubits in instructions(circuit):
        error = getattr(target[name].get(qubits), "error", None)
        if error is not None:
            # A gate's stated error is an average over states, which hides a share of the faults.
            errors.append(error * scale * (1 if name == "measure" else 1 + 2.0 ** -len(qubits)))
    return math.prod(max(0.0, 1 - error) for error in errors) if errors else None


def _has_tiny_angles(circuit: QuantumCircuit) -> bool:
    angles = [
        parameter
        for item in circuit.data
        if item.is_standard_gate() or item.name in ("mcphase", "diagonal")
        for parameter in item.params
        if not isinstance(parameter, ParameterExpression)
    ]
    radians = np.array([np.angle(x) if isinstance(x, complex) else x for x in angles], float)
    gaps = np.abs(radians - np.pi / 2 * np.rint(radians / (np.pi / 2)))
    return bool(np.any((gaps > 1e-12) & (gaps < _TINY_ANGLE)))


def with_bare_parameters(circuit: QuantumCircuit, source: Program) -> Program:
    """Give each expression, such as θ + π, a parameter of its own: servers mishandle them."""
    columns = dict(zip(source.circuit.parameters, source.values.T, strict=True))
    circuit.global_phase = 0
    places = [index for index, item in enumerate(circuit.data) if item.is_parameterized()]
    bare = ParameterVector("angle", 3 * len(places))
    values: list[Floats] = []
    for index in places:
        item = circuit.data[index]
        gate: Gate = item.operation.copy()
        parameters = list(gate.params)
        for slot, expression in enumerate(parameters):
            if isinstance(expression, ParameterExpression):
                # Transpiling only adds and scales angles.
                constant = float(expression.bind(dict.fromkeys(expression.parameters, 0)))
                terms = (float(expression.gradient(p)) * columns[p] for p in expression.parameters)
                parameters[slot] = bare[len(values)]
                values.append(sum(terms, np.full(len(source.rows), constant)))
        gate.params = parameters
        circuit.data[index] = item.replace(operation=gate)
    return Program(circuit, source.rows, np.array(values).reshape(-1, len(source.rows)).T)
