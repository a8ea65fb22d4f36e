"""Energies and gaps of lattices on the realistic device, from simple states that a user gives.

They have 65,536 shots and default options. `starts` measures the states that upea finds itself.
"""

import itertools
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import upea
from benchmarks.measure import Row, at_most, covers, repeat, rms, score
from benchmarks.molecules import ising, molecule


def heisenberg(sites, unevenness=0.0):
    couplings = 1 + unevenness * np.random.default_rng(sites).uniform(-1, 1, sites - 1)
    terms = [(2 * x, [i, i + 1], size) for i, size in enumerate(couplings) for x in "XYZ"]
    return SparsePauliOp.from_sparse_list(terms, sites)


def one_flip(sites, places):
    """Return one flipped qubit, spread over these places with a sine's profile."""
    circuit = QuantumCircuit(sites)
    left = np.sin(np.pi * np.arange(1, len(places) + 1) / (len(places) + 1))
    circuit.x(places[0])
    for number, (here, there) in enumerate(itertools.pairwise(places)):
        circuit.cry(2 * np.arccos(left[number] / np.linalg.norm(left[number:])), here, there)
        circuit.cx(there, here)
    return circuit


def singlets(sites, triplet=False):
    """Return singlets on neighbouring pairs, or with one triplet spread over those pairs."""
    circuit = one_flip(sites, range(0, sites, 2)) if triplet else QuantumCircuit(sites)
    for first in range(0, sites, 2):
        circuit.x([first, first + 1])
        circuit.h(first)
        circuit.cx(first, first + 1)
    return circuit


def along_x(circuit):
    circuit.h(circuit.qubits)
    return circuit


def hubbard(sites, repulsion=2.0):
    two_body = np.zeros((sites,) * 4)
    np.einsum("pppp->p", two_body)[:] = repulsion
    return {
        "one_body": -np.eye(sites, k=1) - np.eye(sites, k=-1),
        "two_body": two_body,
        "electrons": sites,
    }


def spin_gap(sites):
    return upea.GapProblem(heisenberg(sites), singlets(sites), singlets(sites, triplet=True))


# name: (problem, runs, the most RMSE as a share of the value)
CASES = {
    "Heisenberg, 8 sites": (lambda: upea.EnergyProblem(heisenberg(8), singlets(8)), 20, 0.002),
    "The same, uneven by 30%": (
        lambda: upea.EnergyProblem(heisenberg(8, 0.3), singlets(8)),
        12,
        0.002,
    ),
    "Its gap": (lambda: spin_gap(8), 20, 0.015),
    "Hubbard, 4 sites": (lambda: upea.EnergyProblem(hubbard(4)), 20, 0.01),
    "Ising gap, 10 sites": (
        lambda: upea.GapProblem(
            ising(10), along_x(QuantumCircuit(10)), along_x(one_flip(10, range(10)))
        ),
        6,
        None,
    ),
    "Heisenberg, 12 sites": (lambda: upea.EnergyProblem(heisenberg(12), singlets(12)), 8, 0.0025),
    "Ising, 12 sites": (lambda: upea.EnergyProblem(ising(12), "+" * 12), 8, 0.0012),
    "Hubbard, 6 sites": (lambda: upea.EnergyProblem(hubbard(6)), 6, 0.03),
    "Heisenberg gap, 12 sites": (lambda: spin_gap(12), 4, None),
}
# These are only reported. name: (problem, runs, further options)
BEYOND = {
    "H4, with copies": (molecule("h4"), 4, {"copies": "auto"}),
    "Heisenberg, 16 sites": (lambda: upea.EnergyProblem(heisenberg(16), singlets(16)), 1, {}),
}


@cache
def prepared(name):
    problem = (CASES | BEYOND)[name][0]()
    return problem, problem.true_value()


def trial(rng, name, options):
    problem, truth = prepared(name)
    options = {"backend": "realistic_kingston", "shots": 2**16, **options}
    estimate = upea.analyze(upea.Experiment(problem, seed=rng, **options).run())
    return *score(estimate, truth)[:3], np.ptp(estimate.interval) / 2, estimate.cost.two_qubit_gates


def measured(name, runs, **options):
    errors, hits, warned, widths, gates = repeat(trial, runs, name, options)
    truth = prepared(name)[1]
    detail = f" of {truth:.5g} in {runs} runs; bias {errors.mean() / abs(truth):.2%}"
    detail += f", covers {hits.mean():.0%}"
    detail += f", warns {warned.mean():.0%}, {np.median(gates):.0f} CZ, half-width"
    return rms(errors) / abs(truth), f"{detail} {np.median(widths) / rms(errors):.1f} RMSE", hits


def rows():
    all_hits = []
    for name, (_, runs, limit) in CASES.items():
        share, detail, hits = measured(name, runs)
        row = at_most(f"{name}: RMSE", share, limit or 1, "{:.2%}", detail)
        yield row if limit else Row(*row[:2])
        all_hits.append(hits)
    yield covers("All together: coverage", np.concatenate(all_hits), 0.9)
    for name, (_, runs, options) in BEYOND.items():
        yield Row(f"{name}: RMSE", "{:.2%}{}".format(*measured(name, runs, **options)))
