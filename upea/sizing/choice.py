"""Choose the form, the depth and the shots that the user left open."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from upea.builders.forms.ladder import register_option
from upea.builders.plan import Plan
from upea.builders.schedules import MAX_DEPTH
from upea.errors import InputError
from upea.options import DEFAULT_SHOTS, Choices
from upea.problems.base import Problem
from upea.records.schema import MAX_BITS
from upea.sizing.drafts import Drafter
from upea.sizing.prediction import Prediction, predict

# Under noise, fewer shots leave the fit too little, and more take too long.
_MIN_SHOTS, _MIN_LADDER_SHOTS, _MAX_SHOTS = 96, 384, 2**22
# A plan whose error is below this share of the precision is deeper than it need be.
_SPARE = 0.88
# A register that reaches a precision within so many shots is kept, as programs may rely on it.
_REGISTER_SHOTS = 2**18
# More counting qubits than this route badly, and simulate slowly.
_MAX_CHOSEN_BITS = 10
# A shot of so many gates takes as long again as the pause between shots.
_GATES_A_PAUSE = 4000
# With fewer error-free shots, the pull on a register's count or amplitude is hard to foresee, and
# the result may be too damaged to use.
_SAFE_GROVER_FIDELITY = 0.5
# A bias that takes more of a precision leaves too little room, and is known only roughly.
_SAFE_BIAS_SHARE = 0.8
# The share of a precision that a product formula's reported error may take.
_TROTTER_SHARE = 0.6


class Candidate(NamedTuple):
    """Options that leave nothing open, their plan, and what it should give."""

    choices: Choices
    plan: Plan
    prediction: Prediction

    @property
    def size(self) -> str:
        """The form and its size, in words."""
        depth, bits = self.plan.form.depth(self.plan.settings), self.plan.protocol.bits
        return f"{bits} bit{'s' * (bits > 1)}" if depth is None else f"a ladder of depth {depth:,}"

    @property
    def cost(self) -> float:
        """Roughly in proportion to the time on a device."""
        return float(self.plan.shots.sum() * (1 + self.plan.device_gates / _GATES_A_PAUSE))


def with_implied_form(problem: Problem, choices: Choices) -> Choices:
    """Settle `ladder` where the other options do. None or "auto" is left where they do not."""
    if problem.needs_ladder and (choices.ladder is False or register_option(choices)):
        raise InputError(
            f"extrapolate needs a ladder, and {register_option(choices) or 'ladder=False'} does not"
            " go with one"
        )
    if isinstance(choices.ladder, bool):
        return choices
    if problem.needs_ladder or (choices.ladder == "auto" and (choices.depth or choices.calls)):
        return _with(choices, ladder=True)
    if register_option(choices) or choices.estimator not in ("auto", "mle"):
        return _with(choices, ladder=False)
    return choices


def consults_backend(choices: Choices) -> bool:
    """Return whether the plan depends on the backend's errors."""
    textbook = choices.method == "pea" or choices.chained
    return bool(choices.ladder is not False or choices.precision or not (choices.bits or textbook))


def choose(drafter: Drafter, choices: Choices) -> tuple[Choices, Plan]:
    """Return the options with nothing left open, and their plan."""
    runner, precision = drafter.runner, choices.precision
    given = _with(choices, ladder=choices.ladder is True)
    if precision:
        return _for_precision(drafter, choices, precision)[:2]
    forms: list[list[bool]] = []
    if choices.ladder == "auto":
        forms = [[False, True]]
    elif not (runner.noiseless or choices.ladder) and consults_backend(choices):
        # The ladder comes first, as it needs no classical solution to size its steps.
        forms = [[True]] * (choices.ladder is None) + [[False]]
        forms = forms if _default_is_noise(drafter, given) else []
    for group in forms:
        if best := least_error(alternatives(drafter, choices, group)):
            return best[:2]
    return given, drafter.plan(given)


def alternatives(drafter: Drafter, choices: Choices, forms: Iterable[bool]) -> list[Candidate]:
    """Return each form at the sizes that are worth comparing, with the same shots."""
    found = []
    # One qubit cannot tell a fraction from noise at all, so its interval would hold every value.
    fewest = max(1 + drafter.problem.two_sided, choices.approximation_degree + 1)
    for ladder in forms:
        open_size = _with(choices, ladder=ladder, precision=None, depth=None, calls=None, bits=None)
        with contextlib.suppress(InputError):  # options that this form does not take
            if ladder or drafter.runner.noiseless:
                found += _deepened(drafter, _candidate(drafter, open_size))
                continue
            for bits in range(fewest, _MAX_CHOSEN_BITS + 1):
                last = _candidate(drafter, _with(open_size, bits=bits))
                if _is_a_gamble(last) and bits > fewest:
                    break
                found.append(last)
                unstated = last.prediction.fidelity is None and bits >= drafter.problem.default_bits
                if unstated or not last.prediction.has_signal:
                    break
    return found


