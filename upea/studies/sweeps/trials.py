"""One cell of a sweep: the key under which its trials are stored, and how they are run and scored.

A cell is one combination of a problem, a method, a backend and a size. A trial is one run of a
cell, and its repeat is its number among the cell's runs. A record holds a run's raw data.

A method is a name or a dict of options. A rival is a published method with its own circuits and
estimator. A ladder is a run with no counting register, whose circuits apply the operator U up to
`depth` times. Each application of U is a call.

A cell's key is a hash of its content, which identifies its trials in the stored log and seeds them.
What enters that hash must not change, as `keys.py` explains.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from qiskit_aer.noise import NoiseModel

from upea.analysis import analyze
from upea.errors import InputError, UpeaWarning, excerpt
from upea.evolution.base import fingerprint
from upea.execution.base import RemoteRunner, Runner
from upea.execution.choose import choose_runner
from upea.execution.simulators.noise import scaled_model
from upea.experiment import Experiment, Membership
from upea.inference.circle import circular_distance
from upea.options import Choices, checked
from upea.problems.base import Problem
from upea.records.record import Record
from upea.studies.methods import RIVALS, RivalExperiment, one_qubit_problem
from upea.studies.sweeps.keys import describe_backend, describe_method, describe_problem
from upea.studies.sweeps.named_methods import Method, check_suits, resolve_method
from upea.studies.sweeps.powers import repeating_by_default, separates_steps
from upea.studies.sweeps.trial_log import Trial

# This text enters the key of every noisy cell. It separates their trials from those of early
# releases, whose noisy runs lacked the steps that it lists.
_NOISY_PROCEDURE = "twirl, decouple, verify, idle decay"
# This text enters the key of a cell whose Grover steps are kept apart by barriers. Releases up to
# the fourth let the transpiler merge those steps, even with `merge=False`.
_SEPARATED_STEPS = "separated steps"
# An interval that misses the true value by less than this relative amount counts as covering it.
# That allows for rounding when an estimate is exact, and its interval has no width.
_ROUNDING_TOLERANCE = 1e-12


class MethodResult(NamedTuple):
    """A method's estimate, its confidence interval if it gives one, and whether it warned."""

    value: float
    interval: tuple[float, float] | None
    warned: bool


@dataclass(frozen=True)
class Cell:
    """One combination in a sweep.

    Attributes:
        labels: The columns that identify the cell in the sweep's table.
        problem: A problem, or "random_phase" or "random_amplitude" for a one-qubit problem.
        method: A method's name, or its options.
        options: The options of `Experiment` that the sweep sets: the backend and the size.
        seed: The seed of the whole sweep.
        true_value: The phase or probability of a one-qubit problem. With None, each trial draws
            its own.
    """

    labels: Mapping[str, Any]
    problem: Problem | str
    method: str | Mapping[str, Any]
    options: Mapping[str, Any]
    seed: int
    true_value: float | None = None

    @cached_property
    def key(self) -> str:
        """A hash of everything that decides the results, so a changed study reuses no trials."""
        return fingerprint(self.base_key, _NOISY_PROCEDURE) if self._is_noisy else self.base_key

    @property
    def runner(self) -> Runner:
        """A new runner for the backend, with its noise unscaled. It makes no connection yet."""
        return choose_runner(self.options["backend"], self.options["backends_file"], None)

    @cached_property
    def _is_noisy(self) -> bool:
        """Whether the backend has noise of its own, even if this cell scales that noise to 0."""
        return not self.runner.noiseless

    @cached_property
    def is_remote(self) -> bool:
        """Whether the trials go to IBM's service."""
        return isinstance(self.runner, RemoteRunner)

    @cached_property
    def base_key(self) -> str:
        """A hash of the problem, the method, the options and the seed.

        It is the `key` of a noiseless cell. Early releases stored noisy cells under it too.
        """
        options = dict(self.options)
        options["backend"] = describe_backend(options["backend"], options.pop("backends_file"))
        if self.true_value is not None:
            options["true_value"] = self.true_value
        parts = [
            describe_problem(self.problem),
            describe_method(self._method),
            sorted(options.items()),
            self.seed,
        ]
        if self._separates_steps:
            parts.append(_SEPARATED_STEPS)
        return fingerprint(*parts)

    @cached_property
    def _method(self) -> Method:
        """What the method's label and entry stand for, on this problem and backend."""
        problem = self.problem_of(0)
        method = resolve_method(self.labels.get("method", ""), self.method, problem)
        check_suits(method, problem)
        return repeating_by_default(method, problem) if self._is_noisy else method

    @cached_property
    def _separates_steps(self) -> bool:
        return self._is_noisy and separates_steps(self._method, self.problem_of(0))

    @property
    def draws_true_values(self) -> bool:
        """Whether each trial has a random true value of its own."""
        return not isinstance(self.problem, Problem) and self.true_value is None

    def given_value(self, repeat: int) -> float:
        """Return the true phase or probability that a one-qubit problem is given in one repeat."""
        if self.true_value is not None:
            return self.true_value
        # This seed leaves out the cell's key. Every method and backend thus gets the same true
        # values, which makes comparisons between them more precise.
        return float(np.random.default_rng([self.seed, repeat]).random())

    def problem_of(self, repeat: int) -> Problem:
        """Return the problem of one repeat."""
        if isinstance(self.problem, Problem):
            return self.problem
        return one_qubit_problem(self.problem, self.given_value(repeat))

    def true_value_of(self, repeat: int) -> float:
        """Return the value against which one repeat is scored."""
        own = self._true_value_of_own_problem
        return self.given_value(repeat) if own is None else own

    @cached_property
    def _true_value_of_own_problem(self) -> float | None:
        """It may be costly to compute, and is the same in every repeat."""
        return self.problem.true_value() if isinstance(self.problem, Problem) else None

    def prepare(self, repeat: int, runner: Runner | None = None) -> Experiment:
        """Return the experiment of one repeat. With a `runner`, it can be a member of a scan."""
        problem = self.problem_of(repeat)
        options = self._experiment_options(problem)
        options["seed"] = np.random.default_rng([int(self.key, 16), repeat])
        scan = None if runner is None else Membership(runner, None)
        if self._method.rival:
            return RivalExperiment(RIVALS[self._method.rival], problem, scan=scan, **options)
        if scan is not None:
            return Experiment._within(scan, problem, options)
        return Experiment(problem, **options)

    @cached_property
    def _options_with_scaled_noise(self) -> Mapping[str, Any]:
        """The sweep's options, with a noise model scaled once, as that takes as long as a run."""
        backend, scale = self.options["backend"], self.options.get("noise_scale")
        if not isinstance(backend, NoiseModel) or scale is None:
            return self.options
        checked(Choices, {"noise_scale": scale})
        return {**self.options, "backend": scaled_model(backend, scale), "noise_scale": None}

    def _experiment_options(self, problem: Problem) -> dict[str, Any]:
        """Return the sweep's and the method's options. A ladder gets a depth in place of bits."""
        method = self._method.options
        if clashes := method.keys() & {*self.options, "seed", "out", "precision"}:
            raise InputError(
                f"a method cannot set {min(clashes)}, because the sweep controls it: remove it "
                "from the method's options, and give it to the sweep itself"
            )
        # An estimator that is a function is applied by `estimate`, and not by the experiment.
        method = {name: value for name, value in method.items() if not callable(value)}
        options = dict(self._options_with_scaled_noise)
        if method.get("ladder") == "auto":
            del options["bits"]
        elif method.get("ladder") or problem.needs_ladder:
            # The ladder gets about as many calls in its longest circuit as a register of these
            # bits makes in a shot: 2^bits, or half of that for a count or an amplitude.
            bits = options.pop("bits")
            halved = problem.exact_evolution().quantity.is_fraction
            options["depth"] = bits
            if bits:
                options["depth"] = 2 ** (bits - 1) if halved else 2**bits
            if "calls" in method:  # a budget of calls takes the place of the shots
                options["shots"] = None
        return options | method

    def estimate(self, record: Record) -> MethodResult:
        """Analyse a record with the rival's estimator, the user's own function, or else upea's."""
        user_estimator = self._method.options.get("estimator")
        result: Any
        if self._method.rival:
            result = RIVALS[self._method.rival].value(record)
        elif callable(user_estimator):
            result = user_estimator(record)
        else:
            result = analyze(record)
        # The result is a bare number, or an object with a value and perhaps more.
        value = getattr(result, "value", result)
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(
                "a method's estimator must return a finite number, or a result whose `value` is "
                f"one, not {excerpt(result)}"
            )
        return MethodResult(
            value=float(value),
            interval=getattr(result, "interval", None),
            warned=bool(getattr(result, "warnings", ())),
        )


