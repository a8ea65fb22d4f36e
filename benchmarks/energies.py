"""Molecules, and states with two levels."""

import time

import numpy as np

import upea
from benchmarks.measure import CIRCUITS, PUBLIC_DATA, Scores, at_most, covers, repeat, rms, score
from upea.inference import circular_distance, cramer_rao_bound
from upea.inputs.hamiltonians import read_hamiltonian

H2 = PUBLIC_DATA / "h2_0.7414.txt" if PUBLIC_DATA.exists() else CIRCUITS / "h2.txt"
LIH = PUBLIC_DATA / "lih_1.45_active.txt"
WEIGHTS = np.array([0.7, 0.3])


def ground_state(rng, path, state, options):
    truth = np.linalg.eigvalsh(read_hamiltonian(path, None).to_matrix())[0]
    return score(upea.estimate_energy(path, state, seed=rng, **options), truth)


def two_levels(rng):
    phases = rng.random() + np.array([0, 3 / 16])
    unitary = np.diag(np.exp(2j * np.pi * phases))
    levels = upea.estimate_phase(unitary, np.sqrt(WEIGHTS), seed=rng).components
    return len(levels), *circular_distance([levels[0].value, levels[-1].value], phases)


def rows():
    cases = [
        ("H2, 6 bits, exact evolution", H2, "0011", {}, 0.5, 600),
        ("H2, 6 bits, Trotter", H2, "0011", {"evolution": "trotter"}, 1.6, 300),
        ("LiH, 8 bits, exact evolution", LIH, "000011", {"bits": 8}, 1.6, 300),
        ("LiH, 8 bits, Trotter", LIH, "000011", {"bits": 8, "evolution": "trotter"}, 1.6, 100),
    ]
    for name, path, state, options, limit, runs in cases:
        if not path.exists():
            continue
        found = Scores(*repeat(ground_state, runs, path, state, options))
        worst = f" (largest error {1e3 * np.abs(found.errors).max():.2f})"
        yield at_most(f"{name}: RMSE in mHa", 1e3 * rms(found.errors), limit, "{:.2f}", worst)
        yield covers(f"{name}: coverage", found.hits, 0.92)
        if path == LIH:
            start = time.perf_counter()
            upea.estimate_energy(path, state, **options)
            yield at_most(f"{name}: seconds", time.perf_counter() - start, 30, "{:.1f}")
    levels, *errors = repeat(two_levels, 500)
    yield covers("Two levels 3 bins apart: exactly two found", levels == 2, 0.98)
    for weight, error in zip(WEIGHTS, errors, strict=True):
        ratio = rms(error) / cramer_rao_bound(4, 4096 * weight)
        yield at_most(f"Weight {weight}: RMSE over the bound of its shots alone", ratio, 1.5)
