"""Accuracy and coverage under noise."""

import numpy as np
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator

import upea
from benchmarks.measure import (
    PUBLIC_DATA,
    Row,
    amplitudes,
    at_least,
    at_most,
    covers,
    random_phases,
    repeat,
    rms,
    score,
)

RUNS = 400


def count_on_kingston(rng):
    marked = set(rng.permutation(4)[: rng.integers(5)].tolist())
    return score(upea.count(marked, variables=2, backend="fake_kingston", seed=rng), len(marked))


def damaged_count(rng):
    marked = set(rng.permutation(8)[: rng.integers(9)].tolist())
    backend = str(rng.choice(["fake_kingston", "depolarizing", "thermal"]))
    estimate = upea.count(marked, variables=3, bits=rng.integers(3, 6), backend=backend, seed=rng)
    return score(estimate, len(marked))[1], np.ptp(estimate.interval) < 8


def two_qubit_phase(rng):
    unitary = random_circuit(2, 2, seed=int(rng.integers(1000, 2**31)))
    values, vectors = np.linalg.eig(Operator(unitary).data)
    backend = str(rng.choice(["fake_kingston", "depolarizing", "thermal"]))
    estimate = upea.estimate_phase(unitary, vectors[:, 0], backend=backend, seed=rng)
    return score(estimate, np.angle(values[0]) / (2 * np.pi))[1], np.ptp(estimate.interval) < 0.5


def rows():
    for backend in ("readout", "fake_kingston", "fake_fez"):
        ours = random_phases(RUNS, backend=backend)
        plain = rms(random_phases(RUNS, backend=backend, method="pea", estimator="mle").errors)
        yield at_most(f"{backend}: RMSE", rms(ours.errors), 5e-4, "{:.1e}")
        title = f"{backend}: times below PEA with MLE"
        yield at_least(title, plain / rms(ours.errors), 10, detail=f" ({plain:.1e})")
        yield covers(f"{backend}: coverage", ours.hits, 0.92)
        yield at_most(f"{backend}: false second level", np.mean(ours.levels > 1), 0.02, "{:.1%}")
    for backend in ("depolarizing", "thermal", "over_rotation", "combined"):
        ours = random_phases(RUNS, backend=backend)
        yield Row(f"{backend}: RMSE, coverage", f"{rms(ours.errors):.1e}, {ours.hits.mean():.1%}")
    yield covers("fake_kingston: amplitudes", amplitudes(300, backend="fake_kingston").hits, 0.9)
    yield covers("fake_kingston: 2-variable counts", repeat(count_on_kingston, 200)[1], 0.9)
    for name, trial in (("3-variable counts", damaged_count), ("2-qubit phases", two_qubit_phase)):
        hits, informative = repeat(trial, 200)
        title = f"{name} under heavy noise: intervals that do not span everything"
        yield covers(title, hits[informative > 0], 0.9)
    if PUBLIC_DATA.exists():
        found = [upea.analyze(PUBLIC_DATA / "ibm_t_gate_counts.json", run=n) for n in range(14)]
        _, hits, warned, _ = np.array([score(estimate, 1 / 8) for estimate in found]).T
        yield at_least("14 public IBM runs of plain PEA: intervals with 1/8", hits.sum(), 14)
        yield at_most("Their median width", np.median([np.ptp(x.interval) for x in found]), 0.2)
        yield at_least("Those that warn", warned.sum(), 14)
