"""The Toffoli gates and the logical qubits of one step of a walk, from published constructions.

The double factorisation follows appendix C of Lee and others, "Even More Efficient Quantum
Computations of Chemistry Through Tensor Hypercontraction" (2021). The sum of Pauli strings follows
Babbush and others, "Encoding Electronic Spectra in Quantum Circuits with Linear T Complexity"
(2018), with the same cheaper lookup of data.

Both PREPARE their coefficients by *alias sampling*: they make an equal superposition of the
indices, look up an alternative index and a probability for each, and swap the two indices with that
probability. A *lookup* (QROM) loads classical data under the control of an index.
"""

import math
from functools import lru_cache
from typing import NamedTuple

# The bits of the rotation with which an equal superposition is amplified. The paper's value.
_AMPLIFICATION_BITS = 7
# Each step's reflection is controlled, and a counter decides when the control is to be applied.
_CONTROL_TOFFOLIS = 2


class StepCost(NamedTuple):
    """One step's Toffoli gates, and its qubits apart from those that hold the phase."""

    toffolis: int
    qubits: int


def phase_qubits(steps: int) -> int:
    """Return the qubits of the counting register and of its counter, for a run of that length."""
    return 2 * steps.bit_length() - 1


def pauli_step(qubits: int, terms: int, coefficient_bits: int) -> StepCost:
    """Return the cost for a sum of that many Pauli strings on that many qubits."""
    index = _bits_for(terms)
    # Unary iteration applies the chosen string, with one Toffoli gate and one helper qubit a bit.
    select = max(terms - 1, 0)
    sampling = _alias_sampling(terms, coefficient_bits)
    reflection = index + coefficient_bits
    return StepCost(
        toffolis=select + sampling.toffolis + reflection + _CONTROL_TOFFOLIS,
        qubits=qubits + index + sampling.qubits + _AMPLIFICATION_BITS,
    )


def factorised_step(
    orbitals: int, factors: int, eigenvectors: int, coefficient_bits: int, rotation_bits: int
) -> StepCost:
    """Return the cost for a double factorisation with that many `eigenvectors` in all its factors.

    An outer register picks the one-body term or a factor. An inner register picks an eigenvector,
    into whose basis Givens rotations turn the system. The inner part runs twice to give a square.
    """
    outer_entries = factors + 1
    outer, inner = _bits_for(outer_entries), _bits_for(orbitals)
    position = _bits_for(eigenvectors + orbitals)

    outer_sampling = _alias_sampling(outer_entries, coefficient_bits)
    # A factor's rank, its position in the list of all eigenvectors, an angle and a flag.
    factor_data = inner + position + _AMPLIFICATION_BITS + 1
    toffolis = outer_sampling.toffolis + _lookup_and_erasure(outer_entries, factor_data)

    inner_data = inner + coefficient_bits + 2
    angle_data = orbitals * rotation_bits
    # Only the first pass through the inner part includes the one-body term's eigenvectors.
    for entries in (eigenvectors + orbitals, eigenvectors):
        equal_superposition = 7 * inner + 2 * _AMPLIFICATION_BITS - 6
        offsets = 2 * max(position - 1, 0)
        comparison_and_swap = inner + coefficient_bits
        spin_swaps = orbitals
        rotations = 2 * orbitals * (rotation_bits - 2)
        # All of these are done, and later undone.
        toffolis += 2 * (
            equal_superposition + offsets + comparison_and_swap + spin_swaps + rotations
        )
        toffolis += _lookup_and_erasure(entries, inner_data)
        toffolis += _lookup_and_erasure(entries, angle_data)
    controlled_z = 3
    inner_reflection = inner + coefficient_bits + 2
    final_reflection = outer + inner + coefficient_bits + 1
    toffolis += controlled_z + inner_reflection + final_reflection + _CONTROL_TOFFOLIS

    outer_qubits = 2 * outer + 2 * coefficient_bits + 3
    inner_qubits = factor_data + inner + inner_data + coefficient_bits + 3
    _, angle_copies = _lookup(eigenvectors + orbitals, angle_data)
    # The rotations add their angles to a phase gradient. One qubit picks the spin, and one holds a
    # T state. The other lookups borrow the qubits of the angles.
    rotation_qubits = angle_copies * angle_data + rotation_bits + 2
    return StepCost(toffolis, 2 * orbitals + outer_qubits + inner_qubits + rotation_qubits)


def _alias_sampling(entries: int, coefficient_bits: int) -> StepCost:
    """Return the cost of a PREPARE and of its inverse, and its qubits including the index."""
    index = _bits_for(entries)
    # Hadamard gates alone take care of the largest power of two that divides the entries.
    odd_bits = index - ((entries & -entries).bit_length() - 1)
    equal_superposition = 3 * odd_bits + 2 * _AMPLIFICATION_BITS - 9 if odd_bits else 0
    data = index + coefficient_bits
    _, copies = _lookup(entries, data)
    return StepCost(
        toffolis=2 * (equal_superposition + data) + _lookup_and_erasure(entries, data),
        # The probability is compared with a random number, and three qubits serve as flags.
        qubits=index + copies * data + coefficient_bits + 3,
    )


@lru_cache(maxsize=4096)
def _lookup(entries: int, bits: int) -> tuple[int, int]:
    """Return the fewest Toffoli gates that load one of the entries, and the copies that it takes.

    With k copies of the output register, a power of two, the gates are entries/k + bits·(k - 1).
    """
    all_copies = (2**exponent for exponent in range(entries.bit_length() + 1))
    return min((math.ceil(entries / k) + bits * (k - 1), k) for k in all_copies)


def _lookup_and_erasure(entries: int, bits: int) -> int:
    """Return the gates of a lookup and of its erasure by measurement, which are entries/k + k."""
    return _lookup(entries, bits)[0] + _lookup(entries, 1)[0] + 1


def _bits_for(values: int) -> int:
    """Return the qubits of a register that has that many values."""
    return max(values - 1, 0).bit_length()
