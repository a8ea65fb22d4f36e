"""Transpile a plan once, for all its settings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, ParameterExpression, ParameterVector
from qiskit.exceptions import QiskitError
from qiskit.transpiler import PassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes import ApplyLayout
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from upea.arrays import Floats
from upea.builders.cost import logical_cost
from upea.builders.plan import Plan, Program
from upea.errors import InputError, TooLargeError, excerpt
from upea.execution.base import COHERENT_BIAS, NO_CHIP, NO_DURATIONS, Compiled, Outlook
from upea.execution.devices import twirling
from upea.execution.devices.copies import with_copies
from upea.execution.devices.decoupling import can_decouple, decoupled
from upea.execution.devices.fidelity import Couplings, gate_seconds, outlook_on
from upea.execution.devices.placement import BestPlacement, best_routing
from upea.execution.devices.scheduling import stated, with_fast_measurements
from upea.execution.devices.tiling import as_written, tiled
from upea.synthesis.blocks import measured_size
from upea.synthesis.controls import active_qubits, instructions
from upea.synthesis.flatten import MAX_QUBITS

# Levels 2 and 3 drop rotations of about 1e-4 radians, which add up when U is repeated.
_TINY_ANGLE = 1e-3
# In a longer circuit, the luck of routing averages out.
_SHORT_CIRCUIT = 250

# A quarter of a gigabyte of angles.
_MAX_TWIRL_ANGLES = 2**25


def compile_for(
    plan: Plan,
    seed: int,
    *,
    target: Target | None = None,
    level: int = 2,
    layout: Sequence[int] | None = None,
    fast_measurements: bool = False,
    couplings: Couplings | None = None,
    provider_twirls: bool = False,
    noise_scale: float = 1.0,
    **constraints: Any,
) -> Compiled:
    """Return the plan in a backend's gates, twirled and decoupled, with its true cost."""
    if target is not None:
        check_capable(plan, target)
        target = twirling.twirlable(target) if plan.twirl or provider_twirls else target
    has_chip = target is not None and target.build_coupling_map() is not None
    layout, allowed = plan.layout or layout, None
    if plan.copies != 1:
        if not has_chip:
            raise InputError(NO_CHIP.format("copies"))
        layout, allowed = None, layout
    layout = plan.evolution.written_on or _checked_layout(plan, layout)
    decouple = bool(plan.decouple) and can_decouple(target)
    if plan.decouple is True and not decouple:
        raise InputError(NO_DURATIONS)
    coupling = constraints.get("coupling_map")
    width = getattr(target, "num_qubits", None) or (coupling.size() if coupling else MAX_QUBITS)
    if (last := max(layout or allowed or [0])) >= width:
        raise InputError(f"the backend has no qubit {last}: its last is {width - 1}")

    def transpile(program: Program, place: Sequence[int] | None, **more: Any) -> Program:
        place = list(place[: plan.qubits]) if place else None
        given = {"target": target, "initial_layout": place, **constraints, **more}
        if place and not has_chip and given.get("coupling_map") is None:
            program, given["initial_layout"] = _moved_to(place, program), None
        return _transpiled(program, seed, level, fast_measurements, couplings or {}, **given)

    programs, unrouted = None, partial(transpile, routing_method="none")
    if plan.evolution.written_on:
        programs = as_written(plan, target, constraints.get("basis_gates"), unrouted)
    elif plan.evolution.step_sizes and constraints.get("coupling_map") is None:
        programs = tiled(plan, target, couplings or {}, layout, unrouted)
    if programs is None:
        deepest = transpile(plan.programs[-1], layout)
        if plan.copies != 1:  # all circuits of a copy must share their qubits
            layout = deepest.circuit.layout.initial_index_layout(filter_ancillas=True)
        programs = [*(transpile(each, layout) for each in plan.programs[:-1]), deepest]
    notes = []
    if plan.twirl:
        try:
            programs = _all_twirled(plan, programs, seed, target, constraints.get("basis_gates"))
        except InputError as obstacle:
            if plan.twirl is True:
                raise InputError(f"cannot twirl: {obstacle}") from None
            notes.append(f"The circuit was not twirled: {obstacle}. {COHERENT_BIAS}")
    if target is not None:
        for number, program in enumerate(programs):
            circuit = program.circuit
            circuit = with_fast_measurements(circuit, target) if fast_measurements else circuit
            circuit = decoupled(circuit, target, couplings) if decouple else circuit
            check_against(circuit, target)
            if layout is not None and plan.copies == 1:
                _check_alive(circuit, target)
            programs[number] = replace(program, circuit=circuit)
    # Gates may cancel at some powers, so the highest need not have the longest circuit.
    circuit = max((each.circuit for each in reversed(programs)), key=len)
    cost = logical_cost(plan, gates=plan.noiseless)
    if not plan.noiseless:
        depth, pairs = measured_size(circuit)
        sizes = {"qubits": len(active_qubits(circuit)), "depth": depth, "two_qubit_gates": pairs}
        cost = cost.model_copy(update=sizes)
    outlook = Outlook()
    if target is not None and not plan.noiseless:
        outlook = outlook_on(circuit, target, noise_scale, couplings)
    twirl = bool(plan.twirl) and not notes
    compiled = Compiled(plan, tuple(programs), cost, outlook, tuple(notes), twirl, decouple)
    if target is None or plan.copies == 1:
        return compiled
    return with_copies(compiled, target, couplings or {}, allowed, noise_scale)


