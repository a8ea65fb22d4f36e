"""How time and traced memory grow with ten times the work."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp, random_pauli_list

import upea
from benchmarks import peer
from benchmarks.measure import Row, seconds
from upea.inference import mle_phase, sample_estimates


def shots(size):
    upea.estimate_phase(*peer.phase_gate(), shots=size, seed=0)


def settings(size):
    upea.estimate_phase(*peer.phase_gate(), offsets=size, shots=8 * size, seed=0)


def twirl_settings(size):
    options = {"offsets": size // 2, "shots": 8 * size, "backend": "realistic_kingston"}
    upea.estimate_phase(*peer.phase_gate(), seed=0, **options)


def ladder_powers(size):
    powers = np.arange(size)
    good = np.random.default_rng(0).binomial(100, np.sin((2 * powers + 1) * 0.6) ** 2)
    upea.analyze({"powers": powers, "shots": 100, "good": good})


def hadamard_powers(size):
    rng, powers = np.random.default_rng(0), np.arange(1, size + 1)
    offsets = rng.random(size)
    zeros = rng.binomial(100, np.cos(np.pi * (0.3 * powers + offsets)) ** 2)
    upea.analyze({"powers": powers, "offsets": offsets, "shots": 100, "zeros": zeros})


def levels(size):
    phases = np.resize((np.arange(size) + 0.3) / size, 128)
    state = np.sqrt((np.arange(128) < size) / size)
    found = upea.estimate_phase(
        np.diag(np.exp(2j * np.pi * phases)), state, bits=10, backend="exact", seed=0
    )
    assert len(found.components) == size


def clauses(size):
    rng = np.random.default_rng(0)
    lines = ((rng.permutation(30)[:3] + 1) * rng.choice([1, -1], 3) for _ in range(size))
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "formula.cnf")
        path.write_text(f"p cnf 30 {size}\n" + "".join("{} {} {} 0\n".format(*x) for x in lines))
        return upea.Experiment(upea.CountProblem(path), bits=2).plan.circuit


def pauli_terms(size):
    hamiltonian = SparsePauliOp(random_pauli_list(6, size, seed=0, phase=False))
    upea.estimate_energy(hamiltonian, steps=1, bits=4, seed=0)


def mle_shots(size):
    mle_phase(sample_estimates(np.full(size, 0.3), 4, seed=0), 4)


def mle_bins(size):
    bits = int(np.log2(size))
    mle_phase(sample_estimates(np.full(4096, 0.3), bits, seed=0), bits)


def cost(job, size):
    elapsed = seconds(lambda: job(size))
    tracemalloc.start()
    job(size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([elapsed, peak])


def rows():
    for job, small, large, limit in (
        (shots, 10**5, 10**6, 12),
        (settings, 200, 2000, 12),
        (twirl_settings, 400, 4000, 13),
        (ladder_powers, 200, 2000, 13),
        (hadamard_powers, 200, 2000, 13),
        (levels, 10, 100, 13),
        (clauses, 30, 300, 12),
        (pauli_terms, 30, 300, 13),
        (mle_shots, 10**5, 10**6, 16),  # R log R gives 12, and the larger leaves the cache
        (mle_bins, 2**8, 2**20, 2),
    ):
        time, memory = cost(job, large) / cost(job, small)
        words = job.__name__.replace("_", " ").capitalize().replace("Mle", "MLE")
        name = f"{words}, {small:,} to {large:,}"
        text = f"time × {time:.1f}, memory × {memory:.1f}"
        yield Row(name, text, f"≤ {limit}", max(time, memory) <= limit)
