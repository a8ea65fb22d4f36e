"""The sampler's options and the cap on QPU time, which a run's record keeps between processes.

An *entry* is a backend's settings in `backends.yaml`. *Stored options* are those of the user's own
sampler, as the plain data that a record holds. They are None if the user gave no sampler, and the
entry then decides. A `Remote` is the part of a record that describes its jobs on IBM's service.
"""

import copy
import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from upea.errors import InputError, explain
from upea.execution.catalog import IbmEntry, users_backends
from upea.files import PathLike
from upea.records.schema import Remote

# The service allows eight tags on a job, and upea adds two.
_MAX_USER_TAGS = 6


class EntrySource(NamedTuple):
    """The name of a run's entry in backends.yaml, and that file if the user gave one."""

    name: str
    file: PathLike | None


def storable_options(sampler: Any) -> dict[str, Any] | None:
    """Return the options of a user's sampler as JSON data, or None if there is no sampler.

    A legacy sampler's options are converted to the current form, and simulator options are dropped.
    Options that upea cannot work with are refused.
    """
    from qiskit_ibm_runtime.options_models import SamplerOptions

    if sampler is None:
        return None
    given = sampler.options
    try:
        is_legacy = dataclasses.is_dataclass(type(given))
        content = _without_unset(dataclasses.asdict(given)) if is_legacy else given.model_dump()
        options = SamplerOptions.model_validate(content | {"simulator": {}})
        stored = json.loads(json.dumps(options.model_dump(exclude={"simulator"})))
    except ValidationError as error:
        raise InputError(
            f"upea cannot pass on an option of the sampler ({explain(error)}). Unset or correct it."
        ) from None
    except TypeError:
        raise InputError(
            "The sampler's experimental options cannot be saved in the run's record, which is "
            "JSON. Use only plain data in them: numbers, strings, lists and dicts."
        ) from None
    if options.environment.private:
        raise InputError(
            "A private job's result can be read only once, so a dropped connection would lose it. "
            "Turn off the sampler's option environment.private."
        )
    if options.execution.meas_type != "classified":
        raise InputError(
            "upea needs measured bits, not raw readout signals. Set the sampler's option "
            "execution.meas_type to classified."
        )
    if len(options.environment.job_tags) > _MAX_USER_TAGS:
        raise InputError(
            "The sampler has too many job_tags, since IBM allows eight and upea adds two tags of "
            f"its own. Use {_MAX_USER_TAGS} at most."
        )
    return dict(stored)


def job_options(
    entry: IbmEntry, stored: dict[str, Any] | None, tags: list[str], cap_seconds: int | None
) -> Any:
    """Return one job's `SamplerOptions`, from the `stored` options or else from the entry.

    `tags` are added to the user's own. `cap_seconds` limits the job's QPU time, unless the stored
    options set a limit themselves.
    """
    from qiskit_ibm_runtime.options_models import SamplerOptions

    options = SamplerOptions.model_validate(copy.deepcopy(stored or {}))
    if stored is None:
        options.twirling.enable_gates = entry.twirling in ("gates", "both")
        options.twirling.enable_measure = entry.twirling in ("measure", "both")
        options.execution.rep_delay = entry.rep_delay
        if entry.decoupling != "none":
            options.dynamical_decoupling.enable = True
            options.dynamical_decoupling.sequence_type = entry.decoupling
    # By default, twirling rounds the shots up to a multiple of 64. These two keep them exact.
    options.twirling.shots_per_randomization = 1
    options.twirling.num_randomizations = "auto"
    options.environment.job_tags = [*options.environment.job_tags, *tags]
    options.max_execution_time = sampler_cap(stored) or cap_seconds
    return options


def sampler_cap(stored: dict[str, Any] | None) -> int | None:
    """Return the QPU seconds that the user's sampler allows each job, or None if it sets no limit.

    The option is at the top level, or in its older place under "environment".
    """
    stored = stored or {}
    older_place = stored.get("environment", {})
    return stored.get("max_execution_time") or older_place.get("max_execution_time") or None


def with_current_cap(remote: Remote, backends_file: PathLike | None, seconds: int | None) -> Remote:
    """Return `remote` with an up-to-date cap on QPU time, for jobs that are submitted on resuming.

    The cap is `seconds`, if given. Otherwise it is that of the run's entry in the user's
    `backends.yaml`, if that has changed. A new cap also replaces the sampler's own limit.
    """
    cap = seconds
    if seconds is None:
        entry = _current_entry(remote, backends_file)
        if entry is None or entry.max_qpu_seconds == remote.entry.get("max_qpu_seconds"):
            return remote
        cap = entry.max_qpu_seconds
    run_options = remote.options or {}
    stored = copy.deepcopy(run_options.get("sampler"))
    if stored:
        stored["max_execution_time"] = stored["environment"]["max_execution_time"] = None
    return remote.model_copy(
        update={
            "entry": remote.entry | {"max_qpu_seconds": cap},
            "options": run_options | {"sampler": stored},
        }
    )


def _current_entry(remote: Remote, backends_file: PathLike | None) -> IbmEntry | None:
    """Return the run's entry as the user's file has it today, or None if it cannot be found.

    The file is `backends_file`, or else the one that the run was planned with, or else the one in
    the working directory.
    """
    run_options = remote.options or {}
    original_file = run_options.get("file")
    path = backends_file or None
    if path is None and original_file and Path(original_file).exists():
        path = original_file
    entries = {
        name: entry for name, entry in users_backends(path).items() if isinstance(entry, IbmEntry)
    }
    if run_options.get("name"):
        return entries.get(run_options["name"])
    # A record of version 1 does not name its entry, so take the only one that fits its device.
    fitting = [entry for entry in entries.values() if entry.device in (remote.device, "least_busy")]
    return fitting[0] if len(fitting) == 1 else None


def _without_unset(content: dict[str, Any]) -> dict[str, Any]:
    """Return a legacy sampler's nested options without the unset, None and private fields."""
    return {
        name: _without_unset(value) if isinstance(value, dict) else value
        for name, value in content.items()
        if value is not None and type(value).__name__ != "UnsetType" and not name.startswith("_")
    }
