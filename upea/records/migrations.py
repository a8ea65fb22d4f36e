"""Bring the content of an older record's file up to date, one version at a time."""

from collections.abc import Callable
from typing import Any

from upea.errors import InputError, excerpt

FORMAT_VERSION = 5

Content = dict[str, Any]


def migrated(content: Content) -> Content:
    """Return a file's content in the current version. The argument is not changed."""
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"this record has format version {excerpt(version)}, and this upea reads versions 1 "
            f"to {FORMAT_VERSION}: upgrade upea"
        )
    try:
        for step in _STEPS[version - 1 :]:
            content = step(content)
    except (KeyError, TypeError, AttributeError):
        raise InputError("damaged record: it lacks its protocol, settings or counts") from None
    return content | {"version": FORMAT_VERSION}


def _from_version_1(content: Content) -> Content:
    """Version 1 had one circuit and no check, and told its form by two flags."""
    protocol, settings, counts = content["protocol"], content["settings"], content["counts"]
    form = "iterative" if protocol.get("iterative") else "register"
    zeros = [0] * len(settings["shots"])
    return content | {
        "protocol": protocol | {"form": "chained" if protocol.get("chained_rounds") else form},
        "settings": settings | {"circuit": zeros, "power": zeros},
        "counts": counts | {"passed": [1] * len(counts["count"])},
    }


def _from_version_2(content: Content) -> Content:
    """Version 2 had whole powers, and the same Trotter steps in every U."""
    zeros = [0] * len(content["settings"]["shots"])
    settings = content["settings"] | {"fraction": zeros, "steps": zeros}
    return content | {"settings": settings}


def _from_version_4(content: Content) -> Content:
    """Version 4 ran one copy of each circuit."""
    counts = content["counts"]
    return content | {"counts": counts | {"copy": [0] * len(counts["count"])}}


# Version 3 lacked only optional fields.
_STEPS: tuple[Callable[[Content], Content], ...]
_STEPS = (_from_version_1, _from_version_2, dict, _from_version_4)
