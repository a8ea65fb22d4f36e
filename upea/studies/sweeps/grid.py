"""Run a sweep, and summarise it in a table.

A sweep covers a grid: problem × method × backend × noise scale × device keys × size × true value.
A cell is one point of that grid, and one row of the table. A trial is one run of a cell, scored
against the true value, and each cell has `repeats` trials. Finished trials are kept in a log under
their cell's key, which is a hash of the cell's content, so that an interrupted sweep can resume.

A device model is a simulated backend built from the calibration of a real device. Its keys are its
parameters in backends.yaml, such as `zz_khz`.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from qiskit_aer.noise import NoiseModel

from upea.errors import InputError, excerpt
from upea.execution.base import RemoteRunner
from upea.execution.catalog import FakeEntry, find_backend, is_scalable
from upea.execution.choose import choose_runner
from upea.execution.simulators.device import DeviceRunner
from upea.files import PathLike, make_directory
from upea.options import checked
from upea.problems.base import Problem
from upea.progress import track
from upea.studies.service import announce_cost
from upea.studies.sweeps.dry_run import cost_table
from upea.studies.sweeps.submissions import ServiceTrials, Trials
from upea.studies.sweeps.table import PlannedCell, save_table, tabulate
from upea.studies.sweeps.trial_log import TrialLog, open_log, read_log
from upea.studies.sweeps.trials import Cell, run_trials
from upea.studies.sweeps.workers import run_tasks

# A limit that catches a mistyped grid before it fills the memory, where all trials are held.
MAX_TRIALS = 10**7
# The trials that a worker gets at once. It is an empirical choice: more of them save overhead, and
# fewer balance the load better and lose less work in an interruption.
_REPEATS_PER_TASK = 5
# The defaults of `sweep` for the size of a run.
_DEFAULT_BITS = 4
_DEFAULT_SHOTS = 4096


class _BackendVariant(NamedTuple):
    """A backend at one noise scale and one value of each device key.

    `labels` are its columns in the table, and `options` are what `Experiment` needs to run on it.
    On IBM's service, the cells are planned with one `remote_runner`, and so with one connection.
    """

    labels: dict[str, Any]
    options: dict[str, Any]
    remote_runner: RemoteRunner | None


def sweep(
    *,
    problems: Mapping[str, Problem | str] | Sequence[str] = ("random_phase",),
    methods: Mapping[str, Mapping[str, Any] | str] | Sequence[str] = ("pea", "pea_mle", "upea"),
    backends: Mapping[str, Any] | Sequence[str] = ("aer",),
    noise_scales: Iterable[float] | float = 1.0,
    device_keys: Mapping[str, Iterable[float] | float] | None = None,
    bits: Iterable[int | None] | int | None = _DEFAULT_BITS,
    shots: Iterable[int] | int = _DEFAULT_SHOTS,
    precision: Iterable[float] | float | None = None,
    true_values: Iterable[float] | float | None = None,
    repeats: int = 100,
    seed: int = 0,
    backends_file: PathLike | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    dask: Any = None,
    dry_run: bool = False,
    wait: bool = True,
) -> pd.DataFrame:
    """Run every combination of the arguments many times, and score it against the true value.

    On a noisy backend U is really repeated, unless a method has the option `merge=True`. All the
    trials for IBM's service are one submission, which is refused if it would pass the cap on QPU
    time. Its record is saved in `out` before any job is sent.

    Args:
        problems: "random_phase" or "random_amplitude" in a list, or a dict from a label to one of
            those names or to a problem.
        methods: Names, or a dict from a label to a name or to options. A label that is a method's
            name runs that method, with those options added. An `estimator` may be a function from
            a record to a value.
        backends: Names, or a dict from a label to a backend.
        noise_scales: The factors by which each backend's noise is multiplied.
        device_keys: Values to try for keys of the device models, such as {"zz_khz": [0, 30]}.
        bits: The numbers of counting qubits. With None, upea chooses the size of each run.
        shots: The shots of each run.
        precision: Target errors from which upea sizes the runs, in place of `bits` and `shots`.
        true_values: The phases (in turns) of "random_phase", or the probabilities of
            "random_amplitude", to run at in place of random ones. Each gets a row.
        repeats: The number of runs of each combination.
        seed: The seed from which all the runs' random numbers are derived.
        backends_file: A backends.yaml that defines more names.
        out: A directory. Trials are saved there as they finish, a second call runs only what is
            missing, and the table goes to table.csv.
        workers: The number of processes, by default one for each core.
        dask: A Dask client or a scheduler's address, to run on in place of local processes.
        dry_run: Whether to run nothing, and return a row for each backend instead, with the
            `trials` and `shots` still to run, their `jobs` and `qpu_seconds`, and any `warnings`.
        wait: If False, only submit the trials for IBM's service, and return a row for each `record`
            that is awaited. The same call with `wait=True` then finishes the sweep.

    Returns:
        A table with a row for each combination: its bias, MAE, RMSE, coverage, cost and rms bias
        over the true values, each with its standard error in a column whose name ends in `_se`.
        The last column says whether the `powers` of U were repeated or computed.

    Example:
        >>> table = upea.studies.sweep(methods=["upea"], shots=[16, 64], repeats=2, workers=1)
        >>> table.shots.tolist()
        [16, 64]
    """
    _check_whole_number("repeats", repeats, minimum=2)
    _check_whole_number("seed", seed, minimum=0)
    if workers is not None:
        _check_whole_number("workers", workers, minimum=1)
    variants = _backend_variants(backends, noise_scales, device_keys or {}, backends_file)
    sizes = _sizes(bits, shots, precision)
    labelled_problems, labelled_methods = _labelled(problems), _labelled(methods)
    values = _true_values(true_values, labelled_problems)
    cell_count = len(labelled_problems) * len(labelled_methods) * len(variants) * len(sizes)
    _check_trial_count(cell_count * len(values) * repeats)
    has_remote_backend = any(variant.remote_runner for variant in variants)
    _check_waiting(has_remote_backend, out, dry_run=dry_run, wait=wait)
    planned_cells = [
        _planned_cell(problem, method, variant, size, true_value, int(seed))
        for problem, method, variant, size, true_value in itertools.product(
            labelled_problems, labelled_methods, variants, sizes, values
        )
    ]
    if dry_run:
        return _dry_run(planned_cells, repeats, None if out is None else Path(out).expanduser())

    directory = None if out is None else make_directory(out)
    with open_log(directory) as log:
        keys = [_key_in_log(planned.cell, log, repeats) for planned in planned_cells]
        local, remote = _missing_trials(planned_cells, keys, log, repeats)
        on_service = ServiceTrials(remote, directory)
        submission = on_service.planned(keys)
        if submission is not None:
            announce_cost(submission)
        if not wait:
            return on_service.submit(submission)
        # Free trials go first, so that a fault in the user's own estimator costs no QPU time.
        tasks = _as_tasks(local)
        for trials in track(run_tasks(run_trials, tasks, workers, dask), "Sweeping", len(tasks)):
            log.add(trials)
        on_service.finish(submission, log)
    trials_by_cell = [[log.trials[key, repeat] for repeat in range(repeats)] for key in keys]
    table = tabulate(planned_cells, trials_by_cell)
    if directory is not None:
        save_table(table, directory)
    return table


def _dry_run(cells: list[PlannedCell], repeats: int, directory: Path | None) -> pd.DataFrame:
    """Return what the sweep has yet to run, given its folder, which is only read."""
    log = read_log(directory)
    keys = [_key_in_log(planned.cell, log, repeats) for planned in cells]
    local, remote = _missing_trials(cells, keys, log, repeats)
    on_service = ServiceTrials(remote, directory)
    planned = dict(zip(keys, cells, strict=True))
    return cost_table(planned, {**local, **on_service.unsent}, on_service.planned(keys))


def _check_waiting(is_remote: bool, out: PathLike | None, *, dry_run: bool, wait: bool) -> None:
    """Refuse a sweep that could lose its jobs, or that has no jobs to leave in a queue."""
    if is_remote and out is None and not dry_run:
        raise InputError(
            "a sweep on IBM's service needs `out`, the folder for the record of its jobs. To see "
            "its cost first, use dry_run=True"
        )
    if not wait and dry_run:
        raise InputError("a dry run submits nothing: leave out wait=False (--no-wait)")
    if not wait and not is_remote:
        raise InputError(
            "only IBM's service has a queue, and this sweep's backends run immediately: leave out "
            "wait=False (--no-wait)"
        )


def _check_whole_number(name: str, value: object, minimum: int) -> None:
    if not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number, at least {minimum}, not {excerpt(value)}")


def _check_trial_count(count: int) -> None:
    if count == 0:
        raise InputError(
            "the sweep has nothing to run, because one of its lists is empty: give each of them "
            "at least one value"
        )
    if count > MAX_TRIALS:
        raise InputError(
            f"the sweep would run {count:,} trials, but at most {MAX_TRIALS:,} are allowed: use "
            "fewer repeats or shorter lists"
        )


def _as_list(values: Any) -> list[Any]:
    """Return one value or an iterable of them as a list, with NumPy scalars made Python's own."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _labelled(items: Any) -> list[tuple[str, Any]]:
    """Return (label, item) pairs from a dict, or from names, each of which is its own label."""
    if isinstance(items, Mapping):
        return [(str(label), item) for label, item in items.items()]
    if not all(isinstance(item, str) for item in _as_list(items)):
        raise InputError(
            "a list of problems, methods or backends may hold only names: give objects in a dict, "
            "so that each has a label, as in {'my label': object}"
        )
    return [(item, item) for item in _as_list(items)]


