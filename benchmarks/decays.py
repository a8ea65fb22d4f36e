"""`characterize` on devices that decay faster than they state, in one round and in two."""

import tempfile

import numpy as np

import upea
from benchmarks.measure import Row, at_most, covers, rms
from benchmarks.survey import hidden_device, is_usable, scored

# This rms change of the detuning from shot to shot gives a Gaussian decay with T2* = 30 µs.
JITTER_KHZ = 7.5
SHOTS = 4096
FIRST_ROUND_SHOTS = 512
REGION = range(20, 60)


def dephasing(folder):
    options, truth = hidden_device(folder, "miscalibrated", 3, jitter_khz=JITTER_KHZ)
    options["quantities"] = "detuning"
    first_round = upea.characterize(shots=FIRST_ROUND_SHOTS, seed=1, **options)
    # Each survey's shots, the round before it, and the limit on its median error bar in kHz.
    surveys = {
        "one round": (SHOTS, None, 0.6),
        "after a first round": (SHOTS, first_round, 0.4),
        "two rounds that share the shots": (SHOTS - FIRST_ROUND_SHOTS, first_round, 0.43),
    }
    for name, (shots, earlier, limit) in surveys.items():
        table = scored(upea.characterize(shots=shots, earlier=earlier, seed=2, **options), truth)
        usable = table[table.qubits.map(is_usable)]
        title = f"T2* of 30 µs, {name}"
        yield at_most(f"{title}: median error bar, kHz", table.stderr.median(), limit)
        yield Row(f"{title}: RMSE, kHz", f"{rms(usable.error):.2g} on {len(usable)} usable qubits")
        yield covers(f"{title}: coverage", table.hit, 0.92)
        gaussian = table.gaussian_decay[table.gaussian_decay > 0]
        yield Row(f"{title}: T2* found, µs", f"{1 / gaussian.median():.3g} on {len(gaussian)}")


def stale(folder):
    """Compare a survey that trusts the calibration with one that knows the true decays."""
    options, truth = hidden_device(folder, "miscalibrated", 4, staleness=3)
    blind = upea.characterize(qubits=REGION, seed=1, **options)
    knowing = upea.characterize(qubits=REGION, earlier=blind, seed=2, **options)
    blind, knowing = (scored(report, truth) for report in (blind, knowing))
    is_used = blind.qubits.map(is_usable)
    for quantity, ours in blind[is_used].groupby("quantity", sort=False):
        theirs, title = knowing.loc[ours.index], f"Three times worse, {quantity}"
        detail = f" on {len(ours)} places; of the RMSEs, {rms(ours.error) / rms(theirs.error):.2f}"
        # With a few dozen places, error bars give this ratio far more precisely than errors do.
        ratio = rms(ours.stderr) / rms(theirs.stderr)
        yield at_most(f"{title}: rms error bar over a knowing one's", ratio, 1.5, detail=detail)
        ratios = ours.decay / ours.stated_decay
        yield Row(f"{title}: decay over the stated one", f"{np.median(ratios):.2f}")
    yield covers("Three times worse: coverage", blind.hit, 0.92)


def rows():
    with tempfile.TemporaryDirectory() as folder:
        yield from dephasing(folder)
        yield from stale(folder)
