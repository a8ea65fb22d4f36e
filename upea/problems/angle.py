"""The phase, in radians, that a device's own operation puts between two of its eigenstates."""

import itertools
import math
import os
from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Pauli, Statevector

from upea.errors import InputError, excerpt
from upea.evolution.as_written import AsWritten
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.files import PathLike
from upea.formatting import counted
from upea.inputs.operands import State, read_operand, state_on
from upea.problems.base import Problem
from upea.records.schema import ANGLE
from upea.states.branches import Prepared, branches_of
from upea.synthesis.controls import gates_of

NativeOperation: TypeAlias = QuantumCircuit | Instruction | PathLike

# The ideal operation is checked with state vectors, which limits its size.
MAX_QUBITS = 10
MAX_GATES = 200
# Smaller overlaps and traces are rounding errors in a user's angles.
_NEGLIGIBLE = 1e-6


class AngleProblem(Problem):
    """The problem of estimating the angle of an operation, as a device performs it.

    It takes the arguments of `estimate_angle`, without the options.

    Example:
        >>> problem = upea.AngleProblem("sx", 0)
        >>> upea.Experiment(problem).run().quantity.kind
        'angle'
    """

    needs_ladder = "an angle"
    smaller = "a shorter operation"

    def __init__(
        self,
        operation: NativeOperation,
        qubits: int | Sequence[int],
        *,
        between: tuple[State, State] | None = None,
    ) -> None:
        notes: list[str] = []
        circuit = _circuit_of(operation)
        width = circuit.num_qubits
        physical = _checked_qubits(qubits, width)
        if between is None and width > 1:
            raise InputError('on several qubits, give two eigenstates, as in between=("01", "11")')
        if between is not None and (not isinstance(between, tuple | list) or len(between) != 2):
            raise InputError('between must be two states, as in between=("01", "11")')
        states = [state_on(each, width, notes) for each in between or _eigenstates(circuit)]
        _check_eigenstates(circuit, states)
        super().__init__(notes)

        # The circuit uses one of the qubits, the "pivot", as the measured one. `branches` maps its
        # 0 and 1 to the two eigenstates, with gates only between neighbours in the list of qubits.
        # The evolution numbers the pivot 0. The other qubits start in 0, so its state is empty.
        line = list(itertools.pairwise(range(width)))
        branches = branches_of(Prepared(states[0]), Prepared(states[1]), line)
        # The fingerprint covers the physical qubits, since the angle is a property of those.
        gates = [
            (gate.name, gate.params, getattr(gate, "unit", ""), targets)
            for gate, targets in gates_of(circuit, physical)
        ]
        self.description = f"the angle of an operation on {counted(width, 'qubit')}"
        self._evolution = AsWritten(
            state=QuantumCircuit(width - 1),
            quantity=ANGLE.model_copy(update={"fingerprint": fingerprint(gates, *states)}),
            branching=branches.pivot_first(branches.circuit),
            operation=branches.pivot_first(circuit),
            physical_qubits=tuple(int(physical[qubit]) for qubit in branches.order),
            is_reversible=width == 1 and _is_on_the_equator(states[0]),
        )

    def evolution(self, context: RunContext) -> Evolution:
        return self._evolution


def _checked_qubits(qubits: int | Sequence[int], width: int) -> list[int]:
    """Return the physical qubits as a list, if they are `width` distinct whole numbers."""
    listed: list[int] = np.atleast_1d(np.array(qubits, object)).tolist()
    are_whole = all(isinstance(qubit, Integral) and int(qubit) >= 0 for qubit in listed)
    if not are_whole or len(set(listed)) != len(listed) or len(listed) != width:
        raise InputError(
            f"the operation needs {counted(width, 'distinct qubit')}, not {excerpt(qubits)}"
        )
    return listed


