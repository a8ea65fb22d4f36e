"""A limit on waiting, which also ends a request that stalls."""

from __future__ import annotations

import importlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from upea.errors import ExecutionError

Result = TypeVar("Result")

# A request may take this long even past the deadline, so that timeout=0 fetches what is ready.
GRACE_SECONDS = 5.0


class OutOfTime(ExecutionError):
    """The user's timeout has passed."""


class Deadline:
    """So many seconds from now, or never."""

    def __init__(self, seconds: float | None) -> None:
        self._end = time.monotonic() + (math.inf if seconds is None else seconds)

    def sleep(self, seconds: float) -> None:
        """Pause, unless the time is up."""
        left = self._end - time.monotonic()
        if left <= 0:
            raise OutOfTime("The wait is over, but the jobs go on.")
        time.sleep(min(seconds, left))

    def call(self, request: Callable[..., Result], *arguments: Any) -> Result:
        """Make a request. The client has no timeout for an answer, so a thread waits for it."""
        if self._end == math.inf:
            return request(*arguments)
        importlib.import_module("qiskit_ibm_runtime")  # seconds that are not the service's
        answer: Future[Result] = Future()

        def ask() -> None:
            try:
                answer.set_result(request(*arguments))
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        if not wait([answer], max(self._end - time.monotonic(), GRACE_SECONDS)).done:
            raise OutOfTime("The wait is over: IBM's service has not answered a request.")
        return answer.result()
