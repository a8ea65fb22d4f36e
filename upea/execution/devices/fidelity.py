"""Predict a circuit's fidelity from a device's error rates, lifetimes and static ZZ couplings.

*Fidelity* here is the probability that a shot has no fault, with faults taken as independent, and a
*loss* is minus its logarithm. A value is *stated* if the device's calibration data reports it. A
static ZZ coupling of ζ hertz multiplies |11⟩ by exp(−2πiζt) in a time t. An *entry* is a backend's
settings in `backends.yaml`, which may list errors that the user has measured.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from upea.arrays import Floats
from upea.errors import InputError
from upea.execution.base import FidelityForecast
from upea.execution.catalog import DeviceEntry, Measured
from upea.execution.devices import scheduling
from upea.execution.devices.scheduling import Event

# Static ZZ in hertz, by pair of qubits with the lower first. A missing pair was not measured.
Couplings = Mapping[tuple[int, ...], float]

# The ZZ that decoupling is sized for where none is stated. It is about the median over the couplers
# of ibm_sherbrooke, a device whose ZZ is strong.
ASSUMED_ZZ_HERTZ = 60e3
# A rough, empirical figure for the time between the sign changes that twirling and decoupling give
# a ZZ coupling.
_SECONDS_PER_SIGN_CHANGE = 0.3e-6
# A ZZ coupling's Hamiltonian has three Pauli terms of equal size: ZZ, ZI and IZ.
_PAULI_TERMS_OF_ZZ = 3
_HERTZ_PER_UNIT = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def outlook_on(
    circuit: QuantumCircuit, target: Target, scale: float = 1.0, couplings: Couplings | None = None
) -> FidelityForecast:
    """Return a transpiled circuit's predicted fidelities, and its longest wait between pulses.

    The fidelity is a product over gate errors, decay while idle, static ZZ and readout errors, with
    every rate multiplied by `scale`. The result is empty if the target states no errors.
    """
    events, tick = scheduling.timeline(circuit, target), scheduling.tick_of(target)
    # The probability that each source of error causes no fault, before the readout and in it.
    gate_factors, readout_factors = [], []
    for (name, qubits), uses in Counter((event.name, event.qubits) for event in events).items():
        error = scheduling.stated_error(target, name, qubits)
        if error is None:
            continue
        if name in scheduling.MEASUREMENTS:
            readout_factors.append(max(0.0, 1 - error * scale) ** uses)
        else:
            fault = fault_probability(error * scale, len(qubits))
            gate_factors.append(max(0.0, 1 - fault) ** uses)
    if not gate_factors and not readout_factors:
        return FidelityForecast()

    lifetimes = scheduling.lifetimes(target)
    for qubit, ticks, next_event in scheduling.waits(events):
        t1, t2 = lifetimes[qubit]
        # Just before a measurement only X and Y faults matter, each at the rate 1/(4·T1).
        is_measured = next_event.name in scheduling.MEASUREMENTS
        rate = 0.5 / t1 if is_measured else idle_fault_rate(t1, t2)
        gate_factors.append(math.exp(-rate * ticks * tick * scale))
    if couplings:
        seconds = scheduling.duration(events) * tick
        seconds_per_gate = gate_seconds(target)
        used = {qubit for event in events for qubit in event.qubits}
        for pair, hertz in couplings.items():
            if used.issuperset(pair):
                gate_factors.append(math.exp(-zz_loss(hertz * scale, seconds, seconds_per_gate)))
    return FidelityForecast(
        fidelity=math.prod(gate_factors + readout_factors),
        gate_fidelity=math.prod(gate_factors),
        longest_wait=_longest_wait(events) * tick,
    )


def fault_probability(error: float, qubits: int) -> float:
    """Return the probability of a Pauli fault in a gate on so many qubits, given its stated error.

    The stated error r is an infidelity averaged over states, and a fault leaves some states
    unchanged. The probability of a fault is therefore larger: r·(d + 1)/d, where d = 2^qubits.
    """
    return error * (1 + 2.0**-qubits)


def idle_fault_rate(t1: float, t2: float) -> float:
    """Return an idle qubit's Pauli faults per second, 1/(4·T1) + 1/(2·T2), for times in seconds.

    Twirled relaxation gives X and Y faults at 1/(4·T1) each, and Z faults at 1/(2·T2) − 1/(4·T1).
    """
    return 0.25 / t1 + 0.5 / t2


def zz_loss(hertz: Floats | float, seconds: float, seconds_per_gate: float) -> Floats:
    """Return the loss that a static ZZ coupling causes in a twirled circuit of this duration.

    In a time τ, a coupling ζ applies exp(−iθ·ZZ) with θ = πζτ/2. If its sign is redrawn after each
    τ, then θ makes a random walk of T/τ steps. The probability of a fault is about the variance of
    that walk, (πζ)²·τ·T/4.

    The sign cannot change within a two-qubit gate, where the coupling's ZI and IZ terms add as much
    as its ZZ term each. So τ counts as at least three gate durations.
    """
    step_seconds = max(_SECONDS_PER_SIGN_CHANGE, _PAULI_TERMS_OF_ZZ * seconds_per_gate)
    return np.asarray((np.pi * hertz) ** 2 * step_seconds * seconds / 4)


def _longest_wait(events: list[Event]) -> int:
    """Return the most ticks between two pulses on a qubit, with no measurement or reset between.

    A pulse is a gate that mixes |0⟩ and |1⟩. A detuning accumulates unchecked for this long.
    """
    last_pulse_end: dict[int, int] = {}
    longest = 0
    for event in events:
        for qubit in event.qubits:
            if event.is_pulse:
                longest = max(longest, event.start - last_pulse_end.get(qubit, event.start))
                last_pulse_end[qubit] = event.end
            elif event.name in (*scheduling.MEASUREMENTS, "reset"):
                last_pulse_end.pop(qubit, None)
    return longest


def coupled_pairs(target: Target) -> list[tuple[int, ...]]:
    """Return the pairs of qubits that have a two-qubit gate, each once with the lower first."""
    return sorted({tuple(sorted(each)) for each in target.qargs or () if len(each or ()) == 2})


def stated_couplings(backend: Any) -> Couplings:
    """Return the static ZZ in an IBM backend's calibration, which names it zz_12 for qubits 1, 2.

    A zero there means that the pair was not measured, so it is left out. For other providers the
    result is empty.
    """
    try:
        entries = [each for each in backend.properties().general if each.name.startswith("zz")]
    except Exception:  # other providers have no such method, or one that fails in its own way
        return {}
    hertz_by_name = {
        entry.name: float(entry.value) * _HERTZ_PER_UNIT.get(entry.unit, _HERTZ_PER_UNIT["GHz"])
        for entry in entries
    }
    couplings = {}
    for pair in coupled_pairs(backend.target):
        for first, second in (pair, pair[::-1]):
            if hertz := hertz_by_name.get(f"zz_{first}{second}"):
                couplings[pair] = hertz
    return couplings


def measured_on(target: Target, entry: DeviceEntry) -> dict[str, dict[tuple[int, ...], float]]:
    """Return the entry's measured errors as {quantity: {qubits: value}}, in kHz or mrad.

    A pair has its lower qubit first, except in "cz_local", whose value belongs to the qubit that is
    listed first. A row that is repeated, or is not on a qubit or coupler of `target`, is refused.
    """
    measured = entry.measured if isinstance(entry.measured, Measured) else Measured()
    single_qubits = {(qubit,) for qubit in range(target.num_qubits or 0)}
    on_device = single_qubits.union(coupled_pairs(target))
    errors: dict[str, dict[tuple[int, ...], float]] = {}
    for quantity, rows in measured:
        errors[quantity] = {}
        for *listed, value in rows:
            qubits = tuple(map(int, listed if quantity == "cz_local" else sorted(listed)))
            if tuple(sorted(listed)) not in on_device or qubits in errors[quantity]:
                numbers = ", ".join(f"{qubit:g}" for qubit in listed)
                raise InputError(
                    f"measured.{quantity}: {numbers} is listed twice, or names no qubit or coupler "
                    "of the device. Correct or remove that row in backends.yaml."
                )
            errors[quantity][qubits] = value
    return errors


def known_couplings(stated: Couplings, target: Target, entry: DeviceEntry) -> Couplings:
    """Return the ZZ in hertz: the entry's measured value for a pair, or else the `stated` one."""
    measured_khz = measured_on(target, entry)["zz"]
    return {**stated, **{pair: 1e3 * khz for pair, khz in measured_khz.items()}}


def gate_seconds(target: Target | None) -> float:
    """Return the median duration of the target's two-qubit gates, or 0 if it states none."""
    if target is None:
        return 0.0
    durations = [
        properties.duration
        for name in target.operation_names
        for qubits, properties in target[name].items()
        if len(qubits or ()) == 2 and properties and properties.duration
    ]
    return float(np.median(durations)) if durations else 0.0
