"""Direct sampling of a mean: prepare the state, and measure one group of the observable's terms.

It counts as a ladder of depth 0. Each setting flips a random set of the qubits just before they are
read, which makes the readout's errors symmetric. They then only shrink each term, by a factor that
a *calibration* circuit measures: the same readout, with no preparation.

A setting's `steps` is the number of its group, counted from 1, or 0 for the calibration. The binary
digits of its `offset` are its flips.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit, QuantumRegister

from upea.arrays import Floats, Ints, Rng
from upea.builders.circuits import REGISTER, add_blocks
from upea.builders.forms.base import TINY, Conditions, Forecast, Form, Losses, Size
from upea.builders.forms.ladder import Ladder
from upea.builders.schedules import Budget, equal_rows
from upea.errors import InputError
from upea.evolution.base import Control, Evolution
from upea.evolution.sampling import DirectSampling
from upea.inference.findings import ALLOWANCE_MARGIN
from upea.inference.sampling import bias_bound
from upea.options import Choices, Switch
from upea.records.schema import MAX_BITS, Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# There are at least this many settings, and this many for each group.
_ROWS = 256
_ROWS_A_GROUP = 8
# With fewer shots than this for an average group, the groups' variances cannot be estimated.
_FEWEST_SHOTS_A_GROUP = 16
# This share of the shots is divided equally, in case a group's variance is far above its forecast.
_EQUAL_SHARE = 0.1
# A qubit that is misread with the chance p adds 4p to the variance of a term. A term is taken to
# act on half of the qubits, so a readout loss adds twice its size. So does a loss in the gates.
_VARIANCE_A_LOSS = 2.0
# The loss that sets the shares of the shots if the backend states none: that of a usual readout.
_USUAL_LOSSES = Losses(readout=0.02, gates=0.0)
# Past this loss in the gates, most shots are damaged and the mean says little.
_MOST_GATE_LOSS = 1.0


@dataclass(frozen=True)
class Sampling(Form):
    """One circuit for all groups, whose angles set the bases, and one for the calibration."""

    evolution: DirectSampling

    name = "sampling"
    is_ladder = True
    calibrates_readout = True

    @classmethod
    def is_allowed_by(cls, choices: Choices) -> bool:
        asks_for_steps = choices.depth or choices.calls
        rules_it_out = choices.mirror is False or choices.verify is True
        return Ladder.is_allowed_by(choices) and not (asks_for_steps or rules_it_out)

    @classmethod
    def suits(cls, evolution: Evolution) -> bool:
        return (
            isinstance(evolution, DirectSampling) and 0 < len(evolution.measured_qubits) <= MAX_BITS
        )

    @classmethod
    def of(cls, evolution: Evolution, choices: Choices) -> Self:
        assert isinstance(evolution, DirectSampling)
        bits = len(evolution.measured_qubits)
        return cls(evolution, Protocol(bits=bits, form=cls.name, groups=evolution.term_groups))

    def settings(self, choices: Choices, rng: Rng, conditions: Conditions) -> Settings:
        """Share the shots in proportion to each group's standard deviation, which is optimal.

        The settings come in pairs with opposite flips, which cancels most of their scatter.
        """
        budget, count = Budget.of(choices), len(self.evolution.groups) + 1
        if budget.amount < self._fewest_shots and conditions.saved_depth is None:
            raise InputError(f"sampling this observable takes at least {self._fewest_shots} shots")
        zero = np.zeros(1, np.int64)
        trial = Settings(np.zeros(1), zero, zero + 1, zero, steps=zero + 1)
        deviations = np.sqrt(self._variances(conditions.losses(self, trial) or _USUAL_LOSSES))
        shares = (1 - _EQUAL_SHARE) * deviations / deviations.sum() + _EQUAL_SHARE / count
        rows = max(_ROWS, _ROWS_A_GROUP * count)
        group, shots = equal_rows(budget, np.arange(count), shares * budget.amount, rows)

        is_second = (np.arange(len(group)) - group.searchsorted(group)) % 2
        pair = (1 - is_second).cumsum() - 1
        size = 2**self.protocol.bits
        flips = rng.integers(size, size=pair[-1] + 1)[pair] ^ (size - 1) * is_second
        circuit = np.unique(group > 0, return_inverse=True)[1]
        settings = Settings(flips / size, np.zeros_like(group), shots, pair, circuit, steps=group)
        return Ladder.shuffled(settings, rng)

    @property
    def _fewest_shots(self) -> int:
        return _FEWEST_SHOTS_A_GROUP * (len(self.evolution.groups) + 1)

    def _variances(self, losses: Losses) -> Floats:
        """Return what a shot of the calibration, and of each group, adds to the mean's variance.

        They are in units of the squared range of the mean.
        """
        scale = abs(self.evolution.quantity.scale)
        squared_sizes = np.array([group.size / scale for group in self.evolution.term_groups]) ** 2
        of_calibration = _VARIANCE_A_LOSS * losses.readout * squared_sizes.sum()
        of_noise = _VARIANCE_A_LOSS * sum(losses) * squared_sizes
        of_groups = (self.evolution.variances / scale / scale + of_noise).clip(max=1 / 4)
        # Undoing the readout's shrinking magnifies the scatter too.
        magnification = math.exp(2 * min(losses.readout, 10))
        return np.asarray(np.append(of_calibration, of_groups) * magnification + TINY)

    def forecast(self, settings: Settings, conditions: Conditions) -> Forecast:
        """Predict the mean's error in units of π times its range, as a Grover ladder does."""
        stated = conditions.losses(self, settings)
        losses = stated or Losses(0.0, 0.0)
        variances = self._variances(losses)
        shots = np.bincount(settings.steps, settings.shots, len(variances)).clip(1)
        size = math.hypot(*(group.size for group in self.evolution.term_groups))
        bias = 0.0 if stated is None else bias_bound(losses.gates, size) / ALLOWANCE_MARGIN
        return Forecast(
            statistical=math.sqrt(np.sum(variances / shots)) / np.pi,
            systematic=bias / self.evolution.quantity.value_per_turn,
            has_signal=losses.gates < _MOST_GATE_LOSS,
            fidelity=None if stated is None else math.exp(-sum(stated)),
            fewest_shots=self._fewest_shots,
        )

    def nearby_sizes(self, choices: Choices, settings: Settings, forecast: Forecast) -> list[Size]:
        return []

    def halved(self, settings: Settings) -> None:
        return None

    @property
    def width(self) -> int:
        return self.evolution.num_qubits

    def check(self, verify: Switch, *, has_gate_errors: bool) -> None:
        return None

    def stages(self, size: int) -> Stages:
        return [self.evolution.blocks(size, Control.NONE)]

    def circuit(self, stages: Stages, *, mirror: bool, check: Check | None) -> QuantumCircuit:
        system = QuantumRegister(self.width, "system")
        outcome = ClassicalRegister(self.protocol.bits, REGISTER)
        circuit = QuantumCircuit(system, outcome, name=self.name)
        add_blocks(circuit, stages[0])
        for bit, qubit in enumerate(self.evolution.measured_qubits):
            circuit.rz(Parameter(f"about_z_{bit}"), qubit)
            circuit.rx(Parameter(f"about_x_{bit}"), qubit)
        circuit.measure(self.evolution.measured_qubits, outcome)
        return circuit

    def columns(self, settings: Settings) -> dict[str, Floats]:
        """A quarter turn about Z takes X to Y, and one about X takes Y to Z. Half a turn flips."""
        groups = self.evolution.groups
        flips = (settings.offset * 2**self.protocol.bits).astype(np.int64)
        columns: dict[str, Floats] = {}
        for bit, qubit in enumerate(self.evolution.measured_qubits):
            has_x = np.array([False, *(group.paulis.x[:, qubit].any() for group in groups)])
            has_z = np.array([False, *(group.paulis.z[:, qubit].any() for group in groups)])
            flipping = np.pi * (flips >> bit & 1)
            columns[f"about_z_{bit}"] = np.pi / 2 * (has_x & ~has_z)[settings.steps]
            columns[f"about_x_{bit}"] = np.pi / 2 * has_x[settings.steps] + flipping
        return columns

    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        raise NotImplementedError("the evolution's `shortcut_obstacle` rules this out")

    def on_levels(self, settings: Settings, phases: Floats) -> tuple[Form, Settings]:
        raise NotImplementedError("the evolution's `shortcut_obstacle` rules this out")
