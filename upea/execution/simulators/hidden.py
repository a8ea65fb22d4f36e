"""Draw the errors of a simulated device that its calibration data does not state.

These errors are *hidden*: only the simulator reads them, so that compiling and analysis face them
unprepared, as they would on hardware. Most of them are coherent. Their typical sizes come from a
`FakeEntry`, which is the backend's configuration in upea.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from qiskit.transpiler import Target

from upea.arrays import Floats, Rng
from upea.execution.catalog import FakeEntry
from upea.execution.devices.fidelity import Couplings, coupled_pairs, measured_on
from upea.execution.devices.scheduling import stated

RADIANS_PER_SECOND_PER_KHZ = 2e3 * np.pi


@dataclass(frozen=True)
class HiddenErrors:
    """One device's hidden errors. A pair of qubits is written with the lower qubit first."""

    # Each qubit's frequency error ω, in radians per second. In a time t, |1⟩ gains the phase -ω·t.
    detunings: Floats
    # Each pair's ZZ coupling ζ, in radians per second. In a time t, |11⟩ gains the phase -ζ·t.
    couplings: dict[tuple[int, ...], float]
    # The three phases, in radians, that a two-qubit gate on a pair adds: to |1⟩ of the lower qubit,
    # to |1⟩ of the higher qubit, and to |11⟩.
    gate_phases: dict[tuple[int, ...], Floats]
    # The probability that a two-qubit gate takes one of its qubits out of the levels 0 and 1.
    leakage: float = 0.0
    # Whether the detunings change during a run, by slow drift or from shot to shot.
    detunings_vary: bool = False
    # For each qubit, the fraction by which its X and SX gates rotate too far.
    pulse_errors: dict[int, float] = field(default_factory=dict)
    # An extra factor on the error and decay rates of some qubits, and of the gates that use them.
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
        """Draw the errors from normal distributions of the sizes in `entry`, times `scale`.

        They are drawn for the whole device, so that one seed gives the same device to any circuit.
        The entry's `error_seed`, if it has one, replaces `rng`. `stated_zz` holds the known ZZ
        couplings in Hz, to which the random ones are added. Where the entry lists an error that was
        measured on a real device, that value replaces the random one.
        """
        if entry.error_seed is not None:
            rng = np.random.default_rng(entry.error_seed)
        pairs = coupled_pairs(target)
        per_khz = RADIANS_PER_SECOND_PER_KHZ * scale
        per_mrad = 1e-3 * scale

        detunings = rng.normal(0, entry.detuning_khz * per_khz, target.num_qubits)
        stated_khz = np.array([(stated_zz or {}).get(pair, 0) / 1e3 for pair in pairs])
        drawn_zz = rng.normal((stated_khz + entry.zz_mean_khz) * per_khz, entry.zz_khz * per_khz)
        couplings = dict(zip(pairs, drawn_zz.tolist(), strict=True))
        drawn_phases = rng.normal(0, entry.cz_phase_mrad * 1e-3 * scale, (len(pairs), 3))
        gate_phases = dict(zip(pairs, drawn_phases, strict=True))
        pulse_errors = rng.normal(0, entry.pulse_error * scale, target.num_qubits).tolist()

        measured = measured_on(target, entry)
        for (qubit,), khz in measured["detuning"].items():
            detunings[qubit] = khz * per_khz
        for (qubit,), mrad in measured["sx"].items():
            pulse_errors[qubit] = per_mrad * mrad / (np.pi / 2)
        for pair, khz in measured["zz"].items():
            couplings[pair] = khz * per_khz
        # A gate's measured phase includes the -ω·t or -ζ·t that builds up while the gate lasts. The
        # simulator applies that part separately, so it is taken out here.
        for qubits, mrad in measured["cz_local"].items():
            qubit, partner = qubits  # The phase was measured on the first of the two.
            during_gate = detunings[qubit] * _cz_seconds(target, qubits)
            position = 0 if qubit < partner else 1
            gate_phases[tuple(sorted(qubits))][position] = per_mrad * mrad + during_gate
        for pair, mrad in measured["cz"].items():
            gate_phases[pair][2] = per_mrad * mrad + couplings[pair] * _cz_seconds(target, pair)

        # Errors that are exactly 0 are left out, so that the simulator spends no steps on them.
        return cls(
            detunings=detunings,
            couplings={pair: rate for pair, rate in couplings.items() if rate},
            gate_phases={pair: phases for pair, phases in gate_phases.items() if phases.any()},
            leakage=entry.leakage * scale,
            detunings_vary=bool(entry.drift_khz or entry.jitter_khz or measured["jitter_khz"]),
            pulse_errors={qubit: error for qubit, error in enumerate(pulse_errors) if error},
            stale_qubits=entry.stale_qubits,
        )


def _cz_seconds(target: Target, pair: tuple[int, ...]) -> float:
    """Return the duration of a CZ gate on the pair in either order, or 0 if none is stated."""
    forwards = stated(target, "cz", pair, "duration")
    return forwards or stated(target, "cz", pair[::-1], "duration") or 0.0
