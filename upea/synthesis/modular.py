"""Multiplication by a constant modulo N, under a control. Nothing here knows the constant's order.

This is Beauregard's "Circuit for Shor's algorithm using 2n+3 qubits": sums are taken in the Fourier
basis of n + 1 work qubits, and one more holds a comparison with N.
"""

import math

from qiskit import QuantumCircuit
from qiskit.synthesis import synth_permutation_basic, synth_qft_full

from upea.synthesis.controls import controlled


def rotation_of(factor: int, modulus: int) -> tuple[int, bool] | None:
    """Return (j, negated) if N is 2^n - 1 and the factor is ±2^j, which only rotates the bits."""
    for negated, size in ((False, factor), (True, modulus - factor)):
        if (modulus + 1).bit_count() == size.bit_count() == 1:
            return size.bit_length() - 1, negated
    return None


def rotating_multiplier(factor: int, modulus: int) -> QuantumCircuit:
    """Return the circuit for a factor that has a `rotation_of`, with the control as qubit 0."""
    (shift, negated), bits = rotation_of(factor, modulus) or (0, False), modulus.bit_length()
    circuit = synth_permutation_basic([(bit - shift) % bits for bit in range(bits)])
    if negated:
        circuit.x(range(bits))
    return controlled(circuit)


def multiplier(factor: int, modulus: int) -> QuantumCircuit:
    """Return the circuit on the control, n qubits that hold a number below N, and n + 2 zeros."""
    bits = modulus.bit_length()
    circuit = _adding_multiple(factor, modulus)
    for bit in range(bits):
        circuit.cswap(0, 1 + bit, 1 + bits + bit)
    return circuit.compose(_adding_multiple(pow(factor, -1, modulus), modulus).inverse())


def multiplier_gates(bits: int) -> int:
    """Return the CX gates of `multiplier`, without building it."""
    width = bits + 1
    fourier, sum_modulo = width * (width - 1), 3 * (6 * width + 2) + 2 * width + 2
    return 2 * (2 * fourier + bits * (4 * fourier + sum_modulo)) + 8 * bits


def _adding_multiple(factor: int, modulus: int) -> QuantumCircuit:
    """Add factor·x to the work register, modulo N."""
    bits = modulus.bit_length()
    circuit, fourier = QuantumCircuit(2 * bits + 3), synth_qft_full(bits + 1, do_swaps=False)
    work, flag = range(bits + 1, 2 * bits + 2), 2 * bits + 2

    def add(number: int, *controls: int) -> None:
        angles = [(q, math.tau * (number % (2 << n)) / (2 << n)) for n, q in enumerate(work)]
        if len(controls) == 2:  # half by each control, less half by their parity
            for sign, control in ((1, controls[0]), (-1, controls[0]), (1, controls[1])):
                for qubit, angle in angles:
                    circuit.cp(sign * angle / 2, control, qubit)
                if control == controls[0]:
                    circuit.cx(controls[1], controls[0])
            return
        for qubit, angle in angles:
            circuit.cp(angle, *controls, qubit) if controls else circuit.p(angle, qubit)

    def flag_if_negative() -> None:
        circuit.compose(fourier.inverse(), work, inplace=True)
        circuit.cx(work[-1], flag)
        circuit.compose(fourier, work, inplace=True)

    circuit.compose(fourier, work, inplace=True)
    for bit in range(bits):
        term = (factor << bit) % modulus
        add(term, 1 + bit, 0)
        add(-modulus)
        flag_if_negative()
        add(modulus, flag)
        add(-term, 1 + bit, 0)
        flag_if_negative()  # just if it was not before, so this leaves the flag at 1
        circuit.x(flag)
        add(term, 1 + bit, 0)
    return circuit.compose(fourier.inverse(), work)
