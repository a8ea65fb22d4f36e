"""Turn an entry of a sweep's `methods`, a label with a name or with options, into what it runs.

A label that is the name of a known method keeps that name's meaning, since tables and plots show
the row as that method. Options under such a label are added to those of the name. Any other label
is only a label, and its options apply to upea's own method.

A rival is a published method with its own circuits and estimator.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from upea.errors import InputError, excerpt
from upea.options import Choices
from upea.problems.base import Problem
from upea.studies.methods import RIVALS, method_options

# A name may switch these on where the backend allows it, with "auto". True then agrees with it.
_MITIGATIONS = ("twirl", "decouple", "verify")
# The options of upea's own analysis, which a rival replaces with its own.
_NOT_FOR_RIVALS = ("estimator", "correction", "confidence")


class Method(NamedTuple):
    """What a sweep runs for one entry of its `methods`.

    Attributes:
        options: The options of `Experiment`, including those that a name stands for.
        rival: The name of the rival that runs, or None for one of upea's own methods.
        name: The name that stands for exactly these options, if the entry was just that name.
    """

    options: Mapping[str, Any]
    rival: str | None = None
    name: str | None = None

    def with_options(self, options: Mapping[str, Any]) -> "Method":
        """Return this method with further options."""
        return Method({**self.options, **options}, self.rival)


def resolve_method(label: str, entry: str | Mapping[str, Any], problem: Problem) -> Method:
    """Return the method of an entry, or raise `InputError` if it contradicts its own label."""
    try:
        of_label = _named(label, problem)
    except InputError:  # the label is not the name of a method
        return _named(entry, problem) if isinstance(entry, str) else Method(entry)
    if not isinstance(entry, str):
        _check_further_options(of_label, entry)
        return of_label.with_options(entry)
    method = _named(entry, problem)
    has_options_of_label = of_label.options.items() <= method.options.items()
    if method.rival != of_label.rival or not has_options_of_label or _differ(of_label, method):
        raise InputError(
            f"the label {label!r} is the name of another method than {entry!r}, so the results "
            "would be shown under the wrong name: choose another label"
        )
    return method


def check_suits(method: Method, problem: Problem) -> None:
    """Raise `InputError` if a method's name stands for options that the problem cannot take.

    The experiment would refuse those options too, but in words for a user who had set them.
    """
    if method.name is None or not problem.needs_ladder:
        return
    options = method_options(method.name, problem)
    if "method" in options:
        reason = f"it uses a counting register, and {problem.needs_ladder} needs a ladder"
    elif options.get("verify") is False and problem.needs_ladder != "extrapolate":
        reason = (
            "it turns off verification, and only the shots that pass verification carry a signal"
        )
    else:
        return
    raise InputError(
        f"the method {method.name!r} cannot run this problem, because {reason}: use the method "
        "ladder or verify_only"
    )


def _named(name: str, problem: Problem) -> Method:
    return Method(method_options(name, problem), name if name in RIVALS else None, name)


def _protocol(method: Method) -> object:
    """Return the value of the option `method`, which every name fixes, if only by its default."""
    return method.options.get("method", Choices.model_fields["method"].default)


def _differ(first: Method, second: Method) -> bool:
    """Return whether two methods follow different protocols, such as PEA and UPEA."""
    return _protocol(first) != _protocol(second)


def _check_further_options(named: Method, options: Mapping[str, Any]) -> None:
    """Raise `InputError` if an option would turn a named method into a different one."""
    fixed = {**named.options, "method": _protocol(named)}
    for option, value in options.items():
        if named.rival and option in _NOT_FOR_RIVALS:
            raise InputError(
                f"the method {named.name!r} has its own estimator, so the option "
                f"{option} does not apply to it: leave that option out"
            )
        agrees_with_auto = option in _MITIGATIONS and fixed.get(option) == "auto" and value is True
        if option in fixed and value != fixed[option] and not agrees_with_auto:
            raise InputError(
                f"the method {named.name!r} means {option}={fixed[option]!r}, which contradicts "
                f"{option}={excerpt(value)}: leave that option out, or choose a label that is not "
                "the name of a method"
            )
