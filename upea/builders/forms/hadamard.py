"""One ancilla controls U^k, is turned by a random offset θ, and is measured, for many k.

It reads 0 with the chance (1 + cos 2π(kφ + θ))/2. This is UPEA with one bit and a power a shot.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter

from upea.arrays import Floats, Ints, Rng
from upea.builders.circuits import REGISTER, add_blocks, measure_check, undo_preparation
from upea.builders.forms.base import MAX_QUICK_GATES, Conditions, Form, Size
from upea.builders.forms.ladder import SHOTS_A_DOUBLING, Ladder
from upea.builders.schedules import MAX_DEPTH, Budget, equal_rows, random_powers
from upea.builders.settings import QUARTERS, frames_for
from upea.errors import InputError
from upea.evolution.base import Control, Evolution, NoSystem
from upea.inference.circle import to_fraction, wrap
from upea.options import MAX_SHOTS, Choices
from upea.records.schema import Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages, length

# A shot tells most at a stated loss of about 1.5, since the check removes many faults. But on a
# device twice as bad as it states, such shots tell almost nothing. At this loss both fare well.
_LOSS_AT_DEPTH = 1.15
# With free depth, so many shots at that depth use up the calls.
_CALLS_A_DEPTH = 128
# The powers drawn near the depth, and again below it: few where each is a circuit to transpile.
_FREE_POWERS, _COSTLY_POWERS = 16, 5
_IDEAL_ROWS = 256
# A gap has a level for each pair of its states' levels, and their ripple takes more of both.
_DENSER = 4


class Points(NamedTuple):
    """Powers, their Trotter steps or 0, and their shots, which need not be whole."""

    powers: Ints
    steps: Ints
    shots: Floats


class Hadamard(Ladder):
    """A circuit for each power, or one for all where the power is a set of angles."""

    name = "hadamard"
    trial_sizes, harmful = (2, 6), 0.7

    @classmethod
    def chosen(cls, evolution: Evolution, choices: Choices) -> Form | None:
        if not cls.is_asked(choices):
            return None
        if choices.depth == 0:
            raise InputError("a phase or an energy needs a depth of 1 or more")
        is_layered = evolution.is_branched and not evolution.written_on
        return cls(evolution, Protocol(bits=1, form="layered" if is_layered else cls.name))

    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        budget, computed = Budget.of(choices), self.evolution.has_computed_powers
        depth = min(choices.depth or self._default_depth(budget, conditions), self._most(budget))
        count = _FREE_POWERS if conditions.noiseless or computed else _COSTLY_POWERS
        count *= self._density
        powers, shots = random_powers(budget, depth, count, rng, noisy=not conditions.noiseless)
        return self.rows(budget, Points(powers, 0 * powers, shots), choices, rng, conditions)

    def first_size(self, choices: Choices, conditions: Conditions) -> Size:
        """Computed powers cost nothing, so their default depth is all that the shots allow."""
        is_open = choices.precision and not choices.depth and self.evolution.has_computed_powers
        return {"depth": 2**self.evolution.default_bits} if is_open else {}

    @property
    def _density(self) -> int:
        return _DENSER if self.evolution.is_branched and self.evolution.has_computed_powers else 1

    @staticmethod
    def _most(budget: Budget) -> int:
        return min(max(1, budget.amount // 8), MAX_DEPTH) if budget.in_calls else MAX_DEPTH

    def _default_depth(self, budget: Budget, conditions: Conditions) -> int:
        """Return the depth that the budget affords, and the backend's stated errors allow."""
        most = 1 << min(20, max(2, budget.amount // SHOTS_A_DOUBLING))
        most = max(1, budget.amount // _CALLS_A_DEPTH) if budget.in_calls else most
        if (decay := self.decay(conditions)) is None:
            return most if budget.in_calls else int(2**self.evolution.default_bits)
        if self.evolution.has_computed_powers:
            return most
        outline = replace(self, evolution=self.evolution.outline)
        short, long = (length(outline.stages(k), decomposed=True) for k in (1, 5))
        gates = (long - short) / 4
        limits = most, MAX_QUICK_GATES / max(gates, 1e-9), _LOSS_AT_DEPTH / max(decay.step, 1e-9)
        return max(1, round(min(limits)))

    def rows(
        self, budget: Budget, points: Points, choices: Choices, rng: Rng, conditions: Conditions
    ) -> Settings:
        """Cut the points' shots into rows, in a random order.

        Four rows share a random offset, a quarter turn apart. Half a turn swaps the outcomes, which
        cancels a lopsided readout.
        """
        powers, steps, shots = points
        if shots.sum() > MAX_SHOTS:
            raise InputError(f"that takes over {MAX_SHOTS:,} shots: allow a greater depth")
        rows = frames_for(round(shots.sum())) if conditions.twirled else _IDEAL_ROWS
        point, sizes = equal_rows(budget, powers, shots, rows * self._density)
        mirror = len(point) >= _IDEAL_ROWS // 2 if choices.mirror is None else choices.mirror
        together = len(QUARTERS) if mirror else 1
        rank = (np.arange(len(point)) - point.searchsorted(point)) % together
        replicates = (rank == 0).cumsum() - 1
        offsets = wrap(rng.random(replicates[-1] + 1)[replicates] + QUARTERS[rank])
        settings = Settings(offsets, 0 * point, sizes, replicates)
        settings = replace(settings, power=powers[point], steps=steps[point])
        if not self.evolution.has_computed_powers:
            settings = replace(settings, circuit=np.unique(settings.sizes, return_inverse=True)[1])
        return self.shuffled(settings, rng)

    @property
    def width(self) -> int:
        return self.evolution.num_qubits + 1

    def stages(self, size: int) -> Stages:
        control = Control.REVERSAL if self.protocol.reversal else Control.ANCILLA
        return [self.evolution.blocks(size, control)]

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
        ones = to_fraction(shots.power * phases + shots.offset)
        return (rng.random(len(shots)) < ones).astype(np.int64)

    def on_levels(self, settings: Settings, phases: Floats) -> tuple[Form, Settings]:
        offsets = wrap(settings.offset + settings.power * phases)
        kicked = Settings(offsets, settings.mirror, settings.shots, settings.replicate)
        return replace(self, evolution=NoSystem()), kicked
