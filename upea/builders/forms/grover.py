"""No counting register: the state, then k plain Grover steps, then a measurement, for many k."""

from __future__ import annotations

import bisect
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit, QuantumRegister

from upea.arrays import Floats, Ints
from upea.builders.circuits import REGISTER, add_blocks, measure_check
from upea.builders.forms.base import UNLUCKY_SHARE, Conditions, Forecast, Form, Reduced
from upea.builders.forms.ladder import Decay, Ladder
from upea.builders.schedules import (
    MAX_DEPTH,
    Budget,
    affordable_depth,
    equal_rows,
    schedule,
    whole_rows,
)
from upea.errors import InputError
from upea.inference.circle import to_fraction
from upea.inference.grover.model import Rungs
from upea.options import DEFAULT_SHOTS, MAX_SHOTS, Choices
from upea.problems.base import Problem
from upea.problems.grover import GroverProblem
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# Rows of equal shots make one job. A twirl needs many, and a mirror a few for each power.
_TWIRLED_ROWS, _NOISY_ROWS, _ROWS_A_REPLICATE = 512, 128, 8
# The least error a shot is where errors have left 1/e of the signal. Less deep is safer.
_LOSS_AT_DEPTH = 0.7
_MAX_CALLS = 10**12
# With few shots a power, the error is this far above its bound.
_EXCESS = 1.15
_ANGLES = np.pi / 2 * (np.arange(1, 129) * (5**0.5 - 1) / 2 % 1)


class Grover(Ladder):
    """A circuit for each power, whose outcome is good or not."""

    name = "ladder"
    trial_sizes, harmful = (0, 2), 0.8

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return isinstance(problem, GroverProblem)

    @classmethod
    def chosen(cls, problem: Problem, choices: Choices) -> Form:
        cls.check_options(choices)
        problem = _grover(problem)
        if problem.asks_textbook:
            raise InputError("a ladder controls no Grover step, so textbook does not apply")
        if choices.verify is True and problem.num_qubits == problem.preparation().num_qubits:
            raise InputError("a ladder measures its state, so it can verify only work qubits")
        if choices.calls and choices.depth == 0:
            raise InputError("at depth 0 there are no Grover calls to budget: give shots")
        return cls(Protocol(bits=1, form=cls.name, readout=problem.readout()[1]))

    def settings(
        self, problem: Problem, choices: Choices, rng: np.random.Generator, conditions: Conditions
    ) -> Settings:
        noisy, depth = not conditions.noiseless, choices.depth
        budget = Budget(choices.calls or choices.shots or DEFAULT_SHOTS, bool(choices.calls))
        if depth is None:
            free = choices.calls or choices.precision
            depth = MAX_DEPTH if free else min(2 ** (problem.default_bits - 1), MAX_DEPTH)
            depth = min(depth, self._bearable_depth(conditions)) if noisy else depth
        if choices.precision:
            budget = _budget_for(choices.precision / (problem.value_per_turn or 1), depth, noisy)
        powers, shots = schedule(
            budget, depth and affordable_depth(budget, depth), rng, noisy=noisy
        )
        if shots.sum() > MAX_SHOTS:
            raise InputError(f"that takes over {MAX_SHOTS:,} shots: allow a greater depth")
        mirror = noisy if choices.mirror is None else choices.mirror
        if not (noisy or mirror or conditions.twirled):
            whole = whole_rows(shots, budget.prices(powers), budget.amount)
            return _rows(powers[whole > 0], whole[whole > 0], mirror=False, rng=rng)
        rows = _TWIRLED_ROWS if conditions.twirled else _NOISY_ROWS
        point, sizes = equal_rows(budget, powers, shots, rows)
        powers = powers[point]
        settings = _rows(powers, sizes, mirror=mirror, rng=rng)
        return self.shuffled(settings, rng) if noisy else settings

    def _bearable_depth(self, conditions: Conditions) -> int:
        """Return the depth that the backend's stated errors allow."""
        decay = self.decay(conditions)
        if decay is None or not decay.step:
            return MAX_DEPTH
        return max(1, min(MAX_DEPTH, int(_LOSS_AT_DEPTH / decay.step)))

    def expected(
        self, problem: Problem, points: Settings, shots: Floats, decay: Decay | None
    ) -> Forecast:
        """A ladder has no offsets, so at some values its fringes are flat, or pass for noise."""
        found = super().expected(problem, points, shots, decay)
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

    def rates(self, settings: Settings) -> Floats:
        return np.asarray(2.0 * settings.power + 1)

    def width(self, problem: Problem) -> int:
        return problem.num_qubits + (_grover(problem).readout()[0] is None)

    def stages(self, problem: Problem, size: int) -> Stages:
        problem = _grover(problem)
        flagged = problem.readout()[0] is None
        return [problem.plain_steps(size), [problem.flagging()] if flagged else []]

    def circuit(
        self, problem: Problem, stages: Stages, *, mirror: bool, check: Check | None
    ) -> QuantumCircuit:
        flag = QuantumRegister(self.width(problem) - problem.num_qubits, "flag")
        system, state = QuantumRegister(problem.num_qubits, "system"), problem.preparation()
        outcome = ClassicalRegister(self.measured_bits, REGISTER)
        circuit = QuantumCircuit(*[flag] * bool(flag), system, outcome, name=self.name)
        circuit.compose(state, system[: state.num_qubits], inplace=True)
        for blocks in stages:
            add_blocks(circuit, blocks, flag)
        read = [system[qubit] for qubit in _grover(problem).readout()[0] or ()] or list(flag)
        if mirror:
            circuit.rx(Parameter("mirror"), read)
        circuit.measure(read, outcome)
        measure_check(circuit, problem, check)
        return circuit

    def columns(self, problem: Problem, settings: Settings) -> dict[str, Floats]:
        return {"mirror": np.pi * settings.mirror.astype(float)}

    @property
    def measured_bits(self) -> int:
        assert self.protocol.readout is not None
        return self.protocol.readout.bits

    def outcomes(self, measured: int, settings: Settings, row: int) -> Iterable[int]:
        flipped = (2**self.measured_bits - 1) * int(settings.mirror[row])
        return (int(measured ^ flipped in self._good),)

    @cached_property
    def _good(self) -> frozenset[int]:
        assert self.protocol.readout is not None
        return frozenset(self.protocol.readout.good)

    def ideal_outcomes(
        self, phases: Floats, settings: Settings, setting: Ints, rng: np.random.Generator
    ) -> Ints:
        chances = to_fraction((2 * settings.power[setting] + 1) * phases)
        return (rng.random(len(setting)) < chances).astype(np.int64)

    def on_levels(
        self, settings: Settings, phases: Floats, weights: Floats, rng: np.random.Generator
    ) -> Reduced:
        """Grover's steps stay in a plane, which one qubit holds."""
        from upea.problems.amplitude import AmplitudeProblem

        state = QuantumCircuit(1)
        state.ry(2 * np.pi * float(phases[0]), 0)
        problem = AmplitudeProblem(state, 0)
        protocol = self.protocol.model_copy(update={"readout": problem.readout()[1]})
        return Reduced(problem, protocol, settings, np.arange(len(settings)))

    def follows_levels(self, problem: Problem) -> bool:
        return not _grover(problem).has_own_operator


