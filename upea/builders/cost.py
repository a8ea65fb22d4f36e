"""The size of a circuit, found from its distinct blocks without writing out their repeats."""

from __future__ import annotations

from dataclasses import replace

from upea.builders.forms.base import Form
from upea.builders.plan import Plan
from upea.errors import TooLargeError
from upea.records.schema import Cost
from upea.synthesis.blocks import Block, decomposed_length
from upea.synthesis.sizes import decomposed_size, tallied_size

# Past this many gates, decomposing the blocks only to count them takes longer than the run.
_MAX_COUNTED_GATES = 20_000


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
    long = sum(decomposed_length(part.circuit) for part in parts) > _MAX_COUNTED_GATES
    size = tallied_size if long else decomposed_size
    sizes = [(part.size or size(part.circuit), part.repeats) for part in parts]
    depth, pairs = (sum(size[index] * times for size, times in sizes) for index in range(2))
    return cost.model_copy(update={"depth": depth, "two_qubit_gates": pairs})


def distinct_blocks(plan: Plan, form: Form) -> list[Block]:
    """Return the deepest circuit's frame and blocks in that form, each once with its repeats."""
    stages = form.stages(plan.largest)
    frame = form.circuit([[] for _ in stages], mirror=plan.mirrored, check=plan.check)
    parts = {id(frame): Block(frame)}
    for block in (block for stage in stages for block in stage):
        earlier = parts[id(block.circuit)].repeats if id(block.circuit) in parts else 0
        parts[id(block.circuit)] = replace(
            block, repeats=earlier + plan.protocol.rounds * block.repeats
        )
    return list(parts.values())
