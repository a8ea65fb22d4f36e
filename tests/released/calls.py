"""Seeded calls across problem kinds, forms and backends, and what is compared of each result."""

import numpy as np
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2

import upea
from tests.support import CIRCUITS, FORMULA, circuit_of, phase_gate

TWO_QUBITS = circuit_of(2, ("t", 0), ("cp", 1.0, 0, 1), ("swap", 0, 1), ("s", 1))
LATTICES = CIRCUITS / "lattices"
PROBLEMS = {
    "phase": lambda: upea.PhaseProblem(phase_gate(0.3), "1"),
    "two qubits": lambda: upea.PhaseProblem(TWO_QUBITS, "11"),
    "matrix": lambda: upea.PhaseProblem(np.diag(np.exp([0.5j, 3j])), [0.6, 0.8]),
    "count": lambda: upea.CountProblem(FORMULA),
    "small count": lambda: upea.CountProblem("a & b"),
    "textbook": lambda: upea.CountProblem("a | b", textbook=True),
    "amplitude": lambda: upea.AmplitudeProblem([0.6, 0.8], 0, scale=2, shift=1),
    "energy": lambda: upea.EnergyProblem(CIRCUITS / "h2.txt", "0011"),
    "levels": lambda: upea.EnergyProblem(SparsePauliOp(["X", "Z"]), "0"),
    "trotter": lambda: upea.EnergyProblem(CIRCUITS / "ising.csv", "+++", steps=2),
    "molecule": lambda: upea.EnergyProblem(CIRCUITS / "h2.fcidump"),
    "fixed steps": lambda: upea.EnergyProblem(CIRCUITS / "h2.fcidump", extrapolate=False),
    "untapered": lambda: upea.EnergyProblem("0.4 XX + ZI + 0.3 IZ", "11", taper=False, order=1),
    "cation": lambda: upea.EnergyProblem(CIRCUITS / "heh_plus.fcidump"),
    "tilted field": lambda: upea.EnergyProblem("Z + 0.3 X", "0"),
    "two fields": lambda: upea.EnergyProblem("ZI + 0.7 IZ + 0.3 XX + 0.2 XI", "00"),
    "rotated state": lambda: upea.EnergyProblem(
        "XX + ZI + IZ", circuit_of(2, ("ry", 0.4, 0), ("cx", 0, 1))
    ),
    "chain": lambda: upea.EnergyProblem(LATTICES / "heisenberg.txt", LATTICES / "singlets.qasm"),
    "gap": lambda: upea.GapProblem("XX + YY + ZZ", {"01": 1, "10": -1}, "11"),
    "angle": lambda: upea.AngleProblem("sx", 0),
    "mean": lambda: upea.ExpectationProblem([0, 10], probabilities=[0.7, 0.3]),
}
BACKENDS = {
    "statevector sampler": StatevectorSampler,
    "aer sampler": SamplerV2,
    "generic": lambda: GenericBackendV2(6, seed=1),
}
CALLS = [
    ("phase", {}),
    ("phase", {"method": "pea"}),
    ("phase", {"method": "pea", "estimator": "mode"}),
    ("phase", {"shots": 1, "window": "sine"}),
    ("phase", {"shots": 16, "window": "kaiser"}),
    ("phase", {"shots": 16, "offsets": "independent", "offset_range": "bin", "mirror": False}),
    ("phase", {"iterative": True, "shots": 512}),
    ("phase", {"approximation_degree": 1}),
    ("phase", {"precision": 1e-4}),
    ("phase", {"backend": "exact", "bits": 12}),
    ("phase", {"backend": "statevector sampler", "shots": 256}),
    ("phase", {"backend": "aer sampler"}),
    ("phase", {"backend": "readout"}),
    ("phase", {"backend": "combined", "iterative": True, "shots": 512}),
    ("phase", {"backend": "thermal", "method": "pea"}),
    ("phase", {"backend": "fake_kingston"}),
    ("phase", {"backend": "generic", "bits": 3}),
    ("two qubits", {"bits": 6}),
    ("two qubits", {"backend": "depolarizing", "bits": 3}),
    ("matrix", {}),
    ("matrix", {"backend": "exact"}),
    ("count", {}),
    ("count", {"shots": 3}),
    ("count", {"backend": "exact", "shots": 1, "window": "uniform", "correction": False}),
    ("small count", {"chained": True, "shots": 3, "estimator": "mle", "correction": False}),
    ("small count", {"chained": True, "iterative": True, "shots": 2, "correction": False}),
    ("small count", {"backend": "combined", "bits": 3}),
    ("textbook", {"iterative": True, "shots": 256, "correction": False}),
    ("amplitude", {}),
    ("amplitude", {"backend": "readout", "confidence": 0.9}),
    ("energy", {}),
    ("energy", {"backend": "exact"}),
    ("levels", {}),
    ("trotter", {"bits": 4}),
    ("phase", {"ladder": True, "precision": 1e-5}),
    ("phase", {"backend": "fake_kingston", "precision": 1e-3}),
    ("two qubits", {"backend": "fake_kingston", "ladder": "auto"}),
    ("amplitude", {"ladder": True, "precision": 1e-4}),
    ("amplitude", {"backend": "fake_kingston", "ladder": True}),
    ("count", {"backend": "fake_fez"}),
    ("energy", {"precision": 1e-3}),
    ("levels", {"ladder": True}),
    ("molecule", {"backend": "fake_kingston"}),
    ("molecule", {"backend": "fake_kingston", "precision": 1.6e-3}),
    ("tilted field", {"backend": "fake_kingston"}),
    ("tilted field", {"backend": "readout"}),
    ("two fields", {"backend": "fake_kingston", "shots": 1024}),
    ("rotated state", {"backend": "fake_kingston", "shots": 1024}),
    ("chain", {"backend": "fake_kingston", "shots": 1024}),
    ("gap", {}),
    ("gap", {"backend": "exact"}),
    ("gap", {"backend": "fake_kingston", "shots": 1024}),
    ("angle", {"backend": "over_rotation"}),
    ("mean", {}),
    ("mean", {"backend": "fake_kingston"}),
    ("phase", {"backend": "fake_kingston", "copies": 3, "shots": 512}),
    ("phase", {"backend": "fake_kingston", "merge": False, "bits": 3}),
]
# The calls whose records a release saved, with 192 shots each. Every one can be extended.
SAVED_AS_VERSION_3 = {
    "exact_energy": ("energy", {}),
    "exact_energy_ladder": ("levels", {"ladder": True, "depth": 12}),
    "trotter_register": ("trotter", {"bits": 4}),
    "tapered_register": ("molecule", {"backend": "fake_kingston", "bits": 3}),
    "trotter_ladder": ("untapered", {"backend": "combined", "ladder": True, "depth": 6}),
    "fixed_steps": ("fixed steps", {"backend": "fake_kingston", "ladder": True, "depth": 20}),
    "extrapolated": ("cation", {"backend": "fake_kingston", "ladder": True, "depth": 20}),
    "repeated_ladder": ("two qubits", {"backend": "fake_kingston", "ladder": True, "depth": 6}),
    "noisy_amplitude": ("amplitude", {"backend": "fake_kingston", "bits": 3}),
    "grover_ladder": ("small count", {"backend": "fake_kingston", "ladder": True}),
}
SAVED_AS_VERSION_5 = {
    "default_register_energy": ("tilted field", {"backend": "readout"}),
    "rotated_state": ("rotated state", {"backend": "fake_kingston", "depth": 8, "ladder": True}),
    "reference": ("chain", {"backend": "fake_kingston"}),
    "noisy_gap": ("gap", {"backend": "fake_kingston", "depth": 12}),
    "exact_gap": ("gap", {"backend": "exact", "depth": 12}),
    "pulse_angle": ("angle", {"backend": "over_rotation", "depth": 12}),
    "noisy_mean": ("mean", {"backend": "fake_kingston", "depth": 4}),
    "three_copies": ("phase", {"backend": "fake_kingston", "copies": 3}),
}
SAVED = {f"{name}_v3.json": call for name, call in SAVED_AS_VERSION_3.items()}
SAVED |= {f"{name}_v5.json": call for name, call in SAVED_AS_VERSION_5.items()}


def name_of(call):
    return ", ".join([call[0], *(f"{key}={value}" for key, value in call[1].items())])


def run(call, **more):
    options = {"seed": CALLS.index(call), **call[1], **more}
    if options.get("backend") in BACKENDS:
        options["backend"] = BACKENDS[options["backend"]]()
    return upea.analyze(upea.Experiment(PROBLEMS[call[0]](), **options).run())


def summary(estimate):
    return {
        "form": estimate.record.protocol.form,
        "estimator": estimate.estimator,
        "numbers": [estimate.value, estimate.stderr, *estimate.interval],
        "levels": len(estimate.components),
        "cost": list(estimate.cost.model_dump().values()),
    }
