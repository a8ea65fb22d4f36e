"""A Hubbard chain on a line of qubits, in its site basis.

The modes lie as ↑↓ ↓↑ ↑↓ …, so each site's two are neighbours, as are half of the hops. Swapping
the two modes of every site brings the other hops together, and costs little beside the repulsion.
"""

import math

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats
from upea.synthesis.hamiltonians.layers import Term

_NEGLIGIBLE = 1e-10


def chain_layers(one_body: Floats, repulsions: Floats) -> list[list[Term]]:
    """Return the layers of a step, for hops between neighbours and a repulsion on each site."""
    sites = range(len(repulsions))
    hops = [
        Term((2 * n + 1, 2 * n + 2), SparsePauliOp(["XX", "YY"], [size / 2] * 2))
        for n, size in enumerate(one_body.diagonal(1))
    ]
    # Each half of U·n↑·n↓ is U·(1 - Z - Z + ZZ)/8.
    pairs = [Term((2 * n, 2 * n + 1), SparsePauliOp("ZZ", repulsions[n] / 8), True) for n in sites]
    levels = -one_body.diagonal() / 4 - repulsions / 8
    fields = [Term((q,), SparsePauliOp("Z", x)) for q, x in enumerate(levels.repeat(2)) if x]
    return [hops, pairs, fields] * 2


def reordering(sites: int) -> QuantumCircuit:
    """Return the fermionic swaps that take a state from the order ↑↓ ↑↓ … to this one."""
    circuit = QuantumCircuit(2 * sites)
    for first in range(2, 2 * sites, 4):
        circuit.append(XXPlusYYGate(np.pi), [first, first + 1])
        circuit.s([first, first + 1])
    return circuit


def determinant(up: Floats, down: Floats) -> QuantumCircuit:
    """Return a circuit for these filled orbitals (rows), by Givens rotations of neighbours.

    This follows Jiang, Sung, Kechedzhi, Smelyanskiy and Boixo, "Quantum algorithms to simulate
    many-body physics of correlated fermions".
    """
    sites = np.arange(up.shape[1])
    rows = np.zeros((len(up) + len(down), 2 * len(sites)))
    rows[: len(up), 2 * sites + sites % 2], rows[len(up) :, 2 * sites + 1 - sites % 2] = up, down
    electrons, modes = rows.shape
    # Mixing the orbitals changes nothing, and clears a corner for free.
    rows = np.linalg.qr(rows[:, ::-1]).R[::-1, ::-1].copy()
    undoing = QuantumCircuit(modes)
    for number, row in enumerate(rows):
        for mode in range(modes - electrons + number, number, -1):
            if abs(row[mode]) > _NEGLIGIBLE:
                angle = math.atan2(row[mode], row[mode - 1])
                cosine, sine = math.cos(angle), math.sin(angle)
                rows[:, mode - 1 : mode + 1] @= np.array([[cosine, -sine], [sine, cosine]])
                undoing.append(XXPlusYYGate(2 * angle, -np.pi / 2), [mode - 1, mode])
    for mode in range(electrons):
        undoing.x(mode)
    return undoing.inverse()
