"""Plans for one problem on one backend, and the noise that each would meet."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.cost import logical_cost
from upea.builders.forms import choose_form
from upea.builders.forms.base import Conditions, Form
from upea.builders.plan import Plan
from upea.errors import TooLargeError
from upea.execution.base import Compiled, Runner
from upea.execution.mitigation import choose_mitigation
from upea.execution.simulators.shortcut import may_shorten
from upea.options import Choices
from upea.problems.base import NoSystem, Problem, Venue
from upea.records.schema import Check, Cost, Powers, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Block

# A circuit of so many gates transpiles in a moment. A longer one is judged by a shorter one.
_QUICK_GATES, _MAX_TRIAL_GATES = 500, 2500
# A probe's gates need no routing, and about so many times more do.
_ROUTING = 2.0
_TYPICAL_ERROR = 3e-4


class Stated(NamedTuple):
    """The losses in readout and before it, and the cost, of a circuit as transpiled."""

    losses: tuple[float, float] | None
    cost: Cost


class Drafter:
    """Makes plans, each with the same random numbers, and remembers their trials."""

    def __init__(self, problem: Problem, runner: Runner, seed: int) -> None:
        self.problem, self.runner = problem, runner
        self.streams = np.random.SeedSequence(seed).spawn(3)
        self._trials: dict[object, Stated] = {}
        self._compiled: dict[tuple[Plan, Runner], Compiled] = {}

    def form(self, choices: Choices) -> tuple[Problem, Form]:
        """Return the problem as these options shape it, and its form, or refuse the options."""
        venue = Venue(self.runner.noiseless, not self.runner.couples_all, choices.ladder is True)
        problem = self.problem.adapted(venue)
        return problem, choose_form(problem, choices)

    def may_shorten(self, choices: Choices) -> bool:
        """Return whether a simulator may take the system's levels in place of its gates."""
        problem, form = self.form(choices)
        asked = choose_mitigation(choices, self.runner, problem)
        return may_shorten(choices.shortcut, self.runner, problem, form, asked)

    def plan(self, choices: Choices, tolerance: float | None = None) -> Plan:
        """Return the plan for these options. `tolerance` bounds the circuit's own error."""
        (problem, form), noiseless = self.form(choices), self.runner.noiseless
        asked = choose_mitigation(choices, self.runner, problem)
        terms = {"noiseless": noiseless, "shortcut": self.may_shorten(choices)}
        # Until the settings say how precise the run is, take a typical one.
        likely = (
            problem.resolved(phase_error=_TYPICAL_ERROR, **terms)
            if form.consults_backend
            else problem
        )
        conditions = self.conditions(likely, asked.check, twirled=bool(asked.twirl))
        settings = form.settings(
            likely, choices, np.random.default_rng(self.streams[0]), conditions
        )
        if tolerance is None or form.repeats_a_step:
            problem = form.resolved(problem, settings, **terms)
        else:
            problem = problem.resolved(
                phase_error=tolerance / 2 / (problem.value_per_turn or 1), **terms
            )
        settings = form.numbered(problem, settings)
        squares = choices.shortcut is not False
        return Plan(problem, form.protocol, settings, noiseless, **vars(asked), may_square=squares)

    def compile(self, plan: Plan, runner: Runner | None = None) -> Compiled:
        """Transpile a plan, once."""
        key = plan, runner or self.runner
        if key not in self._compiled:
            self._compiled[key] = key[1].compile(plan, int(self.streams[1].generate_state(1)[0]))
        return self._compiled[key]

    def conditions(
        self, problem: Problem, check: Check | None, *, twirled: bool = False
    ) -> Conditions:
        """Return what a form may know of the backend."""

        def losses(protocol: Protocol, settings: Settings) -> tuple[float, float] | None:
            return self.stated(Plan(problem, protocol, settings, False, check)).losses

        return Conditions(self.runner.noiseless, twirled, losses)

    def stated(self, plan: Plan) -> Stated:
        """Return what the deepest circuit meets, in a time that does not grow with its repeats."""
        known = [
            x
            for (own, _), x in self._compiled.items()
            if own.settings is plan.settings
            and own.problem is plan.problem
            and own.protocol == plan.protocol
        ]
        if known:
            return Stated(known[0].outlook.losses, known[0].cost)
        trial = plan
        limit = (
            _MAX_TRIAL_GATES
            if len(plan.settings) == 1 and plan.form.consults_backend
            else _QUICK_GATES
        )
        while trial.device_gates > limit and (half := trial.form.shallower(trial.settings)):
            trial = Plan(plan.problem, *half, False, plan.check)
        found = self._tried(trial) if trial.device_gates <= _MAX_TRIAL_GATES else None
        scale = plan.device_gates / max(trial.device_gates, 1) if trial is not plan else 1.0
        if found is None:
            trial = Plan(_Probe(), Protocol(bits=1), Settings([0.0], [0], [1], [0]), False)  # type: ignore[arg-type]
            found, scale = (
                self._tried(trial) or Stated(None, Cost()),
                _ROUTING * plan.device_gates / trial.device_gates,
            )
        sizes = {
            name: round(scale * (getattr(found.cost, name) or 0))
            for name in ("depth", "two_qubit_gates")
        }
        cost = logical_cost(plan, gates=False).model_copy(update=sizes)
        if found.losses is None:
            return Stated(None, cost)
        return Stated((found.losses[0] * plan.qubits / trial.qubits, found.losses[1] * scale), cost)

    def _tried(self, plan: Plan) -> Stated | None:
        """Transpile the deepest circuit alone. The real plan will name any limit that it passes."""
        key = plan.protocol, plan.largest, plan.qubits, plan.device_gates, plan.check
        if key not in self._trials:
            row = (
                int(plan.form.sizes(plan.settings).argmax()) // plan.form.rounds * plan.form.rounds
            )
            columns = {
                name: x[row : row + plan.form.rounds] for name, x in vars(plan.settings).items()
            }
            one = replace(Settings(**columns), circuit=0 * columns["circuit"])
            try:
                compiled = self.runner.compile(
                    replace(plan, settings=one, twirl=False, decouple=False, is_trial=True),
                    int(self.streams[1].generate_state(1)[0]),
                )
            except TooLargeError:
                return None
            self._trials[key] = Stated(compiled.outlook.losses, compiled.cost)
        return self._trials[key]


class _Probe(NoSystem):
    """A run of gates on one pair, which stands for a circuit that is too long to transpile."""

    powers: Powers = "repeated"

    def __init__(self) -> None:
        Problem.__init__(self, 1, [])

    def controlled_power(self, k: int) -> list[Block]:
        circuit = QuantumCircuit(2)
        circuit.cx(0, 1)
        circuit.ry(1.0, 1)
        circuit.barrier()
        return [Block(circuit, (k,), 16)]
