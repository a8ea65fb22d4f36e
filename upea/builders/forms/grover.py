"""A ladder for a count or an amplitude: the state, k uncontrolled Grover steps, and a measurement.

A shot is good with the chance sin²((2k + 1)πφ), where sin²(πφ) is the probability to be estimated.
The ladder's *depth* is the largest k. A *mirrored* setting flips every qubit before it is read,
which cancels an asymmetric readout error.
"""

import bisect
from dataclasses import dataclass
from typing import Self

import numpy as np
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit, QuantumRegister

from upea.arrays import Floats, Ints, Rng
from upea.builders import schedules
from upea.builders.circuits import REGISTER, add_blocks, measure_check
from upea.builders.forms.base import TINY, UNFAVOURABLE_QUANTILE, Conditions, Forecast, Form, Size
from upea.builders.forms.ladder import Decay, Ladder, Points
from upea.builders.schedules import Budget, check_shots
from upea.errors import InputError
from upea.evolution.base import Control, Evolution, RunContext
from upea.evolution.grover import GroverSteps, OwnGroverSteps
from upea.inference.circle import to_fraction
from upea.inference.findings import ALLOWANCE_MARGIN
from upea.inference.grover.fit import bias_in_turns
from upea.inference.grover.model import Rungs
from upea.options import Choices
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# The number of settings. A twirl needs many, and the mirror needs a few for each power.
_TWIRLED_ROWS = 512
_NOISY_ROWS = 128
# Settings form groups of this size, whose scatter shows errors that the shots do not explain.
_ROWS_A_REPLICATE = 8
# The stated loss (-ln of the fidelity) of the deepest circuit. A shot tells most at a loss of 1,
# and a little less is safer on a device that is worse than it states.
_LOSS_AT_DEPTH = 0.7
# The range of budgets in which the search for a precision looks.
_FEWEST_CALLS = 16
_MAX_CALLS = 10**12
# In simulations with few shots for each power, the error was this far above the Cramér-Rao bound.
_EXCESS_OVER_BOUND = 1.15
# Values of πφ for the forecast. The golden ratio spreads them evenly and on no power's period.
_ANGLES = np.pi / 2 * (np.arange(1, 129) * (5**0.5 - 1) / 2 % 1)