def _sizes(bits: Any, shots: Any, precision: Any) -> list[dict[str, Any]]:
    """Return the options of each size of run: every pair of bits and shots, or each precision."""
    sizes = [
        {"bits": bit_count, "shots": shot_count}
        for bit_count in _as_list(bits)
        for shot_count in _as_list(shots)
    ]
    if precision is None:
        return sizes
    if sizes != [{"bits": _DEFAULT_BITS, "shots": _DEFAULT_SHOTS}]:
        raise InputError(
            "precision cannot be combined with bits or shots, because it chooses both: leave "
            "those out"
        )
    return [{"bits": None, "shots": None, "precision": target} for target in _as_list(precision)]


def _true_values(true_values: Any, problems: list[tuple[str, Any]]) -> list[float | None]:
    """Return the true values to sweep, or just None to leave them to the problems."""
    if true_values is None:
        return [None]
    for label, problem in problems:
        if isinstance(problem, Problem):
            raise InputError(
                f"true_values cannot change the problem {excerpt(label)}, which has a true value "
                "of its own: use the problems random_phase or random_amplitude, or leave out "
                "true_values"
            )
    values = _as_list(true_values)
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
            raise InputError(
                "true_values must be numbers from 0 to 1, which are phases in turns or "
                f"probabilities, not {excerpt(value)}"
            )
    if len(set(values)) < len(values):
        raise InputError("true_values has the same value twice: give each once, and raise repeats")
    return [float(value) for value in values]


