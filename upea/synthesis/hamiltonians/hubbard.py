"""Circuits for a Hubbard chain in its site basis, with gates between neighbouring qubits only.

A *mode* is a site with one spin, and it takes one qubit under the Jordan-Wigner mapping. The modes
lie on the line in *snake order*, ↑↓ ↓↑ ↑↓ …. The two modes of each site are then neighbours, and so
are the modes of half of the hopping terms. Swapping the two modes of every site makes neighbours of
the other half. That swap is cheap, since it shares its gates with the on-site repulsion.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats
from upea.synthesis.hamiltonians.layers import Term

# An orbital's coefficient below this size is rounding noise, and gets no Givens rotation.
_NEGLIGIBLE_COEFFICIENT = 1e-10


def chain_layers(one_body: Floats, repulsions: Floats) -> list[list[Term]]:
    """Return the layers of one Trotter step, each a list of terms on disjoint qubits.

    `one_body` is a tridiagonal (sites, sites) matrix of site energies and hopping amplitudes, and
    `repulsions` holds each site's U. The step has two identical halves. Each applies the hopping
    terms whose modes are neighbours, then half of the on-site terms, and swaps each site's modes.
    """
    # h·(a†b + b†a) is h·(XX + YY)/2.
    hopping_layer = [
        Term((2 * site + 1, 2 * site + 2), SparsePauliOp(["XX", "YY"], [amplitude / 2] * 2))
        for site, amplitude in enumerate(one_body.diagonal(1))
    ]
    # Half of U·n↑·n↓ is U·(1 - Z↑ - Z↓ + Z↑Z↓)/8. Constants are dropped.
    repulsion_layer = [
        Term((2 * site, 2 * site + 1), SparsePauliOp("ZZ", repulsion / 8), swaps=True)
        for site, repulsion in enumerate(repulsions)
    ]
    # Half of a site energy ε·n is ε·(1 - Z)/4, and the repulsion adds its own Z terms.
    z_coefficients = -one_body.diagonal() / 4 - repulsions / 8
    field_layer = [
        Term((qubit,), SparsePauliOp("Z", coefficient))
        for qubit, coefficient in enumerate(z_coefficients.repeat(2))
        if coefficient
    ]
    return [hopping_layer, repulsion_layer, field_layer] * 2


def with_sites_in_order(state: QuantumCircuit, order: list[int]) -> QuantumCircuit:
    """Return a circuit for the same state of the fermions, with site `order[i]` renumbered to i.

    The modes are in the order ↑↓ ↑↓ … before and after. Two fermions that change places give a
    minus sign, so each such pair of modes gets a CZ gate.
    """
    positions = [2 * site + spin for site in np.argsort(order).tolist() for spin in (0, 1)]
    circuit = QuantumCircuit(len(positions)).compose(state, positions)
    for first, second in itertools.combinations(positions, 2):
        if first > second:
            circuit.cz(first, second)
    return circuit


def reordering(sites: int) -> QuantumCircuit:
    """Return the fermionic swaps that take a state from the order ↑↓ ↑↓ ↑↓ … to snake order."""
    circuit = QuantumCircuit(2 * sites)
    for site in range(1, sites, 2):
        modes = [2 * site, 2 * site + 1]
        circuit.append(XXPlusYYGate(np.pi), modes)
        circuit.s(modes)
    return circuit


def snake_order(sites: Sequence[int]) -> list[int]:
    """Return the modes of these sites in snake order. Mode 2p + s is site p with the spin s."""
    return [2 * site + (spin ^ place % 2) for place, site in enumerate(sites) for spin in (0, 1)]


def mode_permutation(modes: Sequence[int]) -> QuantumCircuit:
    """Return the fermionic swaps of neighbours that bring mode `modes[i]` to qubit i."""
    circuit, present = QuantumCircuit(len(modes)), list(range(len(modes)))
    for place, mode in enumerate(modes):
        for qubit in range(present.index(mode), place, -1):
            circuit.swap(qubit - 1, qubit)
            circuit.cz(qubit - 1, qubit)
        present.remove(mode)
        present.insert(place, mode)
    return circuit


def determinant(up: Floats, down: Floats) -> QuantumCircuit:
    """Return a circuit that prepares a Slater determinant, with the modes in snake order.

    `up` and `down` hold the filled orbitals of each spin, in the shape (electrons, sites). Givens
    rotations of neighbouring modes are found that take orbital k to mode k, and the circuit is
    their inverse. This follows Jiang, Sung, Kechedzhi, Smelyanskiy and Boixo, "Quantum algorithms
    to simulate many-body physics of correlated fermions".
    """
    sites = np.arange(up.shape[1])
    electrons, modes = len(up) + len(down), 2 * len(sites)
    orbitals = np.zeros((electrons, modes))
    orbitals[: len(up), 2 * sites + sites % 2] = up
    orbitals[len(up) :, 2 * sites + 1 - sites % 2] = down
    # Mixing the filled orbitals leaves the determinant unchanged. This QR decomposition mixes them
    # so that orbital k is zero past mode `modes - electrons + k`, which saves rotations.
    orbitals = np.linalg.qr(orbitals[:, ::-1]).R[::-1, ::-1].copy()

    unpreparation = QuantumCircuit(modes)
    for index, orbital in enumerate(orbitals):
        for mode in range(modes - electrons + index, index, -1):
            if abs(orbital[mode]) > _NEGLIGIBLE_COEFFICIENT:
                # This rotation moves the orbital's amplitude from `mode` to the mode before it.
                angle = math.atan2(orbital[mode], orbital[mode - 1])
                cosine, sine = math.cos(angle), math.sin(angle)
                orbitals[:, mode - 1 : mode + 1] @= np.array([[cosine, -sine], [sine, cosine]])
                unpreparation.append(XXPlusYYGate(2 * angle, -np.pi / 2), [mode - 1, mode])
    for mode in range(electrons):
        unpreparation.x(mode)
    return unpreparation.inverse()
