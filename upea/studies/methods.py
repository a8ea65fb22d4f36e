"""The methods that studies compare, by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from upea.analysis import analyze
from upea.errors import InputError, excerpt
from upea.experiment import Experiment
from upea.problems.base import Problem
from upea.records.record import Record
from upea.reports.estimate import Estimate
from upea.studies.rivals import RIVALS

_UNMITIGATED: dict[str, Any] = {"twirl": False, "decouple": False, "verify": False}


def method_options(name: str, problem: Problem) -> dict[str, Any]:
    """Return the options that a method's name stands for."""
    ideal = "mixture" if problem.exact_evolution().quantity.is_fraction else "mle"
    methods: dict[str, dict[str, Any]] = {
        "pea": {"method": "pea", "estimator": "mode"},
        "pea_mle": {"method": "pea", "estimator": ideal},
        "upea_mle": {"mirror": False, "estimator": ideal, **_UNMITIGATED},
        "upea": {},
        "ladder": {"ladder": True},
        **{rival: {"ladder": True} for rival in RIVALS},
        "auto": {"ladder": "auto"},
        "unmitigated": _UNMITIGATED,
        **{f"{name}_only": _UNMITIGATED | {name: "auto"} for name in _UNMITIGATED},
    }
    if name not in methods:
        raise InputError(f"no method is named {excerpt(name)}: choose from {', '.join(methods)}")
    return methods[name]


def plain_pea(problem: Problem, like: Record, options: Mapping[str, Any]) -> dict[str, Estimate]:
    """Run plain PEA with the bits, shots and backend of a run, and read it in both usual ways."""
    shared = ("backend", "backends_file", "noise_scale", "seed", "iterative")
    chosen = {name: options[name] for name in shared if name in options}
    # As deep as a ladder, which has no bits of its own.
    depth = like.depth
    bits = like.bits if depth is None else (depth + 1).bit_length() - 1
    record = Experiment(problem, method="pea", bits=max(1, bits), shots=like.shots, **chosen).run()
    labels = {"pea": "PEA, most frequent outcome", "pea_mle": "PEA, maximum likelihood"}
    return {
        label: analyze(record, estimator=method_options(name, problem)["estimator"])
        for name, label in labels.items()
    }