def _backend_variants(
    backends: Any,
    noise_scales: Iterable[float] | float,
    device_keys: Mapping[str, Iterable[float] | float],
    backends_file: PathLike | None,
) -> list[_BackendVariant]:
    """Return every combination of a backend, a noise scale and a value of each device key."""
    variants = []
    for label, backend in _labelled(backends):
        scales = _noise_scales_for(backend, _as_list(noise_scales), backends_file)
        runner = choose_runner(backend, backends_file, None)
        remote_runner = runner if isinstance(runner, RemoteRunner) else None
        for scale, *values in itertools.product(scales, *map(_as_list, device_keys.values())):
            changes = dict(zip(device_keys, values, strict=True))
            labels = {"backend": label, "noise_scale": 1.0 if scale is None else scale, **changes}
            options = {
                "backend": _with_device_keys(backend, changes, backends_file),
                "noise_scale": scale,
                "backends_file": backends_file,
            }
            variants.append(_BackendVariant(labels, options, remote_runner))
    return variants


def _with_device_keys(
    backend: object, changes: dict[str, Any], backends_file: PathLike | None
) -> object:
    """Return a named device model with these keys changed, or the backend if there are none."""
    if not changes:
        return backend
    entry = find_backend(backend, backends_file) if isinstance(backend, str) else None
    if not isinstance(entry, FakeEntry):
        raise InputError(
            "device_keys can change only device models that are given by name: use backends such "
            "as realistic_kingston, or leave out device_keys"
        )
    return checked(FakeEntry, entry.model_dump(exclude_unset=True) | changes)


