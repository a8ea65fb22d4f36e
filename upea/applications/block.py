"""Phase estimation as a circuit without measurements, to use inside a larger circuit."""

import math
from numbers import Real

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterExpression

from upea.builders.circuits import add_blocks, add_inverse_fourier, window_circuit
from upea.builders.plan import check_length
from upea.errors import InputError, excerpt
from upea.evolution.base import RunContext
from upea.inference.paper.windows import Window
from upea.inputs.operands import Unitary
from upea.options import Choices, checked
from upea.problems.phase import PhaseProblem
from upea.records.schema import WindowName
from upea.synthesis.blocks import length


def phase_estimation(
    num_evaluation_qubits: int,
    unitary: Unitary,
    name: str = "QPE",
    *,
    offset: float | ParameterExpression | None = None,
    window: WindowName = "uniform",
) -> QuantumCircuit:
    """Return phase estimation as a circuit with no measurement, to compose and invert.

    With the defaults it is the same operator as Qiskit's `phase_estimation`, in fewer gates. As in
    Qiskit's circuit, evaluation qubit 0 ends up holding the most significant bit of the phase.

    Args:
        num_evaluation_qubits: The size of the first register, which receives the phase. The
            unitary acts on the second register.
        unitary: A circuit, a gate, a matrix, an `Operator` or a path.
        name: The circuit's name.
        offset: A phase in turns, as a number or a parameter, that is added to the unitary's phase.
        window: The initial state of the first register: "uniform", "sine" or "kaiser".

    Returns:
        The circuit.

    Example:
        >>> upea.phase_estimation(3, [[1, 0], [0, 1j]]).num_qubits
        4
    """
    bits = checked(Choices, {"bits": num_evaluation_qubits, "window": window}).bits
    if bits is None:
        raise InputError("num_evaluation_qubits is None: give the number of evaluation qubits")
    is_finite_number = isinstance(offset, Real) and math.isfinite(offset)
    if not (offset is None or is_finite_number or isinstance(offset, ParameterExpression)):
        raise InputError(
            f"offset must be a finite number of turns or a Qiskit parameter, not {excerpt(offset)}"
        )
    # The blocks are the powers U^(2^k), each controlled by evaluation qubit k.
    evolution = PhaseProblem(unitary).evolution(RunContext())
    blocks = evolution.register_blocks(bits)
    check_length(length([blocks], decomposed=False))
    counting = QuantumRegister(bits, "eval")
    circuit = QuantumCircuit(counting, QuantumRegister(evolution.num_qubits, "q"), name=name)
    circuit.compose(window_circuit(Window(bits, window)), counting, inplace=True)
    add_blocks(circuit, blocks, counting)
    if offset is not None:
        # Qubit k picks up 2^k times the phase of U, so it needs 2^k times the offset too.
        for bit, qubit in enumerate(counting):
            circuit.p(2 * math.pi * 2**bit * offset, qubit)
    # The last argument is the largest distance between the qubits of a rotation: none is dropped.
    add_inverse_fourier(circuit, counting[::-1], bits - 1)
    return circuit
