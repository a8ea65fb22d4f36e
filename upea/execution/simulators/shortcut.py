"""Simulate a large system alone, and run only the counting register's circuit.

Without noise the outcomes depend on the system only through ⟨ψ|U^j|ψ⟩. Levels and weights with
those overlaps stand in for it: each shot meets one level, whose phase adds to its offset.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from upea.builders.cost import logical_cost
from upea.builders.forms.base import Form
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.execution.base import Compiled, LocalRunner, Runner
from upea.execution.mitigation import Mitigation
from upea.execution.simulators.exact import ExactRunner, ideal_batches
from upea.options import Switch
from upea.problems.base import Problem
from upea.records.schema import Powers
from upea.records.tables import Counts

# The whole circuit is quick for a small system, or a middling one under few bits.
_SMALL, _MIDDLING = 4, 8
_QUICK_WIDTH, _BEARABLE_WIDTH = 14, 22
# Rows times gates times amplitudes: a few seconds. Aer's cost a gate is that of so many at least.
_AFFORDABLE_WORK, _LEAST_AMPLITUDES = 2**29, 2**11
_MAX_DRAWN_CELLS = 2**24


def may_shorten(
    wish: Switch, runner: Runner, problem: Problem, form: Form, asked: Mitigation
) -> bool:
    """Return whether the shortcut is allowed, and refuse one that is demanded in vain."""
    if isinstance(runner, ExactRunner):
        if wish is False:
            raise InputError("the exact backend runs no circuit, so it cannot take shortcut=False")
        return True
    obstacle = None
    if not runner.noiseless:
        obstacle = "is for noiseless simulators"
    elif asked.twirl or asked.decouple or asked.check:
        obstacle = "leaves no system to twirl, decouple or verify"
    elif not form.follows_levels(problem):
        obstacle = "needs true powers of U: not supplied ones, nor steps of many sizes"
    if wish is True and obstacle:
        raise InputError(f"the shortcut {obstacle}")
    return wish is True or (wish == "auto" and not obstacle and not runner.wants_whole_circuits)


def shortened(runner: Runner, plan: Plan, wish: Switch) -> Runner:
    """Return the runner behind the shortcut, unless the whole circuit is quick."""
    system = plan.problem.num_qubits
    width = system + plan.protocol.bits
    quick = width <= (_BEARABLE_WIDTH if system <= _SMALL else _QUICK_WIDTH) and system <= _MIDDLING
    if isinstance(runner, ExactRunner) or (quick and wish is not True):
        return runner
    assert isinstance(runner, LocalRunner)
    return ShortcutRunner(runner)


class ShortcutRunner(LocalRunner):
    """Gives a noiseless simulator the levels in place of the system."""

    noiseless = True

    def __init__(self, simulator: LocalRunner) -> None:
        self.name, self._simulator = simulator.name, simulator

    def compile(self, plan: Plan, seed: int) -> Compiled:
        return Compiled(plan, (), logical_cost(plan))

    def describe(self, compiled: Compiled) -> tuple[Powers, str | None]:
        plan = compiled.plan
        system = f"the {plan.problem.num_qubits}-qubit system alone, reduced to its levels"
        if _is_affordable(plan):
            return "reduced", f"{system}; the rest of the circuit ran on {self.name}"
        return "spectrum", system

    def batches(self, compiled: Compiled, rng: np.random.Generator) -> Iterator[Counts]:
        plan = compiled.plan
        if not _is_affordable(plan):
            yield from ideal_batches(plan, rng)
            return
        small = plan.form.on_levels(plan.settings, *plan.spectrum, rng)
        # Rows of equal shots run together, so each runs a power of two and drops the surplus.
        due = small.settings.shots
        rounded = replace(small.settings, shots=1 << np.ceil(np.log2(due)).astype(np.int64))
        reduced = self._simulator.compile(Plan(small.problem, small.protocol, rounded, True), 0)
        counts = Counts.join(list(self._simulator.batches(reduced, rng)))
        rows = np.split(counts.count, counts.setting.searchsorted(np.arange(1, len(due))))
        kept = [rng.multivariate_hypergeometric(*row) for row in zip(rows, due, strict=True)]
        yield Counts.tally(small.origins[counts.setting], counts.outcome, np.concatenate(kept))


def _is_affordable(plan: Plan) -> bool:
    if plan.protocol.approximation_degree:  # which the closed form lacks
        return True
    weights, rows, bits = plan.spectrum[1], len(plan.shots), plan.protocol.bits
    if rows * len(weights) > _MAX_DRAWN_CELLS:
        return False
    levels_met = np.minimum(1, weights * plan.shots.max()).sum()
    gates = plan.form.rounds * bits * (bits + 7) / 2
    amplitudes = max(2 ** (plan.qubits - plan.problem.num_qubits), _LEAST_AMPLITUDES)
    return bool(rows * levels_met * gates * amplitudes <= _AFFORDABLE_WORK)