def _is_a_gamble(candidate: Candidate) -> bool:
    folded = candidate.plan.problem.two_sided and not candidate.choices.ladder
    return folded and (candidate.prediction.fidelity or 1.0) < _SAFE_GROVER_FIDELITY


def _deepened(drafter: Drafter, first: Candidate) -> list[Candidate]:
    """Double a ladder's depth while that pays, where its default stops short of the noise."""
    found = [first]
    while (last := found[-1]).plan.device_gates < _GATES_A_PAUSE / 2:
        depth, fidelity = last.plan.form.depth(last.plan.settings), last.prediction.fidelity
        if not depth or 2 * depth > MAX_DEPTH or fidelity is None or fidelity < 0.5:
            break
        deeper = _candidate(drafter, _with(last.choices, depth=2 * depth))
        if (
            deeper.prediction.error > 0.85 * last.prediction.error
            or last.plan.problem.has_power_angles
        ):
            break
        found.append(deeper)
    return found


def least_error(candidates: list[Candidate]) -> Candidate | None:
    """Return the best of those that have a signal."""
    hopeful = (each for each in candidates if each.prediction.has_signal)
    return min(hopeful, key=lambda each: each.prediction.error, default=None)


def _with(choices: Choices, **changes: Any) -> Choices:
    return choices.model_copy(update=changes)


def _candidate(drafter: Drafter, choices: Choices, tolerance: float | None = None) -> Candidate:
    plan = drafter.plan(choices, tolerance)
    return Candidate(choices, plan, predict(plan, drafter))


def _default_is_noise(drafter: Drafter, choices: Choices) -> bool:
    """Judge the register on the problem as it was given, with no qubit dropped."""
    plan = drafter.plan(choices, math.inf)
    # One Trotter step is the fewest, and needs no classical solution to choose.
    for error in (math.inf, plan.form.phase_error(plan.settings)):
        whole = drafter.problem.resolved(noiseless=False, phase_error=error, shortcut=False)
        conditions = drafter.conditions(whole, plan.check)
        if not plan.form.forecast(whole, plan.settings, conditions).has_signal:
            return True
    return False


def _for_precision(drafter: Drafter, choices: Choices, precision: float) -> Candidate:
    """Return the cheapest plan that reaches an error, or say what can be reached."""
    tolerance, given = _TROTTER_SHARE * precision, _with(choices, ladder=choices.ladder is True)
    if choices.bits and choices.shots:
        raise InputError("precision chooses bits or shots: give only one of them with it")
    form = drafter.form(given)[1]
    if drafter.runner.noiseless and not form.repeats_a_step:
        ladder = choices.ladder is True or (choices.ladder == "auto" and not choices.shots)
        found = _candidate(drafter, _with(choices, ladder=ladder), tolerance)
        if found.prediction.systematic > precision:
            raise _out_of_reach(drafter, precision, [found])
        return found
    forms = [choices.ladder] if isinstance(choices.ladder, bool) else [False, True]
    plain = _with(given, precision=None)
    if choices.ladder is None and _default_is_noise(drafter, plain):
        forms = [True, False]
    tried: list[Candidate] = []
    for ladder in forms:
        with contextlib.nullcontext() if len(forms) == 1 else contextlib.suppress(InputError):
            sized = _ladders if ladder else _registers
            tried += sized(drafter, _with(plain, ladder=ladder), precision)
        reaching = [x for x in tried if x.prediction.has_signal and x.prediction.error <= precision]
        snug = [each for each in reaching if each.prediction.error >= _SPARE * precision]
        best = min(reaching, key=lambda each: each.cost, default=None)
        best = min(
            (x for x in snug if best and x.cost < 4 * best.cost), key=lambda x: x.cost, default=best
        )
        if best and (ladder == forms[-1] or (choices.ladder is None and _will_do(best, precision))):
            return best
    raise _out_of_reach(drafter, precision, tried)


