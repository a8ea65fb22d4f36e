"""The predicted error against the measured one, the advice, `precision` and `extend`."""

import tempfile
import time
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

import upea
from benchmarks import devices, molecules
from benchmarks.measure import CIRCUITS, Row, at_least, at_most, covers, repeat, rms, score

RUNS = 32
# A fit needs a least number of shots, whatever the precision. Up to this many, they take a tenth of
# a job's overhead, so a surplus is reported but is no failure.
FEW_SHOTS = 1000
LADDER = {"ladder": True}


def amplitude(rng):
    """A probability between 0.15 and 0.85, since those near 0 or 1 have far less error."""
    while True:
        problem, truth, bits = devices.amplitude(rng)
        if 0.15 < truth < 0.85:
            return problem, truth, bits


def count(rng):
    return upea.CountProblem("(a | b) & c"), 3, 3


def two_variables(rng):
    return upea.CountProblem("a | b"), 3, 3


def three_qubits(rng):
    angles, unitary = rng.uniform(0, 2 * np.pi, 3), QuantumCircuit(3)
    unitary.cp(angles[0], 0, 1)
    unitary.cp(angles[1], 1, 2)
    unitary.p(angles[2], 2)
    return upea.PhaseProblem(unitary, "111"), angles.sum() / (2 * np.pi) % 1, 3


def energy_of(name):
    problem, levels = molecules.prepared(name)
    return problem, levels[0], 3


def hydrogen(rng):
    return energy_of("H2, 0.74 Å")


def hydride(rng):
    return energy_of("HeH⁺")


def lithium(rng):
    return energy_of("LiH, two orbitals")


def on(backend, make, *sizes):
    """Each size is a number of bits, or a ladder's options."""
    return [
        (make, {"backend": backend, **({"bits": x} if isinstance(x, int) else x)}) for x in sizes
    ]


# The predictor's few factors were set on other cases. Replace these if they ever serve for that.
CASES = [
    *on("realistic_kingston", devices.phase_gate, 2, 7, LADDER | {"depth": 30}),
    *on("realistic_kingston", devices.generic, 3, 5, 8, LADDER),
    *on("realistic_kingston", three_qubits, 2, 4, LADDER),
    *on("realistic_kingston", two_variables, 3, 4, LADDER | {"depth": 4}),
    *on("realistic_kingston", hydride, LADDER),
    *on("realistic_fez", devices.bell, 2, 4, 6, LADDER),
    *on("realistic_fez", devices.generic, 4, 7, LADDER | {"depth": 500}),
    *on("realistic_fez", amplitude, 3, 5, LADDER | {"depth": 6}, LADDER | {"depth": 12}),
    *on("realistic_fez", two_variables, 3, 9, LADDER),
    *on("realistic_fez", hydrogen, 3, 4, LADDER),
    *on("realistic_fez", hydride, 2, LADDER),
    *on("fake_marrakesh", devices.generic, 3, 4, LADDER),
    *on("fake_marrakesh", amplitude, 3, 5, LADDER),
    *on("fake_marrakesh", lithium, 2, LADDER),
    *on("realistic_sherbrooke", devices.generic, 3, LADDER),
    *on("realistic_sherbrooke", amplitude, LADDER),
    *on("combined", devices.bell, 2, 4, LADDER | {"depth": 20}),
    *on("combined", two_variables, 3, LADDER),
    *on("combined", hydrogen, 3),
    *on("thermal", devices.generic, 4, LADDER),
    *on("thermal", amplitude, 4, LADDER | {"depth": 4}),
]
PRECISIONS = [
    (devices.phase_gate, "realistic_fez", 1e-4, {}),
    (devices.bell, "realistic_kingston", 1e-3, {}),
    (devices.generic, "realistic_fez", 2e-4, {}),
    (devices.generic, "combined", 1e-3, {}),
    (amplitude, "realistic_kingston", 2e-3, {}),
    (amplitude, "realistic_fez", 1e-3, LADDER),
    (count, "realistic_kingston", 0.02, {}),
    (hydrogen, "realistic_kingston", 1.6e-3, {}),
    (hydrogen, "realistic_fez", 3e-4, {}),
    (lithium, "realistic_kingston", 1.6e-3, {}),
    (devices.generic, "fake_marrakesh", 2e-4, {}),
    (two_variables, "realistic_fez", 0.01, {}),
    (amplitude, "thermal", 3e-3, {}),
    (hydride, "realistic_fez", 2e-3, {}),
    (amplitude, "realistic_sherbrooke", 4e-3, {}),
]


