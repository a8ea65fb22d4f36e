"""One cell of a sweep: the key under which its trials are stored, and how they are run and scored.

A cell is one combination of a problem, a method, a backend and a size. A trial is one run of a
cell, and its repeat is its number among the cell's runs. A record holds a run's raw data.

A method is a name or a dict of options. A rival is a published method with its own circuits and
estimator. A ladder is a run with no counting register, whose circuits apply the operator U up to
`depth` times. Each application of U is a call.

A cell's key is a hash of its content. It identifies the cell's trials in the stored log, and it
seeds them. Everything that enters the hash must therefore stay exactly as it is, down to its order
and its text, or stored sweeps could no longer be resumed.
"""

import inspect
import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit.library import PhaseGate
from qiskit_aer.noise import NoiseModel

from upea.analysis import analyze
from upea.errors import InputError, UpeaWarning, excerpt
from upea.evolution.base import RunContext, fingerprint
from upea.execution.catalog import FakeEntry, find_backend
from upea.execution.choose import choose_runner
from upea.experiment import Experiment
from upea.inference.circle import circular_distance
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.records.record import Record
from upea.records.schema import Quantity
from upea.studies.methods import RIVALS, Rival, RivalExperiment, method_options
from upea.studies.sweeps.trial_log import Trial

# This text enters the key of every noisy cell. It separates their trials from those of early
# releases, whose noisy runs lacked the steps that it lists.
_NOISY_PROCEDURE = "twirl, decouple, verify, idle decay"
# The keys of a device model for its coherent errors. They enter a cell's key only if at least one
# of them is nonzero, so that a model without such errors keeps its key from early releases.
_COHERENT_ERROR_KEYS = ("detuning_khz", "zz_khz", "cz_phase_mrad", "error_seed")
# Keys that later releases added to device models. For the same reason, each of them enters a
# cell's key only if it was set explicitly.
_LATER_DEVICE_KEYS = (
    "zz_mean_khz",
    "stated_zz",
    "drift_khz",
    "jitter_khz",
    "leakage",
    "staleness",
    "readout_crosstalk",
    "pulse_error",
    "measured",
    "stale_qubits",
)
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
        problem: A problem, or "random_phase" or "random_amplitude" for a new value in each trial.
        method: A method's name, or its options.
        options: The options of `Experiment` that the sweep sets: the backend and the size.
        seed: The seed of the whole sweep.
    """

    labels: Mapping[str, Any]
    problem: Problem | str
    method: str | Mapping[str, Any]
    options: Mapping[str, Any]
    seed: int

    @cached_property
    def key(self) -> str:
        """A hash of everything that decides the results, so a changed study reuses no trials."""
        return fingerprint(self.base_key, _NOISY_PROCEDURE) if self._is_noisy else self.base_key

    @property
    def _is_noisy(self) -> bool:
        options = self.options
        return not choose_runner(options["backend"], options["backends_file"], None).noiseless

    @cached_property
    def base_key(self) -> str:
        """A hash of the problem, the method, the options and the seed.

        It is the `key` of a noiseless cell. Early releases stored noisy cells under it too.
        """
        options = dict(self.options)
        options["backend"] = _describe_backend(options["backend"], options.pop("backends_file"))
        return fingerprint(
            _describe_problem(self.problem),
            _describe_method(self.method),
            sorted(options.items()),
            self.seed,
        )

    def prepare(self, repeat: int) -> tuple[Experiment, float | None]:
        """Return the experiment of one repeat, and its true value if that was drawn at random."""
        problem, true_value = self.problem, None
        if not isinstance(problem, Problem):
            # This seed leaves out the cell's key. Every method and backend thus gets the same true
            # values, which makes comparisons between them more precise.
            true_value = float(np.random.default_rng([self.seed, repeat]).random())
            problem = _random_problem(problem, true_value)
        options = self._experiment_options(problem)
        seed = np.random.default_rng([int(self.key, 16), repeat])
        if self._rival:
            return RivalExperiment(self._rival, problem, seed=seed, **options), true_value
        return Experiment(problem, seed=seed, **options), true_value

    def _experiment_options(self, problem: Problem) -> dict[str, Any]:
        """Return the sweep's and the method's options. A ladder gets a depth in place of bits."""
        method = self.method
        if isinstance(method, str):
            method = method_options(method, problem)
        if clashes := method.keys() & {*self.options, "seed", "out", "precision"}:
            raise InputError(
                f"a method cannot set {min(clashes)}, because the sweep controls it: remove it "
                "from the method's options, and give it to the sweep itself"
            )
        # An estimator that is a function is applied by `estimate`, and not by the experiment.
        method = {name: value for name, value in method.items() if not callable(value)}
        options = dict(self.options)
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
        user_estimator = self.method.get("estimator") if isinstance(self.method, Mapping) else None
        result: Any
        if self._rival:
            result = self._rival.value(record)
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

    @property
    def _rival(self) -> Rival | None:
        """The rival that the method names, or None if the method is not a rival."""
        return RIVALS.get(self.method) if isinstance(self.method, str) else None


def run_trials(cell: Cell, repeats: Sequence[int]) -> list[Trial]:
    """Run these repeats of a cell, and return for each its error, its coverage and its cost.

    The true value is used only to score the finished estimate.
    """
    trials = []
    fixed_true_value = None  # it may be costly to compute, and is the same in every repeat
    for repeat in repeats:
        experiment, true_value = cell.prepare(repeat)
        with warnings.catch_warnings():
            # The result repeats these warnings, and the table gives the share of trials with any.
            warnings.simplefilter("ignore", UpeaWarning)
            record = experiment.run()
            result = cell.estimate(record)
        if true_value is None:
            assert isinstance(cell.problem, Problem)
            if fixed_true_value is None:
                fixed_true_value = cell.problem.true_value()
            true_value = fixed_true_value
        if record.quantity.mapping == "turns":
            # A phase is periodic, so shift the true one by whole turns to lie nearest the estimate.
            true_value = result.value - float(circular_distance(result.value, true_value))
        trials.append(
            {
                "cell": cell.key,
                "repeat": repeat,
                "error": result.value - true_value,
                "covered": _covers(result.interval, true_value),
                "warned": result.warned,
                **record.runs[0].cost.model_dump(),
                **_total_costs(experiment, record),
            }
        )
    return trials


def _covers(interval: tuple[float, float] | None, true_value: float) -> bool | None:
    """Return whether the interval holds the true value, or None if there is no interval."""
    if not interval:
        return None
    slack = _ROUNDING_TOLERANCE * (1 + abs(true_value))
    return bool(interval[0] - slack <= true_value <= interval[1] + slack)


def _total_costs(experiment: Experiment, record: Record) -> dict[str, float | None]:
    """Return the calls, two-qubit gates and QPU seconds of all a run's shots, or None if unknown.

    A record states the gates of its deepest circuit only. A shallower circuit is assumed to have
    gates in proportion to its calls.
    """
    deepest, calls = record.runs[0].cost, record.total_calls
    gates: float | None = deepest.two_qubit_gates
    if gates:
        deepest_shots = calls / deepest.unitary_calls if deepest.unitary_calls else record.shots
        gates = gates * deepest_shots
    # The quote covers the planned shots. A run with a target precision may add more shots of the
    # same circuits, so the time is scaled up to the shots that really ran.
    seconds = experiment._runner.quote(experiment._compiled).seconds
    if seconds:
        seconds = seconds * record.shots / int(experiment.plan.settings.shots.sum())
    return {"total_calls": calls, "total_gates": gates, "qpu_seconds": seconds}


def _random_problem(name: object, value: float) -> Problem:
    """Return the one-qubit problem of this name whose true phase or probability is `value`."""
    if name == "random_phase":
        return PhaseProblem(PhaseGate(2 * np.pi * value), "1")
    if name == "random_amplitude":
        return AmplitudeProblem(np.sqrt([1 - value, value]), 0)
    raise InputError(
        "a sweep's problem must be a problem object such as upea.PhaseProblem, 'random_phase' or "
        f"'random_amplitude', not {excerpt(name)}"
    )


def _describe_problem(problem: Problem | str) -> object:
    """Return what stands for a problem in a cell's key. A random problem's name stands for itself.

    A problem object is described as it would run on an ideal simulator, with all its qubits: by
    the quantity that it measures, how it builds the powers of U, and the calls of a 4-bit register.
    The last two tell apart different circuits for the same quantity.
    """
    if not isinstance(problem, Problem):
        return problem
    evolution = problem.evolution(RunContext(may_taper=False))
    # Stored keys have "repeated" for every energy, however its powers are built.
    powers = "repeated" if evolution.quantity.kind == "energy" else evolution.powers
    return *_describe_quantity(evolution.recorded()), powers, evolution.register_calls(4)


def _describe_quantity(quantity: Quantity) -> list[object]:
    """Return the values of those fields of a quantity that enter a cell's key.

    Fields that later releases added are left out, or count only if they differ from their
    defaults, so that the keys of stored trials still match.
    """
    only_if_set = {"systematic_kind", "systematic_elsewhere", "curve"}
    return [
        *quantity.model_dump(exclude={*only_if_set, "system", "trotter_steps"}).values(),
        *quantity.model_dump(include=only_if_set, exclude_defaults=True).values(),
    ]


def _describe_method(method: str | Mapping[str, Any]) -> object:
    """Return what stands for a method in a cell's key: its name, or its sorted options."""
    if isinstance(method, str):
        return method
    return sorted(
        (name, _describe_function(name, value) if callable(value) else value)
        for name, value in method.items()
    )


