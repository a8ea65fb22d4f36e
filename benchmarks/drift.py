"""Detunings that drift during a survey or another run, on device models in IBM's order of shots."""

import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd

import upea
from benchmarks import devices
from benchmarks.measure import Row, at_most, covers, repeat, rms, score
from benchmarks.survey import hidden_device, scored
from upea.records.tables import Counts

# The rms drift in kHz, the shots of each detuning, and the seeds of the chips.
CASES = [(0, 4096, (0, 7)), (2, 4096, (1, 2)), (5, 4096, (3, 4)), (5, 512, (5, 6))]
# Runs that must not mind a drift. With one shot a setting, the depths run one after another.
OTHER_RUNS = {
    "Mirrored register": {"bits": 2},
    "Twirled ladder, one shot a setting": {"ladder": True, "depth": 8, "shots": 512},
    "Ladder on three copies": {"ladder": True, "depth": 8, "shots": 1024, "copies": 3},
}


def without_times(record):
    """Return the record as if the order of its shots had not been kept."""
    counts = record.counts
    untimed = Counts.tally(counts.setting, counts.outcome, counts.count, counts.passed, counts.copy)
    return replace(record, counts=untimed)


def surveyed(khz, shots, seed):
    """Return the record of one chip's detunings, and a function that gives their true means."""
    with tempfile.TemporaryDirectory() as folder:
        options, truth = hidden_device(folder, "miscalibrated", seed, drift_khz=khz)
        return upea.Survey(quantities="detuning", shots=shots, seed=seed, **options).run(), truth


def bell_phase(rng, options):
    problem, phase, _ = devices.bell(rng)
    with tempfile.TemporaryDirectory() as folder:
        seed = int(rng.integers(2**31))
        device, _ = hidden_device(folder, "realistic_kingston", seed, drift_khz=20)
        return score(
            upea.analyze(upea.Experiment(problem, seed=rng, **device, **options).run()), phase
        )


def rows():
    yield from detunings()
    for name, options in OTHER_RUNS.items():
        _, hits, warned, _ = repeat(bell_phase, 40, options)
        yield covers(f"{name}, with 20 kHz of drift: coverage", hits, 0.92)
        yield Row(f"{name}, with 20 kHz of drift: warnings", f"{warned.mean():.1%}")


def detunings():
    for khz, shots, seeds in CASES:
        chips = [surveyed(khz, shots, seed) for seed in seeds]
        table = pd.concat(scored(upea.analyze(record), truth) for record, truth in chips)
        title, warned = f"{khz} kHz of drift, {shots} shots", table.warnings.map(bool)
        yield covers(f"{title}: coverage", table.hit, 0.92)
        if khz:
            silent = np.mean(~table.hit & ~warned)
            yield at_most(f"{title}: misses with no warning", silent, 0.02, "{:.1%}")
            yield Row(f"{title}: warnings", f"{warned.mean():.1%}")
        else:
            yield at_most(f"{title}: warnings", warned.mean(), 0.02, "{:.1%}")
        yield Row(f"{title}: RMSE in kHz", f"{rms(table.error):.2f}")
        yield Row(
            f"{title}: median half-width in kHz", f"{np.median(table.high - table.value):.2f}"
        )
        if khz:
            blind = pd.concat(scored(upea.analyze(without_times(x)), truth) for x, truth in chips)
            yield Row(f"{title}: coverage if no time is kept", f"{blind.hit.mean():.1%}")
