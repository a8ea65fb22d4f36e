"""Apply a survey's measurements to a device's `Target`, for placement, sizing and simulation.

A *survey* is a run of `characterize`. An *entry* is a backend's settings in `backends.yaml`, whose
key `measured` may list the survey's results. Those are coherent errors, and *rates*: the lifetimes
and gate errors that a calibration states too. A *twin* is a device model that has them.
"""

from collections.abc import Callable, Sequence

from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from upea.execution.catalog import DeviceEntry, FakeEntry, Measured
from upea.execution.devices.fidelity import measured_on
from upea.execution.devices.scheduling import lifetimes
from upea.synthesis.controls import Qubits

# Devices state one error for all of these one-qubit pulses, so a measured one applies to them all.
_PULSES = ("sx", "x", "rx")
# Placement is told that every instruction on an unmeasured qubit has at least this error. No
# working gate comes near it, and an error of 1 would mark the qubit as broken.
_UNSURVEYED_ERROR = 0.6
_SECONDS_PER_MICROSECOND = 1e-6


def with_measured_rates(target: Target, entry: DeviceEntry) -> Target:
    """Return the target with the entry's measured T2 times and gate errors, if it lists any.

    A survey does not measure T1, which is assumed to have changed by the same factor as T2.
    """
    if not isinstance(entry.measured, Measured) or not entry.measured.has_rates:
        return target
    measured = measured_on(target, entry)

    def error_of(name: str, qubits: Qubits, stated_error: float | None) -> float | None:
        if name in _PULSES:
            return measured["sx_error"].get(qubits, stated_error)
        if name == "cz":
            return measured["cz_error"].get(tuple(sorted(qubits)), stated_error)
        return stated_error

    qubit_properties = list(target.qubit_properties or [QubitProperties()] * target.num_qubits)
    stated_lifetimes = lifetimes(target)
    for (qubit,), microseconds in measured["t2_us"].items():
        t2, old = microseconds * _SECONDS_PER_MICROSECOND, qubit_properties[qubit]
        t1 = getattr(old, "t1", None)
        if t1:
            t1 *= t2 / stated_lifetimes[qubit][1]
        qubit_properties[qubit] = QubitProperties(t1, t2, getattr(old, "frequency", None))
    return _rebuilt(target, error_of, qubit_properties)


def surveyed_qubits(entry: DeviceEntry) -> list[int] | None:
    """Return the qubits to which the entry's measurements confine a run, or None if they do not.

    Beside measured rates, an unmeasured qubit would look better than it may be. And a twin has no
    coherent errors at all on unmeasured qubits, unless its entry draws random ones.
    """
    measured = entry.measured
    if not isinstance(measured, Measured):
        return None
    is_twin = isinstance(entry, FakeEntry) and not any(
        (entry.detuning_khz, entry.zz_khz, entry.cz_phase_mrad, entry.pulse_error)
    )
    if not is_twin and not measured.has_rates:
        return None
    qubits = {int(qubit) for _, rows in measured for row in rows for qubit in row[:-1]}
    return sorted(qubits) or None


def favouring(target: Target, surveyed: Sequence[int]) -> Target:
    """Return a target on which placement avoids all qubits but the `surveyed` ones, if it can."""
    surveyed_set = set(surveyed)

    def error_of(name: str, qubits: Qubits, stated_error: float | None) -> float | None:
        is_free = stated_error == 0 or name == "delay"
        if is_free or surveyed_set.issuperset(qubits):
            return stated_error
        return max(stated_error or 0, _UNSURVEYED_ERROR)

    return _rebuilt(target, error_of, target.qubit_properties)


def unsurveyed_warnings(places: Sequence[Qubits], surveyed: Sequence[int]) -> list[str]:
    """Return a warning if any of the `places`, the qubits that a run uses, was not surveyed."""
    outside = sorted({qubit for place in places for qubit in place}.difference(surveyed))
    if not outside:
        return []
    return [
        f"The backend's `measured` errors do not cover the qubits {', '.join(map(str, outside))}, "
        "which this run uses. Only the calibration is known there, so a forecast or a simulation "
        "may be too optimistic. Survey those qubits too, or choose measured ones with the option "
        "layout."
    ]


def _rebuilt(
    target: Target,
    error_of: Callable[[str, Qubits, float | None], float | None],
    qubit_properties: list[QubitProperties] | None,
) -> Target:
    """Return a copy of a target with new qubit properties, and new errors for working instructions.

    `error_of` takes an instruction's name, its qubits and its stated error. An instruction with the
    stated error 1 is broken, and stays so.
    """
    result = Target(
        num_qubits=target.num_qubits,
        qubit_properties=qubit_properties,
        dt=target.dt,
        granularity=target.granularity,
        min_length=target.min_length,
        pulse_alignment=target.pulse_alignment,
        acquire_alignment=target.acquire_alignment,
    )
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if isinstance(operation, type):  # control flow, which has no properties
            result.add_instruction(operation, name=name)
            continue
        properties = dict(target[name])
        for qubits, old in properties.items():
            if qubits is not None and old is not None and old.error != 1:
                error = error_of(name, qubits, old.error)
                properties[qubits] = InstructionProperties(old.duration, error)
        result.add_instruction(operation, properties, name=name)
    return result
