"""The pieces that every form's circuit is made of.

The *check* measures qubits of the system that should end in 0, so that damaged shots can be told
apart. A *window* is the start state of the counting register, which is uniform in the textbook.
"""

import math
from collections.abc import Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.circuit.library import UCRYGate

from upea.arrays import Floats
from upea.evolution.base import Evolution
from upea.inference.paper.windows import Window
from upea.records.schema import Check
from upea.synthesis.blocks import Block
from upea.synthesis.flatten import flatten

REGISTER = "outcome"
CHECK_REGISTER = "check"
# In simulations, the MLE's error from R shots was about (1.03 + 0.6/√R) times the Cramér-Rao bound.
_EXCESS_OVER_BOUND = 1.03
_EXCESS_OF_FEW_SHOTS = 0.6


def add_blocks(
    circuit: QuantumCircuit, blocks: list[Block], controls: Sequence[Qubit] = ()
) -> None:
    """Append each block as often as it repeats: on its `controls`, then on the last register."""
    for block in blocks:
        qubits = [*(controls[k] for k in block.controls), *circuit.qregs[-1]]
        qubits = qubits[: block.circuit.num_qubits]
        for _ in range(block.repeats if len(block.circuit) else 0):
            circuit.compose(block.circuit, qubits, inplace=True, copy=False)


def add_inverse_fourier(circuit: QuantumCircuit, qubits: Sequence[Qubit], widest_span: int) -> None:
    """Append the inverse QFT without swaps, omitting rotations over more than that many places."""
    for bit, qubit in enumerate(qubits):
        for lower in range(max(0, bit - widest_span), bit):
            circuit.cp(-math.pi / 2 ** (bit - lower), qubits[lower], qubit)
        circuit.h(qubit)


def checked_qubits(evolution: Evolution, check: Check | None) -> range:
    """Return the system's qubits that must read 0 for a shot to pass."""
    first = evolution.state.num_qubits if check == "work" else 0
    return range(first, evolution.num_qubits if check else 0)


def undo_preparation(circuit: QuantumCircuit, evolution: Evolution, check: Check | None) -> None:
    """Take an unharmed eigenstate back to all zeros, if the check is on the state."""
    if check == "state":
        state = evolution.state
        circuit.compose(state.inverse(), circuit.qregs[-1][: state.num_qubits], inplace=True)


def measure_check(circuit: QuantumCircuit, evolution: Evolution, check: Check | None) -> None:
    """Measure the checked qubits into a register of their own."""
    if qubits := checked_qubits(evolution, check):
        register = ClassicalRegister(len(qubits), CHECK_REGISTER)
        circuit.add_register(register)
        circuit.measure([circuit.qregs[-1][qubit] for qubit in qubits], register)


def window_circuit(window: Window) -> QuantumCircuit:
    """Return a circuit that takes all zeros to Σ a_j |j⟩."""
    circuit = QuantumCircuit(window.bits)
    if window.name == "uniform" or window.bits == 1:
        circuit.h(circuit.qubits)
    elif window.name == "sine":
        _add_sine(circuit)
    else:
        for target in reversed(range(window.bits)):
            halves = np.linalg.norm(window.amplitudes.reshape(-1, 2, 2**target), axis=2)
            angles = 2 * np.arctan2(halves[:, 1], halves[:, 0])
            circuit.append(UCRYGate(angles.tolist()), range(target, window.bits))
        circuit = flatten(circuit, "the window", [])
    return circuit


def _add_sine(circuit: QuantumCircuit) -> None:
    """Prepare the amplitudes sin(α(j + 1)), with α = π/(2^bits + 1), in bits - 1 two-qubit gates.

    Bit k of j rotates a vector in the plane by α·2^k, so the state is a matrix product state of
    bond dimension 2. QR decompositions, from the last bit down, turn its tensors into gates.
    """
    bits = circuit.num_qubits
    alpha = np.pi / (2**bits + 1)

    def rotations(k: int) -> Floats:
        """Return the rotation that bit k makes, indexed [bit, bond in, bond out]."""
        cos, sin = np.cos(alpha * 2**k), np.sin(alpha * 2**k)
        return np.array([np.eye(2), [[cos, sin], [-sin, cos]]])

    remainder = rotations(bits - 1)[:, :, 1].T
    gates = []
    for k in reversed(range(bits - 1)):
        columns = np.einsum("bij,jn->nbi", rotations(k), remainder).reshape(4, 2)
        gate, triangle = np.linalg.qr(columns, mode="complete")
        gate[:, 3] *= np.linalg.det(gate)  # a rotation takes two CX gates, a reflection three
        gates.append(gate)
        remainder = triangle[:2].T
    first = np.array([np.cos(alpha), np.sin(alpha)]) @ remainder
    circuit.ry(2 * np.arctan2(first[1], first[0]), 0)
    for k, gate in enumerate(reversed(gates)):
        circuit.unitary(gate, [k, k + 1])


def expected_error(window: Window, shots: int) -> float:
    """Return the RMSE of a noiseless run in turns, which lies a little above the bound."""
    excess = _EXCESS_OVER_BOUND + _EXCESS_OF_FEW_SHOTS / math.sqrt(shots)
    return excess / math.sqrt(shots * window.fisher_information)
