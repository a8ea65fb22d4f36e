"""Apply the user's timeout to pauses and to requests to IBM's service."""

import importlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from upea.errors import ExecutionError

Result = TypeVar("Result")

# A request may take this long even past the deadline, so that timeout=0 still fetches what is
# ready. The value is a rough allowance for a request that is answered normally.
GRACE_SECONDS = 5.0


class OutOfTime(ExecutionError):
    """The user's timeout has passed."""


class Deadline:
    """The moment so many seconds from now. With None for the seconds, it never comes."""

    def __init__(self, seconds: float | None) -> None:
        self._end = time.monotonic() + (math.inf if seconds is None else seconds)

    def sleep(self, seconds: float) -> None:
        """Pause for so long, but not past the deadline. Raise `OutOfTime` if that has passed."""
        remaining = self._end - time.monotonic()
        if remaining <= 0:
            raise OutOfTime(
                "The timeout has passed, but the jobs go on running on IBM's service. Collect them "
                "later, or with a longer timeout."
            )
        time.sleep(min(seconds, remaining))

    def call(self, request: Callable[..., Result], *arguments: Any) -> Result:
        """Return `request(*arguments)`, or raise `OutOfTime` if it has not returned in time.

        IBM's client would wait for an answer forever, so the request runs in a thread that can be
        left behind. It always gets at least `GRACE_SECONDS`.
        """
        if self._end == math.inf:
            return request(*arguments)
        # This import takes seconds, which must not use up the request's grace period.
        importlib.import_module("qiskit_ibm_runtime")
        answer: Future[Result] = Future()

        def run_request() -> None:
            try:
                answer.set_result(request(*arguments))
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=run_request, daemon=True).start()
        allowed_seconds = max(self._end - time.monotonic(), GRACE_SECONDS)
        if not wait([answer], allowed_seconds).done:
            raise OutOfTime(
                "The timeout has passed, and IBM's service has not answered a request. Check your "
                "network, and collect the jobs later or with a longer timeout."
            )
        return answer.result()
