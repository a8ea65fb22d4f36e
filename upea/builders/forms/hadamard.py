"""One ancilla controls U^k, is turned by a random offset θ, and is measured, for many k.

It reads 0 with the chance (1 + cos 2π(kφ + θ))/2. This is UPEA with one bit and a power a shot.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter

from upea.arrays import Floats, Ints
from upea.builders.circuits import REGISTER, add_blocks, measure_check, undo_preparation
from upea.builders.forms.base import Conditions, Form, Reduced
from upea.builders.forms.ladder import Ladder
from upea.builders.schedules import MAX_DEPTH, Budget, equal_rows, random_powers
from upea.builders.settings import frames_for
from upea.errors import InputError
from upea.inference.circle import to_fraction, wrap
from upea.options import DEFAULT_SHOTS, MAX_SHOTS, Choices
from upea.problems.base import NoSystem, Problem
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages, length

# Deeper than the loss of 1 at which a shot tells most, since the check removes many faults.
_LOSS_AT_DEPTH = 1.6
# With no noise to stop it, a circuit is still kept to a length that builds in seconds.
_MAX_DEFAULT_GATES = 8000
# With free depth, so many shots at that depth use up the calls.
_CALLS_A_DEPTH = 128
# Each doubling of the depth takes about so many shots to exclude its aliases.
_SHOTS_A_DOUBLING = 40
# How many powers are drawn: few where each is a circuit to transpile.
_FREE_POWERS, _COSTLY_POWERS = 32, 8
_IDEAL_ROWS = 256
_QUARTERS = np.array([0, 0.5, 0.25, 0.75])


class Hadamard(Ladder):
    """A circuit for each power, or one for all where the power is a set of angles."""

    name = "hadamard"
    trial_sizes, harmful = (2, 6), 0.7

    @classmethod
    def chosen(cls, problem: Problem, choices: Choices) -> Form:
        cls.check_options(choices)
        if choices.depth == 0:
            raise InputError("a phase or an energy needs a depth of 1 or more")
        return cls(Protocol(bits=1, form=cls.name))

    def settings(
        self, problem: Problem, choices: Choices, rng: np.random.Generator, conditions: Conditions
    ) -> Settings:
        budget = Budget(choices.calls or choices.shots or DEFAULT_SHOTS, bool(choices.calls))
        depth = min(choices.depth or self._depth(problem, choices, conditions), self._most(budget))
        if choices.precision:
            phase_error = choices.precision / (problem.value_per_turn or 1)
            budget = Budget(
                max(256, math.ceil((1.45 / (2 * np.pi * depth * phase_error)) ** 2)), False
            )
        count = _FREE_POWERS if conditions.noiseless or problem.has_power_angles else _COSTLY_POWERS
        powers, shots = random_powers(budget, depth, count, rng, noisy=not conditions.noiseless)
        return self.shuffled(self.rows(budget, powers, shots, choices, rng, conditions)[1], rng)

    def numbered(self, problem: Problem, settings: Settings) -> Settings:
        sizes = self.sizes(settings) * (not problem.has_power_angles)
        return replace(settings, circuit=np.unique(sizes, return_inverse=True)[1])

    @staticmethod
    def _most(budget: Budget) -> int:
        return max(1, budget.amount // 8) if budget.in_calls else MAX_DEPTH

    def _depth(self, problem: Problem, choices: Choices, conditions: Conditions) -> int:
        """Return the depth that the budget affords, and the backend's stated errors allow."""
        most = 1 << min(20, max(2, (choices.shots or DEFAULT_SHOTS) // _SHOTS_A_DOUBLING))
        if choices.calls:
            most = min(max(1, choices.calls // _CALLS_A_DEPTH), MAX_DEPTH)
        if choices.precision:
            turns = choices.precision / (problem.value_per_turn or 1)
            most = int(np.clip(1.45 / (2 * np.pi * turns * 32), 4, MAX_DEPTH))
        decay = self.decay(conditions)
        if decay is None:
            return (
                most
                if choices.calls or choices.precision
                else min(2**problem.default_bits, MAX_DEPTH)
            )
        if problem.has_power_angles:
            return most
        short, long = (length(self.stages(problem.outlined(), k), decomposed=True) for k in (1, 5))
        gates = (long - short) / 4
        limits = most, _MAX_DEFAULT_GATES / max(gates, 1e-9), _LOSS_AT_DEPTH / max(decay.step, 1e-9)
        return max(1, round(min(limits)))

    @staticmethod
    def rows(
        budget: Budget,
        powers: Ints,
        shots: Floats,
        choices: Choices,
        rng: np.random.Generator,
        conditions: Conditions,
    ) -> tuple[Ints, Settings]:
        """Return the index of each row's power, and the rows.

        Four rows share a random offset, a quarter turn apart. Half a turn swaps the outcomes, which
        cancels a lopsided readout.
        """
        if shots.sum() > MAX_SHOTS:
            raise InputError(f"that takes over {MAX_SHOTS:,} shots: allow a greater depth")
        rows = frames_for(int(shots.sum())) if conditions.twirled else _IDEAL_ROWS
        point, sizes = equal_rows(budget, powers, shots, rows)
        together = 1 if choices.mirror is False or len(point) < _IDEAL_ROWS // 2 else len(_QUARTERS)
        rank = (np.arange(len(point)) - point.searchsorted(point)) % together
        replicates = (rank == 0).cumsum() - 1
        offsets = wrap(rng.random(replicates[-1] + 1)[replicates] + _QUARTERS[rank])
        return point, Settings(offsets, 0 * point, sizes, replicates, power=powers[point])

    def width(self, problem: Problem) -> int:
        return problem.num_qubits + 1

    def span(self, settings: Settings) -> int:
        return int(settings.power.max()) + 1

    def stages(self, problem: Problem, size: int) -> Stages:
        return [problem.whole_power(size)]

    def circuit(
        self, problem: Problem, stages: Stages, *, mirror: bool, check: Check | None
    ) -> QuantumCircuit:
        ancilla, outcome = QuantumRegister(1, "ancilla"), ClassicalRegister(1, REGISTER)
        system, state = QuantumRegister(problem.num_qubits, "system"), problem.preparation()
        circuit = QuantumCircuit(ancilla, system, outcome, name=self.name)
        circuit.compose(state, system[: state.num_qubits], inplace=True)
        circuit.h(ancilla)
        add_blocks(circuit, stages[0], ancilla)
        undo_preparation(circuit, problem, check)
        circuit.rz(Parameter("offset"), ancilla)
        circuit.h(ancilla)
        circuit.measure(ancilla, outcome)
        measure_check(circuit, problem, check)
        return circuit

    def columns(self, problem: Problem, settings: Settings) -> dict[str, Floats]:
        return {"offset": 2 * np.pi * settings.offset, **problem.power_angles(settings)}

    def ideal_outcomes(
        self, phases: Floats, settings: Settings, setting: Ints, rng: np.random.Generator
    ) -> Ints:
        ones = to_fraction(settings.power[setting] * phases + settings.offset[setting])
        return (rng.random(len(setting)) < ones).astype(np.int64)

    def on_levels(
        self, settings: Settings, phases: Floats, weights: Floats, rng: np.random.Generator
    ) -> Reduced:
        shares = rng.multinomial(settings.shots, weights / weights.sum())
        rows, levels = np.nonzero(shares)
        offsets = wrap(settings.offset[rows] + settings.power[rows] * phases[levels])
        kicked = Settings(offsets, 0 * rows, shares[rows, levels], settings.replicate[rows])
        return Reduced(NoSystem(), self.protocol, kicked, rows)
