"""Add shots to a saved run, with its own options and with fresh random numbers.

The same mechanism adds further *rounds* to a run that has not yet reached its `precision`. A
*register* has a counting qubit for each bit, and a *ladder* has one-bit circuits of many depths.
"""

import hashlib
import math
import secrets
from typing import Any, NamedTuple

from upea.analysis import analyze
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.execution.catalog import list_backends
from upea.inference.findings import has_one_peak, shots_for
from upea.options import MAX_SHOTS, Choices, checked
from upea.records.record import Record
from upea.records.schema import Run
from upea.sizing.objective import MAX_SIZED_SHOTS

# The options that a record keeps, beside those that its protocol shows.
_KEPT = {
    "backend",
    "backends_file",
    "noise_scale",
    "offsets",
    "offset_range",
    "mirror",
    "twirl",
    "decouple",
    "verify",
    "shortcut",
    "merge",
    "depth",
    "precision",
    "qpu_seconds",
    "layout",
    "copies",
}
# Those of them that chose the run's size, and that do not carry over to a further run.
_AIMS = {"precision", "qpu_seconds"}
# The options that a register's protocol shows. They cannot change between runs of one record.
_REGISTER_SHAPE = {"bits", "method", "window", "kaiser_beta", "iterative", "approximation_degree"}
# A run that needs more than this many times its shots was sized wrongly. It stops, and says so.
_MOST_GROWTH = 32
# An error bar scatters too, so a round aims at this many times the shots that seem to be needed.
_SHOTS_MARGIN = 1.05
# A round of fewer shots would give too few settings for the offsets to average out.
_FEWEST_ADDED_SHOTS = 64
# To resolve close levels, a noiseless register starts again with more bits, up to a limit.
_ADDED_BITS = 2
_MOST_BITS = 12
# A noiseless ladder of fewer shots spends most of them on the low powers that exclude aliases.
_GUARD_SHOTS = 256


class Round(NamedTuple):
    """The options of a further run, and the record that it adds to, or None if it starts again."""

    choices: Choices
    record: Record | None


def options_to_keep(choices: Choices) -> dict[str, Any]:
    """Return the options that a record keeps, as plain data. A backend is kept only as a name."""
    has_name = isinstance(choices.backend, str)
    names = _KEPT if has_name else _KEPT - {"backend"}
    kept = choices.model_dump(mode="json", include=names, exclude_defaults=True)
    if has_name:
        kept["backend"] = choices.backend  # even the default, to tell it from an object
    return kept


def continued(old: Record, given: Choices) -> Choices:
    """Return the options for extending a record: its last run's, overridden by those given now."""
    _check_can_be_extended(old, given)
    given_now = {name: getattr(given, name) for name in given.model_fields_set}
    options = dict(old.analysis) | _inherited(old, given) | given_now | _shape(old, given)
    options |= _budget(old, given)
    options |= {"seed": fresh_seed(old, given.seed), "precision": None}
    if given.out is None:
        options |= {"out": given.extend, "overwrite": True}
    return checked(Choices, options)


def _check_can_be_extended(old: Record, given: Choices) -> None:
    if old.runs[0].scan is not None:
        raise InputError(
            f"{given.extend} is a scan of many problems: extend it with estimate_many, or on the "
            "command line give all of its files"
        )
    if old.runs[-1].seed is None:
        raise InputError("only a run that upea made can be extended: pool other data with analyze")
    if any(job.is_awaited for job in old.jobs):
        raise InputError(
            f"{given.extend} cannot be extended, since it still awaits its jobs from IBM. Fetch "
            f"their results first, with `upea collect {given.extend}`"
        )
    if old.protocol.shares_state:
        raise InputError(
            "a chained run cannot be extended, since each such run measures the phase with a "
            "random sign of its own: start a new run with more shots"
        )


def _shape(old: Record, given: Choices) -> dict[str, Any]:
    """Return the options that give the record's own circuits, and refuse any change to them."""
    shape: dict[str, Any] = {"ladder": True}
    if old.depth is None:
        shape = old.protocol.model_dump(include=_REGISTER_SHAPE)
        shape |= {"ladder": False, "chained": False}
    for name in given.model_fields_set & shape.keys():
        if getattr(given, name) not in (shape[name], None, "auto"):
            raise InputError(
                f"{name} is {shape[name]!r} in {given.extend}, and must stay so: leave it out, or "
                "start a new run"
            )
    return shape


def _inherited(old: Record, given: Choices) -> dict[str, Any]:
    """Return the options of the record's last run that carry over to the next one."""
    run = old.runs[-1]
    kept = run.options if run.options is not None else _version_2_options(run)
    has_new_backend = "backend" in given.model_fields_set
    if "backend" not in kept and not has_new_backend:
        raise InputError(
            f"{given.extend} ran on {run.backend}, an object that a record cannot store: give "
            "backend again"
        )
    inherited = {name: value for name, value in kept.items() if name in _KEPT - _AIMS}
    if has_new_backend and not isinstance(given.backend, str):
        inherited.pop("noise_scale", None)
    if given.precision or _AIMS & kept.keys():  # the depth was then chosen, and is not the default
        inherited["depth"] = old.depth
    return inherited


