"""No counting register: the state, then k plain Grover steps, then a measurement, for many k."""

import bisect
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit, QuantumRegister

from upea.arrays import Floats, Ints, Rng
from upea.builders import schedules
from upea.builders.circuits import REGISTER, add_blocks, measure_check
from upea.builders.forms.base import UNLUCKY_SHARE, Conditions, Forecast, Form, Size
from upea.builders.forms.ladder import Decay, Ladder
from upea.builders.schedules import Budget
from upea.errors import InputError
from upea.evolution.base import Control, Evolution, RunContext
from upea.evolution.grover import GroverSteps
from upea.inference.circle import to_fraction
from upea.inference.grover.model import Rungs
from upea.options import MAX_SHOTS, Choices
from upea.problems.amplitude import AmplitudeProblem
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# Rows of equal shots make one job. A twirl needs many, and a mirror a few for each power.
_TWIRLED_ROWS, _NOISY_ROWS, _ROWS_A_REPLICATE = 512, 128, 8
# The least error a shot is where errors have left 1/e of the signal. Less deep is safer.
_LOSS_AT_DEPTH = 0.7
_MAX_CALLS = 10**12
# In simulations with few shots a power, the error was this far above its bound.
_EXCESS = 1.15
_ANGLES = np.pi / 2 * (np.arange(1, 129) * (5**0.5 - 1) / 2 % 1)


