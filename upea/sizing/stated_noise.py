"""How much noise a plan would meet by the backend's stated error rates, found by transpiling it.

A *loss* is minus the logarithm of the chance of no error, so it grows in proportion to a circuit's
gates. A long circuit is therefore judged by transpiling a shorter one and scaling up. *Copies* are
the same circuit side by side on a chip.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.cost import logical_cost
from upea.builders.forms import Register
from upea.builders.forms.base import Compilation, Losses
from upea.builders.plan import Plan
from upea.errors import TooLargeError
from upea.evolution.base import Control
from upea.evolution.repeated import Repeated
from upea.execution.base import Compiled, FidelityForecast, Runner
from upea.options import Choices
from upea.records.schema import Cost, Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block

# A circuit of this many gates transpiles in a moment, so a longer one is halved until it does.
_QUICK_GATES = 500
# A circuit of more gates than this is never transpiled only to judge it.
_MAX_TRIAL_GATES = 2500
# If only one step is transpiled and then repeated, a circuit this many times as long is as quick.
_FACTOR_FOR_ONE_STEP = 4
# The stand-in's gates need no routing. On heavy-hex devices, routing about doubles a circuit.
_ROUTING_FACTOR = 2.0
_STAND_IN_REPEATS = 16
# Keeps the ratio of two losses finite if both are 0.
_TINY_LOSS = 1e-12


class LossRatios(NamedTuple):
    """One copy's losses, divided by the mean losses of all the copies."""

    readout: float
    gates: float


class Stated(NamedTuple):
    """The losses and the cost of a transpiled circuit. Of several copies, the losses are means."""

    # None if the backend states no errors.
    losses: Losses | None
    cost: Cost
    copies: tuple[LossRatios, ...] = (LossRatios(1.0, 1.0),)

    @classmethod
    def of(cls, compiled: Compiled) -> Self:
        mean = None if compiled.outlook.losses is None else Losses(*compiled.outlook.losses)
        if not compiled.copies:
            return cls(mean, compiled.cost)
        each_copy = np.array(
            [FidelityForecast.of(each).losses or (1, 1) for each in compiled.copies]
        )
        ratios = (each_copy + _TINY_LOSS) / np.add(mean or 1, _TINY_LOSS)
        return cls(mean, compiled.cost, tuple(LossRatios(*row) for row in ratios.tolist()))

    def typical_copy(self) -> LossRatios:
        """Return the copies' mean ratios, weighted by their information, which falls as 1/loss²."""
        ratios = np.array(self.copies)
        readout, gates = np.average(ratios, axis=0, weights=ratios[:, 1] ** -2)
        return LossRatios(float(readout), float(gates))


class Transpiler:
    """Transpiles plans for one backend with one seed, and remembers the results."""

    def __init__(self, runner: Runner, seed: int) -> None:
        self._runner = runner
        self.seed = seed
        self._compiled: dict[tuple[Plan, Runner], Compiled] = {}
        self._trials: dict[object, Stated] = {}

    def compile(self, plan: Plan, runner: Runner | None = None) -> Compiled:
        """Return a whole plan in the backend's gates. `runner` may be a shortcut in its place."""
        runner = runner or self._runner
        if (plan, runner) not in self._compiled:
            self._compiled[plan, runner] = runner.compile(plan, self.seed)
        return self._compiled[plan, runner]

    def forget(self) -> None:
        """Drop the whole plans that were transpiled, which take much memory."""
        self._compiled.clear()

    def stated(self, plan: Plan) -> Stated:
        """Return the deepest circuit's losses and cost, in a time that does not grow with depth."""
        for (known_plan, _), compiled in self._compiled.items():
            if known_plan.settings is plan.settings and known_plan.form == plan.form:
                return Stated.of(compiled)
        trial = _shortened(plan)
        stated = None if trial is None else self._transpile_deepest(trial)
        routing = 1.0
        if trial is None or stated is None:
            trial, routing = _stand_in_plan(), _ROUTING_FACTOR
            stated = self._transpile_deepest(trial) or Stated(None, Cost())
        scale = routing * max(plan.device_gates, 1) / max(trial.device_gates, 1)
        sizes = {
            "depth": round(scale * (stated.cost.depth or 0)),
            "two_qubit_gates": round(scale * (stated.cost.two_qubit_gates or 0)),
        }
        cost = logical_cost(plan, gates=False).model_copy(update=sizes)
        if stated.losses is None:
            return stated._replace(cost=cost)
        readout = stated.losses.readout * plan.qubits / trial.qubits
        return Stated(Losses(readout, stated.losses.gates * scale), cost, stated.copies)

    def _transpile_deepest(self, plan: Plan) -> Stated | None:
        """Transpile one setting of the deepest circuit, or return None if it is past some limit.

        The real plan's own error message will name that limit.
        """
        circuit = (
            plan.protocol,
            plan.evolution.remarks,
            plan.largest,
            plan.qubits,
            plan.device_gates,
        )
        key = circuit, plan.check, plan.copies, plan.layout
        if key not in self._trials:
            rounds = plan.protocol.rounds
            first = int(plan.settings.sizes.argmax()) // rounds * rounds
            deepest = plan.settings.take(slice(first, first + rounds))
            settings = replace(deepest, circuit=np.zeros_like(deepest.circuit))
            trial = replace(plan, settings=settings, twirl=False, decouple=False, is_trial=True)
            try:
                self._trials[key] = Stated.of(self._runner.compile(trial, self.seed))
            except TooLargeError:
                return None
        return self._trials[key]


def _shortened(plan: Plan) -> Plan | None:
    """Return the plan, halved until it is quick to transpile, or None if it never becomes so."""
    most_gates = _MAX_TRIAL_GATES
    if plan.form.compilation is Compilation.ONE_STEP:
        most_gates *= _FACTOR_FOR_ONE_STEP
    # A ladder compares two single circuits to see how its loss grows. Those are kept whole.
    is_single_rung = len(plan.settings) == 1 and plan.form.is_ladder
    wanted_gates = most_gates if is_single_rung else _QUICK_GATES
    while plan.device_gates > wanted_gates:
        half = plan.form.halved(plan.settings)
        if half is None:
            break
        plan = replace(plan, form=half[0], settings=half[1])
    return plan if plan.device_gates <= most_gates else None


class _StandInGates(Repeated):
    """A fixed run of gates between the counting qubit and one other qubit, whatever the power."""

    def blocks(self, size: int, control: Control) -> list[Block]:
        return [Block(self.unitary, (0,), _STAND_IN_REPEATS)]


def _stand_in_plan() -> Plan:
    """Return a short plan on one pair of qubits, which shows the backend's loss for each gate."""
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.ry(1.0, 1)
    circuit.barrier()
    evolution = _StandInGates(state=QuantumCircuit(1), quantity=Quantity(), unitary=circuit)
    zero, one = np.zeros(1, np.int64), np.ones(1, np.int64)
    settings = Settings(offset=np.zeros(1), mirror=zero, shots=one, replicate=zero)
    return Plan(Register.of(evolution, Choices(bits=1)), settings, noiseless=False)