def experiment(problem, options, **more):
    return upea.Experiment(problem, backends_file=devices.MORE_BACKENDS, **options, **more)


def trial(rng, make, options):
    problem, truth, _ = make(rng)
    estimate = upea.analyze(experiment(problem, options, seed=rng).run())
    missed = any("was asked for" in text for text in estimate.warnings)
    return score(estimate, truth)[0], estimate.record.shots, missed


def title(make, options):
    return ", ".join([make.__name__, *(f"{name} {value}" for name, value in options.items())])


def predictions(cases):
    """Yield each case's row, with its prediction and its RMSE."""
    for make, options in cases:
        preview = experiment(make(np.random.default_rng(0))[0], options, seed=0).preview()
        if any("too deep" in text for text in preview.warnings) and preview.fidelity < 0.01:
            yield Row(title(make, options), "no signal is predicted"), None
            continue
        measured = rms(repeat(trial, RUNS, make, options)[0])
        text = f"{preview.expected_stderr:.1e} for {measured:.1e}, fidelity {preview.fidelity:.2f}"
        ratio = preview.expected_stderr / measured
        yield (
            Row(title(make, options), f"{text}: × {ratio:.2f}"),
            (preview.expected_stderr, measured),
        )


def extended(rng, at_once):
    problem, truth, bits = devices.bell(rng)
    with tempfile.TemporaryDirectory() as directory:
        path, options = Path(directory, "run.json"), {"backend": "realistic_kingston", "bits": bits}
        if at_once:
            return score(
                upea.analyze(experiment(problem, options, shots=16000, seed=rng).run()), truth
            )[:2]
        seed = int(rng.integers(2**32))
        experiment(problem, options, shots=1000, seed=seed, out=path).run()
        pooled = upea.Experiment(problem, shots=15000, seed=seed, extend=path).run()
        return score(upea.analyze(pooled), truth)[:2]


def dry_run_seconds(bits, taper):
    start = time.perf_counter()
    problem = upea.EnergyProblem(CIRCUITS / "h2.fcidump", taper=taper)
    upea.Experiment(problem, backend="realistic_kingston", bits=bits).preview()
    return time.perf_counter() - start


def prediction_rows():
    found = {}
    for (make, options), (row, figures) in zip(CASES, predictions(CASES), strict=True):
        yield row
        if figures:
            found.setdefault((make, options["backend"]), []).append(figures)
    ratios = np.array([a / b for group in found.values() for a, b in group])
    share = np.mean(np.abs(np.log(ratios)) <= np.log(1.5))
    yield at_least(f"Within a factor of 1.5, of {len(ratios)}", share, 0.9, "{:.0%}")
    yield from advice_rows({case: min(b for _, b in group) for case, group in found.items()})


def advice_rows(best_tried):
    for (make, backend), best in best_tried.items():
        options = {"backend": backend, "ladder": "auto"}
        advised = rms(repeat(trial, RUNS, make, options)[0])
        yield at_most(f"{title(make, options)}: RMSE over the best tried", advised / best, 1.25)


def precision_rows():
    for make, backend, precision, more in PRECISIONS:
        options = {"backend": backend, "precision": precision, **more}
        errors, shots, missed = repeat(trial, 2 * RUNS, make, options)
        name, ratio = title(make, options), rms(errors) / precision
        detail = f", {np.median(shots):,.0f} shots, {missed.mean():.0%} warn of a miss"
        yield at_most(f"{name}: RMSE over it", ratio, 1.25, detail=detail)
        # The error falls as the root of the shots.
        row = at_most(f"{name}: shots over the fewest that would do", ratio**-2, 2)
        yield row if np.median(shots) > FEW_SHOTS else Row(row.figure, row.measured)


def extension_rows():
    (errors, hits), (whole, _) = (repeat(extended, 300, at_once) for at_once in (False, True))
    yield at_most(
        "1,000 shots extended by 15,000: RMSE over 16,000 at once", rms(errors) / rms(whole), 1.25
    )
    yield covers("Their coverage", hits, 0.92)


def dry_run_rows():
    for taper in (True, False):
        shallow, deep = np.median(
            [[dry_run_seconds(n, taper) for n in (2, 6)] for _ in range(15)], axis=0
        )
        # Tapered, 6 bits still have a signal, so the dry run transpiles their whole circuit.
        limit = 3 if taper else 2
        yield at_most(f"Dry run of H2, taper={taper}: 6 bits over 2", deep / shallow, limit)


def rows():
    yield from prediction_rows()
    yield from precision_rows()
    yield from extension_rows()
    yield from dry_run_rows()
