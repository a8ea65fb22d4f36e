"""A ladder of Hadamard tests: one qubit gains the phase of U^k and a random offset θ.

It reads 0 with the chance (1 + cos 2π(kφ + θ))/2. This is UPEA with one bit, and with a power k
that changes from shot to shot. The ladder's *depth* is the largest k, and its *budget* is a number
of shots or of calls of U.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter

from upea.arrays import Floats, Ints, Rng
from upea.builders.circuits import REGISTER, add_blocks, measure_check, undo_preparation
from upea.builders.forms.base import MAX_QUICK_GATES, Conditions, Form, Size
from upea.builders.forms.ladder import Ladder, Points
from upea.builders.schedules import MAX_DEPTH, Budget, check_shots, equal_rows, random_powers
from upea.builders.settings import QUARTERS, frames_for
from upea.errors import InputError
from upea.evolution.as_written import AsWritten
from upea.evolution.base import Control, Evolution, NoSystem
from upea.inference.circle import to_fraction, wrap
from upea.options import Choices, Switch
from upea.records.schema import Check, Protocol
from upea.records.tables import SLICES_PER_JOB, Settings
from upea.synthesis.blocks import Stages, length

# The stated loss (-ln of the fidelity) of the deepest circuit. A shot tells most at about 1.5, as
# the check removes many faults. But on a device twice as bad as it states, such shots tell almost
# nothing. At this loss, both devices fared well in simulations.
_LOSS_AT_DEPTH = 1.15
# A budget of calls pays for at least the first number of shots at the deepest power, and for the
# second if upea chooses the depth.
_FEWEST_DEEPEST_SHOTS = 8
_DEFAULT_DEEPEST_SHOTS = 128
# By default, each doubling of the depth gets at least this many shots. It is an empirical choice.
_SHOTS_A_DOUBLING = 40
# How many powers are drawn near the depth, and again below it. They are few where each one is a
# circuit to transpile.
_MANY_POWERS = 16
_FEW_POWERS = 5
# The number of settings, if no twirl calls for more.
_UNTWIRLED_ROWS = 256
# An exact gap has a level for each pair of its states' levels. To average out the weak ones, it
# takes this many times the powers and the settings.
_GAP_DENSITY = 4
# Keeps a division finite where a repeat adds no gates or no loss.
_ALMOST_ZERO = 1e-9


class Hadamard(Ladder):
    """A circuit for each power, or one circuit for all of them if a power is a set of angles."""

    name = "hadamard"
    trial_sizes = (2, 6)
    harmful_share = 0.7

    @classmethod
    def suits(cls, evolution: Evolution) -> bool:
        """Counts, steps of several sizes and a device's own gates each have a better ladder."""
        return not (
            evolution.quantity.is_fraction
            or evolution.step_sizes is not None
            or isinstance(evolution, AsWritten)
        )

    @classmethod
    def of(cls, evolution: Evolution, choices: Choices) -> Self:
        if choices.depth == 0:
            raise InputError("a phase or an energy needs a depth of 1 or more")
        return cls(evolution, cls.protocol_for(evolution))

    @classmethod
    def protocol_for(cls, evolution: Evolution) -> Protocol:
        """Return what the record must say for the analysis to read these circuits."""
        return Protocol(
            bits=1,
            form="layered" if evolution.control is Control.BRANCHES else cls.name,
            reversal=evolution.control is Control.REVERSAL,
        )

    def check(self, verify: Switch, *, has_gate_errors: bool) -> Check | None:
        if self.evolution.control is not Control.BRANCHES:
            return super().check(verify, has_gate_errors=has_gate_errors)
        if verify is False:
            raise InputError(
                "this run has no controlled evolution, so only the shots that pass verification "
                "carry the signal: leave out verify=False"
            )
        return "state"

    def points(self, choices: Choices, rng: Rng, conditions: Conditions) -> Points:
        budget = Budget.of(choices)
        depth = choices.depth or self._default_depth(budget, conditions)
        depth = min(depth, self.affordable_depth(budget))
        are_powers_cheap = conditions.noiseless or self.evolution.has_computed_powers
        count = self._density * (_MANY_POWERS if are_powers_cheap else _FEW_POWERS)
        powers, shots = random_powers(budget, depth, count, rng, noisy=not conditions.noiseless)
        return Points(powers, np.zeros_like(powers), shots)

    def first_size(self, choices: Choices, conditions: Conditions) -> Size:
        """Start the search for a precision at a small depth, if the powers are computed.

        Such powers cost no gates, so their default depth is the most that the shots allow.
        """
        if choices.precision and not choices.depth and self.evolution.has_computed_powers:
            return {"depth": 2**self.evolution.default_bits}
        return {}

    @property
    def _density(self) -> int:
        """The factor on the usual number of powers and settings."""
        has_branches = self.evolution.control is Control.BRANCHES
        return _GAP_DENSITY if has_branches and self.evolution.has_computed_powers else 1

    @staticmethod
    def affordable_depth(budget: Budget) -> int:
        """Return the greatest depth at which the budget still pays for a few shots."""
        if not budget.in_calls:
            return MAX_DEPTH
        return min(max(1, budget.amount // _FEWEST_DEEPEST_SHOTS), MAX_DEPTH)

    def _default_depth(self, budget: Budget, conditions: Conditions) -> int:
        """Return the greatest depth that the budget, the stated errors and the length allow."""
        if budget.in_calls:
            by_budget = max(1, budget.amount // _DEFAULT_DEEPEST_SHOTS)
        else:
            doublings = max(2, budget.amount // _SHOTS_A_DOUBLING)
            by_budget = 1 << min(doublings, MAX_DEPTH.bit_length() - 1)
        decay = self.decay(conditions)
        if decay is None:
            return by_budget if budget.in_calls else int(2**self.evolution.default_bits)
        if self.evolution.has_computed_powers:
            return by_budget
        outline = replace(self, evolution=self.evolution.outline)
        gates_at_1, gates_at_5 = (length(outline.stages(k), decomposed=True) for k in (1, 5))
        by_length = MAX_QUICK_GATES / max((gates_at_5 - gates_at_1) / 4, _ALMOST_ZERO)
        by_noise = _LOSS_AT_DEPTH / max(decay.step, _ALMOST_ZERO)
        return max(1, round(min(by_budget, by_length, by_noise)))

    def rows(self, points: Points, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        """Cut the points' shots into settings with random offsets, and shuffle those.

        With `mirror`, four settings share one random offset and lie a quarter turn apart. Half a
        turn swaps the two outcomes, which cancels an asymmetric readout error.
        """
        check_shots(points.shots)
        budget = Budget.of(choices)
        wanted = frames_for(round(points.shots.sum())) if conditions.twirled else _UNTWIRLED_ROWS
        # A drift shows only in the order of a row's shots. So each row gets one for each slice of
        # time, if that leaves enough rows.
        has_enough = points.shots.sum().round() >= SLICES_PER_JOB * _UNTWIRLED_ROWS // 2
        least = SLICES_PER_JOB if self.protocol.keeps_time and has_enough else 1
        wanted *= self._density
        point, shots = equal_rows(budget, points.powers, points.shots, wanted, least)
        mirror = len(point) >= _UNTWIRLED_ROWS // 2 if choices.mirror is None else choices.mirror
        group_size = len(QUARTERS) if mirror else 1
        place_in_group = (np.arange(len(point)) - point.searchsorted(point)) % group_size
        group = (place_in_group == 0).cumsum() - 1
        settings = Settings(
            offset=wrap(rng.random(group[-1] + 1)[group] + QUARTERS[place_in_group]),
            mirror=np.zeros_like(point),
            shots=shots,
            replicate=group,
        )
        settings = replace(settings, power=points.powers[point], steps=points.steps[point])
        if not self.evolution.has_computed_powers:
            settings = replace(settings, circuit=np.unique(settings.sizes, return_inverse=True)[1])
        return self.shuffled(settings, rng)

    @property
    def width(self) -> int:
        return self.evolution.num_qubits + 1

    def stages(self, size: int) -> Stages:
        return [self.evolution.blocks(size, self.evolution.control)]

    def circuit(self, stages: Stages, *, mirror: bool, check: Check | None) -> QuantumCircuit:
        evolution, state = self.evolution, self.evolution.state
        ancilla, outcome = QuantumRegister(1, "ancilla"), ClassicalRegister(1, REGISTER)
        system = QuantumRegister(evolution.num_qubits, "system")
        circuit = QuantumCircuit(ancilla, system, outcome, name=self.name)
        circuit.compose(state, system[: state.num_qubits], inplace=True)
        circuit.h(ancilla)
        add_blocks(circuit, stages[0], ancilla)
        undo_preparation(circuit, evolution, check)
        circuit.rz(Parameter("offset"), ancilla)
        circuit.h(ancilla)
        circuit.measure(ancilla, outcome)
        measure_check(circuit, evolution, check)
        return circuit

    def columns(self, settings: Settings) -> dict[str, Floats]:
        return {"offset": 2 * np.pi * settings.offset, **self.evolution.angles(settings)}

    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        chances_of_one = to_fraction(shots.power * phases + shots.offset)
        return (rng.random(len(shots)) < chances_of_one).astype(np.int64)

    def on_levels(self, settings: Settings, phases: Floats) -> tuple[Form, Settings]:
        """Drop the system, and add each level's phase kφ to the setting's offset."""
        offsets = wrap(settings.offset + settings.power * phases)
        shifted = Settings(offsets, settings.mirror, settings.shots, settings.replicate)
        return replace(self, evolution=NoSystem()), shifted
