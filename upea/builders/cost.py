"""The size of a plan's deepest circuit, in CX gates or in T gates.

The circuit is never written out. Each distinct block is measured once, and counted with its
repeats.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.synthesis import gridsynth_rz

from upea.builders.forms.base import Form
from upea.builders.plan import Plan
from upea.errors import TooLargeError
from upea.records.schema import Cost
from upea.synthesis.blocks import Block, decomposed_length, decomposed_size, estimated_size

# Past this many gates, decomposing the blocks only to count them takes longer than the run.
_MAX_COUNTED_GATES = 20_000
# When rotations are approximated by T gates, their errors in one shot add up to this at most.
SYNTHESIS_ERROR = 0.01
# The T count depends little on the angle, so only about this many rotations are synthesised.
_SAMPLED_ROTATIONS = 8
_BASIS = ["cx", "h", "s", "sdg", "x", "y", "z", "t", "tdg", "rz", "if_else"]


def logical_cost(plan: Plan, *, gates: bool = True, on_a_device: bool = False) -> Cost:
    """Return the deepest circuit's cost in CX and one-qubit gates, with every pair coupled.

    U is repeated, and the depth is that of the blocks run one after another. Powers of a matrix
    have no gate count, unless that of their stand-in `on_a_device` is wanted.
    """
    cost = Cost(qubits=plan.qubits, unitary_calls=int(plan.calls.max()))
    if not gates or (plan.evolution.powers == "matrix" and not on_a_device):
        return cost
    try:
        parts = distinct_blocks(plan, plan.outline)
    except TooLargeError:
        return cost
    is_long = sum(decomposed_length(part.circuit) for part in parts) > _MAX_COUNTED_GATES
    measure = estimated_size if is_long else decomposed_size
    depth = two_qubit_gates = 0
    for part in parts:
        part_depth, part_gates = part.size or measure(part.circuit)
        depth += part.repeats * part_depth
        two_qubit_gates += part.repeats * part_gates
    return cost.model_copy(update={"depth": depth, "two_qubit_gates": two_qubit_gates})


def distinct_blocks(plan: Plan, form: Form) -> list[Block]:
    """Return each distinct block of the deepest circuit once, with its total repeats.

    The first block is the frame: all the gates of the circuit that are not part of U's powers.
    """
    stages = form.stages(plan.largest)
    frame = form.circuit([[] for _ in stages], mirror=plan.mirrored, check=plan.check)
    parts = {id(frame): Block(frame)}
    for block in (block for stage in stages for block in stage):
        earlier = parts[id(block.circuit)].repeats if id(block.circuit) in parts else 0
        repeats = earlier + plan.protocol.rounds * block.repeats
        parts[id(block.circuit)] = replace(block, repeats=repeats)
    return list(parts.values())


def t_gates(plan: Plan) -> int:
    """Return the number of T gates in the deepest circuit.

    An Rz by a multiple of π/4 takes one T gate or none. Any other angle must be approximated.
    """
    form = plan.outline
    blocks = distinct_blocks(plan, form)
    if any(block.size and block.angles is None for block in blocks):  # its gates must be built
        blocks = distinct_blocks(plan, replace(form, evolution=plan.evolution.on_a_device))
    row = plan.settings.sizes.argmax() // plan.protocol.rounds
    columns = {name: values[row] for name, values in form.columns(plan.settings).items()}
    exact, rotations, angles = 0, 0, list[float]()
    for block in blocks:
        bound = block.circuit.assign_parameters([columns[x.name] for x in block.circuit.parameters])
        gates = transpile(
            bound, basis_gates=_BASIS, optimization_level=0, qubits_initially_zero=False
        )
        radians = [float(x.params[0]) for x in gates.data if x.name == "rz"]
        eighths = np.array(radians if block.angles is None else block.angles) * 4 / np.pi
        is_exact = np.abs(eighths - np.rint(eighths)) < 1e-9
        odd_eighths = int(np.sum(np.rint(eighths[is_exact]) % 2))
        exact += block.repeats * (_t_gates_in(gates) + odd_eighths)
        rotations += block.repeats * int(np.sum(~is_exact))
        angles += (np.pi / 4 * eighths[~is_exact]).tolist()
    return exact + t_count_of_rotations(rotations, angles)


def _t_gates_in(circuit: QuantumCircuit) -> int:
    return sum(item.name in ("t", "tdg") for item in circuit.data)


def t_count_of_rotations(rotations: int, angles: Sequence[float]) -> int:
    """Return the T gates of so many rotations, from Qiskit's synthesis of a few of these angles."""
    if not rotations:
        return 0
    sample = angles[:: max(1, len(angles) // _SAMPLED_ROTATIONS)]
    circuits = (gridsynth_rz(angle, SYNTHESIS_ERROR / rotations) for angle in sample)
    return rotations * sum(map(_t_gates_in, circuits)) // len(sample)