def _is_on_the_equator(state: QuantumCircuit) -> bool:
    """Return whether a qubit's state has ⟨Z⟩ = 0, so that Z takes it to the orthogonal state."""
    return bool(abs(Statevector(state).expectation_value(Pauli("Z"))) < _NEGLIGIBLE)


def _circuit_of(operation: NativeOperation) -> QuantumCircuit:
    """Return a gate, a gate's name, a circuit or a file as a circuit of standard gates."""
    standard = get_standard_gate_name_mapping()
    if isinstance(operation, str) and operation.lower() in standard:
        operation = standard[operation.lower()]
    elif isinstance(operation, str) and not os.path.lexists(os.path.expanduser(operation)):  # noqa: PTH111
        raise InputError(f"{excerpt(operation)} is neither a gate's name nor a file")
    elif isinstance(operation, str | os.PathLike):
        operation = read_operand(operation, [])  # a global phase does not change the angle
    if not isinstance(operation, QuantumCircuit | Instruction):
        raise InputError("the operation must be a gate, its name, or a circuit of gates and delays")
    circuit = QuantumCircuit(operation.num_qubits)
    steps = [(operation, list(range(operation.num_qubits)))]
    if isinstance(operation, QuantumCircuit):
        steps = gates_of(operation, range(operation.num_qubits))
    if not 1 <= circuit.num_qubits <= MAX_QUBITS or len(steps) > MAX_GATES:
        raise InputError(f"an operation may have 1 to {MAX_QUBITS} qubits, and {MAX_GATES} gates")
    for gate, targets in steps:
        if gate.name == "barrier":
            continue
        is_standard = gate.name in standard and isinstance(gate, standard[gate.name].base_class)
        if not is_standard or gate.name in ("measure", "reset"):
            raise InputError(f"{excerpt(gate.name)} is not native: give a device's own gates")
        if gate.is_parameterized() or (gate.name == "delay" and not gate.duration):
            raise InputError(
                f"{gate.name} needs its angle or its duration: give the gate, such as "
                'Delay(1, "us"), or a circuit'
            )
        circuit.append(gate, targets)
    if not len(circuit):
        raise InputError("the operation is empty: give at least one gate or delay")
    return circuit


def _eigenstates(circuit: QuantumCircuit) -> list[QuantumCircuit]:
    """Return a one-qubit operation's eigenstates: the two ends of its axis, the positive one first.

    The axis is proportional to (tr XU, tr YU, tr ZU). If the whole operation is the identity, it
    is the axis of the first gate that is not, or else Z.
    """
    axis = np.array([0.0, 0.0, 1.0])
    for matrix in (Operator(each).data for each in [circuit, *(x.operation for x in circuit.data)]):
        traces = np.array([np.trace(Pauli(letter).to_matrix() @ matrix) for letter in "XYZ"])
        if np.abs(traces).max() > _NEGLIGIBLE:
            axis = (traces / traces[np.abs(traces).round(9).argmax()]).real
            break
    x, y, z = axis / np.linalg.norm(axis)
    onto_axis = QuantumCircuit(1)
    onto_axis.u(math.acos(z), math.atan2(y, x), 0, 0)
    flip = QuantumCircuit(1)
    flip.x(0)
    return [onto_axis, flip.compose(onto_axis)]


def _check_eigenstates(circuit: QuantumCircuit, states: list[QuantumCircuit]) -> None:
    """Refuse two states unless they are orthogonal eigenstates of the ideal operation."""
    vectors = [Statevector(each) for each in states]
    for name, vector in zip(("first", "second"), vectors, strict=True):
        if (kept := abs(vector.inner(vector.evolve(circuit))) ** 2) < 1 - _NEGLIGIBLE:
            raise InputError(
                f"the {name} state of between is not an eigenstate of the ideal operation, which "
                f"leaves only {kept:.2%} of that state unchanged: give two eigenstates"
            )
    if abs(vectors[0].inner(vectors[1])) ** 2 > _NEGLIGIBLE:
        raise InputError("the two states of between must be orthogonal")
