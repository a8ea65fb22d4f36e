"""One cell of a sweep, the trials that score it, and their log, from which a sweep resumes."""

import contextlib
import inspect
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np
from qiskit.circuit.library import PhaseGate
from qiskit_aer.noise import NoiseModel

from upea.analysis import analyze
from upea.errors import ExecutionError, InputError, UpeaWarning, excerpt
from upea.evolution.base import RunContext, fingerprint
from upea.execution.catalog import FakeEntry, find_backend
from upea.execution.choose import choose_runner
from upea.experiment import Experiment
from upea.files import read_text
from upea.inference.circle import circular_distance
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.records.record import MAX_RECORD_BYTES, Record
from upea.records.schema import Cost, Quantity
from upea.studies.methods import RIVALS, Rival, RivalExperiment, method_options

Trial = dict[str, Any]
# What all of a run's shots cost.
TOTALS = "total_calls", "total_gates", "qpu_seconds"
_NOISY_PROCEDURE = "twirl, decouple, verify, idle decay"
_HIDDEN_ERRORS = ("detuning_khz", "zz_khz", "cz_phase_mrad", "error_seed")
_LATER_KEYS: tuple[str, ...] = (
    "zz_mean_khz",
    "stated_zz",
    "drift_khz",
    "jitter_khz",
    "leakage",
    "staleness",
)
_LATER_KEYS += ("readout_crosstalk", "pulse_error", "measured", "stale_qubits")
TRIALS_VERSION = 2

_FIELDS = {"version", "cell", "repeat", "error", "covered", "warned", *Cost.model_fields, *TOTALS}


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
            evolution = problem.evolution(RunContext(may_taper=False))
            powers = "repeated" if evolution.quantity.kind == "energy" else evolution.powers
            described = *_stored_fields(evolution.recorded()), powers, evolution.register_calls(4)
        options = dict(self.options)
        options["backend"] = _describe(options["backend"], options.pop("backends_file"))
        method: Any = self.method
        method = method if isinstance(method, str) else sorted(map(_stable, method.items()))
        return fingerprint(described, method, sorted(options.items()), self.seed)

    def prepare(self, repeat: int) -> tuple[Experiment, float | None]:
        """Return a repeat's experiment, and its true value if that was drawn at random."""
        problem, truth = self.problem, None
        if not isinstance(problem, Problem):
            # Every method and backend meets the same values, which sharpens comparisons.
            truth = float(np.random.default_rng([self.seed, repeat]).random())
            problem = _random_problem(problem, truth)
        method = self.method
        method = method_options(method, problem) if isinstance(method, str) else method
        if clashes := method.keys() & {*self.options, "seed", "out", "precision"}:
            raise InputError(f"a method cannot set {min(clashes)}: the sweep does")
        seed = np.random.default_rng([int(self.key, 16), repeat])
        options = dict(self.options)
        method = {name: value for name, value in method.items() if not callable(value)}
        if method.get("ladder") == "auto":
            del options["bits"]
        elif method.get("ladder") or problem.needs_ladder:  # as deep as the register would be
            bits = options.pop("bits")
            halved = problem.exact_evolution().quantity.is_fraction
            options["depth"] = method.get("depth", bits and 2 ** (bits - halved))
            options["shots"] = None if "calls" in method else options["shots"]
        launch = partial(RivalExperiment, self._rival) if self._rival else Experiment
        return launch(problem, seed=seed, **{**options, **method}), truth

    def read(self, record: Record) -> tuple[float, tuple[float, float] | None, bool]:
        """Return the method's value, its interval if it gives one, and whether it warns."""
        own = self.method.get("estimator") if isinstance(self.method, Mapping) else None
        read: Any = self._rival.value if self._rival else own if callable(own) else analyze
        found = read(record)
        value = getattr(found, "value", found)
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(
                f"an estimator must return a number, or a result with a value, not {excerpt(found)}"
            )
        return float(value), getattr(found, "interval", None), bool(getattr(found, "warnings", ()))

    @property
    def _rival(self) -> Rival | None:
        return RIVALS.get(self.method) if isinstance(self.method, str) else None


