"""An uncontrolled Trotter step for a lattice Hamiltonian, built from layers of parallel gates.

A `Term` is the sum of all the Pauli strings that act on exactly the same qubits. A term on one
qubit is a *field*, and one on two qubits is a *bond*. Both are exponentiated exactly. A *layer* is
a list of terms on disjoint qubits, whose gates can run at the same time.

If the Hamiltonian's matrix is real, a plain product of the layers satisfies U(-t) = conj(U(t)). The
Trotter errors of its energies are then even in t, as those of a symmetric product are. So the plain
product, which has fewer gates, is used for real Hamiltonians.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.circuit.library import PauliEvolutionGate, RVGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import LieTrotter, OneQubitEulerDecomposer

from upea.arrays import Floats
from upea.synthesis.controls import Qubits

# The duration of one Trotter step in units of `time_unit`, which is left unbound in its circuit.
TIME = Parameter("time")
# A coupling below this fraction of its bond's strongest one is rounding noise, and gets no gate.
_NEGLIGIBLE_COUPLING = 1e-12
# Angles are rounded to this many decimals. Later digits depend on the unit of energy, and would
# sway the choice between equivalent gates.
_ANGLE_DECIMALS = 13


class Term(NamedTuple):
    """The part of a Hamiltonian that acts on exactly `qubits`, as an operator on those alone.

    If `swaps`, the operator must be a multiple of ZZ. Its gate then also applies a fermionic swap,
    which exchanges the modes on the two qubits.
    """

    qubits: Qubits
    operator: SparsePauliOp
    swaps: bool = False


def local_terms(hamiltonian: SparsePauliOp) -> list[Term]:
    """Group the Pauli strings into one `Term` for each set of qubits. The constant is left out."""
    strings_by_qubits = defaultdict(list)
    for letters, qubits, coefficient in hamiltonian.to_sparse_list():
        if qubits and coefficient:
            label = letters[::-1]  # a label has its first qubit on the right
            strings_by_qubits[tuple(qubits)].append((label, coefficient.real))
    return [
        Term(qubits, SparsePauliOp.from_list(strings))
        for qubits, strings in sorted(strings_by_qubits.items())
    ]


def in_layers(terms: Sequence[Term]) -> list[list[Term]]:
    """Arrange terms in layers: the bonds, then each wider term alone, then all the fields.

    The layers of bonds are the colours of an edge colouring. It has the fewest possible colours on
    a bipartite lattice, and at most one more on any other.
    """
    bonds = [term for term in terms if len(term.qubits) == 2]
    graph: Any = rustworkx.PyGraph()
    graph.extend_from_edge_list([bond.qubits for bond in bonds])
    if rustworkx.is_bipartite(graph):
        colours = dict(rustworkx.graph_bipartite_edge_color(graph))
    else:
        colours = dict(rustworkx.graph_misra_gries_edge_color(graph))
    bonds_by_colour: dict[int, list[Term]] = {}
    for index, bond in enumerate(bonds):
        bonds_by_colour.setdefault(colours[index], []).append(bond)

    layers = list(bonds_by_colour.values())
    layers += [[term] for term in terms if len(term.qubits) > 2]
    fields = [term for term in terms if len(term.qubits) == 1]
    if fields:
        layers.append(fields)
    return layers


def least_commuting_first(layers: list[list[Term]], qubits: int) -> list[list[Term]]:
    """Rotate the layers so that the one with the largest commutator with the rest comes first.

    Of several such layers, the one with the fewest bonds does. A rotation keeps the step's levels.
    """
    sums = [
        SparsePauliOp.sum([x.operator.apply_layout(list(x.qubits), qubits) for x in layer])
        for layer in layers
    ]
    unit = max(np.abs(each.coeffs).max() for each in sums)
    whole = SparsePauliOp.sum(sums) / unit

    def rank(index: int) -> tuple[float, int]:
        layer = sums[index] / unit
        size = np.linalg.norm((layer.dot(whole) - whole.dot(layer)).simplify().coeffs)
        return -round(float(size), 6), sum(len(term.qubits) > 1 for term in layers[index])

    first = min(range(len(layers)), key=rank)
    return [*layers[first:], *layers[:first]]


def step_circuit(
    layers: Sequence[Sequence[Term]], qubits: int, time_unit: float = 1.0
) -> QuantumCircuit:
    """Return one Trotter step for exp(-i·H·time_unit·TIME), up to a global phase.

    Qiskit drops a parameter's factor if it is under about 1e-14. So `time_unit` should be the
    inverse of a typical energy, which makes the factors independent of the unit of H.

    For a real Hamiltonian, the layers A, B, C are applied once each. For a complex one the order is
    A, B/2, C, B/2, which has the same eigenvalues as the symmetric product A/2, B/2, C, B/2, A/2.
    """
    schedule = [(layer, 1.0) for layer in layers]
    is_complex = any(_is_complex(term) for layer in layers for term in layer)
    if is_complex and len(layers) > 2:
        inner_halves = [(layer, 0.5) for layer in layers[1:-1]]
        schedule = [schedule[0], *inner_halves, schedule[-1], *reversed(inner_halves)]
    circuit = QuantumCircuit(qubits)
    for layer, fraction in schedule:
        for term in layer:
            angles = np.round(time_unit * term.operator.coeffs.real, _ANGLE_DECIMALS)
            in_radians = term._replace(operator=SparsePauliOp(term.operator.paulis, angles))
            circuit.compose(_term_evolution(in_radians, fraction * TIME), term.qubits, inplace=True)
    return circuit


def _is_complex(term: Term) -> bool:
    """Return whether a term's matrix is complex: whether a string has an odd number of Y."""
    paulis = term.operator.paulis
    y_counts = (paulis.x & paulis.z).sum(axis=1)
    return bool((y_counts % 2).any())


