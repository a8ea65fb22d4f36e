"""Short circuits of two-qubit gates, fitted to one matrix-product state or to two at once.

A circuit starts from a basis state. For two *targets* it starts from two basis states that differ
in a bit or two, and has the same gates for both. So their superposition needs no controlled gate.
The fit maximises the product of the *weights* |⟨target|circuit|start⟩|².

Every gate conserves the Hamiltonian's charges. Where those count particles, the gates also leave
the empty state alone, which can then serve as a reference. Two qubits that hold different kinds of
particle, such as spin up and spin down, cannot be mixed. Their gate exchanges the two modes, so
that each meets a new neighbour.

The gates come in *layers*. A *brick* layer acts on disjoint bonds at once. A *staircase* visits all
bonds, outwards from the middle. It takes longer, but carries an excitation across the whole system.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
import scipy
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from upea.arrays import Complexes, Floats
from upea.states.charges import Charges
from upea.states.mps import SWAP, MatrixProduct
from upea.states.network import Overlap, Pair
from upea.synthesis.determinants import ones

# The numbers in this block are empirical. They keep all the fits of 50 qubits to some seconds.
_TARGET_BOND_DIMENSION = 16
_MOST_GATES = 150
_MOST_LAYERS = 12
_MOST_BOUNDARY_ENTRIES = 2**12
_MOST_EVALUATIONS = 150
# A circuit grows no further once it has this weight, or once two layers have together multiplied
# its weight by less than the second number.
_ENOUGH_WEIGHT = 0.995
_LEAST_GAIN = 1.01
# It also stops when cheaper circuits of other shapes have beaten this many of its depths in a row.
_MOST_DEFEATS = 3
# The spread of the random angles from which the first layer starts, and each later one.
_FIRST_ANGLES = 0.2
_LATER_ANGLES = 0.05
# The second start state differs from the first on one qubit, or on two that are at most this far
# apart. A distance from the middle of half the line counts like the second factor on its amplitude.
_MOST_FLIP_DISTANCE = 3
_OFF_CENTRE_FACTOR = 0.5

# On IBM's devices, a qubit that waits for as long as a CZ gate takes loses about this share of what
# the gate does.
_IDLE_COST = 0.15
# Keeps the logarithm of a weight finite.
_TINY = 1e-150

_FERMIONIC_SWAP = SWAP @ np.diag([1, 1, 1, -1])
_Z_FIRST, _Z_SECOND = np.diag([1, 1, -1, -1]), np.diag([1, -1, 1, -1])
_MOST_GENERATORS = 15


class Fitted(NamedTuple):
    """A circuit for each target, their weights on the targets, and the size of either circuit.

    `cost` counts the CZ gates, plus the equivalent of the time for which qubits wait.
    """

    name: str
    circuits: list[QuantumCircuit]
    weights: tuple[float, ...]
    cz_gates: int
    cost: float

    @property
    def weight(self) -> float:
        return math.prod(self.weights)


class _Gate(NamedTuple):
    """The gate base·exp(i·Σ angle·generator). Its matrix has the pair's first qubit as high bit."""

    pair: Pair
    base: Complexes
    generators: Complexes
    cz_gates: int


def fitted_circuits(
    targets: Sequence[MatrixProduct], charges: Charges, bonds: Sequence[Pair]
) -> list[Fitted]:
    """Return circuits of many shapes and depths, with gates on the `bonds` of a connected graph.

    Each target must lie in one sector of the charges.
    """
    ends = _likely_basis_states(targets, charges)
    # The staircase starts where the two start states differ.
    middle = np.mean(ones(ends[0] ^ ends[-1]) or range(charges.qubits))
    bricks, staircase = _brick_layers(bonds), _staircase(bonds, float(middle), charges.qubits)
    fits: list[Fitted] = []
    for interacts in (True, False):
        shapes: dict[str, Iterator[list[Pair]]] = {
            "staircases": itertools.repeat(staircase),
            "bricks and staircases": itertools.chain(bricks[:1], itertools.repeat(staircase)),
            "bricks": itertools.cycle(bricks),
            "shifted bricks": itertools.cycle([*bricks[1:], bricks[0]]),
        }
        for name, layers in shapes.items():
            defeats = 0
            for fit in _growing(name, layers, targets, ends, charges, interacts=interacts):
                is_beaten = any(x.cost <= fit.cost and x.weight >= fit.weight for x in fits)
                defeats = defeats + 1 if is_beaten else 0
                fits.append(fit)
                if defeats >= _MOST_DEFEATS:
                    break
    return fits


