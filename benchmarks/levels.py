"""States with several levels on a device model, and eigenstates that should draw no warning."""

import numpy as np
from qiskit import QuantumCircuit

import upea
from benchmarks import devices, systems
from benchmarks.measure import Row, at_least, at_most, covers, repeat, rms
from upea.inference import circular_distance

_doubling = QuantumCircuit(4)
_doubling.swap([2, 1, 0], [3, 2, 1])
DOUBLING = upea.PhaseProblem(_doubling, "0001")
COUPLED = upea.GapProblem("Z0 + 0.2 Z1 + 0.5 X0 X1 + 0.5 Y0 Y1", "01", "10")
COUPLED_GAP = 2 * np.hypot(0.8, 1)
REALISTIC = {"backend": "realistic_kingston"}
# Its errors are twice what it states, and it also drifts and leaks.
ROUGH = {"backend": "rough_kingston", "backends_file": devices.MORE_BACKENDS}
FORMS = {"register of 3 bits": {"bits": 3}, "ladder": {"ladder": True}}
AS_STATED = ("combined", "fake_fez", "realistic_kingston", "realistic_fez", "realistic_sherbrooke")


def two_equal_levels(rng):
    """Return a random two-qubit Hamiltonian, on two levels that are 2 of 8 bins apart or more."""
    while True:
        hamiltonian = systems.random_hamiltonian(rng, 2, 4).simplify()
        values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
        pair = rng.choice(4, 2, replace=False)
        problem = upea.EnergyProblem(hamiltonian, vectors[:, pair].sum(axis=1) / 2**0.5)
        if np.ptp(values[pair]) > problem.exact_evolution().quantity.value_per_turn / 4:
            return problem, values[pair]


def found_all(estimate, truths):
    """Whether just these levels are listed, each within 1/40 of the range, and none as a blend."""
    gaps = np.subtract.outer([level.value for level in estimate.components], truths)
    gaps = circular_distance(gaps) if estimate.kind == "phase" else gaps
    is_near = np.abs(gaps).min(axis=0) < abs(estimate.record.quantity.scale) / 40
    is_blend = any(level.blended for level in estimate.components)
    return len(gaps) == len(truths) and is_near.all() and not is_blend


def doubling(rng):
    return DOUBLING, np.arange(4) / 4


def finding(rng, make, form, device):
    (rng,) = rng.spawn(1)  # not the draws that the search was developed on
    problem, truths = make(rng)
    experiment = upea.Experiment(problem, seed=rng, **device, **form)
    estimate = upea.analyze(experiment.run())
    has_false_level = len(estimate.components) > len(truths)
    return found_all(estimate, truths), bool(estimate.warnings), has_false_level


def coupled_gap(rng, shots):
    """Measure a gap between two states that H couples, so that each holds both levels."""
    estimate = upea.analyze(upea.Experiment(COUPLED, shots=shots, backend="exact", seed=rng).run())
    low, high = estimate.interval
    values = [level.value for level in estimate.components]
    distances = np.abs(np.subtract.outer(values, [-COUPLED_GAP, 0, COUPLED_GAP])).min(axis=1)
    return low <= COUPLED_GAP <= high, distances.max() > COUPLED_GAP / 100


def eigenstate(rng):
    make = (devices.phase_gate, devices.bell, devices.generic)[rng.integers(3)]
    options = {"backend": str(rng.choice(AS_STATED)), "shots": int(512 * 2 ** (4 * rng.random()))}
    if rng.integers(2):
        options |= {"ladder": True, "bits": None, "depth": int(rng.integers(2, 17))}
    problem, _, bits = make(rng)
    warned = upea.analyze(
        upea.Experiment(problem, seed=rng, **{"bits": bits} | options).run()
    ).warnings
    return bool(warned), any("too deep" in text for text in warned)


def rows():
    for title, make in (("2 modulo 15", doubling), ("Two equal levels", two_equal_levels)):
        for name, form in FORMS.items():
            found, warned, _ = repeat(finding, 160, make, form, REALISTIC)
            detail = f", and {warned.mean():.0%} warn"
            yield at_least(f"{title}, {name}: found, of 160", found.mean(), 0.95, "{:.0%}", detail)
    found, warned, false = repeat(finding, 80, two_equal_levels, FORMS["ladder"], ROUGH)
    title, detail = "Two equal levels, ladder, rough device", f", and {warned.mean():.0%} warn"
    yield at_least(f"{title}: found, of 80", found.mean(), 0.9, "{:.0%}", detail)
    yield at_most(f"{title}: with a false level", false.mean(), 0.03, "{:.1%}")
    hits, false = repeat(coupled_gap, 200, 40_960)
    yield covers("A gap between coupled states, 40,960 shots: coverage", hits, 0.93)
    yield at_most("Runs of it with a false level", false.mean(), 0.02, "{:.1%}")
    warned, too_deep = repeat(eigenstate, 200).astype(bool)
    detail = f", of {np.sum(~too_deep)}; {too_deep.sum()} more were called too deep before the run"
    yield at_most("Eigenstates that warn", warned[~too_deep].mean(), 0.05, "{:.1%}", detail)
    register, ladder = (
        repeat(devices.trial, 60, devices.generic, ROUGH | form)
        for form in ({"bits": 4}, {"ladder": True, "bits": None})
    )
    errors = rms(ladder[0]), rms(register[0])
    detail = " ({:.1e} against {:.1e})".format(*errors)
    title = "Generic on a rough device: the ladder's RMSE over the register's"
    yield at_most(title, errors[0] / errors[1], 0.8, "{:.2f}", detail)
    yield Row("Their coverage", f"{ladder[1].mean():.0%} and {register[1].mean():.0%}")
