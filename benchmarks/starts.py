"""Ground levels and gaps from the Hamiltonian alone, with the start states that upea finds.

The truth comes from SciPy's sparse eigensolver, and never from upea's own search.
"""

import itertools
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import scipy
from qiskit.quantum_info import SparsePauliOp

import upea
from benchmarks.lattices import heisenberg, hubbard
from benchmarks.measure import (
    CIRCUITS,
    Row,
    at_least,
    at_most,
    cold,
    covers,
    repeat,
    results,
    rms,
    score,
)
from benchmarks.molecules import ising
from tests.states.test_mps import as_matrix_product
from upea.inputs.hamiltonians import read_operator

DEVICE = {"backend": "realistic_kingston", "shots": 2**16}
# Two energies that differ by less than this are one level.
SAME_LEVEL = 1e-7
# A miss is gross if the truth lies this many half-widths from the value.
GROSS = 3


def spins(sites, bonds, anisotropy=1.0, field=0.0):
    """Return Σ J·(XX + YY + anisotropy·ZZ) over the bonds (i, j, J), plus a field along Z."""
    factors = {"XX": 1, "YY": 1, "ZZ": anisotropy}
    terms = [(x, [i, j], size * factor) for i, j, size in bonds for x, factor in factors.items()]
    terms += [("Z", [site], field) for site in range(sites) if field]
    return SparsePauliOp.from_sparse_list(terms, sites)


def frustrated(sites, second):
    bonds = [(i, i + d, size) for d, size in ((1, 1), (2, second)) for i in range(sites - d)]
    return spins(sites, bonds)


def random_xxz(rng, sites):
    bonds = [(i, i + 1, rng.uniform(0.7, 1.3)) for i in range(sites - 1)]
    return spins(sites, bonds, rng.uniform(-0.8, 2), rng.choice([0, rng.uniform(0, 1.5)]))


def random_ring(rng, sites):
    return spins(sites, [(i, (i + 1) % sites, 1) for i in range(sites)], rng.uniform(0, 1.5))


def random_ladder(rng, sites):
    """The sites are numbered along one leg and then along the other."""
    length, rung = sites // 2, rng.uniform(0.3, 2)
    legs = [(i, i + 1, 1) for i in range(sites - 1) if i != length - 1]
    return spins(sites, legs + [(i, i + length, rung) for i in range(length)])


