"""One cell of a sweep, and the trials that score it against the true value."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit.library import PhaseGate
from qiskit_aer.noise import NoiseModel

from upea.analysis import analyze
from upea.errors import InputError, UpeaWarning, excerpt
from upea.evolution.base import Venue, fingerprint
from upea.execution.catalog import find_backend
from upea.execution.choose import choose_runner
from upea.experiment import Experiment
from upea.inference.circle import circular_distance
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.records.schema import Quantity
from upea.studies.methods import method_options

Trial = dict[str, Any]
_NOISY_PROCEDURE = "twirl, decouple, verify, idle decay"
_HIDDEN_ERRORS = ("detuning_khz", "zz_khz", "cz_phase_mrad", "error_seed")
_LATER_KEYS = (
    "zz_mean_khz",
    "stated_zz",
    "drift_khz",
    "jitter_khz",
    "leakage",
    "readout_crosstalk",
    "staleness",
    "pulse_error",
    "measured",
    "stale_qubits",
)


@dataclass(frozen=True)
class Cell:
    """One combination. `labels` are its columns in the table, and `options` those of its runs."""

    labels: Mapping[str, Any]
    problem: Problem | str
    method: str | Mapping[str, Any]
    options: Mapping[str, Any]
    seed: int

    @cached_property
    def key(self) -> str:
        """A hash of all that decides the results, so that a changed study never reuses old ones."""
        return fingerprint(self.first_key, _NOISY_PROCEDURE) if self._is_noisy else self.first_key

    @property
    def _is_noisy(self) -> bool:
        options = self.options
        return not choose_runner(options["backend"], options["backends_file"], None).noiseless

    @cached_property
    def first_key(self) -> str:
        """The key under which trials were stored before noisy runs were twirled and verified."""
        problem = self.problem
        described: object = problem
        if isinstance(problem, Problem):
            evolution = problem.evolution(Venue(may_taper=False))
            powers = "repeated" if evolution.quantity.kind == "energy" else evolution.powers
            described = *_stored_fields(evolution.recorded()), powers, evolution.register_calls(4)
        options = dict(self.options)
        options["backend"] = _describe(options["backend"], options.pop("backends_file"))
        method = self.method if isinstance(self.method, str) else sorted(self.method.items())
        return fingerprint(described, method, sorted(options.items()), self.seed)

    def prepare(self, repeat: int) -> tuple[Experiment, float | None]:
        """Return a repeat's experiment, and its true value if that was drawn at random."""
        problem, truth = self.problem, None
        if not isinstance(problem, Problem):
            # Every method and backend meets the same values, which sharpens comparisons.
            truth = float(np.random.default_rng([self.seed, repeat]).random())
            problem = _random_problem(problem, truth)
        method = (
            method_options(self.method, problem) if isinstance(self.method, str) else self.method
        )
        if clashes := method.keys() & {*self.options, "seed", "out", "precision"}:
            raise InputError(f"a method cannot set {min(clashes)}: the sweep does")
        seed = np.random.default_rng([int(self.key, 16), repeat])
        options = dict(self.options)
        if method.get("ladder") == "auto":
            del options["bits"]
        elif method.get("ladder") or problem.needs_ladder:  # as deep as the register would be
            bits = options.pop("bits")
            halved = problem.exact_evolution().quantity.is_fraction
            options["depth"] = method.get("depth", bits and 2 ** (bits - halved))
            options["shots"] = None if "calls" in method else options["shots"]
        return Experiment(problem, seed=seed, **{**options, **method}), truth


def run_trials(cell: Cell, repeats: Sequence[int]) -> list[Trial]:
    """Run some repeats of a cell. The true value is used only to score the finished estimate."""
    trials, known = [], None
    for repeat in repeats:
        experiment, truth = cell.prepare(repeat)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UpeaWarning)  # the table counts them
            estimate = analyze(experiment.run())
        if truth is None:
            assert isinstance(cell.problem, Problem)
            truth = known = cell.problem.true_value() if known is None else known
        error = estimate.value - truth
        if estimate.record.quantity.mapping == "turns":
            error = float(circular_distance(error))
            truth = estimate.value - error
        low, high = estimate.interval
        slack = 1e-12 * (1 + abs(truth))
        trials.append(
            {
                "cell": cell.key,
                "repeat": repeat,
                "error": error,
                "covered": bool(low - slack <= truth <= high + slack),
                "warned": bool(estimate.warnings),
                **estimate.cost.model_dump(),
            }
        )
    return trials


def _random_problem(name: object, value: float) -> Problem:
    if name == "random_phase":
        return PhaseProblem(PhaseGate(2 * np.pi * value), "1")
    if name == "random_amplitude":
        return AmplitudeProblem(np.sqrt([1 - value, value]), 0)
    raise InputError(
        f"a problem is a problem object, 'random_phase' or 'random_amplitude', not {excerpt(name)}"
    )


def _describe(backend: Any, backends_file: Any) -> str:
    if isinstance(backend, str):
        entry = find_backend(backend, backends_file)
        unset = () if any(getattr(entry, key, 0) for key in _HIDDEN_ERRORS) else _HIDDEN_ERRORS
        # Keys that came later count only if set, so that stored trials still match.
        later = [key for key in _LATER_KEYS if key not in entry.model_fields_set]
        return entry.model_dump_json(exclude={"description", *unset, *later})
    model = getattr(getattr(backend, "options", None), "noise_model", backend)
    errors = model.to_dict(serializable=True)["errors"] if isinstance(model, NoiseModel) else []
    content = [{key: value for key, value in each.items() if key != "id"} for each in errors]
    return json.dumps([type(backend).__name__, getattr(backend, "name", ""), content], default=str)


def _stored_fields(quantity: Quantity) -> list[object]:
    """Return a quantity's fields. Newer ones count only if set, so that stored keys still match."""
    newer = {"systematic_kind", "systematic_elsewhere", "curve"}
    return [
        *quantity.model_dump(exclude={*newer, "system", "trotter_steps"}).values(),
        *quantity.model_dump(include=newer, exclude_defaults=True).values(),
    ]
