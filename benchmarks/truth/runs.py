"""One draw of the benchmark: a random problem, run with a random form, device and shots."""

import tempfile
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np

import upea
from benchmarks import devices
from benchmarks.survey import hidden_device
from benchmarks.truth import problems

# Raise this after mending a miss that the benchmark found, so that nothing is tuned on its draws.
SERIES = 6
NOISELESS, NOISE_MODEL, *CHIPS = BACKENDS = (
    "aer",
    "combined",
    "fake_marrakesh",
    "realistic_kingston",
    "realistic_fez",
    "realistic_sherbrooke",
    "unstated_zz",
    "restless_fez",
    "rough_kingston",
    "stale_kingston",
    "stale_fez",
)
AS_STATED = BACKENDS[:6]
# The noiseless simulator is what most people use, so it is drawn three times as often.
BACKEND_SHARES = np.array([3] + [1] * (len(BACKENDS) - 1)) / (len(BACKENDS) + 2)
DEFAULT, AUTOMATIC, REGISTER, LADDER, ITERATIVE = FORMS = (
    "Default options",
    "The form that upea ranks best",
    "A register of a random size",
    "A ladder of a random depth",
    "An iterative register",
)
FORM_SHARES = [0.1, 0.15, 0.35, 0.32, 0.08]
# These kinds run with their default options, since they have no choice of form or seldom need one.
DEFAULT_ONLY = (problems.lattice, problems.gap, problems.mean, problems.angle)
# The share of the small problems on a chip that run as several copies side by side.
SHARE_WITH_COPIES = 0.15
# The largest shots by the number of qubits, as powers of 2. Wide systems are slow to simulate.
MOST_SHOTS_EXPONENT = {1: 16, 2: 16, 3: 12, 4: 12, 5: 10, 6: 10}
# The same for a spin chain, with the least too. With fewer shots, a long one has no signal.
CHAIN_SHOTS_EXPONENTS = {4: (9, 15), 6: (10, 14), 8: (11, 13.5), 10: (12, 13)}


class Device(NamedTuple):
    """A backend's options, its width, and the hidden error of each qubit's sx in radians."""

    options: dict
    qubits: int = 1
    sx_error: Callable[[int], float] = lambda qubit: 0.0


class Run(NamedTuple):
    """What a draw ran, and its answer. A run that upea refused has no record and no preview."""

    slices: dict
    spectra: tuple
    record: object
    preview: object


def device_for(rng, backend, make, folder):
    if make is not problems.angle or backend not in CHIPS:
        return Device({"backend": backend, "backends_file": devices.MORE_BACKENDS})
    # The hidden errors are fixed, so that the pulse's true angle is known.
    options, truth = hidden_device(folder, backend, int(rng.integers(2**31)), pulse_error=0.004)
    return Device(options, 127, lambda qubit: truth("sx", (qubit,)) / 1e3)


def quick_backend(backend, make, sites):
    """Return a backend for a long spin chain, in place of one on which Aer would take minutes."""
    if backend == NOISE_MODEL:
        return "realistic_kingston"
    if backend == NOISELESS and make is problems.gap and sites >= 8:
        return "exact"
    return backend


def shots_for(rng, make, drawn, backend):
    """Return a number of shots whose logarithm is uniform."""
    if make in (problems.lattice, problems.gap) and drawn.qubits >= 4:
        least, most = CHAIN_SHOTS_EXPONENTS[drawn.qubits]
    elif drawn.state == problems.ONE_LEVEL:
        least, most = 2, 16
    else:
        least, most = 2, MOST_SHOTS_EXPONENT[drawn.qubits]
    if backend == NOISE_MODEL and drawn.state != problems.ONE_LEVEL:
        most = max(least, most * 2 // 3)  # Aer simulates this noise shot by shot
    return int(2 ** rng.uniform(least, most))


def form_options(rng, form, make):
    if form == DEFAULT:
        return {}
    if form == AUTOMATIC:
        return {"ladder": "auto"}
    if form == LADDER:
        return {"ladder": True, "depth": int(rng.integers(2, 17))}
    most_bits = 3 if make is problems.energy else 4
    return {"bits": int(rng.integers(2, most_bits + 1)), "iterative": form == ITERATIVE}


def shots_slice(shots):
    names = ("4 to 31", "32 to 511", "512 to 8,191", "8,192 to 65,536")
    return names[np.searchsorted([32, 512, 8192], shots, "right")] + " shots"


def width_slice(qubits):
    return ("1 or 2", "3 or 4", "5 or 6", "8 or 10")[min((qubits - 1) // 2, 3)] + " qubits"


def run(rng):
    """Draw a problem and its options, and return its dry run and the record of its run."""
    rng = np.random.default_rng([SERIES, rng.integers(2**63)])
    kind = str(rng.choice(list(problems.KINDS), p=[share for _, share in problems.KINDS.values()]))
    make, _ = problems.KINDS[kind]
    backend = str(rng.choice(BACKENDS, p=BACKEND_SHARES))
    form = DEFAULT if make in DEFAULT_ONLY else str(rng.choice(FORMS, p=FORM_SHARES))
    with tempfile.TemporaryDirectory() as folder:
        device = device_for(rng, backend, make, folder)
        drawn = make(rng, device)
        if make in (problems.lattice, problems.gap) and drawn.qubits >= 6:
            backend = quick_backend(backend, make, drawn.qubits)
            device = device_for(rng, backend, make, folder)
        shots = shots_for(rng, make, drawn, backend)
        if form == ITERATIVE and backend == NOISE_MODEL and shots >= 512:
            form = REGISTER  # Aer would take minutes
        options = device.options | form_options(rng, form, make)
        may_have_copies = backend in CHIPS and drawn.qubits <= 2 and make is not problems.angle
        if may_have_copies and form != ITERATIVE and rng.random() < SHARE_WITH_COPIES:
            options["copies"] = int(rng.choice([3, 6, 12]))
            shots = min(shots, 2048)
        slices = {
            "kind": kind,
            "form": form,
            "shots": shots_slice(shots),
            "backend": NOISELESS if backend == "exact" else backend,
            "state": drawn.state,
            "width": width_slice(drawn.qubits),
            "copies": "3 to 12 copies" if "copies" in options else "One copy",
        }
        try:
            experiment = upea.Experiment(drawn.problem, seed=rng, shots=shots, **options)
            # The dry run's advice is not scored, and would take half of the benchmark's time.
            with mock.patch("upea.sizing.preview.advice", return_value=None):
                preview = experiment.preview()
            return Run(slices, drawn.spectra, experiment.run(), preview)
        except upea.InputError:
            return Run(slices, drawn.spectra, None, None)
