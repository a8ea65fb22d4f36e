"""The textbook form: a counting register, and an inverse QFT."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter, Qubit

from upea.arrays import Floats, Ints, Rng
from upea.builders import circuits
from upea.builders.forms import base
from upea.builders.settings import draw_settings
from upea.errors import InputError
from upea.evolution.base import Evolution, NoSystem
from upea.inference.circle import wrap
from upea.inference.findings import ALLOWANCE_MARGIN
from upea.inference.paper.counting import MAX_MOMENT_SHOTS
from upea.inference.paper.distributions import sample_outcomes
from upea.inference.paper.windows import Window
from upea.inference.register.faults import bias_in_bins
from upea.options import DEFAULT_SHOTS, Choices
from upea.records.schema import MAX_BITS, Check, Protocol
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# The shares of the stated faults that dim the deepest qubit, and that the fit counts as damage.
# They were fitted to simulations, and benchmarks/sizing.py checks them on other cases.
_HARMFUL, _HARMFUL_TO_GROVER, _HARMFUL_TO_EACH, _DAMAGING = 0.43, 0.7, 2.0, 0.6
# No mirror cancels the bias of a fraction, so it is of first order in the faults. Fitted likewise.
_GROVER_BINS_A_LOSS = 0.015
# With fewer error-free shots than this, simulated runs gave only noise.
_LEAST_FIDELITY, _LEAST_GROVER_FIDELITY = 0.01, 0.1
# With fewer, the bias of a fraction was hard to foresee, and some results too damaged to use.
_SAFE_GROVER_FIDELITY = 0.5
# On a device, more counting qubits than this route badly, and simulate slowly.
_MAX_NOISY_BITS = 10
MAX_CHAINED_ROUNDS = 1024

_NO_RESET = "chained rounds need reset, which this backend lacks: use chained=False"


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


class Register(base.Form):
    """A qubit for each bit. Forms that read a phase bit by bit derive from this.

    If chained, all shots of a count are rounds of one circuit, and so share the phase's sign.
    """

    name = "register"

    @classmethod
    def chosen(cls, evolution: Evolution, choices: Choices) -> base.Form | None:
        bits, shots = choices.bits or evolution.default_bits, choices.shots or DEFAULT_SHOTS
        if choices.approximation_degree >= bits:
            raise InputError(f"approximation_degree must be less than bits, which is {bits}")
        if choices.chained and not evolution.quantity.is_fraction:
            raise InputError("chained rounds are for counts and amplitudes")
        if choices.chained and shots > MAX_CHAINED_ROUNDS:
            raise InputError(
                "with chained=True, shots is the number of rounds in one circuit: give at most "
                f"{MAX_CHAINED_ROUNDS}"
            )
        moment = choices.method == "upea" and choices.estimator in ("auto", "moment")
        few = evolution.quantity.is_fraction and moment and shots <= MAX_MOMENT_SHOTS
        tapers = few and not (choices.chained or choices.iterative)
        protocol = Protocol(
            bits=bits,
            form="chained" if choices.chained else cls.name,
            method=choices.method,
            window=choices.window or ("sine" if tapers else "uniform"),
            kaiser_beta=choices.kaiser_beta,
            iterative=choices.iterative,
            chained_rounds=shots * choices.chained,
            approximation_degree=choices.approximation_degree,
        )
        return cls(evolution, protocol)

    def settings(self, choices: Choices, rng: Rng, conditions: base.Conditions) -> Settings:
        return draw_settings(
            self.protocol,
            choices.shots or DEFAULT_SHOTS,
            rng,
            offsets=choices.offsets,
            offset_range=choices.offset_range,
            mirror=choices.method == "upea" if choices.mirror is None else choices.mirror,
            noiseless=conditions.noiseless,
            twirled=conditions.twirled,
        )

    def forecast(self, settings: Settings, conditions: base.Conditions) -> base.Forecast:
        """Each counting qubit gives a fringe, which only some of the faults dim."""
        bits, is_fraction = self.protocol.bits, self.evolution.quantity.is_fraction
        error = circuits.expected_error(Window.of(self.protocol), int(settings.shots.sum()))
        if (losses := conditions.losses(self, settings)) is None:
            return base.Forecast(error)
        readout, gates = (each / self.protocol.rounds for each in losses)
        if is_fraction:
            harmful, least = _HARMFUL_TO_GROVER, _LEAST_GROVER_FIDELITY
            bias = _GROVER_BINS_A_LOSS * (readout + gates)
            error *= math.sin(
                math.pi / 2 * base.UNLUCKY_SHARE
            )  # the slope of sin², over its steepest
        else:  # where a power is no longer than U, each qubit meets only its own share
            computed = self.evolution.has_computed_powers
            harmful = _HARMFUL_TO_EACH / (bits + 1) if computed else _HARMFUL
            damage, least = 1 - math.exp(-_DAMAGING * gates), _LEAST_FIDELITY
            bias = bias_in_bins(damage, is_fraction=False, verified=True) / ALLOWANCE_MARGIN
        visibility = math.exp(-harmful * gates - 2 * readout / self.width)
        fidelity = math.exp(-sum(losses))
        error /= math.sqrt(base.information_share(visibility))
        has_signal = math.exp(-readout - gates) > least
        is_risky = is_fraction and fidelity < _SAFE_GROVER_FIDELITY
        return base.Forecast(error, bias / 2**bits, has_signal, fidelity, is_risky)

    def nearby_sizes(
        self, choices: Choices, settings: Settings, forecast: base.Forecast
    ) -> list[base.Size]:
        # One qubit cannot tell a fraction from noise at all, and two can hardly do so.
        fewest = 1 + self.evolution.quantity.is_fraction + bool(choices.precision)
        fewest = max(3 if forecast.fidelity is None else fewest, choices.approximation_degree + 1)
        many_shots = choices.precision and settings.shots.sum() > DEFAULT_SHOTS
        most = MAX_BITS if many_shots or (choices.precision and choices.shots) else _MAX_NOISY_BITS
        below, above = self.protocol.bits - 1, self.protocol.bits + 1
        return [{"bits": below}] * (below >= fewest) + [{"bits": above}] * (above <= most)

    def halved(self, settings: Settings) -> tuple[base.Form, Settings] | None:
        bits = self.protocol.bits - 1
        degree = min(self.protocol.approximation_degree, bits - 1)
        protocol = self.protocol.model_copy(update={"bits": bits, "approximation_degree": degree})
        return (replace(self, protocol=protocol), settings) if bits else None

    @property
    def width(self) -> int:
        return self.evolution.num_qubits + self.protocol.bits

    @property
    def needs(self) -> dict[str, str]:
        return {"reset": _NO_RESET} if self.protocol.rounds > 1 else {}

    def stages(self, size: int) -> Stages:
        return [self.evolution.register_blocks(self.protocol.bits)]

    def circuit(self, stages: Stages, *, mirror: bool, check: Check | None) -> QuantumCircuit:
        evolution, bits, method = self.evolution, self.protocol.bits, self.protocol.method
        counting = QuantumRegister(self.width - evolution.num_qubits, "counting")
        system = QuantumRegister(evolution.num_qubits, "system")
        outcome = ClassicalRegister(self.protocol.measured_bits, circuits.REGISTER)
        circuit = QuantumCircuit(counting, system, outcome, name=method)
        circuit.compose(evolution.state, system[: evolution.state.num_qubits], inplace=True)
        for index, suffix in enumerate(self.suffixes):
            if index:
                circuit.reset(counting)
            flip = Parameter(f"mirror{suffix}") if mirror else None
            last = index + 1 == self.protocol.rounds
            undo = partial(circuits.undo_preparation, circuit, evolution, check if last else None)
            clbits = outcome[index * bits : (index + 1) * bits]
            self.write(Round(circuit, clbits, suffix, method == "upea", flip, undo), stages)
        circuits.measure_check(circuit, evolution, check)
        return circuit

    @property
    def suffixes(self) -> list[str]:
        """What the names of each round's parameters end with."""
        return [f"_round_{index}" for index in range(self.protocol.chained_rounds)] or [""]

    def write(self, this: Round, stages: Stages) -> None:
        """Append one round. Counting qubit k gives bit t - 1 - k."""
        circuit, counting, bits = this.circuit, this.circuit.qregs[0], self.protocol.bits
        circuit.compose(circuits.window_circuit(Window.of(self.protocol)), counting, inplace=True)
        circuits.add_blocks(circuit, stages[0], counting)
        this.release_system()
        # All before this is the same for every setting, so a simulator runs it only once.
        circuit.barrier()
        for k, qubit in enumerate(counting):
            this.add_setting(k, qubit)
        order, reach = counting[::-1], bits - 1 - self.protocol.approximation_degree
        circuits.add_inverse_fourier(circuit, order, reach)
        circuit.measure(order, this.clbits)

    def columns(self, settings: Settings) -> dict[str, Floats]:
        columns: dict[str, Any] = {}
        for index, suffix in enumerate(self.suffixes):
            offsets = settings.offset[index :: self.protocol.rounds]
            columns[f"mirror{suffix}"] = np.pi * settings.mirror[index :: self.protocol.rounds]
            for k in range(self.protocol.bits):
                columns[f"offset_{k}{suffix}"] = 2 * np.pi * (offsets * 2**k % 1)
        return columns

    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        total = phases + shots.offset
        return sample_outcomes(np.where(shots.mirror, -total, total), Window.of(self.protocol), rng)

    def on_levels(self, settings: Settings, phases: Floats) -> tuple[base.Form, Settings]:
        protocol = self.protocol.model_copy(update={"method": "upea"})
        kicked = replace(settings, offset=wrap(settings.offset + phases))
        return replace(self, evolution=NoSystem(), protocol=protocol), kicked