@dataclass(frozen=True)
class Grover(Ladder):
    """A circuit for each power, whose outcome is good or not."""

    evolution: GroverSteps

    name = "ladder"
    trial_sizes, harmful = (0, 2), 0.8

    @classmethod
    def chosen(cls, evolution: Evolution, choices: Choices) -> Form | None:
        if not isinstance(evolution, GroverSteps) or not cls.is_asked(choices):
            return None
        if evolution.textbook:
            raise InputError("a ladder controls no Grover step, so textbook does not apply")
        if choices.verify is True and not evolution.work_qubits:
            raise InputError("a ladder measures its state, so it can verify only work qubits")
        if choices.calls and choices.depth == 0:
            raise InputError("at depth 0 there are no Grover calls to budget: give shots")
        readout = evolution.marking.readout.outcomes
        return cls(evolution, Protocol(bits=1, form=cls.name, readout=readout))

    def first_size(self, choices: Choices, conditions: Conditions) -> Size:
        """Without noise, a precision takes the fewest calls, which need very few shots."""
        if not (conditions.noiseless and choices.precision) or choices.depth == 0:
            return {}
        error = choices.precision / self.evolution.quantity.value_per_turn
        return {"calls": _calls_for(error, choices.depth or schedules.MAX_DEPTH)}

    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        noisy, depth = not conditions.noiseless, choices.depth
        budget = Budget.of(choices)
        if depth is None:
            depth = schedules.MAX_DEPTH if choices.calls else 2 ** (self.evolution.default_bits - 1)
            depth = min(depth, self._bearable_depth(conditions))
        depth = depth and schedules.affordable_depth(budget, depth)
        powers, shots = schedules.schedule(budget, depth, rng, noisy=noisy)
        if shots.sum() > MAX_SHOTS:
            raise InputError(f"that takes over {MAX_SHOTS:,} shots: allow a greater depth")
        mirror = noisy if choices.mirror is None else choices.mirror
        if not (noisy or mirror or conditions.twirled):
            whole = schedules.whole_rows(shots, budget.prices(powers), budget.amount)
            return _rows(powers[whole > 0], whole[whole > 0], mirror=False, rng=rng)
        rows = _TWIRLED_ROWS if conditions.twirled else _NOISY_ROWS
        point, sizes = schedules.equal_rows(budget, powers, shots, rows)
        powers = powers[point]
        settings = _rows(powers, sizes, mirror=mirror, rng=rng)
        return self.shuffled(settings, rng) if noisy else settings

    def _bearable_depth(self, conditions: Conditions) -> int:
        """Return the depth that the backend's stated errors allow."""
        decay = self.decay(conditions)
        if decay is None or not decay.step:
            return schedules.MAX_DEPTH
        return max(1, min(schedules.MAX_DEPTH, int(_LOSS_AT_DEPTH / decay.step)))

    def expected(self, points: Settings, shots: Floats, decay: Decay | None) -> Forecast:
        """A ladder has no offsets, so at some values its fringes are flat, or pass for noise."""
        found = super().expected(points, shots, decay)
        if decay is None:
            return found
        assert self.protocol.readout is not None
        powers, index = np.unique(points.power, return_inverse=True)
        stated = 2 * decay.readout, decay.start + decay.step * powers[-1]
        totals = np.bincount(index, shots).astype(float)
        rungs = Rungs(powers, totals, 0 * totals, self.protocol.readout.floor, stated)
        errors = rungs.errors(_ANGLES, decay.visibilities(powers, self.harmful))
        worse = np.quantile(errors * np.sin(2 * _ANGLES), UNLUCKY_SHARE)
        return found._replace(statistical=float(worse) / np.pi)

    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        """Where even one step loses too much, plain sampling is better."""
        sizes = super().nearby_sizes(choices, settings, forecast)
        is_last = settings.power.max() == 1 and forecast.fidelity is not None and not choices.calls
        return sizes + [{"depth": 0}] * bool(is_last)

    def rates(self, settings: Settings) -> Floats:
        return np.asarray(2.0 * settings.power + 1)

    @property
    def width(self) -> int:
        return self.evolution.num_qubits + (not self.evolution.marking.readout.qubits)

    def stages(self, size: int) -> Stages:
        flagging = [] if self.evolution.marking.readout.qubits else [self.evolution.flagging()]
        return [self.evolution.blocks(size, Control.NONE) if size else [], flagging]

    def circuit(self, stages: Stages, *, mirror: bool, check: Check | None) -> QuantumCircuit:
        evolution, state = self.evolution, self.evolution.state
        flag = QuantumRegister(self.width - evolution.num_qubits, "flag")
        system = QuantumRegister(evolution.num_qubits, "system")
        outcome = ClassicalRegister(self.protocol.measured_bits, REGISTER)
        circuit = QuantumCircuit(*[flag] * bool(flag), system, outcome, name=self.name)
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

    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        chances = to_fraction((2 * shots.power + 1) * phases)
        return (rng.random(len(shots)) < chances).astype(np.int64)

    def on_levels(self, settings: Settings, phases: Floats) -> tuple[Form, Settings]:
        """Grover's steps stay in a plane, which one qubit holds. Its two levels act alike."""
        state = QuantumCircuit(1)
        state.ry(2 * np.pi * abs(float(phases[0])), 0)
        form = self.chosen(AmplitudeProblem(state, 0).evolution(RunContext()), Choices(ladder=True))
        assert form is not None
        return form, settings


def _calls_for(phase_error: float, depth: int) -> int:
    """Return the fewest calls that reach an error in turns without noise."""

    def reaches(calls: int) -> bool:
        budget, rng = Budget(calls, True), np.random.default_rng(0)
        powers, shots = schedules.schedule(
            budget, schedules.affordable_depth(budget, depth), rng, noisy=False
        )
        return bool(_EXCESS / (2 * np.pi * np.sqrt(shots @ (2.0 * powers + 1) ** 2)) <= phase_error)

    return bisect.bisect_left(range(_MAX_CALLS), True, lo=16, key=reaches)


def _rows(powers: Ints, shots: Ints, *, mirror: bool, rng: Rng) -> Settings:
    """Return settings for rising powers. Every other row of a power is mirrored."""
    _, first, circuit = np.unique(powers, return_index=True, return_inverse=True)
    rank = np.arange(len(powers)) - first[circuit]
    mirrors = (rank + rng.integers(2, size=len(first))[circuit]) % 2 * mirror
    replicates = (rank % _ROWS_A_REPLICATE == 0).cumsum() - 1
    return Settings(np.zeros(len(powers)), mirrors, shots, replicates, circuit, powers)
