"""Transpile a plan once, for all its settings.

A *program* is a parametrised circuit together with the parameter values of the rows that run it.
A *twirl* surrounds gates with random Pauli gates, and *decoupling* puts pulses on waiting qubits.
*Copies* are the same circuit side by side on a chip.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, ParameterExpression, ParameterVector
from qiskit.exceptions import QiskitError
from qiskit.transpiler import CouplingMap, PassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes import ApplyLayout
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from upea.arrays import Floats
from upea.builders.cost import logical_cost
from upea.builders.forms.base import Compilation
from upea.builders.plan import Plan, Program
from upea.errors import InputError, TooLargeError, excerpt
from upea.execution.base import COHERENT_BIAS, NO_CHIP, NO_DURATIONS, Compiled, FidelityForecast
from upea.execution.devices import twirling
from upea.execution.devices.copies import with_copies
from upea.execution.devices.decoupling import can_decouple, decoupled
from upea.execution.devices.fidelity import Couplings, gate_seconds, outlook_on
from upea.execution.devices.measured import favouring, unsurveyed_warnings
from upea.execution.devices.placement import BestPlacement, best_routing
from upea.execution.devices.scheduling import stated, with_fast_measurements
from upea.execution.devices.tiling import as_written, tiled
from upea.records.schema import Cost
from upea.synthesis.blocks import measured_size
from upea.synthesis.controls import active_qubits, instructions
from upea.synthesis.flatten import MAX_QUBITS

# Optimization levels 2 and 3 drop rotations of about 1e-4 radians, which add up when U is repeated.
_TINY_ANGLE = 1e-3
# Up to this many gates, several routings are tried. In a longer circuit, their luck averages out.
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
    surveyed: Sequence[int] | None = None,
    fast_measurements: bool = False,
    couplings: Couplings | None = None,
    provider_twirls: bool = False,
    noise_scale: float = 1.0,
    basis_gates: list[str] | None = None,
    coupling_map: CouplingMap | None = None,
    translation_method: str | None = None,
) -> Compiled:
    """Return the plan in a backend's gates, twirled and decoupled, with its true cost.

    The backend is a `target`, or else `basis_gates` with an optional `coupling_map`. `layout` is
    the backend's default, which the plan's own overrides. `couplings` are the ZZ rates between its
    qubits. `noise_scale` multiplies its stated errors. If a survey measured only the `surveyed`
    qubits, the circuit is placed on those where it fits, and gets a warning otherwise.
    """
    if target is not None:
        check_capable(plan, target)
        if plan.twirl or provider_twirls:
            target = twirling.twirlable(target)
    backend = _Backend(
        target=target if target is None or surveyed is None else favouring(target, surveyed),
        basis_gates=basis_gates,
        coupling_map=coupling_map,
        translation_method=translation_method,
        couplings=couplings or {},
        seed=seed,
        level=level,
        fast_measurements=fast_measurements,
    )
    # With copies, a layout only lists the qubits that they may use.
    layout, allowed_qubits = plan.physical_qubits or layout, None
    if plan.copies != 1:
        if not backend.has_chip:
            raise InputError(NO_CHIP.format("copies"))
        layout, allowed_qubits = None, layout
    layout = _checked_layout(plan, layout)
    decouple = bool(plan.decouple) and can_decouple(target)
    if plan.decouple is True and not decouple:
        raise InputError(NO_DURATIONS)
    last_qubit = max(layout or allowed_qubits or [0])
    if last_qubit >= backend.num_qubits:
        raise InputError(
            f"the backend has no qubit {last_qubit}: its last is {backend.num_qubits - 1}"
        )

    programs, notes = _transpiled_programs(plan, backend, layout), []
    if plan.twirl:
        try:
            programs = _all_twirled(plan, programs, seed, target, basis_gates)
        except InputError as obstacle:
            if plan.twirl is True:
                raise InputError(f"cannot twirl: {obstacle}. Leave out twirl=True") from None
            notes.append(f"The circuit was not twirled: {obstacle}. {COHERENT_BIAS}")
    if target is not None:
        for number, program in enumerate(programs):
            circuit = program.circuit
            if fast_measurements:
                circuit = with_fast_measurements(circuit, target)
            if decouple:
                circuit = decoupled(circuit, target, couplings)
            check_against(circuit, target)
            if layout is not None:
                _check_alive(circuit, target)
            programs[number] = replace(program, circuit=circuit)

    # Gates may cancel at some powers, so the highest need not have the longest circuit.
    longest = max((each.circuit for each in reversed(programs)), key=len)
    outlook = FidelityForecast()
    if target is not None and not plan.noiseless:
        outlook = outlook_on(longest, target, noise_scale, couplings)
    compiled = Compiled(
        plan,
        tuple(programs),
        _cost(plan, longest),
        outlook,
        notes=tuple(notes),
        twirled=bool(plan.twirl) and not notes,
        decoupled=decouple,
    )
    if target is not None and plan.copies != 1:
        place_copies = partial(with_copies, compiled, target, backend.couplings)
        if surveyed and not allowed_qubits:
            with contextlib.suppress(InputError):  # so many copies may not fit on those qubits
                return place_copies(surveyed, noise_scale)
        compiled = place_copies(allowed_qubits, noise_scale)
    if surveyed is None:
        return compiled
    return replace(compiled, notes=(*notes, *unsurveyed_warnings(compiled.places, surveyed)))


@dataclass(frozen=True, kw_only=True)
class _Backend:
    """A backend's gates and couplers, and the settings with which to transpile for it."""

    target: Target | None
    basis_gates: list[str] | None
    coupling_map: CouplingMap | None
    translation_method: str | None
    couplings: Couplings
    seed: int
    level: int
    fast_measurements: bool

    @cached_property
    def has_chip(self) -> bool:
        """Whether the target couples only certain pairs of qubits."""
        return self.target is not None and self.target.build_coupling_map() is not None

    @property
    def num_qubits(self) -> int:
        if self.target is not None and self.target.num_qubits:
            return int(self.target.num_qubits)
        return self.coupling_map.size() if self.coupling_map else MAX_QUBITS

    def transpile(
        self, program: Program, layout: Sequence[int] | None, *, may_route: bool = True
    ) -> Program:
        """Return a program in the backend's gates: on `layout`, or else on the best qubits."""
        layout = list(layout[: program.circuit.num_qubits]) if layout else None
        if layout and not self.has_chip and self.coupling_map is None:
            program, layout = _moved_to(layout, program), None
        circuit, target = program.circuit, self.target
        level = min(self.level, 1) if _has_tiny_angles(circuit) else self.level
        try:
            if target is None and self.coupling_map is None and self.basis_gates is not None:
                manager = _manager_for_basis(level, tuple(self.basis_gates))
            else:
                manager = generate_preset_pass_manager(
                    level,
                    target=target,
                    basis_gates=self.basis_gates,
                    coupling_map=self.coupling_map,
                    translation_method=self.translation_method,
                    initial_layout=layout,
                    routing_method=None if may_route else "none",
                    seed_transpiler=self.seed,
                )
            may_move = self.has_chip and self.level > 0 and layout is None
            if may_move and target is not None and target.qubit_properties:
                if circuit.num_qubits > 2 and len(circuit) <= _SHORT_CIRCUIT:
                    manager.layout = best_routing(target, self.seed)
                placement = BestPlacement(
                    target, self.couplings, fast_measurements=self.fast_measurements
                )
                manager.post_optimization = PassManager([placement, ApplyLayout()])
            transpiled = manager.run(circuit)
        except QiskitError as error:
            raise InputError(
                f"the circuit does not fit the backend, so use another backend or layout. Qiskit "
                f"says: {excerpt(error, 300)}"
            ) from None
        return with_bare_parameters(transpiled, program)


