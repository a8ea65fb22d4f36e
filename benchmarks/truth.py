"""The benchmark of truth: do the intervals hold, on random problems, forms, shots and devices?

Run it before any change to the statistics.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector, random_unitary

import upea
from benchmarks import devices, systems
from benchmarks.measure import Row, at_most, covers, repeat, rms
from upea.inference import circular_distance

DRAWS = 3000
# Raise this after mending a miss that it found, so that nothing was tuned on the draws.
SERIES = 2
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
)
# A level with this share of the heaviest one's weight may come out heaviest in few shots.
RIVAL = 0.3


def mixed_state(rng, vectors):
    """An eigenstate in half the draws, and otherwise one with up to 40% in two other levels."""
    stray = rng.uniform(0, 0.4) * rng.integers(2) * rng.dirichlet(np.ones(min(2, len(vectors) - 1)))
    return vectors[:, rng.permutation(len(vectors))[: 1 + len(stray)]] @ np.sqrt(
        [1 - stray.sum(), *stray]
    )


def heavy(values, vectors, state):
    weights = np.abs(vectors.conj().T @ state) ** 2
    totals = np.isclose(values[:, None], values) @ weights
    return values[totals >= RIVAL * totals.max()]


def phase(rng):
    unitary = random_unitary(2 ** rng.integers(1, 3), seed=rng).data
    if rng.integers(3) == 0:
        unitary = QuantumCircuit(2)
        unitary.ry(rng.uniform(0, 6), 0)
        unitary.rzz(rng.uniform(0, 6), 0, 1)
    values, vectors = np.linalg.eig(Operator(unitary).data)
    state = mixed_state(rng, vectors)
    return upea.PhaseProblem(unitary, state), heavy(np.angle(values) / (2 * np.pi), vectors, state)


def energy(rng):
    qubits = int(rng.integers(1, 3))
    hamiltonian = systems.random_hamiltonian(rng, qubits, 2 + qubits).simplify()
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    state = mixed_state(rng, vectors)
    if rng.integers(2):
        state = Statevector.from_int(int(np.abs(vectors[:, 0]).argmax()), 2**qubits).data
    return upea.EnergyProblem(hamiltonian, state), heavy(values, vectors, state)


def amplitude(rng):
    problem, truth, _ = devices.amplitude(rng)
    return problem, np.array([truth])


def count(rng):
    variables = int(rng.integers(2, 4))
    marked = np.flatnonzero(rng.random(2**variables) < 0.35).tolist()
    return upea.CountProblem(marked, variables=variables), np.array([len(marked)])


def draw(rng):
    """Return the draw's place in each slice, its error over its half-width, and if it warned."""
    rng = np.random.default_rng([SERIES, rng.integers(2**63)])
    kind, backend = rng.integers(len(KINDS)), rng.integers(len(BACKENDS))
    form = rng.choice(3, p=[0.5, 0.4, 0.1])
    shots = int(4 * 2 ** (14 * rng.random()))
    problem, truths = (phase, energy, amplitude, count)[kind](rng)
    size = {"ladder": True, "depth": int(rng.integers(2, 17))}
    if FORMS[form] != "ladder":
        # Aer runs a noisy dynamic circuit shot by shot, which takes too long here.
        form = form * (BACKENDS[backend] != "combined" or shots < 512)
        size = {"bits": int(rng.integers(2, 4 + (kind != 1))), "iterative": bool(form)}
    options = {"backend": BACKENDS[backend], "backends_file": devices.MORE_BACKENDS, "shots": shots}
    estimate = upea.analyze(upea.Experiment(problem, seed=rng, **options, **size).run())
    low, high = estimate.interval
    gaps = truths - (low + high) / 2
    gap = np.abs(circular_distance(gaps) if KINDS[kind] == "phase" else gaps).min()
    ratio = max(gap - 1e-9, 0) / max((high - low) / 2, 1e-12)
    return (
        kind,
        form,
        np.searchsorted([32, 512, 8192], shots, "right"),
        backend,
        ratio,
        bool(estimate.warnings),
    )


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
    *slices, ratios, warned = repeat(draw, DRAWS)
    yield covers("All draws", ratios <= 1, 0.93)
    for places, names in zip(slices, (KINDS, FORMS, SHOTS, BACKENDS), strict=True):
        for number, name in enumerate(names):
            own = places == number
            yield covers(f"{name}, of which {warned[own].mean():.0%} warn", ratios[own] <= 1, 0.9)
    gross = np.flatnonzero((ratios > 3) & (warned == 0))
    yield at_most("Errors past three half-widths with no warning", len(gross), 3)
    yield Row("Their seeds", ", ".join(map(str, gross)) or "none")
    yield from strong_zz()
