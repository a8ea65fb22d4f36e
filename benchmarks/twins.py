"""HeH⁺ on devices that are worse than stated: on their twins, and planned from their surveys."""

import tempfile

import numpy as np
import yaml

import upea
from benchmarks import molecules
from benchmarks.measure import Row, at_most, rms, rms_ratio
from benchmarks.survey import hidden_device

SHOTS = 4096
STALE_CHIPS = 3
RUNS_PER_STALE_CHIP = 10
RUNS_PER_FAULTY_CHIP = 4
BAD_FACTOR = 10
# The number of the faulty chip on which each qubit is bad. So on each, one qubit in eight is.
FAULTY_CHIPS = 8
BAD_ON_CHIP = np.random.default_rng(0).permutation(156) % FAULTY_CHIPS
# By Kingston's calibration, HeH⁺ runs best on the qubits 55, 59 and 75. This region holds those.
REGION = [53, 54, 55, 59, 72, 73, 74, 75, 79, 93, 94, 95]


def surveyed_device(folder, rng, **changes):
    """Return the options for a file with the backends "hidden", its "twin", and "planned".

    The last is the hidden device again, with placement and sizing from its survey.
    """
    options, _ = hidden_device(folder, "miscalibrated", int(rng.integers(2**31)), **changes)
    path = options["backends_file"]
    hidden = yaml.safe_load(path.read_text())["backends"]["hidden"]
    path.write_text(
        yaml.dump({"backends": {"hidden": hidden, "planned": hidden | {"measured": "twin"}}})
    )
    upea.characterize(qubits=REGION, seed=rng, **options).save_model(path, "twin")
    return {"backends_file": path}


def estimates(rng, backend, runs, options):
    """Return the error and the standard error of each of some runs."""
    problem, levels = molecules.prepared("HeH⁺")
    results = []
    for _ in range(runs):
        experiment = upea.Experiment(problem, backend=backend, shots=SHOTS, seed=rng, **options)
        estimate = upea.analyze(experiment.run())
        results.append((estimate.value - levels[0], estimate.stderr))
    return results


def on_chip(seed, backends, runs, **changes):
    """Survey a hidden device, and return the `estimates` on each of the backends."""
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        options = surveyed_device(folder, rng, **changes)
        return [estimates(rng, backend, runs, options) for backend in backends]


def stale_chip(number):
    return on_chip(number, ("hidden", "twin"), RUNS_PER_STALE_CHIP, staleness=3)


def faulty_chip(number):
    bad_qubits = dict.fromkeys(np.flatnonzero(number == BAD_ON_CHIP).tolist(), BAD_FACTOR)
    return on_chip(number, ("hidden", "planned"), RUNS_PER_FAULTY_CHIP, stale_qubits=bad_qubits)


def compared(title, names, chips):
    """Return rows for two backends, and the ratio of the second's RMSE to the first's."""
    both = np.concatenate(chips, axis=1)  # indexed [backend, run, error or standard error]
    table = []
    for name, (errors, stderrs) in zip(names, both.transpose(0, 2, 1), strict=True):
        measured = f"{1e3 * rms(errors):.3g} in {len(errors)} runs"
        table.append(Row(f"{title}, {name}: RMSE, mHa", measured))
        table.append(Row(f"{title}, {name}: median error bar", f"{1e3 * np.median(stderrs):.3g}"))
    return table, *rms_ratio(both[1, :, 0], both[0, :, 0])


def rows():
    chips = [stale_chip(number) for number in range(STALE_CHIPS)]
    table, ratio, error = compared("Three times worse", ("the device", "its twin"), chips)
    yield from table
    factor = max(ratio, 1 / ratio)
    yield at_most("The larger RMSE over the smaller", factor, 1.5, detail=f" ± {error:.2f}")
    chips = [faulty_chip(number) for number in range(FAULTY_CHIPS)]
    table, ratio, error = compared("Bad qubits", ("plain runs", "planned runs"), chips)
    yield from table
    yield at_most("RMSE of planned runs over plain ones", ratio, 0.7, detail=f" ± {error:.2f}")
