"""Check that IBM's client would send a run's circuits as they were planned.

The client, qiskit-ibm-runtime, applies a sampler's options by rewriting the circuits on the user's
machine. Its twirls merge neighbouring one-qubit gates, even across barriers, and its decoupling
adds pulses. Which option does what may change with its version. So upea has the client prepare each
circuit, with no job sent, and compares the result with the plan, qubit by qubit.

A *PUB* is a circuit with a table of parameter values. A *pulse* is a one-qubit gate that takes
time. A *stretch* is all that a qubit does between two of its two-qubit gates, measurements or
resets.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.errors import excerpt

_NOT_PULSES = ("rz", "delay", "barrier")
_PULSES = ("x", "sx", "rx", "id")
# A stretch may lose so many pulses, since merging its basis changes does no harm. It may undo a
# state's preparation, a twirl and a mirror before a measurement, with up to two pulses for each.
_HARMLESS_LOSS = 6
# Two shots tell whether the client keeps their number, and are quick to prepare.
_TRIAL_SHOTS = 2
_ADVICE = "Turn off IBM's twirling and decoupling, in the sampler's options or in backends.yaml."


class _Step(NamedTuple):
    """One instruction of a circuit, with the numbers of its qubits."""

    name: str
    qubits: tuple[int, ...]
    parameters: Sequence[Any]


def client_objection(
    pubs: Sequence[tuple[QuantumCircuit, Floats]], options: Any, backend: Any, *, as_written: bool
) -> str | None:
    """Return why IBM's client would not run these PUBs as planned, or None if it would.

    `options` are the client's `SamplerOptions`. A run `as_written` measures the errors of the gates
    that it repeats, so nothing may change before the barrier that ends the repeats. Any other run
    must keep its two-qubit gates and measurements, and any one-qubit gates that it repeats.
    """
    from qiskit_ibm_runtime.executor_sampler.prepare import prepare

    for circuit, values in reversed(pubs):  # the deepest circuit shows a change most clearly
        try:
            prepared, _ = prepare([(circuit, values[:1])], options, _TRIAL_SHOTS, backend=backend)
        except Exception as error:  # its transpiler passes raise errors of many classes
            return f"IBM's client cannot prepare the circuits: {excerpt(error, 200)}. {_ADVICE}"
        (item,) = prepared.items
        if (shots := item.size() * prepared.shots) != _TRIAL_SHOTS:
            return f"IBM's client would run {shots} shots for every {_TRIAL_SHOTS}. {_ADVICE}"
        if item.circuit is circuit:
            continue
        planned, sent = _steps_by_qubit(circuit), _steps_by_qubit(item.circuit)
        compare = _change_to_repeats if as_written else _change_to_stretches
        for qubit, steps in planned.items():
            if change := compare(steps, sent[qubit]):
                return f"IBM's client would {change} on qubit {qubit}. {_ADVICE}"
    return None


def _steps_by_qubit(circuit: QuantumCircuit) -> dict[int, list[_Step]]:
    """Return each qubit's instructions, in their order."""
    numbers = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    steps = defaultdict(list)
    for item in circuit.data:
        step = _Step(item.name, tuple(numbers[qubit] for qubit in item.qubits), item.params)
        for qubit in step.qubits:
            steps[qubit].append(step)
    return steps


def _change_to_repeats(planned: list[_Step], sent: list[_Step]) -> str | None:
    """Describe any change to a qubit's instructions before their last barrier, or return None."""
    barriers = [index for index, step in enumerate(planned) if step.name == "barrier"]
    kept = [step for step in planned[: max(barriers, default=0)] if step.name != "barrier"]
    if [step for step in sent if step.name != "barrier"][: len(kept)] == kept:
        return None
    return (
        "change the very gates whose errors this run measures, and send "
        f"{sum(_stretches(sent).pulses)} pulses for the {sum(_stretches(planned).pulses)} planned"
    )


def _change_to_stretches(planned: list[_Step], sent: list[_Step]) -> str | None:
    """Describe a change to a qubit's instructions that is no harmless rewriting, or return None."""
    before, after = _stretches(planned), _stretches(sent)
    if before.boundaries != after.boundaries:
        return "change the two-qubit gates, resets or measurements"
    for planned_pulses, sent_pulses in zip(before.pulses, after.pulses, strict=True):
        if planned_pulses - sent_pulses > _HARMLESS_LOSS:
            return f"merge {planned_pulses} repeated pulses into {sent_pulses}"
    return None


class _Stretches(NamedTuple):
    """The number of pulses in each of a qubit's stretches, and the instructions between those."""

    pulses: list[int]
    boundaries: list[tuple[str, tuple[int, ...]]]


def _stretches(steps: list[_Step]) -> _Stretches:
    pulses, boundaries = [0], []
    for step in steps:
        if step.name in _PULSES:
            pulses[-1] += 1
        elif step.name not in _NOT_PULSES:
            boundaries.append((step.name, step.qubits))
            pulses.append(0)
    return _Stretches(pulses, boundaries)
