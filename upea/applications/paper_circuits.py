"""The three circuits of "Unbiased Quantum Phase Estimation", by Xi Lu and Hongwei Lin.

Each has t counting qubits and T = 2^t outcomes, and is laid out as the paper draws it. The last
counting qubit controls U, the one above it U², and the first U^(2^(t-1)). The inverse QFT then
needs no swaps, and counting qubit j is measured into bit j of the outcome s.

The offset θ is in turns. The qubit that controls U^(2^k) gets Rz(2^(k+1)·πθ). Qiskit's Rz(λ) is
diag(exp(-iλ/2), exp(iλ/2)), so that puts the phase 2π·2^k·θ between the qubit's two values, which
is what adding θ to U's phase would do. The paper's angles thus hold in Qiskit as they are printed.
"""

import math
import warnings
from numbers import Real
from typing import TypeAlias

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitError, ControlledGate, Gate, Parameter, ParameterExpression
from qiskit.quantum_info import Operator

from upea.arrays import Complexes
from upea.builders.circuits import REGISTER, add_blocks, add_inverse_fourier
from upea.builders.plan import check_length
from upea.errors import InputError, UpeaWarning, excerpt
from upea.evolution.base import Control, RunContext
from upea.inputs.operands import State, Unitary
from upea.inputs.oracles import Oracle
from upea.options import Choices, checked
from upea.problems.base import Problem
from upea.problems.counting import CountProblem
from upea.problems.phase import PhaseProblem
from upea.synthesis.blocks import Block, length

Angle: TypeAlias = float | ParameterExpression

# Up to this width, finding a gate's matrix takes about as long as applying its gates to a state.
_MAX_MATRIX_QUBITS = 6


def pea_circuit(unitary: Unitary, state: State | None = None, *, bits: int = 4) -> QuantumCircuit:
    """Return the paper's circuit of textbook phase estimation (PEA), with its measurements.

    The measured bit string, read as an integer s, estimates the phase φ as s/2^bits.

    Args:
        unitary: A circuit, a gate, a matrix, an `Operator` or a path. The powers of a matrix or of
            a one-qubit gate are computed. Any other circuit is repeated.
        state: A circuit, a label such as "01", a vector, a dict of labels, or a path. All zeros by
            default.
        bits: The number of counting qubits, which is the paper's t.

    Returns:
        The circuit. Its one classical register is named "outcome".

    Example:
        >>> upea.pea_circuit([[1, 0], [0, 1j]], "1", bits=3).num_qubits
        4
    """
    return _circuit(PhaseProblem(unitary, state), bits, None, name="PEA", symbol="U")


def upea_circuit(
    unitary: Unitary, state: State | None = None, *, bits: int = 4, theta: Angle | None = None
) -> QuantumCircuit:
    """Return the paper's circuit of unbiased phase estimation (UPEA), with its measurements.

    The measured bit string, read as an integer s, estimates the phase φ as s/2^bits - θ. That
    estimate is unbiased if θ is drawn uniformly from [0, 1). `analyze` takes each θ and its counts.

    To seed Qiskit's `StatevectorSampler`, give it a NumPy `Generator`. With an integer seed it
    repeats the same random numbers at every θ, and the estimate is then wrong.

    Args:
        unitary: As for `pea_circuit`.
        state: As for `pea_circuit`.
        bits: The number of counting qubits, which is the paper's t.
        theta: The offset θ, in turns. By default it is the circuit's one parameter.

    Returns:
        The circuit. Its one classical register is named "outcome".

    Example:
        >>> upea.upea_circuit([[1, 0], [0, 1j]], "1").num_parameters
        1
    """
    return _circuit(PhaseProblem(unitary, state), bits, _offset(theta), name="UPEA", symbol="U")


def counting_circuit(
    oracle: Oracle, *, bits: int = 4, theta: Angle | None = None
) -> QuantumCircuit:
    """Return the paper's circuit of unbiased quantum counting, with its measurements.

    It is `upea_circuit` for Grover's operator G and the uniform superposition. If the oracle marks
    the fraction sin²(πφ) of its inputs, s/2^bits - θ estimates φ or -φ, with equal probability.

    Args:
        oracle: A Boolean expression, a path, a circuit, or a set of marked bit strings.
        bits: The number of counting qubits, which is the paper's t.
        theta: The offset θ, in turns. By default it is the circuit's one parameter. 0 gives plain
            quantum counting.

    Returns:
        The circuit. Its one classical register is named "outcome". `metadata["variables"]` is the
        number of the oracle's variables, which `analyze` needs.

    Example:
        >>> upea.counting_circuit("a | b", theta=0).metadata["variables"]
        2
    """
    problem = CountProblem(oracle, textbook=True)
    circuit = _circuit(problem, bits, _offset(theta), name="counting", symbol="G")
    circuit.metadata = {"variables": problem.variables}
    multiplier = problem.evolution(RunContext()).quantity.multiplier
    if multiplier > 1:
        warnings.warn(
            f"The file asks for its count to be multiplied by {multiplier}, which a circuit cannot "
            "do. Multiply the estimate yourself.",
            UpeaWarning,
            stacklevel=2,
        )
    return circuit


