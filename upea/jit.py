"""Decorators that compile hot loops with Numba, and a notice to the user when compiling starts."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from upea.progress import notify

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON_OPTIONS = {
    # Release the interpreter's lock, so that threads run in parallel.
    "nogil": True,
    # Division by zero gives inf or nan as in NumPy, which saves a test before every division.
    "error_model": "numpy",
    # Allow fused multiply-adds, and no other change to floating-point arithmetic.
    "fastmath": {"contract"},
}


def jitted(function: Function) -> Function:
    """Compile a function on its first call, and cache the machine code for later processes."""
    return _compiled(function, _COMMON_OPTIONS)


def kernel(function: Function) -> Function:
    """Like `jitted`, for a function that allocates no arrays.

    Such a function can do without Numba's runtime, which counts the references to every array
    that is passed in a call. Leaving out the wrapper for callers in C shortens the compilation.
    """
    return _compiled(function, _COMMON_OPTIONS | {"_nrt": False, "no_cfunc_wrapper": True})


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    """Apply `numba.njit` with these options, and with a cache on disk if there can be one."""
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Numba found no writable directory for the cache.
        return cast(Function, numba.njit(**options)(function))


class _CompilationNotice(event.Listener):  # type: ignore[misc]
    """Tells the user, once in a process, that a pause is due to Numba compiling upea's code.

    Code that Numba loads from its cache is not compiled, and causes no notice.
    """

    has_notified = False

    def on_start(self, compilation: Any) -> None:
        if self.has_notified:
            return
        if compilation.data["dispatcher"].py_func.__module__.startswith("upea."):
            self.has_notified = True
            notify("Compiling upea's numerical code for this machine, which takes a few seconds...")

    def on_end(self, compilation: Any) -> None:
        """Do nothing. Numba requires every listener to define this method."""


event.register("numba:compile", _CompilationNotice())
