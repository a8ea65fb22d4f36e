"""Molecules, long chains, wide counts and many levels, on the default backend."""

from functools import partial

import numpy as np
from qiskit.quantum_info import random_statevector

import upea
from benchmarks.measure import (
    PUBLIC_DATA,
    Row,
    at_most,
    cold,
    covers,
    random_phases,
    repeat,
    rms,
    score,
    slower,
)
from benchmarks.systems import (
    enumerate_models,
    ground_energy,
    heisenberg,
    multiplication,
    neel,
    random_hamiltonian,
)
from upea.inference.circle import circular_distance
from upea.inputs.hamiltonians import read_hamiltonian

FCI = {"lih.fcidump": -7.882402, "h2o.fcidump": -75.012578, "h2o.txt": -75.012578}
MODELS = {"quinn.cnf": 9, "uf20-01.cnf": 8, "uf20-02.cnf": 29, "uf20-03.cnf": 1}
RUNS = 200


def molecule(name, **options):
    state = "00001111111111" if name.endswith(".txt") else None
    return upea.EnergyProblem(PUBLIC_DATA / name, state, **options)


def energy(name, seed=0, **options):
    return upea.analyze(upea.Experiment(molecule(name, **options), precision=3e-4, seed=seed).run())


def energy_trial(rng, name, options):
    estimate = energy(name, rng, **options)
    return *score(estimate, FCI[name])[:3], estimate.systematic_error


def true_shift(name):
    problem = molecule(name, evolution="trotter")
    plan = upea.Experiment(problem, precision=3e-4).plan
    spectra = plan.spectrum, problem.exact_evolution().spectrum(2**11)
    formula, exact = (phases[weights.argmax()] for phases, weights in spectra)
    return abs(circular_distance(formula, exact) * plan.quantity.scale)


def chain(sites, seed=0):
    return upea.estimate_energy(heisenberg(sites), neel(sites), bits=9, seed=seed)


def chain_trial(rng, truth):
    low, high = chain(16, rng).lowest.interval
    return (low <= truth <= high,)


def order_trial(rng, modulus, order):
    state = f"{1:0{modulus.bit_length()}b}"
    levels = upea.estimate_phase(multiplication(2, modulus), state, bits=8, seed=rng).components
    found = {round(level.value * order) % order for level in levels}
    even = all(abs(level.weight - 1 / order) < 4 / np.sqrt(order * 4096) for level in levels)
    return (len(levels) == len(found) == order and even,)


def spectrum_trial(rng, bits):
    qubits = rng.integers(6, 9)
    hamiltonian = random_hamiltonian(rng, qubits, rng.integers(10, 60))
    state = "".join(rng.choice(list("01+"), qubits))
    if rng.random() < 0.5:
        state = random_statevector(2**qubits, seed=rng).data
    estimate = upea.estimate_energy(hamiltonian, state, bits=bits, backend="exact", seed=rng)
    truths = np.linalg.eigvalsh(hamiltonian.to_matrix())
    plain = [level.interval for level in estimate.components if not level.blended]
    misses = sum(not np.any((low <= truths) & (truths <= high)) for low, high in plain)
    return misses, len(plain), len(estimate.components)


def molecule_rows():
    for name in FCI:
        for evolution, limit in (("auto", 1e-3), ("trotter", 1.6e-3)):
            runs = RUNS if evolution == "auto" else RUNS // 4
            errors, hits, _, trotter = repeat(energy_trial, runs, name, {"evolution": evolution})
            title = f"{name}, evolution {evolution}, RMSE {rms(errors) * 1e3:.2f} mHa"
            yield covers(f"{title}: within {limit * 1e3:g} mHa", np.abs(errors) < limit, 0.99)
            yield covers("Coverage", hits, 0.92 if runs == RUNS else 0.88)
        ratio = trotter[0] / true_shift(name)
        yield Row(
            "Its Trotter error over the true shift", f"{ratio:.2f}", "1 to 3", 1 <= ratio <= 3
        )
    water = read_hamiltonian(PUBLIC_DATA / "h2o.fcidump", None)
    yield slower(
        "H2O against eigsh", lambda: energy("h2o.fcidump"), lambda: ground_energy(water), 3
    )
    code = "from benchmarks.sizes import *; energy('h2o.fcidump')"
    yield at_most("Its peak memory, MB", cold("-c", code)[1], 1000, "{:.0f}")


def count_rows():
    for name, truth in MODELS.items():
        path = PUBLIC_DATA / name
        run = partial(upea.count, path, bits=14)
        yield covers(
            f"{name}: the right integer",
            [run(seed=n).nearest_integer == truth for n in range(10)],
            1,
        )
        if name.startswith("uf20"):
            yield slower("Against enumeration", run, partial(enumerate_models, path), 10)


def chain_rows():
    truth = ground_energy(heisenberg(16))
    yield covers(
        "16 sites: `lowest` holds the ground energy", repeat(chain_trial, 24, truth)[0], 0.87
    )
    yield slower("Against eigsh", lambda: chain(16), lambda: ground_energy(heisenberg(16)), 20)
    elapsed, peak = cold("-c", "from benchmarks.sizes import *; chain(20)")
    yield at_most("20 sites: peak memory, MB", peak, 4000, "{:.0f}", f", in {elapsed:.0f} s")


def level_rows():
    for modulus, order in ((11, 10), (35, 12), (55, 20)):
        yield covers(
            f"2 mod {modulus}: {order} equal levels",
            repeat(order_trial, RUNS, modulus, order)[0],
            0.95,
        )
    for bits in (6, 8, 10, 12):
        misses, plain, listed = repeat(spectrum_trial, 48, bits).sum(axis=1)
        title = f"Random Hamiltonians, {bits} bits: components not marked as blends that miss"
        yield at_most(
            title, misses / plain, 0.05, "{:.1%}", f" of {plain:.0f}; {listed:.0f} in all"
        )
    seconds_too = random_phases(1000, bits=8, backend="exact").levels > 1
    yield at_most("False second levels, of 1,000 runs", seconds_too.mean(), 0.02, "{:.1%}")


def rows():
    if PUBLIC_DATA.exists():
        yield from molecule_rows()
        yield from count_rows()
    yield from chain_rows()
    yield from level_rows()
