"""Simulate a large system alone, and run only the counting register's circuit.

Without noise the outcomes depend on the system only through ⟨ψ|U^j|ψ⟩. Levels and weights with
those overlaps stand in for it: each shot meets one level, whose phase adds to its offset.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from upea.builders.cost import logical_cost
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.evolution.exact_branches import ExactBranches
from upea.evolution.grover import OwnGroverSteps
from upea.execution.base import Compiled, LocalRunner, Runner
from upea.options import Choices
from upea.progress import track
from upea.records.schema import Powers
from upea.records.tables import Counts

# The whole circuit is quick for a small system, or a middling one under few bits.
_SMALL, _MIDDLING = 4, 8
_QUICK_WIDTH, _BEARABLE_WIDTH = 14, 22
# A ladder of Grover powers builds a circuit for each, which takes seconds once they are so long.
_LONG_LADDER = 20_000
# Rows times gates times amplitudes: a few seconds. Aer's cost a gate is that of so many at least.
_AFFORDABLE_WORK, _LEAST_AMPLITUDES = 2**29, 2**11
_MAX_DRAWN_CELLS, _SHOTS_A_BATCH = 2**24, 2**18


def may_shorten(runner: Runner, choices: Choices) -> bool:
    """Return whether the backend and the options allow the shortcut. Refuse a vain demand."""
    wish = choices.shortcut
    if isinstance(runner, ShortcutRunner):
        if wish is False or not choices.merge:
            option = "shortcut" if choices.merge else "merge"
            raise InputError(f"the exact backend runs no circuit, so it cannot take {option}=False")
        return True
    if not choices.merge:
        return _ruled_out(choices, "computes the powers of U, which merge=False forbids")
    if not runner.noiseless:
        return _ruled_out(choices, "is for noiseless simulators")
    if True in (choices.twirl, choices.decouple, choices.verify):
        return _ruled_out(choices, "leaves no system to twirl, decouple or verify")
    return wish is True or (wish == "auto" and not runner.wants_whole_circuits)


def _ruled_out(choices: Choices, reason: str) -> bool:
    if choices.shortcut is True:
        raise InputError(f"the shortcut {reason}")
    return False


def shortened(runner: Runner, plan: Plan, choices: Choices) -> Runner:
    """Return the runner behind the shortcut, if that is allowed and the whole circuit is slow."""
    if not may_shorten(runner, choices) or isinstance(runner, ShortcutRunner):
        return runner
    evolution = plan.evolution
    leaves_plane = plan.form.is_ladder and isinstance(evolution, OwnGroverSteps)
    if evolution.written_on:
        _ruled_out(choices, "runs no operation whose angle it could measure")
        return runner
    if evolution.powers == "supplied" or evolution.step_sizes or leaves_plane:
        _ruled_out(choices, "needs true powers of U: not supplied ones, nor steps of many sizes")
        return runner
    system = plan.evolution.num_qubits
    width = system + plan.protocol.bits
    quick = width <= (_BEARABLE_WIDTH if system <= _SMALL else _QUICK_WIDTH) and system <= _MIDDLING
    quick &= not (plan.protocol.readout and plan.device_gates > _LONG_LADDER)
    if quick and choices.shortcut is not True and not evolution.is_branched:
        return runner
    assert isinstance(runner, LocalRunner)
    return ShortcutRunner(runner.name, runner)


class ShortcutRunner(LocalRunner):
    """Gives a noiseless simulator the levels in place of the system.

    With no simulator, or where one would take too long, it samples the theoretical distribution.
    """

    noiseless = True

    def __init__(self, name: str, simulator: LocalRunner | None = None) -> None:
        self.name, self._simulator = name, simulator

    def compile(self, plan: Plan, seed: int) -> Compiled:
        if plan.evolution.is_branched and not isinstance(plan.evolution, ExactBranches):
            raise InputError("the exact backend runs no circuit, which this needs: use aer")
        if plan.protocol.approximation_degree and self._simulator is None:
            raise InputError("the exact backend has no approximate inverse QFT: use aer")
        if plan.twirl or plan.decouple or (plan.check and not plan.evolution.is_branched):
            raise InputError("the exact backend runs no circuit to twirl, decouple or verify")
        if plan.protocol.reversal:
            raise InputError("the exact backend runs no Trotter steps to extrapolate: use aer")
        return Compiled(plan, (), logical_cost(plan, gates=self._simulator is not None))

    def describe(self, compiled: Compiled) -> tuple[Powers, str | None]:
        plan = compiled.plan
        qubits = plan.evolution.num_qubits + plan.evolution.is_branched
        system = f"the {qubits}-qubit system alone, reduced to its levels"
        if self._simulator and _is_affordable(plan):
            return "reduced", f"{system}; the rest of the circuit ran on {self.name}"
        return "spectrum", system if self._simulator else None

    def batches(self, compiled: Compiled, rng: np.random.Generator) -> Iterator[Counts]:
        plan = compiled.plan
        if isinstance(plan.evolution, ExactBranches):
            # The last chance is the rest: that to fail the check, after which no outcome matters.
            chances = np.pad(plan.evolution.chances(plan.settings) * (1 - 1e-9), ((0, 0), (0, 1)))
            drawn = rng.multinomial(plan.shots, chances).tolist()
            yield plan.tally(np.arange(len(drawn)), [dict(enumerate(row)) for row in drawn])
            return
        if self._simulator is None or not _is_affordable(plan):
            yield from _ideal_batches(plan, rng)
            return
        (phases, weights), rounds = plan.spectrum, plan.protocol.rounds
        shares = rng.multinomial(plan.shots, weights / weights.sum())
        met, levels = np.nonzero(shares)
        origins = (met[:, None] * rounds + np.arange(rounds)).ravel()
        due = shares[met, levels].repeat(rounds)
        # Rows of equal shots run together, so each runs a power of two and drops the surplus.
        rounded = replace(plan.settings.take(origins), shots=1 << np.ceil(np.log2(due)).astype(int))
        small = plan.form.on_levels(rounded, phases[levels].repeat(rounds))
        reduced = self._simulator.compile(Plan(*small, noiseless=True), 0)
        counts = Counts.join(list(self._simulator.batches(reduced, rng)))
        rows = np.split(counts.count, counts.setting.searchsorted(np.arange(1, len(due))))
        kept = list(map(rng.multivariate_hypergeometric, rows, due.tolist()))
        yield Counts.tally(origins[counts.setting], counts.outcome, np.concatenate(kept))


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
    if plan.evolution.is_branched:  # which leaves no circuit to run
        return False
    if plan.protocol.approximation_degree:  # which the closed form lacks
        return True
    weights, rows, bits = plan.spectrum[1], len(plan.shots), plan.protocol.bits
    if rows * len(weights) > _MAX_DRAWN_CELLS:
        return False
    levels_met = np.minimum(1, weights * plan.shots.max()).sum()
    gates = plan.protocol.rounds * bits * (bits + 7) / 2
    amplitudes = max(2 ** (plan.qubits - plan.evolution.num_qubits), _LEAST_AMPLITUDES)
    return bool(rows * levels_met * gates * amplitudes <= _AFFORDABLE_WORK)
