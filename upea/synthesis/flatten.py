"""Reduce a user's circuit to gates whose meaning is certain.

Qiskit's transpiler and Aer go by a gate's name, so a circuit called `x` that holds a Z runs as
X. After `flatten`, every gate is a real instance of the class that its name stands for.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    ControlledGate,
    ControlModifier,
    Gate,
    Instruction,
    InverseModifier,
    Operation,
    library,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford
from qiskit.synthesis import synth_permutation_basic

from upea.errors import InputError, excerpt
from upea.synthesis.controls import controlled
from upea.synthesis.matrices import diagonalize, matrix_of, unitary_circuit

MAX_GATES = 200_000
MAX_NESTING = 64
MAX_QUBITS = 4096
# The key in a flattened circuit's metadata, if a delay was left out of it.
HAS_DELAY = "has_delay"

_EVOLUTION_NOTE = (
    "The circuit holds a PauliEvolutionGate. Its product formula was run, not the exact "
    "exponential, and that error is not in the interval. estimate_energy accounts for it."
)


def flatten(
    source: QuantumCircuit | Operation, role: str, notes: list[str], *, from_zeros: bool = False
) -> QuantumCircuit:
    """Return an equal circuit of plain gates. A state (`from_zeros`) may begin with resets."""
    if not 1 <= source.num_qubits <= MAX_QUBITS:
        raise InputError(f"{role} must have 1 to {MAX_QUBITS} qubits, not {source.num_qubits}")
    if not isinstance(source, QuantumCircuit):
        operation, source = source, QuantumCircuit(source.num_qubits, source.num_clbits)
        source.append(operation, source.qubits, source.clbits)
    source = _without_final_measurements(source, role, notes, any_of_them=role != "the unitary")
    _check_whole(source, role)
    flattener = _Flattener(role, notes, source.num_qubits, from_zeros, [MAX_GATES])
    flattener.add_circuit(source, list(range(source.num_qubits)), 0)
    return flattener.flat


def _without_final_measurements(
    circuit: QuantumCircuit, role: str, notes: list[str], *, any_of_them: bool
) -> QuantumCircuit:
    """Drop the measurements that end a circuit: all of its qubits', or else `any_of_them`.

    A unitary with only some qubits measured, or a QFT on some, is most likely a whole PEA.
    """
    if "measure" not in circuit.count_ops():
        return circuit
    kept, used, measured = [], set[object](), set()
    for item in reversed(circuit.data):
        if item.name == "measure" and item.qubits[0] not in used:
            measured.add(item.qubits[0])
        elif item.name != "barrier":
            kept.append(item)
            used.update(() if item.name == "delay" else item.qubits)
    reads_a_phase = any("qft" in x.name.lower() and len(x.qubits) < len(used) for x in kept)
    if not any_of_them and (used - measured or reads_a_phase):
        return circuit
    notes.append(f"The final measurements of {role} were dropped, and its gates were used.")
    result = circuit.copy_empty_like()
    for item in reversed(kept):
        result._append(item)
    return result


def _check_whole(circuit: QuantumCircuit, role: str) -> None:
    if "measure" in circuit.count_ops():
        raise InputError(
            f"{role} contains a measurement. Give only the gates of {role} itself, not a whole "
            "phase estimation circuit: upea adds the counting qubits, the inverse QFT and the "
            "measurements. For counts that you already have, use analyze"
        )
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters[:5])
        raise InputError(f"{role} has unbound parameters {excerpt(names)}: assign values to them")
    if circuit.layout and circuit.layout.final_index_layout() != list(range(circuit.num_qubits)):
        raise InputError(f"{role} was transpiled, which moved its qubits: give the original")


class _Flattener:
    def __init__(
        self, role: str, notes: list[str], qubits: int, from_zeros: bool, budget: list[int]
    ) -> None:
        self.role, self.notes, self.budget = role, notes, budget
        self.flat = QuantumCircuit(qubits)
        self.fresh = set(range(qubits)) if from_zeros else set()

    def add_circuit(self, circuit: QuantumCircuit, qubits: list[int], depth: int) -> None:
        if depth > MAX_NESTING:
            raise InputError(f"{self.role} nests gates more than {MAX_NESTING} deep")
        self._spend(len(circuit) + 1)
        self._check_finite([circuit.global_phase])
        self.flat.global_phase += circuit.global_phase
        place = dict(zip(circuit.qubits, qubits, strict=True))
        for item in circuit.data:
            targets = [place[qubit] for qubit in item.qubits]
            if item.is_standard_gate() and item.name == "id":
                continue
            if item.is_standard_gate() and item.name != "global_phase":
                self._check_finite(item.params)
                self._keep(item.operation, targets)
            else:
                self._add(item.operation, targets, depth)

    def _add(self, operation: Operation, qubits: list[int], depth: int) -> None:
        kind = getattr(operation, "base_class", type(operation))
        builtin = kind.__module__.startswith("qiskit.") and kind not in (Gate, Instruction)
        if builtin and operation.name in ("barrier", "delay"):
            if operation.name == "delay":
                self.flat.metadata[HAS_DELAY] = True
            return
        if builtin and operation.name == "global_phase":
            self.flat.global_phase += operation.params[0]
        elif builtin and operation.name == "reset":
            if qubits[0] not in self.fresh:
                raise InputError(
                    f"{self.role} contains a reset (initialize holds one too), which is not "
                    "unitary. Only a state may have one, on a qubit that it has not yet used"
                )
        elif operation.num_clbits or isinstance(operation, ControlFlowOp):
            raise InputError(
                f"{self.role} contains a measurement or control flow ({excerpt(operation.name)}), "
                "which is not unitary"
            )
        elif kind in (library.UnitaryGate, library.DiagonalGate) or (
            kind in (library.MCXGate, library.MCPhaseGate)
            and operation.ctrl_state == 2**operation.num_ctrl_qubits - 1
        ):
            self._check_finite(operation.params)
            self._keep(operation, qubits)
        else:
            self.add_circuit(self._expansion(operation, kind, depth), qubits, depth + 1)

    def _expansion(self, operation: Operation, kind: type, depth: int) -> QuantumCircuit:
        base = operation.base_gate if kind is ControlledGate else None
        if base is not None and base.num_qubits + operation.num_ctrl_qubits == operation.num_qubits:
            if isinstance(base, library.UGate) and len(base.params) == 4:
                # Under a further control, Qiskit keeps CU's phase as a fourth angle of a plain U.
                phased = QuantumCircuit(1, global_phase=base.params[3])
                phased.u(*base.params[:3], 0)
                base = phased.to_gate()
            return self._modified(base, [operation], depth)
        if isinstance(operation, AnnotatedOperation):
            return self._modified(operation.base_op, operation.modifiers, depth)
        if isinstance(operation, Clifford):
            return operation.to_circuit()
        if isinstance(operation, library.PermutationGate):
            return synth_permutation_basic(operation.pattern)
        if isinstance(operation, library.PauliEvolutionGate) and _EVOLUTION_NOTE not in self.notes:
            self.notes.append(_EVOLUTION_NOTE)
        try:
            definition = getattr(operation, "definition", None)
            return unitary_circuit(operation.to_matrix()) if definition is None else definition
        except (QiskitError, AttributeError, ArithmeticError, ValueError):
            name = excerpt(operation.name)
            raise InputError(f"{self.role} uses {name}, which has no usable definition") from None

    def _modified(self, base: Operation, modifiers: list[object], depth: int) -> QuantumCircuit:
        """Apply controls, inverses and powers ourselves: Qiskit's own go by name."""
        inner = _Flattener(self.role, self.notes, base.num_qubits, False, self.budget)
        wrapper = QuantumCircuit(base.num_qubits)
        wrapper.append(base, wrapper.qubits)
        inner.add_circuit(wrapper, list(range(base.num_qubits)), depth + 1)
        circuit = inner.flat
        for modifier in modifiers:
            if isinstance(modifier, InverseModifier):
                circuit = circuit.inverse()
            elif isinstance(modifier, ControlModifier | ControlledGate):
                for control in reversed(range(modifier.num_ctrl_qubits)):
                    circuit = controlled(circuit, on=modifier.ctrl_state >> control & 1)
                    self._spend(len(circuit))
            else:
                circuit = self._power(circuit, modifier.power)  # type: ignore[attr-defined]
        return circuit

    def _power(self, circuit: QuantumCircuit, exponent: float) -> QuantumCircuit:
        self._check_finite([exponent])
        if exponent != int(exponent):
            phases, vectors = diagonalize(matrix_of(circuit))
            phases[phases < -0.5 + 1e-12] += 1  # the principal root, whatever the rounding
            turned = vectors * np.exp(2j * np.pi * phases * exponent)
            return unitary_circuit(turned @ vectors.conj().T)
        self._spend((len(circuit) + 1) * abs(int(exponent)))
        step, result = circuit if exponent > 0 else circuit.inverse(), circuit.copy_empty_like()
        result.global_phase = 0
        for _ in range(abs(int(exponent))):
            result.compose(step, inplace=True)
        return result

    def _keep(self, operation: Operation, qubits: list[int]) -> None:
        self.flat.append(operation, qubits, copy=False)
        self.fresh.difference_update(qubits)

    def _spend(self, gates: int) -> None:
        self.budget[0] -= gates
        if self.budget[0] < 0:
            raise InputError(f"{self.role} expands to more than {MAX_GATES:,} gates")

    def _check_finite(self, values: list[object]) -> None:
        if len(values) and not np.all(np.isfinite(np.asarray(values, dtype=complex))):
            raise InputError(f"{self.role} has a gate whose parameter is NaN or infinite")