@dataclass(frozen=True)
class Grover(Ladder):
    """A circuit for each power, whose outcome is good or not."""

    evolution: GroverSteps

    name = "ladder"
    trial_sizes = (0, 2)
    harmful_share = 0.8
    # There is only one level, whose weight is not fitted.
    sure_share = 1.0

    @classmethod
    def suits(cls, evolution: Evolution) -> bool:
        return isinstance(evolution, GroverSteps)

    @classmethod
    def of(cls, evolution: Evolution, choices: Choices) -> Self:
        assert isinstance(evolution, GroverSteps)
        if evolution.textbook:
            raise InputError(
                "the option textbook applies only to circuits that control the Grover operator, "
                "and ladder=True has no such control: leave out textbook, or use ladder=False"
            )
        if choices.verify is True and not evolution.work_qubits:
            raise InputError(
                "a ladder of Grover powers measures the state's own qubits, so it can verify only "
                "work qubits, and this problem has none: leave out verify"
            )
        if choices.calls and choices.depth == 0:
            raise InputError(
                "at depth 0 Grover's operator is never called, so the option calls does not apply: "
                "give shots instead"
            )
        readout = evolution.marking.readout.outcomes
        return cls(evolution, Protocol(bits=1, form=cls.name, readout=readout))

    def first_size(self, choices: Choices, conditions: Conditions) -> Size:
        """Without noise, return the fewest calls that reach the precision, if one is asked for."""
        if not (conditions.noiseless and choices.precision) or choices.depth == 0:
            return {}
        error = choices.precision / self.evolution.quantity.value_per_turn
        return {"calls": _calls_for(error, choices.depth or schedules.MAX_DEPTH)}

    def points(self, choices: Choices, rng: Rng, conditions: Conditions) -> Points:
        noisy, depth = not conditions.noiseless, choices.depth
        budget = Budget.of(choices)
        if depth is None:
            depth = schedules.MAX_DEPTH if choices.calls else 2 ** (self.evolution.default_bits - 1)
            depth = min(depth, self._depth_for_noise(conditions))
        if depth:
            depth = schedules.affordable_depth(budget, depth)
        powers, shots = schedules.schedule(budget, depth, rng, noisy=noisy)
        return Points(powers, np.zeros_like(powers), shots)

    def rows(self, points: Points, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        noisy, budget = not conditions.noiseless, Budget.of(choices)
        powers, shots = points.powers, points.shots
        check_shots(shots)
        mirror = noisy if choices.mirror is None else choices.mirror
        if not (noisy or mirror or conditions.twirled):
            whole = schedules.whole_rows(shots, budget.prices(powers), budget.amount)
            return _rows(powers[whole > 0], whole[whole > 0], mirror=False, rng=rng)
        rows = _TWIRLED_ROWS if conditions.twirled else _NOISY_ROWS
        point, sizes = schedules.equal_rows(budget, powers, shots, rows)
        powers = powers[point]
        settings = _rows(powers, sizes, mirror=mirror, rng=rng)
        return self.shuffled(settings, rng) if noisy else settings

    def _depth_for_noise(self, conditions: Conditions) -> int:
        """Return the depth that the backend's stated errors allow."""
        decay = self.decay(conditions)
        if decay is None or not decay.step:
            return schedules.MAX_DEPTH
        return max(1, min(schedules.MAX_DEPTH, int(_LOSS_AT_DEPTH / decay.step)))

    def expected(self, points: Settings, shots: Floats, decay: Decay | None) -> Forecast:
        """Predict the error for an unfavourable probability, in units of that probability over π.

        This ladder has no random offsets. So at some probabilities its fringes are flat, or look
        like decay, and under noise the error depends much on the unknown value.
        """
        forecast = super().expected(points, shots, decay)
        if decay is None:
            return forecast
        assert self.protocol.readout is not None
        powers, index = np.unique(points.power, return_inverse=True)
        stated_losses = 2 * decay.readout, decay.start + decay.step * powers[-1]
        totals = np.bincount(index, shots).astype(float)
        rungs = Rungs(powers, totals, 0 * totals, self.protocol.readout.floor, stated_losses)
        visibilities = decay.visibilities(powers, self.harmful_share)
        errors = rungs.errors(_ANGLES, visibilities)
        # The probability sin²(x) has the slope sin(2x).
        unfavourable = np.quantile(errors * np.sin(2 * _ANGLES), UNFAVOURABLE_QUANTILE)
        information = totals * (rungs.rates * visibilities) ** 2 + TINY
        rate = float(np.average(rungs.rates, weights=information))
        damage = -np.expm1(-self.harmful_share * decay.step * rate / 2)  # a step adds 2 to the rate
        bias = bias_in_turns(float(damage), rate) / ALLOWANCE_MARGIN
        return forecast._replace(statistical=float(unfavourable) / np.pi, systematic=bias)

    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        """Under noise, also offer depth 0, which is plain sampling."""
        sizes = super().nearby_sizes(choices, settings, forecast)
        if settings.power.any() and forecast.fidelity is not None and not choices.calls:
            sizes.append({"depth": 0})
        return sizes

    def rates(self, settings: Settings) -> Floats:
        return np.asarray(2.0 * settings.power + 1)

    @property
    def width(self) -> int:
        return self.evolution.num_qubits + (1 if self._has_flag else 0)

    @property
    def _has_flag(self) -> bool:
        """Whether an extra qubit, set by one more call of the oracle, marks the good outcomes."""
        return not self.evolution.marking.readout.qubits

    def stages(self, size: int) -> Stages:
        flagging = [self.evolution.flagging()] if self._has_flag else []
        return [self.evolution.blocks(size, Control.NONE) if size else [], flagging]

    def circuit(self, stages: Stages, *, mirror: bool, check: Check | None) -> QuantumCircuit:
        evolution, state = self.evolution, self.evolution.state
        flag = QuantumRegister(self.width - evolution.num_qubits, "flag")
        system = QuantumRegister(evolution.num_qubits, "system")
        outcome = ClassicalRegister(self.protocol.measured_bits, REGISTER)
        registers = [flag, system] if self._has_flag else [system]
        circuit = QuantumCircuit(*registers, outcome, name=self.name)
        circuit.compose(state, system[: state.num_qubits], inplace=True)
        for blocks in stages:
            add_blocks(circuit, blocks, flag)
        read = [system[qubit] for qubit in evolution.marking.readout.qubits] or list(flag)
        if mirror:
            circuit.rx(Parameter("mirror"), read)
        circuit.measure(read, outcome)
        measure_check(circuit, evolution, check)
        return circuit

    def columns(self, settings: Settings) -> dict[str, Floats]:
        return {"mirror": np.pi * settings.mirror.astype(float)}

    @property
    def shortcut_obstacle(self) -> str | None:
        if isinstance(self.evolution, OwnGroverSteps):
            return "your own Grover operator, which may not be a rotation in one plane"
        return super().shortcut_obstacle

    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        chances = to_fraction((2 * shots.power + 1) * phases)
        return (rng.random(len(shots)) < chances).astype(np.int64)

    def on_levels(self, settings: Settings, phases: Floats) -> tuple[Form, Settings]:
        """Return the ladder of one qubit with the same probability. The levels ±φ act alike."""
        from upea.problems.amplitude import AmplitudeProblem  # a phase needs no reader of oracles

        state = QuantumCircuit(1)
        state.ry(2 * np.pi * abs(float(phases[0])), 0)
        return self.of(AmplitudeProblem(state, 0).evolution(RunContext()), Choices()), settings


def _calls_for(phase_error: float, depth: int) -> int:
    """Return the fewest calls that reach an error in turns without noise."""

    def reaches(calls: int) -> bool:
        budget, rng = Budget(calls, True), np.random.default_rng(0)
        powers, shots = schedules.schedule(
            budget, schedules.affordable_depth(budget, depth), rng, noisy=False
        )
        bound = 1 / (2 * np.pi * np.sqrt(shots @ (2.0 * powers + 1) ** 2))
        return bool(_EXCESS_OVER_BOUND * bound <= phase_error)

    return bisect.bisect_left(range(_MAX_CALLS), True, lo=_FEWEST_CALLS, key=reaches)


def _rows(powers: Ints, shots: Ints, *, mirror: bool, rng: Rng) -> Settings:
    """Return settings for rising powers. Every other row of a power is mirrored."""
    _, first, circuit = np.unique(powers, return_index=True, return_inverse=True)
    place_in_power = np.arange(len(powers)) - first[circuit]
    mirrors = (place_in_power + rng.integers(2, size=len(first))[circuit]) % 2 * mirror
    replicates = (place_in_power % _ROWS_A_REPLICATE == 0).cumsum() - 1
    return Settings(np.zeros(len(powers)), mirrors, shots, replicates, circuit, powers)
