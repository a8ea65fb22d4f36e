"""Run tasks here, on all local cores, or on Dask, and yield each result as it comes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from typing import Any, TypeVar

import loky

from upea.errors import ExecutionError, InputError, excerpt
from upea.progress import notify

Result = TypeVar("Result")
Task = tuple[Any, ...]

MAX_DEATHS_WITHOUT_PROGRESS = 3
# The processes share the cores, so threads within each would only fight.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


def run_tasks(
    function: Callable[..., Result], tasks: Sequence[Task], workers: int | None, dask: Any
) -> Iterator[Result]:
    """Yield `function(*task)` for every task, in any order."""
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
    left, deaths = dict(enumerate(tasks)), 0
    while left:
        # With a timeout, the workers of a sweep that was killed do not linger.
        pool = loky.ProcessPoolExecutor(workers, timeout=10, env=_ONE_THREAD)
        try:
            futures = {pool.submit(function, *task): index for index, task in left.items()}
            for future in as_completed(futures):
                yield future.result()
                del left[futures[future]]
                deaths = 0
        except BrokenExecutor:
            deaths += 1
            if deaths == MAX_DEATHS_WITHOUT_PROGRESS:
                raise ExecutionError(
                    "The workers keep dying, perhaps for lack of memory. Finished trials are kept: "
                    "run again with fewer workers."
                ) from None
            notify("A worker died. Its tasks will run again.")
        finally:
            pool.shutdown(kill_workers=bool(left))


def _on_dask(function: Callable[..., Result], tasks: Sequence[Task], dask: Any) -> Iterator[Result]:
    try:
        import distributed
    except ImportError:
        raise InputError("Dask is not installed: install upea with its dask extra") from None
    with contextlib.ExitStack() as stack:
        if not isinstance(dask, distributed.Client):
            try:
                client = distributed.Client(dask, timeout=10, set_as_default=False)
                dask = stack.enter_context(client)
            except (OSError, ValueError, TypeError) as error:
                reason = excerpt(error, 200)
                raise ExecutionError(f"cannot reach the Dask scheduler: {reason}") from None
        futures = [dask.submit(function, *task, pure=False) for task in tasks]
        stack.callback(dask.cancel, futures)
        try:
            for future in distributed.as_completed(futures, loop=dask.loop):
                yield future.result()
        except distributed.KilledWorker:
            raise ExecutionError("A task keeps killing Dask's workers. The rest is kept.") from None
