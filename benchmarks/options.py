"""Problems, options and backends drawn together. Each call gives an answer or our own error."""

import traceback
import warnings

import numpy as np

import upea
from benchmarks.measure import Row, at_most, repeat

PROBLEMS = (
    lambda: upea.PhaseProblem([[1, 0], [0, 1j]], "1"),
    lambda: upea.PhaseProblem(np.diag(np.exp([0, 1j, 2j, 4j])), "+1"),
    lambda: upea.CountProblem("a | b"),
    lambda: upea.CountProblem("a & ~a & b"),
    lambda: upea.AmplitudeProblem([0.6, 0.8], 0, scale=-2, shift=1),
    lambda: upea.EnergyProblem("X + Z", "0"),
    lambda: upea.EnergyProblem("XX + YY", "00"),
    lambda: upea.EnergyProblem("ZZ + 0.5 XI", "01", order=1, steps=1, taper=False),
    lambda: upea.EnergyProblem("2 I", "0"),
    lambda: upea.EnergyProblem("XX + YY + 0.5 ZI", "01", reference=True),
    lambda: upea.GapProblem("ZZ + 0.5 XI + IZ", "00", "11"),
    lambda: upea.ExpectationProblem("X + Z", "0"),
    lambda: upea.AngleProblem("sx", 1),
    lambda: upea.AngleProblem("cz", [0, 1], between=("01", "11")),
)
BACKENDS = ("aer", "exact", "readout", "depolarizing", "fake_fez", "realistic_kingston")
OPTIONS = {
    "bits": (1, 2, 3),
    "precision": (1e300, 0.3, 0.03),
    "method": ("pea", "upea"),
    "window": ("sine", "kaiser", "uniform"),
    "iterative": (True,),
    "chained": (True,),
    "ladder": (True, False, "auto"),
    "depth": (0, 1, 2, 5),
    "calls": (1, 40, 900),
    "approximation_degree": (1, 5),
    "offsets": (1, 3, "independent"),
    "offset_range": ("bin",),
    "mirror": (True, False),
    "twirl": (True, False),
    "decouple": (True, False),
    "verify": (True, False),
    "shortcut": (True, False),
    "merge": (False,),
    "estimator": ("mle", "mode", "moment", "mixture"),
    "correction": (False,),
    "confidence": (0.5, 0.999),
    "noise_scale": (0, 3),
    "copies": (1, 2),
    "layout": ((0, 1), (4, 5, 6), (0, 0)),
}
SHOTS = (1, 2, 7, 64, 301)


def is_mirrored(record):
    """Hadamard tests have no mirror gate, but rows whose offsets lie half a turn apart."""
    settings = record.settings
    if len(settings) == len(set(settings.power)):
        return None
    if record.depth is None or record.quantity.is_fraction:
        return settings.mirror.any()
    return len(set(settings.replicate)) < len(settings)


# What each option must leave in the record.
OBEYED = {
    "bits": lambda record, value: record.bits == value and record.depth is None,
    "shots": lambda record, value: record.shots == value,
    "method": lambda record, value: value == "upea" or not record.settings.offset.any(),
    "window": lambda record, value: record.protocol.window == value,
    "iterative": lambda record, _: record.protocol.iterative,
    "chained": lambda record, _: record.protocol.chained_rounds,
    "ladder": lambda record, value: value == "auto" or (record.depth is not None) == value,
    "depth": lambda record, value: record.depth is not None and record.depth <= value,
    "calls": lambda record, value: record.total_calls <= value,
    "approximation_degree": lambda record, value: record.protocol.approximation_degree == value,
    "offset_range": lambda record, _: record.settings.offset.max() < 2.0**-record.bits,
    "mirror": lambda record, value: is_mirrored(record) in (value, None),
    "twirl": lambda record, value: record.runs[0].twirl == value,
    "decouple": lambda record, value: record.runs[0].decouple == value,
    "verify": lambda record, value: (record.runs[0].verify is not None) == value,
    "copies": lambda record, value: max(1, len(record.runs[0].copies)) == value,
    "merge": lambda record, _: record.noiseless or record.runs[0].powers != "merged",
    "estimator": lambda record, value: record.analysis.estimator == value,
    "correction": lambda record, _: not record.analysis.correction,
    "confidence": lambda record, value: record.analysis.confidence == value,
}


def draw(rng):
    """Return the number of a problem, and its options."""

    def one(values):
        return values[rng.integers(len(values))]

    names = rng.choice(list(OPTIONS), rng.integers(1, 5), replace=False).tolist()
    options = {name: one(OPTIONS[name]) for name in names}
    if options.keys().isdisjoint({"precision", "calls"}):
        options["shots"] = one(SHOTS)
    return int(rng.integers(len(PROBLEMS))), options | {"backend": one(BACKENDS)}


def answers(problem, options, seed):
    """Return whether a call gives an answer. Any fault but our own errors is raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", upea.UpeaWarning)
        try:
            experiment = upea.Experiment(PROBLEMS[problem](), seed=seed, **options)
            repr(experiment.preview())
            estimate = upea.analyze(experiment.run())
        except (upea.InputError, upea.ExecutionError):
            return False
    assert np.isfinite([estimate.value, estimate.stderr, *estimate.interval]).all()
    assert str(estimate)
    for name in options.keys() & OBEYED.keys():
        assert OBEYED[name](estimate.record, options[name]), f"{name} was ignored"
    return True


def trial(rng):
    call = draw(rng)
    try:
        return answers(*call, seed=rng), 0
    except Exception as fault:
        place = traceback.extract_tb(fault.__traceback__)[-1]
        print(f"{call}: {fault!r:.120} in {place.name}, line {place.lineno}", flush=True)
        return 0, 1


def rows(draws=3000):
    answered, faults = repeat(trial, draws)
    yield Row(f"Answers, of {draws:,} calls", f"{answered.sum():.0f}")
    yield at_most("Tracebacks and ignored options", int(faults.sum()), 0, "{}")