@lru_cache(maxsize=16)
def _manager_for_basis(level: int, basis_gates: tuple[str, ...]) -> PassManager:
    """Return the passes for a backend with all pairs coupled, which place and route nothing.

    Building them takes longer than running them on a short circuit, so they are kept.
    """
    return generate_preset_pass_manager(level, basis_gates=list(basis_gates), seed_transpiler=0)


def _transpiled_programs(
    plan: Plan, backend: _Backend, layout: Sequence[int] | None
) -> list[Program]:
    """Transpile the plan in the way that its form calls for. The deepest circuit comes last."""
    without_routing = partial(backend.transpile, may_route=False)
    if plan.runs_as_written:
        return as_written(plan, backend.target, backend.basis_gates, without_routing)
    if plan.form.compilation is Compilation.ONE_STEP and backend.coupling_map is None:
        programs = tiled(plan, backend.target, backend.couplings, layout, without_routing)
        if programs is not None:
            return programs
    *shallower, deepest = plan.programs
    deepest = backend.transpile(deepest, layout)
    if plan.form.calibrates_readout and deepest.circuit.layout is not None:
        layout = deepest.circuit.layout.final_index_layout(filter_ancillas=True)
    elif plan.copies != 1:  # all circuits of a copy must share their qubits
        layout = deepest.circuit.layout.initial_index_layout(filter_ancillas=True)
    return [*(backend.transpile(each, layout) for each in shallower), deepest]


def _cost(plan: Plan, longest: QuantumCircuit) -> Cost:
    """Return the transpiled circuit's size, or on a noiseless simulator the size in CX gates."""
    cost = logical_cost(plan, gates=plan.noiseless)
    if plan.noiseless:
        return cost
    depth, pairs = measured_size(longest)
    sizes = {"qubits": len(active_qubits(longest)), "depth": depth, "two_qubit_gates": pairs}
    return cost.model_copy(update=sizes)


