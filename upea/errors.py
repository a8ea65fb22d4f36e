"""What upea raises and warns with."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError

_TYPE_NAME = re.compile(r"literal\[|constrained-|function-|(bool|int|float|str)$")


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class TooLargeError(InputError):
    """The problem is past a limit of size. A dry run can still say what it would take."""


class ExecutionError(RuntimeError):
    """A run failed. The message says what is kept and what to do next."""


class UpeaWarning(UserWarning):
    """Something to know before a run starts. The result repeats it."""


def explain(error: ValidationError) -> str:
    """Name each key that failed validation. Values are left out, as one may be a secret."""
    reasons = {"extra_forbidden": "unknown key", "missing": "required, but missing"}
    lines = []
    for fault in error.errors()[:5]:
        # Each member of a union adds its own type's name, which no user wrote.
        key = ".".join(str(x) for x in fault["loc"] if not _TYPE_NAME.match(str(x)))
        reason = reasons.get(fault["type"], fault["msg"].removeprefix("Value error, "))
        lines.append(f"{key}: {reason}" if key else reason)
    return "; ".join(lines)


def excerpt(text: object, length: int = 60) -> str:
    """Quote a user's text for a message: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= length else text[: length - 1] + "…")
