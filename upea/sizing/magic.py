"""The T gates that a plan would take on a fault-tolerant computer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.synthesis import gridsynth_rz

from upea.builders.cost import distinct_blocks
from upea.builders.plan import Plan

# The errors of all of a shot's rotations add up to this at most.
SYNTHESIS_ERROR = 0.01
_SAMPLED_ROTATIONS = 8
_BASIS = ["cx", "h", "s", "sdg", "x", "y", "z", "t", "tdg", "rz", "if_else"]


def t_count(plan: Plan) -> int:
    """Return those of the deepest circuit. Each distinct block is decomposed only once."""
    form, row = (
        replace(plan.form, evolution=plan.evolution.on_a_device),
        plan.settings.sizes.argmax(),
    )
    columns = {
        name: values[row // plan.protocol.rounds]
        for name, values in form.columns(plan.settings).items()
    }
    exact, rotations, angles = 0, 0, list[float]()
    for block in distinct_blocks(plan, form):
        bound = block.circuit.assign_parameters([columns[x.name] for x in block.circuit.parameters])
        circuit: QuantumCircuit = transpile(
            bound, basis_gates=_BASIS, optimization_level=0, qubits_initially_zero=False
        )
        eighths = np.array([float(x.params[0]) for x in circuit.data if x.name == "rz"]) / (
            np.pi / 4
        )
        is_exact, counts = np.abs(eighths - np.rint(eighths)) < 1e-9, circuit.count_ops()
        own = (
            counts.get("t", 0) + counts.get("tdg", 0) + int(np.sum(np.rint(eighths[is_exact]) % 2))
        )
        exact, rotations = (
            exact + own * block.repeats,
            rotations + int(np.sum(~is_exact)) * block.repeats,
        )
        angles += (np.pi / 4 * eighths[~is_exact]).tolist()
    return exact + t_count_of_rotations(rotations, angles)


def t_count_of_rotations(rotations: int, angles: Sequence[float]) -> int:
    """Return the T gates of so many rotations, from Qiskit's synthesis of a few of these angles."""
    if not rotations:
        return 0
    sample = angles[:: max(1, len(angles) // _SAMPLED_ROTATIONS)]
    counts = [gridsynth_rz(angle, SYNTHESIS_ERROR / rotations).count_ops() for angle in sample]
    return rotations * sum(x.get("t", 0) + x.get("tdg", 0) for x in counts) // len(counts)