def _offset(theta: Angle | None) -> Angle:
    """Return the user's offset after checking it, or a new parameter if there is none."""
    if theta is None:
        return Parameter("θ")
    is_finite_number = isinstance(theta, Real) and math.isfinite(theta)
    if not (is_finite_number or isinstance(theta, ParameterExpression)):
        raise InputError(
            f"theta must be one finite number of turns or a Qiskit parameter, not {excerpt(theta)}"
            ". For several offsets, leave it out and bind the circuit's parameter to each"
        )
    return float(theta) if is_finite_number else theta


def _circuit(
    problem: Problem, bits: int, theta: Angle | None, *, name: str, symbol: str
) -> QuantumCircuit:
    """Return phase estimation with the offset `theta`, or with no Rz gates if that is None.

    `symbol` is the letter by which the drawing calls the unitary.
    """
    size = checked(Choices, {"bits": bits}).bits
    if size is None:
        raise InputError("bits is None: give the number of counting qubits")
    evolution = problem.evolution(RunContext())
    powers = [evolution.blocks(2**k, Control.REVERSAL) for k in range(size)]
    check_length(length(powers, decomposed=False))
    (unitary,) = problem.evolution(RunContext(may_merge=False)).blocks(1, Control.NONE)
    for text in problem.notes:
        warnings.warn(text, UpeaWarning, stacklevel=3)

    counting = QuantumRegister(size, "counting")
    system = QuantumRegister(evolution.num_qubits, "system")
    outcome = ClassicalRegister(size, REGISTER)
    circuit = QuantumCircuit(counting, system, outcome, name=name)
    circuit.h(counting)
    state = evolution.state
    # One layer of gates is drawn as it is, and a longer preparation as one box.
    preparation = state if state.depth() <= 1 else _box(state, "preparation", "state")
    circuit.compose(preparation, system[: state.num_qubits], inplace=True)
    controls = counting[::-1]  # controls[k] controls U^(2^k)
    if theta is not None:
        for k, qubit in enumerate(controls):
            circuit.rz(2 ** (k + 1) * math.pi * theta, qubit)
    for k, blocks in enumerate(powers):
        power = _Power(unitary.circuit, 2**k, symbol)
        circuit.append(_ControlledPower(power, blocks), [controls[k], *system])
    fourier = QuantumCircuit(size)
    add_inverse_fourier(fourier, fourier.qubits, widest_span=size - 1)
    circuit.append(_box(fourier, "inverse_fourier", "QFT†"), counting)
    circuit.measure(counting, outcome)
    return circuit


def _box(circuit: QuantumCircuit, name: str, label: str) -> Gate:
    """Return a circuit as one gate, which is drawn as a box with this label."""
    gate = Gate(name, circuit.num_qubits, [], label=label)
    gate.definition = circuit
    return gate


class _Power(Gate):  # type: ignore[misc]
    """U^exponent with no control. Its gates are written out only if something asks for them."""

    def __init__(self, unitary: QuantumCircuit, exponent: int, symbol: str) -> None:
        label = symbol if exponent == 1 else f"{symbol}^{exponent}"
        super().__init__(f"power_{exponent}", unitary.num_qubits, [], label=label)
        self._unitary, self._exponent = unitary, exponent

    def _define(self) -> None:
        once = self._unitary.copy_empty_like()
        for item in self._unitary.data:
            if item.name != "barrier":
                once.append(item)
        self.definition = QuantumCircuit(self.num_qubits)
        for _ in range(self._exponent):
            self.definition.compose(once, inplace=True)


class _ControlledPower(ControlledGate):  # type: ignore[misc]
    """A gate that is drawn as `power` under a control, and that runs as the `blocks`.

    The blocks are the same operator as Qiskit's own `control` would give, in far fewer gates.
    """

    def __init__(self, power: Gate, blocks: list[Block]) -> None:
        super().__init__(f"c{power.name}", power.num_qubits + 1, [], base_gate=power)
        control = QuantumRegister(1, "control")
        definition = QuantumCircuit(control, QuantumRegister(power.num_qubits, "system"))
        add_blocks(definition, blocks, control)
        self.definition = definition
        # The matrix of each control state. Binding θ copies the gate, and the copies share this.
        self._matrices: dict[int, Complexes] = {}

    def to_matrix(self) -> Complexes:
        """Return a small gate's matrix, which spares `StatevectorSampler` its gates at each θ."""
        if self.num_qubits > _MAX_MATRIX_QUBITS:
            raise CircuitError("this gate is too wide for a matrix: use its definition")
        if self.ctrl_state not in self._matrices:
            self._matrices[self.ctrl_state] = Operator(self.definition).data
        return self._matrices[self.ctrl_state].copy()
