"""The exceptions and the warning class of upea, and helpers for writing their messages."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError

# The names that pydantic gives to the members of a union type, such as "int" or "literal['a']".
_TYPE_NAME = re.compile(r"literal\[|constrained-|function-|(bool|int|float|str)$")
# A message names at most this many invalid keys, so that it stays short.
_MAX_LISTED_ERRORS = 5


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class TooLargeError(InputError):
    """The problem exceeds a size limit. A dry run can still report what it would cost."""


class ExecutionError(RuntimeError):
    """A run failed. The message says what is kept and what to do next."""


class UpeaWarning(UserWarning):
    """A warning that is issued before a run starts. The result lists the same warning."""


def explain(error: ValidationError) -> str:
    """Return a message that names the keys that failed validation, and why each failed.

    The values are left out, because one of them may be a secret.
    """
    reasons = {"extra_forbidden": "unknown key", "missing": "required, but missing"}
    lines = []
    for failure in error.errors()[:_MAX_LISTED_ERRORS]:
        # pydantic adds type names to the location of an error in a union. The user wrote none.
        key = ".".join(str(part) for part in failure["loc"] if not _TYPE_NAME.match(str(part)))
        reason = reasons.get(failure["type"], failure["msg"].removeprefix("Value error, "))
        lines.append(f"{key}: {reason}" if key else reason)
    return "; ".join(lines)


def excerpt(text: object, length: int = 60) -> str:
    """Quote a user's text, cut to `length` characters and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= length else text[: length - 1] + "…")
