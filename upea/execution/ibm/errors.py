"""Failed and stalled requests, as errors that say what to do and that hold no secret."""

import contextlib
import importlib
import logging
import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from upea.errors import ExecutionError, InputError, excerpt

_SAVE_ACCOUNT = (
    "Save one with QiskitRuntimeService.save_account, set QISKIT_IBM_TOKEN, or pass a service"
)
_BAD_INPUT = {
    "AccountNotFoundError": f"No IBM Quantum account was found. {_SAVE_ACCOUNT}",
    "IBMInputValueError": "IBM's client refused the instance or an option. Check backends.yaml",
    "QiskitBackendNotFoundError": (
        "No device of your instance fits. Check the device's name, its number of qubits and, for "
        "the iterative form, that it has if_else"
    ),
}
_FAILED = {
    "InvalidAccountError": (
        "IBM's service could not be reached, or it refused the token. Check your network, then "
        "the token of your saved account"
    ),
    "IBMNotAuthorizedError": (
        "IBM's service refused your credentials. Renew the token, and check that it has access to "
        "the instance"
    ),
    "RuntimeJobNotFound": (
        "IBM's service does not know the job. Use the account and instance that submitted it: "
        "collect takes a service or an account"
    ),
    "RuntimeJobMaxTimeoutError": (
        "The job reached its cap on QPU time. Raise max_qpu_seconds, or ask for fewer shots"
    ),
    "RuntimeJobFailureError": "The job failed on the device. It can be retried",
    "RuntimeInvalidStateError": "The job was cancelled. It can be retried",
    "RuntimeJobTimeoutError": "The wait is over, but the job goes on. Collect it later",
    "RequestsApiError": "The connection to IBM's service failed. Check your network and try again",
    "IBMRuntimeError": (
        "IBM's service refused the request. Check the instance's remaining time and that any "
        "batch is still open, then try again"
    ),
}

_secrets: set[str] = set()
Result = TypeVar("Result")

# A request may take this long even past the deadline, so that timeout=0 fetches what is ready.
GRACE_SECONDS = 5.0


class ServiceError(ExecutionError):
    """A request failed. `status` is the HTTP status, or None if no answer came."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def keep_secret(token: str | None) -> None:
    """Hide this token from now on, in our messages and in the client's log."""
    if token:
        _secrets.add(token)
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("qiskit_ibm_runtime"):
            logging.getLogger(name).addFilter(_hide_in_log)


def _hide_in_log(record: logging.LogRecord) -> bool:
    record.msg, record.args = _hidden(record.getMessage()), ()
    return True


def _hidden(words: str) -> str:
    for secret in _secrets:
        words = words.replace(secret, "***")
    # API keys and access tokens that we have not seen are long unbroken strings.
    return re.sub(r"[\w-]{40,}(\.[\w-]+)*|eyJ[\w.-]+", "***", words)


def describe(error: BaseException) -> str:
    """Return what to do about one of the client's errors, then the client's own words."""
    advice = _advice(error, _BAD_INPUT | _FAILED) or "IBM's client failed"
    if _status(error) == 401:
        advice = _FAILED["IBMNotAuthorizedError"]
    keep_secret(os.environ.get("QISKIT_IBM_TOKEN"))
    return f"{advice}. It said: {excerpt(_hidden(str(error)), 400)}"


@contextlib.contextmanager
def translated() -> Iterator[None]:
    """Raise upea's errors in place of the client's, whose tracebacks can show a token."""
    try:
        yield
    except (InputError, ExecutionError):
        raise
    except Exception as error:  # the client lets those of requests and others through
        if _advice(error, _BAD_INPUT):
            raise InputError(describe(error)) from None
        raise ServiceError(describe(error), _status(error)) from None


def _advice(error: BaseException, table: dict[str, str]) -> str | None:
    return next((table[k.__name__] for k in type(error).__mro__ if k.__name__ in table), None)


def _status(error: BaseException | None) -> int | None:
    while error is not None:
        status = getattr(getattr(error, "response", error), "status_code", None)
        if isinstance(status, int) and status > 0:
            return status
        error = error.__cause__ or error.__context__
    return None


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
