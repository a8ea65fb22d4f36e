"""More shots of a saved run: its options, its problem, and random numbers of their own."""

import hashlib
import math
import secrets
from typing import Any

from upea.analysis import analyze
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.execution.catalog import list_backends
from upea.inference.findings import has_one_peak, shots_for
from upea.options import MAX_SHOTS, Choices, checked
from upea.records.record import Record
from upea.records.schema import Run
from upea.sizing.choice import MAX_SIZED_SHOTS

# What a record keeps of a run's options, beside those that its protocol shows.
_KEPT = {
    *("backend", "backends_file", "noise_scale", "offsets", "offset_range", "mirror"),
    *("twirl", "decouple", "verify", "shortcut", "merge", "depth", "precision", "layout", "copies"),
}
# A run that needs more than so many times its shots was sized wrongly, and says so.
_MOST_GROWTH = 32
_MOST_BITS, _GUARD_SHOTS = 12, 256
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
        shape = old.protocol.model_dump(include=_REGISTER_SHAPE)
        shape |= {"ladder": False, "chained": False}
    for name in given.model_fields_set & shape.keys():
        if getattr(given, name) not in (shape[name], None, "auto"):
            raise InputError(f"{name} is {shape[name]!r} in {given.extend}, and must stay so")
    if "backend" not in kept and "backend" not in given.model_fields_set:
        raise InputError(f"{given.extend} ran on {run.backend}, which it cannot hold: give backend")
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
        growth = 1.05 * _shots_in_all(old, given.precision) / old.shots - 1
        if old.depth and old.noiseless:  # few shots are mostly a guard, which a run needs whole
            least = min(1, _GUARD_SHOTS / old.shots)
            options["calls"] = math.ceil(old.total_calls * max(growth, least))
        else:
            options["shots"] = max(math.ceil(growth * old.shots), 64)
    elif not given.shots and not given.calls:
        options["shots"] = old.shots
    if given.out is None:
        options |= {"out": given.extend, "overwrite": True}
    return checked(Choices, options | {"precision": None})


def check_alike(old: Record, plan: Plan, choices: Choices) -> None:
    """Refuse to add a plan's shots to a record of something else."""
    if plan.quantity.is_like(old.quantity) and plan.protocol == old.protocol:
        return
    if old.quantity.system and old.quantity.system == plan.quantity.system:
        raise InputError(
            f"{choices.extend} ran this Hamiltonian on {old.runs[-1].backend}, tapered or evolved "
            "otherwise than now, which moves its phases. Extend it on a backend of that kind, with "
            "the same taper, evolution, order and steps"
        )
    raise InputError(
        f"{choices.extend} is a run of another problem. Give the same input and state, with the "
        "same arguments that shape it"
    )


def further_round(
    record: Record, given: Choices, seed: int
) -> tuple[Choices, Record | None] | None:
    """Return the options of the next round towards a precision, and the record that it adds to.

    Only the error bar decides, which says nothing of the error's sign, so stopping adds no bias.
    """
    if not given.precision or given.shots or given.calls or record.protocol.shares_state:
        return None
    found = analyze(record)
    is_blend = any(level.blended for level in found.components)
    may_grow = record.noiseless and record.depth is None and not (given.bits or given.extend)
    if is_blend and may_grow and record.bits + 2 <= _MOST_BITS:  # no shots would part its levels
        finer = {"bits": record.bits + 2, "seed": _fresh_seed(record, seed)}
        return given.but(**finer), None
    wanted = shots_for(found, given.precision) if has_one_peak(found) else None
    if not record.shots < (wanted or 0) <= min(_MOST_GROWTH * record.shots, MAX_SIZED_SHOTS):
        return None
    kept = given.model_fields_set - _REGISTER_SHAPE - {"ladder", "depth", "offsets"}
    options = {name: getattr(given, name) for name in kept} | {"seed": seed}
    if record.depth and record.noiseless and record.shots < _GUARD_SHOTS:
        # So few may leave a side lobe in the error bar, which as many again remove.
        options["precision"] = max(given.precision, found.stderr / math.sqrt(2))
    return checked(Choices, options), record


def _shots_in_all(old: Record, precision: float) -> int:
    found = analyze(old)
    if not has_one_peak(found):
        raise InputError(
            "the saved outcomes single out no value, so they cannot tell how many shots a "
            "precision needs: give shots, or start a shallower run"
        )
    if (shots := shots_for(found, precision)) is None:
        raise InputError(f"no shots reach {precision:.2g}: the error is systematic")
    if shots > MAX_SHOTS:
        raise InputError(
            f"a precision of {precision:.2g} would take {shots:.2g} shots of these circuits, past "
            f"the limit of {MAX_SHOTS:,}: start a deeper run"
        )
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
