"""Build one circuit that prepares either of two states, depending on the input of a single qubit.

The circuit maps |0...0⟩ to the first state. If one qubit, the *pivot*, starts in 1, it prepares the
second state instead. A pivot in superposition thus gives a superposition of these two *branches*.

Let A prepare the first state. The circuit is A·G, where G leaves |0...0⟩ unchanged and maps the
flipped pivot to the *relative state* A†|second⟩. So A needs no control. For similar states, the
relative state is a tensor product of a few small *factors*. G copies the pivot to a few qubits with
CX gates, as for a GHZ state, and then builds each factor from those flipped qubits.

A *sparse state* (`Determinants`) maps each basis state to its amplitude. A basis state is an
integer whose bit q is qubit q. A `Step` is a gate with the list of its qubits. *Couplers* are the
pairs of qubits on which a device has two-qubit gates, with the lower qubit first.

Cost: polynomial in the numbers of qubits, gates and non-zero amplitudes. A general circuit makes
exponentially many amplitudes, so their number is capped, and `TooLargeError` is raised beyond the
cap. No dense state vector is built.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

from upea.classical.expansion import NEGLIGIBLE_AMPLITUDE, evolved
from upea.errors import InputError, TooLargeError
from upea.states.sharing import split_off_symmetric_end
from upea.synthesis.controls import Step, connected_groups, controlled, gates_of
from upea.synthesis.determinants import determinant_circuit, merged, ones
from upea.synthesis.hamiltonians.tapering import Determinants

Couplers = Sequence[tuple[int, ...]]

# The most non-zero amplitudes in one factor. The time to synthesise a factor grows as the cube of
# this number, and the limit is an empirical choice.
_MAX_FACTOR_AMPLITUDES = 256
# The widest gate whose matrix is built only to see whether the gate leaves |0...0⟩ unchanged.
_MAX_INSPECTED_GATE_QUBITS = 3
# Routing is random, so the best of this many seeds is kept. More would cost transpiling time.
_ROUTING_ATTEMPTS = 4
# An overlap above this value is 1, up to rounding errors.
FULL_OVERLAP = 1 - 1e-9
# Two states whose squared overlap is below this count as orthogonal.
ORTHOGONAL = 1e-9

SAME_STATES = (
    "The two states are the same, so there is no difference between them to measure. Give two "
    "different states."
)
OVERLAPPING = (
    "The two states overlap by {:.2g}, so the part of `other` along `state` was removed. The gap "
    "is measured to the dominant level of the remaining part. To avoid this, give orthogonal "
    "states."
)


class Prepared(NamedTuple):
    """A state's preparation circuit, and its amplitudes if the state was given as amplitudes."""

    circuit: QuantumCircuit
    amplitudes: Determinants | None = None


