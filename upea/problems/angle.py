"""The angle by which a device's own operation turns one of its eigenstates against another."""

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

from upea.classical.branches import Prepared, branches_of
from upea.errors import InputError, excerpt
from upea.evolution.as_written import AsWritten
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.files import PathLike
from upea.inputs.operands import State, read_operand, state_on
from upea.problems.base import Problem
from upea.records.schema import ANGLE
from upea.synthesis.controls import steps_of

NativeOperation: TypeAlias = QuantumCircuit | Instruction | PathLike

MAX_QUBITS, MAX_GATES = 10, 200
_NEGLIGIBLE = 1e-6


class AngleProblem(Problem):
    """The angle of an operation, as the device performs it on those qubits.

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
        super().__init__(notes := list[str]())
        circuit = _circuit_of(operation)
        width, places = circuit.num_qubits, np.atleast_1d(np.array(qubits, object)).tolist()
        is_whole = all(isinstance(q, Integral) and int(q) >= 0 for q in places)
        if not is_whole or len(set(places)) != len(places) or len(places) != width:
            raise InputError(
                f"the operation needs {width} distinct qubit(s), not {excerpt(qubits)}"
            )
        if between is None and width > 1:
            raise InputError('on several qubits, give two eigenstates, as in between=("01", "11")')
        if between is not None and (not isinstance(between, tuple | list) or len(between) != 2):
            raise InputError("between must be two states")
        states = [state_on(each, width, notes) for each in between or _eigenstates(circuit)]
        _check_eigenstates(circuit, states)
        line = list(itertools.pairwise(range(width)))
        branches = branches_of(Prepared(states[0]), Prepared(states[1]), line)
        gates = [
            (x.name, x.params, getattr(x, "unit", ""), on) for x, on in steps_of(circuit, places)
        ]
        along_z = Statevector(states[0]).expectation_value(Pauli("Z")) if width == 1 else 1
        self._evolution = AsWritten(
            state=QuantumCircuit(width - 1),
            quantity=ANGLE.model_copy(update={"fingerprint": fingerprint(gates, *states)}),
            branching=branches.pivot_first(branches.circuit),
            operation=branches.pivot_first(circuit),
            is_reversible=abs(along_z) < _NEGLIGIBLE,
            written_on=tuple(int(places[qubit]) for qubit in branches.order),
        )

    def evolution(self, context: RunContext) -> Evolution:
        return self._evolution


def _circuit_of(operation: NativeOperation) -> QuantumCircuit:
    known = get_standard_gate_name_mapping()
    if isinstance(operation, str) and operation.lower() in known:
        operation = known[operation.lower()]
    elif isinstance(operation, str) and not os.path.lexists(os.path.expanduser(operation)):  # noqa: PTH111
        raise InputError(f"{excerpt(operation)} is neither a gate's name nor a file")
    elif isinstance(operation, str | os.PathLike):
        operation = read_operand(operation, [])  # a global phase turns no angle
    if not isinstance(operation, QuantumCircuit | Instruction):
        raise InputError("the operation must be a gate, its name, or a circuit of gates and delays")
    circuit = QuantumCircuit(operation.num_qubits)
    steps = [(operation, list(range(operation.num_qubits)))]
    if isinstance(operation, QuantumCircuit):
        steps = steps_of(operation, range(operation.num_qubits))
    if not 1 <= circuit.num_qubits <= MAX_QUBITS or len(steps) > MAX_GATES:
        raise InputError(f"an operation may have 1 to {MAX_QUBITS} qubits, and {MAX_GATES} gates")
    for gate, targets in steps:
        if gate.name == "barrier":
            continue
        is_standard = gate.name in known and isinstance(gate, known[gate.name].base_class)
        if not is_standard or gate.name in ("measure", "reset"):
            raise InputError(f"{excerpt(gate.name)} is not native: give a device's own gates")
        if gate.is_parameterized() or (gate.name == "delay" and not gate.duration):
            raise InputError(
                f"{gate.name} needs its angle or its duration: give the gate, such as "
                'Delay(1, "us"), or a circuit'
            )
        circuit.append(gate, targets)
    if not len(circuit):
        raise InputError("the operation is empty")
    return circuit


def _eigenstates(circuit: QuantumCircuit) -> list[QuantumCircuit]:
    """Return the two ends of the axis of rotation, the positive one first.

    An operation that turns by nothing has the axis of its first gate that does turn, or else Z.
    """
    axis = np.array([0.0, 0.0, 1.0])
    for matrix in (Operator(each).data for each in [circuit, *(x.operation for x in circuit.data)]):
        parts = np.array([np.trace(Pauli(letter).to_matrix() @ matrix) for letter in "XYZ"])
        if np.abs(parts).max() > _NEGLIGIBLE:
            axis = (parts / parts[np.abs(parts).round(9).argmax()]).real
            break
    x, y, z = axis / np.linalg.norm(axis)
    turn = QuantumCircuit(1)
    turn.u(math.acos(z), math.atan2(y, x), 0, 0)
    flip = QuantumCircuit(1)
    flip.x(0)
    return [turn, flip.compose(turn)]


def _check_eigenstates(circuit: QuantumCircuit, states: list[QuantumCircuit]) -> None:
    vectors = [Statevector(each) for each in states]
    for name, vector in zip(("first", "second"), vectors, strict=True):
        if (kept := abs(vector.inner(vector.evolve(circuit))) ** 2) < 1 - _NEGLIGIBLE:
            raise InputError(
                f"the {name} state of between is no eigenstate of the ideal operation, which "
                f"leaves only {kept:.2%} of it in place"
            )
    if abs(vectors[0].inner(vectors[1])) ** 2 > _NEGLIGIBLE:
        raise InputError("the two states of between must be orthogonal")
