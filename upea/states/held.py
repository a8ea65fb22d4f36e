"""States as people hold them, as targets: matrix-product states and PySCF's solutions.

A gap may pair one of those with an ordinary state, such as a label, which is then converted to the
same kind. A *target* is a state that is known classically, and of which a circuit prepares most.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.expansion import followed
from upea.errors import InputError
from upea.inputs.hamiltonians import ReadOperator
from upea.inputs.operands import MAX_DETERMINANTS, state_circuit
from upea.inputs.pyscf_objects import is_solution
from upea.inputs.pyscf_solutions import Solution, solution_of
from upea.inputs.tensors import is_matrix_product, tensors_of
from upea.states.branches import FULL_OVERLAP, ORTHOGONAL, OVERLAPPING, SAME_STATES
from upea.states.cuts import DeterminantTargets, Line, MatrixProductTargets, Targets
from upea.states.determinants import DeterminantSpace
from upea.states.following import state_after
from upea.states.mps import MatrixProduct
from upea.states.network import Pair
from upea.states.targets import Origin
from upea.synthesis.controls import gates_of
from upea.synthesis.hamiltonians.tapering import Determinants
from upea.synthesis.hamiltonians.units import one_norm_of

Content: TypeAlias = MatrixProduct | Solution | QuantumCircuit

# A user's state is compressed to this bond dimension, which is more than any circuit keeps.
_MOST_BOND_DIMENSION = 128
# A level that has over a fifth of a state's weight lies within this many standard deviations of
# the state's mean energy, by Cantelli's inequality.
_SPREADS = 2
# The remaining numbers are judgements, which trade needless warnings against missed ones.
# A circuit becomes a matrix-product state only if that loses less weight than this.
_MOST_LOST_WEIGHT = 1e-4
# PySCF's energy may differ from ours by this share of H's one-norm, and by the second share times
# the amplitude that was not read.
_ENERGY_ROUNDING = 2e-6
_ENERGY_PER_AMPLITUDE = 0.01
# A state is suspect if its mirror image has under this share of its variance of energy.
_FAR_SHARPER = 0.01

_OTHER_ORBITALS = (
    "PySCF gives the state's energy as {:.8g}, but under this Hamiltonian it is {:.8g}. So the two "
    "differ in their orbitals, their geometry or their constant term, and the state may overlap "
    "poorly with the level that you want. Make both from the same mean field or CASCI object."
)
_REVERSED = (
    "With its tensors in the opposite order, the state is far closer to an eigenstate. The first "
    "tensor is qubit 0, which is the rightmost character of a Pauli label."
)


def is_held(state: object) -> bool:
    """Return whether a state is a matrix-product state or one of PySCF's objects."""
    return is_solution(state) or is_matrix_product(state)


