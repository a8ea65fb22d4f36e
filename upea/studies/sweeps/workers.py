"""Run tasks in this process, in local worker processes or on Dask, and yield results as they come.

A task is the tuple of arguments for one call of a function.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from pathlib import Path
from typing import Any, TypeVar

import loky

from upea.errors import ExecutionError, InputError, excerpt
from upea.progress import notify

Result = TypeVar("Result")
Task = tuple[Any, ...]

# Give up when the workers die this many times in a row with no task finishing in between. The
# number is a choice: one death may be an accident, but repeated deaths have a lasting cause.
MAX_DEATHS_WITHOUT_PROGRESS = 3
# An idle worker exits after this long, so that none stays behind a finished or killed sweep.
_IDLE_TIMEOUT_SECONDS = 10
# How long to wait for a Dask scheduler to answer.
_CONNECT_TIMEOUT_SECONDS = 10
# How many characters of Dask's own error to quote in a message.
_REASON_LENGTH = 200
# The processes already use every core, so further threads within each would only compete.
_ONE_THREAD_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


def run_tasks(
    function: Callable[..., Result], tasks: Sequence[Task], workers: int | None, dask: Any
) -> Iterator[Result]:
    """Yield `function(*task)` for every task, in any order.

    If `dask` is a client or a scheduler's address, the tasks run there. Otherwise they run in
    `workers` local processes, by default one for each core. A single worker is this process.
    """
    if not tasks:
        return iter(())
    if dask is not None:
        return _on_dask(function, tasks, dask)
    workers = min(workers or loky.cpu_count(), len(tasks))
    if workers == 1:
        return (function(*task) for task in tasks)
    return _on_processes(function, tasks, workers)


def _on_processes(
    function: Callable[..., Result], tasks: Sequence[Task], workers: int
) -> Iterator[Result]:
    """Yield the tasks' results from a pool of local processes.

    A process takes seconds to start, so a sweep that directly follows another reuses its pool.
    The death of one process breaks the whole pool, so a new pool then runs the unfinished tasks.
    """
    unfinished = dict(enumerate(tasks))
    deaths_in_a_row = 0
    while unfinished:
        # loky starts a new pool if the last one is broken, or any of these arguments has changed.
        pool = loky.get_reusable_executor(
            workers,
            timeout=_IDLE_TIMEOUT_SECONDS,
            env=os.environ | _ONE_THREAD_ENVIRONMENT,
            initializer=_start_worker,
            initargs=(Path.cwd(), list(sys.path)),
        )
        try:
            index_of = {pool.submit(function, *task): index for index, task in unfinished.items()}
            for future in as_completed(index_of):
                yield future.result()
                del unfinished[index_of[future]]
                deaths_in_a_row = 0
        except BrokenExecutor:
            deaths_in_a_row += 1
            if deaths_in_a_row == MAX_DEATHS_WITHOUT_PROGRESS:
                raise ExecutionError(
                    "The worker processes keep dying, perhaps for lack of memory. Run the sweep "
                    "again with fewer workers. If it has an `out` folder, the finished trials are "
                    "kept there."
                ) from None
            notify("A worker process died. Its tasks will run again automatically.")
        finally:
            if unfinished:
                pool.shutdown(kill_workers=True)


def _start_worker(directory: Path, import_path: list[str]) -> None:
    """Let a worker find the same files and modules as the process that sends it tasks."""
    os.chdir(directory)
    sys.path[:] = import_path


def _on_dask(function: Callable[..., Result], tasks: Sequence[Task], dask: Any) -> Iterator[Result]:
    """Yield the tasks' results from a Dask cluster, given its client or its scheduler's address.

    On any exit, the unfinished tasks are cancelled. A client is closed only if it was opened here.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            "Dask is not installed: install upea with its dask extra, or leave out `dask` to run "
            "on this machine"
        ) from None
    with contextlib.ExitStack() as stack:
        client = dask
        if not isinstance(dask, distributed.Client):
            try:
                client = stack.enter_context(
                    distributed.Client(dask, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError, TypeError) as error:
                raise ExecutionError(
                    f"cannot reach the Dask scheduler: {excerpt(error, _REASON_LENGTH)}. Check its "
                    "address, and that it is running."
                ) from None
        futures = [client.submit(function, *task, pure=False) for task in tasks]
        stack.callback(client.cancel, futures)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except distributed.KilledWorker:
            raise ExecutionError(
                "A task keeps killing Dask's workers, perhaps for lack of memory. Give the workers "
                "more memory, and run the sweep again. If it has an `out` folder, the finished "
                "trials are kept there."
            ) from None
