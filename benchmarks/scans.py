"""Scans of many problems against separate runs, and the plans that a budget of QPU time buys."""

import importlib.util
import itertools
import subprocess
import sys
import tempfile
import time
from functools import cache

import numpy as np

import upea
from benchmarks import devices
from benchmarks.measure import (
    CIRCUITS,
    Row,
    at_most,
    cold,
    covers,
    repeat,
    results,
    rms,
    rms_ratio,
    score,
)
from benchmarks.survey import hidden_device

DEVICE = "realistic_kingston"
CHEMICAL_ACCURACY = 1.6e-3
HYDRIDE_BONDS = np.linspace(0.55, 1.45, 10).round(2).tolist()
HYDRIDE_SHOTS = 16_384
BAD_FACTOR = 10


def ground_level(problem):
    exact = problem.exact_evolution()
    (phases, weights), quantity = exact.spectrum(2**11), exact.quantity
    return float(np.min(quantity.shift + quantity.scale * phases[weights > 1e-4]))


@cache
def hydrogen():
    files = sorted(CIRCUITS.glob("h2_curve/*.fcidump"))
    problems = {float(file.stem): upea.EnergyProblem(file) for file in files}
    return problems, np.array([ground_level(each) for each in problems.values()])


@cache
def hydride():
    from pyscf import gto, scf

    def problem(bond):
        molecule = gto.M(atom=f"He 0 0 0; H 0 0 {bond}", basis="sto-3g", charge=1, verbose=0)
        return upea.EnergyProblem(scf.RHF(molecule).run())

    problems = {bond: problem(bond) for bond in HYDRIDE_BONDS}
    return problems, np.array([ground_level(each) for each in problems.values()])


