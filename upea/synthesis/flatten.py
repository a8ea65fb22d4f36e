"""Flattening: reduce a user's circuit to plain gates whose meaning is certain.

Qiskit's transpiler and Aer identify a gate by its name, so a subcircuit called `x` that holds a Z
runs as X. After `flatten`, every gate is a real instance of the class that its name stands for: a
standard gate, a `UnitaryGate`, a `DiagonalGate`, or a multi-controlled X or phase gate.

Throughout, `role` is what messages call the circuit, such as "the unitary" or "the state", and
`notes` is a list to which warnings for the user are appended.
"""

from dataclasses import dataclass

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

# The next three limits bound the time and memory that a small but deeply nested input can take.
# They are round numbers, chosen to lie above what can be run.
MAX_GATES = 200_000
MAX_NESTING = 64
MAX_QUBITS = 4096

# This key is set in a flattened circuit's metadata if a delay was left out of the circuit.
HAS_DELAY = "has_delay"

# An eigenphase within this rounding error of -1/2 turn is taken to be +1/2 turn.
_BRANCH_CUT_TOLERANCE = 1e-12
# A message names no more unbound parameters than this.
_MAX_NAMED_PARAMETERS = 5

_EVOLUTION_NOTE = (
    "The circuit holds a PauliEvolutionGate. Its product formula was run, not the exact "
    "exponential, and the confidence interval does not include that Trotter error. To account for "
    "it, pass the Hamiltonian to estimate_energy."
)


def flatten(
    source: QuantumCircuit | Operation, role: str, notes: list[str], *, from_zeros: bool = False
) -> QuantumCircuit:
    """Return a circuit of plain gates with the same unitary as `source`, global phase included.

    Barriers, delays and final measurements are dropped, and anything else that is not unitary
    raises `InputError`. The exception is a circuit that starts `from_zeros`, as a state
    preparation does: it may reset a qubit that it has not used yet, and that reset is dropped.

    `role` names the circuit in messages. If it is "the unitary", a circuit that looks like a whole
    phase estimation is refused too: one that measures only some qubits, or holds a partial QFT.
    """
    if not 1 <= source.num_qubits <= MAX_QUBITS:
        raise InputError(f"{role} must have 1 to {MAX_QUBITS} qubits, not {source.num_qubits}")
    if isinstance(source, QuantumCircuit):
        circuit = source
    else:
        circuit = QuantumCircuit(source.num_qubits, source.num_clbits)
        circuit.append(source, circuit.qubits, circuit.clbits)
    circuit = _without_final_measurements(circuit, role, notes, is_unitary=role == "the unitary")
    _check_top_level(circuit, role)
    flattener = _Flattener(role, notes, circuit.num_qubits, _GateBudget(), from_zeros=from_zeros)
    flattener.add_circuit(circuit, list(range(circuit.num_qubits)), depth=0)
    return flattener.flat


def _without_final_measurements(
    circuit: QuantumCircuit, role: str, notes: list[str], *, is_unitary: bool
) -> QuantumCircuit:
    """Return the circuit without the measurements that no gate follows, and note their removal.

    If the circuit was given as the unitary (`is_unitary`), and it measures only some of its qubits
    or has a QFT on only some, then it is most likely a whole phase estimation circuit. It is
    returned unchanged in that case, so that `_check_top_level` refuses it and explains why.
    """
    if "measure" not in circuit.count_ops():
        return circuit
    kept_in_reverse = []
    used_qubits: set[object] = set()
    measured_qubits: set[object] = set()
    for item in reversed(circuit.data):
        if item.name == "measure" and item.qubits[0] not in used_qubits:
            measured_qubits.add(item.qubits[0])
        elif item.name != "barrier":
            kept_in_reverse.append(item)
            if item.name != "delay":
                used_qubits.update(item.qubits)
    has_unmeasured_qubits = bool(used_qubits - measured_qubits)
    has_partial_qft = any(
        "qft" in item.name.lower() and len(item.qubits) < len(used_qubits)
        for item in kept_in_reverse
    )
    if is_unitary and (has_unmeasured_qubits or has_partial_qft):
        return circuit
    notes.append(
        f"The final measurements of {role} were dropped, and its gates were used. Remove the "
        "measurements to avoid this warning."
    )
    result = circuit.copy_empty_like()
    for item in reversed(kept_in_reverse):
        result._append(item)
    return result