def _describe_function(option_name: str, function: object) -> str:
    """Return a text for a function that is the same in every process, and changes with its code.

    The text has the function's bytecode, constants, global names, defaults and captured values.
    Memory addresses and file locations are removed from it, since they vary from run to run.
    """
    if not inspect.isfunction(function):
        raise InputError(
            f"a method's {option_name} must be a plain function, and not another kind of "
            "callable: wrap it in a def or a lambda"
        )
    code = function.__code__
    captured = [variable.cell_contents for variable in function.__closure__ or ()]
    parts = code.co_code, code.co_consts, code.co_names, function.__defaults__, captured
    return re.sub(r" at 0x\w+(, file [^>]*)?", "", repr(parts))


def _describe_backend(backend: Any, backends_file: Any) -> str:
    """Return the JSON text that stands for a backend in a cell's key.

    A named backend is described by its definition, so that editing backends.yaml changes the key.
    Any other backend is described by its class, its name and the errors of its noise model.
    """
    if isinstance(backend, str | FakeEntry):
        entry = find_backend(backend, backends_file) if isinstance(backend, str) else backend
        excluded = {"description"}
        if not any(getattr(entry, key, 0) for key in _COHERENT_ERROR_KEYS):
            excluded.update(_COHERENT_ERROR_KEYS)
        excluded.update(key for key in _LATER_DEVICE_KEYS if key not in entry.model_fields_set)
        return entry.model_dump_json(exclude=excluded)
    # The backend is a simulator with a noise model among its options, or is itself a noise model.
    model = getattr(getattr(backend, "options", None), "noise_model", backend)
    errors = model.to_dict(serializable=True)["errors"] if isinstance(model, NoiseModel) else []
    # Aer gives each error a random id, which must not change the key.
    errors = [{key: value for key, value in error.items() if key != "id"} for error in errors]
    return json.dumps([type(backend).__name__, getattr(backend, "name", ""), errors], default=str)
