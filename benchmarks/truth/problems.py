"""Random problems of every kind, each with its exact levels and their weights."""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate, StatePreparation
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_unitary

import upea
from benchmarks import devices, lattices, systems

EIGENSTATE, LEADING, LIKE_LEVELS, SIMPLE, ONE_LEVEL = STATES = (
    "An eigenstate",
    "One leading level",
    "2 to 8 levels of like weight",
    "A product of small states",
    "One level by construction",
)


class Levels(NamedTuple):
    """Distinct values, and the state's weight on each."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def merged(cls, values, weights):
        """Return the levels that have weight, with the weights of equal values added up."""
        order = np.argsort(values)
        values, weights = np.asarray(values, float)[order], np.asarray(weights, float)[order]
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-8)
        totals = np.add.reduceat(weights, starts)
        return cls(values[starts][totals > 1e-9], totals[totals > 1e-9])


class Drawn(NamedTuple):
    """A problem and its answer. A gap has the levels of two states, and any other problem one."""

    problem: object
    spectra: tuple[Levels, ...]
    qubits: int
    state: str


def one_level(problem, value, qubits):
    return Drawn(problem, (Levels.merged([value], [1]),), qubits, ONE_LEVEL)


def level_weights(rng, state, room):
    """Return the weights of an eigenstate, of one with up to 40% elsewhere, or of like levels."""
    if state == LIKE_LEVELS:
        weights = rng.uniform(2 / 3, 1, rng.integers(2, min(room, 8) + 1))
    else:
        stray = rng.uniform(0, 0.4) * (state == LEADING) * rng.dirichlet(np.ones(min(2, room - 1)))
        weights = np.append(1 - stray.sum(), stray)
    return rng.permutation(np.pad(weights / weights.sum(), (0, room - len(weights))))


def levels_in(state, values, vectors):
    return Levels.merged(values, np.abs(vectors.conj().T @ Statevector(state).data) ** 2)


def diagonal_circuit(rng, qubits):
    circuit = QuantumCircuit(qubits)
    for qubit in range(qubits):
        circuit.rz(rng.uniform(0, 6), qubit)
    for qubit in range(0, qubits - 1, 2):
        circuit.rzz(rng.uniform(0, 6), qubit, qubit + 1)
    return circuit


def phase(rng, device):
    qubits, state = int(rng.choice([1, 2, 2, 2, 3, 3, 4, 5, 6])), STATES[rng.integers(3)]
    if qubits > 2:  # a dense U and its eigenstates would be too deep for any signal
        frame, prepared = QuantumCircuit(qubits), QuantumCircuit(qubits)
        for qubit in range(qubits):
            frame.ry(rng.uniform(0, 3), qubit)
        unitary = frame.inverse().compose(diagonal_circuit(rng, qubits)).compose(frame)
        prepared.append(StatePreparation(np.sqrt(level_weights(rng, state, 8))), range(3))
        prepared.compose(frame, inplace=True)
    else:
        unitary = random_unitary(2**qubits, seed=rng).data
        if qubits == 2 and rng.integers(2):
            unitary = devices.repeated_circuit(rng)
    values, vectors = np.linalg.eig(Operator(unitary).data)
    if qubits <= 2:
        prepared = vectors @ np.sqrt(level_weights(rng, state, len(values)))
    levels = levels_in(prepared, np.angle(values) / (2 * np.pi), vectors)
    return Drawn(upea.PhaseProblem(unitary, prepared), (levels,), qubits, state)


def energy(rng, device):
    qubits = int(rng.choice([1, 2, 2, 2, 3, 3, 4, 5, 6]))
    hamiltonian = systems.random_hamiltonian(rng, qubits, 2 + min(qubits, 4)).simplify()
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    state = STATES[rng.integers(4)] if qubits <= 3 else SIMPLE
    if state == SIMPLE:
        prepared = Statevector.from_int(int(np.abs(vectors[:, 0]).argmax()), 2**qubits).data
    else:
        prepared = vectors @ np.sqrt(level_weights(rng, state, len(values)))
    levels = levels_in(prepared, values, vectors)
    return Drawn(upea.EnergyProblem(hamiltonian, prepared), (levels,), qubits, state)


def exchange_chain(rng, sites):
    """Return an XXZ chain, which may be uneven or have second neighbours, and two of its states."""
    anisotropy = rng.choice([1, rng.uniform(0, 1.5)])
    couplings = 1 + rng.choice([0, 0.3]) * rng.uniform(-1, 1, sites - 1)
    bonds = [([site, site + 1], size) for site, size in enumerate(couplings)]
    if rng.random() < 0.25:
        second = rng.uniform(0.1, 0.5)
        bonds += [([site, site + 2], second) for site in range(sites - 2)]
    terms = [
        (pauli, pair, size * factor)
        for pair, size in bonds
        for pauli, factor in (("XX", 1), ("YY", 1), ("ZZ", anisotropy))
    ]
    if rng.random() < 0.4:  # Néel's state, and the same with one spin flipped
        state = QuantumCircuit(sites)
        state.x(range(0, sites, 2))
        other = state.copy()
        other.x(int(rng.integers(sites)))
    else:  # singlets on pairs, and the same with a triplet on one pair or spread over all
        state = lattices.singlets(sites)
        other = lattices.singlets(sites, triplet=True)
        if rng.integers(2):
            other = QuantumCircuit(sites)
            other.x(2 * int(rng.integers(sites // 2)))
            other.compose(state, inplace=True)
    return SparsePauliOp.from_sparse_list(terms, sites), state, other


def ising_chain(rng, sites):
    """Return a transverse-field Ising chain, the state along the field, and that with one flip."""
    field = rng.uniform(0.7, 2.5)
    terms = [("ZZ", [site, site + 1], -1) for site in range(sites - 1)]
    terms += [("X", [site], -field) for site in range(sites)]
    places = range(sites) if rng.integers(2) else [int(rng.integers(sites))]
    state = lattices.along_x(QuantumCircuit(sites))
    other = lattices.along_x(lattices.one_flip(sites, places))
    return SparsePauliOp.from_sparse_list(terms, sites), state, other


def spin_chain(rng):
    """Return a random chain, two of its states, and the levels of each."""
    sites = int(rng.choice([4, 6, 8, 10], p=[0.35, 0.3, 0.25, 0.1]))
    make = exchange_chain if rng.random() < 0.65 else ising_chain
    hamiltonian, *states = make(rng, sites)
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix().real)
    return hamiltonian, states, tuple(levels_in(state, values, vectors) for state in states)


def lattice(rng, device):
    hamiltonian, states, spectra = spin_chain(rng)
    problem = upea.EnergyProblem(hamiltonian, states[0])
    return Drawn(problem, spectra[:1], hamiltonian.num_qubits, SIMPLE)


def gap(rng, device):
    if rng.random() < 0.6:
        hamiltonian, states, spectra = spin_chain(rng)
        return Drawn(upea.GapProblem(hamiltonian, *states), spectra, hamiltonian.num_qubits, SIMPLE)
    # Two basis states of a few coupled spins, which no symmetry need keep apart.
    qubits = int(rng.integers(2, 4))
    terms = [("Z", [qubit], rng.normal()) for qubit in range(qubits)]
    for qubit in range(qubits - 1):
        hopping = 0.3 * rng.normal()
        terms += [(pauli, [qubit, qubit + 1], hopping) for pauli in ("XX", "YY")]
        terms.append(("ZZ", [qubit, qubit + 1], 0.3 * rng.normal()))
    hamiltonian = SparsePauliOp.from_sparse_list(terms, qubits)
    labels = [f"{basis:0{qubits}b}" for basis in rng.choice(2**qubits, 2, replace=False)]
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    spectra = tuple(levels_in(Statevector.from_label(x), values, vectors) for x in labels)
    return Drawn(upea.GapProblem(hamiltonian, *labels), spectra, qubits, SIMPLE)


def amplitude(rng, device):
    problem, truth, _ = devices.amplitude(rng)
    return one_level(problem, truth, 2)


def count(rng, device):
    variables = int(rng.integers(2, 4))
    marked = np.flatnonzero(rng.random(2**variables) < 0.35).tolist()
    return one_level(upea.CountProblem(marked, variables=variables), len(marked), variables)


def mean(rng, device):
    """The mean of a Pauli sum, or of a table of values, in a shallow state."""
    qubits = int(rng.integers(1, 4))
    state = QuantumCircuit(qubits)
    for qubit in range(qubits):
        state.ry(rng.uniform(0, np.pi), qubit)
        if qubit:
            state.cx(qubit - 1, qubit)
    if rng.integers(2):
        observable = systems.random_hamiltonian(rng, qubits, int(rng.integers(2, 5))).simplify()
        truth = Statevector(state).expectation_value(observable).real
    else:
        observable = rng.normal(size=2**qubits)
        truth = Statevector(state).probabilities() @ observable
    return one_level(upea.ExpectationProblem(observable, state), truth, qubits)


def angle(rng, device):
    """The angle of a miscalibrated pulse or of a Z rotation, on a random qubit."""
    qubit = int(rng.integers(device.qubits))
    if rng.integers(2):
        return one_level(upea.AngleProblem("sx", qubit), np.pi / 2 + device.sx_error(qubit), 1)
    radians = rng.uniform(0, 2 * np.pi)
    return one_level(upea.AngleProblem(RZGate(radians), qubit), radians, 1)


# Each kind's name, the function that draws it, and its share of the draws.
KINDS = {
    "Phases": (phase, 0.26),
    "Energies of random Pauli sums": (energy, 0.25),
    "Energies of spin chains": (lattice, 0.07),
    "Gaps": (gap, 0.1),
    "Amplitudes": (amplitude, 0.09),
    "Counts": (count, 0.08),
    "Means": (mean, 0.08),
    "Angles": (angle, 0.07),
}
