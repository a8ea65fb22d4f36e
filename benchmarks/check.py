"""`check_device` on sound devices, which must pass, and on faulty ones, which must fail."""

import tempfile

import numpy as np

import upea
from benchmarks import devices
from benchmarks import faulty_backends as faults
from benchmarks.measure import Row, at_most, covers, results
from benchmarks.survey import hidden_device
from upea.execution.catalog import users_backends
from upea.execution.simulators.device import fake_device

SOUND = [
    "realistic_kingston",
    "realistic_fez",
    "realistic_sherbrooke",
    *users_backends(devices.MORE_BACKENDS),
]
SMALL = ["lima", "lagos", "manila", "guadalupe"]
ERRORS = {"readout errors", "one-qubit errors", "two-qubit errors"}
# Each fault of a provider's backend, with the tests that must fail, and no others.
FAULTS = {
    "Merges one-qubit gates": ({"rewrite": faults.merge_pulses}, {"one-qubit repeats"}),
    "Cancels pairs of X": ({"rewrite": faults.cancel_x}, {"one-qubit repeats"}),
    "Cancels two-qubit gates": ({"rewrite": faults.cancel_pairs}, {"two-qubit repeats"}),
    "Negates Rz": ({"rewrite": faults.negate_rz}, {"signs"}),
    "Inverts all bits": ({"misreport": faults.invert_all}, {"bit values"}),
    "Inverts one bit": ({"misreport": faults.invert_one}, {"bit values"}),
    "Reverses the bits": ({"misreport": faults.reverse}, {"bit order"}),
    "Swaps two bits": ({"misreport": faults.swap_two}, {"bit order"}),
}


def table_of(rng, name, changes):
    """Return the table of a check of one device with hidden errors, indexed by test."""
    with tempfile.TemporaryDirectory() as folder:
        options, _ = hidden_device(folder, name, int(rng.integers(2**31)), **changes)
        return upea.check_device(seed=rng, **options).table.set_index("test")


def of_faulty(rng, fault):
    backend = faults.Faulty(fake_device("lima"), **fault)
    return upea.check_device(backend, seed=rng).table.set_index("test")


def failed(table):
    return set(table.index[table.verdict == "failed"])


def independent(rng, number, trial, *arguments):
    """Give each case seeds of its own, since `results` starts from the same ones for all."""
    return trial(np.random.default_rng([number, rng.integers(2**31)]), *arguments)


def tables_of(cases, runs):
    return [
        table
        for number, case in enumerate(cases)
        for table in results(independent, runs, number, table_of, *case)
    ]


def sound_rows():
    bad_places = {"stale_qubits": dict.fromkeys(range(3, 156, 8), 10)}
    whole = [*((name, {}) for name in SOUND), ("realistic_kingston", bad_places)]
    small = [("rough_kingston", {"device": x, "staleness": y}) for x in SMALL for y in (1, 3)]
    groups = {
        "Whole chips": tables_of(whole, 4),
        "Small chips": tables_of(small, 3),
    }
    for title, tables in groups.items():
        yield covers(f"{title}: sound devices that pass", [not failed(x) for x in tables], 0.95)
        coverage = np.mean([x.value["coverage"] for x in tables])
        yield Row(f"{title}: known phases within their intervals", f"{coverage:.1%}")
        highest = max(x.value[list(ERRORS)].max() for x in tables)
        yield Row(f"{title}: largest ratio of measured to stated errors", f"{highest:.2f}")


def faulty_rows():
    names = ["kingston", "fez", "sherbrooke", *SMALL]
    tables = tables_of([("realistic_kingston", {"device": x, "staleness": 5}) for x in names], 2)
    named = [bool(failed(x)) and failed(x) <= ERRORS for x in tables]
    yield covers("Five times worse than stated: fails, with the cause", named, 0.95)
    lowest = min(x.value[list(ERRORS)].max() for x in tables)
    yield Row("Five times worse than stated: least of a run's largest ratio", f"{lowest:.2f}")
    for number, (title, (fault, causes)) in enumerate(FAULTS.items()):
        found = failed(of_faulty(np.random.default_rng(number), fault))
        figure = f"{title}: the tests that fail"
        yield Row(figure, ", ".join(sorted(found)), ", ".join(sorted(causes)), found == causes)


def time_rows():
    for name in ("kingston", "sherbrooke", "berlin"):
        seconds = upea.DeviceCheck(fake_device(name), seed=1).preview().qpu_seconds
        yield at_most(f"QPU seconds on {name}", seconds, 15)


def rows():
    yield from time_rows()
    yield from sound_rows()
    yield from faulty_rows()