def _term_evolution(term: Term, time: ParameterExpression) -> QuantumCircuit:
    """Return a circuit for exp(-i·time·term), on as many qubits as the term has."""
    width = len(term.qubits)
    if width > 2:
        return _wide_term_evolution(term.operator, time)
    # One axis for each qubit, indexed by X, Y, Z.
    coefficients = np.zeros((3,) * width)
    for label, coefficient in term.operator.to_list():
        coefficients[tuple("XYZ".index(letter) for letter in label[::-1])] += coefficient.real
    if term.swaps:
        return _zz_evolution_with_swap(coefficients[2, 2] * time)
    if width == 1:
        return _field_evolution(coefficients, time)
    return _bond_evolution(coefficients, time)


def _wide_term_evolution(operator: SparsePauliOp, time: ParameterExpression) -> QuantumCircuit:
    """Return a second-order product formula for exp(-i·time·operator), over commuting groups."""
    groups = operator.group_commuting()
    halves = [0.5 * group for group in groups[:-1]]
    gate = PauliEvolutionGate([*halves, groups[-1], *reversed(halves)], time)
    return LieTrotter().synthesize(gate).decompose(["rxx", "ryy", "rzz", "rzx"])


def _zz_evolution_with_swap(angle: ParameterExpression) -> QuantumCircuit:
    """Return exp(-i·angle·ZZ) and a fermionic swap, in three two-qubit gates together.

    The fermionic swap is exp(-i·π/4·(XX + YY)), followed by S on both qubits.
    """
    circuit = QuantumCircuit(2)
    _add_canonical_gate(circuit, xx=np.pi / 4, yy=np.pi / 4, zz=angle)
    circuit.s([0, 1])
    return circuit


def _field_evolution(field: Floats, time: ParameterExpression) -> QuantumCircuit:
    """Return exp(-i·time·(a·X + b·Y + c·Z)) for field = (a, b, c).

    The circuit is one RZ, in a frame whose Z axis lies along the field.
    """
    # The first left singular vector lies along the field, and the other two complete a frame.
    singular_vectors, (magnitude,), _ = np.linalg.svd(field.reshape(3, 1))
    frame = singular_vectors[:, [1, 2, 0]]
    strength = magnitude * np.sign(frame[:, 2] @ field)
    if np.linalg.det(frame) < 0:  # only a right-handed frame is reached by a rotation
        frame[:, 1] = -frame[:, 1]
    basis_change = QuantumCircuit(1)
    basis_change.u(*_euler_angles(frame), 0)

    circuit = QuantumCircuit(1)
    circuit.compose(basis_change.inverse(), inplace=True)
    circuit.rz(2 * strength * time, 0)
    return circuit.compose(basis_change)


def _bond_evolution(couplings: Floats, time: ParameterExpression) -> QuantumCircuit:
    """Return exp(-i·time·Σ J_ab·σ_a⊗σ_b) for the 3 by 3 matrix of couplings J.

    The singular value decomposition of J gives each qubit a frame in which only XX, YY and ZZ
    are left.
    """
    left, singular_values, right = np.linalg.svd(couplings)
    # The weakest coupling goes to YY, because the circuit is one gate shorter if that one is zero.
    axis_order = [0, 2, 1]
    strengths = singular_values[axis_order]
    basis_change = QuantumCircuit(2)
    for qubit, frame in enumerate([left[:, axis_order], right.T[:, axis_order]]):
        if np.linalg.det(frame) < 0:  # only a right-handed frame is reached by a rotation
            frame[:, 1] = -frame[:, 1]
            strengths[1] = -strengths[1]
        basis_change.u(*_euler_angles(frame), qubit)

    threshold = _NEGLIGIBLE_COUPLING * strengths[0]
    xx, yy, zz = (each * time if abs(each) > threshold else None for each in strengths)
    circuit = QuantumCircuit(2)
    circuit.compose(basis_change.inverse(), inplace=True)
    _add_canonical_gate(circuit, xx, yy, zz)
    return circuit.compose(basis_change)


def _euler_angles(frame: Floats) -> tuple[float, ...]:
    """Return (θ, φ, λ) of the U gate that rotates the X, Y and Z axes to the frame's columns."""
    gate = RVGate(*scipy.spatial.transform.Rotation.from_matrix(frame).as_rotvec())
    return tuple(OneQubitEulerDecomposer("U").angles(gate.to_matrix()))


def _add_canonical_gate(circuit: QuantumCircuit, xx: Any, yy: Any, zz: Any) -> None:
    """Append exp(-i·(xx·XX + yy·YY + zz·ZZ)) on qubits 0 and 1.

    The angles are numbers or parameter expressions, and `yy` and `zz` may be None for zero. The
    circuit has three two-qubit gates, or two if `yy` is None.
    """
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
