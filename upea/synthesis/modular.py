"""Controlled multiplication by a constant modulo N, which is the unitary of Shor's algorithm.

The general circuit is that of Beauregard's "Circuit for Shor's algorithm using 2n+3 qubits". For an
n-bit modulus N, its qubits are in this order:

- the control;
- n qubits that hold the number x < N, least significant bit first;
- a work register of n + 1 qubits, in whose Fourier basis a constant is added by phase gates;
- a flag qubit, which holds the result of a comparison with N.

Nothing here computes or uses the multiplicative order of the constant.
"""

import math

from qiskit import QuantumCircuit
from qiskit.synthesis import synth_permutation_basic, synth_qft_full

from upea.synthesis.controls import controlled

_CX_PER_CONTROLLED_PHASE = 2
# A controlled swap is a Toffoli gate, which takes six CX gates, between two more.
_CX_PER_CONTROLLED_SWAP = 8


def rotation_of(factor: int, modulus: int) -> tuple[int, bool] | None:
    """Return (j, negated) if the modulus is 2^n - 1 and the factor is ±2^j, and otherwise None.

    Modulo 2^n - 1, multiplying by 2^j rotates the n bits by j positions, and negating flips every
    bit. Such a multiplication needs no arithmetic and no work qubits.
    """
    if (modulus + 1).bit_count() != 1:
        return None
    for negated, magnitude in ((False, factor), (True, modulus - factor)):
        if magnitude.bit_count() == 1:
            return magnitude.bit_length() - 1, negated
    return None


def rotating_multiplier(factor: int, modulus: int) -> QuantumCircuit:
    """Return the controlled multiplication for a factor that `rotation_of` accepts.

    It consists of controlled swaps and flips. Qubit 0 is the control, and the next n hold x.
    """
    shift, negated = rotation_of(factor, modulus) or (0, False)
    bits = modulus.bit_length()
    circuit = synth_permutation_basic([(bit - shift) % bits for bit in range(bits)])
    if negated:
        circuit.x(range(bits))
    return controlled(circuit)


def multiplier(factor: int, modulus: int) -> QuantumCircuit:
    """Return the circuit that maps |x⟩ to |factor·x mod N⟩ if the control is 1.

    The product is added into the work register and swapped with x. Subtracting the product divided
    by the factor then clears the work register. That register and the flag start and end at 0.
    """
    bits = modulus.bit_length()
    circuit = _multiply_add(factor, modulus)
    for bit in range(bits):
        circuit.cswap(0, 1 + bit, 1 + bits + bit)
    inverse_factor = pow(factor, -1, modulus)
    return circuit.compose(_multiply_add(inverse_factor, modulus).inverse())


def multiplier_gates(bits: int) -> int:
    """Return the CX count of `multiplier` for a modulus of this many bits, without building it."""
    work_qubits = bits + 1
    qft = _CX_PER_CONTROLLED_PHASE * math.comb(work_qubits, 2)
    controlled_addition = _CX_PER_CONTROLLED_PHASE * work_qubits
    doubly_controlled_addition = 3 * controlled_addition + 2
    sign_test = 2 * qft + 1
    modular_addition = 3 * doubly_controlled_addition + controlled_addition + 2 * sign_test
    multiply_add = 2 * qft + bits * modular_addition
    return 2 * multiply_add + bits * _CX_PER_CONTROLLED_SWAP


def _multiply_add(factor: int, modulus: int) -> QuantumCircuit:
    """Return a circuit that adds factor·x to the work register, modulo N, if the control is 1."""
    bits = modulus.bit_length()
    circuit = QuantumCircuit(2 * bits + 3)
    qft = synth_qft_full(bits + 1, do_swaps=False)
    work = range(bits + 1, 2 * bits + 2)
    flag = 2 * bits + 2

    def flip_flag_if_negative() -> None:
        """Leave the Fourier basis for a moment, to XOR the work register's sign into the flag."""
        circuit.compose(qft.inverse(), work, inplace=True)
        circuit.cx(work[-1], flag)
        circuit.compose(qft, work, inplace=True)

    circuit.compose(qft, work, inplace=True)
    for bit in range(bits):
        addend = (factor << bit) % modulus
        controls = (1 + bit, 0)  # this bit of x, and the multiplier's control
        # Add, subtract N, and add N back if the result is negative.
        _add_constant(circuit, work, addend, controls)
        _add_constant(circuit, work, -modulus, ())
        flip_flag_if_negative()
        _add_constant(circuit, work, modulus, (flag,))
        # Without the addend, the register is negative exactly if the flag was not set above. A
        # second test therefore leaves the flag at 1 in either case, and an X resets it.
        _add_constant(circuit, work, -addend, controls)
        flip_flag_if_negative()
        circuit.x(flag)
        _add_constant(circuit, work, addend, controls)
    return circuit.compose(qft.inverse(), work)


def _add_constant(
    circuit: QuantumCircuit, register: range, constant: int, controls: tuple[int, ...]
) -> None:
    """Append phase gates that add a constant to a register that is in the Fourier basis.

    The register's qubit k gets the phase 2π·constant/2^(k+1). There may be up to two controls.
    """
    angles = {}
    for position, qubit in enumerate(register):
        period = 2 ** (position + 1)
        angles[qubit] = math.tau * (constant % period) / period

    def add_phases(control: int, fraction: float) -> None:
        """Append this fraction of each qubit's phase, under one control."""
        for qubit, angle in angles.items():
            circuit.cp(fraction * angle, control, qubit)

    if not controls:
        for qubit, angle in angles.items():
            circuit.p(angle, qubit)
    elif len(controls) == 1:
        add_phases(controls[0], 1.0)
    else:
        # For two bits a and b, a·b = (a - (a XOR b) + b)/2.
        first, second = controls
        add_phases(first, 0.5)
        circuit.cx(second, first)
        add_phases(first, -0.5)
        circuit.cx(second, first)
        add_phases(second, 0.5)