def _will_do(candidate: Candidate, precision: float) -> bool:
    """Whether the default form reaches a precision safely, so that no other need be tried."""
    return (
        candidate.plan.shots.sum() <= _REGISTER_SHOTS
        and candidate.prediction.systematic < _SAFE_BIAS_SHARE * precision
        and not _is_a_gamble(candidate)
    )


def _registers(drafter: Drafter, choices: Choices, precision: float) -> list[Candidate]:
    found: list[Candidate] = []
    # Two qubits can hardly tell a fraction from the noise that pulls it.
    fewest = max(2 + drafter.problem.two_sided, choices.approximation_degree + 1)
    for bits in [choices.bits] if choices.bits else range(fewest, MAX_BITS + 1):
        last = _with_enough_shots(drafter, _with(choices, bits=bits), precision)
        if found and _is_a_gamble(last):
            break
        found.append(last)
        shots, reached = last.plan.shots.sum(), last.prediction.error <= precision
        enough = (
            _MIN_SHOTS if bits < _MAX_CHOSEN_BITS and last.prediction.fidelity else DEFAULT_SHOTS
        )
        if not last.prediction.has_signal or (reached and (choices.shots or shots <= enough)):
            break
    return found


def _ladders(drafter: Drafter, choices: Choices, precision: float) -> list[Candidate]:
    found = [_with_enough_shots(drafter, choices, precision)]
    for deeper in (False, True) if choices.depth is None else ():
        last = found[0]
        while True:
            # Shallower pays once the shots are at their fewest, and deeper where noise allows it.
            shots, depth = last.plan.shots.sum(), last.plan.form.depth(last.plan.settings) or 1
            spare = last.prediction.error < _SPARE * precision and depth > 1
            weak = last.prediction.fidelity is None or last.prediction.fidelity > 0.5
            if not (weak and shots > DEFAULT_SHOTS and depth < MAX_DEPTH if deeper else spare):
                break
            shallower = max(1, min(depth - 1, math.ceil(depth * last.prediction.error / precision)))
            wanted = min(2 * depth, MAX_DEPTH) if deeper else shallower
            found.append(
                last := _with_enough_shots(drafter, _with(choices, depth=wanted), precision)
            )
            if (
                last.plan.form.depth(last.plan.settings) == depth
                or last.plan.device_gates > 50 * _GATES_A_PAUSE
            ):
                break
    return found


def _with_enough_shots(drafter: Drafter, choices: Choices, precision: float) -> Candidate:
    """Return the plan with the fewest shots that reach the precision, or with the most allowed."""
    shots, tolerance = choices.shots or DEFAULT_SHOTS, _TROTTER_SHARE * precision
    for _ in range(8):
        found = _candidate(drafter, _with(choices, shots=shots), tolerance)
        statistical, systematic, has_signal, fidelity = found.prediction
        # More shots also buy shorter steps, which leave less to extrapolate.
        fixed = 0.0 if found.plan.protocol.step_errors else systematic
        room = max(precision**2 - fixed**2, 1e-300)
        wanted = 1.02 * shots * (statistical**2 + systematic**2 - fixed**2) / room
        fewest = _MIN_LADDER_SHOTS if choices.ladder else _MIN_SHOTS
        fewest = round(fewest / min(1.0, 2 * max(fidelity or 1.0, 0.05)))
        wanted = _rounded_up(min(max(wanted, fewest), _MAX_SHOTS))
        reached = found.prediction.error <= precision
        if (
            choices.shots
            or not has_signal
            or wanted == shots
            or (reached and wanted > 0.85 * shots)
        ):
            break
        shots = wanted
    return found


def _rounded_up(shots: float) -> int:
    """Return a number that many settings divide, so that they make one job."""
    unit = 2 ** max(4, math.floor(math.log2(shots)) - 3)
    return int(unit * math.ceil(shots / unit))


def _out_of_reach(drafter: Drafter, precision: float, tried: list[Candidate]) -> InputError:
    best, text = (
        least_error(tried),
        f"a precision of {precision:.2g} is out of reach on {drafter.runner.name}",
    )
    if best is None:
        return InputError(
            f"{text}: even the shallowest circuit gives only noise. It needs "
            f"{drafter.problem.smaller}"
        )
    return InputError(
        f"{text}. The best is about {best.prediction.error:.2g}, with {best.size} and "
        f"{best.plan.shots.sum():,} shots, of which {best.prediction.systematic:.2g} is systematic"
    )
