"""Find the plan with the least error within a budget of QPU time.

A run's QPU time is an overhead for each job, plus a time that grows in proportion to its shots.
Most of a shot's time is the pause after it, so all candidates can afford about the same shots. They
are therefore ranked at a first guess of those, and only the winner's are fitted to the budget.
"""

import contextlib
import math
from collections.abc import Callable

from upea.errors import InputError
from upea.execution.base import Quote
from upea.options import MAX_SHOTS, Choices
from upea.sizing.drafts import Drafter
from upea.sizing.objective import Candidate, shot_unit, with_shots
from upea.sizing.ranking import choose

# The first guess assumes a small job's overhead and the usual time of a shot on IBM's devices.
_USUAL_OVERHEAD_SECONDS = 3.0
_USUAL_SHOT_SECONDS = 3e-4
# Fewer shots than this cannot show a ladder's fringe.
_FEWEST_SHOTS = 64
# The plan changes with its shots, so they are found in a few rounds, until this share of the time
# that the overhead leaves is used.
_MAX_ROUNDS = 8
_ENOUGH_OF_THE_TIME = 0.85

NO_ESTIMATE = (
    "qpu_seconds needs an estimate of the QPU time, which only IBM's service and the models of its "
    "devices give, for a run within IBM's limits. Give shots or precision, or use a backend such "
    "as realistic_kingston"
)


def choose_within_time(drafter: Drafter, choices: Choices, *, names_form: bool) -> Candidate:
    """Return the best candidate for `qpu_seconds`. The `shots` of `choices` are a first guess."""
    seconds, runner = choices.qpu_seconds, drafter.runner
    assert seconds is not None
    if not runner.has_chip:
        raise InputError(NO_ESTIMATE)

    def quote_of(candidate: Candidate) -> Quote:
        return runner.quote(drafter.transpiler.compile(candidate.plan))

    chosen = None
    if not (choices.copies or choices.layout):
        with contextlib.suppress(InputError):  # some forms and problems cannot have copies
            chosen = choose(drafter, choices.but(copies="auto"), names_form=names_form)
            # Many copies of a long circuit fill several jobs, whose overhead may use up the time.
            while ((quote := quote_of(chosen)).jobs or 0) > 1 and quote.overhead > seconds / 2:
                copies = len(drafter.transpiler.compile(chosen.plan).copies) // 2
                if not copies:
                    break
                chosen = choose(drafter, choices.but(copies=copies), names_form=names_form)
    first = chosen or choose(drafter, choices, names_form=names_form)
    assert first.choices.shots is not None
    tried = {first.choices.shots: first}

    def quote_for(shots: int) -> Quote:
        if shots not in tried:
            tried[shots] = with_shots(first, shots)
        return quote_of(tried[shots])

    return tried[affordable_shots(seconds, first.choices.shots, quote_for)]


def check_budget(choices: Choices) -> None:
    """Refuse a budget of QPU time beside another option that sets the shots."""
    if choices.qpu_seconds and (choices.shots or choices.calls or choices.precision):
        raise InputError("give only one of calls, shots, precision and qpu_seconds")


def likely_shots(seconds: float) -> int:
    """Return a first guess at the shots that fit into so much QPU time."""
    return _round_shots((seconds - _USUAL_OVERHEAD_SECONDS) / _USUAL_SHOT_SECONDS)


def affordable_shots(seconds: float, shots: int, quote_for: Callable[[int], Quote]) -> int:
    """Return about the most shots whose quote is within `seconds`, starting from a guess."""
    times: dict[int, float] = {}
    while shots not in times and len(times) < _MAX_ROUNDS:
        quote = quote_for(shots)
        if quote.seconds is None:
            raise InputError(NO_ESTIMATE)
        times[shots] = quote.seconds
        used, available = quote.seconds - quote.overhead, seconds - quote.overhead
        if _ENOUGH_OF_THE_TIME * available <= used <= available:
            break
        # If the overhead alone is too much, only fewer jobs can help.
        shots = _round_shots(shots * available / used if available > 0 else shots / 4)
    within = [tried for tried, time in times.items() if time <= seconds]
    if not within:
        raise InputError(
            f"this run needs about {math.ceil(10 * min(times.values())) / 10:g} s of QPU time even "
            f"with {min(times)} shots, since every job has an overhead. Raise qpu_seconds"
        )
    return max(within)


def _round_shots(shots: float) -> int:
    """Round down to a total that divides evenly among the settings, within the limits on shots."""
    shots = min(max(shots, _FEWEST_SHOTS), MAX_SHOTS)
    unit = shot_unit(shots)
    return int(unit * (shots // unit))
