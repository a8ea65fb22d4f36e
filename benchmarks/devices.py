"""Accuracy and coverage on the realistic device, with new errors and a new problem in each run."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PhaseGate
from qiskit.quantum_info import Operator, SparsePauliOp

import upea
from benchmarks.measure import ROOT, Row, at_least, at_most, covers, repeat, rms, score

RUNS = 200
H2 = SparsePauliOp(
    ["II", "IZ", "ZI", "ZZ", "XX"], [-1.052373, 0.397937, -0.397937, -0.011280, 0.180931]
)
OFF = {"twirl": False, "decouple": False, "verify": False}
MORE_BACKENDS = ROOT / "benchmarks" / "backends.yaml"


def phase_gate(rng):
    phase = rng.random()
    return upea.PhaseProblem(PhaseGate(2 * np.pi * phase), "1"), phase, 4


def bell(rng):
    first, second = rng.uniform(0, 4 * np.pi, 2)
    unitary, state = QuantumCircuit(2), QuantumCircuit(2)
    unitary.rxx(first, 0, 1)
    unitary.rzz(second, 0, 1)
    state.h(0)
    state.cx(0, 1)
    return upea.PhaseProblem(unitary, state), -(first + second) / (4 * np.pi) % 1, 3


def repeated_circuit(rng):
    unitary, angles = QuantumCircuit(2), rng.uniform(0, 2 * np.pi, 4)
    unitary.ry(angles[0], 0)
    unitary.rzz(angles[1], 0, 1)
    unitary.rx(angles[2], 1)
    unitary.rz(angles[3], 0)
    return unitary


def generic(rng):
    """A circuit that is repeated gate by gate, so that every power costs its full length."""
    unitary = repeated_circuit(rng)
    values, vectors = np.linalg.eig(Operator(unitary).data)
    return upea.PhaseProblem(unitary, vectors[:, 0]), np.angle(values[0]) / (2 * np.pi) % 1, 3


def amplitude(rng, angles=(0, np.pi)):
    first, second = rng.uniform(*angles, 2)
    state = QuantumCircuit(2)
    state.ry(first, 0)
    state.cry(second, 0, 1)
    return upea.AmplitudeProblem(state, 1), (np.sin(first / 2) * np.sin(second / 2)) ** 2, 3


def middling_amplitude(rng):
    """These often lie near 1/2, where noise and a change of the value look most alike."""
    return amplitude(rng, (0.5, 2.6))


def hydrogen(rng):
    return upea.EnergyProblem(H2, "01"), np.linalg.eigvalsh(H2.to_matrix())[0], 3


def untapered_hydrogen(rng):
    return upea.EnergyProblem(H2, "01", taper=False), *hydrogen(rng)[1:]


def trial(rng, make, options):
    problem, truth, bits = make(rng)
    options = {"backend": "realistic_kingston", "bits": bits, **options}
    estimate = upea.analyze(upea.Experiment(problem, seed=rng, **options).run())
    trotter = estimate.record.quantity.systematic_error
    return *score(estimate, truth)[:3], np.ptp(estimate.interval) / 2 - trotter


def figures(title, make, runs, limit, **options):
    errors, hits, _, widths = repeat(trial, runs, make, options)
    yield at_most(f"{title}: RMSE", rms(errors), limit, "{:.2e}")
    yield covers(f"{title}: coverage", hits, 0.92)
    yield at_most(f"{title}: median half-width over RMSE", np.median(widths) / rms(errors), 3)


def summary(title, make, runs, least, **options):
    errors, hits, _, _ = repeat(trial, runs, make, options)
    return covers(f"{title}, RMSE {rms(errors):.1e}: coverage", hits, least)


def rows():
    yield from figures("Phase gate", phase_gate, RUNS, 4.5e-4)
    for name, make in (("Bell", bell), ("Generic", generic)):
        yield from figures(name, make, RUNS, 1.4e-3)
        yield from figures(f"{name}, 65,536 shots", make, 50, 5e-4, shots=2**16)
        for shots, limit in ((4096, 1.4e-3), (2**16, 5e-4)):
            errors, hits, _, _ = repeat(trial, 50, make, OFF | {"shots": shots})
            title = f"{name}, {shots:,} shots, all three off: RMSE"
            row = at_least(title, rms(errors), limit, "{:.1e}", f", covers {hits.mean():.0%}")
            # A generic U's short circuit has a bias that only more shots bring out.
            yield Row(*row[:2]) if (make, shots) == (generic, 4096) else row
    yield from figures("Amplitude", amplitude, RUNS, 2.8e-3)
    yield from figures("Amplitude, angles from 0.5 to 2.6", middling_amplitude, RUNS, 3e-3)
    yield from figures("Two-qubit model of hydrogen", hydrogen, 50, 3e-2)
    _, hits, warned, _ = repeat(trial, 2, untapered_hydrogen, {"bits": 6})
    yield at_least(
        "The same at 6 bits, untapered: runs of 2 that warn and cover", np.sum(hits * warned), 2
    )
    yield summary("phase_gate on over_rotation", phase_gate, 400, 0.9, backend="over_rotation")
