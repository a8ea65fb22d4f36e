"""The gain of each ingredient of upea's register, on the Bell problem with U repeated gate by gate.

A method is a set of ingredients. The empty set is textbook phase estimation (PEA), read by the
noiseless maximum-likelihood estimator (MLE), and the full set is upea's default. Every method gets
the same random problems and the same seeds, and so the same hidden errors of a device.
"""

import itertools
from dataclasses import replace

import upea
from benchmarks import devices
from benchmarks.measure import Row, at_least, repeat, rms, rms_ratio, rms_stderr
from upea.inference import circular_distance
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register.model import Sample
from upea.records.tables import Counts

RUNS = 100
SHOTS = 4096
INGREDIENTS = ("offset", "mirror", "twirl", "decoupling", "verification", "noise-aware fit")
# Methods that differ only in these ingredients are read from one record.
ANALYSIS = frozenset({"verification", "noise-aware fit"})
# Each backend, with the ingredients that do not apply to it. The Aer model has no coherent errors
# to twirl, and no schedule in which a qubit waits.
BACKENDS = {"combined": {"twirl", "decoupling"}, "realistic_kingston": set()}
# The further backends and shots at which the offset is tried with no other ingredient.
OFFSET_ALONE = (("aer", 1), ("aer", 16), ("aer", SHOTS), ("readout", SHOTS))
# The whole method must have at least this many times less error than PEA with MLE.
LEAST_TOTAL_GAIN = 3


def run(problem, method, **options):
    """Return the record of a run whose circuits have the method's ingredients."""
    return upea.Experiment(
        problem,
        method="upea" if "offset" in method else "pea",
        mirror="mirror" in method,
        twirl="twirl" in method,
        decouple="decoupling" in method,
        verify="verification" in method,
        merge=False,
        **options,
    ).run()


def estimate(record, method):
    """Return the phase that the method's analysis finds in a record."""
    if "verification" not in method:
        counts = record.counts
        record = replace(
            record,
            counts=Counts.tally(counts.setting, counts.outcome, counts.count),
            runs=tuple(each.model_copy(update={"verify": None}) for each in record.runs),
        )
    if "noise-aware fit" in method:
        return upea.analyze(record).value
    sample, window = Sample.of(record, verified=True), Window.of(record.protocol)
    return most_likely(sample.estimates[None], sample.counts, window, two_sided=False)[0]


def trial(rng, methods, backend, shots):
    """Return the error of each method on one random problem."""
    problem, truth, bits = devices.bell(rng)
    options = {"backend": backend, "bits": bits, "shots": shots, "seed": int(rng.integers(2**63))}
    # A record's circuits verify the system if any method that reads the record needs that.
    needs = {}
    for method in methods:
        needs[method - ANALYSIS] = needs.get(method - ANALYSIS, frozenset()) | method
    records = {circuits: run(problem, needed, **options) for circuits, needed in needs.items()}
    values = [estimate(records[method - ANALYSIS], method) for method in methods]
    return circular_distance(values, truth)


def errors_of(methods, backend, shots=SHOTS, runs=RUNS):
    """Return a dict from each method to its errors on the same random problems."""
    methods = list(dict.fromkeys(methods))
    return dict(zip(methods, repeat(trial, runs, methods, backend, shots), strict=True))


def rmse_text(errors):
    return f"{rms(errors):.2e} ± {rms_stderr(errors):.1e}"


def gain_row(title, without, with_it):
    """Return a row with the RMSE without an ingredient and with it, and the ratio of the two."""
    gain = "{:.2f} ± {:.2f}".format(*rms_ratio(without, with_it))
    return Row(title, f"gain {gain}, from {rmse_text(without)} to {rmse_text(with_it)}")


def backend_rows(backend, inapplicable):
    names = [name for name in INGREDIENTS if name not in inapplicable]
    growing = [frozenset(names[:count]) for count in range(len(names) + 1)]
    plain, whole = growing[0], growing[-1]
    errors = errors_of([*growing, *(whole - {name} for name in names)], backend)
    for name, (before, after) in zip(names, itertools.pairwise(growing), strict=True):
        yield gain_row(f"{backend}: {name}, added in turn", errors[before], errors[after])
    for name in names:
        yield gain_row(f"{backend}: {name}, added last", errors[whole - {name}], errors[whole])
    for name in sorted(inapplicable):
        yield Row(f"{backend}: {name}", "does not apply")
    gain, stderr = rms_ratio(errors[plain], errors[whole])
    yield at_least(f"{backend}: gain of all", gain, LEAST_TOTAL_GAIN, detail=f" ± {stderr:.2g}")


def rows():
    for backend, inapplicable in BACKENDS.items():
        yield from backend_rows(backend, inapplicable)
    for backend, shots in OFFSET_ALONE:
        errors = errors_of([frozenset(), frozenset({"offset"})], backend, shots)
        yield gain_row(f"{backend}, shots={shots}: the offset alone", *errors.values())
