"""The benchmark of truth: do the intervals hold, on random problems, forms, shots and devices?

Run it before any change to the statistics.
"""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Operator, Statevector, random_unitary

import upea
from benchmarks import devices, systems
from benchmarks.measure import Row, at_most, covers, repeat, rms
from upea.inference import circular_distance

DRAWS = 3000
# Raise this after mending a miss that it found, so that nothing was tuned on the draws.
SERIES = 4
KINDS = ("phase", "energy", "amplitude", "count")
FORMS = ("register", "ladder", "iterative")
SHOTS = ("4 to 31", "32 to 511", "512 to 8,191", "8,192 to 65,536")
BACKENDS = (
    "aer",
    "combined",
    "fake_marrakesh",
    "realistic_kingston",
    "realistic_fez",
    "realistic_sherbrooke",
    "unstated_zz",
    "restless_fez",
    "stale_kingston",
    "stale_fez",
)
AS_STATED = BACKENDS[:6]
STATES = ("an eigenstate", "a leading level", "2 to 8 like levels", "a basis state", "Grover's")
WIDTHS = ("1 or 2 qubits", "3 or 4 qubits", "5 or 6 qubits")
# A level with this share of the heaviest one's weight may come out heaviest in few shots.
RIVAL = 0.3
# Warnings on runs with nothing wrong teach users to ignore them. This share includes the runs
# that were rightly called too deep for their device.
MOST_NEEDLESS_WARNINGS = 0.1
# A listed level is false if no true one lies within so many of its half-widths.
FALSE_BEYOND = 2


class Drawn(NamedTuple):
    problem: object
    values: np.ndarray
    weights: np.ndarray
    qubits: int
    state: int


def level_weights(rng, state, room):
    """Return the weights of an eigenstate, of one with up to 40% elsewhere, or of like levels."""
    if state == 2:
        weights = rng.uniform(2 / 3, 1, rng.integers(2, min(room, 8) + 1))
    else:
        stray = state * rng.uniform(0, 0.4) * rng.dirichlet(np.ones(min(2, room - 1)))
        weights = np.append(1 - stray.sum(), stray)
    return rng.permutation(np.pad(weights / weights.sum(), (0, room - len(weights))))


def chain(rng, qubits):
    circuit = QuantumCircuit(qubits)
    for qubit in range(qubits):
        circuit.rz(rng.uniform(0, 6), qubit)
    for qubit in range(0, qubits - 1, 2):
        circuit.rzz(rng.uniform(0, 6), qubit, qubit + 1)
    return circuit


def phase(rng):
    qubits, state = rng.choice([1, 2, 2, 2, 3, 3, 4, 5, 6]), rng.integers(3)
    if qubits > 2:  # a dense U and its eigenstates would be too deep for any signal
        frame, prepared = QuantumCircuit(qubits), QuantumCircuit(qubits)
        for qubit in range(qubits):
            frame.ry(rng.uniform(0, 3), qubit)
        unitary = frame.inverse().compose(chain(rng, qubits)).compose(frame)
        spread = np.sqrt(level_weights(rng, state, 8))
        prepared.append(StatePreparation(spread), range(3))
        prepared.compose(frame, inplace=True)
    else:
        unitary = random_unitary(2**qubits, seed=rng).data
        if qubits == 2 and rng.integers(2):
            unitary = devices.repeated_circuit(rng)
    values, vectors = np.linalg.eig(Operator(unitary).data)
    if qubits <= 2:
        prepared = vectors @ np.sqrt(level_weights(rng, state, len(values)))
    weights = np.abs(vectors.conj().T @ Statevector(prepared).data) ** 2
    problem = upea.PhaseProblem(unitary, prepared)
    return Drawn(problem, np.angle(values) / (2 * np.pi), weights, qubits, state)


def energy(rng):
    qubits = rng.choice([1, 2, 2, 2, 3, 3, 4, 5, 6])
    hamiltonian = systems.random_hamiltonian(rng, qubits, 2 + min(qubits, 4)).simplify()
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    state = rng.integers(4) if qubits <= 3 else 3
    if state == 3:
        prepared = Statevector.from_int(int(np.abs(vectors[:, 0]).argmax()), 2**qubits).data
    else:
        prepared = vectors @ np.sqrt(level_weights(rng, state, len(values)))
    weights = np.abs(vectors.conj().T @ prepared) ** 2
    return Drawn(upea.EnergyProblem(hamiltonian, prepared), values, weights, qubits, state)


def amplitude(rng):
    problem, truth, _ = devices.amplitude(rng)
    return Drawn(problem, np.array([truth]), np.ones(1), 2, 4)


def count(rng):
    variables = int(rng.integers(2, 4))
    marked = np.flatnonzero(rng.random(2**variables) < 0.35).tolist()
    problem = upea.CountProblem(marked, variables=variables)
    return Drawn(problem, np.array([len(marked)]), np.ones(1), variables, 4)


