"""The shortcut: simulate a large system alone, and run only the counting qubits' circuit.

Without noise, the outcomes depend on the system only through ⟨ψ|U^j|ψ⟩. A list of levels and
weights with those same overlaps stands in for it. Each shot then meets one level at random, and
that level's phase is added to the shot's offset.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from upea.builders.cost import logical_cost
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.evolution.exact_branches import ExactBranches
from upea.execution.base import Compiled, LocalRunner, Runner
from upea.options import Choices
from upea.progress import track
from upea.records.schema import Powers
from upea.records.tables import Counts

# These limits come from timing Aer. The whole circuit takes seconds if the system has at most the
# first number of qubits, and the system and the register together have at most the second.
_QUICK_SIZES = ((4, 22), (8, 14))
# A ladder of Grover powers builds a circuit for each, which takes seconds once they are this long.
_LONG_LADDER = 20_000
# So does a ladder of a walk on more qubits than this, counting its index register.
_QUICK_WALK_QUBITS = 5
# Rows times gates times amplitudes that take a few seconds.
_AFFORDABLE_WORK = 2**29
# However few the qubits are, a gate costs Aer as much as it would on this many amplitudes.
_LEAST_AMPLITUDES = 2**11
# These two bound the memory: of the table of shots by row and level, and of one batch of shots.
_MAX_DRAWN_CELLS = 2**24
_SHOTS_A_BATCH = 2**18


def may_shorten(runner: Runner, choices: Choices) -> bool:
    """Return whether the backend and the options allow the shortcut.

    An explicit `shortcut` that they contradict is refused.
    """
    wish = choices.shortcut
    if isinstance(runner, ShortcutRunner):
        if wish is False or not choices.merge:
            option = "shortcut" if choices.merge else "merge"
            raise InputError(
                f"the exact backend runs no circuit, so it cannot take {option}=False: use aer"
            )
        return True
    if not choices.merge:
        return _ruled_out(choices, "computes the powers of U, which merge=False forbids")
    if not runner.noiseless:
        return _ruled_out(choices, "is for noiseless simulators")
    if True in (choices.twirl, choices.decouple, choices.verify):
        return _ruled_out(choices, "leaves no system to twirl, decouple or verify")
    return wish is True or (wish == "auto" and not runner.wants_whole_circuits)


def _ruled_out(choices: Choices, reason: str) -> bool:
    """Return False, or raise with the reason if the user demanded the shortcut."""
    if choices.shortcut is True:
        raise InputError(f"the shortcut {reason}: leave out shortcut=True")
    return False


def shortened(runner: Runner, plan: Plan, choices: Choices) -> Runner:
    """Return the shortcut's runner if it is demanded, or is allowed and faster, else `runner`."""
    if not may_shorten(runner, choices) or isinstance(runner, ShortcutRunner):
        return runner
    if obstacle := plan.form.shortcut_obstacle:
        _ruled_out(choices, f"cannot stand in for {obstacle}")
        return runner
    if choices.shortcut is not True and _is_quick_as_a_whole(plan):
        return runner
    assert isinstance(runner, LocalRunner)
    return ShortcutRunner(runner.name, runner)


def _is_quick_as_a_whole(plan: Plan) -> bool:
    """Return whether the plan has circuits, and they can be simulated in seconds as they are."""
    if isinstance(plan.evolution, ExactBranches):
        return False
    if plan.protocol.readout and plan.device_gates > _LONG_LADDER:
        return False
    system = plan.evolution.num_qubits
    if plan.form.is_ladder and plan.evolution.quantity.is_from_a_walk:
        return system <= _QUICK_WALK_QUBITS
    width = system + plan.protocol.bits
    return any(system <= qubits and width <= total for qubits, total in _QUICK_SIZES)