def _growing(
    name: str,
    layers: Iterator[list[Pair]],
    targets: Sequence[MatrixProduct],
    ends: list[int],
    charges: Charges,
    *,
    interacts: bool,
) -> Iterator[Fitted]:
    """Yield the fitted circuit after each further layer. Each fit starts from the one before."""
    small_targets = [target.truncated(_TARGET_BOND_DIMENSION) for target in targets]
    rng = np.random.default_rng(0)
    pairs: list[Pair] = []
    earlier_starts, angles, products = ends, np.zeros((0, _MOST_GENERATORS)), [0.0, 0.0]
    for depth, layer in enumerate(itertools.islice(layers, _MOST_LAYERS), start=1):
        pairs += layer
        gates, starts = _gates_on(pairs, ends, charges, interacts=interacts)
        overlaps = [Overlap(x, pairs, y) for x, y in zip(small_targets, starts, strict=True)]
        if overlaps[0].size > _MOST_BOUNDARY_ENTRIES or (depth > 1 and len(pairs) > _MOST_GATES):
            return
        if any(gate.base is _FERMIONIC_SWAP for gate in gates[-len(layer) :]):
            angles = angles[:0]  # the earlier gates now act on other modes
        spread = _LATER_ANGLES if len(angles) and starts == earlier_starts else _FIRST_ANGLES
        new_angles = spread * rng.normal(size=(len(gates) - len(angles), _MOST_GENERATORS))
        angles, earlier_starts = (
            _best_angles(gates, overlaps, np.vstack([angles, new_angles])),
            starts,
        )

        matrices = _matrices(gates, angles)[0]
        weights = tuple(
            min(1.0, abs(Overlap(target, pairs, start).with_derivatives(matrices)[0]) ** 2)
            for target, start in zip(targets, starts, strict=True)
        )
        circuits = [_circuit(pairs, matrices, start, charges.qubits) for start in starts]
        label = f"{depth} layers of {'general' if interacts else 'cheap'} {name}"
        yield Fitted(label, circuits, weights, *_size(gates, charges.qubits))
        products.append(float(np.prod(weights)))
        if products[-1] > _ENOUGH_WEIGHT or products[-1] < _LEAST_GAIN * products[-3]:
            return


def _likely_basis_states(targets: Sequence[MatrixProduct], charges: Charges) -> list[int]:
    """Return a basis state of large amplitude in each target. Two differ only near the middle."""
    first = targets[0].likely_basis_state()
    if len(targets) == 1:
        return [first]
    second, qubits = targets[1], charges.qubits
    fallback = second.likely_basis_state()
    scores = {}
    for low in range(qubits):
        for high in range(low, min(qubits, low + _MOST_FLIP_DISTANCE + 1)):
            candidate = first ^ (1 << low | 1 << high)
            if charges.sector_of(candidate) == charges.sector_of(fallback):
                off_centre = abs(low + high + 1 - qubits) / qubits
                factor = _OFF_CENTRE_FACTOR ** (off_centre + (high > low))
                scores[candidate] = factor * (abs(second.amplitude(candidate)) + _TINY)
    if not scores:
        return [first, fallback]
    best = max(scores.values())
    return [first, max(scores, key=lambda candidate: round(scores[candidate] / best, 6))]


def _brick_layers(bonds: Sequence[Pair]) -> list[list[Pair]]:
    """Divide the bonds among layers of disjoint ones, each bond into the first that has room."""
    layers: list[list[Pair]] = []
    for bond in sorted(bonds):
        with_room = (x for x in layers if set(bond).isdisjoint(itertools.chain.from_iterable(x)))
        if (layer := next(with_room, None)) is None:
            layers.append([bond])
        else:
            layer.append(bond)
    return layers


def _staircase(bonds: Sequence[Pair], middle: float, qubits: int) -> list[Pair]:
    """Return the bonds in the order of their distance from the bond that is nearest `middle`."""
    graph: Any = rustworkx.PyGraph()
    graph.extend_from_edge_list(list(bonds))
    centre = (qubits - 1) / 2
    root = min(bonds, key=lambda x: (abs(np.mean(x) - middle), abs(np.mean(x) - centre)))
    distances = rustworkx.distance_matrix(graph)[list(root)].min(axis=0)
    return sorted(bonds, key=lambda bond: (distances[list(bond)].sum(), bond))


