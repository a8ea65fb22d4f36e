"""Compile hot loops with Numba, and run them on all cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from upea.progress import notify

Function = TypeVar("Function", bound=Callable[..., Any])
Task = TypeVar("Task")
Result = TypeVar("Result")


def jitted(function: Function, **more: Any) -> Function:
    """Compile a function on its first call, and keep the machine code for later processes."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **more}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable directory for the cache
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that makes no arrays, and so need not count references to them."""
    return jitted(function, _nrt=False, no_cfunc_wrapper=True)


def on_all_cores(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Yield each task's result in order. Compiled functions let other threads run."""
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        yield from pool.map(work, tasks)
    finally:
        pool.shutdown(cancel_futures=True)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why nothing seems to happen. Code found in the cache is not compiled."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("upea."):
            self.said = True
            notify("Compiling for this machine, which takes a few seconds...")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
