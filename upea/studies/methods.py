"""The names of the methods that studies compare, and the options that each name stands for.

A method is either a set of upea's own options or a rival: a published method with its own choice of
circuits and its own estimator, which `upea.studies.rivals` implements. A ladder is a run with no
counting register, whose circuits apply an operator up to `depth` times. A fraction is a count or an
amplitude.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.circuit.library import PhaseGate

from upea.analysis import analyze
from upea.errors import InputError, excerpt
from upea.experiment import Experiment
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.records.record import Record
from upea.reports.results import Estimate
from upea.studies.rivals.experiment import RIVALS, Rival, RivalExperiment

__all__ = ["RIVALS", "Rival", "RivalExperiment", "method_options", "one_qubit_problem", "plain_pea"]

# The options that turn off all error mitigation.
_UNMITIGATED: dict[str, Any] = {"twirl": False, "decouple": False, "verify": False}


def method_options(name: str, problem: Problem) -> dict[str, Any]:
    """Return the options of `Experiment` that a method's name stands for, on this problem."""
    # The maximum-likelihood estimator without a noise model. For a fraction, each shot measures
    # +φ or -φ at random, so the likelihood is a mixture of the two.
    ideal_mle = "mixture" if problem.exact_evolution().quantity.is_fraction else "mle"
    methods: dict[str, dict[str, Any]] = {
        # Textbook phase estimation, read by its most frequent outcome or by maximum likelihood.
        "pea": {"method": "pea", "estimator": "mode"},
        "pea_mle": {"method": "pea", "estimator": ideal_mle},
        # The protocol of Lu and Lin's paper, with an independent offset for each shot.
        "paper": {"method": "paper"},
        # The same idea with upea's evenly spread offsets, and none of its measures against noise.
        "upea_mle": {"mirror": False, "estimator": ideal_mle, **_UNMITIGATED},
        "upea": {},
        "ladder": {"ladder": True},
        # A rival starts from the ladder's plan, which `RivalExperiment` then changes.
        **{rival: {"ladder": True} for rival in RIVALS},
        "auto": {"ladder": "auto"},
        "unmitigated": _UNMITIGATED,
        "twirl_only": _UNMITIGATED | {"twirl": "auto"},
        "decouple_only": _UNMITIGATED | {"decouple": "auto"},
        "verify_only": _UNMITIGATED | {"verify": "auto"},
    }
    if name not in methods:
        raise InputError(f"no method is named {excerpt(name)}: choose from {', '.join(methods)}")
    return methods[name]


def plain_pea(problem: Problem, like: Record, options: Mapping[str, Any]) -> dict[str, Estimate]:
    """Run textbook phase estimation (PEA) at the size of an earlier run, for comparison.

    `like` is the record of the earlier run, and `options` are the options that it was given. The
    result maps a label to each of two estimates from the same shots: the most frequent outcome,
    and the maximum-likelihood value.
    """
    shared_names = ("backend", "backends_file", "noise_scale", "seed", "iterative")
    shared = {name: options[name] for name in shared_names if name in options}
    # A ladder has a depth in place of bits. It is matched by the most bits for which 2^bits - 1,
    # the register's calls of U in one shot, does not exceed that depth.
    bits = like.bits if like.depth is None else (like.depth + 1).bit_length() - 1
    record = Experiment(problem, method="pea", bits=max(1, bits), shots=like.shots, **shared).run()
    labels = {"pea": "PEA, most frequent outcome", "pea_mle": "PEA, maximum likelihood"}
    return {
        label: analyze(record, estimator=method_options(name, problem)["estimator"])
        for name, label in labels.items()
    }


def one_qubit_problem(name: object, value: float) -> Problem:
    """Return the one-qubit problem of this name whose true phase or probability is `value`."""
    if name == "random_phase":
        return PhaseProblem(PhaseGate(2 * np.pi * value), "1")
    if name == "random_amplitude":
        return AmplitudeProblem(np.sqrt([1 - value, value]), 0)
    raise InputError(
        "a sweep's problem must be a problem object such as upea.PhaseProblem, 'random_phase' or "
        f"'random_amplitude', not {excerpt(name)}"
    )
