"""Sweeps: problem × method × backend × noise scale × bits × shots, each repeated."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from qiskit_aer.noise import NoiseModel

from upea.errors import InputError
from upea.execution.catalog import FakeEntry, find_backend, is_scalable
from upea.execution.choose import choose_runner
from upea.execution.simulators.device import DeviceRunner
from upea.files import PathLike, make_directory
from upea.options import checked
from upea.problems.base import Problem
from upea.progress import track
from upea.records.schema import Cost
from upea.reports.text import write_csv
from upea.studies.sweeps.trials import TOTALS, Cell, Trial, open_log, run_trials
from upea.studies.sweeps.workers import run_tasks

MAX_TRIALS = 10**7
_REPEATS_A_TASK = 5


def sweep(
    *,
    problems: Mapping[str, Problem | str] | Sequence[str] = ("random_phase",),
    methods: Mapping[str, Mapping[str, Any] | str] | Sequence[str] = ("pea", "pea_mle", "upea"),
    backends: Mapping[str, Any] | Sequence[str] = ("aer",),
    noise_scales: Iterable[float] | float = 1.0,
    device_keys: Mapping[str, Iterable[float] | float] | None = None,
    bits: Iterable[int | None] | int | None = 4,
    shots: Iterable[int] | int = 4096,
    precision: Iterable[float] | float | None = None,
    repeats: int = 100,
    seed: int = 0,
    backends_file: PathLike | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    dask: Any = None,
) -> pd.DataFrame:
    """Run every combination of the arguments many times, and score it against the true value.

    Args:
        problems: Names, or a dict from a label to a problem.
        methods: Names, or a dict from a label to a method's options. An `estimator` may be a
            function from a record to a value.
        backends: Names, or a dict from a label to a backend.
        noise_scales: What each backend's noise is multiplied by.
        device_keys: Values to try for keys of the device models, such as {"zz_khz": [0, 30]}.
        bits: The sizes. None leaves the size to each run.
        shots: The shots of each run.
        precision: Errors to size the runs for, in place of `bits` and `shots`.
        repeats: The runs of each combination.
        seed: It determines all runs.
        backends_file: A backends.yaml with more names.
        out: A directory. Trials are saved there as they finish, a second call runs only what is
            missing, and the table goes to table.csv.
        workers: The number of processes, by default one a core.
        dask: A client or a scheduler's address, to run on in their place.

    Returns:
        A row for each combination, with bias, MAE, RMSE, coverage and cost, and their errors.

    Example:
        >>> table = upea.studies.sweep(methods=["upea"], shots=[16, 64], repeats=2, workers=1)
        >>> table.shots.tolist()
        [16, 64]
    """
    for name, value, least in (("repeats", repeats, 2), ("seed", seed, 0), ("workers", workers, 1)):
        is_whole = isinstance(value, Integral) and value >= least
        if not is_whole and (name, value) != ("workers", None):
            raise InputError(f"{name} must be a whole number, at least {least}")
    keys, settings = dict(device_keys or {}), []
    for label, backend in _labelled(backends):
        scales = _scales(backend, _listed(noise_scales), backends_file)
        for scale, *values in itertools.product(scales, *map(_listed, keys.values())):
            change = dict(zip(keys, values, strict=True))
            labels = {"backend": label, "noise_scale": 1.0 if scale is None else scale, **change}
            options = {"backend": _changed(backend, change, backends_file), "noise_scale": scale}
            settings.append((labels, options | {"backends_file": backends_file}))
    sizes: list[Any] = [{"bits": b, "shots": n} for b in _listed(bits) for n in _listed(shots)]
    if precision is not None:
        if sizes != [{"bits": 4, "shots": 4096}]:
            raise InputError("precision chooses the bits and the shots: leave those out")
        sizes = [{"bits": None, "shots": None, "precision": each} for each in _listed(precision)]
    axes: tuple[list[Any], ...] = (_labelled(problems), _labelled(methods), settings, sizes)
    if not 0 < math.prod(map(len, axes)) * repeats <= MAX_TRIALS:
        raise InputError(f"a sweep needs 1 to {MAX_TRIALS:,} trials: is a list empty, or long?")
    cells = [_cell(int(seed), *combination) for combination in itertools.product(*axes)]

    directory = None if out is None else make_directory(out)
    with open_log(directory) as log:
        tasks = []
        # A cell that an older release finished stands. Its trials never mix with newer ones.
        is_done = (all((x.first_key, n) in log.trials for n in range(repeats)) for x in cells)
        cell_keys = [x.first_key if done else x.key for x, done in zip(cells, is_done, strict=True)]
        for key, cell in dict(zip(cell_keys, cells, strict=True)).items():
            missing = [n for n in range(repeats) if (key, n) not in log.trials]
            starts = range(0, len(missing), _REPEATS_A_TASK)
            tasks += [(cell, missing[start : start + _REPEATS_A_TASK]) for start in starts]
        for trials in track(run_tasks(run_trials, tasks, workers, dask), "Sweeping", len(tasks)):
            log.add(trials)
    rows = [
        {**cell.labels, **_statistics([log.trials[key, n] for n in range(repeats)])}
        for key, cell in zip(cell_keys, cells, strict=True)
    ]
    table = pd.DataFrame(rows)
    if directory is not None:
        write_csv(table, directory / "table.csv")
    return table


def _cell(
    seed: int,
    problem: tuple[str, Any],
    method: tuple[str, Any],
    backend: tuple[dict[str, Any], dict[str, Any]],
    sizes: dict[str, Any],
) -> Cell:
    labels = {"problem": problem[0], "method": method[0], **backend[0], **sizes}
    if not isinstance(method[1], str | Mapping):
        raise InputError("a method is a name, or a dict of options")
    cell = Cell(labels, problem[1], method[1], backend[1] | sizes, seed)
    if cell.prepare(0)[0].is_remote:  # this also finds bad options before any work is done
        raise InputError("a sweep would submit a job for every trial: use a fake device instead")
    return cell


def _listed(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [x.item() if isinstance(x, np.generic) else x for x in (values if several else [values])]


def _labelled(items: Any) -> list[tuple[str, Any]]:
    if isinstance(items, Mapping):
        return [(str(label), item) for label, item in items.items()]
    if not all(isinstance(item, str) for item in _listed(items)):
        raise InputError("give objects in a dict, so that each has a label: {'my label': object}")
    return [(item, item) for item in _listed(items)]


def _changed(backend: object, changes: dict[str, Any], path: PathLike | None) -> object:
    if not changes:
        return backend
    entry = find_backend(backend, path) if isinstance(backend, str) else None
    if not isinstance(entry, FakeEntry):
        raise InputError("device_keys needs device models by name, such as realistic_kingston")
    return checked(FakeEntry, entry.model_dump(exclude_unset=True) | changes)


def _scales(backend: object, scales: list[float], path: PathLike | None) -> Sequence[float | None]:
    if isinstance(backend, str) and is_scalable(find_backend(backend, path)):
        return [float(scale) if isinstance(scale, int) else scale for scale in scales]
    if scales == [1]:
        return [None]
    runner = choose_runner(backend, path, None)
    is_noisy_model = isinstance(backend, NoiseModel) and not runner.noiseless
    if is_noisy_model or isinstance(runner, DeviceRunner):
        return [None if scale == 1 else float(scale) for scale in scales]
    if not isinstance(backend, str) and not runner.noiseless:
        raise InputError(
            "noise_scales cannot scale this backend: give a NoiseModel, a fake device or a name"
        )
    return [None]


def _statistics(trials: list[Trial]) -> dict[str, float]:
    def column(name: str) -> Any:
        return np.array([trial[name] for trial in trials], dtype=float)

    def mean(name: str, values: Any) -> dict[str, float]:
        return {name: values.mean(), f"{name}_se": values.std(ddof=1) / math.sqrt(len(values))}

    def share(name: str, values: Any) -> dict[str, float]:
        # Agresti and Coull's error, which is not zero when every trial agrees.
        smoothed = (values.sum() + 2) / (len(values) + 4)
        error = math.sqrt(smoothed * (1 - smoothed) / (len(values) + 4))
        return {name: values.mean(), f"{name}_se": error}

    errors = column("error")
    square, square_se = mean("square", errors**2).values()
    rmse = math.sqrt(square)
    row = {"repeats": len(trials), **mean("bias", errors), **mean("mae", np.abs(errors))}
    row |= {"rmse": rmse, "rmse_se": square_se / (2 * rmse) if rmse else 0.0}
    row |= share("coverage", column("covered")) | share("warned", column("warned"))
    for name in (*Cost.model_fields, *TOTALS):
        row |= mean(name, column(name))
    return row