def _checked_layout(plan: Plan, layout: Sequence[int] | None) -> Sequence[int] | None:
    """Return the layout if it suits the plan. A trial plan of another width goes without one."""
    if layout is None:
        return None
    may_pick_qubits = plan.form.compilation is Compilation.ONE_STEP
    if plan.is_trial and len(layout) != plan.qubits and not may_pick_qubits:
        return None
    # A layout that was written for a register, or for every qubit of H, has qubits to spare.
    may_be_longer = plan.evolution.dropped_qubits or plan.form.is_ladder
    has_right_length = len(layout) >= plan.qubits if may_be_longer else len(layout) == plan.qubits
    if len(set(layout)) != len(layout) or not has_right_length:
        raise InputError(f"layout must list {plan.qubits} distinct qubits, counting qubits first")
    return layout


def _moved_to(layout: Sequence[int], program: Program) -> Program:
    """Move a circuit onto those qubits, since Qiskit takes no layout if all pairs are coupled."""
    circuit = QuantumCircuit(QuantumRegister(max(layout) + 1, "q"), *program.circuit.cregs)
    return replace(program, circuit=circuit.compose(program.circuit, layout))


def _all_twirled(
    plan: Plan, programs: list[Program], seed: int, target: Target | None, basis: list[str] | None
) -> list[Program]:
    """Return the programs with random Pauli gates, or raise `InputError` with the obstacle.

    A circuit in other gates than rz, sx and x is translated to those, twirled, and translated back.
    """
    if sum(len(each.circuit) * len(each.rows) for each in programs) > 2 * _MAX_TWIRL_ANGLES:
        raise InputError("the twirl's angles for all the settings would not fit in a job")
    rng, replicates = np.random.default_rng(seed), plan.settings.replicate[:: plan.protocol.rounds]
    results, seconds = [], gate_seconds(target)
    for program in programs:
        gates = program.circuit.count_ops().keys()
        native = basis or ([] if target is None else target.operation_names)
        if gates <= twirling.TWIRLABLE and {"rz", "sx", "x"} <= set(native):
            results.append(twirling.twirled(program, replicates[program.rows], rng, seconds))
            continue
        pulses = translated(
            program, None, [*twirling.PULSE_BASIS, *gates & {*twirling.TWO_QUBIT_CLIFFORDS}]
        )
        framed = twirling.twirled(pulses, replicates[program.rows], rng, seconds)
        results.append(translated(framed, target, basis))
        if measured_size(results[-1].circuit)[1] > measured_size(program.circuit)[1]:
            raise InputError("with this backend's gates, twirling would add two-qubit gates")
    return results


def translated(program: Program, target: Target | None, basis: list[str] | None) -> Program:
    """Return a program in the gates of a target or a basis, with no routing or optimisation."""
    try:
        circuit = generate_translation_passmanager(target, basis).run(program.circuit)
    except QiskitError:
        raise InputError("this backend's gates cannot express the twirl's Pauli gates") from None
    return with_bare_parameters(circuit, program)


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
            raise InputError(
                f"the backend has no {name} on the qubits {qubits}: choose other qubits"
            )


def _check_alive(circuit: QuantumCircuit, target: Target) -> None:
    """Refuse a circuit that uses a qubit or a coupler which the device reports as broken."""
    for name, qubits in set(instructions(circuit)):
        if (stated(target, name, qubits, "error") or 0) >= 1:
            raise InputError(
                f"the layout uses {name} on the qubits {qubits}, which is faulty (its reported "
                "error rate is 1): choose another layout, or none"
            )


def _has_tiny_angles(circuit: QuantumCircuit) -> bool:
    """Return whether an angle lies so near a multiple of π/2 that optimising would round it off."""
    gates = (x for x in circuit.data if x.is_standard_gate() or x.name in ("mcphase", "diagonal"))
    angles = [x for gate in gates for x in gate.params if not isinstance(x, ParameterExpression)]
    radians = np.array([np.angle(x) if isinstance(x, complex) else x for x in angles], float)
    gaps = np.abs(radians - np.pi / 2 * np.rint(radians / (np.pi / 2)))
    return bool(np.any((gaps > 1e-12) & (gaps < _TINY_ANGLE)))


def with_bare_parameters(circuit: QuantumCircuit, source: Program) -> Program:
    """Give each expression, such as θ + π, a parameter of its own: servers mishandle them."""
    columns = dict(zip(source.circuit.parameters, source.values.T, strict=True))
    circuit.global_phase = 0
    indices = [index for index, item in enumerate(circuit.data) if item.is_parameterized()]
    # The new parameters need a name that the old ones do not have. A gate has at most three.
    is_name_taken = any(parameter.name.startswith("angle[") for parameter in circuit.parameters)
    bare = ParameterVector("turn" if is_name_taken else "angle", 3 * len(indices))
    values: list[Floats] = []
    for index in indices:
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
