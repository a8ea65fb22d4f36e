"""The coherent errors of a device model, which it does not state."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from qiskit.transpiler import Target

from upea.arrays import Floats, Rng
from upea.execution.catalog import FakeEntry
from upea.execution.devices.fidelity import Couplings, coupled_pairs, measured_on
from upea.execution.devices.scheduling import stated


@dataclass(frozen=True)
class HiddenErrors:
    """Coherent errors, in radians a second or radians a gate. Only the simulator sees them.

    `gate_phases` has, for each pair, a turn of each qubit and a phase on 11. `pulse_errors` are the
    shares by which each qubit's pulses turn too far.
    """

    detunings: Floats
    couplings: dict[tuple[int, ...], float]
    gate_phases: dict[tuple[int, ...], Floats]
    # The chance that a two-qubit gate loses one of its qubits, and whether detunings change.
    leakage: float = 0.0
    wanders: bool = False
    pulse_errors: dict[int, float] = field(default_factory=dict)
    stale_qubits: dict[int, float] = field(default_factory=dict)

    @classmethod
    def draw(
        cls,
        target: Target,
        entry: FakeEntry,
        scale: float,
        rng: Rng,
        stated_zz: Couplings | None = None,
    ) -> Self:
        """Draw them for the whole device, so that a fixed seed is one device for every circuit."""
        rng = rng if entry.error_seed is None else np.random.default_rng(entry.error_seed)
        pairs = coupled_pairs(target)
        rate = 2e3 * np.pi * scale
        detunings = rng.normal(0, entry.detuning_khz * rate, target.num_qubits)
        known = np.array([(stated_zz or {}).get(pair, 0) / 1e3 for pair in pairs])
        couplings = rng.normal((known + entry.zz_mean_khz) * rate, entry.zz_khz * rate).tolist()
        phases = rng.normal(0, entry.cz_phase_mrad * 1e-3 * scale, (len(pairs), 3))
        pulses = rng.normal(0, entry.pulse_error * scale, target.num_qubits).tolist()
        zz = dict(zip(pairs, couplings, strict=True))
        gate_phases = dict(zip(pairs, phases, strict=True))
        measured = measured_on(target, entry)
        for (qubit,), khz in measured["detuning"].items():
            detunings[qubit] = khz * rate
        for (qubit,), mrad in measured["sx"].items():
            pulses[qubit] = 1e-3 * scale * mrad / (np.pi / 2)
        zz |= {pair: khz * rate for pair, khz in measured["zz"].items()}
        # A measured phase of a gate includes what the detunings and ZZ add while it lasts.
        for qubits, mrad in measured["cz_local"].items():
            added = detunings[qubits[0]] * _cz_seconds(target, qubits)
            own = gate_phases[min(qubits), max(qubits)]
            own[int(qubits[0] > qubits[1])] = 1e-3 * scale * mrad + added
        for pair, mrad in measured["cz"].items():
            gate_phases[pair][2] = 1e-3 * scale * mrad + zz[pair] * _cz_seconds(target, pair)
        return cls(
            detunings,
            {pair: each for pair, each in zz.items() if each},
            {pair: each for pair, each in gate_phases.items() if each.any()},
            entry.leakage * scale,
            bool(entry.drift_khz or entry.jitter_khz),
            {qubit: each for qubit, each in enumerate(pulses) if each},
            entry.stale_qubits,
        )


def _cz_seconds(target: Target, pair: tuple[int, ...]) -> float:
    durations = (stated(target, "cz", each, "duration") for each in (pair, pair[::-1]))
    return next(filter(None, durations), 0.0)