def _gates_on(
    pairs: list[Pair], ends: list[int], charges: Charges, *, interacts: bool
) -> tuple[list[_Gate], list[int]]:
    """Return a gate for each pair, and the basis states that they take to `ends` at angles of 0.

    Without `interacts`, every gate takes two CZ gates instead of three. So does the first gate on
    a qubit in any case, since on a known input the third would add nothing.
    """
    first_gates = {q: number for number, pair in reversed(list(enumerate(pairs))) for q in pair}
    weights, starts, gates = charges.weights.T.copy(), list(ends), []
    for number, (a, b) in reversed(list(enumerate(pairs))):
        sectors = [charges.reduced(x * weights[a] + y * weights[b]) for x in (0, 1) for y in (0, 1)]
        may_mix = np.array([[one == other for one in sectors] for other in sectors])
        swaps = len(set(sectors)) == len(sectors)
        if swaps:
            weights[[a, b]] = weights[[b, a]]
            starts = [x ^ ((x >> a ^ x >> b) & 1) * (1 << a | 1 << b) for x in starts]
        is_first = number in (first_gates[a], first_gates[b]) and not may_mix.all()
        is_general = interacts and not is_first
        generators = _generators(may_mix, is_general=is_general)
        base = _FERMIONIC_SWAP if swaps else np.eye(4, dtype=complex)
        gates.append(_Gate((a, b), base, generators, 3 if is_general else 2))
    return gates[::-1], starts


def _generators(may_mix: NDArray[np.bool_], *, is_general: bool) -> Complexes:
    """Return Hermitian matrices that mix only basis states of equal charges, padded with zeros.

    A gate takes two CZ gates if it conserves a parity and has no ZZ part, or if it is real.
    """
    is_real = may_mix.all() and not is_general
    generators: list[Any] = [] if is_real else [_Z_FIRST, _Z_SECOND]
    if is_general:
        generators.append(_Z_FIRST @ _Z_SECOND)
    for row, column in np.argwhere(np.triu(may_mix, 1)):
        entry = np.outer(np.eye(4)[row], np.eye(4)[column])
        generators.append(1j * (entry - entry.T))
        if not is_real:
            generators.append(entry + entry.T)
    padded = np.zeros((_MOST_GENERATORS, 4, 4), complex)
    padded[: len(generators)] = generators
    return padded


def _matrices(gates: list[_Gate], angles: Floats) -> tuple[Complexes, Floats, Complexes]:
    """Return the gates as tensors, and the eigenvalues and eigenvectors of their exponents."""
    generators = np.array([gate.generators for gate in gates])
    values, vectors = np.linalg.eigh(np.einsum("gk,gkij->gij", angles, generators))
    exponentials = (vectors * np.exp(1j * values)[:, None]) @ vectors.conj().mT
    matrices = np.array([gate.base for gate in gates]) @ exponentials
    return matrices.reshape(-1, 2, 2, 2, 2), values, vectors


def _best_angles(gates: list[_Gate], overlaps: list[Overlap], first_angles: Floats) -> Floats:
    """Minimise -Σ log |overlap|² over the gates' angles, with its exact gradient."""
    generators = np.array([gate.generators for gate in gates])
    bases = np.array([gate.base for gate in gates])

    def loss_and_gradient(angles: Floats) -> tuple[float, Floats]:
        matrices, values, vectors = _matrices(gates, angles.reshape(first_angles.shape))
        results = [overlap.with_derivatives(matrices) for overlap in overlaps]
        loss = -sum(2 * np.log(abs(value) + _TINY) for value, _ in results)
        slopes = np.sum([derivatives / (value or _TINY) for value, derivatives in results], axis=0)
        # In the eigenbasis of K, a change of K changes exp(iK) by its entries times the divided
        # differences of exp(ix) between the eigenvalues.
        rows, columns = values[:, :, None], values[:, None]
        differences = 1j * np.exp(0.5j * (rows + columns)) * np.sinc((rows - columns) / (2 * np.pi))
        in_eigenbasis = vectors.conj().mT @ slopes.reshape(-1, 4, 4).mT @ bases @ vectors
        of_exponents = vectors @ (in_eigenbasis * differences) @ vectors.conj().mT
        return loss, -2 * np.einsum("gij,gkji->gk", of_exponents, generators).real.ravel()

    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-5, "maxcor": 20}
    result = scipy.optimize.minimize(
        loss_and_gradient, first_angles.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(result.x).reshape(first_angles.shape)


def _circuit(pairs: list[Pair], matrices: Complexes, start: int, qubits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(qubits)
    for qubit in ones(start):
        circuit.x(qubit)
    for pair, matrix in zip(pairs, matrices, strict=True):
        circuit.append(UnitaryGate(matrix.reshape(4, 4), check_input=False), pair[::-1])
    return circuit


def _size(gates: list[_Gate], qubits: int) -> tuple[int, float]:
    """Return the number of CZ gates, and that number plus the cost of the qubits' waits."""
    times = np.zeros(qubits)
    for gate in gates:
        times[list(gate.pair)] = times[list(gate.pair)].max() + gate.cz_gates
    cz_gates = sum(gate.cz_gates for gate in gates)
    return cz_gates, float(cz_gates + _IDLE_COST * (times.max() * qubits - 2 * cz_gates))
