"""`characterize` on a whole chip, against the hidden errors of its model."""

import importlib.util
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

import upea
from benchmarks import devices
from benchmarks.measure import Row, at_least, at_most, cold, covers, repeat, rms
from upea.execution.catalog import find_backend
from upea.execution.devices.fidelity import stated_couplings
from upea.execution.devices.scheduling import lifetimes, stated
from upea.execution.simulators.device import fake_device
from upea.execution.simulators.hidden import HiddenErrors
from upea.inference import circular_distance

LIMITS = {"sx": 0.2, "detuning": 0.2, "zz": 0.5, "cz": 0.8, "cz_local": 0.8}


def hidden_device(folder, name, seed, **changes):
    """Return the options for a device whose errors are fixed, and a function that gives them."""
    entry = find_backend(name, devices.MORE_BACKENDS).model_copy(
        update={"error_seed": seed, **changes}
    )
    path = Path(folder) / f"{name}_{seed}.yaml"
    path.write_text(yaml.dump({"backends": {"hidden": entry.model_dump()}}))
    device = fake_device(entry.device)
    known = stated_couplings(device) if entry.stated_zz else {}
    hidden = HiddenErrors.draw(device.target, entry, 1.0, None, known)

    def truth(quantity, qubits):
        pair, zz = tuple(sorted(qubits)), hidden.couplings.get(tuple(sorted(qubits)), 0)
        if quantity in ("detuning", "zz"):
            return (zz if quantity == "zz" else hidden.detunings[qubits[0]]) / (2e3 * np.pi)
        if quantity == "sx":
            return 500 * np.pi * hidden.pulse_errors.get(qubits[0], 0)
        seconds = stated(device.target, "cz", pair, "duration")
        if quantity == "cz":
            return 1e3 * (hidden.gate_phases[pair][2] - zz * seconds)
        own = hidden.gate_phases[pair][pair.index(qubits[0])]
        return 1e3 * (own - hidden.detunings[qubits[0]] * seconds)

    return {"backend": "hidden", "backends_file": path}, truth


def scored(report, truth):
    table = report.table
    table["truth"] = [truth(*place) for place in zip(table.quantity, table.qubits, strict=True)]
    return table.assign(
        error=table.value - table.truth, hit=table.truth.between(table.low, table.high)
    )


def is_usable(qubits):
    """By the stated errors alone: readout under 10%, T2 over 20 µs, and CZ under 2%."""
    target = fake_device("kingston").target
    return (stated(target, "cz", qubits, "error") or 0) < 0.02 and all(
        stated(target, "measure", (q,), "error") < 0.1 and 20e-6 < lifetimes(target)[q][1] < 1
        for q in qubits
    )


def whole_chip(folder):
    for seed, name in enumerate(
        ("miscalibrated", "miscalibrated_and_rough", "miscalibrated_with_zz")
    ):
        options, truth = hidden_device(folder, name, seed)
        table = scored(upea.characterize(**options, seed=seed), truth)
        for quantity, every in table.groupby("quantity", sort=False):
            own, title = every[every.qubits.map(is_usable)], f"{name}, {quantity}"
            detail = f" on {len(own)} usable places; {rms(every.error):.2g} on all {len(every)}"
            detail += f", of which {every.warnings.map(bool).mean():.0%} warn"
            row = at_most(f"{title}: RMSE", rms(own.error), LIMITS[quantity], "{:.2g}", detail)
            yield Row(*row[:2]) if seed else row
            yield covers(f"{title}: coverage of all", every.hit, 0.9 if seed else 0.92)


def twin_error(rng):
    """Return the unmitigated Bell phase's error on a hidden device, and on its measured twin."""
    problem, phase, bits = devices.bell(rng)
    with tempfile.TemporaryDirectory() as folder:
        hidden, _ = hidden_device(folder, "miscalibrated", int(rng.integers(2**31)))
        options = {"bits": bits, "shots": 2**14, **devices.OFF}
        real = upea.Experiment(problem, seed=1, **hidden, **options)
        report = upea.characterize(qubits=real.preview().places[0], seed=rng, **hidden)
        report.save_model(hidden["backends_file"], "twin")
        twin = upea.Experiment(problem, seed=2, **hidden | {"backend": "twin"}, **options)
        # The same circuit, with shots of its own.
        twin._drafter.transpiler.seed = real._drafter.transpiler.seed
        return [float(circular_distance(upea.analyze(x.run()).value, phase)) for x in (real, twin)]


def against_fine_amplitude(folder):
    if importlib.util.find_spec("qiskit_experiments") is None:
        yield Row("Against FineSXAmplitude: not measured", "install qiskit-experiments")
        return
    from benchmarks.fine_amplitude import fine_sx_error

    options, truth = hidden_device(folder, "miscalibrated", 7)
    qubits = [q for q in range(0, 156, 3) if is_usable((q,))]
    found = [
        [
            fine_sx_error(options, qubit),
            *(
                1e3
                * (
                    upea.estimate_angle("sx", qubit, seed=qubit, **options, **more).value
                    - np.pi / 2
                )
                for more in ({}, {"depth": 25})
            ),
        ]
        for qubit in qubits
    ]
    theirs, ours, shallow = map(rms, np.transpose(found) - [truth("sx", (q,)) for q in qubits])
    detail = f" (theirs is {theirs:.2g} mrad, on {len(qubits)} qubits)"
    yield at_most("RMSE of sx over FineSXAmplitude's", ours / theirs, 0.2, detail=detail)
    yield at_most("The same at its depth of 25", shallow / theirs, 1)


def rows():
    with tempfile.TemporaryDirectory() as folder:
        yield from whole_chip(folder)
        yield from against_fine_amplitude(folder)
    options = {"backend": "miscalibrated", "backends_file": devices.MORE_BACKENDS}
    yield at_most(
        "The whole chip: seconds of QPU time", upea.Survey(**options).preview().qpu_seconds, 60
    )
    command = "-m upea characterize --backend miscalibrated --backends"
    seconds, peak = cold(*command.split(), devices.MORE_BACKENDS)
    yield at_most("Seconds to simulate and analyse it", seconds, 180)
    yield at_most("Its peak memory, in MB", peak, 2000, "{:.0f}")

    def warm(qubits):
        start = time.process_time()
        upea.characterize(qubits=range(qubits), **options)
        return time.process_time() - start

    yield at_most("Its processor time over that of a quarter of it", warm(156) / warm(39), 5.5)
    real, twin = repeat(twin_error, 20)
    yield at_least(
        "Correlation of 20 twins' errors with their devices'", np.corrcoef(real, twin)[0, 1], 0.9
    )