class ShortcutRunner(LocalRunner):
    """Gives a noiseless simulator the levels in place of the system.

    With no simulator, or where one would take too long, it samples the theoretical distribution.
    """

    noiseless = True

    def __init__(self, name: str, simulator: LocalRunner | None = None) -> None:
        self.name, self._simulator = name, simulator

    def compile(self, plan: Plan, seed: int) -> Compiled:
        if obstacle := plan.evolution.shortcut_obstacle:
            raise InputError(
                f"the exact backend runs no circuit, so it cannot stand in for {obstacle}: use aer"
            )
        if plan.protocol.approximation_degree and self._simulator is None:
            raise InputError("the exact backend has no approximate inverse QFT: use aer")
        needs_real_check = plan.check and not isinstance(plan.evolution, ExactBranches)
        if plan.twirl or plan.decouple or needs_real_check:
            raise InputError(
                "the exact backend runs no circuit to twirl, decouple or verify: leave those "
                "options out, or use aer"
            )
        return Compiled(plan, (), logical_cost(plan, gates=self._simulator is not None))

    def describe(self, compiled: Compiled) -> tuple[Powers, str | None]:
        plan = compiled.plan
        is_gap = isinstance(plan.evolution, ExactBranches)  # whose measured qubit is the system's
        qubits = plan.qubits if is_gap else plan.evolution.num_qubits
        system = (
            f"the {qubits}-qubit system alone, to find its levels (eigenvalues) and their weights"
        )
        if self._simulator and _is_affordable(plan):
            return "reduced", f"{system}; the rest of the circuit ran on {self.name}"
        return "spectrum", system if self._simulator else None

    def batches(self, compiled: Compiled, rng: np.random.Generator) -> Iterator[Counts]:
        plan = compiled.plan
        if isinstance(plan.evolution, ExactBranches):
            yield _gap_counts(plan, plan.evolution, rng)
        elif self._simulator is not None and _is_affordable(plan):
            yield _counts_on_levels(plan, self._simulator, rng)
        else:
            yield from _ideal_batches(plan, rng)


def _gap_counts(plan: Plan, evolution: ExactBranches, rng: np.random.Generator) -> Counts:
    """Draw each row's shots among outcome 0, outcome 1, and failing the check."""
    # NumPy gives the last column whatever chance is left. The factor keeps that above 0.
    chances = np.pad(evolution.chances(plan.settings) * (1 - 1e-9), ((0, 0), (0, 1)))
    drawn = rng.multinomial(plan.shots, chances).tolist()
    return plan.tally(np.arange(len(drawn)), [dict(enumerate(row)) for row in drawn])


def _counts_on_levels(plan: Plan, simulator: LocalRunner, rng: np.random.Generator) -> Counts:
    """Share each row's shots among the levels at random, and simulate a small circuit for each."""
    (phases, weights), rounds = plan.spectrum, plan.protocol.rounds
    shots_by_level = rng.multinomial(plan.shots, weights / weights.sum())
    rows, levels = np.nonzero(shots_by_level)
    origins = (rows[:, None] * rounds + np.arange(rounds)).ravel()
    due = shots_by_level[rows, levels].repeat(rounds)
    # Rows of equal shots run together, so each runs a power of two and drops the surplus at random.
    rounded = replace(plan.settings.take(origins), shots=1 << np.ceil(np.log2(due)).astype(int))
    form, settings = plan.form.on_levels(rounded, phases[levels].repeat(rounds))
    compiled = simulator.compile(Plan(form, settings, noiseless=True), 0)
    counts = Counts.join(list(simulator.batches(compiled, rng)))
    by_setting = np.split(counts.count, counts.setting.searchsorted(np.arange(1, len(due))))
    kept = list(map(rng.multivariate_hypergeometric, by_setting, due.tolist()))
    return Counts.tally(origins[counts.setting], counts.outcome, np.concatenate(kept))


def _ideal_batches(plan: Plan, rng: np.random.Generator) -> Iterator[Counts]:
    """Draw every shot from the closed form."""
    phases, weights = plan.spectrum
    ends = plan.settings.shots.cumsum()
    starts = range(0, ends[-1], _SHOTS_A_BATCH)
    for start in track(starts, "Sampling", len(starts)):
        shots = np.arange(start, min(start + _SHOTS_A_BATCH, ends[-1]))
        setting = np.searchsorted(ends, shots, side="right")
        # The first of a chain of rounds leaves the system in the level that it found.
        draws = 1 if plan.protocol.shares_state else len(shots)
        levels = rng.choice(phases, draws, p=weights / weights.sum())
        outcomes = plan.form.ideal_outcomes(levels, plan.settings.take(setting), rng)
        yield Counts.tally(setting, outcomes)


def _is_affordable(plan: Plan) -> bool:
    """Return whether a simulator can run the counting qubits' circuit for every row and level."""
    if isinstance(plan.evolution, ExactBranches):  # it leaves no circuit to run
        return False
    if plan.protocol.approximation_degree:  # the closed form cannot stand in for it
        return True
    weights, rows, bits = plan.spectrum[1], len(plan.shots), plan.protocol.bits
    if rows * len(weights) > _MAX_DRAWN_CELLS:
        return False
    levels_met = np.minimum(1, weights * plan.shots.max()).sum()
    # The inverse QFT has bits·(bits + 1)/2 gates, and each qubit has three more.
    gates = plan.protocol.rounds * bits * (bits + 7) / 2
    amplitudes = max(2 ** (plan.qubits - plan.evolution.num_qubits), _LEAST_AMPLITUDES)
    return bool(rows * levels_met * gates * amplitudes <= _AFFORDABLE_WORK)