def _noise_scales_for(
    backend: object, scales: list[float], backends_file: PathLike | None
) -> Sequence[float | None]:
    """Return the values of the option `noise_scale` with which to run this backend.

    None runs the backend as it is. A noiseless backend, or a named one whose noise cannot be
    scaled, runs just once in that way. The values enter the keys of stored trials, where 1, 1.0
    and None would each give a different key.
    """
    if isinstance(backend, str) and is_scalable(find_backend(backend, backends_file)):
        return [float(scale) if isinstance(scale, int) else scale for scale in scales]
    if scales == [1]:
        return [None]
    runner = choose_runner(backend, backends_file, None)
    is_noisy_model = isinstance(backend, NoiseModel) and not runner.noiseless
    if is_noisy_model or isinstance(runner, DeviceRunner):
        return [None if scale == 1 else float(scale) for scale in scales]
    if not isinstance(backend, str) and not runner.noiseless:
        raise InputError(
            "noise_scales cannot scale this backend's noise: give the backend as a NoiseModel, a "
            "fake device or a name, or leave out noise_scales"
        )
    return [None]


def _planned_cell(
    labelled_problem: tuple[str, Any],
    labelled_method: tuple[str, Any],
    backend: _BackendVariant,
    size: dict[str, Any],
    true_value: float | None,
    seed: int,
) -> PlannedCell:
    """Return the cell for one combination, or raise `InputError` if it cannot run in a sweep."""
    problem_label, problem = labelled_problem
    method_label, method = labelled_method
    if not isinstance(method, str | Mapping):
        raise InputError(
            f"the method {excerpt(method_label)} must be a name such as 'upea', or a dict of "
            "options such as {'window': 'sine'}"
        )
    labels = {"problem": problem_label, "method": method_label, **backend.labels, **size}
    if true_value is not None:
        labels["true_value"] = true_value
    cell = Cell(labels, problem, method, backend.options | size, seed, true_value)
    # Creating one experiment also reveals bad options before any trial runs.
    return PlannedCell.of(cell, cell.prepare(0, backend.remote_runner))


def _key_in_log(cell: Cell, log: TrialLog, repeats: int) -> str:
    """Return the key under which the cell's trials are read from the log.

    Early releases ran noisy cells by another procedure, and stored them under `base_key`. Those
    trials are used only if they are complete, so that one row never mixes the two procedures.
    """
    is_complete = all((cell.base_key, repeat) in log.trials for repeat in range(repeats))
    return cell.base_key if is_complete else cell.key


def _missing_trials(
    cells: list[PlannedCell], keys: list[str], log: TrialLog, repeats: int
) -> tuple[Trials, Trials]:
    """Return the trials that the log lacks: those that run at once, and those for IBM's service.

    Cells that differ only in their labels have the same key, and run only once.
    """
    missing = {
        (key, repeat): planned.cell
        for key, planned in zip(keys, cells, strict=True)
        for repeat in range(repeats)
        if (key, repeat) not in log.trials
    }
    local = {trial: cell for trial, cell in missing.items() if not cell.is_remote}
    return local, {trial: cell for trial, cell in missing.items() if cell.is_remote}


def _as_tasks(trials: Trials) -> list[tuple[Cell, list[int]]]:
    """Return the trials in batches of a cell and a few repeat numbers."""
    tasks = []
    for key, of_cell in itertools.groupby(trials, key=lambda trial: trial[0]):
        repeats = [repeat for _, repeat in of_cell]
        for start in range(0, len(repeats), _REPEATS_PER_TASK):
            tasks.append((trials[key, repeats[0]], repeats[start : start + _REPEATS_PER_TASK]))
    return tasks
