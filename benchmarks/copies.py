"""Copies side by side: against one copy with the same shots, and on devices worse than stated."""

import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from qiskit import QuantumCircuit

import upea
from benchmarks import devices, molecules
from benchmarks.measure import Row, at_most, covers, repeat, rms, score, z_score
from upea.execution.catalog import find_backend
from upea.execution.devices.fidelity import coupled_pairs
from upea.execution.ibm.ledger import packed
from upea.execution.simulators.device import fake_device

DEVICE = "realistic_kingston"


def molecule(name):
    problem, levels = molecules.prepared(name)
    return problem, levels[0], None


# name: (problem, options, runs, the most RMSE over one copy's)
CASES = {
    "Bell ladder": (devices.bell, {"ladder": True}, 24, 0.4),
    "Amplitude ladder": (devices.amplitude, {"ladder": True}, 60, 0.4),
    "HeH⁺": (lambda _: molecule("HeH⁺"), {}, 30, 0.4),
    "Bell register": (devices.bell, {"bits": 3}, 60, 0.5),
}


ROUGH_DEVICES = ("rough_kingston", "stale_kingston", "restless_fez", "stale_fez")
# These span the whole range. They crowd near 0, 1/2 and 1, where noise looks most like a change.
LADDER_AMPLITUDES = (
    *(0.47, 0.02, 0.97, 0.005, 0.52, 0.1, 0.85, 1e-9, 0.35, 0.65),
    *(0.995, 0.45, 0.05, 0.75, 0.5, 0.93, 0.55, 0.01, 0.15, 1 - 1e-9),
)
REGISTER_AMPLITUDES = (
    *(0.47, 0.02, 0.3, 0.002, 0.55, 0.9, 0.1, 0.5, 0.97, 0.42, 1e-9, 0.15, 0.75, 0.995, 0.06),
    *(0.62, 0.5, 0.04, 0.85, 0.25, 0.53, 0.01, 0.38, 1 - 1e-9, 0.2, 0.45, 0.93, 0.7, 0.03, 0.58),
)


def rough_run(truth, number, seed, **options):
    """Return the error in standard errors, the hit and any warning, for one given amplitude.

    Every seventh run has a state of one qubit, and the others a random state of two.
    """
    if number % 7 == 6:
        problem = upea.AmplitudeProblem(np.sqrt([1 - truth, truth]), 0)
    else:
        angle = np.random.default_rng(seed).uniform(2 * np.arcsin(truth**0.5), np.pi)
        state = QuantumCircuit(2)
        state.ry(angle, 0)
        state.cry(2 * np.arcsin(truth**0.5 / np.sin(angle / 2)), 0, 1)
        problem = upea.AmplitudeProblem(state, 1)
    experiment = upea.Experiment(
        problem, backends_file=devices.MORE_BACKENDS, copies="auto", seed=seed, **options
    )
    estimate = upea.analyze(experiment.run())
    error, hit, warned, _ = score(estimate, truth)
    return error / estimate.stderr, hit, warned


def rough_ladder(number):
    backend, shots = ROUGH_DEVICES[number % 4], (4096, 1024, 2048)[number % 3]
    truth = LADDER_AMPLITUDES[number]
    return rough_run(truth, number, 100 + number, backend=backend, shots=shots, ladder=True)


def rough_register(number):
    backend, shots = (*ROUGH_DEVICES, DEVICE)[number % 5], (1024, 256, 4096, 64)[number % 4]
    size = {"bits": 3} if number % 3 else {}
    truth = REGISTER_AMPLITUDES[number]
    return rough_run(truth, number, 300 + number, backend=backend, shots=shots, **size)


def rough_rows():
    for name, run, amplitudes in (
        ("ladder", rough_ladder, LADDER_AMPLITUDES),
        ("register", rough_register, REGISTER_AMPLITUDES),
    ):
        z_scores, hits, warned = np.array([run(number) for number in range(len(amplitudes))]).T
        title = f"Amplitude {name} on rough devices"
        yield covers(f"{title}: coverage, and {warned.mean():.0%} warn", hits, 0.9)
        row = at_most("Its RMS error, in standard errors", rms(z_scores), 1.3)
        # A register's gate faults leave a bias, which its interval holds and its stderr does not.
        yield row if name == "ladder" else Row(*row[:2])