def random_hubbard(rng, sites):
    """`sites` counts the qubits here. The chain is half filled, or has two electrons fewer."""
    electrons = 2 * (sites // 4) - 2 * rng.integers(2) * (sites > 6)
    return hubbard(sites // 2, rng.uniform(1, 8)) | {"electrons": int(electrons)}


MODELS = {
    "XXZ": random_xxz,
    "J1-J2": lambda rng, sites: frustrated(sites, rng.uniform(0, 0.7)),
    "Ising": lambda rng, sites: ising(sites, rng.uniform(0.6, 1.5)),
    "Rings": random_ring,
    "Ladders": random_ladder,
    "Hubbard": random_hubbard,
}


def two_lowest_levels(hamiltonian):
    """Return the two lowest distinct eigenvalues. Integrals keep their number of electrons."""
    read = read_operator(hamiltonian, [])
    matrix = read.operator.to_matrix(sparse=True).real
    ones = np.bitwise_count(np.arange(matrix.shape[0]))
    rows, columns = matrix.nonzero()
    is_conserved = np.abs(matrix.data[matrix.data != 0][ones[rows] != ones[columns]]).sum() < 1e-9
    blocks = ones if is_conserved else 0 * ones
    energies = []
    for block in [sum(read.molecule.target.electrons)] if read.molecule else np.unique(blocks):
        part = matrix[blocks == block][:, blocks == block]
        if part.shape[0] < 300:
            energies += list(np.linalg.eigvalsh(part.toarray()))
        else:
            start = np.random.default_rng(0).normal(size=part.shape[0])
            energies += list(scipy.sparse.linalg.eigsh(part, 3, which="SA", v0=start, tol=1e-10)[0])
    ground = min(energies)
    return ground, min(each for each in energies if each > ground + SAME_LEVEL)


def noiseless_trial(rng, kind):
    rng = np.random.default_rng([list(MODELS).index(kind), rng.integers(2**32)])
    # An odd number of spins has a degenerate ground level. Only the XXZ and Ising chains may.
    is_any = kind in ("XXZ", "Ising")
    sites = int(rng.integers(6, 17) if is_any else 2 * rng.integers(3, 9))
    hamiltonian = MODELS[kind](rng, sites)
    truth = np.ptp(two_lowest_levels(hamiltonian))
    estimate = upea.estimate_gap(hamiltonian, seed=rng)
    error, hit, warned, _ = score(estimate, truth)
    half_width = np.ptp(estimate.interval) / 2
    return hit, half_width / truth, warned, abs(error) > GROSS * half_width and not warned


def noiseless_rows(runs=10):
    trials = [results(noiseless_trial, runs, kind) for kind in MODELS]
    hits, widths, warned, silent = np.array(list(itertools.chain(*trials)), float).T
    yield covers("Random models without noise: coverage of the gap", hits, 0.92)
    yield at_most("Their median half-width", np.median(widths), 0.01, "{:.3%}")
    yield at_most("Their runs that warn", warned.mean(), 0.2, "{:.0%}")
    yield at_most("Their gross misses with no warning", silent.sum(), 0, "{:.0f}")


# name: (Hamiltonian, whether its gap is measured, runs, the most RMSE as a share of the value)
CASES = {
    "Heisenberg gap, 8 sites": (lambda: heisenberg(8), True, 16, 0.012),
    "J1-J2 gap, 8 sites": (lambda: frustrated(8, 0.3), True, 12, 0.04),
    "Critical Ising gap, 8 sites": (lambda: ising(8, 1.0), True, 12, 0.04),
    "Heisenberg energy, 12 sites": (lambda: heisenberg(12), False, 4, 0.0012),
    "Heisenberg gap, 12 sites": (lambda: heisenberg(12), True, 3, 0.025),
}
# These are only reported. Each has further options in place of a limit. Simulating 16 sites with
# all the shots would take over 20 minutes of one core a run.
BEYOND = {
    "H4 energy, with copies": (lambda: CIRCUITS / "h4.fcidump", False, 4, {"copies": "auto"}),
    "Heisenberg energy, 16 sites": (lambda: heisenberg(16), False, 1, {"shots": 2**13}),
}


@cache
def prepared(name):
    make, is_gap, *_ = (CASES | BEYOND)[name]
    ground, excited = two_lowest_levels(make())
    if is_gap:
        return upea.GapProblem(make()), excited - ground
    return upea.EnergyProblem(make(), "auto"), ground


def device_trial(rng, name, options):
    problem, truth = prepared(name)
    estimate = upea.analyze(upea.Experiment(problem, seed=rng, **DEVICE | options).run())
    error, hit, warned, _ = score(estimate, truth)
    run = estimate.record.runs[0]
    shares = np.array([error, run.mean_energy - truth, np.ptp(estimate.interval) / 2]) / abs(truth)
    return *shares, hit, warned, np.prod(run.start.weights), run.cost.two_qubit_gates


def measured(name, runs, options):
    """Return the RMSE as a share of the value, the words for the other figures, and the hits."""
    errors, own, widths, hits, warned, weights, gates = repeat(device_trial, runs, name, options)
    detail = (
        f" in {runs} runs; bias {errors.mean():.3%}, the state's own error {rms(own):.3%}, "
        f"half-width {np.median(widths):.3%}, covers {hits.mean():.0%}, warns {warned.mean():.0%}, "
        f"weight {np.median(weights):.3f}, {np.median(gates):.0f} CZ"
    )
    return rms(errors), rms(own), detail, hits


def device_rows(names=tuple(CASES)):
    all_hits = []
    for name in names:
        *_, runs, limit = CASES[name]
        error, own, detail, hits = measured(name, runs, {})
        yield at_most(f"{name}: RMSE", error, limit, "{:.3%}", detail)
        yield at_least(f"{name}: the state's own error over that", own / error, 3, "{:.1f}")
        all_hits.append(hits)
    yield covers("All together: coverage", np.concatenate(all_hits), 0.9)


def reported_rows(names=tuple(BEYOND)):
    for name in names:
        error, _, detail, _ = measured(name, *BEYOND[name][2:])
        yield Row(f"{name}: RMSE", f"{error:.3%}{detail}")


# A new process plans the run. It writes down its processor time, which other work does not inflate.
_WIDE = """
import pathlib, sys, time, upea
from benchmarks.lattices import heisenberg
problem = upea.EnergyProblem(heisenberg({}), "auto")
preview = upea.Experiment(problem, backend="realistic_kingston", shots=2**16, seed=0).preview()
doubts = sum("may not resolve" in text or "too deep" in text for text in preview.warnings)
figures = time.process_time(), preview.expected_stderr, doubts
pathlib.Path(sys.argv[1]).write_text(" ".join(map(str, figures)))
"""


def wide_rows(sites=50):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "figures"
        _, megabytes = cold("-c", _WIDE.format(sites), path)
        seconds, error, warnings = map(float, path.read_text().split())
    figure = f"The ground state of {sites} sites, with a dry run"
    yield at_most(f"{figure}: processor seconds", seconds, 60, "{:.0f}")
    yield at_most(f"{figure}: megabytes", megabytes, 1024, "{:.0f}")
    yield at_least(f"{figure}: doubts", warnings, 1, "{:.0f}", f"; expected error {error:.2g}")


def cut_trial(rng):
    """Give an eigenstate of any rank as tensors. Most are too entangled to be prepared whole."""
    hamiltonian = random_xxz(rng, 6)
    energies, vectors = np.linalg.eigh(hamiltonian.to_matrix().real)
    rank = int(rng.choice([0, rng.integers(1, 8), rng.integers(8, 64)]))
    state = list(as_matrix_product(vectors[:, rank]).tensors)
    estimate = upea.estimate_energy(hamiltonian, state, backend="realistic_fez", seed=rng)
    error, hit, warned, _ = score(estimate, energies[rank])
    is_gross = abs(error) > GROSS * np.ptp(estimate.interval) / 2
    return estimate.record.runs[0].start.weights[0], hit, warned, is_gross


def cut_rows(runs=24):
    weights, *flags = repeat(cut_trial, runs)
    hits, warned, is_gross = np.array(flags, bool)
    yield Row("Cut states: the least weight kept", f"{weights.min():.2f}")
    yield Row("Their median weight", f"{np.median(weights):.2f}")
    yield Row("Their runs that warn", f"{warned.mean():.0%}")
    yield covers("Their runs that cover or warn", hits | warned, 0.92)
    yield at_most("Their gross misses with no warning", np.sum(is_gross & ~warned), 0, "{:.0f}")


def rows():
    yield from noiseless_rows()
    yield from device_rows()
    yield from cut_rows()
    yield from wide_rows()
    yield from reported_rows()
