"""The mean, the variance and the third central moment of a state's energy.

The moments show how far a state is from an eigenstate, without solving the Hamiltonian H. The state
must be a sum of a few basis states, each an integer whose bit q is qubit q. If it is given as a
circuit V instead, H is replaced by V†·H·V, and the state by |0...0⟩.

Cost: polynomial in the numbers of qubits, Pauli terms and basis states. No state vector is built.
A deep circuit can give V†·H·V exponentially many terms, so the work is capped, and there is no
result beyond the cap.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp

from upea.arrays import Complexes
from upea.synthesis.controls import gates_of
from upea.synthesis.hamiltonians.tapering import Determinants, System, conjugated
from upea.synthesis.hamiltonians.units import normalised

# The most work in computing V†·H·V, in Pauli terms produced. It takes about a second.
_MAX_CONJUGATION_WORK = 2**19
# The overhead of one gate, in the same unit. An empirical figure.
_WORK_PER_GATE = 2**9
# A gate on k qubits can turn one Pauli term into 4^k, so wider gates than this are not tried.
_MAX_GATE_QUBITS = 3
# The most pairs of a basis state and a term, when H is applied to H|ψ⟩. It takes about a second.
_MAX_PRODUCTS = 2**24
# The same when H is applied to |ψ⟩. This limit is lower, since the bits of every product are
# stored, and H|ψ⟩ has many more basis states than |ψ⟩. The ratio is an empirical choice.
_MAX_FIRST_PRODUCTS = _MAX_PRODUCTS // 64
# A standard deviation below this fraction of Σ|coefficients| is taken for a rounding error.
_NEGLIGIBLE_SPREAD = 1e-9
# A Pauli term of a gate or of the normalised H with a smaller coefficient than this is
# taken for a rounding error.
_NEGLIGIBLE_COEFFICIENT = 1e-12


class Moments(NamedTuple):
    """The mean ⟨H⟩, the variance ⟨(H - ⟨H⟩)²⟩ and the third central moment ⟨(H - ⟨H⟩)³⟩."""

    mean: float
    variance: float
    third: float

    def difference(self, other: "Moments") -> "Moments":
        """Return the moments of this energy minus the other, where the two are independent."""
        return Moments(
            self.mean - other.mean, self.variance + other.variance, self.third - other.third
        )

    def second_level(self) -> tuple[float, float]:
        """Fit two energy levels to the moments, and return the less probable one's (weight, gap).

        The weight w ≤ 1/2 is that level's probability, and the gap g is its energy minus the other
        level's. They solve variance = w·(1 - w)·g² and third / variance = (1 - 2w)·g. An eigenstate
        gives (0, 0).
        """
        asymmetry = self.third / (self.variance or 1)
        distance = math.hypot(asymmetry, 2 * math.sqrt(self.variance))
        if not distance:
            return 0.0, 0.0
        weight = (1 - abs(asymmetry) / distance) / 2
        return weight, math.copysign(distance, asymmetry)


def moments_of(
    hamiltonian: SparsePauliOp, state: QuantumCircuit, determinants: Determinants | None
) -> Moments | None:
    """Return the moments of a state's energy, or None if computing them would be too slow.

    `state` is the circuit that prepares the state ψ. `determinants` holds ψ's amplitudes by basis
    state if they are known, and then replaces the circuit.
    """
    constant, unit, operator = normalised(hamiltonian)
    found = _normalised_moments(operator, state, determinants)
    if found is None:
        return None
    return Moments(constant + unit * found.mean, unit**2 * found.variance, unit**3 * found.third)


def _normalised_moments(
    hamiltonian: SparsePauliOp, state: QuantumCircuit, determinants: Determinants | None
) -> Moments | None:
    """Return the moments for a Hamiltonian with no constant term, and coefficients of order 1.

    With the residual r = (H - ⟨H⟩)|ψ⟩, the variance is ⟨r|r⟩, and the third central moment is
    ⟨r|H|r⟩ - ⟨H⟩·⟨r|r⟩.
    """
    if determinants:
        system: System | None = System(hamiltonian, determinants)
    else:
        system = _in_heisenberg_picture(hamiltonian, state)
    if system is None or len(system.state) * len(system.hamiltonian) > _MAX_FIRST_PRODUCTS:
        return None
    qubits = range(hamiltonian.num_qubits)
    state_bits = np.array([[basis >> q & 1 for q in qubits] for basis in system.state], bool)
    amplitudes = np.array(list(system.state.values()), complex)
    flip_bits = system.hamiltonian.paulis.x

    # A basis state of any width is identified by a 63-bit key: the XOR of a random code for each
    # qubit that is 1. The keys are linear in the bits, so a term's bit flips are one more XOR.
    codes = np.random.default_rng(0).integers(2**63, size=len(qubits))
    state_keys = np.bitwise_xor.reduce(state_bits * codes, axis=1)
    flip_keys = np.bitwise_xor.reduce(flip_bits * codes, axis=1)

    # The residual's support consists of ψ's basis states and their images under each term.
    all_keys = np.append(state_keys, state_keys[:, None] ^ flip_keys)
    support, first_occurrence, index = np.unique(all_keys, return_index=True, return_inverse=True)
    if len(support) * len(flip_keys) > _MAX_PRODUCTS:
        return None
    state_index = index[: len(state_keys)]
    image_index = index[len(state_keys) :]

    residual = np.zeros(len(support), complex)
    images = _image_amplitudes(system.hamiltonian, state_bits, amplitudes)
    np.add.at(residual, image_index, images.ravel())  # So far this is H|ψ⟩.
    mean = float(np.vdot(amplitudes, residual[state_index]).real)
    residual[state_index] -= mean * amplitudes
    variance = float(np.vdot(residual, residual).real)
    if variance < (_NEGLIGIBLE_SPREAD * np.abs(hamiltonian.coeffs).sum()) ** 2:
        return Moments(mean, 0.0, 0.0)

    # Only those images of the residual that lie in its own support contribute to ⟨r|H|r⟩.
    image_bits = (state_bits[:, None] ^ flip_bits).reshape(-1, len(qubits))
    support_bits = np.vstack([state_bits, image_bits])[first_occurrence]
    images = _image_amplitudes(system.hamiltonian, support_bits, residual)
    image_keys = support[:, None] ^ flip_keys
    positions = support.searchsorted(image_keys) % len(support)
    is_in_support = support[positions] == image_keys
    residual_energy = np.sum(residual[positions].conj() * images, where=is_in_support)
    return Moments(mean, variance, float(residual_energy.real) - mean * variance)


def _image_amplitudes(
    hamiltonian: SparsePauliOp, bits: NDArray[np.bool_], amplitudes: Complexes
) -> Complexes:
    """Return the amplitude that results when each term acts on each basis state.

    `bits` is indexed [basis state, qubit], and the result [basis state, term]. The term c·P, whose
    X and Z parts are the bit strings x and z, maps a·|b⟩ to a·c·i^|x AND z|·(-1)^(z·b)·|b XOR x⟩.
    """
    x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
    signs = 1 - 2 * (bits.astype(np.float32) @ z.T % 2)
    factors = hamiltonian.coeffs * 1j ** (x & z).sum(axis=1)
    return np.asarray(amplitudes[:, None] * signs * factors)


def _in_heisenberg_picture(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> System | None:
    """Return V†·H·V with the state |0...0⟩, where V is the circuit `state`.

    A Clifford circuit maps each Pauli term to a single term. Any other circuit is applied gate by
    gate from its end, and the result is None if the terms multiply too much.
    """
    with contextlib.suppress(QiskitError):  # Raised if the circuit is not a Clifford.
        return System(conjugated(hamiltonian, Clifford(state)), {0: 1})
    work = 0
    for operation, qubits in reversed(gates_of(state, range(state.num_qubits))):
        is_affected = (hamiltonian.paulis.x | hamiltonian.paulis.z)[:, qubits].any(axis=1)
        work += _WORK_PER_GATE + int(is_affected.sum()) * 4 ** len(qubits)
        if work > _MAX_CONJUGATION_WORK or len(qubits) > _MAX_GATE_QUBITS:
            return None
        if not is_affected.any():
            continue
        gate = SparsePauliOp.from_operator(Operator(operation), _NEGLIGIBLE_COEFFICIENT, rtol=0)
        times_gate = _simplified(hamiltonian[is_affected].dot(gate, qubits))
        transformed = _simplified(times_gate.compose(gate.adjoint(), qubits))
        hamiltonian = transformed if is_affected.all() else hamiltonian[~is_affected] + transformed
    return System(hamiltonian, {0: 1})


def _simplified(operator: SparsePauliOp) -> SparsePauliOp:
    return operator.simplify(atol=_NEGLIGIBLE_COEFFICIENT, rtol=0)