def run_trials(cell: Cell, repeats: Sequence[int]) -> list[Trial]:
    """Run some repeats of a cell. The true value is used only to score the finished estimate."""
    trials, known = [], None
    for repeat in repeats:
        experiment, truth = cell.prepare(repeat)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UpeaWarning)  # the table counts them
            value, interval, warned = cell.read(record := experiment.run())
        if truth is None:
            assert isinstance(cell.problem, Problem)
            truth = known = cell.problem.true_value() if known is None else known
        if record.quantity.mapping == "turns":
            truth = value - float(circular_distance(value, truth))
        slack = 1e-12 * (1 + abs(truth))
        trials.append(
            {
                "cell": cell.key,
                "repeat": repeat,
                "error": value - truth,
                "covered": interval and bool(interval[0] - slack <= truth <= interval[1] + slack),
                "warned": warned,
                **record.runs[0].cost.model_dump(),
                **dict(zip(TOTALS, _totals(experiment, record), strict=True)),
            }
        )
    return trials


def _totals(experiment: Experiment, record: Record) -> tuple[float | None, ...]:
    """The gates of a shallower circuit are taken in proportion to its calls."""
    cost, calls = record.runs[0].cost, record.total_calls
    shots = calls / cost.unitary_calls if cost.unitary_calls else record.shots
    # Further rounds for a precision repeat the first one's circuits.
    seconds = experiment._runner.quote(experiment._compiled).seconds
    seconds = seconds and seconds * record.shots / int(experiment.plan.settings.shots.sum())
    return calls, cost.two_qubit_gates and cost.two_qubit_gates * shots, seconds


def _stable(option: tuple[str, Any]) -> tuple[str, Any]:
    """Name a function by what it does, since its address differs from run to run."""
    name, value = option
    if not callable(value):
        return option
    if not inspect.isfunction(value):
        raise InputError(f"a method's {name} must be a plain function")
    code, held = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
    parts = code.co_code, code.co_consts, code.co_names, value.__defaults__, held
    return name, re.sub(r" at 0x\w+(, file [^>]*)?", "", repr(parts))


def _random_problem(name: object, value: float) -> Problem:
    if name == "random_phase":
        return PhaseProblem(PhaseGate(2 * np.pi * value), "1")
    if name == "random_amplitude":
        return AmplitudeProblem(np.sqrt([1 - value, value]), 0)
    raise InputError(
        f"a problem is a problem object, 'random_phase' or 'random_amplitude', not {excerpt(name)}"
    )


def _describe(backend: Any, backends_file: Any) -> str:
    if isinstance(backend, str | FakeEntry):
        entry = find_backend(backend, backends_file) if isinstance(backend, str) else backend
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


class TrialLog:
    """Finished trials by cell and repeat, each also a line of `file`."""

    def __init__(self, text: str = "", file: IO[str] | None = None) -> None:
        self._file = file
        self.trials: dict[tuple[str, int], Trial] = {}
        for line in text.split("\n"):
            try:
                trial = json.loads(line)
            except (ValueError, RecursionError):
                continue  # cut short by a kill, so it runs again
            if isinstance(trial, dict) and trial.get("version") == 1:  # it had no totals
                trial |= {"version": 2} | dict.fromkeys(TOTALS)
            is_ours = isinstance(trial, dict) and trial.keys() == _FIELDS
            if not is_ours or trial["version"] != TRIALS_VERSION:
                raise InputError("trials.jsonl was written by something else, or by a newer upea")
            self.trials[trial["cell"], trial["repeat"]] = trial

    def add(self, trials: Sequence[Trial]) -> None:
        """Keep trials, on disk at once."""
        self.trials |= {(trial["cell"], trial["repeat"]): trial for trial in trials}
        if self._file is not None:
            lines = (json.dumps({"version": TRIALS_VERSION, **trial}) for trial in trials)
            self._file.writelines(line + "\n" for line in lines)
            self._file.flush()


@contextlib.contextmanager
def open_log(directory: Path | None) -> Iterator[TrialLog]:
    """Open a directory's log for this process alone, or with None a log in memory."""
    if directory is None:
        yield TrialLog()
        return
    path = directory / "trials.jsonl"
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(directory / ".lock", timeout=0))
            file = stack.enter_context(path.open("a", encoding="utf-8"))
        except filelock.Timeout:
            raise ExecutionError(f"Another sweep is writing to {directory}.") from None
        except OSError as error:
            raise InputError(f"cannot write in {directory}: {error.strerror}") from None
        text = read_text(path, MAX_RECORD_BYTES) if file.tell() > 1 else "\n"
        log = TrialLog(text, file)
        file.write("" if text.endswith("\n") else "\n")
        yield log