def run_trials(cell: Cell, repeats: Sequence[int]) -> list[Trial]:
    """Run and score these repeats of a cell, on a backend that answers at once."""
    trials = []
    for repeat in repeats:
        experiment = cell.prepare(repeat)
        # An estimate repeats these warnings, and the table gives the share of trials with any.
        with warnings.catch_warnings(action="ignore", category=UpeaWarning):
            record = experiment.run()
        # The quote covers the planned shots. A run with a target precision may add more shots of
        # the same circuits, so the time is scaled up to the shots that really ran.
        seconds = experiment._runner.quote(experiment._compiled).seconds
        if seconds:
            seconds = seconds * record.shots / int(experiment.plan.settings.shots.sum())
        trials.append(scored(cell, repeat, record, seconds))
    return trials


def scored(cell: Cell, repeat: int, record: Record, qpu_seconds: float | None) -> Trial:
    """Return the error, the coverage and the cost of the trial that gave this record.

    The true value is used only to score the finished estimate.
    """
    with warnings.catch_warnings(action="ignore", category=UpeaWarning):
        result = cell.estimate(record)
    true_value = cell.true_value_of(repeat)
    if record.quantity.mapping == "turns":
        # A phase is periodic, so shift the true one by whole turns to lie nearest the estimate.
        true_value = result.value - float(circular_distance(result.value, true_value))
    return {
        "cell": cell.key,
        "repeat": repeat,
        "error": result.value - true_value,
        "covered": _covers(result.interval, true_value),
        "warned": result.warned,
        **record.runs[0].cost.model_dump(),
        "total_calls": record.total_calls,
        "total_gates": _total_gates(record),
        "qpu_seconds": qpu_seconds,
    }


def _covers(interval: tuple[float, float] | None, true_value: float) -> bool | None:
    """Return whether the interval holds the true value, or None if there is no interval."""
    if not interval:
        return None
    slack = _ROUNDING_TOLERANCE * (1 + abs(true_value))
    return bool(interval[0] - slack <= true_value <= interval[1] + slack)


def _total_gates(record: Record) -> float | None:
    """Return the two-qubit gates of all a run's shots, or None if they are unknown.

    A record states the gates of its deepest circuit only. A shallower circuit is assumed to have
    gates in proportion to its calls.
    """
    deepest, calls = record.runs[0].cost, record.total_calls
    if not deepest.two_qubit_gates:
        return deepest.two_qubit_gates
    deepest_shots = calls / deepest.unitary_calls if deepest.unitary_calls else record.shots
    return deepest.two_qubit_gates * deepest_shots
