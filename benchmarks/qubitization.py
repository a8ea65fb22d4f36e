"""Energies by qubitization: the circuit, one shot's bias, molecules and random problems."""

from dataclasses import replace
from functools import cache

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector

import upea
from benchmarks.measure import (
    CIRCUITS,
    Row,
    Scores,
    at_least,
    at_most,
    cold,
    covers,
    repeat,
    rms,
    score,
    z_score,
)
from upea.classical.sectors import Sector
from upea.inputs.hamiltonians import read_hamiltonian, read_operator
from upea.inputs.operands import state_circuit

CHEMICAL_ACCURACY = 1.6e-3
H2 = read_hamiltonian(CIRCUITS / "h2.txt", None)


def random_sum(rng, most_qubits=3, most_terms=8):
    """Return a constant plus distinct Pauli strings, with sizes from 0.03 to 1."""
    qubits = int(rng.integers(1, most_qubits + 1))
    numbers = [0, *(rng.permutation(4**qubits - 1)[: rng.integers(2, most_terms + 1)] + 1)]
    labels = ["".join("IXYZ"[n >> 2 * q & 3] for q in range(qubits)) for n in numbers]
    sizes = rng.choice([-1, 1], len(labels)) * 10 ** rng.uniform(-1.5, 0, len(labels))
    return SparsePauliOp(labels, sizes)


def walk_levels(hamiltonian, state):
    """Return the phases ±arccos((E - constant)/λ)/2π and their weights, from H's own matrix."""
    is_constant = np.array([set(label) == {"I"} for label in hamiltonian.paulis.to_labels()])
    energies, vectors = np.linalg.eigh(hamiltonian[~is_constant].to_matrix())
    cosines = energies / np.abs(hamiltonian.coeffs[~is_constant]).sum()
    phases = np.arccos(cosines.clip(-1, 1)) / (2 * np.pi)
    weights = np.abs(vectors.conj().T @ state) ** 2
    return np.append(phases, -phases), np.tile(weights / 2, 2)


def distance_from_closed_form(hamiltonian, state, rng, **options):
    """Apply the gates of one setting in turn, and return the largest error of a probability."""
    problem = upea.EnergyProblem(hamiltonian, state, evolution="qubitization")
    plan = upea.Experiment(problem, merge=False, seed=rng, **options).plan
    settings, row = plan.settings, int(rng.integers(len(plan.shots)))
    circuit = plan.bound(row)
    read = {item.clbits[0]: item.qubits[0] for item in circuit.data if item.name == "measure"}
    qubits = [circuit.find_bit(read[bit]).index for bit in circuit.clbits]
    found = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities(qubits)

    phases, weights = walk_levels(hamiltonian, state)
    if plan.form.is_ladder:
        ones = weights @ np.sin(np.pi * (settings.power[row] * phases + settings.offset[row])) ** 2
        return np.abs(found - [1 - ones, ones]).max()
    size = len(found)
    window = {
        "uniform": np.ones(size),
        "sine": np.sin(np.pi * np.arange(1, size + 1) / (size + 1)),
        "kaiser": np.kaiser(size, 6),
    }[plan.protocol.window]
    totals = (phases + settings.offset[row]) * (-1) ** settings.mirror[row]
    spectra = np.fft.fft(window * np.exp(2j * np.pi * np.outer(totals, np.arange(size))))
    return np.abs(found - weights @ np.abs(spectra) ** 2 / (size * window @ window)).max()


def random_circuit(rng, hamiltonian):
    hamiltonian = random_sum(rng) if hamiltonian is None else hamiltonian
    state = rng.normal(size=(2**hamiltonian.num_qubits, 2)) @ [1, 1j]
    window = str(rng.choice(["uniform", "sine", "kaiser", "ladder"]))
    options = {"bits": int(rng.integers(1, 5)), "window": window}
    if window == "ladder":
        options = {"ladder": True, "depth": 9}
    return (distance_from_closed_form(hamiltonian, state / np.linalg.norm(state), rng, **options),)


def single_shots(hamiltonian, shots, **options):
    """Return the errors of the ground energy from each shot alone: corrected, and uncorrected."""
    energies, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    problem = upea.EnergyProblem(hamiltonian, vectors[:, 0], evolution="qubitization")
    record = upea.Experiment(problem, shots=shots, offsets="independent", seed=1, **options).run()
    errors = []
    for row in range(shots):
        counts = record.counts.take([row])
        settings = record.settings.take(counts.setting)
        counts = replace(counts, setting=0 * counts.setting)
        estimate = upea.analyze(replace(record, settings=settings, counts=counts))
        errors.append((estimate.value - energies[0], estimate.uncorrected - energies[0]))
    return np.transpose(errors)


@cache
def molecule(name):
    """Return the problem, and its ground energy from the Hamiltonian with no shift."""
    read = read_operator(CIRCUITS / f"{name}.fcidump", [])
    sector = Sector(read.operator, state_circuit(read.molecule.hartree_fock(), []))
    problem = upea.EnergyProblem(CIRCUITS / f"{name}.fcidump", evolution="qubitization")
    return problem, np.linalg.eigvalsh(sector.matrix.toarray())[0]


