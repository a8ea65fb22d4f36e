"""Problems of real size, with the plain classical calculations that they are timed against."""

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import eigsh


def heisenberg(sites):
    bonds = [(2 * pauli, [i, i + 1], 1) for i in range(sites - 1) for pauli in "XYZ"]
    return SparsePauliOp.from_sparse_list(bonds, sites)


def neel(sites):
    return "01" * (sites // 2)


def multiplication(factor, modulus):
    size = 1 << modulus.bit_length()
    return np.eye(size)[:, [x * factor % modulus if x < modulus else x for x in range(size)]]


def random_hamiltonian(rng, qubits, terms=30):
    labels = ["".join(rng.choice(list("IXYZ"), qubits)) for _ in range(terms)]
    return SparsePauliOp(labels, rng.normal(size=terms))


def ground_energy(hamiltonian):
    return eigsh(hamiltonian.to_matrix(sparse=True), 1, which="SA")[0][0]


def enumerate_models(path):
    lines = [line.split() for line in path.read_text().splitlines()]
    variables = next(int(line[2]) for line in lines if line[:1] == ["p"])
    inputs = np.arange(2**variables, dtype=np.uint32)
    satisfied = np.ones(len(inputs), bool)
    for line in (line for line in lines if line and line[0] not in "cp"):
        clause = np.zeros(len(inputs), bool)
        for literal in map(int, line[:-1]):
            clause |= (inputs >> (abs(literal) - 1) & 1) == (literal > 0)
        satisfied &= clause
    return int(satisfied.sum())