def read_held(state: Any, read: ReadOperator, notes: list[str]) -> Content:
    """Return a state of any kind, checked but not yet compared with the Hamiltonian."""
    qubits = read.operator.num_qubits
    if is_solution(state):
        if qubits % 2:
            raise InputError(
                f"a state from PySCF needs two qubits for each orbital, but H has {qubits}"
            )
        return solution_of(state, qubits // 2, notes)
    if not is_matrix_product(state):
        return state_circuit(state, notes, qubits)
    try:
        return MatrixProduct.of(tensors_of(state, notes)).truncated(_MOST_BOND_DIMENSION)
    except ZeroDivisionError:
        raise InputError(
            "the state's tensors multiply out to zero, which is not a valid state"
        ) from None


def qubits_of(content: Content, read: ReadOperator) -> int:
    if isinstance(content, Solution):
        return int(read.operator.num_qubits)
    return content.qubits if isinstance(content, MatrixProduct) else int(content.num_qubits)


def has_tensors(contents: Sequence[Content]) -> bool:
    return any(isinstance(content, MatrixProduct) for content in contents)


def from_tensors(
    hamiltonian: SparsePauliOp,
    contents: Sequence[Content],
    reordering: QuantumCircuit,
    bonds: Sequence[Pair],
    notes: list[str],
) -> Origin:
    """Return the states as matrix-product states, on H's qubits after the gates of `reordering`."""
    qubits = hamiltonian.num_qubits
    line = Line(hamiltonian, range(qubits))
    states = [_as_matrix_product(content, qubits) for content in contents]
    if len(reordering):
        gates = gates_of(reordering, range(qubits))
        states = [state.evolved(gates, _MOST_BOND_DIMENSION)[0] for state in states]
    states = [line.in_frame(state) for state in states]
    if len(states) > 1 and _check_overlap(states[0].weight_on(states[1]), notes):
        states[1] = states[1].orthogonal_to(states[0])
    if not len(reordering) and any(_seems_reversed(line, state) for state in states):
        notes.append(_REVERSED)
    return _origin(MatrixProductTargets(line, states, bonds))


def from_determinants(
    hamiltonian: SparsePauliOp, contents: Sequence[Content], notes: list[str]
) -> Origin:
    """Return the states as sums of determinants."""
    states: list[Determinants] = []
    for content in contents:
        assert not isinstance(content, MatrixProduct)
        if isinstance(content, Solution):
            notes += _orbital_hints(hamiltonian, content)
            states.append(content.amplitudes)
            continue
        _check_width(content.num_qubits, hamiltonian.num_qubits)
        amplitudes = followed({0: 1}, content)
        if amplitudes is None:
            raise InputError(
                "a state from PySCF can be paired only with a sum of a few determinants: give the "
                "other state as a label, a dict or a second PySCF object"
            )
        states.append(amplitudes)
    if len(states) > 1:
        _check_overlap(_squared_overlap(*states), notes)
    return _origin(DeterminantTargets(hamiltonian, states))


def _origin(targets: Targets) -> Origin:
    means, variances = zip(*targets.means_and_variances, strict=True)
    tolerance = None if None in variances else _SPREADS * math.sqrt(sum(variances))
    return Origin(targets, means[1] - means[0] if len(means) > 1 else means[0], tolerance)


def _check_width(given: int, needed: int) -> None:
    if given != needed:
        raise InputError(
            f"the state has {given} qubits, but the operator acts on {needed}. Give a state on the "
            "same number of qubits"
        )


def _check_overlap(overlap: float, notes: list[str]) -> bool:
    """Refuse two equal states, and warn of two that overlap. Return whether they do."""
    if overlap > FULL_OVERLAP:
        raise InputError(SAME_STATES)
    # A solver leaves its states orthogonal only to within its own tolerance.
    if overlap > math.sqrt(ORTHOGONAL):
        notes.append(OVERLAPPING.format(overlap))
    return overlap > ORTHOGONAL


def _squared_overlap(first: Determinants, second: Determinants) -> float:
    inner = sum(value.conjugate() * second.get(basis, 0) for basis, value in first.items())
    norms = (sum(abs(value) ** 2 for value in state.values()) for state in (first, second))
    return abs(inner) ** 2 / math.prod(norms)


def _as_matrix_product(content: Content, qubits: int) -> MatrixProduct:
    if isinstance(content, Solution):
        heaviest = sorted(content.amplitudes.items(), key=lambda item: -abs(item[1]))
        return MatrixProduct.of_determinants(dict(heaviest[:MAX_DETERMINANTS]), qubits)
    if isinstance(content, MatrixProduct):
        _check_width(content.qubits, qubits)
        return content
    _check_width(content.num_qubits, qubits)
    state = state_after(content, range(qubits), _MOST_LOST_WEIGHT)
    if state is None:
        raise InputError(
            "the other state's circuit is too deep to be paired with a matrix-product state: give "
            "both as matrix-product states, or both as circuits"
        )
    return state


def _seems_reversed(line: Line, state: MatrixProduct) -> bool:
    """Return whether the state would be far closer to an eigenstate with its qubits reversed."""
    mirrored = MatrixProduct.of(tensor.transpose(2, 1, 0) for tensor in reversed(state.tensors))
    given, reverse = (line.mean_and_variance(each)[1] for each in (state, mirrored))
    if given is None or reverse is None:
        return False
    return reverse < _FAR_SHARPER * given and given > (_FAR_SHARPER * line.unit) ** 2


def _orbital_hints(hamiltonian: SparsePauliOp, solution: Solution) -> list[str]:
    """Warn if the state does not solve the equations of this Hamiltonian, as it did its own.

    For its heaviest determinant D, each method's energy is ⟨D|H|ψ⟩/⟨D|ψ⟩. That depends on the sign
    of every orbital, which may differ between two runs of the same mean field.
    """
    if solution.energy is None:
        return []
    heaviest, amplitude = max(solution.amplitudes.items(), key=lambda item: abs(item[1]))
    column = DeterminantSpace(hamiltonian).applied_to({heaviest: 1})
    projection = sum(x.conjugate() * solution.amplitudes.get(b, 0) for b, x in column.items())
    energy = (projection / amplitude).real
    share = _ENERGY_ROUNDING + _ENERGY_PER_AMPLITUDE * math.sqrt(solution.dropped_weight)
    if abs(energy - solution.energy) <= share * one_norm_of(hamiltonian) / abs(amplitude):
        return []
    return [_OTHER_ORBITALS.format(solution.energy, energy)]
