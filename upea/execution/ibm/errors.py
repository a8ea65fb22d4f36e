"""Turn the exceptions of IBM's client into upea's, which say what to do and reveal no token.

The *client* is the package qiskit-ibm-runtime. Its exception classes are matched by name, since
importing it takes seconds.
"""

import contextlib
import logging
import os
import re
from collections.abc import Iterator
from http import HTTPStatus

from upea.errors import ExecutionError, InputError, excerpt

# The advice for each of the client's exceptions that the user's input causes...
_INPUT_ADVICE = {
    "AccountNotFoundError": (
        "No IBM Quantum account was found. Save one with QiskitRuntimeService.save_account, set "
        "QISKIT_IBM_TOKEN, or pass a service"
    ),
    "IBMInputValueError": "IBM's client refused the instance or an option. Check backends.yaml",
    "QiskitBackendNotFoundError": (
        "No device of your IBM instance matches the request. Check the device's name, its number "
        "of qubits and, for iterative=True, that it has if_else"
    ),
}
# ...and for each that means a failed request or job.
_FAILURE_ADVICE = {
    "InvalidAccountError": (
        "IBM's service could not be reached, or it refused the token. Check your network, then "
        "the token of your saved account"
    ),
    "IBMNotAuthorizedError": (
        "IBM's service refused your credentials. Renew the token, and check that it has access to "
        "the instance"
    ),
    "RuntimeJobNotFound": (
        "IBM's service does not know the job. Use the account and instance that submitted it, by "
        "passing service or account to collect"
    ),
    "RuntimeJobMaxTimeoutError": (
        "The job reached its cap on QPU time. Raise max_qpu_seconds, or ask for fewer shots"
    ),
    "RuntimeJobFailureError": (
        "The job failed on the device. It can be retried with upea collect --retry-failed"
    ),
    "RuntimeInvalidStateError": (
        "The job was cancelled. It can be retried with upea collect --retry-failed"
    ),
    "RuntimeJobTimeoutError": (
        "The wait for the job timed out, but the job goes on running. Collect it later"
    ),
    "RequestsApiError": "The connection to IBM's service failed. Check your network and try again",
    "IBMRuntimeError": (
        "IBM's service refused the request. Check the instance's remaining time and that any "
        "batch is still open, then try again"
    ),
}
_GENERAL_ADVICE = "IBM's client failed unexpectedly. Check the cause that follows, then try again"

# Anything that looks like a credential: an unbroken string of 40 characters or more, such as an API
# key, or a JSON web token, which starts with "eyJ".
_TOKEN_PATTERN = re.compile(r"[\w-]{40,}(\.[\w-]+)*|eyJ[\w.-]+")
_known_tokens: set[str] = set()


class ServiceError(ExecutionError):
    """A request failed. `status` is the HTTP status, or None if no answer came."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def keep_secret(token: str | None) -> None:
    """Hide this token from now on, in upea's messages and in the client's log."""
    if token:
        _known_tokens.add(token)
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("qiskit_ibm_runtime"):
            logging.getLogger(name).addFilter(_redact_log_record)


def _redact_log_record(record: logging.LogRecord) -> bool:
    """Hide the tokens in a log record. As a logging filter, return True so that it is kept."""
    record.msg, record.args = _redacted(record.getMessage()), ()
    return True


def _redacted(text: str) -> str:
    """Return the text with *** in place of each known token, and of anything that resembles one."""
    for token in _known_tokens:
        text = text.replace(token, "***")
    return _TOKEN_PATTERN.sub("***", text)


def describe(error: BaseException) -> str:
    """Return what to do about one of the client's errors, and then its own text without tokens."""
    if _http_status(error) == HTTPStatus.UNAUTHORIZED:
        advice = _FAILURE_ADVICE["IBMNotAuthorizedError"]
    else:
        advice = _advice(error, _INPUT_ADVICE | _FAILURE_ADVICE) or _GENERAL_ADVICE
    keep_secret(os.environ.get("QISKIT_IBM_TOKEN"))
    return f"{advice}. IBM's client said: {excerpt(_redacted(str(error)), 400)}"


@contextlib.contextmanager
def translated() -> Iterator[None]:
    """Raise `InputError` or `ServiceError` in place of any exception from the client.

    The original exception is dropped from the chain, since its traceback can show a token.
    """
    try:
        yield
    except (InputError, ExecutionError):
        raise
    except Exception as error:  # the client also lets other libraries' exceptions through
        if _advice(error, _INPUT_ADVICE):
            raise InputError(describe(error)) from None
        raise ServiceError(describe(error), _http_status(error)) from None


def _advice(error: BaseException, table: dict[str, str]) -> str | None:
    """Return the table's text for the error's class, or else for its nearest base class."""
    names = (error_class.__name__ for error_class in type(error).__mro__)
    return next((table[name] for name in names if name in table), None)


def _http_status(error: BaseException | None) -> int | None:
    """Return the first HTTP status in the error or in the chain of its causes, if there is one."""
    while error is not None:
        status = getattr(getattr(error, "response", error), "status_code", None)
        if isinstance(status, int) and status > 0:
            return status
        error = error.__cause__ or error.__context__
    return None