def _budget(old: Record, given: Choices) -> dict[str, int]:
    """Return the shots or calls to add. By default, the record's shots are doubled."""
    if not given.precision:
        return {} if given.shots or given.calls or given.qpu_seconds else {"shots": old.shots}
    if given.shots or given.calls:
        raise InputError("give only one of calls, shots and precision")
    growth = _SHOTS_MARGIN * _shots_in_all(old, given.precision) / old.shots - 1
    if old.depth and old.noiseless:
        # Every run of a ladder needs all of its low powers, so a short one is repeated whole.
        least_growth = min(1, _GUARD_SHOTS / old.shots)
        return {"calls": math.ceil(old.total_calls * max(growth, least_growth))}
    return {"shots": max(math.ceil(growth * old.shots), _FEWEST_ADDED_SHOTS)}


def check_alike(old: Record, plan: Plan, choices: Choices) -> None:
    """Refuse to add a plan's shots to a record of another problem, or of other circuits."""
    if plan.quantity.is_like(old.quantity) and not plan.protocol.difference(old.protocol):
        return
    if old.quantity.has_system_of(plan.quantity):
        raise InputError(
            f"{choices.extend} ran this Hamiltonian on {old.runs[-1].backend} with other tapering "
            "or Trotter steps, so its phases differ from those of this run. Extend it on a backend "
            "of that kind, with the same taper, evolution, order and steps"
        )
    raise InputError(
        f"{choices.extend} is a run of another problem. Give the same input and state, with the "
        "same arguments that shape it"
    )


def further_round(record: Record, given: Choices, seed: int) -> Round | None:
    """Return the next round towards the precision, or None if it is met or no round would help.

    Only the error bar decides, which says nothing of the error's sign, so stopping adds no bias.
    """
    if not given.precision or given.shots or given.calls or record.protocol.shares_state:
        return None
    estimate = analyze(record)
    has_unresolved_levels = any(level.blended for level in estimate.components)
    may_add_bits = record.noiseless and record.depth is None and not (given.bits or given.extend)
    more_bits = record.bits + _ADDED_BITS
    if has_unresolved_levels and may_add_bits and more_bits <= _MOST_BITS:
        return Round(given.but(bits=more_bits, seed=fresh_seed(record, seed)), None)

    needed = shots_for(estimate, given.precision) if has_one_peak(estimate) else None
    most = min(_MOST_GROWTH * record.shots, MAX_SIZED_SHOTS)
    if needed is None or not record.shots < needed <= most:
        return None
    # The record itself now fixes the form and the size.
    kept = given.model_fields_set - _REGISTER_SHAPE - {"ladder", "depth", "offsets"}
    options = {name: getattr(given, name) for name in kept} | {"seed": seed}
    if record.depth and record.noiseless and record.shots < _GUARD_SHOTS:
        # With so few shots, a second peak of the likelihood may be inflating the error bar. So the
        # shots are at most doubled, which removes such a peak.
        options["precision"] = max(given.precision, estimate.stderr / math.sqrt(2))
    return Round(checked(Choices, options), record)


def _shots_in_all(old: Record, precision: float) -> int:
    """Return the total shots at which a record would reach a precision, or refuse if none would."""
    estimate = analyze(old)
    if not has_one_peak(estimate):
        raise InputError(
            "the saved outcomes do not determine a single value, so they cannot tell how many "
            "shots a precision needs: give shots, or start a shallower run"
        )
    shots = shots_for(estimate, precision)
    if shots is None:
        raise InputError(
            f"more shots cannot reach precision={precision:.2g}, since the saved run's circuits "
            f"have a systematic error of up to {estimate.systematic_error:.2g}. Set precision "
            "above that, or leave out extend to start a new run that is sized for this precision"
        )
    if shots > MAX_SHOTS:
        raise InputError(
            f"a precision of {precision:.2g} would take {shots:.2g} shots of these circuits, past "
            f"the limit of {MAX_SHOTS:,}: start a deeper run"
        )
    return shots


def _version_2_options(run: Run) -> dict[str, Any]:
    """Return the options of a run from a record of version 2, which kept only what was done."""
    options: dict[str, Any] = {
        "twirl": "auto" if run.twirl else False,
        "decouple": "auto" if run.decouple else False,
        "verify": False if run.verify is None else "auto",
    }
    name = (run.remote.options or {}).get("name") if run.remote else run.backend
    if name in list_backends():
        options["backend"] = name
    return options


def fresh_seed(old: Record, seed: int | None) -> int:
    """Return a 63-bit seed that mixes in the record's own, so that no offsets are drawn twice."""
    text = f"{secrets.randbits(63) if seed is None else seed} {[run.seed for run in old.runs]}"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little") >> 1
