"""Compile hot loops with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from upea.progress import notify

Function = TypeVar("Function", bound=Callable[..., Any])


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