def scanned(rng, curve, options, has_bad_qubits=False):
    """Return the errors, hits and warnings of a curve's points, with its dry run."""
    problems, truths = curve()
    with tempfile.TemporaryDirectory() as folder:
        device = {"backend": DEVICE}
        if has_bad_qubits:
            bad = dict.fromkeys(rng.permutation(156)[: 156 // 8].tolist(), BAD_FACTOR)
            device, _ = hidden_device(folder, DEVICE, int(rng.integers(2**31)), stale_qubits=bad)
        scan = upea.Scan(problems, seed=rng, **device, **options)
        preview, table = scan.preview(), upea.analyze(scan.run()).table
    hits = (table.low <= truths) & (truths <= table.high)
    return np.array([table.value - truths, hits, table.warnings.map(bool)], float), preview


def curves(runs, *arguments):
    """Return errors, hits and warnings, each indexed [run, point], and the dry runs."""
    tables, previews = zip(*results(scanned, runs, *arguments), strict=True)
    return *np.transpose(tables, (1, 0, 2)), previews


def separate(rng):
    """Return the error and the QPU time of each point of HeH⁺, each in a run of its own."""
    found = []
    for problem, truth in zip(hydride()[0].values(), hydride()[1], strict=True):
        experiment = upea.Experiment(problem, backend=DEVICE, shots=HYDRIDE_SHOTS, seed=rng)
        seconds = experiment._runner.quote(experiment._compiled).seconds
        found.append((upea.analyze(experiment.run()).value - truth, seconds))
    return found


def hydrogen_rows():
    errors, hits, warned, previews = curves(6, hydrogen, {"precision": CHEMICAL_ACCURACY})
    yield at_most("H2's curve: jobs", max(each.jobs for each in previews), 1)
    yield Row("Its QPU time, s", f"{max(each.qpu_seconds for each in previews):.1f}")
    yield Row("Its RMSE, mHa", f"{1e3 * rms(errors):.2f}")
    yield at_most("The RMSE of its worst point, mHa", 1e3 * max(map(rms, errors.T)), 1.6)
    yield Row("Its points that lie within 1.6 mHa", f"{np.mean(np.abs(errors) < 1.6e-3):.0%}")
    yield covers("Its coverage", hits.ravel(), 0.92)
    yield Row("Its points that warn", f"{warned.mean():.0%}")


def hydride_rows():
    if importlib.util.find_spec("pyscf") is None:
        yield Row("HeH⁺'s curve: not measured", "install pyscf")
        return
    options = {"shots": HYDRIDE_SHOTS, "copies": "auto"}
    alone, seconds = np.transpose(results(separate, 5))
    errors, hits, warned, previews = curves(5, hydride, options)
    ours, theirs = np.mean([each.qpu_seconds for each in previews]), seconds.sum(axis=0).mean()
    detail = f" ({1e3 * rms(errors):.2f} against {1e3 * rms(alone):.2f} mHa)"
    ratio = rms(errors) / rms(alone)
    yield at_most("HeH⁺'s curve: RMSE over that of separate runs", ratio, 1.25, detail=detail)
    detail = f" ({ours:.1f} s in {previews[0].jobs} jobs, against {theirs:.1f} s)"
    yield at_most("Its QPU time over theirs", ours / theirs, 0.2, detail=detail)
    yield covers("Its coverage", hits.ravel(), 0.92)
    yield Row("Its points that warn", f"{warned.mean():.0%}")
    errors, hits, warned, _ = curves(5, hydride, options, True)
    yield Row("With bad qubits: RMSE, mHa", f"{1e3 * rms(errors):.2f}")
    yield covers("With bad qubits: coverage", hits.ravel(), 0.92)
    yield Row("With bad qubits: points that warn", f"{warned.mean():.0%}")


BUDGET_SECONDS = 4.5
# Each problem's plans by hand. All get the same budget, so that only the form and size differ.
BY_HAND = {
    devices.bell: [{"bits": 5}, *({"ladder": True, "depth": n} for n in (24, 48, 96))],
    devices.amplitude: [{"bits": 4}, *({"ladder": True, "depth": n} for n in (16, 64, 96))],
}


def within_budget(rng, make, options):
    """Return the error, the standard error and the QPU time of a run within the budget."""
    problem, truth, _ = make(rng)
    experiment = upea.Experiment(
        problem, backend=DEVICE, qpu_seconds=BUDGET_SECONDS, seed=rng, **options
    )
    seconds = experiment._runner.quote(experiment._compiled).seconds
    estimate = upea.analyze(experiment.run())
    return score(estimate, truth)[0], np.ptp(estimate.interval) / 2, seconds


def budget_rows(runs=20):
    """The best plan by hand is that with the narrowest intervals in two runs of each."""
    for make, plans in BY_HAND.items():
        widths = [rms(repeat(within_budget, 2, make, options)[1]) for options in plans]
        best = plans[np.argmin(widths)]
        ours, theirs = (repeat(within_budget, runs, make, options) for options in ({}, best))
        title = f"{make.__name__} in {BUDGET_SECONDS} s"
        yield at_most(f"{title}: the largest estimate, s", ours[2].max(), BUDGET_SECONDS)
        ratio, error = rms_ratio(ours[0], theirs[0])
        yield at_most(f"{title}: RMSE over that of {best}", ratio, 1.25, detail=f" ± {error:.2f}")
        yield Row(f"{title}: half-width over that plan's", f"{rms(ours[1]) / rms(theirs[1]):.2f}")


SCAN_OF_PHASES = (
    "import sys, upea; from qiskit.circuit.library import PhaseGate; count = int(sys.argv[1]);"
    "problems = [upea.PhaseProblem(PhaseGate(6 * n / count), '1') for n in range(count)];"
    f"upea.estimate_many(problems, backend='{DEVICE}', bits=3, shots=1024, copies='auto', seed=1)"
)
LONG_COMMANDS = {
    "A survey of the whole chip": "characterize",
    "A run of 500,000 shots": "energy circuits/heh_plus.fcidump --shots 500000",
}


def seconds_to_progress(command):
    """Return how long a command takes to show progress, beyond the time to import its libraries."""
    script = (
        "import sys, qiskit, qiskit_aer, qiskit_ibm_runtime, upea.cli;"
        "print(file=sys.stderr, flush=True); upea.cli.main(sys.argv[1:])"
    )
    arguments = [sys.executable, "-c", script, *command.split(), "--backend", DEVICE]
    with subprocess.Popen(arguments, cwd=CIRCUITS.parent, stderr=subprocess.PIPE) as process:
        start, first = (time.perf_counter() for _ in itertools.islice(process.stderr, 2))
        process.kill()
    return first - start


def scaling_rows():
    (short, small), (long, large) = (cold("-c", SCAN_OF_PHASES, count) for count in (10, 100))
    detail = f" ({long:.0f} against {short:.0f} s)"
    yield at_most("100 problems over 10: time", long / short, 10, detail=detail)
    detail = f" ({large:.0f} against {small:.0f} MB)"
    yield at_most("100 problems over 10: peak memory", large / small, 10, detail=detail)
    for name, command in LONG_COMMANDS.items():
        yield at_most(f"{name}: seconds to show progress", seconds_to_progress(command), 3)


def rows():
    yield from hydrogen_rows()
    yield from hydride_rows()
    yield from budget_rows()
    yield from scaling_rows()
