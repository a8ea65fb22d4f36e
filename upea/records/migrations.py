"""Upgrade the parsed JSON of an older record to the current format, one version at a time.

A record holds a run's data. Its `protocol` describes the circuits. Its `settings` and `counts` are
tables, each stored as a dict of equally long lists. An upgrade adds the required fields and columns
that a version lacked, with the values that were implicit in that version.
"""

from collections.abc import Callable
from typing import Any

from upea.errors import InputError, excerpt

FORMAT_VERSION = 6

_MERGED_PULSES = (
    "This run used IBM's twirling of measurements, which merges repeated one-qubit pulses. So any "
    "angle of such a pulse, such as sx, is wrong. Measure it again with that twirling off."
)

# A record's file, after parsing.
Content = dict[str, Any]


def migrated(content: Content) -> Content:
    """Return a file's content in the current version. The argument is not changed."""
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"this record has format version {excerpt(version)}, but this release of upea reads "
            f"only versions 1 to {FORMAT_VERSION}. If a newer release wrote it, upgrade upea. "
            "Otherwise the file is damaged, so restore it from a backup."
        )
    try:
        for upgrade in _UPGRADES[version - 1 :]:
            content = upgrade(content)
    except (KeyError, TypeError, AttributeError):
        raise damaged_record("its protocol, settings or counts are missing or malformed") from None
    return content | {"version": FORMAT_VERSION}


def damaged_record(reason: str) -> InputError:
    """Return the error for a record whose content is invalid. `reason` has no final full stop."""
    return InputError(
        f"the record is damaged: {reason}. Correct it, or restore its file from a backup."
    )


def _from_version_1(content: Content) -> Content:
    """Add the protocol's `form`, and the columns `circuit`, `power` and `passed`.

    Version 1 described the form by two other fields, ran only one circuit, and did not verify its
    shots, so all of them count as passed.
    """
    protocol, settings, counts = content["protocol"], content["settings"], content["counts"]
    if protocol.get("chained_rounds"):
        form = "chained"
    elif protocol.get("iterative"):
        form = "iterative"
    else:
        form = "register"
    zeros = [0] * len(settings["shots"])
    return content | {
        "protocol": protocol | {"form": form},
        "settings": settings | {"circuit": zeros, "power": zeros},
        "counts": counts | {"passed": [1] * len(counts["count"])},
    }


def _from_version_2(content: Content) -> Content:
    """Add the columns `fraction` and `steps`, as zeros.

    Version 2 had only whole powers of the unitary, and no setting chose its own Trotter steps.
    """
    zeros = [0] * len(content["settings"]["shots"])
    settings = content["settings"] | {"fraction": zeros, "steps": zeros}
    return content | {"settings": settings}


def _from_version_3(content: Content) -> Content:
    """Change nothing, because version 4 added only optional fields."""
    return content


def _from_version_4(content: Content) -> Content:
    """Add the column `copy`, as zeros. Version 4 did not run copies of a circuit side by side."""
    counts = content["counts"]
    return content | {"counts": counts | {"copy": [0] * len(counts["count"])}}


def _from_version_5(content: Content) -> Content:
    """Add the column `time`.

    Version 5 took the settings of an angle or a survey to run one after another, as its device
    models did. So the time of their counts is the setting's number. Other runs keep no time.
    It also let IBM's twirl spoil an angle or a survey, which now gets a warning.
    """
    counts = content["counts"]
    keeps_time = content["protocol"].get("form") in ("angle", "survey")
    time = counts["setting"] if keeps_time else [0] * len(counts["count"])
    content = content | {"counts": counts | {"time": time}}
    if not keeps_time:
        return content
    return content | {"runs": [_with_twirl_warning(run) for run in content["runs"]]}


def _with_twirl_warning(run: Content) -> Content:
    """Return the run of an angle or a survey, with a warning if IBM twirled its measurements."""
    remote = run.get("remote") or {}
    sampler = (remote.get("options") or {}).get("sampler") or {}
    by_entry = remote.get("entry", {}).get("twirling") == "measure"
    if not by_entry and not sampler.get("twirling", {}).get("enable_measure"):
        return run
    return run | {"warnings": [*run.get("warnings", ()), _MERGED_PULSES]}


# Entry n - 1 upgrades version n to version n + 1.
_UPGRADES: tuple[Callable[[Content], Content], ...] = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
)