def _checked_layout(plan: Plan, layout: Sequence[int] | None) -> Sequence[int] | None:
    fits = layout is not None and (len(layout) == plan.qubits or plan.evolution.step_sizes)
    if layout is None or (plan.is_trial and not fits):
        return None
    # A layout that was written for a register, or for every qubit of H, has some to spare.
    most = len(layout) if plan.evolution.dropped_qubits or plan.form.is_ladder else plan.qubits
    if len(set(layout)) != len(layout) or not plan.qubits <= len(layout) <= most:
        raise InputError(f"layout must list {plan.qubits} distinct qubits, counting qubits first")
    return layout


def _moved_to(place: Sequence[int], program: Program) -> Program:
    """Where every pair is coupled, a transpiler takes no layout."""
    circuit = QuantumCircuit(QuantumRegister(max(place) + 1, "q"), *program.circuit.cregs)
    return replace(program, circuit=circuit.compose(program.circuit, place))


def _all_twirled(
    plan: Plan, programs: list[Program], seed: int, target: Target | None, basis: list[str] | None
) -> list[Program]:
    if sum(len(each.circuit) * len(each.rows) for each in programs) > 2 * _MAX_TWIRL_ANGLES:
        raise InputError("its angles, for all settings, would not fit in a job")
    rng, replicates = np.random.default_rng(seed), plan.settings.replicate[:: plan.protocol.rounds]
    results, seconds = [], gate_seconds(target)
    for program in programs:
        gates = program.circuit.count_ops().keys()
        native = basis or ([] if target is None else target.operation_names)
        if gates <= twirling.TWIRLABLE and {"rz", "sx", "x"} <= set(native):
            results.append(twirling.twirled(program, replicates[program.rows], rng, seconds))
            continue
        pulses = translated(
            program, None, [*twirling.PULSE_BASIS, *gates & {*twirling.CLIFFORD_PAIRS}]
        )
        framed = twirling.twirled(pulses, replicates[program.rows], rng, seconds)
        results.append(translated(framed, target, basis))
        if measured_size(results[-1].circuit)[1] > measured_size(program.circuit)[1]:
            raise InputError("with this backend's gates, that would take more two-qubit gates")
    return results


def translated(program: Program, target: Target | None, basis: list[str] | None) -> Program:
    try:
        circuit = generate_translation_passmanager(target, basis).run(program.circuit)
    except QiskitError:
        raise InputError("this backend's gates cannot express the frames") from None
    return with_bare_parameters(circuit, program)


def _transpiled(
    program: Program,
    seed: int,
    level: int,
    fast_measurements: bool,
    couplings: Couplings,
    **constraints: Any,
) -> Program:
    circuit, target = program.circuit, constraints["target"]
    on_device = target is not None and target.build_coupling_map() is not None
    movable = on_device and level > 0 and constraints["initial_layout"] is None
    if _has_tiny_angles(circuit):
        level = min(level, 1)

    try:
        manager = generate_preset_pass_manager(level, seed_transpiler=seed, **constraints)
        if movable and target.qubit_properties:
            if circuit.num_qubits > 2 and len(circuit) <= _SHORT_CIRCUIT:
                manager.layout = best_routing(target, seed)
            placement = BestPlacement(target, couplings, fast_measurements=fast_measurements)
            manager.post_optimization = PassManager([placement, ApplyLayout()])
        best = manager.run(circuit)
    except QiskitError as error:
        raise InputError(f"the circuit does not fit the backend: {excerpt(error, 300)}") from None
    return with_bare_parameters(best, program)


def check_capable(plan: Plan, target: Target) -> None:
    """Refuse, before building anything, a plan that the backend cannot hold."""
    if target.num_qubits and plan.qubits > target.num_qubits:
        room = target.num_qubits - plan.evolution.num_qubits
        advice = f"at most {room} bits, or iterative=True" if room > 0 else "a smaller problem"
        raise TooLargeError(
            f"the circuit needs {plan.qubits} qubits, and the backend has {target.num_qubits}: "
            f"use {advice}"
        )
    for operation, refusal in plan.form.needs.items():
        if operation not in target.operation_names:
            raise InputError(refusal)


def check_against(circuit: QuantumCircuit, target: Target) -> None:
    """Refuse a gate that the device lacks: samplers accept such circuits without a word."""
    for name, qubits in set(instructions(circuit)):
        if not target.instruction_supported(name, qubits):
            raise InputError(f"the backend has no {name} on the qubits {qubits}")


def _check_alive(circuit: QuantumCircuit, target: Target) -> None:
    for name, qubits in set(instructions(circuit)):
        if (stated(target, name, qubits, "error") or 0) >= 1:
            raise InputError(
                f"the layout uses {name} on the qubits {qubits}, which is faulty (its stated error "
                "is 1): choose another layout, or none"
            )


def _has_tiny_angles(circuit: QuantumCircuit) -> bool:
    gates = (x for x in circuit.data if x.is_standard_gate() or x.name in ("mcphase", "diagonal"))
    angles = [x for gate in gates for x in gate.params if not isinstance(x, ParameterExpression)]
    radians = np.array([np.angle(x) if isinstance(x, complex) else x for x in angles], float)
    gaps = np.abs(radians - np.pi / 2 * np.rint(radians / (np.pi / 2)))
    return bool(np.any((gaps > 1e-12) & (gaps < _TINY_ANGLE)))


def with_bare_parameters(circuit: QuantumCircuit, source: Program) -> Program:
    """Give each expression, such as θ + π, a parameter of its own: servers mishandle them."""
    columns = dict(zip(source.circuit.parameters, source.values.T, strict=True))
    circuit.global_phase = 0
    places = [index for index, item in enumerate(circuit.data) if item.is_parameterized()]
    taken = any(parameter.name.startswith("angle[") for parameter in circuit.parameters)
    bare = ParameterVector("turn" if taken else "angle", 3 * len(places))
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
    return replace(source, circuit=circuit, values=np.array(values).reshape(-1, len(source.rows)).T)
