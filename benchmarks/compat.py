"""A program for each of the six classes, with upea's import and with the peer's."""

import warnings

import qiskit_algorithms
from qiskit.primitives import StatevectorSampler

from benchmarks.measure import at_most, repeat, rms
from tests.test_compat import PROGRAMS
from upea import compat

RUNS = 200


def trial(rng, program):
    warnings.simplefilter("ignore")
    truth = rng.uniform(0.05, 0.95)
    return [
        program(library, StatevectorSampler(seed=rng), truth) - truth
        for library in (compat, qiskit_algorithms)
    ]


def rows():
    for program in PROGRAMS:
        ours, theirs = map(rms, repeat(trial, RUNS, program))
        detail = f" ({ours:.1e} against {theirs:.1e})"
        yield at_most(f"{program.__name__}: RMSE over the peer's", ours / theirs, 1, detail=detail)
