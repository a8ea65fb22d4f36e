"""A Trotter step with no control, as layers of gates that act side by side.

Each gate is the exact evolution under all terms on its qubits. For a real Hamiltonian, reversing
time only conjugates the step, so its levels err by even powers of its length, in any order of the
layers. A plain product then serves as well as a symmetric one, with fewer gates.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, RVGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import LieTrotter, OneQubitEulerDecomposer

from upea.arrays import Floats
from upea.synthesis.controls import Qubits

TIME = Parameter("time")
_NEGLIGIBLE = 1e-12


class Term(NamedTuple):
    """The part of H on just these qubits. With `swaps`, their two modes then change places."""

    qubits: Qubits
    operator: SparsePauliOp
    swaps: bool = False


def local_terms(hamiltonian: SparsePauliOp) -> list[Term]:
    """Return the Hamiltonian's parts by the qubits that they act on, without its constant."""
    parts = defaultdict(list)
    for letters, qubits, size in hamiltonian.to_sparse_list():
        if qubits and size:
            parts[tuple(qubits)].append((letters[::-1], size.real))
    return [Term(qubits, SparsePauliOp.from_list(own)) for qubits, own in sorted(parts.items())]


def in_layers(terms: Sequence[Term]) -> list[list[Term]]:
    """Return the bonds in the fewest layers that are easily found, then wider terms and fields."""
    bonds = [term for term in terms if len(term.qubits) == 2]
    graph: Any = rustworkx.PyGraph()
    graph.extend_from_edge_list([term.qubits for term in bonds])
    if rustworkx.is_bipartite(graph):
        colours = dict(rustworkx.graph_bipartite_edge_color(graph))
    else:
        colours = dict(rustworkx.graph_misra_gries_edge_color(graph))
    layers = [
        [x for n, x in enumerate(bonds) if colours[n] == each]
        for each in dict.fromkeys(colours[n] for n in range(len(bonds)))
    ]
    wide = [[term] for term in terms if len(term.qubits) > 2]
    return [layer for layer in (*layers, *wide, [x for x in terms if len(x.qubits) == 1]) if layer]


def step_circuit(layers: Sequence[Sequence[Term]], qubits: int) -> QuantumCircuit:
    """Return a step of length `TIME`, up to a phase."""
    shares = [(layer, 1.0) for layer in layers]
    paulis = [term.operator.paulis for layer in layers for term in layer]
    if len(layers) > 2 and any(((x.x & x.z).sum(axis=1) % 2).any() for x in paulis):
        inner = [(layer, 0.5) for layer in layers[1:-1]]
        shares = [shares[0], *inner, shares[-1], *inner[::-1]]
    circuit = QuantumCircuit(qubits)
    for layer, share in shares:
        for term in layer:
            circuit.compose(_gate(term, share * TIME), term.qubits, inplace=True)
    return circuit


def _gate(term: Term, time: Any) -> QuantumCircuit:
    width = len(term.qubits)
    if width > 2:  # terms that do not commute take a symmetric formula of their own
        groups = term.operator.group_commuting()
        halves = [0.5 * each for each in groups[:-1]]
        gate = PauliEvolutionGate([*halves, groups[-1], *halves[::-1]], time)
        return LieTrotter().synthesize(gate).decompose(["rxx", "ryy", "rzz", "rzx"])
    sizes, circuit = np.zeros((3,) * width), QuantumCircuit(width)
    for label, size in term.operator.to_list():
        sizes[tuple("XYZ".index(letter) for letter in label[::-1])] += size.real
    if term.swaps:  # a fermionic swap is a turn about XX + YY, and two phases
        _canonical(circuit, np.pi / 4, np.pi / 4, sizes[2, 2] * time)
        circuit.s([0, 1])
        return circuit
    # Each qubit is turned so that a field lies along Z, and a coupling is diagonal.
    left, strengths, right = np.linalg.svd(sizes.reshape(3, -1))
    order, turning = [0, 2, 1] if width == 2 else [1, 2, 0], QuantumCircuit(width)
    axes = [left[:, order], right.T[:, order]] if width == 2 else [left[:, order]]
    strengths = np.pad(strengths, (0, 3 - len(strengths)))[order]
    if width == 1:
        strengths[2] *= np.sign(axes[0][:, 2] @ sizes)
    for qubit, frame in enumerate(axes):
        if np.linalg.det(frame) < 0:
            frame[:, 1], strengths[1] = -frame[:, 1], -strengths[1]
        turning.u(*_euler_angles(frame), qubit)
    circuit.compose(turning.inverse(), inplace=True)
    if width == 1:
        circuit.rz(2 * strengths[2] * time, 0)
    else:
        least = _NEGLIGIBLE * strengths[0]
        _canonical(circuit, *(x * time if abs(x) > least else None for x in strengths))
    return circuit.compose(turning)


def _euler_angles(frame: Floats) -> tuple[float, ...]:
    """Return those of the gate that turns X, Y and Z into the frame's columns."""
    gate = RVGate(*scipy.spatial.transform.Rotation.from_matrix(frame).as_rotvec())
    return tuple(OneQubitEulerDecomposer("U").angles(gate.to_matrix()))


def _canonical(circuit: QuantumCircuit, xx: Any, yy: Any, zz: Any) -> None:
    """Append exp(-i(xx·XX + yy·YY + zz·ZZ)) in three two-qubit gates, or in two if yy is None."""
    if yy is None:
        circuit.cx(0, 1)
    else:
        circuit.cy(0, 1)
        circuit.s(0)
        circuit.rx(-2 * yy, 0)
        circuit.cz(0, 1)
    circuit.rx(2 * xx, 0)
    if zz is not None:
        circuit.rz(2 * zz, 1)
    circuit.cx(0, 1)
