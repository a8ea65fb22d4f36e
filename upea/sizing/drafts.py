"""Plans for one problem on one backend, the noise that each would meet, and its likely error."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.cost import logical_cost
from upea.builders.forms import choose_form
from upea.builders.forms.base import Conditions, Forecast, Form
from upea.builders.plan import Plan
from upea.errors import InputError, TooLargeError
from upea.evolution.base import Control, Evolution, RunContext
from upea.evolution.repeated import Repeated
from upea.execution.base import NO_CHIP, Compiled, Outlook, Runner
from upea.execution.mitigation import choose_mitigation
from upea.execution.simulators.shortcut import ShortcutRunner, may_shorten
from upea.inference.findings import TROTTER_MARGIN
from upea.inference.levels import UNIFORM_STDERR
from upea.options import Choices, Copies
from upea.problems.base import Problem
from upea.records.schema import Check, Cost, Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block

# A circuit of so many gates transpiles in a moment. A longer one is judged by a shorter one.
_QUICK_GATES, _MAX_TRIAL_GATES = 500, 2500
# Where only one step is transpiled and then repeated, so many times as long a circuit is quick.
_OF_ONE_STEP = 4
# A probe's gates need no routing. On heavy-hex devices, routed ones are about twice as many.
_ROUTING = 2.0
# The error in turns of a typical run, which stands in until the settings tell the true one.
_TYPICAL_ERROR = 3e-4
# Two levels that lie so many bins apart are fitted as well as one.
_PARTING_BINS = 2.0


class Stated(NamedTuple):
    """The losses in readout and before it, and the cost, of a circuit as transpiled.

    Of several copies, these are the means, and `ratios` has each one's two losses over them.
    """

    losses: tuple[float, float] | None
    cost: Cost
    ratios: tuple[tuple[float, float], ...] = ((1.0, 1.0),)

    @classmethod
    def of(cls, compiled: Compiled) -> Self:
        mean = compiled.outlook.losses
        own = np.array([Outlook.of(each).losses or (1, 1) for each in compiled.copies])
        if not len(own):
            return cls(mean, compiled.cost)
        ratios = (own + 1e-12) / np.add(mean or 1, 1e-12)
        return cls(mean, compiled.cost, tuple(map(tuple, ratios.tolist())))

    def typical(self) -> tuple[float, float]:
        """Return the ratios of a copy that stands for all. Information falls as 1/loss²."""
        ratios = np.array(self.ratios)
        readout, gates = np.average(ratios, axis=0, weights=ratios[:, 1] ** -2)
        return float(readout), float(gates)


class Drafter:
    """Makes plans, each with the same random numbers, and remembers their trials.

    `like` is the quantity of a saved run that the plans are to continue. With `reference`, they
    measure an energy against a reference state.
    """

    def __init__(
        self, problem: Problem, runner: Runner, seed: int, like: Quantity | None, reference: bool
    ) -> None:
        self.problem, self.runner, self._like = problem, runner, like
        self._reference = reference
        self.streams = np.random.SeedSequence(seed).spawn(3)
        self._trials: dict[object, Stated] = {}
        self._compiled: dict[tuple[Plan, Runner], Compiled] = {}

    def evolution(self, choices: Choices, phase_error: float, **more: Any) -> Evolution:
        """Return the evolution for these options, and a run of that error."""
        runner, shortcut = self.runner, may_shorten(self.runner, choices)
        context = RunContext(
            runner.noiseless, not runner.couples_all, choices.ladder is True, shortcut
        )
        more["runs_no_system"] = choices.shortcut is True or isinstance(runner, ShortcutRunner)
        more |= {"like": self._like, "may_merge": choices.merge, "reference": self._reference}
        return self.problem.evolution(context._replace(phase_error=phase_error, **more))

    def form(self, choices: Choices) -> Form:
        """Return the form that the options ask for, or refuse them."""
        return choose_form(self.evolution(choices, _TYPICAL_ERROR), choices)

    def plan(self, choices: Choices, tolerance: float | None = None) -> Plan:
        """Return the plan for these options. `tolerance` bounds the circuit's own error."""
        form = self.form(choices)
        asked = choose_mitigation(choices, self.runner, form.evolution)
        layout, copies = choices.layout, choices.copies or 1
        if self.runner.noiseless and (layout or copies != 1):
            raise InputError(NO_CHIP.format("layout" if layout else "copies"))
        if form.evolution.written_on and (layout or copies != 1):
            raise InputError("an angle belongs to its own qubits, so it takes no layout or copies")
        if form.needs and copies != 1:
            raise InputError("copies cannot go with iterative or chained: they measure mid-circuit")
        conditions = self.conditions(asked.check, layout, copies)
        conditions = conditions._replace(twirled=bool(asked.twirl))
        settings = form.settings(choices, np.random.default_rng(self.streams[0]), conditions)
        if copies != 1 and self.runner.limits_a_request:
            settings = settings.take(np.lexsort((settings.circuit, -settings.shots)))
        error = form.forecast(settings, Conditions()).statistical
        if tolerance is not None:
            error = tolerance / 2 / form.evolution.quantity.value_per_turn
        form = replace(form, evolution=self.evolution(choices, error))
        squares = choices.merge and choices.shortcut is not False
        squares &= not form.evolution.written_on
        noiseless = self.runner.noiseless
        return Plan(form, settings, noiseless, *asked, squares, layout=layout, copies=copies)

    def predict(self, plan: Plan) -> Forecast:
        """Predict the plan's error in the value's units. No long circuit is transpiled for that."""
        ratios = ((1.0, 1.0),) if plan.copies == 1 else self.stated(plan).ratios
        conditions = (self.conditions(plan.check, plan.layout, plan.copies, x) for x in ratios)
        found = _together([plan.form.forecast(plan.settings, each) for each in conditions])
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

    def conditions(
        self,
        check: Check | None,
        layout: tuple[int, ...] | None = None,
        copies: Copies = 1,
        ratios: tuple[float, float] | None = None,
    ) -> Conditions:
        """Return what a form may know of the backend, for a typical copy or one of `ratios`."""

        def losses(form: Form, settings: Settings) -> tuple[float, float] | None:
            if self.runner.noiseless:
                return None
            found = self.stated(Plan(form, settings, False, check, layout=layout, copies=copies))
            readout, gates = ratios or found.typical()
            return found.losses and (readout * found.losses[0], gates * found.losses[1])

        return Conditions(self.runner.noiseless, False, losses)

    def stated(self, plan: Plan) -> Stated:
        """Return what the deepest circuit meets, in a time that does not grow with its repeats."""
        for (own, _), known in self._compiled.items():
            if own.settings is plan.settings and own.form == plan.form:
                return Stated.of(known)
        is_probing = len(plan.settings) == 1 and plan.form.is_ladder
        most = _MAX_TRIAL_GATES * (_OF_ONE_STEP if plan.evolution.step_sizes else 1)
        trial, limit = plan, most if is_probing else _QUICK_GATES
        while trial.device_gates > limit and (half := trial.form.halved(trial.settings)):
            trial = replace(plan, form=half[0], settings=half[1])
        found = self._tried(trial) if trial.device_gates <= most else None
        routing = 1.0
        if found is None:
            trial, routing = _probe(), _ROUTING
            found = self._tried(trial) or Stated(None, Cost())
        scale = routing * max(plan.device_gates, 1) / max(trial.device_gates, 1)
        tried = found.cost.model_dump(include={"depth", "two_qubit_gates"})
        sizes = {name: round(scale * (size or 0)) for name, size in tried.items()}
        cost = logical_cost(plan, gates=False).model_copy(update=sizes)
        if found.losses is None:
            return found._replace(cost=cost)
        losses = found.losses[0] * plan.qubits / trial.qubits, found.losses[1] * scale
        return Stated(losses, cost, found.ratios)

    def _tried(self, plan: Plan) -> Stated | None:
        """Transpile the deepest circuit alone. The real plan will name any limit that it passes."""
        key = plan.protocol, plan.largest, plan.qubits, plan.device_gates, plan.check, plan.copies
        if key not in self._trials:
            rounds = plan.protocol.rounds
            first = int(plan.settings.sizes.argmax()) // rounds * rounds
            one = replace(plan.settings.take(slice(first, first + rounds)), circuit=0)  # type: ignore[arg-type]
            trial = replace(plan, settings=one, twirl=False, decouple=False, is_trial=True)
            try:
                compiled = self.runner.compile(trial, self._transpiler_seed)
            except TooLargeError:
                return None
            self._trials[key] = Stated.of(compiled)
        return self._trials[key]

    @property
    def _transpiler_seed(self) -> int:
        return int(self.streams[1].generate_state(1)[0])


def _together(copies: list[Forecast]) -> Forecast:
    """Their information adds up, but what is systematic in each may be so in all."""
    if len(copies) == 1:
        return copies[0]
    best = min(copies, key=lambda each: each.error)
    useful = [each for each in copies if each.has_signal] or [best]
    weights = np.array([each.error for each in useful]) ** -2
    statistical = float(np.linalg.norm(weights * [x.statistical for x in useful]) / weights.sum())
    systematic = float(np.average([each.systematic for each in useful], weights=weights))
    if best.shrinks_in_all:
        systematic *= statistical / best.statistical
    return best._replace(statistical=statistical, systematic=systematic)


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
