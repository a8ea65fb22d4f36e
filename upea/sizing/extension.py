"""More shots of a saved run: its options, its problem, and random numbers of their own."""

from __future__ import annotations

import hashlib
import math
import secrets
from typing import Any

from upea.analysis import analyze
from upea.errors import InputError
from upea.execution.catalog import list_backends
from upea.inference.precision import has_one_peak, shots_for
from upea.options import Choices, checked
from upea.records.record import Record
from upea.records.schema import Run

# What a record keeps of a run's options, beside those that its protocol shows.
_KEPT = {
    *("backend", "backends_file", "noise_scale", "offsets", "offset_range", "mirror"),
    *("twirl", "decouple", "verify", "shortcut", "merge", "depth", "precision"),
}
_REGISTER_SHAPE = {"bits", "method", "window", "kaiser_beta", "iterative", "approximation_degree"}


def options_to_keep(choices: Choices) -> dict[str, Any]:
    """Return the options that were given, as plain data. A user's own backend is not kept."""
    names = _KEPT - ({"backend"} if not isinstance(choices.backend, str) else set())
    kept = choices.model_dump(mode="json", include=names, exclude_defaults=True)
    return kept | ({"backend": choices.backend} if "backend" in names else {})


def continued(old: Record, given: Choices) -> Choices:
    """Return the options of the record's last run, under those that are given now."""
    run = old.runs[-1]
    if run.seed is None:
        raise InputError("only a run that upea made can be extended: pool other data with analyze")
    if any(job.is_awaited for job in old.jobs):
        raise InputError(f"{given.extend} still awaits its jobs: collect it, then extend it")
    if old.protocol.shares_state:
        raise InputError("a chained run cannot be extended: each has a sign of its own")
    kept = run.options if run.options is not None else _older_options(run)
    shape = {"ladder": True}
    if old.depth is None:
        shape = old.protocol.model_dump(include=_REGISTER_SHAPE) | {
            "ladder": False,
            "chained": False,
        }
    for name in given.model_fields_set & shape.keys():
        if getattr(given, name) not in (shape[name], None, "auto"):
            raise InputError(
                f"{name} is {shape[name]!r} in {given.extend}, and more shots must keep it"
            )
    if "backend" not in kept and "backend" not in given.model_fields_set:
        raise InputError(
            f"{given.extend} ran on {run.backend}, which a record cannot hold: give backend"
        )
    now = {name: getattr(given, name) for name in given.model_fields_set}
    if "backend" in now and not isinstance(now["backend"], str):
        kept = {name: value for name, value in kept.items() if name != "noise_scale"}
    known = {name: value for name, value in kept.items() if name in _KEPT - {"precision"}}
    if given.precision or "precision" in kept:  # the depth was chosen for it, and is no default
        known["depth"] = old.depth
    options = dict(old.analysis) | known | now | shape | {"seed": _fresh_seed(old, given.seed)}
    if given.precision:
        if given.shots or given.calls:
            raise InputError("give only one of calls, shots and precision")
        options["shots"] = max(
            math.ceil(1.05 * _shots_in_all(old, given.precision)) - old.shots, 64
        )
    elif not given.shots and not given.calls:
        options["shots"] = old.shots
    if given.out is None:
        options |= {"out": given.extend, "overwrite": True}
    return checked(Choices, options | {"precision": None})


def _shots_in_all(old: Record, precision: float) -> int:
    found = analyze(old)
    if not has_one_peak(found):
        raise InputError(
            "the saved outcomes single out no value, so they cannot tell how many shots a "
            "precision needs: give shots, or start a shallower run"
        )
    if (shots := shots_for(found, precision)) is None:
        raise InputError(f"no shots reach {precision:.2g}: the error is systematic")
    return shots


def _older_options(run: Run) -> dict[str, Any]:
    """Version 2 kept what was done, and not what was asked."""
    options: dict[str, Any] = {"twirl": run.twirl and "auto", "decouple": run.decouple and "auto"}
    options["verify"] = run.verify is not None and "auto"
    name = (run.remote.options or {}).get("name") if run.remote else run.backend
    return options | ({"backend": name} if name in list_backends() else {})


def _fresh_seed(old: Record, seed: int | None) -> int:
    """The same seed would draw the same offsets again, so the record's own seeds are mixed in."""
    text = f"{secrets.randbits(63) if seed is None else seed} {[run.seed for run in old.runs]}"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little") >> 1
