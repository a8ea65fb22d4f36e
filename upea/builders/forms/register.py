"""The textbook form: a register of counting qubits, and an inverse QFT.

UPEA adds a random *offset* θ to the phase, as a rotation of each counting qubit. A *mirrored*
setting flips the counting qubits before the inverse QFT, so it measures -(φ + θ), and a bias from
noise cancels between the two kinds. A *window* is the register's start state. A *loss* is minus
the logarithm of the probability that no error occurs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter, Qubit

from upea.arrays import Floats, Ints, Rng
from upea.builders import circuits
from upea.builders.forms import base
from upea.builders.settings import draw_settings
from upea.errors import InputError
from upea.evolution.base import Control, Evolution, NoSystem
from upea.inference.circle import wrap
from upea.inference.findings import ALLOWANCE_MARGIN
from upea.inference.paper.counting import MAX_MOMENT_SHOTS
from upea.inference.paper.distributions import sample_outcomes
from upea.inference.paper.windows import Window
from upea.inference.register.faults import bias_in_bins
from upea.options import DEFAULT_SHOTS, Choices
from upea.records.schema import MAX_BITS, Check, Protocol, WindowName
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

# The next five were fitted to simulations, and benchmarks/sizing.py checks them on other cases.
# The share of the gates' stated loss that lowers the deepest qubit's visibility: for a phase, for
# a count or an amplitude, and (times bits + 1) where the powers are computed.
_HARMFUL_SHARE = 0.43
_HARMFUL_SHARE_FOR_GROVER = 0.7
_HARMFUL_SHARES_IF_COMPUTED = 2.0
# The share of the gates' stated loss that the fit sees as damaged shots.
_DAMAGING_SHARE = 0.6
# No mirror cancels the bias of a count or an amplitude, so it grows in proportion to the loss.
_GROVER_BIAS_IN_BINS_A_LOSS = 0.015
# With a smaller share of error-free shots than these, simulated runs gave only noise.
_LEAST_FIDELITY = 0.01
_LEAST_GROVER_FIDELITY = 0.1
# With a smaller share, a count's bias was hard to foresee, and some results were unusable.
_SAFE_GROVER_FIDELITY = 0.5
# On a device, more counting qubits than this route badly, and simulate slowly.
_MAX_NOISY_BITS = 10
# Without noise, nothing is gained from fewer bits than this.
_FEWEST_IDEAL_BITS = 3
MAX_CHAINED_ROUNDS = 1024

_NO_RESET = "chained rounds need reset, which this backend lacks: use chained=False"


@dataclass(frozen=True)
class Round:
    """One phase estimation in a circuit. Counting qubit k controls U^(2^k)."""

    circuit: QuantumCircuit
    clbits: list[Clbit]
    # What the names of this round's parameters end with.
    suffix: str
    has_offsets: bool
    mirror: Parameter | None
    # To be called after the last power of U. It undoes the state's preparation for the check.
    release_system: Callable[[], None]

    def add_setting(self, k: int, qubit: Qubit) -> None:
        """Append the offset and the mirror of counting qubit k."""
        if self.has_offsets:
            self.circuit.rz(Parameter(f"offset_{k}{self.suffix}"), qubit)
        if self.mirror is not None:
            self.circuit.rx(self.mirror, qubit)


class Register(base.Form):
    """A qubit for each bit. Other forms that read a phase bit by bit derive from this.

    If *chained*, all shots of a count are rounds of one circuit, and so share the phase's sign.
    """

    name = "register"

    @classmethod
    def is_allowed_by(cls, choices: Choices) -> bool:
        return choices.ladder is not True and not choices.iterative

    @classmethod
    def suits(cls, evolution: Evolution) -> bool:
        """Each counting qubit must control a power of the same U."""
        return evolution.control is not Control.BRANCHES and evolution.step_sizes is None

    @classmethod
    def of(cls, evolution: Evolution, choices: Choices) -> Self:
        bits, shots = choices.bits or evolution.default_bits, choices.shots or DEFAULT_SHOTS
        if choices.approximation_degree >= bits:
            raise InputError(f"approximation_degree must be less than bits, which is {bits}")
        if choices.chained and not evolution.quantity.is_probability:
            raise InputError("chained rounds are for counts and amplitudes: leave out chained")
        if choices.chained and shots > MAX_CHAINED_ROUNDS:
            raise InputError(
                "with chained=True, shots is the number of rounds in one circuit: give at most "
                f"{MAX_CHAINED_ROUNDS}"
            )
        protocol = Protocol(
            bits=bits,
            form="chained" if choices.chained else cls.name,
            method=choices.method,
            window=choices.window or _default_window(evolution, choices, shots),
            kaiser_beta=choices.kaiser_beta,
            iterative=choices.iterative,
            chained_rounds=shots if choices.chained else 0,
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
        """Return the ideal error, divided by the root of the information that noise leaves.

        Each counting qubit shows a fringe, whose visibility only some of the faults lower.
        """
        bits, is_fraction = self.protocol.bits, self.evolution.quantity.is_fraction
        shots = int(settings.shots.sum())
        error = circuits.expected_error(Window.of(self.protocol), shots)
        losses = conditions.losses(self, settings)
        if losses is None:
            return base.Forecast(error, clear_shots=shots)
        readout, gates = (loss / self.protocol.rounds for loss in losses)
        if is_fraction:
            harmful_share, least_fidelity = _HARMFUL_SHARE_FOR_GROVER, _LEAST_GROVER_FIDELITY
            bias_bins = _GROVER_BIAS_IN_BINS_A_LOSS * (readout + gates)
            # This is the slope of sin² at an unfavourable value, over its steepest slope.
            error *= math.sin(math.pi / 2 * base.UNFAVOURABLE_QUANTILE)
        else:
            harmful_share, least_fidelity = _HARMFUL_SHARE, _LEAST_FIDELITY
            if self.evolution.has_computed_powers:  # each qubit then meets only its own gates
                harmful_share = _HARMFUL_SHARES_IF_COMPUTED / (bits + 1)
            damaged_share = 1 - math.exp(-_DAMAGING_SHARE * gates)
            allowance = bias_in_bins(damaged_share, is_fraction=False, verified=True)
            bias_bins = allowance / ALLOWANCE_MARGIN
        # A qubit that is misread with the chance p keeps the visibility 1 - 2p.
        visibility = math.exp(-harmful_share * gates - 2 * readout / self.width)
        fidelity = math.exp(-sum(losses))
        return base.Forecast(
            statistical=error / math.sqrt(base.information_share(visibility)),
            systematic=bias_bins / 2**bits,
            has_signal=math.exp(-readout - gates) > least_fidelity,
            fidelity=fidelity,
            clear_shots=shots * visibility**2,
            is_risky=is_fraction and fidelity < _SAFE_GROVER_FIDELITY,
        )

    def nearby_sizes(
        self, choices: Choices, settings: Settings, forecast: base.Forecast
    ) -> list[base.Size]:
        """Return one bit fewer and one bit more, as far as those are within the limits."""
        if forecast.fidelity is None:
            fewest = _FEWEST_IDEAL_BITS
        else:
            # One qubit cannot tell a count from noise at all, and two can hardly do so. For a
            # precision, which relies on the forecast, one more bit is a margin.
            fewest = 2 if self.evolution.quantity.is_fraction else 1
            fewest += 1 if choices.precision else 0
        fewest = max(fewest, choices.approximation_degree + 1)
        lacks_precision = choices.shots or settings.shots.sum() > DEFAULT_SHOTS
        most = MAX_BITS if choices.precision and lacks_precision else _MAX_NOISY_BITS
        bits, sizes = self.protocol.bits, []
        if bits > fewest:
            sizes.append({"bits": bits - 1})
        if bits < most:
            sizes.append({"bits": bits + 1})
        return sizes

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

    def write(self, round_: Round, stages: Stages) -> None:
        """Append one round. Counting qubit k gives bit t - 1 - k."""
        circuit, counting, bits = round_.circuit, round_.circuit.qregs[0], self.protocol.bits
        circuit.compose(circuits.window_circuit(Window.of(self.protocol)), counting, inplace=True)
        circuits.add_blocks(circuit, stages[0], counting)
        round_.release_system()
        # All before this is the same for every setting, so a simulator runs it only once.
        circuit.barrier()
        for k, qubit in enumerate(counting):
            round_.add_setting(k, qubit)
        order, widest_span = counting[::-1], bits - 1 - self.protocol.approximation_degree
        circuits.add_inverse_fourier(circuit, order, widest_span)
        circuit.measure(order, round_.clbits)

    def columns(self, settings: Settings) -> dict[str, Floats]:
        columns: dict[str, Floats] = {}
        for index, suffix in enumerate(self.suffixes):
            offsets = settings.offset[index :: self.protocol.rounds]
            mirrors = settings.mirror[index :: self.protocol.rounds]
            columns[f"mirror{suffix}"] = np.pi * mirrors.astype(float)
            for k in range(self.protocol.bits):
                columns[f"offset_{k}{suffix}"] = 2 * np.pi * (offsets * 2**k % 1)
        return columns

    def ideal_outcomes(self, phases: Floats, shots: Settings, rng: Rng) -> Ints:
        total = phases + shots.offset
        return sample_outcomes(np.where(shots.mirror, -total, total), Window.of(self.protocol), rng)

    def on_levels(self, settings: Settings, phases: Floats) -> tuple[base.Form, Settings]:
        """Drop the system, and add each level's phase to the setting's offset."""
        protocol = self.protocol.model_copy(update={"method": "upea"})
        shifted = replace(settings, offset=wrap(settings.offset + phases))
        return replace(self, evolution=NoSystem(), protocol=protocol), shifted


def _default_window(evolution: Evolution, choices: Choices, shots: int) -> WindowName:
    """Return the sine window for a count from very few shots, where it gives the least error."""
    takes_moment = choices.method == "upea" and choices.estimator in ("auto", "moment")
    has_few_shots = evolution.quantity.is_fraction and shots <= MAX_MOMENT_SHOTS
    may_taper = not (choices.chained or choices.iterative)
    return "sine" if takes_moment and has_few_shots and may_taper else "uniform"