def _grover(problem: Problem) -> GroverProblem:
    assert isinstance(problem, GroverProblem)
    return problem


def _error(powers: Ints, shots: Floats) -> float:
    return float(1 / (2 * np.pi * np.sqrt(shots @ (2.0 * powers + 1) ** 2)))


def _budget_for(phase_error: float, depth: int, noisy: bool) -> Budget:
    """Return the least budget that reaches an error in turns without noise."""

    def reaches(amount: int) -> bool:
        budget, rng = Budget(amount, depth > 0), np.random.default_rng(0)
        plan = schedule(budget, depth and affordable_depth(budget, depth), rng, noisy=noisy)
        return _EXCESS * _error(*plan) <= phase_error

    amount = bisect.bisect_left(range(_MAX_CALLS), True, lo=16, key=reaches)
    if amount == _MAX_CALLS:
        raise InputError("that precision is out of reach")
    return Budget(amount, depth > 0)


def _rows(powers: Ints, shots: Ints, *, mirror: bool, rng: np.random.Generator) -> Settings:
    """Return settings for rising powers. Every other row of a power is mirrored."""
    _, first, circuit = np.unique(powers, return_index=True, return_inverse=True)
    rank = np.arange(len(powers)) - first[circuit]
    mirrors = (rank + rng.integers(2, size=len(first))[circuit]) % 2 * mirror
    replicates = (rank % _ROWS_A_REPLICATE == 0).cumsum() - 1
    return Settings(np.zeros(len(powers)), mirrors, shots, replicates, circuit, powers)
