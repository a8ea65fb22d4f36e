"""The textbook form: a counting register, and an inverse QFT."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter, Qubit

from upea.arrays import Floats, Ints
from upea.builders.circuits import REGISTER, add_blocks, measure_check, undo_preparation
from upea.builders.forms.base import (
    UNLUCKY_SHARE,
    Conditions,
    Forecast,
    Form,
    Reduced,
    information_share,
)
from upea.builders.settings import draw_settings
from upea.builders.windows import expected_error, window_circuit
from upea.errors import InputError
from upea.inference.circle import wrap
from upea.inference.paper.counting import MAX_MOMENT_SHOTS
from upea.inference.paper.sampling import sample_outcomes
from upea.inference.paper.windows import Window
from upea.inference.precision import ALLOWANCE_MARGIN
from upea.inference.register.checks.allowances import pull_in_bins
from upea.options import DEFAULT_SHOTS, MAX_SHOTS, Choices
from upea.problems.base import NoSystem, Problem
from upea.records.schema import MAX_BITS, Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

_MIN_SHOTS_FOR_PRECISION = 16


# The shares of the stated faults that dim the deepest qubit, and that the fit counts as damage.
# They were fitted to simulations, and benchmarks/sizing.py checks them on other cases.
_HARMFUL, _HARMFUL_TO_GROVER, _HARMFUL_TO_EACH, _DAMAGING = 0.43, 0.7, 2.0, 0.6
# No mirror cancels the pull on a count or an amplitude, so it is of first order in the faults.
_GROVER_BINS_A_LOSS = 0.015
# With fewer error-free shots than this, a run gives only noise.
_LEAST_FIDELITY, _LEAST_GROVER_FIDELITY = 0.01, 0.1
_OF_OTHER_FORMS = ("readout", "reversal", "step_errors")


@dataclass(frozen=True)
class Round:
    """One phase estimation in a circuit. Counting qubit k controls U^(2^k)."""

    circuit: QuantumCircuit
    clbits: list[Clbit]
    suffix: str
    has_offsets: bool
    mirror: Parameter | None
    # Called once the system is no longer needed.
    release_system: Callable[[], None]

    def add_setting(self, k: int, qubit: Qubit) -> None:
        """Append the offset and the mirror of counting qubit k."""
        if self.has_offsets:
            self.circuit.rz(Parameter(f"offset_{k}{self.suffix}"), qubit)
        if self.mirror is not None:
            self.circuit.rx(self.mirror, qubit)


class Register(Form):
    """A qubit for each bit. Forms that read a phase bit by bit derive from this."""

    name = "register"

    @classmethod
    def is_asked(cls, choices: Choices) -> bool:
        return True

    @classmethod
    def chosen(cls, problem: Problem, choices: Choices) -> Form:
        bits, shots = cls.size(problem, choices)
        if choices.approximation_degree >= bits:
            raise InputError(f"approximation_degree must be less than bits, which is {bits}")
        moment = choices.method == "upea" and choices.estimator in ("auto", "moment")
        few = problem.two_sided and moment and shots <= MAX_MOMENT_SHOTS
        return cls(
            Protocol(
                bits=bits,
                form=cls.name,
                method=choices.method,
                window=choices.window or ("sine" if few else "uniform"),
                kaiser_beta=choices.kaiser_beta,
                approximation_degree=choices.approximation_degree,
            )
        )

    @staticmethod
    def size(problem: Problem, choices: Choices) -> tuple[int, int]:
        """Return the bits and the shots."""
        if choices.precision:
            return _size_for(choices, choices.precision / (problem.value_per_turn or 1))
        return choices.bits or problem.default_bits, choices.shots or DEFAULT_SHOTS

    def settings(
        self, problem: Problem, choices: Choices, rng: np.random.Generator, conditions: Conditions
    ) -> Settings:
        return draw_settings(
            self.protocol,
            self.size(problem, choices)[1],
            rng,
            offsets=choices.offsets,
            offset_range=choices.offset_range,
            mirror=choices.method == "upea" if choices.mirror is None else choices.mirror,
            noiseless=conditions.noiseless,
            twirled=conditions.twirled,
        )

    def phase_error(self, settings: Settings) -> float:
        return expected_error(Window.of(self.protocol), int(settings.shots.sum()))

    def forecast(self, problem: Problem, settings: Settings, conditions: Conditions) -> Forecast:
        """Each counting qubit gives a fringe, which only some of the faults dim."""
        ideal, bits = self.phase_error(settings), self.protocol.bits
        if conditions.noiseless or (losses := conditions.losses(self.protocol, settings)) is None:
            return Forecast(ideal)
        readout, gates = (each / self.rounds for each in losses)
        if problem.two_sided:
            harmful, least = _HARMFUL_TO_GROVER, _LEAST_GROVER_FIDELITY
            pull = _GROVER_BINS_A_LOSS * (readout + gates)
            ideal *= math.sin(math.pi / 2 * UNLUCKY_SHARE)  # the slope of sin², over its steepest
        else:  # where a power is no longer than U, each qubit meets only its own share
            harmful = _HARMFUL_TO_EACH / (bits + 1) if problem.has_power_angles else _HARMFUL
            damage, least = 1 - math.exp(-_DAMAGING * gates), _LEAST_FIDELITY
            pull = pull_in_bins(damage, folded=False, verified=True) / ALLOWANCE_MARGIN
        visibility = math.exp(-harmful * gates - 2 * readout / self.width(problem))
        has_signal = readout + gates < -math.log(least)
        return Forecast(
            ideal / math.sqrt(information_share(visibility)), pull / 2**bits, has_signal
        )

    def shallower(self, settings: Settings) -> tuple[Protocol, Settings] | None:
        bits = self.protocol.bits - 1
        changes = {
            "bits": bits,
            "approximation_degree": min(self.protocol.approximation_degree, bits - 1),
        }
        return (self.protocol.model_copy(update=changes), settings) if bits else None

    def own_options(self) -> dict[str, Any]:
        shape = self.protocol.model_dump(exclude={"form", "chained_rounds", *_OF_OTHER_FORMS})
        return shape | {"chained": self.protocol.shares_state, "ladder": False}

    def width(self, problem: Problem) -> int:
        return problem.num_qubits + self.protocol.bits

    def calls(self, problem: Problem, power: int) -> int:
        return self.rounds * problem.unitary_calls(self.protocol.bits)

    def stages(self, problem: Problem, size: int) -> Stages:
        return [problem.all_powers(self.protocol.bits)]

    def circuit(
        self, problem: Problem, stages: Stages, *, mirror: bool, check: Check | None
    ) -> QuantumCircuit:
        bits, method = self.protocol.bits, self.protocol.method
        counting = QuantumRegister(self.width(problem) - problem.num_qubits, "counting")
        system = QuantumRegister(problem.num_qubits, "system")
        outcome = ClassicalRegister(self.measured_bits, REGISTER)
        circuit = QuantumCircuit(counting, system, outcome, name=method)
        state = problem.preparation()
        circuit.compose(state, system[: state.num_qubits], inplace=True)
        for index, suffix in enumerate(self.suffixes):
            if index:
                circuit.reset(counting)
            flip = Parameter(f"mirror{suffix}") if mirror else None
            last = index + 1 == self.rounds
            undo = partial(undo_preparation, circuit, problem, check if last else None)
            clbits = outcome[index * bits : (index + 1) * bits]
            self.write(Round(circuit, clbits, suffix, method == "upea", flip, undo), stages)
        measure_check(circuit, problem, check)
        return circuit

    @property
    def suffixes(self) -> list[str]:
        """What the names of each round's parameters end with."""
        return [""]

    def write(self, this: Round, stages: Stages) -> None:
        """Append one round. Counting qubit k gives bit t - 1 - k."""
        circuit, counting, bits = this.circuit, this.circuit.qregs[0], self.protocol.bits
        circuit.compose(window_circuit(Window.of(self.protocol)), counting, inplace=True)
        add_blocks(circuit, stages[0], counting)
        this.release_system()
        # All before this is the same for every setting, so a simulator runs it only once.
        circuit.barrier()
        for k, qubit in enumerate(counting):
            this.add_setting(k, qubit)
        order, reach = counting[::-1], bits - 1 - self.protocol.approximation_degree
        for bit, qubit in enumerate(order):
            for lower in range(max(0, bit - reach), bit):
                circuit.cp(-np.pi / 2 ** (bit - lower), order[lower], qubit)
            circuit.h(qubit)
        circuit.measure(order, this.clbits)

    def columns(self, problem: Problem, settings: Settings) -> dict[str, Floats]:
        columns: dict[str, Any] = {}
        for index, suffix in enumerate(self.suffixes):
            offsets = settings.offset[index :: self.rounds]
            columns[f"mirror{suffix}"] = np.pi * settings.mirror[index :: self.rounds]
            for k in range(self.protocol.bits):
                columns[f"offset_{k}{suffix}"] = 2 * np.pi * (offsets * 2**k % 1)
        return columns

    def ideal_outcomes(
        self, phases: Floats, settings: Settings, setting: Ints, rng: np.random.Generator
    ) -> Ints:
        total = phases + settings.offset[setting]
        signed = np.where(settings.mirror[setting], -total, total)
        return sample_outcomes(signed, Window.of(self.protocol), rng)

    def on_levels(
        self, settings: Settings, phases: Floats, weights: Floats, rng: np.random.Generator
    ) -> Reduced:
        shares = rng.multinomial(self.row_shots(settings), weights / weights.sum())
        rows, levels = np.nonzero(shares)
        origins = (rows[:, None] * self.rounds + np.arange(self.rounds)).ravel()
        kicked = Settings(
            wrap(settings.offset[origins] + phases[levels].repeat(self.rounds)),
            settings.mirror[origins],
            shares[rows, levels].repeat(self.rounds),
            settings.replicate[origins],
        )
        return Reduced(
            NoSystem(), self.protocol.model_copy(update={"method": "upea"}), kicked, origins
        )


def _size_for(choices: Choices, phase_error: float) -> tuple[int, int]:
    """Return the fewest bits, and then shots, that reach an error in turns without noise."""
    if choices.bits and choices.shots:
        raise InputError("precision chooses bits or shots: give only one of them with it")
    most = choices.shots or (MAX_SHOTS if choices.bits else DEFAULT_SHOTS)
    if most < _MIN_SHOTS_FOR_PRECISION:
        raise InputError(f"precision needs at least {_MIN_SHOTS_FOR_PRECISION} shots")
    for bits in [choices.bits] if choices.bits else range(3, MAX_BITS + 1):
        window = Window(bits, choices.window or "uniform", choices.kaiser_beta)
        if expected_error(window, most) <= phase_error:
            shots = choices.shots or 64
            while expected_error(window, shots) > phase_error:
                shots = min(most, 64 * math.ceil(shots * 1.02 / 64))
            return bits, shots
    raise InputError(
        f"that precision is out of reach with {choices.bits or MAX_BITS} bits and {most:,} shots"
    )