def spoilt(places, fault, folder, rng):
    """Return a device on which every eighth of these places has the fault."""
    entry, bad = find_backend(DEVICE).model_dump(), places[rng.integers(8) :: 8]
    pairs = coupled_pairs(fake_device("kingston").target)
    pairs = [pair for pair in pairs if any(set(pair) <= set(place) for place in bad)]
    if fault == "errors":
        entry["stale_qubits"] = {qubit: 10 for place in bad for qubit in place}
    else:
        local = [*pairs, *(pair[::-1] for pair in pairs)]
        entry["measured"] = {
            name: [[*pair, float(rng.choice([-150, 150]))] for pair in where]
            for name, where in (("cz", pairs), ("cz_local", local))
        }
    (path := Path(folder) / "spoilt.yaml").write_text(yaml.dump({"backends": {DEVICE: entry}}))
    return path


def trial(rng, make, options, fault=None):
    (problem, truth, _), seed = make(rng), int(rng.integers(2**62))
    experiment = upea.Experiment(problem, backend=DEVICE, seed=seed, **options)
    with tempfile.TemporaryDirectory() as folder:
        if fault:
            path = spoilt(experiment._compiled.places, fault, folder, rng)
            experiment = upea.Experiment(
                problem, backend=DEVICE, backends_file=path, seed=seed, **options
            )
        estimate = upea.analyze(experiment.run())
    return *score(estimate, truth)[:3], len(estimate.record.runs[0].copies), estimate.stderr


def case(name, runs, **more):
    make, options, *_ = CASES[name]
    return repeat(
        trial, runs, make, options | {"copies": more.get("copies", "auto")}, more.get("fault")
    )


def stages(copies):
    """Return the seconds to build HeH⁺'s job, and to simulate and analyse it."""
    start = time.perf_counter()
    problem = molecules.CASES["HeH⁺"][0]()
    experiment = upea.Experiment(problem, backend=DEVICE, copies=copies, seed=1)
    experiment._runner.quote(experiment._compiled)
    packed(experiment._compiled.programs)
    built = time.perf_counter()
    upea.analyze(experiment.run())
    return np.array([built - start, time.perf_counter() - built])


def rows():
    for name, (_, _, runs, limit) in CASES.items():
        errors, hits, warned, copies, stderrs = case(name, runs)
        alone = case(name, 2 * runs, copies=1)
        detail = f" ({rms(errors):.2e} from {np.median(copies):.0f} copies"
        detail += f"; by stderr {rms(stderrs) / rms(alone[4]):.2f})"
        yield at_most(
            f"{name}: RMSE over one copy's", rms(errors) / rms(alone[0]), limit, detail=detail
        )
        yield covers(f"{name}: coverage, and {warned.mean():.0%} warn", hits, 0.92)
        yield at_most(f"{name}: bias, in standard errors", z_score(errors), 3)
        for fault in ("errors", "phases") if name in ("Amplitude ladder", "HeH⁺") else ():
            worse, hits, *_ = case(name, runs, fault=fault)
            yield at_most(
                f"{name}, with bad {fault}: RMSE over that without", rms(worse) / rms(errors), 1.5
            )
            yield covers("Its coverage", hits, 0.9)
    yield from rough_rows()
    options = {"copies": "auto", "shots": 49152}
    preview = upea.Experiment(molecule("H3⁺")[0], backend=DEVICE, seed=1, **options).preview()
    yield at_most("H3⁺ with 49,152 shots: seconds of QPU time", preview.qpu_seconds, 20)
    errors, hits, *_ = repeat(trial, 12, lambda _: molecule("H3⁺"), options)
    yield at_most(
        "Its RMSE in 12 runs", rms(errors), 1.6e-3, "{:.2e}", f", bias {errors.mean():.1e}"
    )
    yield Row("Its coverage", f"{hits.mean():.0%}")
    stages(1)
    build, run = stages(20) / stages(1)
    yield at_most("20 copies of HeH⁺ over one: time to build the job", build, 3)
    yield at_most("Time to simulate and analyse", run, 20 * 1.1)