def molecule_run(rng, name, options):
    problem, truth = molecule(name)
    estimate = upea.analyze(upea.Experiment(problem, precision=5e-4, seed=rng, **options).run())
    return *score(estimate, truth), estimate.systematic_error


def random_run(rng, kind, options):
    """Score the heaviest level of a random problem, and count the listed levels that are false."""
    hamiltonian = random_sum(rng, *((2, 3) if "backend" in options else ()))
    if kind == "edge":  # both levels lie within a few bins of an end of the walk's range
        hamiltonian = SparsePauliOp(["Z", "X"], [1, 10 ** rng.uniform(-5, -1.5)])
    energies, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    level, weight = rng.integers(len(energies)), rng.uniform(0.6, 1) if kind == "mixed" else 1
    others = rng.normal(size=len(energies)) * (np.arange(len(energies)) != level)
    state = vectors @ others * np.sqrt((1 - weight) / (others @ others))
    state += np.sqrt(weight) * vectors[:, level]
    options = {"backend": "exact", "seed": rng} | options
    estimate = upea.estimate_energy(hamiltonian, state, evolution="qubitization", **options)
    false_levels = sum(
        np.abs(energies - each.value).min() > np.ptp(each.interval) + 1e-12 and not each.blended
        for each in estimate.components
    )
    return *score(estimate, energies[level]), false_levels


def circuit_rows():
    for name, hamiltonian, runs in (("H2", H2, 8), ("Random sums", None, 60)):
        (distances,) = repeat(random_circuit, runs, hamiltonian)
        figure = f"{name}, {runs} circuits: largest distance from the closed form"
        yield at_most(figure, distances.max(), 1e-9, "{:.0e}")

    sums = [("H2", H2), *((f"Sum {n}", random_sum(np.random.default_rng(n))) for n in range(3))]
    for name, hamiltonian in sums:
        corrected, plain = single_shots(hamiltonian, 2000, bits=2, window="sine", merge=False)
        figure = f"{name}, 2,000 single shots: bias in standard errors"
        yield at_most(figure, z_score(corrected), 3, "{:.1f}")
        yield at_least(f"{figure}, uncorrected", z_score(plain), 5, "{:.1f}")


def molecule_rows():
    for name, title in (("lih", "LiH"), ("h2o", "H2O")):
        forms = [("register", {}, 300), ("ladder", {"ladder": True}, 150)]
        if name == "lih":
            forms.append(("register, exact", {"backend": "exact"}, 1000))
        for form, options, runs in forms:
            *columns, systematic = repeat(molecule_run, runs, name, options)
            found, case = Scores(*columns), f"{title}, {form}"
            yield at_most(f"{case}: RMSE in mHa", 1e3 * rms(found.errors), 0.6, "{:.2f}")
            yield covers(f"{case}: within 1.6 mHa", abs(found.errors) < CHEMICAL_ACCURACY, 0.98)
            yield covers(f"{case}: coverage", found.hits, 0.93)
            yield at_most(f"{case}: bias in standard errors", z_score(found.errors), 3, "{:.1f}")
            yield at_most(f"{case}: largest systematic error", systematic.max(), 0)
            yield at_most(f"{case}: runs that warn", found.warned.mean(), 0.2, "{:.1%}")
        arguments = "--evolution", "qubitization", "--precision", "5e-4"
        elapsed, _ = cold("-m", "upea", "energy", CIRCUITS / f"{name}.fcidump", *arguments)
        yield at_most(f"{title}: seconds of the whole command", elapsed, 5, "{:.1f}")


def random_rows():
    ladder, device = {"ladder": True}, {"backend": "realistic_kingston", "shots": 512}
    cases = [
        ("An eigenstate, register", "pure", {}, 300),
        ("An eigenstate, ladder", "pure", ladder, 300),
        ("Near an end of the range, register", "edge", {}, 300),
        ("Near an end of the range, ladder", "edge", ladder, 300),
        ("Several levels, register", "mixed", {}, 300),
        ("Several levels, sine window", "mixed", {"window": "sine"}, 300),
        ("Several levels, ladder", "mixed", ladder, 300),
        (
            "Up to 3 terms on the device model, depth 16",
            "mixed",
            ladder | {"depth": 16} | device,
            40,
        ),
        ("The same, register of 3 bits", "mixed", {"bits": 3} | device, 40),
    ]
    for name, kind, options, runs in cases:
        *columns, false_levels = repeat(random_run, runs, kind, options)
        found = Scores(*columns)
        yield covers(f"{name}: coverage", found.hits, 0.93)
        yield Row(f"{name}: runs that warn", f"{found.warned.mean():.0%}")
        share = false_levels.sum() / found.levels.sum()
        yield at_most(f"{name}: false levels", share, 0.03, "{:.1%}")


def rows():
    yield from circuit_rows()
    yield from molecule_rows()
    yield from random_rows()
