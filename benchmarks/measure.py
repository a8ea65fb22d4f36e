"""What every suite needs: rows of results, repeats on all cores, and timers."""

import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import loky
import numpy as np
from qiskit.circuit.library import PhaseGate

import upea
from upea.inference import circular_distance

ROOT = Path(__file__).parents[1]
CIRCUITS = ROOT / "circuits"
PUBLIC_DATA = ROOT.parent / "shared" / "data"
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")


class Row(NamedTuple):
    figure: str
    measured: str
    target: str = ""
    met: bool = True


def at_most(figure, value, limit, form="{:.3g}", detail=""):
    return Row(figure, form.format(value) + detail, f"≤ {form.format(limit)}", value <= limit)


def at_least(figure, value, limit, form="{:.3g}", detail=""):
    return Row(figure, form.format(value) + detail, f"≥ {form.format(limit)}", value >= limit)


def covers(figure, hits, least):
    rate = np.mean(hits)
    error = np.sqrt(rate * (1 - rate) / len(hits))
    row = at_least(figure, rate, least, "{:.1%}", f" ± {error:.1%} of {len(hits):,} runs")
    # Chance alone must not fail a run of the benchmarks.
    return row._replace(met=rate >= least - 2 * np.sqrt(least * (1 - least) / len(hits)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def rms_stderr(values):
    """Return the standard error of the root mean square, by the delta method."""
    return float(np.std(np.square(values), ddof=1) / np.sqrt(len(values)) / (2 * rms(values)))


def rms_ratio(first, second):
    """Return the ratio of two root mean squares and its standard error, for paired values."""
    ratio = rms(first) / rms(second)
    differences = np.square(first / rms(first)) - np.square(second / rms(second))
    return ratio, float(ratio * np.std(differences, ddof=1) / np.sqrt(len(first)) / 2)


def z_score(values):
    return abs(np.mean(values)) / (np.std(values, ddof=1) / np.sqrt(len(values)))


def score(estimate, truth):
    error = estimate.value - truth
    if estimate.kind == "phase":
        error = float(circular_distance(error))
    low, high = estimate.interval
    hit = low - 1e-12 <= estimate.value - error <= high + 1e-12
    return error, hit, bool(estimate.warnings), len(estimate.components)


class Scores(NamedTuple):
    errors: np.ndarray
    hits: np.ndarray
    warned: np.ndarray
    levels: np.ndarray


def repeat(trial, runs, *arguments):
    """Return `trial(rng, *arguments)` for each of `runs` seeds, as columns of numbers."""
    return np.array(results(trial, runs, *arguments), dtype=float).T


def results(trial, runs, *arguments):
    """Return the list of `trial(rng, *arguments)` for each of `runs` seeds."""
    # The same workers serve every call, since starting them takes longer than many cases do.
    pool = loky.get_reusable_executor(timeout=300, env=dict.fromkeys(_THREADS, "1"))
    seeds_by_part = np.array_split(np.arange(runs), max(16, runs // 50))
    parts = [pool.submit(_run_seeds, trial, seeds, arguments) for seeds in seeds_by_part]
    return [result for part in parts for result in part.result()]


def _run_seeds(trial, seeds, arguments):
    warnings.simplefilter("ignore", upea.UpeaWarning)
    return [trial(np.random.default_rng(seed), *arguments) for seed in seeds]


def random_phases(runs, **options):
    return Scores(*repeat(_random_phase, runs, options))


def _random_phase(rng, options):
    phase = rng.random()
    return score(upea.estimate_phase(PhaseGate(2 * np.pi * phase), "1", seed=rng, **options), phase)


def amplitudes(runs, truth=None, **options):
    return Scores(*repeat(_amplitude, runs, truth, options))


def _amplitude(rng, truth, options):
    truth = rng.random() if truth is None else truth
    return score(
        upea.estimate_amplitude(np.sqrt([1 - truth, truth]), 0, seed=rng, **options), truth
    )


def interleaved(ours, theirs, repeats):
    """Return the median of each measurement, taken in turns so that both meet the same load."""
    return np.median([(ours(), theirs()) for _ in range(repeats)], axis=0)


def seconds(action, repeats=3):
    """Return the median time of warm calls."""
    action()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def slower(figure, ours, theirs, limit):
    times = seconds(ours), seconds(theirs)
    detail = " ({:.2f} against {:.2f} s)".format(*times)
    return at_most(f"{figure}: times as long", times[0] / times[1], limit, "{:.2f}", detail)


def cold(*arguments, **environment):
    """Return the seconds and peak megabytes of a new Python process."""
    # A child's peak starts from its parent's size, so a small process stands in between.
    runner = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", runner, sys.executable, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | environment)
    elapsed, peak = map(float, output.split())
    return elapsed, peak / (2**20 if sys.platform == "darwin" else 2**10)