def _check_top_level(circuit: QuantumCircuit, role: str) -> None:
    """Refuse a circuit with measurements, unbound parameters, or qubits that a layout has moved."""
    if "measure" in circuit.count_ops():
        raise InputError(
            f"{role} contains a measurement. Give only the gates of {role} itself, not a whole "
            "phase estimation circuit: upea adds the counting qubits, the inverse QFT and the "
            "measurements. For counts that you already have, use analyze"
        )
    if circuit.parameters:
        names = ", ".join(each.name for each in circuit.parameters[:_MAX_NAMED_PARAMETERS])
        raise InputError(f"{role} has unbound parameters {excerpt(names)}: assign values to them")
    if circuit.layout and circuit.layout.final_index_layout() != list(range(circuit.num_qubits)):
        raise InputError(
            f"{role} was transpiled, which moved its qubits: give the original circuit, from "
            "before transpiling"
        )


@dataclass
class _GateBudget:
    """How many more gates one call of `flatten` may expand. Nested flatteners share one budget."""

    remaining: int = MAX_GATES


class _Flattener:
    """Expands circuits recursively, and collects their plain gates in the circuit `flat`.

    In the methods, `qubits` are indices in `flat`, and `depth` is the level of nesting so far.
    """

    def __init__(
        self, role: str, notes: list[str], qubits: int, budget: _GateBudget, *, from_zeros: bool
    ) -> None:
        self.role = role
        self.notes = notes
        self.budget = budget
        self.flat = QuantumCircuit(qubits)
        # The qubits that are known to be |0⟩ still, so that a reset of one does nothing.
        self.zero_qubits = set(range(qubits)) if from_zeros else set()

    def add_circuit(self, circuit: QuantumCircuit, qubits: list[int], depth: int) -> None:
        """Append a circuit's gates to `flat` in plain form, and add its global phase."""
        if depth > MAX_NESTING:
            raise InputError(
                f"{self.role} nests gates more than {MAX_NESTING} deep: check for a gate that is "
                "defined by itself, or decompose the circuit first"
            )
        # The extra 1 bounds the work on nested definitions that are all empty.
        self._spend(len(circuit) + 1)
        self._check_finite([circuit.global_phase])
        self.flat.global_phase += circuit.global_phase
        index_of = dict(zip(circuit.qubits, qubits, strict=True))
        for item in circuit.data:
            targets = [index_of[qubit] for qubit in item.qubits]
            if item.is_standard_gate() and item.name == "id":
                continue
            if item.is_standard_gate() and item.name != "global_phase":
                self._check_finite(item.params)
                self._append_plain(item.operation, targets)
            else:
                self._add_nonstandard(item.operation, targets, depth)

    def _add_nonstandard(self, operation: Operation, qubits: list[int], depth: int) -> None:
        """Drop, refuse, keep or expand an operation that is not a standard gate on qubits."""
        kind = getattr(operation, "base_class", type(operation))
        # A name can be trusted only on one of Qiskit's specific classes. A user names a bare
        # `Gate` or `Instruction` freely.
        has_true_name = kind.__module__.startswith("qiskit.") and kind not in (Gate, Instruction)
        if has_true_name and operation.name == "barrier":
            return
        if has_true_name and operation.name == "delay":
            self.flat.metadata[HAS_DELAY] = True
        elif has_true_name and operation.name == "global_phase":
            self.flat.global_phase += operation.params[0]
        elif has_true_name and operation.name == "reset":
            if qubits[0] not in self.zero_qubits:
                raise InputError(
                    f"{self.role} contains a reset (initialize holds one too), which is not "
                    "unitary. Remove it, or use StatePreparation in place of initialize. Only a "
                    "state may have a reset, on a qubit that it has not yet used"
                )
        elif operation.num_clbits or isinstance(operation, ControlFlowOp):
            raise InputError(
                f"{self.role} contains a measurement or control flow ({excerpt(operation.name)}), "
                "which is not unitary: remove it, or write it with quantum gates only"
            )
        elif _is_plain_library_gate(operation, kind):
            self._check_finite(operation.params)
            self._append_plain(operation, qubits)
        else:
            self.add_circuit(self._expansion(operation, kind, depth), qubits, depth + 1)

    def _expansion(self, operation: Operation, kind: type, depth: int) -> QuantumCircuit:
        """Return a circuit that does what a composite operation does. `kind` is its class."""
        base = operation.base_gate if kind is ControlledGate else None
        if base is not None and base.num_qubits + operation.num_ctrl_qubits == operation.num_qubits:
            if isinstance(base, library.UGate) and len(base.params) == 4:
                # Under a further control, Qiskit keeps CU's phase as a fourth angle of a plain U.
                phased = QuantumCircuit(1, global_phase=base.params[3])
                phased.u(*base.params[:3], 0)
                base = phased.to_gate()
            # A `ControlledGate` describes its controls just as a `ControlModifier` does.
            return self._with_modifiers(base, [operation], depth)
        if isinstance(operation, AnnotatedOperation):
            return self._with_modifiers(operation.base_op, operation.modifiers, depth)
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
            raise InputError(
                f"{self.role} uses {excerpt(operation.name)}, which has no usable definition: "
                "define that gate by standard gates or by a matrix"
            ) from None

    def _with_modifiers(
        self, base: Operation, modifiers: list[object], depth: int
    ) -> QuantumCircuit:
        """Return a circuit for `base` with the control, inverse and power modifiers applied.

        Qiskit's own synthesis of modifiers identifies the base gate by its name, so it is avoided.
        """
        inner = _Flattener(self.role, self.notes, base.num_qubits, self.budget, from_zeros=False)
        wrapper = QuantumCircuit(base.num_qubits)
        wrapper.append(base, wrapper.qubits)
        inner.add_circuit(wrapper, list(range(base.num_qubits)), depth + 1)
        circuit = inner.flat
        for modifier in modifiers:
            if isinstance(modifier, InverseModifier):
                circuit = circuit.inverse()
            elif isinstance(modifier, ControlModifier | ControlledGate):
                # Each new control becomes qubit 0, so the last control is added first.
                for control in reversed(range(modifier.num_ctrl_qubits)):
                    circuit = controlled(circuit, on=modifier.ctrl_state >> control & 1)
                    self._spend(len(circuit))
            else:
                circuit = self._power(circuit, modifier.power)  # type: ignore[attr-defined]
        return circuit

    def _power(self, circuit: QuantumCircuit, exponent: float) -> QuantumCircuit:
        """Return a power of a circuit: repetitions for an integer exponent, or else a matrix."""
        self._check_finite([exponent])
        if exponent != int(exponent):
            phases, vectors = diagonalize(matrix_of(circuit))
            # The principal power needs eigenphases in (-1/2, 1/2] turns, whatever the rounding.
            phases[phases < -0.5 + _BRANCH_CUT_TOLERANCE] += 1
            eigenvalues = np.exp(2j * np.pi * phases * exponent)
            return unitary_circuit((vectors * eigenvalues) @ vectors.conj().T)
        repeats = abs(int(exponent))
        self._spend((len(circuit) + 1) * repeats)
        factor = circuit if exponent > 0 else circuit.inverse()
        result = circuit.copy_empty_like()
        result.global_phase = 0
        for _ in range(repeats):
            result.compose(factor, inplace=True)
        return result

    def _append_plain(self, operation: Operation, qubits: list[int]) -> None:
        """Append a plain gate to `flat`. Its qubits are then no longer known to be |0⟩."""
        self.flat.append(operation, qubits, copy=False)
        self.zero_qubits.difference_update(qubits)

    def _spend(self, gates: int) -> None:
        """Take gates from the budget, and refuse the circuit if the budget runs out."""
        self.budget.remaining -= gates
        if self.budget.remaining < 0:
            raise InputError(
                f"{self.role} expands to more than {MAX_GATES:,} gates, which is the limit: give "
                "a shorter circuit"
            )

    def _check_finite(self, values: list[object]) -> None:
        """Refuse gate parameters that are NaN or infinite."""
        if len(values) and not np.all(np.isfinite(np.asarray(values, dtype=complex))):
            raise InputError(
                f"{self.role} has a gate whose parameter is NaN or infinite: give it a finite value"
            )


def _is_plain_library_gate(operation: Operation, kind: type) -> bool:
    """Return whether a non-standard gate of the class `kind` may stay in a flattened circuit.

    Matrix and diagonal gates may. Multi-controlled X and phase gates may if all their controls
    are on 1.
    """
    if kind in (library.MCXGate, library.MCPhaseGate):
        return bool(operation.ctrl_state == 2**operation.num_ctrl_qubits - 1)
    return kind in (library.UnitaryGate, library.DiagonalGate)
