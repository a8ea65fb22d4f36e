"""Plans for one problem on one backend, the noise that each would meet, and its likely error."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.cost import logical_cost
from upea.builders.forms import choose_form
from upea.builders.forms.base import Conditions, Forecast, Form
from upea.builders.plan import Plan
from upea.errors import TooLargeError
from upea.evolution.base import Control, Evolution, Venue
from upea.evolution.repeated import Repeated
from upea.execution.base import Compiled, Runner
from upea.execution.mitigation import choose_mitigation
from upea.execution.simulators.shortcut import may_shorten
from upea.inference.levels import UNIFORM_STDERR
from upea.inference.precision import TROTTER_MARGIN
from upea.options import Choices
from upea.problems.base import Problem
from upea.records.schema import Check, Cost, Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block

# A circuit of so many gates transpiles in a moment. A longer one is judged by a shorter one.
_QUICK_GATES, _MAX_TRIAL_GATES = 500, 2500
# A probe's gates need no routing. On heavy-hex devices, routed ones are about twice as many.
_ROUTING = 2.0
# The error in turns of a typical run, which stands in until the settings tell the true one.
_TYPICAL_ERROR = 3e-4
# Two levels that lie so many bins apart are fitted as well as one.
_PARTING_BINS = 2.0


class Stated(NamedTuple):
    """The losses in readout and before it, and the cost, of a circuit as transpiled."""

    losses: tuple[float, float] | None
    cost: Cost


class Drafter:
    """Makes plans, each with the same random numbers, and remembers their trials.

    `like` is the quantity of a saved run that the plans are to continue.
    """

    def __init__(
        self, problem: Problem, runner: Runner, seed: int, like: Quantity | None = None
    ) -> None:
        self.problem, self.runner, self._like = problem, runner, like
        self.streams = np.random.SeedSequence(seed).spawn(3)
        self._trials: dict[object, Stated] = {}
        self._compiled: dict[tuple[Plan, Runner], Compiled] = {}

    def evolution(self, choices: Choices, phase_error: float, **more: Any) -> Evolution:
        """Return the evolution for these options, and a run of that error."""
        runner, shortcut = self.runner, may_shorten(self.runner, choices)
        venue = Venue(runner.noiseless, not runner.couples_all, choices.ladder is True, shortcut)
        return self.problem.evolution(
            venue._replace(
                phase_error=phase_error, like=self._like, may_merge=choices.merge, **more
            )
        )

    def form(self, choices: Choices) -> Form:
        """Return the form that the options ask for, or refuse them."""
        return choose_form(self.evolution(choices, _TYPICAL_ERROR), choices)

    def plan(self, choices: Choices, tolerance: float | None = None) -> Plan:
        """Return the plan for these options. `tolerance` bounds the circuit's own error."""
        form = self.form(choices)
        asked = choose_mitigation(choices, self.runner, form.evolution)
        conditions = self.conditions(asked.check, twirled=bool(asked.twirl))
        settings = form.settings(choices, np.random.default_rng(self.streams[0]), conditions)
        error = form.forecast(settings, Conditions()).statistical
        if tolerance is not None:
            error = tolerance / 2 / form.evolution.quantity.value_per_turn
        form = replace(form, evolution=self.evolution(choices, error))
        squares = choices.merge and choices.shortcut is not False
        return Plan(form, settings, self.runner.noiseless, *asked, may_square=squares)

    def predict(self, plan: Plan) -> Forecast:
        """Predict the plan's error in the value's units. No long circuit is transpiled for that."""
        found = plan.form.forecast(plan.settings, self.conditions(plan.check))
        scale = plan.evolution.quantity.value_per_turn
        if not found.has_signal or found.statistical > UNIFORM_STDERR:
            return found._replace(statistical=scale * UNIFORM_STDERR, systematic=0.0)
        systematic = scale * found.systematic
        if trotter := plan.quantity.systematic_error / TROTTER_MARGIN:
            # A ladder's own systematic error is only a guess at this one.
            systematic = trotter if plan.form.is_ladder else math.hypot(systematic, trotter)
        return found._replace(statistical=scale * found.statistical, systematic=systematic)

    def unparted_pull(self, plan: Plan) -> float:
        """Return how far a second level, which the state's moments show, may pull the first."""
        weight, gap = self.problem.moments.second_level() if self.problem.moments else (0.0, 0.0)
        bins = abs(gap) / plan.quantity.value_per_turn * (plan.depth or 2**plan.protocol.bits)
        # It falls with each doubling, so that a search for the size finds the way out.
        return weight * abs(gap) * max(0.0, math.log2(_PARTING_BINS / bins)) / 2 if bins else 0.0

    def compile(self, plan: Plan, runner: Runner | None = None) -> Compiled:
        """Transpile a plan, once."""
        key = plan, runner or self.runner
        if key not in self._compiled:
            self._compiled[key] = key[1].compile(plan, self._transpiler_seed)
        return self._compiled[key]

    def conditions(self, check: Check | None, *, twirled: bool = False) -> Conditions:
        """Return what a form may know of the backend."""

        def losses(form: Form, settings: Settings) -> tuple[float, float] | None:
            return None if noiseless else self.stated(Plan(form, settings, False, check)).losses

        noiseless = self.runner.noiseless
        return Conditions(noiseless, twirled, losses)

    def stated(self, plan: Plan) -> Stated:
        """Return what the deepest circuit meets, in a time that does not grow with its repeats."""
        for (own, _), known in self._compiled.items():
            if own.settings is plan.settings and own.form == plan.form:
                return Stated(known.outlook.losses, known.cost)
        is_probing = len(plan.settings) == 1 and plan.form.is_ladder
        trial, limit = plan, _MAX_TRIAL_GATES if is_probing else _QUICK_GATES
        while trial.device_gates > limit and (half := trial.form.halved(trial.settings)):
            trial = Plan(*half, False, plan.check)
        found = self._tried(trial) if trial.device_gates <= _MAX_TRIAL_GATES else None
        routing = 1.0
        if found is None:
            trial, routing = _probe(), _ROUTING
            found = self._tried(trial) or Stated(None, Cost())
        scale = routing * max(plan.device_gates, 1) / max(trial.device_gates, 1)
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
            rounds = plan.protocol.rounds
            first = int(plan.settings.sizes.argmax()) // rounds * rounds
            one = replace(plan.settings.take(slice(first, first + rounds)), circuit=0)  # type: ignore[arg-type]
            trial = replace(plan, settings=one, twirl=False, decouple=False, is_trial=True)
            try:
                compiled = self.runner.compile(trial, self._transpiler_seed)
            except TooLargeError:
                return None
            self._trials[key] = Stated(compiled.outlook.losses, compiled.cost)
        return self._trials[key]

    @property
    def _transpiler_seed(self) -> int:
        return int(self.streams[1].generate_state(1)[0])


class _Probe(Repeated):
    """Its circuit is on the control and one more qubit."""

    def blocks(self, size: int, control: Control) -> list[Block]:
        return [Block(self.unitary, (0,), 16)]


def _probe() -> Plan:
    """Return a run of gates on one pair, which stands for a circuit too long to transpile."""
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.ry(1.0, 1)
    circuit.barrier()
    evolution = _Probe(state=QuantumCircuit(1), quantity=Quantity(), unitary=circuit)
    return Plan(choose_form(evolution, Choices(bits=1)), Settings([0.0], [0], [1], [0]), False)  # type: ignore[arg-type]
