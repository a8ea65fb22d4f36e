"""Phase estimation as a block of a larger circuit."""

import math
from numbers import Real

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterExpression

from upea.builders.circuits import add_blocks, add_inverse_fourier, window_circuit
from upea.builders.plan import check_length
from upea.errors import InputError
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

    With the defaults it is the same operator as Qiskit's `phase_estimation`, in fewer gates. As
    there, evaluation qubit 0 ends with the most significant bit.

    Args:
        num_evaluation_qubits: The size of the first register. U acts on the second.
        unitary: A circuit, a gate, a matrix, an `Operator` or a path.
        name: The circuit's name.
        offset: A phase in turns, or a parameter, that is added to U's.
        window: "uniform", "sine" or "kaiser": the state that the first register is put in.

    Returns:
        The circuit.

    Example:
        >>> upea.phase_estimation(3, [[1, 0], [0, 1j]]).num_qubits
        4
    """
    bits = checked(Choices, {"bits": num_evaluation_qubits, "window": window}).bits
    is_number = isinstance(offset, Real) and math.isfinite(offset)
    if bits is None or not (offset is None or is_number or isinstance(offset, ParameterExpression)):
        raise InputError(
            "give the number of evaluation qubits, and any offset as a number or a parameter"
        )
    evolution = PhaseProblem(unitary).evolution(RunContext())
    blocks = evolution.register_blocks(bits)
    check_length(length([blocks], decomposed=False))
    counting = QuantumRegister(bits, "eval")
    circuit = QuantumCircuit(counting, QuantumRegister(evolution.num_qubits, "q"), name=name)
    circuit.compose(window_circuit(Window(bits, window)), counting, inplace=True)
    add_blocks(circuit, blocks, counting)
    for bit, qubit in enumerate(counting) if offset is not None else ():
        circuit.p(2 * math.pi * 2**bit * offset, qubit)
    add_inverse_fourier(circuit, counting[::-1], bits - 1)
    return circuit