class Branches(NamedTuple):
    """A circuit that prepares the first state from |0...0⟩, and the second if `pivot` starts in 1.

    `overlap` is |⟨first|second⟩|² for the states as they were given. A unitary keeps orthogonal
    inputs orthogonal, so if the overlap is not 0, the circuit prepares only the second state's
    component orthogonal to the first, normalised.
    """

    circuit: QuantumCircuit
    pivot: int
    overlap: float

    @property
    def order(self) -> list[int]:
        """All the qubits, with the pivot first and the others in ascending order."""
        others = [qubit for qubit in range(self.circuit.num_qubits) if qubit != self.pivot]
        return [self.pivot, *others]

    def pivot_first(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return `circuit` renumbered so that qubit `order[i]` becomes i, and the pivot 0."""
        new_indices = np.argsort(self.order).tolist()
        return QuantumCircuit(len(self.order)).compose(circuit, new_indices)


def branches_of(first: Prepared, second: Prepared, couplers: Couplers | None) -> Branches:
    """Return the circuit that prepares `first` or `second`, depending on its pivot qubit.

    If `couplers` are given, the circuit has two-qubit gates only on those pairs.
    """
    num_qubits = first.circuit.num_qubits
    if first.amplitudes is None:
        first_circuit = first.circuit
    else:
        first_circuit = _factorwise_preparation(first.amplitudes, num_qubits)
    first_steps = gates_of(first_circuit, range(num_qubits))

    if second.amplitudes is not None:
        factors = _tensor_factors(evolved(second.amplitudes, _inverse(first_steps)))
        return _joined(factors, first_steps, num_qubits, couplers)

    second_steps = gates_of(second.circuit, range(num_qubits))
    first_steps, second_steps, shared_steps = _split_off_shared_end(first_steps, second_steps)
    splits = [(first_steps, second_steps, shared_steps)]
    # If only one state has entangling gates left, the other may pass through them as a whole.
    if not _entangling_gates(first_steps):
        product, own, symmetric = split_off_symmetric_end(first_steps, second_steps, num_qubits)
        splits.append((product, own, [*symmetric, *shared_steps]))
    elif not _entangling_gates(second_steps):
        product, own, symmetric = split_off_symmetric_end(second_steps, first_steps, num_qubits)
        splits.append((own, product, [*symmetric, *shared_steps]))
    first_steps, second_steps, shared_steps = max(splits, key=lambda x: _entangling_gates(x[2]))
    factors = _factors_prepared_by([*second_steps, *_inverse(first_steps)])
    return _joined(factors, [*first_steps, *shared_steps], num_qubits, couplers)


def _entangling_gates(steps: list[Step]) -> int:
    return sum(len(qubits) > 1 for _, qubits in steps)


def _joined(
    factors: list[Determinants], first_steps: list[Step], num_qubits: int, couplers: Couplers | None
) -> Branches:
    """Return the branches of a relative state, followed by the gates of the first state."""
    # ⟨first|second⟩ is the relative state's amplitude of |0...0⟩.
    overlap = float(np.prod([abs(factor.get(0, 0)) ** 2 for factor in factors]))
    if overlap > FULL_OVERLAP:
        raise InputError(SAME_STATES)
    if overlap:
        factors = [_orthogonal_to_zeros(factors)]

    circuit, pivot = _relative_state_circuit(factors, num_qubits, couplers)
    for operation, qubits in first_steps:
        circuit.append(operation, qubits)
    branches = Branches(circuit, pivot, overlap)
    return _routed(branches, couplers) if couplers else branches


def routed_backwards(
    circuit: QuantumCircuit, couplers: Couplers, level: int, seed: int
) -> QuantumCircuit:
    """Return the inverse of a preparation circuit, routed onto the couplers.

    Routing permutes the qubits at the end of a circuit. When the caller inverts the result, the
    permutation moves to the start, where it does not change |0...0⟩, and the prepared state ends on
    its intended qubits. `level` and `seed` are the transpiler's optimisation level and seed.
    """
    both_directions = [edge for pair in couplers for edge in (pair, pair[::-1])]
    return transpile(
        circuit.inverse(),
        coupling_map=CouplingMap(both_directions),
        basis_gates=["u", "cx"],
        initial_layout=list(range(circuit.num_qubits)),
        optimization_level=level,
        seed_transpiler=seed,
        qubits_initially_zero=False,
    )


def _factorwise_preparation(state: Determinants, num_qubits: int) -> QuantumCircuit:
    """Return a circuit that prepares a sparse state, one tensor factor at a time."""
    circuit = QuantumCircuit(num_qubits)
    for factor in _tensor_factors(state):
        _require_few_amplitudes(factor)
        circuit.compose(determinant_circuit(factor, num_qubits), inplace=True)
    return circuit


def _require_few_amplitudes(factor: Determinants) -> None:
    """Raise `TooLargeError` if a factor has too many amplitudes to synthesise a circuit for it."""
    if len(factor) > _MAX_FACTOR_AMPLITUDES:
        raise TooLargeError(
            f"Preparing the two states in superposition needs an entangled state of "
            f"{len(factor):,} non-zero amplitudes, and the limit is {_MAX_FACTOR_AMPLITUDES}. Give "
            "simpler states, or give them as circuits that differ only in their first few gates."
        )


def _inverse(steps: list[Step]) -> list[Step]:
    return [(operation.inverse(), qubits) for operation, qubits in reversed(steps)]


def _split_off_shared_end(
    first: list[Step], second: list[Step]
) -> tuple[list[Step], list[Step], list[Step]]:
    """Split two preparations into the first's own gates, the second's own, and a shared end.

    Either state is prepared by its own gates followed by the shared ones. A gate of `second` is
    shared if none of the second's own gates follows it on its qubits, and either
    - it is also the last remaining gate of `first` on those qubits, or
    - no remaining gate of `first` touches those qubits, and the gate leaves their |0...0⟩
      unchanged, so that adding it to `first` does no harm.
    """
    first_only = list(first)
    second_only: list[Step] = []
    shared: list[Step] = []
    blocked_qubits: set[int] = set()
    for operation, qubits in reversed(second):
        position = _last_step_on(first_only, qubits)
        if position is None:
            is_shared = (
                len(qubits) <= _MAX_INSPECTED_GATE_QUBITS
                and abs(Operator(operation).data[0, 0]) > FULL_OVERLAP
            )
        else:
            is_shared = first_only[position] == (operation, qubits)
        if is_shared and blocked_qubits.isdisjoint(qubits):
            shared.append((operation, qubits) if position is None else first_only.pop(position))
        else:
            second_only.append((operation, qubits))
            blocked_qubits.update(qubits)
    return first_only, second_only[::-1], shared[::-1]


def _last_step_on(steps: list[Step], qubits: list[int]) -> int | None:
    """Return the index of the last step that acts on any of `qubits`, or None if none does."""
    for index in reversed(range(len(steps))):
        if set(steps[index][1]) & set(qubits):
            return index
    return None


def _factors_prepared_by(steps: list[Step]) -> list[Determinants]:
    """Return the tensor factors of the state that these gates prepare from |0...0⟩.

    Groups of qubits that no gate connects are simulated separately, which keeps the states small.
    """
    factors = []
    for group in connected_groups(tuple(qubits) for _, qubits in steps):
        group_steps = [(operation, qubits) for operation, qubits in steps if qubits[0] in group]
        factors += _tensor_factors(evolved({0: 1}, group_steps))
    return factors


def _orthogonal_to_zeros(factors: list[Determinants]) -> Determinants:
    """Return the tensor product of the factors without its |0...0⟩ component, normalised."""
    product: Determinants = {0: 1}
    for factor in factors:
        product = {
            basis | factor_basis: amplitude * factor_amplitude
            for basis, amplitude in product.items()
            for factor_basis, factor_amplitude in factor.items()
        }
        _require_few_amplitudes(product)
    return _normalised({basis: amplitude for basis, amplitude in product.items() if basis})


def _relative_state_circuit(
    factors: list[Determinants], num_qubits: int, couplers: Couplers | None
) -> tuple[QuantumCircuit, int]:
    """Return the circuit G of the module's docstring, and its pivot qubit.

    G leaves |0...0⟩ unchanged, and prepares the product of the factors if the pivot starts in 1. At
    least one factor must be orthogonal to |0...0⟩.
    """
    # A factor that is orthogonal to |0...0⟩ is built from one basis state, by gates that leave
    # |0...0⟩ unchanged and so need no control. That basis state's ones are copied from the pivot.
    uncontrolled = QuantumCircuit(num_qubits)
    flipped_qubits = []
    # No unitary can both prepare any other factor and leave |0...0⟩ unchanged, so the gates of
    # those factors are controlled by the pivot.
    needs_control = QuantumCircuit(num_qubits)
    for factor in factors:
        _require_few_amplitudes(factor)
        if 0 in factor:
            needs_control.compose(determinant_circuit(factor, num_qubits), inplace=True)
        else:
            to_basis_state, basis = merged(factor, num_qubits, spared=0)
            uncontrolled.compose(to_basis_state.inverse(), inplace=True)
            flipped_qubits += ones(basis)

    circuit, pivot = _fan_out(sorted(flipped_qubits), num_qubits, couplers)
    if len(needs_control):
        steps = gates_of(needs_control, range(num_qubits))
        used_qubits = sorted({qubit for _, qubits in steps for qubit in qubits})
        compact = QuantumCircuit(len(used_qubits))
        for operation, qubits in steps:
            compact.append(operation, [used_qubits.index(qubit) for qubit in qubits])
        circuit.compose(controlled(compact), [pivot, *used_qubits], inplace=True)
    return circuit.compose(uncontrolled), pivot


def _fan_out(
    targets: list[int], num_qubits: int, couplers: Couplers | None
) -> tuple[QuantumCircuit, int]:
    """Return CX gates that copy one of the `targets` to the others, and that source qubit.

    The source, which becomes the pivot, is the target whose farthest fellow is nearest. The copies
    travel along shortest paths over the couplers or, without couplers, along the list of targets.
    Qubits that only relay a copy are returned to 0.
    """
    graph: Any = rustworkx.PyGraph()
    graph.add_nodes_from(range(num_qubits))
    graph.add_edges_from_no_data(list(couplers or itertools.pairwise(targets)))
    distances = rustworkx.distance_matrix(graph)
    farthest_target = distances[np.ix_(targets, targets)].max(axis=1)
    pivot = targets[int(farthest_target.argmin())]

    paths = rustworkx.dijkstra_shortest_paths(graph, pivot)
    parents = {}
    for target in targets:
        if target != pivot:
            for nearer, farther in itertools.pairwise(paths[target]):
                parents[farther] = nearer
    nearest_first = sorted(parents, key=lambda qubit: distances[pivot][qubit])

    circuit = QuantumCircuit(num_qubits)
    for qubit in nearest_first:
        circuit.cx(parents[qubit], qubit)
    for qubit in reversed(nearest_first):
        if qubit not in targets:
            circuit.cx(parents[qubit], qubit)
    return circuit, pivot


def _routed(branches: Branches, couplers: Couplers) -> Branches:
    """Return the branches with every two-qubit gate on a coupler.

    The circuit is routed backwards, so that both states end on their intended qubits. The inputs
    may be permuted instead, which changes only which qubit is the pivot.
    """
    circuit = branches.circuit
    steps = gates_of(circuit, range(circuit.num_qubits))
    if all(len(qubits) < 2 or tuple(sorted(qubits)) in couplers for _, qubits in steps):
        return branches
    attempts = (
        routed_backwards(circuit, couplers, level=2, seed=seed) for seed in range(_ROUTING_ATTEMPTS)
    )
    best = min(attempts, key=lambda attempt: attempt.num_nonlocal_gates())
    pivot = best.layout.final_index_layout()[branches.pivot]
    forwards = QuantumCircuit(circuit.num_qubits).compose(best.inverse())
    return Branches(forwards, pivot, branches.overlap)


def _tensor_factors(state: Determinants) -> list[Determinants]:
    """Split a sparse state into its smallest tensor factors, whichever qubits they lie on.

    All qubits start fixed at their values in the *origin*, the basis state of largest amplitude.
    They are then freed one at a time. A factor of the part of the state that this reveals either
    was a factor before, or holds the new qubit and all earlier factors that no longer split off.

    The factors are normalised, and keep the original numbers of their qubits. Factors that equal
    |0...0⟩ are left out.
    """
    origin = max(state, key=lambda basis: abs(state[basis]))
    # Each amplitude over the origin's, by the mask of the qubits that differ from the origin.
    ratios = {basis ^ origin: amplitude / state[origin] for basis, amplitude in state.items()}
    factor_masks: list[int] = []
    for qubit in range(max(state).bit_length()):
        revealed = {flips: ratio for flips, ratio in ratios.items() if flips >> qubit < 2}
        joined = [mask for mask in factor_masks if not _splits_off(revealed, mask)]
        factor_masks = [mask for mask in factor_masks if mask not in joined]
        factor_masks.append(sum(joined) + 2**qubit)
    factors = (
        {(flips ^ origin) & mask: ratio for flips, ratio in ratios.items() if not flips & ~mask}
        for mask in factor_masks
    )
    return [_normalised(factor) for factor in factors if any(basis != 0 for basis in factor)]


def _splits_off(ratios: Determinants, mask: int) -> bool:
    """Return whether a state is a product of one on the qubits in `mask` and one on the others.

    Its amplitude of |0...0⟩ must be 1. Each side's factor is then read off with the other at 0.
    """
    inside = sum(not basis & ~mask for basis in ratios)
    outside = sum(not basis & mask for basis in ratios)
    return inside * outside == len(ratios) and all(
        abs(ratio - ratios.get(basis & mask, 0) * ratios.get(basis & ~mask, 0))
        < NEGLIGIBLE_AMPLITUDE
        for basis, ratio in ratios.items()
    )


def _normalised(state: Determinants) -> Determinants:
    norm = float(np.linalg.norm(list(state.values())))
    return {basis: amplitude / norm for basis, amplitude in state.items()}
