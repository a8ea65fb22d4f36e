"""The sampler's options and the cap on QPU time, as a record keeps them between processes."""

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

# The service takes eight tags, and two are ours.
_MAX_OWN_TAGS = 6


class Origin(NamedTuple):
    """The name of a run's entry in backends.yaml, and that file if the user gave one."""

    name: str
    file: PathLike | None


def kept_options(sampler: Any) -> dict[str, Any] | None:
    """Return the options of a user's sampler, current or legacy, as plain data."""
    from qiskit_ibm_runtime.options_models import SamplerOptions

    if sampler is None:
        return None
    given = sampler.options
    try:
        is_legacy = dataclasses.is_dataclass(type(given))
        content = _set_fields(dataclasses.asdict(given)) if is_legacy else given.model_dump()
        options = SamplerOptions.model_validate(content | {"simulator": {}})
        kept = json.loads(json.dumps(options.model_dump(exclude={"simulator"})))
    except ValidationError as error:
        raise InputError(f"upea cannot pass on the sampler's option {explain(error)}") from None
    except TypeError:
        raise InputError("a record keeps only plain data in the experimental options") from None
    if options.environment.private:
        raise InputError(
            "a private job's result can be read only once, so a dropped connection would lose it: "
            "turn off environment.private"
        )
    if options.execution.meas_type != "classified":
        raise InputError("upea reads bits: set execution.meas_type to classified")
    if len(options.environment.job_tags) > _MAX_OWN_TAGS:
        raise InputError(f"upea adds two tags, so job_tags may have {_MAX_OWN_TAGS} at most")
    return dict(kept)


def job_options(
    entry: IbmEntry, kept: dict[str, Any] | None, tags: list[str], seconds: int | None
) -> Any:
    """Return the options of one job: the user's `kept` ones, or else those of the entry."""
    from qiskit_ibm_runtime.options_models import SamplerOptions

    options = SamplerOptions.model_validate(copy.deepcopy(kept or {}))
    if kept is None:
        options.twirling.enable_gates = entry.twirling in ("gates", "both")
        options.twirling.enable_measure = entry.twirling in ("measure", "both")
        if entry.decoupling != "none":
            options.dynamical_decoupling.enable = True
            options.dynamical_decoupling.sequence_type = entry.decoupling
    # By default, twirling rounds the shots up to a multiple of 64.
    options.twirling.shots_per_randomization = 1
    options.twirling.num_randomizations = "auto"
    options.environment.job_tags = [*options.environment.job_tags, *tags]
    options.max_execution_time = own_cap(kept) or seconds
    return options


def own_cap(kept: dict[str, Any] | None) -> int | None:
    """Return the seconds that the user's sampler allows each job, if it says."""
    places = (kept or {}, (kept or {}).get("environment", {}))
    return next(filter(None, (each.get("max_execution_time") for each in places)), None)


def with_todays_cap(remote: Remote, backends_file: PathLike | None, seconds: int | None) -> Remote:
    """Return a run with the cap that the user gives now, or that their backends.yaml now has."""
    notes, cap = remote.options or {}, seconds
    if seconds is None:
        stored = notes.get("file")
        path = backends_file or (stored if stored and Path(stored).exists() else None)
        entries = {name: x for name, x in users_backends(path).items() if isinstance(x, IbmEntry)}
        # A record of version 1 does not name its entry.
        alike = [name for name, x in entries.items() if x.device in (remote.device, "least_busy")]
        entry = entries.get(notes.get("name") or (alike[0] if len(alike) == 1 else ""))
        if entry is None or entry.max_qpu_seconds == remote.entry.get("max_qpu_seconds"):
            return remote
        cap = entry.max_qpu_seconds
    if kept := copy.deepcopy(notes.get("sampler")):
        kept["max_execution_time"] = kept["environment"]["max_execution_time"] = None
    capped = remote.entry | {"max_qpu_seconds": cap}
    return remote.model_copy(update={"entry": capped, "options": notes | {"sampler": kept}})


def _set_fields(content: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _set_fields(value) if isinstance(value, dict) else value
        for name, value in content.items()
        if value is not None and type(value).__name__ != "UnsetType" and not name.startswith("_")
    }