def measure(rng):
    """Return a random run's record, its problem's levels, and its place in each slice."""
    rng = np.random.default_rng([SERIES, rng.integers(2**63)])
    kind, backend = rng.choice(4, p=[0.35, 0.35, 0.15, 0.15]), rng.integers(len(BACKENDS))
    form = rng.choice(3, p=[0.45, 0.45, 0.1])
    drawn = (phase, energy, amplitude, count)[kind](rng)
    # Wide systems, and Aer's noise shot by shot, take too long for the most shots.
    most = 14 if kind > 1 else (14, 14, 10, 10, 8, 8)[drawn.qubits - 1]
    if BACKENDS[backend] == "combined" and kind < 2:
        most = most * 2 // 3
    shots = int(4 * 2 ** (most * rng.random()))
    size = {"ladder": True, "depth": int(rng.integers(2, 17))}
    if FORMS[form] != "ladder":
        form = form * (BACKENDS[backend] != "combined" or shots < 512)
        size = {"bits": int(rng.integers(2, 4 + (kind != 1))), "iterative": bool(form)}
    options = {"backend": BACKENDS[backend], "backends_file": devices.MORE_BACKENDS, "shots": shots}
    try:
        record = upea.Experiment(drawn.problem, seed=rng, **options, **size).run()
    except upea.InputError:  # hopelessly deep, so draw again
        return measure(rng)
    places = kind, form, np.searchsorted([32, 512, 8192], shots, "right"), backend
    return record, drawn.values, drawn.weights, (*places, drawn.state, (drawn.qubits - 1) // 2)


def miss(estimate, level, truths):
    """Return the distance from the middle of a level's interval to a truth, in half-widths."""
    low, high = level.interval
    gaps = truths - (low + high) / 2
    gap = np.abs(circular_distance(gaps) if estimate.kind == "phase" else gaps).min()
    return max(gap - 1e-9, 0) / max((high - low) / 2, 1e-12)


def score(estimate, values, weights):
    """Return the value's miss, if it warned, and its unblended levels: all, missed and false."""
    totals = np.isclose(values[:, None], values) @ weights
    listed = [x for x in estimate.components if not x.blended]
    misses = np.array([miss(estimate, level, values[totals > 1e-4]) for level in listed])
    own = miss(estimate, estimate, values[totals >= RIVAL * totals.max()])
    return own, bool(estimate.warnings), len(listed), sum(misses > 1), sum(misses > FALSE_BEYOND)


def draw(rng):
    record, values, weights, places = measure(rng)
    return *places, *score(upea.analyze(record), values, weights)


def verdicts(columns):
    *slices, ratios, warned, listed, missed, false = columns
    yield covers("All draws", ratios <= 1, 0.93)
    for places, names in zip(slices, (KINDS, FORMS, SHOTS, BACKENDS, STATES, WIDTHS), strict=True):
        for number, name in enumerate(names):
            own = places == number
            yield covers(f"{name}, of which {warned[own].mean():.0%} warn", ratios[own] <= 1, 0.9)
    gross = np.flatnonzero((ratios > 3) & (warned == 0))
    yield at_most("Errors past three half-widths with no warning", len(gross), 3)
    yield Row("Their seeds", ", ".join(map(str, gross)) or "none")
    detail = f" of {listed.sum():,.0f}; {missed.sum() / listed.sum():.1%} miss their level"
    yield at_most(
        "False levels, not marked as blends", false.sum() / listed.sum(), 0.02, "{:.1%}", detail
    )
    pure = (slices[4] == 0) & (slices[2] >= 2) & (slices[3] < len(AS_STATED))
    name = f"Eigenstates from 512 shots on, on a device as stated, {pure.sum()} runs: warn"
    yield at_most(name, warned[pure].mean(), MOST_NEEDLESS_WARNINGS, "{:.1%}")


def strong_zz():
    own = {"backends_file": devices.MORE_BACKENDS}
    for make in (devices.bell, devices.generic, devices.amplitude, devices.hydrogen):
        weak, unstated, stated = (
            repeat(devices.trial, 60, make, own | {"backend": name})
            for name in ("realistic_kingston", "unstated_zz", "stated_zz")
        )
        name = f"{make.__name__}, 60 kHz"
        yield covers(f"{name} unstated, RMSE {rms(unstated[0]):.1e}: coverage", unstated[1], 0.9)
        yield at_most(f"{name} unstated: runs that warn", unstated[2].mean(), 0.25, "{:.0%}")
        yield at_most(f"{name} stated: RMSE over that at 3 kHz", rms(stated[0]) / rms(weak[0]), 2)


def rows():
    yield from verdicts(repeat(draw, DRAWS))
    yield from strong_zz()
